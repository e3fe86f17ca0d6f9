"""How the workers of speed.py take their times, and how they pass a problem to the peers."""

import os
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

WARM_CALLS = 9
WARM_SECONDS = 2.0  # After so long, no further warm call is started.


def cpu_seconds() -> float:
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def timed(work: Callable[[], Any], scale: float = 1.0) -> tuple[dict[str, Any], Any]:
    """The first call's time, the median wall and CPU times of later ones, and the last result.

    If the work is only a share of the job, `scale` extends the times to all of it.
    """
    walls, cpus, result = [], [], None
    while len(walls) < 2 or (len(walls) <= WARM_CALLS and sum(walls[1:]) < WARM_SECONDS):
        result = None  # Two results at once would double the peak.
        wall, cpu = time.perf_counter(), cpu_seconds()
        result = work()
        walls.append(time.perf_counter() - wall)
        cpus.append(cpu_seconds() - cpu)
    warm, cpu = statistics.median(walls[1:]), statistics.median(cpus[1:])
    return {
        "first": walls[0] + (scale - 1) * warm,
        "warm": scale * warm,
        "cpu": scale * cpu,
    }, result


def rms(errors: Any) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


class PeerProblem(NamedTuple):
    """A case's data as plain arrays. Some of its repetitions stand for all."""

    points: np.ndarray  # (N, coordinates), flat if the surface can be unrolled
    values: np.ndarray  # (repetitions, N)
    at: np.ndarray
    truth: np.ndarray
    fits: np.ndarray  # the number that the whole job has
    functions: np.ndarray
    family: np.ndarray  # by its name in mgcv
    is_study: np.ndarray  # Then each fit also predicts at `at`, with standard errors.
    has_new_points: np.ndarray  # Then no matrix may be shared between the fits.
    # Our own matrices, for plain JAX. They are empty if it does not run.
    design: np.ndarray = np.zeros((0, 0))
    design_at: np.ndarray = np.zeros((0, 0))
    penalty: np.ndarray = np.zeros((0, 0))

    def save(self) -> None:
        arrays: Any = self._asdict()
        np.savez("problem.npz", **arrays)
        for name in ("points", "values", "at", "truth"):  # for R
            np.ascontiguousarray(arrays[name], float).tofile(name)
        numbers = (self.points.shape[1], self.fits, self.functions, self.is_study * 1)
        words = (*numbers, self.has_new_points * 1, self.family)
        Path("settings").write_text(" ".join(map(str, words)) + "\n")

    @staticmethod
    def load() -> "PeerProblem":
        return PeerProblem(**np.load("problem.npz"))
