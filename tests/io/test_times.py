"""The grammar of dates and times, against NumPy's and pandas' own dates."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from igs_jax.times.dates import as_days, date_text
from igs_jax.times.grammar import (
    TimeError,
    dates_in_digits,
    read_dates,
    read_names,
    read_period,
)


def assert_days(found, expected):
    days = np.array(expected, "datetime64[ms]").astype(float) / 86_400_000
    np.testing.assert_allclose(found, days, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "texts, expected",
    [
        (["2024-03-31", "2024-04-01 06:00"], ["2024-03-31", "2024-04-01T06"]),
        (["31/03/2024", "01/04/2024"], ["2024-03-31", "2024-04-01"]),
        (["3/31/2024", "4/1/24 6:00 PM"], ["2024-03-31", "2024-04-01T18"]),
        (["01.04.2024", "20240402"], ["2024-04-01", "2024-04-02"]),
        (["31.03.24", "01.04.24"], ["2024-03-31", "2024-04-01"]),
        (["1 Apr 2024", "April 2nd, 2024", "2024-05"], ["2024-04-01", "2024-04-02", "2024-05-01"]),
        (["31MAR2024:14:30:00", "Sept 2024"], ["2024-03-31T14:30", "2024-09-01"]),
        (["01-Jan-68", "01-Feb-68"], ["1968-01-01", "1968-02-01"]),
        (["Fri 12/04/2024", "Sat 13/04/2024"], ["2024-04-12", "2024-04-13"]),
        (["Fri 12/04/2024"], ["2024-04-12"]),
        (["Mon Apr  1 02:03:04 2024"], ["2024-04-01T02:03:04"]),
        (["2024-03-31 14.30", "2024-03-31_14-15"], ["2024-03-31T14:30", "2024-03-31T14:15"]),
        (["2024033120", "20240331T201530.5"], ["2024-03-31T20", "2024-03-31T20:15:30.5"]),
        (["2024-03-01 24:00", "2024-03-01 2 pm"], ["2024-03-02", "2024-03-01T14"]),
        (["2024-04-01T02:00+02:00", "2024-04-01T01:00Z"], ["2024-04-01", "2024-04-01T01"]),
        (["2024-04-01 02:00 UTC+2", "2024-04-01 02:00 GMT+02:00"], ["2024-04-01"] * 2),
        (
            ["2024-04-01 02:00-0330", "2024-04-01 02:00 GMT-5"],
            ["2024-04-01T05:30", "2024-04-01T07"],
        ),
        (["Sat Oct 26 2024 23:00:00 GMT+0200 (Central European Summer Time)"], ["2024-10-26T21"]),
        (["6:30", "12:15 am"], ["1970-01-01T06:30", "1970-01-01T00:15"]),
        (
            ["23:00:00", "1 day, 0:00:00", "25:30"],
            ["1970-01-01T23", "1970-01-02", "1970-01-02T01:30"],
        ),
    ],
)
def test_dates_as_people_write_them(texts, expected):
    assert_days(read_dates(texts).t, expected)


@pytest.mark.parametrize(
    "texts, message",
    [
        (["13/04/2024", "04/14/2024"], "another order"),
        (["2024-04-01", "Monday"], "nor a whole date"),
        (["2024-04-01", "2024-02-30"], "neither"),
        (["2024-04-01 24:30"], "neither"),
        (["2024-04-01 14.75"], "neither"),
        (["2024-04-01 13:00 pm"], "neither"),
        (["2024-04-01T14-05"], "neither"),
        (["1 Apr 2024 10:00 EST"], "neither"),
        (["Tue 2024-04-01"], "wrong day of the week"),
        (["2024-04-01T02:00Z", "2024-04-01T03:00"], "only one has a time zone"),
        (["23:00", "2024-04-01 03:00"], "only one has a date"),
        (["23:00", "7:61"], "no time of day"),
        (["15/01/49", "15/01/50"], "century"),
    ],
)
def test_a_faulty_date_is_refused(texts, message):
    with pytest.raises(TimeError, match=message):
        read_dates(texts)


@pytest.mark.parametrize(
    "read, texts, meanings",
    [
        (read_dates, ["01/04/2024", "02/04/2024"], {"dmy": "2024-04-02", "mdy": "2024-02-04"}),
        (read_dates, ["24-03-01", "24-03-08"], {"dmy": "2008-03-24", "ymd": "2024-03-08"}),
        (read_dates, ["24/03/01", "24/03/08"], {"dmy": "2008-03-24", "ymd": "2024-03-08"}),
        (read_dates, ["23:00", "1:00"], {"one-day": "1970-01-01T01", "overnight": "1970-01-02T01"}),
        (read_dates, ["8:00", "16:00", "0:00"], {"one-day": "1970", "overnight": "1970-01-02"}),
        (dates_in_digits, ["202312", "202401"], {"ymd": "2024-01-01"}),
        (read_names, ["a-10", "a-8"], {"number": "1969-12-24", "hyphen": "1970-01-09"}),
    ],
)
def test_what_fits_two_forms_is_an_error_that_a_form_settles(read, texts, meanings):
    with pytest.raises(TimeError, match="ambiguous") as error:
        read(texts)
    for form, last in meanings.items():
        assert f"({form})" in str(error.value)
        assert_days(read(texts, form).t[-1], last)


@pytest.mark.parametrize(
    "names, expected",
    [
        (["cp_-10", "cp_-8", "cp_0"], [-10, -8, 0]),
        (["cp_-10", "cp_-8"], [-10, -8]),
        (["alpha=−2,5°", "alpha=−1°"], [-2.5, -1]),
        (["a-4", "a-2", "a0"], [-4, -2, 0]),
        (["run-2", "run-1", "run-3"], [2, 1, 3]),
        (["t-0", "t-10"], [0, 10]),
        (["p_5.0E-04", "p_6.0E-04"], [5e-4, 6e-4]),
        (["p1_1.5s", "p1_1.75s"], [1.5, 1.75]),
        (["10", "110"], [10, 110]),
        (["T_2024-03-30_06:00", "T_2024-03-31_06:00"], [19812.25, 19813.25]),
        (["T20240330_mean", "T20240331_mean"], [19812, 19813]),
        (["p 30 Mar 2024", "p 31 Mar 2024"], [19812, 19813]),
        (["p_06:00", "p_12:00"], [0.25, 0.5]),
        (["cp_m10", "cp_p10"], None),
        (["p_1_2", "p_2_3"], None),
    ],
)
def test_names_give_what_they_differ_in(names, expected):
    found = read_names(names)
    assert (found and found.t.tolist()) == expected


def test_digits_are_dates_only_if_all_could_be():
    assert_days(dates_in_digits(["2024033123", "2024040100"]).t, ["2024-03-31T23", "2024-04-01"])
    for texts in (["20240331", "20240399"], ["1711929600"], ["2023", "2024"], ["200010", "200011"]):
        assert dates_in_digits(texts) is None
    assert dates_in_digits(["20240331"], "number") is None


def test_a_period_has_a_unit_only_with_dates():
    assert read_period("12 h", True) == 0.5 and read_period("360", False) == 360
    for text, is_date in (("24h", False), ("360", True), ("0d", True), ("-1", False)):
        with pytest.raises(ValueError, match="the period is"):
            read_period(text, is_date)


MOMENTS = st.datetimes(datetime.datetime(1900, 1, 1), datetime.datetime(2200, 1, 1))


@given(MOMENTS)
def test_every_form_of_a_moment_is_the_same_number(moment):
    forms = ([moment], pd.Series([moment]), [str(moment)], pd.DatetimeIndex([moment], tz="UTC"))
    for form in (*forms, [moment.isoformat()]):
        assert abs(as_days(form)[0] - pd.Timestamp(moment).timestamp() / 86400) < 1e-9


@given(
    st.lists(MOMENTS, min_size=1, max_size=4),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%m-%d-%Y", "%Y.%m.%d", "%a %d %B %Y", "%b %d, %Y"]),
    st.sampled_from([" %H:%M:%S", " %I:%M:%S %p", "_%H-%M-%S", " %H.%M.%S", "T%H%M%S"]),
)
def test_a_column_is_read_rightly_or_refused_as_ambiguous(moments, date, time):
    moments = [each.replace(microsecond=0) for each in moments]
    texts = [each.strftime(date + time) for each in moments]
    try:
        days = read_dates(texts).t
    except TimeError as error:
        assert "ambiguous" in str(error) and all(each.day <= 12 for each in moments)
        days = read_dates(texts, "dmy" if date.startswith("%d") else "mdy").t
    assert_days(days, moments)
    assert_days(read_dates([*map(date_text, days)]).t, moments)


@pytest.mark.parametrize("names", [["cp_500", "cp_1,000"], ["cp_500", "cp_1.000", "cp_2.000"]])
def test_a_separator_of_thousands_in_a_name_is_not_taken_for_a_decimal_mark(names):
    with pytest.raises(TimeError, match="decimals or thousands"):
        read_names(names)
