"""A model with the choices that made it. Every kind of fit, and loading, goes through here."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, is_traced
from ..model.copies import first_copies
from ..model.families import Family
from ..model.observations import Observations, Readings, Rows, observe
from ..model.status import Status, first_fault
from ..model.system import Model, System, factorise
from ..penalties.adaptive import trend_of
from ..penalties.base import Penalty
from ..runtime.compiling import compiled
from ..runtime.padding import padded_length, trim_rows
from ..runtime.sharding import Devices
from ..solvers.plan import Plan, plan_for
from ..spaces.assembly import PenaltyMatrix, assemble, ignores_constants
from ..spaces.baselines import Baseline
from ..spaces.boundary import Boundary
from ..spaces.space import Space
from ..spaces.tables import Quadrature, tables_on_host
from .criteria import Criterion
from .single import solve_single
from .solution import Solution, solve_readings

Fault = Int[AnyArray, ""]  # a `Status`: 0, or the first thing that was found wrong
NO_FAULT = np.zeros((), np.int32)


class Settings(eqx.Module):
    """`Smoother` describes these."""

    penalty: Penalty
    criterion: Criterion
    boundary: tuple[Boundary, ...]
    robust: bool = eqx.field(static=True)
    solver: str = eqx.field(static=True)
    mesh: Devices | None = eqx.field(static=True)
    family: Family | None = None  # None for Gaussian noise, which needs no iteration
    baseline: Baseline | None = None
    extend: bool = eqx.field(static=True, default=False)
    is_single: bool = eqx.field(static=True, default=False)  # in precision

    def length_for(self, rows: int) -> int:
        """The length that the model's rows are padded to. Groups of rows cannot be padded."""
        return rows if self.criterion.needs_rows or not rows else padded_length(rows)

    def plan_for(self, space: Space, rows: Rows) -> Plan:
        sparsity = rows.support.sparsity(space.layout)
        length = self.length_for(len(rows.sites))
        return plan_for(sparsity, self.solver, length, self.criterion.needs_rows)

    def penalty_matrix(self, space: Space) -> PenaltyMatrix:
        layout, basis = space.layout, space.basis()
        has_trend = trend_of(self.penalty) is not None
        quadrature = Quadrature.of(layout, self.boundary, has_trend)
        return _assemble(basis, quadrature, self.penalty, tables_on_host(layout, basis, has_trend))


class Problem(eqx.Module):
    """All of a fit that does not depend on the values."""

    space: Space
    settings: Settings
    rows: Rows  # as the user gave them; a stream keeps none
    system: System
    fault: Fault

    @staticmethod
    def of_model(
        space: Space,
        settings: Settings,
        rows: Rows,
        observations: Observations,
        penalty: PenaltyMatrix,
        fault: Fault = NO_FAULT,
    ) -> "Problem":
        plan = settings.plan_for(space, rows)
        model = Model(observations, penalty, space.layout.part)
        # With a family, REML stands by for any other criterion.
        needs_logdet = settings.criterion.needs_logdet or settings.family is not None
        system, fault = _factorise(model, plan, needs_logdet, fault)
        return Problem(space, settings, rows, system, fault)

    @staticmethod
    def of_rows(
        space: Space, settings: Settings, rows: Rows, penalty: PenaltyMatrix, fault: Fault
    ) -> "Problem":
        padded = rows.padded(settings.length_for(len(rows.sites)))
        free_trends = ignores_constants(settings.penalty, settings.boundary)
        observations = _observe(space.basis(), padded, free_trends, settings.extend, settings.mesh)
        return Problem.of_model(space, settings, rows, observations, penalty, fault)

    @property
    def observations(self) -> Observations:
        return self.system.model.observations

    @property
    def weights(self) -> Float[Array, " N"]:
        """The weights in force: scaled, and zero on the parts that were left out."""
        return trim_rows(self.observations.points.weights, len(self.rows.sites))

    def with_weights(self, weights: Float[AnyArray, " N"]) -> "Problem":
        rows = self.rows._replace(weights=weights)
        return Problem.of_rows(
            self.space, self.settings, rows, self.system.model.penalty, self.fault
        )

    def with_penalty(self, penalty: Penalty) -> "Problem":
        settings = dataclasses.replace(self.settings, penalty=penalty)
        matrix = settings.penalty_matrix(self.space)
        return Problem.of_model(
            self.space, settings, self.rows, self.observations, matrix, self.fault
        )

    def with_solver(self, solver: str) -> "Problem":
        settings = dataclasses.replace(self.settings, solver=solver)
        matrix = self.system.model.penalty
        return Problem.of_model(
            self.space, settings, self.rows, self.observations, matrix, self.fault
        )

    def readings(self, values: Float[AnyArray, " N"]) -> Readings:
        """The values less the offset."""
        rows = self.rows
        values = values if rows.offset is None else values - rows.offset
        if rows.members is not None:
            return Readings(values, None)
        basis = self.space.basis()
        return Readings(
            values, first_copies(basis, rows.sites, rows.covariates, rows.weights > 0, values)
        )

    def padded(self, readings: Readings) -> Readings:
        """Only an eager call pads its values: a batch would copy them all."""
        if is_traced(self, readings):
            return readings
        return readings.padded(self.settings.length_for(len(readings.values)))

    def solve(self, readings: Readings, lam: Any) -> Solution:
        """At `lam`, or if that is None, at the λ that the criterion chooses."""
        padded = self.padded(readings)
        solve = solve_single if self.settings.is_single else _solve
        solution = solve(self.system, padded, self.settings.criterion, lam, self.fault)
        fitted, residuals = trim_rows((solution.fitted, solution.residuals), len(readings.values))
        if self.rows.offset is not None:
            fitted = jnp.where(jnp.isnan(fitted), jnp.nan, fitted + self.rows.offset)
            fitted = fitted.astype(residuals.dtype)
        return solution._replace(fitted=fitted, residuals=residuals)


_assemble = compiled(assemble)
_solve = compiled(solve_readings)
_observe = compiled(observe)


@compiled
def _factorise(model: Model, plan: Plan, needs_logdet: bool, fault: Fault) -> tuple[System, Fault]:
    system = factorise(model, plan, needs_logdet)
    observations = model.observations
    faults = {
        Status.TOO_FEW_POINTS: ~jnp.any(observations.active) | (observations.count == 0),
        Status.BAD_COVARIATES: system.spanned_covariates().any(),
    }
    return system, first_fault(fault, faults)
