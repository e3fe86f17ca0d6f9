"""The manual's snippets and the examples run, and show what they claim."""

import contextlib
import io
import json
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from typer.testing import CliRunner

import igs_jax as igs
from igs_jax.cli.app import app
from igs_jax.studies import cases
from tests.common import close, rms
from tests.internals import topology_of
from tests.io.solvers import needs_calculix

ROOT = Path(__file__).parent.parent


def run_command(line):
    assert CliRunner().invoke(app, shlex.split(line), catch_exceptions=False).exit_code == 0, line


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The folder in which `igs demo` has run."""
    folder = tmp_path_factory.mktemp("manual")
    run_command(f"demo --out {shlex.quote(str(folder / 'igs-demo'))}")
    return folder


def wording(text):
    """Its words without their numbers, whose last digits differ between machines."""
    return " ".join(re.sub(r"-?\d[\d.]*(e-?\d+)?", "#", text).split())


def run_page(page):
    """In a scope of its own, so that its code must stand alone."""
    scope, printed = {}, io.StringIO()
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            with contextlib.redirect_stdout(printed):
                exec(compile(code, page.name, "exec"), scope)
        elif language == "json":
            Path("snippet.json").write_text(code)
            close(topology_of(igs.read_geometry("snippet.json")).areas, [2])
        elif language == "text":
            assert wording(code) in wording(printed.getvalue())
        for script in re.findall(r"(?m)^python (examples/\S+)$", code):
            subprocess.run([sys.executable, ROOT / script], check=True)
        if language == "sh":
            for line in re.findall(r"(?m)^igs (?!demo)(.*)", code.replace("\\\n", "")):
                run_command(line)
    pyplot.close("all")
    return scope


@pytest.fixture
def tutorial(tmp_path, monkeypatch):
    """Run a page, whose code must draw every picture that it shows."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        page = ROOT / "docs" / f"{name}.md"
        scope = run_page(page)
        (picture,) = re.findall(r"\(images/(.*?)\)", page.read_text())
        assert Path(picture).stat().st_size > 10_000
        return scope

    return run


@pytest.mark.slow
def test_the_tutorial_on_studies(tutorial):
    table = tutorial("studies")["table"]
    found = {
        name: {k: v[name].value for k, v in table.performance.items()} for name in table.measures
    }
    mise, coverage = found["mise"], found["coverage"]
    assert all(0.5 < mise["tune", n] / mise["GP", n] < 0.7 for n in (50, 100, 200))
    assert mise["fit", 50] < mise["GP", 50] and abs(mise["fit", 200] / mise["GP", 200] - 1) < 0.05
    assert coverage["GP", 50] < 0.92 < coverage["fit", 50] < 0.97 < coverage["tune", 50]


@pytest.mark.slow
def test_the_tutorial_on_gradients(tutorial):
    scope = tutorial("gradients")
    test = scope["test"]
    mse = {
        k: rms(fit.predict(test) - scope["truth"](test)) ** 2 for k, fit in scope["fits"].items()
    }
    assert (
        mse["neural"] < mse["thin plate"] / 3.5
        and mse["tune"] < mse["stretched"] < mse["thin plate"]
    )


@pytest.mark.slow
def test_the_tutorial_on_float32(tutorial):
    with jax.enable_x64(False):
        errors = np.asarray(tutorial("batches")["errors"])
    assert abs(errors.mean()) < 0.3 and abs(errors.std() - 1) < 0.1


@pytest.mark.slow
def test_the_page_on_terms(tutorial):
    fit = tutorial("terms")["fit"]
    close(fit.noise([[0.1, 0.5], [1.9, 0.5]]), [0.12, 0.48], 0.1)
    close(fit.beta, [-0.5, 0.3], 0.1)


@pytest.mark.slow
def test_the_pages_on_the_library(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scopes = {
        name: run_page(ROOT / "docs" / f"{name}.md")
        for name in (
            "index",
            "choosing",
            "checking",
            "extensions",
            "readings",
            "transforms",
            "files",
        )
    }
    poisson, own = scopes["checking"]["fits"].values()
    assert poisson.sigma2 > 3 and own.sigma2 == 1 and scopes["checking"]["gain"].mean() > 0
    assert np.isfinite(scopes["transforms"]["draws"]).all() and Path("learned.png").exists()


@pytest.mark.slow
def test_the_demo_finds_the_true_force_and_the_pages_on_its_files_run(demo, monkeypatch):
    monkeypatch.chdir(demo)
    (found,) = json.loads(Path("igs-demo/summary.json").read_text())["fits"]
    close(found["force"]["value"], cases.winglet_force(), 0.01)
    assert found["penalty"]["name"] == "AdaptivePlate"
    for page in ("README.md", "docs/your-data.md", "docs/command.md"):
        run_page(ROOT / page)
    assert Path("results/report.html").exists() and Path("predictions.csv").exists()


@pytest.mark.slow
def test_the_campaign_finds_the_loads_of_its_formula(tmp_path, monkeypatch, example):
    monkeypatch.chdir(tmp_path)
    run_page(ROOT / "docs" / "campaign.md")
    made = runpy.run_path(str(ROOT / "examples" / "make_campaign.py"))
    chordwise, spanwise = (np.indices((400, 40)) + 0.5) / [[[400]], [[40]]]
    planform = 2 * chordwise * (600 - 250 * spanwise) * 1000
    loads = igs.read_table("campaign/loads.csv")
    for alpha, found, std in zip(loads["alpha"], loads["Fz"], loads["Fz_std"], strict=True):
        lower, upper = (made["pressure"](chordwise, spanwise, side, alpha) for side in (-1, 1))
        expected = np.mean((lower - upper) * planform)
        assert abs(found - expected) < min(2 * std, 0.03 * expected)
    assert "*CLOAD" in Path("loads.inp").read_text()
    example("section_picture.py", "campaign/cp_alpha_3.npz", 400, quick=False)


@pytest.mark.slow
def test_the_page_on_meshes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = run_page(ROOT / "docs" / "meshes.md")
    close(scope["wing"].position(scope["sites"])[:, :2], [[0.2, 1], [0.5, 1], [1.3, 2.5]], 1e-3)
    close(topology_of(scope["lake"]).areas.sum(), 11)
    assert Path("results/p.vtu").exists() and Path("mesh.png").exists()


@pytest.mark.slow
def test_the_page_on_series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = run_page(ROOT / "docs" / "series.md")
    assert np.abs(scope["fit"].fitted - np.sin(3 * scope["xyz"][:, 0] + 0.5)).max() < 0.05
    lift = igs.read_table("polar/loads.csv")["CL"]
    assert lift[1] < lift[4] < lift[2]


@pytest.mark.slow
def test_numpyro_agrees_with_our_posterior(example):
    scope = example("numpyro_model.py")
    fit, fields, line = (scope[name] for name in ("fit", "fields", "line"))
    assert np.abs((fields.mean(axis=0) - fit.predict(line)) / fit.std(line)).max() < 0.25
    close(fields.std(axis=0) / fit.std(line), np.ones(50), 0.15)
    assert abs(np.median(scope["draws"]["log_lam"]) - np.log(fit.lam)) < 0.15


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"::: \S*\.(\w+)", (ROOT / "docs" / "reference.md").read_text())
    assert set(igs.__all__) <= set(listed) and all(
        getattr(igs, name).__doc__ for name in igs.__all__
    )


@pytest.fixture
def example(tmp_path, monkeypatch):
    def run(name, *words, quick=True):
        options = ["--quick"] * quick + ["--out", str(tmp_path / "picture.png")]
        monkeypatch.setattr(sys, "argv", [name, *map(str, words), *options])
        scope = runpy.run_path(str(ROOT / "examples" / name))
        assert (tmp_path / "picture.png").stat().st_size > 10_000
        return scope

    return run


@pytest.mark.slow
def test_own_optax_loop(example):
    history = example("own_optax_loop.py")["history"]
    assert history[-1] < 0.7 * history[0]


@pytest.mark.slow
def test_optimised_taps_beat_random_and_gridded_ones(example):
    scope = example("place_taps.py")
    random, grid, optimised = (scope["error"](taps)[0] for taps in scope["layouts"].values())
    assert optimised < min(random, grid)


@pytest.mark.slow
def test_a_rigid_shift_does_not_change_the_force(example):
    sensitivity = example("force_sensitivity.py")["sensitivity"]
    assert np.abs(sensitivity.sum(axis=(0, 1))).max() < 1e-6 * np.abs(sensitivity).max()


@pytest.mark.slow
def test_the_m6_wing_from_its_original_table(example, data):
    scope = example("m6_wing.py", data("m6/AileM6_with_thick_TE.igs"), data("m6/case_2308.dat"))
    close(scope["xyz"], igs.read_table(data("m6/taps.csv")).coordinates(), 1e-5)
    assert 0.24 < scope["lift"].value < 0.28


@pytest.mark.slow
def test_calculix_holds_the_m6_with_the_fits_force_and_moment(data, tmp_path, monkeypatch):
    needs_calculix()
    files = [data("m6/AileM6_with_thick_TE.igs"), data("m6/taps.csv"), "--out", tmp_path]
    monkeypatch.setattr(sys, "argv", ["m6_structure.py", *map(str, files)])
    scope = runpy.run_path(str(ROOT / "examples" / "m6_structure.py"))
    for part in (slice(3), slice(3, 6)):
        close(scope["solved"][part], scope["fitted"][part], 0.005)


@pytest.mark.slow
def test_the_benchmark_sets_a_checkout_and_the_peers_beside_ours():
    script, cases = ROOT / "examples" / "benchmarks" / "speed.py", ["simulation-1/*"]
    command = [sys.executable, script, *cases, "--quick", "--peers", "9", "--beside", ROOT]
    lines = subprocess.check_output(command, text=True).splitlines()[2:]
    errors = {cells[2].strip(): float(cells[9]) for cells in (line.split("|") for line in lines)}
    assert errors["igs_jax"] == errors["beside"] and "plain-JAX" in errors
    assert all(0.08 < error < 0.125 for error in errors.values())  # The noise is 0.125.
