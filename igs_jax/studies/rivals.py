"""Run another method on a study's draws, and measure its errors as ours are measured.

The user's estimator is batched if it can be traced. Otherwise the host calls it once for each
repetition.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, is_traced, namespace
from ..geometry.geometry import Geometry
from ..geometry.locating import place_inside
from ..geometry.sites import Sites
from ..model.problem import Problem
from ..model.status import Status
from ..runtime import user_code
from ..runtime.compiling import compiled, runs_at_once
from ..runtime.holding import unheld
from ..runtime.precision import InSingle
from ..runtime.user_code import Fingerprinted
from .draws import Population, Sample
from .performance import Outcomes
from .repetitions import Chunk, design_at
from .results import FieldSums, Records, Repetition, Summaries, mean_where_known, summed
from .schedule import Runner, Schedule
from .sizes import rival_chunk_size
from .truth import TrueField, true_values

Estimator = Callable[[Any, Any, Any], Any]


class RivalFit(NamedTuple):
    """What an estimator gave in one repetition, or in several."""

    field: Float[AnyArray, "*repetitions places"]
    std: Float[AnyArray, "*repetitions places"]  # zero, if it gave none
    has_std: Bool[AnyArray, "*repetitions"]
    edf: Float[AnyArray, "*repetitions"]

    @staticmethod
    def of(result: Any, places: int) -> "RivalFit":
        """From the field, (field, std) or (field, std, edf)."""
        has_parts = isinstance(result, tuple | list) and len(result) <= 3
        field, std, edf = [*(result if has_parts else [result]), None, None, None][:3]
        xp = jnp if is_traced(field, std, edf) else np

        def checked(numbers: Any, name: str, shape: tuple[int, ...]) -> AnyArray:
            array = xp.asarray(np.nan if numbers is None else numbers, float).squeeze()
            if array.shape not in (shape, ()):
                raise ValueError(
                    f"the estimator's {name} has shape {array.shape}, but must have {shape}. "
                    "It must predict at every row of the `at` that it is given, which holds the "
                    "study's sites and then the quadrature nodes."
                )
            return xp.broadcast_to(array, shape)

        return RivalFit(
            checked(field, "field", (places,)),
            checked(0.0 if std is None else std, "standard error", (places,)),
            xp.asarray(std is not None),
            checked(edf, "edf", ()),
        )


class Target(NamedTuple):
    """What the predictions are measured against. Parts with no readings are left out."""

    at: Sites
    truth: Float[AnyArray, " M"]
    is_counted: Bool[AnyArray, " M"]
    true_field: TrueField
    live: Bool[AnyArray, " dim"]
    level: Float[AnyArray, ""]

    @staticmethod
    def of(
        problem: Problem, function: Callable, at: Sites, level: Any, are_drawn: bool
    ) -> "Target":
        live = problem.system.live | are_drawn  # Any part may have readings in some repetition.
        placed = place_inside(problem.body, at)
        is_fitted = design_at(problem.basis, placed.sites, None, False).lies_on(live)
        truth = true_values(function, problem.space.geometry, at)
        true_field = TrueField.of(problem, function, with_mass=False)
        return Target(at, truth, placed.valid & is_fitted, true_field, live, level)


@functools.partial(compiled, single=InSingle.ALWAYS)
def _assess(
    target: Target, found: RivalFit, numbers: Int[AnyArray, " n"], is_wanted: Bool[AnyArray, " n"]
) -> tuple[FieldSums, Records]:
    sites = len(target.truth)
    is_ok = (jnp.isfinite(found.field + found.std) & (found.std >= 0)).all(axis=1)
    field, std = (jnp.where(is_ok[:, None], each, 0) for each in (found.field, found.std))
    at_nodes = field[:, sites:]
    mise, of_totals = jax.vmap(target.true_field.errors_at_nodes, (0, None))(at_nodes, target.live)
    error = jnp.where(is_ok[:, None] & target.is_counted, field[:, :sites], jnp.nan) - target.truth
    edf, mse, mise = (
        jnp.where(is_ok, each, jnp.nan) for each in (found.edf, mean_where_known(error, 2), mise)
    )
    unknown = jnp.full_like(mse, jnp.nan)
    status = jnp.where(is_ok, int(Status.OK), int(Status.ESTIMATOR_FAILED)).astype(np.int32)
    repetitions = Repetition(
        summaries=Summaries(unknown, edf, unknown, mse, mise, status),
        error=jnp.concatenate([error, of_totals], axis=1),
        std=jnp.concatenate([std[:, :sites], jnp.zeros_like(of_totals)], axis=1),
        dof=jnp.full_like(mse, jnp.inf),
        statistics=None,
    )
    sums, records = summed(FieldSums.zero(sites), repetitions, target.level, numbers, is_wanted)
    # Pointwise standard errors say nothing of a total's, which needs their correlations.
    error, *of_std = records.outcomes
    has_std = found.has_std[:, None] & (np.arange(error.shape[1]) == 0)
    outcomes = Outcomes._make([error, *(jnp.where(has_std, x, jnp.nan) for x in of_std)])
    covered = jnp.where((is_ok & ~found.has_std).any(), jnp.nan, sums.covered)
    return sums._replace(covered=covered), records._replace(outcomes=outcomes)


def _drawn_points(geometry: Geometry, samples: Sample) -> Float[AnyArray, "n N space"] | None:
    if samples.data is None:
        return None
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), samples.data.sites)
    return geometry.position(flat).reshape(*samples.values.shape, -1)


class _Batched(NamedTuple):
    """An estimator that JAX can batch."""

    predict: Callable  # a pytree, which maps (values, drawn points) to a `RivalFit`
    largest_array: int  # for each repetition

    def __call__(self, chunk: Chunk, drawn: AnyArray | None) -> RivalFit:
        return _predict_batch(self.predict, chunk.samples.values, drawn)


def _traced(estimator: Estimator, points: Array, at: Array, are_drawn: bool) -> _Batched | None:
    """The estimator's trace, or None if it has to run on the host.

    One trace stands for all repetitions only if it reads the values and is the same each time.
    That rules out NumPy's random numbers, and code that catches the error of being traced.
    """

    def predict(given: tuple[Array, Array | None]) -> RivalFit:
        values, drawn = given
        return RivalFit.of(estimator(points if drawn is None else drawn, values, at), len(at))

    example = (jnp.zeros(len(points), points.dtype), points if are_drawn else None)
    with contextlib.suppress(Exception):  # If this is a real fault, the host's calls report it.
        if all(user_code.dependence_of(predict, example)):
            pytree = eqx.filter_closure_convert(predict, example)
            return _Batched(pytree, user_code.largest_batched_array(pytree, example))
    return None


@functools.partial(compiled, keep=4, single=InSingle.ALWAYS)
def _predict_batch(predict: Callable, values: AnyArray, drawn: AnyArray | None) -> RivalFit:
    return jax.vmap(predict)((values, drawn))


class _OnHost:
    """Calls the estimator for each repetition, and keeps the first error that it raises."""

    def __init__(self, estimator: Estimator, points: AnyArray, at: AnyArray) -> None:
        self.estimator, self.points, self.at = estimator, points, at
        self.first_error = ""

    def predict(self, points: AnyArray, values: AnyArray) -> RivalFit:
        try:  # It gets copies, since it may write to them.
            result = self.estimator(*(np.array(each, float) for each in (points, values, self.at)))
        except Exception as error:
            self.first_error = self.first_error or f" Its first error was {error!r}."
            result = None
        return RivalFit.of(result, len(self.at))

    def __call__(self, chunk: Chunk, drawn: AnyArray | None) -> RivalFit:
        values, drawn = jax.device_get((chunk.samples.values, drawn))
        found = [
            self.predict(self.points if drawn is None else drawn[k], values[k])
            if is_wanted
            else RivalFit.of(None, len(self.at))
            for k, is_wanted in enumerate(chunk.is_wanted)
        ]
        return jax.tree.map(lambda *parts: np.stack(parts), *found)


def rival_runner(
    estimator: Estimator, population: Fingerprinted[Population], target: Target, schedule: Schedule
) -> Runner:
    problem, at = unheld(population.tree.held), target.at
    geometry, are_drawn = problem.space.geometry, population.tree.draws.points is not None
    points, *places = map(geometry.position, (problem.data.sites, at, problem.layout.cells.nodes))
    places = namespace(*places).concatenate(places)
    batched = _traced(estimator, jax.device_put(points), jax.device_put(places), are_drawn)
    on_host = _OnHost(estimator, points, places)
    is_in_transform = not runs_at_once(population, target, batched, schedule.key)
    if is_in_transform and batched is None:
        raise ValueError("under a transform the estimator must be JAX code that can be traced")

    def run(chunk: Chunk) -> tuple[FieldSums, Records]:
        found = (batched or on_host)(chunk, _drawn_points(geometry, chunk.samples))
        return _assess(target, found, chunk.numbers, chunk.is_wanted)

    floats = max(len(places), batched.largest_array if batched else 0)
    size = rival_chunk_size(floats, batched is not None, schedule.repetitions)
    return Runner(
        run=run,
        chunk_size=min(schedule.chunk_size or size, schedule.repetitions),
        at=at,
        truth=target.truth,
        is_traced=is_in_transform,
        first_error=lambda: on_host.first_error,
    )
