"""Linear functions of the unknowns: values at points, integrals, and the covariates' effects."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import AnyArray, select
from ..model.system import System
from ..solvers.base import Factor
from ..solvers.spectral import Spectral
from ..spaces.design import Design

# Up to this many entries, Ψ times the spectrum's vectors is cheap, and a batch of λ shares it.
SHARED_PRODUCT = 2**22


class Functional(eqx.Module):
    """The map L from the coefficients c and β to some numbers.

    The system's unknowns belong to centred covariates: its field is c + centre·β. So wherever L
    weighs the field by a total of t, it weighs those unknowns' β by its own covariates − t ·
    centre.
    """

    @abc.abstractmethod
    def apply(self, coefficients: Float[Array, " dim"], beta: Float[Array, " q"]) -> Array: ...

    @abc.abstractmethod
    def spread(self, system: System, factor: Factor) -> Array:
        """L A⁻¹ Lᵀ, or its diagonal if there are many numbers."""


class PointValues(Functional):
    design: Design
    covariates: Float[AnyArray, "n q"]

    def apply(
        self, coefficients: Float[Array, " dim"], beta: Float[Array, " q"]
    ) -> Float[Array, " n"]:
        field = self.design.apply(coefficients)
        return field + self.covariates @ beta if len(beta) else field

    def spread(self, system: System, factor: Factor) -> Float[Array, " n"]:
        model = system.model
        design = self.design
        if (
            isinstance(system.solver, Spectral)
            and len(design.element) * model.dim <= SHARED_PRODUCT
        ):
            return factor.quadratic(design.dense())
        variance = design.quadratic(factor.entries(design.functions))
        if model.size == model.dim:
            return variance
        centred = self.covariates - model.observations.centre
        columns = factor.solve(jnp.eye(model.size, model.size - model.dim, -model.dim))
        with_field = jax.vmap(design.apply, 1, 1)(columns[: model.dim])
        return variance + (centred * (2 * with_field + centred @ columns[model.dim :])).sum(axis=1)


class Combinations(Functional):
    """One weighted sum of the unknowns, or a few."""

    of_field: Float[AnyArray, "dim *components"]
    of_beta: Float[AnyArray, "q *components"]

    def on_live_parts(self, system: System) -> "Combinations":
        loads = jnp.asarray(self.of_field)
        return Combinations(select(system.model.live, loads, jnp.zeros_like(loads)), self.of_beta)

    def columns(self, system: System) -> Float[Array, "size *components"]:
        shift = jnp.multiply.outer(system.model.observations.centre, self.of_field.sum(axis=0))
        return jnp.concatenate([self.of_field, self.of_beta - shift])

    def apply(
        self, coefficients: Float[Array, " dim"], beta: Float[Array, " q"]
    ) -> Float[Array, "..."]:
        return coefficients @ self.of_field + beta @ self.of_beta

    def spread(self, system: System, factor: Factor) -> Float[Array, "..."]:
        columns = self.columns(system)
        return columns.T @ factor.solve(columns)
