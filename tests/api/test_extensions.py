import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline

import igs_jax as igs
from tests.common import (
    CYLINDER,
    NEW,
    POINTS,
    SITES,
    SPACE,
    VALUES,
    close,
    design,
    penalty_matrix,
    position,
    rms,
)
from tests.internals import cases, chart_of, layout_of

SQUARE = igs.shapes.rectangle()
COLUMNS = np.random.default_rng(0).normal(size=(100, 2)) + np.array([0, 50])


@pytest.mark.slow
def test_covariates_against_a_dense_solve():
    values = VALUES + COLUMNS @ [2, -1]
    fit = igs.fit(SPACE, SITES, values, covariates=COLUMNS)
    means = COLUMNS.mean(axis=0)
    both, penalty = (
        np.hstack([design(SPACE, SITES), COLUMNS - means]),
        np.pad(penalty_matrix(fit), (0, 2)),
    )

    def direct(lam):
        inverse = np.linalg.inv(both.T @ both + lam * penalty)
        solution, edf = inverse @ both.T @ values, np.trace(inverse @ both.T @ both)
        return (
            inverse,
            solution,
            edf,
            100 * np.sum((values - both @ solution) ** 2) / (100 - edf) ** 2,
        )

    inverse, solution, edf, score = direct(float(fit.lam))
    close(np.append(fit.coefficients, fit.beta), solution, 1e-7)
    close([fit.edf, fit.score], [edf, score], 1e-7)
    assert score < min(direct(float(fit.lam) * factor)[3] for factor in (0.99, 1.01))
    close(fit.beta_std() ** 2, fit.sigma2 * np.diag(inverse)[81:], 1e-7)
    for columns in (COLUMNS[:3], np.zeros((3, 2))):
        rows = np.hstack([design(SPACE, NEW), columns - means])
        close(fit.predict(NEW, columns), rows @ solution, 1e-7)
        close(
            fit.std(NEW, covariates=columns) ** 2,
            fit.sigma2 * np.diag(rows @ inverse @ rows.T),
            1e-7,
        )
    for spanned in (np.ones(100), np.full(100, 0.1), POINTS[:, 2], 2 * COLUMNS[:, 0]):
        with pytest.raises(ValueError, match="column 1 is already spanned"):
            igs.fit(SPACE, SITES, values, covariates=np.column_stack([COLUMNS[:, 0], spanned]))


@pytest.mark.slow
def test_all_extensions_agree_between_solvers_on_several_patches():
    halves = igs.Geometry(
        [
            CYLINDER,
            igs.Nurbs(
                CYLINDER.control_points * np.array([-1, 1, 1]),
                CYLINDER.knots,
                (2, 1),
                CYLINDER.weights,
            ),
        ]
    )
    space, sites = igs.Space(halves, 2, (12, 5)), igs.Sites(SITES.parameters, np.arange(100) % 2)
    options = {
        "covariates": COLUMNS,
        "boundary": igs.Boundary(0.5, edges="v0"),
        "penalty": igs.PDE(reaction=1.0, forcing=2.0),
    }
    found = []
    for solver in ("spectral", "banded"):
        fit = igs.fit(space, sites, VALUES, solver=solver, **options)
        found.append(
            [fit.lam, fit.edf, fit.beta, fit.fitted, fit.std(NEW, "frequentist", COLUMNS[:3])]
        )
    assert layout_of(space).band.count > 2
    for banded, dense in zip(*found):
        close(banded, dense, 1e-7)


@pytest.mark.slow
def test_boundary_conditions_converge_at_fourth_order():
    def exact(x):
        return jnp.exp(x[0]) * jnp.sin(2 * x[1])

    def outward_slope(x):
        side = jnp.argmin(jnp.array([x[0], x[1], 1 - x[0], 1 - x[1]]))
        return jax.grad(exact)(x)[side % 2] * jnp.where(side < 2, -1, 1)

    # At so large a λ the fit solves Δ(Δf + u) = 0 with the boundary data, whatever the readings
    # say.
    options = {
        "penalty": igs.PDE(forcing=lambda x: 3 * exact(x)),
        "boundary": igs.Boundary(exact, outward_slope),
    }
    lattice, errors = cases.grid(31, 31), []
    x, y = lattice.parameters.T
    for elements in (4, 8):
        space = igs.Space(SQUARE, 3, (elements + 3,) * 2)
        fit = igs.fit(space, NEW, np.zeros(3), lam=1e8, solver="cholesky", **options)
        errors.append(
            rms(design(space, lattice) @ np.asarray(fit.coefficients) - np.exp(x) * np.sin(2 * y))
        )
    assert 3.7 < np.log2(errors[0] / errors[1]) < 4.5


@pytest.mark.slow
def test_the_clamped_space_equals_dropping_two_rows_of_functions():
    fit = igs.fit(
        SPACE,
        SITES,
        VALUES,
        penalty=igs.LaplaceBeltrami(),
        boundary=igs.Boundary.clamped(),
        lam=1e-3,
    )
    inner = np.arange(81).reshape(9, 9)[2:-2, 2:-2].ravel()
    basis = design(SPACE, SITES)[:, inner]
    penalty = penalty_matrix(igs.fit(SPACE, SITES, VALUES, penalty=igs.LaplaceBeltrami()))[
        np.ix_(inner, inner)
    ]
    close(
        fit.fitted, basis @ np.linalg.solve(basis.T @ basis + 1e-3 * penalty, VALUES @ basis), 1e-5
    )
    with pytest.raises(ValueError, match="no edge 'top'.*u0"):
        igs.fit(SPACE, SITES, VALUES, boundary=igs.Boundary(0, edges="top"))


def test_the_pde_operator_with_varying_diffusion_on_a_sphere():
    def diffusion(x):
        return jnp.diag(1 + x**2) + 0.3 * x[0] * (1 - jnp.eye(3))

    def field(x):
        return x[0] * x[1] + jnp.sin(x[2])

    def projector(x):
        return jnp.eye(3) - jnp.outer(x, x) / (x @ x)

    @jax.jit
    def both(parameters):
        def place(at):
            return chart_of(igs.Geometry(igs.shapes.sphere())).jet(at[None], np.zeros(1, int), 2)

        frame, value = (
            jax.tree.map(lambda leaf: leaf[0], igs.Frame.of(place(parameters))),
            lambda at: field(place(at).value[0]),
        )
        f, x = (
            frame.field(
                value(parameters), jax.grad(value)(parameters), jax.hessian(value)(parameters)
            ),
            frame.position,
        )
        flux = jax.jacfwd(
            lambda y: projector(y) @ diffusion(y) @ projector(y) @ jax.grad(field)(y)
        )(x)
        expected = (
            -jnp.trace(projector(x) @ flux)
            + jnp.array([1.0, 2, 3]) @ projector(x) @ jax.grad(field)(x)
            + 2 * field(x)
            - 5
        )
        return igs.PDE(diffusion, (1, 2, 3), 2.0, 5.0).integrand(f, frame), expected

    close(*both(np.array([0.13, 0.7])))


def test_a_straight_line_equals_scipys_smoothing_spline():
    random = np.random.default_rng(0)
    x = np.concatenate([[0], np.sort(random.uniform(0, 5, 38)), [5]])
    y, at = np.sin(2 * x) + 0.1 * random.normal(size=40), np.linspace(0, 5, 40)
    smoother = igs.Smoother(igs.Space(igs.shapes.line(0, 5), 3, knots=x), x)
    for lam in (1e-4, 1e-2, 10.0):
        close(smoother.fit(y, lam).predict(at), make_smoothing_spline(x, y, lam=lam)(at), 1e-8)


@pytest.mark.slow
def test_a_closed_curve():
    angle = np.random.default_rng(0).uniform(0, 2 * np.pi, 200)
    points = np.column_stack([np.cos(angle), np.sin(angle)])
    fit = igs.fit(
        igs.shapes.circle(),
        points,
        points[:, 0] + np.sin(3 * angle) + 0.05 * np.random.default_rng(1).normal(size=200),
    )
    assert rms(fit.fitted - points[:, 0] - np.sin(3 * angle)) < 0.025
    close(fit.force().value, [-np.pi, 0, 0], 0.02)
    close(*fit.gradient(igs.Sites([0.0, 1.0])), 1e-3)


@pytest.mark.slow
def test_a_hollow_solid_with_a_seam():
    tube = igs.shapes.cylinder(1, 1)
    net = np.stack(
        [np.asarray(tube.control_points) * [radius, radius, 1] for radius in (1, 2)], axis=2
    )
    solid = igs.Nurbs(
        net, [*tube.knots, (0, 0, 1, 1)], (2, 1, 1), np.stack([tube.weights] * 2, axis=2)
    )
    sites = igs.Sites(np.random.default_rng(0).random((600, 3)))
    x, y, z = position(solid, sites).T
    truth = np.sin(x) * z + y + 1
    fit = igs.fit(
        igs.Space(solid, 2, (14, 4, 4)),
        sites,
        truth + 0.1 * np.random.default_rng(1).normal(size=600),
    )
    assert rms(fit.fitted - truth) < 0.05
    close(fit.integral().value, 3 * np.pi, 0.02)
    seam = igs.Sites([[0, 0.5, 0.5], [1, 0.5, 0.5]])
    assert np.ptp(np.asarray(fit.predict(seam))) < 0.2 * fit.std(seam).min()


def test_a_robust_fit_finds_gross_outliers():
    random, ratios = np.random.default_rng(0), []
    sites = igs.Sites(random.random((400, 2)))
    space, truth = igs.Space(CYLINDER, size=200), cases.simulation_1(position(CYLINDER, sites))
    plain, robust = igs.Smoother(space, sites), igs.Smoother(space, sites, robust=True)
    for _ in range(5):
        clean, bad = (
            truth + 0.125 * random.normal(size=400),
            np.isin(np.arange(400), random.choice(400, 20, replace=False)),
        )
        fit = robust.fit(
            clean + bad * random.choice([-1, 1, 1], 400) * random.uniform(1.5, 20, 400)
        )
        ratios.append((rms(fit.fitted - truth) / rms(plain.fit(clean).fitted - truth)) ** 2)
        assert np.asarray(fit.outliers)[bad].all() and fit.outliers.sum() <= 25
    assert max(ratios) < 1.5


@pytest.mark.slow
def test_adapted_knots_match_a_uniform_basis_with_half_the_functions():
    random = np.random.default_rng(0)
    at = np.concatenate(
        [random.random((500, 2)), np.clip([0.3, 0.6] + 0.05 * random.normal(size=(1500, 2)), 0, 1)]
    )
    truth = np.exp(-((at - [0.3, 0.6]) ** 2).sum(axis=1) / 0.002) + at[:, 0]
    sites, values = igs.Sites(at), truth + 0.02 * random.normal(size=2000)
    uniform, adapted = (
        igs.fit(igs.Space(SQUARE, 3, (30, 30)), sites, values),
        igs.adapt(SQUARE, sites, values, size=300),
    )
    assert adapted.space.dim <= 300 and rms(adapted.fitted - truth) <= rms(uniform.fitted - truth)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", [None, igs.Boundary.clamped()])
def test_a_stream_equals_one_fit(boundary, tmp_path):
    weights, values = np.random.default_rng(0).uniform(0.5, 2, 100), VALUES + 3
    whole = igs.fit(SPACE, SITES, values, weights=weights, boundary=boundary)
    chunks = ((SITES[k::2], values[k::2], weights[k::2]) for k in range(2))
    igs.fit_stream(SPACE, chunks, boundary=boundary).save(tmp_path / "stream.npz")
    streamed = igs.load(tmp_path / "stream.npz")
    close(
        [streamed.edf, streamed.sigma2, *streamed.coefficients],
        [whole.edf, whole.sigma2, *whole.coefficients],
        1e-6,
    )
    close(streamed.std(NEW), whole.std(NEW), 1e-6)
