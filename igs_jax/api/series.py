"""One field over the geometry and t."""

from typing import Any, cast

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import (
    AnyArray,
    HashableModule,
    is_traced,
)
from ..io import saved_fits, saved_series
from ..io.files import PathLike
from ..model.status import Status
from ..penalties.base import Penalty
from ..posterior.estimates import Interval
from ..posterior.fitted import Tuning
from ..posterior.summary import aligned, as_html
from ..runtime.precision import require_x64
from ..series.fitted import FittedSeries, models_at, reading_intervals
from ..series.summary import series_notes, series_rows
from ..spaces.space import Space
from .fitted import Fit, view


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

    _series: FittedSeries

    fitted = cast(Array, view("_series.tables.fitted"))
    fitted_std = cast(Array, view("_series.tables.fitted_std"))
    tap_errors = cast(Array, view("_series.tables.tap_errors"))
    outliers = cast(Array | None, view("_series.outliers"))

    def __init__(self, series: FittedSeries) -> None:
        self._series = series

    def __repr__(self) -> str:
        *batch, taps, runs = self.fitted.shape
        if batch or is_traced(self):
            return f"Series({taps} points in {runs} runs, {'a batch' if batch else 'traced'})"
        status = Status(int(self.status)).name.lower()
        return f"Series({taps} points in {runs} runs, σ {float(self.sigma2) ** 0.5:.3g}, {status})"

    def _repr_html_(self) -> str | None:
        if is_traced(self) or self._series.mean.batch_shape:
            return None
        return as_html(series_rows(self._series), series_notes(self._series))

    def __getattr__(self, name: str) -> Any:
        advice = ", but its fit at one t has: use series.at(t)" * (name in vars(Fit))
        raise AttributeError(f"a Series has no {name!r}{advice}")

    @property
    def along(self) -> Float[AnyArray, "*batch K"]:
        """Each run's t. Dates are in days since 1970."""
        return self._series.state.axis.t

    @property
    def residuals(self) -> Float[Array, "*batch N K"]:
        """The values less `fitted`, and NaN in the gaps."""
        return jnp.subtract(self._series.values, self.fitted)

    @property
    def sigma2(self) -> Float[Array, "*batch"]:
        """The variance of the noise, which is new in each reading, at the mean weight."""
        return self._series.state.sigma2

    @property
    def status(self) -> Int[Array, "*batch"]:
        """A `Status` code."""
        return self._series.mean.solution.status

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the series is usable. If not, its numbers are NaN and `status` says why."""
        return self._series.mean.ok

    @property
    def space(self) -> Space:
        """The field's basis at each t."""
        return self._series.mean.problem.space

    @property
    def penalty(self) -> Penalty:
        """The penalty over the geometry, as it was learned."""
        return self._series.mean.options.penalty

    @property
    def tuning(self) -> Tuning | None:
        """How the learning went."""
        return self._series.mean.tuning

    def at(self, t: Any) -> Fit:
        """The field at t, as a `Fit` whose errors allow for all runs. Several t give a batch.

        It is differentiable in t. Its `fitted` includes the taps' own errors, and its `sigma2` is
        the variance of a new tap's reading about the field. Its readings are those of the first
        run at exactly this t, and otherwise NaN.
        """
        return Fit(models_at(self._series, t, False))

    def slope(self, t: Any) -> Fit:
        """The field's derivative in t, as a `Fit`. Its force is the force's slope, with errors."""
        return Fit(models_at(self._series, t, True))

    def prediction_interval(self, level: Any = 0.95) -> Interval:
        """Intervals for a new reading of each tap in each run, as (low, high)."""
        return reading_intervals(self._series, level)

    def summary(self) -> str:
        """The series in a few lines, with any warnings."""
        series = one_series(self, "summary")
        return aligned(series_rows(series), series_notes(series))

    def save(self, path: PathLike) -> None:
        """Write the series to one file, which `igs_jax.load` reads."""
        saved_series.write(one_series(self, "save"), path)


def series_of(series: Series) -> FittedSeries:
    return series._series


def one_series(series: Series, action: str) -> FittedSeries:
    """The record behind a user's series, for an action that can take no batch and no tracers."""
    if is_traced(own := series_of(series)) or own.mean.batch_shape:
        raise ValueError(f"{action} takes one series, outside any transform")
    return own


def load(path: PathLike) -> Any:
    """Read a `Fit` or a `Series` that `save` wrote. It holds its geometry, and runs no code.

    Examples:
        >>> fit.save("fit.npz")
        >>> print(igs.load("fit.npz").lam == fit.lam)
        True
    """
    require_x64("load")
    saved = saved_fits.read(path)
    return Fit(saved.model) if saved.series is None else Series(saved_series.read(saved))
