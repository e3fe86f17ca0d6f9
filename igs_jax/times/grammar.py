"""The one grammar of dates, times and numbers along t, wherever they are written.

Texts are read together, in one form. If they fit two, the error shows both, and `form` settles it.
Dates become days since the start of 1970.
"""

import contextlib
import datetime
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

ORDERS = ("dmy", "mdy", "ymd")
FORMS = (*ORDERS, "one-day", "overnight", "number", "hyphen")
EPOCH = datetime.datetime(1970, 1, 1)
DAY = datetime.timedelta(days=1)
UNITS = {"s": 1 / 86400, "min": 1 / 1440, "h": 1 / 24, "d": 1.0, "y": 365.2425}
PIVOT = 50  # Years of two digits lie from 1950 to 2049.

# In English, whatever the locale.
MONTHS = "january february march april may june july august september october november december"
WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"


def _names(words: str) -> str:
    """A pattern for these words, each of which may be cut short after three letters."""
    return "|".join(word[:end] for word in words.split() for end in range(len(word), 2, -1))


def _number_of(name: str, words: str) -> int:
    return [word[:3] for word in words.split()].index(name[:3])


_MONTH, _DAY, _YEAR = rf"(?:{_names(MONTHS)})\.?", r"\d\d?(?:st|nd|rd|th|\.)?", r"(?:\d{4}|\d\d)"
_DATE = "|".join(
    [
        r"(?:\d{4}|\d\d?)(?P<mark>[-/._])\d\d?(?P=mark)(?:\d{4}|\d\d?)",
        r"(?:19|20)\d{6}",
        rf"(?:\d{{4}}|{_DAY})[-/ ]?{_MONTH},?[-/ ]?(?:\d{{4}}|\d\d?)",
        rf"{_MONTH}[-/ ]?{_DAY}(?:, ?|[-/ ]){_YEAR}",
        rf"\d{{4}}[-/](?:\d\d|{_MONTH})|(?:\d\d?[-/]|{_MONTH},?[-/ ]?)\d{{4}}",
    ]
)
_CLOCK = r"\d+:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]\.?m\.?"
# After a T, 14-15 could be an hour and its zone.
_TIME = rf"{_CLOCK}|\d\d[-._]\d\d[-._]\d\d|(?<!t)\d\d[-._h]\d\d|\d\d(?:\d\d(?:\d\d(?:\.\d+)?)?)?"
_ZONE = r"z|utc|gmt|(?:utc|gmt)? ?(?:\+|(?<!t\d\d)-)\d\d?(?::?\d\d)?(?: [a-z]{3,5}| \(.*\))?"
MOMENT = re.compile(
    rf"(?:(?P<weekday>{_names(WEEKDAYS)})\.?,? )?(?P<date>{_DATE})"
    rf"(?:(?:,? |[t_:-]| at |(?<=\d{{8}}))(?P<time>{_TIME})(?: ?(?P<zone>{_ZONE}))?)?"
)
CLOCK = re.compile(rf"(?:(?P<days>\d+) days?,? )?(?P<time>{_CLOCK})")
CTIME = re.compile(rf"(.*{_MONTH} \d\d?) (\d\d:.*) (\d{{4}})")  # It has the year last.
NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[-+]?\d+)?")
DIGITS = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])\d*)?)?")


class TimeError(ValueError):
    """A fault in one of several texts."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


def _two_forms(index: int, text: str, meanings: dict[str, object]) -> TimeError:
    choices = " or ".join(f"{meaning} ({form})" for form, meaning in meanings.items())
    advice = "Say which with --time-form, or in Python with time_form."
    return TimeError(index, f"{text!r} is ambiguous: it could mean {choices}. {advice}")


def checked_form(form: str | None, period: object) -> str | None:
    """The form to read in. With a period of 24 hours, the date does not matter."""
    if form is not None and form not in FORMS:
        raise ValueError(f"the form of the times is {form!r}, but must be {', '.join(FORMS)}")
    is_daily = isinstance(period, str) and re.fullmatch(r"24 ?h|1 ?d", _plain(period))
    return form or ("one-day" if is_daily else None)


def _plain(text: str) -> str:
    text = " ".join(text.lower().replace("−", "-").split())
    return CTIME.sub(r"\1 \3 \2", text) if CTIME.fullmatch(text) else text


def _day_share(time: str) -> float | None:
    """A time as a number of days, or None if there is no such time."""
    digits = time.rstrip(" apm.")
    fields = re.findall(r"\d+[.,]\d+|\d+", digits) if ":" in digits else []
    fields = fields or re.findall(r"(?<=\d{4})\d\d\.\d+|\d\d?", digits)
    hours, minutes, seconds = (*(float(each.replace(",", ".")) for each in fields), 0, 0)[:3]
    if max(minutes, seconds) >= 60 or (digits != time and hours > 12):
        return None
    hours = hours if digits == time else hours % 12 + 12 * ("p" in time)
    return (hours + minutes / 60 + seconds / 3600) / 24


def _zone_share(zone: str) -> float | None:
    """How far a zone is ahead of UTC, in days."""
    if (found := re.search(r"([-+])(\d\d?):?(\d\d)?(?!\d)", zone)) is None:
        return 0.0
    hours = int(found[2]) + int(found[3] or 0) / 60
    return int(f"{found[1]}1") * hours / 24 if hours <= 14 else None


def _date_in(order: str, text: str) -> datetime.date | None:
    """The date that a text is in this order. A month's name or a long year has its own place."""
    fields = re.findall(rf"\d+|{_names(MONTHS)}", text)
    if len(fields) == 1:
        fields = [text[:4], text[4:6], text[6:]]
    if len(fields) == 2:  # A month stands for its first day.
        fields = [*sorted(fields, key=lambda each: not re.fullmatch(r"\d{4}", each)), "1"]
    if re.fullmatch(r"\d{4}", fields[0]):
        order = "ymd"
    elif fields[0].isalpha():
        order = "mdy"
    elif fields[1].isalpha() and (order == "mdy" or len(fields[2]) == 4):
        order = "dmy"
    year, month, day = (fields[order.index(each)] for each in "ymd")
    if len(year) == 1:
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= PIVOT else 2000
    number = _number_of(month, MONTHS) + 1 if month.isalpha() else int(month)
    with contextlib.suppress(ValueError):
        return datetime.date(century + int(year), number, int(day))
    return None


class _Written(NamedTuple):
    """One text, as far as it can be read alone."""

    dates: dict[str, datetime.date]  # in each order that gives one
    share: float  # of a day, after the date's start in UTC
    has_zone: bool
    mark: str  # between the date's numbers

    @staticmethod
    def of(index: int, text: str) -> "_Written":
        advice = "Dates are written as 2024-03-31 14:30, with any zone as +02:00."
        fault = TimeError(index, f"{text!r} is neither a number nor a whole date. {advice}")
        if (found := MOMENT.fullmatch(_plain(text))) is None:
            raise fault
        share, zone = _day_share(found["time"] or "0"), _zone_share(found["zone"] or "")
        dates = {order: date for order in ORDERS if (date := _date_in(order, found["date"]))}
        if share is None or share > 1 or zone is None or not dates:
            raise fault
        if weekday := found["weekday"]:
            dates = {k: d for k, d in dates.items() if d.weekday() == _number_of(weekday, WEEKDAYS)}
            if not dates:
                raise TimeError(index, f"{text!r} has the wrong day of the week")
        return _Written(dates, share - zone, found["zone"] is not None, found["mark"] or "")


def _order_of(texts: Sequence[str], written: list[_Written], form: str | None) -> str:
    """The one order in which all the dates can be read."""
    orders = [form] if form in ORDERS else list(ORDERS)
    for k, each in enumerate(written):
        if not (orders := [order for order in orders if order in each.dates]):
            rival = f"the form {form}" if form in ORDERS else "the others"
            raise TimeError(k, f"{texts[k]!r} has its numbers in another order than {rival}")
    marks = {each.mark for each in written if len(set(each.dates.values())) > 1}
    if "dmy" in orders and "mdy" in orders and marks == {"."}:  # No country writes 03.31.2024.
        orders.remove("mdy")
    if "ymd" in orders[1:] and "-" not in marks:
        # Without hyphens a short year comes last, unless that scatters the dates far more.
        spans = [np.ptp([each.dates[order].toordinal() for each in written]) for order in orders]
        orders = orders if 2 * spans[-1] < min(spans[:-1]) else orders[:-1]
    for k, each in enumerate(written):
        if len({each.dates[order] for order in orders}) > 1:
            raise _two_forms(k, texts[k], {order: each.dates[order] for order in orders})
    return orders[0]


def _from_clocks(texts: Sequence[str], found: list[re.Match[str]], form: str | None) -> np.ndarray:
    """Read times with no date, which may run past 24:00."""
    shares = [_day_share(each["time"]) for each in found]
    if None in shares:
        raise TimeError(shares.index(None), f"{texts[shares.index(None)]!r} is no time of day")
    days = np.array(shares, float) + [int(each["days"] or 0) for each in found]
    if form == "overnight":
        return days + (days < days[0])
    distinct = days[np.sort(np.unique(days, return_index=True)[1])]
    falls = (np.diff(distinct) < 0).sum()
    comes_round = len(distinct) > 2 and falls == 1 and distinct[-1] < distinct[0]
    is_split = falls and np.diff(np.sort(distinct)).max() > 0.5
    if form != "one-day" and days.max() < 1 and (comes_round or is_split):
        k, last = int(days.argmin()), texts[int(days.argmax())]
        meanings = {"one-day": f"the morning before {last!r}", "overnight": "the one after"}
        raise _two_forms(k, texts[k], dict(meanings))
    return days


class Times(NamedTuple):
    """Some values of t."""

    t: np.ndarray
    is_date: bool
    order: str | None = None  # in which the dates were read, if they showed one


def read_dates(texts: Sequence[str], form: str | None = None) -> Times:
    """Read dates, with or without a time and its zone, or else times alone."""
    clocks = [CLOCK.fullmatch(_plain(text)) for text in texts]
    if all(clocks):
        return Times(_from_clocks(texts, [each for each in clocks if each], form), True)
    if any(clocks):
        k = [bool(each) for each in clocks].index(not clocks[0])
        _Written.of(0 if clocks[k] else k, texts[0 if clocks[k] else k])  # It may be no date.
        raise TimeError(k, f"of {texts[0]!r} and {texts[k]!r}, only one has a date")
    written = [_Written.of(k, text) for k, text in enumerate(texts)]
    has_zone = [each.has_zone for each in written]
    if len(set(has_zone)) > 1:
        k = has_zone.index(not has_zone[0])
        raise TimeError(k, f"of {texts[0]!r} and {texts[k]!r}, only one has a time zone")
    order = _order_of(texts, written, form)
    dates = [each.dates[order] for each in written]
    short = [k for k, date in enumerate(dates) if str(date.year) not in texts[k]]
    years = [dates[k].year for k in short]
    if short and np.diff(np.unique(years), prepend=min(years)).max() > PIVOT:
        k = short[np.argmax(years)]
        raise TimeError(k, f"the century of {texts[k]!r} is ambiguous. Write years in full.")
    days = [(date - EPOCH.date()).days + each.share for date, each in zip(dates, written)]
    is_shown = any(len(set(each.dates.values())) > 1 or len(each.dates) < 3 for each in written)
    return Times(np.array(days), True, order if is_shown else None)


def dates_in_digits(texts: Sequence[str], form: str | None = None) -> Times | None:
    """Read numbers such as 20240331 or 2024033114 as dates, or give None if they are not."""
    lengths = {len(text) for text in texts}
    if form == "number" or not all(map(DIGITS.fullmatch, texts)):
        return None
    if lengths == {6} and (form == "ymd" or len({text[:4] for text in texts}) > 1):
        if form != "ymd":  # As numbers, they would leap at each new year.
            month = MONTHS.split()[int(texts[0][4:]) - 1].title()
            raise _two_forms(0, texts[0], {"ymd": f"{month} {texts[0][:4]}", "number": texts[0]})
        return read_dates([f"{text}01" for text in texts])
    return read_dates(texts) if lengths <= {8, 10, 12, 14} else None


def _cuts(names: Sequence[str]) -> list[int]:
    """The places in the names' common start at which no word or number would be split."""
    return [
        k
        for k in range(len(os.path.commonprefix(list(names))) + 1)
        if not any(re.fullmatch(r"\d\d|[a-z][a-z]", name[max(k - 1, 0) : k + 1]) for name in names)
    ]


def read_names(names: Sequence[str], form: str | None = None) -> Times | None:
    """Read names that differ only in a date, a time or a number. Give None for any others."""
    plain = [name.lower().replace("−", "-") for name in names]
    ends = _cuts([name[::-1] for name in plain])
    spans = sorted(((start, end) for start in _cuts(plain) for end in ends), key=sum)
    for pattern in (MOMENT, CLOCK, NUMBER):
        for start, end in spans:
            if not all(pattern.fullmatch(name[start : len(name) - end]) for name in plain):
                continue
            parts = [name[start : len(name) - end] for name in plain]
            if not all(map(NUMBER.fullmatch, parts)):
                return read_dates(parts, form)
            if (dates := dates_in_digits(parts, form)) or pattern is NUMBER:
                return dates or _signed(names, parts, plain[0][:start][-1:].isalnum(), form)
    return None


def _signed(names: Sequence[str], parts: list[str], follows_word: bool, form: str | None) -> Times:
    """The numbers in names. Straight after a word, a dash that all have may be a hyphen."""
    numbers = np.array([float(part.replace(",", ".")) for part in parts])
    grouped = [
        k for k, part in enumerate(parts) if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", part)
    ]
    others = [part for k, part in enumerate(parts) if k not in grouped]
    is_unproved = grouped and not any(re.search("[.,]", part) for part in others)
    if is_unproved and ("," in parts[grouped[0]] or any(abs(float(p)) >= 100 for p in others)):
        raise TimeError(
            grouped[0],
            f"{names[grouped[0]]!r} is ambiguous, as its separator may mark decimals or thousands. "
            "Write the number with a decimal point, and with no separator of thousands.",
        )
    if form == "number" or not follows_word or not all(part[0] == "-" for part in parts):
        return Times(numbers, False)
    is_count = np.array_equal(np.sort(-numbers), 1 + np.arange(len(numbers)))
    if form != "hyphen" and not is_count and not any(re.match(r"-0(\d|$)", p) for p in parts):
        raise _two_forms(0, names[0], {"number": parts[0], "hyphen": parts[0][1:]})
    return Times(np.abs(numbers), False)


def read_period(text: str, is_date: bool) -> float:
    """Read a period: a duration in days if t is a date, and otherwise a number."""
    found = re.fullmatch(rf"({NUMBER.pattern}) ?({'|'.join(UNITS)})?", _plain(text))
    if found and bool(found[2]) == is_date and (size := float(found[1].replace(",", "."))) > 0:
        return size * UNITS.get(found[2], 1.0)
    form = "a duration such as 24h, 7d or 1y" if is_date else "a positive number"
    raise ValueError(f"the period is {text!r}, but must be {form}")
