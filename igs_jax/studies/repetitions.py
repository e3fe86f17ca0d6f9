"""The compiled part of a Monte Carlo study."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Scalar, as_floats, first_index, is_traced
from ..api import steps
from ..api.learning import Goal
from ..api.likelihoods import likelihood_of
from ..api.results import Fit
from ..geometry.geometry import Geometry
from ..geometry.sites import Sites
from ..model.families import Quantile
from ..model.status import Status
from ..posterior.student import two_sided_quantile
from ..runtime import user_code
from ..runtime.compiling import compiled
from ..runtime.sharding import Devices, replicated, sharded_map
from ..selection.problem import Problem
from ..selection.solution import unless_failed
from ..spaces.basis import Basis
from ..spaces.design import Design
from ..spaces.space import Space


def true_values(function: Callable, geometry: Geometry, sites: Sites) -> Float[AnyArray, " N"]:
    values = as_floats(function(geometry.position(sites)), "the true function's result")
    if values.shape != (len(sites),):
        raise ValueError(
            f"the true function must map points (N, 3) to (N,), but gave shape {values.shape}"
        )
    if not is_traced(values) and not np.isfinite(values).all():
        index = first_index(~np.isfinite(values))
        raise ValueError(f"the true function is not finite at the site with index {index}")
    return values


def true_readings(function: Callable, problem: Problem) -> Float[AnyArray, " N"]:
    support = problem.rows.support
    at_sites = true_values(function, problem.space.geometry, support.sites)
    return support.mean(at_sites, len(problem.rows.weights))


class ErrorForm(NamedTuple):
    """The MISE of the coefficients level + c is cᵀMc − 2bᵀc + k."""

    functions: Int[AnyArray, "elements k"]
    mass: Float[Array, "elements k k"]  # M
    load: Float[Array, " dim"]  # b
    square: Scalar  # k
    level: Scalar

    @staticmethod
    def of(space: Space, function: Callable) -> "ErrorForm":
        cells = space.layout.cells
        nodes = cells.nodes
        truth = true_values(function, space.geometry, nodes)
        return _error_form(space.basis(), nodes, cells.weights.ravel(), truth)

    def mise(self, coefficients: Float[Array, " dim"]) -> Scalar:
        centred = coefficients - self.level
        local = centred[self.functions]
        quadratic = jnp.sum(jnp.einsum("ei,eij->ej", local, self.mass) * local)
        return quadratic - 2 * self.load @ centred + self.square


@compiled
def _error_form(
    basis: Basis, nodes: Sites, weights: Float[Array, " n"], truth: Float[Array, " n"]
) -> ErrorForm:
    design = Design(basis, nodes)
    weights = weights * basis.chart.frame(nodes.parameters, nodes.patch).area_element
    weights = weights / weights.sum()
    level = weights @ truth
    load = design.transpose(weights * (truth - level))
    return ErrorForm(
        basis.functions, design.gram(weights), load, weights @ (truth - level) ** 2, level
    )


class Draws(NamedTuple):
    """What is random in a repetition."""

    noise: Callable | Float[AnyArray, "..."]
    points: Callable | None  # None if all repetitions share theirs
    function: Callable | None  # the truth, for drawn points
    rows: int

    def noise_from(self, key: Array) -> Float[Array, " N"]:
        if callable(self.noise):
            return self.noise(key, (self.rows,))
        return jax.random.normal(key, (self.rows,)) * self.noise


def _dry_run(draws: Draws, example: tuple[Array, Array]) -> list[Any]:
    key, positions = example
    results: list[Any] = [draws.noise_from(key)]
    if draws.points is not None and draws.function is not None:
        results += [draws.points(key), draws.function(positions)]
    return results


user_code.register(
    Draws,
    _dry_run,
    examples=lambda draws: [(jax.random.key(0), np.zeros((draws.rows, n))) for n in (1, 2, 3)],
)


class Experiment(NamedTuple):
    problem: Problem  # on the first points, if they are drawn
    signal: Float[AnyArray, " N"]
    draws: Draws
    goal: Goal | None  # None if the penalty is not tuned
    max_distance: float | None
    lam: Float[AnyArray, ""] | None
    at: Sites
    truth: Float[AnyArray, " M"]
    error_form: ErrorForm
    level: Float[AnyArray, ""]
    kind: str
    geometry_content: str  # Keeps a geometry from getting the code, and the joins, of one like it.


class Summaries(NamedTuple):
    """`Study` describes these."""

    lam: Float[AnyArray, "*repetitions"]
    edf: Float[AnyArray, "*repetitions"]
    sigma2: Float[AnyArray, "*repetitions"]
    mse: Float[AnyArray, "*repetitions"]
    mise: Float[AnyArray, "*repetitions"]
    status: Int[AnyArray, "*repetitions"]


class _Repetition(NamedTuple):
    summaries: Summaries
    error: Float[Array, "*repetitions M"]
    covered: Bool[Array, "*repetitions M"]


class Chunk(NamedTuple):
    each: Summaries
    # Sums over the repetitions that succeeded.
    error: Float[Array, " M"]
    square: Float[Array, " M"]
    covered: Float[Array, " M"]


def _repeat(experiment: Experiment, key: Array) -> _Repetition:
    noise_key, points_key = jax.random.split(key)
    problem = experiment.problem
    signal = experiment.signal
    draws = experiment.draws
    if draws.points is not None and draws.function is not None:
        located = steps.locate_again(problem, draws.points(points_key), experiment.max_distance)
        penalty = problem.system.model.penalty
        problem = Problem.of_rows(
            problem.space, problem.settings, located.rows, penalty, located.fault
        )
        signal = true_readings(draws.function, problem)
    if problem.rows.offset is not None:
        signal = signal + problem.rows.offset
    family = problem.settings.family
    if family is None or isinstance(family, Quantile):
        values = draws.noise_from(noise_key) + signal
    else:
        scale = jnp.square(jnp.asarray(draws.noise))
        values = family.sample(noise_key, family.mean(jnp.asarray(signal)), scale)
    if isinstance(family, Quantile) and not callable(draws.noise):  # The truth is the quantile.
        values -= jax.scipy.special.ndtri(family.level) * draws.noise
    likelihood = likelihood_of(problem)
    if experiment.goal is None:
        fit = Fit(likelihood.solve(problem, values, experiment.lam))
    else:
        last = likelihood.last_round(problem, values, experiment.goal)
        fit = Fit(likelihood.conclude(problem, values, last, last.learned))
    error = fit.predict(experiment.at) - experiment.truth
    multiple = two_sided_quantile(jnp.asarray(experiment.level), fit.posterior.dof)
    covered = jnp.abs(error) <= multiple * fit.std(experiment.at, experiment.kind)
    mise = experiment.error_form.mise(fit.made_finite().coefficients)
    errors = unless_failed(fit.status, (jnp.nanmean(error**2), mise))
    summaries = Summaries(fit.lam, fit.edf, fit.sigma2, *errors, fit.status)
    return _Repetition(summaries, error, covered)


@compiled
def run_chunk(
    experiment: Experiment,
    key: Array,
    numbers: Int[Array, " n"],
    total: Int[Array, ""],
    mesh: Devices | None,
) -> Chunk:
    """Each repetition's key comes from its own number, so no result depends on the chunks."""
    arrays, rest = eqx.partition((experiment, key), eqx.is_array)

    def run(shared: Any, rows: Int[Array, " some"]) -> _Repetition:
        experiment, key = eqx.combine(shared, rest)

        def repeat(number: Int[Array, ""]) -> _Repetition:
            return _repeat(experiment, jax.random.fold_in(key, number))

        if len(rows) == 1:  # Batched loops run slower, even in a batch of one.
            return jax.tree.map(lambda leaf: leaf[None], repeat(rows[0]))
        return jax.vmap(repeat)(rows)

    found = sharded_map(run, arrays, numbers, mesh)
    counted = ((found.summaries.status < int(Status.BAD_VALUES)) & (numbers < total))[:, None]
    terms = (found.error, found.error**2, found.covered)
    sums = (jnp.where(counted, term, 0.0).sum(axis=0) for term in terms)
    return replicated(Chunk(found.summaries, *sums), mesh)
