"""Round numbers of rows up to a few sizes, so that a few rows more or less compile nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import is_traced, outside_transforms, row_count

RowTree = TypeVar("RowTree")


def padded_length(count: int) -> int:
    """The next of eight sizes in each doubling, which adds at most an eighth to a long array."""
    step = max(8, 2 ** (count.bit_length() - 4))
    return -(-count // step) * step


def pad_rows(rows: RowTree, length: int, *, zeros: bool = False) -> RowTree:
    """Lengthen every leaf with copies of its last row, or with zeros."""

    def pad(leaf: Any) -> Any:
        if len(leaf) == length:
            return leaf
        xp = jnp if is_traced(leaf) else np
        leaf = xp.asarray(leaf)
        filler = xp.zeros_like(leaf[-1:]) if zeros else leaf[-1:]
        return xp.concatenate([leaf, xp.repeat(filler, length - len(leaf), axis=0)])

    return jax.tree.map(pad, rows)


def rearranged(array: Any, change: Callable[[Any], Any]) -> Any:
    """Slice or reshape an array. JAX would compile that for every shape, so the host does it."""
    if is_traced(array) or not isinstance(array, jax.Array):
        return change(array)
    with outside_transforms():
        if len(array.sharding.device_set) > 1:
            return change(array)
        return jax.device_put(
            change(np.asarray(array)), array.sharding if array.committed else None
        )


def member_of(batch: RowTree, index: Any) -> RowTree:
    return jax.tree.map(lambda leaf: rearranged(leaf, lambda array: array[index]), batch)


def trim_rows(rows: RowTree, count: int) -> RowTree:
    def trim(leaf: Any) -> Any:
        return leaf if len(leaf) <= count else rearranged(leaf, lambda array: array[:count])

    return jax.tree.map(trim, rows)


def by_rows(function: Callable[..., RowTree], rows: Any, *shared: Any) -> RowTree:
    """`function(rows, *shared)`, for a compiled function whose results have the same rows."""
    if is_traced(rows, shared):
        return function(rows, *shared)
    count = row_count(rows)
    return trim_rows(function(pad_rows(rows, padded_length(count)), *shared), count)
