"""Learn a penalty from normal readings, and fit them with it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import AnyArray, is_traced, row_count, select
from ..model.observations import Readings
from ..model.status import Status
from ..penalties.adaptive import AdaptivePlate, trend_of, with_faint_trend
from ..posterior.fitted import Outcome, Tuning
from ..runtime.padding import pad_rows
from ..selection.criteria import REML
from ..selection.landscape import Earlier, Task
from ..selection.problem import Problem, Settings
from ..selection.solution import Solution
from ..selection.tuning import Learned, Setting, learn
from ..solvers.plan import direct_solver, plan_for
from ..spaces.space import Space
from ..spaces.tables import Quadrature, tables_on_host
from . import inputs, steps
from .inputs import Where
from .progress import Report, quiet
from .refining import refined

MAX_STEPS = 100
# With very many readings, a gain of this much for each is not worth a step.
TOLERANCE_PER_READING = 1e-6
# On a refined basis each step is dear. This gain, for each function, lowers the error by about a
# quarter of a percent.
TOLERANCE_PER_FUNCTION = 5e-3


class Goal(NamedTuple):
    """What is to be learned."""

    by_likelihood: bool  # or else by the problem's own criterion
    fixed: tuple[str, ...] = ()
    max_steps: int = MAX_STEPS
    earlier: Earlier | None = None
    tolerance: float = 0.0
    is_cut_short: bool = False  # The basis should have been larger.
    report: Report = quiet

    def learns_fields(self, settings: Settings) -> bool:
        return isinstance(settings.penalty, AdaptivePlate) and self.by_likelihood

    def has_trend(self, settings: Settings) -> bool:
        learns_trend = self.learns_fields(settings) and "trend" not in self.fixed
        return learns_trend or trend_of(settings.penalty) is not None

    def space_for(
        self, where: Where, settings: Settings, located: steps.Located, follow_points: bool = True
    ) -> Space:
        if isinstance(where, Space) or not self.learns_fields(settings):
            return located.space_in(where)
        return located.space_for_tuning(inputs.geometry_of(where), follow_points)

    def with_refined_basis(
        self, problem: Problem, located: steps.Located, values: Float[AnyArray, "N *runs"]
    ) -> tuple["Goal", Space]:
        rows, geometry = problem.rows, problem.space.geometry
        has_link_offset = rows.offset is not None and problem.settings.family is not None
        if is_traced(problem, values) or rows.members is not None or has_link_offset:
            return self, problem.space
        runs = np.reshape(values, (len(values), -1))
        run = runs[:, np.argmin(np.isnan(runs).sum(axis=0))]
        run = run if rows.offset is None else run - rows.offset
        rows = jax.device_get(rows._replace(weights=inputs.without(np.isnan(run), rows.weights)))
        of_size = functools.partial(located.space_for_tuning, geometry, True)
        space, is_cut_short = refined(problem.space, rows, run, of_size, self.report)
        tolerance = 0.0 if space is problem.space else TOLERANCE_PER_FUNCTION * space.dim
        return self._replace(tolerance=tolerance, is_cut_short=is_cut_short), space

    def judged(self, solution: Solution, converged: Any) -> Solution:
        failed = solution.status >= int(Status.BAD_VALUES)
        status = jnp.where(converged | failed, solution.status, int(Status.NOT_CONVERGED))
        if self.is_cut_short:
            status = jnp.where(failed, status, int(Status.BASIS_LIMIT))
        return solution._replace(status=status)

    def pose(self, space: Space, settings: Settings, located: steps.Located) -> Problem:
        if settings.solver != "spectral":
            settings = steps.with_direct_solver(settings, space, located.rows)
        if settings.extend and trend_of(settings.penalty) is None:
            # Until it is tuned, a little mass holds the parts that have no readings.
            guess = with_faint_trend(
                settings.penalty, space.geometry.topology.size, len(space.degrees)
            )
            problem = steps.pose(space, dataclasses.replace(settings, penalty=guess), located)
            return dataclasses.replace(problem, settings=settings)
        return steps.pose(space, settings, located)

    def plainer(self, problem: Problem, learned: Learned) -> Problem:
        """Without the learned fields, or else with the penalty as it was given."""
        if self.learns_fields(problem.settings):
            return problem.with_penalty(learned.before_last_stage.penalty)
        return problem


def checked_names(fixed: str | Sequence[str], settings: Settings) -> tuple[str, ...]:
    names = (fixed,) if isinstance(fixed, str) else tuple(fixed)
    known = [field.name for field in dataclasses.fields(settings.penalty)]
    for name in names:
        if name not in known:
            kind = type(settings.penalty).__name__
            raise ValueError(f"fixed names {name!r}, but {kind} has only {known}")
    return names


@dataclasses.dataclass
class Round:
    """One minimisation, on one set of normal readings or on several runs."""

    problem: Problem
    readings: Readings | Float[AnyArray, "N runs"]
    goal: Goal
    outliers: Bool[AnyArray, " N"] | None = None  # that the problem leaves out
    steps_before: Any = 0

    @functools.cached_property
    def task(self) -> Task:
        problem, readings, goal = self.problem, self.readings, self.goal
        space, settings = problem.space, problem.settings
        if not is_traced(readings):
            readings = pad_rows(readings, settings.length_for(row_count(readings)))
        basis, has_trend = space.basis(), goal.has_trend(settings)
        sparsity = problem.rows.support.sparsity(space.layout)
        by_rows = TOLERANCE_PER_READING * len(problem.rows.sites)
        return Task(
            basis=basis,
            quadrature=Quadrature.of(space.layout, settings.boundary, has_trend),
            observations=problem.observations.points,
            readings=readings,
            penalty=settings.penalty,
            criterion=REML() if goal.by_likelihood else settings.criterion,
            plan=plan_for(sparsity, direct_solver(sparsity, settings.solver), 0),
            size=np.asarray(space.geometry.topology.size),
            axes=space.geometry.topology.axes,
            fixed=goal.fixed,
            likelihood=goal.by_likelihood,
            earlier=goal.earlier,
            tolerance=np.array(max(goal.tolerance, by_rows * goal.learns_fields(settings))),
            tables=tables_on_host(space.layout, basis, has_trend),
        )

    @functools.cached_property
    def learned(self) -> Learned:
        def report(step: int) -> None:
            self.goal.report(f"Tuning {self.problem.space.dim:,} functions: step {step}")

        report(0)
        # An adaptive plate's two groups end by moving together, so they pool their steps.
        groups = 2 if self.goal.learns_fields(self.problem.settings) else 1
        return learn(self.task, self.goal.max_steps, groups * self.goal.max_steps, report)[1]

    def _solved(self, setting: Setting, at_own_lambda: bool = True) -> tuple[Problem, Solution]:
        assert isinstance(self.readings, Readings)
        tuned = self.problem.with_penalty(setting.penalty)
        lam = setting.lambda_ratio * tuned.system.lambda_scale if at_own_lambda else None
        return tuned, tuned.solve(self.readings, lam)

    def outcome(self, learned: Learned) -> Outcome:
        problem, readings, goal = self.problem, self.readings, self.goal
        assert isinstance(readings, Readings)
        # A criterion's search for λ is global, so it has the last word.
        has_last_word = learned.is_minimum and not goal.by_likelihood
        final, solution = self._solved(learned.final, not has_last_word)
        converged = learned.converged
        if goal.learns_fields(problem.settings) and goal.earlier is not None:  # It had one stage.
            initial = solution
        elif goal.learns_fields(problem.settings):
            _, initial = self._solved(learned.before_last_stage)
        else:
            initial = problem.solve(readings, None)
        if has_last_word:  # The plain fit stays if it is better.
            better = jnp.any(learned.point.moving) & (solution.score <= initial.score)
            if is_traced(better) or not better:
                final = problem.with_penalty(select(better, learned.final.penalty, learned.given))
            solution = select(better, solution, initial)
            converged = converged | ~better
        tuning = Tuning(converged, learned.evaluations, initial.score)
        solution = goal.judged(solution, converged)
        outliers = self.outliers if is_traced(self.outliers) else jax.device_put(self.outliers)
        return Outcome(final, readings, solution, outliers, tuning)
