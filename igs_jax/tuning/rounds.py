"""The rounds of tuning. Each minimises a `Loss` on normal readings z with weights w.

For normal noise those are the values themselves, and one round is enough. Any other likelihood
makes its working data from a fit under the last round's penalty, as in performance iteration.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._arrays import AnyArray, as_leaf, known_value
from ..model.building import build_problem
from ..model.data import Data
from ..model.observations import Readings
from ..model.options import Options
from ..model.problem import Problem, observations_of
from ..model.status import Status
from ..penalties.adaptive import trend_of, with_faint_trend
from ..penalties.base import Penalty
from ..posterior.fitted import FittedModel, Tuning
from ..spaces.space import Space
from .goal import Goal
from .loss import Loss
from .minimising import Control, Optimum, minimise

# With very many readings, a gain of this much for each is not worth a step.
TOLERANCE_PER_READING = 1e-6
# Dense readings of a rough field show more detail on every basis, so its size has a limit: this
# number for a curve, a surface or a solid, or this share of the readings if that is more.
MOST_FUNCTIONS, MOST_PER_READING = {1: 24_000, 2: 24_000, 3: 3000}, 0.2


class WorkingData(NamedTuple):
    """The normal readings z that stand in for the values in one round of tuning."""

    problem: Problem  # which holds their weights w
    readings: Readings | Float[AnyArray, "N runs"]

    @property
    def values(self) -> Float[AnyArray, "N *runs"]:
        return self.readings.values if isinstance(self.readings, Readings) else self.readings


class Resolution(NamedTuple):
    """How well a basis that tuning has chosen resolves the field."""

    error: float | None = None  # See `Tuning.resolution`.
    lacks_memory: bool = False  # for the knots that it still needs


@dataclasses.dataclass(frozen=True)
class Rounds(abc.ABC):
    """A source of working data for one problem: a likelihood, several runs, or a series."""

    problem: Problem
    values: AnyArray
    goal: Goal
    resolution: Resolution = dataclasses.field(default=Resolution(), kw_only=True)

    activity: ClassVar[str] = ""  # what `working_data` does between two rounds, to report

    @property
    def count(self) -> int:
        return 1

    @property
    def most_functions(self) -> int:
        """The size up to which a search for knots may grow the basis."""
        for_readings = int(MOST_PER_READING * len(self.problem.data.sites))
        return max(MOST_FUNCTIONS[self.problem.body.topology.d], for_readings)

    def factorisations(self, dim: int) -> int:
        """How many factorisations `conclude` holds at once, on a basis of this size."""
        return 1

    def control(self, control: Control, optima: list[Optimum]) -> Control:
        """The settings of the round that follows these `optima`."""
        return control

    @abc.abstractmethod
    def working_data(self, last: WorkingData | None, optima: list[Optimum]) -> WorkingData:
        """The next round's data, given the `last` round's and the `optima` so far."""

    @abc.abstractmethod
    def conclude(self, last: WorkingData, optima: list[Optimum]) -> Any:
        """Solve for the values under the last optimum's penalty."""

    def recorded(self, model: FittedModel, tuning: Tuning) -> FittedModel:
        """The model with a record of its tuning, and a status that tells if that fell short."""
        solution = model.solution
        failed = solution.status >= int(Status.BAD_VALUES)
        status = jnp.where(tuning.converged | failed, solution.status, int(Status.NOT_CONVERGED))
        if (error := self.resolution.error) is not None:
            tuning = dataclasses.replace(tuning, resolution=as_leaf(error, "resolution"))
        if self.resolution.lacks_memory:
            status = jnp.where(failed, status, int(Status.BASIS_LIMIT))
        return model.with_solution(solution._replace(status=status))._replace(tuning=tuning)


class Learned(NamedTuple):
    """Rounds that have been run, with the last one's data and every round's optimum."""

    rounds: Rounds
    working: WorkingData
    optima: list[Optimum]

    def conclude(self) -> Any:
        return self.rounds.conclude(self.working, self.optima)


def learn(rounds: Rounds, control: Control, first: WorkingData | None = None) -> Learned:
    """Run the rounds. `first` is the first round's data, if that is at hand."""
    if rounds.goal.learns_fields:
        least = TOLERANCE_PER_READING * len(rounds.problem.data.sites)
        control = control._replace(least_gain=max(control.least_gain, least))
    working, optima, count = None, [], rounds.count
    for number in range(1, count + 1):
        if optima:
            control.report(rounds.activity)
        last, working = working, (not optima and first) or rounds.working_data(working, optima)
        stops = control.stops_at_last_stage and number == count
        if working is last and not stops:  # The same data have the same minimum.
            optima.append(optima[-1])
            continue
        # Without this wait, the next report would come before the work that precedes it is done.
        loss = jax.block_until_ready(Loss.of(*working, rounds.goal))
        label = f", round {number} of {count}" if count > 1 else ""
        own = control._replace(stops_at_last_stage=stops, label=label)
        optima.append(minimise(loss, rounds.control(own, optima)))
    assert working is not None
    return Learned(rounds, working, optima)


def needs_extension(space: Space, options: Options, data: Data, goal: Goal) -> bool:
    """Whether some part is known to have too few readings, and a trend could give it a field."""
    if space._layout.parts == 1 or not goal.has_trend(options.penalty):
        return False
    active = known_value(observations_of(space, options, data).active)
    return active is not None and bool(active.any() and not active.all())


def first_problem(
    space: Space, options: Options, data: Data, build: Callable[..., Problem] = build_problem
) -> Problem:
    """The problem under the penalty that tuning starts from."""
    if options.solver != "spectral" or not options.likelihood.is_normal:
        options = options.with_direct_solver(space, data)
    if not options.extend or trend_of(options.penalty) is not None:
        return build(space, options, data)
    # Until it is tuned, a little mass holds the parts that have no readings.
    guess = with_faint_trend(
        options.penalty, space.geometry._body.topology.size, len(space.degrees)
    )
    problem = build(space, dataclasses.replace(options, penalty=guess), data)
    return dataclasses.replace(problem, options=options)


def under(problem: Problem, penalty: Penalty) -> Problem:
    """The problem under a penalty that tuning has found.

    A family's working model only gives the terms' weights a start, and its fit finds them anew.
    """
    tuned = problem.with_penalty(penalty)
    return tuned if problem.likelihood.is_normal else tuned.with_term_weights(None)
