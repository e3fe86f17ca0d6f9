"""The estimator's exact mean and variance at a fixed λ."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import is_traced
from .._errors import warn
from ..api import inputs
from ..api.fitted import Fit, checked_fit
from ..api.keywords import NormalKeywords, Where, body_of, checked_options, with_keywords
from ..estimation.normal import fit_normal
from ..estimation.solving import solve
from ..model.observations import Readings
from ..runtime.precision import require_x64
from .draws import checked_noise
from .truth import true_readings

ROWS_AT_ONCE = 256


@with_keywords()
def exact_moments(
    space: Where,
    points: Any,
    function: Callable[[Array], Any],
    noise: Any,
    lam: Any,
    at: Any,
    **keywords: Unpack[NormalKeywords],
) -> tuple[Float[Array, " M"], Float[Array, " M"]]:
    """The estimator's exact mean and variance at the sites `at`, for a fixed λ.

    They are ψᵀA⁻¹ΨᵀWf and ψᵀA⁻¹ΨᵀWΣWΨA⁻¹ψ, for the noise's covariance Σ. The arguments are as for
    `monte_carlo`, and so is a `noise` for each reading. But one number is the standard deviation of
    a reading of mean weight, so that Σ = σ²W⁻¹. With uneven weights `monte_carlo` draws other noise
    than that, so a warning then asks for one for each reading.

    Examples:
        >>> height = lambda x: x[:, 2]  # The penalty does not see it, so there is no bias.
        >>> mean, variance = igs.exact_moments(space, points, height, 0.05, 1e-3, at=points)
        >>> print(np.allclose(mean, points[:, 2], atol=1e-4), variance.max() < 0.05**2)
        True True
    """
    require_x64("exact_moments")
    if lam is None:
        raise ValueError("the exact moments need a fixed lam")
    body = body_of(space)
    options = checked_options(body, keywords)
    weights = inputs.checked_weights(body, points, keywords)
    problem = inputs.problem_of(space, options, points, weights, keywords)
    if problem.lacks_term_weights:
        raise ValueError("the exact moments need the terms' weights, so give a tuned fit's penalty")
    signal = true_readings(function, problem.space.geometry, problem.data)
    lam, noise = inputs.checked_lam(lam), checked_noise(noise, len(weights))
    model = solve(problem, signal, lam)
    # Without noise, true replicates look like duplicates.
    known_noise = {"sigma2": jnp.mean(jnp.square(noise)), "copies": jnp.zeros((), int)}
    fit = checked_fit(model.with_solution(model.in_double._replace(**known_noise)))
    if noise.size == 1:
        if not is_traced(weights) and np.ptp(weights[weights > 0]) > 0:
            warn(
                "exact_moments takes a reading's variance as noise² over its relative weight, but "
                "monte_carlo takes it as noise². Give a noise for each reading to make them agree."
            )
        return fit.predict(at), fit.std(at, "frequentist") ** 2

    def predictions(values: Array) -> Array:
        return Fit(fit_normal(model.problem, Readings(values, None), lam)).predict(at)

    mean, linear = jax.linearize(predictions, jnp.asarray(signal))
    rows = np.arange(len(noise))
    effects = jax.lax.map(lambda row: linear(noise * (rows == row)), rows, batch_size=ROWS_AT_ONCE)
    return mean, jnp.where(jnp.isnan(mean), jnp.nan, (effects**2).sum(axis=0))
