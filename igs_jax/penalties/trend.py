"""A smooth function of position and normal, which the plate's field is added to.

The plate stops at every crease. The trend passes them all, and gives parts that face the same way
something in common.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar
from ..runtime.linalg import cholesky, solve_lower
from .smooth_fields import JITTER, distances


class Trend(eqx.Module):
    """A Gaussian process, Matérn 5/2, through its values at a few centres.

    Attributes:
        centres: Their positions and outward normals.
        lengths: The correlation's, in position and in the normal.
        std: The process's, in units in which the plate's energy is −2 times its log density.
        mass: The weight of the plate's own field, squared. It draws that field towards zero, so
            that a part's level is the trend's until its readings say otherwise.
    """

    centres: Float[Array, "centres 6"]
    lengths: Float[Array, "2"]
    std: Scalar
    mass: Scalar

    def correlations(self, features: Float[Array, "*n 6"]) -> Float[Array, "*n centres"]:
        """With the centres, of these positions and normals."""
        scale = np.sqrt(5) / jnp.repeat(self.lengths, 3)
        distance = distances(features * scale, self.centres * scale)
        return (1 + distance + distance**2 / 3) * jnp.exp(-distance)

    def whitening(self) -> Float[Array, "centres centres"]:
        """The trend is the correlations, times this, times a standard normal vector."""
        among = self.correlations(self.centres) + JITTER * np.eye(len(self.centres))
        return self.std * solve_lower(cholesky(among), jnp.eye(len(among))).T
