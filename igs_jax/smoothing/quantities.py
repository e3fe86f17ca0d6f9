"""Small results that a fit hands out."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Tensor, is_traced, safe_sqrt
from ..geometry.units import METRES
from . import inference, inputs


class Estimate(eqx.Module):
    """A number or a vector with its uncertainty.

    Attributes:
        value: The estimate.
        std: Its standard error, for each component.
        covariance: The components' covariance, or the variance of a single number.
    """

    value: Float[Array, "..."]
    std: Float[Array, "..."]
    covariance: Float[Array, "..."]

    def interval(self, level: Any = 0.95) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """A normal interval for each component, as (low, high)."""
        return inference.around(self.value, self.std, inputs.checked_level(level))

    def scaled(self, factor: Any) -> "Estimate":
        """The estimate times a number."""
        return Estimate(factor * self.value, abs(factor) * self.std, factor**2 * self.covariance)

    def along(self, direction: Any) -> "Estimate":
        """The product of a vector estimate with a vector."""
        direction = jnp.asarray(direction, dtype=float)
        variance = self.covariance @ direction @ direction
        return Estimate(self.value @ direction, safe_sqrt(variance), variance)


class Tuning(eqx.Module):
    """How `tune` went.

    Attributes:
        converged: Whether L-BFGS met its tolerance.
        steps: The number of its steps.
        initial_score: The best score with the penalty as it was given.
    """

    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    initial_score: Float[Array, ""]


def _positive(value: Any, name: str) -> Tensor:
    if not is_traced(value) and not 0 < value < np.inf:
        raise ValueError(f"{name} must be positive, not {value}")
    return value


def newtons(fit: Any, dynamic_pressure: Any) -> Estimate:
    """The force in newtons, from a fit of pressure coefficients and a dynamic pressure in pascals."""
    unit = fit.space.geometry.unit
    if unit is None:
        raise ValueError("a force in newtons needs the geometry's unit: build it as Geometry(patches, unit='m')")
    return fit.force().scaled(_positive(dynamic_pressure, "dynamic_pressure") * METRES[unit] ** 2)


def lift_and_drag(
    fit: Any, reference_area: Any, angle_of_attack: Any = 0.0, *, chord: Any = (1, 0, 0), up: Any = (0, 0, 1)
) -> tuple[Estimate, Estimate]:
    """The lift and pressure-drag coefficients, from a fit of pressure coefficients.

    Args:
        fit: The fit.
        reference_area: In the geometry's unit, squared.
        angle_of_attack: In degrees.
        chord: The body axis that points downstream at zero angle of attack.
        up: The body axis of lift at zero angle of attack.
    """
    axes = np.array([chord, up], float)
    if axes.shape != (2, 3) or not np.allclose(axes @ axes.T, np.eye(2), atol=1e-6):
        raise ValueError(f"chord and up must be perpendicular unit vectors, but are {chord} and {up}")
    force = fit.force().scaled(1 / _positive(reference_area, "reference_area"))
    cos, sin = jnp.cos(jnp.radians(angle_of_attack)), jnp.sin(jnp.radians(angle_of_attack))
    return force.along(cos * axes[1] - sin * axes[0]), force.along(cos * axes[0] + sin * axes[1])
