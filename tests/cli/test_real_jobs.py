"""Real jobs, each from its raw files with one command, and maps with covariates."""

import json

import meshio
import numpy as np
import pandas as pd
import pytest

import igs_jax as igs
from tests.cli.driving import run
from tests.common import close
from tests.geometry.test_meshes import BALL

STATIONS = ("--value", "cp", "--stations", "eta,x/c,side", "--semispan", 1.1963)


def fitted(out, *words):
    result = run("fit", *words, "--out", out, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)["fits"]


@pytest.mark.slow
def test_a_wings_stl_has_one_long_crease(data):
    found = json.loads(run("info", data("meshes/m6_stl/wing.stl"), "--json").stdout)
    (crease,) = (each for each in found["joins"] if not each["joined"] and each["length"] > 0.01)
    assert crease["angle"] > 160 and crease["at"][0] > 0.8 + 0.25 * crease["at"][1]


@pytest.mark.slow
def test_a_wings_stl_keeps_its_cp_under_that_of_stagnation(data, tmp_path):
    taps = pd.read_csv(data("meshes/m6_stl/polar.csv"))
    taps[taps["alpha"] == 4.08].to_csv(tmp_path / "taps.csv", index=False)
    (fit,) = fitted(tmp_path, data("meshes/m6_stl/wing.stl"), tmp_path / "taps.csv", *STATIONS)
    cp = meshio.read(tmp_path / "cp.vtu").point_data["cp"]
    assert np.isfinite(cp).all() and 0.7 < cp.max() < 1.2
    close(fit["force"]["value"][2], 0.215, 0.03)  # which the CAD model gives


@pytest.mark.slow
@pytest.mark.extensive
def test_a_wings_polar_has_errors_like_those_of_its_runs(data, tmp_path):
    files = (data("meshes/m6_stl/wing.stl"), data("meshes/m6_stl/polar.csv"))
    fitted(tmp_path, *files, *STATIONS, "--along", "alpha")
    loads = pd.read_csv(tmp_path / "loads.csv")
    close(loads["Fz"], 0.053 * loads["alpha"].to_numpy(), 0.03)
    assert loads["Fz_std"].max() < 0.04  # Tuned alone, the runs have from 0.007 to 0.02.


@pytest.mark.slow
def test_a_surveys_map_is_the_same_in_celsius_and_in_kelvin(data, tmp_path):
    outline, buoys = (data(f"surveys/florida/{n}.txt") for n in ("boundary_coords", "data"))
    table = pd.read_csv(buoys, sep=" ")
    table.assign(SST=table["SST"] + 273.15).to_csv(tmp_path / "kelvin.csv", index=False)
    options = ("--xyz", "lon,lat", "--value", "DO", "--covariate", "SST")
    fits, maps = [], []
    for name, readings in (("c", buoys), ("k", tmp_path / "kelvin.csv")):
        fits += fitted(tmp_path / name, outline, readings, *options)
        maps.append(meshio.read(tmp_path / name / "DO.vtu").point_data)
    close(list(maps[0].values()), list(maps[1].values()), 1e-4)
    close(*(list(each["integral"].values()) for each in fits), 1e-4)
    close([each["beta"][0]["mean"] for each in fits], table["SST"].mean() + np.array([0, 273.15]))
    close(np.median(maps[0]["DO"]), table["DO"].median(), 0.02)


@pytest.mark.slow
def test_maps_and_the_saved_fit_are_at_the_covariates_means(tmp_path):
    random, points = np.random.default_rng(0), BALL.vertices
    heat = 300 + random.normal(size=len(points))
    p = points[:, 2] + 0.5 * heat + 0.01 * random.normal(size=len(points))
    ball = tmp_path / "ball.vtu"
    meshio.Mesh(points, [("triangle", BALL.faces)], {"p": p, "heat": heat}).write(ball)
    options = ("--value", "p", "--covariate", "heat", "--no-tune", "--size", 150)
    result = run("fit", ball, *options, "--out", tmp_path / "out")
    assert f"at the covariates' means: heat = {heat.mean():.6g}" in result.output
    assert "covariates&#x27; means" in (tmp_path / "out" / "report.html").read_text()
    at_means = meshio.read(tmp_path / "out" / "p.vtu").point_data["p"]
    close(at_means - 0.5 * heat.mean(), points[:, 2], 0.03)
    (summary,) = json.loads((tmp_path / "out" / "summary.json").read_text())["fits"]
    close(summary["integral"]["value"], 4 * np.pi * 0.5 * heat.mean(), 2e-3)
    saved = igs.load(tmp_path / "out" / "p.npz")
    close(saved.predict(points, heat[:, None]), p, 3e-4)
    close(saved.predict(points), at_means, 1e-5)
    run("predict", tmp_path / "out" / "p.npz", ball, "--out", tmp_path / "again.vtu")
    close(meshio.read(tmp_path / "again.vtu").point_data["p"], at_means, 1e-9)


@pytest.mark.slow
@pytest.mark.extensive
def test_a_survey_with_a_smooth_in_depth_and_an_effect_for_each_year(data, tmp_path):
    area, grid = data("surveys/pcod/area.geojson"), data("surveys/pcod/grid.csv")
    trawls = pd.read_csv(data("surveys/pcod/trawls.csv"))
    trawls[trawls["left_out"] == 0].to_csv(tmp_path / "trawls.csv", index=False)
    trawls[trawls["left_out"] == 1].to_csv(tmp_path / "new.csv", index=False)
    model = ("--family", "binomial", "--smooth", "log(depth)", "--random", "year")
    (fit,) = fitted(tmp_path, area, tmp_path / "trawls.csv", "--value", "present", *model)
    assert fit["quantity"] == "other" and 0 < fit["mean"]["value"] < 1
    run("predict", tmp_path / "present.npz", tmp_path / "new.csv", "--out", tmp_path / "p.csv")
    new = pd.read_csv(tmp_path / "p.csv")
    chance = np.where(new["present"], new["present_fitted"], 1 - new["present_fitted"])
    assert -np.log(chance).mean() < 1.02 * 0.432  # mgcv's log loss
    assert new["present_low"].min() > 0 and new["present_high"].max() < 1
    result = run("predict", tmp_path / "present.npz", grid, "--out", tmp_path / "g.csv", "--json")
    index = json.loads(result.stdout)["mean"]
    assert abs(index["value"] - trawls["present"].mean()) < 2 * index["std"] < 0.2
