import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

import igs_jax as igs
from tests.common import (
    CYLINDER,
    NEW,
    POINTS,
    REFERENCE,
    SITES,
    SPACE,
    VALUES,
    close,
    design,
    flat_patch,
    penalty_matrix,
    position,
    rms,
)
from tests.internals import cases, limit_memory

WEIGHTS = np.random.default_rng(0).uniform(0.2, 3, 100)


def outcome(fit):
    return np.concatenate([fit.predict(NEW), fit.std(NEW), [fit.edf / 50, fit.sigma2]])


@pytest.mark.parametrize(
    "case",
    REFERENCE["cases"],
    ids=lambda c: f"{c['penalty']}-{c['degree']}-{c['curvature_length']}",
)
def test_reference_values(case):
    penalty = (
        igs.ThinPlate(case["curvature_length"])
        if case["penalty"] == "thin_plate"
        else igs.LaplaceBeltrami()
    )
    smoother = igs.Smoother(
        igs.Space(CYLINDER, case["degree"], tuple(case["size"])), SITES, penalty=penalty
    )
    fit, best = smoother.fit(VALUES, case["lam"]), smoother.fit(VALUES)
    found = {
        "edf": fit.edf, "sigma2": fit.sigma2, "gcv": fit.score, "prediction": fit.predict(NEW),
        "std_frequentist": fit.std(NEW, "frequentist"), "std_bayes": fit.std(NEW),
        "integral": fit.integral().value, "force": fit.force().value,
        "best_lam": best.lam, "best_gcv": best.score, "best_edf": best.edf,
    }  # fmt: skip
    for name, value in found.items():
        np.testing.assert_allclose(value, case[name], rtol=1e-4, atol=1e-12, err_msg=name)


@pytest.mark.slow
def test_weighted_fit_against_dense_algebra():
    fit, weights = igs.fit(SPACE, SITES, VALUES, weights=WEIGHTS), WEIGHTS / WEIGHTS.mean()
    basis, penalty = design(SPACE, SITES), float(fit.lam) * penalty_matrix(fit)
    gram = basis.T * weights @ basis
    inverse = np.linalg.inv(gram + penalty)
    hat = basis @ inverse @ basis.T * weights
    close(fit.fitted, hat @ VALUES)
    close(fit.leverages(), np.diag(hat))
    close(fit.sigma2, weights @ (VALUES - hat @ VALUES) ** 2 / (100 - np.trace(hat)))
    for row in (0, 37):
        rest = weights * (np.arange(100) != row)
        close(
            fit.loo_residuals()[row],
            VALUES[row]
            - basis[row] @ np.linalg.solve(basis.T * rest @ basis + penalty, rest * VALUES @ basis),
        )
    # The moment by the midpoint rule, from the cylinder's own formulas.
    angle, height = (
        grid.ravel()
        for grid in np.meshgrid((np.arange(200) + 0.5) * np.pi / 400, (np.arange(200) + 0.5) / 100)
    )
    normal = np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    u = 0.5 + np.tan(angle / 2 - np.pi / 8) / np.tan(np.pi / 8) / 2
    arm = normal + height[:, None] * [0, 0, 1] - [0.2, 0.1, 0.5]
    loads = (
        -design(SPACE, igs.Sites(np.column_stack([u, height / 2]))).T
        @ np.cross(arm, normal)
        * np.pi
        / 200**2
    )
    moment = fit.moment([0.2, 0.1, 0.5])
    close(moment.value, np.asarray(fit.coefficients) @ loads, 1e-3)
    close(moment.covariance, float(fit.sigma2) * loads.T @ inverse @ loads, 1e-3)
    low, high = fit.interval(NEW, 0.9)
    close(high - low, 2 * stats.t.ppf(0.95, 100 - fit.edf) * fit.std(NEW))
    close(
        fit.prediction_interval(NEW, 0.9)[1] - fit.predict(NEW),
        stats.t.ppf(0.95, 100 - fit.edf) * np.hypot(fit.std(NEW), fit.sigma2**0.5),
    )


@pytest.mark.slow
def test_the_papers_estimator_from_its_two_matrices():
    case = next(each for each in REFERENCE["cases"] if each["penalty"] != "thin_plate")
    space = igs.Space(CYLINDER, case["degree"], tuple(case["size"]))
    psi, penalty = space.design_matrix(POINTS), space.penalty_matrix(igs.LaplaceBeltrami())
    coefficients = np.linalg.solve(psi.T @ psi + case["lam"] * penalty, psi.T @ VALUES)
    close(space.design_matrix(NEW) @ coefficients, case["prediction"], 1e-5)


@pytest.mark.slow
def test_reml_maximises_the_restricted_likelihood():
    plane = igs.Space(igs.shapes.rectangle(), 3, (9, 9))
    fit = igs.fit(plane, SITES, VALUES, criterion=igs.REML())
    sizes, modes = np.linalg.eigh(penalty_matrix(fit))
    columns = design(plane, SITES) @ modes
    contrasts = np.linalg.qr(columns[:, :3], mode="complete")[0][:, 3:]

    def likelihood(log_lam):
        covariance = (
            contrasts.T
            @ (np.eye(100) + columns[:, 3:] / (np.exp(log_lam) * sizes[3:]) @ columns[:, 3:].T)
            @ contrasts
        )
        return (
            VALUES
            @ contrasts
            @ np.linalg.solve(covariance, VALUES @ contrasts)
            / 97
            * np.exp(np.linalg.slogdet(covariance)[1] / 97)
        )

    best = minimize_scalar(likelihood, bounds=(-14, -5), options={"xatol": 1e-8})
    close(fit.lam, np.exp(best.x), 1e-5)
    close(fit.score, best.fun, 1e-5)


@pytest.mark.slow
def test_grouped_cross_validation_equals_refitting():
    groups = np.minimum(np.arange(100) % 10, 7)
    fit = igs.fit(SPACE, SITES, VALUES, criterion=igs.CrossValidation(groups))
    basis, penalty = design(SPACE, SITES), penalty_matrix(fit)

    def refitted(lam):
        errors = [
            VALUES[out]
            - basis[out]
            @ np.linalg.solve(
                basis[~out].T @ basis[~out] + lam * penalty, VALUES[~out] @ basis[~out]
            )
            for out in groups == np.arange(8)[:, None]
        ]
        return rms(np.concatenate(errors)) ** 2

    close(fit.score, refitted(float(fit.lam)))
    assert fit.score <= min(refitted(lam) for lam in np.logspace(-6, 2, 40))


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([1e-3, 1.0, 1e3]), st.sampled_from([0.0, 1e6]))
def test_motions_scales_and_shifts_change_nothing(seed, scale, shift):
    turn, offset = Rotation.random(random_state=seed).as_matrix(), shift * scale
    moved = igs.Nurbs(
        scale * np.asarray(CYLINDER.control_points) @ turn.T + offset,
        CYLINDER.knots,
        (2, 1),
        CYLINDER.weights,
    )
    plain = igs.fit(CYLINDER, POINTS, VALUES, penalty=igs.ThinPlate(0.5))
    fit = igs.fit(
        moved, scale * POINTS @ turn.T + offset, VALUES + shift, penalty=igs.ThinPlate(0.5 * scale)
    )
    close(fit.fitted - shift, plain.fitted, 1e-6)
    close(fit.lam / scale**2, plain.lam, 1e-5)
    close(fit.force().std @ fit.force().std / scale**4, plain.force().std @ plain.force().std, 1e-5)


def test_zero_weights_and_scaled_weights_change_nothing():
    expected = outcome(igs.fit(SPACE, POINTS, VALUES, weights=WEIGHTS))
    close(outcome(igs.fit(SPACE, POINTS, VALUES, weights=1e7 * WEIGHTS)), expected)
    points = np.concatenate([POINTS, [[9, 9, 9], [np.nan, 0, 0], POINTS[3]]])
    close(
        outcome(igs.fit(SPACE, points, [*VALUES, 1e9, 0, np.nan], weights=[*WEIGHTS, 0, 0, 0])),
        expected,
    )


@pytest.mark.slow
def test_repeated_points_and_far_more_functions_than_points():
    sites = igs.Sites(np.tile(np.random.default_rng(0).random((12, 2)), (2, 1)))
    fit = igs.fit(CYLINDER, sites, VALUES[:24], lam=1e-2)
    basis = design(fit.space, sites)
    assert fit.space.dim > 200
    close(
        fit.fitted,
        basis @ np.linalg.solve(basis.T @ basis + 1e-2 * penalty_matrix(fit), VALUES[:24] @ basis),
    )


@pytest.mark.slow
def test_the_automatic_space_is_fine_enough_and_a_coarse_one_says_so():
    fit, finer = (
        igs.fit(CYLINDER, SITES, VALUES),
        igs.fit(igs.Space(CYLINDER, size=1200), SITES, VALUES),
    )
    lattice = cases.grid(20, 20)
    difference = (
        design(fit.space, lattice) @ fit.coefficients
        - design(finer.space, lattice) @ finer.coefficients
    )
    assert rms(difference) < 0.1 * fit.sigma2**0.5
    assert "basis is the limit" not in fit.summary()
    assert "basis is the limit" in igs.fit(SPACE, SITES, VALUES).summary()


def test_bounds_of_lambda_are_reported():
    smoother = igs.Smoother(SPACE, SITES)
    for values, status in (
        (np.full(100, 3.7), "LAMBDA_HIGH"),
        (np.zeros(100), "LAMBDA_HIGH"),
        (POINTS[:, 2] ** 2, "LAMBDA_LOW"),
    ):
        fit = smoother.fit(values)
        assert fit.ok and fit.status == igs.Status[status] and np.isfinite(outcome(fit)).all()
        close(fit.fitted, values, 1e-6)
    noise = [smoother.fit(np.random.default_rng(seed).normal(size=100)) for seed in range(9)]
    assert np.median([fit.edf for fit in noise]) < 5 and all(fit.ok for fit in noise)
    capped = igs.fit(SPACE, SITES, VALUES, criterion=igs.GCV(max_edf_fraction=0.3))
    assert capped.status == igs.Status.EDF_CAP and capped.edf == pytest.approx(30, abs=1e-6)


@pytest.mark.slow
def test_a_closed_surface_feels_buoyancy_and_no_constant_pressure():
    sphere = igs.shapes.sphere(2)
    sites = sphere.sample(jax.random.key(0), 200)
    smoother, points = igs.Smoother(sphere, sites), position(sphere, sites)
    assert np.abs(smoother.fit(np.full(200, 7.0)).force().value).max() < 1e-9
    fit = smoother.fit(5 - points[:, 2])
    close(fit.force().value, [0, 0, 32 * np.pi / 3], 2e-3)
    at = np.array([[0, 0, 2.0], [2, 0, 0], [2, -1e-9, 0], [0, 1.2, 1.6]])
    close(fit.gradient(at), at * at[:, 2:] / 4 - [0, 0, 1], 0.03)


def test_bad_input_is_named():
    for options, message in [
        ({"weights": np.where(np.arange(100) == 8, -1, 1)}, "not negative.*index 8 is -1"),
        ({"weights": np.ones(99)}, r"weights has shape \(99,\)"),
        ({"weights": np.arange(100) < 3}, "too few points: 3"),
        ({"weights": np.arange(100) < 10}, r"10 points \(index 0, 1.*collinear"),
        ({"weights": np.arange(100) % 10 == 4}, "collinear"),
        ({"values": VALUES[:50]}, r"values has shape \(50,\)"),
        ({"values": np.stack([VALUES] * 2)}, "jax.vmap"),
        ({"values": np.where(np.arange(100) == 4, np.inf, 0)}, "index 4 is infinite"),
        ({"lam": -1}, "lam must be"),
        ({"solver": "sparse"}, "solver is 'sparse'"),
    ]:
        with pytest.raises(ValueError, match=message):
            igs.fit(SPACE, SITES, **({"values": VALUES} | options))
    # Two lines suffice.
    assert igs.fit(SPACE, SITES, VALUES, weights=np.isin(np.arange(100) // 10, (1, 8))).ok


def test_nan_values_are_dropped_with_a_warning():
    values = np.where(np.isin(np.arange(100), (3, 50)), np.nan, VALUES)
    expected = outcome(igs.fit(SPACE, SITES, VALUES, weights=np.isfinite(values)))
    for method in (igs.Smoother(SPACE, SITES).fit, lambda y: igs.fit(SPACE, SITES, y)):
        with pytest.warns(UserWarning, match="2 NaN values.*index 3, 50"):
            fit = method(values)
        close(outcome(fit), expected)
        assert fit.n == 98


@pytest.mark.slow
def test_a_part_without_enough_readings_is_left_out():
    pair = igs.Geometry([flat_patch((0, 1), (0, 1)), flat_patch((0, 1), (0, 1), 3.0)], faces=[4, 9])
    sites = igs.Sites(SITES.parameters, 1 * (np.arange(100) % 50 == 7))
    with pytest.warns(UserWarning, match="left out.*face 9.*2 readings"):
        fit = igs.fit(igs.Space(pair, 3, (9, 9)), sites, VALUES)
    alone = igs.fit(igs.Space(pair.patches[0], 3, (9, 9)), SITES, VALUES, weights=sites.patch == 0)
    close(fit.integral(faces=4).value, alone.integral().value, 1e-7)
    close(fit.sigma2, alone.sigma2, 1e-7)
    with pytest.warns(UserWarning, match="2 points lie on faces that were left out"):
        assert np.array_equal(np.isnan(fit.predict(sites)), sites.patch == 1)


def test_a_problem_too_large_for_memory_is_refused(monkeypatch):
    limit_memory(monkeypatch, 2**33)
    with pytest.raises(MemoryError, match="22,500 functions.*solver='banded'"):
        igs.fit(igs.Space(CYLINDER, 3, (150, 150)), SITES, VALUES, solver="spectral")


def test_forces_in_newtons_and_as_coefficients():
    plate = igs.Geometry(igs.shapes.rectangle(2000, 500), unit="mm")
    fit = igs.fit(igs.Space(plate, 3, (9, 9)), SITES, np.full(100, -0.5))
    close(igs.newtons(fit, 600).value, [0, 0, 300])
    close([each.value for each in igs.lift_and_drag(fit, 1e6, 30)], [0.5 * np.sqrt(0.75), 0.25])


@pytest.mark.slow
@pytest.mark.parametrize("streamed", [False, True])
def test_a_boundary_value_only_shifts_the_mean_of_remls_prior(streamed):
    edge = igs.Boundary(lambda x: jnp.sin(3 * x[0]), edges="v0")
    prior_mean = igs.fit(SPACE, SITES, VALUES, boundary=edge, lam=1e5).fitted
    at_zero = igs.Boundary(0.0, edges="v0")
    expected = igs.fit(SPACE, SITES, VALUES - prior_mean, boundary=at_zero, criterion=igs.REML())
    data = [[(SITES, VALUES)]] if streamed else [SITES, VALUES]
    method = igs.fit_stream if streamed else igs.fit
    found = method(SPACE, *data, boundary=edge, criterion=igs.REML())
    assert found.lam == pytest.approx(float(expected.lam), rel=1e-3)
    assert found.score == pytest.approx(float(expected.score), rel=1e-3)
