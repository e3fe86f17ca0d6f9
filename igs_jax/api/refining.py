"""Enlarge the default basis for as long as it is what limits the fit.

A fit with almost no penalty takes all that its basis can hold. If the residuals of neighbouring
readings are still alike, what is left is signal. Their correlation ρ is about its share of the
residuals' variance, and each further function adds 1 / N of the noise's variance to the fit. So
functions pay for themselves until there are about ρN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import TINY
from ..geometry.sites import Sites
from ..model.observations import Readings, Rows, observe
from ..model.system import Model, factorise
from ..model.trial import Trial
from ..runtime.compiling import compiled
from ..runtime.padding import pad_rows, padded_length
from ..solvers.base import Blocks
from ..solvers.plan import Plan, can_tune, direct_solver, plan_for
from ..spaces.assembly import PenaltyMatrix
from ..spaces.basis import Basis
from ..spaces.space import MAX_FUNCTIONS, Space

GROWTH = np.sqrt(10)  # the most in one round
LEAST_GROWTH = 1.5  # Less is not worth a round.
SHRINK, TRIES = 1.25, 4  # A basis that would not fit in memory is tried smaller.
CHANCE = 4.0  # standard errors of a correlation
EXACT = 1e-6  # Residuals with this share of the readings' variance are not worth refining for.
RIDGE = 1e-6  # over `lambda_scale`
MOST_PAIRS = 50_000
TURN = 0.05  # Opposite normals count as twice this share of the size, which parts a thin skin.


class Refinement(NamedTuple):
    space: Space
    is_cut_short: bool  # for want of memory


class _Neighbours(NamedTuple):
    place: Int[np.ndarray, " used"]  # Rows at one place count as one.
    pairs: Int[np.ndarray, "2 pairs"]  # of places

    @staticmethod
    def of(space: Space, sites: Sites) -> "_Neighbours":
        from scipy.spatial import KDTree

        topology = space.geometry.topology
        frame = topology.chart.frame(np.asarray(sites.parameters), np.asarray(sites.patch))
        features = np.asarray(frame.position)
        if space.geometry.has_normal:
            outward = topology.signs[sites.patch, None] * np.asarray(frame.normal)
            features = np.hstack([features, TURN * topology.size * outward])
        places, place = np.unique(features, axis=0, return_inverse=True)
        asked = np.arange(0, len(places), 1 + len(places) // MOST_PAIRS)
        nearest = np.asarray(KDTree(places).query(places[asked], 2)[1])[:, 1]
        return _Neighbours(place.ravel(), np.stack([asked, nearest]))

    def useful_size(self, residuals: Float[np.ndarray, " used"]) -> float:
        means = np.bincount(self.place, residuals) / np.bincount(self.place)
        first, second = means[self.pairs]
        correlation = first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + TINY)
        return correlation * len(means) if correlation > CHANCE / np.sqrt(len(first)) else 0.0


@compiled
def _unpenalised_residuals(
    basis: Basis, rows: Rows, plan: Plan, values: Float[Array, " N"]
) -> Float[Array, " N"]:
    """Times the roots of their weights, and over the spread of the values."""
    points = observe(basis, rows, free_trends=True, extend=True, mesh=None)
    ridge = Blocks(jnp.arange(basis.dim)[:, None], jnp.ones((basis.dim, 1, 1)))
    model = Model(points, PenaltyMatrix((ridge,), None, jnp.ones(())), basis.part)
    system = factorise(model, plan, needs_logdet=False)
    statistics = points.statistics(Readings(values, None))
    assert statistics.rows is not None
    fitted = points.apply(Trial(system, statistics, RIDGE * system.lambda_scale).solution)
    scale = points.weights * points.count / (statistics.square + TINY)
    return jnp.sqrt(scale) * (statistics.rows.deviations - fitted)


def refined(
    space: Space,
    rows: Rows,
    values: Float[np.ndarray, " N"],
    space_of_size: Callable[[int], Space],
    report: Callable[[str], object],
) -> Refinement:
    used = np.asarray(rows.weights) > 0
    if used.sum() < LEAST_GROWTH * space.dim:
        return Refinement(space, False)
    neighbours = _Neighbours.of(space, rows.sites[used])
    length = padded_length(len(used))
    rows, values = rows.padded(length), pad_rows(values, length)
    while True:
        report(f"Trying a basis of {space.dim:,} functions")
        sparsity = space.layout.sparsity
        plan = plan_for(sparsity, direct_solver(sparsity, "auto"), 0)
        found = _unpenalised_residuals(space.basis(), rows, plan, values)
        residuals = np.asarray(found)[: len(used)][used]
        useful = neighbours.useful_size(residuals) if np.mean(residuals**2) > EXACT else 0.0
        least = LEAST_GROWTH * space.dim
        if not useful > least:
            return Refinement(space, False)
        largest = min(useful, GROWTH * space.dim, MAX_FUNCTIONS / 2)
        sizes = largest / SHRINK ** np.arange(TRIES)
        larger = (space_of_size(int(size)) for size in sizes[sizes >= least])
        finer = next((each for each in larger if can_tune(each.layout.sparsity)), space)
        if finer.dim <= space.dim:
            return Refinement(space, True)
        space = finer
