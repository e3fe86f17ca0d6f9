"""The steps of a fit whose penalty is learned too."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import AnyArray, is_traced, row_count, select
from ..model.observations import Readings
from ..model.status import Status
from ..penalties.adaptive import AdaptivePlate, with_blank_fields
from ..penalties.base import Penalty
from ..posterior.fitted import Alternative, Outcome, Tuning
from ..posterior.outliers import SUSPICION, VERDICT, distrusted
from ..runtime.padding import pad_rows
from ..selection.criteria import REML
from ..selection.landscape import Task
from ..selection.problem import Problem, Settings
from ..selection.solution import Solution
from ..selection.tuning import Learned, Setting, learn
from ..solvers.plan import direct_solver, plan_for
from ..spaces.assembly import Quadrature
from ..spaces.space import Space, space_for_tuning
from . import complaints, inputs, steps
from .inputs import Where

MAX_STEPS = 100
FAMILY_ROUNDS = 2  # The second has the weights of a field that is already about right.


@dataclasses.dataclass(frozen=True)
class Goal:
    by_likelihood: bool  # or else by the problem's own criterion
    fixed: tuple[str, ...] = ()
    max_steps: int = MAX_STEPS


def default_penalty(penalty: Penalty | None) -> Penalty:
    return AdaptivePlate() if penalty is None else penalty


def checked_names(fixed: str | Sequence[str], penalty: Penalty) -> tuple[str, ...]:
    names = (fixed,) if isinstance(fixed, str) else tuple(fixed)
    known = [field.name for field in dataclasses.fields(penalty)]
    for name in names:
        if name not in known:
            raise ValueError(f"fixed names {name!r}, but {type(penalty).__name__} has only {known}")
    return names


def _is_adaptive(settings: Settings, goal: Goal) -> bool:
    return isinstance(settings.penalty, AdaptivePlate) and goal.by_likelihood


def space_for(
    where: Where, settings: Settings, located: steps.Located, goal: Goal, follow_points: bool = True
) -> Space:
    if isinstance(where, Space) or not _is_adaptive(settings, goal):
        return located.space_in(where)
    rows = located.rows
    known = follow_points and rows.members is None and not is_traced(rows.sites, rows.weights)
    sites = located.used_sites() if known else None
    return space_for_tuning(inputs.geometry_of(where), located.count, sites)


def pose(space: Space, settings: Settings, located: steps.Located, goal: Goal) -> Problem:
    settings = steps.with_solver(settings, space, located.rows, is_direct=True)
    if not _is_adaptive(settings, goal):
        return steps.pose(space, settings, located)
    # In the form that tuning will give it, the penalty shares the code that assembles it.
    blank = dataclasses.replace(
        settings, penalty=with_blank_fields(settings.penalty, len(space.degrees))
    )
    return dataclasses.replace(steps.pose(space, blank, located), settings=settings)


def learn_from(problem: Problem, readings: Readings | AnyArray, goal: Goal) -> Learned:
    space = problem.space
    settings = problem.settings
    topology = space.geometry.topology
    if not is_traced(readings):
        readings = pad_rows(readings, settings.length_for(row_count(readings)))
    quadrature = Quadrature.of(space.layout, settings.boundary)
    if _is_adaptive(settings, goal):
        quadrature = quadrature._replace(cells=space.layout.coarse_penalty_cells)
    solver = direct_solver(space.layout.sparsity, settings.solver)
    task = Task(
        basis=space.basis(),
        quadrature=quadrature,
        observations=problem.observations.points,
        readings=readings,
        penalty=settings.penalty,
        criterion=REML() if goal.by_likelihood else settings.criterion,
        plan=plan_for(space.layout.sparsity, "cholesky" if problem.rows.members else solver, 0),
        size=np.asarray(topology.size),
        axes=topology.axes,
        fixed=goal.fixed,
        likelihood=goal.by_likelihood,
    )
    return learn(task, goal.max_steps)


def with_verdict(solution: Solution, converged: Any) -> Solution:
    failed = solution.status >= int(Status.BAD_VALUES)
    status = jnp.where(converged | failed, solution.status, int(Status.NOT_CONVERGED))
    return solution._replace(status=status)


def _by_criterion(problem: Problem, readings: Readings, learned: Learned) -> Outcome:
    """The search for λ is global, so it has the last word. The plain fit stays if it is better."""
    plain = problem.solve(readings, None)
    candidate = problem.with_penalty(learned.final.penalty)
    solution = candidate.solve(readings, None)
    better = learned.moved & (solution.score <= plain.score)
    if is_traced(better) or not better:
        candidate = problem.with_penalty(select(better, learned.final.penalty, learned.given))
    converged = learned.converged | ~better
    solution = with_verdict(select(better, solution, plain), converged)
    tuning = Tuning(converged, learned.evaluations, plain.score)
    return Outcome(candidate, readings, solution, tuning=tuning)


def _by_likelihood(problem: Problem, readings: Readings, learned: Learned) -> Outcome:
    def solved(setting: Setting) -> tuple[Problem, Solution]:
        tuned = problem.with_penalty(setting.penalty)
        return tuned, tuned.solve(readings, setting.lambda_ratio * tuned.system.lambda_scale)

    final, solution = solved(learned.final)
    if isinstance(problem.settings.penalty, AdaptivePlate):
        without_fields, initial = solved(learned.before_last_stage)
        alternative = Alternative(without_fields.system, initial)
    else:
        initial = problem.solve(readings, None)
        alternative = None
    tuning = Tuning(learned.converged, learned.evaluations, initial.score)
    solution = with_verdict(solution, learned.converged)
    return Outcome(final, readings, solution, tuning=tuning, alternative=alternative)


def _tuned(problem: Problem, readings: Readings, goal: Goal) -> Outcome:
    conclude = _by_likelihood if goal.by_likelihood else _by_criterion
    return conclude(problem, readings, learn_from(problem, readings, goal))


def _tuned_robustly(problem: Problem, readings: Readings, goal: Goal) -> Outcome:
    """Judge the readings under a tuned penalty, and tune again without the distrusted."""
    outliers: Any = np.zeros(len(readings.values), bool)
    outcome = _tuned(problem, readings, goal)
    for rounds in (SUSPICION, VERDICT, VERDICT):
        everything = outcome.problem.with_weights(problem.rows.weights)
        found = distrusted(everything, readings, outcome.solution.lam, outliers, rounds)
        if is_traced(found) or not np.array_equal(found, outliers):
            outliers = found
            outcome = _tuned(steps.leave_out(problem, outliers), readings, goal)
    return outcome._replace(outliers=jax.device_put(outliers))


def _tuned_family(problem: Problem, values: Float[AnyArray, " N"], goal: Goal) -> Outcome:
    """Learn the penalty from IRLS's working model. λ then comes from the family's own criterion."""
    outcome = steps.smooth(problem, values, None)
    complaints.check_status(outcome)
    initial_score = outcome.solution.score
    learned = None
    evaluations = 0
    for _ in range(FAMILY_ROUNDS):
        learned = learn_from(problem.with_weights(outcome.problem.weights), outcome.readings, goal)
        outcome = steps.smooth(problem.with_penalty(learned.final.penalty), values, None)
        evaluations += learned.evaluations
    assert learned is not None
    if _is_adaptive(problem.settings, goal):
        plainer = steps.smooth(
            problem.with_penalty(learned.before_last_stage.penalty), values, None
        )
        outcome = outcome._replace(
            alternative=Alternative(plainer.problem.system, plainer.solution)
        )
        initial_score = plainer.solution.score
    tuning = Tuning(learned.converged, jnp.asarray(evaluations), initial_score)
    return outcome._replace(
        solution=with_verdict(outcome.solution, learned.converged), tuning=tuning
    )


def smooth(problem: Problem, values: Float[AnyArray, " N"], goal: Goal) -> Outcome:
    if problem.settings.family is not None:
        return _tuned_family(problem, values, goal)
    method = _tuned_robustly if problem.settings.robust else _tuned
    return method(problem, problem.readings(values), goal)
