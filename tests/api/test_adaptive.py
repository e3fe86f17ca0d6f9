"""`tune` with no setting. Most tests share one space and one number of rows, and so one program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import igs_jax as igs
from tests.common import CYLINDER, NEW, close, design, position, rms
from tests.internals import cases, simulations, smoothing_lengths, space_for_tuning

SPACE = igs.Space(CYLINDER, size=380)
SITES = igs.Sites(np.random.default_rng(0).random((600, 2)))
POINTS = position(CYLINDER, SITES)
NOISE = np.random.default_rng(1).normal(size=600)
FRONT = cases.front(POINTS) + 0.1 * NOISE
LATTICE = cases.grid(30, 40)
AT = position(CYLINDER, LATTICE)
AT_LATTICE = design(SPACE, LATTICE)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def mse(fit, function):
    return rms(AT_LATTICE @ np.asarray(fit.coefficients) - function(AT)) ** 2


@pytest.fixture(scope="module")
def tuned():
    return igs.tune(SPACE, SITES, FRONT)


def trend(points):
    return points[:, 2] + simulations.unrolled(points)[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "noise", "count", "draws", "bound"),
    [
        (cases.front, 0.1, 600, 1, 0.55),
        (cases.narrow_peak, 0.05, 600, 1, 0.65),
        (trend, 0.1, 600, 2, 1.15),
        (lambda points: np.zeros(len(points)), 0.1, 600, 2, 1.15),
        (cases.simulation_1, 0.125, 20, 3, 1.15),
    ],
    ids=["front", "narrow peak", "plain trend", "pure noise", "20 points"],
)
def test_errors_beside_those_of_fit(function, noise, count, draws, bound):
    errors = []
    for seed in range(draws):
        random = np.random.default_rng(seed + 1)
        values = function(POINTS) + noise * random.normal(size=600)
        used = random.permutation(600) < count
        fits = [method(SPACE, SITES, values, weights=used) for method in (igs.tune, igs.fit)]
        errors.append([mse(fit, function) for fit in fits])
    ours, plain = np.mean(errors, axis=0)
    assert ours <= bound * plain


@pytest.mark.slow
def test_on_scattered_points_it_is_as_accurate_as_a_thin_plate_spline():
    # On one layout, the gaps at the corners decide the error, so this pools ten.
    errors = []
    for layout in range(10):
        random = np.random.default_rng(layout)
        used = random.permutation(600) < 100
        values = cases.simulation_1(POINTS) + cases.NOISE * random.normal(size=600)
        theirs = simulations.unrolled_thin_plate(POINTS[used], values[used], AT, 80)
        ours = mse(igs.tune(SPACE, SITES, values, weights=used), cases.simulation_1)
        errors.append([ours, rms(theirs[0] - cases.simulation_1(AT)) ** 2])
    ours, theirs = np.median(errors, axis=0)
    assert ours <= theirs


@pytest.mark.slow
def test_the_result_maximises_the_marginal_likelihood_in_lambda(tuned):
    basis, penalty = design(SPACE, SITES), np.asarray(SPACE.penalty_matrix(tuned.penalty))

    def deviance(lam):
        matrix = basis.T @ basis + lam * penalty
        square = FRONT @ (FRONT - basis @ np.linalg.solve(matrix, FRONT @ basis))
        return 599 * np.log(square) + np.linalg.slogdet(matrix)[1] - (SPACE.dim - 1) * np.log(lam)

    assert deviance(tuned.lam) < min(deviance(tuned.lam * factor) for factor in (0.9, 1.1))


def test_it_shows_where_the_field_is_sharp_and_which_way(tuned):
    lengths = smoothing_lengths(tuned, LATTICE)
    on_front = np.abs(cases.front(AT)) < 0.8
    assert np.median(lengths.shortest[on_front]) < 0.5 * np.median(lengths.shortest[~on_front])
    assert np.median(np.abs(lengths.direction[on_front, 2])) < 0.7  # The front runs around, not up.
    assert tuned.penalty.stretch < 1 and abs(tuned.penalty.direction[2]) < 0.7
    assert "Smoothing length" in tuned.summary() and "Smoothest" in tuned.summary()
    assert igs.plots.smoothing_length(tuned).lines and len(igs.plots.overview(tuned).axes) == 12


@pytest.mark.slow
def test_a_tuned_penalty_serves_a_batch(tuned):
    again = igs.fit(tuned.space, SITES, FRONT, penalty=tuned.penalty, lam=tuned.lam)
    close(again.fitted, tuned.fitted, 1e-7)
    close(again.std(NEW, "frequentist"), tuned.std(NEW, "frequentist"), 1e-6)
    smoother = igs.Smoother(SPACE, SITES, penalty=tuned.penalty)
    assert jax.vmap(smoother.fit)(np.stack([FRONT, FRONT - 0.1 * NOISE])).ok.all()


@pytest.mark.slow
def test_errors_allow_for_a_rougher_field_and_draws_have_them(tuned):
    rows, basis = design(SPACE, NEW), design(SPACE, SITES)
    matrix = basis.T @ basis + tuned.lam / 2 * SPACE.penalty_matrix(tuned.penalty)
    close(tuned.std(NEW) ** 2, tuned.sigma2 * np.diag(rows @ np.linalg.solve(matrix, rows.T)), 1e-6)
    draws = tuned.samples(NEW, jax.random.key(0), 3000)
    np.testing.assert_allclose(draws.std(axis=0), tuned.std(NEW), rtol=0.06)


@pytest.mark.slow
def test_it_is_saved_whole(tuned, tmp_path):
    tuned.save(tmp_path / "tuned.npz")
    loaded = igs.load(tmp_path / "tuned.npz")
    close(loaded.std(NEW), tuned.std(NEW))
    close(SPACE.penalty_matrix(loaded.penalty), SPACE.penalty_matrix(tuned.penalty), 1e-12)
    assert loaded.summary() == tuned.summary()


def test_units_and_rigid_motions_change_nothing(tuned):
    turn = Rotation.random(random_state=3).as_matrix()
    net = 1e3 * np.asarray(CYLINDER.control_points) @ turn.T + 7e3
    moved = igs.Space(igs.Nurbs(net, CYLINDER.knots, (2, 1), CYLINDER.weights), size=380)
    other = igs.tune(moved, SITES, 1e-3 * FRONT + 5)
    close(1e3 * (other.fitted - 5), tuned.fitted, 1e-4)
    close(other.penalty.curvature_length, 1e3 * tuned.penalty.curvature_length, 1e-2)


@pytest.mark.slow
def test_robust_tuning_keeps_a_front_and_finds_planted_faults():
    planted = np.isin(np.arange(600), [5, 77, 123, 300, 451])
    fit = igs.tune(SPACE, SITES, FRONT + 1.5 * planted, robust=True)
    assert np.array_equal(fit.outliers, planted)


def test_knots_follow_uneven_readings_smoothly_and_leave_even_ones_alone():
    geometry = igs.Geometry(CYLINDER)
    plain = space_for_tuning(geometry, 600, None)
    for even in (SITES, cases.grid(25, 24)):
        assert all(
            map(np.array_equal, space_for_tuning(geometry, 600, even).knots[0], plain.knots[0])
        )
    crowded = igs.Sites(np.asarray(SITES.parameters) ** [1, 4])
    spans = np.diff(np.unique(space_for_tuning(geometry, 600, crowded).knots[0][1]))
    assert spans[0] < 0.3 * spans[-1] and np.abs(np.diff(np.log(spans))).max() < np.log(3)


@pytest.mark.slow
def test_on_a_curve_it_has_implicit_gradients_under_jit_and_vmap():
    x = np.linspace(0, 1, 48)[:, None]
    space = igs.Space(igs.shapes.line(), size=24)
    random = np.random.default_rng(0)
    drift = random.normal(size=48)
    values = np.tanh((x[:, 0] - 0.6) / 0.05) + 0.3 * drift + 0.1 * random.normal(size=48)
    options = {
        "covariates": drift,
        "boundary": igs.Boundary(-1.0, edges="u0"),
        "weights": 1 + x[:, 0],
    }

    def outputs(amount):
        fit = igs.tune(space, igs.Sites(x), values + amount * np.cos(9 * x[:, 0]), **options)
        return jnp.stack([fit.edf, fit.fitted[30], fit.beta[0]])

    step = 0.03
    found, slopes = jax.jit(jax.vmap(lambda a: jax.jvp(outputs, (a,), (1.0,))))(
        step * np.arange(-1.0, 2)
    )
    close(found[1, 2], 0.3, 0.15)
    # The optimiser's own tolerance limits a difference. With the penalty held, the edf's slope is
    # 0.
    np.testing.assert_allclose(slopes[1], (found[2] - found[0]) / (2 * step), rtol=0.1, atol=1e-3)


@pytest.mark.slow
def test_the_m6_wing(data):
    wing = igs.read_geometry(data("m6/AileM6_with_thick_TE.igs"), faces=[0, 3])
    table = igs.read_table(data("m6/taps.csv"))
    points, cp, section = table.coordinates(), table["cp_m084_a3"], table["section"]
    fit = igs.tune(wing, points, cp)
    lift, drag = igs.lift_and_drag(fit, 757501, 3.06)
    assert 0.24 < lift.value < 0.28 and 0.008 < drag.value < 0.016 and rms(fit.residuals) < 0.03
    assert 0 < lift.std < 0.05 and 0 < drag.std < 0.01
    # The penalty is learned anew without the section. The best peer's RMSE is 0.11.
    out = section == 3
    held = igs.tune(fit.space, points, cp, weights=~out)
    low, high = held.prediction_interval(points)
    assert rms(held.residuals[out]) < 0.15 and np.mean(((low < cp) & (cp < high))[out]) > 0.8
    clean = igs.tune(fit.space, points, table["cp_m070_a3"], robust=True)
    assert clean.outliers.sum() <= 3


@pytest.mark.slow
def test_the_m6_with_its_tip_converges(data):
    """Its loss has a long plateau, which takes over a hundred steps to leave behind."""
    wing = igs.read_geometry(data("m6/AileM6_with_thick_TE.igs"))
    table = igs.read_table(data("m6/taps.csv"))
    fit = igs.tune(wing, table.coordinates(), table["cp_m084_a3"])
    assert fit.tuning.converged and rms(fit.residuals) < 0.03
    assert np.isfinite(fit.force().std).all()  # The field is carried onto the faces with no taps.
