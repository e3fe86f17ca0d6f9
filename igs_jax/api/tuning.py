"""A fit whose penalty is learned too, and the function that this minimises."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._arrays import AnyArray, Scalar, as_floats, with_standard_promotion
from ..model.families import Family
from ..penalties.adaptive import AdaptivePlate
from ..penalties.base import Penalty
from ..runtime.compiling import running_seldom
from ..selection.criteria import Criterion
from ..selection.landscape import Earlier, Landscape
from ..selection.problem import Problem, Settings
from ..selection.tuning import Learned, learn, loss_at, setting_at
from ..spaces.space import Space
from . import inputs, pooling, steps
from .along import Given, checked_table, learn_series
from .inputs import Where
from .learning import MAX_STEPS, Goal, Round, checked_names
from .likelihoods import likelihood_of
from .progress import Report, reporting
from .refusals import refuse
from .results import Fit, finish
from .series import Series


def tune(
    where: Where,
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
    start: Fit | None = None,
    extend: bool = False,
    progress: bool | Report = False,
    along: Any = None,
    period: Any = None,
) -> Any:
    """As `fit`, but also learn the penalty, with L-BFGS on autodiff gradients.

    With no penalty and no criterion, it learns an `AdaptivePlate` from the marginal likelihood, on
    knots that follow the readings. For dense readings it enlarges the basis, unless `where` is a
    `Space` or the call is traced. The result's `penalty` holds what was learned, and its `tuning`
    says whether that converged.

    Args:
        where: As for `fit`, and so are `points` and the arguments not listed here.
        values: The readings, (N,). With (N, K), one penalty is learned from all K runs, and the
            result is a batch of K fits, each with its own λ and σ. Runs may miss different rows.
        penalty: The default is `AdaptivePlate()`. Of any other, only its own parameters move, and
            each only if that gains more than chance would.
        criterion: What to minimise. The default is the marginal likelihood, and plain GCV then
            gives the `score`. With a criterion, the score is never worse than `fit`'s, and an
            `AdaptivePlate` learns only what a `ThinPlate` would.
        fixed: The names of the penalty's parameters to hold, such as ("direction",).
        max_steps: The most steps of L-BFGS for each group of parameters.
        start: An earlier tuned fit on the same geometry, to start from. Only the parameters that
            moved in it move now.
        extend: Carry the field, and so the loads, onto parts that have no readings. It comes from
            the adaptive plate's trend, with errors to match.
        progress: Whether to show how the work is going, or a function to call with each message.
        along: The time or angle t of each run, (K,), as numbers or dates. The result is then a
            `Series`, which is smooth along t too. NaN values are gaps, and `weights` may be (N, K).
        period: After which t repeats, such as 360 for a wind's direction.

    Returns:
        A `Fit`, or with `along` a `Series`.
    """
    if along is None and period is not None:
        raise ValueError("period needs along")
    with reporting(progress) as report:
        if along is not None:
            settings = _checked_settings(
                where, penalty, criterion, boundary, robust, solver, mesh, family, baseline, extend
            )
            goal = _checked_goal(where, settings, criterion is None, fixed, max_steps, start)
            refuse(
                "along", settings.family and "family", criterion and "criterion", mesh and "mesh"
            )
            count = inputs.count_points(points, inputs.geometry_of(where))
            given = checked_table(count, values, weights, along, period)
            with running_seldom():
                located = with_standard_promotion(steps.locate)(
                    where, points, given.known_weights, covariates, max_distance, None, offset
                )
                return _series(where, settings, goal._replace(report=report), given, located)
        objective = Objective(
            where,
            points,
            values,
            penalty=penalty,
            criterion=criterion,
            weights=weights,
            covariates=covariates,
            fixed=fixed,
            max_steps=max_steps,
            boundary=boundary,
            robust=robust,
            solver=solver,
            mesh=mesh,
            max_distance=max_distance,
            family=family,
            offset=offset,
            baseline=baseline,
            start=start,
            extend=extend,
            progress=report,
        )
        return objective._conclude(objective._round.learned)


class Objective:
    """What `tune` minimises, for your own optimiser or sampler. It takes `tune`'s arguments,
    but not `along`.

    `objective(θ)` is the negative log posterior density, priors included, up to a constant. With a
    criterion it is N / 2 times the log of its score. θ is a flat array of unconstrained numbers:
    the first sets log λ, and the others the penalty. It works under `jit`, `vmap` and `grad`.

    What `tune` settles before its last minimisation is settled here too: which parameters are worth
    moving, which readings are faulty, and a family's working weights.
    """

    _problem: Problem
    _round: Round

    @with_standard_promotion
    @running_seldom()
    def __init__(
        self,
        where: Where,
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
        start: Fit | None = None,
        extend: bool = False,
        progress: bool | Report = False,
    ) -> None:
        settings = _checked_settings(
            where, penalty, criterion, boundary, robust, solver, mesh, family, baseline, extend
        )
        goal = _checked_goal(where, settings, criterion is None, fixed, max_steps, start)
        geometry = inputs.geometry_of(where)
        if np.ndim(values) == 2:
            weights = inputs.checked_weights(weights, inputs.count_points(points, geometry), family)
            values, weights = pooling.checked_runs(values, weights)
        else:
            values, weights = inputs.values_and_weights(geometry, points, values, weights, family)
        located = steps.locate(
            where, points, weights, covariates, max_distance, settings.mesh, offset
        )
        problem = goal.pose(goal.space_for(where, settings, located), settings, located)
        with reporting(progress) as report:
            goal = goal._replace(report=report)
            if goal.learns_fields(settings) and not isinstance(where, Space):
                problem, goal = _on_refined_basis(problem, located, values, goal)
            self._round = _last_round(problem, values, goal)
        self._problem = problem
        self._values = values
        self._is_solver_free = solver == "auto"

    @with_standard_promotion
    @running_seldom()
    def _conclude(self, learned: Learned) -> Fit:
        problem, values, last = self._problem, self._values, self._round
        last.goal.report("Fitting with the tuned penalty")
        if values.ndim == 1:
            return finish(likelihood_of(problem).conclude(problem, values, last, learned))
        pooling.check_memory(problem, values)
        shared = pooling.SharedPenalty.of(problem, learned, last.goal)
        return pooling.fit_runs(shared, values, self._is_solver_free)

    @functools.cached_property
    def _begun(self) -> tuple[Landscape, Learned]:
        """Up to the start of the last minimisation."""
        return learn(self._round.task, self._round.goal.max_steps, last_steps=1)

    def _checked(self, theta: Any) -> Any:
        theta = as_floats(theta, "θ")
        if theta.shape != self.start.shape:
            raise ValueError(f"θ has shape {theta.shape}, but must be {self.start.shape}")
        return theta

    @property
    def start(self) -> Float[Array, " free"]:
        """The θ from which `tune` starts its last minimisation."""
        return self._begun[1].point.anchor

    def __call__(self, theta: Any) -> Scalar:
        landscape, begun = self._begun
        return loss_at(landscape, begun.point, self._checked(theta))

    def fit(self, theta: Any) -> Fit:
        """The fit at θ. With a family, or with several runs, λ is chosen anew for θ's penalty."""
        landscape, begun = self._begun
        final = setting_at(landscape, begun.point._replace(numbers=self._checked(theta)))
        return self._conclude(
            begun._replace(final=final, converged=jnp.array(True), is_minimum=False)
        )


def _checked_settings(
    where: Where,
    penalty: Penalty | None,
    criterion: Criterion | None,
    boundary: Any,
    robust: bool,
    solver: str,
    mesh: Mesh | None,
    family: Family | None,
    baseline: Any,
    extend: bool,
) -> Settings:
    penalty = AdaptivePlate() if penalty is None else penalty
    baseline = inputs.checked_baseline(baseline, where)
    settings = inputs.checked_settings(
        penalty, criterion, boundary, robust, solver, mesh, family, baseline
    )
    return dataclasses.replace(settings, extend=bool(extend))


def _checked_goal(
    where: Where,
    settings: Settings,
    by_likelihood: bool,
    fixed: str | Sequence[str],
    max_steps: int,
    start: Fit | None,
) -> Goal:
    earlier = None if start is None else _checked_start(start, where, settings)
    goal = Goal(by_likelihood, checked_names(fixed, settings), max_steps, earlier)
    refuse(settings.extend and "extend", not goal.has_trend(settings) and "a penalty with no trend")
    return goal


@with_standard_promotion
def _series(
    where: Where, settings: Settings, goal: Goal, given: Given, located: steps.Located
) -> Series:
    problem = goal.pose(goal.space_for(where, settings, located), settings, located)
    return Series(learn_series(problem, given, goal))


def _last_round(problem: Problem, values: AnyArray, goal: Goal) -> Round:
    if values.ndim == 2:
        return pooling.last_round(problem, values, goal)
    return likelihood_of(problem).last_round(problem, values, goal)


def _on_refined_basis(
    problem: Problem, located: steps.Located, values: AnyArray, goal: Goal
) -> tuple[Problem, Goal]:
    """Steps on the first basis are cheap, so tuning starts there."""
    goal, space = goal.with_refined_basis(problem, located, values)
    if space is problem.space:
        return problem, goal
    if (earlier := goal.earlier) is None:
        tolerance = goal.tolerance * problem.space.dim / space.dim
        coarse = _last_round(problem, values, goal._replace(tolerance=tolerance)).learned
        earlier = Earlier(*coarse.final, has_same_readings=True)
        problem = dataclasses.replace(
            problem, settings=dataclasses.replace(problem.settings, penalty=earlier.penalty)
        )
    return goal.pose(space, problem.settings, located), goal._replace(earlier=earlier)


def _checked_start(start: Any, where: Where, settings: Settings) -> Earlier:
    if not isinstance(start, Fit) or start.tuning is None or np.ndim(start.lam):
        raise ValueError("start must be one fit that tune made")
    if type(start.penalty) is not type(settings.penalty):
        kinds = [type(each).__name__ for each in (start.penalty, settings.penalty)]
        raise ValueError(f"start has the penalty {kinds[0]}, but {kinds[1]} is to be tuned")
    if start.space.geometry.topology != inputs.geometry_of(where).topology:
        raise ValueError("start must be a fit on the same geometry")
    return Earlier(start.penalty, start.lam / start.problem.system.lambda_scale)


def shared_penalty(objective: Objective) -> pooling.SharedPenalty:
    """What `tune` learns from several runs, without their fits."""
    last = objective._round
    return pooling.SharedPenalty.of(objective._problem, last.learned, last.goal)
