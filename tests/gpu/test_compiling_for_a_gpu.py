"""The programs that matter most compile for an H100. docs/architecture.md says how to run these."""

import importlib.util
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import igs_jax as igs
from igs_jax import _backend
from igs_jax.solvers.plan import bytes_of_fit
from tests.common import CYLINDER, SITES, SPACE, VALUES
from tests.gpu.h100 import compile_for_gpu
from tests.internals import layout_of

pytestmark = pytest.mark.h100
BANDED = igs.Space(CYLINDER, 3, (60, 28))
TABLE = VALUES[:, None] * np.arange(6.0)


@pytest.fixture(autouse=True)
def accelerators_choices(monkeypatch):
    if not importlib.util.find_spec("jax_cuda12_plugin") or os.getenv("JAX_PLATFORMS") != "cpu":
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("this needs jax-cuda12-plugin, nvidia-cuda-nvcc-cu12 and JAX_PLATFORMS=cpu")
    monkeypatch.setattr(_backend, "default_platform", lambda: "gpu")


def batch(values):
    return jax.vmap(igs.Smoother(SPACE, SITES).fit)(values).force().value.sum()


def tuned(values):
    return igs.tune(BANDED, SITES, values).integral().value


def series(values):
    return igs.tune(SPACE, SITES, values, along=np.arange(6.0)).at(2.5).integral().value


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["value", "gradient"])
@pytest.mark.parametrize(
    ("function", "values"), [(batch, np.tile(VALUES, (1000, 1))), (tuned, VALUES), (series, TABLE)]
)
def test_it_compiles_with_no_call_to_the_host(function, values, transform):
    text = compile_for_gpu(transform(function), values).as_text()
    assert "fusion" in text and not any(word in text for word in ("pu_callback", "lapack_"))


def cube():
    corners = np.stack(np.meshgrid(*[[0.0, 1.0]] * 3, indexing="ij"), axis=-1)
    return igs.Nurbs(corners, [(0, 0, 1, 1)] * 3, 1)


@pytest.mark.parametrize(
    ("geometry", "degree", "size", "solver"),
    [
        (cube, 4, (12, 12, 12), "cholesky"),
        (cube, 2, (20, 20, 20), "banded"),
        (lambda: CYLINDER, 3, (50, 50), "spectral"),
        (lambda: CYLINDER, 3, (200, 200), "banded"),
    ],
)
def test_the_estimate_of_memory_covers_the_compiled_programs_own(geometry, degree, size, solver):
    space = igs.Space(geometry(), degree, size)
    sites = igs.Sites(np.random.default_rng(0).random((2 * space.dim, len(size))))

    def edf(length, values):
        return igs.fit(space, sites, values, penalty=igs.ThinPlate(length), solver=solver).edf

    found = compile_for_gpu(edf, jnp.ones(()), np.ones(len(sites))).memory_analysis()
    sparsity = layout_of(space).sparsity
    estimate = bytes_of_fit(sparsity, sparsity.band() if solver == "banded" else None)
    assert found.temp_size_in_bytes <= estimate <= 4 * found.temp_size_in_bytes
