"""The terms of an additive model: smooths, random effects, factors and linear columns.

Each is some columns of the model matrix. Those of a smooth or a random effect are whitened: their
coefficients have independent normal priors, whose precision is one of the term's weights.
"""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import TINY, AnyArray, first_index, host_namespace, is_traced, listing
from .._errors import RowError, warn
from .covariates import Numbers, labels_in
from .labels import MISSING, Labels

# The prior on a term's log precision is so wide that one which does nothing keeps under 0.1 edf.
TERM_LOG_STD = 20.0
GAP_POWER = 0.25  # 0 would put a smooth's knots at the quantiles, and 1 at equal steps.
BRIDGE_VARIANCE = 1 / 420  # of twice integrated white noise on [0, 1], about its best line

Columns = Float[AnyArray, "M width"]


class Term(eqx.Module):
    """One term, with the basis that the fit's own readings gave it."""

    name: str = eqx.field(static=True)
    kind: str = eqx.field(static=True)  # of its `Numbers` or its `Labels`

    weight_count: ClassVar[int] = 0

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """The number of its columns."""

    @abc.abstractmethod
    def read(self, given: Any) -> AnyArray:
        """Check a user's new values."""

    @property
    def weight_of_column(self) -> Int[np.ndarray, " width"]:
        return np.zeros(self.width, int)


class NumericTerm(Term):
    """A term of a covariate's numbers, whose columns are dense."""

    @abc.abstractmethod
    def columns(self, values: Any) -> Columns:
        """Its columns at a list of values, as `read` gives them."""

    def read(self, given: Any) -> AnyArray:
        subject = f"the covariate {self.name!r}"
        values, kind = Numbers.of(given, subject)
        if kind not in ("number", self.kind):
            raise ValueError(f"{subject} was fitted as {self.kind}s, but is given as {kind}s")
        if not is_traced(values) and (bad := ~np.isfinite(values).ravel()).any():
            raise RowError(subject, first_index(bad), "is not finite")
        return values


class LinearTerm(NumericTerm):
    """A plain column, whose coefficient has no prior."""

    @property
    def width(self) -> int:
        return 1

    def columns(self, values: Any) -> Columns:
        return values[:, None]


def _knots(values: AnyArray, spans: int) -> Float[AnyArray, " knots"]:
    """Knots near the quantiles, but a wide gap between values counts more, so a tail gets some too.

    No gap counts for more than about half a span, so a far value draws no knots away.
    """
    xp = host_namespace(values)
    ordered = xp.sort(values)
    gaps = xp.diff(ordered)
    is_gap = gaps > 0
    roots = xp.where(is_gap, gaps, 1.0) ** GAP_POWER
    longest = xp.nanmedian(xp.where(is_gap, roots, np.nan)) * (1 + is_gap.sum() / (2 * spans))
    measure = xp.append(0.0, xp.cumsum(is_gap * xp.minimum(roots, longest)))
    inner = xp.interp(np.arange(1, spans) / spans * measure[-1], measure, ordered)
    return xp.concatenate([ordered[:1], inner, ordered[-1:]])


def _natural_splines(unit: AnyArray, knots: AnyArray) -> Float[AnyArray, "M knots"]:
    """1, u, and for each inner knot the function whose second derivative is its hat function."""
    xp = host_namespace(unit, knots)
    start, peak, end = knots[:-2], knots[1:-1], knots[2:]
    inside = xp.minimum(unit[:, None], end)  # Past its hat, a function's cubes would only cancel.
    rising, falling = (xp.maximum(inside - each, 0) ** 3 / 6 for each in (start, peak))
    curved = (rising - falling * (end - start) / (end - peak)) / (peak - start)
    curved += (unit[:, None] - inside) * (end - start) / 2
    return xp.column_stack([xp.ones_like(unit), unit, curved])


class SplineTerm(NumericTerm):
    """A natural cubic spline with two weights, for its slope and its bending (a double penalty)."""

    values: Float[AnyArray, "*batch N"]
    ends: Float[AnyArray, "*batch 2"]  # of the readings' range
    knots: Float[AnyArray, "*batch knots"]  # from 0 to 1
    transform: Float[AnyArray, "*batch knots width"]  # from `_natural_splines` to the columns
    weight_count = 2

    @staticmethod
    def of(name: str, given: Numbers, size: int, used: Bool[AnyArray, " N"]) -> "SplineTerm":
        values = given.values
        xp = host_namespace(values, used)
        if xp is np and used.any() and len(np.unique(values[used])) < 3:
            raise ValueError(
                f"the smooth {name!r} has under 3 different values, so give it as a plain column"
            )
        knots = _knots(xp.where(used, values, values[xp.argmax(used)]), size)
        ends = knots[::size]
        length = ends[1] - ends[0]
        knots = (knots - ends[0]) / length
        spans = xp.diff(knots)
        beside = xp.diag(spans[1:-1], 1) / 6
        bending = xp.diag(spans[1:] + spans[:-1]) / 3 + beside + beside.T  # ∫ g″², for the hats
        whitening = xp.linalg.inv(xp.linalg.cholesky(bending)).T
        splines = _natural_splines((values - ends[0]) / length, knots)
        moments = (splines.T * used) @ splines / used.sum()
        # The bending columns are made orthogonal to the line, and the line to the constant.
        curved = xp.vstack([-xp.linalg.solve(moments[:2, :2], moments[:2, 2:]), np.eye(size - 1)])
        slope = np.eye(size + 1, 1, -1) - moments[0, 1] * np.eye(size + 1, 1)
        # At the weight 1, each part varies by about 1 over the bulk of the readings. If a far value
        # set the bending's scale, the search would start where no bending shows.
        bending_variance = BRIDGE_VARIANCE * (size * xp.median(spans)) ** 3
        scaled = [
            slope / xp.sqrt(slope.T @ moments @ slope + TINY),
            curved @ whitening / xp.sqrt(bending_variance),
        ]
        return SplineTerm(name, given.kind, values, ends, knots, xp.concatenate(scaled, axis=1))

    @property
    def width(self) -> int:
        return self.transform.shape[-1]

    @property
    def weight_of_column(self) -> Int[np.ndarray, " width"]:
        return np.minimum(np.arange(self.width), 1)

    def columns(self, values: Any) -> Columns:
        unit = (values - self.ends[0]) / (self.ends[1] - self.ends[0])
        return _natural_splines(unit, self.knots) @ self.transform

    def read(self, given: Any) -> AnyArray:
        values = super().read(given)
        if is_traced(values, self.ends):
            return values
        low, high = self.ends
        slack = 1e-6 * (high - low)  # for a number that was rounded
        if count := np.sum((values < low - slack) | (values > high + slack)):
            warn(
                f"{count} values of {self.name!r} lie outside the fitted range, {low:g} to "
                f"{high:g}, where its effect is extrapolated linearly"
            )
        return values


def _waves(phase: AnyArray, count: int) -> Float[AnyArray, "M waves"]:
    """Cosines and sines with the same ∫ g″², whose squares sum to 1."""
    xp, orders = host_namespace(phase), np.arange(1, count + 1)
    angles, sizes = 2 * np.pi * phase[:, None] * orders, orders**-2.0 / np.linalg.norm(orders**-2.0)
    return xp.concatenate([sizes * xp.cos(angles), sizes * xp.sin(angles)], axis=1)


class PeriodicTerm(NumericTerm):
    """A Fourier series, whose bending is penalised."""

    values: Float[AnyArray, "*batch N"]
    period: Float[AnyArray, "*batch"]
    means: Float[AnyArray, "*batch width"]  # of the waves, over the readings

    weight_count = 1

    @staticmethod
    def of(
        name: str, given: Numbers, size: int, period: AnyArray, used: Bool[AnyArray, " N"]
    ) -> "PeriodicTerm":
        means = used @ _waves(given.values / period, size // 2) / used.sum()
        return PeriodicTerm(name, given.kind, given.values, period, means)

    @property
    def width(self) -> int:
        return self.means.shape[-1]

    def columns(self, values: Any) -> Columns:
        return _waves(values / self.period, self.width // 2) - self.means


class LabelTerm(Term):
    """A term of labels, whose columns are indicators."""

    values: Int[AnyArray, "*batch N"]  # each reading's level, or a negative number for none
    levels: tuple[str, ...] = eqx.field(static=True)

    first_level: ClassVar[int] = 0  # that has a column

    @property
    def width(self) -> int:
        return len(self.levels) - self.first_level

    def read(self, given: Any) -> AnyArray:
        """Each label's level. New labels get −1, −2 and so on, and equal ones the same number."""
        labels = labels_in(given)
        codes = np.array([*labels.numbers_among(self.levels, self.kind), MISSING])
        codes = np.where(codes < 0, -np.cumsum(codes < 0, dtype=int), codes)
        xp = host_namespace(labels)
        return xp.asarray(xp.asarray(codes)[labels.codes])


class GroupTerm(LabelTerm):
    """A random effect."""

    # Of the effects, if a saved fit has recorded it. Otherwise it is estimated from them.
    std: Float[AnyArray, "*batch"] | None = None

    weight_count = 1


class FactorTerm(LabelTerm):
    """A factor, with treatment contrasts."""

    first_level = 1

    @staticmethod
    def of(name: str, labels: Labels, used: Bool[AnyArray, " N"]) -> "FactorTerm":
        """The term on the levels that are in use, since no reading tells another's effect."""
        is_read = np.ones(len(labels.levels), bool)
        if not is_traced(labels, used):
            is_read = np.isin(np.arange(len(labels.levels)), labels.codes[used])
        if is_read.sum() < 2:
            raise ValueError(f"the factor {name!r} needs at least two labels. Leave it out.")
        levels = tuple(level for level, kept in zip(labels.levels, is_read) if kept)
        codes = np.append(np.where(is_read, np.cumsum(is_read) - 1, MISSING), MISSING)
        values = host_namespace(labels).asarray(codes)[labels.codes]
        return FactorTerm(name, labels.kind, values, levels)

    def read(self, given: Any) -> AnyArray:
        labels = labels_in(given)
        codes = super().read(labels)
        if not is_traced(codes) and (codes < 0).any():
            row = first_index(np.ravel(codes) < 0)
            label = (*map(repr, labels.levels), "missing")[np.ravel(labels.codes)[row]]
            fault = f"is {label}, but the fit has effects only for {listing(self.levels)}"
            raise RowError(f"the label of the factor {self.name!r}", row, fault)
        return codes


class WeightLayout(eqx.Module):
    """Which of the terms' weights each of their columns has. It holds nothing of the readings."""

    counts: tuple[tuple[str, int], ...] = eqx.field(static=True)  # of each term's weights
    weight_of_column: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(weighted: Sequence[Term]) -> "WeightLayout":
        firsts = np.cumsum([0, *(term.weight_count for term in weighted)])
        columns = [
            int(k) for term, first in zip(weighted, firsts) for k in first + term.weight_of_column
        ]
        return WeightLayout(
            tuple((term.name, term.weight_count) for term in weighted), tuple(columns)
        )

    @property
    def names(self) -> list[str]:
        """A name for each weight."""
        parts = {1: [""], 2: [".slope", ".bending"]}
        return [name + part for name, count in self.counts for part in parts[count]]

    def by_name(self, flat: Float[AnyArray, " weights"]) -> dict[str, AnyArray]:
        ends = np.cumsum([count for _, count in self.counts])
        return {name: flat[end - count : end] for (name, count), end in zip(self.counts, ends)}

    def flat(self, weights: Mapping[str, AnyArray] | None) -> Float[AnyArray, " weights"]:
        """All weights in a row. A term that has none yet gets 1."""
        parts: list[AnyArray] = [np.zeros(0)]
        for name, count in self.counts:
            own = (weights or {}).get(name, parts[0])
            parts.append(own if np.shape(own) == (count,) else np.ones(count))
        return host_namespace(weights).concatenate(parts)

    def by_column(
        self, weights: Mapping[str, AnyArray] | None
    ) -> Float[AnyArray, " columns"] | None:
        return self.flat(weights)[np.array(self.weight_of_column)] if self.counts else None

    def from_columns(self, by_column: Float[AnyArray, " columns"]) -> Float[AnyArray, " weights"]:
        return by_column[np.unique(self.weight_of_column, return_index=True)[1]]
