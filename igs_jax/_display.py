"""Results as text for a terminal, and as tables for a notebook."""

from collections.abc import Callable, Sequence
from html import escape
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ._arrays import is_traced

Rows = Sequence[Sequence[str]]
EDGE_ROWS = 10  # A long table shows so many rows at each end.


def has_numbers(tree: Any) -> bool:
    """Whether a pytree can be printed: its leaves are no tracers, shapes or other stand-ins."""
    return not is_traced(tree) and all(map(eqx.is_array_like, jax.tree.leaves(tree)))


def shortened(head: Sequence[str], count: int, row: Callable[[int], Sequence[str]]) -> Rows:
    """The head and `row(k)` for each k, with a row of dots for the middle of a long table."""
    if count <= 2 * EDGE_ROWS + 1:
        return [head, *map(row, range(count))]
    first, last = range(EDGE_ROWS), range(count - EDGE_ROWS, count)
    return [head, *map(row, first), ["..."] * len(head), *map(row, last)]


def in_columns(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(rows: Rows, caption: str = "", has_header: bool = True) -> str:
    """A table whose first column names its rows. Any text in it stays text."""

    def line(row: Sequence[str], heads: int) -> str:
        cells = [f"<th>{escape(text)}</th>" for text in row[:heads]]
        cells += [f"<td style='text-align: left'>{escape(text)}</td>" for text in row[heads:]]
        return f"<tr>{''.join(cells)}</tr>"

    lines = [line(row, len(row) if has_header and not k else 1) for k, row in enumerate(rows)]
    title = f"<caption>{escape(caption)}</caption>" if caption else ""
    return f"<table>{title}{''.join(lines)}</table>"


def _field_text(value: Any) -> str:
    if not eqx.is_array(value):
        return "a function" if callable(value) else str(value)
    flat = np.ravel(value)
    numbers = ", ".join(str(each) if flat.dtype == bool else f"{each:.4g}" for each in flat)
    return f"({numbers})" if np.ndim(value) else numbers


def _is_short(value: Any) -> bool:
    if isinstance(value, eqx.Module):
        return callable(value)
    return value is not None and sum(map(np.size, jax.tree.leaves(value))) <= 9


def fields_of(module: eqx.Module) -> Rows:
    """The names and values of those public fields that fit in a line."""
    fields = {k: v for k, v in vars(module).items() if not k.startswith("_") and _is_short(v)}
    if (
        np.array_equal(fields.get("stretch", 0), 1)
        or getattr(module, "anisotropy", None) is not None
    ):
        fields = {k: v for k, v in fields.items() if k not in ("stretch", "direction")}
    return [(name, _field_text(value)) for name, value in fields.items()]


def describe(module: eqx.Module) -> str:
    """A module, such as a penalty, with its numbers in one line."""
    if is_traced(module):
        return eqx.tree_pformat(module)
    return f"{type(module).__name__}({', '.join(map('='.join, fields_of(module)))})"
