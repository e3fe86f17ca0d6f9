"""One field over the geometry and t."""

import functools
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import (
    AnyArray,
    Function,
    HashableModule,
    as_floats,
    is_traced,
    known_value,
    listing,
    with_standard_promotion,
)
from .._errors import warn
from ..io import saved_fits, saved_series
from ..io.files import PathLike
from ..model.status import check_status
from ..penalties.base import Penalty
from ..posterior import evaluation
from ..posterior.estimates import Estimate, Interval, checked_level
from ..posterior.fitted import Fit, Tuning
from ..posterior.functionals import Combinations
from ..posterior.summary import aligned
from ..runtime.precision import require_x64
from ..selection.solution import unless_failed
from ..series import field
from ..series.field import SeriesState
from ..series.summary import name_of, series_notes, series_rows, series_warnings
from ..spaces.space import Space
from ..times.dates import as_days, is_date


def batchable_series(method: Function) -> Function:
    """Make a method map over a batch of series, such as `vmap` returns."""

    @functools.wraps(method)
    def mapped(self: "Series", *args: Any, **kwargs: Any) -> Any:
        if jnp.ndim(self.status):
            return jax.vmap(lambda member: mapped(member, *args, **kwargs))(self)
        return method(self, *args, **kwargs)

    return cast(Function, with_standard_promotion(mapped))


class Series(HashableModule):
    """A field that is smooth over the geometry and along t, from `tune(..., along=t)`.

    It is an immutable pytree. Its tables are (N, K), in the order of the readings.

    Attributes:
        fitted: What each tap would read in each run without noise, gaps included. That is the
            field, any covariates and offset, and the tap's own error.
        fitted_std: The standard errors of `fitted`.
        tap_errors: Each tap's own error, averaged over the runs. The field does not include it.
        outliers: For a robust series, whether each reading was left out as an outlier. Otherwise
            None.

    Examples:
        >>> times = np.arange(4.0)
        >>> noise = 0.05 * np.random.default_rng(1).normal(size=(100, 4))
        >>> series = igs.tune(space, points, points[:, 2:] * times + noise, along=times)
        >>> print(f"{series.at(1.5).integral().value:.1f}")  # 1.5 π
        4.7
    """

    fitted: Float[Array, "*batch N K"]
    fitted_std: Float[Array, "*batch N K"]
    tap_errors: Float[Array, "*batch N"]
    outliers: Bool[AnyArray, "*batch N K"] | None
    _mean: Fit  # the ordinary fit of the mean run, which holds the problem and the status
    _state: SeriesState
    _values: Float[AnyArray, "*batch N K"]
    _is_date: bool = eqx.field(static=True)

    def __init__(
        self, mean: Fit, state: SeriesState, values: Any, outliers: Any, is_date: bool
    ) -> None:
        self._mean = mean
        self._state = state
        self._values = values
        self.outliers = outliers
        self._is_date = is_date
        tables = field.tables_of(mean._solution, state, mean._problem.data.offset)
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
        return self._state.axis.t

    @property
    def residuals(self) -> Float[Array, "*batch N K"]:
        """The values less `fitted`, and NaN in the gaps."""
        return jnp.subtract(self._values, self.fitted)

    @property
    def sigma2(self) -> Float[Array, "*batch"]:
        """The variance of the noise, which is new in each reading, at the mean weight."""
        state = self._state
        return state.prior.noise * state.scaled.scaling.spread**2

    @property
    def status(self) -> Int[Array, "*batch"]:
        """A `Status` code."""
        return self._mean.status

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the series is usable. If not, its numbers are NaN and `status` says why."""
        return self._mean.ok

    @property
    def space(self) -> Space:
        """The field's basis at each t."""
        return self._mean._problem.space

    @property
    def penalty(self) -> Penalty:
        """The penalty over the geometry, as it was learned."""
        return self._mean._problem.settings.penalty

    @property
    def tuning(self) -> Tuning | None:
        """How the learning went."""
        return self._mean.tuning

    def _fits(self, t: Any, of_slope: bool) -> Fit:
        t = self._checked_t(t)
        taps = self._taps_at(t.reshape(-1), of_slope)
        if t.ndim:
            return jax.vmap(functools.partial(self._fit_of, of_slope=of_slope))(taps, t)
        return self._fit_of(taps.member(0), t, of_slope)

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
        state = self._state
        noise = state.prior.noise * state.scaled.scaling.per_tap[:, None] ** 2
        multiple = evaluation.quantile(checked_level(level), self._mean.n.astype(float))
        return evaluation.intervals(
            evaluation.Pointwise(self.fitted, self.fitted_std), multiple, noise
        )

    def summary(self) -> str:
        """The series in a few lines, with any warnings."""
        self._check_single("summary")
        return aligned(series_rows(self), series_notes(self))

    def save(self, path: PathLike) -> None:
        """Write the series to one file, which `igs_jax.load` reads."""
        self._check_single("save")
        saved_series.write(self, path)

    def _check_single(self, action: str) -> None:
        if is_traced(self) or np.ndim(self._mean.status):
            raise ValueError(f"{action} takes one series, outside any transform")

    def _checked(self) -> "Series":
        """The series itself, after any error or warning that it calls for."""
        check_status(self.status)
        for message in () if is_traced(self) else series_warnings(self):
            warn(message)
        return self

    def _checked_t(self, t: Any) -> Float[AnyArray, "*M"]:
        """Convert t to a number, with a warning if it lies beyond the readings."""
        if is_date(t) and not self._is_date:
            raise ValueError(f"t is {t}, but this series is along numbers, not dates")
        t = as_floats(as_days(t), "t")
        if t.ndim > 1 or not t.size:
            raise ValueError(f"t has shape {t.shape}, but must be one number or a list of them")
        if (asked := known_value(t)) is None:
            return t
        if not np.isfinite(asked).all():
            raise ValueError(f"t must be finite, but is {asked}")
        if self._state.axis.period is None and not is_traced(self):
            low, high = self._state.measured_range()
            if (beyond := asked[(asked < low) | (asked > high)]).size:
                warn(
                    f"{listing(name_of(self, each) for each in beyond)} is outside the measured "
                    f"range, {name_of(self, low)} to {name_of(self, high)}. The field there is "
                    "an extrapolation, and its errors grow."
                )
        return t

    def _taps_at(self, t: Float[AnyArray, " M"], of_slope: bool = False) -> field.TapValues:
        return field.taps_at(self._state, t, of_slope)

    def _fit_of(
        self, taps: field.TapValues, t: Any, of_slope: bool = False, run: Any = None
    ) -> Fit:
        """Make the fit at one t. `run` says whose readings it shows, and −1 is for none."""
        mean, problem = self._mean, self._mean._problem
        run = np.array(-1) if of_slope else run
        run = field.run_at(self._state.axis, t, run, self._values, self.outliers)
        found = field.snapshot(
            problem.system, mean._solution, self._state, taps, run, problem.data.offset, of_slope
        )
        outliers = None if self.outliers is None else run.is_outlier
        return mean._replace(**found._asdict(), outliers=outliers)

    def _totals(self, taps: field.TapValues, functional: Combinations) -> Estimate:
        """Estimate a functional at each t of `taps`."""
        mean = self._mean
        return unless_failed(
            mean.status, field.totals_at(mean._exact_posterior, self._state, taps, functional)
        )


def load(path: PathLike) -> Any:
    """Read a `Fit` or a `Series` that `save` wrote. It holds its geometry, and runs no code.

    Examples:
        >>> fit.save("fit.npz")
        >>> print(igs.load("fit.npz").lam == fit.lam)
        True
    """
    require_x64("load")
    saved = saved_fits.read(path)
    return saved.fit if saved.series is None else Series(*saved_series.parts_of(saved))
