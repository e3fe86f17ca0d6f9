"""A small part of the calibration study, on other sites and draws than the manual's table."""

import runpy
from pathlib import Path

import jax
import pytest

SCRIPT = Path(__file__).parents[2] / "examples" / "benchmarks" / "calibration.py"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "has_terms", "has_x64"),
    [("normal", True, False), ("negative binomial", True, True), ("binomial", False, True)],
)
def test_every_interval_covers(kind, has_terms, has_x64):
    study = runpy.run_path(str(SCRIPT))
    with jax.enable_x64(has_x64):
        found = study["coverage"](kind, has_terms, False, repetitions=60, size=64, seed=1)
    assert len(found) >= 4
    assert not {
        name: each for name, each in found.items() if not study["is_calibrated"](name, *each)
    }
