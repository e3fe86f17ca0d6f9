"""Minimise a criterion in log λ: on a grid, as it may have several minima, then by Newton."""

import dataclasses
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
from ..model.criteria import GCV, REML, Criterion
from ..model.observations import Readings, SufficientStatistics
from ..model.status import Status
from ..model.system import LOWEST_LAMBDA, LogRange, System, with_stiff_limit
from ..model.trial import SpectralTrial, Spectrum, Trial
from ..runtime import loops
from ..runtime.compiling import compiled
from ..runtime.implicit import implicit_root
from ..solvers.spectral import Spectral

MAX_NEWTON_STEPS = 40
# In log λ. Newton's error is the square of its last step, and a secant step's nearly so.
LAST_NEWTON_STEP = 1e-4
LAST_SECANT_STEP = 1e-6
# With more functions than this, the exact edf is too dear to take at every step. The search then
# finds λ to about four digits, and the fit at that λ is exact.
HUGE_BASIS = 8000
LAST_HUTCHINSON_STEP = 3e-3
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

# The rest concerns a λ that moves together with other parameters, under smooth barriers.
# For each reading. The log score's slope in the edf's share of N is at most about 1, so this
# barrier is crossed by under 0.002.
EDF_BARRIER = 300.0
# The barriers on log λ are exponentials of this rate. With a true equation the best λ is infinite,
# and L-BFGS would creep along one that had a kink.
BARRIER_RATE = 4.0
# The likelihood is measured against the top of λ's range, and means nothing near it.
TOP_MARGIN = 2.0
# Over `lambda_scale`. Precise readings ask for interpolation, and have all but got it here. Below,
# the noise would be estimated from almost nothing.
LIKELIHOOD_FLOOR = np.exp(-6.0)


class Score(NamedTuple):
    """A criterion's value at one λ, with what the search needs to judge it."""

    value: Scalar
    edf_slack: Scalar  # left under the cap on the edf, as a share of N
    reml: Scalar | None = None  # REML's score, where that chooses among the minima


Scorer = Callable[[Scalar], Score]  # of log λ


def score_of(trial: Trial, criterion: Criterion, with_reml: bool = False) -> Score:
    edf_slack = (criterion.edf_limit(trial.count) - trial.edf) / trial.count
    is_guided = with_reml and not trial.knows_noise  # Cp has no minimum at interpolation.
    return Score(criterion.score(trial), edf_slack, _reml_score(trial) if is_guided else None)


def range_barrier(log_lam: Scalar, bounds: LogRange) -> Scalar:
    """A smooth barrier that keeps log λ within its bounds."""
    low, high = bounds
    return jnp.exp(BARRIER_RATE * (low - log_lam)) + jnp.exp(BARRIER_RATE * (log_lam - high))


def edf_barrier(score: Score) -> Scalar:
    """A barrier, for each reading, that keeps the edf under its cap."""
    return EDF_BARRIER * jnp.minimum(score.edf_slack, 0) ** 2


def _reml_score(trial: Trial) -> Scalar:
    """The profiled REML score, up to a constant factor.

    Its exponential factor is the same for a whole batch.
    """
    free = trial.count - trial.nullity
    return (trial.rss + trial.roughness) * jnp.exp(trial.log_ratio / free)


def has_spectrum(system: System, criterion: Criterion) -> bool:
    """Whether each λ costs only O(dim)."""
    return (
        isinstance(system.solver, Spectral) and system.affine is None and not criterion.needs_rows
    )


def spectral_scorer(spectrum: Spectrum, criterion: Criterion, with_reml: bool = False) -> Scorer:
    return lambda log_lam: score_of(SpectralTrial(spectrum, log_lam), criterion, with_reml)


def direct_scorer(
    system: System, statistics: SufficientStatistics, criterion: Criterion, with_reml: bool = False
) -> Scorer:
    """The score from a solve at each λ. It has derivatives in the system too."""
    return lambda at: score_of(Trial(system, statistics, jnp.exp(at)), criterion, with_reml)


def fastest_scorer(
    system: System, statistics: SufficientStatistics, criterion: Criterion
) -> Scorer:
    if has_spectrum(system, criterion):
        return spectral_scorer(Spectrum.of(system, statistics), criterion)
    return direct_scorer(system, statistics, criterion)


def _with_derivative(function: Callable, at: Scalar) -> tuple[Any, Any]:
    return jax.jvp(function, (at,), (jnp.ones_like(at),))


class Stationarity(NamedTuple):
    """The first-order condition, which is negative while λ should grow.

    λ should grow to lower the score, or to bring the edf under its cap.

    Its root is thus the constrained minimum, and one implicit derivative serves both cases.
    """

    value: Scalar
    at_edf_cap: Bool[Array, ""]


def stationarity(scorer: Scorer, log_lam: Scalar) -> Stationarity:
    score, derivative = _with_derivative(scorer, log_lam)
    slope = derivative.value / score.value
    at_edf_cap = score.edf_slack < slope
    return Stationarity(jnp.where(at_edf_cap, score.edf_slack, slope), at_edf_cap)


class _NewtonState(NamedTuple):
    """The state of Newton's method in log λ, which a bracket safeguards."""

    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    bracket: LogRange
    log_lam: Scalar
    last_log_lam: Scalar
    last: Stationarity


class _NewtonStart(NamedTuple):
    log_lam: Scalar
    curvature: Scalar  # of the log score
    bracket: LogRange


def _resolvable(step: float, log_lam: Scalar) -> float:
    """A step in log λ, or the least that this precision can tell from its rounding errors."""
    return step if log_lam.dtype == np.float64 else max(step, SINGLE_STEP)


def _newton(scorer: Scorer, start: _NewtonStart, last_step: float, secant: bool) -> _NewtonState:
    """Find the root by Newton's method or the cheaper secant method, safeguarded by bisection."""

    def step(state: _NewtonState) -> _NewtonState:
        point = state.log_lam
        if secant:
            found = stationarity(scorer, point)
            chord = (found.value - state.last.value) / (point - state.last_log_lam)
            slope = jnp.where(state.steps == 0, start.curvature, chord)
        else:
            found, derivative = _with_derivative(lambda at: stationarity(scorer, at), point)
            slope = derivative.value
        too_low = found.value < 0
        low = jnp.where(too_low, point, state.bracket.low)
        high = jnp.where(too_low, state.bracket.high, point)
        newton = point - found.value / slope
        trusted = (slope > 0) & (newton >= low) & (newton <= high)
        close = trusted & (jnp.abs(newton - point) < _resolvable(last_step, point))
        converged = (
            close | ~(high - low > _resolvable(NARROWEST_BRACKET, point)) | jnp.isnan(found.value)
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
    return capped_range(system.log_range, log_scale, system.dim, count, criterion)


def _best(scores: Score) -> Int[Array, ""]:
    """The index of the best score on a grid.

    Among equal scores, and when none is allowed, the smoothest fit wins.
    """
    values = jnp.where((scores.edf_slack >= 0) & (scores.value > 0), scores.value, jnp.inf)
    index = np.arange(len(values), dtype=np.int8)  # A batch holds several arrays of this type.
    least = values.min()
    best = jnp.max(jnp.where(values == least, index, 0))
    if scores.reml is None:
        return best.astype(int)
    # GCV may have a second, spurious minimum close to interpolation, where REML has none. So among
    # the best minimum and the smoother ones, take the nearest to REML's.
    reml = jnp.where(scores.reml > 0, scores.reml, jnp.inf)
    by_reml = jnp.min(jnp.where(reml == reml.min(), index, len(index)))
    inner, later = values[1:-1], index[1:-1]
    is_rival = (inner <= values[:-2]) & (inner < values[2:]) & (later > best)
    is_rival &= inner < jnp.minimum(RIVAL_MINIMUM * least, PLATEAU * values[-1])
    below = jnp.max(jnp.where(is_rival & (later <= by_reml), later, best))
    above = jnp.min(jnp.where(is_rival & (later > by_reml), later, len(index)))
    is_nearer = (above < len(index)) & (above - by_reml < by_reml - below)
    return jnp.where(is_nearer, above, below).astype(int)


def _start_from(grid: Float[Array, " grid"], scores: Score, window: int) -> _NewtonStart:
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
    return _NewtonStart(
        log_lam=grid[0] + spacing * (best + jnp.where(usable, shift, 0.0)),
        curvature=bend[-1] / spacing**2,
        bracket=LogRange(grid[0] + spacing * below, grid[0] + spacing * above),
    )


def _hutchinson_scorer(
    system: System,
    statistics: SufficientStatistics,
    criterion: Criterion,
    bias: Callable[[Scalar], Any] = lambda _: 0.0,
) -> Scorer:
    def scorer(log_lam: Scalar) -> Score:
        trial = Trial(system, statistics, jnp.exp(log_lam))
        trial.edf = trial.hutchinson_edf() + bias(log_lam)
        return score_of(trial, criterion)

    return scorer


def _bias_near(
    system: System, statistics: SufficientStatistics, centre: Scalar
) -> Callable[[Scalar], Scalar]:
    """The error of `hutchinson_edf` near a log λ, as a parabola through three exact values."""

    def lack(log_lam: Scalar) -> Scalar:
        trial = Trial(system, statistics, jnp.exp(log_lam))
        return trial.edf - trial.hutchinson_edf()

    left, middle, right = jax.lax.map(lack, centre + BIAS_SPACING * np.arange(-1, 2))

    def bias(log_lam: Scalar) -> Scalar:
        place = (log_lam - centre) / BIAS_SPACING
        return middle + place * (right - left) / 2 + place**2 * (left - 2 * middle + right) / 2

    return bias


def _scores_near_best(scorer: Scorer, grid: Float[Array, " grid"]) -> Score:
    """The scores at every third point of the grid and beside the best of those, and else NaN."""
    coarse = np.arange(0, len(grid), 3)

    def visit(scores: Score, step: Int[Array, ""]) -> tuple[Score, None]:
        best = 3 * _best(Score(scores.value[::3], scores.edf_slack[::3]))
        index = jnp.concatenate([coarse, best + np.array([-2, -1, 1, 2])])[step]
        index = jnp.clip(index, 0, len(grid) - 1)
        return jax.tree.map(
            lambda known, new: known.at[index].set(new), scores, scorer(grid[index])
        ), None

    unknown = jnp.nan * grid
    return loops.scan(visit, Score(unknown, unknown), np.arange(len(coarse) + 4))[0]


class _GridSearch(NamedTuple):
    """What a grid has found, and how Newton's method goes on from there."""

    scorer: Scorer
    grid: Float[Array, " grid"]
    start: _NewtonStart
    last_step: float
    secant: bool


def _refined(search: _GridSearch) -> tuple[Scalar, Int[Array, ""]]:
    """The best log λ, and a status."""
    scorer, grid, start, last_step, secant = search
    final = _newton(scorer, start, last_step, secant)
    margin = _resolvable(AT_BOUND, final.log_lam)
    status = jnp.where(final.last.at_edf_cap, Status.EDF_CAP, Status.OK)
    status = jnp.where(final.log_lam <= grid[0] + margin, Status.LAMBDA_LOW, status)
    status = jnp.where(final.log_lam >= grid[-1] - margin, Status.LAMBDA_HIGH, status)
    return final.log_lam, status


def _grid(bounds: LogRange, count: int) -> Float[Array, " grid"]:
    """An even grid in log λ.

    The range spans some 35 in log λ, and minima are seldom under 2 apart.
    """
    return bounds.low + (bounds.high - bounds.low) * np.linspace(
        0, 1, count, dtype=bounds.low.dtype
    )


def _with_reml_guide(scores: Score, criterion: Criterion) -> Score:
    """Keep REML's scores as a guide among GCV's minima, unless this is the paper's plain GCV."""
    if not isinstance(criterion, GCV) or scores.reml is None:
        return scores
    return scores._replace(reml=jnp.where(criterion.max_edf_fraction < 1, scores.reml, 0.0))


def _spectral_grid_search(
    spectrum: Spectrum, criterion: Criterion, bounds: LogRange
) -> _GridSearch:
    """From a fine grid one Newton step is enough, so no member of a batch keeps others waiting."""
    grid = _grid(bounds, 96)
    scores = jax.vmap(spectral_scorer(spectrum, criterion, isinstance(criterion, GCV)))(grid)
    start = _start_from(grid, _with_reml_guide(scores, criterion), window=11)
    scorer = spectral_scorer(spectrum, criterion)
    return _GridSearch(scorer, grid, start, LAST_NEWTON_STEP, secant=False)


def search_spectrum(
    spectrum: Spectrum, criterion: Criterion, bounds: LogRange
) -> tuple[Scalar, Int[Array, ""]]:
    """The best log λ, and a status."""
    return _refined(_spectral_grid_search(spectrum, criterion, bounds))


def _grid_search(
    system: System, statistics: SufficientStatistics, criterion: Criterion
) -> _GridSearch:
    bounds = search_range(system, statistics.count, criterion)
    if has_spectrum(system, criterion):
        return _spectral_grid_search(Spectrum.of(system, statistics), criterion, bounds)
    if system.dim > HUGE_BASIS:
        grid = _grid(bounds, 22)  # Every third point includes both ends.
        scores = _scores_near_best(_hutchinson_scorer(system, statistics, criterion), grid)
        start = _start_from(grid, scores, window=3)
        bias = _bias_near(system, statistics, start.log_lam)
        scorer = _hutchinson_scorer(system, statistics, criterion, bias)
        return _GridSearch(scorer, grid, start, LAST_HUTCHINSON_STEP, secant=True)
    scorer = on_grid = direct_scorer(system, statistics, criterion)
    if isinstance(criterion, GCV):
        on_grid = direct_scorer(with_stiff_limit(system), statistics, criterion, with_reml=True)
    grid = _grid(bounds, 48 if system.dim <= 1000 else 20)
    start = _start_from(grid, _with_reml_guide(jax.lax.map(on_grid, grid), criterion), window=3)
    return _GridSearch(scorer, grid, start, LAST_SECANT_STEP, secant=True)


def with_implicit_derivatives(
    log_lam: Scalar, status: Int[Array, ""], scorer: Callable[..., Scorer], *inputs: Any
) -> Scalar:
    """The log λ that minimises `scorer(*inputs)`, with derivatives that are zero at a bound."""

    def equation(log_lam: Scalar, given: tuple[Any, Array]) -> Scalar:
        with jax.default_matmul_precision("highest"):  # in case it is single
            return stationarity(scorer(*given[0]), log_lam).value

    def solve_jacobian(log_lam: Scalar, given: tuple[Any, Array], change: Scalar) -> Scalar:
        _, slope = _with_derivative(lambda at: equation(at, given), log_lam)
        moves = given[1] & (slope > 0)
        return change * jnp.where(moves, 1 / jnp.where(moves, slope, 1), 0)

    is_inside = (status == Status.OK) | (status == Status.EDF_CAP)
    return implicit_root(equation, solve_jacobian, log_lam, (inputs, is_inside))


def choose_lambda(
    system: System, statistics: SufficientStatistics, criterion: Criterion
) -> tuple[Scalar, Int[Array, ""]]:
    """The best λ, with its implicit derivatives, and a status."""
    inputs = (system, statistics, criterion)
    log_lam, status = _refined(_grid_search(*stop_gradient(inputs)))
    return jnp.exp(with_implicit_derivatives(log_lam, status, direct_scorer, *inputs)), status


def has_likelihood_floor(system: System, count: Scalar) -> Bool[Array, ""]:
    """Whether the basis could interpolate, and so leave nothing to estimate the noise from."""
    return (count < system.dim) & (not system.observations.knows_noise)


@compiled
def reml_lambda(system: System, readings: Readings, is_rough: bool = False) -> Scalar:
    """REML's λ for one run under a penalty that is already learned, with tuning's floor.

    A rough one comes from the grid alone, and has no derivatives.
    """
    statistics = system.from_origin(system.points.statistics(readings))
    low, high = system.log_range
    floor = jnp.log(stop_gradient(system.lambda_scale) * LIKELIHOOD_FLOOR)
    low = jnp.where(has_likelihood_floor(system, statistics.count), floor, low)
    bounds = LogRange(low, high - TOP_MARGIN)
    system = dataclasses.replace(with_stiff_limit(system), log_range=bounds)
    if is_rough:
        return jnp.exp(_grid_search(*stop_gradient((system, statistics)), REML()).start.log_lam)
    return choose_lambda(system, statistics, REML())[0]
