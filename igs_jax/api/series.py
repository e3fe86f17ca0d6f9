"""One field over the geometry and t."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import (
    AnyArray,
    Function,
    Handle,
    as_floats,
    is_traced,
    known_value,
    listing,
    require_x64,
    with_standard_promotion,
)
from .._errors import warn
from ..io import saved_fits, saved_series
from ..io.dates import as_days, is_date
from ..io.files import PathLike
from ..io.saved_series import Record
from ..penalties.base import Penalty
from ..posterior import evaluation
from ..posterior.estimates import Estimate, Interval, checked_level
from ..posterior.fitted import Tuning
from ..posterior.functionals import Combinations
from ..selection.solution import unless_failed
from ..series import field
from ..spaces.space import Space
from .results import Fit
from .series_summary import name_of, series_notes, series_rows
from .summary import aligned


def batchable_series(method: Function) -> Function:
    """Let the result of a `vmap` be used as it is."""

    @functools.wraps(method)
    def mapped(self: "Series", *args: Any, **kwargs: Any) -> Any:
        if jnp.ndim(self.status):
            return jax.vmap(lambda member: mapped(member, *args, **kwargs))(self)
        return method(self, *args, **kwargs)

    return cast(Function, with_standard_promotion(mapped))


class SeriesModel(Handle):
    """What the library's own modules see of a `Series`."""

    record: Record

    def check_single(self, action: str) -> None:
        if is_traced(self) or np.ndim(self.record.mean.solution.status):
            raise ValueError(f"{action} takes one series, outside any transform")

    def checked(self, t: Any) -> Float[AnyArray, "*M"]:
        """As a number, with a warning if it lies beyond the readings."""
        record = self.record
        if is_date(t) and not record.is_date:
            raise ValueError(f"t is {t}, but this series is along numbers, not dates")
        t = as_floats(as_days(t), "t")
        if t.ndim > 1 or not t.size:
            raise ValueError(f"t has shape {t.shape}, but must be one number or a list of them")
        if (asked := known_value(t)) is None:
            return t
        if not np.isfinite(asked).all():
            raise ValueError(f"t must be finite, but is {asked}")
        if record.state.axis.period is None and not is_traced(record):
            low, high = record.state.measured_range()
            if (beyond := asked[(asked < low) | (asked > high)]).size:
                warn(
                    f"{listing(name_of(record, each) for each in beyond)} is outside the measured "
                    f"range, {name_of(record, low)} to {name_of(record, high)}. The field there is "
                    "an extrapolation, and its errors grow."
                )
        return t

    def taps_at(self, t: Float[AnyArray, " M"], of_slope: bool = False) -> field.Taps:
        return field.taps_at(self.record.state, t, of_slope)

    def fit_of(self, taps: field.Taps, t: Any, of_slope: bool = False, run: Any = None) -> Fit:
        """`taps` are those of one t. `run` says whose readings it shows, and −1 is for none."""
        record = self.record
        mean, problem = record.mean, record.mean.problem
        run = np.array(-1) if of_slope else run
        run = field.run_at(record.state.axis, t, run, record.values, record.outliers)
        found = field.snapshot(
            problem.system, mean.solution, record.state, taps, run, problem.rows.offset, of_slope
        )
        outliers = None if record.outliers is None else run.is_outlier
        return Fit(mean._replace(**found._asdict(), outliers=outliers))

    def totals(self, taps: field.Taps, functional: Combinations) -> Estimate:
        """At each t of `taps`."""
        mean = Fit(self.record.mean)
        return unless_failed(
            mean.status, field.totals_at(mean.posterior, self.record.state, taps, functional)
        )


class Series(SeriesModel):
    """A field that is smooth over the geometry and along t, from `tune(..., along=t)`.

    It is an immutable pytree. Its tables are (N, K), in the order of the readings.

    Attributes:
        fitted: What each tap would read in each run without noise, gaps included. That is the
            field, any covariates and offset, and the tap's own error.
        fitted_std: The standard errors of `fitted`.
        tap_errors: Each tap's own error, averaged over the runs. The field does not include it.
    """

    fitted: Float[Array, "*batch N K"]
    fitted_std: Float[Array, "*batch N K"]
    tap_errors: Float[Array, "*batch N"]

    def __init__(self, record: Record) -> None:
        self.record = record
        mean = record.mean
        tables = field.tables_of(mean.solution, record.state, mean.problem.rows.offset)
        self.fitted, self.fitted_std, self.tap_errors = tables

    def __repr__(self) -> str:
        *batch, taps, runs = self.fitted.shape
        return f"Series({taps} points in {runs} runs{f', a batch of {batch}' if batch else ''})"

    def __getattr__(self, name: str) -> Any:
        advice = ", but its fit at one t has: use series.at(t)" * (name in vars(Fit))
        raise AttributeError(f"a Series has no {name!r}{advice}")

    @property
    def along(self) -> Float[AnyArray, "*batch K"]:
        """Each run's t. Dates are in days since 1970."""
        return self.record.state.axis.t

    @property
    def residuals(self) -> Float[Array, "*batch N K"]:
        """The values less `fitted`, and NaN in the gaps."""
        return jnp.subtract(self.record.values, self.fitted)

    @property
    def outliers(self) -> Bool[AnyArray, "*batch N K"] | None:
        """For a robust series, whether each reading was distrusted and left out. Otherwise None."""
        return self.record.outliers

    @property
    def sigma2(self) -> Float[Array, "*batch"]:
        """The variance of the noise, which is new in each reading, at the mean weight."""
        state = self.record.state
        return state.prior.noise * state.posed.scaling.spread**2

    @property
    def status(self) -> Int[Array, "*batch"]:
        """A `Status` code."""
        return self.record.mean.solution.status

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the series is usable. If not, its numbers are NaN and `status` says why."""
        return Fit(self.record.mean).ok

    @property
    def space(self) -> Space:
        """The field's basis at each t."""
        return self.record.mean.problem.space

    @property
    def penalty(self) -> Penalty:
        """The penalty over the geometry, as it was learned."""
        return self.record.mean.problem.settings.penalty

    @property
    def tuning(self) -> Tuning | None:
        """How the learning went."""
        return self.record.mean.tuning

    def _fits(self, t: Any, of_slope: bool) -> Fit:
        t = self.checked(t)
        taps = self.taps_at(t.reshape(-1), of_slope)
        if t.ndim:
            return jax.vmap(functools.partial(self.fit_of, of_slope=of_slope))(taps, t)
        return self.fit_of(taps.member(0), t, of_slope)

    @batchable_series
    def at(self, t: Any) -> Fit:
        """The field at t, as a `Fit` whose errors allow for all runs. Several t give a batch.

        It is differentiable in t. Its `fitted` includes the taps' own errors, and its `sigma2` is
        the variance of a new tap's reading about the field. Its readings are those of the first
        run at exactly this t, and otherwise NaN.
        """
        return self._fits(t, False)

    @batchable_series
    def slope(self, t: Any) -> Fit:
        """The field's derivative in t, as a `Fit`. Its force is the force's slope, with errors."""
        return self._fits(t, True)

    @batchable_series
    def prediction_interval(self, level: Any = 0.95) -> Interval:
        """Intervals for a new reading of each tap in each run, as (low, high)."""
        state = self.record.state
        noise = state.prior.noise * state.posed.scaling.per_tap[:, None] ** 2
        multiple = evaluation.quantile(checked_level(level), Fit(self.record.mean).n.astype(float))
        return evaluation.intervals(
            evaluation.Pointwise(self.fitted, self.fitted_std), multiple, noise
        )

    def summary(self) -> str:
        """The series in a few lines, with any warnings."""
        self.check_single("summary")
        return aligned(series_rows(self.record), series_notes(self.record))

    def save(self, path: PathLike) -> None:
        """Write the series to one file, which `igs_jax.load` reads."""
        self.check_single("save")
        saved_series.write(self.record, path)


def load(path: PathLike) -> Any:
    """Read a `Fit` or a `Series` that `save` wrote. It holds its geometry, and runs no code."""
    require_x64()
    saved = saved_fits.read(path)
    return Fit(saved.outcome) if saved.series is None else Series(saved_series.record_of(saved))
