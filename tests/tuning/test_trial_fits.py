"""The parts of the search for knots: SciPy's trial fits, and the halving of spans."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import igs_jax as igs
from igs_jax.spaces.halving import halved, size_if_halved, use_of_middles
from igs_jax.spaces.space import space_with_layout
from igs_jax.tuning.resolution import ErrorEstimator
from igs_jax.tuning.sparse_fits import sparse_design
from tests.common import NEW, POINTS, SITES, SPACE, VALUES, close, design, flat_patch, rms

SQUARE = igs.Geometry(flat_patch((0, 1), (0, 1)))
RANDOM = np.random.default_rng(0)
LABELS, COLUMN = np.arange(100) % 5, RANDOM.normal(size=100)


def trial_of(fit):
    model = fit._model
    estimator = ErrorEstimator(model.problem, model.readings.values, fit.penalty)
    return estimator, estimator.model_on(model.problem.layout)


def tuned_with_terms():
    terms = {"label": igs.Factor(LABELS), "column": igs.Smooth(COLUMN)}
    return igs.tune(SPACE, SITES, VALUES + 0.3 * LABELS + np.sin(COLUMN), covariates=terms)


FITS = {
    "plain": lambda: igs.fit(SPACE, SITES, VALUES, weights=np.arange(100) % 3),
    "boundary": lambda: igs.fit(
        SPACE, SITES, VALUES, boundary=igs.Boundary(value=lambda x: x[0], edges="v0")
    ),
    "seam": lambda: igs.fit(igs.Space(igs.shapes.cylinder(), size=120), POINTS, VALUES, lam=1e-3),
    "averages": lambda: igs.fit(SPACE, igs.Averages(SITES, np.arange(100) // 2), VALUES[::2]),
    "trend and terms": tuned_with_terms,
}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=() if k == "plain" else pytest.mark.slow) for k in FITS]
)
def test_a_trial_fit_has_the_field_and_the_errors_of_the_compiled_one(name):
    fit = FITS[name]()
    _, model = trial_of(fit)
    at_new, lam = sparse_design(model.basis, jax.device_get(NEW)), float(fit.lam)
    level = at_new @ model.fit(lam).coefficients[:, 0] - fit.predict(NEW)
    assert np.ptp(level) < 1e-5 and (name != "boundary" or abs(level[0]) < 1e-5)
    inflation = fit.tuning.variance_inflation if fit.tuning else 1
    draws = at_new @ model.fit(lam / inflation).draws(20_000)
    close(np.sqrt(fit.sigma2) * draws.std(axis=1), np.asarray(fit.std(NEW)), 0.02)


def test_the_rough_lambda_is_within_a_step_of_remls():
    fit = igs.fit(SPACE, SITES, VALUES, criterion=igs.REML())
    lam, edf = trial_of(fit)[1].rough_lambda()
    assert abs(np.log(lam / fit.lam)) < 1.2 and 0.6 * fit.edf < edf < fit.edf


@pytest.mark.slow
def test_the_estimated_error_is_the_move_of_a_fit_on_the_halved_basis():
    coarse = igs.Space(SQUARE, size=(8, 8), knots=[None, None])
    sites = igs.Sites(RANDOM.random((60, 2)))
    fit = igs.fit(coarse, sites, np.sin(9 * sites.parameters[:, 0]), lam=1e-6)
    finer = space_with_layout(SQUARE, halved(coarse._layout))
    again = igs.fit(finer, sites, fit.fitted + fit.residuals, lam=1e-6)
    at = igs.Sites(np.vstack([RANDOM.random((600, 2)), np.repeat(sites.parameters, 10, axis=0)]))
    move = rms((again.predict(at) - fit.predict(at)) / fit.std(at))
    estimator, model = trial_of(fit)
    error = estimator.error_of(model, 1e-6)
    assert move > 0.5 and 0.6 < error.total / move < 1.4
    assert error.indicators[0].sum() > 2 * error.indicators[1].sum()


@given(st.integers(2, 4), st.integers(0, 2**10 - 1))
def test_the_size_after_halving_is_known_beforehand(degree, bits):
    layout = igs.Space(SQUARE, degree, (degree + 4, degree + 6))._layout
    chosen = np.split(bits >> np.arange(10) & 1 > 0, [4])
    assert halved(layout, chosen).dim == size_if_halved(layout, chosen)
    assert halved(layout).dim == (degree + 8) * (degree + 12)


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_a_truncated_power_uses_its_own_knot_and_no_other(degree):
    fine = halved(igs.Space(SQUARE, degree, (degree + 4, degree + 2))._layout)
    u, v = RANDOM.random((2, 600))
    values = np.maximum(u - 0.375, 0) ** degree + (u * v) ** degree
    matrix = design(space_with_layout(SQUARE, fine), igs.Sites(np.column_stack([u, v])))
    coefficients = np.linalg.lstsq(matrix, values[:, None], rcond=None)[0]
    along, across = use_of_middles(fine, coefficients, np.ones(len(fine.functions)))
    # The power's leading coefficient is 8⁻ᵖ in units of a half span, and 8 elements touch the knot.
    close(along, np.array([0, 8 * 64.0**-degree, 0, 0]), 1e-6)
    assert across.max() < 1e-12 * along.max()
