"""A family's scale: as it is known, or as Pearson's statistic shows it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar
from .families import Binomial, Family, Poisson

LEAST_EXCESS = 0.2  # of the variance. With less, a 95% interval still covers 92%.
SIGNIFICANT = 3.0  # standard errors of the dispersion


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
    if family.scale is None:
        return squares.sum() / count
    if not isinstance(family, Poisson | Binomial):
        return jnp.asarray(family.scale, float)
    # A square's variance is about 2 + 1 / information, so one count at a tiny mean says little.
    precisions = information / (2 * information + 1)
    dispersion = precisions @ squares / precisions.sum()
    error = jnp.sqrt(count / (count - edf) / precisions.sum())
    is_clear = dispersion > family.scale * (1 + jnp.maximum(LEAST_EXCESS, SIGNIFICANT * error))
    return jnp.where(is_clear, dispersion, family.scale)
