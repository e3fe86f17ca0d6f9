"""`igs fit --along`, from long and wide tables."""

import json

import numpy as np
import pandas as pd
import pytest

import igs_jax as igs
from tests.api.test_series import GAPS, PLATE, UV, VALUES, T, truth
from tests.cli.driving import open_in_browser, run
from tests.common import close, rms
from tests.internals import command_fitting

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SMALL = ("--size", 49, "--penalty", "thin-plate")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    igs.write_geometry(PLATE, "plate.json")
    tap, k = np.nonzero(~GAPS)
    rows = {"x": UV[tap, 0], "y": UV[tap, 1], "z": 0, "alpha": T[k], "cp": VALUES[tap, k]}
    pd.DataFrame(rows).to_csv("long.csv", index=False)
    return tmp_path


@pytest.mark.slow
def test_a_long_table_gives_curves_a_slider_and_fields_between_the_angles(folder):
    flags = ("--along", "alpha", "--at", "2.6,12", "--alpha", "alpha", "--reference-area", 1)
    result = run("fit", "plate.json", "long.csv", *flags, *SMALL)
    assert result.exit_code == 0 and "12 is outside the measured range" in result.stderr
    series, loads = igs.load("results/series.npz"), pd.read_csv("results/loads.csv")
    assert series.fitted.shape == (39, 11) and loads["alpha"].tolist()[-2:] == [2.6, 12]
    lift = igs.loads(series.at(2.6), reference_area=1, alpha=2.6)["CL"]
    close(loads[["CL", "CL_std"]].iloc[-2], [lift.value, lift.std], 1e-6)
    close(igs.load("results/cp_alpha_2_6.npz").force().std, series.at(2.6).force().std)
    fitted, filled = pd.read_csv("results/fitted.csv"), pd.read_csv("results/filled.csv")
    close(fitted["cp"] - fitted["cp_fitted"], fitted["cp_residual"], 1e-6)
    exact = truth(filled[["x", "y"]].to_numpy(), filled[["alpha"]].to_numpy())[:, 0]
    assert len(filled) == 39 * 11 and rms(filled["cp_fitted"] - exact) < 0.15
    assert json.loads((folder / "results/summary.json").read_text())["series"]["at"] == [2.6, 12]
    assert "--at must give one" in run("predict", "results/series.npz", "long.csv").stderr
    assert run("predict", "results/series.npz", "long.csv", "--at", 2.6).exit_code == 0
    found = pd.read_csv("predictions.csv")
    close(found["cp_std"], series.at(2.6).std(found[["x", "y", "z"]].to_numpy()), 1e-6)
    igs.write_report(series, "own.html")
    for page_name, third in (("results/report.html", "alpha = 2.6"), ("own.html", "t = 3")):
        with open_in_browser(folder / page_name) as page:
            page.locator("#slider").fill("2")
            assert third in page.locator("section.run:visible h2").inner_text()
            page.locator("section.run:visible canvas").first.wait_for()


@pytest.mark.slow
def test_a_wide_table_takes_its_dates_from_the_headers(folder):
    kept = np.unique(T, return_index=True)[1]
    days = pd.Timestamp("2024-02-27") + pd.to_timedelta(T[kept] * 10, "D")
    table = pd.DataFrame(VALUES[:, kept], columns=days.strftime("p_%d/%m/%Y [Pa]"))
    table.assign(x=UV[:, 0], y=UV[:, 1], z=0).to_csv("wide.csv", index=False)
    flags = ("--value", "p_*", "--along", "day", "--at", "24 March 2024")
    assert run("fit", "plate.json", "wide.csv", *flags, *SMALL).exit_code == 0
    loads = pd.read_csv("results/loads.csv")
    assert loads["day"].tolist() == [*days.strftime("%Y-%m-%d"), "2024-03-24"]
    errors = igs.load("results/p_day_2024-03-24.npz").predict(igs.Sites(UV)) - truth(UV, 2.6)[:, 0]
    assert rms(errors) < 0.07
    assert pd.read_csv("results/fitted.csv").filter(like="_fitted").notna().to_numpy().sum() == 440


@pytest.mark.parametrize(
    "flags, message",
    [
        (("--at", 3), "--at and --period need --along"),
        (("--along", "alpha", "--no-tune"), "cannot go with --no-tune"),
        (("--along", "alpha", "--balance", "Fz=1+-1"), "--along cannot be combined with --balance"),
        (("--along", "alpha", "--at", "noon"), "--at has 'noon'"),
        (("--along", "alpha", "--period", "1y"), "must be a positive number"),
        (("--along", "alfa"), "there is no column 'alfa'"),
        (("--along", "alpha", "--value", "z"), "one column of readings"),
    ],
)
def test_flags_that_do_not_suit_are_named(folder, flags, message):
    result = run("fit", "plate.json", "long.csv", "--value", "cp", *flags)
    assert result.exit_code == 1 and message in result.stderr and not (folder / "results").exists()


def timeline_of(monkeypatch, header, rows, *flags):
    """Run the command as far as its times."""
    found = []

    def stop(screen, runs, recipe, results, line):
        found.append((line, [each.label for each in runs.each]))
        raise ValueError("far enough")

    monkeypatch.setattr(command_fitting, "_fit_along", stop)
    taps = [(*UV[k], 0, *row) for row in rows for k in range(5)]
    pd.DataFrame(taps, columns=["x", "y", "z", *header]).to_csv("t.csv", index=False)
    result = run("fit", "plate.json", "t.csv", "--along", "time", *SMALL, *flags)
    return found[0] if found else " ".join(result.stderr.split())


@pytest.mark.slow
def test_a_night_is_refused_until_its_form_is_given(folder, monkeypatch):
    table = (monkeypatch, ["time", "v"], [("22:00", 1), ("23:00", 2), ("01:00", 3)])
    assert "line 12: '01:00' is ambiguous" in timeline_of(*table)
    line, labels = timeline_of(*table, "--time-form", "overnight", "--at", "0:30")
    close(24 * line.t, [22, 23, 25, 24.5])
    assert labels[-1] == "24:30" and timeline_of(*table, "--period", "24h")[0].period == 1


def test_at_takes_the_order_of_the_column(folder, monkeypatch):
    rows = [("03/31/2024", 1), ("04/05/2024", 2)]
    _, labels = timeline_of(monkeypatch, ["time", "v"], rows, "--at", "04/02/2024,Wed, 3 Apr 2024")
    assert labels[2:] == ["2024-04-02", "2024-04-03"]


def test_headers_keep_their_sign_and_compact_hours_their_step(folder, monkeypatch):
    line, _ = timeline_of(monkeypatch, ["cp_-10", "cp_-8", "cp_0"], [(1, 2, 3)], "--value", "cp_*")
    assert line.t.tolist() == [-10, -8, 0]
    line, _ = timeline_of(monkeypatch, ["time", "v"], [(2024033123, 1), (2024040100, 2)])
    close(24 * np.diff(line.t), [1])
