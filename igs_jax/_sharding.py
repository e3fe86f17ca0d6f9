"""Spread row-wise work over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from ._arrays import split_rows

AXIS = "rows"


def flat_mesh(mesh: Mesh | None) -> Mesh | None:
    """The user's devices along one automatic axis, whatever the shape and axis types of their mesh."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    return Mesh(mesh.devices.ravel(), (AXIS,))


def _on_devices(function: Callable, shared: Any, rows: Any, mesh: Mesh, mode: str) -> Any:
    count = len(jax.tree.leaves(rows)[0])
    length = -(-count // mesh.size) * mesh.size

    def pad(leaf: Any) -> Any:
        return jnp.pad(leaf, [(0, length - count)] + [(0, 0)] * (leaf.ndim - 1), mode=mode)

    specs = (PartitionSpec(), PartitionSpec(AXIS))
    mapped = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False)
    return mapped(shared, jax.tree.map(pad, rows))


def sharded_map(function: Callable[[Any, Any], Any], shared: Any, rows: Any, mesh: Mesh | None) -> Any:
    """`function(shared, rows)`, each device taking some rows. Every device gets the whole result."""
    if mesh is None:
        return function(shared, rows)
    count = len(jax.tree.leaves(rows)[0])
    result = _on_devices(
        lambda *args: jax.lax.all_gather(function(*args), AXIS, tiled=True), shared, rows, mesh, "edge"
    )
    return jax.tree.map(lambda leaf: leaf[:count], result)


def sharded_sum(add: Callable[[Any, Any], Any], zero: Any, rows: Any, size: int, mesh: Mesh | None) -> Any:
    """Fold `add(total, chunk)` over chunks of rows and over devices. Rows of zeros must add nothing."""

    def fold(total: Any, part: Any) -> Any:
        if len(jax.tree.leaves(part)[0]) <= size:
            return add(total, part)
        step = jax.checkpoint(lambda carry, chunk: (add(carry, chunk), None))
        return jax.lax.scan(step, total, split_rows(part, size, "constant"))[0]

    if mesh is None:
        return fold(zero, rows)
    return _on_devices(lambda *args: jax.lax.psum(fold(*args), AXIS), zero, rows, mesh, "constant")
