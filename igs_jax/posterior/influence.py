"""Leverages and leave-one-out residuals."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import TINY, AnyArray, Scalar, safe_sqrt
from ..model.observations import PointObservations, Readings
from ..model.system import System
from ..runtime.compiling import compiled
from ..solvers.base import Factorisation
from .functionals import PointValues


class Influence(NamedTuple):
    """How much each reading moves the fit, and how well the others predict it."""

    leverage: Float[Array, " N"]
    loo_residual: Float[Array, " N"]  # A row is left out together with its duplicates.
    loo_variance: Float[Array, " N"]  # of the prediction from the other rows, over σ²
    noise_variance: Float[Array, " N"]  # of the reading itself, over σ²


def variances_at_rows(system: System, factor: Factorisation) -> Float[Array, " rows"]:
    """The variance of each fitted value, over σ²."""
    points = system.points
    return PointValues(points.design, points.covariates).unscaled_covariance(system, factor)


def influence(
    system: System, lam: Scalar, readings: Readings, residuals: Float[AnyArray, " rows"]
) -> Influence:
    variance = variances_at_rows(system, system.solver.at(lam))
    return influence_from(system.points, variance, readings, residuals)


def influence_from(
    points: PointObservations,
    variance: Float[Array, " rows"],
    readings: Readings,
    residuals: Float[AnyArray, " rows"],
) -> Influence:
    weights = points.merged_weights(readings)
    if readings.first_duplicate is not None:
        weights = weights[readings.first_duplicate]
    remainder = 1 - jnp.where(weights > 0, weights * variance, 0.0)
    return Influence(
        leverage=jnp.where(points.weights > 0, points.weights * variance, 0.0),
        loo_residual=jnp.asarray(residuals) / remainder,
        loo_variance=variance / remainder,
        noise_variance=1 / jnp.where(points.weights > 0, points.weights, 1.0),
    )


@compiled
def standardised(found: Influence, sigma2: Scalar) -> Float[Array, " N"]:
    """Divide the leave-one-out residuals by their standard errors."""
    variance = sigma2 * (found.loo_variance + found.noise_variance)
    return found.loo_residual / (safe_sqrt(variance) + TINY)


def studentised(
    residuals: Float[Array, " N"], leverages: Float[Array, " N"], scale: Scalar
) -> Array:
    """Divide residuals of variance `scale` by what the fit leaves of their standard deviation."""
    return residuals / (safe_sqrt(scale * (1 - leverages)) + TINY)
