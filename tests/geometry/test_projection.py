import jax
import numpy as np
import pytest
from scipy.spatial import KDTree

import igs_jax as igs
from igs_jax.studies import cases
from tests.common import CYLINDER, POINTS, SITES, SPACE, UNIT_SQUARE, VALUES, close, position, ring


def test_sphere_with_its_seam_and_poles():
    special = [[0, 0, 2], [1e-7, 0, 1], [1e-4, -1e-4, -1.1], [2, 0, 0], [1, -1e-9, 0.3], [0, 1, 0]]
    points = np.concatenate([np.random.default_rng(0).normal(size=(500, 3)), special])
    sphere, radius = igs.shapes.sphere(), np.linalg.norm(points, axis=1)
    sites = sphere.locate(points)
    close(position(sphere, sites), points / radius[:, None], 1e-9)
    close(sites.distance, np.abs(radius - 1), 1e-10)


def test_edges_and_corners():
    points = np.random.default_rng(1).uniform(-1, 3, (100, 3))
    angle = np.arctan2(points[:, 1], points[:, 0])
    angle = np.clip(np.where(angle < -0.75 * np.pi, np.pi, angle), 0, np.pi / 2)
    expected = np.column_stack([np.cos(angle), np.sin(angle), np.clip(points[:, 2], 0, 2)])
    close(position(CYLINDER, CYLINDER.locate(points)), expected, 1e-9)
    close(CYLINDER.locate(POINTS).parameters, SITES.parameters, 1e-12)


@pytest.mark.slow
def test_a_thin_wing_is_searched_globally():
    winglet, random = cases.winglet(), np.random.default_rng(2)
    sites = igs.Sites(random.random((1000, 2)))
    points = position(winglet, sites)
    close(winglet.locate(points).parameters, sites.parameters, 1e-8)
    off = points + 0.05 * random.normal(size=points.shape)
    brute = KDTree(position(winglet, cases.grid(600, 200))).query(off)[0]
    assert (winglet.locate(off).distance <= brute + 1e-12).all()


@pytest.mark.slow
def test_a_point_over_a_hole_lands_on_its_rim():
    geometry = igs.Geometry(igs.shapes.rectangle(), trims=[[UNIT_SQUARE, ring((0.5, 0.5), 0.3)]])
    flat = np.random.default_rng(3).random((300, 2))
    depth = np.maximum(0.3 - np.linalg.norm(flat - 0.5, axis=1), 0)
    close(
        geometry.locate(np.column_stack([flat, np.full(300, 0.1)])).distance,
        np.hypot(depth, 0.1),
        1e-4,
    )


@pytest.mark.slow
def test_derivatives_of_the_projection():
    def located(point):
        return CYLINDER.position(CYLINDER.locate(point))

    def exact(point, height):
        return jax.numpy.append(point[:2] / jax.numpy.linalg.norm(point[:2]), height(point[2]))

    second = jax.jit(jax.jacfwd(jax.jacrev(located)))
    for point, height in (([0.9, 0.7, 1.2], lambda z: z), ([0.5, 0.7, 2.4], lambda z: 2.0)):
        close(
            second(np.array(point)),
            jax.jit(jax.hessian(exact), static_argnums=1)(np.array(point), height),
        )


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (
            POINTS + 3 * (np.arange(100) == 17)[:, None] * POINTS * [1, 1, 0],
            "index 17 lies 3 off.*1 of 100",
        ),
        (POINTS * 1000, r"unit.*0\.001.*mm and the geometry in m"),
        (POINTS / 25.4, r"unit.*25\.4"),
        (np.where(np.arange(100)[:, None] == 5, np.nan, POINTS), "index 5 is not finite"),
        (POINTS[:, :2], r"shape \(100, 2\).*Sites"),
        (igs.Sites(SITES.parameters * 1.5), "index 7 has parameters.*outside"),
        (igs.Sites(SITES.parameters, 2), "index 0 is on patch 2"),
    ],
)
def test_bad_points_are_named(points, message):
    with pytest.raises(ValueError, match=message):
        igs.fit(SPACE, points, VALUES)


def test_metres_are_suspected_when_the_origin_lies_on_a_model_in_millimetres():
    shifted = igs.Nurbs(
        1000 * (CYLINDER.control_points - POINTS[0]), CYLINDER.knots, (2, 1), CYLINDER.weights
    )
    with pytest.raises(ValueError, match="multiplied by 1000"):
        igs.fit(shifted, POINTS - POINTS[0], VALUES)
