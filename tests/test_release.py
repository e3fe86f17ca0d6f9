"""Programs and files from every release keep working."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import igs_jax as igs
from igs_jax.cli.app import app
from igs_jax.io import saved_settings
from tests import release
from tests.common import NEW, SAMPLES
from tests.internals import options_of

FOLDERS = {commit: SAMPLES / f"release_{commit}" for commit in release.RECIPES}


def pinned(commit, name):
    return json.loads((FOLDERS[commit] / f"{name}.json").read_text())


EXPECTED = {
    (commit, name): sample
    for commit in FOLDERS
    for name, sample in pinned(commit, "expected").items()
}

pytestmark = pytest.mark.filterwarnings("ignore:.*left out")


def assert_same(found, expected, tolerance):
    for name, value in expected.items():
        scale = np.nanmax(np.abs(np.array(value, float)), initial=1e-3)
        np.testing.assert_allclose(found[name], value, rtol=0, atol=tolerance * scale, err_msg=name)


TOTALS = [name + part for name in ("integral", "force", "moment") for part in ("", "_std")]
# A total now refuses to leave out a face with no readings, unless it is given the others.
FACES = {"many_patches": [2, 3, 5]}


def assert_whole(fit, sites, expected, tolerance, faces=None):
    """Up to 13fa99f, the field stood where the plain covariates are 0, and not at their means."""
    found = release.outcome(fit, sites, faces)
    if isinstance(fit, igs.Fit) and len(fit.beta) > bool(options_of(fit).baseline):
        shifts = np.subtract(found["prediction"], expected.get("prediction", found["prediction"]))
        assert np.ptp(shifts) < tolerance * np.abs(found["prediction"]).max()
        if "integral" in expected:
            moved = expected["integral"] + shifts[0] * fit.integral().value / fit.mean().value
            assert found["integral"] == pytest.approx(float(moved), rel=10 * tolerance)
        expected = {name: value for name, value in expected.items() if name not in TOTALS}
        if "with_terms" in expected:  # which has the same numbers, at given covariates
            expected = {k: v for k, v in expected.items() if not k.startswith(("std", "predict"))}
        else:
            zeros = np.zeros((len(sites), len(fit.beta)))
            found["prediction"] = fit.predict(sites, zeros)
            found["std"] = fit.std(sites, covariates=zeros)
            found["std_frequentist"] = fit.std(sites, "frequentist", zeros)
    assert_same(found, expected, tolerance)


def still_valid(outcome, fit):
    """Before 61b9f3d, the Bayesian errors of a tuned adaptive plate were found another way."""
    if not release.is_tuned_adaptively(fit):
        return outcome
    return {name: value for name, value in outcome.items() if not name.endswith("std")}


def slow_unless(is_quick, *values):
    return pytest.param(*values, marks=() if is_quick else pytest.mark.slow)


# Each fit compiles its own programs, so by default the oldest format stands for the others.
QUICK = {("d21918a", "thin_plate")}


@pytest.mark.parametrize(("commit", "name"), [slow_unless(key in QUICK, *key) for key in EXPECTED])
def test_a_released_fit_opens_whole_and_can_be_saved_again(commit, name, tmp_path):
    sample = EXPECTED[commit, name]
    igs.load(FOLDERS[commit] / f"{name}.npz").save(tmp_path / "again.npz")
    fit = igs.load(tmp_path / "again.npz")
    is_older = commit in ("d21918a", "d7ca11c")
    expected = still_valid(sample["outcome"], fit) if is_older else sample["outcome"]
    assert_whole(fit, igs.Sites(**sample["sites"]), expected, 1e-7, FACES.get(name))


@pytest.mark.slow
@pytest.mark.parametrize(("path", "errors"), pinned("61b9f3d", "earlier_errors").items())
def test_an_earlier_tuned_fit_keeps_the_errors_that_it_had_in_the_next_release(path, errors):
    fit, sites = igs.load(SAMPLES / path), igs.Sites(release.PROBES)
    assert_whole(fit, sites, errors, 1e-7)
    assert np.all(fit.std(sites) > fit.std(sites, "frequentist"))


# That release's REML was wrong with a boundary value: this sample has a negative score.
# test_estimator.py holds the right λ.
CORRECTED = {("d21918a", "stream_with_boundary")}
# This one sat in GCV's spurious minimum, with 44 degrees of freedom for 49 functions.
CORRECTED |= {("d21918a", "covariates_banded")}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the measured")  # The sample's balance is far off.
@pytest.mark.parametrize(("commit", "name"), [key for key in EXPECTED if key not in CORRECTED])
def test_a_released_program_gives_the_same_fit(commit, name):
    sample = EXPECTED[commit, name]
    fit = release.RECIPES[commit]()[name]()
    sites, earlier = igs.Sites(**sample["sites"]), sample["outcome"]
    # With no setting, tune's choices may improve, and so may the patches that a mesh becomes.
    # The changelog has why terms and degrees give other fits.
    has_terms = "with_terms" in earlier
    if release.is_tuned_adaptively(fit) or has_terms or name in ("on_a_mesh", "in_degrees"):
        found = release.outcome(fit, sites)
        value, std = ("with_terms", "with_terms_std") if has_terms else ("prediction", "std")
        assert np.all(
            np.abs(np.subtract(found[value], earlier[value])) < np.multiply(2, earlier[std])
        )
        assert 0.5 < np.median(np.divide(found[std], earlier[std])) < 2
        return
    # An optimiser stops anywhere within its tolerance, and a function is saved as a spline.
    is_exact = fit.tuning is None and name not in ("function_baseline", "single_precision")
    assert_whole(fit, sites, earlier, 1e-6 if is_exact else 1e-3, FACES.get(name))


@pytest.mark.slow
def test_version_2_of_the_fit_format_opens_whole():
    fit = igs.load(SAMPLES / "fit_v2.npz")
    expected = json.loads((SAMPLES / "fit_v2.json").read_text())
    assert_whole(fit, NEW, still_valid(expected, fit), 1e-7)
    assert fit.copies == 3 and "Smoothing length" in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["family", "averages", "baseline_and_balance"])
def test_version_2_keeps_the_other_kinds_of_readings(kind):
    path = SAMPLES / f"fit_v2_{kind}.npz"
    expected = json.loads(path.with_suffix(".json").read_text())
    fit = igs.load(path)
    assert_same(release.outcome(fit, NEW), still_valid(expected, fit), 1e-7)


@pytest.mark.slow
def test_version_3_keeps_a_trend_that_extends_the_field():
    fit = igs.load(SAMPLES / "fit_v3.npz")
    expected = json.loads((SAMPLES / "fit_v3.json").read_text())
    found = release.outcome(fit, igs.Sites(NEW.parameters, [0, 1, 2]))
    # On the face with no readings, the frequentist variance is a small difference of large terms.
    # JAX's releases agree on only four of its digits.
    assert_same(found, {"std_frequentist": expected.pop("std_frequentist")}, 1e-3)
    assert_same(found, expected, 1e-5)
    assert "of the area" in fit.summary()


@pytest.mark.slow
def test_version_5_keeps_each_kind_of_term_on_an_outline_in_degrees():
    fit, expected = (
        igs.load(SAMPLES / "fit_v5.npz"),
        json.loads((SAMPLES / "fit_v5.json").read_text()),
    )
    points, covariates = expected.pop("points"), expected.pop("covariates")
    found = {
        "prediction": fit.predict(points, covariates),
        "std": fit.std(points, covariates=covariates),
        "depth_std": fit.term("depth", covariates["depth"]).std,
        "index": fit.mean(scale="response").value,
        "area": igs.read_geometry(SAMPLES / "geometry_v3.json").area(),
    }
    assert_same(found, expected, 1e-7)


def test_a_class_may_gain_a_field_and_old_files_still_open(monkeypatch):
    def with_a_new_field(curvature_length, stretch, direction, thickness=1.0):
        return igs.AdaptivePlate(curvature_length, stretch, direction, tension=thickness)

    monkeypatch.setitem(saved_settings._BUILDERS, "ThinPlate", with_a_new_field)
    assert igs.load(FOLDERS["d21918a"] / "thin_plate.npz").penalty.tension == 1


LOADS = {
    "integral": ["integral"],
    "lift_coefficient": ["CL"],
    "drag_coefficient": ["CD"],
    "force": ["Fx", "Fy", "Fz"],
    "moment": ["Mx", "My", "Mz"],
    "force_newtons": ["Fx_N", "Fy_N", "Fz_N"],
    "moment_newtons": ["Mx_Nm", "My_Nm", "Mz_Nm"],
}


def summary_loads(fit):
    found = igs.loads(fit, dynamic_pressure=600, reference_area=2, alpha=3)
    return {
        key: {
            part: np.squeeze([getattr(found[name], part) for name in names]).tolist()
            for part in ("value", "std")
        }
        for key, names in LOADS.items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("commit", FOLDERS)
def test_the_released_command_gives_the_same_summary_and_its_fit_predicts(commit, tmp_path):
    released = FOLDERS[commit]

    def run(*words):
        return CliRunner().invoke(app, [*map(str, words), "--json"], catch_exceptions=False).stdout

    def check(found, expected):
        if isinstance(expected, dict):
            for key in expected.keys() - {"notes"}:
                check(found[key], expected[key])
        elif isinstance(expected, list):
            for pair in zip(found, expected, strict=True):
                check(*pair)
        elif isinstance(expected, float):
            assert found == pytest.approx(expected, rel=1e-6, abs=1e-9)
        else:
            assert found == expected

    run(
        "fit",
        released / "shell.json",
        released / "taps.csv",
        *release.COMMAND_FLAGS,
        "--out",
        tmp_path,
    )
    found, expected = (json.loads((f / "summary.json").read_text()) for f in (tmp_path, released))
    # The first releases gave the loads where the covariate is 0, and not at its mean.
    saved, drift = igs.load(tmp_path / "cp.npz"), igs.read_table(released / "taps.csv")["drift"]
    old = expected["fits"][0]
    values = saved.fitted + saved.residuals
    centred = igs.fit(saved.space, saved.sites, values, covariates=drift - drift.mean())
    old |= summary_loads(centred)
    check(summary_loads(igs.load(released / "command.npz")), summary_loads(centred))
    check(found, expected)
    predicted = json.loads(
        run("predict", released / "command.npz", released / "taps.csv", "--out", tmp_path)
    )
    check(predicted["fitted"], igs.read_table(tmp_path / "fitted.csv")["cp_fitted"].tolist())
