"""Averages, measured totals and baselines, each against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import igs_jax as igs
from tests.common import CYLINDER, NEW, POINTS, SITES, SPACE, VALUES, close, design, position, rms
from tests.internals import cases

PSI = design(SPACE, SITES)
AT_NEW = design(SPACE, NEW)
LAM = 0.01
GRID = igs.Sites((np.indices((40, 40)).reshape(2, -1).T + 0.5) / 40)
TILES = (GRID.parameters * 5).astype(int) @ [5, 1]
TRUTH = cases.simulation_1(position(CYLINDER, GRID))


def covariance_of(rows, weights=1.0):
    matrix = rows.T * weights @ rows
    matrix[:81, :81] += LAM * np.asarray(SPACE.penalty_matrix())
    return np.linalg.inv(matrix)


def errors(rows, covariance):
    return np.sqrt(np.einsum("ni,ij,nj->n", rows, covariance, rows))


def reloaded(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    return igs.load(tmp_path / "fit.npz")


def force_rows():
    """−∫ ψ n ds on the quarter cylinder, by Gauss's rule in each of its 6 x 6 elements."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    line = ((np.arange(6)[:, None] + (nodes + 1) / 2) / 6).ravel()
    sites = igs.Sites(np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2))
    speed = (
        4 * np.tan(np.pi / 8) / (1 + ((2 * sites.parameters[:, 0] - 1) * np.tan(np.pi / 8)) ** 2)
    )
    areas = 2 * speed * np.outer(*[np.tile(weights / 12, 6)] * 2).ravel()
    return -(position(CYLINDER, sites) * [1, 1, 0]).T * areas @ design(SPACE, sites)


@pytest.mark.slow
def test_averages_equal_a_dense_solve_and_are_saved(tmp_path):
    random = np.random.default_rng(0)
    shares = random.random(1600)
    labels = np.array([f"tile {99 - tile}" for tile in TILES])
    means = (np.arange(24, -1, -1)[:, None] == TILES) * shares
    means /= means.sum(axis=1, keepdims=True)
    values = means @ TRUTH + 0.05 * random.normal(size=25)
    rows = means @ design(SPACE, GRID)
    covariance = covariance_of(rows)
    fit = igs.fit(SPACE, igs.Averages(GRID, labels, shares), values, lam=LAM)
    for each in (fit, reloaded(fit, tmp_path)):
        close(each.coefficients, covariance @ rows.T @ values)
        close(each.fitted, rows @ each.coefficients)
        close(each.leverages(), errors(rows, covariance) ** 2)
        close(each.std(NEW), np.sqrt(fit.sigma2) * errors(AT_NEW, covariance))


@pytest.mark.slow
def test_means_over_tiles_beat_the_same_numbers_at_their_centres():
    values = np.bincount(TILES, TRUTH) / 64
    centres = igs.Sites((np.indices((5, 5)).reshape(2, -1).T + 0.5) / 5)
    as_means, as_points = (
        rms(igs.fit(SPACE, where, values, lam=1e-5).predict(GRID) - TRUTH)
        for where in (igs.Averages(GRID, TILES), centres)
    )
    assert as_means**2 < 0.8 * as_points**2


@pytest.mark.slow
def test_averages_have_gradients_in_their_weights_and_can_be_tuned():
    values = np.bincount(TILES, TRUTH) / 64

    def total(shares):
        return igs.fit(SPACE, igs.Averages(GRID, TILES, shares), values, lam=LAM).integral().value

    ones, change = np.ones(1600), np.random.default_rng(0).normal(size=1600)
    difference = (total(ones + 1e-4 * change) - total(ones - 1e-4 * change)) / 2e-4
    close(jax.jit(jax.grad(total))(ones) @ change, difference, 1e-5)
    front = cases.front(position(CYLINDER, GRID))
    tiles = (GRID.parameters * 10).astype(int) @ [10, 1]
    tuned = igs.tune(SPACE, igs.Averages(GRID, tiles), np.bincount(tiles, front) / 16)
    assert tuned.ok and rms(tuned.predict(GRID) - front) < 0.2


def test_a_balance_is_one_more_row(tmp_path):
    fit = igs.fit(SPACE, SITES, VALUES, lam=LAM)
    measured = np.asarray(fit.force().value) + [0.02, -0.03, np.nan]
    std = np.array([0.005, 0.02, np.nan])
    rows = np.vstack([PSI, force_rows()[:2]])
    weights = np.append(np.ones(100), fit.sigma2 / std[:2] ** 2)
    covariance = covariance_of(rows, weights)
    at_once = fit.given(measured, std=std)
    in_turn = fit.given(measured * [1, np.nan, 1], std=std).given(
        measured * [np.nan, 1, 1], std=0.02
    )
    for each in (at_once, in_turn, reloaded(in_turn, tmp_path)):
        close(
            each.coefficients,
            covariance @ rows.T @ (weights * np.append(VALUES, measured[:2])),
            1e-6,
        )
        close(each.residuals, VALUES - PSI @ each.coefficients)
        close(each.std(NEW), np.sqrt(fit.sigma2) * errors(AT_NEW, covariance), 1e-6)
        close(each.force().std[:2], np.sqrt(fit.sigma2) * errors(rows[100:], covariance), 1e-6)
    sandwich = covariance @ (rows.T * weights @ rows) @ covariance
    close(at_once.std(NEW, "frequentist"), np.sqrt(fit.sigma2) * errors(AT_NEW, sandwich), 1e-6)
    draws = at_once.samples(SITES, jax.random.key(0), 4000)
    forces = force_rows()[0] @ np.linalg.lstsq(PSI, draws.T)[0]
    close(forces.std(), at_once.force().std[0], 0.05)


def test_a_balance_that_disagrees_is_named_and_bad_ones_are_refused():
    fit = igs.fit(SPACE, SITES, VALUES, lam=LAM)
    with pytest.warns(UserWarning, match="measured My, 5, .* disagree by .* friction"):
        moved = fit.given(moment=(np.nan, 5.0, np.nan), std={"moment": 1e-6}, about=(0, 0, 1))
    close(moved.moment((0, 0, 1)).value[1], 5.0, 1e-6)
    for options in ({"integral": 1.0, "std": 0}, {"force": [np.nan] * 3, "std": 1}, {"std": 1}):
        with pytest.raises(ValueError, match="measured"):
            fit.given(**options)


@pytest.mark.slow
def test_a_balance_under_jit_vmap_and_grad():
    smoother = igs.Smoother(SPACE, SITES)
    before = smoother.fit(VALUES).integral()

    def after(total):
        return smoother.fit(VALUES).given(integral=total, std=0.02).integral().value

    gains = jax.jit(jax.vmap(jax.grad(after)))(np.array([0.0, 0.1]))
    close(gains, [before.covariance / (before.covariance + 0.02**2)] * 2)


def shape(x):
    return jnp.sin(6 * x[0]) * x[2]


def test_a_baseline_is_a_covariate_that_predictions_and_integrals_include(tmp_path):
    known = igs.fit(igs.Space(CYLINDER, 3, (14, 11)), GRID, TRUTH, lam=1e-6)
    fit = igs.fit(SPACE, SITES, VALUES, baseline=known, lam=LAM)
    rows = np.c_[PSI, known.predict(SITES)]
    covariance = fit.sigma2 * covariance_of(rows)
    unknowns = covariance_of(rows) @ rows.T @ VALUES
    at_new = np.c_[AT_NEW, known.predict(NEW)]
    forces = np.c_[force_rows(), known.force().value][:2]
    for each in (fit, reloaded(fit, tmp_path)):
        close(each.beta, unknowns[-1:])
        close(each.predict(NEW), at_new @ unknowns)
        close(each.std(NEW), errors(at_new, covariance))
        close(each.force().value[:2], forces @ unknowns, 1e-6)
        close(each.force().std[:2], errors(forces, covariance), 1e-6)
    close(fit.samples(NEW, jax.random.key(0), 4000).std(axis=0), fit.std(NEW), 0.05)
    assert "Baseline factor" in fit.summary()


@pytest.mark.slow
def test_a_function_as_baseline(tmp_path):
    values = 2 * jax.vmap(shape)(POINTS) + POINTS[:, 2]
    one_by_one = igs.fit(SPACE, SITES, values, baseline=shape, lam=LAM)
    all_at_once = igs.fit(SPACE, SITES, values, baseline=lambda x: shape(x.T), lam=LAM)
    points = position(CYLINDER, NEW)
    along_z = 2 * np.sin(6 * points[:, 0]) + 1
    for fit in (one_by_one, all_at_once, reloaded(one_by_one, tmp_path)):
        close(fit.predict(NEW), 2 * jax.vmap(shape)(points) + points[:, 2], 1e-4)
        close(fit.gradient(NEW)[:, 2], along_z, 1e-3)

    def factor(scale):
        return igs.fit(SPACE, SITES, scale * values, baseline=shape, lam=LAM).beta[0]

    close(jax.jit(jax.vmap(jax.grad(factor)))(np.ones(2)), [2, 2], 1e-6)
    with pytest.raises(ValueError, match="the baseline is a constant, a plane trend"):
        igs.fit(SPACE, SITES, values, baseline=lambda x: x[2])
    with pytest.raises(ValueError, match="the baseline is not finite on face 0"):
        igs.fit(SPACE, SITES, values, baseline=lambda x: jnp.log(x[2] - 1))


@pytest.mark.slow
def test_a_baseline_of_pure_noise_costs_little():
    random = np.random.default_rng(1)
    fine = igs.Space(CYLINDER, 3, (14, 11))
    plain = rms(igs.fit(SPACE, SITES, VALUES).predict(GRID) - TRUTH)
    noisy = [igs.fit(fine, GRID, random.normal(size=1600), lam=1e-6) for _ in range(4)]
    found = [
        rms(igs.fit(SPACE, SITES, VALUES, baseline=each).predict(GRID) - TRUTH) for each in noisy
    ]
    assert np.mean(found) < 1.1 * plain


@pytest.mark.slow
@pytest.mark.parametrize("method", [igs.fit, igs.tune])
def test_a_few_precise_means_are_not_taken_for_noise(method):
    cover = igs.Sites((np.indices((50, 50)).reshape(2, -1).T + 0.5) / 50)
    tiles = (5 * cover.parameters).astype(int) @ [5, 1]
    truth = np.asarray(cases.simulation_1(SPACE.geometry.position(cover)))
    fit = method(SPACE.geometry, igs.Averages(cover, tiles), np.bincount(tiles, truth) / 100)
    assert np.sqrt(np.mean((fit.predict(cover) - truth) ** 2)) < 0.3
