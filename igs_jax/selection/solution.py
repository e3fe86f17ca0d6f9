"""From a factorised system and values to the numbers of a fit."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, Scalar
from ..model.observations import Readings, SufficientStatistics, on_live_parts
from ..model.status import Status
from ..model.system import System
from ..model.trial import Trial
from ..runtime.sharding import replicated
from .criteria import Criterion
from .search import Choice, choose_lambda


class Solution(NamedTuple):
    """`Fit` describes these."""

    lam: Scalar
    edf: Scalar
    sigma2: Scalar
    score: Scalar
    coefficients: Float[Array, " dim"]
    beta: Float[Array, " q"]
    fitted: Float[Array, " N"]
    residuals: Float[Array, " N"]
    copies: Int[Array, ""]
    status: Int[Array, ""]


class _RowResults(NamedTuple):
    fitted: Float[Array, " rows"]
    rss: Scalar


def _row_results(trial: Trial) -> _RowResults:
    system = trial.system
    rows = trial.statistics.rows
    if rows is None:
        return _RowResults(jnp.zeros(0), trial.rss)
    points = system.model.observations.points
    change = points.apply(trial.solution)
    # Summed from the residuals themselves, the RSS cannot cancel.
    rss = (points.weights * jnp.where(points.weights > 0, rows.deviations - change, 0.0) ** 2).sum()
    fitted = change + trial.statistics.level
    if system.affine is not None:
        fitted += points.design.apply(system.affine.origin[: system.model.dim])
    if len(points.active) > 1:
        fitted = jnp.where(on_live_parts(points.design, system.model.live), fitted, jnp.nan)
    return _RowResults(fitted, rss)


def solve(
    system: System,
    statistics: SufficientStatistics,
    criterion: Criterion,
    lam: Scalar | None,
    fault: Int[AnyArray, ""],
) -> Solution:
    """Solve at `lam`, or at the criterion's own λ. `fault` is what is already known to be wrong."""
    statistics = system.from_origin(statistics)
    valid = jnp.isfinite(statistics.square)
    if lam is None:
        choice = choose_lambda(system, statistics, criterion)
    else:
        choice = Choice(lam, jnp.array(Status.OK))
        valid &= (lam >= 0) & (lam < jnp.inf)
    trial = Trial(system, statistics, choice.lam)
    rows = _row_results(trial)
    trial.rss = rows.rss
    observations = system.model.observations
    # Copies add to the RSS, so its mean is over all rows, less the share that the fit used up.
    sigma2 = rows.rss / (observations.count * (1 - trial.edf / statistics.count))
    status = jnp.where(jnp.isfinite(sigma2), choice.status, Status.SINGULAR)
    status = jnp.where(valid, status, Status.BAD_VALUES)
    status = jnp.where(fault > 0, fault, status).astype(jnp.int32)
    unknowns = trial.solution if system.affine is None else trial.solution + system.affine.origin
    field, beta = jnp.split(unknowns, [system.model.dim])
    spoiled = jnp.where(status < Status.BAD_VALUES, 0.0, jnp.nan)
    return Solution(
        lam=spoiled + choice.lam,
        edf=spoiled + trial.edf,
        sigma2=spoiled + sigma2,
        score=spoiled + criterion.score(trial),
        coefficients=spoiled + field + (statistics.level - observations.centre @ beta),
        beta=spoiled + beta,
        fitted=spoiled + rows.fitted,
        residuals=jnp.zeros(0),
        copies=jnp.asarray(observations.count - statistics.count, jnp.int32),
        status=status,
    )


def solve_readings(
    system: System,
    readings: Readings,
    criterion: Criterion,
    lam: Scalar | None,
    fault: Int[AnyArray, ""],
) -> Solution:
    """As `solve`, with a fitted value and a residual for each of the readings."""
    # A batch shares the rows, so cutting those is cheaper than padding its values.
    points = system.model.observations.points.first(len(readings.values))
    system = eqx.tree_at(lambda of: of.model.observations, system, points)
    statistics = system.with_modes(points.statistics(readings))
    solution = solve(system, statistics, criterion, lam, fault)
    solution = solution._replace(residuals=readings.values - solution.fitted)
    return replicated(solution, points.design.mesh)
