"""Compiled evaluations of a posterior. Those at points take their rows first, for `by_rows`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Result, Scalar, safe_sqrt
from ..geometry.sites import Sites
from ..penalties.gaussian_processes import SmoothField
from ..runtime.compiling import compiled, compiled_for_single
from ..spaces.basis import Basis
from ..spaces.design import field_gradients
from .estimates import Estimate, Interval, two_sided_quantile
from .functionals import Combinations, Functional, PointValues
from .modal import ModalPosterior
from .posterior import Posterior
from .queries import FittedField, NewLabels, Query

AnyPosterior = Posterior | ModalPosterior


def estimate_of(posterior: AnyPosterior, functional: Functional, kind: str) -> Estimate:
    covariance = posterior.covariance(functional, kind)
    variance = jnp.diagonal(covariance) if covariance.ndim == 2 else covariance
    return Estimate(posterior.mean(functional), safe_sqrt(variance), covariance, posterior.dof)


@compiled_for_single
def predictions(query: Query, field: FittedField) -> Float[Array, " n"]:
    points = field.at(query)
    return field.where_fitted(points.design.element, points.apply(field.coefficients, field.beta))


@compiled_for_single
def gradients(sites: Sites, field: FittedField) -> Float[Array, "n 3"]:
    in_space = field_gradients(sites, field.basis, field.coefficients)
    return field.where_fitted(field.basis.find(sites.parameters, sites.patch), in_space)


def variances_at(
    query: Query, points: PointValues, posterior: AnyPosterior, kind: str
) -> Float[Array, " n"]:
    variances = posterior.covariance(points, kind)
    if query.new_labels is not None and kind == "bayes":
        variances += query.new_labels.variance
    return variances


@compiled_for_single
def errors(
    query: Query, field: FittedField, posterior: AnyPosterior, kind: str
) -> Float[Array, " n"]:
    points = field.at(query)
    variances = variances_at(query, points, posterior, kind)
    return field.where_fitted(points.design.element, safe_sqrt(variances))


@compiled_for_single
def joint_covariance(
    query: Query, field: FittedField, posterior: AnyPosterior, kind: str
) -> Float[Array, "n n"]:
    points = field.at(query)
    design = points.design
    rows = Combinations(design.dense().T, points.covariates.toarray().T)
    covariance = posterior.covariance(rows, kind)
    if query.new_labels is not None and kind == "bayes":
        covariance += query.new_labels.covariance
    by_rows = field.where_fitted(design.element, (covariance + covariance.T) / 2)
    return field.where_fitted(design.element, by_rows.T)


@compiled_for_single
def coefficient_covariance(posterior: AnyPosterior, kind: str) -> Float[Array, "dim dim"]:
    dim, live = len(posterior.coefficients), posterior.live
    every = Combinations(jnp.eye(dim), jnp.zeros((len(posterior.beta), dim)))
    covariance = posterior.covariance(every, kind)
    return jnp.where(live[:, None] & live, (covariance + covariance.T) / 2, jnp.nan)


class Pointwise(NamedTuple):
    value: Float[Array, " n"]
    std: Float[Array, " n"]


quantile = compiled_for_single(two_sided_quantile)


@compiled_for_single
def intervals(
    pointwise: Pointwise, multiple: Scalar, noise_variance: Float[Array, "..."]
) -> Interval:
    half = multiple * safe_sqrt(pointwise.std**2 + noise_variance)
    return pointwise.value - half, pointwise.value + half


@compiled_for_single
def estimate(posterior: AnyPosterior, functional: Combinations, kind: str) -> Estimate:
    return where_covered(estimate_of(posterior, functional, kind), functional, posterior.live)


def where_covered(found: Estimate, functional: Combinations, live: Bool[Array, " dim"]) -> Estimate:
    """The estimate, or NaN if it needs the field on a part that was left out."""
    is_covered = jnp.all(live | jnp.all(functional.of_field.reshape(len(live), -1) == 0, axis=1))
    value, std, covariance = (
        jnp.where(is_covered, each, jnp.nan) for each in (found.value, found.std, found.covariance)
    )
    return Estimate(value, std, covariance, found.dof)


@compiled_for_single
def effect(
    posterior: AnyPosterior,
    rows: Float[Array, "*n q"],
    new: NewLabels | None,
    kind: str,
    pulls: Float[Array, " q"] | None = None,
) -> Estimate:
    """The effect of some rows of covariates, without the field.

    `pulls` are the standard deviations of further errors in the normal equations, over σ.
    """
    count = len(posterior.beta)
    each = Combinations(jnp.zeros((len(posterior.coefficients), count)), jnp.eye(count))
    with_beta = rows @ posterior.covariance(each, kind)
    covariance = with_beta @ rows.T
    if pulls is not None and kind == "bayes":
        biases = with_beta * pulls / jnp.sqrt(jnp.where(posterior.scale > 0, posterior.scale, 1.0))
        covariance += biases @ biases.T
    if new is not None and kind == "bayes":
        covariance += new.covariance.reshape(covariance.shape)
    variance = jnp.diagonal(covariance) if covariance.ndim else covariance
    return Estimate(rows @ posterior.beta, safe_sqrt(variance), covariance, posterior.dof)


@compiled_for_single
def noise_factors(sites: Sites, basis: Basis, noise: SmoothField) -> Float[Array, " n"]:
    """The noise's standard deviation, over that of a reading of mean weight."""
    frames = basis.frame(basis.chart.off_poles(sites.parameters, sites.patch), sites.patch)
    return jnp.exp(noise.at(frames)[:, 0])


def deviations_at(
    keep: Callable[[Array], Result],
    query: Query,
    points: PointValues,
    posterior: AnyPosterior,
    key: Array,
    count: int,
) -> Result:
    """Draw the predictions less their mean, and stack what `keep` takes of each draw."""

    def one(drawn: tuple[Float[Array, " size"], Array]) -> Result:
        unknowns, number = drawn
        deviation = points.apply(*jnp.split(unknowns, [points.design.dim]))
        if query.new_labels is not None:
            deviation += query.new_labels.draw(
                jax.random.fold_in(jax.random.fold_in(key, 3), number)
            )
        return keep(deviation)

    at_once = int(np.clip(2**17 // len(query.sites), 1, count))
    drawn = (posterior.deviations(key, count), jnp.arange(count))
    return jax.lax.map(one, drawn, batch_size=at_once)


@compiled_for_single
def draws(
    query: Query, field: FittedField, posterior: AnyPosterior, key: Array, count: int
) -> Float[Array, "n count"]:
    points = field.at(query)
    values = deviations_at(posterior.mean(points).__add__, query, points, posterior, key, count)
    return field.where_fitted(points.design.element, values.T)


@compiled
def simultaneous_multiple(
    probes: Query,
    field: FittedField,
    posterior: AnyPosterior,
    level: Scalar,
    key: Array,
    count: int,
) -> Scalar:
    """The number of standard errors within which draws stay, at all probes at once."""
    points = field.at(probes)
    std = field.where_fitted(
        points.design.element, safe_sqrt(posterior.covariance(points, "bayes"))
    )

    def furthest(deviation: Float[Array, " n"]) -> Scalar:
        return jnp.where(std > 0, jnp.abs(deviation) / jnp.where(std > 0, std, 1.0), 0.0).max()

    largest = deviations_at(furthest, probes, points, posterior, key, count)
    # Each draw has a σ of its own, which makes it multivariate t.
    dof = jnp.maximum(posterior.dof, 1.0)
    variance_ratio = jax.random.chisquare(jax.random.fold_in(key, 2), dof, (count,)) / dof
    return jnp.quantile(largest / jnp.sqrt(variance_ratio), level)
