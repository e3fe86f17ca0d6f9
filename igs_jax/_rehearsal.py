"""Compile a job's programs side by side, while Python traces the next ones.

A job needs each program's result to go on, so it would wait for XLA at every step. But tracing
needs only shapes. So at its first new program the job turns into a rehearsal: from there on, each
compiled call starts to compile in the background, and returns zeros. The job then runs again, in
earnest. A job whose programs are all at hand runs once.
"""

import contextlib
import contextvars
import dataclasses
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ._errors import HELD_WARNINGS, warn

Result = TypeVar("Result")


@dataclasses.dataclass
class _Attempt:
    cleanup: contextlib.ExitStack
    is_rehearsal: bool = False


_ATTEMPT: contextvars.ContextVar[_Attempt | None] = contextvars.ContextVar("attempt", default=None)


def is_on(program_is_new: bool = False) -> bool:
    """Whether compiled calls return zeros. Inside `rehearsed`, a new program starts that."""
    attempt = _ATTEMPT.get()
    if attempt is not None and program_is_new and not attempt.is_rehearsal:
        attempt.is_rehearsal = True
        attempt.cleanup.enter_context(np.errstate(all="ignore"))
    return attempt is not None and attempt.is_rehearsal


def stand_in(result: jax.ShapeDtypeStruct) -> jax.Array:
    if result.weak_type:
        return jnp.full(result.shape, result.dtype.type(0).item())
    return jax.device_put(np.zeros(result.shape, result.dtype))


def in_background(work: Callable[[], Any]) -> Future:
    """A failure is passed over, since the caller meets it again when it needs the work."""
    done: Future = Future()

    def run() -> None:
        with contextlib.suppress(Exception):
            work()
        done.set_result(None)

    threading.Thread(target=run).start()
    return done


class LastStep:
    """A job's last step. Its rehearsal goes on in the background while the job starts again."""

    def __init__(self) -> None:
        self.rehearsing: Future | None = None

    def take(self, step: Callable[[], Result]) -> Result | None:
        if is_on():
            context = contextvars.copy_context()
            self.rehearsing = in_background(lambda: context.run(step))
            return None
        if self.rehearsing is not None:
            self.rehearsing.result()
        return step()


def rehearsed(job: Callable[[], Result]) -> Result:
    """Run a job that may be run twice: it must write nothing, and use up no iterator."""
    if _ATTEMPT.get() is not None or jax.config.values["jax_disable_jit"]:
        return job()
    attempt = _Attempt(contextlib.ExitStack())
    held: list[str | Warning] = []
    try:
        with attempt.cleanup:
            attempt.cleanup.callback(_ATTEMPT.reset, _ATTEMPT.set(attempt))
            attempt.cleanup.callback(HELD_WARNINGS.reset, HELD_WARNINGS.set(held))
            result = job()
        if not attempt.is_rehearsal:
            return result
    except Exception:
        if not attempt.is_rehearsal:  # Otherwise the zeros may be to blame.
            raise
    finally:
        for message in () if attempt.is_rehearsal else held:
            warn(message)
    return job()
