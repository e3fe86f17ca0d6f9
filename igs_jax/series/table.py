"""From the readings to their grid, and from a solved grid back to each tap in each run."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import TINY, AnyArray, Scalar, safe_sqrt
from ..model.system import System
from ..posterior.functionals import PointValues
from ..posterior.instants import weighted_design
from ..posterior.outliers import CUTOFF, FIELD_ERROR_FACTOR, MAD_TO_STD
from ..runtime import loops
from ..runtime.compiling import compiled
from .gaps import Gaps, keys_of_draws
from .modes import Modes
from .prior import Cells, Grid, Prior
from .recursions import Filter

ByRun = Float[AnyArray, "N K"]
LEAST_SPREAD = 1e-12  # of the readings' size


class Axis(NamedTuple):
    """The user's t, and how it maps to the grid's."""

    t: Float[AnyArray, " K"]
    period: Float[AnyArray, ""] | None

    @property
    def unit(self) -> Scalar:
        return jnp.ptp(self.t) if self.period is None else jnp.asarray(self.period)

    def wrapped(self, t: Float[AnyArray, "*M"]) -> Float[Array, "*M"]:
        return jnp.asarray(t) if self.period is None else jnp.mod(t, self.period)

    def scaled(self, t: Float[AnyArray, " M"]) -> Float[Array, " M"]:
        return (self.wrapped(t) - (jnp.min(self.t) if self.period is None else 0)) / self.unit

    @property
    def order(self) -> Int[Array, " K"]:
        return jnp.argsort(self.scaled(self.t), stable=True)

    def by_run(self, cells: Cells) -> Float[Array, "N K"]:
        """In the user's order."""
        return cells[jnp.argsort(self.order)].T


class Scaling(NamedTuple):
    """Between the grid's units and the readings'."""

    origin: Float[Array, " size"]  # the unknowns that the field is measured from
    at_taps: Float[Array, " N"]  # what the taps then read
    roots: Float[Array, " N"]  # of the taps' weights, and 0 for a row that is not in use
    spread: Scalar

    @property
    def per_tap(self) -> Float[Array, " N"]:
        """One of the grid's units. A row that is not in use has the mean weight."""
        return self.spread / jnp.where(self.roots > 0, self.roots, 1.0)


class Posed(NamedTuple):
    modes: Modes
    grid: Grid
    scaling: Scaling


@compiled
def posed(system: System, axis: Axis, values: ByRun, trust: ByRun) -> Posed:
    """`values` are less any offset."""
    count, model = len(values), system.model
    points = model.observations.points.first(count)
    roots = safe_sqrt(points.weights)
    trust = jnp.where((roots > 0)[:, None] & jnp.isfinite(values), trust, 0.0)
    values = jnp.where(trust > 0, values, 0.0)
    weights = trust * points.weights[:, None]
    origin = (weights * values).sum() / weights.sum() * (np.arange(model.size) < model.dim)
    if system.affine is not None:
        origin = system.affine.origin
    at_taps = points.apply(origin)
    deviations = jnp.where(trust > 0, values - at_taps[:, None], 0.0) * roots[:, None]
    squares = (trust * (deviations**2 + (LEAST_SPREAD * values) ** 2)).sum() / trust.sum()
    spread = jnp.sqrt(squares + TINY)
    order, period = axis.order, None if axis.period is None else jnp.ones(())
    grid = Grid(axis.scaled(axis.t)[order], period, deviations.T[order] / spread, trust.T[order])
    return Posed(Modes.of(system, count), grid, Scaling(origin, at_taps, roots, spread))


class Solved(NamedTuple):
    """In the grid's units."""

    filled: Cells
    draws: Float[Array, "draws K N"]  # of its error
    signal: Cells  # what each tap would read without noise
    # The same from all other readings, and the variance of that.
    held_out: Cells
    held_out_variance: Cells
    converged: Bool[Array, ""]

    def variance(self, grid: Grid, prior: Prior) -> Cells:
        """Of `signal`."""
        return self.held_out_variance / (1 + self.held_out_variance * grid.trust / prior.noise)


def _at_unused_rows(system: System, problem: Posed, prior: Prior) -> tuple[Array, Array]:
    """The hat matrix's rows, and the variance that they would leave if the others were exact."""
    count = len(problem.scaling.roots)
    points = system.model.observations.points.first(count)
    factor = system.solver.at(prior.lambda_ratio * system.lambda_scale)
    hat = jax.vmap(points.apply, 1, 1)(factor.solve(weighted_design(system, count)))
    field = PointValues(points.design, points.covariates).spread(system, factor)
    variance = prior.deviation(problem.grid.period) * (1 + field)
    return hat, variance + prior.tap_error * (1 + (hat**2).sum(axis=1))


@compiled
def without(problem: Posed, cells: Bool[AnyArray, "K N"]) -> Posed:
    grid = problem.grid
    return problem._replace(
        grid=grid._replace(values=grid.values * ~cells, trust=grid.trust * ~cells)
    )


@functools.partial(compiled, optimise=True)
def independent_runs(problem: Posed, prior: Prior, most: int) -> Float[Array, "N few"]:
    """To learn the penalty from: the mean run, and what is new in each of some runs.

    The mean counts as much as all the others, since most of the field is often steady.
    """
    modes, grid, scaling = problem
    filled = Gaps.of(modes, prior, grid, scaling.roots > 0).filled(grid.values)[0]
    mean = jnp.average(filled, axis=0, weights=grid.is_read)
    count = min(most, len(filled))
    picks = np.arange(count) * jnp.maximum(grid.is_read.sum(), count) // count
    chosen = jnp.sort(jnp.argsort(~grid.is_read, stable=True)[picks])
    few = Grid(grid.t[chosen], grid.period, filled[chosen] - mean, grid.trust[chosen])
    typical = jnp.exp(jnp.log(prior.variances).mean(axis=1, keepdims=True)).at[0].set(prior.noise)
    alike = prior._replace(variances=typical + 0 * prior.variances, tap_error=prior.noise)
    factor = Filter.of(alike.chain(few, jnp.zeros(0), False)[0])
    news = factor.innovations(few.values) * safe_sqrt(factor.precision)

    def at_unit_energy(runs: Float[Array, "few N"]) -> Float[Array, "few N"]:
        return runs / jnp.sqrt(((runs @ modes.vectors) ** 2 / prior.varying).sum() + LEAST_SPREAD)

    runs = jnp.vstack([at_unit_energy(mean[None]), at_unit_energy(news)])
    return (scaling.at_taps + runs * scaling.per_tap).T


@compiled
def mean_run(problem: Posed, found: Solved) -> Float[Array, " N"]:
    mean = jnp.average(found.signal, axis=0, weights=problem.grid.is_read)
    return problem.scaling.at_taps + mean * problem.scaling.per_tap


@functools.partial(compiled, optimise=True)
def solved(system: System, problem: Posed, prior: Prior) -> Solved:
    modes, grid, scaling = problem
    is_tap, is_read, vectors = scaling.roots > 0, grid.is_read[:, None], modes.vectors
    gaps = Gaps.of(modes, prior, grid, is_tap)
    hat, beside = _at_unused_rows(system, problem, prior)

    def smoothed(table: Cells) -> tuple[Cells, Cells]:
        """The signal, and Q times the table."""
        mean, pull = gaps.filter.smooth(table @ vectors)
        signal, pull = mean @ vectors.T, pull @ vectors.T
        true_values = signal - prior.tap_error * pull.sum(axis=0)
        return jnp.where(is_tap, signal, true_values @ hat.T), pull

    def add_draw(sums: Array, key: Array) -> tuple[Array, Cells]:
        draw, noise = gaps.draw(key)
        signal, pull = smoothed(draw)
        held_out = jnp.where(is_read & is_tap, draw - pull / gaps.precision, signal)
        return sums + jnp.stack([held_out, pull, noise - pull]) ** 2, draw

    filled, converged = gaps.filled(grid.values)
    keys = keys_of_draws(filled.size)
    sums, draws = loops.scan(add_draw, jnp.zeros((3, *filled.shape)), keys)
    by_gaps, lost, kept = sums / len(keys)
    signal, pull = smoothed(filled)
    # Gaps take from the precision that an exact reading has from the others. Of two estimates of
    # what is left, the larger is the steadier.
    is_exact = (grid.trust > 0) & ~gaps.is_loose
    share = jnp.maximum(kept / (kept + lost + TINY), 1 - lost / gaps.precision)
    precision = gaps.precision * jnp.where(is_exact, share, 1.0)
    variance = jnp.where(is_read, 1 / precision - prior.noise, gaps.variance @ vectors.T**2)
    variance = jnp.where(is_tap, variance, gaps.variance @ (hat @ vectors).T ** 2 + beside)
    variance = jnp.maximum(variance, 0) + jnp.where(is_exact, 0.0, by_gaps)
    held_out = jnp.where(is_read & is_tap, filled - pull / precision, signal)
    return Solved(filled, draws, signal, held_out, variance, converged)


class Surprises(NamedTuple):
    """Each reading less its prediction from the others, and NaN in a gap."""

    plain: Cells  # in standard errors
    lenient: Cells  # with the allowance for the field's own error that a robust fit makes


@compiled
def surprises(grid: Grid, prior: Prior, found: Solved) -> Surprises:
    is_used = grid.trust > 0
    noise = prior.noise / jnp.where(is_used, grid.trust, 1.0)
    misses = jnp.where(is_used, jnp.abs(grid.values - found.held_out), jnp.nan)
    variances = (factor**2 * found.held_out_variance + noise for factor in (1, FIELD_ERROR_FACTOR))
    return Surprises(*(misses / jnp.sqrt(each) for each in variances))


@compiled
def distrusted_cells(grid: Grid, prior: Prior, found: Solved) -> Bool[Array, "K N"]:
    """The more readings, the further some stray by chance."""
    plain, lenient = surprises(grid, prior, found)
    cutoff = jnp.maximum(CUTOFF, jnp.sqrt(2 * jnp.log((grid.trust > 0).sum())))
    return lenient > cutoff * (MAD_TO_STD * jnp.nanmedian(plain) + LEAST_SPREAD)
