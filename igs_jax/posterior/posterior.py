"""The distribution of the field, given the readings."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar, safe_sqrt
from ..model.system import System
from .estimates import Estimate
from .functionals import Functional


class NormalPosterior(NamedTuple):
    """The posterior for one penalty and one λ."""

    system: System
    lam: Scalar
    scale: Scalar  # The covariance is this times A⁻¹. Without copied rows it is σ².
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
            return self.scale * spread(self.lam)
        _, derivative = jax.jvp(lambda lam: lam * spread(lam), (self.lam,), (jnp.ones(()),))
        return self.scale * derivative

    def deviations(self, key: Array, count: int) -> Float[Array, "count size"]:
        model = self.system.model
        noise = jax.random.normal(key, (count, model.size))
        field, beta = jnp.split(self.system.solver.at(self.lam).sample(noise.T).T, [model.dim], 1)
        field -= (beta @ model.observations.centre)[:, None]
        return jnp.sqrt(self.scale) * jnp.concatenate([field, beta], axis=1)


class Posterior(eqx.Module):
    """The fit, with errors that may allow for a second opinion.

    Fields of stiffness that were learned from the readings make a fit too sure of itself. The
    `alternative` is the posterior without them. Bayesian errors are then the root mean square
    distance from the fit under an equal mixture of the two.
    """

    main: NormalPosterior
    alternative: NormalPosterior | None
    dof: Scalar  # with which the noise was estimated

    def covariance(self, functional: Functional, kind: str) -> Array:
        own = self.main.covariance(functional, kind)
        if self.alternative is None or kind != "bayes":
            return own
        difference = self.alternative.mean(functional) - self.main.mean(functional)
        other = self.alternative.covariance(functional, kind) + functional.square(difference)
        return (own + other) / 2

    def of(self, functional: Functional, kind: str) -> Estimate:
        covariance = self.covariance(functional, kind)
        variance = jnp.diagonal(covariance) if covariance.ndim == 2 else covariance
        return Estimate(self.main.mean(functional), safe_sqrt(variance), covariance, self.dof)

    def deviations(self, key: Array, count: int) -> Float[Array, "count size"]:
        """Normal draws of the coefficients and then β, with this covariance, less their mean."""
        own = self.main.deviations(key, count)
        if self.alternative is None:
            return own
        other_key, difference_key = jax.random.split(jax.random.fold_in(key, 1))
        means = [jnp.append(each.coefficients, each.beta) for each in (self.alternative, self.main)]
        difference = means[0] - means[1]
        other = self.alternative.deviations(other_key, count)
        other += jax.random.normal(difference_key, (count, 1)) * difference
        return (own + other) / jnp.sqrt(2)
