"""L-BFGS with a stopping rule, as one traceable loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._arrays import Tensor

TOLERANCE = 1e-5  # on the gradient of a loss that is a logarithm, and so has no unit
LONGEST_STEP = 1.5


class _State(NamedTuple):
    point: Tensor
    value: Tensor
    gradient: Tensor
    step: Tensor
    memory: Any


def minimise(loss: Callable[[Tensor], Tensor], start: Tensor, max_steps: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The best point, its loss, the number of evaluations, and whether they converged.

    optax gives the directions. The line search shares this loop, so that the loss is compiled only once.
    """
    import optax

    optimiser = optax.lbfgs(linesearch=None)

    def advance(point: Tensor, value: Tensor, gradient: Tensor, memory: Any) -> _State:
        options: Any = [optimiser.update(gradient, past, point) for past in (memory, optimiser.init(start))]
        downhill = jnp.vdot(options[0][0], gradient) < 0  # If not, the memory misleads, and is dropped.
        step, memory = jax.tree.map(lambda kept, fresh: jnp.where(downhill, kept, fresh), *options)
        return _State(point, value, gradient, step / jnp.maximum(1, jnp.abs(step).max() / LONGEST_STEP), memory)

    def iterate(carry: tuple[Tensor, Tensor, _State]) -> tuple[Tensor, Tensor, _State]:
        count, _, state = carry
        value, gradient = jax.value_and_grad(loss)(state.point + state.step)
        accepted = (value < state.value + 1e-4 * state.gradient @ state.step) & jnp.isfinite(gradient).all()
        options = (
            advance(state.point + state.step, value, gradient, state.memory),
            state._replace(step=state.step / 3),
        )
        state = jax.tree.map(lambda moved, shorter: jnp.where(accepted, moved, shorter), *options)
        stalled = ~accepted & ~(-state.gradient @ state.step > 1e-10)
        return count + 1, (jnp.abs(state.gradient).max() < TOLERANCE) | stalled, state

    first = _State(start, jnp.inf, jnp.zeros_like(start), jnp.zeros_like(start), optimiser.init(start))
    count, done, state = jax.lax.while_loop(lambda c: (c[0] < max_steps) & ~c[1], iterate, (0, False, first))
    # A line search that stalls on a nearly flat loss has met rounding, not failed.
    return state.point, state.value, count, done & (jnp.abs(state.gradient).max() < 100 * TOLERANCE)
