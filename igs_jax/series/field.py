"""The field at any t, or its slope, from a solved table."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Scalar, safe_sqrt
from ..model.observations import Readings
from ..model.system import System
from ..posterior.conditioning import Instant, weighted_design
from ..posterior.estimates import Estimate
from ..posterior.evaluation import where_covered
from ..posterior.functionals import Combinations
from ..posterior.influence import Influence
from ..posterior.posterior import Posterior
from ..runtime.compiling import compiled
from ..runtime.padding import member_of
from ..selection.solution import Solution, unless_failed
from .kalman import KalmanFilter
from .prior import Cells, SeriesPrior
from .table import ByRun, ScaledTable, SmoothedTable, TimeAxis

Offset = Float[AnyArray, " N"] | None


class TapValues(NamedTuple):
    """The taps' true values at each t that was asked for, in modes and in the readings' unit."""

    mean: Float[Array, "*M modes"]
    variance: Float[Array, "*M modes"]  # if the table had no gap
    draws: Float[Array, "*M draws modes"]  # of what the gaps add to the error
    scale: Float[Array, "*M"]  # the σ² of the ordinary fit from these values to the field
    steady_errors: Float[Array, "*M modes"]

    def member(self, index: int) -> "TapValues":
        return member_of(self, index)


class SeriesState(NamedTuple):
    """All that a series knows, besides its ordinary problem."""

    axis: TimeAxis
    scaled: ScaledTable
    prior: SeriesPrior
    solution: SmoothedTable

    @property
    def sigma2(self) -> Float[Array, "*batch"]:
        """The noise variance of a reading of mean weight, in the readings' unit."""
        return self.prior.noise * self.scaled.scaling.spread**2

    def measured_range(self) -> tuple[float, float]:
        is_read = (np.asarray(self.scaled.grid.relative_weights) > 0).any(axis=1)
        t = np.asarray(self.axis.t)[np.asarray(self.axis.order)][is_read]
        return float(t.min()), float(t.max())


@functools.partial(compiled, optimise=True)
def taps_at(state: SeriesState, t: Float[AnyArray, " M"], of_slope: bool) -> TapValues:
    axis, (modes, grid, scaling), prior, solution = state
    chain, order = prior.chain(grid, axis.scaled(t), of_slope)
    factor = KalmanFilter.of(chain)
    asked = jnp.argsort(order)[len(grid.t) :]
    unit = scaling.spread / (axis.unit if of_slope else 1)

    def smoothed(table: Cells) -> tuple[Array, Array]:
        mean, dual = factor.smooth(jnp.take(table @ modes.vectors, order, axis=0, mode="clip"))
        return unit * mean[asked], unit * prior.tap_error * dual.sum(axis=0)

    mean, steady_errors = smoothed(solution.filled)
    draws = jax.lax.map(lambda draw: smoothed(draw)[0], solution.draws)
    return TapValues(
        mean=mean,
        variance=unit**2 * factor.spread().variance[asked],
        draws=draws.swapaxes(0, 1) / len(draws) ** 0.5,
        scale=jnp.full(len(t), unit**2 * prior.deviation(grid.period, of_slope)),
        steady_errors=jnp.broadcast_to(steady_errors * (not of_slope), mean.shape),
    )


def _as_read(mean: Solution, offset: Offset, values: Float[Array, "N *K"]) -> Float[Array, "N *K"]:
    """Add the offset to fitted values, and put NaN on the parts that were left out."""
    added = jnp.where(jnp.isnan(mean.fitted), jnp.nan, 0.0 if offset is None else offset)
    return (values.T + added).T


class FittedTables(NamedTuple):
    """The tables of a `Series`, which describes them."""

    fitted: Float[Array, "N K"]
    fitted_std: Float[Array, "N K"]
    tap_errors: Float[Array, " N"]


@compiled
def tables_of(mean: Solution, state: SeriesState, offset: Offset) -> FittedTables:
    axis, (modes, grid, scaling), prior, solution = state
    fitted = axis.by_run(scaling.at_taps + solution.signal * scaling.per_tap)
    std = axis.by_run(safe_sqrt(solution.variance(grid, prior)) * scaling.per_tap)
    factor = KalmanFilter.of(prior.chain(grid, jnp.zeros(0), False)[0])
    steady = prior.tap_error * factor.smooth(solution.filled @ modes.vectors).dual.sum(axis=0)
    true_values = (
        jnp.average(solution.signal, axis=0, weights=grid.is_read) @ modes.vectors - steady
    )
    removed = prior.lambda_ratio * modes.precisions(prior.lambda_ratio)
    errors = modes.vectors @ (steady + removed * true_values) * scaling.per_tap
    tables = FittedTables(
        _as_read(mean, offset, fitted), _as_read(mean, None, std), errors * (scaling.roots > 0)
    )
    return unless_failed(mean.status, tables)


class RunReadings(NamedTuple):
    """The readings of the first run at some t, or NaN if there is none."""

    values: Float[Array, " N"]
    is_outlier: Bool[AnyArray, " N"]
    step: Int[Array, ""]  # in the grid


@compiled
def run_at(
    axis: TimeAxis,
    t: Scalar,
    chosen: Int[Array, ""] | None,
    values: ByRun,
    outliers: AnyArray | None,
) -> RunReadings:
    matches = (axis.wrapped(axis.t) == axis.wrapped(t)) & ~jnp.isnan(values).all(axis=0)
    matches = matches if chosen is None else np.arange(len(matches)) == chosen
    run, exists = jnp.argmax(matches), matches.any()
    is_outlier = jnp.zeros(len(values), bool) if outliers is None else outliers[:, run] & exists
    return RunReadings(
        jnp.where(exists, values[:, run], jnp.nan), is_outlier, jnp.argsort(axis.order)[run]
    )


class Snapshot(NamedTuple):
    """The parts in which a series' fit at one t differs from the fit of its mean run."""

    readings: Readings
    solution: Solution
    instant: Instant


def _influence(state: SeriesState, run: RunReadings, values: Array, sigma2: Scalar) -> Influence:
    _, (_, grid, scaling), prior, solution = state
    relative_weights = jnp.where(jnp.isnan(values), 0.0, grid.relative_weights[run.step])
    square = scaling.per_tap**2 / sigma2
    return Influence(
        leverage=solution.variance(grid, prior)[run.step] * relative_weights / prior.noise,
        loo_residual=values - scaling.at_taps - solution.held_out[run.step] * scaling.per_tap,
        loo_variance=solution.held_out_variance[run.step] * square,
        noise_variance=prior.noise
        / jnp.where(relative_weights > 0, relative_weights, 1.0)
        * square,
    )


@compiled
def snapshot(
    system: System,
    mean: Solution,
    state: SeriesState,
    taps: TapValues,
    run: RunReadings,
    offset: Offset,
    of_slope: bool,
) -> Snapshot:
    """Fit the field at one t, from the taps' true values there."""
    (modes, _, scaling), prior = state.scaled, state.prior
    vectors, roots = modes.vectors, scaling.roots
    points = system.points.first(len(roots))
    lam = prior.lambda_ratio * system.lambda_scale
    change = system.solver.at(lam).solve(points.transpose(roots * (vectors @ taps.mean)))
    read = vectors @ (taps.mean + taps.steady_errors) * scaling.per_tap / scaling.spread
    fitted = jnp.where(roots > 0, read, points.apply(change))
    sigma2 = taps.scale
    if not of_slope:
        change, fitted = change + scaling.origin, fitted + scaling.at_taps
        sigma2 += (prior.tap_error + prior.noise) * scaling.spread**2
    field, beta = jnp.split(change, [system.dim])
    fitted = _as_read(mean, None if of_slope else offset, fitted)
    solution = mean._replace(
        coefficients=field - points.centre @ beta,
        beta=beta,
        sigma2=sigma2,
        fitted=fitted,
        residuals=run.values - fitted,
    )
    values = run.values if offset is None else run.values - offset
    root = jnp.hstack([vectors * safe_sqrt(taps.variance), vectors @ taps.draws.T])
    instant = Instant(taps.scale, root, _influence(state, run, values, sigma2))
    return Snapshot(Readings(values, None), unless_failed(mean.status, solution), instant)


@compiled
def totals_at(mean: Posterior, state: SeriesState, taps: TapValues, of: Combinations) -> Estimate:
    """What the fit at each t would give, without making those fits."""
    (modes, _, scaling), system = state.scaled, mean.system
    columns = of.columns(system)
    design = weighted_design(system, len(modes.vectors))
    weights = modes.vectors.T @ (design.T @ system.solver.at(mean.lam).solve(columns))
    ordinary = columns.T @ system.solver.at(mean.bayes_lam).solve(columns)
    by_gaps = taps.draws @ weights
    covariance = jnp.tensordot(taps.variance, weights[:, :, None] * weights[:, None], 1)
    covariance += by_gaps.swapaxes(1, 2) @ by_gaps + taps.scale[:, None, None] * ordinary
    std = safe_sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
    dof = jnp.full(len(std), system.observations.count)
    found = Estimate(scaling.origin @ columns + taps.mean @ weights, std, covariance, dof)
    return where_covered(found, of, system.live)
