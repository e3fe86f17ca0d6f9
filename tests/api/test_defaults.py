"""With no setting, a result is the one that was meant, or there is a refusal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import igs_jax as igs
from igs_jax import families
from tests.common import CYLINDER, NEW, POINTS, SITES, SPACE, VALUES, close, rms

RANDOM = np.random.default_rng(0)
NOISE, KEY = RANDOM.normal(size=100), jax.random.key(0)
slow = pytest.mark.slow


def cube_without_taps_underneath():
    corners = np.indices((2, 2, 2), float).reshape(3, -1).T
    quads = [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
    points = np.random.default_rng(1).uniform(0.05, 0.95, (5, 20, 3))
    for taps, (axis, side) in zip(points, [(0, 0), (0, 1), (1, 0), (1, 1), (2, 1)]):
        taps[:, axis] = side
    cube = igs.to_geometry((corners, np.array(quads)), unit="m")
    return igs.Space(cube, size=96), points.reshape(-1, 3), 101_325 + 5 * NOISE


@slow
@pytest.mark.filterwarnings("ignore:.*left out")
def test_a_total_covers_the_whole_body_or_is_refused(tmp_path):
    cube, points, values = cube_without_taps_underneath()
    fit = igs.fit(cube, points, values)
    fit.save(tmp_path / "cube.npz")
    for each in (fit, igs.load(tmp_path / "cube.npz")):
        for total in (each.force, each.integral, each.mean, lambda: igs.loads(fit)):
            with pytest.raises(ValueError, match=r"needs the field on face \d"):
                total()
    with pytest.raises(ValueError, match=r"needs the field on face \d"):
        jax.jit(lambda values: igs.fit(cube, points, values).force())(values)
    force = igs.tune(cube, points, values).force()
    assert np.all(np.abs(force.value) < 3 * force.std) and np.all(force.std < 20)


@pytest.mark.parametrize("mark", [-9999, -999.25, 99999, 1e10, 9.96921e36, -32768])
def test_a_mark_for_a_missing_reading_is_no_reading(mark, tmp_path):
    values = np.where(np.arange(100) == 7, mark, VALUES)
    expected = igs.fit(SPACE, SITES, VALUES, weights=np.arange(100) != 7)
    with pytest.warns(UserWarning, match="missing"):
        close(igs.fit(SPACE, SITES, values).coefficients, expected.coefficients)
    np.savetxt(tmp_path / "a.csv", np.c_[POINTS, values], "%.9g", ",", header="x,y,z,cp")
    with pytest.warns(UserWarning, match="missing"):
        assert np.flatnonzero(np.isnan(igs.read_table(tmp_path / "a.csv")["cp"])).tolist() == [7]


def test_a_reading_among_its_like_is_no_mark():
    assert igs.fit(SPACE, SITES, np.append(999, 1010 + 10 * VALUES[1:])).n == 100


def test_a_missing_reading_needs_no_sigma():
    gap = np.where(np.arange(100) == 7, np.nan, 1.0)
    with pytest.warns(UserWarning, match="missing|NaN"):
        assert igs.fit(SPACE, SITES, gap * VALUES, sigma=0.1 * gap).n == 99


@slow
def test_a_trace_is_not_reused_on_knots_that_do_not_suit():
    wide, tall = (igs.Geometry(igs.shapes.rectangle(*sides)) for sides in ((20, 1), (1, 20)))
    values = np.sin(9 * SITES.parameters[:, 1])
    status = jax.jit(lambda geometry: igs.fit(geometry, SITES, values).status)
    assert status(wide) < igs.Status.BAD_VALUES <= status(tall)


@slow
def test_a_site_past_a_seam_wraps():
    sphere = igs.shapes.sphere()
    space, parameters = igs.Space(sphere, 3, (8, 6)), jnp.array(SITES.parameters[:12]) * 0.9 + 0.05

    @jax.jit
    @jax.value_and_grad
    def error(u):
        sites = igs.Sites(parameters.at[0, 0].set(u))
        return igs.fit(space, sites, np.zeros(12), lam=10.0, sigma=0.1).integral().std

    close(error(-0.01), error(0.99))
    assert error(-0.01)[1] != 0


def test_a_bare_adaptive_plate_cannot_be_trained():
    with pytest.raises(ValueError, match="Objective"):
        igs.Smoother(SPACE, SITES, penalty=igs.AdaptivePlate()).trainable()


@pytest.mark.parametrize("unit", ["kPa", "kPag", "kPa g", "kPa(a)", "kPa (gauge)"])
def test_a_pressures_unit_may_say_what_it_counts_from(unit):
    fit = igs.fit(igs.Space(igs.Geometry(CYLINDER, unit="m"), 3, (9, 9)), SITES, VALUES)
    with pytest.warns(UserWarning, match="pressures in kPa.* not coefficients"):
        found = igs.loads(fit, dynamic_pressure=600, unit=unit)
    close(found["Fx_N"].value, 1000 * fit.force().value[0])


@slow
def test_errors_allow_for_the_dispersion_that_is_measured():
    predictor = 2 + POINTS[:, 0]
    counts = RANDOM.poisson(RANDOM.gamma(2, np.exp(predictor) / 2, (30, 100)))
    fits = jax.vmap(igs.Smoother(SPACE, SITES, family=families.Poisson()).fit)(counts)
    low, high = fits.interval(SITES)
    assert 0.88 < np.mean((low < predictor) & (predictor < high)) < 0.99


@slow
def test_a_true_model_has_normal_quantile_residuals_and_no_suspects():
    counts = RANDOM.negative_binomial(0.6, 0.6 / (0.6 + np.exp(1 + POINTS[:, 0])), (20, 100))
    smoother = igs.Smoother(SPACE, SITES, family=families.NegativeBinomial(0.6))
    fits = [smoother.fit(each) for each in counts]
    found = [fit.quantile_residuals(jax.random.key(k)) for k, fit in enumerate(fits)]
    assert stats.kstest(np.ravel(found), "norm").pvalue > 0.01
    assert sum(np.sum(np.abs(fit.standardized_residuals()) > 3.5) for fit in fits) <= 2


@slow
def test_the_mean_response_is_a_mean_over_the_posterior():
    counts = RANDOM.poisson(np.exp(2 * np.sin(6 * POINTS[:, 0]) * np.cos(3 * POINTS[:, 2])))
    fit = igs.fit(SPACE, SITES, counts, family=families.Poisson())
    # With no prior on the level, the total of the rates has the distribution Gamma(Σy, 1).
    exact, found = stats.gamma(counts.sum(), scale=0.01), fit.mean(SITES, scale="response")
    close([found.value, *found.interval()], [exact.mean(), *exact.interval(0.95)], 0.02)
    with pytest.raises(ValueError, match="trials"):
        igs.fit(SPACE, SITES, counts > 0, family=families.Binomial()).log_density(
            NEW, np.zeros(3), trials=-3
        )


@slow
def test_which_basis_is_likelier_does_not_depend_on_the_unit():
    values, coarse = POINTS @ [3, 0, 1] + 0.1 * NOISE, igs.Space(SPACE.geometry, 3, (6, 6))
    differences = [
        igs.fit(SPACE, SITES, unit * values).log_likelihood
        - igs.fit(coarse, SITES, unit * values).log_likelihood
        for unit in (1, 1e-3, 1e-6)
    ]
    assert np.ptp(differences) < 1e-3


@slow
def test_the_score_of_reml_is_the_likelihood():
    plane = igs.Space(igs.shapes.rectangle(1, 1), 3, (9, 9))
    sums = []
    for weights in (np.ones(100), np.exp(8 * SITES.parameters[:, 0])):
        fit = igs.fit(plane, SITES, VALUES, weights=weights, criterion=igs.REML(), lam=0.01)
        sums.append(97 * np.log(fit.score) + 2 * fit.log_likelihood)
    assert np.ptp(sums) < 1e-3


@slow
def test_replicates_from_a_logger_that_rounds_count_in_full():
    points = np.tile(POINTS[:50], (20, 1))
    values = np.round(3 * points[:, 2] ** 2 + 0.7 * RANDOM.normal(size=1000))
    dithered = values + 0.01 * RANDOM.normal(size=1000)
    rounded, expected = (igs.fit(SPACE, points, each) for each in (values, dithered))
    close(rounded.force().std[0], expected.force().std[0], 0.01)


def test_a_result_too_large_for_the_memory_is_refused():
    fit, many = igs.fit(SPACE, SITES, VALUES), igs.Sites(np.full((10**6, 2), 0.5))
    for call in (lambda: fit.covariance(many), lambda: fit.samples(NEW, KEY, 10**11)):
        with pytest.raises(MemoryError, match="needs about"):
            call()


@slow
def test_single_precision_centres_and_scales_before_it_rounds():
    corner, share = np.array([500_000.0, 6_500_000.0]), RANDOM.random(100)
    points, time = corner + 10 * SITES.parameters, 1.7e9 + 600 * share
    errors = np.asarray(igs.fit(SPACE, SITES, VALUES).std(NEW))
    with jax.enable_x64(False):
        plot = igs.Space(igs.shapes.polygon(corner + [(0, 0), (10, 0), (10, 10), (0, 10)]), size=81)
        fit = igs.fit(plot, points, VALUES + share, covariates=time)
        assert rms(fit.predict(points, time) - fit.fitted) < 1e-4
        close(np.float64(igs.fit(SPACE, SITES, 1e-12 * VALUES).std(NEW)), 1e-12 * errors, 1e-3)
        for unit in (1e-18, 1e21):
            with pytest.warns(UserWarning, match="Single precision has too few digits"):
                assert igs.fit(SPACE, SITES, unit * VALUES).status == igs.Status.LOW_PRECISION
