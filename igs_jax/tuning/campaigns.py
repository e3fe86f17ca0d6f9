"""Fit a table's runs in batches, which is how the command treats a campaign."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._backend import backend
from ..model.checks import check_problem
from ..model.problem import Problem
from ..posterior.fitted import FittedModel
from .one_run import solve_with_terms
from .runs import SharedPenalty

FEW_RUNS = 12  # Up to this many are tuned one by one, since a shock moves from run to run.
SAME_PLACES = 0.5  # To share a model, runs must have this share of all places, on average.
BATCH_SIZES = (8, 64, 512)  # Each size compiles anew, so there are only three.
ENTRY_BYTES = 128  # that a run takes for each function or place
Weights = Float[np.ndarray, "runs places"]


def goes_in_batches(weights: Weights, tuned: bool, share: bool | None, is_plain: bool) -> bool:
    """Whether the runs share a model. With `is_plain`, they can share a factorisation too."""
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
    shared: Problem | SharedPenalty, values: Weights, weights: Weights, lam: Any = None
) -> Iterator[tuple[list[int], FittedModel | ValueError]]:
    """Give the numbers of some runs and their fits, which may have spare members at the end.

    Runs with the same weights share one factorisation.
    """
    problem = shared if isinstance(shared, Problem) else shared.rounds.problem

    def fitter(weights: np.ndarray) -> Callable[[Any], FittedModel]:
        if isinstance(shared, Problem):
            check_problem(own := shared.with_weights(weights))
            return lambda values: solve_with_terms(own, values, lam)
        weighted = shared.with_weights(weights)
        check_problem(weighted.tuned)
        return weighted.with_spectra().fit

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
