"""The penalised normal equations, and the work on them that does not depend on the values."""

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
from ..solvers.bordered import Bordered, TrendColumns
from ..solvers.cholesky import Cholesky
from ..solvers.plan import Method, Plan
from ..solvers.spectral import RidgedSpectral, Spectral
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


class LogRange(NamedTuple):
    low: Scalar
    high: Scalar


class AffinePart(NamedTuple):
    """The linear term of a penalty that is not least at a constant field."""

    origin: Float[Array, " size"]  # all but minimises the penalty
    load: Float[Array, " size"]  # what is left of its linear term


class StiffLimit(NamedTuple):
    """The limit of A as λ → ∞, against which the restricted likelihood is measured."""

    nullity: Scalar  # the number of unpenalised functions
    logdet: Scalar  # of `joint_logdet` − `System.rank` · log λ
    least_penalty: Scalar  # the minimum of cᵀRc − 2cᵀ·load, which is 0 without an affine part


class System(eqx.Module):
    """The model y = Ψc + Xβ + ε with a penalty cᵀRc, and a solver for A(λ) = ΨᵀWΨ + λR.

    The terms' coefficients have a diagonal penalty besides, which λ does not multiply.
    The solver is factorised as far as it can be before λ is known.
    """

    observations: Observations
    penalty: PenaltyMatrix
    part: Int[AnyArray, " dim"]  # the connected part that each function lives on
    solver: Solver
    log_range: LogRange
    lambda_scale: Scalar  # the λ at which the data and the penalty weigh alike on one function
    affine: AffinePart | None
    limit: StiffLimit | None
    term_precisions: Float[AnyArray, " term_columns"]
    log_stiff: Scalar  # of a λ that flattens the smoothest field on the geometry, on any basis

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
    def points(self) -> PointObservations:
        """The observations row by row, which a stream does not have."""
        return self.observations.points

    @property
    def bordered_solver(self) -> Solver:
        """The solver, with the covariates in a border even if they have joined a spectrum."""
        solver, field = self.solver, slice(self.dim)
        if not isinstance(solver, Spectral) or self.size == self.dim:
            return solver
        inner = Cholesky(solver.gram[field, field], solver.penalty[field, field])
        return _with_covariates(inner, self.observations, self.term_precisions)

    @property
    def solver_without_terms(self) -> Solver:
        """The solver for the field and the linear covariates alone."""
        solver = self.bordered_solver
        if isinstance(solver, Bordered) and self.term_count:
            return solver.without_penalised()
        return solver

    @property
    def term_count(self) -> int:
        """The number of the covariates that have a penalty."""
        return len(self.term_precisions)

    @property
    def rank(self) -> Scalar:
        """The rank of R."""
        assert self.limit is not None
        return self.size - self.term_count - self.limit.nullity

    def apply_ridge(self, unknowns: Float[Array, " size"]) -> Float[Array, " size"] | float:
        """The product with the terms' own penalty."""
        around = (self.dim, self.size - self.dim - self.term_count)
        return jnp.pad(self.term_precisions, around) * unknowns if self.term_count else 0.0

    def with_term_weights(self, weights: Float[AnyArray, " term_columns"]) -> "System":
        """The system with other weights for the terms' columns, and a border for them."""
        assert self.penalty.term_weights is not None
        precisions = self.term_precisions * weights / self.penalty.term_weights
        change = jnp.log(precisions / self.term_precisions).sum()
        return dataclasses.replace(
            self,
            penalty=self.penalty._replace(term_weights=weights),
            solver=dataclasses.replace(self.bordered_solver, precisions=precisions),
            limit=self.limit and self.limit._replace(logdet=self.limit.logdet + change),
            term_precisions=precisions,
        )

    def from_origin(self, statistics: SufficientStatistics) -> SufficientStatistics:
        """The statistics of the values less the field that the unknowns are measured from."""
        if self.affine is None:
            return statistics
        is_field = np.arange(self.size) < self.dim
        shift = self.affine.origin - statistics.level * is_field
        gram_shift = self.solver.apply_gram(shift)
        rows = statistics.rows
        if rows is not None:
            moved = self.points.design.apply(shift[: self.dim])
            rows = rows._replace(deviations=rows.deviations - moved)
        return statistics._replace(
            rhs=statistics.rhs - gram_shift,
            square=statistics.square - shift @ (2 * statistics.rhs - gram_shift),
            level=jnp.zeros(()),
            rows=rows,
        )

    def with_modes(self, statistics: SufficientStatistics) -> SufficientStatistics:
        """Add the statistics' projection on the modes, if it is so small that a batch gains."""
        if not isinstance(self.solver, Spectral) or self.affine is not None or self.size > self.dim:
            return statistics
        points = self.points
        table = points.design.table
        if statistics.rows is None or table is None or table.size * self.dim > SMALL_PRODUCT:
            return statistics
        to_modes = points.weights[:, None] * (table @ self.solver.vectors)
        in_modes = statistics.rows.deviations @ to_modes
        return statistics._replace(in_modes=stop_gradient(in_modes))

    def reweighted(self, weights: Float[Array, " rows"]) -> "System":
        """The system under other weights.

        For a direct solver. The range of λ, the origin and the stiff limit stay as they are.
        """
        points = self.points.reweighted(weights)
        blocks, solver = [Blocks(points.design.functions, points.gram)], self.bordered_solver
        if isinstance(solver, Bordered):
            solver = solver.with_gram(blocks, *map(jnp.asarray, (points.border, points.corner)))
        else:
            assert isinstance(solver, DirectSolver)
            solver = solver.with_gram(blocks)
        return dataclasses.replace(self, observations=points, solver=solver)

    def spanned_covariates(self) -> Bool[Array, " linear"]:
        """Whether each linear column is spanned by the unpenalised functions and those before it.

        At a large λ, the Schur complement holds what those functions leave of the columns. The
        pivots of its Cholesky factor, as shares of each column's variance, tell the rest.
        """
        solver, observations = stop_gradient((self.solver_without_terms, self.observations))
        if not isinstance(solver, Bordered) or not len(solver.corner):
            return jnp.zeros(0, bool)
        # A constant column's variance is rounding error in its mean.
        variance = (
            jnp.diagonal(solver.corner)
            + MEAN_ROUNDING * observations.count * observations.centre[self.term_count :] ** 2
        )
        scale = jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
        stiff = stop_gradient(jnp.exp(self.log_range.high)) / 100
        shares = solver.at(stiff).last(len(scale))[1] / jnp.outer(scale, scale)
        pivots = jnp.diagonal(cholesky(shares + PIVOT_JITTER * np.eye(len(scale)))) ** 2
        return ~(pivots > LEAST_PIVOT)


def _live_blocks(penalty: PenaltyMatrix, live: Bool[Array, " dim"]) -> list[Blocks]:
    """R's blocks on the fitted parts. Other unknowns are tied to zero, so no shape changes."""
    kept = [Blocks(rows, values * live[rows[:, :1, None]]) for rows, values in penalty.blocks]
    ties = stop_gradient(penalty.typical) * ~live
    return [*kept, Blocks(jnp.arange(len(live))[:, None], ties[:, None, None])]


def gram_solver(observations: Observations, functions: AnyArray, plan: Plan) -> DirectSolver:
    """A direct solver that holds G, and no penalty yet. `functions` are those of each element."""
    dim = len(observations.border)
    if isinstance(observations, PointObservations):  # Averages link more functions than that.
        functions = observations.design.functions
    gram = [Blocks(functions, observations.gram)]
    if plan.band is not None:
        return Banded.of(gram, [], plan.band)
    return Cholesky(dense_matrix(gram, dim), dense_matrix([], dim))


def _with_trend(solver: DirectSolver, penalty: PenaltyMatrix, live: Bool[Array, " dim"]) -> Solver:
    if (trend := penalty.trend) is None:
        return solver
    columns = jnp.asarray(trend.columns) * live[:, None]
    interior, edges = trend.split(penalty.blocks)
    # An edge's terms are so large that taking them off again would leave no digits.
    plate = solver.with_penalty(interior) if edges else solver
    products = TrendColumns(
        columns=columns,
        by_penalty=plate.apply_penalty(columns),
        by_boundary=apply_blocks(edges, columns) if edges else None,
        is_anchored=trend.is_anchored,
    )
    return dataclasses.replace(Bordered.around(solver, len(live)), trend=products)


def _field_solver(
    observations: Observations,
    gram: DirectSolver,
    penalty: PenaltyMatrix,
    live: Bool[Array, " dim"],
    plan: Plan,
    lambda_scale: Scalar,
) -> Solver:
    blocks = _live_blocks(penalty, live) if len(observations.active) > 1 else list(penalty.blocks)
    solver = gram.with_penalty(blocks)
    if plan.method in (Method.BANDED, Method.CHOLESKY):
        return _with_trend(solver, penalty, live)
    assert isinstance(solver, Cholesky)
    matrices = (solver.gram, penalty.less_trend(solver.penalty, live))
    if penalty.term_weights is not None:  # The spectrum is found with the terms in it.
        return Cholesky(*matrices)
    root = None
    if plan.method == Method.THIN_SPECTRAL:
        points = stop_gradient(observations.points)
        root = points.design.dense().T * jnp.sqrt(points.weights)
    return Spectral.of(*matrices, _pivot(plan, lambda_scale), root)


def _pivot(plan: Plan, lambda_scale: Scalar) -> Scalar:
    """A λ midway between the smoothest and the roughest mode, where both keep their digits."""
    return lambda_scale * np.sqrt(0.01 * plan.reach)


def joint_spectrum(solver: Bordered, pivot: Scalar) -> Spectral:
    """The Demmler-Reinsch basis of the field and the covariates together."""
    dim, precisions = len(solver.border), jnp.asarray(solver.precisions)
    every = jnp.eye(dim + len(solver.corner))
    matrices = (solver.apply_gram(every), solver.apply_penalty(every), pivot)
    if not len(precisions):
        return Spectral.of(*matrices)
    return RidgedSpectral.with_ridge(*matrices, precisions, dim)


def _with_covariates(solver: Solver, observations: Observations, precisions: AnyArray) -> Solver:
    if not len(observations.centre):
        return solver
    border, corner = jnp.asarray(observations.border), jnp.asarray(observations.corner)
    return dataclasses.replace(
        Bordered.around(solver, len(border)),
        border=border,
        corner=corner,
        precisions=precisions,
    )


def _log_range(solver: Solver, plan: Plan, lambda_scale: Scalar) -> LogRange:
    if isinstance(solver, Spectral):
        affected = (solver.mu > BARELY_SEEN) & (solver.mu < 1 - BARELY_PENALISED)
        half_shrunk = jnp.log(solver.pivot * jnp.where(affected, solver.mu / (1 - solver.mu), 1.0))
        return LogRange(
            half_shrunk.min() - np.log(SPECTRAL_MARGIN), half_shrunk.max() + np.log(SPECTRAL_MARGIN)
        )
    return LogRange(jnp.log(lambda_scale * LOWEST_LAMBDA), _log_stiff(plan, lambda_scale))


def _log_stiff(plan: Plan, lambda_scale: Scalar) -> Scalar:
    return jnp.log(lambda_scale * min(PAST_SMOOTHEST * plan.reach, HIGHEST_LAMBDA))


def _affine_part(load: AnyArray, solver: Solver, stiff: Scalar, covariates: int) -> AffinePart:
    origin = stop_gradient(solver).at(stiff).solve(stiff * stop_gradient(jnp.asarray(load)))
    left = load - solver.apply_penalty(origin)
    return AffinePart(jnp.pad(origin, (0, covariates)), jnp.pad(left, (0, covariates)))


def factorise(
    observations: Observations,
    penalty: PenaltyMatrix,
    part: Int[AnyArray, " dim"],
    plan: Plan,
    needs_logdet: bool,
    gram: DirectSolver | None = None,
) -> System:
    """Build the system with the plan's solver. Tuning makes the `gram_solver` only once."""
    gram = gram or gram_solver(observations, penalty.blocks[0].indices, plan)
    lambda_scale = observations.mean_gram / penalty.typical
    live = take(observations.active, part)
    solver = _field_solver(observations, gram, penalty, live, plan, lambda_scale)
    affine = None
    if penalty.load is not None:
        # Stiff enough to flatten the smoothest mode, but with digits to spare.
        stiff = stop_gradient(lambda_scale) * min(0.03 * plan.reach, 1e8)
        affine = _affine_part(penalty.load, solver, stiff, len(observations.centre))
    precisions = np.zeros(0)
    if penalty.term_weights is not None:
        unit = observations.points.mean_weight if observations.knows_noise else 1.0
        precisions = penalty.term_weights * unit
    whole = _with_covariates(solver, observations, precisions)
    if len(precisions) and plan.method in (Method.SPECTRAL, Method.THIN_SPECTRAL):
        assert isinstance(whole, Bordered)
        whole = joint_spectrum(whole, _pivot(plan, lambda_scale))
    system = System(
        observations=observations,
        penalty=penalty,
        part=part,
        solver=whole,
        log_range=_log_range(solver, plan, lambda_scale),
        lambda_scale=lambda_scale,
        affine=affine,
        limit=None,
        term_precisions=precisions,
        log_stiff=_log_stiff(plan, lambda_scale),
    )
    return with_contrast_limit(system) if needs_logdet else system


def _nullity_at(system: System, log_lam: Scalar) -> Scalar:
    held, log_lam = stop_gradient((system, log_lam))
    return jnp.round(held.solver_without_terms.at(jnp.exp(log_lam)).edf())


def _nullity(system: System, known: Scalar | None) -> Scalar:
    def counted() -> Scalar:
        return _nullity_at(system, system.log_range.high)

    return counted() if known is None else jax.lax.cond(jnp.isnan(known), counted, lambda: known)


def with_stiff_limit(
    system: System, nullity: Scalar | None = None, is_extrapolated: bool = False
) -> System:
    """The system with its limit as λ → ∞.

    The nullity is counted, unless it is given and is not NaN. A limit with no closed form is taken
    at the top of λ's range. Extrapolating from there cubes its error, which no search needs.
    """
    solver, size = system.solver_without_terms, system.size - system.term_count
    of_terms = jnp.log(system.term_precisions).sum()  # Their limit is exact.
    load = None if system.affine is None else system.affine.load[:size]  # It ends in zeros.
    least_penalty = jnp.zeros(())
    if (exact := solver.limit()) is not None:
        if load is not None:
            least_penalty = -load @ exact.solve(load)
        limit = StiffLimit(jnp.array(float(exact.nullity)), exact.logdet + of_terms, least_penalty)
        return dataclasses.replace(system, limit=limit)
    nullity = _nullity(system, nullity)
    high = system.log_range.high
    top = jnp.exp(high)
    factor = solver.at(top)
    logdet = factor.joint_logdet() - (size - nullity) * high + of_terms
    if is_extrapolated:
        # The error is −Σ log(1 − s) over the modes' shares s, and the slope is −Σ s (1 − s).
        edf, slope = jax.jvp(lambda lam: solver.at(lam).edf(), (top,), (top,))
        logdet -= (3 * (edf - nullity) + slope) / 2
    if load is not None:
        # The penalty there, by the normal equations. Its error is of second order.
        nearly = factor.solve(top * load)
        least_penalty = -nearly @ (load + solver.apply_gram(nearly) / top)
    return dataclasses.replace(system, limit=StiffLimit(nullity, logdet, least_penalty))


def with_contrast_limit(system: System, is_extrapolated: bool = False) -> System:
    """The system with the stiff limit that equal weights would give it.

    Measured against that, the restricted likelihood is the density of orthonormal error contrasts.
    It then holds log det XᵀWX of the unpenalised functions X, however the basis spans those.
    """
    if not isinstance(points := system.observations, PointObservations):  # A stream has no rows.
        return with_stiff_limit(system)
    level = stop_gradient(points.mean_weight) if points.knows_noise else jnp.ones(())
    even = system.reweighted(level * (points.weights > 0))
    if is_extrapolated and system.penalty.trend is None:
        # A basis may hold a free trend all but exactly. A spectrum's range then reaches so far
        # that it would count as penalised, though on a finer basis it is free.
        low, high = system.log_range
        is_too_far = _nullity_at(even, high) < _nullity_at(even, system.log_stiff)
        bounds = LogRange(low, jnp.where(is_too_far, system.log_stiff, high))
        even = dataclasses.replace(even, log_range=bounds)
    limit = with_stiff_limit(even, is_extrapolated=is_extrapolated).limit
    assert limit is not None
    limit = limit._replace(logdet=limit.logdet - limit.nullity * jnp.log(level))
    return dataclasses.replace(system, limit=limit)
