"""Minimise the loss of `landscape.py`, taking up one hyperparameter after another."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Scalar, Tree, select, stop_gradient
from ..model.observations import Readings
from ..model.system import LogRange, System, nullity_of, with_stiff_limit
from ..penalties.base import Penalty
from ..penalties.hyperparameters import Hyperparameter
from ..runtime import loops
from ..runtime.compiling import compiled
from ..runtime.implicit import implicit_minimum
from .criteria import REML
from .landscape import LIKELIHOOD_FLOOR, TOP_MARGIN, Earlier, Landscape, Point, Task, owners_of
from .lbfgs import Vector, minimise
from .search import choose_lambda

# The expected gain at which to stop. Parameters with a prior are then within a few hundredths of
# their standard errors. The others are found more exactly, as a user's criterion may be very flat.
TOLERANCE_WITH_PRIOR = 2e-3
TOLERANCE = 1e-7
ROUGH_TOLERANCE = 0.3
ROUNDING = 1e-6  # A smaller fall in the log score is no gain.
START_GRID = 14  # values of λ that are tried at each start


class _Stage(NamedTuple):
    """Taking up one hyperparameter. Each field has a leading axis of stages until they run."""

    starts: Float[AnyArray, "*stages rows free"]
    start_count: Int[AnyArray, "*stages"]
    slots: Bool[AnyArray, "*stages free"]
    takes_up: Bool[AnyArray, "*stages hyperparameters"]
    price: Float[AnyArray, "*stages"]  # what the loss must fall by
    tolerance: Float[AnyArray, "*stages"]
    max_steps: Int[AnyArray, "*stages"]


def _stages(landscape: Landscape, max_steps: Int[Array, ""], last_steps: Int[Array, ""]) -> _Stage:
    """`last_steps` are those of the last stage, unless that has to earn its place."""
    hyperparameters = landscape.hyperparameters
    count = landscape.count
    owners = owners_of(hyperparameters)
    rows = max([1, *(len(each.starts) for each in hyperparameters)])
    indices = np.arange(len(hyperparameters))
    free_of_charge = np.array(-np.inf)
    lambda_alone = _Stage(
        starts=jnp.zeros((rows, len(owners))),
        start_count=np.array(1),
        slots=np.zeros(len(owners), bool),
        takes_up=np.zeros(len(indices), bool),
        price=free_of_charge,
        tolerance=np.array(TOLERANCE),
        max_steps=max_steps,
    )
    has_prior = [bool(each.prior_precision) or landscape.has_own_prior for each in hyperparameters]
    # It gives the loss that a first hyperparameter has to beat, which one with a prior need not.
    stages = [] if any(has_prior[:1]) else [lambda_alone]
    for index, each in enumerate(hyperparameters):
        slots = owners == index
        # Schwarz's rule: noise alone seldom gains log N for each parameter.
        price = each.freedom * jnp.log(count) + ROUNDING * count
        stage = _Stage(
            starts=jnp.zeros((rows, len(owners))).at[: len(each.starts), slots].set(each.starts),
            start_count=np.array(len(each.starts)),
            slots=slots,
            takes_up=indices == index,
            price=free_of_charge if has_prior[index] else price,
            tolerance=np.array(TOLERANCE_WITH_PRIOR if each.prior_precision else TOLERANCE),
            max_steps=max_steps,
        )
        stages.append(stage)
    if landscape.task.earlier is not None:
        stages = _resumed(stages, landscape.task.earlier, hyperparameters, has_prior)
    # A stage that the next one moves on from, whatever it gains, only has to be a good start.
    for index in range(len(stages) - 1):
        if all(stage.price is free_of_charge for stage in stages[index:]):
            stages[index] = stages[index]._replace(tolerance=np.array(ROUGH_TOLERANCE))
    if stages[-1].price is free_of_charge:
        stages[-1] = stages[-1]._replace(max_steps=last_steps)
    return jax.tree.map(lambda *fields: jnp.stack(fields), *stages)


def _resumed(
    stages: list[_Stage],
    earlier: Earlier,
    hyperparameters: list[Hyperparameter],
    has_prior: list[bool],
) -> list[_Stage]:
    """Take up at once all that moved before, from where it ended."""
    if not hyperparameters:
        return stages

    def has_moved(each: Hyperparameter) -> Bool[Array, ""]:
        own = [getattr(earlier.penalty, name) for name in each.held]
        pairs = zip(jax.tree.leaves(own), jax.tree.leaves(list(each.held.values())))
        return jnp.array([jnp.any(new != old) for new, old in pairs if eqx.is_array(new)]).any()

    owners = owners_of(hyperparameters)
    moving = jnp.array(
        [prior or has_moved(each) for prior, each in zip(has_prior, hyperparameters)]
    )
    ended = [
        each.encode(earlier.penalty) if each.encode else each.starts[0] for each in hyperparameters
    ]
    numbers = jnp.concatenate([jnp.log(earlier.lambda_ratio)[None], *ended])

    stage = stages[0]._replace(
        starts=jnp.broadcast_to(numbers, stages[0].starts.shape),
        start_count=np.array(1),
        slots=jnp.append(moving, True)[owners],
        takes_up=moving,
        tolerance=stages[-1].tolerance,
    )
    return [stage]


class _Progress(NamedTuple):
    point: Point
    loss: Scalar
    converged: Bool[Array, ""]
    evaluations: Int[Array, ""]


class _Starts(NamedTuple):
    tried: Int[Array, ""]
    best: Point
    loss: Scalar


def _best_start(landscape: Landscape, current: Point, stage: _Stage) -> Point:
    def try_start(state: _Starts) -> _Starts:
        numbers = jnp.where(stage.slots, stage.starts[state.tried], current.numbers)
        point = Point(numbers, numbers, current.moving | stage.takes_up, state.best.nullity)
        system = landscape.system_at(point)
        if landscape.task.criterion.needs_logdet:
            nullity = jnp.where(jnp.isnan(point.nullity), nullity_of(system), point.nullity)
            point = point._replace(nullity=nullity)
        system = landscape.with_limit(system, point.nullity)
        grid = jnp.append(jnp.linspace(*landscape.bounds(system), START_GRID), numbers[0])
        losses = jax.lax.map(lambda log_ratio: landscape.misfit(system, log_ratio), grid)
        losses = jnp.where(jnp.isnan(losses), jnp.inf, losses) + landscape.prior(point)
        numbers = numbers.at[0].set(grid[jnp.argmin(losses)])
        point = point._replace(numbers=numbers, anchor=numbers)
        found = _Starts(state.tried, point, losses.min())
        return select(found.loss < state.loss, found, state)._replace(tried=state.tried + 1)

    first = _Starts(jnp.array(0), current, jnp.array(jnp.inf))
    return loops.while_loop(lambda s: s.tried < stage.start_count, try_start, first).best


def _optimise(landscape: Landscape, stages: _Stage) -> _Progress:
    """The progress after each stage. A stage tries its starts, then moves all that is in use."""

    def run(progress: _Progress, stage: _Stage) -> tuple[_Progress, _Progress]:
        start = _best_start(landscape, progress.point, stage)
        found = minimise(
            lambda numbers, _: (landscape.loss(start._replace(numbers=numbers)), None),
            start.numbers,
            jnp.asarray(stage.tolerance),
            stage.max_steps,
        )
        evaluations = progress.evaluations + found.evaluations
        moved = _Progress(
            start._replace(numbers=found.point), found.value, found.converged, evaluations
        )
        stayed = progress._replace(evaluations=evaluations)
        progress = select(progress.loss - found.value > stage.price, moved, stayed)
        return progress, progress

    first = _Progress(landscape.origin(), jnp.array(jnp.inf), jnp.array(False), jnp.array(0))
    return loops.scan(run, first, stages)[1]


def _loss(numbers: Vector, inputs: tuple[Landscape, Point]) -> Scalar:
    landscape, point = inputs
    return landscape.loss(point._replace(numbers=numbers))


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


def _member(batch: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, batch)


def _learn(task: Task, max_steps: Int[Array, ""], last_steps: Int[Array, ""]) -> Learned:
    landscape = Landscape.of(task)
    held = stop_gradient(landscape)
    held = held._replace(known=held.hyperparameters)
    history = _optimise(held, _stages(held, max_steps, last_steps))
    decoder = landscape._replace(known=landscape.hyperparameters)

    def setting(point: Point) -> Setting:
        return Setting(decoder.penalty_at(point), jnp.exp(point.numbers[0]))

    last = _member(history, -1)
    numbers = implicit_minimum(_loss, last.point.numbers, (landscape, last.point))
    return Learned(
        final=setting(last.point._replace(numbers=numbers)),
        before_last_stage=setting(_member(history.point, max(len(history.loss) - 2, 0))),
        given=decoder.penalty_at(decoder.origin()),
        point=last.point,
        converged=last.converged,
        evaluations=last.evaluations,
    )


# These programs are several times the size of any other.
learn = compiled(_learn, keep=4, optimise=True)
prepare = compiled(Landscape.of, keep=4)


@functools.partial(compiled, keep=4, optimise=True)
def loss_at(landscape: Landscape, point: Point, numbers: Vector) -> Scalar:
    """Half of the loss, which makes it a negative log density."""
    return _loss(numbers, (landscape._replace(known=landscape.hyperparameters), point)) / 2


@compiled
def setting_at(landscape: Landscape, point: Point, numbers: Vector) -> Setting:
    return Setting(landscape.penalty_at(point._replace(numbers=numbers)), jnp.exp(numbers[0]))


@compiled
def likeliest_lambda(system: System, readings: Readings) -> Scalar:
    """For one run under a penalty that is already learned, and with the floor that `learn` has."""
    statistics = system.from_origin(system.model.observations.points.statistics(readings))
    low, high = system.log_range
    floor = jnp.log(stop_gradient(system.lambda_scale) * LIKELIHOOD_FLOOR)
    bounds = LogRange(jnp.where(statistics.count < system.model.dim, floor, low), high - TOP_MARGIN)
    system = dataclasses.replace(with_stiff_limit(system, nullity_of(system)), log_range=bounds)
    return choose_lambda(system, statistics, REML()).lam
