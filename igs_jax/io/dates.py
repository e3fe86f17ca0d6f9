"""Dates and times as numbers: days since the start of 1970."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import is_traced

EPOCH = datetime.datetime(1970, 1, 1)
DAY = datetime.timedelta(days=1)
UNITS = {"s": 1 / 86400, "min": 1 / 1440, "h": 1 / 24, "d": 1.0, "y": 365.2425}
CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?", re.IGNORECASE)


def _days(item: Any) -> Any:
    if isinstance(item, str):
        return days_of([item])[0]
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


def as_days(t: Any) -> Any:
    """Dates and durations of NumPy, pandas or Python, or their text. Numbers stay as they are."""
    if is_traced(t) or (array := np.asarray(t)).dtype.kind not in "MmOU":
        return t
    if array.dtype.kind in "Mm":
        origin = np.datetime64(EPOCH) if array.dtype.kind == "M" else np.timedelta64(0, "us")
        return (array - origin) / np.timedelta64(1, "D")
    items = array.ravel().tolist()
    is_text = all(isinstance(item, str) for item in items)
    return np.reshape(days_of(items) if is_text else [*map(_days, items)], array.shape)


def date_text(days: float) -> str:
    """Times of day alone lie on the first days of 1970, and are shown without them."""
    moment = EPOCH + datetime.timedelta(milliseconds=round(float(days) * 86_400_000))
    text = moment.isoformat(" ", "milliseconds").removesuffix(".000").removesuffix(":00")
    return text[11:] if 0 <= days < 1 else text.removesuffix(" 00:00")


def duration_of(text: str) -> float | None:
    """Of text such as 24h or 1y, in days."""
    found = re.fullmatch(rf"\s*(\d+\.?\d*)\s*({'|'.join(UNITS)})\s*", text)
    return found and float(found[1]) * UNITS[found[2]]


class DateError(ValueError):
    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


def _of_clock(text: str) -> float | None:
    if (found := CLOCK.fullmatch(text)) is None:
        return None
    hours, minutes, seconds = (
        float((each or "0").replace(",", ".")) for each in found.groups()[:3]
    )
    if found[4]:
        hours = hours % 12 + 12 * (found[4].lower() == "pm")
    return (hours + minutes / 60 + seconds / 3600) / 24 if max(minutes, seconds) < 60 else None


def _numeric_order(texts: Sequence[str]) -> bool:
    """Whether the day comes first in dates such as 03/04/2024. One date must show that."""
    found = [re.match(r"(\d\d?)([/.-])(\d\d?)\2\d{2,4}(?!\d)", text) for text in texts]
    dates = [(k, int(each[1]), int(each[3]), each[2]) for k, each in enumerate(found) if each]
    shows_day = [k for k, first, _, mark in dates if first > 12 or mark == "."]
    shows_month = [k for k, _, second, _ in dates if second > 12]
    if shows_day and shows_month:
        k = max(shows_day[0], shows_month[0])
        raise DateError(k, f"{texts[k]!r} has its day and month in another order than the others")
    if (unclear := [k for k, a, b, _ in dates if a != b]) and not shows_day + shows_month:
        raise DateError(
            unclear[0],
            f"in {texts[unclear[0]]!r} the day could come first or second. Write dates as "
            "2024-03-31.",
        )
    return bool(shows_day)


def days_of(texts: Sequence[str]) -> np.ndarray:
    """Dates, with or without a time and its zone, or else times of day alone."""
    from dateutil import parser

    texts = [text.strip() for text in texts]
    if None not in (clocks := [*map(_of_clock, texts)]):
        return np.array(clocks)
    is_day_first = _numeric_order(texts)

    def moment(k: int, text: str) -> datetime.datetime:
        try:
            return datetime.datetime.fromisoformat(text)
        except ValueError:
            dayfirst = is_day_first and not text[:4].isdigit()
        try:
            # What the text does not say would come from the default, so two defaults must agree.
            first, second = (
                parser.parse(
                    text, default=EPOCH.replace(year, month), dayfirst=dayfirst, tzinfos=_zone
                )
                for year, month in ((1972, 1), (1976, 3))
            )
        except (ValueError, OverflowError):
            raise DateError(k, f"{text!r} is neither a number nor a date") from None
        if first != second:
            raise DateError(k, f"{text!r} is no whole date: it needs a year and a month")
        return first

    moments = [moment(k, text) for k, text in enumerate(texts)]
    has_zone = [each.tzinfo is not None for each in moments]
    if len(set(has_zone)) > 1:
        k = has_zone.index(not has_zone[0])
        raise DateError(k, f"of {texts[0]!r} and {texts[k]!r}, only one has a time zone")
    return np.array([*map(_days, moments)])


def _zone(name: str | None, offset: int | None) -> int | None:
    """Names such as CET or EST are not unique, and the parser would drop them in silence."""
    if name and offset is None:
        raise ValueError(name)
    return offset
