"""Many runs on one set of points, with one penalty that is learned from all of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import TINY, AnyArray, as_floats, first_index, is_traced, listing, namespace
from .._errors import RowError, warn
from ..model.status import Status
from ..posterior.fitted import Outcome, Tuning
from ..selection.problem import Problem
from ..selection.tuning import Learned
from ..solvers.plan import available_bytes
from . import inputs, steps
from .learning import Goal, Round
from .likelihoods import Normal, likelihood_of
from .results import Fit

# More runs than this are mixed into so many, which keeps the mean of every quadratic form, up to
# chance. The cost of learning then does not grow with their number.
MOST_RUNS = 32
WORKING_COPIES = 8  # of a factorisation, while a run is fitted
ByRun = Float[AnyArray, "N runs"]


def checked_runs(
    values: Any, weights: Float[AnyArray, " N"]
) -> tuple[ByRun, Float[AnyArray, " N"]]:
    """The weights leave out the rows that every run misses."""
    count = len(weights)
    values = as_floats(values, "values")
    if len(values) != count or not values.shape[1]:
        raise ValueError(f"values has shape {values.shape}, but must be ({count},) or ({count}, K)")
    if is_traced(values, weights):
        return values, weights
    used = np.asarray(weights)[:, None] > 0
    if (infinite := np.isinf(values) & used).any():
        row, run = first_index(infinite)
        raise RowError(f"in run {run}, the value", row, "is infinite")
    if (missing := np.isnan(values) & used).any():
        runs = listing(np.flatnonzero(missing.any(axis=0)))
        warn(f"{missing.sum()} NaN values were dropped, in runs {runs}")
    return values.copy(), inputs.without(missing.all(axis=1), weights)


def _condensed(problem: Problem, values: ByRun) -> Float[AnyArray, "N few"]:
    """Where the penalty allows, each run is scaled to one spread, so that all have a say."""
    xp: Any = jnp if is_traced(problem.rows, values) else np
    used = xp.asarray(problem.rows.weights)[:, None] > 0
    if problem.rows.offset is not None:
        values = values - problem.rows.offset[:, None]
    values = xp.where(used, values, 0.0)
    values = xp.where(xp.isfinite(values).all(axis=0), values, 0.0)  # A bad run spoils no other.
    if problem.system.model.penalty.load is None:
        values = xp.where(used, values - values.sum(axis=0) / used.sum(), 0.0)
        squares = (values**2).sum(axis=0)
        values = values / xp.sqrt(xp.where(squares > 0, squares, 1.0))
    runs = values.shape[1]
    if runs <= MOST_RUNS:
        return values
    mean = values.mean(axis=1, keepdims=True)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (runs, MOST_RUNS // 2))
    mixed = (values - mean) @ signs / np.sqrt(runs)
    return xp.concatenate([mean + mixed, mean - mixed], axis=1)


class SharedPenalty(NamedTuple):
    """`outcome` takes one run, and can be vmapped."""

    final: Problem
    plainer: Problem
    learned: Learned
    goal: Goal

    @staticmethod
    def of(problem: Problem, learned: Learned, goal: Goal) -> "SharedPenalty":
        final = problem.with_penalty(learned.final.penalty)
        return SharedPenalty(final, goal.plainer(problem, learned), learned, goal)

    def with_weights(self, weights: Float[AnyArray, " N"]) -> "SharedPenalty":
        final, plainer = (each.with_weights(weights) for each in (self.final, self.plainer))
        return self._replace(final=final, plainer=plainer)

    def for_a_batch(self) -> "SharedPenalty":
        """With a spectrum, if one can serve all runs."""
        if not likelihood_of(self.final).shares_factorisation:
            return self
        final, plainer = (each.with_solver("auto") for each in (self.final, self.plainer))
        return self._replace(final=final, plainer=plainer)

    def outcome(self, values: Float[AnyArray, " N"]) -> Outcome:
        def solved(likelihood: Normal, problem: Problem) -> Outcome:
            lam = likelihood.likeliest_lambda(problem, values) if self.goal.by_likelihood else None
            return likelihood.solve(problem, values, lam)

        outcome = solved(likelihood_of(self.final), self.final)
        if outcome.outliers is None:
            plainer = solved(likelihood_of(self.plainer), self.plainer)
        else:
            plainer = solved(Normal(), steps.leave_out(self.plainer, outcome.outliers))
        learned = self.learned
        return outcome._replace(
            solution=self.goal.judged(outcome.solution, learned.converged),
            tuning=Tuning(learned.converged, learned.evaluations, plainer.solution.score),
        )


def _gaps(problem: Problem, values: ByRun) -> Bool[np.ndarray, "N runs"]:
    if is_traced(problem.rows, values):
        return np.zeros(values.shape, bool)
    return np.isnan(values) & (np.asarray(problem.rows.weights)[:, None] > 0)


def _as_normal(problem: Problem, values: ByRun, goal: Goal) -> tuple[ByRun, Float[AnyArray, " N"]]:
    """Whole runs of normal readings with one set of weights, from a first fit of each."""
    likelihood = likelihood_of(problem)

    def first_fit(run: AnyArray, gaps: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        has_gaps = not is_traced(gaps) and gaps.any()
        own = (
            problem.with_weights(inputs.without(gaps, problem.rows.weights))
            if has_gaps
            else problem
        )
        lam = likelihood.likeliest_lambda(own, run) if goal.by_likelihood else None
        outcome = likelihood.solve(own, run, lam)
        readings, weights = likelihood.as_normal(outcome, run)
        fitted = outcome.solution.fitted
        field = fitted if outcome.response is None else outcome.response.family.link(fitted)
        return (
            field,
            jnp.where(weights > 0, readings - field, 0.0),
            weights / (weights.mean() + TINY),
        )

    runs = (values.T, _gaps(problem, values).T)
    if is_traced(problem, values):
        field, residuals, weights = jax.vmap(first_fit)(*runs)
    else:
        field, residuals, weights = map(np.array, zip(*map(first_fit, *runs)))
    if problem.settings.family is None:
        return (field + residuals).T, problem.rows.weights
    # Each run's residuals get the variance that the common weights stand for.
    xp = namespace(field)
    common = weights.mean(axis=0)
    return (field + residuals * xp.sqrt(weights / xp.where(common > 0, common, 1))).T, common


def last_round(problem: Problem, values: ByRun, goal: Goal) -> Round:
    """Learning needs whole, normal runs. Where they are not, a first fit of each makes them so."""
    runs = values.shape[1]
    whole = ~_gaps(problem, values).any(axis=0)
    # Runs with gaps add little where there are plenty without.
    is_enough = whole.all() or whole.sum() >= max(MOST_RUNS, runs / 2)
    if likelihood_of(problem).shares_factorisation and is_enough:
        return Round(problem, _condensed(problem, values[:, whole]), goal)
    chosen = np.unique(np.linspace(0, runs - 1, MOST_RUNS).astype(int))
    pilot = problem
    if problem.settings.family is None:
        xp = namespace(values)
        known = xp.isfinite(values)
        usual = xp.where(known, values, 0).sum(axis=1) / xp.maximum(known.sum(axis=1), 1)
        filled = xp.where(known, values, usual[:, None])[:, chosen]
        first = Round(problem, _condensed(problem, filled), goal)
        pilot = problem.with_penalty(first.learned.final.penalty)
    readings, weights = _as_normal(pilot, values[:, chosen], goal)
    weighted = problem.with_weights(weights)
    return Round(weighted, _condensed(weighted, readings), goal)


def check_memory(problem: Problem, values: ByRun) -> None:
    is_shared = likelihood_of(problem).shares_factorisation and not _gaps(problem, values).any()
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(problem.system))
    if not is_shared and WORKING_COPIES * size * values.shape[1] > available_bytes():
        raise MemoryError(
            f"these runs each keep a factorisation, and {values.shape[1]} of them would not fit "
            "in memory. Tune on fewer, and pass that fit's space and penalty to fit."
        )


def fit_runs(shared: SharedPenalty, values: ByRun, is_solver_free: bool) -> Fit:
    gaps = _gaps(shared.final, values)
    if not gaps.any() and is_solver_free:
        shared = shared.for_a_batch()

    def fit(run: AnyArray, missing: AnyArray) -> Fit:
        if not gaps.any():
            return Fit(shared.outcome(run))
        weights = inputs.without(missing, shared.final.rows.weights)
        return Fit(shared.with_weights(weights).outcome(run))

    fits = jax.vmap(fit, 1)(values, gaps)
    if not is_traced(fits):
        _report(np.asarray(fits.status))
    return fits


def _report(statuses: np.ndarray) -> None:
    if (statuses >= Status.BAD_VALUES).all():
        raise ValueError(Status(int(statuses[0])).advice)
    for status in np.unique(statuses[statuses >= Status.NOT_CONVERGED]):
        runs = listing(np.flatnonzero(statuses == status))
        verb = "failed" if status >= Status.BAD_VALUES else "are in doubt"
        warn(f"runs {runs} {verb}. {Status(int(status)).advice}")
