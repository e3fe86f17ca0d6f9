"""How values become colours, and how large a reading's marker may be."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import expit, logit

from .._arrays import TINY
from ..model.families import Family

LEFT_OUT = (0.8, 0.8, 0.8, 1.0)
CONSTANT = 1e-9  # A field with so small a relative range is drawn as constant.
LEAST_RANGE = 1e-3  # of the largest value, in a colour bar
ZERO_RANGE = 1e-12  # for a field that is zero
RARE = 0.01  # Rates or probabilities below this share of the largest all count as none.
PROBABILITIES = (0.02, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.98)
# A marker's diameter, as a share of the picture's width, and of the distance between readings.
SMALLEST_MARKER, OUTLINED_MARKER, LARGEST_MARKER, MARKER_SPACING = 0.003, 0.008, 0.013, 0.35
NEIGHBOURS = 4
Link = Literal["identity", "log", "logit"]


def link_of(family: Family) -> Link:
    """The family's link, if it is one that a colour bar can have."""
    found = np.ravel(family.link(jnp.full(1, 0.25)))[0]
    if np.isclose(found, np.log(0.25)):
        return "log"
    return "logit" if np.isclose(found, logit(0.25)) else "identity"


class ColourScale(NamedTuple):
    """Colours that are evenly spaced on a link's scale. Values beyond an end get its colour."""

    low: float
    high: float
    link: Link = "identity"

    @staticmethod
    def spanning(low: float, high: float, link: Link = "identity") -> "ColourScale":
        """From low to high, or around them if they are all but equal."""
        if high - low > CONSTANT * abs(high):
            return ColourScale(low, high, link)
        margin = max(LEAST_RANGE * abs(high), ZERO_RANGE)
        return ColourScale(low - margin, high + margin)

    @staticmethod
    def of_field(field: np.ndarray, readings: np.ndarray, link: Link) -> "ColourScale":
        """The field's range, less any extremes that only extrapolation on a link's scale gives."""
        low, high = float(np.nanmin(field)), float(np.nanmax(field))
        positive = readings[readings > 0]
        if link == "log" and len(positive):
            high = min(high, max(positive.max(), low))
            low = max(low, min(positive.min() / 10, RARE * high))
        elif link == "logit":
            low, high = max(low, RARE * high), min(high, 1 - RARE * (1 - low))
        return ColourScale.spanning(low, high, link)

    @staticmethod
    def of_errors(std: np.ndarray) -> "ColourScale":
        """A log scale, since errors soar at a far corner."""
        positive = std[std > 0]
        low, high = np.quantile(positive, [0.01, 0.99]) if len(positive) else (TINY, 10 * TINY)
        return ColourScale(max(low, LEAST_RANGE * high) / 1.3, high, "log")

    def places(self, values: Any) -> np.ndarray:
        """The values on the link's scale."""
        if self.link == "identity":
            return np.asarray(values)
        return (np.log if self.link == "log" else logit)(np.clip(values, self.low, self.high))

    def ticks(self) -> Sequence[float]:
        """Round numbers for the bar of a scale that is not linear."""
        from matplotlib import ticker

        def within(ticks: Any) -> list[float]:
            return [float(f"{tick:.6g}") for tick in ticks if self.low <= tick <= self.high]

        subs = (1, 2, 5) if self.high < 1e4 * self.low else (1,)
        ticks = within(ticker.LogLocator(subs=subs, numticks=12).tick_values(self.low, self.high))
        if self.link == "logit":
            ticks = [tick for tick in ticks if tick < PROBABILITIES[0]] + within(PROBABILITIES)
        return ticks if len(ticks) > 2 else within(ticker.MaxNLocator(5).tick_values(*self[:2]))

    def set_ticks(self, axis: Any) -> None:
        """Give an axis of matplotlib these ticks, and no others."""
        ticks = self.ticks()
        axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
        axis.set_ticks([], minor=True)

    def mappable(self, cmap: str) -> Any:
        from matplotlib import cm, colormaps, colors

        if self.link == "logit":
            norm = colors.FuncNorm((logit, expit), self.low, self.high, clip=True)
        elif self.link == "log":
            norm = colors.LogNorm(self.low, self.high, clip=True)
        else:
            norm = colors.Normalize(self.low, self.high)
        return cm.ScalarMappable(norm, colormaps[cmap].with_extremes(bad=LEFT_OUT))


def marker_sizes(points: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """Each marker's diameter as a share of the picture's width. Crowded ones are smaller.

    They then cover about a tenth of the field at most. An outline would blacken a small marker, so
    only those of at least `OUTLINED_MARKER` get one.
    """
    from scipy.spatial import KDTree

    distances: Any = KDTree(points).query(points, NEIGHBOURS + 1)[0]
    room = MARKER_SPACING * distances[:, -1] / np.ptp(surface, axis=0).max()
    return np.clip(room, SMALLEST_MARKER, LARGEST_MARKER)
