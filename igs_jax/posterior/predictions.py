"""A fitted model at a user's points: its values, errors, intervals and draws.

The arguments are those of the methods of `Fit`, which describe them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import (
    AnyArray,
    first_index,
    host_namespace,
    is_traced,
    known_value,
    unless_traced,
    with_standard_promotion,
)
from .._errors import RowError, warn
from ..geometry.locating import Placed, place_inside
from ..geometry.sites import Sites
from ..model.families import Binomial, Family, Gaussian, mean_with_error
from ..model.model_matrix import ModelMatrix
from ..model.problem import Problem
from ..runtime.memory import COPIES_OF_A_RESULT, check_bytes
from ..runtime.padding import by_rows, rearranged
from . import evaluation
from .batches import batchable, map_batch
from .densities import NewReadings, family_log_density, normal_log_density
from .effects import covariate_means, new_labels
from .estimates import Interval, checked_level
from .evaluation import Pointwise
from .fitted import FittedModel
from .modal import exact_places
from .posterior import checked_kind
from .queries import Query


def query_at(model: FittedModel, sites: Sites, values: list[AnyArray] | None = None) -> Query:
    """The query at the terms' `values`, for all sites or for each, or else at their means."""
    problem, new = model.problem, None
    matrix, terms = ModelMatrix.zeros(len(sites), problem.covariate_count), problem.data.terms
    if terms is not None and values is not None:
        values = [host_namespace(each).broadcast_to(each, len(sites)) for each in values]
        matrix, new = terms.matrix(values).less(covariate_means(problem)), new_labels(model, values)
    if (baseline := problem.options.baseline) is not None:
        matrix = matrix.with_column(baseline.at(problem.body, Sites(sites.parameters, sites.patch)))
    return Query.of(sites, matrix, new)._replace(places=exact_places(problem.basis, sites))


def term_values(problem: Problem, covariates: Any, shape: tuple[int, ...]) -> list[AnyArray] | None:
    if covariates is None:
        return None
    if problem.data.terms is None:
        raise ValueError("the fit has no covariates, so it takes none to predict")
    return problem.data.terms.read(covariates, shape)


def family_on(model: FittedModel, scale: str) -> Family:
    """The family whose `mean` puts the field on this scale."""
    if scale not in ("link", "response"):
        raise ValueError(f"scale is {scale!r}, but must be 'link' or 'response'")
    return model.family if scale == "response" else Gaussian()


class _Asked(NamedTuple):
    """A model, and the places and covariates that it is asked about."""

    model: FittedModel
    placed: Placed
    query: Query

    @staticmethod
    def at(model: FittedModel, points: Any, covariates: Any) -> "_Asked":
        placed = place_inside(model.problem.body, points)
        values = term_values(model.problem, covariates, placed.shape)
        return _Asked(model, placed, query_at(model, placed.sites, values))

    def values(self) -> Float[Array, " M"]:
        values = self.model.values_at(self.query)
        if self.model.problem.layout.parts > 1:
            _warn_of_lost_points(values)
        return values

    def pointwise(self, kind: str) -> Pointwise:
        return Pointwise(self.values(), self.model.errors_at(self.query, checked_kind(kind)))

    def on_scale(self, field: Array, scale: str, offset: Any) -> Array:
        """Add the offset to a field at the sites, and give it the user's scale and shape."""
        field, offset = self.placed.restore(field), self.placed.broadcast(offset, "offset")
        return family_on(self.model, scale).mean(field if offset is None else field + offset)

    def intervals(self, kind: str, multiple: Array, scale: str, offset: Any) -> Interval:
        ends = by_rows(evaluation.intervals, self.pointwise(kind), multiple, np.zeros(()))
        low, high = (self.on_scale(end, scale, offset) for end in ends)
        if scale == "link":
            return low, high
        return jnp.minimum(low, high), jnp.maximum(low, high)  # A link may be a falling function.


@batchable
def predict(model: FittedModel, points: Any, covariates: Any, scale: str, offset: Any) -> Array:
    asked = _Asked.at(model, points, covariates)
    return asked.on_scale(asked.values(), scale, offset)


@batchable
def gradient(model: FittedModel, points: Any) -> Array:
    body, baseline = model.problem.body, model.options.baseline
    placed = place_inside(body, points)
    found = body.in_own_axes(by_rows(evaluation.gradients, placed.sites, model.field), placed.sites)
    if baseline is not None:
        found = found + model.solution.beta[-1] * baseline.gradient(body, placed.sites)
    return placed.restore(found)


@batchable
def std(
    model: FittedModel, points: Any, kind: str, covariates: Any, scale: str, offset: Any
) -> Array:
    asked = _Asked.at(model, points, covariates)
    errors = asked.placed.restore(model.errors_at(asked.query, checked_kind(kind)))
    if scale == "link":
        return errors
    field = asked.on_scale(model.values_at(asked.query), "link", offset)
    return mean_with_error(family_on(model, scale), field, jnp.broadcast_to(errors, field.shape))[1]


@batchable
def covariance(model: FittedModel, points: Any, kind: str, covariates: Any) -> Array:
    kind = checked_kind(kind)
    if points is None:
        return evaluation.coefficient_covariance(model.posterior, kind)
    _, placed, query = _Asked.at(model, points, covariates)
    found = evaluation.joint_covariance(query, model.field, model.posterior, kind)
    found = placed._replace(shape=(len(found),)).restore(found)
    _warn_of_lost_points(rearranged(found, lambda matrix: matrix.diagonal()))
    return found


def student_quantile(model: FittedModel, level: Any) -> Array:
    return evaluation.quantile(checked_level(level), model.posterior.dof)


@batchable
def interval(
    model: FittedModel, points: Any, level: Any, kind: str, covariates: Any, scale: str, offset: Any
) -> Interval:
    multiple = student_quantile(model, level)
    return _Asked.at(model, points, covariates).intervals(kind, multiple, scale, offset)


@batchable
def band(model: FittedModel, points: Any, level: Any, key: Any, draws: int, scale: str) -> Interval:
    multiple = evaluation.simultaneous_multiple(
        query_at(model, model.problem.layout.probes),
        model.field,
        model.posterior,
        checked_level(level),
        jax.random.key(0) if key is None else key,
        _checked_draws(draws, model.problem.space.dim),
    )
    return _Asked.at(model, points, None).intervals("bayes", multiple, scale, None)


@with_standard_promotion
def samples(model: FittedModel, points: Any, key: Any, count: int, covariates: Any) -> Array:
    if not model.batch_shape:
        return _samples(model, points, key, count, covariates)

    def of_member(member: FittedModel, own_key: Any) -> Array:
        return samples(member, points, own_key, count, covariates)

    return map_batch(of_member, (points, count), model, jax.random.split(key, model.batch_shape[0]))


@batchable
def _samples(model: FittedModel, points: Any, key: Any, count: int, covariates: Any) -> Array:
    _, placed, query = _Asked.at(model, points, covariates)
    count = _checked_draws(count, model.problem.space.dim)
    draws = by_rows(evaluation.draws, query, model.field, model.posterior, key, count)
    last = len(placed.shape)
    return rearranged(placed.restore(draws), lambda array: array.transpose(last, *range(last)))


@batchable
def noise(model: FittedModel, points: Any) -> Array:
    model.likelihood.refuse("noise")
    placed = place_inside(model.problem.body, points)
    return placed.restore(jnp.sqrt(_noise_variance(model, placed, None)))


@batchable
def prediction_interval(
    model: FittedModel, points: Any, level: Any, covariates: Any, sigma: Any, offset: Any
) -> Interval:
    model.likelihood.refuse("prediction_interval")
    placed, pointwise = _new_readings(model, points, covariates, offset, "prediction_interval")
    rows = (pointwise, _noise_variance(model, placed, sigma))
    return placed.restore(by_rows(_noisy_intervals, rows, student_quantile(model, level)))


@batchable
def log_density(
    model: FittedModel,
    points: Any,
    values: Any,
    covariates: Any,
    offset: Any,
    sigma: Any,
    trials: Any,
) -> Array:
    problem, family = model.problem, model.family
    if covariates is None and problem.covariate_count:
        raise ValueError("the fit has covariates, so log_density needs the new readings' too")
    placed, (field, errors) = _new_readings(model, points, covariates, offset, "log_density")
    new = NewReadings(
        values=placed.flattened(values, "values"),
        field=field,
        std=errors,
        noise_variance=_noise_variance(model, placed, sigma),
        trials=None if trials is None else placed.flattened(trials, "trials"),
    )
    problem.likelihood.refuse(sigma is not None and "sigma")
    if trials is not None and type(family) is not Binomial:
        raise ValueError("trials needs the family Binomial")
    if problem.likelihood.is_normal:
        dof = None if model.knows_scale else model.posterior.dof
        return placed.restore(by_rows(normal_log_density, new, dof))
    _check_trials(new.trials)
    if trials is None and type(family) is Binomial:
        known = known_value(family.trials)
        if family.trials.ndim and (known is None or np.ptp(known)):
            raise ValueError("the fit's trials differ, so log_density needs the new readings'")
        family = Binomial(family.trials.ravel()[0])
    new = new._replace(noise_variance=model.family_scale + 0 * new.noise_variance)
    return placed.restore(by_rows(family_log_density, new, family))


def _new_readings(
    model: FittedModel, points: Any, covariates: Any, offset: Any, action: str
) -> tuple[Placed, Pointwise]:
    """The linear predictor of new readings, and its error."""
    data = model.data
    if offset is None and data.offset is not None:
        raise ValueError(f"the fit has an offset, so {action} needs the new readings' too")
    _, placed, query = _Asked.at(model, points, covariates)
    if covariates is None and data.terms is not None:
        unseen = [np.full(len(query.sites), -1)] * len(data.terms.each)
        query = query._replace(new_labels=new_labels(model, unseen))
    value, errors = _Asked(model, placed, query).pointwise("bayes")
    value = value if offset is None else value + placed.flattened(offset, "offset")
    return placed, Pointwise(value, errors)


def _noise_variance(model: FittedModel, placed: Placed, sigma: Any) -> Float[AnyArray, " M"]:
    """The noise variance of new readings."""
    if sigma is not None:
        sigma = placed.flattened(sigma, "sigma")
        if not is_traced(sigma) and not np.all(sigma >= 0):
            raise ValueError("sigma must be a standard deviation, and so not negative or NaN")
        return sigma**2
    variance, problem = placed.flattened(model.solution.sigma2, "sigma2"), model.problem
    if (log_noise := problem.options.noise) is None:
        return variance
    sites = Sites(placed.sites.parameters, placed.sites.patch)
    return variance * by_rows(evaluation.noise_factors, sites, problem.basis, log_noise) ** 2


def _checked_draws(count: int, dim: int) -> int:
    if count < 1:
        raise ValueError(f"the number of draws is {count}, but must be at least 1")
    needed = 8.0 * COPIES_OF_A_RESULT * count * dim
    check_bytes(needed, f"drawing {count:,} fields", "Take fewer at a time, each with a new key.")
    return int(count)


def _noisy_intervals(rows: tuple[Pointwise, AnyArray], multiple: Array) -> Interval:
    return evaluation.intervals(rows[0], multiple, rows[1])


@unless_traced
def _warn_of_lost_points(values: Array) -> None:
    if lost := int(np.isnan(np.asarray(values)).sum()):
        warn(f"{lost} points lie on faces that were left out of the fit, and get NaN")


@unless_traced
def _check_trials(trials: AnyArray | None) -> None:
    if trials is not None and (bad := ~((trials > 0) & (trials < np.inf))).any():
        row = first_index(bad)
        raise RowError("trials must be positive, but the one", row, f"is {trials[row]:g}")
