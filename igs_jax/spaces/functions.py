"""Coefficients and boundary data that are a number, an array, or a function of position."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Tensor, as_leaf, known_value


def as_coefficient(value: Any, name: str, shapes: tuple[tuple[int, ...], ...] = ((),)) -> Any:
    """A pytree with only arrays as leaves, so that it passes through `jax.jit`."""
    if value is None or isinstance(value, eqx.Module | jax.tree_util.Partial):
        return value
    if callable(value):
        return jax.tree_util.Partial(value)
    value = as_leaf(value, name)
    known = known_value(value)
    if value.shape not in shapes or (known is not None and not np.isfinite(known).all()):
        raise ValueError(f"{name} must be a function of position, or finite with a shape in {shapes}, not {value}")
    return value


def evaluate(coefficient: Any, position: Tensor) -> Tensor:
    return jnp.asarray(coefficient(position), dtype=float) if callable(coefficient) else coefficient
