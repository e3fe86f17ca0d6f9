"""The file that `Series.save` writes: the saved fit of its mean run, with more arrays."""

from typing import Any

import jax
import numpy as np

from ..series.field import SeriesState
from ..series.fitted import FittedSeries
from ..series.prior import Grid, SeriesPrior, TapModes
from ..series.table import ScaledTable, Scaling, SmoothedTable, TimeAxis
from . import saved_fits
from .files import PathLike

# These lists are the format. They must not follow the classes when those change.
ARRAYS = {
    "axis": ("t", "period"),
    "modes": ("vectors", "removed"),
    "grid": ("t", "period", "values", "trust"),
    "scaling": ("origin", "at_taps", "roots", "spread"),
    "prior": (
        *("lambda_ratio", "variances", "own", "lengths"),
        *("scatter", "tap_error", "noise"),
    ),
    "solved": ("filled", "draws", "signal", "held_out", "held_out_variance", "converged"),
}
FIELD_OF: dict[str, str] = {"trust": "relative_weights"}  # where the names differ


def write(series: FittedSeries, path: PathLike, labels: dict[str, Any] | None = None) -> None:
    axis, scaled, prior, solution = series.state
    arrays = {"values": series.values, "outliers": series.outliers, "is_date": series.is_date}
    for (group, names), part in zip(ARRAYS.items(), (axis, *scaled, prior, solution), strict=True):
        arrays |= {f"{group}_{name}": getattr(part, FIELD_OF.get(name) or name) for name in names}
    saved_fits.write(series.mean, path, labels, arrays)


def _axis(t: np.ndarray, period: np.ndarray | None, grid_t: np.ndarray) -> TimeAxis:
    """The axis that maps the runs' t to the grid's."""
    if period is not None:
        return TimeAxis.of(t, period, np.ones(len(t), bool))
    # The grid's 0 and 1 are two of the runs, though empty ones may lie beyond them.
    start, stop = (np.sort(t)[np.abs(grid_t - end).argmin()] for end in (0, 1))
    return TimeAxis(t, None, np.asarray(start), np.asarray(stop - start))


def read(saved: saved_fits.SavedFit) -> FittedSeries:
    arrays = saved.series or {}

    needed = ["values", "is_date"] + ["outliers"] * saved.model.likelihood.is_robust
    needed += [f"{group}_{n}" for group, names in ARRAYS.items() for n in names if n != "period"]
    needed += ["axis_period", "grid_period"] * bool({"axis_period", "grid_period"} & {*arrays})
    if missing := [name for name in needed if name not in arrays]:
        raise ValueError(f"the saved series is damaged: it has no {missing[0]}")

    def part(group: str) -> dict[str, Any]:
        found = {name: arrays.get(f"{group}_{name}") for name in ARRAYS[group]}
        return jax.device_put({FIELD_OF.get(name, name): each for name, each in found.items()})

    scaled = ScaledTable(
        TapModes(**part("modes")), Grid(**part("grid")), Scaling(**part("scaling"))
    )
    state = SeriesState(
        jax.device_put(_axis(arrays["axis_t"], arrays.get("axis_period"), arrays["grid_t"])),
        scaled,
        SeriesPrior(**part("prior")),
        SmoothedTable(**part("solved")),
    )
    is_date = bool(np.asarray(arrays["is_date"]))
    return FittedSeries.of(saved.model, state, arrays["values"], arrays.get("outliers"), is_date)
