"""Outward sides, touching solids, and faces that a CAD file hides or has lost."""

import importlib.metadata
import itertools
import json
import sys
import warnings

import numpy as np
import pytest
from OCP import BRepPrimAPI as make
from OCP.BRepAlgoAPI import BRepAlgoAPI_Cut
from OCP.BRepBuilderAPI import BRepBuilderAPI_Transform
from OCP.gp import gp_Ax2, gp_Dir, gp_Pnt, gp_Trsf
from OCP.IGESControl import IGESControl_Writer
from OCP.Interface import Interface_Static
from OCP.TopLoc import TopLoc_Location

import igs_jax as igs
from igs_jax.io import opencascade
from tests.common import SAMPLES, close, flat_patch
from tests.internals import chart_of, signs_of, topology_of

FAULTS = SAMPLES / "faults"

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def force(geometry, pressure=lambda x: np.ones(len(x))):
    """−∫ p n ds, on the host."""
    parameters, patch, weights = topology_of(geometry).fine_nodes
    frame = chart_of(geometry).frame(parameters, patch)
    loads = pressure(frame.position) * weights * frame.area_element * signs_of(geometry)[patch]
    return -loads @ frame.normal


def volume(geometry):
    return -force(geometry, lambda x: x[:, 2])[2]


def box(*corners):
    return make.BRepPrimAPI_MakeBox(gp_Pnt(*corners[:3]), gp_Pnt(*corners[3:])).Shape()


def rod(origin, axis, radius, length):
    place = gp_Ax2(gp_Pnt(*origin), gp_Dir(*axis))
    return make.BRepPrimAPI_MakeCylinder(place, radius, length).Shape()


def write_iges(shape, path):
    with opencascade.quietly(), opencascade.reading_settings():
        writer = IGESControl_Writer()
        writer.AddShape(shape)
        writer.Write(str(path))
    return path


def test_a_nozzles_inner_wall_faces_its_flow_and_can_be_flipped():
    with pytest.warns(UserWarning, match=r"face 3 point out of.*normal is \(.*--flip 3"):
        wall = igs.read_geometry(FAULTS / "nozzle.step", faces=[3])
    close(force(wall), [0, 0, -300 * np.pi], 1e-6)
    close(force(igs.read_geometry(FAULTS / "nozzle.step", faces=[3], flip=[3])), -force(wall))
    with pytest.raises(ValueError, match="flip names face 2"):
        igs.read_geometry(FAULTS / "nozzle.step", faces=[3], flip=[2])


def test_a_cavity_takes_from_the_volume():
    with pytest.warns(UserWarning, match="faces 6, 7, 8, 9, 10, 11 point out of"):
        close(volume(igs.read_geometry(FAULTS / "cavity.step")), 28_800)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["solid", "loose faces", "json"])
def test_picking_faces_changes_no_sign(source, tmp_path):
    shape = box(0, 0, 0, 1, 2, 3)
    path = write_iges(shape, tmp_path / "box.igs")
    if source == "json":
        igs.write_geometry(igs.to_geometry(shape), path)
        document = json.loads(path.read_text())
        for patch in document["patches"]:
            del patch["orientation"]
        path.write_text(json.dumps(document))
    expected = np.repeat(np.diag([6, 3, 2]), 2, axis=0) * np.tile([[1], [-1]], (3, 1))
    for count in (1, 2):
        for faces in itertools.combinations(range(6), count):
            picked = (
                igs.to_geometry(shape, faces)
                if source == "solid"
                else igs.read_geometry(path, faces)
            )
            close(force(picked), expected[list(faces)].sum(axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("way", ["moved", "rebuilt", "inside out"])
def test_mirrored_solids_keep_their_outside(way):
    drilled = BRepAlgoAPI_Cut(box(0, 0, 0, 2, 2, 1), rod((1, 1, -1), (0, 0, 1), 0.5, 3)).Shape()
    mirror = gp_Trsf()
    mirror.SetMirror(gp_Ax2(gp_Pnt(5, 0, 0), gp_Dir(1, 2, 0)))
    image = {
        "moved": lambda: drilled.Moved(TopLoc_Location(mirror), False),
        "rebuilt": lambda: BRepBuilderAPI_Transform(drilled, mirror, True).Shape(),
        "inside out": drilled.Reversed,
    }[way]()
    close(volume(igs.to_geometry(image)), 4 - np.pi / 4, 1e-4)


@pytest.mark.slow
def test_a_block_on_a_base_has_no_load_between_them():
    with pytest.warns(
        UserWarning, match=r"covered area is left out: all of face \d+ and part of face \d"
    ):
        both = igs.read_geometry(FAULTS / "block_on_base.step")
    assert np.abs(force(both)).max() < 1e-6 and len(both.faces) == 11 and both.faces[-1] == 11
    close(volume(both), 4000)
    close(both.normal([[10.0, 5.0, 15.0]]), [[1, 0, 0]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "total"),
    [
        (lambda: rod((1, 1, 1), (0, 0, 1), 0.5, 2), 4 + np.pi / 2),
        (lambda: rod((1, 1, -1), (0, 0, 1), 0.5, 4), 4 + 3 * np.pi / 4),
        (lambda: box(2, 0, 0, 3, 2, 1), 6),
        (lambda: box(0.5, -1, 1, 1.5, 3, 2), 8),
    ],
    ids=["standing on it", "through it", "flush", "across it"],
)
def test_touching_solids_enclose_their_union(other, total):
    with pytest.warns(UserWarning, match="covered area"):
        both = igs.to_geometry([box(0, 0, 0, 2, 2, 1), other()])
    assert np.abs(force(both)).max() < 1e-4
    close(volume(both), total, 1e-4)


def test_a_hole_through_a_spheres_seam_loses_no_area():
    close(topology_of(igs.read_geometry(FAULTS / "drilled_ball.step")).areas.sum(), 1558.382, 2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("axis", [(1, 0, 0), (0, 1, 0), (1, 0, 1), (1, 0.1, 3), (0, 0, 1)])
def test_a_ball_can_be_drilled_in_any_direction(axis, tmp_path):
    drill = rod(-2 * np.array(axis) / np.linalg.norm(axis), axis, 0.6, 4)
    ring = BRepAlgoAPI_Cut(make.BRepPrimAPI_MakeSphere(1).Shape(), drill).Shape()
    for geometry in (
        igs.to_geometry(ring),
        igs.read_geometry(write_iges(ring, tmp_path / "ring.igs")),
    ):
        close(topology_of(geometry).areas.sum(), 2 * np.pi * 1.6 * (1 + 0.6), 1e-4)


def test_a_lost_half_percent_of_a_face_is_noticed(monkeypatch):
    monkeypatch.setattr("igs_jax.io.cad_faces.TRIM_ERROR", 0.01)
    with pytest.warns(UserWarning, match="face 0 has 1.0[0-9]+ times OpenCASCADE's area"):
        igs.to_geometry(
            BRepAlgoAPI_Cut(box(0, 0, 0, 1, 9, 9), rod((-1, 4, 4), (1, 0, 0), 0.36, 3)).Shape(), [0]
        )


def test_blanked_faces_are_left_out_unless_named():
    with pytest.warns(UserWarning, match="blanked: face 6"):
        visible = igs.read_geometry(FAULTS / "hidden_plane.igs")
    close(topology_of(visible).areas.sum(), 22)
    everything = igs.read_geometry(FAULTS / "hidden_plane.igs", faces=range(7))
    close(topology_of(everything).areas[6], 100)
    assert everything.orientation[:6] == visible.orientation


def test_a_blanked_member_of_a_group_keeps_its_number(tmp_path):
    path = write_iges(box(0, 0, 0, 1, 2, 3), tmp_path / "box.igs")
    lines = path.read_text().splitlines()
    third = [k for k, line in enumerate(lines) if line[:8] == "     144" and line[72] == "D"][4]
    lines[third] = lines[third][:64] + "01" + lines[third][66:]
    path.write_text("\n".join(lines) + "\n")
    with pytest.warns(UserWarning, match="blanked: face 2"):
        assert igs.read_geometry(path).faces == (0, 1, 3, 4, 5)


def test_a_face_that_cannot_be_read_leaves_no_hole_unasked():
    with pytest.raises(ValueError, match=r"1 face could not be read.* faces=range\(5\)"):
        igs.read_geometry(FAULTS / "unreadable_face.step")
    with pytest.warns(UserWarning, match="numbered without it"):
        assert len(igs.read_geometry(FAULTS / "unreadable_face.step", faces=range(5)).faces) == 5


@pytest.mark.slow
@pytest.mark.parametrize(("name", "area"), [("nozzle.step", None), ("hidden_plane.igs", 22)])
def test_opencascades_own_unit_neither_matters_nor_changes(name, area):
    with warnings.catch_warnings(action="ignore"):
        expected = area or topology_of(igs.read_geometry(FAULTS / name)).areas.sum()
        with opencascade.reading_settings():  # Only to put the unit back afterwards.
            Interface_Static.SetCVal_s("xstep.cascade.unit", "M")
            close(topology_of(igs.read_geometry(FAULTS / name)).areas.sum(), expected)
            assert Interface_Static.CVal_s("xstep.cascade.unit") == "M"


def test_two_builds_of_opencascade_are_explained(monkeypatch):
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "7.9")
    with pytest.warns(UserWarning, match="both installed.*pip uninstall"):
        igs.read_geometry(FAULTS / "nozzle.step")
    monkeypatch.setitem(sys.modules, "OCP.TopoDS", None)
    with pytest.raises(ImportError, match="does not load.*both installed"):
        igs.read_geometry(FAULTS / "nozzle.step")


def test_a_json_files_own_sides_can_be_flipped(tmp_path):
    igs.write_geometry(igs.Geometry(flat_patch((0, 1), (0, 1)), faces=[7]), tmp_path / "plate.json")
    close(force(igs.read_geometry(tmp_path / "plate.json", flip=[7])), [0, 0, 1])
