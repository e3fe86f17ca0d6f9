"""Draw the readings of a study's repetitions, and any new points.

This is a small program of its own, so that the fitting sees neither the true function nor the exact
number of points.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, as_floats, is_traced, map_rows
from ..api import inputs
from ..model.data import Data
from ..model.families import Quantile
from ..model.problem import Problem
from ..runtime import user_code
from ..runtime.compiling import compiled
from ..runtime.holding import Static, unheld
from ..runtime.padding import pad_rows
from ..runtime.precision import InSingle
from ..runtime.sharding import Devices
from ..runtime.user_code import Fingerprinted
from .mapping import for_each, map_on_devices
from .truth import true_readings

DRAWS_AT_ONCE = 2**17  # readings


class Draws(NamedTuple):
    """What is random in a repetition."""

    noise: Callable | Float[AnyArray, "..."]
    points: Callable | None  # None if all repetitions share theirs
    function: Callable | None  # the truth, for drawn points
    rows: int
    readings: Callable | None = None  # the user's `draw`, in place of the noise and the family

    def noise_from(self, key: Array) -> Float[Array, " N"]:
        if callable(self.noise):
            return self.noise(key, (self.rows,))
        return jax.random.normal(key, (self.rows,)) * self.noise


def _dry_run(draws: Draws, example: tuple[Array, Array]) -> list[Any]:
    key, positions = example
    results: list[Any] = [draws.noise_from(key)]
    if draws.readings is not None:
        results.append(draws.readings(key, positions[:, 0]))
    if draws.points is not None and draws.function is not None:
        results += [draws.points(key), draws.function(positions)]
    return results


user_code.register(
    Draws,
    _dry_run,
    examples=lambda draws: [(jax.random.key(0), np.zeros((draws.rows, n))) for n in (1, 2, 3)],
)


def checked_noise(noise: Any, count: int) -> Float[AnyArray, "*N"]:
    noise = as_floats(noise, "noise")
    if noise.shape not in ((), (1,), (count,)):
        raise ValueError(f"noise has shape {noise.shape}, but must be one number or ({count},)")
    if not is_traced(noise) and not np.all(noise >= 0):
        raise ValueError(
            f"noise must be a standard deviation or a function of (key, shape), not {noise}"
        )
    return noise


def _check_is_random(
    function: Callable[[Array], Any], name: str, key: Array, may_be_fixed: bool = False
) -> None:
    """Refuse a function whose draws do not come from its key. It is traced once for all keys."""
    uses_key, is_repeatable = user_code.dependence_of(function, key)
    if not (uses_key or may_be_fixed) or not is_repeatable:
        raise ValueError(
            f"the function for {name} does not take its draws from its key, so all repetitions "
            "would get the same ones. Draw with jax.random, and not with NumPy."
        )


def check_draws(draws: Draws, key: Array, repetitions: int) -> None:
    """Refuse a user's function that would give all repetitions the same draws."""
    if draws.points is not None:
        _check_is_random(draws.points, "points", key)
    may_be_fixed = draws.points is not None or repetitions == 1  # No two are then alike.
    if callable(draws.noise):
        _check_is_random(draws.noise_from, "noise", key, may_be_fixed)
    if (draw := draws.readings) is not None:
        _check_is_random(lambda own: draw(own, jnp.zeros(draws.rows)), "draw", key, may_be_fixed)


def _with_spare_rows(data: Data, length: int) -> Data:
    return data.padded(length)._replace(
        offset=pad_rows(data.offset, length), fault=data.fault, terms=data.terms
    )


def problem_to_share(problem: Problem, draws: Draws, pads_rows: bool) -> Problem:
    """The same problem with spare rows of no weight, so that a few more points keep its shapes."""
    data, options = problem.data, dataclasses.replace(problem.options, is_in_study=True)
    if draws.points is None and problem.duplicates(np.zeros(draws.rows)) is None:
        options = dataclasses.replace(options, may_have_duplicates=False)
    pads_rows &= not any(np.ndim(leaf) for leaf in jax.tree.leaves(problem.likelihood))  # trials
    data = _with_spare_rows(data, options.length_for(draws.rows) if pads_rows else draws.rows)
    return dataclasses.replace(problem, data=data, options=options)


class Population(NamedTuple):
    """What the repetitions' readings are drawn from."""

    held: Problem | Static[Problem]  # on the first points, if they are drawn
    signal: Float[AnyArray, " N"]
    draws: Draws
    max_distance: float | None
    rows: int  # of the `Experiment`
    geometry_content: str


class Sample(NamedTuple):
    """The input of one repetition, or of several."""

    values: Float[Array, "*repetitions rows"]
    data: Data | None  # if the points are drawn


def _draw(population: Population, key: Array, number: Int[Array, ""]) -> Sample:
    held, signal, draws, max_distance, rows, _ = population
    problem = unheld(held)
    noise_key, points_key = jax.random.split(jax.random.fold_in(key, number))
    data = None
    if draws.points is not None and draws.function is not None:
        data = inputs.locate_again(problem, draws.points(points_key), max_distance)
        signal = true_readings(draws.function, problem.space.geometry, data)
        data = _with_spare_rows(data, rows)
    if draws.readings is not None:
        values = inputs.checked_values(draws.readings(noise_key, jnp.asarray(signal)), draws.rows)
        return Sample(pad_rows(jnp.asarray(values), rows), data)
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
    population: Fingerprinted[Population],
    key: Array,
    numbers: Int[Array, " n"],
    mesh: Devices | None,
) -> Sample:
    """Draw the repetitions with these numbers. No result depends on how they are chunked."""

    def draw(shared: tuple[Population, Array], numbers: Int[Array, " some"]) -> Sample:
        batch = functools.partial(for_each, functools.partial(_draw, *shared))
        return map_rows(batch, numbers, max(1, DRAWS_AT_ONCE // shared[0].rows))

    return map_on_devices(draw, (population.tree, key), numbers, mesh)
