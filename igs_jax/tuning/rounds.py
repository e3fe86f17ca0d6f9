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

from .._arrays import AnyArray
from ..model.data import Data
from ..model.observations import Readings
from ..model.problem import Problem, Settings
from ..model.status import Status
from ..penalties.adaptive import trend_of, with_faint_trend
from ..posterior.fitted import Fit, Tuning
from ..spaces.space import Space
from .loss import Loss, penalty_and_ratio
from .minimising import Control, Optimum, minimise
from .refinement import refined_space
from .stages import WarmStart

# With very many readings, a gain of this much for each is not worth a step.
TOLERANCE_PER_READING = 1e-6
# On a refined basis each step is dear. This gain, for each function, lowers the error by about a
# quarter of a percent.
TOLERANCE_PER_FUNCTION = 5e-3


class WorkingData(NamedTuple):
    """The normal readings z that stand in for the values in one round of tuning."""

    problem: Problem  # which holds their weights w
    readings: Readings | Float[AnyArray, "N runs"]


class WorkingModel(abc.ABC):
    """A source of working data: a likelihood, several runs, or a series."""

    activity: ClassVar[str] = ""  # what `working_data` does between two rounds, to report

    def rounds(self, problem: Problem, values: AnyArray) -> int:
        return 1

    def control(self, control: Control, problem: Problem, optima: list[Optimum]) -> Control:
        """The settings of the round that follows these `optima`."""
        return control

    @abc.abstractmethod
    def working_data(
        self, problem: Problem, values: AnyArray, last: WorkingData | None, optima: list[Optimum]
    ) -> WorkingData:
        """The next round's data, given the `last` round's and the `optima` so far."""

    @abc.abstractmethod
    def conclude(
        self, problem: Problem, values: AnyArray, last: WorkingData, optima: list[Optimum]
    ) -> Any:
        """Solve for the values under the last optimum's penalty."""


def learn(
    model: WorkingModel, problem: Problem, values: AnyArray, control: Control
) -> tuple[WorkingData, list[Optimum]]:
    """Run the model's rounds, and give the last one's data and every round's optimum."""
    if problem.settings.learns_fields:
        least = TOLERANCE_PER_READING * len(problem.data.sites)
        control = control._replace(least_gain=max(control.least_gain, least))
    working, optima, rounds = None, [], model.rounds(problem, values)
    for number in range(1, rounds + 1):
        if optima:
            control.report(model.activity)
        last, working = working, model.working_data(problem, values, working, optima)
        stops = control.stops_at_last_stage and number == rounds
        if working is last and not stops:  # The same data have the same minimum.
            optima.append(optima[-1])
            continue
        loss = jax.block_until_ready(Loss.of(*working))  # The next report is then true.
        label = f", round {number} of {rounds}" if rounds > 1 else ""
        own = control._replace(stops_at_last_stage=stops, label=label)
        optima.append(minimise(loss, model.control(own, problem, optima)))
    assert working is not None
    return working, optima


def first_problem(space: Space, settings: Settings, data: Data) -> Problem:
    """The problem under the penalty that tuning starts from."""
    if settings.solver != "spectral":
        settings = settings.with_direct_solver(space, data)
    if not settings.extend or trend_of(settings.penalty) is not None:
        return Problem.of(space, settings, data)
    # Until it is tuned, a little mass holds the parts that have no readings.
    guess = with_faint_trend(
        settings.penalty, space.geometry._body.topology.size, len(space.degrees)
    )
    problem = Problem.of(space, dataclasses.replace(settings, penalty=guess), data)
    return dataclasses.replace(problem, settings=settings)


def on_refined_basis(
    model: WorkingModel,
    problem: Problem,
    data: Data,
    values: AnyArray,
    of_size: Callable[[int], Space],
    control: Control,
) -> tuple[Problem, Control]:
    """The problem on a basis that suits dense readings, and the control for `learn` there.

    Steps on the first basis are cheap, so the penalty is learned there and then only improved.
    """
    space, is_too_small = refined_space(problem, values, of_size, control.report)
    settings = dataclasses.replace(problem.settings, is_basis_too_small=is_too_small)
    if space is problem.space:
        return dataclasses.replace(problem, settings=settings), control
    if control.start is None:
        rough = control._replace(
            least_gain=TOLERANCE_PER_FUNCTION * problem.space.dim, tolerance=None
        )
        _, (*_, coarse) = learn(model, problem, values, rough)
        start = WarmStart(coarse.penalty, coarse.lambda_ratio, keeps_lambda=True)
        control = control._replace(start=start)
        settings = dataclasses.replace(settings, penalty=coarse.penalty)
    least_gain = TOLERANCE_PER_FUNCTION * space.dim
    return first_problem(space, settings, data), control._replace(least_gain=least_gain)


def reference_problem(problem: Problem, optimum: Optimum) -> Problem:
    """The problem that gives `Tuning.initial_score`: without the learned fields, or as given."""
    if not problem.settings.learns_fields:
        return problem
    if optimum.before_last_stage is None:
        return problem.likelihood.under(problem, optimum.penalty)
    penalty, _ = penalty_and_ratio(optimum.loss, optimum.before_last_stage)
    return problem.likelihood.under(problem, penalty)


def with_tuning(fit: Fit, settings: Settings, tuning: Tuning) -> Fit:
    """The fit with a record of its tuning, and a status that tells if that fell short."""
    failed = fit.status >= int(Status.BAD_VALUES)
    status = jnp.where(tuning.converged | failed, fit.status, int(Status.NOT_CONVERGED))
    if settings.is_basis_too_small:
        status = jnp.where(failed, status, int(Status.BASIS_LIMIT))
    return fit._replace(solution=fit._solution._replace(status=status), tuning=tuning)
