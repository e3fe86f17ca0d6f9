"""What a fit has besides, if it is a series at one t."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import AnyArray, Scalar, safe_sqrt
from ..model.system import System
from ..runtime.compiling import compiled
from ..solvers.widened import Widened
from .influence import Influence


def weighted_design(system: System, count: int) -> Float[Array, "size N"]:
    """(√W [Ψ X])ᵀ, of the first `count` rows."""
    points = system.model.observations.points.first(count)
    return jax.vmap(points.transpose, out_axes=1)(jnp.diag(safe_sqrt(points.weights)))


class Instant(NamedTuple):
    """The fit is an ordinary one of the taps' true values, which are known only so well."""

    scale: Float[AnyArray, "*batch"]  # the variance of the ordinary fit's errors
    root: Float[AnyArray, "*batch N k"]  # of the true values' covariance, times √weight
    influence: Influence  # within the whole series


@compiled
def widened(system: System, lam: Scalar, instant: Instant) -> System:
    pulls = weighted_design(system, len(instant.root)) @ instant.root
    root = system.solver.at(lam).solve(pulls) / jnp.sqrt(instant.scale)
    return dataclasses.replace(system, solver=Widened(system.solver, root))
