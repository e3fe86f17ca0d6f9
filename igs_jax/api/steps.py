"""The one way from a user's input to a `Fit`: locate, pose, smooth, finish."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import AnyArray, is_traced, with_column
from ..geometry.geometry import Geometry
from ..geometry.placing import place_inside
from ..geometry.sites import Sites
from ..geometry.skins import report_doubtful_skins
from ..geometry.splines import take
from ..model import quantiles
from ..model.families import Binomial, Family, Quantile, trials_of
from ..model.irls import Regression
from ..model.observations import Readings, Rows
from ..model.status import Status, first_fault
from ..posterior.fitted import Outcome, Response
from ..posterior.outliers import FROM_SCRATCH, distrusted
from ..runtime.compiling import compiled
from ..runtime.padding import pad_rows, trim_rows
from ..runtime.sharding import Devices
from ..selection.family_fit import solve_family
from ..selection.problem import NO_FAULT, Fault, Problem, Settings
from ..solvers.plan import direct_solver
from ..spaces.averages import Averages, Members
from ..spaces.baselines import Baseline
from ..spaces.space import Space
from . import complaints, inputs
from .inputs import Where
from .results import Fit


class Located(NamedTuple):
    rows: Rows
    fault: Fault

    @property
    def count(self) -> int:
        """The number of rows in use, as far as it is known."""
        weights = self.rows.weights
        return len(weights) if is_traced(weights) else int(np.count_nonzero(weights))

    def used_sites(self) -> Sites:
        rows = jax.device_get(self.rows)
        if rows.members is None:
            return rows.sites[rows.weights > 0]
        return rows.members.sites[rows.weights[rows.members.reading] > 0]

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
    used = weights > 0
    covariates = inputs.checked_covariates(covariates, len(weights), used)
    offset = inputs.checked_offset(offset, used)
    if isinstance(points, Averages):
        used = take(used, points.reading)
        placed = place_inside(geometry, points.points, used, max_distance, mesh)
        members = Members(placed.sites, points.reading, points.shares)
        positions = geometry.chart().position(placed.sites.parameters, placed.sites.patch)
        rows = Rows(members.middles(positions, len(weights)), weights, covariates, offset, members)
    else:
        placed = place_inside(geometry, points, used, max_distance, mesh)
        rows = Rows(placed.sites, weights, covariates, offset)
        report_doubtful_skins(geometry, points, placed.sites, used)
    faults = {
        Status.BAD_WEIGHTS: ~((weights >= 0) & (weights < np.inf)).all(),
        Status.BAD_POINTS: (used & ~placed.valid).any(),
    }
    # A known geometry was checked, with a warning, when it was moved.
    if is_traced(geometry):
        faults = {Status.UNKNOWN_TOPOLOGY: ~geometry.topology_holds(), **faults}
    return Located(rows, first_fault(NO_FAULT, faults))


def with_solver(settings: Settings, space: Space, rows: Rows, is_direct: bool) -> Settings:
    """Where every λ meets a new matrix, no spectrum pays. Averages leave the matrix no band."""
    solver = settings.solver
    is_direct = is_direct or settings.family is not None
    if rows.members is not None:
        refused = {"the banded solver": solver == "banded", "mesh": settings.mesh is not None}
        inputs.refuse("Averages", refused)
        if solver in ("auto", "direct"):
            solver = "cholesky" if is_direct or solver == "direct" else "spectral"
    elif is_direct and solver in ("auto", "direct"):
        solver = direct_solver(space.layout.sparsity, solver)
    return dataclasses.replace(settings, solver=solver)


def _with_baseline(rows: Rows, baseline: Baseline, geometry: Geometry) -> Rows:
    if rows.members is None:
        column = baseline.at(geometry, rows.sites)
    else:
        column = rows.members.mean(baseline.at(geometry, rows.members.sites), len(rows.weights))
    return rows._replace(covariates=with_column(rows.covariates, column))


def _unchecked_problem(space: Space, settings: Settings, located: Located) -> Problem:
    rows = located.rows
    settings = with_solver(settings, space, rows, is_direct=False)
    settings.plan_for(space, len(rows.sites))  # Refuses what would not fit in memory.
    if settings.baseline is not None:
        rows = _with_baseline(rows, settings.baseline, space.geometry)
    return Problem.of_rows(space, settings, rows, settings.penalty_matrix(space), located.fault)


def pose(space: Space, settings: Settings, located: Located) -> Problem:
    problem = _unchecked_problem(space, settings, located)
    complaints.check_rows(problem)
    return problem


def leave_out(problem: Problem, rows: Bool[AnyArray, " N"]) -> Problem:
    reduced = problem.with_weights(inputs.without(rows, problem.rows.weights))
    if is_traced(reduced):
        return reduced
    same_parts = np.array_equal(reduced.observations.active, problem.observations.active)
    if int(reduced.fault) or not same_parts:
        complaints.check_rows(reduced)
    return reduced


def _smooth_family(
    problem: Problem, family: Family, values: Float[AnyArray, " N"], lam: AnyArray | None
) -> Outcome:
    count = len(values)
    complaints.check_values(problem, family, values, lam)
    given = family
    length = problem.settings.length_for(count)
    trials = trials_of(family, count)
    if isinstance(family, Quantile):
        family = _calibrated_quantile(problem, family, values)
        # A known scale takes weights as counts of readings, so they must sum to the effective one.
        weights = problem.observations.points.weights
        trials = trials * quantiles.effective_count(weights) / weights.sum()
    offset = np.zeros(count) if problem.rows.offset is None else problem.rows.offset
    columns = pad_rows((values, offset, trials), length)
    per_trial = Binomial() if type(family) is Binomial else family
    regression = Regression(problem.system, per_trial, *columns)
    criterion = problem.settings.criterion
    found = solve_family(regression, criterion, lam, problem.fault)
    fitted, residuals = trim_rows((found.solution.fitted, found.solution.residuals), count)
    by_row = (found.working_values, found.working_residuals, found.deviance_residuals)
    working_values, *both_residuals = trim_rows(by_row, count)
    estimated = given if isinstance(given, Binomial) else found.family
    if isinstance(estimated, quantiles.LocalQuantile):
        estimated = estimated.reported()
    return Outcome(
        problem=dataclasses.replace(problem, system=found.system),
        readings=Readings(working_values, None),
        solution=found.solution._replace(fitted=fitted, residuals=residuals),
        response=Response(estimated, values, *both_residuals),
    )


_log_sizes = compiled(quantiles.log_sizes)
_spread_from = compiled(quantiles.spread_from)
_calibrated = compiled(quantiles.calibrated)


def _calibrated_quantile(
    problem: Problem, family: Quantile, values: Float[AnyArray, " N"]
) -> Quantile:
    """The first fit's error hides how quiet the quiet places are, so a second is weighted."""
    weights = problem.observations.points.weights
    readings = problem.readings(values)
    bare = dataclasses.replace(problem, rows=problem.rows._replace(offset=None))

    def padded(column: AnyArray) -> AnyArray:
        return pad_rows(column, len(weights), zeros=True)

    def spread_of(residuals: AnyArray) -> Array:
        sizes = _log_sizes(padded(residuals), weights)
        smoothed = bare.solve(Readings(trim_rows(sizes, len(values)), readings.first_copy), None)
        return _spread_from(sizes, padded(smoothed.fitted), weights, smoothed.edf)

    spread = trim_rows(spread_of(problem.solve(readings, None).residuals), len(values))
    pilot = problem.with_weights(problem.weights / spread**2).solve(readings, None)
    spread = spread_of(pilot.residuals)
    return _calibrated(family, padded(pilot.residuals), weights, spread, pilot.edf)


def _smooth_normal(problem: Problem, readings: Readings, lam: AnyArray | None) -> Outcome:
    outliers = None
    if problem.settings.robust:
        none = np.zeros(len(readings.values), bool)
        outliers = distrusted(problem, readings, lam, none, FROM_SCRATCH)
        problem = leave_out(problem, outliers)
    return Outcome(problem, readings, problem.solve(readings, lam), outliers)


def smooth(problem: Problem, values: Float[AnyArray, " N"], lam: AnyArray | None) -> Outcome:
    if problem.settings.family is not None:
        return _smooth_family(problem, problem.settings.family, values, lam)
    return _smooth_normal(problem, problem.readings(values), lam)


def pose_and_smooth(
    space: Space,
    settings: Settings,
    located: Located,
    values: Float[AnyArray, " N"],
    lam: AnyArray | None,
) -> Outcome:
    """The check waits for the factorisation, so the host looks for copied rows before it."""
    if settings.family is not None:
        return smooth(pose(space, settings, located), values, lam)
    problem = _unchecked_problem(space, settings, located)
    readings = problem.readings(values)
    complaints.check_rows(problem)
    return _smooth_normal(problem, readings, lam)


def finish(outcome: Outcome) -> Fit:
    complaints.check_outcome(outcome)
    return Fit(outcome)
