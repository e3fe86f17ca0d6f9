"""Ordinary input that must not give a wrong answer in silence."""

import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import igs_jax as igs
from tests.common import CYLINDER, NEW, SITES, SPACE, VALUES, close, design, position, rms
from tests.internals import cases, duplicates, quantile

RANDOM = np.random.default_rng(0)
SCATTERED = RANDOM.random((100, 2))
TRUTH = cases.gentle(position(CYLINDER, igs.Sites(SCATTERED)))
NOISY = TRUTH + 0.1 * RANDOM.normal(size=100)
FINE = igs.Space(CYLINDER, 3, (14, 14))
TEN_TWICE = np.r_[:100, :10]


@pytest.mark.slow
@pytest.mark.parametrize("criterion", [igs.GCV(), igs.REML(), igs.CrossValidation()], ids=type)
def test_copied_rows_drive_no_criterion_to_interpolation(criterion):
    with pytest.warns(UserWarning, match="10 of the rows repeat"):
        fit = igs.fit(FINE, igs.Sites(SCATTERED[TEN_TWICE]), NOISY[TEN_TWICE], criterion=criterion)
    assert fit.copies == 10 and fit.n == 110 and 0.08 < fit.sigma2**0.5 < 0.12
    assert rms(fit.fitted[:100] - TRUTH) < 0.055 and "10 of the rows repeat" in fit.summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*rows repeat")
def test_a_table_listed_twice_says_what_it_says_once(tmp_path):
    rows = np.r_[:50, :50]
    once = igs.fit(SPACE, igs.Sites(SCATTERED), NOISY, weights=np.arange(100) < 50)
    twice = igs.fit(SPACE, igs.Sites(SCATTERED[rows]), NOISY[rows])
    twice.save(tmp_path / "twice.npz")
    chunks = [(igs.Sites(SCATTERED[:50]), NOISY[:50])] * 2
    traced = jax.jit(lambda x, y: igs.fit(SPACE, igs.Sites(x), y))(SCATTERED[rows], NOISY[rows])
    for fit in (twice, igs.load(tmp_path / "twice.npz"), igs.fit_stream(SPACE, chunks), traced):
        close([fit.lam / 2, fit.sigma2, fit.edf], [once.lam, once.sigma2, once.edf], 1e-6)
        close(fit.interval(NEW), once.interval(NEW), 1e-6)
    close(twice.loo_residuals()[50:], once.loo_residuals()[:50], 1e-6)


@pytest.mark.slow
def test_replicates_count_and_a_given_lambda_keeps_its_meaning():
    sites = igs.Sites(SCATTERED[TEN_TWICE])
    batch = np.stack(
        [NOISY[TEN_TWICE], NOISY[TEN_TWICE] + 0.02 * np.maximum(np.arange(110) - 103, 0)]
    )
    fits = jax.vmap(lambda values: igs.Smoother(FINE, sites).fit(values, 0.01))(batch)
    assert fits.copies.tolist() == [10, 4]
    basis = design(FINE, sites)
    matrix = basis.T @ basis + 0.01 * FINE.penalty_matrix()
    close(fits.coefficients, np.linalg.solve(matrix, (batch @ basis).T).T)


@given(st.lists(st.tuples(st.integers(0, 2), st.sampled_from([0.0, 1.0, np.nan])), min_size=1))
def test_each_row_is_matched_with_its_first_equal(rows):
    columns = np.array(rows)
    expected = [
        next((j for j in range(i) if (columns[j] == row).all()), i) for i, row in enumerate(columns)
    ]
    assert duplicates.first_equal_rows(columns).tolist() == expected


@pytest.mark.slow
def test_a_grid_of_longitudes_and_latitudes_may_hold_the_poles():
    points = igs.shapes.lonlat(*np.meshgrid(np.arange(0, 361, 30), np.arange(-90, 91, 30))).reshape(
        -1, 3
    )
    with pytest.warns(UserWarning, match="29 of the rows repeat"):  # The poles, and the seam.
        fit = igs.fit(igs.Space(igs.shapes.sphere(), size=100), points, points[:, 2].round(9) ** 2)
    close(fit.integral().value, 4 * np.pi / 3, 0.01)


@settings(max_examples=60)
@given(st.floats(0.01, 0.999999), st.floats(0, 8))
def test_students_quantile_matches_scipy(level, log_dof):
    dof = 10**log_dof
    expected = stats.t.isf((1 - level) / 2, dof)
    np.testing.assert_allclose(quantile(np.array(level), np.array(dof)), expected, rtol=1e-7)


def test_intervals_allow_for_an_estimated_noise():
    fit = igs.fit(SPACE, SITES, VALUES)
    force = fit.force().scaled(2.0).along([1, 0, 0])
    close(force.interval(0.9)[1] - force.value, stats.t.ppf(0.95, 100 - fit.edf) * force.std)
    known = igs.Estimate(*jax.numpy.array([1.0, 2.0, 4.0]))
    close(known.interval(), [1 - 2 * 1.959963984540054, 1 + 2 * 1.959963984540054])


@pytest.mark.slow
@pytest.mark.parametrize("count", [12, 20])
def test_intervals_cover_with_few_points(count):
    def draw(key):
        return igs.Sites(jax.random.uniform(key, (20, 2)))

    options = {"weights": np.arange(20) < count, "at": cases.grid(6, 6)}
    study = igs.monte_carlo(SPACE, draw, cases.gentle, 0.1, jax.random.key(0), 200, **options)
    assert 0.9 < study.coverage.mean() < 0.99


@pytest.mark.slow
def test_the_default_plate_suits_the_body_and_one_that_does_not_is_named():
    winglet, (sites, values) = igs.Space(cases.winglet(), size=400), cases.winglet_readings()
    for every in (1, 4):
        with pytest.warns(UserWarning, match="no curvature length.*Use tune"):
            weights = np.arange(824) % every == 0
            plain = igs.fit(winglet, sites, values, weights=weights, penalty=igs.ThinPlate())
        fit = igs.fit(winglet, sites, values, weights=weights)
        errors = [rms(each.predict(sites) - cases.winglet_pressure(sites)) for each in (fit, plain)]
        assert errors[0] < errors[1]
        close(fit.force().value, np.asarray(cases.winglet_force()), 0.01)
    assert igs.fit(SPACE, SITES, VALUES).penalty.curvature_length == 0
    with warnings.catch_warnings(action="error"):
        noise = values - cases.winglet_pressure(sites)
        gentle = np.sin(2 * position(winglet.geometry, sites)[:, 1]) + noise
        igs.fit(winglet, sites, gentle, penalty=igs.ThinPlate())


@pytest.mark.slow
def test_a_robust_fit_says_when_it_leaves_out_many():
    faulty = np.arange(100) % 12 == 5
    with pytest.warns(UserWarning, match="left out 8 of 100"):
        igs.fit(SPACE, igs.Sites(SCATTERED), NOISY + 4 * faulty, robust=True)
