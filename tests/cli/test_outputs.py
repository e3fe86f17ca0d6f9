"""The command's files change together, or not at all."""

import errno
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import igs_jax as igs
from igs_jax.io.files import together
from tests.cli.driving import run
from tests.common import CYLINDER, POINTS, VALUES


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
        (OSError(errno.ENOSPC, "No space left"), "error: results cannot be written: No space left"),
    ],
)
def test_a_campaign_that_is_cut_short_leaves_the_old_results(campaign, fault, message, monkeypatch):
    Path("results").mkdir()
    for name in ("p1.npz", "loads.csv", "notes.txt"):
        Path("results", name).write_text("old")
    before, replace = contents("results"), os.replace

    def fail_at_the_second_run(source, target):
        if Path(target).name == "p2.png":
            raise fault
        replace(source, target)

    monkeypatch.setattr(os, "replace", fail_at_the_second_run)
    result = campaign()
    assert result.exit_code and message in result.stderr and contents("results") == before


def test_a_folder_that_cannot_be_written_is_found_before_the_fit(campaign, monkeypatch):
    monkeypatch.setattr("igs_jax.cli.fitting.recipe_of", lambda *_: pytest.fail("too late"))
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
