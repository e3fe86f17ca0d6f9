"""A family's scale: as it is known, or as Pearson's statistic shows it."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from .._arrays import Scalar
from .families import Binomial, Family, NegativeBinomial, Poisson

LEAST_EXCESS = 0.2  # of the variance. With less, a 95% interval still covers 92%.
SIGNIFICANT = 3.0  # standard errors of the dispersion
STIRLING_SHAPE = 100.0  # From here on, two terms of Stirling's series keep more digits than log Γ.


def scale_of(
    family: Family,
    information: Float[Array, " rows"],
    working_residuals: Float[Array, " rows"],
    count: Scalar,
    edf: Scalar,
) -> Scalar:
    """The factor on the family's variance, which the errors take.

    Counts and proportions that clearly vary too much get their dispersion, as in a quasi-Poisson or
    a quasi-binomial model.
    """
    squares = information * working_residuals**2 * count / (count - edf)
    pearson = squares.sum() / count
    if family.scale is None:
        return pearson
    if not isinstance(family, Poisson | Binomial):
        return jnp.asarray(family.scale, float)
    # The test weights each square by its precision, so that one count at a tiny mean says little.
    variance = 2.0
    if isinstance(family, NegativeBinomial) and family.theta is not None:
        variance += 5 / family.theta  # for its kurtosis
    precisions = information / (variance * information + 1)
    statistic = precisions @ squares / precisions.sum()
    error = jnp.sqrt(count / (count - edf) / precisions.sum())
    is_clear = statistic > family.scale * (1 + jnp.maximum(LEAST_EXCESS, SIGNIFICANT * error))
    return jnp.where(is_clear, jnp.maximum(pearson, family.scale), family.scale)


def gamma_correction(deviance: Scalar, count: Scalar, free: Scalar) -> Scalar:
    """What Gamma's own density adds to −2 log likelihood, when its scale is profiled out.

    A criterion on the deviance alone takes Stirling's formula for that density, which overstates
    the scale of skewed readings. The shape is Minka's (2002) closed form for its best value.
    """
    half = deviance / (2 * free)
    shape = (3 - half + jnp.sqrt((half - 3) ** 2 + 24 * half)) / (12 * half)
    small = jnp.minimum(shape, STIRLING_SHAPE)
    remainder = gammaln(small) - (small - 0.5) * jnp.log(small) + small - np.log(2 * np.pi) / 2
    remainder = jnp.where(
        shape < STIRLING_SHAPE, remainder, 1 / (12 * shape) - 1 / (360 * shape**3)
    )
    ratio = 2 * half * shape
    return free * (ratio - 1 - jnp.log(ratio)) + 2 * count * remainder
