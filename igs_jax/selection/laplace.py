"""Choose a family's λ, and a negative binomial's θ, by a criterion on the deviance.

`REML` becomes Laplace's approximation to the restricted likelihood.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._arrays import Scalar, select, stop_gradient
from ..model.families import Family, NegativeBinomial
from ..model.irls import ROUGH_TOLERANCE, TOLERANCE, DevianceTrial, Mode, Regression, find_mode
from ..model.system import LogRange
from ..runtime import loops
from ..runtime.implicit import implicit_minimum
from .criteria import REML, Criterion
from .landscape import EDF_WALL, TOP_MARGIN, WALL_RATE
from .lbfgs import Minimum, Vector, minimise
from .search import score_of

STRIDE = 2.0  # in log λ, on the way down from the smoothest fit
CLEARLY_WORSE = 15.0  # A loss that has risen by this much has passed its minimum.
FLAT_CURVATURE = 0.1  # With less, the rough losses do not show where the minimum lies.
BELOW_REML = 3.0  # in log λ: how far a criterion that would collapse may go
LAST_GAIN = 1e-12  # The step that expects no more is taken unseen, and leaves 1e-9 in log λ.
FOUND = 1e-3  # With no more than this left to gain, only rounding has stopped the search.
MAX_EVALUATIONS = 60
THETA_PRECISION = 1e-4  # A faint pull on log θ, for counts that vary no more than Poisson's.
# At a mode the last step is about 1e-6. On the way to infinity every step is about 1.
RUNAWAY = 0.1
CERTAIN = 15.0  # A logit beyond this is a probability within 3e-7 of 0 or 1.


class _Search(NamedTuple):
    """The numbers are log λ, and then θ's if that is estimated."""

    regression: Regression
    criterion: Criterion
    lam: Scalar | None
    bounds: LogRange
    start: Mode

    @property
    def estimates_theta(self) -> bool:
        family = self.regression.family
        return isinstance(family, NegativeBinomial) and family.theta is None

    def numbers(self, log_lam: Scalar | float) -> Vector:
        """With θ at 1."""
        return jnp.zeros(1 + self.estimates_theta).at[0].set(log_lam)

    def at(self, numbers: Vector) -> tuple[Regression, Scalar]:
        regression = self.regression
        if self.estimates_theta:
            regression = regression._replace(family=NegativeBinomial.from_free(numbers[1]))
        return regression, jnp.exp(numbers[0]) if self.lam is None else self.lam


def log_score(regression: Regression, trial: DevianceTrial, criterion: Criterion) -> Scalar:
    family = regression.family
    if not isinstance(criterion, REML) or family.scale is None:
        return jnp.log(criterion.score(trial))
    loss = (trial.rss + trial.roughness) / family.scale + trial.log_ratio
    if isinstance(family, NegativeBinomial):
        saturated = family.saturated_log_likelihood(jnp.asarray(regression.values))
        loss -= 2 * regression.weights @ saturated
    return loss / trial.count


def _evaluate(
    numbers: Vector, search: _Search, tolerance: float = TOLERANCE
) -> tuple[Scalar, Mode]:
    regression, lam = search.at(numbers)
    mode = find_mode(regression, lam, search.start, tolerance)
    trial = DevianceTrial(regression, lam, mode)
    loss = trial.count * log_score(regression, trial, search.criterion)
    if not isinstance(search.criterion, REML):
        loss += trial.count * EDF_WALL * jnp.minimum(score_of(trial, search.criterion).room, 0) ** 2
    low, high = search.bounds
    walls = jnp.exp(WALL_RATE * (low - numbers[0])) + jnp.exp(WALL_RATE * (numbers[0] - high))
    return loss + walls + THETA_PRECISION * (numbers[1:] ** 2).sum(), mode


def _loss(numbers: Vector, search: _Search) -> Scalar:
    return _evaluate(numbers, search)[0]


class _Visit(NamedTuple):
    numbers: Vector
    loss: Scalar
    mode: Mode


class _Descent(NamedTuple):
    last: _Visit
    best: _Visit
    loss_above: Scalar  # a stride from the best, and infinite if there was no visit
    loss_below: Scalar


class _Start(NamedTuple):
    numbers: Vector
    curvature: Scalar  # of the loss in log λ, roughly
    mode: Mode


def _descend(search: _Search) -> _Start:
    """Lower λ in strides, each from the last one's mode, and lay a parabola through the best."""
    search = stop_gradient(search)

    def visit(state: _Descent) -> _Descent:
        last = state.last
        numbers = last.numbers.at[0].add(-STRIDE)
        onward = search._replace(start=last.mode)
        found = _Visit(numbers, *_evaluate(numbers, onward, ROUGH_TOLERANCE))
        below = jnp.where(jnp.isinf(state.loss_below), found.loss, state.loss_below)
        return select(
            found.loss < state.best.loss,
            _Descent(found, found, last.loss, unknown),
            state._replace(last=found, loss_below=below),
        )

    def unfinished(state: _Descent) -> Bool[Array, ""]:
        has_passed = state.last.loss > state.best.loss + CLEARLY_WORSE
        return (state.last.numbers[0] > search.bounds.low) & ~has_passed

    unknown = jnp.array(jnp.inf)
    first = _Visit(search.numbers(search.bounds.high), unknown, search.start)
    _, best, above, below = loops.while_loop(
        unfinished, visit, _Descent(first, first, unknown, unknown)
    )
    slope = (above - below) / (2 * STRIDE)
    curvature = (above - 2 * best.loss + below) / STRIDE**2
    usable = jnp.isfinite(curvature) & (curvature > FLAT_CURVATURE)
    return _Start(
        numbers=best.numbers.at[0].add(jnp.where(usable, -slope / curvature, 0.0)),
        curvature=jnp.where(usable, curvature, 1.0),
        mode=best.mode,
    )


def runs_away(regression: Regression, mode: Mode) -> Bool[Array, ""]:
    return regression.at_limit.any() & (mode.last_change > RUNAWAY)


def _polish(search: _Search, start: _Start) -> Minimum:
    """With the loss over its curvature, the first step of L-BFGS is Newton's."""

    def scaled_loss(numbers: Vector, mode: Mode) -> tuple[Scalar, Mode]:
        loss, mode = _evaluate(numbers, search._replace(start=mode))
        # Followed from step to step, such a mode would end where rounding hides that it moves.
        return jnp.where(runs_away(search.regression, mode), jnp.inf, loss / start.curvature), mode

    tolerance = LAST_GAIN / start.curvature
    found = minimise(
        scaled_loss, start.numbers, tolerance, MAX_EVALUATIONS, patience=1, warm_start=start.mode
    )
    return found._replace(
        point=found.point + jnp.where(found.remaining < tolerance, found.step, 0.0),
        converged=found.remaining * start.curvature < FOUND,
    )


class FamilyChoice(NamedTuple):
    lam: Scalar
    family: Family  # with the θ that was estimated
    mode: Mode
    is_low: Bool[Array, ""]  # λ ended at its lower bound.
    is_high: Bool[Array, ""]
    fell_back: Bool[Array, ""]  # REML chose in the criterion's place.


def _choice_at(search: _Search, numbers: Vector, converged: Bool[Array, ""]) -> FamilyChoice:
    regression, lam = search.at(numbers)
    mode = find_mode(regression, lam, search.start)
    return FamilyChoice(
        lam=lam,
        family=regression.family,
        mode=mode._replace(converged=mode.converged & converged),
        is_low=(search.lam is None) & (numbers[0] < search.bounds.low + 1),
        is_high=(search.lam is None) & (numbers[0] > search.bounds.high - 3),
        fell_back=jnp.array(False),
    )


def _settle(search: _Search, start: _Start) -> FamilyChoice:
    found = _polish(stop_gradient(search), start)
    search = search._replace(start=found.warm_start)
    return _choice_at(search, implicit_minimum(_loss, found.point, search), found.converged)


def _with_reml_standing_by(search: _Search) -> FamilyChoice:
    """Zeros that are matched exactly add nothing to the deviance, and nothing to the edf.

    So with a rich basis, a criterion such as GCV falls to 0 with λ. Where it collapses so, take its
    minimum near REML's λ, or else REML's λ itself.
    """
    regression = search.regression
    start = _descend(search)
    information = regression.family.information(regression.field(start.mode.unknowns))
    collapsed = (regression.at_limit & (information < np.exp(-CERTAIN))).any()

    reml = search._replace(criterion=REML())
    reml_start = _descend(reml)
    fallback = _settle(reml, reml_start)._replace(fell_back=jnp.array(True))

    low, high = search.bounds
    low = jnp.where(collapsed, jnp.maximum(low, reml_start.numbers[0] - BELOW_REML), low)
    own = _settle(search._replace(bounds=LogRange(low, high)), select(collapsed, reml_start, start))
    return select(collapsed & own.is_low, fallback, own)


def _new_search(regression: Regression, criterion: Criterion, lam: Scalar | None) -> _Search:
    start = stop_gradient(Mode.flat(regression))
    search = _Search(regression, criterion, lam, regression.system.log_range, start)
    # The system's range of λ is for weights with a mean of 1.
    first, _ = search.at(search.numbers(0.0))
    used = regression.weights > 0
    shift = jnp.log(first.information(first.field(start.unknowns)).sum() / used.sum())
    low, high = search.bounds
    return search._replace(bounds=stop_gradient(LogRange(low + shift, high + shift - TOP_MARGIN)))


def choose(regression: Regression, criterion: Criterion, lam: Scalar | None) -> FamilyChoice:
    search = _new_search(regression, criterion, lam)
    if lam is None and isinstance(criterion, REML):
        return _settle(search, _descend(search))
    if lam is None:
        return _with_reml_standing_by(search)
    middle = search.numbers((search.bounds.low + search.bounds.high) / 2)
    if search.estimates_theta:
        return _settle(search, _Start(middle, jnp.ones(()), search.start))
    return _choice_at(search, middle, converged=jnp.array(True))
