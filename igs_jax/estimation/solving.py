"""The fit of one set of values, under any likelihood."""

import numpy as np
from jaxtyping import Float

from .._arrays import AnyArray
from ..model.building import without_rows
from ..model.problem import Problem
from ..posterior.fitted import FittedModel
from ..selection.search import reml_lambda
from .generalised import fit_family
from .normal import fit_normal
from .outliers import ALL_PASSES, find_outliers


def solve(problem: Problem, values: Float[AnyArray, " N"], lam: AnyArray | None) -> FittedModel:
    """Fit at `lam`, or if that is None, at the λ that the criterion chooses."""
    if not problem.likelihood.is_normal:
        return fit_family(problem, values, lam)
    readings = problem.readings(values)
    if not problem.likelihood.is_robust:
        return fit_normal(problem, readings, lam)
    outliers = find_outliers(problem, readings, lam, np.zeros(len(values), bool), ALL_PASSES)
    return fit_normal(without_rows(problem, outliers), readings, lam)._replace(outliers=outliers)


def solve_by_reml(problem: Problem, values: Float[AnyArray, " N"]) -> FittedModel:
    """Fit at REML's λ, under a penalty that the likelihood has tuned. A family does so anyway."""
    if not problem.likelihood.is_normal:
        return solve(problem, values, None)
    lam = reml_lambda(problem.system, problem.padded(problem.readings(values)))
    return solve(problem, values, lam)
