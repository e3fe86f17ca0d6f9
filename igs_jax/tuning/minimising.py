"""Minimise a `Loss` by L-BFGS, stage by stage.

Starts, line searches and stages are all steps of one loop, so the loss is traced and compiled
once. The loop can pause after any step, to report its progress or be interrupted.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._arrays import Scalar, as_leaf, select, stop_gradient
from ..penalties.adaptive import AdaptivePlate
from ..penalties.base import Hyperparameter, Penalty
from ..runtime import loops
from ..runtime.compiling import compiled, running_seldom, runs_at_once
from ..runtime.implicit import implicit_minimum
from ..selection.lbfgs import PATIENCE, LbfgsState, Vector
from .loss import DEFAULT_STEPS, Iterate, Loss, LossParts, penalty_and_ratio
from .stages import ROUGH_TOLERANCE, TOLERANCE, Stage, WarmStart, stages_of

START_GRID = 14  # values of λ that are tried at each start
# The number of steps times the number of basis functions that takes about a second.
WORK_BETWEEN_PAUSES = 16_000
LAMBDA_CURVATURE = 20.0
TERM_CURVATURE = 1.0
# With more functions or readings than these, the readings outweigh any fixed guess at a curvature.
LARGEST_GUESSED, MOST_ROWS_GUESSED = 3000, 5000
ENDLESS = np.iinfo(np.int32).max


class Control(NamedTuple):
    """The settings of a minimisation."""

    max_steps: int = DEFAULT_STEPS  # for each group of parameters
    start: WarmStart | None = None
    least_gain: float = 0.0  # A smaller gain is not worth a step, in any stage.
    tolerance: float | None = None  # the user's, which overrides `least_gain` and the defaults
    report: Callable[[str], Any] = lambda _: None  # It gets the step count, about once a second.
    label: str = ""  # which tells this minimisation from the others in those reports
    stops_at_last_stage: bool = False  # which is then left to a user's own optimiser


class Optimum(NamedTuple):
    """Where the minimisation of a loss ended."""

    loss: Loss
    at: Iterate
    penalty: Penalty
    lambda_ratio: Scalar  # λ over the `lambda_scale` of the system with this penalty
    before_last_stage: Iterate | None  # None if there was only one stage
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    is_minimum: bool = True  # or else `at` is a user's choice
    # The loss's `lambda_scale` over that of the basis on which the fit is finished.
    scale_ratio: float = 1.0

    def moved_to(self, at: Iterate) -> "Optimum":
        """The same record for another θ."""
        penalty, ratio = penalty_and_ratio(self.loss, at, np.array(self.scale_ratio))
        return self._replace(
            at=at, penalty=penalty, lambda_ratio=ratio, converged=jnp.array(True), is_minimum=False
        )

    def rescaled(self, factor: float) -> "Optimum":
        """The same λ, for a basis whose `lambda_scale` is smaller by this factor."""
        ratio = as_leaf(factor * np.asarray(self.lambda_ratio), "lam")
        return self._replace(lambda_ratio=ratio, scale_ratio=factor)

    def after(self, earlier: "Optimum", factor: float) -> "Optimum":
        """This optimum, with the history of one on another basis. `factor` is as in `rescaled`."""
        if (before := earlier.before_last_stage) is not None:
            is_lambda = np.arange(len(before.theta)) == 0
            before = before._replace(theta=before.theta + is_lambda * np.log(factor))
        return self._replace(before_last_stage=before, steps=earlier.steps + self.steps)


class _Best(NamedTuple):
    at: Iterate
    loss: Scalar


class _StageState(NamedTuple):
    """The state within one stage, which tries its starts and then descends from the best."""

    starts_tried: Int[Array, ""]
    start: _Best
    descent: LbfgsState

    @staticmethod
    def first(stage: Stage, current: Iterate) -> "_StageState":
        at = stage.start(0, current)
        return _StageState(
            jnp.array(0), _Best(at, jnp.array(jnp.inf)), LbfgsState.start_at(at.theta)
        )


class _LoopState(NamedTuple):
    """The state of the loop over all stages."""

    stage: Int[Array, ""]
    within: _StageState
    best: _Best  # of the stages that are over
    before_last_stage: Iterate
    converged: Bool[Array, ""]
    evaluations: Int[Array, ""]


@running_seldom()
def minimise(loss: Loss, control: Control) -> Optimum:
    """Find the loss's minimum, with its implicit derivatives."""
    report, max_steps = control.report, control.max_steps
    dim = loss.basis.dim
    name = f"Tuning {dim:,} functions{control.label}"
    # An adaptive plate's two groups end by moving together, so they pool their steps.
    groups = 1 + (loss.constants.scope.likelihood and isinstance(loss.penalty, AdaptivePlate))
    last_steps = 1 if control.stops_at_last_stage else groups * max_steps
    limits = (np.array(max_steps), np.array(last_steps), np.array(control.least_gain))
    tolerance = None if control.tolerance is None else np.array(control.tolerance)
    stages, state = _begin(loss, *limits, tolerance, control.start)
    can_pause = runs_at_once(loss, stages, state)
    steps = np.array(max(1, WORK_BETWEEN_PAUSES // dim) if can_pause else ENDLESS)
    report(f"{name}: compiling")
    state = _advance(loss, stages, state, steps * (not can_pause))
    # Ctrl-C can interrupt `block_until_ready`, but not `int`.
    while can_pause and int(state.stage.block_until_ready()) < stages.total:
        taken = int(state.evaluations) + int(state.within.descent.evaluations)
        report(f"{name}: step {taken}")
        state = _advance(loss, stages, state, steps)
    at = _with_implicit_derivatives(loss, state.best.at)
    penalty, lambda_ratio = penalty_and_ratio(loss, at, np.ones(()))
    has_stages = stages.total > 1 and control.start is None
    return Optimum(
        loss=loss,
        at=at,
        penalty=penalty,
        lambda_ratio=lambda_ratio,
        before_last_stage=state.before_last_stage if has_stages else None,
        converged=state.converged,
        steps=state.evaluations,
    )


@functools.partial(compiled, optimise=False)
def _begin(
    loss: Loss,
    max_steps: Int[Array, ""],
    last_steps: Int[Array, ""],
    least_gain: Scalar,
    tolerance: Scalar | None,
    start: WarmStart | None,
) -> tuple[Stage, _LoopState]:
    loss, start = stop_gradient((loss, start))
    hyperparameters = loss.hyperparameters()
    stages = stages_of(loss, hyperparameters, max_steps, last_steps, start)
    zero = jnp.zeros(len(loss.owners(hyperparameters)))
    origin = Iterate(zero, zero, jnp.zeros(len(hyperparameters), bool), jnp.array(jnp.nan))
    first = 0 if start is None else stages.total - 1
    state = _LoopState(
        stage=jnp.array(first),
        within=_StageState.first(_stage_at(stages, first), origin),
        best=_Best(origin, jnp.array(jnp.inf)),
        before_last_stage=origin,
        converged=jnp.array(False),
        evaluations=jnp.array(0),
    )
    # Weak types would not last, and `_advance` would be compiled again after its first pause.
    state = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)
    gains = jnp.maximum(stages.tolerance, least_gain)
    if tolerance is not None:  # A stage that only gives the next one its start stays rough.
        gains = jnp.where(stages.tolerance >= ROUGH_TOLERANCE, gains, tolerance)
    return stages._replace(tolerance=gains), state


# This program is several times the size of any other.
@functools.partial(compiled, keep=4, optimise=True)
def _advance(loss: Loss, stages: Stage, state: _LoopState, steps: Int[Array, ""]) -> _LoopState:
    """Take the given number of steps, or fewer if the last stage ends."""
    return loops.members_in_turn(_steps, stop_gradient((loss, stages, state, steps)))


def _steps(arguments: tuple[Loss, Stage, _LoopState, Int[Array, ""]]) -> _LoopState:
    loss, stages, state, steps = arguments
    hyperparameters = loss.hyperparameters()

    def step(counted: tuple[Array, _LoopState]) -> tuple[Array, _LoopState]:
        taken, state = counted
        within = _evaluate(loss, hyperparameters, _stage_at(stages, state.stage), state)
        return taken + 1, _next_stage_if_over(stages, state._replace(within=within))

    def unfinished(counted: tuple[Array, _LoopState]) -> Bool[Array, ""]:
        return (counted[0] < steps) & (counted[1].stage < stages.total)

    return loops.while_loop(unfinished, step, (jnp.array(0), state))[1]


def _evaluate(
    loss: Loss, hyperparameters: list[Hyperparameter], stage: Stage, state: _LoopState
) -> _StageState:
    """Evaluate the loss once, at the stage's next start or else where L-BFGS asks for it."""
    tried, start, descent = state.within
    is_start = tried < stage.start_count
    next_start = stage.start(tried, state.best.at)._replace(nullity=start.at.nullity)
    at = select(is_start, next_start, start.at._replace(theta=descent.trial))

    def total(theta: Vector) -> tuple[Scalar, LossParts]:
        evaluated = loss.evaluate(at._replace(theta=theta), hyperparameters)
        return evaluated.data_term + evaluated.prior_term, evaluated

    (value, evaluated), gradient = jax.value_and_grad(total, has_aux=True)(at.theta)
    at = at._replace(nullity=evaluated.nullity)
    found = _with_best_lambda(loss, at, evaluated, is_start)
    start = start._replace(at=start.at._replace(nullity=evaluated.nullity))
    start = select(is_start & (found.loss < start.loss), found, start)
    descended = descent.after(
        value,
        gradient,
        jnp.asarray(stage.tolerance),
        curvatures=_curvatures(loss, hyperparameters),
    )
    descent = select(is_start, LbfgsState.start_at(start.at.theta), descended)
    return _StageState(tried + is_start, start, descent)


def _curvatures(loss: Loss, hyperparameters: list[Hyperparameter]) -> np.ndarray | None:
    """A guess at the Hessian's diagonal, if the penalty has one."""
    is_known = all(each.curvature is not None for each in hyperparameters)
    rows = len(loss.observations.points.weights)
    is_small = loss.basis.dim <= LARGEST_GUESSED and rows <= MOST_ROWS_GUESSED
    if not hyperparameters or not is_known or not is_small:
        return None
    guesses = [np.broadcast_to(each.curvature, each.starts.shape[1]) for each in hyperparameters]
    return np.concatenate([[LAMBDA_CURVATURE], [TERM_CURVATURE] * len(loss.terms.names), *guesses])


def _with_best_lambda(
    loss: Loss, at: Iterate, evaluated: LossParts, is_wanted: Bool[Array, ""]
) -> _Best:
    """The iterate with the best of its own λ and, if `is_wanted`, of those on a grid.

    Every third point of the grid is tried, and then the best one's neighbours while they gain.
    """
    grid = jnp.linspace(*loss.bounds(evaluated.system), START_GRID)
    index = np.arange(START_GRID)

    def visit(state: tuple[Array, Array]) -> tuple[Array, Array]:
        pending, terms = state
        chosen = jnp.argmax(pending)
        term = loss.data_term(evaluated.system, grid[chosen])
        terms = jnp.where(index == chosen, jnp.where(jnp.isnan(term), jnp.inf, term), terms)
        pending &= index != chosen
        beside = jnp.isnan(terms) & (jnp.abs(index - jnp.nanargmin(terms)) == 1)
        return jnp.where(pending.any(), pending, beside), terms

    first = (is_wanted & (index % 3 == 0), jnp.nan * grid)
    _, terms = loops.while_loop(lambda state: state[0].any(), visit, first)
    terms = jnp.append(evaluated.data_term, terms)
    terms = jnp.where(jnp.isnan(terms), jnp.inf, terms)
    theta = at.theta.at[0].set(jnp.append(at.theta[0], grid)[jnp.argmin(terms)])
    return _Best(at._replace(theta=theta, anchor=theta), terms.min() + evaluated.prior_term)


def _next_stage_if_over(stages: Stage, state: _LoopState) -> _LoopState:
    """When a stage is over, keep its result if that gains enough, and go on to the next."""
    stage, within = _stage_at(stages, state.stage), state.within
    # A search counts as converged at TOLERANCE, since rounding errors may prevent a tighter one.
    found = within.descent.minimum(jnp.maximum(stage.tolerance, TOLERANCE))
    is_gain = state.best.loss - found.value > stage.bic_penalty
    moved = _Best(within.start.at._replace(theta=found.point), found.value)
    best = select(is_gain, moved, state.best)
    is_skipped = best.loss < jnp.roll(stages.skip_below, -1)[state.stage]
    index = state.stage + 1 + is_skipped
    ended = _LoopState(
        stage=index,
        within=_StageState.first(_stage_at(stages, jnp.minimum(index, stages.total - 1)), best.at),
        best=best,
        before_last_stage=state.best.at,
        converged=jnp.where(is_gain, found.converged, state.converged),
        evaluations=state.evaluations + found.evaluations,
    )
    patience = jnp.where(stage.tolerance >= ROUGH_TOLERANCE, PATIENCE - 1, PATIENCE)
    is_over = (found.evaluations > 0) & within.descent.is_over(stage.max_steps, patience)
    return select(is_over, ended, state)


def _stage_at(stages: Stage, index: Any) -> Stage:
    return jax.tree.map(lambda leaf: leaf[index], stages)


def _loss_in_theta(theta: Vector, inputs: tuple[Loss, Iterate]) -> Scalar:
    loss, at = inputs
    return loss(at._replace(theta=theta))


@functools.partial(compiled, optimise=False)
def _with_implicit_derivatives(loss: Loss, at: Iterate) -> Iterate:
    return at._replace(theta=implicit_minimum(_loss_in_theta, at.theta, (loss, at)))
