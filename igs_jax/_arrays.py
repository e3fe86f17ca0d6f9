"""Helpers that let one piece of code serve host (NumPy) and traced (JAX) arrays."""

import contextlib
import functools
import hashlib
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ._backend import backend, default_device

# Added where a zero would be divided by, or have its log taken. Its cube is still a float.
TINY = 1e-100

AnyArray = Array | np.ndarray
Scalar = Float[Array, ""]
Number = float | np.floating | Float[AnyArray, ""]
Tree = TypeVar("Tree")
SameArray = TypeVar("SameArray", bound=AnyArray)
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")
Function = TypeVar("Function", bound=Callable)


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_on_accelerator(array: object) -> bool:
    """Whether this is an array on the device in use, from which the host would have to copy it."""
    if backend().shares_host_memory or is_traced(array) or not isinstance(array, jax.Array):
        return False
    return array.devices() == {default_device()}


def known_value(array: Any) -> np.ndarray | None:
    """The array's value, if there is one: there is under `grad`, but not under `jit` or `vmap`."""
    if is_traced(array):
        array = jax.lax.stop_gradient(array)
    return None if is_traced(array) else np.asarray(array)


def unless_traced(check: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Skip a check or a warning when its arguments are traced. Only a status can tell then."""

    @functools.wraps(check)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        if not is_traced(args, kwargs):
            check(*args, **kwargs)

    return call


def outside_transforms() -> contextlib.AbstractContextManager[Any]:
    """Run JAX operations at once, whatever `jit`, `vmap` or `grad` surrounds the caller."""
    return jax.core.eval_context()


def with_standard_promotion(function: Function) -> Function:
    """Run a function with JAX's standard promotion of ranks and types, even if a user's is strict.

    JAX calls a custom derivative's rule long after the function, so each rule needs this too.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return cast(Function, call)


def stop_gradient(tree: Tree) -> Tree:
    """Stop the gradient of a pytree whose leaves need not all be arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def select(condition: Bool[Array, "..."], if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees, as `where` does. The condition's axes are every leaf's first."""

    def choose(first: Any, second: Any) -> Any:
        if first is second or not eqx.is_array(first):
            return first
        extra = (1,) * (jnp.ndim(first) - condition.ndim)
        return jnp.where(condition.reshape(condition.shape + extra), first, second)

    return jax.tree.map(choose, if_true, if_false)


def namespace(*arrays: object) -> Any:
    """The module, `jax.numpy` or `numpy`, that suits these arrays."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def as_floats(array: Any, name: str) -> Float[AnyArray, "..."]:
    """Convert to float64, on the host unless traced, so that checking an input compiles nothing."""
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


def as_leaf(array: Any, name: str) -> Float[Array, "..."]:
    """A float64 JAX array for a module's field. It stays concrete even when made during a trace."""
    array = as_floats(array, name)
    if isinstance(array, jax.Array):
        return array
    with outside_transforms(), jax.enable_x64(True):
        return jax.device_put(np.array(array))


def host_namespace(*trees: object) -> Any:
    """The module `numpy`, which compiles nothing, or `jax.numpy` if something is traced."""
    return jnp if is_traced(*trees) else np


def zeroed(mask: Bool[AnyArray, "..."], array: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """The array, with zeros where the mask is true."""
    return host_namespace(mask, array).where(mask, 0.0, array)


def with_column(
    matrix: Float[AnyArray, "n k"], column: Float[AnyArray, " n"]
) -> Float[AnyArray, "n wider"]:
    return host_namespace(matrix, column).column_stack([matrix, column])


def first_index(mask: Any) -> Any:
    """Where a mask is first true: a number, or a tuple if the mask has several axes."""
    index = tuple(int(i) for i in np.argwhere(mask)[0])
    return index[0] if len(index) == 1 else index


def listing(items: Iterable[object], most: int = 8) -> str:
    items = list(items)
    return ", ".join(str(item) for item in items[:most]) + (", ..." if len(items) > most else "")


def digest(*parts: object) -> str:
    """A hash of the contents of nested tuples and lists of arrays and plain values."""
    state = hashlib.blake2b(digest_size=16)
    leaves, structure = jax.tree.flatten(parts)
    state.update(str(structure).encode())
    for leaf in leaves:
        array = np.ascontiguousarray(leaf)
        state.update(str(array.shape).encode() + array.tobytes())
    return state.hexdigest()


class Keyed:
    """A holder of host data in a static field. Two share compiled code if their keys are equal."""

    key: Hashable

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and type(other) is type(self) and self.key == other.key

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"


class HashableModule(eqx.Module):
    """A module whose methods can go straight into `jax.jit`, which hashes them."""

    def __hash__(self) -> int:
        return id(self)


def row_count(rows: object) -> int:
    return len(jax.tree.leaves(rows)[0])


def split_rows(rows: Tree, size: int, mode: str = "edge") -> Tree:
    """Reshape each leaf to (chunks, at most `size`, ...), padding the last chunk."""
    count = row_count(rows)
    chunks = max(1, -(-count // size))
    length = -(-count // chunks)

    def split(leaf: Array) -> Array:
        padding = [(0, chunks * length - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode=mode).reshape(chunks, length, *leaf.shape[1:])

    return jax.tree.map(split, rows)


def host_chunks(rows: Tree, size: int) -> Iterator[Tree]:
    for start in range(0, row_count(rows), size):
        yield jax.tree.map(operator.itemgetter(slice(start, start + size)), rows)


def map_host_rows(function: Callable[[Tree], Result], rows: Tree, size: int) -> Result:
    """Apply a row-wise function to NumPy arrays, `size` rows at a time."""
    parts = map(function, host_chunks(rows, size))
    return jax.tree.map(lambda *leaves: namespace(*leaves).concatenate(leaves), *parts)


def map_rows(function: Callable[[Tree], Result], rows: Tree, size: int) -> Result:
    """Apply a row-wise function in chunks, which keeps its intermediates in cache."""
    count, size = row_count(rows), size * backend().chunk_factor
    if count <= size:
        return function(rows)
    if namespace(*jax.tree.leaves(rows)) is np:
        return map_host_rows(function, rows, size)
    chunks = jax.lax.map(jax.checkpoint(function), split_rows(rows, size))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], chunks)


def safe_sqrt(array: SameArray) -> SameArray:
    """A square root that is zero, with a zero derivative, where rounding left nothing positive."""
    xp, empty = namespace(array), array <= 0
    return xp.where(empty, 0.0, xp.sqrt(xp.where(empty, 1.0, array)))
