"""No call may get an earlier call's result."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import igs_jax as igs
from tests.common import CYLINDER, NEW, SITES, SPACE, VALUES, close, flat_patch
from tests.internals import topology_holds

MIRROR = np.array([-1.0, 1.0, 1.0])
SETTING = {"amount": 1.0}


def reads_variable(position):
    return SETTING["amount"] + 0 * position[0]


class Tension(igs.Penalty):
    def integrand(self, f, at):
        return jnp.concatenate([f.hessian.ravel(), SETTING["amount"] * f.slope])


class Akaike(igs.Criterion):
    def score(self, trial):
        return trial.rss * jnp.exp(SETTING["amount"] * trial.edf / trial.count)


class HeldAkaike(igs.Criterion):
    def score(self, trial):
        return trial.rss * jnp.exp(5 * trial.edf / trial.count)


class Forcing(eqx.Module):
    def __call__(self, position):
        return jnp.asarray(np.array([SETTING["amount"], 0, 0])) @ jnp.ones(3)


class HeldTension(igs.Penalty):
    tension: jax.Array

    def integrand(self, f, at):
        return jnp.concatenate([f.hessian.ravel(), self.tension * f.slope])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changing", "constant"),
    [
        ({"boundary": igs.Boundary(reads_variable)}, {"boundary": igs.Boundary(5.0)}),
        ({"penalty": igs.PDE(forcing=Forcing())}, {"penalty": igs.PDE(forcing=5.0)}),
        ({"penalty": Tension()}, {"penalty": HeldTension(np.array(5.0))}),
        ({"criterion": Akaike()}, {"criterion": HeldAkaike()}),
    ],
    ids=["function", "module", "penalty", "criterion"],
)
def test_code_that_reads_a_variable_sees_it_change(changing, constant, monkeypatch):
    before = igs.fit(SPACE, SITES, VALUES, **changing)
    monkeypatch.setitem(SETTING, "amount", 5.0)
    after = igs.fit(SPACE, SITES, VALUES, **changing)
    close(after.fitted, igs.fit(SPACE, SITES, VALUES, **constant).fitted, 1e-6)
    assert np.abs(after.fitted - before.fitted).max() > 1e-3


@pytest.mark.slow
def test_a_studys_noise_sees_a_variable_change(monkeypatch):
    def noise(key, shape):
        return SETTING["amount"] * jax.random.normal(key, shape)

    def variances():
        return igs.monte_carlo(
            SPACE, SITES, lambda x: 0 * x[:, 0], noise, jax.random.key(0), 2, at=NEW, lam=1.0
        ).sigma2

    before = variances()
    monkeypatch.setitem(SETTING, "amount", 3.0)
    close(variances(), 9 * before)


def test_a_function_may_close_over_a_traced_value():
    def level(amount):
        return igs.fit(
            SPACE, SITES, VALUES, boundary=igs.Boundary(lambda x: amount), lam=1e-2
        ).fitted[0]

    close(jax.jit(jax.grad(level))(2.0), 1, 1e-6)


@pytest.mark.slow
def test_a_mirror_image_has_outward_normals():
    net = np.asarray(CYLINDER.control_points)
    image = igs.Nurbs(net * MIRROR, CYLINDER.knots, (2, 1), CYLINDER.weights)
    normal = jax.jit(lambda patch: patch.normal(NEW))
    expected = normal(CYLINDER) * MIRROR
    close(normal(image), expected)
    for geometry in (igs.Geometry(CYLINDER), igs.Geometry(CYLINDER, orientation=[1])):
        close(geometry.with_control_points(net * MIRROR).normal(NEW), expected)
        close(
            jax.jit(lambda points, g=geometry: g.with_control_points(points).normal(NEW))(
                net * MIRROR
            ),
            expected,
        )
    inward = igs.Geometry(CYLINDER, orientation=[-1]).with_control_points(net * MIRROR)
    close(inward.normal(NEW), -expected)
    assert inward.orientation == (1,)


def test_a_given_side_of_a_shallow_sheet_survives_bending_it_the_other_way():
    def net(camber):
        return np.array([[[x, y, camber * (x == 0.5)] for y in (0, 1)] for x in (0, 0.5, 1)])

    sheet = igs.Geometry(
        igs.Nurbs(net(0.1), [(0, 0, 0, 1, 1, 1), (0, 0, 1, 1)], (2, 1)), orientation=[1]
    )
    assert sheet.with_control_points(net(-0.1)).orientation == (1,)


def stepped(start):
    return [flat_patch((0, 1), (0, 1)), flat_patch((1, 2), (start, start + 0.4))]


@pytest.mark.slow
def test_a_join_elsewhere_on_the_edge_is_not_taken_for_the_first_ones():
    sites = igs.Sites(SITES.parameters, np.arange(100) % 2)
    status = jax.jit(lambda g: igs.fit(igs.Space(g, 2, (4, 4)), sites, VALUES, lam=1.0).status)
    assert status(igs.Geometry(stepped(0.1))) == igs.Status.OK
    assert status(igs.Geometry(stepped(0.5))) == igs.Status.UNKNOWN_TOPOLOGY
    with pytest.warns(UserWarning, match="pull joined edges apart"):
        igs.Geometry(stepped(0.1)).with_control_points([p.control_points for p in stepped(0.5)])


def test_patches_that_come_to_touch_or_fold_in_a_trace_are_noticed():
    wall = igs.Nurbs([[[1, y, z] for y in (0, 1)] for z in (0, 1)], [(0, 0, 1, 1)] * 2, 1)
    square, beside, apart = (flat_patch((x, x + 1), (0, 1)) for x in (0, 1, 1.5))
    for first, second in ((apart, beside), (beside, wall)):
        holds = jax.jit(lambda patch: topology_holds(igs.Geometry([square, patch])))
        assert holds(first) and not holds(second)


@pytest.mark.slow
def test_geometries_of_one_structure_each_get_their_own_penalty():
    """Twice the size has a quarter of the bending energy, so the same fit needs four times λ."""
    small, large = (igs.Space(flat_patch((0, side), (0, side)), 3, (6, 6)) for side in (1.0, 2.0))
    close(
        igs.fit(small, SITES, VALUES, lam=1e-3).fitted,
        igs.fit(large, SITES, VALUES, lam=4e-3).fitted,
    )
