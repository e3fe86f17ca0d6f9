"""Fit many runs on one set of points, with one penalty that is learned from all of them."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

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
from .._backend import backend
from .._errors import warn
from ..estimation.likelihoods import Likelihood, Normal
from ..model.checks import check_problem
from ..model.problem import Problem, Settings
from ..model.status import Status
from ..posterior.fitted import Fit, Tuning
from ..runtime.loops import map_members
from ..runtime.memory import available_bytes
from .minimising import Optimum
from .rounds import WorkingData, WorkingModel, reference_problem, with_tuning

# More runs than this are mixed into so many, which keeps the mean of every quadratic form, up to
# chance. The cost of learning then does not grow with their number.
MOST_RUNS = 32
WORKING_COPIES = 8  # of a factorisation, while a run is fitted
ByRun = Float[AnyArray, "N runs"]
FEW_RUNS = 12  # So many are tuned one by one, since a shock moves from run to run.
SAME_PLACES = 0.5  # Runs that have less of all the places, on average, cannot share a model.
BATCH_SIZES = (8, 64, 512)  # A few, since each is compiled.
ENTRY_BYTES = 128  # that a run takes for each function or place
Weights = Float[np.ndarray, "runs places"]


def _canonical_order(values: ByRun) -> Int[AnyArray, " runs"]:
    """An order of the runs that follows from their values alone."""
    xp = namespace(values)
    direction = np.random.default_rng(0).normal(size=len(values))
    return xp.argsort(direction @ xp.where(xp.isfinite(values), values, 0.0))


def _condensed(problem: Problem, values: ByRun) -> Float[AnyArray, "N few"]:
    """Reduce the runs to at most `MOST_RUNS`, by a random projection.

    Where the penalty allows and the noise is unknown, each run is scaled to one spread, so that all
    have a say.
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
    if is_relative and not problem.settings.knows_noise:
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
    likelihood = problem.likelihood

    def first_fit(run: AnyArray, gaps: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        has_gaps = np.any(known_value(gaps))
        own = problem.with_weights(zeroed(gaps, problem.data.weights)) if has_gaps else problem
        lam = likelihood.reml_lambda(own, run) if by_likelihood else None
        fit = likelihood.solve(own, run, lam)
        readings, weights = likelihood.working_response(fit, run)
        field = fit.family.link(fit.fitted)
        return (
            field,
            jnp.where(weights > 0, readings - field, 0.0),
            weights / (weights.mean() + TINY),
        )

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
    # Runs with gaps add little where there are plenty without.
    is_enough = whole.all() or whole.sum() >= max(MOST_RUNS, len(whole) / 2)
    return whole if is_enough and problem.likelihood.shares_factorisation else None


@dataclasses.dataclass
class SeveralRuns(WorkingModel):
    """Runs that share a penalty, each with its own λ and σ.

    Learning needs whole, normal runs. Where they are not, a fit of each makes them so. For normal
    noise that fit needs a tuned penalty, which a first round learns with the gaps roughly filled.
    """

    activity = "Fitting each run, to fill its gaps"
    gaps: Bool[np.ndarray, "N runs"]
    may_use_spectrum: bool  # unless the user has named a solver

    def rounds(self, problem: Problem, values: AnyArray) -> int:
        gaps = self.gaps[:, self._is_read(problem)]
        return 1 + (_whole_runs(problem, gaps) is None and problem.likelihood.is_normal)

    def _is_read(self, problem: Problem) -> np.ndarray | slice:
        """An index of the runs that have readings."""
        if not self.gaps.any():
            return slice(None)
        return self.gaps.sum(axis=0) < np.count_nonzero(problem.data.weights)

    def working_data(
        self, problem: Problem, values: AnyArray, last: WorkingData | None, optima: list[Optimum]
    ) -> WorkingData:
        is_pilot = len(optima) + 1 < self.rounds(problem, values)
        is_read = self._is_read(problem)
        values, gaps = values[:, is_read], self.gaps[:, is_read]
        if values.shape[1] > MOST_RUNS:  # Not all are taken, and their order must not say which.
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
            pilot, values[:, chosen], gaps[:, chosen], problem.settings.by_likelihood
        )
        weighted = problem.with_weights(weights)
        return WorkingData(weighted, _condensed(weighted, readings))

    def conclude(
        self, problem: Problem, values: AnyArray, last: WorkingData, optima: list[Optimum]
    ) -> Fit:
        gaps = self.gaps
        _check_memory(problem, gaps)
        optimum = optima[-1]
        pair = _tuned_and_reference(problem, optimum)
        if self.may_use_spectrum and not gaps.any():
            pair = [with_spectrum(each) for each in pair]

        def fit(run: AnyArray, missing: AnyArray) -> Fit:
            own = pair
            if gaps.any():
                own = [each.with_weights(zeroed(missing, problem.data.weights)) for each in pair]
            return fit_run(own, problem.settings, optimum, run)

        fits = jax.vmap(fit, 1)(values, gaps)
        _report(fits.status)
        return fits


def _tuned_and_reference(problem: Problem, optimum: Optimum) -> list[Problem]:
    return [problem.likelihood.under(problem, optimum.penalty), reference_problem(problem, optimum)]


def with_spectrum(problem: Problem) -> Problem:
    """The problem with a spectrum, if one can serve all runs."""
    return problem.with_solver("auto") if problem.likelihood.shares_factorisation else problem


def fit_run(pair: Sequence[Problem], settings: Settings, optimum: Optimum, values: AnyArray) -> Fit:
    """Fit one run under the shared penalty. `pair` holds the tuned and the reference problem."""

    def solved(likelihood: Likelihood, problem: Problem) -> Fit:
        lam = likelihood.reml_lambda(problem, values) if settings.by_likelihood else None
        return likelihood.solve(problem, values, lam)

    tuned, reference = pair
    fit = solved(tuned.likelihood, tuned)
    if fit.outliers is None:
        score = solved(reference.likelihood, reference).score
    else:
        score = solved(Normal(), reference.without(fit.outliers)).score
    return with_tuning(fit, settings, Tuning(optimum.converged, optimum.steps, score))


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


def goes_in_batches(weights: Weights, tuned: bool, share: bool | None, is_plain: bool) -> bool:
    """Whether the runs share a model. `is_plain` says that they could share its factorisation."""
    on_same_places = (weights > 0).mean() >= SAME_PLACES * (weights > 0).any(axis=0).mean()
    if share and not tuned:
        raise ValueError("a shared penalty is learned, so it needs tuning")
    if share and not on_same_places:
        raise ValueError("runs on different points cannot share a penalty")
    if tuned and share is not None:
        return share
    return is_plain and on_same_places and len(weights) > (FEW_RUNS if tuned else 1)


def usual_weights(weights: Weights) -> Float[np.ndarray, " places"]:
    return weights.sum(axis=0) / np.maximum((weights > 0).sum(axis=0), 1)


def in_batches(
    problem: Problem, optimum: Optimum | None, values: Weights, weights: Weights, lam: Any = None
) -> Iterator[tuple[list[int], Fit | ValueError]]:
    """Give the numbers of some runs and their fits, which may have spare members at the end.

    Runs with the same weights share one factorisation. `optimum` holds any shared penalty.
    """
    problems = [problem]
    if optimum is not None:
        problems = _tuned_and_reference(problem, optimum)

    def fitter(weights: np.ndarray) -> Callable[[Any], Fit]:
        own = [each.with_weights(weights) for each in problems]
        check_problem(own[0])
        if optimum is None:
            return lambda values: problem.likelihood.fit(own[0], values, lam)
        return functools.partial(fit_run, [*map(with_spectrum, own)], problem.settings, optimum)

    entries = max(problem.space.dim, weights.shape[1])
    if not problem.likelihood.shares_factorisation:
        entries = max(entries, problem.space.dim**2 // 10)
    sizes = [size for size in BATCH_SIZES if size * entries * ENTRY_BYTES < backend().batch_bytes]
    groups: dict[bytes, list[int]] = {}
    for run, row in enumerate(weights):
        groups.setdefault(row.tobytes(), []).append(run)
    for members in groups.values():
        try:
            fit = fitter(weights[members[0]])
        except ValueError as error:
            yield members, error
            continue
        size = next((size for size in sizes if size >= len(members)), max(sizes, default=1))
        for start in range(0, len(members), size):
            runs = members[start : start + size]
            yield runs, jax.vmap(fit)(values[np.resize(runs, size)])
