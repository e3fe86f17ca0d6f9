import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import igs_jax as igs
from tests.cli.driving import open_in_browser, run
from tests.common import CYLINDER, POINTS, SAMPLES, SITES, VALUES, close
from tests.internals import cases, simulations, subsampling

NAMES = ["<script>window.hacked=1</script>", "=1+1"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("command")
    igs.write_geometry(igs.Geometry(CYLINDER, unit="m"), folder / "shell.json")
    columns = {
        **dict(zip("xyz", POINTS.T)),
        **dict(zip("uv", SITES.parameters.T)),
        "sd": 1 + POINTS[:, 2],
    }
    columns |= {
        NAMES[0]: VALUES,
        NAMES[1]: VALUES + 9 * (np.arange(100) == 44),
        "gappy": np.where(np.arange(100) == 3, np.nan, VALUES),
    }
    pd.DataFrame(columns).to_csv(folder / "taps.csv", index=False)
    return folder


def fit(folder, *words):
    return run("fit", folder / "shell.json", folder / "taps.csv", "--size", 81, "--no-tune", *words)


def test_a_batch_from_files_to_report_and_predictions(folder):
    out, loads = folder / "batch", ("--dynamic-pressure", 100, "--reference-area", 2)
    result = fit(
        folder,
        "--value",
        NAMES[0],
        "--value",
        NAMES[1],
        "--sigma",
        "sd",
        "--json",
        "--out",
        out,
        *loads,
    )
    first, _ = json.loads(result.stdout)["fits"]
    expected = igs.fit(
        igs.Space(CYLINDER, size=81), POINTS, VALUES, weights=(1 + POINTS[:, 2]) ** -2
    )
    assert (first["name"], first["n"], first["status"]) == (NAMES[0], 100, "ok")
    close(
        [first[key] for key in ("lam", "edf", "score")],
        [expected.lam, expected.edf, expected.score],
        1e-7,
    )
    close(first["force_newtons"]["value"], 100 * expected.force().value, 1e-7)
    close(first["drag_coefficient"]["std"], expected.force().std[0] / 2, 1e-7)
    assert json.loads((out / "summary.json").read_text())["fits"][0] == first
    table = pd.read_csv(out / "fitted.csv")
    close(table[f"{NAMES[0]}_residual"], expected.residuals, 1e-7)
    assert "'=1+1_fitted" in table and len(list(out.glob("*.png"))) == 2
    assert (
        run(
            "predict",
            out / "1_1.npz",
            folder / "taps.csv",
            "--uv",
            "u,v",
            "--out",
            out / "again.csv",
        ).exit_code
        == 0
    )
    close(pd.read_csv(out / "again.csv")["'=1+1_std"], table["'=1+1_std"], 1e-7)
    assert NAMES[0] not in (out / "report.html").read_text()
    check_in_browser(out / "report.html")


def check_in_browser(path):
    with open_in_browser(path) as page:
        page.locator("text.updatemenu-item-text", has_text="Standard error").first.click(force=True)
        page.wait_for_function("document.querySelector('.js-plotly-plot').data[1].visible")
        assert page.locator("h2").all_inner_texts() == NAMES
        assert page.evaluate("window.hacked") is None
        assert page.locator(".gl-container canvas").count() >= 2
        assert page.locator(".no-webgl").count() == 0 and page.locator("td", has_text="46").count()


def test_missing_readings_are_reported(folder):
    result = fit(folder, "--value", "gappy", "--uv", "u,v", "--out", folder / "gappy")
    assert "'gappy' is missing in 1 of 100 rows" in result.stderr and "line 5" in result.stderr
    assert "99 of 100" in result.stdout and len(pd.read_csv(folder / "gappy" / "fitted.csv")) == 100


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "choose the column"),
        (("--value", "cp"), "no column 'cp'"),
        (("--value", "sd", "--faces", "a"), "--faces is 'a'"),
        (("--value", "sd", "--faces", "2"), "no face 2"),
        (
            ("--value", "sd", "--unit", "mm"),
            "mm off the surface. Check the unit: multiplied by 1000",
        ),
        (("--value", "sd", "--unit", "parsec"), "'parsec' is unknown"),
        (("--value", "sd", "--size", 10**8), "over the limit"),
        (("--value", "sd", "--degree", 50), "degree is 50"),
        (("--value", "sd", "--lonlat", "u,v"), "need a sphere"),
        (("--value", "sd", "--weight", "gappy"), "line 2: a weight must not be negative"),
        (("--value", NAMES[0], "--covariate", "z"), "the covariate 'z' is already spanned"),
    ],
)
def test_errors_are_one_line_and_write_nothing(folder, words, message):
    result = fit(folder, *words, "--out", folder / "nothing")
    errors = [line for line in result.stderr.splitlines() if not line.startswith("warning:")]
    assert result.exit_code == 1 and result.stdout == "" and not (folder / "nothing").exists()
    assert len(errors) == 1 and message in errors[0]


def test_no_output_overwrites_an_input(folder):
    table = shutil.copy(folder / "taps.csv", folder / "fitted.csv")
    for words in (
        ("fit", folder / "shell.json", table, "--value", "sd", "--out", folder),
        ("predict", SAMPLES / "fit_v1.npz", table, "--out", table),
    ):
        assert "would overwrite the input" in run(*words).stderr
    assert table.read_text() == (folder / "taps.csv").read_text()


@pytest.mark.slow
def test_faces_can_be_flipped(folder):
    forces = [
        json.loads(fit(folder, "--value", "sd", "--json", "--out", folder / "flip", *words).stdout)[
            "fits"
        ][0]["force"]
        for words in (("--quantity", "pressure"), ("--quantity", "pressure", "--flip", "0"))
    ]
    close(forces[1]["value"], -np.array(forces[0]["value"]))


@pytest.mark.slow
def test_a_narrow_encoding_and_a_damaged_cache_entry_stop_nothing(tmp_path):
    environment = os.environ | {
        "PYTHONIOENCODING": "cp1252",
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
    }

    def command(*words):
        words = [sys.executable, "-m", "igs_jax", *map(str, words)]
        return subprocess.run(words, env=environment, capture_output=True, check=True, cwd=tmp_path)

    assert b"Give \\u03bb" in command("fit", "--help").stdout
    (tmp_path / "at.csv").write_text("u,v,face\n0.5,0.5,0\n")
    predict = ("predict", SAMPLES / "fit_v1.npz", "at.csv", "--uv", "u,v,face", "--out", "π.csv")
    assert b"predictions to \\u03c0.csv" in command(*predict).stdout
    (entry,) = (tmp_path / "cache" / "igs_jax_cache" / "programs").glob("jit_errors-*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    first = (tmp_path / "π.csv").read_text()
    assert command(*predict).stderr == b"" and entry.stat().st_size > 100
    assert (tmp_path / "π.csv").read_text() == first


def test_info():
    found = json.loads(run("info", SAMPLES / "geometry_v1.json", "--json").stdout)
    assert [face["trimmed"] for face in found["faces"]] == [False, True] and found["unit"] == "m"
    assert [
        (join["faces"], join["joined"], round(join["length"], 3)) for join in found["joins"]
    ] == [([0, 1], True, 1)]
    assert "joined" in run("info", SAMPLES / "geometry_v1.json").stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "table", "figures"),
    [("simulation-1", "table_1", 6), ("simulation-2", "mise", 5), ("winglet", "table_2", 2)],
)
def test_studies_write_their_tables_and_figures(name, table, figures, tmp_path, monkeypatch):
    # Each basis compiles anew, so the studies run here on fewer of them.
    monkeypatch.setattr(simulations, "FIRST_BASES", [(2, side) for side in (7, 8, 9, 11)])
    monkeypatch.setattr(simulations, "THIN_PLATE_SIZES", [40, 80])
    monkeypatch.setattr(simulations, "SECOND_BASES", [(3, 10)])
    monkeypatch.setattr(subsampling, "SIZES", dict.fromkeys(subsampling.SIZES, (73, 8)))
    assert run("study", name, "--repetitions", 5, "--out", tmp_path).exit_code == 0
    found = pd.read_csv(tmp_path / f"{name}_{table}.csv")
    assert len(list(tmp_path.glob("*.png"))) == figures
    if name == "simulation-1":
        assert found["median"][found["functions"] <= 81].between(20, 100).all()
        errors = pd.read_csv(tmp_path / f"{name}_mse.csv").set_index(["method", "functions"])
        assert 40 < errors.median_edf["thin-plate spline", 80] < 80
    elif name == "simulation-2":
        assert found["median_mise"].between(0, cases.NOISE**2).all()
        each = pd.read_csv(tmp_path / f"{name}_repetitions.csv").groupby("method", sort=False).mise
        table = pd.read_csv(tmp_path / f"{name}_performance.csv")
        close([table["mise"], table["mise_mcse"]], [each.mean(), each.sem()])
    else:
        assert found["true_percent"][found["points"] == 824].max() < 2


@pytest.mark.slow
def test_help_and_import_stay_light():
    script = """
import sys
import igs_jax
from igs_jax.cli import app
app(["fit", "--help"], standalone_mode=False)
assert "jax" not in sys.modules
igs_jax.fit
heavy = {"OCP", "pandas", "matplotlib", "plotly", "shapely", "meshio", "optax"}
assert not heavy & set(sys.modules)
igs_jax.tune(igs_jax.shapes.sphere(), [[1.0, 0, 0]], [1.0])
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'jax.config.update("jax_enable_x64", True)' in result.stderr.splitlines()[-1]
