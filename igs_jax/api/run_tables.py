"""Check a table of several runs, with or without a t for each."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import (
    AnyArray,
    as_floats,
    first_index,
    is_traced,
    listing,
    namespace,
    stop_gradient,
    zeroed,
)
from .._errors import RowError, warn
from ..io.sentinels import sentinels
from ..model.duplicates import first_agreeing_rows, first_duplicates, first_equal_rows
from ..model.problem import Problem
from ..series.table import ByRun, TimeAxis
from ..times.dates import as_days, is_in_days
from ..times.grammar import checked_form, read_period
from .inputs import relative_weights

MOST_TAPS = 5000  # Their modes are a dense matrix.


def _without_marks(values: ByRun, used: Any) -> ByRun:
    """A copy with NaN for each mark of a missing reading, such as −9999."""
    marked = sentinels(np.where(used, values, np.nan).ravel()).reshape(values.shape)
    if marked.any():
        warn(
            f"{values[marked][0]:g} is taken as a mark for a missing reading, {marked.sum()} times"
        )
    return np.where(marked, np.nan, values)


def checked_runs(
    values: Any, weights: Float[AnyArray, " N"]
) -> tuple[ByRun, Float[AnyArray, " N"]]:
    """Check the values of several runs, and give the weight 0 to rows that every run misses."""
    count = len(weights)
    values = as_floats(values, "values")
    if len(values) != count or not values.shape[1]:
        raise ValueError(f"values has shape {values.shape}, but must be ({count},) or ({count}, K)")
    if is_traced(values, weights):
        return values, weights
    used = np.asarray(weights)[:, None] > 0
    values = _without_marks(values, used)
    if (infinite := np.isinf(values) & used).any():
        row, run = first_index(infinite)
        raise RowError(f"in run {run}, the value", row, "is infinite")
    if (missing := np.isnan(values) & used).any():
        runs = listing(np.flatnonzero(missing.any(axis=0)))
        warn(f"{missing.sum()} NaN values were dropped, in runs {runs}")
    return values, zeroed(missing.all(axis=1), weights)


def gaps_in(values: ByRun, weights: Float[AnyArray, " N"]) -> Bool[np.ndarray, "N runs"]:
    """Which readings are missing from a row that is in use. Traced runs must have no gaps."""
    if is_traced(values, weights):
        return np.zeros(values.shape, bool)
    return np.isnan(values) & (np.asarray(weights)[:, None] > 0)


def checked_table(
    count: int, values: Any, weights: Any, along: Any, period: Any, form: str | None
) -> tuple[TimeAxis, ByRun, ByRun, Float[AnyArray, " N"]]:
    """A series' axis, values and weights, and each tap's weight as far as it is known.

    A gap has the weight 0. If the values are traced, a tap keeps its weight whatever its gaps,
    since the knots must be placed before those are known.
    """
    t = as_floats(as_days(along, checked_form(form, period)), "along")
    values = as_floats(values, "values")
    if t.ndim != 1 or values.shape != (count, len(t)):
        raise ValueError(
            f"along has shape {t.shape} and values {values.shape}, but for {count} points they "
            f"must be (K,) and ({count}, K)"
        )
    if count > MOST_TAPS:
        raise ValueError(
            f"along takes up to {MOST_TAPS:,} fixed points, but there are {count:,}. Without it, "
            "the runs still share one penalty."
        )
    if isinstance(period, str):
        period = read_period(period, is_in_days(along))
    if period is not None:
        period = as_floats(as_days(period), "period")
        if period.shape or not (is_traced(period) or 0 < period < np.inf):
            raise ValueError(f"period must be one positive number, but is {period}")
    if np.ndim(weights) < 2:
        weights = relative_weights(weights, count)[:, None] * np.ones(len(t))
    if (weights := as_floats(weights, "weights")).shape != values.shape:
        raise ValueError(f"weights has shape {weights.shape}, but must be (N,) or {values.shape}")
    values = values if is_traced(values) else _without_marks(values, np.True_)
    offered, weights = weights, zeroed(namespace(values).isnan(values), weights)
    if not is_traced(t, period, values, weights):
        _check_cells(t if period is None else t % period, values, weights)
    return (
        TimeAxis.of(t, period, (weights > 0).any(axis=0)),
        values,
        weights,
        tap_weights(offered if is_traced(values) else weights),
    )


def without_duplicates(problem: Problem, axis: TimeAxis, values: ByRun, weights: ByRun) -> ByRun:
    """The weights, with 0 for each reading that repeats an earlier one's place, t and value."""
    data, basis = problem.data, problem.basis
    if data.members is not None or is_traced(basis, data, axis.t):
        return weights
    data, t = jax.device_get(data), np.asarray(axis.t)
    in_use = data.weights > 0
    place = first_duplicates(basis, data.sites, data.covariates.keys, in_use, np.zeros(len(in_use)))
    place = np.arange(len(in_use)) if place is None else place
    time = first_equal_rows(t[:, None])
    is_shared = (np.bincount(place)[place] > 1)[:, None] | (np.bincount(time)[time] > 1)
    tap, run = np.nonzero(is_shared & in_use[:, None])
    if not len(tap):
        return weights
    xp = namespace(values, weights)
    cells = xp.where(
        weights[tap, run] > 0,
        (stop_gradient(values) if is_traced(values) else values)[tap, run],
        np.nan,
    )
    keys = np.column_stack([place[tap], time[run]]).astype(float)
    is_copy = first_agreeing_rows(keys, cells) < np.arange(len(tap))
    if not is_traced(is_copy):
        if not is_copy.any():
            return weights
        first = first_index(is_copy)
        warn(
            f"{is_copy.sum()} readings repeat an earlier reading's place, t and value, and count "
            f"once. The first is {cells[first]:.6g}, at index {tap[first]} in run {run[first]}."
        )
    slot = np.zeros(is_shared.shape, int)
    slot[tap, run] = 1 + np.arange(len(tap))
    return zeroed(xp.append(False, is_copy)[slot], weights)


def tap_weights(weights: ByRun) -> Float[AnyArray, " N"]:
    """Each tap's largest weight. A tap with a bad weight gets −1, which sets BAD_WEIGHTS."""
    return namespace(weights).where((weights >= 0).all(axis=1), weights.max(axis=1), -1.0)


def _check_cells(t: Any, values: Any, weights: Any) -> None:
    if not np.isfinite(t).all():
        raise ValueError(f"along is not finite at index {first_index(~np.isfinite(t))}")
    faults = {
        "weight": (~((weights >= 0) & (weights < np.inf)), "is negative or not finite"),
        "value": (np.isinf(values) & (weights > 0), "is infinite"),
    }
    for name, (cells, fault) in faults.items():
        if cells.any():
            row, run = first_index(cells)
            raise RowError(f"in run {run}, the {name}", row, fault)
    if len(np.unique(t[(weights > 0).any(axis=0)])) < 2:
        raise ValueError("along needs readings at two or more different values")
