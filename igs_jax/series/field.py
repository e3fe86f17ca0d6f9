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
from ..posterior.estimates import Estimate
from ..posterior.functionals import Combinations
from ..posterior.influence import Influence
from ..posterior.instants import Instant, weighted_design
from ..posterior.posterior import Posterior
from ..runtime.compiling import compiled
from ..runtime.padding import member_of
from ..selection.solution import Solution, unless_failed
from .prior import Cells, Prior
from .recursions import Filter
from .table import Axis, ByRun, Posed, Solved

Offset = Float[AnyArray, " N"] | None


class Taps(NamedTuple):
    """The taps' true values at each t that was asked for, in modes and in the readings' unit."""

    mean: Float[Array, "*M modes"]
    variance: Float[Array, "*M modes"]  # if the table had no gap
    draws: Float[Array, "*M draws modes"]  # of what the gaps add to the error
    scale: Float[Array, "*M"]  # of the ordinary fit that leads from them to the field
    steady_errors: Float[Array, "*M modes"]

    def member(self, index: int) -> "Taps":
        return member_of(self, index)


class State(NamedTuple):
    """All that a series knows, besides its ordinary problem."""

    axis: Axis
    posed: Posed
    prior: Prior
    solved: Solved

    def measured_range(self) -> tuple[float, float]:
        is_read = (np.asarray(self.posed.grid.trust) > 0).any(axis=1)
        t = np.asarray(self.axis.t)[np.asarray(self.axis.order)][is_read]
        return float(t.min()), float(t.max())


@functools.partial(compiled, optimise=True)
def taps_at(state: State, t: Float[AnyArray, " M"], of_slope: bool) -> Taps:
    axis, (modes, grid, scaling), prior, solved = state
    chain, order = prior.chain(grid, axis.scaled(t), of_slope)
    factor = Filter.of(chain)
    asked = jnp.argsort(order)[len(grid.t) :]
    unit = scaling.spread / (axis.unit if of_slope else 1)

    def smoothed(table: Cells) -> tuple[Array, Array]:
        mean, pull = factor.smooth(jnp.take(table @ modes.vectors, order, axis=0, mode="clip"))
        return unit * mean[asked], unit * prior.tap_error * pull.sum(axis=0)

    mean, steady_errors = smoothed(solved.filled)
    draws = jax.lax.map(lambda draw: smoothed(draw)[0], solved.draws)
    return Taps(
        mean=mean,
        variance=unit**2 * factor.spread().variance[asked],
        draws=draws.swapaxes(0, 1) / len(draws) ** 0.5,
        scale=jnp.full(len(t), unit**2 * prior.deviation(grid.period, of_slope)),
        steady_errors=jnp.broadcast_to(steady_errors * (not of_slope), mean.shape),
    )


def _as_read(mean: Solution, offset: Offset, values: Float[Array, "N *K"]) -> Float[Array, "N *K"]:
    """With the offset, and NaN where the mean fit is: on parts that were left out."""
    added = jnp.where(jnp.isnan(mean.fitted), jnp.nan, 0.0 if offset is None else offset)
    return (values.T + added).T


class Tables(NamedTuple):
    """`Series` describes these."""

    fitted: Float[Array, "N K"]
    fitted_std: Float[Array, "N K"]
    tap_errors: Float[Array, " N"]


@compiled
def tables_of(mean: Solution, state: State, offset: Offset) -> Tables:
    axis, (modes, grid, scaling), prior, solved = state
    fitted = axis.by_run(scaling.at_taps + solved.signal * scaling.per_tap)
    std = axis.by_run(safe_sqrt(solved.variance(grid, prior)) * scaling.per_tap)
    factor = Filter.of(prior.chain(grid, jnp.zeros(0), False)[0])
    steady = prior.tap_error * factor.smooth(solved.filled @ modes.vectors).pull.sum(axis=0)
    true_values = jnp.average(solved.signal, axis=0, weights=grid.is_read) @ modes.vectors - steady
    removed = prior.lambda_ratio * modes.precisions(prior.lambda_ratio)
    errors = modes.vectors @ (steady + removed * true_values) * scaling.per_tap
    tables = Tables(
        _as_read(mean, offset, fitted), _as_read(mean, None, std), errors * (scaling.roots > 0)
    )
    return unless_failed(mean.status, tables)


class Run(NamedTuple):
    """The first run at some t. Without one, its values are NaN."""

    values: Float[Array, " N"]
    is_outlier: Bool[AnyArray, " N"]
    step: Int[Array, ""]  # in the grid


@compiled
def run_at(
    axis: Axis, t: Scalar, chosen: Int[Array, ""] | None, values: ByRun, outliers: AnyArray | None
) -> Run:
    matches = (axis.wrapped(axis.t) == axis.wrapped(t)) & ~jnp.isnan(values).all(axis=0)
    matches = matches if chosen is None else np.arange(len(matches)) == chosen
    run, exists = jnp.argmax(matches), matches.any()
    is_outlier = jnp.zeros(len(values), bool) if outliers is None else outliers[:, run] & exists
    return Run(jnp.where(exists, values[:, run], jnp.nan), is_outlier, jnp.argsort(axis.order)[run])


class Snapshot(NamedTuple):
    """What differs from the outcome of the mean run."""

    readings: Readings
    solution: Solution
    instant: Instant


def _influence(state: State, run: Run, values: Array, sigma2: Scalar) -> Influence:
    _, (_, grid, scaling), prior, solved = state
    trust = jnp.where(jnp.isnan(values), 0.0, grid.trust[run.step])
    square = scaling.per_tap**2 / sigma2
    return Influence(
        leverage=solved.variance(grid, prior)[run.step] * trust / prior.noise,
        loo_residual=values - scaling.at_taps - solved.held_out[run.step] * scaling.per_tap,
        loo_variance=solved.held_out_variance[run.step] * square,
        noise_variance=prior.noise / jnp.where(trust > 0, trust, 1.0) * square,
    )


@compiled
def snapshot(
    system: System,
    mean: Solution,
    state: State,
    taps: Taps,
    run: Run,
    offset: Offset,
    of_slope: bool,
) -> Snapshot:
    """`taps` are those of one t."""
    (modes, _, scaling), prior = state.posed, state.prior
    vectors, roots = modes.vectors, scaling.roots
    points = system.model.observations.points.first(len(roots))
    lam = prior.lambda_ratio * system.lambda_scale
    change = system.solver.at(lam).solve(points.transpose(roots * (vectors @ taps.mean)))
    read = vectors @ (taps.mean + taps.steady_errors) * scaling.per_tap / scaling.spread
    fitted = jnp.where(roots > 0, read, points.apply(change))
    sigma2 = taps.scale
    if not of_slope:
        change, fitted = change + scaling.origin, fitted + scaling.at_taps
        sigma2 += (prior.tap_error + prior.noise) * scaling.spread**2
    field, beta = jnp.split(change, [system.model.dim])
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
def totals_at(mean: Posterior, state: State, taps: Taps, of: Combinations) -> Estimate:
    """What the fit at each t would give, without making those fits."""
    (modes, _, scaling), system = state.posed, mean.system
    columns = of.on_live_parts(system).columns(system)
    design = weighted_design(system, len(modes.vectors))
    weights = modes.vectors.T @ (design.T @ system.solver.at(mean.lam).solve(columns))
    ordinary = columns.T @ system.solver.at(mean.doubted_lam).solve(columns)
    by_gaps = taps.draws @ weights
    covariance = jnp.tensordot(taps.variance, weights[:, :, None] * weights[:, None], 1)
    covariance += by_gaps.swapaxes(1, 2) @ by_gaps + taps.scale[:, None, None] * ordinary
    std = safe_sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
    dof = jnp.full(len(std), system.model.observations.count)
    return Estimate(scaling.origin @ columns + taps.mean @ weights, std, covariance, dof)
