"""Fit in single precision, from a spectrum that was found in double.

The normal equations would lose half of the digits. In the spectrum's orthonormal modes nothing is
solved: the values are projected, shrunk and summed again, and each step is accurate to rounding.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._arrays import AnyArray, Scalar, stop_gradient, with_standard_promotion
from ..model.criteria import Criterion
from ..model.data import placeholder_values
from ..model.modes import SINGLE, OrthonormalModes, in_single
from ..model.observations import Readings, log_of_used
from ..model.status import Status
from ..model.system import BARELY_SEEN, System
from ..model.trial import SpectralTrial, Spectrum, TermsInModes
from ..runtime.compiling import compiled
from ..runtime.precision import InSingle, has_x64
from .search import capped_range, search_spectrum, spectral_scorer, with_implicit_derivatives
from .solution import Solution, final_status, solve_readings, unless_failed

LEAST_RSS = 1e-12  # for each reading, when the largest deviation is 1
# A fitted value is off by about a rounding of the level, and a few of the largest deviation.
SUMMED_ROUNDING = 4.0
MOST_ROUNDING = 0.02  # of the noise: twice the error that is promised, since half a step is lost
MOST_DECADES = 15  # between σ and 1. Further off, a variance would underflow or overflow.


_Given = tuple[Readings, Criterion, Scalar | None]  # The last is λ, if the user gives it.


@jax.default_matmul_precision("highest")  # A GPU would otherwise round the factors to TF32.
def _solve(given: _Given, modes: OrthonormalModes, fault: Int[AnyArray, ""]) -> Solution:
    (values, first_duplicate), criterion, lam = given[0], *in_single(given[1:])
    at_rows, weights, is_lost = (
        x[: len(values)] for x in (modes.at_rows, modes.weights, modes.is_lost)
    )
    used = weights > 0
    is_distinct = used
    if first_duplicate is not None:
        is_distinct = jnp.zeros_like(weights).at[first_duplicate].add(weights) > 0
    rows, count = used.sum().astype(SINGLE), is_distinct.sum().astype(SINGLE)
    valid = jnp.all(jnp.isfinite(values) | ~used)
    finite = jnp.where(
        jnp.isfinite(values), values, placeholder_values(len(values)).astype(values.dtype)
    )
    # The level is taken off before the values are rounded, and their unit before they are squared.
    level = stop_gradient(finite[jnp.argmax(used)])
    offsets = jnp.where(used, finite - level, 0).astype(SINGLE)
    unit = stop_gradient(jnp.abs(offsets).max())
    largest = jnp.where(unit > 0, unit, 1)
    unit = largest if modes.noise is None else modes.noise  # which makes the RSS χ²
    deviations = offsets / unit
    shares = deviations @ (weights[:, None] * at_rows)
    log_weights = log_of_used(weights, is_distinct).sum()
    unreached = (weights * (deviations - shares @ at_rows.T) ** 2).sum()
    terms = None if modes.at_terms is None else TermsInModes(modes.at_terms, shares)
    spectrum = Spectrum(
        mu=modes.mu,
        nu=modes.nu,
        energy=shares**2,
        unreached=unreached + (((shares @ terms.rows.T) ** 2).sum() if terms else 0),
        least_rss=LEAST_RSS * rows,
        count=count,
        log_weights=log_weights if modes.noise is None else log_weights - 2 * count * jnp.log(unit),
        log_top=modes.log_range.high,
        known_scale=None if modes.noise is None else jnp.ones((), SINGLE),
        terms=terms,
        log_ratio_at_top=modes.log_ratio_at_top,
    )
    dim = len(modes.unknowns) - len(modes.centre)
    if lam is None:
        bounds = capped_range(
            modes.log_range, modes.log_scale, dim, count, stop_gradient(criterion)
        )
        log_lam, status = search_spectrum(*stop_gradient((spectrum, criterion)), bounds)
        log_lam = with_implicit_derivatives(log_lam, status, spectral_scorer, spectrum, criterion)
    else:
        is_allowed = (lam >= 0) & (lam < jnp.inf)
        ratio = jnp.where(is_allowed, lam / modes.pivot, 1)
        log_lam, status = jnp.log(jnp.maximum(ratio, BARELY_SEEN**2)), jnp.array(Status.OK)
        valid &= is_allowed
    trial = SpectralTrial(spectrum, log_lam)
    kept = shares - shares * spectrum.shrinkage(log_lam)
    sigma2 = trial.rss / (rows * (1 - trial.edf / count))
    score = criterion.score(trial)
    if modes.noise is None:
        score *= unit**2
    else:
        sigma2 = 1 + 0 * score  # NaN if that is
    rounding = np.finfo(SINGLE).eps * (abs(level).astype(SINGLE) + SUMMED_ROUNDING * largest) / unit
    is_rounded = rounding**2 > MOST_ROUNDING**2 * sigma2
    is_out_of_range = jnp.abs(jnp.log10(unit) + jnp.log10(sigma2) / 2) > MOST_DECADES
    status = jnp.where(is_rounded | is_out_of_range, Status.LOW_PRECISION, status)
    change = jnp.where(is_lost, jnp.nan, unit * (kept @ at_rows.T))
    field, beta = jnp.split(unit * (kept @ modes.unknowns.T), [dim])
    solution = Solution(
        lam=modes.pivot * jnp.exp(log_lam) if lam is None else lam,
        edf=trial.edf,
        sigma2=sigma2 * unit**2,
        score=score,
        coefficients=field - (modes.centre * beta).sum() + level,
        beta=beta,
        fitted=change + level,
        residuals=jnp.asarray(values - level - change),
        copies=(rows - count).astype(jnp.int32),
        status=final_status(status, sigma2, valid, fault),
    )
    return unless_failed(solution.status, in_single(solution))


@eqx.filter_custom_jvp
def _with_derivatives(
    given: _Given, system: System | None, modes: OrthonormalModes, fault: Array
) -> Solution:
    return _solve(given, modes, fault)


@_with_derivatives.def_jvp
@with_standard_promotion
def _with_derivatives_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """Differentiate in single precision, or in double if the system itself changes."""
    given, system, modes, fault = primals
    if not jax.tree.leaves(tangents[1]):
        return eqx.filter_jvp(lambda at: _solve(at, modes, fault), (given,), tangents[:1])

    def in_double(given: _Given, system: System) -> Solution:
        readings, criterion, lam = given
        readings = readings._replace(values=readings.values.astype(float))
        return in_single(solve_readings(system, readings, criterion, lam, fault))

    return eqx.filter_jvp(in_double, primals[:2], tangents[:2])


@functools.partial(compiled, single=InSingle.ALWAYS)
def _compiled_solve(
    given: _Given, system: System | None, modes: OrthonormalModes, fault: Array
) -> Solution:
    return _with_derivatives(given, system, modes, fault)


def solve_single(
    given: _Given, system: System, modes: OrthonormalModes, fault: Int[AnyArray, ""]
) -> Solution:
    """Solve as `solve_readings` does. Derivatives in the system need 64-bit floats."""
    return _compiled_solve(given, system if has_x64() else None, modes, fault)
