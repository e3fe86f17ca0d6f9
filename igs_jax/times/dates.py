"""Convert between Python's dates and days since the start of 1970."""

import datetime
from typing import Any

import numpy as np

from .._arrays import is_traced
from .grammar import DAY, EPOCH, TimeError, read_dates

LONGEST_ELAPSED = 100  # days
MICROSECONDS = 86_400_000_000  # in a day


def is_missing(item: Any) -> bool:
    return item is None or str(item) in ("", "nan", "<NA>", "NaT")


def as_moments(item: datetime.date | np.datetime64) -> np.datetime64:
    """A date or a time as NumPy's, in UTC and in days or a finer unit."""
    if isinstance(item, datetime.datetime):
        item = item.replace(tzinfo=None) - (item.utcoffset() or 0 * DAY)
    return np.datetime64(getattr(item, "asm8", item)) + np.timedelta64(0, "D")  # pandas has ns.


def _days(item: Any, form: str | None) -> Any:
    if is_missing(item):
        return np.nan
    if isinstance(item, str):
        return read_dates([item], form).t[0]
    if isinstance(item, datetime.timedelta):
        return item / DAY
    if isinstance(item, datetime.date | np.datetime64):
        return as_days(as_moments(item))
    return as_days(item) if isinstance(item, np.timedelta64) else item


def kind_of_time(t: Any) -> str | None:
    """Whether these are of the kind "date", "duration" or "text", or None for plain numbers."""
    if not is_in_days(t):
        return None
    array = np.asarray(t)
    items = (item for item in array.flat if array.dtype != object or not is_missing(item))
    first = next(items, None)
    kinds = {
        "date": datetime.date | np.datetime64,
        "duration": datetime.timedelta | np.timedelta64,
        "text": str,
    }
    return next((name for name, kind in kinds.items() if isinstance(first, kind)), None)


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
    texts = list(dict.fromkeys(item for item in items if not is_missing(item)))
    if texts and all(isinstance(item, str) for item in texts):
        try:
            days = dict(zip(texts, read_dates(texts, form).t))
        except TimeError as error:
            raise TimeError(items.index(texts[error.index]), str(error)) from None
        return np.reshape([days.get(item, np.nan) for item in items], array.shape)
    return np.reshape([_days(item, form) for item in items], array.shape)


def moments_of(days: np.ndarray) -> np.ndarray:
    """The inverse of `as_days`, for dates."""
    return np.datetime64(EPOCH) + np.round(days * MICROSECONDS) * np.timedelta64(1, "us")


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
