"""The marginal likelihood of a fit's readings, and the predictive density of new ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array, Float

from .._arrays import AnyArray, Scalar, stop_gradient
from ..model.families import Binomial, Family
from ..model.observations import Readings
from ..model.system import System, with_contrast_limit
from ..model.trial import Trial
from ..runtime import loops
from ..runtime.compiling import compiled

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
NEWTON_STEPS = 40
LONGEST_STEP = 1.0  # on the link's scale
LEAST_PROBABILITY = 1e-15  # which is a normal score of 8


def _trial(system: System, readings: Readings, lam: Scalar) -> Trial:
    return Trial(system, system.from_origin(system.points.statistics(readings)), lam)


@compiled
def normal_log_likelihood(system: System, readings: Readings, lam: Scalar) -> Scalar:
    trial = _trial(with_contrast_limit(system, is_extrapolated=True), readings, lam)
    free, squares = trial.count - trial.nullity, trial.rss + trial.roughness
    scale = 1.0 if trial.knows_noise else squares / free
    misfit = squares / scale + free * jnp.log(2 * np.pi * scale)
    return -(misfit + trial.log_ratio - trial.log_weights) / 2


class FamilyRows(NamedTuple):
    """A family's readings at the posterior mode."""

    values: Float[AnyArray, " rows"]
    working_values: Float[AnyArray, " rows"]  # less the offset
    working_residuals: Float[AnyArray, " rows"]
    offset: Float[AnyArray, " rows"]
    trials: Float[AnyArray, " rows"]


def _with_trials(family: Family, trials: AnyArray) -> Family:
    return Binomial(trials) if type(family) is Binomial else family


@compiled
def laplace_log_likelihood(
    system: System, family: Family, rows: FamilyRows, lam: Scalar, scale: Scalar
) -> Scalar:
    """Laplace's approximation, from the system with Fisher's weights."""
    used = system.points.weights > 0
    # Rows that are not in use may hold anything, so they copy one that is.
    values, working, residuals, offset, trials = (
        jnp.where(used, each, each[jnp.argmax(used)]) for each in rows
    )
    field = working - residuals + offset
    weights = system.points.weights / family.information(field)  # the user's, times the trials
    own_scale = scale * trials / jnp.where(used, weights, 1.0)
    at_mode = used @ _with_trials(family, trials).log_density(values, field, own_scale)
    system = with_contrast_limit(system, is_extrapolated=True)
    roughness = _trial(system, Readings(working, None), lam).roughness
    slope = jax.grad(lambda at: weights @ family.deviance(values, at) / 2)
    _, curvature = jax.jvp(slope, (field,), (jnp.ones_like(field),))
    observed = _trial(system.reweighted(curvature), Readings(working, None), lam)
    flat_prior = observed.nullity * jnp.log(2 * np.pi * scale)
    return at_mode - (roughness / scale + observed.log_ratio - flat_prior) / 2


class NewReadings(NamedTuple):
    """New readings, with the fit's prediction of each."""

    values: Float[AnyArray, "*M"]
    field: Float[AnyArray, "*M"]  # with the covariates and the offset
    std: Float[AnyArray, "*M"]
    noise_variance: Float[AnyArray, "*M"]  # or a family's scale
    trials: Float[AnyArray, "*M"] | None


@compiled
def normal_log_density(new: NewReadings, dof: Scalar | None) -> Float[Array, " M"]:
    """Student's t, or with no `dof` the normal density."""
    spread = jnp.sqrt(new.std**2 + new.noise_variance)
    if dof is None:
        return stats.norm.logpdf(new.values, new.field, spread)
    return stats.t.logpdf(new.values, jnp.maximum(dof, 1.0), new.field, spread)


@compiled
def family_log_density(new: NewReadings, family: Family) -> Float[Array, " M"]:
    """Integrate over the field's normal error, by adaptive Gauss-Hermite quadrature."""

    def log_joint(score: Float[Array, " M"], new: NewReadings) -> Float[Array, " M"]:
        """The log density of a reading together with the field's standard score."""
        own = family if new.trials is None else _with_trials(family, new.trials)
        values, field = jnp.asarray(new.values), score * new.std + new.field
        return own.log_density(values, field, new.noise_variance) + stats.norm.logpdf(score)

    held = stop_gradient(new)

    def newton(score: Array, _: None) -> tuple[Array, Array]:
        gradient = jax.grad(lambda at: log_joint(at, held).sum())
        slope, bend = jax.jvp(gradient, (score,), (jnp.ones_like(score),))
        bend = jnp.maximum(-bend, 1.0)
        step = slope / bend
        return score + step / jnp.maximum(1, jnp.abs(step) * held.std / LONGEST_STEP), bend

    mode, bends = loops.scan(newton, jnp.zeros_like(held.field), length=NEWTON_STEPS)
    mode, width = stop_gradient((mode, jax.lax.rsqrt(bends[-1])))
    terms = jax.vmap(log_joint, (0, None))(mode + width * _NODES[:, None], new)
    terms += (np.log(_WEIGHTS) + _NODES**2 / 2)[:, None]
    found = jax.nn.logsumexp(terms, axis=0) + jnp.log(width)
    return jnp.where(family.allows(new.values) | jnp.isnan(new.values), found, -jnp.inf)


@compiled
def normal_scores(
    family: Family,
    values: Array,
    means: Array,
    information: Array,
    scale: Scalar,
    key: Array | None,
) -> Float[Array, " N"]:
    """The normal quantile of each reading's probability. A row with no `information` gets NaN.

    A count spans a range of probabilities. The key draws from it, and None takes its mildest.
    """
    own_scale = scale * family.information(family.link(means)) / information
    probabilities = family.cdf(values, means, own_scale)
    assert probabilities is not None
    lower, upper = probabilities
    if key is None:
        drawn = jnp.clip(0.5, lower, upper)
    else:
        drawn = lower + (upper - lower) * jax.random.uniform(key, values.shape)
    scores = stats.norm.ppf(jnp.clip(drawn, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY))
    return jnp.where(information > 0, scores, jnp.nan)
