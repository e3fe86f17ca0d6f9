"""The posterior in the Demmler-Reinsch basis, for a program that has no double precision.

There each variance is a sum of squares, so single precision loses nothing to cancellation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import AnyArray, Scalar, is_traced
from ..geometry.sites import Sites
from ..model.modes import AllModes, OrthonormalModes
from ..runtime.precision import has_x64
from ..spaces.basis import Basis
from ..spaces.design import Places, places_of
from .functionals import Functional
from .posterior import Posterior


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

    @property
    def _precisions(self) -> Float[Array, " size"]:
        """Of each mode's coefficient, times the scale."""
        return self.modes.mu + self.lam / self.modes.pivot * self.modes.nu

    def _uncentred(self) -> tuple[Float[Array, "size dim"], Float[Array, "size q"]]:
        """Each mode's coefficients and β."""
        field, beta = jnp.split(self.modes.vectors.T, [len(self.coefficients)], axis=1)
        return field - (beta @ self.centre)[:, None], beta

    def covariance(self, functional: Functional, kind: str) -> Array:
        modes, precisions = self._uncentred(), self._precisions
        variances = self.scale / precisions
        if kind == "bayes":
            return functional.covariance_of_modes(*modes, variances)
        found = functional.covariance_of_modes(*modes, variances * self.modes.mu / precisions)
        if (terms := self.modes.terms) is None:
            return found
        fields, betas = (terms / precisions @ each for each in modes)
        return found - self.scale * functional.covariance_of_modes(
            fields, betas, jnp.ones(len(terms))
        )

    def deviations(self, key: Array, count: int) -> Float[Array, "count size"]:
        roots = jnp.sqrt(self.scale / self._precisions)
        noise = roots * jax.random.normal(key, (count, len(roots)))
        return noise @ jnp.concatenate(self._uncentred(), axis=1)


def traceable(exact: Posterior, modes: OrthonormalModes | None) -> Posterior | ModalPosterior:
    """The posterior itself, or with 64-bit floats off its form in these modes."""
    if has_x64() or modes is None:
        return exact
    numbers = (exact.lam, exact.scale, exact.dof, exact.coefficients, exact.beta)
    return ModalPosterior(modes.every, exact.system.observations.centre, *numbers)


def exact_places(basis: Basis, sites: Sites) -> Places | None:
    """The places as the host finds them, if a trace would round the parameters to single precision.

    Map coordinates would lose half a metre.
    """
    if has_x64() or is_traced(basis, sites):
        return None
    return places_of(*jax.device_get((sites, basis)))
