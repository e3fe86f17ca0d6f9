"""Minimise a criterion in log λ: a grid, since it may have several minima, and then Newton's method."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Tensor
from .._implicit import frozen, implicit_root
from ..solvers.spectral import Spectral
from .criteria import Criterion
from .status import Status
from .system import System, Values
from .trial import QuickTrial, Trial, mode_energy

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]


def objective_of(system: System, values: Values, criterion: Criterion, quick: bool) -> Objective:
    """From log λ to the score, and to the room left under the cap on the edf."""
    trial_at: Callable[..., Trial] = Trial
    if quick:
        assert isinstance(system.solver, Spectral)
        trial_at = functools.partial(QuickTrial, energy=mode_energy(system.solver, values))

    def objective(log_lam: Tensor) -> tuple[Tensor, Tensor]:
        trial = trial_at(system, values, jnp.exp(log_lam))
        return criterion.score(trial), (criterion.edf_limit(trial.count) - trial.edf) / trial.count

    return objective


def is_quick(system: System, criterion: Criterion) -> bool:
    return isinstance(system.solver, Spectral) and system.load is None and not criterion.needs_rows


def _derivative(function: Callable, at: Tensor) -> tuple[Any, Any]:
    return jax.jvp(function, (at,), (jnp.ones_like(at),))


def _condition(objective: Objective, log_lam: Tensor) -> tuple[Tensor, Tensor]:
    """Negative while λ should grow, to lower the score or to get under the cap; and whether the cap decides.

    Its root is thus the constrained minimum, and one search and one implicit derivative serve both cases.
    """
    (score, room), (slope, _) = _derivative(objective, log_lam)
    capped = room < slope / score
    return jnp.where(capped, room, slope / score), capped


def _polish(objective: Objective, low: Tensor, high: Tensor, start: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """Newton steps that fall back on bisection. Given a `curvature`, secant steps, which cost a third."""

    def step(state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        steps, _, low, high, point, _, before, earlier = state
        if curvature is None:
            (value, capped), (slope, _) = _derivative(lambda at: _condition(objective, at), point)
        else:
            value, capped = _condition(objective, point)
            slope = jnp.where(steps == 0, curvature, (value - earlier) / (point - before))
        low, high = jnp.where(value < 0, point, low), jnp.where(value < 0, high, point)
        newton = point - value / slope
        trusted = (slope > 0) & (newton >= low) & (newton <= high)
        # Newton's error is the square of its last step.
        close = trusted & (jnp.abs(newton - point) < (1e-4 if curvature is None else 1e-6))
        done = close | ~(high - low > 1e-8) | jnp.isnan(value)
        following = jnp.where(trusted, newton, jnp.where(done, point, (low + high) / 2))
        return steps + 1, done, low, high, following, capped, point, value

    state = (0, False, low, high, start, False, start, start)
    return jax.lax.while_loop(lambda state: (state[0] < 40) & ~state[1], step, state)[4:6]


def search_range(system: System, criterion: Criterion) -> tuple[Tensor, Tensor]:
    """The bounds of log λ.

    Points in tight rows can use up the functions near them long before the edf reaches its cap. A still
    smaller λ would fit them through wild swings between the rows, so a cap also sets a floor.
    """
    count = system.readings.count
    capped = (criterion.edf_limit(count) < count) & (count < system.dim)
    floor = jnp.log(system.balance * jnp.where(capped, 1e-2, 1e-7))
    return jnp.minimum(jnp.maximum(system.low, floor), system.high - 1), system.high


def _search(system: System, values: Values, criterion: Criterion) -> tuple[Tensor, Tensor]:
    quick = is_quick(system, criterion)
    objective = objective_of(system, values, criterion, quick)
    count = 96 if quick else 48 if system.dim <= 1000 else 20
    low, high = search_range(system, criterion)
    grid = low + (high - low) * np.linspace(0, 1, count)
    scores, room = jax.vmap(objective)(grid) if quick else jax.lax.map(objective, grid)
    allowed = (room >= 0) & (scores > 0)
    # Among equal scores, and when none is allowed, the smoothest fit wins.
    best = count - 1 - jnp.argmin(jnp.where(allowed, scores, jnp.inf)[::-1])
    around = jnp.clip(best + np.arange(-1, 2), 0, count - 1)
    left, middle, right = jnp.log(scores[around])
    spacing, bend = grid[1] - grid[0], left - 2 * middle + right
    inner = (best > 0) & (best < count - 1)
    shift = jnp.where(inner & (bend > 0), jnp.clip((left - right) / (2 * bend), -0.5, 0.5), 0.0)
    start, curvature = grid[best] + spacing * shift, None if quick else bend / spacing**2
    log_lam, capped = _polish(objective, grid[around[0]], grid[around[2]], start, curvature)
    status = jnp.where(capped & (log_lam > grid[0]), Status.EDF_CAP, Status.OK)
    status = jnp.where(log_lam <= grid[0] + 1e-6, Status.LAMBDA_LOW, status)
    return log_lam, jnp.where(log_lam >= grid[-1] - 1e-6, Status.LAMBDA_HIGH, status)


def _equation(log_lam: Tensor, inputs: tuple[Any, ...]) -> Tensor:
    system, values, criterion, _ = inputs
    return _condition(objective_of(system, values, criterion, quick=False), log_lam)[0]


def _divide(log_lam: Tensor, inputs: tuple[Any, ...], change: Tensor) -> Tensor:
    _, slope = _derivative(lambda at: _equation(at, inputs), log_lam)
    moves = inputs[-1] & (slope > 0)
    return change * jnp.where(moves, 1 / jnp.where(moves, slope, 1.0), 0.0)


def choose_lambda(system: System, values: Values, criterion: Criterion) -> tuple[Tensor, Tensor]:
    """The best λ, with implicit derivatives that are zero at a bound of its range, and a status."""
    log_lam, status = _search(*frozen((system, values, criterion)))
    inside = (status == Status.OK) | (status == Status.EDF_CAP)
    return jnp.exp(implicit_root(_equation, _divide, log_lam, (system, values, criterion, inside))), status
