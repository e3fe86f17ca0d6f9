"""A smooth function of position and normal, which the plate's field is added to.

The plate stops at every crease. The trend passes them all, and gives parts that face the same way
something in common.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, with_standard_promotion
from ..runtime.linalg import cholesky, solve_lower
from .smooth_fields import JITTER, distance_from, squared_distances


@jax.custom_jvp
def matern(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The correlation of order 5/2, at a squared distance in units of its length."""
    distance = distance_from(5 * square)
    return (1 + distance + distance**2 / 3) * jnp.exp(-distance)


@matern.defjvp
@with_standard_promotion
def _matern_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Autodiff would keep four large arrays, where this keeps one."""
    distance = distance_from(5 * primals[0])
    return matern(*primals), -5 / 6 * (1 + distance) * jnp.exp(-distance) * tangents[0]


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
        # Taken apart, the distances stay the same while the lengths are tuned.
        in_space = squared_distances(features[..., :3], self.centres[:, :3])
        in_normal = squared_distances(features[..., 3:], self.centres[:, 3:])
        return matern(in_space / self.lengths[0] ** 2 + in_normal / self.lengths[1] ** 2)

    def whitening(self) -> Float[Array, "centres centres"]:
        """The trend is the correlations, times this, times a standard normal vector."""
        among = self.correlations(self.centres) + JITTER * np.eye(len(self.centres))
        return self.std * solve_lower(cholesky(among), jnp.eye(len(among))).T
