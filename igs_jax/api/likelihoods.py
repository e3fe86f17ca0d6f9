"""How readings scatter about the field: normally, normally but for faults, or as a family says."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import AnyArray, is_traced
from ..model import quantiles
from ..model.families import Binomial, Family, Quantile, trials_of
from ..model.irls import Regression
from ..model.observations import Readings, stand_in
from ..model.status import Status, first_fault
from ..posterior.fitted import Outcome, Response, Tuning
from ..posterior.outliers import FROM_SCRATCH, SUSPICION, VERDICT, distrusted
from ..runtime.compiling import compiled
from ..runtime.padding import pad_rows, trim_rows
from ..selection.family_fit import solve_family
from ..selection.problem import Problem
from ..selection.tuning import Learned, likeliest_lambda
from . import complaints, steps
from .learning import Goal, Round

Values = Float[AnyArray, " N"]


class Normal:
    """A penalty is always learned from normal readings. Other likelihoods make those in rounds."""

    shares_factorisation = True  # between sets of values

    def solve(self, problem: Problem, values: Values, lam: AnyArray | None) -> Outcome:
        """At `lam`, or if that is None, at the λ that the criterion chooses."""
        readings = problem.readings(values)
        return Outcome(problem, readings, problem.solve(readings, lam))

    def likeliest_lambda(self, problem: Problem, values: Values) -> AnyArray | None:
        return likeliest_lambda(problem.system, problem.padded(problem.readings(values)))

    def as_normal(self, outcome: Outcome, values: Values) -> tuple[Values, Values]:
        """Normal readings that say the same, and their weights. A reading of no weight is a gap."""
        return values, outcome.problem.rows.weights

    def last_round(self, problem: Problem, values: Values, goal: Goal) -> Round:
        return Round(problem, problem.readings(values), goal)

    def conclude(self, problem: Problem, values: Values, last: Round, learned: Learned) -> Outcome:
        return last.outcome(learned)


class Robust(Normal):
    shares_factorisation = False

    def solve(self, problem: Problem, values: Values, lam: AnyArray | None) -> Outcome:
        readings = problem.readings(values)
        outliers = distrusted(problem, readings, lam, np.zeros(len(values), bool), FROM_SCRATCH)
        problem = steps.leave_out(problem, outliers)
        return Outcome(problem, readings, problem.solve(readings, lam), outliers)

    def last_round(self, problem: Problem, values: Values, goal: Goal) -> Round:
        """Judge the readings under a tuned penalty, and tune again without the distrusted."""
        readings = problem.readings(values)
        outliers: Any = np.zeros(len(values), bool)
        current = Round(problem, readings, goal, outliers)
        for rounds in (SUSPICION, VERDICT, VERDICT):
            outcome = current.outcome(current.learned)
            everything = outcome.problem.with_weights(problem.rows.weights)
            found = distrusted(everything, readings, outcome.solution.lam, outliers, rounds)
            if is_traced(found) or not np.array_equal(found, outliers):
                outliers = found
                current = Round(steps.leave_out(problem, outliers), readings, goal, outliers)
        return current


@dataclasses.dataclass
class FromFamily(Normal):
    family: Family
    shares_factorisation = False

    def solve(self, problem: Problem, values: Values, lam: AnyArray | None) -> Outcome:
        family = self.family
        count = len(values)
        complaints.check_values(problem, family, values, lam)
        usable, fault = _usable(family, values, problem.rows.weights, problem.fault)
        trials = trials_of(family, count)
        per_row = Binomial() if type(family) is Binomial else family
        if isinstance(family, Quantile):
            per_row = _calibrated_quantile(problem, family, usable)
            # With a known scale, weights count readings. So they must sum to the effective number.
            weights = problem.observations.points.weights
            trials = trials * quantiles.effective_count(weights) / weights.sum()
        offset = np.zeros(count) if problem.rows.offset is None else problem.rows.offset
        columns = pad_rows((usable, offset, trials), problem.settings.length_for(count))
        regression = Regression(problem.system, per_row, *columns)
        found = solve_family(regression, problem.settings.criterion, lam, fault)
        by_row = (found.working_values, found.working_residuals, found.deviance_residuals)
        fitted, working_values, *residuals = trim_rows((found.solution.fitted, *by_row), count)
        estimated = family if isinstance(family, Binomial) else found.family
        if isinstance(estimated, quantiles.LocalQuantile):
            estimated = estimated.reported()
        return Outcome(
            problem=dataclasses.replace(problem, system=found.system),
            readings=Readings(working_values, None),
            solution=found.solution._replace(fitted=fitted, residuals=_less(values, fitted)),
            response=Response(estimated, values, *residuals),
        )

    def likeliest_lambda(self, problem: Problem, values: Values) -> None:
        """The family's own criterion finds it."""

    def as_normal(self, outcome: Outcome, values: Values) -> tuple[Values, Values]:
        offset = outcome.problem.rows.offset
        return outcome.readings.values + (0 if offset is None else offset), outcome.problem.weights

    def last_round(self, problem: Problem, values: Values, goal: Goal) -> Round:
        """Learn from IRLS's working model. The second has the weights of a field about right."""

        def working(under: Problem, before: Round | None) -> Round:
            outcome = self.solve(under, values, None)
            complaints.check_status(outcome)
            weighted = problem.with_weights(outcome.problem.weights)
            steps_before = 0 if before is None else before.learned.evaluations
            return Round(weighted, outcome.readings, goal, steps_before=steps_before)

        first = working(problem, None)
        return working(problem.with_penalty(first.learned.final.penalty), first)

    def conclude(self, problem: Problem, values: Values, last: Round, learned: Learned) -> Outcome:
        outcome = self.solve(problem.with_penalty(learned.final.penalty), values, None)
        plainer = self.solve(last.goal.plainer(problem, learned), values, None)
        steps_taken = last.steps_before + learned.evaluations
        return outcome._replace(
            solution=last.goal.judged(outcome.solution, learned.converged),
            tuning=Tuning(learned.converged, steps_taken, plainer.solution.score),
        )


def likelihood_of(problem: Problem) -> Normal:
    settings = problem.settings
    if settings.family is not None:
        return FromFamily(settings.family)
    return Robust() if settings.robust else Normal()


def _less(values: Values, fitted: Values) -> Values:
    if is_traced(values, fitted):
        return values - fitted
    return jax.device_put(np.asarray(values) - np.asarray(fitted))


def _usable(family: Family, values: Values, weights: Values, fault: AnyArray) -> tuple[Any, Any]:
    """Traced values cannot be refused. Bad ones become a fault, and others stand in for them."""
    if not is_traced(values, weights, family):
        return values, fault
    used = weights > 0
    is_finite = jnp.isfinite(values)
    is_allowed = jnp.asarray(family.allows(values))
    faults = {
        Status.BAD_VALUES: (used & ~is_finite).any(),
        Status.OUT_OF_RANGE: (used & ~is_allowed).any(),
    }
    usable = jnp.where(is_finite & is_allowed, values, family.mean(stand_in(len(values))))
    return usable, first_fault(fault, faults)


_log_sizes = compiled(quantiles.log_sizes)
_spread_from = compiled(quantiles.spread_from)
_calibrated = compiled(quantiles.calibrated)


def _calibrated_quantile(problem: Problem, family: Quantile, values: Values) -> Quantile:
    """The first fit's error hides how quiet the quiet places are, so a second is weighted."""
    weights = problem.observations.points.weights
    readings = problem.readings(values)
    bare = dataclasses.replace(problem, rows=problem.rows._replace(offset=None))

    def padded(column: AnyArray) -> Any:
        return pad_rows(column, len(weights), zeros=True)

    def spread_of(residuals: AnyArray) -> Array:
        sizes = _log_sizes(padded(residuals), weights)
        smoothed = bare.solve(Readings(trim_rows(sizes, len(values)), readings.first_copy), None)
        return _spread_from(sizes, padded(smoothed.fitted), weights, smoothed.edf)

    spread = trim_rows(spread_of(problem.solve(readings, None).residuals), len(values))
    pilot = problem.with_weights(problem.weights / spread**2).solve(readings, None)
    spread = spread_of(pilot.residuals)
    return _calibrated(family, padded(pilot.residuals), weights, spread, pilot.edf)
