"""Meshes, grids and outlines as geometry, against closed forms."""

import itertools
import json
import warnings

import meshio
import numpy as np
import pytest
import shapely
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import igs_jax as igs
from tests.common import SAMPLES, close
from tests.internals import layout_of, signs_of, topology_of

BALL = trimesh.creation.icosphere(2)
BOX = trimesh.creation.box((1, 2, 3))
FINE_BOX = BOX.subdivide().subdivide()


def surface(geometry):
    """Quadrature points, and the outward vector area of each."""
    topology = topology_of(geometry)
    parameters, patch, weights = topology.fine_nodes
    frame = topology.chart.frame(parameters, patch)
    areas = frame.area_element * weights * signs_of(geometry)[patch]
    return frame.position, frame.normal * areas[:, None]


def area(geometry):
    return topology_of(geometry).areas.sum()


def volume(geometry):
    points, areas = surface(geometry)
    return (points * areas).sum() / 3


def parts(geometry):
    return layout_of(igs.Space(geometry)).parts


def sheet(height, count=12):
    """The unit square in quadrilaterals, with normals up."""
    x, y = np.indices((count + 1,) * 2).reshape(2, -1) / count
    first = (np.arange(count)[:, None] * (count + 1) + np.arange(count)).ravel()
    return np.column_stack([x, y, height(x, y)]), first[:, None] + [0, count + 1, count + 2, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mesh", "whole", "of_z_squared", "enclosed"),
    [
        (BALL, 4 * np.pi, 4 * np.pi / 3, 4 * np.pi / 3),
        (trimesh.creation.torus(2, 0.5, 32, 16), 4 * np.pi**2, np.pi**2 / 2, np.pi**2),
        (BOX, 22, 22.5, 6),
        (trimesh.creation.cylinder(1, 3, sections=24), 8 * np.pi, 9 * np.pi, 3 * np.pi),
    ],
    ids=["sphere", "torus", "box", "cylinder"],
)
def test_a_coarse_mesh_gives_the_smooth_body(mesh, whole, of_z_squared, enclosed):
    geometry = igs.to_geometry(mesh)
    points, areas = surface(geometry)
    close(area(geometry), whole, 0.002)
    close(np.linalg.norm(areas, axis=1) @ points[:, 2] ** 2, of_z_squared, 0.005)
    close(volume(geometry), enclosed, 0.005)
    assert np.linalg.norm(areas.sum(axis=0)) < 1e-4 * whole
    close(sum(outline.mesh.area for outline in topology_of(geometry).outlines), mesh.area)


def test_creases_stay_creases_and_planes_stay_planes():
    can = igs.to_geometry(trimesh.creation.cylinder(1, 3, sections=24))
    assert parts(can) == 3 and sum(patch.degrees == (1, 1) for patch in can.patches) == 2
    box = igs.to_geometry(FINE_BOX)
    assert parts(box) == 6 and {patch.degrees for patch in box.patches} == {(1, 1)}
    close([contact.angle for contact in topology_of(box).shared_sides], [90] * 12)
    assert parts(igs.to_geometry(FINE_BOX, crease_angle=100)) == 1
    assert not topology_of(igs.to_geometry(BALL)).free_sides


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 4])
def test_a_crumpled_spot_has_no_creases(seed):
    ball = trimesh.creation.icosphere(3)
    bumps = 0.06 * np.random.default_rng(seed).normal(size=(len(ball.vertices), 1))
    points = ball.vertices * (1 + bumps * (ball.vertices[:, 2:] > 0.7))
    assert parts(igs.to_geometry((points, ball.faces))) == 1


def test_a_crease_that_fades_out_keeps_its_banks_apart():
    geometry = igs.to_geometry(sheet(lambda x, y: -2 * x**2 * np.abs(y - 0.5), 24))
    creases = [each for each in topology_of(geometry).shared_sides if each.angle > 30]
    assert parts(geometry) == 1
    assert sum(c.size for c in creases if c.first.patch == c.second.patch) < 0.04  # one edge
    close(sum(each.size for each in creases), 1 - np.sqrt(np.tan(np.radians(15)) / 2), 0.1)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([1e-3, 1.0, 1e3]))
def test_order_winding_place_and_unit_do_not_matter(seed, scale):
    random = np.random.default_rng(seed)
    corners = scale * (FINE_BOX.triangles @ Rotation.random(random_state=seed).as_matrix() + 50)
    is_turned = random.random(len(corners)) < 0.5
    corners[is_turned] = corners[is_turned, ::-1]
    soup = random.permutation(corners).reshape(-1, 3)
    with pytest.warns(UserWarning, match="turned over"):
        geometry = igs.to_geometry((soup, np.arange(len(soup)).reshape(-1, 3)))
    close(
        [len(geometry.patches), area(geometry) / scale**2, volume(geometry) / scale**3], [6, 22, 6]
    )


def test_a_dirty_mesh_is_mended_and_each_repair_is_named():
    a, b, c = BALL.faces[0]
    count = len(BALL.vertices)
    fin, crumb = 1.3 * BALL.vertices[[a]], 3 + 0.01 * np.eye(3)
    cap = BALL.vertices[BALL.faces[9, :2]].mean(axis=0, keepdims=True)
    points = np.concatenate([BALL.vertices, fin, crumb, BALL.vertices[[c]] + 1e-6, cap])
    d, e, f = BALL.faces[9]
    extra = [(a, b, count), count + np.arange(1, 4), (a, a, b), BALL.faces[5, ::-1]]
    extra += [(a, b, count + 4), (d, e, count + 5), (d, count + 5, f), (count + 5, e, f)]
    with pytest.warns(UserWarning) as caught:
        geometry = igs.to_geometry((points, [*np.delete(BALL.faces, [0, 9], axis=0), *extra]))
    said = " ".join(str(each.message) for each in caught)
    assert all(word in said for word in ("merged", "empty", "repeated", "over two faces", "crumbs"))
    assert not topology_of(geometry).free_sides
    close(volume(geometry), 4 * np.pi / 3, 0.005)


def test_what_cannot_be_mended_is_refused_with_its_place():
    angle, across = np.meshgrid(np.arange(24) * np.pi / 12, [-0.2, 0.2], indexing="ij")
    radius = 1 + across * np.cos(angle / 2)
    points = np.stack([radius * np.cos(angle), radius * np.sin(angle), across * np.sin(angle / 2)])
    quads = [(k, k + 2, k + 3, k + 1) for k in range(0, 46, 2)] + [(46, 1, 0, 47)]
    with pytest.raises(ValueError, match=r"Möbius strip. Cut it open, as at \("):
        igs.to_geometry((points.reshape(3, -1).T, quads))
    with pytest.raises(ValueError, match="no area"):
        igs.to_geometry((np.outer([0, 1, 2], [1, 1, 1]), [(0, 1, 2)]))
    with pytest.raises(ValueError, match="a node that the mesh lacks"):
        igs.to_geometry((np.eye(3), [(0, 1, 3)]))


def test_too_many_triangles_are_refused_unread(tmp_path):
    with (tmp_path / "huge.stl").open("wb") as stream:
        stream.write(bytes(80) + (3_000_000).to_bytes(4, "little"))
        stream.truncate(84 + 50 * 3_000_000)
    with pytest.raises(ValueError, match="3,000,000 triangles, over the limit"):
        igs.read_geometry(tmp_path / "huge.stl")


def test_normals_follow_an_open_mesh_and_leave_the_material_of_a_closed_one():
    points, quads = sheet(lambda x, y: (x - 0.5) ** 2 + (y - 0.5) ** 2)
    for cells, flip, sign in ((quads, (), 1), (quads[:, ::-1], (), -1), (quads, "all", -1)):
        close(
            surface(igs.to_geometry((points, cells), flip=flip))[1].sum(axis=0), [0, 0, sign], 1e-3
        )
    with pytest.warns(UserWarning, match="turned over"):
        close(volume(igs.to_geometry([BOX, (BOX.vertices / 2, BOX.faces)])), 6 - 6 / 8)


@pytest.mark.slow
def test_the_tolerance_is_met():
    points, quads = sheet(lambda x, y: 0.05 * np.sin(20 * x * y), 40)
    sizes = []
    for tolerance in (3e-2, 3e-4):
        geometry = igs.to_geometry((points, quads), tolerance=tolerance)
        assert (
            geometry.locate(points).distance.max()
            <= topology_of(geometry).mesh_distance
            < tolerance
        )
        sizes.append(sum(patch.weights.size for patch in geometry.patches))
    assert sizes[0] < sizes[1] / 2


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("a.stl", {"file_type": kind}) for kind in ("stl", "stl_ascii")),
        *(("a.ply", {"encoding": kind, "vertex_normal": True}) for kind in ("binary", "ascii")),
        ("a.obj", {"include_normals": True}),
    ],
)
def test_files_of_trimesh(name, options, tmp_path):
    BOX.export(tmp_path / name, **options)
    geometry = igs.read_geometry(tmp_path / name, unit="mm")
    close([area(geometry), volume(geometry)], [22, 6], 1e-6)
    assert geometry.unit == "mm"


@pytest.mark.parametrize("suffix", [".vtp", ".vtk", ".vtu", ".ply", ".stl", ".obj"])
def test_files_and_objects_of_pyvista(suffix, tmp_path):
    import pyvista

    mesh = pyvista.Box((0, 1, 0, 2, 0, 3), level=1)
    (mesh.cast_to_unstructured_grid() if suffix == ".vtu" else mesh).save(tmp_path / f"a{suffix}")
    for geometry in (igs.read_geometry(tmp_path / f"a{suffix}"), igs.to_geometry(mesh)):
        close([area(geometry), volume(geometry)], [22, 6], 1e-6)


def test_a_volume_gives_its_skin():
    import pyvista

    bricks = pyvista.ImageData(dimensions=(2, 3, 4))
    quadratic = pyvista.examples.cells.QuadraticHexahedron()
    tetra = meshio.Mesh(np.eye(4, 3), [("tetra", [[0, 1, 2, 3]])])
    for mesh, expected in ((bricks, 6), (quadratic, quadratic.volume), (tetra, 1 / 6)):
        close(volume(igs.to_geometry(mesh)), expected, 1e-6)


def test_an_obj_file_as_modellers_write_it(tmp_path):
    corners = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
    lines = [f"v {x} {y} 0 # a corner" for x, y in corners[2:] + corners[:2]]
    lines += ["vt 0 0", "vn 0 0 1", "g floor", "f -6/1/1 -5/1/1 -4/1/1 \\", " 4//1 5 6"]
    (tmp_path / "a.obj").write_text("\r\n".join(lines))
    close(surface(igs.read_geometry(tmp_path / "a.obj"))[1].sum(axis=0), [0, 0, 3])
    (tmp_path / "a.obj").write_text("v 0 0 0\nv 1 one 0\n")
    with pytest.raises(ValueError, match="line 2: 'v' must be followed"):
        igs.read_geometry(tmp_path / "a.obj")


def test_json_keeps_the_seams(tmp_path):
    geometry = igs.to_geometry(trimesh.creation.cylinder(1, 3, sections=24), unit="m")
    igs.write_geometry(geometry, tmp_path / "can.json")
    again = igs.read_geometry(tmp_path / "can.json")
    assert topology_of(again).content == topology_of(geometry).content
    in_mm = igs.read_geometry(tmp_path / "can.json", faces=[1, 0], unit="mm")
    close(area(in_mm), 6e6 * np.pi, 0.002)
    assert parts(in_mm) == 1
    sample = igs.read_geometry(SAMPLES / "geometry_v2.json")
    close([area(sample), volume(sample), len(topology_of(sample).shared_sides)], [22, 6, 12])


def test_several_files_make_one_body(tmp_path):
    is_top = BALL.triangles_center[:, 2] > 0.1
    for name, rows in (("top.stl", is_top), ("bottom.stl", ~is_top)):
        BALL.submesh([rows], append=True).export(tmp_path / name)
    ball = igs.read_geometry([tmp_path / "top.stl", tmp_path / "bottom.stl"])
    assert not topology_of(ball).free_sides
    close(volume(ball), 4 * np.pi / 3, 0.005)
    tube = igs.shapes.cylinder(1, 2)
    longer = igs.Nurbs(
        1000 * (tube.control_points + np.array([0, 0, 2])), tube.knots, tube.degrees, tube.weights
    )
    igs.write_geometry(igs.Geometry(tube, unit="m"), tmp_path / "a.json")
    igs.write_geometry(igs.Geometry(longer, unit="mm"), tmp_path / "b.json")
    both = igs.read_geometry([tmp_path / "a.json", tmp_path / "b.json"])
    assert (both.faces, both.unit, parts(both)) == ((0, 1), "m", 1)
    close(area(both), 8 * np.pi)
    with pytest.raises(ValueError, match="given twice"):
        igs.read_geometry([tmp_path / "a.json"] * 2)


def globe(count=25):
    east, north = np.meshgrid(np.linspace(0, 360, 2 * count), np.linspace(-90, 90, count))
    return igs.shapes.lonlat(east, north)


def test_a_grid_is_one_patch_with_its_seam_poles_and_creases():
    ball = igs.to_geometry(globe())
    assert (
        len(ball.patches) == 1
        and len(topology_of(ball).poles) == 2
        and not topology_of(ball).free_sides
    )
    close(volume(ball), 4 * np.pi / 3, 1e-4)
    x, y = np.meshgrid(np.linspace(-1, 1, 9) ** 3, [0, 0.1, 1], indexing="ij")
    roof = igs.to_geometry(np.stack([x, y, -np.abs(x)], axis=-1))
    assert parts(roof) == 2
    close(area(roof), 2 * np.sqrt(2))
    assert parts(igs.to_geometry([globe()[:13], globe()[12:]])) == 1
    with pytest.raises(ValueError, match="It is a volume"):
        igs.to_geometry(np.zeros((3, 3, 3, 3)))


@pytest.mark.parametrize(
    ("real", "order", "has_markers", "has_blanks"),
    [
        (None, "<", False, False),
        *itertools.product(("f4", "f8"), "<>", (True, False), (True, False)),
    ],
)
def test_plot3d_files_that_vtk_reads_alike(real, order, has_markers, has_blanks, tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOParallel import vtkMultiBlockPLOT3DReader

    from igs_jax.io.plot3d import plot3d_blocks

    blocks = [globe(7)[:4], globe(7)[3:, :9]]
    records = [[np.array([2])], [np.array([(*block.shape[:2], 1) for block in blocks])]]
    records += [[b.T, *[np.ones(b.size // 3, int)] * has_blanks] for b in blocks]
    content = b""
    for arrays in records:
        if real is None:
            content += " ".join(str(x) for each in arrays for x in each.ravel()).encode() + b"\n"
            continue
        data = b"".join(
            a.astype(order + (real if a.dtype == float else "i4")).tobytes() for a in arrays
        )
        marker = np.array(len(data), order + "i4").tobytes() * has_markers
        content += marker + data + marker
    (tmp_path / "ball.xyz").write_bytes(content)
    reader = vtkMultiBlockPLOT3DReader()
    reader.SetXYZFileName(str(tmp_path / "ball.xyz"))
    reader.SetBinaryFile(real is not None)
    reader.MultiGridOn()
    reader.SetHasByteCount(has_markers)
    reader.SetIBlanking(has_blanks)
    reader.SetDoublePrecision(real == "f8")
    reader.SetByteOrder(int(order == "<"))
    reader.Update()
    for k, found in enumerate(plot3d_blocks(content)):
        expected = vtk_to_numpy(reader.GetOutput().GetBlock(k).GetPoints().GetData())
        close(found.reshape(-1, 3, order="F"), expected, 1e-6)
    assert len(igs.read_geometry(tmp_path / "ball.xyz").patches) == 2


def test_a_polygon_keeps_its_coordinates_and_its_holes(tmp_path):
    outline, hole = np.array([(0, 0), (0, 3), (4, 3), (4, 0)]) + 5e5, [(1, 1), (2, 1), (1, 2)]
    hole = np.array(hole) + 5e5
    region = shapely.Polygon(outline, [hole])
    feature = {"type": "Feature", "properties": {}, "geometry": region.__geo_interface__}
    (tmp_path / "lake.geojson").write_text(json.dumps(feature))
    sources = [igs.shapes.polygon(outline, [hole]), igs.to_geometry(region)]
    for geometry in (*sources, igs.read_geometry(tmp_path / "lake.geojson")):
        close(area(geometry), 11.5)
    close(sources[0].locate([[5e5 + 3, 5e5 + 1]]).parameters - 5e5, [[3, 1]])
    with pytest.raises(ValueError, match=r"Self-intersection\[0.5 0.5\]"):
        igs.shapes.polygon([(0, 0), (1, 1), (1, 0), (0, 1)])


@pytest.mark.slow
def test_nothing_leaks_across_a_narrow_spit():
    turn = Rotation.from_euler("z", 35, degrees=True).as_matrix()[:2, :2]
    lake = shapely.box(-1, -1, 1, 1) - shapely.box(-0.7, -2e-4, 2, 2e-4)
    geometry = igs.shapes.polygon(shapely.transform(lake, lambda xy: xy @ turn))

    def level(xy):
        return np.sign(xy[:, 1]) * np.maximum(xy[:, 0] + 0.7, 0) ** 3

    points = np.random.default_rng(0).uniform(-1, 1, (400, 2))
    fit = igs.fit(geometry, points @ turn, level(points), lam=1e-4)
    banks = np.array(list(itertools.product(np.linspace(-0.2, 0.8, 11), (-1e-3, 1e-3))))
    close(fit.predict(banks @ turn), level(banks), 0.03)


def naca(fraction):
    """Half of the thickness of a NACA 0012 with a sharp trailing edge."""
    powers = np.array([0.5, 1, 2, 3, 4])
    return 0.6 * fraction[..., None] ** powers @ [0.2969, -0.126, -0.3516, 0.2843, -0.1036]


def on_wing(span, fraction, side):
    """Swept, tapered and twisted."""
    span, fraction, side = np.broadcast_arrays(span, fraction, side)
    section = (1 - 0.2 * span) * (fraction + 1j * side * naca(fraction)) * np.exp(0.05j * span)
    return np.stack([0.5 * span + section.real, span, section.imag], axis=-1)


AROUND = np.linspace(-np.pi, np.pi, 121)[:, None]
WING = on_wing(np.linspace(0, 2, 9), (1 - np.cos(AROUND)) / 2, np.sign(AROUND))
STATIONS = np.array(list(itertools.product((0, 0.7, 1.9), (0.01, 0.3, 0.999), (-1, 1))))
SIDE_NAMES = np.where(STATIONS[:, 2] > 0, "Upper", "lower")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the mesh was mended")  # Its trailing edge is listed twice.
@pytest.mark.parametrize("kind", ["grid", "mesh", "fluid"])
def test_taps_by_station_land_on_their_own_skin(kind):
    first = (np.arange(120)[:, None] * 9 + np.arange(8)).ravel()
    source = (WING.reshape(-1, 3), first[:, None] + [0, 9, 10, 1]) if kind == "mesh" else WING
    wing = igs.to_geometry(source, flip="all" if kind == "fluid" else ())
    sites = igs.wing_sites(wing, *STATIONS.T[:2], SIDE_NAMES)
    errors = np.linalg.norm(wing.position(sites) - on_wing(*STATIONS.T), axis=1)
    assert errors.max() < 5e-4 + 2 * (topology_of(wing).mesh_distance or 0) < 2e-3
    assert np.array_equal(
        np.sign(wing.normal(sites)[:, 2]), STATIONS[:, 2] * (-1) ** (kind == "fluid")
    )
    close(wing.position(igs.wing_sites(wing, 1.0, 0.0, "le")), [[0.5, 1, 0]], 2e-3)


def test_stations_on_an_airfoil_and_their_errors():
    from scipy.interpolate import make_interp_spline

    spline = make_interp_spline(AROUND[:, 0], WING[:, 0, ::2])
    airfoil = igs.Nurbs(spline.c, spline.t, 3)
    sites = igs.wing_sites(airfoil, None, STATIONS[:6, 1], SIDE_NAMES[:6])
    close(airfoil.position(sites), on_wing(*STATIONS[:6].T)[:, ::2], 1e-4)
    wing = igs.to_geometry(1000 * WING)
    for words, message in (
        (([500, 2500], 0.5, "u"), "the span at index 1 is 2500, but the plane does not cut"),
        ((500, 30, "u"), "must be from 0 to 1"),
        ((500, 0.3, "left"), "the side at index 0 is 'left'"),
        ((500, 0.3, "le"), "behind the nose"),
        (([0.2, 0.4], 0.3, "u"), "multiply them by the semispan"),
    ):
        with pytest.raises(ValueError, match=message):
            igs.wing_sites(wing, *words)
    with pytest.raises(ValueError, match="no such skin"):
        igs.wing_sites(igs.to_geometry(WING[60:]), 1.0, 0.5, "lower")


@pytest.mark.slow
def test_the_m6s_taps_by_station(data):
    wing = igs.read_geometry(data("m6/AileM6_with_thick_TE.igs"), faces=[0, 3])
    taps = igs.read_table(data("m6/taps.csv"))
    sites = igs.wing_sites(wing, 1196.3 * taps["eta"], taps["x_c"], taps.text("side"))
    assert np.linalg.norm(wing.position(sites) - taps.coordinates(), axis=1).max() < 1.5


@pytest.mark.slow
def test_the_m6_as_stl_has_the_force_of_its_cad(data, tmp_path):
    from OCP.BRepMesh import BRepMesh_IncrementalMesh
    from OCP.StlAPI import StlAPI_Writer

    from igs_jax.io import cad_files, opencascade

    path = data("m6/AileM6_with_thick_TE.igs")
    shape = cad_files.read(path, cad_files.kind_of(path.read_bytes()), False).shape
    faces = list(opencascade.parts_of(shape, "Face"))
    skins = opencascade.compound_of([faces[0], faces[3]])
    BRepMesh_IncrementalMesh(skins, 0.5)
    StlAPI_Writer().Write(skins, str(tmp_path / "m6.stl"))
    taps = igs.read_table(data("m6/taps.csv"))
    with warnings.catch_warnings(action="ignore"):
        wings = [igs.read_geometry(tmp_path / "m6.stl"), igs.read_geometry(path, faces=[0, 3])]
    forces = [
        igs.tune(wing, taps.coordinates(), taps["cp_m084_a3"]).force().value for wing in wings
    ]
    close(*forces, 0.02)
    sites = igs.wing_sites(wings[0], taps["y"], taps["x_c"], taps.text("side"))
    assert np.linalg.norm(wings[0].position(sites) - taps.coordinates(), axis=1).max() < 1.5


@pytest.mark.slow
def test_the_closed_car_feels_no_force_from_a_constant_pressure(data):
    car = igs.read_geometry(data("meshes/car/mesh.vtu"))
    assert not topology_of(car).free_sides
    assert np.linalg.norm(surface(car)[1].sum(axis=0)) < 1e-4 * area(car)


@pytest.mark.slow
def test_a_published_grid_has_the_force_of_the_prepared_wing(data):
    readings = igs.read_table(data("cases/crm_blwf/readings.csv"))
    points, values = readings.coordinates(), readings["value"]
    prepared = igs.tune(igs.read_geometry(data("cases/crm_blwf/geometry.json")), points, values)
    wing = igs.read_geometry(data("meshes/crm_blwf_grid.plt"), faces=[2])
    found = igs.tune(wing, points[:, [0, 2, 1]], values)
    close(np.asarray(found.force().value)[[0, 2, 1]], prepared.force().value, 0.01)
