"""Map a function over a study's repetitions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays import row_count
from ..runtime.sharding import Devices, replicated, sharded_map


def map_on_devices(function: Callable, shared: Any, rows: Any, mesh: Devices | None) -> Any:
    """Call `function(shared, rows)`, with each device taking some of the rows."""
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def run(arrays: Any, rows: Any) -> Any:
        return function(eqx.combine(arrays, rest), rows)

    return replicated(sharded_map(run, arrays, rows, mesh), mesh)


def for_each(function: Callable, rows: Any) -> Any:
    if row_count(rows) == 1:  # Batched loops run slower, even in a batch of one.
        found = function(jax.tree.map(lambda leaf: leaf[0], rows))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], found)
    return jax.vmap(function)(rows)
