"""Each run's time or angle, from a column or from the names of the runs' columns."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import listing
from .._refusals import refuse
from ..times.dates import are_clocks, date_text
from ..times.grammar import (
    TimeError,
    Times,
    checked_form,
    dates_in_digits,
    read_dates,
    read_names,
    read_period,
)
from .modelling import will_tune
from .options import Request
from .runs import Grouping, Run, Runs, is_number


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


def times_in(texts: Sequence[str], is_date: bool, form: str | None) -> list[float]:
    """Read the values of --at. Each text is one t, or a list with commas."""
    if is_date:
        # These commas belong to a date, as in "Fri, 2 April" or "April 2, 2024".
        between = r"(?<![A-Za-z]{3}),(?! \d{4}(?![-/.\d]))"
        items = [part for text in texts for part in re.split(between, text)]
        try:
            return [read_dates([item], form).t[0] for item in items]
        except TimeError as error:
            raise ValueError(f"--at: the runs have dates, but {error}") from None
    items = [part for text in texts for part in text.split(",")]
    if bad := [item for item in items if not (is_number(item) and np.isfinite(float(item)))]:
        raise ValueError(f"--at has {bad[0]!r}, but the runs are along numbers")
    return [*map(float, items)]


def _from_column(runs: Runs, name: str, form: str | None) -> Times:
    table = runs.table
    if len(runs) > len(runs.blocks.first):
        raise ValueError(
            f"--along takes one column of readings beside {name!r}, but --value names several"
        )
    label, first = Grouping.by(table.text(name))
    texts = table.text(name)[first].tolist()
    try:
        is_text = not table.holds_numbers(table.find(name))
        dates = read_dates(texts, form) if is_text else dates_in_digits(texts, form)
    except TimeError as error:
        line = table.lines[first[error.index]]
        raise ValueError(f"{table.path}, column {name!r}, line {line}: {error}") from None
    t = runs.blocks.gather(table, name, table[name] if dates is None else dates.t[label], "run")
    if np.isnan(t).any():
        line = table.lines[runs.blocks.first[np.isnan(t).argmax()]]
        raise ValueError(f"{table.path}, column {name!r}, line {line}: the run has no value here")
    return Times(t, False) if dates is None else dates._replace(t=t)


def _from_headers(runs: Runs, name: str, form: str | None) -> Times:
    table = runs.table
    if len(runs.blocks.first) > 1 or len(runs) < 2:
        table.find(name)  # It raises, and lists the columns.
    headers = [table.names[run.column] for run in runs.each]
    try:
        times = read_names([re.sub(r"\s*[\[(][^\d]*[\])]$", "", each) for each in headers], form)
    except TimeError as error:
        raise ValueError(f"{table.path}, column {headers[error.index]!r}: {error}") from None
    if times is None:
        raise ValueError(
            f"{table.path}: there is no column {name!r}, so the names of the columns to smooth "
            f"must differ only in a number or a date. They are {listing(map(repr, headers), 12)}."
        )
    return times


def _check_flags(request: Request) -> None:
    model, campaign = request.model, request.campaign
    if campaign.along is None:
        if campaign.at or campaign.period is not None:
            raise ValueError("--at and --period need --along")
        if campaign.time_form is not None:
            raise ValueError("--time-form needs --along")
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
    """Find each run's t. Each t of --at becomes one more run, which has no readings."""
    _check_flags(request)
    if (name := request.campaign.along) is None:
        return runs, None
    table = runs.table
    if runs.unreadable:
        raise ValueError(next(iter(runs.unreadable.values())))
    if len({run.unit for run in runs.each}) > 1:
        raise ValueError(f"{table.path}: with --along, the columns to smooth must be in one unit")
    is_long = bool(table.matches(name))
    campaign = request.campaign
    form = checked_form(campaign.time_form, campaign.period)
    t, is_date, order = (_from_column if is_long else _from_headers)(runs, name, form)
    asked = np.array(times_in(campaign.at, is_date, order or form))
    is_clock = is_date and are_clocks(t)
    asked += is_clock and form == "overnight" and asked < t.min()
    period = None if campaign.period is None else read_period(campaign.period, is_date)
    line = Timeline(name, np.append(t, asked), len(t), is_date, period)
    if (alpha := request.loads.alpha) is not None and not is_number(alpha):
        if alpha == name or (is_long and table.matches(alpha) == table.matches(name)):
            line = line._replace(alpha=line.t * (table.factor_to("deg", name) if is_long else 1))
        else:
            line = line._replace(alpha=runs.by_run(alpha, "--alpha", "deg"))
    like = runs.each[0]
    labels = [date_text(each, is_clock) if is_date else f"{each:.12g}" for each in line.t]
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
