"""The distribution of the field, given the readings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Scalar
from ..model.system import System
from ..runtime.compiling import compiled_for_single
from ..runtime.precision import require_x64
from .functionals import Functional

# Plug-in hyperparameters understate the posterior variance. So a tuned plate's Bayesian errors take
# the field to have this many times the variance that was learned. That widens them by √2 in a gap,
# and less and less where readings hold the field, or an integral of it.
VARIANCE_INFLATION = 2.0
AMPLE_EDF = 1000.0  # Beyond this the readings far outnumber what is learned, and the factor fades.
# A tuned plate may all but interpolate. The likelihood still knows its scale, from all readings,
# but its errors are then heavy-tailed.
FEWEST_DOF = 6.0


class Posterior(NamedTuple):
    """The normal posterior of the coefficients, given λ and the penalty."""

    system: System
    lam: Scalar
    bayes_lam: Scalar  # for Bayesian errors: λ itself, or λ over `VARIANCE_INFLATION`
    scale: Scalar  # The covariance is this times A⁻¹. Without duplicates it is σ².
    dof: Scalar  # with which the noise was estimated
    coefficients: Float[Array, " dim"]
    beta: Float[Array, " q"]

    @property
    def live(self) -> Bool[Array, " dim"]:
        return self.system.live

    def mean(self, functional: Functional) -> Array:
        return functional.apply(self.coefficients, self.beta)

    def covariance(self, functional: Functional, kind: str) -> Array:
        """The functional's covariance, from A⁻¹ (Bayesian) or A⁻¹ΨᵀWΨA⁻¹ (frequentist).

        The second is the derivative of λA⁻¹ in λ, less the share of any terms' own penalty.
        """
        require_x64("Under a transform or on a batch, this fit's covariance")

        system = self.system

        def unscaled_covariance(lam: Scalar) -> Array:
            return functional.unscaled_covariance(system, system.solver.at(lam))

        if kind == "bayes":
            return self.scale * unscaled_covariance(self.bayes_lam)
        _, derivative = jax.jvp(
            lambda lam: lam * unscaled_covariance(lam), (self.lam,), (jnp.ones(()),)
        )
        if not system.term_count:
            return self.scale * derivative
        units = jnp.eye(system.size, system.term_count, -system.dim)
        modes = self._uncentred(system.solver.at(self.lam).solve(units).T)
        of_terms = functional.covariance_of_modes(*modes, jnp.asarray(system.term_precisions))
        return self.scale * (derivative - of_terms)

    def _uncentred(self, unknowns: Float[Array, "n size"]) -> tuple[Array, Array]:
        field, beta = jnp.split(unknowns, [self.system.dim], 1)
        return field - (beta @ self.system.observations.centre)[:, None], beta

    def deviations(self, key: Array, count: int) -> Float[Array, "count size"]:
        """Normal draws of the coefficients and then β, less their mean."""
        require_x64("Under a transform or on a batch, drawing from this fit")
        solver = self.system.solver
        noise = jax.random.normal(key, (count, solver.noise_size))
        parts = self._uncentred(solver.at(self.bayes_lam).sample(noise.T).T)
        return jnp.sqrt(self.scale) * jnp.concatenate(parts, axis=1)


@compiled_for_single
def error_terms(
    lam: Scalar,
    count: Scalar,
    duplicates: Int[Array, ""],
    edf: Scalar,
    sigma2: Scalar,
    inflation: float | None,
) -> tuple[Scalar, Scalar, Scalar]:
    """The posterior's `bayes_lam`, scale and dof. Only a learned penalty has an `inflation`.

    Duplicates add to A, but not to what is known.
    """
    distinct = count - duplicates
    scale = sigma2 * count / distinct
    if inflation is not None:
        factor = 1 + (inflation - 1) * AMPLE_EDF / jnp.maximum(edf, AMPLE_EDF)
        return lam / factor, scale, jnp.maximum(distinct - edf, FEWEST_DOF)
    return lam, scale, distinct - edf


def checked_kind(kind: str) -> str:
    if kind not in ("bayes", "frequentist"):
        raise ValueError(f"kind is {kind!r}, but must be 'bayes' or 'frequentist'")
    return kind
