"""Find outliers from their standardised leave-one-out residuals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import AnyArray, Scalar, safe_sqrt, stop_gradient
from ..model.observations import Readings
from ..model.problem import Problem
from ..model.system import System, factorise
from ..model.trial import Trial
from ..posterior.influence import influence_from, variances_at_rows
from ..runtime import loops
from ..runtime.compiling import compiled
from ..runtime.linalg import cholesky, solve_lower
from ..selection.search import reml_lambda
from ..selection.solution import fitted_and_rss
from ..solvers.plan import Plan
from ..solvers.spectral import RidgedSpectral, Spectral

STUDENT_DOF = 4.0
OUTLIER_CUTOFF = 3.5  # standard errors
MAD_TO_STD = 1.4826  # for normal errors
# A prediction misses by the reading's noise, which is about normal, and by the field's own error,
# which is not: at a shock or a suction peak it reaches 8 standard errors. So the confirming passes
# multiply the field's standard error by this factor.
FIELD_ERROR_FACTOR = 2.25
LEAST_NOISE = 1e-9  # of a typical value
FEW_PRODUCTS = 2**26  # While rows × modes² is below this, a pass is quicker in the modes.

ByRow = Float[Array, " rows"]
# From weights and λ, to the residuals and the fitted values' variances over σ².
WeightedFit = Callable[[ByRow, Scalar], tuple[ByRow, ByRow]]


class Passes(NamedTuple):
    """A schedule of passes. Each fits with the last one's weights, and weighs all readings anew."""

    is_soft: Bool[AnyArray, "*rounds"]  # Student-t weights, or else 0 and 1
    cutoff: Float[AnyArray, "*rounds"]
    field_error_factor: Float[AnyArray, "*rounds"]


def _passes(soft: int, hard: int, cutoff: float, field_error_factor: float) -> Passes:
    is_soft = np.arange(soft + hard) < soft
    return Passes(
        is_soft, np.full(len(is_soft), cutoff), np.where(is_soft, 1.0, field_error_factor)
    )


# Soft weights free the field from the outliers' influence. Hard passes then give back their full
# weight to the readings that only suffered from a neighbour.
ALL_PASSES = _passes(5, 2, OUTLIER_CUTOFF, FIELD_ERROR_FACTOR)
# A penalty that was tuned with the outliers is soft enough to follow them. So it only picks the
# suspects, and a penalty that was tuned without the suspects confirms them.
SCREENING = _passes(0, 3, 3.0, 1.0)
CONFIRMATION = _passes(0, 3, OUTLIER_CUTOFF, FIELD_ERROR_FACTOR)


class _Weighted(NamedTuple):
    """What one pass hands to the next."""

    robust_weights: ByRow
    loo_residuals: ByRow


def _lambda_for(system: System, readings: Readings, last: _Weighted) -> Scalar:
    """REML's λ for pseudo-data, so that every pass searches on the unweighted system.

    Each reading moves towards the others' prediction, until its squared distance from that is the
    weighted one. GCV would at times interpolate the outliers, and so hide them.
    """
    moved = (1 - jnp.sqrt(last.robust_weights)) * last.loo_residuals
    pseudo = readings.values - jnp.where(jnp.isfinite(moved), moved, 0.0)
    return reml_lambda(system, readings._replace(values=pseudo), is_rough=True)


def _fit_in_modes(system: System, solver: Spectral, readings: Readings) -> WeightedFit:
    """Under any weights, the fit lies in the span of the modes that the readings see."""
    points = system.points
    modes = jnp.where(points.weights[:, None] > 0, jax.vmap(points.apply, 1, 1)(solver.vectors), 0)
    rows = points.statistics(readings).rows
    assert rows is not None
    of_terms = 0.0
    if isinstance(solver, RidgedSpectral):
        of_terms = solver.ridge_in_modes().T @ solver.ridge_in_modes()

    def fit(weights: ByRow, lam: Scalar) -> tuple[ByRow, ByRow]:
        lower = cholesky((modes.T * weights) @ modes + jnp.diag(lam * solver.nu) + of_terms)
        root = solve_lower(lower, modes.T)  # of the hat matrix
        return rows.deviations - root @ (weights * rows.deviations) @ root, (root**2).sum(axis=0)

    return fit


def _weighted_fit(system: System, direct: Plan, readings: Readings) -> WeightedFit:
    """A way to fit under other weights, with one Cholesky factorisation."""
    solver, rows = system.solver, len(system.points.weights)
    is_linear = system.affine is None
    if isinstance(solver, Spectral) and is_linear and rows * len(solver.mu) ** 2 <= FEW_PRODUCTS:
        return _fit_in_modes(system, solver, readings)
    unweighted = factorise(system.points, system.penalty, system.part, direct, False)

    def fit(weights: ByRow, lam: Scalar) -> tuple[ByRow, ByRow]:
        weighted = unweighted.reweighted(weights)
        trial = Trial(weighted, weighted.from_origin(weighted.points.statistics(readings)), lam)
        residuals = jnp.asarray(readings.values) - fitted_and_rss(trial)[0]
        return residuals, variances_at_rows(weighted, trial.factor)

    return fit


def _run_passes(
    system: System,
    direct: Plan,
    readings: Readings,
    lam: Scalar | None,
    suspects: Bool[Array, " rows"],
    passes: Passes,
) -> Bool[Array, " rows"]:
    given = system.points
    used = given.weights > 0
    fit = _weighted_fit(system, direct, readings)
    # Without a floor, exact data would be judged by their rounding errors.
    floor = LEAST_NOISE * jnp.nanmedian(jnp.where(used, jnp.abs(readings.values), jnp.nan))

    def reweigh(last: _Weighted, this: Passes) -> tuple[_Weighted, None]:
        robust_weights = last.robust_weights
        weights = given.weights * robust_weights
        mean_weight = 1.0 if given.knows_noise else weights.sum() / (weights > 0).sum()
        weighted = eqx.tree_at(lambda of: of.weights, given, weights / mean_weight)
        chosen = _lambda_for(system, readings, last) if lam is None else lam
        residuals, variances = fit(weighted.weights, chosen)
        found = influence_from(weighted, variances, readings, residuals)
        noise = mean_weight / given.weights  # at the reading's full weight

        def sizes(factor: Float[AnyArray, ""]) -> ByRow:
            std = safe_sqrt(found.loo_variance * factor**2 + noise)
            return jnp.where(used, jnp.abs(found.loo_residual) / std, jnp.nan)

        plain = sizes(np.ones(()))
        rms = jnp.sqrt(jnp.nansum(robust_weights * plain**2) / (robust_weights * used).sum())
        scale = floor + jnp.where(this.is_soft, MAD_TO_STD * jnp.nanmedian(plain), rms)
        z = jnp.where(plain > 0, sizes(this.field_error_factor) / scale, 0.0)
        student = jnp.minimum(1, 2 * STUDENT_DOF / (STUDENT_DOF + z**2))
        robust_weights = jnp.where(this.is_soft, student, z < this.cutoff)
        return _Weighted(robust_weights, found.loo_residual), None

    first = _Weighted(1.0 - suspects, jnp.zeros(len(used)))
    return loops.scan(reweigh, first, passes)[0].robust_weights == 0


@compiled
def _find_outliers(*arguments: Any) -> Bool[Array, " rows"]:
    return loops.members_in_turn(lambda given: _run_passes(*given), stop_gradient(arguments))


def find_outliers(
    problem: Problem,
    readings: Readings,
    lam: AnyArray | None,
    suspects: Bool[AnyArray, " N"],
    passes: Passes,
) -> Bool[Array, " N"]:
    """Mark the readings that the others predict badly. The first pass leaves out the `suspects`."""
    rows = (problem.space, problem.data)
    direct = problem.options.with_direct_solver(*rows).plan_for(*rows)
    readings, suspects = problem.padded((readings, suspects))
    return problem.trimmed(_find_outliers(problem.system, direct, readings, lam, suspects, passes))
