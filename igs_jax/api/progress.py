"""Show how long work is going."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

Report = Callable[[str], Any]


def quiet(_: str) -> None:
    pass


@contextlib.contextmanager
def reporting(wanted: bool | Report) -> Iterator[Report]:
    if callable(wanted) or not wanted:
        yield wanted or quiet
        return
    from rich.console import Console

    console = Console(stderr=True, highlight=False, markup=False)
    if not (console.is_terminal or console.is_jupyter):
        yield console.print
        return
    with console.status("Starting") as status:
        yield status.update
