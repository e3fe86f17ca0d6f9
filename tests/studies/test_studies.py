import functools

import jax
import numpy as np
import pytest

import igs_jax as igs
from examples.benchmarks import rivals
from igs_jax.studies import cases, simulations, subsampling
from igs_jax.studies.thin_plates import thin_plate_spline
from tests.common import (
    CYLINDER,
    NEW,
    POINTS,
    SITES,
    SPACE,
    VALUES,
    close,
    design,
    needs_mgcv,
    position,
)
from tests.internals import chart_of

KEY = jax.random.key(0)


def test_monte_carlo_matches_the_exact_moments_whatever_the_chunks():
    arguments, options = (
        (SPACE, SITES, cases.simulation_1, 0.125, KEY, 4000),
        {"at": NEW, "lam": 1e-3},
    )
    done = []
    study, other = (
        igs.monte_carlo(*arguments, chunk_size=size, progress=done.append, **options)
        for size in (1500, 4000)
    )
    assert done == [1500, 3000, 4000, 4000]
    for ours, theirs in zip(jax.tree.leaves(study), jax.tree.leaves(other)):
        close(ours, theirs, 1e-10)
    mean, variance = igs.exact_moments(SPACE, SITES, cases.simulation_1, 0.125, 1e-3, NEW)
    assert (np.abs(study.mean - mean) < 4 * np.sqrt(variance / 4000)).all()
    np.testing.assert_allclose(study.variance, variance, rtol=4 * np.sqrt(2 / 4000))
    close(study.mse.mean(), np.mean(study.bias**2 + study.variance))


def test_own_noise_and_new_points():
    def draw(key):
        return igs.Sites(jax.random.uniform(key, (100, 2)))

    def wavy(key, shape):
        return 0.1 * jax.numpy.sin(jax.numpy.arange(shape[0]) ** 2.0)

    study = igs.monte_carlo(SPACE, draw, cases.simulation_1, wavy, KEY, 2, at=NEW)
    sites = draw(jax.random.split(jax.random.fold_in(KEY, 1))[1])
    fit = igs.fit(SPACE, sites, cases.simulation_1(position(CYLINDER, sites)) + wavy(None, (100,)))
    assert study.lam[0] != study.lam[1]
    close(study.lam[1], fit.lam, 1e-6)
    nodes = igs.Sites(np.stack(np.meshgrid(*[(np.arange(200) + 0.5) / 200] * 2), -1).reshape(-1, 2))
    frame = chart_of(SPACE.geometry).frame(nodes.parameters, nodes.patch)
    squares = (
        design(SPACE, nodes) @ np.asarray(fit.coefficients) - cases.simulation_1(frame.position)
    ) ** 2
    close(study.mise[1], np.average(squares, weights=frame.area_element), 5e-3)


@pytest.mark.slow
def test_coverage_and_the_rate_of_convergence():
    studies = [
        igs.monte_carlo(CYLINDER, CYLINDER.sample(KEY, n), cases.simulation_1, cases.NOISE, KEY, 50)
        for n in (400, 1600)
    ]
    assert 0.93 < studies[0].coverage.mean() < 0.98
    # In theory MISE falls as N^(-2/3), or faster for so smooth a function.
    assert 0.6 < np.log(np.median(studies[0].mise) / np.median(studies[1].mise)) / np.log(4) < 1.3


def test_posterior_samples_and_bands():
    fit = igs.fit(SPACE, SITES, VALUES)
    draws = np.asarray(fit.samples(SITES, KEY, 4000))
    np.testing.assert_allclose(draws.std(axis=0), fit.std(SITES), rtol=0.06)
    low, high = fit.band(SITES, 0.9)
    assert 0.9 <= ((low <= draws) & (draws <= high)).all(axis=1).mean() < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("size", [40, 100])
def test_the_thin_plate_spline_is_that_of_mgcv(size):
    needs_mgcv()
    flat = simulations.unrolled(POINTS)
    theirs = rivals.mgcv(f"s({{x}},k={size})", flat, VALUES, flat + 0.05, "GCV.Cp")[0]
    close(thin_plate_spline(flat, VALUES, flat + 0.05, size)[0], theirs, 2e-3)


@pytest.mark.slow
def test_on_a_grid_fit_is_as_accurate_as_a_thin_plate_spline():
    design = (CYLINDER, SITES, cases.simulation_1, cases.NOISE, KEY, 100)
    spline = functools.partial(simulations.unrolled_thin_plate, size=80)
    ours, theirs = (
        igs.monte_carlo(*design, at=cases.grid(30, 40), estimator=each).mse
        for each in (None, spline)
    )
    assert ours.max() < 5 * np.median(ours) and np.median(ours) < 1.1 * np.median(theirs)


@pytest.mark.slow
def test_each_repetition_can_be_tuned():
    space, x = igs.Space(igs.shapes.line(), size=60), np.linspace(0, 1, 200)

    def step(points):
        return np.tanh((points[:, 0] - 0.6) / 0.02)

    tuned, plain = (
        igs.monte_carlo(space, x, step, 0.1, KEY, 4, tune=each, statistic=lambda fit: fit.tuning)
        for each in (True, False)
    )
    assert tuned.mise.mean() < 0.7 * plain.mise.mean() and np.ptp(tuned.edf) > 0
    assert tuned.statistics.converged.tolist() == [True] * 4


def test_the_winglet_is_as_described():
    winglet = cases.winglet()
    assert winglet.degrees == (5, 5) and winglet.weights.size == 584
    assert [subsampling.eighths(824, k).sum() for k in (1, 2, 4, 6, 8)] == [103, 206, 412, 618, 824]
    assert (subsampling.eighths(824, 2) + subsampling.eighths(824, 6) == 1).all()


@pytest.mark.slow
def test_a_study_fits_what_fit_would_when_its_places_repeat():
    points = np.concatenate([POINTS[:50], POINTS[:50]])

    def twice(key, shape):
        return np.tile(VALUES[:50], 2)

    study = igs.monte_carlo(SPACE, points, lambda x: 0 * x[:, 0], twice, KEY, 1)
    with pytest.warns(UserWarning, match="50"):
        fit = igs.fit(SPACE, points, twice(None, None))
    close([study.lam[0], study.sigma2[0]], [fit.lam, fit.sigma2], 1e-6)


@pytest.mark.parametrize("name", ["noise", "points", "draw"])
def test_draws_that_ignore_their_key_are_refused(name):
    random = np.random.default_rng(0)
    given = {"points": NEW, "noise": 0.1} | {
        "noise": {"noise": lambda key, shape: random.normal(size=shape)},
        "points": {"points": lambda key: igs.Sites(random.random((100, 2)))},
        "draw": {"noise": None, "draw": lambda key, field: field + random.normal(size=3)},
    }[name]
    with pytest.raises(ValueError, match=f"function for {name} does not take its draws from"):
        igs.monte_carlo(SPACE, function=cases.simulation_1, key=KEY, repetitions=2, **given)


@pytest.mark.slow
def test_draw_gives_the_readings_from_the_true_field():
    def draw(key, field):
        return field + 0.1 * jax.random.normal(key, field.shape)

    given = SPACE, SITES, cases.simulation_1
    own, usual = (
        igs.monte_carlo(*given, None, KEY, 4, draw=draw),
        igs.monte_carlo(*given, 0.1, KEY, 4),
    )
    close(own.mise, usual.mise)
    with pytest.raises(ValueError, match="noise must be None"):
        igs.monte_carlo(*given, 0.1, KEY, 4, draw=draw)


@pytest.mark.slow
def test_the_variance_keeps_its_digits_beside_a_large_bias():
    def variance(dtype):
        given = SPACE, SITES, lambda x: np.tanh(30 * (x[:, 2] - 1)), 3e-4, KEY, 500
        return igs.monte_carlo(*given, lam=1e-3, at=NEW, dtype=dtype).variance

    rows = design(SPACE, SITES)
    normal = rows.T @ rows + 1e-3 * np.asarray(SPACE.penalty_matrix(igs.ThinPlate()))
    exact = 3e-4**2 * np.sum((design(SPACE, NEW) @ np.linalg.solve(normal, rows.T)) ** 2, axis=1)
    with jax.enable_x64(False):
        np.testing.assert_allclose(variance(float), exact, rtol=0.2)
