"""The posterior in the Demmler-Reinsch basis, for a program that has no double precision.

There each variance is a sum of squares, so single precision loses nothing to cancellation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import AnyArray, Scalar, split_rows
from ..selection.single import AllModes
from ..spaces.design import SHARED_PRODUCT
from .functionals import Functional


class ModalPosterior(NamedTuple):
    """The same distribution as `Posterior`, with no system to solve."""

    modes: AllModes
    centre: Float[AnyArray, " q"]  # of the covariates
    lam: Scalar
    scale: Scalar
    dof: Scalar
    coefficients: Float[Array, " dim"]
    beta: Float[Array, " q"]

    @property
    def live(self) -> Bool[Array, " dim"]:
        return self.modes.live

    def mean(self, functional: Functional) -> Array:
        return functional.apply(self.coefficients, self.beta)

    def _variances(self, kind: str) -> Float[Array, " size"]:
        """The variance of each mode's coefficient."""
        mu = self.modes.mu
        precision = mu + self.lam / self.modes.pivot * self.modes.nu
        return self.scale / precision * (1.0 if kind == "bayes" else mu / precision)

    def _uncentred(self) -> tuple[Float[Array, "size dim"], Float[Array, "size q"]]:
        """Each mode's coefficients and β."""
        field, beta = jnp.split(self.modes.vectors.T, [len(self.coefficients)], axis=1)
        return field - (beta @ self.centre)[:, None], beta

    def covariance(self, functional: Functional, kind: str) -> Array:
        def of_modes(rows: tuple[tuple[Array, Array], Array]) -> Array:
            modes, variances = rows
            return functional.covariance_from(jax.vmap(functional.apply)(*modes), variances)

        rows = (self._uncentred(), self._variances(kind))
        at_once = max(1, SHARED_PRODUCT // self.mean(functional).size)
        if at_once >= len(rows[1]):
            return of_modes(rows)
        return jax.lax.map(jax.checkpoint(of_modes), split_rows(rows, at_once, "constant")).sum(0)

    def deviations(self, key: Array, count: int) -> Float[Array, "count size"]:
        roots = jnp.sqrt(self._variances("bayes"))
        noise = roots * jax.random.normal(key, (count, len(roots)))
        return noise @ jnp.concatenate(self._uncentred(), axis=1)
