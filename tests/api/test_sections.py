"""Cuts, loads on chosen faces, and one penalty for many runs."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import simpson

import igs_jax as igs
from tests.common import (
    CYLINDER,
    POINTS,
    SITES,
    SPACE,
    UNIT_SQUARE,
    VALUES,
    close,
    flat_patch,
    position,
    ring,
    rms,
)
from tests.internals import cases, history_chart, is_like_cp, planes_of_rows, with_error


def exact(space, function, count=400):
    sites = jax.device_get(space.geometry.sample(jax.random.key(0), count))
    return igs.fit(space, sites, function(position(space.geometry, sites)), lam=1e-9)


@pytest.fixture(scope="module")
def linear():
    """The rational basis holds x + z exactly."""
    return igs.fit(SPACE, SITES, POINTS[:, 0] + POINTS[:, 2], lam=1e-12)


@pytest.mark.parametrize("z", [0.0, 0.7, 1.0, 2.0])
def test_a_sectional_force_has_its_closed_form(linear, z):
    cut = linear.cut((0, 0, z), (0, 0, 3))
    close(cut.force.value, [-np.pi / 4 - z, -0.5 - z, 0], 1e-5)
    close(cut.value, cut.points[:, 0] + z, 1e-5)
    close(cut.points[:, 2] + np.hypot(*cut.points[:, :2].T), np.full(len(cut.value), z + 1), 1e-6)
    assert not cut.piece.any() and len(set(np.sign(np.diff(cut.points[:, 0])))) == 1


def test_a_slanted_plane_sweeps_more_surface(linear):
    """Along x, the cut at x = cos θ is a generator, and a step dx sweeps dx / sin θ of arc."""
    x = 0.8
    cut = linear.cut((x, 0, 0), (1, 0, 0))
    close(cut.force.value, -(2 * x + 2) * np.array([x / 0.6, 1, 0]), 1e-5)


@pytest.mark.slow
def test_oblique_sections_integrate_to_the_force():
    fit = igs.fit(SPACE, SITES, VALUES + 1)
    normal = np.array([0.3, -0.2, 1.0]) / np.sqrt(1.13)
    stations = np.linspace(-0.2, 2.3, 61)[1:-1] / np.sqrt(1.13)
    forces = [
        np.zeros(3),
        *(fit.cut(s * normal, normal).force.value for s in stations),
        np.zeros(3),
    ]
    close(simpson(forces, dx=stations[1] - stations[0], axis=0), fit.force().value, 2e-3)


@pytest.mark.slow
def test_pieces_follow_holes_and_run_across_joins():
    hole = ring((0.5, 0.5), 0.2)
    plate = igs.Geometry(
        [flat_patch((0, 1), (0, 1)), flat_patch((1, 2), (0, 1))], trims=[[UNIT_SQUARE, hole], None]
    )
    fit = exact(igs.Space(plate, size=120), lambda points: 1 + points[:, 0])
    cut = fit.cut((0, 0.5, 0), (0, 1, 0))
    spans = sorted(
        (cut.points[cut.piece == k, 0].min(), cut.points[cut.piece == k, 0].max()) for k in (0, 1)
    )
    close(spans, [(0, 0.3), (0.7, 2)], 1e-4)
    close(abs(cut.force.value[2]), 4 - 0.4 * 1.5, 1e-4)
    assert cut.piece.max() == 1
    close(fit.integral(faces=[1]).value, 2.5, 1e-6)
    close(fit.force(faces=0).value + fit.force(faces=[1]).value, fit.force().value)
    close(abs(fit.moment((1, 0, 0), faces=[1]).value[1]), 4 / 3, 1e-6)
    with pytest.raises(ValueError, match=r"faces is \[2\], but must be among 0, 1"):
        fit.force(faces=[2])
    with pytest.raises(ValueError, match="does not cut the surface, which lies from -3 to -2"):
        fit.cut((0, 3, 0), (0, 1, 0))


@pytest.mark.slow
def test_a_cut_of_a_batch_and_its_gradient():
    smoother = igs.Smoother(SPACE, SITES)

    def push(values):
        return smoother.fit(values, 0.01).cut((0, 0, 1), (0, 0, 1)).force.value[0]

    fits = jax.vmap(lambda values: smoother.fit(values, 0.01))(np.stack([VALUES, 2 * VALUES]))
    close(fits.cut((0, 0, 1), (0, 0, 1)).force.value[:, 0], push(VALUES) * np.array([1, 2]))
    close(jax.grad(push)(VALUES) @ VALUES, push(VALUES))


def test_rows_of_taps_are_found_however_the_body_is_turned_and_scatter_has_none():
    random = np.random.default_rng(0)
    angle, z = (each.ravel() for each in np.meshgrid(np.linspace(0, 6, 30), [0.5, 1.5, 3.0]))
    turn = np.linalg.qr(random.normal(size=(3, 3)))[0]

    def found(angle, z):
        normals = np.column_stack([np.cos(angle), np.sin(angle), 0 * z])
        return planes_of_rows((normals + np.outer(z, [0, 0, 1])) @ turn, normals @ turn, 4.0)

    close(sorted(plane.origin @ turn[2] for plane in found(angle, z)), [0.5, 1.5, 3], 1e-4)
    for count in (50, 800, 4000):
        assert found(6 * random.random(count), 3 * random.random(count)) == []


def test_names_and_labels_are_understood():
    assert all(map(is_like_cp, ["Cp", "cp_m084", "C_p [-]", "Pressure_Coefficient", "cp5"]))
    assert not any(map(is_like_cp, ["p", "cpu load", "temperature", "ocp"]))
    for labels, places in (
        (["cp_a10", "cp_a-2"], [-2, 10]),
        (["run-3", "run-1"], [1, 3]),
        (["b", "a"], [0, 1]),
    ):
        close(history_chart(labels, "", "", "", np.zeros(2), np.zeros(2)).curves[0].x, places)


def test_numbers_are_rounded_to_their_errors():
    assert with_error(189712.3, 14871) == "189,700 ± 15,000"
    assert with_error(0.25041, 0.01772) == "0.250 ± 0.018"
    assert with_error(-1e-34, 3e-36, size=0.02) == "0 ± 0"
    assert with_error(1.2341e-9, 2e-11) == "(1.234 ± 0.020)e-9"


@given(st.floats(-1e9, 1e9), st.floats(1e-4, 1))
def test_rounding_moves_a_number_by_little_of_its_error(value, share):
    std = share * (abs(value) + 1)
    shown, error = (float(each.replace(",", "")) for each in with_error(value, std).split("±"))
    assert abs(shown - value) <= 0.051 * std and abs(error - std) <= 0.051 * std


@pytest.mark.slow
def test_many_runs_share_a_penalty_and_keep_their_own_noise_and_gaps():
    random = np.random.default_rng(0)
    sites = igs.Sites(random.random((300, 2)))
    front = cases.front(position(CYLINDER, sites))
    noise = np.tile([0.03, 0.2], 20)
    truth = np.outer(front, np.linspace(1, 2, 40))
    values = truth + noise * random.normal(size=truth.shape)
    fits = igs.tune(CYLINDER, sites, values)
    plain = jax.vmap(igs.Smoother(fits.space, sites).fit, 1)(values)
    assert fits.ok.all() and rms(fits.fitted - truth.T) < 0.7 * rms(plain.fitted - truth.T)
    assert (
        np.median(np.sqrt(fits.sigma2[1::2] / fits.sigma2[::2])) > 3
        and len(set(fits.lam.tolist())) == 40
    )
    one = igs.fit(fits.space, sites, values[:, 3], penalty=fits.penalty, lam=fits.lam[3])
    close(fits.force().value[3], one.force().value, 1e-6)
    values[:10, 0] = values[:, 1] = np.nan
    with pytest.warns(UserWarning) as caught:
        gappy = igs.tune(fits.space, sites, values[:, :4])
    assert [
        "310 NaN values" in str(caught[0].message),
        "runs 1 failed" in str(caught[-1].message),
    ] == [True] * 2
    assert gappy.n.tolist() == [290, 0, 300, 300] and gappy.ok.tolist() == [True, False, True, True]
    assert rms(gappy.fitted[0] - truth[:, 0]) < 0.05
