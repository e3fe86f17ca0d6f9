"""How each reading bears on the fit, and how the others would predict it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import AnyArray, Scalar
from ..model.observations import Readings
from ..model.system import System
from .functionals import PointValues


class Influence(NamedTuple):
    leverage: Float[Array, " N"]
    loo_residual: Float[Array, " N"]  # A row is left out together with its copies.
    loo_variance: Float[Array, " N"]  # of the prediction from the other rows, over σ²
    noise_variance: Float[Array, " N"]  # of the reading itself, over σ²


def influence(
    system: System, lam: Scalar, readings: Readings, residuals: Float[AnyArray, " N"]
) -> Influence:
    points = system.model.observations.points
    count = len(residuals)
    readings = readings.padded(len(points.weights))
    variance = PointValues(points.design, points.covariates).spread(system, system.solver.at(lam))
    weights = points.merged_weights(readings)
    if readings.first_copy is not None:
        weights = weights[readings.first_copy]
    remainder = 1 - jnp.where(weights > 0, weights * variance, 0.0)
    return Influence(
        leverage=jnp.where(points.weights > 0, points.weights * variance, 0.0)[:count],
        loo_residual=jnp.asarray(residuals) / remainder[:count],
        loo_variance=(variance / remainder)[:count],
        noise_variance=1 / jnp.where(points.weights > 0, points.weights, 1.0)[:count],
    )
