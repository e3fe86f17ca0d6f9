"""Fit a family's readings by PIRLS. The result holds the working model of the last step."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float

from .._arrays import AnyArray, host_namespace, unless_traced
from ..model import quantiles
from ..model.criteria import REML
from ..model.data import checked_for_family
from ..model.families import Binomial, Quantile, trials_of
from ..model.likelihood import Likelihood
from ..model.observations import Readings
from ..model.pirls import PenalisedGLM
from ..model.problem import Problem
from ..penalties.base import term_weights, with_term_weights
from ..posterior.fitted import FittedModel, Response
from ..runtime.compiling import compiled, running_seldom
from ..selection.laplace import LAST_GAIN, STUDY_GAIN, Guess, solve_family
from ..selection.solution import Solution
from .normal import solve_normal

Values = Float[AnyArray, " N"]

_log_sizes = compiled(quantiles.log_sizes)
_spread_from = compiled(quantiles.spread_from)
_calibrated = compiled(quantiles.calibrated)


def fit_family(
    problem: Problem, values: Values, lam: AnyArray | None, guess: Guess | None = None
) -> FittedModel:
    """Fit at `lam`, or at the criterion's own λ.

    If the penalty lacks the terms' weights, Laplace's REML finds them along with its λ.
    """
    options, family = problem.options, problem.likelihood.family
    if problem.lacks_term_weights and not (lam is None and isinstance(options.criterion, REML)):
        pilot = fit_family(problem.with_changed(criterion=REML()), values, None, guess)
        problem = problem.with_term_weights(term_weights(pilot.options.penalty))
    terms = problem.data.term_layout if problem.lacks_term_weights else None
    _check_lambda(lam, type(family).__name__)
    usable, fault = checked_for_family(family, values, problem.data)
    trials, per_trial = trials_of(family, len(values)), problem.likelihood.per_trial
    if isinstance(family, Quantile):
        per_trial = _calibrated_quantile(problem, family, usable)
        # With a known scale, weights count readings. So they must sum to the effective number.
        weights = problem.system.points.weights
        trials = trials * quantiles.effective_count(weights) / weights.sum()
    columns = problem.padded((usable, problem.data.offset_or_zeros, trials))
    glm = PenalisedGLM(problem.system, per_trial, *columns)
    gain = np.array(STUDY_GAIN if options.is_in_study else LAST_GAIN)
    found = solve_family(glm, options.criterion, lam, fault, guess, gain, terms)

    by_row = (found.working_values, found.working_residuals, found.deviance_residuals)
    fitted, working_values, *residuals = problem.trimmed((found.solution.fitted, *by_row))
    estimated = family if isinstance(family, Binomial) else found.family
    if isinstance(estimated, quantiles.LocalQuantile):
        estimated = estimated.reported()
    penalty = problem.options.penalty
    if terms is not None:
        by_column = found.system.penalty.term_weights
        assert by_column is not None
        penalty = with_term_weights(penalty, terms.by_name(terms.from_columns(by_column)))
    problem = problem.with_changed(likelihood=Likelihood(estimated), penalty=penalty)
    xp = host_namespace(values, fitted)
    raw = jax.device_put(xp.asarray(values) - xp.asarray(fitted))
    return FittedModel.of(
        dataclasses.replace(problem, system=found.system),
        Readings(working_values, None),
        found.solution._replace(fitted=fitted, residuals=raw),
        response=Response(values, *residuals),
    )


@unless_traced
def _check_lambda(lam: AnyArray | None, family: str) -> None:
    if lam == 0:
        raise ValueError(f"the family {family} needs a lam above 0")


def _calibrated_quantile(problem: Problem, family: Quantile, values: Values) -> Quantile:
    """Suit a quantile's loss to the local size of the noise, from two normal fits.

    Where the noise is small, the first fit's own error hides that. So the second is weighted.
    """
    if problem.options.solver == "cholesky":  # One spectrum is then quicker than a search.
        with running_seldom():
            problem = problem.with_solver("spectral")
    weights = problem.system.points.weights
    readings = problem.readings(values)
    bare = dataclasses.replace(problem, data=problem.data._replace(offset=None))

    def spread_of(solution: Solution) -> tuple[AnyArray, Array]:
        """The padded residuals, and their smoothed size."""
        residuals = problem.padded(solution.residuals, zeros=True)
        sizes = _log_sizes(residuals, weights)
        smooth = solve_normal(bare, readings._replace(values=problem.trimmed(sizes)), None)
        fitted = problem.padded(smooth.fitted, zeros=True)
        return residuals, _spread_from(sizes, fitted, weights, smooth.edf)

    _, spread = spread_of(solve_normal(problem, readings, None))
    weighted = problem.with_weights(problem.weights / problem.trimmed(spread) ** 2)
    pilot = solve_normal(weighted, readings, None)
    residuals, spread = spread_of(pilot)
    return _calibrated(family, residuals, weights, spread, pilot.edf)
