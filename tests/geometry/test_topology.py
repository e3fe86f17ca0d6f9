import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import igs_jax as igs
from igs_jax import shapes
from tests.common import CYLINDER, UNIT_SQUARE, close, flat_patch, position, ring
from tests.internals import topology_of


def joined(geometry):
    lengths = {}
    for join in topology_of(geometry).joins:
        key = (join.first.patch, join.second.patch)
        lengths[key] = lengths.get(key, 0) + join.size
    return lengths


@pytest.mark.parametrize(
    ("shape", "area", "seam", "poles"),
    [
        (CYLINDER, np.pi, 0, 0),
        (shapes.cylinder(2, 3), 12 * np.pi, 3, 0),
        (shapes.sphere(2), 16 * np.pi, 2 * np.pi, 2),
        (shapes.torus(2, 0.5), 4 * np.pi**2, 6 * np.pi, 0),
        (shapes.disk(3), 9 * np.pi, 3, 1),
        (shapes.rectangle(2, 3), 6, 0, 0),
        (shapes.rectangle(1, 1e-4), 1e-4, 0, 0),
        (shapes.circle(2), 4 * np.pi, 0, 0),
        (shapes.box(1, 2, 3), 6, 0, 0),
    ],
)
def test_shapes_have_their_areas_seams_and_poles(shape, area, seam, poles):
    geometry = igs.Geometry(shape)
    close(topology_of(geometry).areas.sum(), area, 1e-12)
    close(sum(joined(geometry).values()), seam, 1e-4)
    assert len(topology_of(geometry).poles) == poles


def test_a_trim_with_a_hole():
    geometry = igs.Geometry(shapes.rectangle(2, 1), trims=[[UNIT_SQUARE, ring((0.5, 0.5), 0.3)]])
    close(geometry.area(), 2 * (1 - 255 / 2 * 0.09 * np.sin(2 * np.pi / 255)), 1e-9)
    assert topology_of(geometry).fine_nodes.weights.min() >= 0
    drawn = np.asarray(geometry.sample(jax.random.key(0), 4000).parameters)
    assert np.linalg.norm(drawn - 0.5, axis=1).min() > 0.2999
    close(np.mean(drawn[:, 0] < 0.2), 0.2 / (1 - 0.09 * np.pi), 0.1)


def test_t_junctions_and_gaps_join_but_creases_do_not():
    wall = igs.Nurbs([[[0, 0, 0], [0, 0, 1]], [[0, 1, 0], [0, 1, 1]]], [(0, 0, 1, 1)] * 2, 1)
    patches = [
        flat_patch((0, 1), (0, 1)),
        flat_patch((1.0005, 2), (0, 0.37)),
        flat_patch((1.0005, 2), (0.37, 1)),
        wall,
    ]
    assert joined(igs.Geometry(patches)) == pytest.approx(
        {(0, 1): 0.37, (0, 2): 0.63, (1, 2): 0.9995}, abs=1e-3
    )
    assert set(joined(igs.Geometry(patches, tolerance=1e-4))) == {(1, 2)}
    assert (0, 3) in joined(igs.Geometry(patches, crease_angle=100))


def test_a_thin_strip_is_not_bridged():
    cuts = [(0, 1), (1, 1.0005), (1.0005, 2)]
    assert set(joined(igs.Geometry([flat_patch(x, (0, 1)) for x in cuts]))) == {(0, 1), (1, 2)}


@pytest.mark.slow
@settings(max_examples=8)
@given(st.lists(st.booleans(), min_size=8, max_size=8))
def test_normals_point_outward_however_the_patches_run(flips):
    sphere, knots, patches = shapes.sphere(), [(0, 0, 0, 1, 1, 1)] * 2, []
    for (i, j), flip in zip(np.ndindex(4, 2), flips):
        rows = (slice(2 * i, 2 * i + 3), slice(2 * j, 2 * j + 3))
        points, weights = (
            np.asarray(a)[rows][:: -1 if flip else 1]
            for a in (sphere.control_points, sphere.weights)
        )
        patches.append(igs.Nurbs(points + 5, knots, 2, weights))
    geometry = igs.Geometry(patches)
    sites = igs.Sites(
        np.tile([[0.3, 0.6], [0.5, 0.0], [0.5, 1.0]], (8, 1)), np.repeat(np.arange(8), 3)
    )
    close(geometry.normal(sites), position(geometry, sites) - 5, 1e-6)
    assert len(joined(geometry)) == 12


def test_bad_geometries_are_named():
    with pytest.raises(TypeError, match="patch 1 is a str"):
        igs.Geometry([CYLINDER, "wing.igs"])
    with pytest.raises(ValueError, match="patch 1 has"):
        igs.Geometry([CYLINDER, shapes.circle()])
    with pytest.raises(ValueError, match="trim of patch 0 leaves nothing"):
        igs.Geometry(CYLINDER, trims=[[ring((5, 5), 1)]])
    with pytest.raises(ValueError, match="latitude at index 1"):
        shapes.lonlat([0, 0], [10, 120])
