"""Round numbers of rows up to a few sizes, so that a few rows more or less compile nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import is_on_accelerator, is_traced, outside_transforms, row_count

RowTree = TypeVar("RowTree")
# Up to SHORT rows, evaluating takes far less time than compiling, so lengths are powers of two.
SHORTEST, SHORT = 128, 2048


def padded_length(count: int) -> int:
    """The next of eight sizes in each doubling, which adds at most an eighth to a long array."""
    step = max(8, 2 ** (count.bit_length() - 4))
    return -(-count // step) * step


def pad_rows(rows: RowTree, length: int, *, zeros: bool = False) -> RowTree:
    """Lengthen every leaf with copies of its last row, or with zeros."""

    def longer(leaf: Any) -> Any:
        xp = jnp if is_traced(leaf) or is_on_accelerator(leaf) else np
        leaf = xp.asarray(leaf)
        filler = xp.zeros_like(leaf[-1:]) if zeros else leaf[-1:]
        return xp.concatenate([leaf, xp.repeat(filler, length - len(leaf), axis=0)])

    def pad(leaf: Any) -> Any:
        if len(leaf) == length:
            return leaf
        return rearranged(leaf, longer) if is_on_accelerator(leaf) else longer(leaf)

    return jax.tree.map(pad, rows)


def rearranged(array: Any, change: Callable[[Any], Any]) -> Any:
    """Slice or reshape an array. On a CPU NumPy does it, where JAX would compile for each shape."""
    if is_traced(array) or not isinstance(array, jax.Array):
        return change(array)
    with outside_transforms():
        if len(array.sharding.device_set) > 1 or is_on_accelerator(array):
            return change(array)
        return jax.device_put(
            change(np.asarray(array)), array.sharding if array.committed else None
        )


def member_of(batch: RowTree, index: Any) -> RowTree:
    def member(leaf: Any) -> Any:
        if not eqx.is_array(leaf):  # such as a network's activation function
            return leaf
        if is_traced(index):
            return jnp.asarray(leaf)[index]
        return rearranged(leaf, lambda array: array[index])

    return jax.tree.map(member, batch)


def trim_rows(rows: RowTree, count: int) -> RowTree:
    def trim(leaf: Any) -> Any:
        return leaf if len(leaf) <= count else rearranged(leaf, lambda array: array[:count])

    return jax.tree.map(trim, rows)


def by_rows(function: Callable[..., RowTree], rows: Any, *shared: Any) -> RowTree:
    """Call a compiled function on padded rows, and trim its results to the same rows again."""
    if is_traced(rows, shared):
        return function(rows, *shared)
    count = row_count(rows)
    is_short = 0 < count <= SHORT
    length = max(SHORTEST, 2 ** (count - 1).bit_length()) if is_short else padded_length(count)
    return trim_rows(function(pad_rows(rows, length), *shared), count)
