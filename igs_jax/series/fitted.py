"""The numbers of a fitted series, and its fitted model at any t."""

import functools
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import (
    AnyArray,
    Function,
    as_floats,
    is_traced,
    known_value,
    listing,
    with_standard_promotion,
)
from .._errors import warn
from ..posterior import evaluation
from ..posterior.estimates import Estimate, Interval, checked_level
from ..posterior.evaluation import Pointwise
from ..posterior.fitted import FittedModel
from ..posterior.functionals import Combinations
from ..selection.solution import unless_failed
from ..times.dates import are_clocks, as_days, date_text, is_date
from . import field
from .field import SeriesState


class FittedSeries(eqx.Module):
    """A smoothed table of runs. It may be a batch. A `Series` shows one to users."""

    mean: FittedModel  # the ordinary fit of the mean run, which holds the problem and the status
    state: SeriesState
    values: Float[AnyArray, "*batch N K"]
    outliers: Bool[AnyArray, "*batch N K"] | None
    tables: field.FittedTables
    is_date: bool = eqx.field(static=True)

    @staticmethod
    def of(
        mean: FittedModel, state: SeriesState, values: Any, outliers: Any, is_date: bool
    ) -> "FittedSeries":
        tables = field.tables_of(mean.in_double, state, mean.problem.data.offset)
        return FittedSeries(mean, state, values, outliers, tables, is_date)

    def name_of(self, t: Any) -> str:
        if not self.is_date:
            return f"{t:g}"
        return date_text(t, are_clocks(np.asarray(self.state.axis.t)))

    def checked_t(self, t: Any) -> Float[AnyArray, "*M"]:
        """Convert t to a number, with a warning if it lies beyond the readings."""
        if is_date(t) and not self.is_date:
            raise ValueError(f"t is {t}, but this series is along numbers, not dates")
        t = as_floats(as_days(t), "t")
        if t.ndim > 1 or not t.size:
            raise ValueError(f"t has shape {t.shape}, but must be one number or a list of them")
        if (asked := known_value(t)) is None:
            return t
        if not np.isfinite(asked).all():
            raise ValueError(f"t must be finite, but is {asked}")
        if self.state.axis.period is None and not is_traced(self):
            low, high = self.state.measured_range()
            if (beyond := asked[(asked < low) | (asked > high)]).size:
                warn(
                    f"{listing(self.name_of(each) for each in beyond)} is outside the measured "
                    f"range, {self.name_of(low)} to {self.name_of(high)}. The field there is "
                    "an extrapolation, and its errors grow."
                )
        return t

    def taps_at(self, t: Float[AnyArray, " M"], of_slope: bool = False) -> field.TapValues:
        return field.taps_at(self.state, t, of_slope)

    def model_at(
        self, taps: field.TapValues, t: Any, of_slope: bool = False, run: Any = None
    ) -> FittedModel:
        """The mean run's model, with the coefficients and the covariance of the field at one t.

        `run` says whose readings it shows, and −1 is for none. By default that run is the first
        at this t.
        """
        mean, problem = self.mean, self.mean.problem
        run = np.array(-1) if of_slope else run
        run = field.run_at(self.state.axis, t, run, self.values, self.outliers)
        readings, solution, instant = field.snapshot(
            problem.system, mean.in_double, self.state, taps, run, problem.data.offset, of_slope
        )
        outliers = None if self.outliers is None else run.is_outlier
        changed = mean.with_solution(solution)
        return changed._replace(readings=readings, instant=instant, outliers=outliers)

    def totals(self, taps: field.TapValues, functional: Combinations) -> Estimate:
        """Estimate a functional at each t of `taps`."""
        found = field.totals_at(self.mean.exact_posterior, self.state, taps, functional)
        return unless_failed(self.mean.solution.status, found)


def batchable_series(function: Function) -> Function:
    """Make a function map over a batch of series, such as `vmap` returns."""

    @functools.wraps(function)
    def mapped(series: FittedSeries, *args: Any) -> Any:
        if series.mean.batch_shape:
            return jax.vmap(lambda member: mapped(member, *args))(series)
        return function(series, *args)

    return cast(Function, with_standard_promotion(mapped))


@batchable_series
def models_at(series: FittedSeries, t: Any, of_slope: bool) -> FittedModel:
    """The model of the field or of its slope, at one t or in a batch at several."""
    t = series.checked_t(t)
    taps = series.taps_at(t.reshape(-1), of_slope)
    if t.ndim:
        return jax.vmap(functools.partial(series.model_at, of_slope=of_slope))(taps, t)
    return series.model_at(taps.member(0), t, of_slope)


@batchable_series
def reading_intervals(series: FittedSeries, level: Any) -> Interval:
    state, tables = series.state, series.tables
    noise = state.prior.noise * state.scaled.scaling.per_tap[:, None] ** 2
    count = jnp.asarray(series.mean.problem.observations.count)
    multiple = evaluation.quantile(checked_level(level), count)
    return evaluation.intervals(Pointwise(tables.fitted, tables.fitted_std), multiple, noise)
