"""Hold a pytree as part of another's structure, where no transform touches its arrays."""

from typing import Any, Generic, Protocol, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._arrays import is_traced
from .precision import has_x64


class Comparable(Protocol):
    def agrees_with(self, other: Any, /) -> bool: ...


Held = TypeVar("Held", bound=Comparable)


@jax.tree_util.register_static
class Static(Generic[Held]):
    """A pytree that has no leaves, as JAX sees it. Two are equal if their contents agree."""

    def __init__(self, tree: Held) -> None:
        self.tree = tree

    def __hash__(self) -> int:
        return hash(type(self.tree))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Static):
            return False
        return self.tree is other.tree or self.tree.agrees_with(other.tree)


def held(tree: Held, beside: object = None) -> Held | Static[Held]:
    """The form in which to keep a pytree `beside` some other arrays.

    If only those are traced, the pytree is kept static, since `vmap` would copy it for each member
    of a batch. It is also static with 64-bit floats off, since `jit` would round it.
    """
    is_static = (is_traced(beside) or not has_x64()) and not is_traced(tree)
    return Static(tree) if is_static else tree


def unheld(tree: Held | Static[Held]) -> Held:
    return tree.tree if isinstance(tree, Static) else tree


def agree(first: object, second: object, tolerance: float = 0.0) -> bool:
    """Whether two pytrees are equal, up to this share of each array's largest entry."""

    def are_close(ours: Any, theirs: Any) -> bool:
        if ours is theirs or not eqx.is_array(ours):
            return ours is theirs or ours == theirs
        if not tolerance or not eqx.is_inexact_array(ours) or ours.shape != np.shape(theirs):
            return np.array_equal(ours, theirs, equal_nan=True)
        largest = np.abs(ours).max(initial=0, where=np.isfinite(ours))
        return np.allclose(ours, theirs, rtol=0, atol=tolerance * largest, equal_nan=True)

    (ours, structure), (theirs, other_structure) = map(jax.tree.flatten, (first, second))
    return structure == other_structure and all(map(are_close, ours, theirs))
