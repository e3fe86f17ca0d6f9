"""Minimise the loss of `landscape.py`, stage by stage.

Starts, line searches and stages are all steps of one loop, so the loss is traced and compiled
once. The loop can pause after any step, to report its progress or be interrupted.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._arrays import AnyArray, Scalar, Tree, is_traced, select, stop_gradient
from ..model.observations import Readings
from ..model.system import LogRange, System, with_stiff_limit
from ..penalties.base import Penalty
from ..runtime import loops, user_code
from ..runtime.compiling import compiled, running_seldom
from ..runtime.implicit import implicit_minimum
from .criteria import REML
from .landscape import LIKELIHOOD_FLOOR, TOP_MARGIN, Landscape, Point, Task, Terms
from .lbfgs import PATIENCE, Descent, Vector
from .search import choose_lambda
from .stages import ROUGH_TOLERANCE, Stage, stages_of

START_GRID = 14  # values of λ that are tried at each start
# A step's time grows with the basis. So many functions, summed over steps, take about a second.
WORK_BETWEEN_PAUSES = 16_000
ENDLESS = np.iinfo(np.int32).max


def _member(batch: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, batch)


class _Reached(NamedTuple):
    point: Point
    loss: Scalar


class _Attempt(NamedTuple):
    """One stage under way. It tries its starts, and then moves all that is in use."""

    tried: Int[Array, ""]
    start: _Reached  # the best so far
    descent: Descent

    @staticmethod
    def at(stage: Stage, current: Point) -> "_Attempt":
        point = stage.start(0, current)
        start = _Reached(point, jnp.array(jnp.inf))
        return _Attempt(jnp.array(0), start, Descent.start_at(point.numbers))


class _Search(NamedTuple):
    stage: Int[Array, ""]
    attempt: _Attempt
    reached: _Reached  # by the stages that are over
    before_last_stage: Point
    converged: Bool[Array, ""]
    evaluations: Int[Array, ""]


class _Begun(NamedTuple):
    landscape: Landscape
    stages: Stage
    search: _Search


@compiled
def _begin(task: Task, max_steps: Int[AnyArray, ""], last_steps: Int[AnyArray, ""]) -> _Begun:
    landscape = Landscape.of(task)
    held = stop_gradient(landscape).with_known()
    stages = stages_of(held, max_steps, last_steps)
    origin = held.origin()
    attempt = _Attempt.at(_member(stages, 0), origin)
    reached = _Reached(origin, jnp.array(jnp.inf))
    search = _Search(jnp.array(0), attempt, reached, origin, jnp.array(False), jnp.array(0))
    # Weak types would not last, and `_advance` would be compiled again after its first pause.
    return _Begun(landscape, stages, jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), search))


def _with_best_lambda(
    landscape: Landscape, point: Point, terms: Terms, count: Int[Array, ""]
) -> _Reached:
    """The best of the point's own λ, and of `count` on a grid."""
    grid = jnp.linspace(*landscape.bounds(terms.system), START_GRID)

    def visit(state: tuple[Array, Scalar, Scalar]) -> tuple[Array, Scalar, Scalar]:
        index, best, least = state
        misfit = landscape.misfit(terms.system, grid[index])
        return index + 1, *select(misfit < least, (grid[index], misfit), (best, least))

    own = jnp.where(jnp.isnan(terms.misfit), jnp.inf, terms.misfit)
    first = (jnp.array(0), point.numbers[0], own)
    _, log_ratio, misfit = loops.while_loop(lambda state: state[0] < count, visit, first)
    numbers = point.numbers.at[0].set(log_ratio)
    return _Reached(point._replace(numbers=numbers, anchor=numbers), misfit + terms.rest)


def _evaluated(landscape: Landscape, stage: Stage, search: _Search) -> _Attempt:
    """The attempt after one more evaluation of the loss."""
    tried, start, descent = search.attempt
    is_start = tried < stage.start_count
    next_start = stage.start(tried, search.reached.point)._replace(nullity=start.point.nullity)
    point = select(is_start, next_start, start.point._replace(numbers=descent.trial))

    def loss(numbers: Vector) -> tuple[Scalar, Terms]:
        terms = landscape.terms(point._replace(numbers=numbers))
        return terms.misfit + terms.rest, terms

    (value, terms), gradient = jax.value_and_grad(loss, has_aux=True)(point.numbers)
    point = point._replace(nullity=terms.nullity)
    found = _with_best_lambda(landscape, point, terms, START_GRID * is_start)
    start = start._replace(point=start.point._replace(nullity=terms.nullity))
    start = select(is_start & (found.loss < start.loss), found, start)
    descended = descent.after(value, gradient, jnp.asarray(stage.tolerance))
    descent = select(is_start, Descent.start_at(start.point.numbers), descended)
    return _Attempt(tried + is_start, start, descent)


def _step(landscape: Landscape, stages: Stage, search: _Search) -> _Search:
    stage = _member(stages, search.stage)
    attempt = _evaluated(landscape, stage, search)
    found = attempt.descent.minimum(jnp.asarray(stage.tolerance))
    is_gain = search.reached.loss - found.value > stage.price
    moved = _Reached(attempt.start.point._replace(numbers=found.point), found.value)
    reached = select(is_gain, moved, search.reached)
    is_skipped = reached.loss < jnp.roll(stages.enough, -1)[search.stage]
    index = search.stage + 1 + is_skipped
    following = _member(stages, jnp.minimum(index, stages.total - 1))
    ended = _Search(
        stage=index,
        attempt=_Attempt.at(following, reached.point),
        reached=reached,
        before_last_stage=search.reached.point if stages.total > 1 else reached.point,
        converged=jnp.where(is_gain, found.converged, search.converged),
        evaluations=search.evaluations + found.evaluations,
    )
    patience = jnp.where(stage.tolerance > ROUGH_TOLERANCE, PATIENCE - 1, PATIENCE)
    is_over = (found.evaluations > 0) & attempt.descent.is_over(stage.max_steps, patience)
    return select(is_over, ended, search._replace(attempt=attempt))


# This program is several times the size of any other.
@functools.partial(compiled, keep=4, optimise=True)
def _advance(begun: _Begun, steps: Int[AnyArray, ""]) -> _Search:
    landscape, stages, search = stop_gradient(begun)
    landscape = landscape.with_known()
    return loops.while_loop(
        lambda state: (state[0] < steps) & (state[1].stage < stages.total),
        lambda state: (state[0] + 1, _step(landscape, stages, state[1])),
        (jnp.array(0), search),
    )[1]


def _loss(numbers: Vector, inputs: tuple[Landscape, Point]) -> Scalar:
    landscape, point = inputs
    terms = landscape.with_known().terms(point._replace(numbers=numbers))
    return terms.misfit + terms.rest


class Setting(NamedTuple):
    penalty: Penalty
    lambda_ratio: Scalar  # λ over the `lambda_scale` of the system with this penalty


class Learned(NamedTuple):
    final: Setting
    before_last_stage: Setting
    given: Penalty  # in the same pytree structure as the others
    point: Point
    converged: Bool[Array, ""]
    evaluations: Int[Array, ""]
    is_minimum: bool = True  # or else `final` is a user's choice


@compiled
def _at_minimum(landscape: Landscape, point: Point) -> Point:
    """With the minimum's derivatives."""
    return point._replace(numbers=implicit_minimum(_loss, point.numbers, (landscape, point)))


@compiled
def setting_at(landscape: Landscape, point: Point) -> Setting:
    return Setting(landscape.with_known().penalty_at(point), jnp.exp(point.numbers[0]))


@running_seldom()
def learn(
    task: Task, max_steps: int, last_steps: int, report: Callable[[int], Any] | None = None
) -> tuple[Landscape, Learned]:
    """`report` is told the number of steps taken, about once a second."""
    begun = _begin(task, np.array(max_steps), np.array(last_steps))
    landscape, origin = begun.landscape, begun.search.reached.point
    can_pause = not is_traced(begun) and None not in user_code.fingerprints(task)
    steps = np.array(max(1, WORK_BETWEEN_PAUSES // task.basis.dim) if can_pause else ENDLESS)
    search = _advance(begun, steps)
    # Unlike reading a number, this wait can be interrupted.
    while can_pause and int(search.stage.block_until_ready()) < begun.stages.total:
        if report is not None:
            report(int(search.evaluations) + int(search.attempt.descent.evaluations))
        search = _advance(begun._replace(search=search), steps)
    return landscape, Learned(
        final=setting_at(landscape, _at_minimum(landscape, search.reached.point)),
        before_last_stage=setting_at(landscape, search.before_last_stage),
        given=setting_at(landscape, origin).penalty,
        point=search.reached.point,
        converged=search.converged,
        evaluations=search.evaluations,
    )


@functools.partial(compiled, keep=4, optimise=True)
def loss_at(landscape: Landscape, point: Point, numbers: Vector) -> Scalar:
    """Half of the loss, which makes it a negative log density."""
    return _loss(numbers, (landscape, point)) / 2


@compiled
def likeliest_lambda(system: System, readings: Readings) -> Scalar:
    """For one run under a penalty that is already learned, and with the floor that `learn` has."""
    statistics = system.from_origin(system.model.observations.points.statistics(readings))
    low, high = system.log_range
    floor = jnp.log(stop_gradient(system.lambda_scale) * LIKELIHOOD_FLOOR)
    bounds = LogRange(jnp.where(statistics.count < system.model.dim, floor, low), high - TOP_MARGIN)
    system = dataclasses.replace(with_stiff_limit(system), log_range=bounds)
    return choose_lambda(system, statistics, REML()).lam
