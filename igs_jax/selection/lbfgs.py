"""L-BFGS with a stopping rule, as one traceable loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Scalar, select
from ..runtime import loops

MEMORY = 30  # pairs of steps and gradients; each costs nothing beside an evaluation
LONGEST_STEP = 2.0  # The numbers are logarithms or standard scores, so this is far.
SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
# A line search that ends with this many tolerances still to gain has met rounding errors in the
# loss. With more to gain, it has failed.
NEGLIGIBLE = 100.0
ROUNDING = 1e-9  # of the loss

Vector = Float[Array, " free"]


class Minimum(NamedTuple):
    point: Vector
    value: Scalar
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""]
    remaining: Scalar  # the gain that another step would expect
    step: Vector  # that one
    warm_start: Any  # as the loss returned it at `point`


class _Ray(NamedTuple):
    """The best point so far, and the direction to search from it."""

    point: Vector
    value: Scalar
    gradient: Vector
    direction: Vector
    memory: Any
    warm_start: Any

    @property
    def expected_gain(self) -> Scalar:
        return -self.gradient @ self.direction


class _State(NamedTuple):
    line: _Ray
    fraction: Scalar  # of the direction, to try next
    evaluations: Int[Array, ""]
    small_gains: Int[Array, ""]  # in a row
    finished: Bool[Array, ""]


def minimise(
    loss: Callable[[Vector, Any], tuple[Scalar, Any]],
    start: Vector,
    tolerance: Scalar,
    max_steps: int | Int[AnyArray, ""],
    patience: int = 3,
    warm_start: Any = None,
) -> Minimum:
    """Stop when `patience` steps in a row expect to gain less than `tolerance`.

    A loss with an iteration of its own returns where that ended, beside its value. It gets the
    best point's back as its `warm_start`.

    optax gives the directions. The line search shares this loop, so the loss is compiled once.
    """
    import optax

    optimiser = optax.lbfgs(memory_size=MEMORY, linesearch=None)

    def descent(point: Vector, gradient: Vector, memory: Any) -> tuple[Vector, Any]:
        direction: Any
        direction, memory = optimiser.update(gradient, memory, point)
        # A memory that points uphill misleads, and is dropped.
        steepest = -gradient / jnp.maximum(1, jnp.linalg.norm(gradient))
        direction, memory = select(
            gradient @ direction < 0, (direction, memory), (steepest, optimiser.init(start))
        )
        return direction / jnp.maximum(1, jnp.linalg.norm(direction) / LONGEST_STEP), memory

    def step(state: _State) -> _State:
        line = state.line
        point = line.point + state.fraction * line.direction
        (value, ended), gradient = jax.value_and_grad(loss, has_aux=True)(point, line.warm_start)
        enough = line.value - SUFFICIENT_DECREASE * state.fraction * line.expected_gain
        # Where rounding hides the loss's fall, a flatter slope shows it (Hager and Zhang).
        is_level = jnp.abs(value - line.value) + line.expected_gain < ROUNDING * jnp.abs(value)
        is_flatter = jnp.abs(gradient @ line.direction) < line.expected_gain / 2
        accepted = ((value < enough) | (is_level & is_flatter)) & jnp.isfinite(gradient).all()
        direction, memory = descent(point, gradient, line.memory)
        line = select(accepted, _Ray(point, value, gradient, direction, memory, ended), line)
        fraction = jnp.where(accepted, 1.0, state.fraction / 3)
        small = ~(fraction * line.expected_gain > tolerance)
        small_gains = jnp.where(small, state.small_gains + 1, 0)
        return _State(line, fraction, state.evaluations + 1, small_gains, small_gains >= patience)

    def unfinished(state: _State) -> Bool[Array, ""]:
        return (state.evaluations < max_steps) & ~state.finished

    zero = jnp.zeros_like(start)
    nowhere = _Ray(start, jnp.array(jnp.inf), zero, zero, optimiser.init(start), warm_start)
    first = _State(nowhere, jnp.ones(()), jnp.array(0), jnp.array(0), jnp.array(False))
    final = loops.while_loop(unfinished, step, first)
    line = final.line
    remaining = jnp.where(jnp.isfinite(line.value), line.expected_gain, jnp.inf)
    converged = remaining < NEGLIGIBLE * tolerance
    return Minimum(
        point=line.point,
        value=line.value,
        evaluations=final.evaluations,
        converged=converged,
        remaining=remaining,
        step=line.direction,
        warm_start=line.warm_start,
    )
