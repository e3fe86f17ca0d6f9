"""The function that `tune` minimises, over λ and the penalty's own parameters together.

The loss is N times the log of the score, plus the priors' squares. For REML that is −2 times the
log posterior density, so tolerances and BIC penalties are in the same units at every N.
"""

import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Scalar, select, stop_gradient
from ..geometry.calculus import Frame
from ..model.criteria import REML, Criterion, restricted_deviance
from ..model.observations import PointObservations, Readings, SufficientStatistics
from ..model.problem import Problem
from ..model.system import LogRange, System, factorise, gram_solver, with_stiff_limit
from ..model.terms import TERM_LOG_STD, WeightLayout
from ..model.trial import PooledTrial, Trial, restricted_likelihood
from ..penalties.base import (
    Extent,
    Hyperparameter,
    Penalty,
    TuningScope,
    indexed,
    term_weights,
    with_term_weights,
)
from ..runtime.compiling import compiled
from ..selection.lbfgs import Vector
from ..selection.search import (
    BARRIER_RATE,
    LIKELIHOOD_FLOOR,
    TOP_MARGIN,
    edf_barrier,
    has_likelihood_floor,
    range_barrier,
    score_of,
    search_range,
)
from ..solvers.base import DirectSolver
from ..solvers.plan import Plan, direct_solver, plan_for
from ..spaces.assembly import assemble
from ..spaces.basis import Basis
from ..spaces.layout import Cells
from ..spaces.tables import Quadrature, Tables, tables_on_host, tabulate
from .goal import ALL_FIELDS, Goal

DEFAULT_STEPS = 100
# A faint ridge towards the start, per reading, gives flat directions a minimum and a derivative.
ANCHOR_RIDGE = 1e-5
TIE_BREAK = 1e-6  # between nodes of equal weight


class Iterate(NamedTuple):
    """A value of θ, with what the minimisation has settled by the time that it gets there."""

    # log(λ / lambda_scale), the logs of the terms' precisions over a mean reading's, and then every
    # hyperparameter's unconstrained numbers
    theta: Vector
    anchor: Vector  # where the minimisation started
    moving: Bool[AnyArray, " hyperparameters"]  # The others keep their given values.
    # It is NaN until the first start counts it. A new count at each step could make the loss jump.
    nullity: Scalar


class LossParts(NamedTuple):
    """The loss at one θ, in two parts, and the system that gave it."""

    data_term: Scalar
    prior_term: Scalar  # which does not depend on λ
    system: System
    nullity: Scalar


class _Constants(NamedTuple):
    """The parts of the loss that take work to find, and that θ does not change."""

    tables: Tables
    nodes: Any  # the penalty's own table of the quadrature nodes
    gram: DirectSolver
    statistics: SufficientStatistics  # with a leading axis, if there are several runs
    scope: TuningScope


class Loss(eqx.Module):
    """The loss for one set of normal readings, or for several runs, as a pure function of θ."""

    basis: Basis
    quadrature: Quadrature
    observations: PointObservations
    penalty: Penalty  # as it was given
    criterion: Criterion
    plan: Plan
    terms: WeightLayout
    constants: _Constants
    may_be_overdispersed: bool = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem, readings: Readings | Float[AnyArray, "N runs"], goal: Goal) -> "Loss":
        options, layout, basis = problem.options, problem.layout, problem.basis
        topology = problem.body.topology
        has_trend, points = goal.has_trend(options.penalty), problem.system.points
        sparsity = problem.data.support.sparsity(layout)
        plan = plan_for(sparsity, direct_solver(sparsity, options.solver), 0)
        quadrature = Quadrature.of(layout, options.boundary, has_trend)
        constants = _constants(
            basis,
            quadrature,
            tables_on_host(layout, basis, has_trend),
            points,
            problem.padded(readings),
            options.penalty,
            plan,
            (np.asarray(topology.size), topology.axes),
            goal.fixed,
            goal.by_likelihood,
        )
        return Loss(
            basis=basis,
            quadrature=quadrature,
            observations=points,
            penalty=options.penalty,
            criterion=REML() if goal.by_likelihood else options.criterion,
            plan=plan,
            terms=problem.data.term_layout,
            constants=constants,
            may_be_overdispersed=options.knows_noise and not options.likelihood.is_normal,
        )

    def __call__(self, at: Iterate) -> Scalar:
        found = self.evaluate(at, self.hyperparameters())
        return found.data_term + found.prior_term

    def names(self) -> tuple[str, ...]:
        names = ["lam", *self.terms.names]
        for each in self.hyperparameters():
            names += each.names or indexed("/".join(each.held), each.starts.shape[1])
        return tuple(names)

    @property
    def count(self) -> Scalar:
        """N. Runs on one set of taps are far from independent, so together they count as one."""
        return self.constants.statistics.count.ravel()[0]

    @property
    def has_users_prior(self) -> bool:
        return type(self.penalty).log_prior is not Penalty.log_prior

    def hyperparameters(self) -> list[Hyperparameter]:
        """What θ stands for. This list takes work, so a loop makes it once and passes it on."""
        return _hyperparameters(self.penalty, self.constants.scope)

    def owners(self, hyperparameters: list[Hyperparameter]) -> Int[np.ndarray, " free"]:
        """The hyperparameter that each entry of θ belongs to, and −1 for λ and the terms."""
        widths = [1 + len(self.terms.names), *(each.starts.shape[1] for each in hyperparameters)]
        return np.repeat(np.arange(-1, len(hyperparameters)), widths)

    @property
    def of_terms(self) -> slice:
        """The terms' entries of θ."""
        return slice(1, 1 + len(self.terms.names))

    def penalty_at(self, at: Iterate, hyperparameters: list[Hyperparameter]) -> Penalty:
        penalty, owners = self.penalty, self.owners(hyperparameters)
        for index, each in enumerate(hyperparameters):
            moved = each.decode(at.theta[owners == index])
            penalty = _with_fields(penalty, select(jnp.asarray(at.moving[index]), moved, each.held))
        weights = jnp.exp(at.theta[self.of_terms])
        return with_term_weights(penalty, self.terms.by_name(weights))

    def evaluate(self, at: Iterate, hyperparameters: list[Hyperparameter]) -> LossParts:
        penalty = self.penalty_at(at, hyperparameters)
        matrix = assemble(
            self.basis, self.quadrature, penalty, self.constants.tables, self.constants.nodes
        )
        matrix = matrix._replace(term_weights=self.terms.by_column(term_weights(penalty)))
        part = self.basis.part
        system = factorise(self.observations, matrix, part, self.plan, False, self.constants.gram)
        if self.criterion.needs_logdet:
            system = with_stiff_limit(system, at.nullity)
        prior = self._normal_priors(at, hyperparameters) - 2 * penalty.log_prior()
        return LossParts(
            data_term=self.data_term(system, at.theta[0]),
            prior_term=prior + self._null_space_barrier(system),
            system=system,
            nullity=at.nullity if system.limit is None else system.limit.nullity,
        )

    def bounds(self, system: System) -> LogRange:
        """The range of log(λ / lambda_scale)."""
        low, high = search_range(system, self.count, self.criterion)
        scale = jnp.log(system.lambda_scale)
        low = low - scale
        if self.constants.scope.likelihood:
            low = jnp.where(has_likelihood_floor(system, self.count), np.log(LIKELIHOOD_FLOOR), low)
        return stop_gradient(LogRange(low, high - scale - TOP_MARGIN))

    def data_term(self, system: System, log_ratio: Scalar) -> Scalar:
        """−2 times the log likelihood, or N times the log score, at log(λ / lambda_scale).

        The ratio hardly has to move when the penalty's own scale does, as λ itself would.
        """
        count = self.count
        lam = system.lambda_scale * jnp.exp(log_ratio)
        barrier = range_barrier(log_ratio, self.bounds(system))
        if self.constants.scope.likelihood and system.affine is None:
            loss = restricted_likelihood(
                system, self.constants.statistics, lam, self.may_be_overdispersed
            )
            return loss + barrier
        if self.constants.statistics.count.ndim:
            trial = PooledTrial(system, self.constants.statistics, lam)
        else:
            trial = Trial(system, system.from_origin(self.constants.statistics), lam)
        if self.constants.scope.likelihood:
            return restricted_deviance(trial) + barrier
        score = score_of(trial, self.criterion)
        return count * (jnp.log(score.value) + edf_barrier(score)) + barrier

    def _normal_priors(self, at: Iterate, hyperparameters: list[Hyperparameter]) -> Scalar:
        """−2 times the log of the priors on θ. An entry with no prior is drawn to its anchor."""
        owners = self.owners(hyperparameters)
        precision = np.array([each.prior_precision for each in hyperparameters] + [0.0])[owners]
        precision[self.of_terms] = TERM_LOG_STD**-2
        is_anchored = (precision == 0) & (owners >= 0)
        ridge = ANCHOR_RIDGE * self.count * is_anchored * (at.theta - at.anchor) ** 2
        return jnp.sum(precision * at.theta**2 + ridge)

    def _null_space_barrier(self, system: System) -> Scalar:
        """A barrier against leaving more than each part's trends free at the top of λ's range.

        The likelihood takes such functions to be unpenalised. Enough of them would interpolate the
        readings at almost no cost, and the loss would have no minimum.
        """
        if system.limit is None or system.penalty.trend is not None:  # A trend has an exact limit.
            return jnp.zeros(())
        below = system.log_range.high - 1
        # The slope of log det A in log λ is the number of functions less the edf.
        logdet = system.solver_without_terms.at(jnp.exp(below)).logdet()
        logdet += jnp.log(system.term_precisions).sum()
        beyond_nullity = logdet - system.rank * below - system.limit.logdet
        trends = len(self.basis.splines.axes) * jnp.sum(system.observations.active)
        return jax.nn.softplus(BARRIER_RATE * (beyond_nullity - trends - 1)) ** 2


def _hyperparameters(penalty: Penalty, scope: TuningScope) -> list[Hyperparameter]:
    return [] if scope.fixed == ALL_FIELDS else penalty.hyperparameters(scope)


def _with_fields(penalty: Penalty, fields: dict[str, Any]) -> Penalty:
    for name, value in fields.items():
        where = operator.attrgetter(name)
        penalty = eqx.tree_at(where, penalty, value, is_leaf=lambda node: node is None)
    return penalty


@functools.partial(compiled, optimise=False)
def penalty_and_ratio(loss: Loss, at: Iterate, factor: AnyArray) -> tuple[Penalty, Scalar]:
    """The penalty that θ stands for, and `factor` times λ over the `lambda_scale` of its system."""
    return loss.penalty_at(at, loss.hyperparameters()), jnp.exp(at.theta[0]) * factor


def _extent(
    cells: Cells, frames: Frame, size_and_axes: tuple[Scalar, Float[Array, "3 3"]]
) -> Extent:
    # The heaviest node of a group lies near its middle. Among equals, the last is taken.
    ranked = cells.weights * (1 + TIE_BREAK * np.arange(cells.weights.shape[1]))
    heaviest = (np.arange(len(ranked)), jnp.argmax(ranked, axis=1))
    middles = jax.tree.map(lambda leaf: leaf[heaviest], frames)
    squared = middles.curvature_squared
    trace = jnp.trace(squared, axis1=1, axis2=2)
    curvatures = trace, jnp.maximum(trace**2 - (squared**2).sum(axis=(1, 2)), 0) / 2
    areas = jnp.sum(cells.weights * frames.area_element, axis=1)
    return Extent(*size_and_axes, middles, areas, curvatures)


@compiled
def _constants(
    basis: Basis,
    quadrature: Quadrature,
    tables: Tables | None,
    points: PointObservations,
    readings: Readings | Float[Array, "rows runs"],
    penalty: Penalty,
    plan: Plan,
    size_and_axes: tuple[Scalar, Float[Array, "3 3"]],
    fixed: tuple[str, ...],
    by_likelihood: bool,
) -> _Constants:
    tables = tables or tabulate(basis, quadrature)  # The host may have made them.
    extent = _extent(quadrature.cells, tables.cells.frame, size_and_axes)
    scope = TuningScope(extent, fixed, by_likelihood)
    scope = scope._replace(prepared=penalty._prepare(scope))
    held = {k: value for each in _hyperparameters(penalty, scope) for k, value in each.held.items()}
    if isinstance(readings, Readings):
        statistics = points.statistics(readings)
    else:
        statistics = jax.vmap(lambda run: points.statistics(Readings(run, None)), 1)(readings)
    nodes = _with_fields(penalty, held)._tabulate(tables.frames)
    return _Constants(tables, nodes, gram_solver(points, basis.functions, plan), statistics, scope)
