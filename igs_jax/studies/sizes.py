"""How many of a study's repetitions go in one compiled call, and how many of those in a batch."""

from .._backend import backend
from ..model.problem import Problem
from ..runtime.sharding import Devices
from ..solvers.plan import Method
from ..spaces.design import SHARED_PRODUCT
from .repetitions import Experiment

TUNING_FLOATS = 12.5  # for each entry of a dense matrix
# The repetitions in a chunk, which share the cost of one call. A larger chunk would waste time at
# the end of a study, where spare repetitions fill it up.
SHARED_CHUNK = 1024
OWN_CHUNK = 16
RIVAL_ARRAYS = 8  # of its largest size, that an estimator is taken to hold at once
MOST_WASTE = 0.125  # of the repetitions


def is_diagonalised(problem: Problem) -> bool:
    method = problem.options.plan_for(problem.space, problem.data).method
    return method in (Method.SPECTRAL, Method.THIN_SPECTRAL)


def _floats_held(experiment: Experiment) -> float:
    """The floats that one repetition of a batch was measured to hold."""
    problem = experiment.problem
    dim, rows, sites = problem.space.dim, experiment.rows, len(experiment.at)
    floats = 0 if experiment.statistic is None else 4 * experiment.statistic.floats
    if experiment.goal is not None:
        return floats + TUNING_FLOATS * dim**2
    is_by_products = experiment.shares_system and is_diagonalised(problem)
    if is_by_products and max(rows, sites) * dim <= SHARED_PRODUCT:
        return floats + 8 * (sites + rows + dim)
    local = problem.layout.functions.shape[1]
    floats += 2 * local * (min(sites, 2048) + rows + dim) + 6 * sites
    if is_by_products and sites * dim <= SHARED_PRODUCT:
        return floats
    return floats + 6 * dim**2 + 200 * sites


def _evened(size: int, repetitions: int) -> int:
    """The usual size, unless filling up the last chunk would waste much.

    Each size compiles anew, so long studies all keep the usual one.
    """
    chunks = -(-repetitions // size)
    return size if chunks * size <= (1 + MOST_WASTE) * repetitions else -(-repetitions // chunks)


def chunk_and_batch_sizes(
    experiment: Experiment, repetitions: int, chunk_size: int | None, mesh: Devices | None
) -> tuple[int, int]:
    """The repetitions in a chunk, unless the user gives their number, and the most in a batch."""
    choices, devices = backend(), 1 if mesh is None else mesh.mesh.size
    at_once = choices.shared_at_once if experiment.shares_system else choices.own_at_once
    if experiment.goal is not None:
        wanted = choices.tunings_at_once
    elif experiment.shares_system:
        wanted = max(at_once, SHARED_CHUNK)
    else:
        wanted = max(at_once, OWN_CHUNK)
    affordable = max(1, int(choices.batch_bytes / 8 / _floats_held(experiment)))
    size = min(wanted, affordable)
    size -= size % at_once if size > at_once else 0
    size = min(chunk_size, repetitions) if chunk_size else _evened(devices * size, repetitions)
    return size, devices * at_once


def rival_chunk_size(largest_array: int, is_batched: bool, repetitions: int) -> int:
    """The repetitions in a chunk of a user's estimator, each of which holds such an array."""
    affordable = max(1, backend().batch_bytes // (8 * RIVAL_ARRAYS * largest_array))
    return _evened(
        min(backend().shared_at_once if is_batched else OWN_CHUNK, affordable), repetitions
    )
