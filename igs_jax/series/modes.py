"""The combinations of taps that the penalty makes independent. Each is then a series of its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, with_standard_promotion
from ..model.system import System
from ..posterior.instants import weighted_design
from ..runtime import linalg

SAME_EIGENVALUE = 1e-11


@jax.custom_jvp
def _eigh(matrix: Float[Array, "N N"]) -> tuple[Float[Array, "N N"], Float[Array, " N"]]:
    vectors, values = linalg.eigh(matrix)
    return vectors, values


@_eigh.defjvp
@with_standard_promotion
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    """Eigenvalues repeat at 0 and at 1, and stay there. Any basis of those spaces will do."""
    vectors, values = _eigh(*primals)
    change = vectors.T @ tangents[0] @ vectors
    gaps = values - values[:, None]
    differs = jnp.abs(gaps) > SAME_EIGENVALUE
    turn = jnp.where(differs, change / jnp.where(differs, gaps, 1.0), 0.0)
    return (vectors, values), (vectors @ turn, jnp.diagonal(change))


class Modes(NamedTuple):
    """The eigenvectors of the hat matrix at `lambda_scale`, for readings times √weight."""

    vectors: Float[Array, "N modes"]
    removed: Float[Array, " modes"]  # the share of each that the penalty removes

    @staticmethod
    def of(system: System, count: int) -> "Modes":
        design = weighted_design(system, count)
        hat = design.T @ system.solver.at(system.lambda_scale).solve(design)
        vectors, removed = _eigh(np.eye(count) - (hat + hat.T) / 2)
        return Modes(vectors, jnp.clip(removed, 0, 1))

    def precisions(self, lambda_ratio: Scalar) -> Float[Array, " modes"]:
        """Of the field plus errors whose variance is `lambda_ratio`, as an ordinary fit has it."""
        return self.removed / (1 - self.removed + lambda_ratio * self.removed)
