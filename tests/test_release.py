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

FOLDERS = {commit: SAMPLES / f"release_{commit}" for commit in release.RECIPES}


def pinned(commit, name):
    return json.loads((FOLDERS[commit] / f"{name}.json").read_text())


EXPECTED = {
    (commit, name): sample
    for commit in FOLDERS
    for name, sample in pinned(commit, "expected").items()
}

pytestmark = pytest.mark.filterwarnings("ignore:.*left out")


def assert_same(found, expected, tolerance, fit=None):
    """The Bayesian errors of an adaptive plate are now found another way.

    The old variance was at least half of the plain one, and the new is at most three times it.
    """
    has_other_errors = fit is not None and fit.tuning is not None and fit.has_learned_fields
    for name, value in expected.items():
        if has_other_errors and name.endswith("std"):
            assert np.all(np.asarray(found[name]) <= np.sqrt(6) * np.asarray(value) + 1e-9), name
            continue
        scale = np.nanmax(np.abs(np.array(value, float)), initial=1e-3)
        np.testing.assert_allclose(found[name], value, rtol=0, atol=tolerance * scale, err_msg=name)


@pytest.mark.parametrize(("commit", "name"), EXPECTED)
def test_a_released_fit_opens_whole_and_can_be_saved_again(commit, name, tmp_path):
    sample = EXPECTED[commit, name]
    igs.load(FOLDERS[commit] / f"{name}.npz").save(tmp_path / "again.npz")
    fit = igs.load(tmp_path / "again.npz")
    assert_same(release.outcome(fit, igs.Sites(**sample["sites"])), sample["outcome"], 1e-7, fit)


# That release's REML was wrong with a boundary value: this sample has a negative score.
# test_estimator.py holds the right λ.
CORRECTED = {("d21918a", "stream_with_boundary")}
# This one sat in GCV's spurious minimum, with 44 degrees of freedom for 49 functions.
CORRECTED |= {("d21918a", "covariates_banded")}


@pytest.mark.slow
@pytest.mark.parametrize(("commit", "name"), [key for key in EXPECTED if key not in CORRECTED])
def test_a_released_program_gives_the_same_fit(commit, name):
    sample = EXPECTED[commit, name]
    fit = release.RECIPES[commit]()[name]()
    found = release.outcome(fit, igs.Sites(**sample["sites"]))
    if fit.has_learned_fields:  # With no penalty and no criterion, tune's choices may improve.
        change = np.subtract(found["prediction"], sample["outcome"]["prediction"])
        assert np.all(np.abs(change) < 2 * np.asarray(sample["outcome"]["std"]))
        return
    # An optimiser stops anywhere within its tolerance, and a function is saved as a spline.
    is_exact = fit.tuning is None and name != "function_baseline"
    assert_same(found, sample["outcome"], 1e-6 if is_exact else 1e-3)


def test_version_2_of_the_fit_format_opens_whole():
    fit = igs.load(SAMPLES / "fit_v2.npz")
    expected = json.loads((SAMPLES / "fit_v2.json").read_text())
    assert_same(release.outcome(fit, NEW), expected, 1e-7, fit)
    assert fit.copies == 3 and "Smoothing length" in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["family", "averages", "baseline_and_balance"])
def test_version_2_keeps_the_other_kinds_of_readings(kind):
    path = SAMPLES / f"fit_v2_{kind}.npz"
    expected = json.loads(path.with_suffix(".json").read_text())
    fit = igs.load(path)
    assert_same(release.outcome(fit, NEW), expected, 1e-7, fit)


def test_version_3_keeps_a_trend_that_extends_the_field():
    fit = igs.load(SAMPLES / "fit_v3.npz")
    expected = json.loads((SAMPLES / "fit_v3.json").read_text())
    found = release.outcome(fit, igs.Sites(NEW.parameters, [0, 1, 2]))
    # On the face with no readings, the frequentist variance is a small difference of large terms.
    # JAX's releases agree on only four of its digits.
    assert_same(found, {"std_frequentist": expected.pop("std_frequentist")}, 1e-3)
    assert_same(found, expected, 1e-5)
    assert "of the area" in fit.summary()


def test_a_class_may_gain_a_field_and_old_files_still_open(monkeypatch):
    def with_a_new_field(curvature_length, stretch, direction, thickness=1.0):
        return igs.AdaptivePlate(curvature_length, stretch, direction, tension=thickness)

    monkeypatch.setitem(saved_settings._BUILDERS, "ThinPlate", with_a_new_field)
    assert igs.load(FOLDERS["d21918a"] / "thin_plate.npz").penalty.tension == 1


@pytest.mark.parametrize("commit", FOLDERS)
def test_released_names_arguments_and_flags_are_kept(commit):
    promised = pinned(commit, "interface")
    now = release.interface()
    assert promised["status"].items() <= now["status"].items()
    for command, flags in promised["flags"].items():
        assert set(flags) <= set(now["flags"][command]), command
    assert not set(promised["names"]) - set(now["names"])
    for name, arguments in promised["names"].items():
        if arguments is None:
            continue
        current = now["names"][name]
        positional = [each for each in arguments if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert current[: len(positional)] == positional, name
        assert all(each in current for each in arguments if each[1] == "KEYWORD_ONLY"), name
        added = [each for each in current if each not in arguments]
        assert all(default is not None for _, _, default in added), name


def test_options_that_were_passed_on_are_still_taken():
    def taken(name):
        return {each[0] for each in release.arguments(getattr(igs, name))}

    arguments = pinned("d21918a", "interface")["names"]["Smoother.__init__"]
    options = {each[0] for each in arguments if each[1] == "KEYWORD_ONLY"}
    for name in ("fit", "tune", "score", "adapt", "monte_carlo", "exact_moments"):
        assert options <= taken(name) or "options" in taken(name), name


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
    check(*(json.loads((folder / "summary.json").read_text()) for folder in (tmp_path, released)))
    predicted = json.loads(
        run("predict", released / "command.npz", released / "taps.csv", "--out", tmp_path)
    )
    check(predicted["fitted"], igs.read_table(tmp_path / "fitted.csv")["cp_fitted"].tolist())
