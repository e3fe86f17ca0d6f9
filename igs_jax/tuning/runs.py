"""Fit many runs on one set of points, with one penalty that is learned from all of them."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import (
    TINY,
    AnyArray,
    host_namespace,
    known_value,
    listing,
    namespace,
    unless_traced,
    zeroed,
)
from .._backend import CPU
from .._errors import warn
from ..estimation.solving import solve, solve_by_reml
from ..model.building import without_rows
from ..model.likelihood import Likelihood
from ..model.problem import Problem
from ..model.status import Status
from ..posterior.fitted import FittedModel, Tuning
from ..runtime.loops import map_members
from ..runtime.memory import available_bytes
from .minimising import Optimum
from .rounds import MOST_PER_READING, Rounds, WorkingData, under

# More runs than this are reduced to this number by a random projection, which keeps the expected
# value of every quadratic form. The cost of learning then does not grow with the number of runs.
MOST_RUNS = 32
FEW_RUNS = 8  # For so few, a factorisation each costs less than a spectrum.
WORKING_COPIES = 8  # of a factorisation, while a run is fitted
ByRun = Float[AnyArray, "N runs"]


def _canonical_order(values: ByRun) -> Int[AnyArray, " runs"]:
    """An order of the runs that follows from their values alone."""
    xp = namespace(values)
    direction = np.random.default_rng(0).normal(size=len(values))
    return xp.argsort(direction @ xp.where(xp.isfinite(values), values, 0.0))


def _condensed(problem: Problem, values: ByRun) -> Float[AnyArray, "N few"]:
    """Reduce the runs to at most `MOST_RUNS`, by a random projection.

    Where the penalty allows and the noise is unknown, each run is scaled to the same spread, so
    that no run dominates.
    """
    xp = host_namespace(problem.data.weights, problem.data.offset, values)
    used = xp.asarray(problem.data.weights)[:, None] > 0
    if problem.data.offset is not None:
        values = values - problem.data.offset[:, None]
    values = xp.where(used, values, 0.0)
    values = xp.where(xp.isfinite(values).all(axis=0), values, 0.0)  # A bad run spoils no other.
    is_relative = problem.system.penalty.load is None
    if is_relative:
        values = xp.where(used, values - values.sum(axis=0) / used.sum(), 0.0)
    if is_relative and not problem.options.knows_noise:
        squares = (values**2).sum(axis=0)
        values = values / xp.sqrt(xp.where(squares > 0, squares, 1.0))
    runs = values.shape[1]
    if runs <= MOST_RUNS:
        return values
    mean = values.mean(axis=1, keepdims=True)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (runs, MOST_RUNS // 2))
    mixed = (values - mean) @ signs / np.sqrt(runs)
    return xp.concatenate([mean + mixed, mean - mixed], axis=1)


def _working_runs(
    problem: Problem, values: ByRun, gaps: Bool[np.ndarray, "N runs"], by_likelihood: bool
) -> tuple[ByRun, Float[AnyArray, " N"]]:
    """The working responses of all runs, with no gap and common weights, from a fit of each."""

    def first_fit(run: AnyArray, gaps: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        has_gaps = np.any(known_value(gaps))
        own = problem.with_weights(zeroed(gaps, problem.data.weights)) if has_gaps else problem
        model = solve_by_reml(own, run) if by_likelihood else solve(own, run, None)
        readings, weights = run, model.data.weights
        if not problem.likelihood.is_normal:
            readings = model.readings.values + problem.data.offset_or_zeros
            weights = model.problem.weights
        field = model.family.link(model.solution.fitted)
        residuals = jnp.where(weights > 0, readings - field, 0.0)
        return field, residuals, weights / (weights.mean() + TINY)

    field, residuals, weights = map_members(first_fit, (values.T, gaps.T), problem)
    if problem.likelihood.is_normal:
        return (field + residuals).T, problem.data.weights
    # Each run's residuals get the variance that the common weights stand for.
    xp = namespace(field)
    common = weights.mean(axis=0)
    return (field + residuals * xp.sqrt(weights / xp.where(common > 0, common, 1))).T, common


def _whole_runs(
    problem: Problem, gaps: Bool[np.ndarray, "N runs"]
) -> Bool[np.ndarray, " runs"] | None:
    """The runs that are working data as they stand, if there are enough of those."""
    whole = gaps.sum(axis=0) == 0
    # If plenty of runs are complete, those with gaps add little.
    is_enough = whole.all() or whole.sum() >= max(MOST_RUNS, len(whole) / 2)
    return whole if is_enough and problem.likelihood.shares_factorisation else None


@dataclasses.dataclass(frozen=True)
class SeveralRuns(Rounds):
    """Runs that share a penalty, each with its own λ and σ.

    Learning needs normal runs with no gaps. Any other run is first fitted alone, which gives such
    working data. For normal noise that fit needs a tuned penalty, which a first round learns with
    the gaps roughly filled.
    """

    activity = "Fitting each run, to fill its gaps"
    gaps: Bool[np.ndarray, "N runs"]
    may_use_spectrum: bool  # unless the user has named a solver
    is_in_batches: bool = False  # The runs are then left to `in_batches`, and never concluded.

    @property
    def most_functions(self) -> int:
        """Many runs keep a basis that one spectrum can serve, unless their readings are dense."""
        if self.values.shape[1] <= FEW_RUNS:
            return super().most_functions
        return max(CPU.dense_search, int(MOST_PER_READING * len(self.values)))

    def factorisations(self, dim: int) -> int:
        is_shared = self.problem.likelihood.shares_factorisation and not self.gaps.any()
        has_spectrum = is_shared and self.may_use_spectrum and dim <= CPU.dense_search
        return 1 if has_spectrum or self.is_in_batches else self.values.shape[1]

    @property
    def count(self) -> int:
        problem, gaps = self.problem, self.gaps[:, self._is_read]
        return 1 + (_whole_runs(problem, gaps) is None and problem.likelihood.is_normal)

    @property
    def _is_read(self) -> np.ndarray | slice:
        """An index of the runs that have readings."""
        if not self.gaps.any():
            return slice(None)
        return self.gaps.sum(axis=0) < np.count_nonzero(self.problem.data.weights)

    def working_data(self, last: WorkingData | None, optima: list[Optimum]) -> WorkingData:
        problem, is_pilot = self.problem, len(optima) + 1 < self.count
        values, gaps = self.values[:, self._is_read], self.gaps[:, self._is_read]
        if values.shape[1] > MOST_RUNS:  # The choice of runs must not depend on their order.
            order = _canonical_order(values)
            values, gaps = values[:, order], gaps[:, order] if gaps.any() else gaps
        if (whole := _whole_runs(problem, gaps)) is not None:
            return WorkingData(problem, _condensed(problem, values[:, whole]))
        chosen = np.unique(np.linspace(0, values.shape[1] - 1, MOST_RUNS).astype(int))
        if is_pilot:
            xp = namespace(values)
            known = xp.isfinite(values)
            usual = xp.where(known, values, 0).sum(axis=1) / xp.maximum(known.sum(axis=1), 1)
            filled = xp.where(known, values, usual[:, None])[:, chosen]
            return WorkingData(problem, _condensed(problem, filled))
        pilot = problem.with_penalty(optima[-1].penalty) if optima else problem
        readings, weights = _working_runs(
            pilot, values[:, chosen], gaps[:, chosen], self.goal.by_likelihood
        )
        weighted = problem.with_weights(weights)
        return WorkingData(weighted, _condensed(weighted, readings))

    def conclude(self, last: WorkingData, optima: list[Optimum]) -> FittedModel:
        problem, gaps = self.problem, self.gaps
        _check_memory(problem, gaps)
        shared = SharedPenalty.of(self, optima[-1])
        if self.may_use_spectrum and not gaps.any():
            shared = shared.with_spectra()

        def fit(run: AnyArray, missing: AnyArray) -> FittedModel:
            if not gaps.any():
                return shared.fit(run)
            return shared.with_weights(zeroed(missing, problem.data.weights)).fit(run)

        models = jax.vmap(fit, 1)(self.values, gaps)
        _report(models.solution.status)
        return models


class SharedPenalty(NamedTuple):
    """A penalty that was learned from several runs, with the problems that fit each of them."""

    rounds: Rounds
    optimum: Optimum
    tuned: Problem
    reference: Problem  # for `Tuning.initial_score`: without the learned fields, or as given

    @staticmethod
    def of(rounds: Rounds, optimum: Optimum) -> "SharedPenalty":
        reference = problem = rounds.problem
        tuned = under(problem, optimum.penalty)
        if rounds.goal.learns_fields:
            reference = tuned
            if (earlier := optimum.before_last_stage) is not None:
                reference = under(problem, optimum.moved_to(earlier).penalty)
        return SharedPenalty(rounds, optimum, tuned, reference)

    def with_weights(self, weights: Float[AnyArray, " N"]) -> "SharedPenalty":
        tuned, reference = (each.with_weights(weights) for each in (self.tuned, self.reference))
        return self._replace(tuned=tuned, reference=reference)

    def with_spectra(self) -> "SharedPenalty":
        """The same problems, diagonalised if one spectrum can serve all runs."""
        if not self.tuned.likelihood.shares_factorisation:
            return self
        tuned, reference = (each.with_solver("auto") for each in (self.tuned, self.reference))
        return self._replace(tuned=tuned, reference=reference)

    def fit(self, values: Float[AnyArray, " N"]) -> FittedModel:
        """Fit one run."""

        def fitted(problem: Problem) -> FittedModel:
            by_reml = self.rounds.goal.by_likelihood
            return solve_by_reml(problem, values) if by_reml else solve(problem, values, None)

        model, reference = fitted(self.tuned), self.reference
        if model.outliers is not None:
            plain = reference.with_changed(likelihood=Likelihood())
            reference = without_rows(plain, model.outliers)
        tuning = Tuning(
            self.optimum.converged, self.optimum.steps, fitted(reference).solution.score
        )
        return self.rounds.recorded(model, tuning)


def _check_memory(problem: Problem, gaps: Bool[np.ndarray, "N runs"]) -> None:
    is_shared = problem.likelihood.shares_factorisation and not gaps.any()
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(problem.system))
    if not is_shared and WORKING_COPIES * size * gaps.shape[1] > available_bytes():
        raise MemoryError(
            f"these runs each keep a factorisation, and {gaps.shape[1]} of them would not fit "
            "in memory. Tune on fewer, and pass that fit's space and penalty to fit."
        )


@unless_traced
def _report(statuses: AnyArray) -> None:
    statuses = np.asarray(statuses)
    if (statuses >= Status.BAD_VALUES).all():
        raise ValueError(Status(int(statuses[0])).advice)
    for status in np.unique(statuses[statuses >= Status.NOT_CONVERGED]):
        runs = listing(np.flatnonzero(statuses == status))
        verb = "failed" if status >= Status.BAD_VALUES else "are in doubt"
        warn(f"runs {runs} {verb}. {Status(int(status)).advice}")
