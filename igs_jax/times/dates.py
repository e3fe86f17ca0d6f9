"""Convert between Python's dates and days since the start of 1970."""

import datetime
from typing import Any

import numpy as np

from .._arrays import is_traced
from .grammar import DAY, EPOCH, read_dates

LONGEST_ELAPSED = 100  # days


def _days(item: Any, form: str | None) -> Any:
    if isinstance(item, str):
        return read_dates([item], form).t[0]
    if isinstance(item, datetime.timedelta):
        return item / DAY
    if isinstance(item, datetime.datetime):
        return (item.replace(tzinfo=None) - EPOCH - (item.utcoffset() or 0 * DAY)) / DAY
    return (item - EPOCH.date()) / DAY if isinstance(item, datetime.date) else item


def is_date(t: Any) -> bool:
    return not is_traced(t) and (
        np.asarray(t).dtype.kind in "MU"
        or any(isinstance(item, datetime.date | str) for item in np.ravel(t)[:1])
    )


def is_in_days(t: Any) -> bool:
    """Whether these are dates or durations, which `as_days` converts."""
    return not is_traced(t) and np.asarray(t).dtype.kind in "MmOU"


def as_days(t: Any, form: str | None = None) -> Any:
    """Convert dates and durations of NumPy, pandas or Python, or their text. Numbers are kept."""
    if not is_in_days(t):
        return t
    if (array := np.asarray(t)).dtype.kind in "Mm":
        origin = np.datetime64(EPOCH) if array.dtype.kind == "M" else np.timedelta64(0, "us")
        return (array - origin) / np.timedelta64(1, "D")
    items = array.ravel().tolist()
    if items and all(isinstance(item, str) for item in items):
        return read_dates(items, form).t.reshape(array.shape)
    return np.reshape([_days(item, form) for item in items], array.shape)


def are_clocks(days: Any) -> bool:
    """Whether these were times with no date, which lie on the first days of 1970."""
    return bool(0 <= np.min(days) <= np.max(days) < LONGEST_ELAPSED and np.any(days % 1))


def date_text(days: float, is_clock: bool = False) -> str:
    """Write a number of days as a date, or as a time that may run past 24:00."""
    moment = EPOCH + datetime.timedelta(milliseconds=round(float(days) * 86_400_000))
    text = moment.isoformat(" ", "milliseconds").removesuffix(".000").removesuffix(":00")
    if is_clock and 0 <= days < LONGEST_ELAPSED:
        return f"{24 * (moment - EPOCH).days + moment.hour:02}{text[13:]}"
    return text.removesuffix(" 00:00")
