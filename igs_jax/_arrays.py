"""Helpers that let one piece of code serve host (NumPy) and traced (JAX) arrays."""

import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
import numpy as np

Tensor = Any  # A NumPy array or a JAX array, traced or not.


def require_x64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            "igs_jax needs 64-bit floats. Add this line at the start of your program:\n"
            '    import jax; jax.config.update("jax_enable_x64", True)'
        )


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def known_value(array: Tensor) -> np.ndarray | None:
    """The array's value, if there is one: there is under `grad`, but not under `jit` or `vmap`."""
    if isinstance(array, jax.core.Tracer):
        array = array.to_concrete_value()
    return None if array is None else np.asarray(array)


def namespace(*arrays: Tensor) -> Any:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def as_floats(array: Any, name: str) -> Tensor:
    """Float64, and on the host unless traced, so that checking an input compiles nothing."""
    if is_traced(array):
        return jnp.asarray(array, dtype=float)
    try:
        if np.iscomplexobj(array):
            raise TypeError("they are complex")
        if isinstance(array, np.ma.MaskedArray):
            return np.ma.filled(array.astype(float), np.nan)
        return np.asarray(array, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def as_leaf(array: Any, name: str) -> Tensor:
    """A float64 JAX array for a module's field. It stays concrete even when made during a trace."""
    require_x64()
    array = as_floats(array, name)
    if is_traced(array):
        return array
    with jax.extend.core.take_current_trace():
        return jax.device_put(np.array(array))


def first_index(mask: Tensor) -> Any:
    index = tuple(int(i) for i in np.argwhere(mask)[0])
    return index[0] if len(index) == 1 else index


def listing(items: Any, most: int = 8) -> str:
    items = list(items)
    return ", ".join(str(item) for item in items[:most]) + (", ..." if len(items) > most else "")


def digest(*parts: Any) -> str:
    """A hash of the contents of nested tuples and lists of arrays and plain values."""
    state = hashlib.blake2b(digest_size=16)
    leaves, structure = jax.tree.flatten(parts)
    state.update(str(structure).encode())
    for leaf in leaves:
        array = np.ascontiguousarray(leaf)
        state.update(str(array.shape).encode() + array.tobytes())
    return state.hexdigest()


class Keyed:
    """Host data in a static field. Two such objects share compiled code when their keys are equal."""

    key: Any

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and type(other) is type(self) and self.key == other.key

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"


class Handle(eqx.Module):
    """A module whose methods can go straight into `jax.jit`, which hashes them. Arrays have no hash."""

    def __hash__(self) -> int:
        return id(self)


def split_rows(rows: Any, size: int, mode: str = "edge") -> Any:
    """Reshape each leaf to (chunks, at most `size`, ...), padding the last chunk."""
    count = len(jax.tree.leaves(rows)[0])
    chunks = max(1, -(-count // size))
    length = -(-count // chunks)

    def split(leaf: Tensor) -> Tensor:
        padding = [(0, chunks * length - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode=mode).reshape(chunks, length, *leaf.shape[1:])

    return jax.tree.map(split, rows)


def map_rows(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """Apply a row-wise function in chunks, which keeps its intermediates in cache."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return function(rows)
    chunks = jax.lax.map(jax.checkpoint(function), split_rows(rows, size))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], chunks)


def safe_sqrt(array: Tensor) -> Tensor:
    """A square root that is zero, with a zero derivative, where rounding left nothing positive."""
    xp = namespace(array)
    empty = array <= 0
    return xp.where(empty, 0.0, xp.sqrt(xp.where(empty, 1.0, array)))
