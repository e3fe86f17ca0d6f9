"""The spectrum that a fit in single precision works in. It is found in double precision."""

from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Scalar, stop_gradient
from ..runtime.compiling import compiled
from ..solvers.spectral import RidgedSpectral, Spectral
from .system import BARELY_SEEN, LogRange, System, joint_spectrum

SINGLE = np.float32


def in_single(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(SINGLE) if eqx.is_inexact_array(x) else x, tree)


class AllModes(NamedTuple):
    """The Demmler-Reinsch basis of all unknowns, with λ in units of `pivot`."""

    vectors: Float[Array, "size size"]
    mu: Float[Array, " size"]
    nu: Float[Array, " size"]
    pivot: Scalar
    live: Bool[Array, " dim"]
    terms: Float[Array, "term_columns size"] | None  # see `RidgedSpectral.ridge_in_modes`


class OrthonormalModes(NamedTuple):
    """The modes that the readings can see, in single precision and with λ in units of `pivot`."""

    at_rows: Float[Array, "N modes"]  # orthonormal under the weights, and zero if barely seen
    unknowns: Float[Array, "size modes"]
    mu: Float[Array, " modes"]
    nu: Float[Array, " modes"]
    pivot: Scalar
    log_range: LogRange
    log_scale: Scalar
    weights: Float[Array, " N"]
    centre: Float[Array, " q"]
    is_lost: Bool[Array, " N"]  # the rows that have no fitted value
    noise: Scalar | None  # If it is known, the standard deviation of a reading of mean weight.
    at_terms: Float[Array, "term_columns modes"] | None  # see `TermsInModes`
    log_ratio_at_top: Scalar
    every: AllModes  # which the standard errors need


def _log_ratio_at_top(system: System) -> Scalar:
    """What uneven weights and the terms add to REML's log determinant."""
    if system.limit is None:
        return jnp.zeros(())
    top = system.log_range.high
    return system.solver.at(jnp.exp(top)).joint_logdet() - system.rank * top - system.limit.logdet


@compiled
def modes_of(system: System) -> OrthonormalModes:
    system = stop_gradient(system)
    points = system.points
    solver: Any = system.solver
    if not isinstance(solver, Spectral):  # The covariates join the spectrum.
        solver = joint_spectrum(solver, solver.inner.pivot)
    terms = cast(RidgedSpectral, solver).ridge_in_modes() if system.term_count else None
    every = AllModes(solver.vectors, solver.mu, 1 - solver.mu, solver.pivot, system.live, terms)
    # The values of μ rise, and N rows see at most N modes.
    seen = slice(-len(points.weights) - system.term_count, None)
    vectors, mu = solver.vectors[:, seen], solver.mu[seen]
    is_seen = mu > BARELY_SEEN
    level = points.mean_weight  # Known weights may be far from 1.
    lengths = jnp.where(is_seen, jax.lax.rsqrt(mu), 0.0)
    unknowns = vectors * lengths * jnp.sqrt(level)
    at_rows = jax.vmap(points.apply, 1, 1)(unknowns)
    is_lost = ~jnp.isfinite(at_rows).all(axis=1) | ~points.design.lies_on(system.live)
    log_pivot = jnp.log(solver.pivot)
    modes = OrthonormalModes(
        at_rows=jnp.where(is_lost[:, None], 0.0, at_rows),
        unknowns=unknowns,
        mu=mu * is_seen,
        nu=1 - mu,
        pivot=solver.pivot,
        log_range=LogRange(*(end - log_pivot for end in system.log_range)),
        log_scale=jnp.log(system.lambda_scale) - log_pivot,
        weights=points.weights / level,
        centre=jnp.asarray(points.centre),
        is_lost=is_lost,
        noise=jax.lax.rsqrt(level) if points.knows_noise else None,
        at_terms=None if terms is None else terms[:, seen] * lengths,
        log_ratio_at_top=_log_ratio_at_top(system),
        every=every,
    )
    return in_single(modes)
