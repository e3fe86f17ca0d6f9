"""Fit readings with normal noise."""

from typing import Any

import jax.numpy as jnp

from ..model.observations import Readings
from ..model.problem import Problem
from ..posterior.fitted import FittedModel
from ..runtime.compiling import compiled
from ..selection.single import solve_single
from ..selection.solution import Solution, solve_readings

_solve = compiled(solve_readings)


def solve_normal(problem: Problem, readings: Readings, lam: Any) -> Solution:
    """Solve at `lam`, or if that is None, at the criterion's own λ."""
    data = problem.data
    rows = problem.padded_unless_traced(readings)
    given = (rows, problem.options.criterion, lam)
    if problem.modes is None:
        solution = _solve(problem.system, *given, data.fault)
    else:
        solution = solve_single(given, problem.system, problem.modes, data.fault)
    fitted, residuals = problem.trimmed((solution.fitted, solution.residuals))
    if data.offset is not None:
        fitted = jnp.where(jnp.isnan(fitted), jnp.nan, fitted + data.offset)
        fitted = fitted.astype(residuals.dtype)
    return solution._replace(fitted=fitted, residuals=residuals)


def fit_normal(problem: Problem, readings: Readings, lam: Any) -> FittedModel:
    return FittedModel.of(problem, readings, solve_normal(problem, readings, lam))
