"""Update a posterior with measured totals, such as a balance's force."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import AnyArray, Scalar
from ..model.system import System
from ..runtime.compiling import compiled
from ..solvers.updated import Updated
from .functionals import Combinations
from .posterior import Posterior


class Totals(NamedTuple):
    """Measured combinations of the unknowns. One that was not measured weighs nothing."""

    functional: Combinations
    values: Float[AnyArray, " k"]
    variances: Float[AnyArray, " k"]

    def plus(self, other: "Totals") -> "Totals":
        return jax.tree.map(lambda *both: jnp.concatenate(both, axis=-1), self, other)


def _solver(system: System, totals: Totals, scale: Scalar) -> Updated:
    columns = totals.functional.on_live_parts(system).columns(system)
    return Updated(system.solver, columns, jnp.asarray(totals.variances) / scale)


@compiled
def with_totals(system: System, totals: Totals, scale: Scalar) -> System:
    """`scale` is the variance of a reading of weight 1."""
    return dataclasses.replace(system, solver=_solver(system, totals, scale))


class Change(NamedTuple):
    coefficients: Float[Array, " dim"]
    beta: Float[Array, " q"]
    fitted: Float[Array, " rows"]


@compiled
def change_of(before: Posterior, totals: Totals, has_rows: bool) -> Change:
    system = before.system
    observations = system.model.observations
    surprise = jnp.asarray(totals.values) - before.mean(totals.functional.on_live_parts(system))
    unknowns = _solver(system, totals, before.scale).at(before.doubted_lam).response(surprise)
    field, beta = jnp.split(unknowns, [system.model.dim])
    fitted = observations.points.apply(unknowns) if has_rows else jnp.zeros(0)
    return Change(field - observations.centre @ beta, beta, fitted)
