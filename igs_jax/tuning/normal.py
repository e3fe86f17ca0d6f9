"""The rounds for normal noise, with or without outliers."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .._arrays import AnyArray, known_value, select
from ..estimation.normal import fit_normal, solve_normal
from ..estimation.outliers import CONFIRMATION, SCREENING, find_outliers
from ..model.building import without_rows
from ..model.observations import Readings
from ..model.problem import Problem
from ..penalties.base import term_weights, with_term_weights
from ..posterior.fitted import FittedModel, Tuning
from .goal import Goal
from .minimising import Optimum
from .rounds import Rounds, WorkingData


class NormalRounds(Rounds):
    """Independent normal noise needs one round, whose working data are the values themselves."""

    def working_data(self, last: WorkingData | None, optima: list[Optimum]) -> WorkingData:
        return WorkingData(self.problem, self.problem.readings(self.values))

    def conclude(self, last: WorkingData, optima: list[Optimum]) -> FittedModel:
        """The fit of normal readings under the penalty that was learned from them."""
        (problem, readings), optimum = last, optima[-1]
        assert isinstance(readings, Readings)
        if optimum.is_minimum and not self.goal.by_likelihood:
            return self.recorded(*_best_by_criterion(problem, readings, optimum))
        model = fit_at_ratio(problem, readings, optimum)
        if not self.goal.learns_fields:
            reference = solve_normal(problem, readings, None)
        elif optimum.before_last_stage is None:
            reference = model.solution
        else:
            earlier = optimum.moved_to(optimum.before_last_stage)
            reference = fit_at_ratio(problem, readings, earlier).solution
        return self.recorded(model, Tuning(optimum.converged, optimum.steps, reference.score))


class RobustRounds(NormalRounds):
    """The first round takes all readings. Outliers are then screened, and confirmed twice."""

    activity = "Looking for outliers"

    @property
    def count(self) -> int:
        return 4

    def working_data(self, last: WorkingData | None, optima: list[Optimum]) -> WorkingData:
        """The readings without those that are outliers under the last round's penalty."""
        if last is None:
            return super().working_data(last, optima)
        model = super().conclude(last, optima)
        before = self._left_out(last)
        everything = model.problem.with_weights(self.problem.data.weights)
        passes = SCREENING if len(optima) == 1 else CONFIRMATION
        outliers = find_outliers(everything, model.readings, model.solution.lam, before, passes)
        if (found := known_value(outliers)) is not None and np.array_equal(found, before):
            return last
        return WorkingData(without_rows(self.problem, outliers), last.readings)

    def conclude(self, last: WorkingData, optima: list[Optimum]) -> FittedModel:
        outliers = jax.device_put(self._left_out(last))
        return super().conclude(last, optima)._replace(outliers=outliers)

    def _left_out(self, working: WorkingData) -> Bool[AnyArray, " N"]:
        return (self.problem.data.weights > 0) & (working.problem.data.weights == 0)


def normal_rounds(problem: Problem, values: AnyArray, goal: Goal) -> NormalRounds:
    return (RobustRounds if problem.likelihood.is_robust else NormalRounds)(problem, values, goal)


def fit_at_ratio(problem: Problem, readings: Readings, optimum: Optimum) -> FittedModel:
    """The fit under an optimum's penalty, at its multiple of the problem's `lambda_scale`."""
    tuned = problem.with_penalty(optimum.penalty)
    return fit_normal(tuned, readings, optimum.lambda_ratio * tuned.system.lambda_scale)


def _best_by_criterion(
    problem: Problem, readings: Readings, optimum: Optimum
) -> tuple[FittedModel, Tuning]:
    """The tuned fit or the plain one, whichever scores better after a global search for λ."""
    tuned = problem.with_penalty(optimum.penalty)
    if problem.term_width:  # The plain fit needs the terms' weights too.
        weights = term_weights(optimum.penalty)
        problem = problem.with_penalty(with_term_weights(problem.options.penalty, weights))
    solution, plain = solve_normal(tuned, readings, None), solve_normal(problem, readings, None)
    is_better = jnp.any(optimum.at.moving) & (solution.score <= plain.score)
    if not known_value(is_better):
        unmoved = optimum.at._replace(moving=np.zeros(len(optimum.at.moving), bool))
        given = optimum.moved_to(unmoved).penalty  # in the tuned one's pytree structure
        tuned = problem.with_penalty(select(is_better, optimum.penalty, given))
    model = FittedModel.of(tuned, readings, select(is_better, solution, plain))
    return model, Tuning(optimum.converged | ~is_better, optimum.steps, plain.score)
