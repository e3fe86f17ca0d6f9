"""How well a fitted model explains its own readings: leverages, residuals and the likelihood."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar, as_floats, safe_sqrt
from ..model.families import Family, trials_of
from ..runtime.padding import by_rows
from .batches import batchable
from .densities import FamilyRows, laplace_log_likelihood, normal_log_likelihood, normal_scores
from .fitted import FittedModel
from .influence import standardised, studentised


@batchable
def leverages(model: FittedModel) -> Float[Array, " N"]:
    return model.influence().leverage


@batchable
def loo_residuals(model: FittedModel) -> Float[Array, " N"]:
    return model.influence().loo_residual


@batchable
def deviance_residuals(model: FittedModel) -> Float[Array, " N"]:
    if model.response is not None:
        return jnp.asarray(model.response.deviance_residuals)
    weights = model.problem.weights
    return jnp.where(weights > 0, safe_sqrt(weights) * model.solution.residuals, jnp.nan)


@batchable
def standardized_residuals(model: FittedModel) -> Float[Array, " N"]:
    if model.response is None:
        return by_rows(standardised, model.influence(), model.scale)
    return studentised(deviance_residuals(model), leverages(model), model.scale)


def has_quantile_residuals(model: FittedModel) -> bool:
    return model.response is not None and type(model.family).cdf is not Family.cdf


@batchable
def quantile_residuals(model: FittedModel, key: Any) -> Float[Array, " N"]:
    family, solution = model.family, model.solution
    if not has_quantile_residuals(model):
        return standardized_residuals(model)
    scale, weights = model.family_scale, model.problem.weights
    scores = normal_scores(family, model.values, solution.fitted, weights, scale, key)
    return studentised(scores, leverages(model), solution.sigma2 / scale)


@batchable
def log_likelihood(model: FittedModel) -> Scalar:
    problem, readings = model.problem, model.readings
    if model.instant is not None:
        raise ValueError("a series at one t has no likelihood of its own")
    if model.response is None:
        readings = problem.padded(readings._replace(values=as_floats(readings.values, "values")))
        return normal_log_likelihood(problem.system, readings, model.in_double.lam)
    rows = FamilyRows(
        values=model.values,
        working_values=readings.values,
        working_residuals=model.working_residuals,
        offset=problem.data.offset_or_zeros,
        trials=trials_of(model.family, len(readings.values)),
    )
    family, lam = problem.likelihood.per_trial, model.solution.lam
    return laplace_log_likelihood(
        problem.system, family, problem.padded(rows), lam, model.family_scale
    )
