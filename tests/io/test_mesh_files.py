"""Mesh files as other programs write them."""

import meshio
import numpy as np
import pytest
import pyvista
import trimesh

import igs_jax as igs
from igs_jax.io.element_faces import quadrature_of
from igs_jax.io.meshes import read_mesh
from igs_jax.io.plot3d import plot3d_blocks
from igs_jax.io.surface_meshes import surface_of
from tests.common import SAMPLES, close
from tests.io.solvers import block

BOX = trimesh.creation.box((1, 2, 3))


def area_of(path):
    mesh = read_mesh(path)
    return np.linalg.norm(quadrature_of(surface_of(mesh), mesh.points, 3).areas, axis=-1).sum()


@pytest.mark.parametrize(
    ("face", "row", "after"),
    [
        ("list uchar int vertex_index", "3 {}", ""),
        ("list uchar int vertex_indices\nproperty list uchar float texcoord", "3 {} 2 0.5 0.5", ""),
        ("uchar part\nproperty list uchar uint vertex_indices", "7 3 {}", ""),
        ("list uchar int vertex_indices", "3 {}", "element edge 1\nproperty int vertex1\n"),
    ],
)
def test_ply_text_keeps_its_digits_whatever_else_it_holds(face, row, after, tmp_path):
    axes = "".join(f"property float {axis}\n" for axis in "xyz")
    head = f"ply\nformat ascii 1.0\ncomment Größe\nelement vertex 8\n{axes}element face 12\n"
    rows = [" ".join(map(str, each)) for each in (BOX.vertices + 5_400_000.123).tolist()]
    rows += [row.format(" ".join(map(str, each))) for each in BOX.faces.tolist()]
    text = f"{head}property {face}\n{after}end_header\n" + "\n".join(rows) + "\n1\n" * bool(after)
    (tmp_path / "a.ply").write_text(text, encoding="utf-8")
    close(read_mesh(tmp_path / "a.ply").points - 5_400_000.123, BOX.vertices, 1e-8)
    close(area_of(tmp_path / "a.ply"), 22)


def test_a_ply_row_that_lacks_a_number_is_refused(tmp_path):
    head, rows = BOX.export(file_type="ply", encoding="ascii").split(b"end_header\n")
    (tmp_path / "a.ply").write_bytes(head + b"end_header\n" + rows.split(b" ", 1)[1] + b"\n3 0 1 2")
    with pytest.raises(ValueError, match="8 rows of 'vertex' do not match"):
        read_mesh(tmp_path / "a.ply")


def test_binary_ply_with_colours_and_unsigned_readings(tmp_path):
    box = BOX.copy()
    box.visual.face_colors = [200, 0, 0, 255]
    box.vertex_attributes["level"] = np.arange(100, 260, 20, dtype=np.uint8)
    box.export(tmp_path / "a.ply")
    assert igs.read_table(tmp_path / "a.ply")["level"].tolist() == list(range(100, 260, 20))
    close(area_of(tmp_path / "a.ply"), 22)


@pytest.mark.parametrize("form", ["text", "little-endian", "big-endian"])
def test_vtks_ply_of_triangles_and_quadrilaterals(form, tmp_path):
    from vtkmodules.vtkIOPLY import vtkPLYWriter

    corners = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0.5, 0]])
    writer = vtkPLYWriter()
    writer.SetInputData(pyvista.PolyData(corners, [4, 0, 1, 2, 3, 3, 1, 4, 2]))
    writer.SetFileName(str(tmp_path / "a.ply"))
    writer.SetFileType(1 if form == "text" else 2)
    writer.SetDataByteOrder(int(form == "big-endian"))
    writer.Write()
    assert (b"big_endian" in (tmp_path / "a.ply").read_bytes()) == (form == "big-endian")
    close(read_mesh(tmp_path / "a.ply").points, corners)
    close(area_of(tmp_path / "a.ply"), 1.5)


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("stl", lambda text: text + b"\0\0"),
        ("stl_ascii", lambda text: text.replace(b"endsolid", b"end solid")),
        ("stl_ascii", lambda text: text.replace(b".", b",")),
        ("stl_ascii", lambda text: text.replace(b"normal -1.0", b"normal -1.#IND00")),
    ],
)
def test_stl_with_its_usual_quirks(kind, change, tmp_path):
    content = BOX.export(file_type=kind)
    content = content if kind == "stl" else content.encode()
    assert change(content) != content
    (tmp_path / "a.stl").write_bytes(change(content))
    close(area_of(tmp_path / "a.stl"), 22)


@pytest.mark.parametrize("name", ["a.ply", "a.stl", "a.vtk", "a.msh"])
def test_a_truncated_file_is_refused(name, tmp_path):
    options = {"a.msh": {"file_format": "gmsh"}, "a.stl": {"binary": True}}.get(name, {})
    meshio.write(tmp_path / name, meshio.Mesh(BOX.vertices, {"triangle": BOX.faces}), **options)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-25])
    with pytest.raises(ValueError, match="damaged|truncated"):
        read_mesh(tmp_path / name)


@pytest.mark.parametrize("name", ["prism15.msh", "prism18.msh"])
def test_gmshs_quadratic_prisms(name):
    close(area_of(SAMPLES / "faults" / name), 6)


def test_gmshs_data_follow_their_renumbered_nodes():
    table = igs.read_table(SAMPLES / "faults" / "data_rcm.msh")
    close(table["p"], table["x"])


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["gmsh22", "gmsh"])
@pytest.mark.parametrize("kind", ["tetra10", "hexahedron20"])
def test_gmsh_solids_that_are_listed_twice_have_one_skin(kind, version, binary, tmp_path):
    points, cells = block(kind)
    mesh = meshio.Mesh(points, [(kind, np.vstack([cells, cells[::2]]))])
    mesh.point_data = {"U": 2 * points} if binary else {}  # meshio's text misprints NumPy's floats.
    meshio.write(tmp_path / "a.msh", mesh, file_format=version, binary=binary)
    close(area_of(tmp_path / "a.msh"), 28_000)
    # Version 2 lists a cell once for each group that it is in.
    listed = cells if version == "gmsh22" else mesh.cells[0].data
    assert np.array_equal(read_mesh(tmp_path / "a.msh").blocks[0].nodes, listed)
    if binary:
        close(igs.read_table(tmp_path / "a.msh")["U"], 2 * points)


def test_a_plot3d_grid_of_two_sizes_keeps_its_heights():
    x, y = np.meshgrid(np.arange(5.0), np.arange(4.0))

    def read(third):
        numbers = np.ravel([x, y, third]).tolist()
        return plot3d_blocks(" ".join(map(str, [1, 5, 4, *numbers])).encode())[0]

    close(read(0.3 + x * y / 7)[..., 2], 0.3 + (x * y).T / 7)
    assert read(np.ones_like(x)).shape == (5, 4, 2)
