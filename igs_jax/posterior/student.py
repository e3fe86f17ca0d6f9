"""Quantiles of Student's t, which JAX lacks, with derivatives in the degrees of freedom."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtri
from jaxtyping import Array, Float

from .._arrays import Scalar
from ..runtime import loops

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
NEWTON_STEPS = 24  # enough for a level of 1 − 1e-8 at one degree of freedom
NORMAL = 1e6  # From so many degrees of freedom, the first term of the series about z is exact.


def two_sided_quantile(level: Scalar, dof: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The t with P(|T| < t) = level. Fewer than one degree of freedom count as one.

    With T = √ν sinh U, the density of U is in proportion to cosh(u)^(−ν): smooth, and quick to
    decay, so Gauss's rule integrates it. Its integral is concave, so Newton's method converges
    from below, where the normal quantile lies.
    """
    z = ndtri((1 + level) / 2)
    nu = jnp.clip(dof, 1.0, NORMAL)
    scale = 2 * jnp.exp(gammaln((nu + 1) / 2) - gammaln(nu / 2)) / np.sqrt(np.pi)

    def density(u: Array) -> Array:
        return scale * jnp.exp(-nu / 2 * jnp.log1p(jnp.sinh(u) ** 2))

    def improve(u: Array, _: None) -> tuple[Array, None]:
        mass = u * jnp.tensordot(_WEIGHTS / 2, density(jnp.multiply.outer((_NODES + 1) / 2, u)), 1)
        return u + (level - mass) / density(u), None

    u, _ = loops.scan(improve, jnp.arcsinh(z / jnp.sqrt(nu)), length=NEWTON_STEPS)
    series = z + (z**3 + z) / (4 * jnp.maximum(dof, NORMAL))
    return jnp.where(dof < NORMAL, jnp.sqrt(nu) * jnp.sinh(u), series)
