"""Fit very many runs at one set of places, a batch at a time, so that memory stays flat."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._backend import backend
from ..selection.problem import Problem
from . import complaints
from .likelihoods import likelihood_of
from .pooling import SharedPenalty
from .results import Fit

FEW_RUNS = 12  # So many are tuned one by one, since a shock moves from run to run.
SAME_PLACES = 0.5  # Runs that have less of all the places, on average, cannot share a model.
BATCH_SIZES = (8, 64, 512)  # A few, since each is compiled.
ENTRY_BYTES = 128  # that a run takes for each function or place

Weights = Float[np.ndarray, "runs places"]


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


class FittedRuns(NamedTuple):
    runs: list[int]
    fits: Fit | ValueError  # It may have spare members at its end.


def _fitter(model: Problem | SharedPenalty, weights: np.ndarray, lam: Any) -> Callable[[Any], Fit]:
    if isinstance(model, SharedPenalty):
        shared = model.with_weights(weights).for_a_batch()
        complaints.check_rows(shared.final)
        return lambda values: Fit(shared.outcome(values))
    problem = model.with_weights(weights)
    complaints.check_rows(problem)
    return lambda values: Fit(likelihood_of(problem).solve(problem, values, lam))


def in_batches(
    model: Problem | SharedPenalty, values: Weights, weights: Weights, lam: Any = None
) -> Iterator[FittedRuns]:
    """Runs with the same weights share one factorisation."""
    problem = model.final if isinstance(model, SharedPenalty) else model
    entries = max(problem.space.dim, weights.shape[1])
    if not likelihood_of(problem).shares_factorisation:
        entries = max(entries, problem.space.dim**2 // 10)
    sizes = [size for size in BATCH_SIZES if size * entries * ENTRY_BYTES < backend().batch_bytes]
    groups: dict[bytes, list[int]] = {}
    for run, row in enumerate(weights):
        groups.setdefault(row.tobytes(), []).append(run)
    for members in groups.values():
        try:
            fit = _fitter(model, weights[members[0]], lam)
        except ValueError as error:
            yield FittedRuns(members, error)
            continue
        size = next((size for size in sizes if size >= len(members)), max(sizes, default=1))
        for start in range(0, len(members), size):
            runs = members[start : start + size]
            yield FittedRuns(runs, jax.vmap(fit)(values[np.resize(runs, size)]))
