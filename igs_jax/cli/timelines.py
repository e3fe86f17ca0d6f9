"""Each run's time or angle, from a column or from the names of the runs' columns."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import listing
from ..api.refusals import refuse
from ..io.dates import DateError, date_text, days_of, duration_of
from ..plots.line_charts import numbers_in
from .modelling import will_tune
from .options import Request
from .runs import Run, Runs, is_number

COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
LIKE_A_DATE = re.compile(r"\d+([-/.])\w+\1\d+|\d{4}-\d\d$|\d:\d\d|[A-Za-z]{3}\.?,? \d+,? ?\d\d")


class Timeline(NamedTuple):
    name: str
    t: np.ndarray  # of the table's runs, and then of those that --at adds
    measured: int  # the number of the table's
    is_date: bool
    period: float | None
    alpha: np.ndarray | None = None  # of each, if it is not one number

    def alpha_at(self, t: np.ndarray, constant: float) -> np.ndarray:
        if self.alpha is None:
            return np.full(len(t), constant)
        order = np.argsort(self.t[: len(self.alpha)])
        return np.interp(t, self.t[order], self.alpha[order])


def times_in(texts: Sequence[str], is_date: bool, flag: str) -> list[float]:
    """Each text is one t, or a list with commas."""
    if is_date:
        items = [part for text in texts for part in re.split(r",(?! \d{4}(?![-/.\d]))", text)]
        try:
            return days_of(items).tolist() if items else []
        except DateError as error:
            raise ValueError(f"{flag}: the runs have dates, but {error}") from None
    items = [part for text in texts for part in text.split(",")]
    if bad := [item for item in items if not (is_number(item) and np.isfinite(float(item)))]:
        raise ValueError(f"{flag} has {bad[0]!r}, but the runs are along numbers")
    return [*map(float, items)]


def _from_column(runs: Runs, name: str) -> tuple[np.ndarray, bool]:
    table = runs.table
    if len(runs) > len(runs.blocks.first):
        raise ValueError(
            f"--along takes one column of readings beside {name!r}, but --value names several"
        )
    texts, first, label = np.unique(table.text(name), return_index=True, return_inverse=True)
    is_date = not table.holds_numbers(table.find(name))
    is_date |= all(COMPACT_DATE.fullmatch(text) for text in texts)
    try:
        column = days_of(texts.tolist())[label] if is_date else table[name]
    except DateError as error:
        line = table.lines[first[error.index]]
        raise ValueError(f"{table.path}, column {name!r}, line {line}: {error}") from None
    t = runs.blocks.gather(table, name, column, "run")
    if np.isnan(t).any():
        line = table.lines[runs.blocks.first[np.isnan(t).argmax()]]
        raise ValueError(f"{table.path}, column {name!r}, line {line}: the run has no value here")
    return t, is_date


def _from_headers(runs: Runs, name: str) -> tuple[np.ndarray, bool]:
    table = runs.table
    if len(runs.blocks.first) > 1 or len(runs) < 2:
        table.find(name)  # It raises, and lists the columns.
    headers = [table.names[run.column] for run in runs.each]
    bare = [re.sub(r"\s*[\[(][^\d]*[\])]$", "", header) for header in headers]
    dates = [re.sub(r"^.*[_=]", "", each) for each in bare]
    if all(LIKE_A_DATE.search(each) or COMPACT_DATE.fullmatch(each) for each in dates):
        try:
            return days_of(dates), True
        except DateError as error:
            raise ValueError(f"{table.path}, column {headers[error.index]!r}: {error}") from None
    if (numbers := numbers_in(bare)) is None:
        raise ValueError(
            f"{table.path}: there is no column {name!r}, so the names of the columns to smooth "
            f"must differ only in a number or a date. They are {listing(map(repr, headers), 12)}."
        )
    return numbers, False


def _period(text: str | None, is_date: bool) -> float | None:
    if text is None:
        return None
    period = duration_of(text) if is_date else float(text) if is_number(text) else None
    if period is None or not 0 < period < np.inf:
        form = "a duration such as 24h, 7d or 1y" if is_date else "a positive number"
        raise ValueError(f"--period is {text!r}, but must be {form}")
    return period


def _check_flags(request: Request) -> None:
    model, campaign = request.model, request.campaign
    if campaign.along is None:
        if campaign.at or campaign.period is not None:
            raise ValueError("--at and --period need --along")
        return
    if not will_tune(model):
        raise ValueError(
            "--along learns how the field varies, so it cannot go with --no-tune, --lam or "
            "--penalty laplace-beltrami"
        )
    names = {"along": "--along", "balance": "--balance", "own penalties": "--no-share-penalty"}
    is_alone = campaign.share_penalty is False
    refuse("along", bool(model.balance) and "balance", is_alone and "own penalties", names=names)


def with_timeline(runs: Runs, request: Request) -> tuple[Runs, Timeline | None]:
    """Each t of --at becomes one more run, which has no readings."""
    _check_flags(request)
    if (name := request.campaign.along) is None:
        return runs, None
    table = runs.table
    if runs.unreadable:
        raise ValueError(next(iter(runs.unreadable.values())))
    if len({run.unit for run in runs.each}) > 1:
        raise ValueError(f"{table.path}: with --along, the columns to smooth must be in one unit")
    is_long = bool(table.matches(name))
    t, is_date = (_from_column if is_long else _from_headers)(runs, name)
    asked = times_in(request.campaign.at, is_date, "--at")
    period = _period(request.campaign.period, is_date)
    line = Timeline(name, np.append(t, asked), len(t), is_date, period)
    if (alpha := request.loads.alpha) is not None and not is_number(alpha):
        if alpha == name or (is_long and table.matches(alpha) == table.matches(name)):
            line = line._replace(alpha=line.t * (table.factor_to("deg", name) if is_long else 1))
        else:
            line = line._replace(alpha=runs.by_run(alpha, "--alpha", "deg"))
    like = runs.each[0]
    labels = [date_text(each) if is_date else f"{each:.12g}" for each in line.t]
    each = runs.each
    if not is_long:  # The columns are one field.
        like = like._replace(field=re.sub(r"[\W_]*\d.*", "", like.field) or "field")
        each = [run._replace(label=label) for run, label in zip(each, labels)]
    added = [
        Run(f"{like.field}, {name} = {label}", label, *like[2:4], -1, *like[5:])
        for label in labels[len(t) :]
    ]
    values = np.pad(runs.values, ((0, len(added)), (0, 0)), constant_values=np.nan)
    return dataclasses.replace(runs, each=each + added, values=values, is_campaign=True), line
