"""The loss that `tune` minimises, over λ and the penalty's own parameters together.

It is N times the log of the score, plus the priors' squares. For REML that is −2 times the
log of the posterior density, so tolerances and prices are in the same units at every N.
"""

import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import AnyArray, Scalar, select, stop_gradient
from ..model.observations import PointObservations, Readings, SufficientStatistics
from ..model.system import LogRange, Model, System, factorise, with_stiff_limit
from ..model.trial import PooledTrial, Trial
from ..penalties.base import Penalty
from ..penalties.hyperparameters import Extent, Hyperparameter, TuningScope
from ..solvers.plan import Plan
from ..spaces.assembly import assemble
from ..spaces.basis import Basis
from ..spaces.tables import Quadrature, Tables, tabulate
from .criteria import Criterion
from .lbfgs import Vector
from .search import score_of, search_range

# For each reading: a faint pull to the start gives flat directions a minimum, and so a derivative.
ANCHOR = 1e-5
# Also for each reading. The log score's slope in the edf's share of N is at most about 1, so this
# wall is crossed by under 0.002.
EDF_WALL = 300.0
# The walls on log λ are exponentials of this rate. With a true equation the best λ is infinite, and
# L-BFGS would creep along a wall that had a kink.
WALL_RATE = 4.0
# The likelihood is measured against the top of λ's range, and means nothing near it.
TOP_MARGIN = 2.0
# Over `lambda_scale`. Precise readings ask for interpolation, and have all but got it here. Below,
# the noise would be estimated from almost nothing.
LIKELIHOOD_FLOOR = np.exp(-6.0)
TIE_BREAK = 1e-6  # between nodes of equal weight


class Earlier(NamedTuple):
    """A tuned fit to start from."""

    penalty: Penalty
    lambda_ratio: Scalar
    has_same_readings: bool = False  # so that λ need not be searched for again


class Task(NamedTuple):
    """What `learn` is given."""

    basis: Basis
    quadrature: Quadrature
    observations: PointObservations
    readings: Readings | Float[AnyArray, "rows runs"]
    penalty: Penalty
    criterion: Criterion
    plan: Plan
    size: Float[AnyArray, ""]
    axes: Float[AnyArray, "3 3"]
    fixed: tuple[str, ...]
    likelihood: bool
    earlier: Earlier | None
    tolerance: Float[AnyArray, ""]  # A smaller gain is not worth a step, in any stage.
    tables: Tables | None  # if the host has made them


class Point(NamedTuple):
    numbers: Vector  # log(λ / lambda_scale), then every hyperparameter's free numbers
    anchor: Vector  # where the minimisation started
    moving: Bool[AnyArray, " hyperparameters"]
    # Counted at the first start, and NaN until then. Counted anew at each step it could jump.
    nullity: Scalar


class Terms(NamedTuple):
    """The loss at a point, in two parts."""

    misfit: Scalar
    rest: Scalar  # which does not depend on λ
    system: System
    nullity: Scalar


class Landscape(NamedTuple):
    """A task, with the work that all of its steps share."""

    task: Task
    tables: Tables
    statistics: SufficientStatistics  # with a leading axis, if there are several runs
    extent: Extent
    # If set, they are not worked out anew at each use. They hold functions, so are no pytree.
    known: list[Hyperparameter] | None = None

    @staticmethod
    def of(task: Task) -> "Landscape":
        tables = task.tables or tabulate(task.basis, task.quadrature)
        task = task._replace(tables=None)
        frames = tables.cells.frame
        weights = task.quadrature.cells.weights * frames.area_element
        # The heaviest node of a group lies near its middle. Among equals, the last is taken.
        ranked = task.quadrature.cells.weights * (1 + TIE_BREAK * np.arange(weights.shape[1]))
        heaviest = (np.arange(len(weights)), jnp.argmax(ranked, axis=1))
        extent = Extent(
            size=jnp.asarray(task.size),
            axes=jnp.asarray(task.axes),
            frames=jax.tree.map(lambda leaf: leaf[heaviest], frames),
            areas=jnp.sum(weights, axis=1),
        )
        summarise = task.observations.statistics
        if isinstance(task.readings, Readings):
            return Landscape(task, tables, summarise(task.readings), extent)
        statistics = jax.vmap(lambda run: summarise(Readings(run, None)), 1)(task.readings)
        return Landscape(task, tables, statistics, extent)

    @property
    def count(self) -> Scalar:
        """Runs on one set of taps are far from independent, so together they count as one."""
        return self.statistics.count.ravel()[0]

    def trial(self, system: System, lam: Scalar) -> Trial:
        if isinstance(self.task.readings, Readings):
            return Trial(system, system.from_origin(self.statistics), lam)
        return PooledTrial(system, self.statistics, lam)

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        if self.known is not None:
            return self.known
        scope = TuningScope(self.extent, self.task.fixed, self.task.likelihood)
        return self.task.penalty.hyperparameters(scope)

    def with_known(self) -> "Landscape":
        return self._replace(known=self.hyperparameters)

    @property
    def has_own_prior(self) -> bool:
        return type(self.task.penalty).log_prior is not Penalty.log_prior

    def origin(self) -> Point:
        hyperparameters = self.hyperparameters
        zero = jnp.zeros(len(owners_of(hyperparameters)))
        return Point(zero, zero, jnp.zeros(len(hyperparameters), bool), jnp.array(jnp.nan))

    def penalty_at(self, point: Point) -> Penalty:
        hyperparameters = self.hyperparameters
        owners = owners_of(hyperparameters)
        fields = {}
        for index, each in enumerate(hyperparameters):
            moved = each.decode(point.numbers[owners == index])
            fields |= select(jnp.asarray(point.moving[index]), moved, each.held)
        return _with_fields(self.task.penalty, fields)

    def system_at(self, point: Point) -> System:
        task = self.task
        matrix = assemble(task.basis, task.quadrature, self.penalty_at(point), self.tables)
        model = Model(task.observations, matrix, task.basis.part)
        return factorise(model, task.plan, needs_logdet=False)

    def bounds(self, system: System) -> LogRange:
        """Of log(λ / lambda_scale)."""
        low, high = search_range(system, self.count, self.task.criterion)
        scale = jnp.log(system.lambda_scale)
        low = low - scale
        if self.task.likelihood:
            can_interpolate = self.count < system.model.dim
            low = jnp.where(can_interpolate, np.log(LIKELIHOOD_FLOOR), low)
        return stop_gradient(LogRange(low, high - scale - TOP_MARGIN))

    def misfit(self, system: System, log_ratio: Scalar) -> Scalar:
        """Measured against its scale, λ hardly has to move when the penalty's own scale does."""
        count = self.count
        lam = system.lambda_scale * jnp.exp(log_ratio)
        trial = self.trial(system, lam)
        low, high = self.bounds(system)
        walls = jnp.exp(WALL_RATE * (low - log_ratio)) + jnp.exp(WALL_RATE * (log_ratio - high))
        if self.task.likelihood:
            return (count - trial.nullity) * jnp.log(self.task.criterion.score(trial)) + walls
        score = score_of(trial, self.task.criterion)
        return count * (jnp.log(score.value) + EDF_WALL * jnp.minimum(score.room, 0) ** 2) + walls

    def prior(self, point: Point) -> Scalar:
        hyperparameters = self.hyperparameters
        owners = owners_of(hyperparameters)
        precision = np.array([each.prior_precision for each in hyperparameters] + [0.0])[owners]
        anchored = (precision == 0) & (owners >= 0)
        pull = ANCHOR * self.count * anchored * (point.numbers - point.anchor) ** 2
        own = self.penalty_at(point).log_prior() if self.has_own_prior else 0.0
        return jnp.sum(precision * point.numbers**2 + pull) - 2 * own

    def softness_wall(self, system: System) -> Scalar:
        """Keeps the penalty from leaving more than each part's trends free at the top of λ's range.

        The likelihood takes such functions to be unpenalised. Enough of them would interpolate the
        readings at almost no cost, and the loss would have no minimum.
        """
        if system.limit is None or system.model.penalty.trend is not None:  # Its limit is exact.
            return jnp.zeros(())
        model = system.model
        below = system.log_range.high - 1
        # The slope of log det A in log λ is the number of functions less the edf.
        logdet = system.solver.at(jnp.exp(below)).logdet()
        beyond_nullity = logdet - (model.size - system.limit.nullity) * below - system.limit.logdet
        trends = len(self.task.basis.splines.axes) * jnp.sum(model.observations.active)
        return jax.nn.softplus(WALL_RATE * (beyond_nullity - trends - 1)) ** 2

    def terms(self, point: Point) -> Terms:
        system = self.system_at(point)
        if self.task.criterion.needs_logdet:
            system = with_stiff_limit(system, point.nullity)
        rest = self.prior(point) + self.softness_wall(system)
        nullity = point.nullity if system.limit is None else system.limit.nullity
        return Terms(self.misfit(system, point.numbers[0]), rest, system, nullity)


def owners_of(hyperparameters: list[Hyperparameter]) -> Int[np.ndarray, " free"]:
    """The hyperparameter that each number belongs to, and −1 for λ."""
    widths = [1, *(each.starts.shape[1] for each in hyperparameters)]
    return np.repeat(np.arange(-1, len(hyperparameters)), widths)


def _with_fields(penalty: Penalty, fields: dict[str, Any]) -> Penalty:
    for name, value in fields.items():
        where = operator.attrgetter(name)
        penalty = eqx.tree_at(where, penalty, value, is_leaf=lambda node: node is None)
    return penalty
