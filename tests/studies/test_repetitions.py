"""A study's short cuts, against one fit and one quadrature for each repetition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import igs_jax as igs
from igs_jax.posterior.estimates import two_sided_quantile
from igs_jax.studies import cases
from tests.common import CYLINDER, NEW, SITES, SPACE, close, design, flat_patch, position, rms
from tests.internals import chart_of, layout_of
from tests.test_compilation import compilations

KEY = jax.random.key(0)
slow = pytest.mark.slow


def readings_of(fit):
    return fit.fitted + fit.residuals


def test_students_quantile_is_scipys():
    dof = np.concatenate([[1, 1.3, 2], np.geomspace(3, 1e7, 30)])
    for level in (0.1, 0.5, 0.95, 0.99):
        expected = stats.t.isf((1 - level) / 2, dof)
        np.testing.assert_allclose(jax.jit(two_sided_quantile)(level, dof), expected, rtol=1e-8)


@pytest.mark.parametrize("level", [0.0, 1e5])
def test_the_mise_of_a_batch_keeps_its_digits_beside_a_large_level(level):
    """300 repetitions are two batches, and their noise is a thousandth of the field's range."""

    def truth(points):
        return level + cases.gentle(points)

    study = igs.monte_carlo(
        SPACE, SITES, truth, 1e-3, KEY, 300, at=NEW, statistic=lambda fit: fit.coefficients
    )
    cells = layout_of(SPACE).cells
    frame = chart_of(SPACE.geometry).frame(cells.nodes.parameters, cells.nodes.patch)
    fields = (np.asarray(study.statistics) - level) @ design(SPACE, cells.nodes).T
    squares = (fields - cases.gentle(frame.position)) ** 2
    expected = np.average(squares, axis=1, weights=frame.area_element * cells.weights.ravel())
    np.testing.assert_allclose(study.mise, expected, rtol=1e-6)


@slow
@pytest.mark.parametrize(
    ("where", "noise", "options", "tolerance"),
    [
        (CYLINDER, 0.1, {}, 1e-7),
        (SPACE, 0.1, {"covariates": np.cos(np.arange(100.0))}, 1e-6),
        (SPACE, lambda key, shape: 0.1 * jax.random.t(key, 1.5, shape), {"robust": True}, 1e-6),
        (SPACE, None, {"family": igs.families.Binomial(20)}, 1e-3),
        (SPACE, 0.2, {"family": igs.families.Gamma()}, 1e-3),
    ],
    ids=["default basis", "covariate", "robust", "binomial", "gamma"],
)
@pytest.mark.filterwarnings("ignore:.*left out")
def test_each_repetition_is_the_fit_of_its_readings(where, noise, options, tolerance):
    """19 repetitions that take turns make two chunks, of which the second has a spare one."""
    truth = cases.simulation_1
    study = igs.monte_carlo(
        where, SITES, truth, noise, KEY, 19, at=NEW, statistic=readings_of, **options
    )
    fits = [igs.fit(where, SITES, np.round(each, 12), **options) for each in study.statistics]
    errors = np.array([fit.predict(NEW) for fit in fits]) - truth(position(CYLINDER, NEW))
    variances = np.array([fit.std(NEW) for fit in fits]) ** 2
    close(study.edf, np.array([fit.edf for fit in fits]), tolerance)
    close(study.mse, np.mean(errors**2, axis=1), tolerance)
    close(study.variance, errors.var(axis=0), tolerance)
    close(study.performance()["model_se"].value, np.sqrt(variances.mean()), tolerance)


@slow
def test_a_face_without_readings_adds_nothing_to_the_mise():
    near, far = flat_patch((0, 1), (0, 1)), flat_patch((2, 3), (0, 1))

    def mise(patches):
        space = igs.Space(igs.Geometry(patches), 3, (7, 7))
        return igs.monte_carlo(space, SITES, cases.gentle, 0.1, KEY, 5, lam=1e-3).mise

    with pytest.warns(UserWarning, match="left out"):
        close(mise([near, far]), mise([near]))


@slow
def test_a_longer_study_compiles_nothing_and_starts_with_the_same_repetitions():
    def study(repetitions):
        return igs.monte_carlo(SPACE, SITES, cases.gentle, 0.1, KEY, repetitions, chunk_size=600)

    short = study(700)
    with compilations() as names:
        long = study(5000)
    assert not names
    close(long.mise[:700], short.mise, 1e-10)


@slow
def test_the_mise_has_a_gradient_in_the_sites():
    def mise(shift):
        sites = igs.Sites(0.1 + 0.8 * SITES.parameters + shift * jnp.array([1.0, -0.5]))
        return igs.monte_carlo(SPACE, sites, cases.simulation_1, 0.1, KEY, 6, at=NEW).mise.mean()

    close(jax.grad(mise)(0.0), (mise(1e-5) - mise(-1e-5)) / 2e-5, 1e-4)


@slow
@pytest.mark.filterwarnings("ignore:.*left out")
def test_gross_errors_among_precise_readings_are_not_interpolated():
    """With nearly as many functions as readings, GCV would fit some, and miss by up to 28."""
    random = np.random.default_rng(0)
    sites = igs.Sites(random.random((100, 2)))
    signal = cases.gentle(position(CYLINDER, sites))
    faults = (random.random((200, 100)) < 0.03) * random.choice([-0.5, 0.5], (200, 100))
    values = signal + 0.003 * random.normal(size=faults.shape) + faults
    fits = jax.vmap(igs.Smoother(SPACE, sites, robust=True).fit)(values)
    errors = np.asarray(fits.predict(SITES)) - cases.gentle(position(CYLINDER, SITES))
    assert max(map(rms, errors)) < np.abs(faults).max()
    assert np.mean(np.asarray(fits.outliers)[faults != 0]) > 0.95


@slow
@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("side", [9, 14], ids=["all modes", "fewer readings than modes"])
def test_outliers_are_the_same_in_the_modes_and_by_a_direct_solver(side):
    random, space = np.random.default_rng(1), igs.Space(CYLINDER, 3, (side, side))
    noise = 0.1 * random.standard_t(1, (30, 100))
    values = cases.gentle(position(CYLINDER, SITES)) + noise

    def outliers(solver):
        smoother = igs.Smoother(
            space, SITES, robust=True, solver=solver, weights=np.arange(100) % 9
        )
        return np.array([smoother.fit(each, lam=1e-3).outliers for each in values])

    in_modes = outliers("spectral")
    assert in_modes.sum() > 30 and np.array_equal(in_modes, outliers("cholesky"))
