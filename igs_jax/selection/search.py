"""Minimise a criterion in log λ: on a grid, as it may have several minima, then by Newton."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import polynomial

from .._arrays import Scalar, stop_gradient
from ..geometry.splines import take
from ..model.observations import SufficientStatistics
from ..model.status import Status
from ..model.system import LOWEST_LAMBDA, LogRange, System, with_stiff_limit
from ..model.trial import SpectralTrial, Spectrum, Trial
from ..runtime import loops
from ..runtime.implicit import implicit_root
from ..solvers.spectral import Spectral
from .criteria import GCV, Criterion

MAX_NEWTON_STEPS = 40
# In log λ. Newton's error is the square of its last step, and a secant step's nearly so.
LAST_NEWTON_STEP = 1e-4
LAST_SECANT_STEP = 1e-6
# With more functions than this, the exact edf is too dear to take at every step. The search then
# finds λ to about four digits, and the fit at that λ is exact.
HUGE_BASIS = 8000
LAST_ROUGH_STEP = 3e-3
BIAS_SPACING = 0.5
# Points in tight rows can use up the functions near them long before the edf reaches its cap. A
# still smaller λ would fit them through wild swings between the rows, so a cap also sets a floor.
CAPPED_FLOOR = 1e-2  # of `lambda_scale`

# A minimum that is this many times the lowest is no rival to it, whatever REML says.
RIVAL_MINIMUM = 2.0
# Nor is the plateau of the smoothest fits: REML takes a few readings of a rough field for noise.
PLATEAU = 0.999
NARROWEST_BRACKET = 1e-8  # in log λ
AT_BOUND = 1e-6  # in log λ
SINGLE_STEP = 1e-2


class Score(NamedTuple):
    value: Scalar
    room: Scalar  # left under the cap on the edf, as a share of N
    reml: Scalar | None = None  # REML's score, where that chooses among the minima


Scorer = Callable[[Scalar], Score]  # of log λ


class Choice(NamedTuple):
    lam: Scalar
    status: Int[Array, ""]


def score_of(trial: Trial, criterion: Criterion, with_reml: bool = False) -> Score:
    room = (criterion.edf_limit(trial.count) - trial.edf) / trial.count
    return Score(criterion.score(trial), room, _reml_score(trial) if with_reml else None)


def _reml_score(trial: Trial) -> Scalar:
    """Up to a factor. Its second part is the same for a whole batch."""
    free = trial.count - trial.nullity
    return (trial.rss + trial.roughness) * jnp.exp(trial.log_ratio / free)


def has_spectrum(system: System, criterion: Criterion) -> bool:
    """Whether each λ costs only O(dim)."""
    return (
        isinstance(system.solver, Spectral) and system.affine is None and not criterion.needs_rows
    )


def fastest_objective(
    system: System, statistics: SufficientStatistics, criterion: Criterion, with_reml: bool = False
) -> Scorer:
    """Its derivatives are right in λ alone."""
    if not has_spectrum(system, criterion):
        return lambda log_lam: score_of(
            Trial(system, statistics, jnp.exp(log_lam)), criterion, with_reml
        )
    assert isinstance(system.solver, Spectral)
    spectrum = Spectrum.of(system.solver, statistics)
    return lambda at: score_of(
        SpectralTrial(system, statistics, jnp.exp(at), spectrum), criterion, with_reml
    )


def _with_derivative(function: Callable, at: Scalar) -> tuple[Any, Any]:
    return jax.jvp(function, (at,), (jnp.ones_like(at),))


class Stationarity(NamedTuple):
    """Negative while λ should grow, either to lower the score or to get under the cap.

    Its root is thus the constrained minimum, and one implicit derivative serves both cases.
    """

    value: Scalar
    at_edf_cap: Bool[Array, ""]


def condition(objective: Scorer, log_lam: Scalar) -> Stationarity:
    score, derivative = _with_derivative(objective, log_lam)
    slope = derivative.value / score.value
    at_edf_cap = score.room < slope
    return Stationarity(jnp.where(at_edf_cap, score.room, slope), at_edf_cap)


class _NewtonState(NamedTuple):
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    bracket: LogRange
    log_lam: Scalar
    last_log_lam: Scalar
    last: Stationarity


class _Start(NamedTuple):
    log_lam: Scalar
    curvature: Scalar  # of the log score
    bracket: LogRange


def _resolved(step: float, log_lam: Scalar) -> float:
    """A step in log λ, or the least that this precision can tell from its rounding errors."""
    return step if log_lam.dtype == np.float64 else max(step, SINGLE_STEP)


def _polish(objective: Scorer, start: _Start, last_step: float, secant: bool) -> _NewtonState:
    """Newton steps that fall back on bisection. Secant steps cost a third."""

    def step(state: _NewtonState) -> _NewtonState:
        point = state.log_lam
        if secant:
            found = condition(objective, point)
            chord = (found.value - state.last.value) / (point - state.last_log_lam)
            slope = jnp.where(state.steps == 0, start.curvature, chord)
        else:
            found, derivative = _with_derivative(lambda at: condition(objective, at), point)
            slope = derivative.value
        too_low = found.value < 0
        low = jnp.where(too_low, point, state.bracket.low)
        high = jnp.where(too_low, state.bracket.high, point)
        newton = point - found.value / slope
        trusted = (slope > 0) & (newton >= low) & (newton <= high)
        close = trusted & (jnp.abs(newton - point) < _resolved(last_step, point))
        converged = (
            close | ~(high - low > _resolved(NARROWEST_BRACKET, point)) | jnp.isnan(found.value)
        )
        following = jnp.where(trusted, newton, jnp.where(converged, point, (low + high) / 2))
        return _NewtonState(
            state.steps + 1, converged, LogRange(low, high), following, point, found
        )

    def unfinished(state: _NewtonState) -> Bool[Array, ""]:
        return (state.steps < MAX_NEWTON_STEPS) & ~state.converged

    no = jnp.array(False)
    at = start.log_lam
    first = _NewtonState(jnp.array(0), no, start.bracket, at, at, Stationarity(at, no))
    return loops.while_loop(unfinished, step, first)


def capped_range(
    whole: LogRange, log_scale: Scalar, dim: int, count: Scalar, criterion: Criterion
) -> LogRange:
    capped = (criterion.edf_limit(count) < count) & (count < dim)
    floor = log_scale + jnp.where(capped, math.log(CAPPED_FLOOR), math.log(LOWEST_LAMBDA))
    return LogRange(jnp.minimum(jnp.maximum(whole.low, floor), whole.high - 1), whole.high)


def search_range(system: System, count: Scalar, criterion: Criterion) -> LogRange:
    log_scale = jnp.log(system.lambda_scale)
    return capped_range(system.log_range, log_scale, system.model.dim, count, criterion)


def _best(scores: Score) -> Int[Array, ""]:
    """Among equal scores, and when none is allowed, the smoothest fit wins."""
    values = jnp.where((scores.room >= 0) & (scores.value > 0), scores.value, jnp.inf)
    index = np.arange(len(values), dtype=np.int8)  # A batch holds several arrays of this type.
    least = values.min()
    best = jnp.max(jnp.where(values == least, index, 0))
    if scores.reml is None:
        return best.astype(int)
    # GCV may have a second, spurious minimum close to interpolation, where REML has none. So among
    # the best minimum and the smoother ones, take the nearest to REML's.
    reml = jnp.where(scores.reml > 0, scores.reml, jnp.inf)
    likeliest = jnp.min(jnp.where(reml == reml.min(), index, len(index)))
    inner, later = values[1:-1], index[1:-1]
    is_rival = (inner <= values[:-2]) & (inner < values[2:]) & (later > best)
    is_rival &= inner < jnp.minimum(RIVAL_MINIMUM * least, PLATEAU * values[-1])
    below = jnp.max(jnp.where(is_rival & (later <= likeliest), later, best))
    above = jnp.min(jnp.where(is_rival & (later > likeliest), later, len(index)))
    is_nearer = (above < len(index)) & (above - likeliest < likeliest - below)
    return jnp.where(is_nearer, above, below).astype(int)


def _start_from(grid: Float[Array, " grid"], scores: Score, window: int) -> _Start:
    """The lowest point of a polynomial through the `window` log scores around the best."""
    count = len(grid)
    spacing = grid[1] - grid[0]
    best = _best(scores)
    offsets = np.arange(window) - window // 2
    middle = jnp.clip(best, window // 2, count - 1 - window // 2)
    logs = jnp.log(take(scores.value, middle + offsets))
    to_powers = np.linalg.inv(np.vander(offsets, increasing=True))
    slopes = logs @ polynomial.polyder(to_powers).T.astype(logs.dtype)
    bends = logs @ polynomial.polyder(to_powers, 2).T.astype(logs.dtype)

    def at(coefficients: Float[Array, " powers"], place: Scalar) -> Scalar:
        return functools.reduce(lambda total, next: total * place + next, coefficients[::-1])

    def newton(place: Scalar, _: None) -> tuple[Scalar, Scalar]:
        bend = at(bends, place)
        return place - at(slopes, place) / bend, bend

    found, bend = loops.scan(newton, (best - middle).astype(logs.dtype), length=4)
    shift = found + middle - best
    usable = (best > 0) & (best < count - 1) & (bend[-1] > 0) & (jnp.abs(shift) < 1)
    below, above = jnp.clip(best + np.array([-1, 1]), 0, count - 1)
    return _Start(
        log_lam=grid[0] + spacing * (best + jnp.where(usable, shift, 0.0)),
        curvature=bend[-1] / spacing**2,
        bracket=LogRange(grid[0] + spacing * below, grid[0] + spacing * above),
    )


def _rough_objective(
    system: System,
    statistics: SufficientStatistics,
    criterion: Criterion,
    bias: Callable[[Scalar], Any] = lambda _: 0.0,
) -> Scorer:
    def objective(log_lam: Scalar) -> Score:
        trial = Trial(system, statistics, jnp.exp(log_lam))
        trial.edf = trial.rough_edf() + bias(log_lam)
        return score_of(trial, criterion)

    return objective


def _bias_near(
    system: System, statistics: SufficientStatistics, centre: Scalar
) -> Callable[[Scalar], Scalar]:
    """What `rough_edf` lacks is small and smooth, so a parabola through three values gives it."""

    def lack(log_lam: Scalar) -> Scalar:
        trial = Trial(system, statistics, jnp.exp(log_lam))
        return trial.edf - trial.rough_edf()

    left, middle, right = jax.lax.map(lack, centre + BIAS_SPACING * np.arange(-1, 2))

    def bias(log_lam: Scalar) -> Scalar:
        place = (log_lam - centre) / BIAS_SPACING
        return middle + place * (right - left) / 2 + place**2 * (left - 2 * middle + right) / 2

    return bias


def _scores_near_best(objective: Scorer, grid: Float[Array, " grid"]) -> Score:
    """At every third point, and at those beside the best of them. The others are NaN."""
    coarse = np.arange(0, len(grid), 3)

    def visit(scores: Score, step: Int[Array, ""]) -> tuple[Score, None]:
        best = 3 * _best(Score(scores.value[::3], scores.room[::3]))
        index = jnp.concatenate([coarse, best + np.array([-2, -1, 1, 2])])[step]
        index = jnp.clip(index, 0, len(grid) - 1)
        return jax.tree.map(
            lambda known, new: known.at[index].set(new), scores, objective(grid[index])
        ), None

    unknown = jnp.nan * grid
    return loops.scan(visit, Score(unknown, unknown), np.arange(len(coarse) + 4))[0]


def _finish(
    objective: Scorer, grid: Float[Array, " grid"], start: _Start, last_step: float, secant: bool
) -> tuple[Scalar, Int[Array, ""]]:
    final = _polish(objective, start, last_step, secant)
    margin = _resolved(AT_BOUND, final.log_lam)
    status = jnp.where(final.last.at_edf_cap, Status.EDF_CAP, Status.OK)
    status = jnp.where(final.log_lam <= grid[0] + margin, Status.LAMBDA_LOW, status)
    status = jnp.where(final.log_lam >= grid[-1] - margin, Status.LAMBDA_HIGH, status)
    return final.log_lam, status


def _grid(bounds: LogRange, count: int) -> Float[Array, " grid"]:
    """The range spans some 35 in log λ, and minima are seldom under 2 apart."""
    return bounds.low + (bounds.high - bounds.low) * np.linspace(
        0, 1, count, dtype=bounds.low.dtype
    )


def _guarded(scores: Score, criterion: Criterion) -> Score:
    """The paper's GCV has no guard."""
    if not isinstance(criterion, GCV) or scores.reml is None:
        return scores
    return scores._replace(reml=jnp.where(criterion.max_edf_fraction < 1, scores.reml, 0.0))


def best_on_spectrum(
    objective: Scorer, on_grid: Scorer, bounds: LogRange, criterion: Criterion
) -> tuple[Scalar, Int[Array, ""]]:
    """From a fine grid one Newton step is enough, and no member of a batch keeps it waiting."""
    grid = _grid(bounds, 96)
    start = _start_from(grid, _guarded(jax.vmap(on_grid)(grid), criterion), window=11)
    return _finish(objective, grid, start, LAST_NEWTON_STEP, secant=False)


def _search(
    system: System, statistics: SufficientStatistics, criterion: Criterion
) -> tuple[Scalar, Int[Array, ""]]:
    """The best log λ, and a status."""
    cheap = has_spectrum(system, criterion)
    bounds = search_range(system, statistics.count, criterion)
    if not cheap and system.model.dim > HUGE_BASIS:
        grid = _grid(bounds, 22)  # Every third point includes both ends.
        scores = _scores_near_best(_rough_objective(system, statistics, criterion), grid)
        start = _start_from(grid, scores, window=3)
        bias = _bias_near(system, statistics, start.log_lam)
        objective = _rough_objective(system, statistics, criterion, bias)
        return _finish(objective, grid, start, LAST_ROUGH_STEP, secant=True)
    objective = on_grid = fastest_objective(system, statistics, criterion)
    if isinstance(criterion, GCV):
        on_grid = fastest_objective(with_stiff_limit(system), statistics, criterion, with_reml=True)
    if cheap:
        return best_on_spectrum(objective, on_grid, bounds, criterion)
    grid = _grid(bounds, 48 if system.model.dim <= 1000 else 20)
    start = _start_from(grid, _guarded(jax.lax.map(on_grid, grid), criterion), window=3)
    return _finish(objective, grid, start, LAST_SECANT_STEP, secant=True)


class _Inputs(NamedTuple):
    """What the best λ depends on."""

    system: System
    statistics: SufficientStatistics
    criterion: Criterion
    inside_range: Bool[Array, ""]


def _equation(log_lam: Scalar, inputs: _Inputs) -> Scalar:
    def objective(at: Scalar) -> Score:
        return score_of(Trial(inputs.system, inputs.statistics, jnp.exp(at)), inputs.criterion)

    return condition(objective, log_lam).value


def _divide(log_lam: Scalar, inputs: _Inputs, change: Scalar) -> Scalar:
    _, slope = _with_derivative(lambda at: _equation(at, inputs), log_lam)
    moves = inputs.inside_range & (slope > 0)
    return change * jnp.where(moves, 1 / jnp.where(moves, slope, 1.0), 0.0)


def choose_lambda(system: System, statistics: SufficientStatistics, criterion: Criterion) -> Choice:
    """The best λ, with implicit derivatives that are zero at a bound of its range."""
    log_lam, status = _search(*stop_gradient((system, statistics, criterion)))
    inside_range = (status == Status.OK) | (status == Status.EDF_CAP)
    inputs = _Inputs(system, statistics, criterion, inside_range)
    return Choice(jnp.exp(implicit_root(_equation, _divide, log_lam, inputs)), status)
