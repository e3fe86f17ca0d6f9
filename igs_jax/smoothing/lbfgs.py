"""L-BFGS with a stopping rule, as one traceable loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._arrays import Tensor

TOLERANCE = 1e-5  # on the gradient of a loss that is a logarithm, and so has no unit


def minimise(loss: Callable[[Tensor], Tensor], start: Tensor, max_steps: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The best point, its loss, the number of steps, and whether they converged."""
    import optax

    optimiser = optax.lbfgs(linesearch=optax.scale_by_zoom_linesearch(12, initial_guess_strategy="one"))
    value_and_gradient = optax.value_and_grad_from_state(loss)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, _, point, _, _, state = carry
        value, gradient = value_and_gradient(point, state=state)
        update, state = optimiser.update(gradient, state, point, value=value, grad=gradient, value_fn=loss)
        new_value, new_gradient = (optax.tree.get(state, name) for name in ("value", "grad"))
        better = new_value < value
        slope = jnp.abs(jnp.where(better, new_gradient, gradient)).max()
        done = (slope < TOLERANCE) | ~(value - new_value > 1e-11)
        return steps + 1, done, jnp.where(better, point + update, point), jnp.fmin(value, new_value), slope, state

    carry = (0, False, start, jnp.inf, jnp.inf, optimiser.init(start))
    steps, done, point, value, slope, _ = jax.lax.while_loop(lambda c: (c[0] < max_steps) & ~c[1], step, carry)
    # A line search that stalls on a nearly flat loss has met rounding, not failed.
    return point, value, steps, done & (slope < 100 * TOLERANCE)
