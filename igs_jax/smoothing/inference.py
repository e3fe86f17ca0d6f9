"""Compiled evaluations of a fit and of its uncertainty."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from .._arrays import Tensor, map_rows, safe_sqrt
from .._compile import kernel
from ..geometry.sites import Sites
from ..geometry.splines import take
from ..solvers.base import Factor
from ..solvers.spectral import Spectral
from ..spaces.basis import Basis
from ..spaces.design import CHUNK, Design
from ..spaces.integrals import load_vectors
from ..spaces.layout import Cells
from .estimate import Numbers
from .system import System


def _of_kind(variance: Callable[[Factor], Tensor], system: System, lam: Tensor, kind: str) -> Tensor:
    """A linear function of A⁻¹, or the same of A⁻¹GA⁻¹, which is the derivative of λA⁻¹ in λ."""
    if kind == "bayes":
        return variance(system.solver.at(lam))
    return jax.jvp(lambda at: at * variance(system.solver.at(at)), (lam,), (jnp.ones_like(lam),))[1]


def _where_fitted(basis: Basis, active: Tensor, element: Tensor, rows: Tensor) -> Tensor:
    if basis.parts == 1:
        return rows
    return jnp.where(take(active, basis.part_of(element)).reshape(-1, *(1,) * (rows.ndim - 1)), rows, jnp.nan)


def _centred(system: System, covariates: Tensor, count: int) -> Tensor:
    """The covariates as the system holds them. The field alone is the prediction at covariates of zero."""
    centre = system.readings.centre
    if centre is None:
        return None
    return jnp.broadcast_to(-centre, (count, len(centre))) if covariates is None else covariates - centre


def unit_variance(system: System, factor: Factor, design: Design, covariates: Tensor) -> Tensor:
    """The diagonal of Z A⁻¹ Zᵀ, for Z = (Ψ, covariates)."""
    count = len(design.element)
    if isinstance(system.solver, Spectral) and count * system.dim <= 2**22:
        return factor.quadratic(design.dense())
    variance = design.quadratic(factor.entries(design.functions))
    if covariates is None:
        return variance
    columns = factor.solve(jnp.eye(system.size, covariates.shape[1], -system.dim))
    cross = 2 * jax.vmap(design.apply, 1, 1)(columns[: system.dim]) + covariates @ columns[system.dim :]
    return variance + (covariates * cross).sum(axis=1)


@kernel
def predictions(basis: Basis, active: Tensor, coefficients: Tensor, sites: Sites) -> Tensor:
    design = Design(basis, sites)
    return _where_fitted(basis, active, design.element, design.apply(coefficients))


@kernel
def gradients(basis: Basis, active: Tensor, coefficients: Tensor, sites: Sites, coordinates: int) -> Tensor:
    def gradient(rows: Sites) -> Tensor:
        parameters = basis.chart.off_poles(rows.parameters, rows.patch, 1e-4)
        element = basis.find(parameters, rows.patch)
        local = take(coefficients, take(basis.functions, element))
        first = ((local - local[:, :1])[:, :, None] * basis.jet(parameters, element, 1).first).sum(axis=1)
        result = basis.chart.frame(parameters, rows.patch).field(None, first).gradient
        return _where_fitted(basis, active, element, result[:, :coordinates])

    return map_rows(gradient, sites, CHUNK)


@kernel
def errors(
    basis: Basis, system: System, lam: Tensor, sigma2: Tensor, sites: Sites, covariates: Tensor, kind: str
) -> Tensor:
    design, covariates = Design(basis, sites), _centred(system, covariates, len(sites))
    variance = _of_kind(lambda factor: unit_variance(system, factor, design, covariates), system, lam, kind)
    return _where_fitted(basis, system.readings.active, design.element, safe_sqrt(sigma2 * variance))


@kernel
def beta_errors(system: System, lam: Tensor, sigma2: Tensor, kind: str) -> Tensor:
    rows = jnp.eye(system.size - system.dim, system.size, system.dim)
    return safe_sqrt(sigma2 * _of_kind(lambda factor: factor.quadratic(rows), system, lam, kind))


@kernel
def functional(
    basis: Basis, cells: Cells, system: System, numbers: Numbers, signs: Tensor, about: Tensor, kind: str
) -> tuple[Tensor, Tensor, Tensor]:
    """The value, standard error and covariance of an integral. See `load_vectors`."""
    loads = load_vectors(basis, cells, signs, about) * system.live[:, None]
    value = numbers.coefficients @ loads
    if system.readings.centre is not None:
        loads = jnp.concatenate([loads, -system.readings.centre[:, None] * loads.sum(axis=0)])
    covariance = numbers.sigma2 * _of_kind(lambda factor: loads.T @ factor.solve(loads), system, numbers.lam, kind)
    std = safe_sqrt(jnp.diagonal(covariance))
    return (value[0], std[0], covariance[0, 0]) if signs is None else (value, std, covariance)


@kernel
def influence(system: System, lam: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each reading's leverage, its leave-one-out residual, and that residual's variance over σ²."""
    readings = system.readings
    assert readings.design is not None
    variance = unit_variance(system, system.solver.at(lam), readings.design, readings.covariates)
    leverage = jnp.where(readings.weights > 0, readings.weights * variance, 0.0)
    noise = 1 / jnp.where(readings.weights > 0, readings.weights, 1.0)
    return leverage, residuals / (1 - leverage), noise + variance / (1 - leverage)


@kernel
def deviations(
    basis: Basis, system: System, lam: Tensor, sigma2: Tensor, sites: Sites, key: Tensor, count: int
) -> Tensor:
    """(count, N): draws from the posterior, less its mean."""
    design = Design(basis, sites)
    draws = system.solver.at(lam).colour(jax.random.normal(key, (count, system.size)).T).T
    fields = draws[:, : system.dim]
    if system.readings.centre is not None:
        fields -= (draws[:, system.dim :] @ system.readings.centre)[:, None]
    values = jax.lax.map(design.apply, fields, batch_size=int(np.clip(2**17 // len(sites), 1, count)))
    return _where_fitted(basis, system.readings.active, design.element, jnp.sqrt(sigma2) * values.T).T


@kernel
def around(value: Tensor, std: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    half = ndtri((1 + level) / 2) * std
    return value - half, value + half
