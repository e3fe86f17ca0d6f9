"""Find a table's columns by name, read their cells as numbers or labels, and write CSV."""

import contextlib
import copy
import csv
import functools
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from .._arrays import listing
from .._errors import warn
from ..geometry.units import unit_named
from ..model.labels import Labels
from ..times.dates import as_days, moments_of
from ..times.grammar import TimeError
from .files import PathLike, atomic
from .sentinels import sentinels
from .table_numbers import evident_marks, is_missing, marks_of, parse_column
from .table_units import BARE_UNIT, conversion, parse_unit

CELLS_AT_ONCE = 1_000_000
XYZ = ("x", "y", "z")

Column = str | int | np.integer


@functools.lru_cache(maxsize=2**15)
def _name_and_unit(header: str) -> tuple[str, str]:
    """Split a header into its name and its unit.

    The brackets of Position[X] or Velocity[0] hold a component, and no unit.
    """
    header = header.strip()
    match = re.fullmatch(
        r"(.+?(?:\[[xyzXYZij012]\])?)\s*(?!\[[xyzXYZij012]\]$)[\[(](.*)[\])]", header, re.DOTALL
    )
    return (match[1], match[2].strip()) if match else (header, "")


@functools.lru_cache(maxsize=2**15)
def _key(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


@functools.lru_cache(maxsize=2**15)
def _as_number(header: str) -> float | str:
    """A header as a number if it is one, so that 4 finds the column 4.0, or 4,0."""
    name = _name_and_unit(header)[0].replace("−", "-")
    is_number = re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)", name)
    return float(name.replace(",", ".")) if is_number else header


class _NamedAxis(NamedTuple):
    letter: str
    unit: str


def _axis_of(header: str) -> _NamedAxis | None:
    """The axis that a header such as X, Points:0, Position[X] (m) or x_mm stands for."""
    word = r"(?:points?|coord(?:inate)?s?|pos(?:ition)?|centroid)"
    name = _key(_name_and_unit(header)[0])
    if match := re.fullmatch(rf"{word}[: ]?\[?([012])\]?", name):
        return _NamedAxis("xyz"[int(match[1])], "")
    match = re.fullmatch(
        rf"(?:{word}[ .:-]?)?\[?([xyz])\]?(?:[ .-]?{word})?(?:(?: | ?/ ?| in )(\w+))?", name
    )
    if match is None or (match[2] and not unit_named(match[2])):
        return None
    return _NamedAxis(match[1], match[2] or "")


class Spreadsheet:
    """A table's cells, with its columns' names and units. A `Table` shows one to users."""

    _cells: np.ndarray
    _parsed: dict[int, np.ndarray]  # the columns that have been read as numbers

    def __init__(
        self,
        path: Path,
        names: list[str],
        units: list[str],
        lines: np.ndarray,
        cells: np.ndarray,
        decimal: str | None = None,
    ) -> None:
        """Take `cells` as a matrix of text, or of floats."""
        self.path = path
        self.names = names
        self.lines = lines
        self.units = [
            unit.strip("[]() ") or _name_and_unit(name)[1] for name, unit in zip(names, units)
        ]
        self._decimal = decimal
        self._cells = cells
        self._is_text = cells.dtype != float
        self._marks = evident_marks(cells[:1000].ravel().tolist()) if self._is_text else set()
        self._parsed = {}
        self._checked: set[int] = set()  # for sentinels
        self._known_matches: dict[str, list[int]] = {}

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, name: Column) -> np.ndarray:
        if components := self.components(name):
            return np.column_stack([self[k] for k in components])
        index = self.find(name)
        column = self._numbers(index)
        if (odd := sentinels(column)).any() and index not in self._checked:
            warn(
                f"{self.path}, column {self.names[index]!r}: {column[odd][0]:g} is taken as a mark "
                f"for a missing reading: line {listing(self.lines[odd], 24)}"
            )
        self._checked.add(index)
        return np.where(odd, np.nan, column)

    def text(self, name: Column) -> np.ndarray:
        """A column as text."""
        return self._texts(self.find(name))

    def coordinates(self, names: Sequence[Column] = XYZ, unit: str | None = None) -> np.ndarray:
        """The points, (N, len(names)). A column that names its own unit is converted to `unit`."""
        if names is XYZ and self.matches("x") and not self.matches("z"):
            present = "('x', 'y')" if self.matches("y") else "('x',)"
            raise ValueError(
                f"{self.path}: there is no column 'z' among {listing(map(repr, self.names), 40)}. "
                f"For a geometry with fewer coordinates, pass their names: coordinates({present})."
            )
        if unit is None:  # Then the columns must at least agree with each other.
            unit = next((own for own in map(self.unit_of, names) if unit_named(own)), "")
        return np.column_stack([self[name] * self.factor_to(unit, name) for name in names])

    def subset(self, rows: np.ndarray) -> Self:
        """A table of some rows, whose numbers are read as they are in the whole."""
        part = copy.copy(self)
        part.lines = self.lines[rows]
        part._cells = self._cells[rows]
        part._parsed = {index: column[rows] for index, column in self._parsed.items()}
        return part

    def _texts(self, index: int) -> np.ndarray:
        return np.array(self._cells[:, index].tolist(), str)

    def _numbers(self, index: int) -> np.ndarray:
        if not self._is_text:
            return self._cells[:, index].copy()
        if index not in self._parsed:
            where = f"{self.path}, column {self.names[index]!r}"
            cells = self._cells[:, index].tolist()
            self._parsed[index] = parse_column(cells, self.lines, where, self._decimal, self._marks)
        return self._parsed[index].copy()

    def labels(self, name: Column) -> Labels:
        """A column as the labels of a factor or a random effect."""
        texts, index = np.unique(self.text(name), return_inverse=True)
        return Labels.of_cells(np.where([*map(is_missing, texts.tolist())], "", texts)[index])

    def covariate(self, name: Column) -> np.ndarray:
        """A column as numbers, or as dates if that is what it holds."""
        if self.holds_numbers(self.find(name)):
            return self[name]
        cells = [None if is_missing(cell) else cell for cell in self.text(name).tolist()]
        try:
            days = as_days(np.array(cells, object))
        except TimeError as error:
            where = f"{self.path}, column {self.names[self.find(name)]!r}"
            raise ValueError(
                f"{where}, line {self.lines[error.index]}: a covariate must hold numbers or dates, "
                f"but {error}"
            ) from None
        return moments_of(days)

    def holds_numbers(self, index: int) -> bool:
        return not self._is_text or any(map(marks_of, self._cells[:1000, index]))

    def matches(self, name: str) -> list[int]:
        """The columns that a name could mean. Of columns that agree in every cell, the first."""
        if name not in self._known_matches:
            self._known_matches[name] = self._search(name)
        return self._known_matches[name]

    def components(self, name: Column) -> list[int]:
        """The columns U:0, U:1 and so on of the vector U, unless the name is one column's."""
        if not isinstance(name, str) or self.matches(name):
            return []
        stems = [re.fullmatch(r"(.*):-?\d[\d.e+-]*", _name_and_unit(own)[0]) for own in self.names]
        wanted = _key(_name_and_unit(name)[0])
        exact = [k for k, stem in enumerate(stems) if stem and stem[1] == name]
        return exact or [k for k, stem in enumerate(stems) if stem and _key(stem[1]) == wanted]

    def _search(self, name: str) -> list[int]:
        own_unit = _name_and_unit(name)[1]

        def without_unit(header: str) -> str:
            return _key(_name_and_unit(header)[0])

        for form in (str.strip, _key, without_unit, _as_number):
            found = [k for k, header in enumerate(self.names) if form(header) == form(name)]
            if form is without_unit and own_unit:
                found = [k for k in found if _key(self.units[k]) in ("", _key(own_unit))]
            if found:
                break
        else:
            axes = map(_axis_of, self.names)
            found = [k for k, axis in enumerate(axes) if axis and axis.letter == name.lower()]
        return found[:1] if all(self._agree(found[0], other) for other in found[1:]) else found

    def unit_of(self, column: Column) -> str:
        """A column's unit, from its header's brackets, the row of units or a name such as p_kPa."""
        index = self.find(column)
        axis = _axis_of(self.names[index])
        bare = BARE_UNIT.search(self.names[index])
        return self.units[index] or (axis.unit if axis else bare[1] if bare else "")

    def factor_to(self, unit: str, column: Column) -> float:
        """The factor that converts a column to this unit, which is 1 if the column names none."""
        own = self.unit_of(column)
        if (factor := conversion(own, unit) if own and unit else 1.0) is not None:
            return factor
        where = f"{self.path}, column {self.names[self.find(column)]!r}"
        if (known := parse_unit(own)) is not None and known != ("ratio", 1):
            raise ValueError(f"{where}: {own} cannot be converted to {unit}, which is needed")
        warn(f"{where}: {own!r} cannot be converted to {unit}, so the numbers are taken as {unit}")
        return 1.0

    def _agree(self, first: int, second: int) -> bool:
        if self.units[first] != self.units[second]:
            return False
        try:
            return np.array_equal(self._numbers(first), self._numbers(second), equal_nan=True)
        except ValueError:
            return np.array_equal(self._texts(first), self._texts(second))

    def find(self, column: Column) -> int:
        """A column's index. Text that names no column may give a position, counted from 1."""
        count = len(self.names)
        if not isinstance(column, str):
            if not -count <= column < count:
                raise ValueError(f"{self.path}: there is no column at index {column}, of {count}")
            return int(column) % count
        found = self.matches(column)
        position = re.fullmatch(r"#?([1-9][0-9]*)", column.strip())
        if not found and position and int(position[1]) <= count:
            if "#" not in column and any(isinstance(_as_number(n), float) for n in self.names):
                raise ValueError(
                    f"{self.path}: no column is named {column}, though some are named by numbers. "
                    f"The one at that position is {self.names[int(position[1]) - 1]!r}: pick it as "
                    f"'#{position[1]}'."
                )
            return int(position[1]) - 1
        if len(found) > 1:
            raise ValueError(
                f"{self.path}: {column!r} could mean the columns {[k + 1 for k in found]}. "
                f"Pick one by its position, as '#{found[0] + 1}'."
            )
        if not found:
            raise ValueError(
                f"{self.path}: there is no column {column!r}. "
                f"The columns are {listing(map(repr, self.names), 40)}."
            )
        return found[0]

    def write(self, path: PathLike, added: Mapping[str, Any]) -> None:
        """Write a CSV file of this table's columns and the added ones."""
        columns = []
        for index, (name, unit) in enumerate(zip(self.names, self.units)):
            cells = self._cells[:, index]
            is_odd = self._is_text and re.search(r"\d[,dD)]|[^\x00-\x7f]", "\n".join(cells))
            if is_odd and self.holds_numbers(index):
                with contextlib.suppress(ValueError):  # It is text, then, and stays as it is.
                    cells = self._numbers(index)
            has_own_unit = _name_and_unit(name)[1]
            columns.append((f"{name} [{unit}]" if unit and not has_own_unit else name, cells))
        for name, column in added.items():
            while name in self.names:
                name += "_new"
            columns.append((name, np.asarray(column)))
        write_csv(path, columns)


def _inert(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return (
        f"'{text}"
        if text[:1] in tuple("=+-@\t\r") and not (marks_of(text) or text == "-")
        else text
    )


def write_csv(path: PathLike, columns: Sequence[tuple[str, Any]]) -> None:
    """Write named columns to a CSV file, with NaN as an empty cell."""

    def cells(column: np.ndarray) -> list[Any]:
        if column.dtype.kind in "OUT":
            return [_inert(cell) for cell in column.tolist()]
        return ["" if cell != cell else cell for cell in column.tolist()]

    arrays = [np.asarray(column) for _, column in columns]
    step = max(1, CELLS_AT_ONCE // len(arrays))
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator=os.linesep)
        writer.writerow([_inert(name) for name, _ in columns])
        for start in range(0, len(arrays[0]), step):
            writer.writerows(
                zip(*(cells(each[start : start + step]) for each in arrays), strict=True)
            )
