"""Low-rank updates of a posterior: for measured totals, and for a series at one t."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import AnyArray, Scalar, safe_sqrt
from ..model.system import System
from ..runtime.compiling import compiled
from ..solvers.low_rank import LowRankInflation, WoodburyUpdate
from .functionals import Combinations
from .influence import Influence
from .posterior import Posterior


class Totals(NamedTuple):
    """Measured combinations of the unknowns. One that was not measured weighs nothing."""

    functional: Combinations
    values: Float[AnyArray, " k"]
    variances: Float[AnyArray, " k"]

    def plus(self, other: "Totals") -> "Totals":
        return jax.tree.map(lambda *both: jnp.concatenate(both, axis=-1), self, other)


def _solver(system: System, totals: Totals, scale: Scalar) -> WoodburyUpdate:
    columns = totals.functional.columns(system)
    return WoodburyUpdate(system.solver, columns, jnp.asarray(totals.variances) / scale)


@compiled
def with_totals(system: System, totals: Totals, scale: Scalar) -> System:
    """The system with the totals as further readings. `scale` is a reading's variance."""
    return dataclasses.replace(system, solver=_solver(system, totals, scale))


class Change(NamedTuple):
    """What conditioning on totals adds to a fit's numbers."""

    coefficients: Float[Array, " dim"]
    beta: Float[Array, " q"]
    fitted: Float[Array, " rows"]


@compiled
def change_of(before: Posterior, totals: Totals, has_rows: bool) -> Change:
    system = before.system
    observations = system.observations
    innovation = jnp.asarray(totals.values) - before.mean(totals.functional)
    unknowns = _solver(system, totals, before.scale).at(before.bayes_lam).response(innovation)
    field, beta = jnp.split(unknowns, [system.dim])
    fitted = observations.points.apply(unknowns) if has_rows else jnp.zeros(0)
    return Change(field - observations.centre @ beta, beta, fitted)


def weighted_design(system: System, count: int) -> Float[Array, "size N"]:
    """The matrix (√W [Ψ X])ᵀ of the first `count` rows."""
    points = system.points.first(count)
    return jax.vmap(points.transpose, out_axes=1)(jnp.diag(safe_sqrt(points.weights)))


class Instant(NamedTuple):
    """What a series adds to its fit at one t.

    That is an ordinary fit of the taps' true values, which are themselves uncertain.
    """

    scale: Float[AnyArray, "*batch"]  # the variance of the ordinary fit's errors
    root: Float[AnyArray, "*batch N k"]  # of the true values' covariance, times √weight
    influence: Influence  # within the whole series


@compiled
def with_uncertain_readings(system: System, lam: Scalar, instant: Instant) -> System:
    loads = weighted_design(system, len(instant.root)) @ instant.root
    root = system.solver.at(lam).solve(loads) / jnp.sqrt(instant.scale)
    return dataclasses.replace(system, solver=LowRankInflation(system.solver, root))
