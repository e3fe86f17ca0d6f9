"""From a table's columns to the covariates of `igs fit` and `igs predict`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..io.spreadsheets import Spreadsheet
from ..model.additive import Terms
from ..model.covariates import Factor, RandomEffect, Smooth
from ..model.labels import MISSING, Labels
from ..model.terms import FactorTerm, LabelTerm, LinearTerm
from ..times.dates import as_days, moments_of
from .options import ModelFlags
from .reading import offset_column, offset_name, report_missing
from .runs import Runs
from .screen import Screen

Column = np.ndarray | Labels  # An array holds numbers or dates.


def _is_known(column: Column) -> np.ndarray:
    return np.asarray(column.codes >= 0 if isinstance(column, Labels) else ~np.isnan(column))


def rows_of(column: Column, rows: np.ndarray) -> Column:
    if isinstance(column, Labels):
        return dataclasses.replace(column, codes=column.codes[rows])
    return column[rows]


def _numbers(
    screen: Screen, table: Spreadsheet, text: str, unit: str | None, used: Any = True
) -> Column:
    """Read "COLUMN" or "log(COLUMN)", in `unit` or else in the column's own."""
    name = offset_name(table, text)
    if name != text or table.holds_numbers(table.find(name)):
        return offset_column(screen, table, text, unit or table.unit_of(name), used)
    dates = table.covariate(name)
    report_missing(screen, table, name, np.isnan(dates) & used, "which are left out")
    return dates


def _labels(screen: Screen, table: Spreadsheet, name: str, used: Any = True) -> Labels:
    labels = table.labels(name)
    report_missing(screen, table, name, ~_is_known(labels) & used, "which are left out")
    return labels


class TermColumn(NamedTuple):
    """A covariate at all places of the table."""

    term: Callable[[Any], Any]  # such as `Smooth`
    values: Column

    @property
    def is_known(self) -> np.ndarray:
        return _is_known(self.values)

    def at(self, places: np.ndarray) -> Any:
        return self.term(rows_of(self.values, places))


def _by_place(runs: Runs, name: str, column: Column) -> Column:
    if isinstance(column, Labels):
        codes = runs.by_place(name, np.where(_is_known(column), column.codes, np.nan))
        return dataclasses.replace(column, codes=np.nan_to_num(codes, nan=MISSING).astype(int))
    numbers = runs.by_place(name, as_days(column))
    return numbers if column.dtype == float else moments_of(numbers)


def term_columns(
    screen: Screen, runs: Runs, model: ModelFlags, is_used: np.ndarray
) -> dict[str, TermColumn]:
    flags = {np.asarray: model.covariate, Factor: model.factor, Smooth: model.smooth}
    columns = {}
    for term, names in (flags | {RandomEffect: model.random}).items():
        for name in names:
            if name in columns:
                raise ValueError(
                    f"{name!r} is given twice among --covariate, --factor, --smooth and --random"
                )
            if term in (Factor, RandomEffect):
                column = _labels(screen, runs.table, name, is_used)
            else:
                column = _numbers(screen, runs.table, name, None, is_used)
            columns[name] = TermColumn(term, _by_place(runs, name, column))
    return columns


def new_covariates(
    screen: Screen,
    terms: Terms | None,
    table: Spreadsheet,
    units: dict[str, str],
    renamed: Sequence[str] | None,
) -> tuple[dict[str, Column], np.ndarray]:
    """A saved fit's covariates at a table's rows, and whether each row has all that it needs.

    `units` are those that they were fitted in. `renamed` lists other columns for the linear ones.
    """
    each = () if terms is None else terms.each
    linear = [term.name for term in each if isinstance(term, LinearTerm)]
    names = renamed or (linear if terms is not None and terms.has_names else [])
    if len(names) != len(linear):
        raise ValueError(
            f"the fit has {len(linear)} covariates, but {len(names)} are named. Give each "
            "with --covariate."
        )
    sources, columns, complete = dict(zip(linear, names)), {}, np.ones(len(table), bool)
    for term in each:
        name = term.name
        if not isinstance(term, LabelTerm):
            columns[name] = _numbers(screen, table, sources.get(name, name), units.get(name))
        elif isinstance(term, FactorTerm):
            columns[name] = _labels(screen, table, name)
        elif table.matches(name):
            columns[name] = table.labels(name)
            continue
        else:
            screen.warn(f"there is no column {name!r}, so the predictions are for a new {name}")
            columns[name] = Labels.of(np.full(len(table), ""))
            continue
        complete &= _is_known(columns[name])
    return columns, complete
