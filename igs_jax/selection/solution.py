"""From a factorised system and values to the numbers of a fit."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Scalar, Tree
from ..model.criteria import Criterion
from ..model.observations import Readings, SufficientStatistics
from ..model.status import Fault, Status
from ..model.system import System
from ..model.trial import Trial
from ..runtime.sharding import replicated
from .search import choose_lambda

EXACT = 1e-13  # of the values' sum of squares


class Solution(NamedTuple):
    """The numbers of one fit, which `Fit` describes."""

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


def unless_failed(status: Int[AnyArray, ""], results: Tree) -> Tree:
    """Put NaN in the results of a failed fit, in a way that lets none into a gradient."""

    def masked(leaf: Any) -> Any:
        is_ok = status < int(Status.BAD_VALUES)
        return jnp.where(is_ok, leaf, jnp.nan) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(masked, results)


def final_status(
    status: Int[Array, ""], sigma2: Scalar, is_valid: Bool[AnyArray, ""], fault: Fault
) -> Int[Array, ""]:
    """The search's status, unless the problem, the values or the solve have failed."""
    status = jnp.where(jnp.isfinite(sigma2), status, Status.SINGULAR)
    status = jnp.where(is_valid, status, Status.BAD_VALUES)
    return jnp.where(fault > 0, fault, status).astype(jnp.int32)


def fitted_and_rss(trial: Trial) -> tuple[Float[Array, " rows"], Scalar]:
    system = trial.system
    rows = trial.statistics.rows
    if rows is None:
        return jnp.zeros(0), trial.rss
    points = system.points
    change = points.apply(trial.solution)
    # Summed from the residuals themselves, the RSS cannot cancel.
    rss = jnp.where(points.weights > 0, rows.deviations - change, 0.0) ** 2 @ points.weights
    fitted = change + trial.statistics.level
    if system.affine is not None:
        fitted += points.design.apply(system.affine.origin[: system.dim])
    if len(points.active) > 1:
        fitted = jnp.where(points.design.lies_on(system.live), fitted, jnp.nan)
    return fitted, rss


def solve_sums(
    system: System,
    statistics: SufficientStatistics,
    criterion: Criterion,
    lam: Scalar | None,
    fault: Int[AnyArray, ""],
) -> Solution:
    """Solve at `lam`, or at the criterion's own λ. `fault` is what is already known to be wrong."""
    statistics = system.from_origin(statistics)
    valid = statistics.valid & jnp.isfinite(statistics.square)
    if lam is None:
        chosen, status = choose_lambda(system, statistics, criterion)
    else:
        is_allowed = (lam >= 0) & (lam < jnp.inf)
        chosen, status = jnp.where(is_allowed, lam, system.lambda_scale), jnp.array(Status.OK)
        valid &= is_allowed
    trial = Trial(system, statistics, chosen)
    fitted, trial.rss = fitted_and_rss(trial)
    observations = system.observations
    # Copies add to the RSS, so its mean is over all rows, less the share that the fit used up.
    sigma2 = trial.rss / (observations.count * (1 - trial.edf / statistics.count))
    if observations.knows_noise:
        sigma2 = 1 / system.points.mean_weight + 0 * (trial.rss + trial.edf)  # NaN if they are
    elif lam is None:
        # On exact values the search ends wherever the RSS sinks into rounding errors.
        is_exact = (trial.rss < EXACT * statistics.square) & (status != Status.LAMBDA_HIGH)
        status = jnp.where(is_exact, Status.LAMBDA_LOW, status)
    status = final_status(status, sigma2, valid, fault)
    unknowns = trial.solution if system.affine is None else trial.solution + system.affine.origin
    field, beta = jnp.split(unknowns, [system.dim])
    solution = Solution(
        lam=chosen,
        edf=trial.edf,
        sigma2=sigma2,
        score=criterion.score(trial),
        coefficients=field + (statistics.level - observations.centre @ beta),
        beta=beta,
        fitted=fitted,
        residuals=jnp.zeros(0),
        copies=jnp.asarray(observations.count - statistics.count, jnp.int32),
        status=status,
    )
    return unless_failed(status, solution)


def solve_readings(
    system: System,
    readings: Readings,
    criterion: Criterion,
    lam: Scalar | None,
    fault: Int[AnyArray, ""],
) -> Solution:
    """Solve as `solve_sums` does, and give a fitted value and a residual for each reading."""
    # A batch shares the rows, so cutting those is cheaper than padding its values.
    points = system.points.first(len(readings.values))
    system = eqx.tree_at(lambda of: of.observations, system, points)
    statistics = system.with_modes(points.statistics(readings))
    solution = solve_sums(system, statistics, criterion, lam, fault)
    residuals = unless_failed(solution.status, readings.values - solution.fitted)
    return replicated(solution._replace(residuals=residuals), points.design.mesh)
