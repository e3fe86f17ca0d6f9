import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import igs_jax as igs
from tests.common import CYLINDER, NEW, POINTS, SITES, SPACE, VALUES, close, position
from tests.internals import topology_holds

RANDOM = np.random.default_rng(0)
BATCH = VALUES + 0.1 * RANDOM.normal(size=(4, 100))
INNER = RANDOM.uniform(0.03, 0.97, (100, 2))


def test_a_batch_equals_its_members_and_a_bad_one_spoils_nothing():
    smoother, batch = igs.Smoother(SPACE, SITES), BATCH.copy()
    batch[2, 5] = np.nan
    fits = jax.jit(jax.vmap(smoother.fit))(batch)
    assert fits.ok.tolist() == [True, True, False, True] and fits.status[2] == igs.Status.BAD_VALUES
    assert np.isnan(fits.coefficients[2]).all()
    # The factorisation is not copied.
    assert max(leaf.size for leaf in jax.tree.leaves(fits)) == batch.size
    for member in (0, 3):
        alone = jax.jit(smoother.fit)(batch[member])
        close(fits.lam[member], alone.lam)
        close(fits.std(NEW)[member], alone.std(NEW))
        close(jax.tree.map(lambda leaf, k=member: leaf[k], fits).force().value, alone.force().value)


@pytest.mark.slow
def test_faults_under_a_transform_go_to_the_status():
    points, weights = np.tile(POINTS, (4, 1, 1)), np.ones((4, 100))
    points[1, 7] += 5
    weights[2, 7], weights[3, 10:] = -1, 0
    status = jax.jit(jax.vmap(lambda x, w: igs.fit(SPACE, x, VALUES, weights=w).status))(
        points, weights
    )
    assert [igs.Status(code).name for code in status.tolist()] == [
        "OK",
        "BAD_POINTS",
        "BAD_WEIGHTS",
        "TOO_FEW_POINTS",
    ]


@pytest.mark.slow
def test_vmap_over_geometries():
    def force(patch):
        return igs.fit(igs.Space(patch, 3, (9, 9)), SITES, VALUES).force().value

    patches = [igs.shapes.quarter_cylinder(1.0, 2.0), igs.shapes.quarter_cylinder(1.3, 1.1)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *patches)
    close(jax.jit(jax.vmap(force))(stacked), [force(patch) for patch in patches], 1e-7)


def test_a_patch_built_from_traced_points_is_oriented_and_checked():
    @jax.jit
    def inspect(points):
        geometry = igs.Geometry(igs.Nurbs(points, CYLINDER.knots, (2, 1), CYLINDER.weights))
        return geometry.normal(igs.Sites([0.0, 0.5])), topology_holds(geometry)

    points = np.array(CYLINDER.control_points)
    close(inspect(points[:, ::-1])[0], [1, 0, 0])
    points[2] = points[0]
    assert inspect(np.asarray(CYLINDER.control_points))[1] and not inspect(points)[1]


def check_derivatives(function, inputs, second, step=1e-4):
    """Reverse mode against fourth-order differences, for each named output in each named input.

    With `second`, also forward over reverse, in all inputs at once.
    """
    random = np.random.default_rng(1)
    moves = {name: random.normal(size=np.shape(value)) for name, value in inputs.items()}
    names = []

    def outputs(amounts):
        found = function(**{k: inputs[k] + amounts[i] * moves[k] for i, k in enumerate(inputs)})
        names[:] = found
        return jnp.stack(list(found.values()))

    def evaluate(amounts):
        values, pull = jax.vjp(outputs, amounts)
        return values, jax.lax.map(pull, jnp.eye(len(values)))[0]

    ones = np.ones(len(inputs))
    compiled = jax.jit(
        lambda a: jax.jvp(evaluate, (a,), (ones,)) if second else (evaluate(a), None)
    )

    def difference(direction, part):
        values = [np.asarray(compiled(k * step * direction)[0][part]) for k in (-2, -1, 1, 2)]
        return (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * step)

    (_, jacobian), tangents = compiled(0 * ones)
    pairs = [
        ("first", jacobian, np.transpose([difference(each, 0) for each in np.eye(len(inputs))]))
    ]
    if second:
        close(tangents[0], jacobian.sum(axis=1))
        pairs.append(("second", tangents[1], difference(ones, 1)))
    for order, found, expected in pairs:
        for (row, output), (column, name) in itertools.product(enumerate(names), enumerate(inputs)):
            np.testing.assert_allclose(
                found[row, column],
                expected[row, column],
                rtol=1e-5,
                atol=1e-7 * np.abs(expected[row]).max(),
                err_msg=f"the {order} derivative of {output} in {name}",
            )


def everything(fit):
    force = fit.force()
    return {
        "lam": jnp.log(fit.lam),
        "edf": fit.edf,
        "score": fit.score,
        "prediction": fit.predict(NEW)[1],
        "std": fit.std(NEW)[1],
        "frequentist std": fit.std(NEW, "frequentist")[0],
        "force": force.value[1],
        "force's interval": force.interval()[1][0],
    }


@pytest.mark.slow
def test_gradients_of_every_output_in_every_input():
    def function(values, weights, length, stretch, points, net, net_weights):
        space = SPACE.with_control_points(net, net_weights)
        return everything(
            igs.fit(
                space,
                points,
                values,
                weights=weights,
                penalty=igs.ThinPlate(length, stretch, (0, 1, 1)),
            )
        )

    points = position(CYLINDER, igs.Sites(INNER)) * [1.01, 1.01, 1]
    values = np.sin(3 * points[:, 0] * points[:, 2]) + 0.1 * RANDOM.normal(size=100)
    inputs = {
        "values": values,
        "weights": np.ones(100),
        "length": 0.4,
        "stretch": 0.8,
        "points": points,
    }
    check_derivatives(
        function,
        inputs | {"net": CYLINDER.control_points, "net_weights": CYLINDER.weights},
        second=False,
    )


@pytest.mark.slow
def test_second_derivatives_with_symmetry_and_fewer_points_than_functions():
    sites = igs.Sites(
        np.stack(np.meshgrid((np.arange(8) + 0.5) / 8, np.linspace(0.1, 0.9, 6)), -1).reshape(-1, 2)
    )
    space = igs.Space(igs.shapes.sphere(), size=100)
    values = position(space.geometry, sites) @ [1, 0.5, 0.2] + 0.2 * np.random.default_rng(
        2
    ).normal(size=48)

    def function(values, weights, length):
        fit = igs.fit(space, sites, values, weights=weights, penalty=igs.ThinPlate(length))
        numbers = {"lam": jnp.log(fit.lam), "edf": fit.edf, "score": fit.score}
        return numbers | {"fitted": fit.fitted[0], "std": fit.std(NEW)[0]}

    check_derivatives(
        function, {"values": values, "weights": np.ones(48), "length": 0.4}, second=True, step=2e-3
    )


def test_gradients_at_the_bounds_of_lambda():
    def chosen(values, fraction):
        fit = igs.fit(SPACE, SITES, values, criterion=igs.GCV(max_edf_fraction=fraction))
        return fit.edf + fit.score + fit.fitted[3] + fit.sigma2

    gradients = jax.jit(jax.vmap(jax.grad(chosen, (0, 1))))
    found = gradients(
        np.stack([np.ones(100), POINTS[:, 2] ** 2, VALUES]), np.array([0.9, 0.9, 0.3])
    )
    assert all(np.isfinite(part).all() for part in found)
    close(found[1][2], 100, 0.01)  # At the cap, the edf follows it.


def test_score_is_the_fits_score_and_differentiates_in_lambda():
    close(igs.score(SPACE, SITES, VALUES, 1e-3), igs.fit(SPACE, SITES, VALUES, lam=1e-3).score)
    check_derivatives(
        lambda log: {"score": igs.score(SPACE, SITES, VALUES, jnp.exp(log))},
        {"log": -6.0},
        second=True,
        step=1e-2,
    )


EXPORTS = {
    "fit": lambda space, x, y: igs.fit(space, x, y),
    "vmap": lambda space, x, y: jax.vmap(
        igs.Smoother(space, igs.Sites(x[:, :2]), solver="banded").fit
    )(jnp.stack([y, -y])),
    "tune": lambda space, x, y: igs.tune(space, igs.Sites(x[:, :2]), y),
    "gradient": lambda space, x, y: eqx.filter_grad(
        lambda s: igs.fit(s, igs.Sites(x[:, :2]), y).force().value[0]
    )(space),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPORTS)
def test_exports_for_cuda_without_host_callbacks(name):
    leaves, structure = jax.tree.flatten(SPACE)
    function = jax.jit(
        lambda leaves, x, y: jax.tree.leaves(EXPORTS[name](structure.unflatten(leaves), x, y))
    )
    text = jax.export.export(function, platforms=["cuda"])(leaves, POINTS, VALUES).mlir_module()
    assert "cusolver" in text or "stablehlo.cholesky" in text
    assert not any(
        word in text
        for word in ("python_cpu_callback", "python_gpu_callback", "lapack_", "outfeed")
    )
