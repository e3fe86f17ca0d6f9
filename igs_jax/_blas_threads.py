"""Keep BLAS to one thread while small matrices are factorised on a CPU.

Its other threads gain nothing there, and once woken they spin for a tenth of a second on the cores
that XLA needs. That costs the batch that follows a third of its time.
"""

import functools
import importlib
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from . import _rehearsal
from ._jax_internals import enclosing_batch_sizes, under_batch_tracers

Result = TypeVar("Result")

FEW_ROWS = 200  # Larger matrices are factorised faster by several threads.

# The limit is the whole process's, so one caller at a time sets it and puts it back.
_LIMITING = threading.Lock()


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # JAX calls SciPy's BLAS, which must be loaded first.
    return ThreadpoolController().select(user_api="blas")


def with_threads_for(rows: int, work: Callable[[], Result]) -> Result:
    """Run compiled `work` that factorises matrices of so many rows, and wait if they are small."""
    runs_now = enclosing_batch_sizes() is not None and not _rehearsal.is_on()
    is_worthwhile = rows <= FEW_ROWS and runs_now and jax.default_backend() == "cpu"
    if not is_worthwhile or not _LIMITING.acquire(blocking=False):
        return work()
    try:
        with _libraries().limit(limits=1):
            result = work()
            jax.block_until_ready([*map(under_batch_tracers, jax.tree.leaves(result))])
            return result
    finally:
        _LIMITING.release()
