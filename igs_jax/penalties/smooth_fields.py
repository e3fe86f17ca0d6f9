"""Slowly varying functions on a geometry, with a Gaussian-process prior.

Distance is measured between the pairs (x, ℓn) of position and normal. The two skins of a thin wing
are then far apart, and no knots, mesh or eigenproblem are needed.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, Number, Scalar, namespace
from ..geometry.calculus import Frame, norm
from ..runtime import loops
from ..runtime.linalg import cholesky, solve_lower

JITTER = 1e-6  # Keeps the prior definite when centres coincide.
SAME_PLACE = 1e-14  # A smaller squared distance is rounding error, and its root has no derivative.
TIE_BREAK = 1e-6  # On a symmetric shape, rounding errors must not decide between equal distances.


def features_of(at: Frame, normal_length: Number) -> Float[AnyArray, "... 6"]:
    outward = 0 * at.position if at.outward is None else at.outward
    return namespace(outward, normal_length).concatenate(
        [at.position, normal_length * outward], axis=-1
    )


def squared_distances(
    features: Float[Array, "*n k"], centres: Float[Array, "centres k"]
) -> Float[Array, "*n centres"]:
    """Through a matrix product, which is several times as fast as the differences."""
    first, second = features - centres[0], centres - centres[0]
    return (first**2).sum(axis=-1)[..., None] + (second**2).sum(axis=-1) - 2 * first @ second.T


def distance_from(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.sqrt(jnp.maximum(square, SAME_PLACE))


def _correlation(distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Matérn's, of order 3/2."""
    return (1 + distance) * jnp.exp(-distance)


class SmoothField(eqx.Module):
    """A constant, plus a weighted bump about each centre."""

    centres: Float[Array, "centres 6"]
    normal_length: Scalar
    width: Scalar
    weights: Float[Array, "centres components"]
    constant: Float[Array, " components"]

    def at(self, frame: Frame) -> Float[Array, "... components"]:
        return self.constant + self.bumps_at(jnp.asarray(features_of(frame, self.normal_length)))

    def bumps_at(self, features: Float[Array, "... 6"]) -> Float[Array, "... components"]:
        square = squared_distances(features / self.width, self.centres / self.width)
        return _correlation(distance_from(square)) @ self.weights


class FieldPrior(NamedTuple):
    """A Gaussian process of unit variance, through its values at a few centres."""

    centres: Float[Array, "centres 6"]
    normal_length: Scalar
    width: Scalar
    root: Float[Array, "centres centres"]  # the Cholesky factor of the centres' correlations

    @staticmethod
    def spread_over(
        frames: Frame, count: int, normal_length: Scalar, width: Scalar
    ) -> "FieldPrior":
        candidates = jnp.asarray(features_of(frames, normal_length))
        centres = candidates[_farthest_points(jax.lax.stop_gradient(candidates), count)]
        correlations = _correlation(norm(centres[:, None] - centres) / width)
        root = cholesky(correlations + JITTER * np.eye(count))
        return FieldPrior(centres, normal_length, width, root)

    def coarser(self, count: int) -> "FieldPrior":
        """The first centres are evenly spread too."""
        return self._replace(centres=self.centres[:count], root=self.root[:count, :count])

    def field(
        self, noise: Float[Array, "centres components"], constant: Float[Array, " components"]
    ) -> SmoothField:
        """Standard normal `noise` gives a draw from the prior."""
        weights = solve_lower(self.root, noise, transposed=True)
        return SmoothField(self.centres, self.normal_length, self.width, weights, constant)

    def noise(self, field: SmoothField) -> Float[Array, "centres components"]:
        """The inverse of `field`, for one that may have other centres."""
        return solve_lower(self.root, field.bumps_at(self.centres))


def _farthest_points(points: Float[Array, "n 6"], count: int) -> Int[Array, " count"]:
    """Start in the middle, and always take the point that is farthest from those taken."""
    preference = 1 + TIE_BREAK * np.random.default_rng(0).random(len(points))

    def gaps_to(centre: Float[AnyArray, "6"]) -> Float[Array, " n"]:
        return norm(points - centre) * preference

    def take_next(gaps: Float[Array, " n"], _: None) -> tuple[Float[Array, " n"], Int[Array, ""]]:
        index = jnp.argmax(gaps)
        return jnp.minimum(gaps, gaps_to(points[index])), index

    first = jnp.argmin(gaps_to(points.mean(axis=0)))
    _, others = loops.scan(take_next, gaps_to(points[first]), length=count - 1)
    return jnp.concatenate([first[None], others])
