"""Run a study's repetitions in chunks, and gather their results."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._arrays import AnyArray, outside_transforms
from ..geometry.sites import Sites
from ..runtime import loops
from ..runtime.compiling import runs_at_once
from ..runtime.memory import check_bytes
from ..runtime.sharding import Devices
from ..runtime.user_code import Fingerprinted
from .draws import Population, draw_samples
from .repetitions import Chunk
from .results import FieldSums, Records, Study, study_of, warn_of_failures

RECORD_FLOATS = 40  # that a study keeps of each repetition


class Schedule(NamedTuple):
    """Which repetitions to run, and how."""

    key: Array
    repetitions: int
    chunk_size: int | None
    progress: bool | Callable[[int], Any] | None
    devices: Devices | None


class Runner(NamedTuple):
    """One method's way from a chunk of draws to its errors."""

    run: Callable[[Chunk], tuple[FieldSums, Records]]
    chunk_size: int
    at: Sites
    truth: Float[AnyArray, " M"]
    is_traced: bool  # so that the host cannot loop over the chunks
    statistic_floats: int = 0  # for each repetition
    first_error: Callable[[], str] = str  # that a user's estimator has raised so far


@contextlib.contextmanager
def _progress(
    wanted: bool | Callable[[int], Any] | None, total: int
) -> Iterator[Callable[[int], Any]]:
    if callable(wanted):
        yield wanted
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    shown = console.is_terminal or console.is_jupyter if wanted is None else wanted
    with Progress(console=console, disable=not shown, transient=wanted is None) as bar:
        task = bar.add_task("Repetitions", total=total)
        yield lambda done: bar.update(task, completed=done)


def repeat(population: Fingerprinted[Population], runner: Runner, schedule: Schedule) -> Study:
    """Draw and fit the repetitions, a chunk at a time."""
    key, repetitions, _, progress, devices = schedule
    kept, size = RECORD_FLOATS + runner.statistic_floats, runner.chunk_size
    check_bytes(16.0 * kept * repetitions, f"a study of {repetitions:,} repetitions", "Run fewer.")
    numbers = np.arange(-(-repetitions // size) * size).reshape(-1, size)

    def run(some: AnyArray) -> tuple[FieldSums, Records]:
        samples = draw_samples(population, key, some, devices)
        return runner.run(Chunk(samples, some, some < repetitions))

    def add(sums: FieldSums, some: AnyArray) -> tuple[FieldSums, Records]:
        added, records = run(some)
        return sums.plus(added), records

    def concluded(sums: FieldSums, chunks: Records) -> Study:
        records = jax.tree.map(
            lambda x: x.reshape(numbers.size, *x.shape[2:])[:repetitions], chunks
        )
        warn_of_failures(records.summaries.status, runner.first_error())
        return study_of(sums, records, runner.at, runner.truth, jax.random.key_data(key))

    sums, chunks = FieldSums.zero(len(runner.at)), []
    if runner.is_traced or not runs_at_once(population, key):
        return concluded(*loops.scan(jax.checkpoint(add), sums, numbers))
    with _progress(progress, repetitions) as report, outside_transforms():
        running = run(numbers[0])
        for done, following in enumerate([*numbers[1:], None], 1):
            # The device gets its next chunk before the host waits for this one.
            finished, running = running, None if following is None else run(following)
            added, records = jax.device_get(finished)
            sums = sums.plus(added)
            chunks.append(records)
            report(min(done * size, repetitions))
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *chunks)
        return jax.device_put(concluded(sums, stacked))
