"""No result hangs on an accident of the table, and what users differentiate is right."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import igs_jax as igs
from tests.api.test_series import SITES as TAPS
from tests.api.test_series import UV, VALUES, T, truth, tuned, usual
from tests.common import NEW, SITES, SPACE, close, design, flat_patch, penalty_matrix, rms
from tests.common import VALUES as READINGS

PLATE = igs.Geometry(flat_patch((0, 2), (0, 1)))
GRID = np.indices((4, 4)).reshape(2, -1).T / 3
COUNT = len(READINGS)


def ramp(t, seed=0):
    """Sixteen taps on which the force is −0.2 t."""
    noise = 0.01 * np.random.default_rng(seed).normal(size=(16, len(t)))
    return 0.1 * np.asarray(t) + 0.1 * (2 * GRID[:, :1] - 1) + noise


def on_plate(values, t, uv=GRID):
    space = igs.Space(PLATE, 3, (6, 6))
    return igs.tune(space, igs.Sites(uv), values, along=t, penalty=igs.ThinPlate())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("t", "phase"),
    [
        ([0, 2, 4, 86400, 86402, 86404], [0, 2, 4, 0, 2, 4]),
        ([0, 1, 2, 3, 4, 1e6], [0, 1, 2, 3, 4, 2]),
        ([-500, 0, 1, 2, 3, 4], [7, 0, 1, 2, 3, 4]),
    ],
)
def test_runs_far_away_leave_a_burst_its_slope(t, phase):
    series = on_plate(ramp(phase), np.array(t, float))
    for force in (series.at(1.0).force(), series.slope(1.0).force()):
        assert abs(force.value[2] + 0.2) < 3 * force.std[2] < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("far", [9999.0, -50.0, 4.6])
def test_an_empty_run_changes_nothing(far, tmp_path):
    series = tuned(np.insert(VALUES, 5, np.nan, axis=1), np.insert(T, 5, far))
    series.save(tmp_path / "a.npz")
    expected = usual().at(1.5).force()
    for each in (series, igs.load(tmp_path / "a.npz")):
        found = each.at(1.5).force()
        close([found.value, found.std], [expected.value, expected.std], 0.01)
    close(igs.load(tmp_path / "a.npz").slope(2.0).coefficients, series.slope(2.0).coefficients)


@pytest.mark.slow
def test_the_order_of_a_series_runs_changes_nothing():
    order = np.argsort(-T, kind="stable")
    close(tuned(VALUES[:, order], T[order]).fitted, np.asarray(usual().fitted)[:, order], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("as_run", [True, False])
def test_a_series_counts_duplicates_once(as_run):
    if as_run:
        copy = np.where(np.arange(40) < 20, VALUES[:, 2], np.nan)
        arguments = (np.column_stack([VALUES, copy]), np.append(T, T[2]), TAPS)
    else:
        arguments = (np.vstack([VALUES, VALUES[:3]]), T, igs.Sites(np.vstack([UV, UV[:3]])))
    with pytest.warns(UserWarning, match="repeat an earlier reading's place, t and value"):
        series = tuned(*arguments)
    close(series.sigma2, usual().sigma2, 0.05)
    close(series.at(1.5).integral().std, usual().at(1.5).integral().std, 0.05)
    assert rms(series.fitted[:40, :12] - truth(UV, T)) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["values", "is_date", "prior_noise", "grid_t"])
def test_a_saved_series_that_lacks_an_array_is_damaged(lost, tmp_path):
    usual().save(tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as archive:
        kept = {name: each for name, each in archive.items() if name != f"series_{lost}"}
        assert len(kept) == len(archive) - 1
    np.savez(tmp_path / "b.npz", **kept)
    with pytest.raises(ValueError, match=f"damaged: it has no {lost}"):
        igs.load(tmp_path / "b.npz")


@pytest.mark.slow
def test_the_order_of_many_runs_changes_nothing():
    random = np.random.default_rng(0)
    runs = READINGS[:, None] * random.normal(size=40) + 0.2 * random.normal(size=(COUNT, 40))
    fits = [igs.tune(SPACE, SITES, each, penalty=igs.ThinPlate()) for each in (runs, runs[:, ::-1])]
    close(fits[0].fitted, fits[1].fitted[::-1], 1e-7)


@pytest.mark.slow
def test_an_empty_run_among_others_changes_nothing():
    runs = READINGS[:, None] + 0.2 * np.random.default_rng(0).normal(size=(COUNT, 2))
    expected = igs.tune(SPACE, SITES, runs, penalty=igs.ThinPlate())
    with pytest.warns(UserWarning) as caught:
        found = igs.tune(SPACE, SITES, np.insert(runs, 1, np.nan, axis=1), penalty=igs.ThinPlate())
    assert caught[0].filename == __file__
    close(found.fitted[::2], expected.fitted, 1e-5)


@pytest.mark.slow
def test_the_members_of_a_batch_get_independent_draws():
    fits = jax.vmap(igs.Smoother(SPACE, SITES).fit)(np.stack([READINGS, READINGS]))
    draws = np.asarray(fits.samples(NEW[:1], jax.random.key(0), 2000))[..., 0]
    assert abs(np.corrcoef(draws)[0, 1]) < 0.08
    close(draws.std(axis=1), np.ravel(fits.std(NEW[:1])), 0.06)


@pytest.mark.slow
def test_reml_is_the_likelihood_of_the_weights_too():
    random = np.random.default_rng(0)
    sites = igs.Sites(random.random((600, 2)))
    u = np.asarray(sites.parameters[:, 0])
    values = np.sin(3 * u) + 0.1 * np.exp(-1.5 * u) * random.normal(size=600)

    @jax.jit
    @jax.value_and_grad
    def loss(numbers):
        weights, lam = jnp.exp(numbers[0] * u), jnp.exp(numbers[1])
        return jnp.log(igs.score(SPACE, sites, values, lam, weights=weights, criterion=igs.REML()))

    slope, _ = minimize(loss, [0.0, -2.0], jac=True).x
    assert abs(slope - 3) < 0.6  # Its standard error is 0.2.


@pytest.mark.slow
def test_a_stream_has_the_same_weighted_reml():
    weights = np.exp(np.random.default_rng(0).normal(size=COUNT))
    whole = igs.fit(SPACE, SITES, READINGS, weights=weights, criterion=igs.REML())
    chunks = [
        (SITES[rows], READINGS[rows], weights[rows]) for rows in np.split(np.arange(COUNT), 2)
    ]
    close(igs.fit_stream(SPACE, chunks, criterion=igs.REML()).score, whole.score, 1e-7)


@pytest.mark.slow
def test_a_study_and_the_exact_moments_take_a_noise_for_each_reading():
    random = np.random.default_rng(0)
    weights, noise = np.exp(random.normal(size=COUNT)), random.uniform(0.02, 0.3, COUNT)
    arguments = (SPACE, SITES, lambda x: x[:, 0] * x[:, 2])
    _, variance = igs.exact_moments(*arguments, noise, 1e-2, NEW, weights=weights)
    fit = igs.fit(SPACE, SITES, READINGS, weights=weights, lam=1e-2)
    weighted = design(SPACE, SITES).T * weights / weights.mean()
    matrix = weighted @ design(SPACE, SITES) + 1e-2 * penalty_matrix(fit)
    close(variance, (design(SPACE, NEW) @ np.linalg.solve(matrix, weighted)) ** 2 @ noise**2, 1e-6)
    options = {"at": NEW, "weights": weights, "lam": 1e-2}
    study = igs.monte_carlo(*arguments, noise, jax.random.key(0), 2000, **options)
    np.testing.assert_allclose(study.variance, variance, rtol=0.15)
    with pytest.warns(UserWarning, match="Give a noise for each reading"):
        _, usual_variance = igs.exact_moments(*arguments, 0.1, **options)
    by_weight = 0.1 / np.sqrt(weights / weights.mean())
    close(igs.exact_moments(*arguments, by_weight, **options)[1], usual_variance, 1e-6)
    with pytest.raises(ValueError, match=r"noise has shape \(3,\)"):
        igs.monte_carlo(*arguments, noise[:3], jax.random.key(0), 2)


@pytest.mark.parametrize("faint", [1e-9, 1e-4])
def test_faint_weights_on_good_readings_get_a_warning(faint):
    weights = np.where(np.arange(COUNT) % 2, faint, 1.0)
    with pytest.warns(UserWarning, match="give it the weight 0"):
        igs.fit(SPACE, SITES, READINGS, weights=weights)
    noisy = READINGS + 0.1 * np.random.default_rng(0).normal(size=COUNT) / np.sqrt(weights)
    with warnings.catch_warnings(action="error"):
        igs.fit(SPACE, SITES, noisy, weights=weights)


@pytest.mark.parametrize(
    ("level", "slope", "is_enough"),
    [(0, 1, True), (1e3, 1e2, True), (101325, 1, False), (0, 1e5, False)],
)
def test_single_precision_says_when_its_digits_run_out(level, slope, is_enough):
    noise = 0.05 * np.random.default_rng(0).normal(size=COUNT)
    height = np.asarray(SITES.parameters)[:, 1]
    values = level + slope * height + np.sin(5 * height) + noise
    smoother = igs.Smoother(SPACE, SITES)
    with warnings.catch_warnings(record=True, action="always") as caught:
        single = smoother.astype(jnp.float32).fit(values)
    assert single.ok and (single.status != igs.Status.LOW_PRECISION) == is_enough == (not caught)
    if is_enough:
        assert np.abs(single.fitted - smoother.fit(values).fitted).max() < 0.01 * 0.05


@pytest.mark.slow
def test_the_field_at_the_covariates_means_is_the_same_in_any_unit():
    celsius = 25 + np.random.default_rng(0).normal(size=(COUNT, 1))
    values = READINGS + 0.5 * celsius[:, 0]
    centred = igs.fit(SPACE, SITES, values, covariates=celsius - celsius.mean())
    for zero in (0, 273.15):
        fit = igs.fit(SPACE, SITES, values, covariates=celsius + zero)
        close([fit.predict(NEW), fit.std(NEW)], [centred.predict(NEW), centred.std(NEW)], 1e-6)
        close(fit.force().std, centred.force().std, 1e-6)
        assert "at the covariates' means" in igs.plots.field(fit).figure.axes[-1].get_ylabel()
