"""Converted meshes and grids against their sources: tips, unions, repairs and round edges."""

import itertools
import warnings

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import igs_jax as igs
from igs_jax.geometry.meshing import subdivision
from tests.common import close
from tests.geometry.test_meshes import area, globe, on_wing, parts, sheet, surface, volume
from tests.internals import topology_of

SEEDS = st.integers(0, 1000)
CORNERS = np.array(list(itertools.product((0.0, 1.0), repeat=3)))
QUADS = np.array(
    [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
)


def halved(quads, random):
    """Each quadrilateral in two triangles, along either diagonal."""
    turned = np.where(random.random((len(quads), 1)) < 0.5, quads, np.roll(quads, 1, axis=1))
    return turned[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)


def box(low, high, random):
    return (low + CORNERS * np.subtract(high, low))[halved(QUADS, random)]


def as_stl(corners, seed):
    """The geometry and the warnings of triangles that are turned, shuffled and rounded."""
    random = np.random.default_rng(seed)
    turned = random.permutation(corners) @ Rotation.random(random_state=seed).as_matrix()
    soup = turned.astype(np.float32).reshape(-1, 3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        geometry = igs.to_geometry((soup, np.arange(len(soup)).reshape(-1, 3)))
    return geometry, " ".join(str(each.message) for each in caught)


def is_closed(geometry):
    return np.linalg.norm(surface(geometry)[1].sum(axis=0)) < 2e-4 * area(geometry)


def cone(height, sides, rings, random):
    angles = 2 * np.pi * np.arange(sides + 1) % (2 * np.pi * sides) / sides
    radii = np.array([0, *np.linspace(1, 0, rings + 1)])[:, None]
    levels = np.array([0, *np.linspace(0, height, rings + 1)])[:, None]
    points = np.stack(np.broadcast_arrays(radii * np.cos(angles), radii * np.sin(angles), levels))
    first = (np.arange(rings + 1)[:, None] * (sides + 1) + np.arange(sides)).ravel()
    corners = points.reshape(3, -1).T[halved(first[:, None] + [0, 1, sides + 2, sides + 1], random)]
    return corners[trimesh.triangles.area(corners) > 0]


@pytest.mark.slow
@settings(max_examples=6)
@given(SEEDS, st.sampled_from([0.8, 2, 6]), st.sampled_from([16, 29, 64]), st.integers(1, 3))
def test_a_cone_stays_a_cone(seed, height, sides, rings):
    geometry, said = as_stl(cone(height, sides, rings, np.random.default_rng(seed)), seed)
    close(area(geometry), np.pi * (1 + np.hypot(1, height)), 0.005)
    close(volume(geometry), np.pi * height / 3, 0.01)
    assert is_closed(geometry) and not said


UNIONS = {
    "face to face": ([((0, 0, 0), (1, 1, 1)), ((1, 0, 0), (2, 1, 1))], 10, 2),
    "an L": ([((0, 0, 0), (1, 1, 1)), ((1, 0, 0), (2, 1, 1)), ((0, 1, 0), (1, 2, 1))], 14, 3),
    "one on a lid": ([((0, 0, 0), (3, 3, 1)), ((1, 1, 1), (2, 2, 2))], 34, 10),
    "a step": ([((0, 0, 0), (2, 1, 1)), ((0, 0, 1), (1, 1, 2))], 14, 3),
    "overlapping": ([((0, 0, 0), (2, 2, 2)), ((1, 1, 1), (3, 3, 3))], 42, 15),
    "overlapping flush": ([((0, 0, 0), (2, 1, 1)), ((1, 0, 0), (3, 1, 1))], 14, 3),
}


@pytest.mark.parametrize("name", UNIONS)
@settings(max_examples=4)
@given(SEEDS)
def test_solids_are_united(name, seed):
    boxes, exposed, enclosed = UNIONS[name]
    random = np.random.default_rng(seed)
    geometry, said = as_stl(np.concatenate([box(*each, random) for each in boxes]), seed)
    close(area(geometry), exposed, 1e-4)
    close(volume(geometry), enclosed, 1e-4)
    assert is_closed(geometry) and "were united" in said and "differ" not in said


def test_solids_that_hide_nothing_are_left_and_a_sheet_inside_one_is_named():
    random = np.random.default_rng(0)
    cube = box((0, 0, 0), (1, 1, 1), random)
    for shift in ((1, 1, 0), (3, 0, 0)):
        geometry, said = as_stl(np.concatenate([cube, cube + shift]), 0)
        close([area(geometry), volume(geometry)], [12, 2], 1e-6)
        assert "united" not in said
    fin = np.array([(0.5, 0.2, 0.5), (1.5, 0.2, 0.5), (1.5, 0.8, 0.5), (0.5, 0.8, 0.5)])
    _, said = as_stl(np.concatenate([cube, fin[[[0, 1, 2], [0, 2, 3]]]]), 0)
    assert (
        35 < int(said.split("about ")[1].split("% of the mesh's open sheets lies inside")[0]) < 65
    )


@settings(max_examples=6)
@given(SEEDS, st.booleans())
def test_a_double_sided_mesh_counts_once(seed, is_box):
    random = np.random.default_rng(seed)
    points, quads = (CORNERS, QUADS) if is_box else sheet(lambda x, y: 0.2 * x * y, 5)
    sides = [points[halved(each, random)] for each in (quads, quads[:, ::-1])]
    geometry, said = as_stl(np.concatenate(sides), seed)
    close(area(geometry), trimesh.triangles.area(sides[0]).sum(), 1e-3)
    assert "repeated triangles dropped" in said


@settings(max_examples=4)
@given(SEEDS)
def test_t_junctions_are_closed(seed):
    random = np.random.default_rng(seed)
    cuts = [0, 0.5, 0.505, *np.sort(random.uniform(0.6, 0.9, 2)), 1]
    strips = np.array(
        [[(a, 0, 1), (b, 0, 1), (b, 1, 1), (a, 1, 1)] for a, b in zip(cuts, cuts[1:])]
    )
    lid = strips.reshape(-1, 3)[halved(np.arange(20).reshape(-1, 4), random)]
    geometry, said = as_stl(np.concatenate([CORNERS[halved(QUADS[:5], random)], lid]), seed)
    close([len(geometry.patches), area(geometry)], [6, 6], 1e-6)
    assert "edges split" in said and "crumbs" not in said


def test_a_polygon_may_have_a_hole_but_not_cross_itself(tmp_path):
    corners = [(0, 0), (4, 0), (4, 4), (0, 4), (1, 1), (1, 3), (3, 3), (3, 1)]
    vertices = "".join(f"v {x} 0 {y}\n" for x, y in corners)
    (tmp_path / "a.obj").write_text(vertices + "f 1 2 3 4 1 5 6 7 8 5")
    close(surface(igs.read_geometry(tmp_path / "a.obj"))[1].sum(axis=0), [0, -12, 0])
    (tmp_path / "a.obj").write_text(vertices + "f 1 2 4 7 5")
    with pytest.warns(UserWarning) as caught:
        igs.read_geometry(tmp_path / "a.obj")
    assert "the polygon at (0, 0, 0) crosses itself" in str(caught[0].message)


def test_a_mesh_that_cannot_be_smoothed_faithfully_is_converted_another_way(monkeypatch):
    coarse = trimesh.creation.icosphere(1)
    close(area(igs.to_geometry(coarse)), coarse.area, 1e-3)
    lifts = subdivision._lifts
    monkeypatch.setattr(subdivision, "_lifts", lambda *mesh: 3 * lifts(*mesh))
    finer = trimesh.creation.icosphere(2)
    close(area(igs.to_geometry(finer)), finer.area, 0.02)
    monkeypatch.setattr("igs_jax.geometry.meshing.patchwork.LITERAL_SHARES", ())
    with pytest.raises(ValueError, match=r"differ from the mesh: they have an area of \S+ for its"):
        igs.to_geometry(finer)


def test_a_double_cone_keeps_its_area():
    turn = np.arange(40) * np.pi / 20
    points = np.vstack(
        [np.column_stack([np.cos(turn), np.sin(turn), 0 * turn]), [0, 0, 3], [0, 0, -1.5]]
    )
    faces = [each for k in range(40) for each in ((k, (k + 1) % 40, 40), ((k + 1) % 40, k, 41))]
    close(area(igs.to_geometry((points, np.array(faces)))), np.pi * (10**0.5 + 3.25**0.5), 0.005)


def test_an_inner_wall_that_counts_is_refused():
    random = np.random.default_rng(0)
    cube = box((0, 0, 0), (1, 1, 1), random)
    with pytest.raises(ValueError, match=r"∮ n dA = .* for its \(0, 0, 0\).* a wall inside"):
        as_stl(np.concatenate([cube, cube[2:] + (1, 0, 0)]), 0)


def test_a_rough_mesh_keeps_its_area():
    points, quads = sheet(lambda x, y: 0.003 * np.sin(70 * x) * np.sin(70 * y), 100)
    with warnings.catch_warnings(action="error"):
        geometry = igs.to_geometry((points, quads))
    close(area(geometry), 1 + (0.003 * 70) ** 2 / 4, 0.01)


@pytest.mark.parametrize("count", [20, 26, 32, 44])
def test_a_coarse_leading_edge_is_no_crease(count):
    around = np.linspace(-np.pi, np.pi, count + 1)[:, None]
    wing = on_wing(np.linspace(0, 2, 9), (1 - np.cos(around)) / 2, np.sign(around))
    first = (np.arange(count)[:, None] * 9 + np.arange(8)).ravel()
    with pytest.warns(UserWarning, match="vertices merged.*: 9,"):  # at the trailing edge
        geometry = igs.to_geometry((wing.reshape(-1, 3), first[:, None] + [0, 9, 10, 1]))
    creases = [each.angle for each in topology_of(geometry).shared_sides if each.angle > 30]
    assert parts(geometry) == 1 and min(creases) > 150


def test_a_chamfer_keeps_both_its_creases():
    outline = [(0, 0), (2, 0), (2, 0.9), (1.9, 1), (0, 1)]
    bar = trimesh.convex.convex_hull([(x, y, z) for x, y in outline for z in (0, 3)])
    assert parts(igs.to_geometry(bar)) == 7


@pytest.mark.parametrize("shape", [(9, 5), (10, 5), (5, 10), (7, 12)])
@pytest.mark.parametrize("bend", [0, 0.5])
def test_a_grid_that_folds_over_itself_is_refused(shape, bend):
    x, y = np.meshgrid(*(np.linspace(0, 1, count) for count in shape), indexing="ij")
    grid = np.stack([x, y, bend * (x**2 + y**2)], axis=-1)
    serpentine = np.where(np.arange(shape[0])[:, None, None] % 2, grid[:, ::-1], grid)
    with warnings.catch_warnings(action="error"):
        igs.to_geometry(grid)
    for folded in (grid.reshape(*shape[::-1], 3), serpentine):
        with pytest.raises(ValueError, match=r"folds over itself .* cell at index \(\d+, \d+\)"):
            igs.to_geometry(folded)


def test_a_grid_is_held_against_its_cells():
    close([area(igs.to_geometry(globe(count))) for count in (7, 13)], [4 * np.pi] * 2, 1e-3)
    with pytest.raises(ValueError, match=r"an area of 12\.\d+ for its 10\.\d"):
        igs.to_geometry(globe(4))
    x, y = np.meshgrid([0, 1, 1.01, 1.02, 1.03, 2, 3], np.linspace(0, 1, 4), indexing="ij")
    rough = np.stack([x, y, 0.0003 * (-1) ** np.arange(7)[:, None] + 0 * y], axis=-1)
    with pytest.raises(ValueError, match="a distance of"):
        igs.to_geometry(rough)
