import json
import warnings

import jax
import numpy as np
import pytest

import igs_jax as igs
from tests.common import CYLINDER, SAMPLES, UNIT_SQUARE, close, position, ring, rms
from tests.internals import chart_of, signs_of, topology_of

AREAS = {
    "m6/AileM6_with_thick_TE.igs": (8, "mm", 1559324),
    "m6/AileM6_with_sharp_TE.igs": (10, "mm", 1566874),
    "m6/AileM6_with_sharp_TE.stp": (11, "mm", 1611778),
    "cad/imageware_hump.igs": (23, "in", 1902492 / 25.4**2),
    "cad/occt_propeller_blade.iges": (1, "mm", 8289.205),
    "cad/occt_pipe.iges": (4, "m", 69.11504),
    "cad/stdev_pipe.step": (6, "mm", 69115040),
    "cad/occt_hull_wigley.iges": (1, "m", 0.8581981),
    "cad/occt_hull_goteborg.iges": (3, "m", 3.868543),
    "cad/openvsp_wing.stp": (12, "m", 16.58379),
    "cad/pygeo_c172.igs": (6, "in", 17.0165),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AREAS)
def test_public_files_load_whole(name, data):
    with warnings.catch_warnings(action="error", category=UserWarning):
        geometry = igs.read_geometry(data(name))
    assert (len(geometry.patches), geometry.unit) == AREAS[name][:2]
    close(topology_of(geometry).areas.sum(), AREAS[name][2], 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize("name", ["m6/AileM6_with_sharp_TE.stp", "cad/openvsp_wing.stp"])
def test_a_smooth_function_is_recovered_on_a_whole_model(name, data):
    geometry = igs.read_geometry(data(name))
    points = position(geometry, geometry.sample(jax.random.key(0), 3000))
    x, y, z = ((points - points.mean(axis=0)) / np.ptp(points, axis=0).max()).T
    truth = np.sin(4 * x + 1) + np.cos(5 * y) * np.sin(3 * z + 1)
    fit = igs.fit(
        igs.Space(geometry, size=900),
        points,
        truth + 0.1 * np.random.default_rng(0).normal(size=3000),
    )
    errors = np.asarray(fit.fitted) - truth
    assert fit.sites.distance.max() < 1e-8 * np.ptp(points) and fit.n > 2950
    assert rms(errors[np.isfinite(errors)]) < 0.05


def volume(geometry):
    """By the divergence theorem, so it is right only if every normal points outward."""
    parameters, patch, weights = topology_of(geometry).fine_nodes
    frame = chart_of(geometry).frame(parameters, patch)
    return (
        (frame.position * frame.normal).sum(axis=1)
        @ (weights * frame.area_element * signs_of(geometry)[patch])
        / 3
    )


@pytest.fixture(scope="module")
def solids():
    from OCP import BRepPrimAPI as make
    from OCP.BRepAlgoAPI import BRepAlgoAPI_Cut
    from OCP.gp import gp_Ax2, gp_Dir, gp_Pnt

    drill = make.BRepPrimAPI_MakeCylinder(gp_Ax2(gp_Pnt(-3, 0, 0), gp_Dir(1, 0, 0)), 0.6, 6).Shape()
    return {
        "sphere": (make.BRepPrimAPI_MakeSphere(2).Shape(), 32 * np.pi / 3),
        "torus": (make.BRepPrimAPI_MakeTorus(2, 0.5).Shape(), np.pi**2),
        "cone": (make.BRepPrimAPI_MakeCone(1, 0, 3).Shape(), np.pi),
        "drilled ball": (
            BRepAlgoAPI_Cut(make.BRepPrimAPI_MakeSphere(1).Shape(), drill).Shape(),
            np.pi * 1.6**3 / 6,
        ),
    }


@pytest.mark.parametrize("name", ["sphere", "torus", "cone", "drilled ball"])
def test_analytic_solids_convert(name, solids):
    close(
        volume(igs.to_geometry(solids[name][0])),
        solids[name][1],
        1e-9 if name in ("sphere", "torus") else 2e-4,
    )


def test_an_assembly_keeps_its_placements_and_converts_its_unit(solids, tmp_path, capfd):
    from OCP.gp import gp_Trsf, gp_Vec
    from OCP.STEPControl import STEPControl_AsIs, STEPControl_Writer
    from OCP.TopLoc import TopLoc_Location

    from igs_jax.io.opencascade import compound_of

    move, ball, writer, path = (
        gp_Trsf(),
        solids["sphere"][0],
        STEPControl_Writer(),
        tmp_path / "pair.step",
    )
    move.SetTranslation(gp_Vec(10, 0, 0))
    writer.Transfer(compound_of([ball, ball.Moved(TopLoc_Location(move))]), STEPControl_AsIs)
    writer.Write(str(path))
    capfd.readouterr()
    pair = igs.read_geometry(path, unit="cm")
    close(volume(pair), 2 * solids["sphere"][1] / 1000, 1e-8)
    close(np.ptp(chart_of(pair).position(*topology_of(pair).fine_nodes[:2])[:, 0]), 1.4, 1e-3)
    with pytest.raises(ValueError, match="no face 5: the 2 faces are 0, 1"):
        igs.read_geometry(path, faces=[5])
    text = path.read_text()
    for content, message in (
        (text[:900], "truncated"),
        (text[:300] + "END-ISO-10303-21;", "damaged|no face"),
    ):
        path.write_text(content)
        with pytest.raises(ValueError, match=message):
            igs.read_geometry(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,y,z\n1,2,3\n", "not an IGES, STEP or JSON"),
        (" " * 72 + "S      1\n", "truncated"),
        ('{"format": "igs_jax.geometry", "version": 1, "patch', "truncated"),
        ('{"format": "igs_jax.geometry", "version": 4}', "version is 4.*Upgrade"),
        (
            '{"format": "igs_jax.geometry", "version": 1, "patches": [{"degrees": [1]}]}',
            'patch 0 has no "knots"',
        ),
    ],
)
def test_bad_files_are_named(content, message, tmp_path):
    (tmp_path / "model").write_text(content)
    with pytest.raises(ValueError, match=f"model: .*{message}"):
        igs.read_geometry(tmp_path / "model")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    (tmp_path / "model.step").write_text("ISO-10303-21;")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(ImportError, match="extra 'cad'"):
        igs.read_geometry(tmp_path / "model.step")


def test_json_round_trip(tmp_path):
    trims = [[UNIT_SQUARE, ring((0.5, 0.5), 0.2, 20)], None]
    geometry = igs.Geometry(
        [CYLINDER, igs.shapes.disk()],
        trims=trims,
        unit="m",
        faces=[3, 7],
        orientation=[1, -1],
        crease_angle=95,
    )
    igs.write_geometry(geometry, tmp_path / "a.json")
    igs.write_geometry(igs.read_geometry(tmp_path / "a.json"), tmp_path / "b.json")
    assert json.loads((tmp_path / "a.json").read_text()) == json.loads(
        (tmp_path / "b.json").read_text()
    )
    disk = igs.read_geometry(tmp_path / "a.json", faces=[7], unit="mm")
    assert disk.orientation == (-1,)
    close(topology_of(disk).areas, [1e6 * np.pi])


def test_version_1_of_the_json_format_opens():
    close(topology_of(igs.read_geometry(SAMPLES / "geometry_v1.json")).areas, [np.pi, 0.75])


def test_geomdl_and_splipy_objects():
    from geomdl import NURBS, BSpline
    from splipy import surface_factory

    random, surface, solid = np.random.default_rng(0), NURBS.Surface(), BSpline.Volume()
    surface.degree_u, surface.degree_v = 2, 1
    surface.set_ctrlpts(random.uniform(1, 2, (6, 4)).tolist(), 3, 2)
    surface.knotvector = [[0, 0, 0, 1, 1, 1], [0, 0, 1, 1]]
    solid.degree_u, solid.degree_v, solid.degree_w = 1, 2, 3
    solid.set_ctrlpts(random.random((24, 3)).tolist(), 2, 3, 4)
    solid.knotvector = [[0] * n + [1] * n for n in (2, 3, 4)]
    for source, at in ((surface, (0.3, 0.8)), (solid, (0.3, 0.8, 0.6))):
        close(position(igs.to_geometry(source), igs.Sites([at]))[0], source.evaluate_single(at))
    torus = surface_factory.torus(1, 3)
    close(position(igs.to_geometry(torus), igs.Sites([[1.0, 6.0]]))[0], torus(1.0, 6.0))
    with pytest.raises(TypeError, match="a str is not"):
        igs.to_geometry("wing")
