"""A number or a vector with its uncertainty."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import AnyArray, Scalar, as_floats, is_traced, safe_sqrt
from ..runtime.compiling import compiled
from .student import two_sided_quantile

Interval = tuple[Float[Array, "..."], Float[Array, "..."]]


def checked_level(level: Any) -> Float[AnyArray, ""]:
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level is {level}, but must lie between 0 and 1, such as 0.95")
    return as_floats(level, "level")


class Estimate(eqx.Module):
    """A number or a vector with its uncertainty.

    Attributes:
        value: The estimate.
        std: Its standard error, for each component.
        covariance: The components' covariance, or the variance of a single number.
        dof: The degrees of freedom with which the noise was estimated, or None if it is known.
    """

    value: Float[AnyArray, "..."]
    std: Float[AnyArray, "..."]
    covariance: Float[AnyArray, "..."]
    dof: Float[AnyArray, "..."] | None = None

    def interval(self, level: Any = 0.95) -> Interval:
        """An interval for each component, as (low, high), from Student's t."""
        return _interval(self, checked_level(level))

    def scaled(self, factor: Any) -> "Estimate":
        """The estimate times a number. A batch may have one for each of its members."""
        factor = jnp.asarray(factor, dtype=float)
        is_vector = self.covariance.ndim > self.value.ndim
        if is_vector and self.value.ndim > 1 and factor.ndim:
            factor = factor[..., None]
        factor = jnp.broadcast_to(factor, jnp.broadcast_shapes(factor.shape, self.value.shape))
        square = factor[..., :, None] * factor[..., None, :] if is_vector else factor**2
        return Estimate(
            factor * self.value, abs(factor) * self.std, square * self.covariance, self.dof
        )

    def along(self, direction: Any) -> "Estimate":
        """The product of a vector estimate with a vector, or with one for each of a batch."""
        direction = jnp.asarray(direction, dtype=float)
        value = jnp.einsum("...i,...i->...", self.value, direction)
        variance = jnp.einsum("...i,...ij,...j->...", direction, self.covariance, direction)
        return Estimate(value, safe_sqrt(variance), variance, self.dof)


@compiled
def _interval(estimate: Estimate, level: Scalar) -> Interval:
    dof = jnp.asarray(np.inf if estimate.dof is None else estimate.dof)
    quantile = two_sided_quantile(level, dof)
    components = (1,) * (jnp.ndim(estimate.std) - dof.ndim)
    half = quantile.reshape(dof.shape + components) * estimate.std
    value = jnp.asarray(estimate.value)
    return value - half, value + half
