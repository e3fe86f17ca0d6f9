"""From a user's points to a posed problem. A likelihood then solves it for the values."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import AnyArray, is_traced, with_column
from ..geometry.geometry import Geometry
from ..geometry.placing import NEAR, place_inside
from ..geometry.sites import Sites
from ..geometry.skins import report_doubtful_skins
from ..model.observations import Rows
from ..model.status import Status, first_fault
from ..runtime.sharding import Devices
from ..selection.criteria import GCV, REML
from ..selection.problem import NO_FAULT, Fault, Problem, Settings
from ..solvers.plan import direct_solver
from ..spaces.averages import Members, support_of
from ..spaces.space import Space, space_for_tuning
from . import complaints, inputs
from .inputs import Where
from .refusals import refuse


class Located(NamedTuple):
    rows: Rows
    fault: Fault
    on_surface: Bool[AnyArray, " sites"]  # A row with no weight need not be.

    @property
    def count(self) -> int:
        """The number of rows in use, as far as it is known."""
        weights = self.rows.weights
        return len(weights) if is_traced(weights) else int(np.count_nonzero(weights))

    def used_sites(self) -> Sites:
        rows = jax.device_get(self.rows)
        return rows.support.sites[rows.support.at_sites(rows.weights > 0)]

    def space_for_tuning(
        self, geometry: Geometry, follow_points: bool, size: int | None = None
    ) -> Space:
        rows = self.rows
        if not follow_points or rows.members is not None or is_traced(rows.sites, rows.weights):
            return space_for_tuning(geometry, self.count, None, size=size)
        sites, used = jax.device_get((rows.sites, rows.weights > 0))
        is_placed = np.asarray(self.on_surface)
        if sites.distance is not None:
            is_placed = is_placed & (sites.distance <= NEAR * geometry.topology.size)
        # Unless most rows are left out, the knots follow them all. Then folds share their code.
        sites = sites[used | is_placed if 2 * used.sum() >= is_placed.sum() else used]
        return space_for_tuning(geometry, len(sites), sites, size=size)

    def space_in(self, where: Where) -> Space:
        return inputs.space_for(where, self.count)


def locate(
    where: Where,
    points: Any,
    weights: Float[AnyArray, " N"],
    covariates: Any,
    max_distance: float | None,
    mesh: Devices | None,
    offset: Any = None,
) -> Located:
    geometry = inputs.geometry_of(where)
    covariates = inputs.checked_covariates(covariates, len(weights), weights > 0)
    offset = inputs.checked_offset(offset, weights > 0)
    given = support_of(points)
    used = given.at_sites(weights > 0)
    placed = place_inside(geometry, given.sites, used, max_distance, mesh)
    report_doubtful_skins(geometry, given.sites, placed.sites, used)
    faults = {
        Status.UNKNOWN_TOPOLOGY: ~geometry.topology_holds() if is_traced(geometry) else np.False_,
        Status.BAD_WEIGHTS: ~((weights >= 0) & (weights < np.inf)).all(),
        Status.BAD_POINTS: (used & ~placed.valid).any(),
    }
    geometry.report_torn_joins()
    # A fault is only noted. The work goes on with finite numbers, or gradients would be NaN.
    if is_traced(weights):
        weights = jnp.where(faults[Status.BAD_WEIGHTS], 1.0, weights)
    if is_traced(covariates):
        is_lost = ~jnp.isfinite(covariates) & (weights > 0)[:, None]
        faults[Status.BAD_COVARIATES] = is_lost.any()
        covariates = jnp.where(is_lost, 0.0, covariates)
    support = given._replace(sites=placed.sites)
    members = support if isinstance(support, Members) else None
    rows = Rows(support.middles(geometry, len(weights)), weights, covariates, offset, members)
    return Located(rows, first_fault(NO_FAULT, faults), placed.valid)


def with_direct_solver(settings: Settings, space: Space, rows: Rows) -> Settings:
    """Where every λ meets a new matrix, no spectrum pays."""
    solver = direct_solver(rows.support.sparsity(space.layout), settings.solver)
    return dataclasses.replace(settings, solver=solver)


def pose(space: Space, settings: Settings, located: Located) -> Problem:
    rows = located.rows
    if settings.family is not None:
        settings = with_direct_solver(settings, space, rows)
    settings.plan_for(space, rows)  # Refuses what would not fit in memory.
    if settings.baseline is not None:
        at_sites = settings.baseline.at(space.geometry, rows.support.sites)
        column = rows.support.mean(at_sites, len(rows.weights))
        rows = rows._replace(covariates=with_column(rows.covariates, column))
    problem = Problem.of_rows(space, settings, rows, settings.penalty_matrix(space), located.fault)
    complaints.check_rows(problem)
    return problem


def with_precision(problem: Problem, dtype: Any) -> Problem:
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype is {np.dtype(dtype)}, but must be float32 or float64")
    settings = dataclasses.replace(problem.settings, is_single=np.dtype(dtype) == np.float32)
    problem = dataclasses.replace(problem, settings=settings)
    if not settings.is_single:
        return problem
    refuse(
        "float32",
        settings.family is not None and "family",
        settings.robust and "robust",
        type(settings.criterion) not in (GCV, REML) and "another criterion",
        problem.system.affine is not None and "a given level",
        settings.mesh is not None and "mesh",
    )
    return problem.with_solver("spectral")


def locate_again(problem: Problem, points: Any, max_distance: float | None = None) -> Located:
    """Other points, with the problem's own weights, covariates and offset."""
    rows = problem.rows
    count = rows.covariates.shape[1] - (problem.settings.baseline is not None)
    covariates = rows.covariates[:, :count] if count else None
    mesh = problem.settings.mesh
    return locate(problem.space, points, rows.weights, covariates, max_distance, mesh, rows.offset)


def leave_out(problem: Problem, rows: Bool[AnyArray, " N"]) -> Problem:
    reduced = problem.with_weights(inputs.without(rows, problem.rows.weights))
    if is_traced(reduced):
        return reduced
    same_parts = np.array_equal(reduced.observations.active, problem.observations.active)
    if int(reduced.fault) or not same_parts:
        complaints.check_rows(reduced)
    return reduced
