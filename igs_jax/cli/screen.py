"""What every command shares: JAX's settings, progress, and errors in one line."""

import contextlib
import json
import math
import re
import signal
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import typer
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from . import compile_cache

LOG_SECONDS = 30


def plain(text: Any, style: str = "") -> Text:
    """Make users' text safe to print, so that neither markup nor control codes act."""
    return Text(re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", str(text)), style)


def _strict(value: Any) -> Any:
    """Convert a result to strict JSON, which has no NaN."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(document: Any) -> str:
    return json.dumps(_strict(document), indent=2) + "\n"


class Screen:
    """The command's console. Results go to standard output, and all else to standard error."""

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self.warnings: list[str] = []
        self._warned: set[str] = set()
        self.subject: str | None = None  # the run that a warning would be about
        self.out = Console(highlight=False)
        self.err = Console(stderr=True, highlight=False, soft_wrap=True)
        if not self.out.is_terminal:
            self.out.width = max(self.out.width, 120)
        columns = (
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            TimeElapsedColumn(),
        )
        self.progress = Progress(
            *columns,
            console=self.err,
            transient=True,
            redirect_stdout=False,
            disable=not self.err.is_terminal,
        )
        self.task = self.progress.add_task("Starting")
        self._step = ""
        self._shown_at = time.monotonic()

    def step(self, text: str) -> None:
        self._step = text
        self._shown_at = time.monotonic()
        self.progress.update(self.task, description=plain(text).plain)
        if self.err.is_terminal:
            self.progress.start()

    def detail(self, text: str) -> None:
        """Show how the step is going. A log gets a line now and then, if the step is long."""
        line = plain(f"{self._step}. {text}")
        self.progress.update(self.task, description=line.plain)
        if not self.err.is_terminal and time.monotonic() - self._shown_at > LOG_SECONDS:
            self._shown_at = time.monotonic()
            self.err.print(line)

    def done(self) -> None:
        if self.err.is_terminal:
            self.progress.stop()

    def warn(self, text: Any, *_: Any, **__: Any) -> None:
        if compile_cache.drop_damaged_entry(str(text)) or str(text) in self._warned:
            return
        self._warned.add(str(text))
        text = f"{text} (first in {self.subject!r})" if self.subject else str(text)
        self.warnings.append(text)
        self.err.print(plain(f"warning: {text}", "yellow"))

    def say(self, text: str, style: str = "") -> None:
        self.done()
        if not self.as_json:
            self.out.print(plain(text, style), soft_wrap=True)

    def table(self, title: str, rows: Sequence[Sequence[Any]], head: Sequence[str] = ()) -> None:
        self.say("")
        self.say(title, "bold")
        table = Table(box=None, show_header=bool(head))
        for name in head or [""] * len(rows[0]):
            table.add_column(plain(name), overflow="fold")
        for row in rows:
            table.add_row(*map(plain, row))
        if not self.as_json:
            self.out.print(table)

    def result(self, document: Any) -> None:
        self.done()
        if self.as_json:
            print(to_json(document), end="")


@contextlib.contextmanager
def _configured_jax() -> Iterator[None]:
    import jax

    from ..runtime.compiling import running_seldom

    jax.config.update("jax_enable_x64", True)
    compile_cache.enable()
    with running_seldom():
        yield


@contextlib.contextmanager
def _stopping_in_order() -> Iterator[None]:
    """Take a request to end, as from a job's scheduler or a closed terminal, for Ctrl-C."""
    with contextlib.ExitStack() as stack:
        names = (
            ("SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
        )
        for number in filter(None, (getattr(signal, name, None) for name in names)):
            if signal.getsignal(number) == signal.SIG_DFL:  # nohup has SIGHUP ignored.
                stack.callback(
                    signal.signal, number, signal.signal(number, signal.default_int_handler)
                )
        yield


@contextlib.contextmanager
def running(as_json: bool) -> Iterator[Screen]:
    screen = Screen(as_json)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = screen.warn
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # Other libraries' affairs.
            screen.step("Starting")
            with _stopping_in_order(), _configured_jax():
                yield screen
    except (ValueError, OSError, ImportError, MemoryError, RuntimeError) as error:
        screen.done()
        screen.err.print(plain(f"error: {error}", "red"))
        raise typer.Exit(1) from None
    except KeyboardInterrupt:
        screen.done()
        screen.err.print(plain("Interrupted. No results are left half written.", "red"))
        raise
    finally:
        screen.done()
