"""Names, labels, dates and factors, which mean the same however they are given."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest

import igs_jax as igs
from tests.common import NEW, POINTS, SITES, SPACE, VALUES, close, design, penalty_matrix, rms

RANDOM = np.random.default_rng(0)
NOISE, WIND = 0.1 * RANDOM.normal(size=100), RANDOM.normal(size=100)
KELVIN, DAYS = 293 + 2 * RANDOM.normal(size=100), RANDOM.integers(0, 1500, 100)
GROUP = RANDOM.permutation(100) % 5
EFFECTS = np.array([-1.3, 0.9, 1.1, -0.2, -0.5])  # with a standard deviation of 1
FIELD = np.sin(3 * POINTS[:, 0])
GROUPED = FIELD + EFFECTS[GROUP] + NOISE
FIRST_DAY = np.datetime64("2021-03-01")
DAY = np.timedelta64(1, "D")
FIVE_DAYS = FIRST_DAY + DAY * np.arange(5)
slow = pytest.mark.slow


def with_labels(labels, values=GROUPED, **options):
    terms = {"g": igs.RandomEffect(np.asarray(labels)[GROUP])}
    return igs.fit(SPACE, SITES, values, covariates=terms, **options)


def test_without_covariates_the_field_is_at_their_means(tmp_path):
    values = 1 + 0.05 * (KELVIN - 293) + 0.1 * NOISE
    fit = igs.fit(SPACE, SITES, values, covariates={"T": KELVIN})
    fit.save(tmp_path / "fit.npz")
    level = 1 + 0.05 * (KELVIN.mean() - 293)
    for each in (fit, igs.load(tmp_path / "fit.npz")):
        close(each.force().value[:2], np.full(2, -2 * level), 0.005)
        close(each.predict(NEW), each.predict(NEW, {"T": KELVIN.mean()}))
        assert "At the means" in each.summary()
    close(fit.term("T", 300).value, fit.beta[0] * (300 - KELVIN.mean()))


def test_columns_go_by_name():
    frame = pd.DataFrame({"wind": WIND, "kelvin": KELVIN})
    fit = igs.fit(SPACE, SITES, VALUES + 2 * WIND - KELVIN, covariates=frame)
    turned = frame[["kelvin", "wind"]]
    for table in (turned, turned.assign(other=1), dict(turned), turned.to_records(index=False)):
        close(fit.predict(SITES, table), fit.fitted)
    with pytest.raises(ValueError, match="has no 'wind'"):
        fit.predict(SITES, frame.rename(columns={"wind": "gust"}))


def test_dates_and_durations_count_in_days():
    values, dates = FIELD + DAYS / 500 + NOISE, FIRST_DAY + DAY * DAYS
    plain = igs.fit(SPACE, SITES, values, covariates={"t": DAYS})
    expected = plain.predict(NEW, {"t": 306})
    fit = igs.fit(SPACE, SITES, values, covariates={"t": pd.Series(dates.astype("M8[ns]"))})
    day = np.datetime64("2022-01-01")
    for each in (day, day.astype("M8[us]"), "2022-01-01", datetime.date(2022, 1, 1)):
        close(fit.predict(NEW, {"t": each}), expected)
    hours = igs.fit(SPACE, SITES, values, covariates={"t": (24 * DAYS).astype("m8[h]")})
    close(hours.predict(NEW, {"t": pd.Timedelta(days=306)}), expected)
    with pytest.raises(ValueError, match="fitted as durations, but is given as dates"):
        hours.predict(NEW, {"t": day})
    dates[7] = np.datetime64("NaT", "D")
    with pytest.raises(ValueError, match="'t' at index 7 is not finite"):
        igs.fit(SPACE, SITES, values, covariates={"t": dates})


@slow
@pytest.mark.parametrize("period", [365.25, "365.25d", np.timedelta64(8766, "h")])
def test_a_period_of_dates_is_in_days(period):
    values = FIELD + np.sin(2 * np.pi * DAYS / 365.25) + NOISE
    terms = {"t": igs.Smooth(FIRST_DAY + DAY * DAYS, period=period)}
    assert rms(igs.fit(SPACE, SITES, values, covariates=terms).fitted - values + NOISE) < 0.06


def test_a_factor_is_its_indicator_columns():
    years = np.array(["2004", "2006", "2008"])[GROUP % 3]
    indicators = years[:, None] == ["2006", "2008"]
    values = FIELD + indicators @ [1.0, 0.2] + NOISE
    fit = igs.fit(SPACE, SITES, values, covariates={"year": igs.Factor(years)})
    rows = np.column_stack([design(SPACE, SITES), indicators])
    inverse = np.linalg.inv(rows.T @ rows + float(fit.lam) * np.pad(penalty_matrix(fit), (0, 2)))
    close(fit.beta, (inverse @ rows.T @ values)[-2:])
    close(fit.beta_std() ** 2, fit.sigma2 * np.diag(inverse)[-2:])
    close(fit.predict(SITES, {"year": years.astype(int)}), rows @ inverse @ rows.T @ values)
    assert np.all(np.abs(fit.beta - np.array([1.0, 0.2])) < 3 * fit.beta_std())
    assert "year[2006]" in fit.summary()
    categories = pd.DataFrame({"year": pd.Categorical(years)})
    close(igs.fit(SPACE, SITES, values, covariates=categories).beta, fit.beta)
    with pytest.raises(ValueError, match="is '2010', but the fit has effects only for 2004"):
        fit.predict(NEW, {"year": "2010"})


@slow
@pytest.mark.parametrize(
    ("labels", "equal", "new"),
    [
        (FIVE_DAYS, FIVE_DAYS.astype("M8[ns]"), FIRST_DAY + 5 * DAY),
        (np.arange(5) / 10, np.float32(np.arange(5) / 10), 0.1000001),
        (list("abcde"), np.array(list("abcde"), bytes), "A"),
        (np.arange(5.0), ["0", "1,0", "2.0", "3", "4"], 5),
        (["1.1", "1.2", "x", "y", "z"], ["1.1", "1.2", "x", "y", "z"], "1.10"),
        (10**17 + np.arange(5), [str(10**17 + k) for k in range(5)], 10**17 + 5),
    ],
)
def test_equal_values_are_one_label_and_unequal_ones_never_are(labels, equal, new):
    fit = with_labels(labels)
    close(fit.predict(SITES, {"g": np.asarray(equal)[GROUP]}), fit.fitted)
    with pytest.warns(UserWarning, match="'g' has a label that the fit has not seen"):
        close(fit.predict(NEW, {"g": new}), fit.predict(NEW))


@slow
@pytest.mark.filterwarnings("ignore:.*that the fit has not seen")
def test_new_labels_are_independent():
    fit = with_labels(range(5))
    variance = fit.term("g", 99).std ** 2
    close(fit.term("g", [7, 8, 7]).covariance, variance * np.eye(2)[[0, 1, 0]][:, [0, 1, 0]])
    added = fit.mean(SITES, {"g": 10 + np.arange(100)}).covariance - fit.mean(SITES).covariance
    close(added, variance / 100, 1e-6)
    close(fit.prediction_interval(NEW), fit.prediction_interval(NEW, covariates={"g": 99}))


@slow
@pytest.mark.parametrize("amplitude", [0, 1])
def test_a_random_effects_std_does_not_move_with_lambda(amplitude):
    values = amplitude * FIELD + EFFECTS[GROUP] + NOISE
    tuned = with_labels(range(5)).penalty
    fits = [with_labels(range(5), values, penalty=tuned, lam=lam) for lam in (None, 1e-3, 1e-1)]
    for fit in (with_labels(range(5), values), *fits):
        close(fit.term("g", "new").std, EFFECTS.std(ddof=1), 0.04)


@slow
def test_skewed_readings_keep_their_random_effects_std():
    random, labels = np.random.default_rng(1), np.arange(1200) % 40
    sites, effects = igs.Sites(random.random((1200, 2))), random.normal(size=40)
    predictor = sites.parameters[:, 0] + (0.5 * effects / effects.std(ddof=1))[labels]
    terms = {"g": igs.RandomEffect(labels)}
    smoother = igs.Smoother(SPACE, sites, family=igs.families.Gamma(), covariates=terms)
    values = random.gamma(0.4, np.exp(predictor) / 0.4, (16, 1200))
    found = jax.lax.map(lambda each: smoother.fit(each).term("g", 99).std, values)
    close(found.mean(), 0.5, 0.08)


@pytest.mark.parametrize(
    ("labels", "message"), [(np.full(100, 2020), "one label"), (np.arange(100), "each reading")]
)
def test_a_variance_that_the_data_cannot_tell_is_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        igs.fit(SPACE, SITES, VALUES, covariates={"g": igs.RandomEffect(labels)})


@slow
@pytest.mark.parametrize("far", [100.0, 1e4, -1e7])
def test_a_far_value_leaves_the_knots_with_the_data(far):
    x = np.random.default_rng(2).random(100)
    truth = FIELD + np.sin(6 * x)
    plain = igs.fit(SPACE, SITES, truth + NOISE, covariates={"x": igs.Smooth(x)})
    x[0] = far
    fit = igs.fit(SPACE, SITES, truth + NOISE, covariates={"x": igs.Smooth(x)})
    low, high = fit.interval(SITES, covariates={"x": x})
    assert rms(fit.fitted - truth) < 1.1 * rms(plain.fitted - truth)
    assert np.mean((low < truth) & (truth < high)) > 0.88


@slow
def test_a_weak_effect_that_is_shrunk_to_nothing_is_still_covered():
    smoother, at = igs.Smoother(SPACE, SITES, covariates={"x": igs.Smooth(WIND)}), np.arange(-1, 2)
    values = 0.012 * WIND + 0.1 * np.random.default_rng(3).normal(size=(60, 100))
    low, high = jax.lax.map(lambda each: smoother.fit(each).term("x", at).interval(), values)
    truth = 0.012 * (at - WIND.mean())
    assert np.mean((low < truth) & (truth < high)) > 0.9


@slow
def test_a_new_reading_has_its_offset():
    fit = igs.fit(SPACE, SITES, FIELD + KELVIN + NOISE, offset=KELVIN)
    plain = igs.fit(SPACE, SITES, FIELD + NOISE).prediction_interval(SITES)
    close(np.array(fit.prediction_interval(SITES, offset=KELVIN)) - KELVIN, np.array(plain), 1e-6)
    with pytest.raises(ValueError, match="offset"):
        fit.prediction_interval(SITES)
    assert fit.predict(SITES, offset=KELVIN[:, None]).shape == (100,)


@slow
def test_no_array_grows_with_the_rows_times_the_labels():
    labels, sites = np.arange(20_000) % 400, igs.Sites(RANDOM.random((20_000, 2)))

    def work(values):
        fit = igs.fit(SPACE, sites, values, covariates={"g": igs.RandomEffect(labels)})
        return fit.predict(sites), fit.std(sites, covariates={"g": labels})

    memory = jax.jit(work).lower(np.zeros(20_000)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * 20_000 * 400
