"""Which skin presses on which facet, and the forms of mesh that `transfer` takes."""

import sys
import warnings

import meshio
import numpy as np
import pytest

import igs_jax as igs
from tests.common import close, flat_patch
from tests.internals import read_mesh
from tests.io.solvers import block


def skin(height):
    net = [[[x, y, z] for y in (0, 100)] for x, z in ((0, 0), (50, 2 * height), (100, 0))]
    return igs.Nurbs(net, [(0, 0, 0, 1, 1, 1), (0, 0, 1, 1)], (2, 1))


def blade(upper, lower):
    return igs.Geometry(
        [skin(upper), skin(lower)], orientation=[1, -1], crease_angle=0.1, faces=[4, 2]
    )


def fit_on(geometry):
    """The pressure is −1 on the first patch and 0.5 on the second, so a blade has Fz = 15,000."""
    sites = igs.Sites(np.random.default_rng(0).uniform(size=(40, 2)), np.arange(40) % 2)
    return igs.fit(igs.Space(geometry, 3, (4, 4)), sites, np.where(sites.patch, 0.5, -1), lam=1.0)


@pytest.fixture(scope="module")
def thin():
    return fit_on(blade(9.2, 9.0))


def bent(points, height):
    return points + np.outer(height * points[:, 0] * (100 - points[:, 0]) / 2500, [0, 0, 1])


def forces(fit, points, kind, cells):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return igs.transfer(fit, meshio.Mesh(points, [(kind, cells)]), forces=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["quad", "triangle6"])
@pytest.mark.parametrize("shift", [0, 0.15, -0.3])
def test_each_layer_of_shells_takes_its_own_skin(thin, kind, shift):
    """The facets sag by more than the body is thick, and are all wound upward."""
    points, cells = block(kind, 6)
    layers = np.concatenate([bent(points, 9.2), bent(points, 9.0)]) + [0, 0, shift]
    found = forces(thin, layers, kind, np.concatenate([cells, cells + len(points)]))
    close([each[:, 2].sum() for each in np.split(found.forces, 2)], [10_000, 5000], 2e-3)
    close(found.value, np.repeat([-1, 0.5], len(points)), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hexahedron", "tetra10"])
def test_each_face_of_a_solid_takes_the_skin_that_faces_its_way(thin, kind):
    points, cells = block(kind, 6, depth=1.0)
    solid = bent(points * [1, 1, 0.01], 9.2 + 0.2 * points[:, 2]) + [0, 0, 0.2]
    found = forces(thin, solid, kind, cells)
    close([found.forces[points[:, 2] == z, 2].sum() for z in (0, -1)], [10_000, 5000], 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("half", [0.1, 4.0])
def test_a_shell_between_two_skins_takes_both(half):
    points, cells = block("quad8", 6)
    close(
        forces(fit_on(blade(9 + half, 9 - half)), bent(points, 9), "quad8", cells).force[2],
        15_000,
        2e-3,
    )


@pytest.mark.slow
def test_a_shell_on_one_skin_takes_only_that(thin):
    points, cells = block("quad8", 6)
    with pytest.warns(UserWarning, match="loaded area is 50%"):
        found = igs.transfer(thin, meshio.Mesh(bent(points, 9.0), [("quad8", cells)]), forces=True)
    close(found.force[2], 5000, 1e-6)


@pytest.mark.slow
def test_plates_that_only_lie_close_keep_their_own_loads():
    plates = [flat_patch((0, 100), (0, 100), z) for z in (0.0, 0.8)]
    points, cells = block("quad", 4)
    layers = np.concatenate([points, points + [0, 0, 0.8]])
    for signs in ([1, 1], [1, -1]):
        fit = fit_on(igs.Geometry(plates, orientation=signs))
        found = forces(fit, layers, "quad", np.concatenate([cells, cells + len(points)]))
        sums = [each[:, 2].sum() for each in np.split(found.forces, 2)]
        close(sums, np.multiply([10_000, -5000], signs), 1e-6)


@pytest.mark.slow
def test_a_mesh_that_overhangs_is_loaded_only_on_the_surface(thin):
    points, cells = block("quad8", 8)
    wide = bent(points * [1, 1.47, 1], 9.1)
    # The edge cuts one row of facets, whose load is right to half of a Gauss point's share.
    close(forces(thin, wide, "quad8", cells).force[2], 15_000, 0.09 * 1.47 / 8)


@pytest.mark.slow
def test_taps_that_may_be_on_the_wrong_skin_are_named_and_faces_settle_them():
    geometry = blade(9.5, 6.5)
    along = np.tile([0.03, 0.3, 0.5, 0.7], 10)
    true = igs.Sites(np.c_[along, np.linspace(0.1, 0.9, 40)], np.arange(40) // 4 % 2)
    taps = geometry.position(true) + np.array([0, 0, 0.2])
    values = np.where(true.patch, 0.5, -1)
    space = igs.Space(geometry, 3, (4, 4))
    with pytest.warns(
        UserWarning, match="5 may have been put on the wrong skin.* 4, 12, 20, 28, 36$"
    ):
        igs.fit(space, taps, values, lam=1.0)
    sites = geometry.locate(taps, faces=np.where(true.patch, 2, 4))
    assert np.array_equal(sites.patch, true.patch) and not geometry.locate(taps, 4).patch.any()
    close(igs.fit(space, sites, values, lam=1.0).force().value[2], 15_000, 1e-6)
    with pytest.raises(ValueError, match="the face at index 0 is 0, not one of 4, 2"):
        geometry.locate(taps, faces=true.patch)


def vtk_sphere():
    from vtkmodules.vtkFiltersCore import vtkElevationFilter
    from vtkmodules.vtkFiltersSources import vtkSphereSource

    source, heights = vtkSphereSource(), vtkElevationFilter()
    heights.SetInputConnection(source.GetOutputPort())
    heights.SetLowPoint(0, 0, -0.5)
    heights.SetHighPoint(0, 0, 0.5)
    return heights


@pytest.mark.parametrize("name", ["pieces.vtu", "pieces.vtp", "strips.vtk"])
def test_what_vtk_writes_is_read_whole(name, tmp_path, monkeypatch):
    from vtkmodules import vtkFiltersCore, vtkIOLegacy, vtkIOXML

    step, writer = {
        "pieces.vtu": (vtkFiltersCore.vtkAppendFilter(), vtkIOXML.vtkXMLUnstructuredGridWriter()),
        "pieces.vtp": (vtkFiltersCore.vtkTriangleFilter(), vtkIOXML.vtkXMLPolyDataWriter()),
        "strips.vtk": (vtkFiltersCore.vtkStripper(), vtkIOLegacy.vtkPolyDataWriter()),
    }[name]
    sphere = vtk_sphere()
    step.SetInputConnection(sphere.GetOutputPort())
    writer.SetInputConnection(step.GetOutputPort())
    writer.SetFileName(str(tmp_path / name))
    if name.startswith("pieces"):
        writer.SetNumberOfPieces(3)
    writer.Write()
    table = igs.read_table(tmp_path / name)
    close(table["Elevation"], table["z"] + 0.5, 1e-6)
    assert len(np.unique(table.coordinates().round(5), axis=0)) == 50
    assert sum(len(each.split().nodes) for each in read_mesh(tmp_path / name).blocks) == 96
    monkeypatch.setitem(sys.modules, "vtkmodules.vtkFiltersCore", None)
    with pytest.raises(ImportError, match=r"igs-jax\[vtk\]"):
        igs.read_table(tmp_path / name)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wedge", "wedge15", "hexahedron20"])
def test_vtk_reads_what_we_write(thin, kind, tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    points, cells = block(kind, 4, depth=1.0)
    mesh = meshio.Mesh(bent(points, 9.2), [("vertex", cells)], {"force": points[:, 0]})
    mesh.cells[0].type = kind
    found = igs.transfer(thin, mesh, tmp_path / "out.vtu", forces=True, name='p <"ü">')
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "out.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    data = {
        n: vtk_to_numpy(grid.GetPointData().GetArray(n))
        for n in ('p <"ü">', "force", "force_input")
    }
    np.testing.assert_array_equal(data['p <"ü">'], found.value)
    close(np.c_[data["force"], data["force_input"]], np.c_[found.forces, points[:, 0]])
    assert grid.GetNumberOfCells() == len(cells)
    assert grid.GetCell(0).GetNumberOfPoints() == cells.shape[1]
    if kind == "wedge":  # Of VTK's measures, only this one has the same sign in 9.4 and in 9.7.
        from vtkmodules.vtkFiltersVerdict import vtkMeshQuality

        assert min(vtkMeshQuality.WedgeVolume(grid.GetCell(k)) for k in range(len(cells))) > 0
