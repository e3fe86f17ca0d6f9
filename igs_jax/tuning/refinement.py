"""Enlarge the default basis for as long as it is what limits the fit.

A fit with almost no penalty takes all that its basis can hold. If the residuals of neighbouring
readings are still alike, what is left is signal. Their correlation ρ is about its share of the
residuals' variance, and each further function adds 1 / N of the noise's variance to the fit. So
functions pay for themselves until there are about ρN.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import TINY, AnyArray
from ..geometry.body import Body
from ..geometry.sites import Sites
from ..model.data import Data
from ..model.observations import Readings, observe
from ..model.problem import Problem
from ..model.system import factorise
from ..model.trial import Trial
from ..runtime.compiling import compiled
from ..runtime.padding import pad_rows, padded_length
from ..solvers.base import Blocks
from ..solvers.plan import Plan, can_tune, direct_solver, plan_for
from ..spaces.assembly import PenaltyMatrix
from ..spaces.basis import Basis
from ..spaces.space import MAX_FUNCTIONS, Space
from .minimising import Control
from .rounds import Rounds, first_problem, learn
from .stages import WarmStart

GROWTH = np.sqrt(10)  # the most in one round
LEAST_GROWTH = 1.5  # A smaller growth is not worth a round.
SHRINK, TRIES = 1.25, 4  # A basis that would not fit in memory is tried smaller.
SIGNIFICANT = 4.0  # standard errors of a correlation
NEGLIGIBLE_RESIDUALS = 1e-6  # of the readings' variance: not worth refining for
RIDGE = 1e-6  # over `lambda_scale`
MOST_RUNS = 6
SCREENINGS = 2
SPIKE = 10.0  # times the median residual, which is about 7 standard deviations
MOST_PAIRS = 50_000
# Points with opposite normals count as twice this share of the size apart, so that the two skins
# of a thin body are no neighbours.
NORMAL_WEIGHT = 0.05
# On a refined basis each step is dear. This gain, for each function, lowers the error by about a
# quarter of a percent.
TOLERANCE_PER_FUNCTION = 5e-3


class _Neighbours(NamedTuple):
    """Pairs of nearest neighbours among the readings' places."""

    place: Int[np.ndarray, " used"]  # Rows at one place count as one.
    pairs: Int[np.ndarray, "2 pairs"]  # of places

    @staticmethod
    def of(body: Body, sites: Sites) -> "_Neighbours":
        from scipy.spatial import KDTree

        topology = body.topology
        frame = topology.chart.frame(np.asarray(sites.parameters), np.asarray(sites.patch))
        features = np.asarray(frame.position)
        if body.has_normal:
            outward = topology.signs[sites.patch, None] * np.asarray(frame.normal)
            features = np.hstack([features, NORMAL_WEIGHT * topology.size * outward])
        places, place = np.unique(features, axis=0, return_inverse=True)
        asked = np.arange(0, len(places), 1 + len(places) // MOST_PAIRS)
        nearest = np.asarray(KDTree(places).query(places[asked], 2)[1])[:, 1]
        return _Neighbours(place.ravel(), np.stack([asked, nearest]))

    def correlation(self, values: Float[np.ndarray, " used"]) -> float:
        first, second = (np.bincount(self.place, values) / np.bincount(self.place))[self.pairs]
        return first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + TINY)

    def useful_size(self, residuals: Float[np.ndarray, " used"]) -> float:
        """The number of functions that the residuals' correlation calls for, or 0."""
        correlation = self.correlation(residuals)
        is_significant = correlation > SIGNIFICANT / np.sqrt(self.pairs.shape[1])
        return correlation * (self.place.max() + 1) if is_significant else 0.0


@compiled
def _unpenalised_residuals(
    basis: Basis, data: Data, plan: Plan, values: Float[Array, " N"], term_width: int
) -> Float[Array, " N"]:
    """The weighted residuals of a fit with almost no penalty, over the spread of the values."""
    points = observe(basis, data, free_trends=True, extend=True, mesh=None)
    ridge = Blocks(jnp.arange(basis.dim)[:, None], jnp.ones((basis.dim, 1, 1)))
    penalty = PenaltyMatrix((ridge,), None, jnp.ones(()))
    penalty = penalty._replace(term_weights=jnp.ones(term_width) if term_width else None)
    system = factorise(points, penalty, basis.part, plan, needs_logdet=False)
    statistics = points.statistics(Readings(values, None))
    assert statistics.rows is not None
    fitted = points.apply(Trial(system, statistics, RIDGE * system.lambda_scale).solution)
    scale = points.weights * points.count / (statistics.square + TINY)
    return jnp.sqrt(scale) * (statistics.rows.deviations - fitted)


class _DenseRun(NamedTuple):
    """One run's readings, with the weight 0 in its gaps."""

    data: Data
    values: Float[np.ndarray, " N"]
    neighbours: _Neighbours

    def useful_size(self, space: Space, is_robust: bool) -> float:
        sparsity = space._layout.sparsity
        plan = plan_for(sparsity, direct_solver(sparsity, "auto"), 0)
        weights, length = np.asarray(self.data.weights), padded_length(len(self.values))
        term_width = 0 if self.data.terms is None else self.data.terms.weighted_width

        def residuals_with(weights: np.ndarray) -> np.ndarray:
            data = self.data._replace(weights=weights).padded(length)
            found = _unpenalised_residuals(
                space._basis(), data, plan, pad_rows(self.values, length), term_width
            )
            return np.asarray(found)[: len(weights)]

        used, residuals = weights > 0, residuals_with(weights)
        for _ in range(SCREENINGS * is_robust):  # An outlier would hide the correlation.
            is_spike = np.zeros(len(used), bool)
            is_spike[used] = np.abs(residuals[used]) > SPIKE * np.median(np.abs(residuals[used]))
            if is_spike.any():
                residuals = residuals_with(weights := weights * ~is_spike)
        if not np.mean(residuals[used] ** 2) > NEGLIGIBLE_RESIDUALS:
            return 0.0
        return self.neighbours.useful_size(residuals[used])


def _runs_to_try(problem: Problem, values: Float[AnyArray, "N *runs"]) -> list[_DenseRun]:
    """The dense runs, or a few of them, from the one with the clearest signal to the noisiest."""
    data = jax.device_get(problem.data)
    table = np.reshape(values, (len(values), -1)).T
    table = table if data.offset is None else table - data.offset
    is_read = (data.weights > 0) & ~np.isnan(table)
    dense = np.flatnonzero(is_read.sum(axis=1) >= LEAST_GROWTH * problem.space.dim)
    if len(dense) > MOST_RUNS:
        used = is_read.any(axis=0)
        near = _Neighbours.of(problem.body, data.sites[used])
        deviations = (np.nan_to_num(table[k, used] - np.nanmean(table[k, used])) for k in dense)
        order = np.argsort([near.correlation(each) for each in deviations])
        dense = dense[order[np.linspace(0, len(dense) - 1, MOST_RUNS).round().astype(int)]]
    neighbours = functools.cache(
        lambda used: _Neighbours.of(problem.body, data.sites[np.frombuffer(used, bool)])
    )
    return [
        _DenseRun(data._replace(weights=data.weights * used), run, neighbours(used.tobytes()))
        for run, used in zip(table[dense], is_read[dense])
    ]


def on_refined_basis(
    rounds: Rounds, data: Data, space_of_size: Callable[[int], Space], control: Control
) -> tuple[Rounds, Control]:
    """The rounds on a basis that suits dense readings, and the control for `learn` there.

    Steps on the first basis are cheap, so the penalty is learned there and then only improved.
    """
    problem, options = rounds.problem, rounds.problem.options
    space, is_too_small = refined_space(problem, rounds.values, space_of_size, control.report)
    goal = dataclasses.replace(rounds.goal, is_basis_too_small=is_too_small)
    if space is problem.space:
        return dataclasses.replace(rounds, goal=goal), control
    if control.start is None:
        rough = TOLERANCE_PER_FUNCTION * problem.space.dim
        _, (*_, coarse) = learn(rounds, control._replace(least_gain=rough, tolerance=None))
        start = WarmStart(coarse.penalty, coarse.lambda_ratio, keeps_lambda=True)
        control = control._replace(start=start)
        options = dataclasses.replace(options, penalty=coarse.penalty)
    rounds = dataclasses.replace(rounds, problem=first_problem(space, options, data), goal=goal)
    return rounds, control._replace(least_gain=TOLERANCE_PER_FUNCTION * space.dim)


def refined_space(
    problem: Problem,
    values: Float[AnyArray, "N *runs"],
    space_of_size: Callable[[int], Space],
    report: Callable[[str], object],
) -> tuple[Space, bool]:
    """The space that the most detailed run calls for, and whether memory has kept it smaller."""
    space, data = problem.space, problem.data
    has_link_offset = data.offset is not None and not problem.likelihood.is_normal
    if data.members is not None or has_link_offset or not (runs := _runs_to_try(problem, values)):
        return space, False
    while True:
        report(f"Trying a basis of {space.dim:,} functions")
        useful = max(run.useful_size(space, problem.likelihood.is_robust) for run in runs)
        least = LEAST_GROWTH * space.dim
        if not useful > least:
            return space, False
        largest = min(useful, GROWTH * space.dim, MAX_FUNCTIONS / 2)
        sizes = largest / SHRINK ** np.arange(TRIES)
        larger = (space_of_size(int(size)) for size in sizes[sizes >= least])
        finer = next((each for each in larger if can_tune(each._layout.sparsity)), space)
        if finer.dim <= space.dim:
            return space, True
        space = finer
