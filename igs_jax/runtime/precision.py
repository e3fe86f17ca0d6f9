"""How the library works in a program that leaves JAX's 64-bit floats off.

There, calls with nothing traced run in double precision, inside `jax.enable_x64`, and their results
are rounded. That setting cannot change inside a trace, so traced work is in single precision, and
is refused unless it is known to keep its digits.
"""

import contextlib
import enum
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._arrays import Tree, is_traced, outside_transforms

_NARROWER = {np.dtype(np.float64): np.float32, np.dtype(np.int64): np.int32}


class InSingle(enum.Enum):
    """When a compiled function runs in single precision, in such a program."""

    NEVER = enum.auto()
    IF_TRACED = enum.auto()
    ALWAYS = enum.auto()


def has_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def require_x64(subject: str) -> None:
    if not has_x64():
        raise RuntimeError(
            f"{subject} needs 64-bit floats. Put the call, with any jit, vmap or grad around it, "
            "inside `with jax.enable_x64(True):`, or start your program with\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


@contextlib.contextmanager
def in_double() -> Iterator[None]:
    """Allow double precision, for work with nothing traced."""
    with contextlib.ExitStack() as stack:
        if not has_x64():
            stack.enter_context(outside_transforms())
            stack.enter_context(jax.enable_x64(True))
        yield


def unrounded(tree: Tree) -> Tree:
    """Keep a result of `in_double` whole. With 64-bit floats off, only NumPy can hold it."""
    return tree if has_x64() else jax.device_get(tree)


def widened(tree: Tree) -> Tree:
    """The pytree with its float32 arrays in the widest precision that is on."""

    def wider(leaf: Any) -> Any:
        return leaf.astype(float) if eqx.is_array(leaf) and leaf.dtype == np.float32 else leaf

    return jax.tree.map(wider, tree)


def rounded(tree: Tree) -> Tree:
    """The pytree with its 64-bit arrays in 32 bits. The host rounds those that are not traced."""

    def narrower(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or leaf.dtype not in _NARROWER:
            return leaf
        return (leaf if is_traced(leaf) else np.asarray(leaf)).astype(_NARROWER[leaf.dtype])

    return jax.tree.map(narrower, tree)
