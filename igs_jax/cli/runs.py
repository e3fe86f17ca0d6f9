"""Sort a table into runs, each with a value at some of one set of places."""

import dataclasses
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._arrays import first_index, listing
from .._errors import warn
from ..engineering.quantities import is_like_cp
from ..geometry.body import Body
from ..io.spreadsheets import Spreadsheet
from ..io.table_units import Measure, parse_unit
from ..model.duplicates import first_equal_rows
from ..model.labels import number_in
from .options import Request
from .reading import (
    check_column,
    columns_like,
    is_pattern,
    offset_name,
    point_columns,
    report_missing,
)
from .screen import Screen

MOST_CELLS = 50_000_000  # runs times places
MOST_WARNINGS = 12  # Missing values in more columns than this get one warning.


def labels_of(table: Spreadsheet, name: str) -> np.ndarray:
    """A column as labels.

    Labels that are one number, such as 4 and 4.0, all take the first of their spellings.
    """
    labels = table.text(name)
    texts, first, label = np.unique(labels, return_index=True, return_inverse=True)
    spellings: dict[Decimal | str, list[str]] = {}
    for text in texts[np.argsort(first)].tolist():
        number = number_in(text)
        spellings.setdefault(text if number is None else number, []).append(text)
    if merged := [" and ".join(each) for each in spellings.values() if len(each) > 1]:
        warn(f"column {name!r}: labels that are the same number count as one: {listing(merged)}")
    chosen = {text: each[0] for each in spellings.values() for text in each}
    return np.array([chosen[text] for text in texts.tolist()])[label]


class Grouping(NamedTuple):
    group: Int[np.ndarray, " rows"]
    first: Int[np.ndarray, " groups"]  # the first row of each

    @staticmethod
    def by(keys: np.ndarray) -> "Grouping":
        """Group the rows, in the order in which their keys first appear."""
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        return Grouping(np.argsort(np.argsort(first))[group], np.sort(first))

    @staticmethod
    def by_label(table: Spreadsheet, name: str) -> "Grouping":
        labels = table.text(name)
        if (blank := (labels == "") | (labels == "nan")).any():
            line = table.lines[first_index(blank)]
            raise ValueError(f"{table.path}, column {name!r}, line {line}: the label is missing")
        return Grouping.by(labels_of(table, name))

    def gather(self, table: Spreadsheet, name: str, column: np.ndarray, whole: str) -> np.ndarray:
        """Each group's number. Its rows may repeat that, or leave it out."""
        known = np.flatnonzero(~np.isnan(column))[::-1]
        numbers = np.full(len(self.first), np.nan)
        numbers[self.group[known]] = column[known]
        if (differs := ~np.isnan(column) & (column != numbers[self.group])).any():
            line = table.lines[first_index(differs)]
            raise ValueError(
                f"{table.path}, column {name!r}, line {line}: it differs from an earlier row of "
                f"the same {whole}"
            )
        return numbers


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _place_columns(table: Spreadsheet, body: Body, request: Request) -> list[str]:
    """The columns in which runs must agree to share a row of the model."""
    model = request.model
    others = [request.source.face, model.offset and offset_name(table, model.offset)]
    others += [] if model.trials is None or is_number(model.trials) else [model.trials]
    points = point_columns(table, body, request.source)[1]
    terms = [*(offset_name(table, each) for each in (*model.covariate, *model.smooth))]
    return [*points, *terms, *model.factor, *model.random, *filter(None, others)]


def _along_column(table: Spreadsheet, request: Request) -> str | None:
    along = request.campaign.along
    return along if along is not None and table.matches(along) else None


def label_column(table: Spreadsheet, request: Request) -> str | None:
    """The column that tells stacked runs apart."""
    return request.campaign.by or _along_column(table, request)


def value_columns(table: Spreadsheet, body: Body, request: Request) -> dict[int, str]:
    """Each column to smooth, with its name."""
    model = request.model
    alpha = request.loads.alpha
    used = [model.weight, model.sigma, model.groups, model.average_by, model.share]
    along = request.campaign.along
    is_column = alpha is not None and not is_number(alpha) and alpha != along
    used += [request.campaign.by, alpha if is_column else None, _along_column(table, request)]
    taken = {table.find(name) for name in [*_place_columns(table, body, request), *used] if name}

    def is_candidate(k: int) -> bool:
        return k not in taken and bool(table.names[k])

    chosen: dict[int, str] = {}
    for name in model.value:
        if components := table.components(name):
            chosen |= {k: table.names[k] for k in components}
        elif not is_pattern(table, name):
            chosen[table.find(name)] = name
        elif found := [k for k in columns_like(table, name) if is_candidate(k)]:
            chosen |= {k: table.names[k] for k in found}
        else:
            columns = listing(map(repr, table.names), 40)
            raise ValueError(
                f"{table.path}: no column matches {name!r}. The columns are {columns}."
            )
    if not model.value:
        left = filter(is_candidate, range(len(table.names)))
        chosen = {k: table.names[k] for k in left if table.holds_numbers(k)}
        if len(chosen) != 1:
            names = listing(map(repr, chosen.values()), 40) or "none is left"
            raise ValueError(f"{table.path}: choose the column to smooth with --value: {names}")
    return chosen


def _stacked(
    table: Spreadsheet, names: list[str], runs: Grouping, repeats_runs: bool
) -> tuple[Grouping, Grouping]:
    """The places and the runs. Rows share a place if they agree in these columns.

    A second reading at one place in one run is of a new place, or else of a repeat of the run.
    """

    def keys(name: str) -> np.ndarray:
        is_text = not table.holds_numbers(table.find(name))
        return 1.0 * Grouping.by(table.text(name)).group if is_text else table[name]

    alike = np.asarray(first_equal_rows(np.column_stack([*map(keys, names)])))
    pairs = alike * len(runs.first) + runs.group
    order = np.argsort(pairs, kind="stable")
    earlier = np.empty_like(order)
    earlier[order] = np.arange(len(order)) - np.searchsorted(pairs[order], pairs[order])
    if repeats_runs:
        return Grouping.by(alike), Grouping.by(runs.group * (earlier.max() + 1) + earlier)
    return Grouping.by(alike * (earlier.max() + 1) + earlier), runs


def _weights(screen: Screen, table: Spreadsheet, request: Request, units: set[str]) -> np.ndarray:
    """Each row's weight. `units` are those of the readings."""
    model = request.model
    if model.absolute_sigma and not model.sigma:
        raise ValueError("--absolute-sigma needs --sigma")
    if model.weight and model.sigma:
        raise ValueError("give --weight or --sigma, not both")
    if (name := model.weight or model.sigma) is None:
        return np.ones(len(table))
    column = table[name]
    if model.absolute_sigma:
        if len(units) > 1:
            raise ValueError("--absolute-sigma needs the columns to smooth in one unit")
        column = column * table.factor_to(min(units), name)
    if model.average_by is None:
        report_missing(screen, table, name, np.isnan(column), "which are left out")
    if model.sigma:
        check_column(table, name, column <= 0, "a standard deviation must be positive")
    check_column(table, name, column < 0, "a weight must not be negative")
    return column**-2.0 if model.sigma else column


class Run(NamedTuple):
    name: str  # in messages, and of its files
    label: str
    field: str
    column: int
    block: int  # of the rows that --by sets apart
    unit: str  # of its readings
    load_unit: str  # Pressures in several units have all of their loads in pascals.


@dataclasses.dataclass
class Runs:
    table: Spreadsheet
    places: Grouping
    blocks: Grouping
    each: list[Run]
    values: Float[np.ndarray, "runs places"]
    weights: Float[np.ndarray, "blocks places"]
    unreadable: dict[int, str]  # the error of each run whose column is not numbers
    is_campaign: bool  # or else a list of columns, which fails as a whole

    def __len__(self) -> int:
        return len(self.each)

    def rows_of(self, run: int) -> Int[np.ndarray, " places"]:
        """The table's row at each place, or −1."""
        own = np.flatnonzero(self.blocks.group == self.each[run].block)[::-1]
        rows = np.full(len(self.places.first), -1)
        rows[self.places.group[own]] = own
        return rows

    def by_place(self, name: str, column: np.ndarray) -> Float[np.ndarray, " places"]:
        return self.places.gather(self.table, name, column, "average")

    def by_run(self, text: str, flag: str, unit: str = "") -> Float[np.ndarray, " runs"]:
        """A number, or a column with one number for each run, which is converted to `unit`."""
        if is_number(text):
            return np.full(len(self), float(text))
        if not self.table.matches(text):
            raise ValueError(f"{flag} has {text!r}, which is neither a number nor a column")
        numbers = self.blocks.gather(self.table, text, self.table[text], "run")
        return numbers[[run.block for run in self.each]] * self.table.factor_to(unit, text)


def _report_gaps(screen: Screen, table: Spreadsheet, gaps: dict[str, np.ndarray]) -> None:
    if len(gaps) > MOST_WARNINGS:
        count = sum(each.sum() for each in gaps.values())
        names = listing(map(repr, gaps))
        screen.warn(f"{count} values are missing, and left out, in {len(gaps)} columns: {names}")
        return
    for name, missing in gaps.items():
        report_missing(screen, table, name, missing, "which its fit leaves out")


def _units(
    table: Spreadsheet, columns: Iterable[int], is_campaign: bool
) -> dict[int, tuple[str, str]]:
    """The units of each column's readings, and of its loads."""
    units = {k: table.unit_of(k) for k in columns}
    for k, unit in units.items():  # After Cp, brackets with no known unit hold a remark.
        is_remark = parse_unit(unit) is None and is_like_cp(table.names[k])
        units[k] = "" if is_remark or parse_unit(unit) == Measure("ratio", 1) else unit
    known = {k: found for k, unit in units.items() if (found := parse_unit(unit))}
    pressures = {k for k, unit in known.items() if unit.kind == "pressure"}
    in_pascals = pressures if len({known[k] for k in pressures}) > 1 else set()
    others = {known.get(k) for k in units if k not in in_pascals}
    if is_campaign and len(others) + bool(in_pascals) > 1:
        named = {known.get(k): repr(table.names[k]) for k in units}
        raise ValueError(
            f"{table.path}: the runs must be in one unit, or all be pressures, but the columns "
            f"{listing(named.values())} are not. Narrow --value, or name the columns one by one."
        )
    if in_pascals:
        warn("the pressures are in several units, so all of their loads are given in Pa")
    return {k: (unit, "Pa" if k in in_pascals else unit) for k, unit in units.items()}


def runs_of(screen: Screen, table: Spreadsheet, body: Body, request: Request) -> Runs:
    model = request.model
    by = label_column(table, request)
    columns = value_columns(table, body, request)
    is_campaign = by is not None or any(is_pattern(table, name) for name in model.value)
    rows = np.arange(len(table))
    blocks = Grouping(0 * rows, rows[:1]) if by is None else Grouping.by_label(table, by)
    places = Grouping(rows, rows)
    if by is not None and model.average_by is not None:
        flag = "--by" if request.campaign.by else "a column for --along"
        raise ValueError(f"--average-by cannot be combined with {flag}: give each run a column")
    if by is not None:
        names = _place_columns(table, body, request)
        places, blocks = _stacked(table, names, blocks, request.campaign.by is None)
    if model.average_by is not None:
        places = Grouping.by_label(table, model.average_by)
    shape = (len(blocks.first), len(places.first))
    if shape[0] * shape[1] * len(columns) > MOST_CELLS and by is not None:
        raise ValueError(
            f"{table.path}: {shape[0]:,} runs lie on {shape[1]:,} different points, which is too "
            "many. Check --by, or split the table."
        )

    def spread(name: str, column: np.ndarray) -> np.ndarray:
        if by is None:
            return places.gather(table, name, column, "average")[None]
        grid = np.full(shape, np.nan)
        grid[blocks.group, places.group] = column
        return grid

    labels = [""] if by is None else table.subset(blocks.first).text(by).tolist()
    units = _units(table, columns, is_campaign)
    each = []
    values = []
    unreadable = {}
    gaps = {}
    for index, field in columns.items():
        try:
            values.append(spread(field, table[index]))
        except ValueError as error:
            if not is_campaign:
                raise
            unreadable |= {len(each) + block: str(error) for block in range(shape[0])}
            values.append(np.full(shape, np.nan))
        if (
            len(each) not in unreadable
            and (missing := np.isnan(values[-1][blocks.group, places.group])).any()
        ):
            gaps[field] = missing
        for block, label in enumerate(labels):
            name = field if by is None else f"{field}, {table.names[table.find(by)]} = {label}"
            each.append(Run(name, label or field, field, index, block, *units[index]))
    _report_gaps(screen, table, gaps)
    by_row = _weights(screen, table, request, {run.unit for run in each})
    weights = np.nan_to_num(spread(model.weight or model.sigma or "", by_row))
    return Runs(table, places, blocks, each, np.vstack(values), weights, unreadable, is_campaign)
