"""What a table's headers and labels mean. The plate is one square metre."""

import numpy as np
import pandas as pd
import pytest

import igs_jax as igs
from tests.cli.driving import run
from tests.common import SITES, close, flat_patch

X, Y = SITES.parameters.T
SUCTION = -2 + 1e-4 * np.random.default_rng(0).normal(size=100)


@pytest.fixture
def fit(tmp_path):
    plate = igs.Geometry(flat_patch((0, 1), (0, 1)), unit="m", orientation=[1])
    igs.write_geometry(plate, tmp_path / "plate.json")

    def fit(columns, *words, geometry=tmp_path / "plate.json", points={"x": X, "y": Y, "z": 0}):  # noqa: B006
        pd.DataFrame(points | columns).to_csv(tmp_path / "taps.csv", index=False)
        result = run("fit", geometry, tmp_path / "taps.csv", "--no-tune", "--out", tmp_path, *words)
        loads = pd.read_csv(tmp_path / "loads.csv") if result.exit_code == 0 else None
        return loads, result.stderr

    return fit


@pytest.mark.slow
def test_angles_in_radians_and_labels_that_are_one_number(fit):
    alpha = np.tile(["-0.0", "0.5", "0", "0.50"], 25)
    words = ("--by", "alpha", "--alpha", "alpha", "--reference-area", 1)
    loads, said = fit({"alpha [rad]": alpha, "cp": SUCTION}, *words)
    close(loads["CD"], [0, 2 * np.sin(0.5)], 1e-3)
    assert "-0.0 and 0, 0.5 and 0.50" in said
    assert "mm cannot be converted to deg" in fit({"alpha [mm]": alpha, "cp": SUCTION}, *words)[1]
    angles = {"lon_rad": 2 * np.pi * X, "lat (radians)": np.arcsin(2 * Y - 1)}
    values = {"t": (2 * Y - 1) ** 2}
    loads, _ = fit(values, "--lonlat", "lon_rad,lat", geometry="sphere", points=angles)
    close(loads["integral"], [4 * np.pi / 3], 0.01)


@pytest.mark.slow
def test_pressures_give_newtons_in_any_unit(fit, tmp_path):
    columns = {"p_a [Pa]": 1000 * SUCTION, "p_b [kPa]": SUCTION}
    loads, said = fit(columns, "--value", "p_*", "--dynamic-pressure", 600)
    close(loads[["Fz", "Fz_N"]], np.full((2, 2), 2000), 1e-3)
    assert "not coefficients" in said
    words = (tmp_path / "p_b_kPa.npz", tmp_path / "p_b_kPa.vtu", "--out", tmp_path / "nodes.csv")
    assert "not coefficients" in run("predict", *words, "--dynamic-pressure", 600).stderr
    close(pd.read_csv(tmp_path / "nodes.csv")["Fz"].sum(), 2000, 1e-3)
    assert (
        "--reference-area needs --dynamic-pressure"
        in fit(columns, "--value", "p_b", "--reference-area", 1)[1]
    )
    assert "must be in one unit" in fit(columns | {"p_c [K]": X}, "--value", "p_*")[1]
    columns |= {"tare [kPa]": X, "lift [kN]": 2.0}
    words = ("--value", "p_a", "--offset", "tare", "--balance", "Fz=lift+-1e9")
    close(fit(columns, *words)[0]["Fz_N"], [2500], 1e-3)
    close(fit(columns, "--value", "p_a", "--balance", "Fz=lift+-1e-6")[0]["Fz_N"], [2000], 1e-8)


def test_columns_named_by_numbers(tmp_path):
    (tmp_path / "t.csv").write_text("x,y,z,0.0,2.0,4.0,p [kPa]\n" + "0,0,0,1,2,3,4\n" * 3)
    table = igs.read_table(tmp_path / "t.csv")
    assert [table[name][0] for name in ("4", "#4", "-0")] == [3, 1, 1]
    with pytest.raises(ValueError, match="no column is named 5.* is '2.0'"):
        table["5"]
    with pytest.raises(ValueError, match="there is no column"):
        table["p [Pa]"]


@pytest.mark.parametrize("mark", [-9999, 999.9, -999.25, 1e30])
def test_a_sentinel_is_named_by_its_line(mark, tmp_path, recwarn):
    columns = {
        "x": X,
        "cp": np.where(np.arange(100) == 7, mark, Y),
        "p": -999 + 1e3 * (X - X.min()),
    }
    pd.DataFrame(columns).to_csv(tmp_path / "t.csv", index=False)
    table = igs.read_table(tmp_path / "t.csv")
    assert table["p"].min() == -999 and not recwarn
    with pytest.warns(UserWarning, match="mark for a missing reading.* line 9$"):
        table["cp"]


@pytest.mark.slow
def test_a_row_of_no_weight_needs_no_exposure(fit, tmp_path):
    hours = np.where(np.arange(100) < 3, 0, 10.0)
    counts = np.random.default_rng(0).poisson(4 * hours)
    words = ("--value", "k", "--family", "poisson", "--offset", "log(hours)", "--weight", "w")
    loads, said = fit({"k": counts, "hours": hours, "w": hours / 10}, *words)
    assert loads["n"][0] == 97 and not said
    close(igs.load(tmp_path / "k.npz").predict([0.5, 0.5, 0], scale="response"), 4, 0.05)


@pytest.mark.slow
def test_a_column_of_faces_settles_the_skin(fit, tmp_path):
    skins = [flat_patch((0, 1), (0, 1), z) for z in (0.004, 0)]
    geometry = tmp_path / "skins.json"
    igs.write_geometry(igs.Geometry(skins, orientation=[1, -1], faces=[3, 5]), geometry)
    is_upper = np.arange(100) % 2 == 0
    points = {"x": X, "y": Y, "z": 0.004 * is_upper + 0.003}
    columns = {"cp": SUCTION * is_upper, "side": np.where(is_upper, 3, 5)}
    said = fit(columns, "--value", "cp", geometry=geometry, points=points)[1]
    assert "50 may have been put on the wrong skin" in said and "on line 3, 5, 7" in said
    loads, said = fit(columns, "--face", "side", geometry=geometry, points=points)
    close(loads["Fz"], [2], 1e-3)
    assert "wrong skin" not in said
