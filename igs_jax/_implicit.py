"""Derivatives, of any order, of the solution of an equation that was solved some other way."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from ._arrays import Tensor


def frozen(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


@eqx.filter_custom_jvp
def _root(inputs: Any, solution: Tensor, *, equation: Callable, divide: Callable) -> Tensor:
    return solution


@_root.def_jvp
def _root_jvp(primals: Any, tangents: Any, *, equation: Callable, divide: Callable) -> tuple[Tensor, Tensor]:
    inputs, solution = primals
    # The rule calls `_root` again and reuses no stopped factor, so higher derivatives are right too.
    solution = _root(inputs, solution, equation=equation, divide=divide)
    _, change = eqx.filter_jvp(lambda moved: equation(solution, moved), (inputs,), (tangents[0],))
    if change is None:
        return solution, 0 * solution
    return solution, -divide(solution, inputs, change)


def implicit_root(
    equation: Callable[[Tensor, Any], Tensor],
    divide: Callable[[Tensor, Any, Tensor], Tensor],
    solution: Tensor,
    inputs: Any,
) -> Tensor:
    """Return `solution`, with the derivatives that keep `equation(solution, inputs)` constant.

    `divide(solution, inputs, vector)` applies the inverse of the equation's Jacobian in the solution.
    Neither function may close over traced values: those go in `inputs`.
    """
    return _root(inputs, jax.lax.stop_gradient(solution), equation=equation, divide=divide)
