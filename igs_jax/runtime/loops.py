"""JAX's loops, made fit for a user's `shard_map`.

There, a loop's state must vary over the same devices from the start as it does after a step.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

State = TypeVar("State")


def _varying_like_result(step: Callable[[State], State], state: State) -> State:
    """A `where` takes on the type of both branches, and XLA drops the one that is never taken."""
    while jax.sharding.get_abstract_mesh().manual_axes:
        types = jax.tree.map(jax.typeof, state)
        later = jax.lax.stop_gradient(step(state))
        state = jax.tree.map(lambda new, old: jnp.where(False, new, old), later, state)
        if jax.tree.leaves(jax.tree.map(jax.typeof, state)) == jax.tree.leaves(types):
            break
    return state


def while_loop(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    def guarded(state: State) -> State:
        going = unfinished(state)
        return jax.tree.map(lambda new, old: jnp.where(going, new, old), step(state), state)

    return jax.lax.while_loop(unfinished, step, _varying_like_result(guarded, state))


def scan(
    step: Callable[[State, Any], tuple[State, Any]],
    state: State,
    rows: Any = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[State, Any]:
    def first_step(state: State) -> State:
        return step(state, jax.tree.map(lambda leaf: leaf[0], rows))[0]

    return jax.lax.scan(step, _varying_like_result(first_step, state), rows, length, reverse)
