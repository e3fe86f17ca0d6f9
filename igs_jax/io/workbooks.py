"""From an xlsx workbook to numbered rows of text cells."""

import functools
import warnings
import zipfile
from pathlib import Path
from typing import Any

from .table_numbers import UNCOMPUTED, evident_marks, marks_of
from .table_rows import Row


def _open(path: Path, stored_values: bool) -> Any:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > 2**31:
                raise ValueError("it unpacks to over 2 GB")
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            return openpyxl.load_workbook(stream, data_only=stored_values)
    except Exception as error:  # openpyxl raises many kinds.
        raise ValueError(f"this is not an xlsx workbook, or it is damaged ({error})") from None


def _text(stored: Any, written: Any, decimal: str) -> str:
    if isinstance(stored.value, float):
        return str(stored.value).replace(".", decimal)
    if stored.value is None:
        # A formula whose result is empty text has a stored type, unlike one that never ran.
        return UNCOMPUTED if written.data_type == "f" and stored.data_type == "n" else ""
    return "" if stored.data_type == "e" and stored.value == "#N/A" else str(stored.value).strip()


def _rows(stored: Any, written: Any, decimal: str | None) -> list[Row]:
    """The cells as text. A number gets the decimal mark that the text cells are read with."""
    texts = (cell for row in stored.values for cell in row if isinstance(cell, str))
    text_of = functools.partial(_text, decimal=decimal or min(evident_marks(texts), default="."))
    table = [list(map(text_of, *pair)) for pair in zip(stored.iter_rows(), written.iter_rows())]
    for merged in stored.merged_cells.ranges:
        top = table[merged.min_row - 1]
        text = top[merged.min_col - 1]
        # A merged cell holds for every row that it spans. Across columns it does so only beside
        # other cells, as a group's name: alone it is a title, and a number is one reading.
        is_group = sum(map(bool, top)) > 1 and not marks_of(text)
        last = merged.max_col if is_group else merged.min_col
        for row in table[merged.min_row - 1 : merged.max_row]:
            row[merged.min_col - 1 : last] = [text] * (last - merged.min_col + 1)
    return list(enumerate(table, 1))


def sheet_rows(path: Path, sheet: str | None, decimal: str | None) -> list[Row]:
    formulas = _open(path, stored_values=False)
    has_formulas = any(
        cell.data_type == "f"
        for each in formulas.worksheets
        for row in each.iter_rows()
        for cell in row
    )
    values = _open(path, stored_values=True) if has_formulas else formulas
    sheets = {each.title: _rows(each, formulas[each.title], decimal) for each in values.worksheets}
    filled = [
        name
        for name, rows in sheets.items()
        if any(sum(bool(marks_of(cell)) for cell in cells) > 1 for _, cells in rows)
    ]
    if sheet is None and len(filled) > 1:
        raise ValueError(f"several sheets hold numbers: {filled}. Choose one (--sheet).")
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"there is no sheet {sheet!r}. The sheets are {list(sheets)}.")
    return sheets[sheet or (filled or list(sheets))[0]]
