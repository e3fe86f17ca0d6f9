"""Tune one run, under any likelihood."""

from jaxtyping import Float

from .._arrays import AnyArray
from .._refusals import refuse
from ..estimation.solving import solve
from ..model.problem import Problem
from ..posterior.fitted import FittedModel
from ..runtime.compiling import running_seldom
from .generalised import FamilyRounds
from .goal import ALL_FIELDS, Goal
from .minimising import Control
from .noise import NoiseRounds
from .normal import normal_rounds
from .rounds import Rounds, learn


def rounds_for(problem: Problem, values: Float[AnyArray, " N"], goal: Goal) -> Rounds:
    if not problem.likelihood.is_normal:
        return FamilyRounds(problem, values, goal)
    if goal.learns_noise:
        return NoiseRounds(problem, values, goal)
    return normal_rounds(problem, values, goal)


def solve_with_terms(
    problem: Problem, values: Float[AnyArray, " N"], lam: AnyArray | None
) -> FittedModel:
    """Solve, but first learn the terms' weights if the penalty holds none.

    A family's fit finds those weights by itself.
    """
    if problem.lacks_term_weights and problem.likelihood.is_normal:
        refuse(problem.options.is_single and "float32", "terms that were not tuned")
        goal = Goal.of(problem.options.penalty, by_likelihood=True, fixed=ALL_FIELDS)
        with running_seldom():
            optima = learn(rounds_for(problem, values, goal), Control()).optima
        problem = problem.with_penalty(optima[-1].penalty)
    return solve(problem, values, lam)
