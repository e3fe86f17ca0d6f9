"""The mean of a fit over points or over its surface, on the link's scale or the response's."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import TINY, AnyArray, Scalar, safe_sqrt
from ..model.families import Family, possible_error
from ..runtime import loops
from ..runtime.compiling import compiled, compiled_for_single
from .estimates import Estimate, Skew, unbounded
from .evaluation import AnyPosterior, deviations_at, variances_at
from .functionals import Combinations, PointValues
from .influence import variances_at_rows
from .posterior import Posterior
from .queries import FittedField, Query

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
VARIATIONAL_STEPS = 8
# Antithetic pairs. They only have to tell how far the mean is from linear in the field.
DRAW_PAIRS = 64


class Averaged(NamedTuple):
    """The places that a mean is over."""

    query: Query
    offset: Float[AnyArray, " n"]
    shares: Float[AnyArray, " n"]  # in the parameters, if they are a quadrature's weights


def _shares(over: Averaged, is_surface: bool, field: FittedField, points: PointValues) -> Array:
    sites, shares = over.query.sites, jnp.asarray(over.shares)
    if is_surface:
        shares *= field.basis.chart.frame(sites.parameters, sites.patch).area_element
    return field.where_fitted(points.design.element, shares / shares.sum())


def _std_of_sum(
    weights: Float[Array, " n"],
    query: Query,
    points: PointValues,
    posterior: AnyPosterior,
    kind: str,
) -> Scalar:
    functional = Combinations(
        points.design.transpose(weights), points.covariates.transpose(weights)
    )
    variance = posterior.covariance(functional, kind)
    if query.new_labels is not None and kind == "bayes":
        variance += query.new_labels.variance_of_sum(weights)
    return safe_sqrt(variance)


@compiled_for_single
def linear_mean(
    over: Averaged, is_surface: bool, field: FittedField, posterior: AnyPosterior, kind: str
) -> Estimate:
    points = field.at(over.query)
    shares = _shares(over, is_surface, field, points)
    std = _std_of_sum(shares, over.query, points, posterior, kind)
    return Estimate(shares @ (posterior.mean(points) + over.offset), std, std**2, posterior.dof)


def _expected(function: Callable[[Array], Array], mean: Array, std: Array) -> Array:
    """The expectation of a function of each normal variable, by Gauss-Hermite quadrature."""
    return _WEIGHTS / _WEIGHTS.sum() @ jax.vmap(function)(mean + _NODES[:, None] * std)


def _shift_to_mean(
    posterior: Posterior, family: Family, offset: Float[AnyArray, " rows"]
) -> tuple[Float[Array, " dim"], Float[Array, " q"]]:
    """The posterior mean of the coefficients and of β, less their mode.

    A family's posterior is skewed. This is the variational correction to Laplace's approximation
    (van Niekerk and Rue, 2024): the covariance stays, and the mean minimises the expected deviance
    plus the penalty. With it, the expected counts at the readings sum to the observed ones.
    """
    system, lam = posterior.system, posterior.bayes_lam
    points = system.points
    used = points.weights > 0
    mode = posterior.mean(PointValues(points.design, points.covariates.finite_outside(used)))
    mode = jnp.where(used, mode + offset, (mode + offset)[jnp.argmax(used)])
    variance = posterior.scale * variances_at_rows(system, system.solver.at(lam))
    std = safe_sqrt(jnp.where(used, variance, 0.0))
    weights = points.weights / (family.information(mode) + TINY)

    def expected_deviance(change: Float[Array, " rows"]) -> Scalar:
        deviances = _expected(lambda at: family.deviance(family.mean(mode), at), mode + change, std)
        return weights @ deviances / 2

    def newton(unknowns: Float[Array, " size"], _: None) -> tuple[Array, None]:
        change = jnp.where(used, points.apply(unknowns), 0.0)
        slope, bend = jax.jvp(jax.grad(expected_deviance), (change,), (jnp.ones_like(change),))
        bend = jnp.maximum(bend, points.weights / 2)  # which keeps the steps short
        return system.reweighted(bend).solver.at(lam).solve(
            points.transpose(bend * change - slope)
        ), None

    shift, _ = loops.scan(newton, jnp.zeros(system.size), length=VARIATIONAL_STEPS)
    of_field, of_beta = jnp.split(shift, [system.dim])
    return of_field - points.centre @ of_beta, of_beta


@compiled
def response_mean(
    over: Averaged,
    is_surface: bool,
    field: FittedField,
    posterior: Posterior,
    family: Family,
    offset_of_readings: Float[AnyArray, " rows"],
    kind: str,
) -> Estimate:
    """The posterior mean of the family's means, averaged over the places."""
    query = over.query
    points = field.at(query)
    shares = _shares(over, is_surface, field, points)
    shift = _shift_to_mean(posterior, family, offset_of_readings)
    centre = posterior.mean(points) + points.apply(*shift) + over.offset
    spread = safe_sqrt(variances_at(query, points, posterior, "bayes"))
    value, slopes = jax.value_and_grad(lambda at: shares @ _expected(family.mean, at, spread))(
        centre
    )

    def outcomes(deviation: Float[Array, " n"]) -> tuple[Array, Scalar]:
        both = jnp.stack([centre + deviation, centre - deviation])
        return family.mean(both) @ shares, slopes @ deviation

    # The linear part's error is known exactly, so it serves the draws as a control variate.
    means, linear = deviations_at(outcomes, query, points, posterior, jax.random.key(0), DRAW_PAIRS)
    exact = _std_of_sum(slopes, query, points, posterior, kind)
    factor = exact / (safe_sqrt((linear**2).mean()) + TINY)
    std = possible_error(family, value, factor * safe_sqrt(means.var()))
    transformed = unbounded(means, family._limits)
    skew = Skew(transformed.mean(), factor * safe_sqrt(transformed.var()), jnp.ones(()))
    return Estimate(value, std, std**2, posterior.dof, family._limits, skew)
