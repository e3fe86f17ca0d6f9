"""Fit a study's repetitions and compare them with the truth. Similar studies share this program."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Keyed, safe_sqrt, split_rows
from ..api.fitted import Fit
from ..geometry.locating import place_inside
from ..geometry.sites import Sites
from ..model.model_matrix import ModelMatrix
from ..model.problem import Problem
from ..model.status import Status
from ..posterior.evaluation import AnyPosterior
from ..posterior.fitted import FittedModel
from ..posterior.functionals import Concatenation, PointValues, SeparateCombinations
from ..posterior.queries import FittedField
from ..runtime import loops, user_code
from ..runtime.compiling import compiled, compiled_for_single
from ..runtime.holding import Static, unheld
from ..runtime.precision import InSingle
from ..runtime.sharding import Devices
from ..runtime.user_code import Fingerprinted
from ..spaces.basis import Basis
from ..spaces.design import Design, Places
from ..tuning.goal import Goal
from ..tuning.minimising import Control
from ..tuning.one_run import rounds_for, solve_with_terms
from ..tuning.rounds import learn
from .draws import Sample
from .mapping import for_each, map_on_devices
from .results import FieldSums, Records, Repetition, Summaries, mean_where_known, summed
from .truth import TrueField


class Experiment(NamedTuple):
    """How each repetition is fitted, and what its errors are measured against."""

    held: (
        Problem | Static[Problem]
    )  # from `problem_to_share`; on the first points, if they are drawn
    goal: Goal | None  # if each repetition is tuned
    lam: Float[AnyArray, ""] | None
    at: Sites
    places: Places | None  # of those sites
    truth: Float[AnyArray, " M"]
    true_field: TrueField
    kind: str
    geometry_content: str  # A hash, so that a similar geometry with other joins compiles anew.
    shares_system: bool  # between the repetitions, so that a batch works in large products
    level: Float[AnyArray, ""]
    statistic: "Statistic | None" = None

    @property
    def problem(self) -> Problem:
        return unheld(self.held)

    @property
    def rows(self) -> int:
        return len(self.problem.data.weights)


def _fit(experiment: Experiment, sample: Sample) -> FittedModel:
    problem, values = experiment.problem, sample.values
    if sample.data is not None:
        penalty = problem.system.penalty
        problem = Problem.of_data(problem.space, problem.options, sample.data, penalty)
    if experiment.goal is None:
        return solve_with_terms(problem, values, experiment.lam)
    return learn(rounds_for(problem, values, experiment.goal), Control()).conclude()


class Chunk(NamedTuple):
    """Some repetitions, with their input."""

    samples: Sample
    numbers: Int[AnyArray, " n"]
    is_wanted: Bool[AnyArray, " n"]  # False for the repetitions that only fill the chunk


class _Outcome(NamedTuple):
    """What is kept of a fit until the truth is compared with the whole chunk."""

    lam: Float[Array, "*repetitions"]
    edf: Float[Array, "*repetitions"]
    sigma2: Float[Array, "*repetitions"]
    status: Int[Array, "*repetitions"]
    coefficients: Float[Array, "*repetitions dim"]
    live: Bool[Array, "*repetitions dim"]
    field: Float[Array, "*repetitions M"]
    std: Float[Array, "*repetitions estimands"]
    dof: Float[Array, "*repetitions"]
    statistics: Any


@compiled_for_single
def _estimates(
    at: PointValues,
    loads: Float[Array, "dim totals"],
    field: FittedField,
    posterior: AnyPosterior,
    kind: str,
) -> tuple[Float[Array, " M"], Float[Array, " estimands"]]:
    """The field at the sites, and the standard errors of that and of the totals."""
    of_beta = jnp.zeros((len(posterior.beta), loads.shape[1]))
    totals = SeparateCombinations(loads * posterior.live[:, None], of_beta)
    variances = posterior.covariance(Concatenation((at, totals)), kind)
    return field.where_fitted(at.design.element, posterior.mean(at)), safe_sqrt(variances)


def _outcome(experiment: Experiment, at: PointValues, sample: Sample) -> _Outcome:
    model = _fit(experiment, sample)
    solution, finite = model.solution, model.made_finite()
    posterior, loads = finite.posterior, experiment.true_field.loads
    field, std = _estimates(at, loads, finite.field, posterior, experiment.kind)
    return _Outcome(
        lam=solution.lam,
        edf=solution.edf,
        sigma2=solution.sigma2,
        status=solution.status,
        coefficients=finite.solution.coefficients,
        live=posterior.live,
        field=field,
        std=std,
        dof=posterior.dof.astype(std.dtype),
        statistics=None
        if experiment.statistic is None
        else experiment.statistic.function(Fit(model)),
    )


@compiled_for_single
def design_at(basis: Basis, sites: Sites, places: Places | None, is_shared: bool) -> Design:
    design = Design(basis, sites, places=places)
    return design.tabulated() if is_shared else design


def _with_dense_design(problem: Problem) -> Problem:
    return eqx.tree_at(lambda of: of.system.points.design, problem, replace_fn=Design.tabulated)


def _repetitions(
    shared: tuple[Experiment, PointValues, Bool[Array, " M"]], samples: Sample
) -> Repetition:
    experiment, at, is_valid = shared
    true_field = experiment.true_field
    found = for_each(functools.partial(_outcome, experiment, at), samples)
    is_ok = found.status < int(Status.BAD_VALUES)
    if true_field.mass is not None:
        mise, of_totals = true_field.errors_of_batch(found.coefficients, is_ok, found.live[0])
    else:
        mise, of_totals = jax.vmap(true_field.errors)(found.coefficients, found.live)
    error = jnp.where(is_ok[:, None] & is_valid, found.field, jnp.nan) - experiment.truth
    mse, mise = (jnp.where(is_ok, each, jnp.nan) for each in (mean_where_known(error, 2), mise))
    return Repetition(
        summaries=Summaries(found.lam, found.edf, found.sigma2, mse, mise, found.status),
        error=jnp.concatenate([error, of_totals], axis=1),
        std=found.std,
        dof=found.dof,
        statistics=found.statistics,
    )


class Statistic(Keyed):
    """A user's function of each fit. Studies share their code only if it computes the same."""

    def __init__(
        self, function: Callable[[Fit], Any], experiment: Experiment, samples: Sample
    ) -> None:
        first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), samples)
        fit = Fit(eqx.filter_eval_shape(_fit, experiment, first))
        program = user_code.program_of(function, fit)
        fingerprint = user_code.fingerprint_of_programs([program])
        self.function = function
        self.is_traced = fingerprint is None  # by what it closes over
        self.floats = sum(each.size for each in program.out_avals)
        self.key = (function, object() if self.is_traced else fingerprint)


def _fit_all(
    fitting: Fingerprinted[Experiment],
    chunk: Chunk,
    at_once: int,
    mesh: Devices | None,
) -> tuple[FieldSums, Records]:
    """Fit a chunk in batches of at most `at_once`, and sum its errors.

    XLA moves the work that the batches share out of their loop.
    """
    experiment = fitting.tree
    problem = experiment.problem
    placed = place_inside(problem.body, experiment.at)
    design = design_at(problem.basis, placed.sites, experiment.places, experiment.shares_system)
    if experiment.shares_system and problem.modes is None:
        experiment = experiment._replace(held=_with_dense_design(problem))
    at = PointValues(design, ModelMatrix.zeros(len(placed.sites), problem.covariate_count))
    shared = (experiment, at, placed.valid)

    def add(sums: FieldSums, batch: Chunk) -> tuple[FieldSums, Records]:
        found = map_on_devices(_repetitions, shared, batch.samples, mesh)
        return summed(sums, found, experiment.level, batch.numbers, batch.is_wanted)

    count, sums = len(chunk.numbers), FieldSums.zero(len(placed.sites))
    if count <= at_once:
        return add(sums, chunk)
    is_wanted = split_rows(chunk.is_wanted, at_once, "constant")
    sums, records = loops.scan(add, sums, split_rows(chunk, at_once)._replace(is_wanted=is_wanted))
    return sums, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], records)


fit_samples = compiled(_fit_all, single=InSingle.ALWAYS)
tune_samples = compiled(_fit_all, keep=4, optimise=True)
