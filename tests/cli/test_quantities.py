"""The command with terms and a known or varying noise, and on readings that are no pressure."""

import json

import numpy as np
import pandas as pd
import pytest

import igs_jax as igs
from tests.cli.driving import open_in_browser, run
from tests.common import CYLINDER, POINTS, VALUES, close, rms

RANDOM = np.random.default_rng(0)
DEPTH, SCANNER = np.exp(RANDOM.uniform(0, 3, 100)), np.array(["a", "b", "<i>c", "d"] * 25)
QUICK = ("--no-tune", "--size", 81)


@pytest.fixture
def files(tmp_path):
    """The geometry and the table."""
    igs.write_geometry(CYLINDER, tmp_path / "shell.json")
    level = POINTS[:, 2] + np.sin(2 * np.log(DEPTH)) + (SCANNER == "b")
    columns = {"heat": VALUES + 5, "p": VALUES + 5, "error": 0.125, "scanner": SCANNER}
    columns |= {"depth": DEPTH, "level": level + 0.05 * np.random.default_rng(1).normal(size=100)}
    pd.DataFrame(POINTS, columns=[*"xyz"]).assign(**columns).to_csv(tmp_path / "t.csv", index=False)
    return tmp_path / "shell.json", tmp_path / "t.csv"


def fitted(files, *words):
    out = files[0].parent / "out"
    result = run("fit", *files, *words, "--out", out)
    assert result.exit_code == 0, result.output
    return result.output, json.loads((out / "summary.json").read_text())["fits"], out


@pytest.mark.slow
def test_only_a_pressure_has_forces(files):
    said, (heat,), out = fitted(files, "--value", "heat", *QUICK)
    assert "mean = " in said and "Fx" not in said and "--quantity pressure" in said
    assert "Fx" not in (out / "report.html").read_text().split("</h1>")[1].split("<script")[0]
    close(heat["mean"]["value"], heat["integral"]["value"] / np.pi, 1e-5)
    close(heat["mean"]["std"], heat["integral"]["std"] / np.pi, 1e-5)
    loads = pd.read_csv(out / "loads.csv")
    close(loads["mean"][0], heat["mean"]["value"])
    assert heat["force"] is None and not {"Fx", "Mx"} & set(loads)
    for words in (["p"], ["heat", "--quantity", "pressure"], ["heat", "--moment-about", "0,0,1"]):
        said, (fit,), _ = fitted(files, "--value", *words, *QUICK)
        assert "Fx" in said and fit["quantity"] == "pressure"
        close(fit["force"]["value"], igs.load(out / f"{words[0]}.npz").force().value)
    assert "Fx" not in fitted(files, "--value", "p", "--quantity", "other", *QUICK)[0]


@pytest.mark.slow
def test_a_count_says_what_its_mean_is_per_and_a_factor_has_its_contrasts(files):
    hours = np.exp(np.cos(np.arange(100)) + 3)
    counts = np.random.default_rng(2).poisson(hours * np.exp(SCANNER == "b"))
    pd.read_csv(files[1]).assign(hours=hours, count=counts).to_csv(files[1], index=False)
    words = ("--family", "poisson", "--offset", "log(hours)", "--factor", "scanner")
    said, _, out = fitted(files, "--value", "count", *words, *QUICK)
    assert "per unit of hours" in " ".join(said.split())
    assert "per unit of hours" in (out / "report.html").read_text()
    contrast = np.diff(igs.load(out / "count.npz").term("scanner", ["a", "b"]).value)[0]
    assert abs(contrast - 1) < 0.15


@pytest.mark.slow
def test_a_known_noise_is_not_estimated(files):
    _, (fit,), out = fitted(files, "--value", "p", "--sigma", "error", "--absolute-sigma", *QUICK)
    saved = igs.load(out / "p.npz")
    own = igs.fit(saved.space, POINTS, VALUES + 5, sigma=0.125)
    close([fit["sigma"], fit["force"]["std"][0]], [0.125, own.force().std[0]], 1e-6)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--smooth depth --covariate depth", "'depth' is given twice"),
        ("--noise varying --no-tune", "--noise varying needs tuning"),
        ("--quantity other --reference-area 1", "--reference-area cannot be combined"),
        ("--smooth error", "under 3 different values"),
        ("--absolute-sigma", "--sigma"),
    ],
)
def test_what_does_not_go_together_is_named(files, words, message):
    result = run("fit", *files, "--value", "heat", *words.split(), "--out", files[0].parent / "out")
    assert result.exit_code == 1 and message in " ".join(result.output.split())


@pytest.mark.slow
def test_terms_go_from_the_table_to_the_report_and_to_predictions(files):
    table = pd.read_csv(files[1])
    table.loc[7, "scanner"] = None
    table.to_csv(files[1], index=False)
    words = ("--smooth", "log(depth)", "--random", "scanner", "--noise", "varying", "--size", 81)
    said, (fit,), out = fitted(files, "--value", "level", *words)
    assert "line 9" in said and fit["n"] == 99
    assert [each["name"] for each in fit["terms"]] == ["log(depth)", "scanner"]
    saved, at = igs.load(out / "level.npz"), np.linspace(0.2, 2.8, 9)
    truth = np.sin(2 * at) - np.sin(2 * np.log(DEPTH)).mean()
    assert rms(saved.term("log(depth)", at).value - truth) < 0.04
    assert abs(np.diff(saved.term("scanner", ["<i>c", "b"]).value)[0] - 1) < 0.05
    with open_in_browser(out / "report.html") as page:
        assert "<i>c" in page.inner_text("body") and "Effects" in page.inner_text("body")

    table.drop(index=7).to_csv(out / "new.csv", index=False)
    found = json.loads(
        run("predict", out / "level.npz", out / "new.csv", "--out", out / "a.csv", "--json").stdout
    )
    written = pd.read_csv(out / "fitted.csv")
    assert written["level_std"][7] > 5 * written["level_std"].median()  # as for a new label
    own = written["level_fitted"].drop(index=7)
    close(found["fitted"], own, 1e-6)
    close(found["mean"]["value"], own.mean(), 1e-6)
    table.drop(index=7, columns="scanner").to_csv(out / "new.csv", index=False)
    result = run("predict", out / "level.npz", out / "new.csv", "--out", out / "b.csv")
    assert "for a new scanner" in result.output
    assert pd.read_csv(out / "b.csv")["level_std"].min() > 5 * np.median(found["std"])


@pytest.mark.slow
def test_a_series_of_temperatures_leads_with_the_curve_of_its_mean(files):
    months = np.arange(6)
    truth = 20 + np.sin(months / 2)
    heat = truth + POINTS[:, 2:] - 1 + 0.05 * RANDOM.normal(size=(100, 6))
    columns = {f"heat_{month}": each for month, each in zip(months, heat.T)}
    pd.DataFrame(POINTS, columns=[*"xyz"]).assign(**columns).to_csv(files[1], index=False)
    said, _, out = fitted(files, "--value", "heat_*", "--along", "month", "--size", 81)
    loads = pd.read_csv(out / "loads.csv")
    assert "Fx" not in said and (abs(loads["mean"] - truth) < 4 * loads["mean_std"]).all()
    assert loads["mean_std"].max() < 0.02
    with open_in_browser(out / "report.html") as page:
        assert page.inner_text("h2") == "The mean" and "Fx" not in page.inner_text("body")
