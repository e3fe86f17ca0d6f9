"""`tune(..., along=t)`: learn the penalty and the variation along t, and solve the table."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import (
    AnyArray,
    as_floats,
    first_index,
    is_traced,
    namespace,
    with_standard_promotion,
)
from .._errors import RowError, warn
from ..geometry.sites import Sites
from ..io.dates import as_days, is_date
from ..io.saved_series import Record
from ..model.observations import Readings
from ..model.status import Status, first_fault
from ..posterior.fitted import Outcome, Tuning
from ..posterior.outliers import FROM_SCRATCH, distrusted
from ..runtime.compiling import compiled
from ..selection.problem import Problem
from ..series import table
from ..series.field import State
from ..series.likelihood import START, Likeliest, likeliest_prior
from ..series.table import Axis, ByRun, Posed
from ..spaces.basis import Basis
from . import complaints, inputs, steps
from .learning import Goal, Round
from .pooling import MOST_RUNS
from .series_summary import series_warnings

MOST_TAPS = 5000  # Their modes are a dense matrix.
VERDICTS = 2  # The second clears the readings that only suffered from a faulty neighbour.


class Given(NamedTuple):
    """A user's table, checked."""

    axis: Axis
    values: ByRun
    weights: Float[AnyArray, " N"]  # each tap's largest
    known_weights: Float[AnyArray, " N"]  # Traced gaps are left in, so that knots can be placed.
    trust: ByRun  # each reading's weight over its tap's, and 0 in a gap
    is_date: bool


@with_standard_promotion
def checked_table(count: int, values: Any, weights: Any, along: Any, period: Any) -> Given:
    t = as_floats(as_days(along), "along")
    values = as_floats(values, "values")
    if t.ndim != 1 or values.shape != (count, len(t)):
        raise ValueError(
            f"along has shape {t.shape} and values {values.shape}, but for {count} points they "
            f"must be (K,) and ({count}, K)"
        )
    if count > MOST_TAPS:
        raise ValueError(
            f"along takes up to {MOST_TAPS:,} fixed points, but there are {count:,}. Without it, "
            "the runs still share one penalty."
        )
    if period is not None:
        period = as_floats(as_days(period), "period")
        if period.shape or not (is_traced(period) or 0 < period < np.inf):
            raise ValueError(f"period must be one positive number, but is {period}")
    if np.ndim(weights) < 2:
        weights = inputs.checked_weights(weights, count)[:, None] * np.ones(len(t))
    if (weights := as_floats(weights, "weights")).shape != values.shape:
        raise ValueError(f"weights has shape {weights.shape}, but must be (N,) or {values.shape}")
    values = values if is_traced(values) else values.copy()
    offered, weights = weights, inputs.without(namespace(values).isnan(values), weights)
    if not is_traced(t, period, values, weights):
        _check_cells(t if period is None else t % period, values, weights)
    largest = _largest(weights)
    trust = weights / namespace(largest).where(largest > 0, largest, 1.0)[:, None]
    known = _largest(offered) if is_traced(values) else largest
    return Given(Axis(t, period), values, largest, known, trust, is_date(along))


def _largest(weights: ByRun) -> Float[AnyArray, " N"]:
    """A bad weight stays bad, for the status to tell."""
    return namespace(weights).where((weights >= 0).all(axis=1), weights.max(axis=1), -1.0)


def _check_cells(t: Any, values: Any, weights: Any) -> None:
    if not np.isfinite(t).all():
        raise ValueError(f"along is not finite at index {first_index(~np.isfinite(t))}")
    faults = {
        "weight": (~((weights >= 0) & (weights < np.inf)), "is negative or not finite"),
        "value": (np.isinf(values) & (weights > 0), "is infinite"),
    }
    for name, (cells, fault) in faults.items():
        if cells.any():
            row, run = first_index(cells)
            raise RowError(f"in run {run}, the {name}", row, fault)
    if len(np.unique(t[(weights > 0).any(axis=0)])) < 2:
        raise ValueError("along needs readings at two or more different values")


@compiled
def _places(basis: Basis, sites: Sites) -> Float[Array, "N 3"]:
    return jnp.asarray(basis.chart.position(sites.parameters, sites.patch))


class _Attempt(NamedTuple):
    """The table under one penalty, with the prior that suits it."""

    problem: Problem
    posed: Posed
    outliers: Bool[AnyArray, "K N"]
    learned: Likeliest

    @staticmethod
    def of(problem: Problem, given: Given, before: "_Attempt | None" = None) -> "_Attempt":
        rows = problem.rows
        values = given.values if rows.offset is None else given.values - rows.offset[:, None]
        posed = table.posed(problem.system, given.axis, values, given.trust)
        outliers = np.zeros(values.shape[::-1], bool) if before is None else before.outliers
        start = START if before is None else before.learned.numbers
        places = _places(problem.space.basis(), rows.sites)
        learned = likeliest_prior(table.without(posed, outliers), places, start)
        return _Attempt(problem, posed, outliers, learned)

    @property
    def trusted(self) -> Posed:
        return table.without(self.posed, self.outliers)

    def solved(self) -> table.Solved:
        return table.solved(self.problem.system, self.trusted, self.learned.prior)

    def judged(self) -> "_Attempt":
        for _ in range(VERDICTS):
            found = table.distrusted_cells(self.posed.grid, self.learned.prior, self.solved())
            self = self._replace(outliers=found)
        return self


def _without_faulty_taps(attempt: _Attempt) -> Problem:
    """A steady fault hardly shows in any one reading, since the tap's other runs bear it out."""
    problem = attempt.problem
    mean = Readings(table.mean_run(attempt.trusted, attempt.solved()), None)
    faulty = distrusted(problem, mean, None, np.zeros(len(mean.values), bool), FROM_SCRATCH)
    return steps.leave_out(problem, faulty)


def learn_series(problem: Problem, given: Given, goal: Goal) -> Record:
    """A first prior, under the plain penalty, fills the gaps and makes the runs independent."""
    is_robust = problem.settings.robust
    if is_traced(given.values):
        problem = problem.with_weights(given.weights)
    goal.report("Learning how the field varies from run to run")
    attempt = _Attempt.of(problem, given)
    if is_robust:
        attempt = _Attempt.of(problem, given, attempt.judged())
    runs = table.independent_runs(attempt.trusted, attempt.learned.prior, MOST_RUNS)
    learned = Round(problem, runs, goal).learned
    goal.report("Smoothing along the runs")
    attempt = _Attempt.of(problem.with_penalty(learned.final.penalty), given, attempt)
    if is_robust:
        attempt = attempt.judged()
        attempt = _Attempt.of(_without_faulty_taps(attempt), given, attempt)
    state = State(given.axis, attempt.trusted, attempt.learned.prior, attempt.solved())
    tuned = attempt.problem
    mean = Readings(table.mean_run(state.posed, state.solved), None)
    solution = tuned.solve(mean, state.prior.lambda_ratio * tuned.system.lambda_scale)
    converged = learned.converged & attempt.learned.converged & state.solved.converged
    solution = goal.judged(solution, converged)
    is_bad = (jnp.isinf(given.values) & (given.trust > 0)).any() | ~(given.axis.unit > 0)
    fault = first_fault(tuned.fault, {Status.BAD_VALUES: is_bad})
    solution = solution._replace(status=jnp.where(fault > 0, fault, solution.status))
    tuning = Tuning(converged, learned.evaluations, solution.score)
    outliers = None
    if is_robust:
        was_used = (problem.weights > 0)[:, None] & (given.trust > 0)
        outliers = was_used & (given.axis.by_run(state.posed.grid.trust) == 0)
    outcome = Outcome(tuned, mean, solution, tuning=tuning)
    complaints.check_status(outcome)
    record = Record(outcome, state, given.values, outliers, given.is_date)
    for message in () if is_traced(record) else series_warnings(record):
        warn(message)
    return record
