"""How a penalty tells `tune` what may move."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._arrays import AnyArray, Number, Scalar
from ..geometry.calculus import Frame


class Extent(NamedTuple):
    """Measures of a geometry, so that no start or prior depends on units or position."""

    size: Scalar
    axes: Float[Array, "3 3"]  # the principal axes, as rows
    frames: Frame  # at one site in each element
    areas: Float[Array, " elements"]


class TuningScope(NamedTuple):
    extent: Extent
    fixed: tuple[str, ...]  # the names of the fields to hold
    likelihood: bool  # whether the criterion is the marginal likelihood, so that priors apply


class Hyperparameter(NamedTuple):
    """Some of a penalty's fields, as free numbers with no unit.

    Attributes:
        starts: Rows of free numbers to start from.
        decode: Maps such a row to the fields' values, by name.
        held: The fields' values before they move, and if moving gains no more than chance would.
        freedom: The number of parameters that this comparison counts.
        prior_precision: Of a normal prior on each free number, about 0. With a prior there is no
            comparison: the fields always move.
        encode: The inverse of `decode`, from a tuned penalty, so that `tune` can start there.
    """

    starts: Float[AnyArray, "starts free"]
    decode: Callable[[Float[Array, " free"]], dict[str, Any]]
    held: dict[str, Any]
    freedom: int = 0
    prior_precision: float = 0.0
    encode: Callable[[Any], Float[Array, " free"]] | None = None


def all_arrays(module: eqx.Module, scales: dict[str, Number]) -> list[Hyperparameter]:
    """One hyperparameter for the named fields' float arrays, or none if they have none.

    A step is in units of a field's own size, or of its entry in `scales` if the field is zero.
    """
    fields = {name: getattr(module, name) for name in sorted(scales)}
    held = {
        name: field
        for name, field in fields.items()
        if any(map(eqx.is_inexact_array, jax.tree.leaves(field)))
    }
    if not held:
        return []
    arrays, rest = eqx.partition(held, eqx.is_inexact_array)
    flat, rebuild = ravel_pytree(arrays)
    steps = []
    for name in held:
        own = jax.lax.stop_gradient(ravel_pytree(arrays[name])[0])
        size = jnp.where(jnp.any(own != 0), jnp.abs(own).max(), scales[name])
        steps.append(jnp.full(own.shape, size))

    def decode(free: Float[Array, " free"]) -> dict[str, Any]:
        return eqx.combine(rebuild(flat + jnp.concatenate(steps) * free), rest)

    def encode(tuned: Any) -> Float[Array, " free"]:
        own = eqx.filter({name: getattr(tuned, name) for name in held}, eqx.is_inexact_array)
        return (ravel_pytree(own)[0] - flat) / jnp.concatenate(steps)

    return [Hyperparameter(np.zeros((1, flat.size)), decode, held, encode=encode)]


def bounded_exp(free: Scalar, limit: float) -> Scalar:
    """exp near 0, and between 1 / limit and limit everywhere."""
    return jnp.exp(np.log(limit) * jnp.sin(free / np.log(limit)))


def bounded_log(value: Scalar, limit: float) -> Scalar:
    """The inverse of `bounded_exp`."""
    return np.log(limit) * jnp.arcsin(jnp.clip(jnp.log(value) / np.log(limit), -1, 1))
