"""`tune` chooses knots that resolve the field."""

import functools

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import igs_jax as igs
from tests.common import CYLINDER, SITES, SPACE, VALUES, close, rms

LINE = igs.shapes.line()
RANDOM = np.random.default_rng(0)
X, NOISE, GRID = np.sort(RANDOM.random(200)), RANDOM.normal(size=200), np.linspace(0, 1, 2001)


def halved(space):
    def middles(vector):
        return (np.unique(vector)[1:] + np.unique(vector)[:-1]) / 2

    return space.refine({k: [*map(middles, row)] for k, row in enumerate(space.knots)})


def move(fit, points, values, at):
    """The RMS, in standard errors, by which halving every span moves the field."""
    finer = igs.fit(halved(fit.space), points, values, penalty=fit.penalty, lam=fit.lam)
    return rms((finer.predict(at) - fit.predict(at)) / fit.std(at))


def peak(x):
    return 1 / (1 + (150 * (x - 0.6)) ** 2)


@functools.cache
def crowded():
    """Precise readings, of which a third lie on a narrow peak."""
    x = np.concatenate([X[::2], 0.6 + 0.03 * (X[::4] - 0.5)])
    values = peak(x) + 1e-3 * NOISE[:150]
    return x, values, igs.tune(LINE, x, values)


def test_the_knots_resolve_a_peak_and_the_summary_says_so(tmp_path):
    x, values, fit = crowded()
    assert move(fit, x, values, np.concatenate([GRID[::13], x])) < 0.3
    assert np.abs(fit.predict(GRID) - peak(GRID)).max() < 0.01
    spans = np.diff(np.unique(fit.space.knots[0][0]))
    assert spans.max() > 4 * spans.min()
    fit.save(tmp_path / "fit.npz")
    loaded = igs.load(tmp_path / "fit.npz")
    assert 0 < loaded.tuning.resolution == fit.tuning.resolution < 0.2
    assert f"by about {fit.tuning.resolution:.2f} standard errors" in loaded.summary()
    close(loaded.std(GRID), fit.std(GRID))


def test_a_given_space_is_left_alone():
    fit = igs.tune(SPACE, SITES, VALUES)
    assert fit.space.dim == SPACE.dim and fit.tuning.resolution is None
    assert "Resolution" not in fit.summary()


@pytest.mark.slow
def test_the_knots_do_not_depend_on_units_or_on_the_order_of_the_rows():
    x, values, fit = crowded()
    other = igs.tune(igs.shapes.line(0, 1000), 1000 * x[::-1], 50 * values[::-1] + 7)
    assert other.space.dim == fit.space.dim
    close(other.predict(1000 * GRID), 50 * fit.predict(GRID) + 7, 1e-5)


@pytest.mark.slow
def test_under_a_transform_the_knots_are_fixed():
    x, values, _ = crowded()
    fit = jax.jit(lambda values: igs.tune(LINE, x, values))(values)
    assert fit.space.dim == 128 and fit.tuning.resolution is None and fit.ok


@pytest.mark.slow
def test_an_objectives_minimum_gives_tunes_fit_on_tunes_knots():
    x, values, fit = crowded()
    objective = igs.Objective(LINE, x, values)
    loss = jax.jit(jax.value_and_grad(objective))
    theta = minimize(loss, objective.start, jac=True, method="L-BFGS-B").x
    own = objective.fit(theta)
    assert own.space.dim == fit.space.dim
    assert rms((own.predict(GRID) - fit.predict(GRID)) / fit.std(GRID)) < 0.3


@pytest.mark.slow
def test_a_random_effects_uncertain_level_does_not_hide_the_error():
    x, values, fit = crowded()
    labels = np.arange(150) % 5
    terms = {"label": igs.RandomEffect(labels)}
    own = igs.tune(LINE, x, values + labels - 2, covariates=terms)
    assert rms(own.predict(GRID) - peak(GRID)) < 2 * rms(fit.predict(GRID) - peak(GRID))


@pytest.mark.slow
def test_noisy_readings_take_a_small_basis():
    sites = CYLINDER.sample(jax.random.key(0), 200)
    fit = igs.tune(CYLINDER, sites, CYLINDER.position(sites)[:, 2] + 0.3 * NOISE)
    assert fit.space.dim < 300 and fit.tuning.resolution < 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The search stopped")  # Exact values have no best σ.
def test_exact_polynomials_do_not_make_the_trend_singular():
    sites = CYLINDER.sample(jax.random.key(0), 200)
    x, _, z = np.asarray(CYLINDER.position(sites)).T
    space = igs.Space(CYLINDER, size=300)
    for factor in (1, 1.3, 2, 2.7, 4):
        for values in (factor * z**2, factor * x * z):
            assert rms(igs.tune(space, sites, values).residuals) < 1e-4


@pytest.mark.slow
def test_a_tuned_study_chooses_its_knots_from_a_pilot():
    x = crowded()[0]

    def study(truth, noise):
        def size(fit):
            return 0 * fit.lam + fit.space.dim

        key = jax.random.key(0)
        return igs.monte_carlo(LINE, x, truth, noise, key, 3, tune=True, statistic=size)

    precise, noisy = study(lambda at: peak(at[:, 0]), 1e-3), study(lambda at: at[:, 0], 0.3)
    assert noisy.statistics[0] < min(64, precise.statistics[0])
    assert precise.mise.max() < 2e-3**2


@pytest.mark.slow
def test_a_transonic_wing_is_resolved_and_does_not_swing_between_its_taps(data):
    folder = data("cases/crm_blwf")
    readings, truth = (igs.read_table(folder / f"{name}.csv") for name in ("readings", "truth"))
    wing, points = igs.read_geometry(folder / "geometry.json"), readings.coordinates()
    fit, at = igs.tune(wing, points, readings["value"]), wing.locate(truth.coordinates())
    assert move(fit, points, readings["value"], at) < 0.3
    # On a basis that cannot follow the nose, the field swings, and this quantile is 0.062.
    assert np.quantile(np.abs(fit.predict(at) - truth["value"]), 0.9) < 0.053
