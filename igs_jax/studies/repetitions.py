"""The compiled part of a Monte Carlo study: draw some repetitions, and fit them.

These are two programs. Only the second is large, and it sees neither the true function nor the
exact number of points, so similar studies share it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import (
    AnyArray,
    Keyed,
    row_count,
    safe_sqrt,
)
from ..api import inputs
from ..estimation.tuning import learn
from ..geometry.sites import Sites
from ..model.data import Data
from ..model.families import Quantile
from ..posterior.fitted import Fit
from ..posterior.functionals import SeparateCombinations
from ..runtime import user_code
from ..runtime.compiling import compiled
from ..runtime.padding import pad_rows
from ..runtime.precision import InSingle
from ..runtime.sharding import Devices, replicated, sharded_map
from ..selection.minimising import Control
from ..selection.problem import Problem, StaticProblem, unheld
from ..selection.solution import unless_failed
from .results import Repetition, Summaries, mean_where_known
from .truth import TrueField, true_readings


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


def _with_spare_rows(data: Data, length: int) -> Data:
    return data.padded(length)._replace(
        offset=pad_rows(data.offset, length), fault=data.fault, terms=data.terms
    )


class Experiment(NamedTuple):
    """How each repetition is fitted, and what its errors are measured against."""

    held: Problem | StaticProblem  # from `problem_to_share`; on the first points, if they are drawn
    tunes: bool
    lam: Float[AnyArray, ""] | None
    at: Sites
    truth: Float[AnyArray, " M"]
    true_field: TrueField
    kind: str
    geometry_content: str  # Keeps a geometry from getting the code, and the joins, of one like it.
    statistic: "Statistic | None" = None

    @property
    def problem(self) -> Problem:
        return unheld(self.held)

    @property
    def rows(self) -> int:
        return len(self.problem.data.weights)


def problem_to_share(problem: Problem, draws: Draws, pads_rows: bool) -> Problem:
    """The same problem with spare rows of no weight, so that a few more points keep its shapes."""
    data, settings = problem.data, problem.settings
    if draws.points is None and problem.duplicates(np.zeros(draws.rows)) is None:
        settings = dataclasses.replace(settings, may_have_duplicates=False)
    pads_rows &= not any(np.ndim(leaf) for leaf in jax.tree.leaves(problem.likelihood))  # trials
    data = _with_spare_rows(data, settings.length_for(draws.rows) if pads_rows else draws.rows)
    return dataclasses.replace(problem, data=data, settings=settings)


class Population(NamedTuple):
    """What the repetitions' readings are drawn from."""

    held: Problem | StaticProblem  # on the first points, if they are drawn
    signal: Float[AnyArray, " N"]
    draws: Draws
    max_distance: float | None
    rows: int  # of the `Experiment`
    geometry_content: str


class Sample(NamedTuple):
    """The input of one repetition, or of several."""

    values: Float[Array, "*repetitions rows"]
    data: Data | None  # if the points are drawn


def _for_each(function: Callable, shared: Any, rows: Any, mesh: Devices | None) -> Any:
    """Call `function(shared, row)` for each row, on all the devices."""
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def run(arrays: Any, rows: Any) -> Any:
        one = functools.partial(function, eqx.combine(arrays, rest))
        if row_count(rows) == 1:  # Batched loops run slower, even in a batch of one.
            found = one(jax.tree.map(lambda leaf: leaf[0], rows))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], found)
        return jax.vmap(one)(rows)

    return replicated(sharded_map(run, arrays, rows, mesh), mesh)


def _draw(shared: tuple[Population, Array], number: Int[Array, ""]) -> Sample:
    (held, signal, draws, max_distance, rows, _), key = shared
    problem = unheld(held)
    noise_key, points_key = jax.random.split(jax.random.fold_in(key, number))
    data = None
    if draws.points is not None and draws.function is not None:
        data = inputs.locate_again(problem, draws.points(points_key), max_distance)
        signal = true_readings(draws.function, problem.space.geometry, data)
        data = _with_spare_rows(data, rows)
    if problem.data.offset is not None:
        signal = signal + problem.data.offset
    family = problem.likelihood.family
    if problem.likelihood.is_additive:
        values = draws.noise_from(noise_key) + signal
    else:
        scale = jnp.square(jnp.asarray(draws.noise))
        values = family.sample(noise_key, family.mean(jnp.asarray(signal)), scale)
    if isinstance(family, Quantile) and not callable(draws.noise):  # The truth is the quantile.
        values -= jax.scipy.special.ndtri(family.level) * draws.noise
    return Sample(pad_rows(values, rows), data)


@functools.partial(compiled, single=InSingle.ALWAYS)
def draw_samples(
    population: Population, key: Array, numbers: Int[Array, " n"], mesh: Devices | None
) -> Sample:
    """Draw the repetitions with these numbers. No result depends on how they are chunked."""
    return _for_each(_draw, (population, key), numbers, mesh)


def _fit(experiment: Experiment, sample: Sample) -> Fit:
    problem, values = experiment.problem, sample.values
    if sample.data is not None:
        penalty = problem.system.penalty
        problem = Problem.of_data(problem.space, problem.settings, sample.data, penalty)
    likelihood = problem.likelihood
    if experiment.tunes:
        return likelihood.conclude(problem, values, *learn(likelihood, problem, values, Control()))
    return likelihood.fit(problem, values, experiment.lam)


def _repetition(experiment: Experiment, sample: Sample) -> Repetition:
    fit, true_field = _fit(experiment, sample), experiment.true_field
    finite = fit._made_finite()
    posterior = finite._posterior
    error = fit.predict(experiment.at) - experiment.truth
    mise, of_totals = true_field.errors(finite.coefficients, posterior.live)
    loads = true_field.loads * posterior.live[:, None]
    totals = SeparateCombinations(loads, jnp.zeros((len(posterior.beta), loads.shape[1])))
    total_std = safe_sqrt(posterior.covariance(totals, experiment.kind))
    errors = unless_failed(fit.status, (mean_where_known(error, 2), mise))
    return Repetition(
        summaries=Summaries(fit.lam, fit.edf, fit.sigma2, *errors, fit.status),
        error=jnp.append(error, of_totals),
        std=jnp.append(fit.std(experiment.at, experiment.kind), total_std),
        dof=posterior.dof,
        statistics=None if experiment.statistic is None else experiment.statistic.function(fit),
    )


class Statistic(Keyed):
    """A user's function of each fit. Studies share their code only if it computes the same."""

    def __init__(
        self, function: Callable[[Fit], Any], experiment: Experiment, samples: Sample
    ) -> None:
        first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), samples)
        program = user_code.program_of(function, eqx.filter_eval_shape(_fit, experiment, first))
        fingerprint = user_code.fingerprint_of_programs([program])
        self.function = function
        self.is_traced = fingerprint is None  # by what it closes over
        self.floats = sum(each.size for each in program.out_avals)
        self.key = (function, object() if self.is_traced else fingerprint)


def _fit_all(experiment: Experiment, samples: Sample, mesh: Devices | None) -> Repetition:
    return _for_each(_repetition, experiment, samples, mesh)


fit_samples = compiled(_fit_all, single=InSingle.ALWAYS)
tune_samples = compiled(_fit_all, keep=4, optimise=True)
