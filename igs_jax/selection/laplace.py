"""Fit a family: choose λ, and a negative binomial's θ, by a criterion on the deviance.

`REML` becomes Laplace's approximation to the restricted likelihood.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import _loops
from .._arrays import AnyArray, Scalar, safe_sqrt, select, stop_gradient
from .._compile import compiled
from .._implicit import implicit_minimum
from ..model.families import Family, NegativeBinomial
from ..model.irls import ROUGH_TOLERANCE, TOLERANCE, DevianceTrial, Mode, Regression, find_mode
from ..model.observations import on_live_parts
from ..model.status import Status, first_fault
from ..model.system import LogRange, System
from .criteria import REML, Criterion
from .landscape import EDF_WALL, TOP_MARGIN, WALL_RATE
from .lbfgs import Minimum, Vector, minimise
from .search import score_of
from .solution import Solution

STRIDE = 2.0  # in log λ, on the way down from the smoothest fit
CLEARLY_WORSE = 15.0  # A loss that has risen by this much has passed its minimum.
FLAT_CURVATURE = 0.1  # With less, the rough losses do not show where the minimum lies.
LAST_GAIN = 1e-7  # The step that expects no more is taken unseen.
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

    def at(self, numbers: Vector) -> tuple[Regression, Scalar]:
        regression = self.regression
        if self.estimates_theta:
            regression = regression._replace(family=NegativeBinomial.from_free(numbers[1]))
        return regression, jnp.exp(numbers[0]) if self.lam is None else self.lam


def _log_score(regression: Regression, trial: DevianceTrial, criterion: Criterion) -> Scalar:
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
    loss = trial.count * _log_score(regression, trial, search.criterion)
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


def _descend(search: _Search, top: Vector) -> _Start:
    """Lower λ in strides, each from the last one's mode, and lay a parabola through the best."""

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
    first = _Visit(top, unknown, search.start)
    _, best, above, below = _loops.while_loop(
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


def _at_limit(regression: Regression) -> Bool[Array, " rows"]:
    return jnp.isinf(regression.family.link(jnp.asarray(regression.values)))


def _runs_away(regression: Regression, mode: Mode) -> Bool[Array, ""]:
    return _at_limit(regression).any() & (mode.last_change > RUNAWAY)


def _polish(search: _Search, start: _Start) -> Minimum:
    """With the loss over its curvature, the first step of L-BFGS is Newton's."""

    def scaled_loss(numbers: Vector, mode: Mode) -> tuple[Scalar, Mode]:
        loss, mode = _evaluate(numbers, search._replace(start=mode))
        # Followed from step to step, such a mode would end where rounding hides that it moves.
        return jnp.where(_runs_away(search.regression, mode), jnp.inf, loss / start.curvature), mode

    tolerance = LAST_GAIN / start.curvature
    found = minimise(
        scaled_loss, start.numbers, tolerance, MAX_EVALUATIONS, patience=1, warm_start=start.mode
    )
    return found._replace(
        point=found.point + jnp.where(found.remaining < tolerance, found.step, 0.0),
        converged=found.remaining * start.curvature < FOUND,
    )


class FamilyFit(NamedTuple):
    system: System  # with Fisher's weights
    solution: Solution
    family: Family  # with what was estimated
    working_values: Float[Array, " rows"]  # less the offset
    working_residuals: Float[Array, " rows"]
    deviance_residuals: Float[Array, " rows"]


def _status(regression: Regression, trial: DevianceTrial, mode: Mode) -> Int[AnyArray, ""]:
    values = jnp.asarray(regression.values)
    family = regression.family
    at_limit = _at_limit(regression)
    misplaced = jnp.mean(jnp.abs(values - family.mean(trial.field)) > 0.5)
    faults = {
        Status.BAD_VALUES: ~jnp.isfinite(values + regression.offset).all(),
        Status.OUT_OF_RANGE: ~jnp.all(family.allows(values)),
        Status.ALL_ZERO: at_limit.all() & (values.min() == values.max()),
        Status.SEPARATED: _runs_away(regression, mode),
        Status.SINGULAR: ~jnp.isfinite(trial.edf + trial.rss),
        Status.NOT_CONVERGED: ~mode.converged,
        Status.NEARLY_SEPARATED: at_limit.all()
        & (misplaced < 0.01)
        & (trial.field.max() > CERTAIN),
    }
    return first_fault(np.zeros((), np.int32), faults)


def _conclude(
    regression: Regression, trial: DevianceTrial, criterion: Criterion, status: Int[AnyArray, ""]
) -> FamilyFit:
    model = regression.system.model
    points = model.observations.points
    family = regression.family
    values = jnp.asarray(regression.values)
    used = points.weights > 0
    information = trial.system.model.observations.points.weights
    working = regression.score(trial.field) / jnp.where(used, information, 1.0)
    pearson = information @ working**2 / (trial.count - trial.edf)
    affine = regression.system.affine
    unknowns = trial.solution if affine is None else trial.solution + affine.origin
    field, beta = jnp.split(unknowns, [model.dim])
    spoiled = jnp.where(status < int(Status.BAD_VALUES), 0.0, jnp.nan)
    predictor = regression.linear_predictor(trial.solution)
    mean = jnp.where(on_live_parts(points.design, model.live), family.mean(predictor), jnp.nan)
    solution = Solution(
        lam=spoiled + trial.lam,
        edf=spoiled + trial.edf,
        sigma2=spoiled + (pearson if family.scale is None else family.scale),
        score=spoiled + jnp.exp(_log_score(regression, trial, criterion)),
        coefficients=spoiled + field - points.centre @ beta,
        beta=spoiled + beta,
        fitted=spoiled + mean,
        residuals=jnp.zeros(0),
        copies=jnp.zeros((), jnp.int32),
        status=jnp.asarray(status, jnp.int32),
    )
    sizes = safe_sqrt(regression.weights * family.deviance(values, trial.field))
    return FamilyFit(
        system=trial.system,
        solution=solution,
        family=family,
        working_values=trial.field - regression.offset + working,
        working_residuals=spoiled + working,
        deviance_residuals=spoiled + jnp.where(used, jnp.sign(working) * sizes, jnp.nan),
    )


def _solve_family(
    regression: Regression, criterion: Criterion, lam: Scalar | None, fault: Int[AnyArray, ""]
) -> FamilyFit:
    values = regression.values
    if lam is not None:
        fault = first_fault(fault, {Status.BAD_VALUES: ~((lam > 0) & (lam < np.inf))})
    used = regression.system.model.observations.points.weights > 0
    # Rows that are not in use may hold anything, so they copy one that is.
    columns = (regression.values, regression.offset, regression.trials)
    safe = (jnp.where(used, each, stop_gradient(each[jnp.argmax(used)])) for each in columns)
    regression = Regression(regression.system, regression.family, *safe)
    start = stop_gradient(Mode.flat(regression))
    search = _Search(regression, criterion, lam, regression.system.log_range, start)
    numbers = jnp.zeros(1 + search.estimates_theta)
    # The system's range of λ is for weights with a mean of 1.
    first = search.at(numbers)[0]
    shift = jnp.log(first.information(first.field(start.unknowns)).sum() / used.sum())
    low, high = search.bounds
    search = search._replace(bounds=stop_gradient(LogRange(low + shift, high + shift - TOP_MARGIN)))
    numbers = numbers.at[0].set(search.bounds.high)
    converged = jnp.array(True)
    if lam is None or search.estimates_theta:
        held = stop_gradient(search)
        if lam is None:
            rough = _descend(held, numbers)
        else:
            middle = numbers.at[0].set((search.bounds.low + search.bounds.high) / 2)
            rough = _Start(middle, jnp.ones(()), start)
        found = _polish(held, rough)
        search = search._replace(start=found.warm_start)
        numbers = implicit_minimum(_loss, found.point, search)
        converged = found.converged
    regression, chosen = search.at(numbers)
    mode = find_mode(regression, chosen, search.start)
    trial = DevianceTrial(regression, chosen, mode)
    mode = mode._replace(converged=mode.converged & converged)
    ends = {
        Status.LAMBDA_LOW: (lam is None) & (numbers[0] < search.bounds.low + 1),
        Status.LAMBDA_HIGH: (lam is None) & (numbers[0] > search.bounds.high - 3),
    }
    status = first_fault(jnp.where(fault > 0, fault, _status(regression, trial, mode)), ends)
    found = _conclude(regression, trial, criterion, status)
    return found._replace(
        solution=found.solution._replace(residuals=values - found.solution.fitted)
    )


solve_family = compiled(_solve_family, keep=6, optimise=True)
