"""The function that `tune` minimises, over λ and the penalty's own parameters together.

Its loss is N times the log of the score, plus the priors' squares. For REML that is −2 times the
log posterior density, so tolerances and BIC penalties are in the same units at every N.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, HashableModule, Scalar, as_floats, row_count, select, stop_gradient
from ..geometry.calculus import Frame
from ..geometry.geometry import Geometry
from ..geometry.nurbs import Nurbs
from ..model.families import Family
from ..model.observations import Observations, Readings, SufficientStatistics
from ..model.system import LogRange, System, factorise, gram_solver, with_stiff_limit
from ..model.terms import TERM_LOG_STD, WeightLayout
from ..model.trial import PooledTrial, Trial, restricted_likelihood
from ..penalties.base import Extent, Hyperparameter, Penalty, TuningScope, indexed
from ..runtime.compiling import compiled
from ..runtime.padding import pad_unless_traced
from ..solvers.base import DirectSolver
from ..solvers.plan import Plan, direct_solver, plan_for
from ..spaces.assembly import assemble
from ..spaces.basis import Basis
from ..spaces.layout import Cells
from ..spaces.space import Space
from ..spaces.tables import Quadrature, Tables, tables_on_host, tabulate
from .criteria import REML, Criterion
from .lbfgs import Vector
from .problem import ALL_FIELDS, Problem
from .search import (
    BARRIER_RATE,
    LIKELIHOOD_FLOOR,
    TOP_MARGIN,
    edf_barrier,
    has_likelihood_floor,
    range_barrier,
    score_of,
    search_range,
)

if TYPE_CHECKING:
    from ..posterior.fitted import Fit

MAX_STEPS = 100
# For each reading: a faint pull to the start gives flat directions a minimum, and so a derivative.
ANCHOR_RIDGE = 1e-5
TIE_BREAK = 1e-6  # between nodes of equal weight


class Iterate(NamedTuple):
    """A value of θ, with what the minimisation has settled by the time that it gets there."""

    # log(λ / lambda_scale), the logs of the terms' precisions over a mean reading's, and then every
    # hyperparameter's unconstrained numbers
    theta: Vector
    anchor: Vector  # where the minimisation started
    moving: Bool[AnyArray, " hyperparameters"]  # The others keep their given values.
    # Counted at the first start, and NaN until then. Counted anew at each step it could jump.
    nullity: Scalar


class Loss(NamedTuple):
    """The loss at one θ, in two parts, and the system that gave it."""

    data_term: Scalar
    prior_term: Scalar  # which does not depend on λ
    system: System
    nullity: Scalar


class Objective(HashableModule):
    """The function that `tune` minimises, for your own optimiser or sampler.

    It takes `tune`'s arguments, but not `along`. `objective(θ)` is the negative log posterior
    density, priors included, up to a constant. With a criterion it is N / 2 times the log of its
    score. θ is a flat array of unconstrained numbers: the first sets log λ, and the others the
    terms' weights and the penalty. It works under `jit`, `vmap` and `grad`.

    What `tune` settles before its last minimisation is settled here too: which parameters are worth
    moving, which readings are faulty, a varying noise, and a family's working weights.

    Examples:
        >>> objective = igs.Objective(space, points, values)
        >>> theta = objective.start
        >>> downhill = theta - 1e-3 * jax.grad(objective)(theta)
        >>> print(objective(downhill) < objective(theta))
        True
    """

    _basis: Basis
    _quadrature: Quadrature
    _tables: Tables
    _nodes: Any  # the penalty's own table of them
    _observations: Observations
    _gram: DirectSolver | None
    _statistics: SufficientStatistics  # with a leading axis, if there are several runs
    _penalty: Penalty  # as it was given
    _criterion: Criterion
    _plan: Plan
    _scope: TuningScope
    _terms: WeightLayout
    _may_be_overdispersed: bool = eqx.field(static=True)
    # Only an objective that a user has built has these two.
    _start: Iterate | None
    _fit_at: Callable[[Iterate], "Fit"] | None = eqx.field(static=True)

    def __init__(
        self,
        where: Space | Geometry | Nurbs,
        points: Any,
        values: Any,
        *,
        penalty: Penalty | None = None,
        criterion: Criterion | None = None,
        weights: Any = None,
        covariates: Any = None,
        fixed: str | Sequence[str] = (),
        max_steps: int = MAX_STEPS,
        boundary: Any = None,
        robust: bool = False,
        solver: str = "auto",
        mesh: Mesh | None = None,
        max_distance: float | None = None,
        family: Family | None = None,
        offset: Any = None,
        baseline: Any = None,
        start: "Fit | None" = None,
        extend: bool | None = None,
        progress: bool | Callable[[str], Any] = False,
        tolerance: float | None = None,
        sigma: Any = None,
        noise: str = "constant",
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name != "self"}
        from ..api.tuning import last_objective

        last = last_objective(**arguments)
        for field in dataclasses.fields(last):
            setattr(self, field.name, getattr(last, field.name))

    @staticmethod
    def _of(problem: Problem, readings: Readings | Float[AnyArray, "N runs"]) -> "Objective":
        """The objective for normal readings, or for several runs of them."""
        space, settings = problem.space, problem.settings
        basis, topology = space._basis(), space.geometry._body.topology
        sparsity = problem.data.support.sparsity(space._layout)
        objective = object.__new__(Objective)  # The constructor is for a user's arguments.
        vars(objective).update(
            _basis=basis,
            _quadrature=Quadrature.of(space._layout, settings.boundary, settings.has_trend),
            _tables=tables_on_host(space._layout, basis, settings.has_trend),
            _nodes=None,
            _observations=problem.system.points,
            _gram=None,
            _statistics=None,
            _penalty=settings.penalty,
            _criterion=REML() if settings.by_likelihood else settings.criterion,
            _plan=plan_for(sparsity, direct_solver(sparsity, settings.solver), 0),
            _scope=None,
            _may_be_overdispersed=settings.knows_noise and not settings.likelihood.is_normal,
            _terms=problem.data.term_layout,
            _start=None,
            _fit_at=None,
        )
        found = _constant_parts(
            objective,
            (np.asarray(topology.size), topology.axes),
            pad_unless_traced(readings, settings.length_for(row_count(readings))),
            settings.fixed,
            settings.by_likelihood,
        )
        return objective._replaced(**found)

    def _replaced(self, **fields: Any) -> "Objective":
        objective = object.__new__(Objective)
        vars(objective).update(vars(self), **fields)
        return objective

    def __repr__(self) -> str:
        return f"Objective({type(self._penalty).__name__} on {self._basis.dim} functions)"

    @property
    def start(self) -> Float[Array, " free"]:
        """The θ from which `tune` starts its last minimisation."""
        assert self._start is not None
        return self._start.anchor

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each entry of θ: "lam", any terms', and then the penalty's fields."""

        def of(objective: Objective) -> tuple[str, ...]:
            names = ["lam", *objective._terms.names]
            for each in objective._hyperparameters():
                names += each.names or indexed("/".join(each.held), each.starts.shape[1])
            return tuple(names)

        return eqx.filter_eval_shape(of, self._replaced(_start=None, _fit_at=None))

    def __call__(self, theta: Any) -> Scalar:
        return _half_loss(self._replaced(_start=None, _fit_at=None), self._iterate(theta))

    def fit(self, theta: Any) -> "Fit":
        """The fit at θ. With a family, or with several runs, λ is chosen anew for θ's penalty."""
        assert self._fit_at is not None
        return self._fit_at(self._iterate(theta))

    def _iterate(self, theta: Any) -> Iterate:
        assert self._start is not None
        theta = as_floats(theta, "θ")
        if theta.shape != self.start.shape:
            raise ValueError(f"θ has shape {theta.shape}, but must be {self.start.shape}")
        return self._start._replace(theta=theta)

    @property
    def _count(self) -> Scalar:
        """N. Runs on one set of taps are far from independent, so together they count as one."""
        return self._statistics.count.ravel()[0]

    @property
    def _has_users_prior(self) -> bool:
        return type(self._penalty).log_prior is not Penalty.log_prior

    def _hyperparameters(self) -> list[Hyperparameter]:
        """What θ stands for. They take work, so a loop finds them once and passes them on."""
        return [] if self._scope.fixed == ALL_FIELDS else self._penalty.hyperparameters(self._scope)

    def _owners(self, hyperparameters: list[Hyperparameter]) -> Int[np.ndarray, " free"]:
        """The hyperparameter that each entry of θ belongs to, and −1 for λ and the terms."""
        widths = [1 + len(self._terms.names), *(each.starts.shape[1] for each in hyperparameters)]
        return np.repeat(np.arange(-1, len(hyperparameters)), widths)

    @property
    def _of_terms(self) -> slice:
        """The terms' entries of θ."""
        return slice(1, 1 + len(self._terms.names))

    def _penalty_at(self, at: Iterate, hyperparameters: list[Hyperparameter]) -> Penalty:
        penalty, owners = self._penalty, self._owners(hyperparameters)
        for index, each in enumerate(hyperparameters):
            moved = each.decode(at.theta[owners == index])
            penalty = _with_fields(penalty, select(jnp.asarray(at.moving[index]), moved, each.held))
        weights = jnp.exp(at.theta[self._of_terms])
        return penalty._with_term_weights(self._terms.by_name(weights))

    def _loss(self, at: Iterate, hyperparameters: list[Hyperparameter]) -> Loss:
        penalty = self._penalty_at(at, hyperparameters)
        matrix = assemble(self._basis, self._quadrature, penalty, self._tables, self._nodes)
        matrix = matrix._replace(term_weights=self._terms.by_column(penalty._term_weights))
        part = self._basis.part
        system = factorise(self._observations, matrix, part, self._plan, False, self._gram)
        if self._criterion.needs_logdet:
            system = with_stiff_limit(system, at.nullity)
        prior = self._normal_priors(at, hyperparameters) - 2 * penalty.log_prior()
        return Loss(
            data_term=self._data_term(system, at.theta[0]),
            prior_term=prior + self._null_space_barrier(system),
            system=system,
            nullity=at.nullity if system.limit is None else system.limit.nullity,
        )

    def _bounds(self, system: System) -> LogRange:
        """The range of log(λ / lambda_scale)."""
        low, high = search_range(system, self._count, self._criterion)
        scale = jnp.log(system.lambda_scale)
        low = low - scale
        if self._scope.likelihood:
            low = jnp.where(
                has_likelihood_floor(system, self._count), np.log(LIKELIHOOD_FLOOR), low
            )
        return stop_gradient(LogRange(low, high - scale - TOP_MARGIN))

    def _data_term(self, system: System, log_ratio: Scalar) -> Scalar:
        """−2 times the log likelihood, or N times the log score, at log(λ / lambda_scale).

        Measured against its scale, λ hardly has to move when the penalty's own scale does.
        """
        count = self._count
        lam = system.lambda_scale * jnp.exp(log_ratio)
        barrier = range_barrier(log_ratio, self._bounds(system))
        if self._scope.likelihood and system.affine is None:
            loss = restricted_likelihood(system, self._statistics, lam, self._may_be_overdispersed)
            return loss + barrier
        if self._statistics.count.ndim:
            trial = PooledTrial(system, self._statistics, lam)
        else:
            trial = Trial(system, system.from_origin(self._statistics), lam)
        if self._scope.likelihood:
            return REML()._loss(trial) + barrier
        score = score_of(trial, self._criterion)
        return count * (jnp.log(score.value) + edf_barrier(score)) + barrier

    def _normal_priors(self, at: Iterate, hyperparameters: list[Hyperparameter]) -> Scalar:
        """−2 times the log of the priors on θ. An entry without one is drawn to its anchor."""
        owners = self._owners(hyperparameters)
        precision = np.array([each.prior_precision for each in hyperparameters] + [0.0])[owners]
        precision[self._of_terms] = TERM_LOG_STD**-2
        is_anchored = (precision == 0) & (owners >= 0)
        ridge = ANCHOR_RIDGE * self._count * is_anchored * (at.theta - at.anchor) ** 2
        return jnp.sum(precision * at.theta**2 + ridge)

    def _null_space_barrier(self, system: System) -> Scalar:
        """A barrier against leaving more than each part's trends free at the top of λ's range.

        The likelihood takes such functions to be unpenalised. Enough of them would interpolate the
        readings at almost no cost, and the loss would have no minimum.
        """
        if system.limit is None or system.penalty.trend is not None:  # Its limit is exact.
            return jnp.zeros(())
        below = system.log_range.high - 1
        # The slope of log det A in log λ is the number of functions less the edf.
        logdet = system.solver_without_terms.at(jnp.exp(below)).logdet()
        logdet += jnp.log(system.term_precisions).sum()
        beyond_nullity = logdet - system.rank * below - system.limit.logdet
        trends = len(self._basis.splines.axes) * jnp.sum(system.observations.active)
        return jax.nn.softplus(BARRIER_RATE * (beyond_nullity - trends - 1)) ** 2


def _with_fields(penalty: Penalty, fields: dict[str, Any]) -> Penalty:
    for name, value in fields.items():
        where = operator.attrgetter(name)
        penalty = eqx.tree_at(where, penalty, value, is_leaf=lambda node: node is None)
    return penalty


def total_loss(objective: Objective, at: Iterate) -> Scalar:
    loss = objective._loss(at, objective._hyperparameters())
    return loss.data_term + loss.prior_term


@functools.partial(compiled, keep=4, optimise=True)
def _half_loss(objective: Objective, at: Iterate) -> Scalar:
    return total_loss(objective, at) / 2


@functools.partial(compiled, optimise=False)
def decode(objective: Objective, at: Iterate) -> tuple[Penalty, Scalar]:
    """The penalty that θ stands for, and λ over the `lambda_scale` of its system."""
    return objective._penalty_at(at, objective._hyperparameters()), jnp.exp(at.theta[0])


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
def _constant_parts(
    objective: Objective,
    size_and_axes: tuple[Scalar, Float[Array, "3 3"]],
    readings: Readings | Float[Array, "rows runs"],
    fixed: tuple[str, ...],
    by_likelihood: bool,
) -> dict[str, Any]:
    """The objective's fields that take work, which θ does not change."""
    basis, quadrature, points = (
        objective._basis,
        objective._quadrature,
        objective._observations.points,
    )
    tables = objective._tables or tabulate(basis, quadrature)  # The host may have made them.
    extent = _extent(quadrature.cells, tables.cells.frame, size_and_axes)
    scope = TuningScope(extent, fixed, by_likelihood)
    scope = scope._replace(prepared=objective._penalty._prepare(scope))
    hyperparameters = objective._replaced(_scope=scope)._hyperparameters()
    held = {name: value for each in hyperparameters for name, value in each.held.items()}
    if isinstance(readings, Readings):
        statistics = points.statistics(readings)
    else:
        statistics = jax.vmap(lambda run: points.statistics(Readings(run, None)), 1)(readings)
    return {
        "_tables": tables,
        "_nodes": _with_fields(objective._penalty, held)._tabulate(tables.frames),
        "_gram": gram_solver(points, basis.functions, objective._plan),
        "_statistics": statistics,
        "_scope": scope,
    }
