"""Tables of readings, as people save them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import listing
from ..geometry.units import METRES, unit_named
from .files import PathLike, atomic, readable
from .table_header import find_table
from .table_numbers import evident_marks, marks_of, parse_column
from .table_rows import Row, decode, sheet_rows, split_text
from .tecplot import is_tecplot, tecplot_table

MAX_TABLE_BYTES = 2**30


def _name_and_unit(header: str) -> tuple[str, str]:
    match = re.fullmatch(r"(.+?)\s*[\[(](.*)[\])]", header.strip(), re.DOTALL)
    return (match[1], match[2].strip()) if match else (header.strip(), "")


def _key(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def _axis_of(header: str) -> tuple[str, str] | None:
    """The axis that a header such as X, Points:0, CoordinateX or x_mm stands for, and any unit in it."""
    name = _key(_name_and_unit(header)[0])
    if match := re.fullmatch(r"(?:points?|coordinates?|position)[: ]?([012])", name):
        return "xyz"[int(match[1])], ""
    word = r"(?:points?|coord(?:inate)?s?|pos(?:ition)?)"
    match = re.fullmatch(rf"(?:{word}[ .:-]?)?([xyz])(?:[ .-]?{word})?(?:(?: | ?/ ?| in )(\w+))?", name)
    return (match[1], match[2] or "") if match and (not match[2] or unit_named(match[2])) else None


class Table:
    """A table's cells as text. `table[name]` gives a column as floats, with NaN where a reading is missing.

    A name matches whatever its case, its spaces and a unit in brackets.

    Attributes:
        names: The columns' headers. Without a header row they are "1", "2" and so on.
        lines: The file's line number of each row.
    """

    def __init__(self, path: Path, names: list[str], units: list[str], rows: list[Row], decimal: str | None) -> None:
        import pandas as pd

        self.names, self.lines = names, np.array([line for line, _ in rows])
        self._path, self._decimal = path, decimal
        self._units = [unit.strip("[]() ") or _name_and_unit(name)[1] for name, unit in zip(names, units)]
        self._cells = pd.DataFrame([cells for _, cells in rows], index=self.lines, dtype=object)
        self._marks = evident_marks(cell for _, cells in rows[:1000] for cell in cells)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._numbers(self._find(name))

    def _numbers(self, index: int) -> np.ndarray:
        return parse_column(
            self._cells[index], f"{self._path}, column {self.names[index]!r}", self._decimal, self._marks
        )

    def _only(self, found: list[int], name: str) -> int:
        if len(found) > 1:
            raise ValueError(
                f"{self._path}: {name!r} could mean the columns {[k + 1 for k in found]}: rename all but one"
            )
        if not found:
            raise ValueError(
                f"{self._path}: there is no column {name!r}. The columns are {listing(map(repr, self.names), 40)}."
            )
        return found[0]

    def _matches(self, name: str) -> list[int]:
        for form in (str.strip, _key, lambda header: _key(_name_and_unit(header)[0])):
            if found := [k for k, header in enumerate(self.names) if form(header) == form(name)]:
                return found
        return [k for k, header in enumerate(self.names) if (_axis_of(header) or "?")[0] == name.lower()]

    def _find(self, name: str) -> int:
        return self._only(self._matches(name), name)

    def _holds_numbers(self, index: int) -> bool:
        return any(marks_of(cell) for cell in self._cells[index].iloc[:1000])

    def text(self, name: str) -> np.ndarray:
        """A column as text."""
        return self._cells[self._find(name)].to_numpy(str)

    def coordinates(self, names: Sequence[str] = ("x", "y", "z"), unit: str | None = None) -> np.ndarray:
        """The points, (N, len(names)). A column whose header or units row names its unit is converted to `unit`."""
        columns = []
        for index in map(self._find, names):
            own = unit_named(self._units[index] or (_axis_of(self.names[index]) or ("", ""))[1])
            columns.append(self._numbers(index) * (METRES[own] / METRES[unit] if own and unit else 1))
        return np.column_stack(columns)

    def _write(self, path: PathLike, added: Mapping[str, Any]) -> None:
        """Write a CSV file of this table's columns and the added ones."""
        columns = []
        for index, (name, unit) in enumerate(zip(self.names, self._units)):
            cells = self._cells[index]
            if re.search(r"\d[,dD]", "\n".join(cells)) and self._holds_numbers(index):
                try:
                    cells = self._numbers(index)
                except ValueError:
                    cells = self._cells[index]
            columns.append((f"{name} [{unit}]" if unit and not _name_and_unit(name)[1] else name, np.asarray(cells)))
        for name, column in added.items():
            while name in self.names:
                name += "_new"
            columns.append((name, np.asarray(column)))
        write_csv(path, columns)


def _inert(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{text}" if text[:1] in tuple("=+-@\t\r") and not marks_of(text) else text


def write_csv(path: PathLike, columns: Sequence[tuple[str, Any]]) -> None:
    import pandas as pd

    arrays = [np.asarray(column) for _, column in columns]
    frame = pd.DataFrame({k: [_inert(c) for c in a] if a.dtype.kind in "OU" else a for k, a in enumerate(arrays)})
    with atomic(path) as scratch:
        frame.to_csv(scratch, header=[_inert(name) for name, _ in columns], index=False, encoding="utf-8")


def read_table(
    path: PathLike, *, encoding: str | None = None, decimal: str | None = None, sheet: str | None = None
) -> Table:
    """Read CSV, TSV, whitespace-separated text, Tecplot ASCII point zones or xlsx.

    The delimiter, decimal mark, header and units row are found from the content. Where that leaves real
    doubt, the error names the line and the option that settles it.

    Args:
        path: The file.
        encoding: The text's encoding. By default a byte-order mark decides, then UTF-8, then Windows-1252.
        decimal: "." or ",".
        sheet: The name of a workbook's sheet.
    """
    path = readable(path, MAX_TABLE_BYTES)
    if decimal not in (None, ".", ","):
        raise ValueError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    with path.open("rb") as stream:
        head = stream.read(4)
    try:
        if head == b"\xd0\xcf\x11\xe0":
            raise ValueError("this is an old or encrypted Excel file. Save it as plain xlsx or CSV.")
        if head == b"PK\x03\x04":
            names, units, rows = find_table(sheet_rows(path, sheet), keeps_places=True)
        elif is_tecplot(text := decode(path, encoding)):
            names, rows = tecplot_table(text)
            units = [""] * len(names)
        else:
            names, units, rows = find_table(*split_text(text))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return Table(path, names, units, rows, decimal)
