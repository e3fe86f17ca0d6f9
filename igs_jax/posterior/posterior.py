"""The distribution of the field, given the readings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar, safe_sqrt
from ..model.system import System
from .estimates import Estimate
from .functionals import Functional

# A plate that has learned where the field is smooth is too sure of it. So its Bayesian errors take
# the field to have this many times the variance that was learned. That widens them by √3 in a gap,
# and less and less where readings hold the field, or an integral of it.
DOUBT = 3.0
AMPLE_EDF = 1000.0  # Beyond this the readings far outnumber what is learned, and the doubt fades.


class Posterior(NamedTuple):
    system: System
    lam: Scalar
    doubted_lam: Scalar  # for Bayesian errors: λ itself, or λ over `DOUBT`
    scale: Scalar  # The covariance is this times A⁻¹. Without copied rows it is σ².
    dof: Scalar  # with which the noise was estimated
    coefficients: Float[Array, " dim"]
    beta: Float[Array, " q"]

    def mean(self, functional: Functional) -> Array:
        return functional.apply(self.coefficients, self.beta)

    def covariance(self, functional: Functional, kind: str) -> Array:
        """With A = ΨᵀWΨ + λR, it comes from A⁻¹ (Bayesian) or A⁻¹ΨᵀWΨA⁻¹ (frequentist).

        The second is the derivative of λA⁻¹ in λ, so one jvp gives it.
        """

        def spread(lam: Scalar) -> Array:
            return functional.spread(self.system, self.system.solver.at(lam))

        if kind == "bayes":
            return self.scale * spread(self.doubted_lam)
        _, derivative = jax.jvp(lambda lam: lam * spread(lam), (self.lam,), (jnp.ones(()),))
        return self.scale * derivative

    def of(self, functional: Functional, kind: str) -> Estimate:
        covariance = self.covariance(functional, kind)
        variance = jnp.diagonal(covariance) if covariance.ndim == 2 else covariance
        return Estimate(self.mean(functional), safe_sqrt(variance), covariance, self.dof)

    def deviations(self, key: Array, count: int) -> Float[Array, "count size"]:
        """Normal draws of the coefficients and then β, less their mean."""
        model, solver = self.system.model, self.system.solver
        noise = jax.random.normal(key, (count, solver.noise_size))
        field, beta = jnp.split(solver.at(self.doubted_lam).sample(noise.T).T, [model.dim], 1)
        field -= (beta @ model.observations.centre)[:, None]
        return jnp.sqrt(self.scale) * jnp.concatenate([field, beta], axis=1)
