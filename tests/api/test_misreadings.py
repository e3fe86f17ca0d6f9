"""Inputs that are easily taken for something else."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import igs_jax as igs
from tests.common import POINTS, SITES, SPACE, VALUES, close, position, rms
from tests.internals import basis_of, duplicates, problem_of, watch_places

F = igs.families
MANY = igs.Sites(np.random.default_rng(1).uniform(size=(2000, 2)))
ALONG = MANY.parameters[:, 1]
SIGNAL = np.sin(3 * MANY.parameters[:, 0]) * ALONG
NOISE = np.random.default_rng(2).normal(size=2000)


@pytest.mark.slow
@pytest.mark.parametrize("decimals", [3, 4, 6])
@pytest.mark.parametrize("values_too", [False, True])
def test_rows_that_differ_by_rounding_are_copies(decimals, values_too):
    points = np.concatenate([POINTS, POINTS.round(decimals)])
    values = np.concatenate([VALUES, VALUES.round(decimals) if values_too else VALUES])
    smoother = igs.Smoother(SPACE, points)
    with pytest.warns(UserWarning, match="of the rows repeat"):
        fit = smoother.fit(values)
    assert fit.copies >= 99 and jax.jit(smoother.fit)(values).copies == fit.copies
    close(fit.sigma2, igs.fit(SPACE, SITES, VALUES).sigma2, 0.03)


def test_a_long_table_has_its_copies_found_from_few_of_its_places(monkeypatch):
    random, count = np.random.default_rng(0), 200_000
    parameters, values = random.random((count, 2)), random.normal(size=count)
    looked_at = []
    watch_places(monkeypatch, looked_at)

    def found():
        rows = (igs.Sites(parameters), np.zeros((count, 0)), np.ones(count, bool), values)
        first = duplicates.first_duplicates(basis_of(SPACE), *rows)
        return 0 if first is None else (first != np.arange(count)).sum()

    parameters[-7:], values[-7:] = parameters[:7], values[:7]
    assert found() == 7 and sum(looked_at) < count / 4
    parameters[-9000:], values[-9000:] = np.float32(parameters[:9000]), np.float32(values[:9000])
    assert found() == 9000


@pytest.mark.slow
def test_replicates_and_neighbours_with_few_digits_are_no_copies():
    assert igs.fit(SPACE, MANY, (SIGNAL + 0.05 * NOISE).round(1)).copies == 0
    twice = MANY[np.arange(2000) // 2]
    values = np.repeat(SIGNAL[:1000], 2) + 0.005 * NOISE
    assert igs.fit(SPACE, twice, values).copies == 0


@pytest.mark.slow
@pytest.mark.parametrize("xp", [jnp, np])
def test_a_baseline_of_one_point_is_not_taken_for_one_of_many(xp):
    def one(x):
        return (x @ np.array([0.6, 0, 0.8]) / xp.linalg.norm(x)) ** 2

    values = 2 * np.array([one(point) for point in POINTS])
    close(igs.fit(SPACE, POINTS, values, baseline=one, lam=1.0).beta, [2], 1e-6)


def test_averages_follow_their_categories():
    names = [f"T{k}" for k in range(1, 26)]
    tile = (5 * MANY.parameters).astype(int) @ [5, 1]
    labels = pd.Series(pd.Categorical.from_codes(tile, names, ordered=True))
    assert np.array_equal(igs.Averages(MANY, labels).reading, tile)
    with pytest.raises(ValueError, match="T1, T10, T11.* do not say which reading is theirs"):
        igs.Averages(MANY, np.array(names)[tile])
    counting = np.array([f"T{k:02}" for k in range(1, 26)])
    assert np.array_equal(igs.Averages(MANY, counting[tile]).reading, tile)


def test_a_fit_keeps_no_array_of_the_users(tmp_path):
    parameters, weights = SITES.parameters.copy(), np.linspace(1, 2, 100)
    fit = igs.fit(SPACE, igs.Sites(parameters), VALUES, weights=weights)
    parameters[:], weights[:50] = 0.5, 0
    fit.save(tmp_path / "fit.npz")
    close(igs.load(tmp_path / "fit.npz").std(SITES), fit.std(SITES))
    assert problem_of(fit).data.weights.all()


def quantile(values, **options):
    return np.asarray(igs.fit(SPACE, MANY, values, family=F.Quantile(0.9), **options).fitted)


@pytest.mark.slow
def test_a_quantile_does_not_depend_on_the_level():
    values = 100 * SIGNAL + 10 * NOISE
    close(quantile(values + 101_325) - 101_325, quantile(values), 1e-5)


def test_a_quantile_holds_in_the_quiet_part_too():
    sigma = 0.02 * 50**ALONG
    under = norm.cdf((quantile(SIGNAL + sigma * NOISE) - SIGNAL) / sigma)
    assert all(0.86 < part.mean() < 0.94 for part in (under[ALONG < 0.25], under[ALONG > 0.75]))
    is_noisy = np.arange(2000) % 2 == 1
    fitted = quantile(SIGNAL + np.where(is_noisy, 20, 0.02) * NOISE, weights=1e-6**is_noisy)
    assert 0.86 < norm.cdf((fitted - SIGNAL) / 0.02).mean() < 0.94


@pytest.mark.slow
def test_a_dispersion_that_contradicts_the_family_gets_advice_that_suits_it():
    random = np.random.default_rng(3)
    chance = 0.3 + 0.2 * SIGNAL
    clumped = random.binomial(8, chance) / 8
    with pytest.warns(UserWarning, match=r"divide their numbers by (4\.[6-9]|5\.[0-4])"):
        igs.fit(SPACE, MANY, clumped, family=F.Binomial(40))
    with pytest.warns(UserWarning, match=r"too wide.*Binomial\(trials\)"):
        igs.fit(SPACE, MANY, clumped, family=F.Binomial(), weights=np.full(2000, 8))
    with pytest.warns(UserWarning, match="Give a smaller theta"):
        igs.fit(SPACE, MANY, random.negative_binomial(2, chance / 4), family=F.NegativeBinomial(20))


@pytest.mark.slow
def test_a_row_with_no_trials_changes_nothing():
    trials = np.where(np.arange(2000) < 1995, 8, 0)
    values = np.random.default_rng(3).binomial(8, 0.3 + 0.2 * SIGNAL) / 8
    whole = igs.fit(SPACE, MANY, np.where(trials, values, np.nan), family=F.Binomial(trials))
    part = igs.fit(SPACE, MANY[:1995], values[:1995], family=F.Binomial(8))
    at = position(SPACE.geometry, SITES)
    assert rms(whole.predict(at) - part.predict(at)) < 1e-7 and whole.n == 1995
