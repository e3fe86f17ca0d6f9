"""Spread row-wise work over the devices of a mesh."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._arrays import host_chunks, namespace, row_count, split_rows
from .._backend import backend
from . import loops
from .padding import pad_rows

Shared = TypeVar("Shared")
RowTree = TypeVar("RowTree")
Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class Devices:
    """A user's mesh, with automatic axes. Rows are spread over all of them."""

    mesh: Mesh

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Devices belong to one process, so what is unpickled runs on a single device."""
        return type(None), ()


def devices_of(mesh: Any) -> Devices | None:
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    return Devices(Mesh(mesh.devices, mesh.axis_names))


def with_automatic_axes(function: Callable[[list[Any]], Result], arrays: list[Any]) -> Result:
    """Leave it to XLA to place the function's arrays.

    On the explicit axes of `jax.make_mesh`, every gather would have to say where its result goes.
    """
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    mesh = next((each for each in meshes if each.explicit_axes), None)
    if mesh is None:
        return function(arrays)
    whole = NamedSharding(mesh, PartitionSpec())
    with jax.sharding.use_abstract_mesh(mesh):
        wrapped: Any = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)
        return wrapped(arrays)


def replicated(tree: Result, mesh: Devices | None) -> Result:
    """Place a whole copy of the tree on every device.

    XLA would leave rows spread out, where no single host can read them.
    """
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh.mesh, PartitionSpec()))


def _on_devices(function: Callable, shared: Any, rows: Any, mesh: Mesh, zeros: bool) -> Any:
    length = -(-row_count(rows) // mesh.size) * mesh.size
    specs = (PartitionSpec(), PartitionSpec(mesh.axis_names))
    mapped = jax.shard_map(
        function, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False
    )
    return mapped(shared, pad_rows(rows, length, zeros=zeros))


def sharded_map(
    function: Callable[[Shared, RowTree], Result],
    shared: Shared,
    rows: RowTree,
    mesh: Devices | None,
) -> Result:
    """Call `function(shared, rows)`, with each device taking some of the rows.

    Every device gets the whole result.
    """
    if mesh is None:
        return function(shared, rows)

    def gathered(shared: Shared, part: RowTree) -> Result:
        return jax.lax.all_gather(function(shared, part), mesh.mesh.axis_names, tiled=True)

    result = _on_devices(gathered, shared, rows, mesh.mesh, zeros=False)
    return jax.tree.map(lambda leaf: leaf[: row_count(rows)], result)


def sharded_sum(
    add: Callable[[Result, RowTree], Result],
    zero: Result,
    rows: RowTree,
    size: int,
    mesh: Devices | None,
) -> Result:
    """Fold `add(total, chunk)` over chunks of rows and over devices. Zero rows must add nothing."""
    size *= backend().chunk_factor

    def fold(total: Result, part: RowTree) -> Result:
        if row_count(part) <= size:
            return add(total, part)
        if namespace(*jax.tree.leaves((total, part))) is np:
            return functools.reduce(add, host_chunks(part, size), total)
        step = jax.checkpoint(lambda carry, chunk: (add(carry, chunk), None))
        return loops.scan(step, total, split_rows(part, size, "constant"))[0]

    if mesh is None:
        return fold(zero, rows)

    def summed(total: Result, part: RowTree) -> Result:
        return jax.lax.psum(fold(total, part), mesh.mesh.axis_names)

    return _on_devices(summed, zero, rows, mesh.mesh, zeros=True)
