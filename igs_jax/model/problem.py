"""A model with the choices that made it. Every kind of fit, and loading, goes through here."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import AnyArray, known_value, zeroed
from .._refusals import refuse
from ..model.data import Data
from ..model.duplicates import first_duplicates
from ..model.families import shows_overdispersion
from ..model.observations import Observations, Readings, observe
from ..model.status import Fault, Status, first_fault
from ..model.system import System, factorise
from ..model.terms import WeightLayout
from ..penalties.adaptive import AdaptivePlate, trend_of
from ..penalties.base import Penalty
from ..penalties.gaussian_processes import SmoothField
from ..runtime.compiling import compiled
from ..runtime.padding import pad_unless_traced, padded_length, trim_rows
from ..runtime.precision import has_x64, in_double
from ..runtime.sharding import Devices
from ..selection.single import OrthonormalModes, modes_of, solve_single
from ..selection.solution import Solution, solve_readings
from ..solvers.plan import Plan, direct_solver, plan_for, plan_for_modes
from ..spaces.assembly import PenaltyMatrix, assemble, ignores_constants
from ..spaces.baselines import Baseline
from ..spaces.boundary import Boundary
from ..spaces.space import Space
from ..spaces.tables import Quadrature, tables_on_host
from .checks import check_problem, check_random_effects, check_reduced
from .criteria import Criterion

if TYPE_CHECKING:
    from ..estimation.likelihoods import Likelihood

SUMS_ROUNDING = 1e-11
MOST_DISTORTION = 5.0  # The spans are then over twice as long, in one direction, as they should be.
ALL_FIELDS = ("*",)  # For `Settings.fixed`. Tuning then moves only λ and the terms' weights.


class Settings(eqx.Module):
    """The user's choices for a fit, checked. `Smoother` and `tune` describe them."""

    penalty: Penalty
    criterion: Criterion
    boundary: tuple[Boundary, ...]
    likelihood: "Likelihood"
    solver: str = eqx.field(static=True)
    mesh: Devices | None = eqx.field(static=True)
    baseline: Baseline | None = None
    # The log of the noise's relative size, if that was learned. The data's weights allow for it.
    noise: SmoothField | None = None
    extend: bool = eqx.field(static=True, default=False)
    knows_noise: bool = eqx.field(static=True, default=False)  # Then the weights are 1 / σ².
    is_single: bool = eqx.field(static=True, default=False)  # in precision
    # A compiled study cannot see for itself that no two rows share a place.
    may_have_duplicates: bool = eqx.field(static=True, default=True)
    is_in_study: bool = eqx.field(static=True, default=False)  # A family's λ then needs few digits.
    # The rest concerns a penalty that is yet to be tuned.
    by_likelihood: bool = eqx.field(static=True, default=False)  # or else by the criterion
    fixed: tuple[str, ...] = eqx.field(static=True, default=())
    is_basis_too_small: bool = eqx.field(static=True, default=False)  # for want of memory

    @property
    def learns_fields(self) -> bool:
        """Whether tuning learns an adaptive plate's stiffness and anisotropy."""
        return (
            self.by_likelihood
            and isinstance(self.penalty, AdaptivePlate)
            and self.fixed != ALL_FIELDS
        )

    @property
    def knows_scatter(self) -> bool:
        """Whether a reading's variance is known, so that the readings can show an excess."""
        return self.knows_noise or shows_overdispersion(self.likelihood.family)

    @property
    def has_trend(self) -> bool:
        """Whether the penalty has a trend, or will have one when it is tuned."""
        learns_trend = self.learns_fields and "trend" not in self.fixed
        return learns_trend or trend_of(self.penalty) is not None

    def with_direct_solver(self, space: Space, data: Data) -> "Settings":
        """The settings for work in which every λ meets a new matrix, so that no spectrum pays."""
        solver = direct_solver(data.support.sparsity(space._layout), self.solver)
        return dataclasses.replace(self, solver=solver)

    def length_for(self, rows: int) -> int:
        """The length that the model's rows are padded to. Groups of rows cannot be padded."""
        return rows if self.criterion.needs_rows or not rows else padded_length(rows)

    def plan_for(self, space: Space, data: Data) -> Plan:
        sparsity = data.support.sparsity(space._layout)
        length = self.length_for(len(data.sites))
        if self.is_single:  # Its errors need all modes, however few the rows are.
            return plan_for_modes(sparsity, length)
        return plan_for(sparsity, self.solver, length, self.criterion.needs_rows)

    def penalty_matrix(self, space: Space, terms: WeightLayout | None = None) -> PenaltyMatrix:
        layout, basis = space._layout, space._basis()
        has_trend = trend_of(self.penalty) is not None
        quadrature = Quadrature.of(layout, self.boundary, has_trend)
        matrix = _assemble(
            basis, quadrature, self.penalty, tables_on_host(layout, basis, has_trend)
        )
        return matrix._replace(term_weights=terms and terms.by_column(self.penalty._term_weights))


class Problem(eqx.Module):
    """All of a fit that does not depend on the values."""

    space: Space
    settings: Settings
    data: Data  # as the user gave them; a stream keeps none
    system: System
    modes: OrthonormalModes | None = None  # in single precision

    @staticmethod
    def of(space: Space, settings: Settings, data: Data) -> "Problem":
        """Assemble and factorise the model, and raise or warn of what is wrong with it."""
        if not settings.likelihood.is_normal:
            settings = settings.with_direct_solver(space, data)
        settings.plan_for(space, data)  # Refuses what would not fit in memory.
        check_random_effects(data, settings)
        has_functions = any(map(callable, jax.tree.leaves((settings.penalty, settings.boundary))))
        refuse(
            space.geometry._body.map is not None and "degrees",
            has_functions and "a function of position",
        )
        if space._may_misfit:
            is_misfit = space.geometry._body.distortion() > MOST_DISTORTION
            data = data._replace(fault=first_fault(data.fault, {Status.OTHER_SHAPE: is_misfit}))
        if settings.baseline is not None:
            at_sites = settings.baseline.at(space.geometry._body, data.support.sites)
            column = data.support.mean(at_sites, len(data.weights))
            data = data._replace(covariates=data.covariates.with_column(column))
        matrix = settings.penalty_matrix(space, data.term_layout)
        problem = Problem.of_data(space, settings, data, matrix)
        check_problem(problem)
        return problem

    @staticmethod
    def of_observations(
        space: Space,
        settings: Settings,
        data: Data,
        observations: Observations,
        penalty: PenaltyMatrix,
    ) -> "Problem":
        plan = settings.plan_for(space, data)
        # With a family, REML stands by for any other criterion.
        needs_logdet = settings.criterion.needs_logdet or not settings.likelihood.is_normal
        system, fault = _factorise(
            observations, penalty, space._layout.part, plan, needs_logdet, data.fault
        )
        data = data._replace(fault=fault, is_on_surface=None)
        return Problem(
            space, settings, data, system, modes_of(system) if settings.is_single else None
        )

    @staticmethod
    def of_data(space: Space, settings: Settings, data: Data, penalty: PenaltyMatrix) -> "Problem":
        observations = _observations(space, settings, data)
        return Problem.of_observations(space, settings, data, observations, penalty)

    @property
    def observations(self) -> Observations:
        return self.system.observations

    @property
    def likelihood(self) -> "Likelihood":
        return self.settings.likelihood

    @property
    def covariate_count(self) -> int:
        """The number of the covariates' columns, which leaves out the baseline."""
        return self.data.covariates.width - (self.settings.baseline is not None)

    @property
    def term_width(self) -> int:
        """The number of those columns, at their start, that belong to terms with weights."""
        return 0 if self.data.terms is None else self.data.terms.weighted_width

    @property
    def lacks_term_weights(self) -> bool:
        terms = self.data.terms
        return terms is not None and not terms.has_weights_in(self.settings.penalty._term_weights)

    @property
    def weights(self) -> Float[AnyArray, " N"]:
        """The weights in force: scaled, and zero on the parts that were left out."""
        return trim_rows(self.observations.points.weights, len(self.data.sites))

    def with_weights(self, weights: Float[AnyArray, " N"]) -> "Problem":
        data = self.data._replace(weights=weights)
        return Problem.of_data(self.space, self.settings, data, self.system.penalty)

    def without(self, rows: Bool[AnyArray, " N"]) -> "Problem":
        """The problem with these rows left out. It is checked again if that loses a part."""
        with in_double():
            reduced = self.with_weights(zeroed(rows, self.data.weights))
        check_reduced(reduced, self)
        return reduced.for_this_program()

    def for_this_program(self) -> "Problem":
        """The same problem. With 64-bit floats off, NumPy holds those that JAX would warn of."""
        if has_x64():
            return self
        data, system = jax.device_get((self.data, self.system))
        return dataclasses.replace(self, data=data, system=system)

    def with_penalty(self, penalty: Penalty) -> "Problem":
        """The problem under this penalty, which is then taken as it is."""
        settings = dataclasses.replace(
            self.settings, penalty=penalty, by_likelihood=False, fixed=(), is_basis_too_small=False
        )
        matrix = settings.penalty_matrix(self.space, self.data.term_layout)
        return Problem.of_observations(self.space, settings, self.data, self.observations, matrix)

    def with_term_weights(self, weights: dict[str, Any] | None) -> "Problem":
        """The problem with these weights. With None, the present ones are only a start."""
        penalty, system = self.settings.penalty._with_term_weights(weights), self.system
        if (by_column := weights and self.data.term_layout.by_column(weights)) is not None:
            system = _with_term_weights(system, by_column)
        settings = dataclasses.replace(self.settings, penalty=penalty)
        return dataclasses.replace(self, settings=settings, system=system)

    def with_solver(self, solver: str) -> "Problem":
        return self.with_settings(dataclasses.replace(self.settings, solver=solver))

    def with_settings(self, settings: Settings) -> "Problem":
        """The problem factorised anew, under settings that leave its matrices as they are."""
        matrix = self.system.penalty
        return Problem.of_observations(self.space, settings, self.data, self.observations, matrix)

    def readings(self, values: Float[AnyArray, " N"]) -> Readings:
        """The values less the offset. If the noise is estimated, their duplicates are marked."""
        values = values if self.data.offset is None else values - self.data.offset
        return Readings(values, None if self.settings.knows_noise else self.duplicates(values))

    def duplicates(self, values: Float[AnyArray, " N"]) -> Int[AnyArray, " N"] | None:
        data = self.data
        if data.members is not None or not self.settings.may_have_duplicates:
            return None
        basis = self.space._basis()
        return first_duplicates(basis, data.sites, data.covariates.keys, data.weights > 0, values)

    def padded(self, readings: Readings) -> Readings:
        return pad_unless_traced(readings, self.settings.length_for(len(readings.values)), self)

    def solve(self, readings: Readings, lam: Any) -> Solution:
        """Solve for normal readings at `lam`, or if that is None, at the criterion's own λ."""
        padded = self.padded(readings)
        given = (padded, self.settings.criterion, lam)
        if self.modes is None:
            solution = _solve(self.system, *given, self.data.fault)
        else:
            system = self.system if has_x64() else None
            solution = solve_single(given, system, self.modes, self.data.fault)
        fitted, residuals = trim_rows((solution.fitted, solution.residuals), len(readings.values))
        if self.data.offset is not None:
            fitted = jnp.where(jnp.isnan(fitted), jnp.nan, fitted + self.data.offset)
            fitted = fitted.astype(residuals.dtype)
        return solution._replace(fitted=fitted, residuals=residuals)


def extended_if_needed(space: Space, settings: Settings, data: Data) -> Settings:
    """The settings with `extend`, if some part is known to have too few readings for a field."""
    if space._layout.parts == 1 or not settings.has_trend:
        return settings
    active = known_value(_observations(space, settings, data).active)
    is_needed = active is not None and active.any() and not active.all()
    return dataclasses.replace(settings, extend=True) if is_needed else settings


def _observations(space: Space, settings: Settings, data: Data) -> Observations:
    padded = data.padded(settings.length_for(len(data.sites)))
    free_trends = ignores_constants(settings.penalty, settings.boundary)
    options = (free_trends, settings.extend, settings.mesh, settings.knows_noise)
    return _observe(space._basis(), padded, *options)


@jax.tree_util.register_static
class StaticProblem:
    """The problem that a batch of fits shares, kept static so that `vmap` does not copy it.

    With 64-bit floats off, every problem is held so, since `jit` would round it.

    It is part of the pytree's structure, so two are equal if they were made from equal inputs.
    Their sums need only agree to rounding, since a GPU adds in no fixed order. Those tell apart
    what the inputs cannot: two streams, or a user's function whose result has changed.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def __hash__(self) -> int:
        return hash(self.problem.space._layout)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, StaticProblem):
            return False
        pair = (self.problem, other.problem)
        inputs = [(each.space, each.settings, each.data) for each in pair]
        sums = [(each.observations, each.system.penalty) for each in pair]
        return pair[0] is pair[1] or (_agree(inputs, 0.0) and _agree(sums, SUMS_ROUNDING))


def held(problem: Problem) -> Problem | StaticProblem:
    """The problem in the form that a pytree can hold in this program."""
    return problem if has_x64() else StaticProblem(problem)


def unheld(problem: Problem | StaticProblem) -> Problem:
    return problem.problem if isinstance(problem, StaticProblem) else problem


def _agree(pair: list[Any], tolerance: float) -> bool:
    """Whether two pytrees are equal, up to this share of each array's largest entry."""

    def are_close(ours: Any, theirs: Any) -> bool:
        if ours is theirs or not eqx.is_array(ours):
            return ours is theirs or ours == theirs
        if not tolerance or not eqx.is_inexact_array(ours) or ours.shape != np.shape(theirs):
            return np.array_equal(ours, theirs, equal_nan=True)
        largest = np.abs(ours).max(initial=0, where=np.isfinite(ours))
        return np.allclose(ours, theirs, rtol=0, atol=tolerance * largest, equal_nan=True)

    (ours, structure), (theirs, other_structure) = map(jax.tree.flatten, pair)
    return structure == other_structure and all(map(are_close, ours, theirs))


_assemble = compiled(assemble)
_solve = compiled(solve_readings)
_observe = compiled(observe)
_with_term_weights = compiled(System.with_term_weights)


@compiled
def _factorise(
    observations: Observations,
    penalty: PenaltyMatrix,
    part: Int[AnyArray, " dim"],
    plan: Plan,
    needs_logdet: bool,
    fault: Fault,
) -> tuple[System, Fault]:
    system = factorise(observations, penalty, part, plan, needs_logdet)
    faults = {
        Status.TOO_FEW_POINTS: ~jnp.any(observations.active) | (observations.count == 0),
        Status.BAD_COVARIATES: system.spanned_covariates().any(),
    }
    return system, first_fault(fault, faults)
