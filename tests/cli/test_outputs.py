"""The command's files change together, or not at all."""

import errno
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import igs_jax as igs
from tests.cli.driving import run
from tests.common import CYLINDER, POINTS, VALUES
from tests.internals import command_fitting, together


def contents(folder):
    return {str(each): each.is_file() and each.read_bytes() for each in Path(folder).rglob("*")}


@pytest.fixture
def campaign(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    igs.write_geometry(CYLINDER, "shell.json")
    table = np.column_stack([POINTS, VALUES, 2 * VALUES])
    pd.DataFrame(table, columns=["x", "y", "z", "p1", "p2"]).to_csv("runs.csv", index=False)
    return lambda *flags: run("fit", "shell.json", "runs.csv", "--value", "p*", "--no-tune", *flags)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (KeyboardInterrupt(), "Interrupted"),
        (signal.SIGTERM, "Interrupted"),
        (OSError(errno.ENOSPC, "No space left"), "error: results cannot be written: No space left"),
    ],
)
def test_a_campaign_that_is_cut_short_leaves_the_old_results(campaign, fault, message, monkeypatch):
    assert campaign("--size", 36).exit_code == 0
    Path("results", "notes.txt").write_text("mine")
    before, replace, failed = contents("results"), os.replace, []

    def fail_at_the_second_run(source, target):
        if Path(target).name == "p2.png" and not failed:
            failed.append(target)
            if fault is not signal.SIGTERM:
                raise fault
            signal.raise_signal(fault)
        replace(source, target)

    monkeypatch.setattr(os, "replace", fail_at_the_second_run)
    result = campaign()
    assert result.exit_code and message in result.stderr and contents("results") == before


@pytest.mark.parametrize("name", ["taps.csv", "summary.json"])
def test_a_file_that_igs_did_not_write_is_never_replaced(campaign, name):
    Path(name).write_text("mine")
    before = contents(".")
    result = run("demo", "--out", ".") if name == "taps.csv" else campaign("--out", ".")
    assert result.exit_code == 1 and f"{name} would be replaced" in result.stderr
    assert contents(".") == before


@pytest.mark.slow
def test_a_folder_holds_one_runs_results_and_keeps_the_users_edits(campaign):
    assert campaign("--size", 36).exit_code == 0 and Path("results/p2.npz").exists()
    Path("results/p2.png").write_text("edited")
    words = ("fit", "shell.json", "runs.csv", "--value", "p1", "--no-tune", "--size", 36)
    assert run(*words).exit_code == 0
    assert [each.name for each in Path("results").glob("p2*")] == ["p2.png"]


def test_a_folder_that_cannot_be_written_is_found_before_the_fit(campaign, monkeypatch):
    monkeypatch.setattr(command_fitting, "recipe_of", lambda *_: pytest.fail("too late"))
    if not Path("/proc/self").exists():
        pytest.skip("this needs a folder that not even root can write to")
    result = campaign("--out", "/proc/results")
    assert result.exit_code == 1 and "/proc" in result.stderr and ".igs-" not in result.stderr
    assert "cannot be written" in result.stderr


@pytest.mark.parametrize("moves", range(5))
def test_an_interrupt_between_any_two_moves_brings_the_old_files_back(moves, tmp_path, monkeypatch):
    for name in "ac":
        (tmp_path / name).write_text("old")
    before, replace, count = contents(tmp_path), os.replace, iter(range(99))

    def move(source, target):
        replace(source, target)
        if next(count) == moves:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", move)
    with pytest.raises(KeyboardInterrupt), together(tmp_path) as scratch:
        for name in "abc":
            (scratch / name).write_text("new")
    assert contents(tmp_path) == before
