"""The commands on meshes, grids, outlines and taps by station."""

import json

import meshio
import numpy as np
import pandas as pd
import pytest
import shapely
import trimesh

import igs_jax as igs
from tests.cli.driving import run
from tests.common import close
from tests.geometry.test_meshes import BALL, WING, globe, on_wing
from tests.internals import readings_of

PLAIN = ("--no-tune", "--size", 150)


@pytest.mark.slow
def test_a_mesh_that_holds_its_readings_gets_them_back_on_its_own_vertices(tmp_path):
    points = BALL.vertices
    noise = 0.01 * np.random.default_rng(0).normal(size=len(points))
    meshio.Mesh(points, [("triangle", BALL.faces)], {"p": points[:, 2] + noise}).write(
        tmp_path / "ball.vtu"
    )
    result = run("fit", tmp_path / "ball.vtu", *PLAIN, "--out", tmp_path, "--json")
    close(json.loads(result.stdout)["fits"][0]["force"]["value"], [0, 0, -4 * np.pi / 3], 0.01)
    written = meshio.read(tmp_path / "p.vtu")
    assert np.array_equal(written.points, points)
    close(written.point_data["p"], points[:, 2], 0.03)
    close(pd.read_csv(tmp_path / "fitted.csv")["p_fitted"], written.point_data["p"], 1e-3)
    close(igs.load(tmp_path / "p.npz").predict(points), written.point_data["p"], 1e-3)


def test_info_gives_both_areas_and_saves_several_files_as_one(tmp_path):
    files = [tmp_path / "a.stl", tmp_path / "b.obj"]
    BALL.export(files[0])
    trimesh.creation.box().apply_translation([3, 0, 0]).export(files[1])
    result = run("info", *files, "--flip", "all", "--out", tmp_path / "both.json", "--json")
    found = json.loads(result.stdout)
    close([found["area"], found["mesh"]["area"]], [4 * np.pi + 6, BALL.area + 6], 1e-3)
    assert 0 < found["mesh"]["distance"] < 0.01
    assert set(igs.read_geometry(tmp_path / "both.json").orientation) == {-1}
    assert "holds no readings" in run("fit", tmp_path / "both.json", "--out", tmp_path).stderr


@pytest.mark.slow
def test_a_tecplot_grid_is_geometry_and_table_at_once(tmp_path):
    lines = ['VARIABLES = "X" "Y" "Z" "Cp"']
    for block in (globe(9) + 5, globe(9)):
        lines.append("ZONE I=9, J=18, DATAPACKING=POINT")
        lines += [f"{x} {y} {z} {x}" for x, y, z in block.reshape(-1, 3, order="F")]
    (tmp_path / "grid.dat").write_text("\n".join(lines))
    words = ("--faces", 1, "--value", "cp", *PLAIN, "--out", tmp_path, "--json")
    (found,) = json.loads(run("fit", tmp_path / "grid.dat", *words).stdout)["fits"]
    close(found["force"]["value"], [-4 * np.pi / 3, 0, 0], 0.01)


@pytest.mark.slow
def test_stations_place_the_taps_of_stacked_runs_and_of_a_prediction(tmp_path):
    igs.write_geometry(igs.to_geometry(WING), tmp_path / "wing.json")
    eta, percent, sign = np.meshgrid([0.1, 0.4, 0.6, 0.9], np.linspace(2, 98, 12), [-1, 1])
    taps = pd.DataFrame({"eta": eta.ravel(), "x/c [%]": percent.ravel(), "sign": sign.ravel()})
    taps["side"] = np.where(taps["sign"] > 0, "upper", "lower")
    taps["cp"] = on_wing(2 * eta, percent / 100, sign)[..., 0].ravel()
    table = pd.concat([taps.assign(run=1), taps.assign(run=2)], ignore_index=True)
    table.loc[3, "side"] = None
    table.to_csv(tmp_path / "taps.csv", index=False)
    words = ("--stations", "eta,x/c,side", "--semispan", 2, "--value", "cp", "--by", "run")
    files = (tmp_path / "wing.json", tmp_path / "taps.csv")
    result = run("fit", *files, *words, *PLAIN, "--out", tmp_path)
    assert "column 'side' is missing" in result.stderr
    fit = igs.load(tmp_path / "cp_run_2.npz")
    used = np.isfinite(fit.residuals)
    close(fit.space.geometry.position(fit.sites)[used, 0], readings_of(fit)[used], 1e-3)
    taps.to_csv(tmp_path / "new.csv", index=False)
    run("predict", tmp_path / "cp_run_2.npz", tmp_path / "new.csv", "--out", tmp_path)
    close(pd.read_csv(tmp_path / "predictions.csv")["cp_fitted"], taps["cp"], 0.02)


@pytest.mark.slow
def test_longitude_and_latitude_are_the_coordinates_of_a_geojson_region(tmp_path):
    (tmp_path / "bay.geojson").write_text(shapely.to_geojson(shapely.box(10, 59, 12, 60)))
    lon, lat = np.random.default_rng(0).uniform([10, 59], [12, 60], (60, 2)).T
    pd.DataFrame({"lon": lon, "lat": lat, "depth": lon - 10}).to_csv(
        tmp_path / "a.csv", index=False
    )
    files = tmp_path / "bay.geojson", tmp_path / "a.csv"
    result = run("fit", *files, *PLAIN, "--cut", "y=59.5", "--out", tmp_path)
    assert result.exit_code == 0 and not result.stderr
    assert "x [deg]" in (tmp_path / "report.html").read_text()
    square_km = 6371.0088**2 * np.radians(2) * np.diff(np.sin(np.radians([59, 60])))
    close(pd.read_csv(tmp_path / "loads.csv")["integral"], square_km, 1e-4)
    run("fit", *files, *PLAIN, "--planar", "--out", tmp_path)
    close(pd.read_csv(tmp_path / "loads.csv")["integral"], [2], 1e-6)
