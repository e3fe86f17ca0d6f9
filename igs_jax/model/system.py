"""The model, and all the linear algebra on it that does not depend on the values."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Scalar, stop_gradient
from ..geometry.splines import take
from ..runtime.linalg import cholesky
from ..solvers.banded import Banded
from ..solvers.base import Blocks, DirectSolver, Solver, apply_blocks, dense_matrix
from ..solvers.bordered import Bordered
from ..solvers.cholesky import Cholesky
from ..solvers.plan import Method, Plan
from ..solvers.spectral import Spectral
from ..solvers.trended import Trended
from ..spaces.assembly import PenaltyMatrix
from .observations import Observations, PointObservations, SufficientStatistics

# The range of λ. With a spectrum, it reaches this factor beyond the first and last mode it affects.
SPECTRAL_MARGIN = 1e4
# Without one it is set in units of `lambda_scale`: from where no mode feels the penalty, to well
# past the smoothest one's turn, but not so far that R's rounding errors would outweigh the data.
LOWEST_LAMBDA = 1e-7
PAST_SMOOTHEST = 30.0
HIGHEST_LAMBDA = 1e11
SMALL_PRODUCT = 2**23  # multiplications, which a single fit does not notice
MEAN_ROUNDING = 1e-20  # of a column's squared mean
PIVOT_JITTER = 1e-8  # Keeps the factorisation of dependent columns finite.
LEAST_PIVOT = 3e-7  # A column with less of its variance left is spanned.
BARELY_SEEN = 1e-10  # Modes with less of the data's energy do not set λ's range,
BARELY_PENALISED = 1e-7  # and nor do those with less of the penalty's.


class Model(eqx.Module):
    """y = Xβ + Ψc + ε, with a penalty on c."""

    observations: Observations
    penalty: PenaltyMatrix
    part: Int[AnyArray, " dim"]  # the connected part that each function lives on

    @property
    def dim(self) -> int:
        return len(self.part)

    @property
    def size(self) -> int:
        """The number of unknowns: the field's coefficients, and then β."""
        return self.dim + len(self.observations.centre)

    @property
    def live(self) -> Bool[Array, " dim"]:
        """Whether each function is on a part that is fitted."""
        return take(self.observations.active, self.part)

    @property
    def gram(self) -> list[Blocks]:
        observations = self.observations
        if isinstance(observations, PointObservations):
            return [Blocks(observations.design.functions, observations.gram)]
        return [Blocks(self.penalty.blocks[0].indices, observations.gram)]


class LogRange(NamedTuple):
    low: Scalar
    high: Scalar


class AffinePart(NamedTuple):
    """Of a penalty that is not least at a constant field. The unknowns start from `origin`."""

    origin: Float[Array, " size"]  # all but minimises the penalty
    load: Float[Array, " size"]  # what is left of its linear term


class StiffLimit(NamedTuple):
    """A as λ → ∞, which a likelihood needs."""

    nullity: Scalar  # the number of unpenalised functions
    logdet: Scalar  # log det A − (size − nullity) log λ
    least_penalty: Scalar  # the minimum of cᵀRc − 2cᵀ·load, which is 0 without an affine part


class System(eqx.Module):
    """A model with its matrix A(λ) = ΨᵀWΨ + λR, factorised as far as can be before λ is known."""

    model: Model
    solver: Solver
    log_range: LogRange
    lambda_scale: Scalar  # the λ at which the data and the penalty weigh alike on one function
    affine: AffinePart | None
    limit: StiffLimit | None

    def from_origin(self, statistics: SufficientStatistics) -> SufficientStatistics:
        """The statistics of the values less the field that the unknowns are measured from."""
        if self.affine is None:
            return statistics
        is_field = np.arange(self.model.size) < self.model.dim
        shift = self.affine.origin - statistics.level * is_field
        pull = self.solver.apply_gram(shift)
        rows = statistics.rows
        if rows is not None:
            moved = self.model.observations.points.design.apply(shift[: self.model.dim])
            rows = rows._replace(deviations=rows.deviations - moved)
        return statistics._replace(
            rhs=statistics.rhs - pull,
            square=statistics.square - shift @ (2 * statistics.rhs - pull),
            level=jnp.zeros(()),
            rows=rows,
        )

    def with_modes(self, statistics: SufficientStatistics) -> SufficientStatistics:
        """In a small model, go from the rows straight to the modes: a batch saves a product."""
        if not isinstance(self.solver, Spectral) or self.affine is not None:
            return statistics
        points = self.model.observations.points
        table = points.design.table
        if statistics.rows is None or table is None or table.size * self.model.dim > SMALL_PRODUCT:
            return statistics
        to_modes = points.weights[:, None] * (table @ self.solver.vectors)
        in_modes = statistics.rows.deviations @ to_modes
        return statistics._replace(in_modes=stop_gradient(in_modes))

    def reweighted(self, weights: Float[Array, " rows"]) -> "System":
        """For a direct solver. The range of λ, the origin and the stiff limit stay as they are."""
        points = self.model.observations.points.reweighted(weights)
        model = dataclasses.replace(self.model, observations=points)
        solver = self.solver.inner if isinstance(self.solver, Bordered) else self.solver
        assert isinstance(solver, DirectSolver)
        solver = _bordered(solver.with_gram(model.gram), points)
        return dataclasses.replace(self, model=model, solver=solver)

    def spanned_covariates(self) -> Bool[Array, " q"]:
        """Whether each column is spanned by the unpenalised functions and the columns before it.

        At a large λ, the Schur complement holds what those functions leave of the columns. The
        pivots of its Cholesky factor, as shares of each column's variance, tell the rest.
        """
        if not isinstance(self.solver, Bordered):
            return jnp.zeros(0, bool)
        solver, observations = stop_gradient((self.solver, self.model.observations))
        # A constant column's variance is rounding error in its mean.
        variance = (
            jnp.diagonal(solver.corner)
            + MEAN_ROUNDING * observations.count * observations.centre**2
        )
        scale = jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
        stiff = stop_gradient(jnp.exp(self.log_range.high)) / 100
        shares = solver.at(stiff).schur / jnp.outer(scale, scale)
        pivots = jnp.diagonal(cholesky(shares + PIVOT_JITTER * np.eye(len(scale)))) ** 2
        return ~(pivots > LEAST_PIVOT)


def _penalty_blocks(model: Model) -> list[Blocks]:
    """A part that is left out keeps its unknowns, tied to zero, so no shape depends on the data."""
    if len(model.observations.active) == 1:
        return list(model.penalty.blocks)
    live = model.live
    kept = [Blocks(rows, values * live[rows[:, :1, None]]) for rows, values in model.penalty.blocks]
    ties = stop_gradient(model.penalty.typical) * ~live
    return [*kept, Blocks(jnp.arange(model.dim)[:, None], ties[:, None, None])]


def _direct_solver(gram: list[Blocks], penalty: list[Blocks], plan: Plan, dim: int) -> DirectSolver:
    if plan.band is not None:
        return Banded.of(gram, penalty, plan.band)
    return Cholesky(dense_matrix(gram, dim), dense_matrix(penalty, dim))


def _with_trend(solver: DirectSolver, model: Model, plan: Plan) -> Solver:
    if (trend := model.penalty.trend) is None:
        return solver
    columns = jnp.asarray(trend.columns) * model.live[:, None]
    interior, edges = trend.split(model.penalty.blocks)
    # An edge's terms are so large that taking them off again would leave no digits.
    plate = _direct_solver([], interior, plan, model.dim) if edges else solver
    edge_pull = apply_blocks(edges, columns) if edges else None
    pulls = (plate.apply_penalty(columns), edge_pull, solver.apply_gram(columns))
    return Trended(solver, columns, *pulls, trend.is_anchored)


def _field_solver(model: Model, plan: Plan, lambda_scale: Scalar) -> Solver:
    solver = _direct_solver(model.gram, _penalty_blocks(model), plan, model.dim)
    if plan.method in (Method.BANDED, Method.CHOLESKY):
        return _with_trend(solver, model, plan)
    assert isinstance(solver, Cholesky)
    matrices = (solver.gram, model.penalty.less_trend(solver.penalty, model.live))
    root = None
    if plan.method == Method.THIN_SPECTRAL:
        points = stop_gradient(model.observations.points)
        root = points.design.dense().T * jnp.sqrt(points.weights)
    # Midway between the smoothest and the roughest mode, both ends of the spectrum keep their
    # digits.
    return Spectral.of(*matrices, lambda_scale * np.sqrt(0.01 * plan.reach), root)


def _bordered(solver: Solver, observations: Observations) -> Solver:
    if not len(observations.centre):
        return solver
    return Bordered(solver, jnp.asarray(observations.border), jnp.asarray(observations.corner))


def _log_range(solver: Solver, plan: Plan, lambda_scale: Scalar) -> LogRange:
    if isinstance(solver, Spectral):
        affected = (solver.mu > BARELY_SEEN) & (solver.mu < 1 - BARELY_PENALISED)
        turns = jnp.log(solver.pivot * jnp.where(affected, solver.mu / (1 - solver.mu), 1.0))
        return LogRange(
            turns.min() - np.log(SPECTRAL_MARGIN), turns.max() + np.log(SPECTRAL_MARGIN)
        )
    highest = min(PAST_SMOOTHEST * plan.reach, HIGHEST_LAMBDA)
    return LogRange(jnp.log(lambda_scale * LOWEST_LAMBDA), jnp.log(lambda_scale * highest))


def _affine_part(model: Model, solver: Solver, stiff: Scalar) -> AffinePart | None:
    load = model.penalty.load
    if load is None:
        return None
    origin = stop_gradient(solver).at(stiff).solve(stiff * stop_gradient(load))
    padding = (0, model.size - model.dim)
    return AffinePart(
        jnp.pad(origin, padding), jnp.pad(load - solver.apply_penalty(origin), padding)
    )


def factorise(model: Model, plan: Plan, needs_logdet: bool) -> System:
    observations = model.observations
    mean_gram = jnp.trace(observations.gram, axis1=1, axis2=2).sum() / model.dim
    lambda_scale = mean_gram / model.penalty.typical
    solver = _field_solver(model, plan, lambda_scale)
    log_range = _log_range(solver, plan, lambda_scale)
    # Stiff enough to flatten the smoothest mode, but with digits to spare.
    stiff = stop_gradient(lambda_scale) * min(0.03 * plan.reach, 1e8)
    affine = _affine_part(model, solver, stiff)
    system = System(model, _bordered(solver, observations), log_range, lambda_scale, affine, None)
    return with_stiff_limit(system) if needs_logdet else system


def _nullity(system: System, known: Scalar | None) -> Scalar:
    def counted() -> Scalar:
        held = stop_gradient(system)
        return jnp.round(held.solver.at(jnp.exp(held.log_range.high)).edf())

    return counted() if known is None else jax.lax.cond(jnp.isnan(known), counted, lambda: known)


def with_stiff_limit(system: System, nullity: Scalar | None = None) -> System:
    """The nullity is counted, unless it is given and is not NaN."""
    if (exact := system.solver.limit()) is not None:
        load = None if system.affine is None else system.affine.load
        least_penalty = jnp.zeros(()) if load is None else -load @ exact.solve(load)
        limit = StiffLimit(jnp.array(float(exact.nullity)), exact.logdet, least_penalty)
        return dataclasses.replace(system, limit=limit)
    nullity = _nullity(system, nullity)
    high = system.log_range.high
    factor = system.solver.at(jnp.exp(high))
    logdet = factor.logdet() - (system.model.size - nullity) * high
    least_penalty = jnp.zeros(())
    if system.affine is not None:
        load = system.affine.load
        # The penalty there, by the normal equations. Its error is of second order.
        nearly = factor.solve(jnp.exp(high) * load)
        least_penalty = -nearly @ (load + system.solver.apply_gram(nearly) / jnp.exp(high))
    return dataclasses.replace(system, limit=StiffLimit(nullity, logdet, least_penalty))
