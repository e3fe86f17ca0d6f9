"""The other tests leave the machine code unoptimised. These compile as a user's program does."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import igs_jax as igs
from tests import release
from tests.test_release import assert_same

PROGRAM = """
import json, sys, jax
jax.config.update("jax_enable_x64", True)
import igs_jax as igs
from tests import release
fit = release.RECIPES[sys.argv[1]]()[sys.argv[2]]()
print(json.dumps(release.outcome(fit, igs.Sites(release.PROBES))))
"""


# An optimiser stops anywhere within its tolerance, so rounding moves a tuned fit further.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("commit", "name", "tolerance"),
    [
        ("d21918a", "thin_plate", 1e-7),
        ("d7ca11c", "poisson", 1e-7),
        pytest.param("61b9f3d", "tuned_with_a_trend", 1e-3, marks=pytest.mark.extensive),
        pytest.param("61b9f3d", "series", 1e-3, marks=pytest.mark.extensive),
    ],
)
def test_a_users_compiler_options_give_the_same_results(commit, name, tolerance):
    hidden = ("XLA_FLAGS", "JAX_COMPILATION_CACHE_DIR")
    printed = subprocess.check_output(
        [sys.executable, "-c", PROGRAM, commit, name],
        cwd=Path(__file__).parent.parent,
        env={key: value for key, value in os.environ.items() if key not in hidden},
    )
    expected = release.outcome(release.RECIPES[commit]()[name](), igs.Sites(release.PROBES))
    assert_same(json.loads(printed), expected, tolerance)
