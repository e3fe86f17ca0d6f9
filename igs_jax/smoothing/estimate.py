"""From a factorised system and values to the numbers of a fit."""

from typing import NamedTuple

import jax.numpy as jnp

from .._arrays import Tensor
from .._compile import kernel
from ..geometry.splines import take
from .criteria import Criterion
from .search import choose_lambda
from .status import Status
from .system import System, Values
from .trial import Trial


class Numbers(NamedTuple):
    lam: Tensor
    edf: Tensor
    sigma2: Tensor
    score: Tensor
    coefficients: Tensor
    beta: Tensor
    fitted: Tensor
    residuals: Tensor
    status: Tensor


def conclude(
    system: System, summary: Values, level: Tensor, criterion: Criterion, lam: Tensor, status: Tensor, values: Tensor
) -> Numbers:
    """`level` is the constant that was taken off the values, and `status` what is already known to be wrong."""
    readings, ended = system.readings, Status.OK
    valid = jnp.isfinite(summary.square) & (True if lam is None else (lam >= 0) & (lam < jnp.inf))
    if lam is None:
        lam, ended = choose_lambda(system, summary, criterion)
    trial = Trial(system, summary, lam)
    field, beta = trial.solution[: system.dim], trial.solution[system.dim :]
    base = level if system.origin is None else system.origin
    fitted = residuals = jnp.zeros(0)
    if readings.design is not None:
        fitted = readings.design.apply(field)
        if readings.covariates is not None:
            fitted += readings.covariates @ beta
        # Summed from the residuals themselves, this cannot cancel.
        rss = (readings.weights * jnp.where(readings.weights > 0, summary.rows - fitted, 0.0) ** 2).sum()
        trial.rss = rss
        fitted += level if system.origin is None else readings.design.apply(system.origin)
        if len(readings.active) > 1:
            live = take(system.live[readings.design.functions[:, 0]], readings.design.element)
            fitted = jnp.where(live, fitted, jnp.nan)
        residuals = values - fitted
    if readings.centre is not None:
        base -= readings.centre @ beta
    sigma2, score = trial.rss / (readings.count - trial.edf), criterion.score(trial)
    ended = jnp.where(valid, jnp.where(jnp.isfinite(sigma2), ended, Status.SINGULAR), Status.BAD_VALUES)
    status = jnp.where(status > 0, status, ended).astype(jnp.int32)
    spoiled = jnp.where(status < Status.BAD_VALUES, 0.0, jnp.nan)
    numbers = (lam, trial.edf, sigma2, score, field + base, beta, fitted, residuals)
    return Numbers._make([*(number + spoiled for number in numbers), status])


@kernel
def estimate(system: System, criterion: Criterion, status: Tensor, values: Tensor, lam: Tensor) -> Numbers:
    return conclude(system, *system.summarise(values), criterion, lam, status, values)
