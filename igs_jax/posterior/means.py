"""The mean of a fit over points or over its surface, on the link's scale or the response's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import TINY, AnyArray, Scalar, as_floats, host_namespace, safe_sqrt, unless_traced
from .._errors import warn
from ..geometry.locating import Placed, place_inside
from ..model.checks import check_total
from ..model.covariates import names_in
from ..model.families import Family, Gaussian, Quantile, possible_error
from ..runtime import loops
from ..runtime.compiling import compiled, compiled_for_single
from .batches import batchable
from .estimates import Estimate, Skew, unbounded
from .evaluation import AnyPosterior, deviations_at, variances_at
from .fitted import FittedModel
from .functionals import Combinations, PointValues
from .influence import variances_at_rows
from .posterior import Posterior, checked_kind
from .predictions import family_on, query_at, term_values
from .queries import FittedField, Query

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
VARIATIONAL_STEPS = 8
# Antithetic pairs of draws. Few are needed, since they only estimate the mean's nonlinear part.
DRAW_PAIRS = 64
VAGUE = 3.0  # A mean response with this relative error comes from the far tail of the posterior.
UNDETERMINED = "not determined, since the field is too uncertain in places"


class Averaged(NamedTuple):
    """The places that a mean is over."""

    query: Query
    offset: Float[AnyArray, " n"]
    shares: Float[AnyArray, " n"]  # in the parameters, if they are a quadrature's weights


@batchable
def mean_of(
    model: FittedModel,
    points: Any = None,
    covariates: Any = None,
    scale: str = "link",
    offset: Any = None,
    kind: str = "bayes",
) -> Estimate:
    """The mean that `Fit.mean` describes."""
    problem, kind = model.problem, checked_kind(kind)
    if points is None:
        check_total(problem)
        cells = problem.layout.cells
        placed, shares = Placed(cells.nodes, (), np.ones(1, bool)), cells.weights.ravel()
        if covariates is not None and names_in(covariates) is None:
            covariates = as_floats(covariates, "covariates").reshape(1, -1)
    else:
        placed = place_inside(problem.body, points)
        shares = np.ones(len(placed.sites))
    query = query_at(model, placed.sites, term_values(problem, covariates, placed.shape))
    offset = placed.flattened(0.0 if offset is None else offset, "offset") + 0 * shares
    shares = host_namespace(placed.valid).where(placed.valid, shares, np.nan)
    given = (Averaged(query, offset, shares), points is None, model.field)
    if isinstance(family := family_on(model, scale), Gaussian | Quantile):
        found = linear_mean(*given, model.posterior, kind)
    else:
        own_offset = problem.padded(problem.data.offset_or_zeros)
        found = response_mean(*given, model.exact_posterior, family, own_offset, kind)
    if points is not None:
        _warn_of_lost_mean(found.value)
    return found


def is_determined(model: FittedModel, mean: Estimate) -> bool:
    """Whether the mean of a response is worth printing."""
    return model.likelihood.is_additive or bool(np.all(mean.std < VAGUE * np.abs(mean.value)))


@unless_traced
def _warn_of_lost_mean(value: AnyArray) -> None:
    if np.isnan(value):
        warn("the mean is NaN: a point lies on a face that was left out, or its offset is NaN")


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
    # The linear part's error is a lower bound, which matters where the draws miss a heavy tail.
    std = possible_error(family, value, jnp.maximum(factor * safe_sqrt(means.var()), exact))
    transformed = unbounded(means, family._limits)
    skew = Skew(transformed.mean(), factor * safe_sqrt(transformed.var()), jnp.ones(()))
    return Estimate(value, std, std**2, posterior.dof, family._limits, skew)
