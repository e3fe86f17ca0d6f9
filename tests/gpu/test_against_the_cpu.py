"""A GPU's results equal the CPU's. `pytest -m gpu` runs these on a card.

The same comparisons run as slow tests on any machine, with an accelerator's choices on the CPU.
"""

import jax
import numpy as np
import pytest

import igs_jax as igs
from igs_jax import _backend
from igs_jax.studies import cases
from tests.common import CYLINDER, NEW, POINTS, SITES, SPACE, VALUES, close

RANDOM = np.random.default_rng(0)
RUNS = VALUES + 0.1 * RANDOM.normal(size=(2000, 100))
COUNTS = RANDOM.poisson(3 * np.exp(cases.gentle(POINTS))) + 1.0
TABLE = VALUES[:, None] * np.linspace(1, 2, 6) + 0.05 * RANDOM.normal(size=(100, 6))


def summary(fit):
    return fit.integral().value, fit.std(NEW), fit.edf


def with_gradient(function, values):
    """The gradient of a function's first result, and all of its results."""

    def first(values):
        found = function(values)
        return found[0].sum(), found

    return jax.jit(jax.grad(first, has_aux=True))(values)


def batch(dtype):
    smoother = igs.Smoother(SPACE, SITES).astype(dtype)
    return with_gradient(lambda runs: summary(jax.vmap(smoother.fit)(runs)), RUNS.astype(dtype))


def tuned():
    return with_gradient(lambda y: summary(igs.tune(SPACE, SITES, y, tolerance=1e-10)), VALUES)


def family():
    poisson = igs.families.Poisson()
    return with_gradient(lambda y: summary(igs.fit(SPACE, SITES, y, family=poisson)), COUNTS)


def series():
    along = np.arange(6.0)
    return with_gradient(lambda y: summary(igs.tune(SPACE, SITES, y, along=along).at(2.5)), TABLE)


def million_points():
    random = np.random.default_rng(1)
    parameters = random.random((1_000_000, 2))
    values = np.sin(6 * parameters[:, 0]) * parameters[:, 1] + random.normal(size=1_000_000)
    smoother = igs.Smoother(igs.Space(CYLINDER, 3, (16, 16)), igs.Sites(parameters))
    return with_gradient(lambda y: summary(smoother.fit(y)), values)


def studies():
    def draw(key):
        return igs.Sites(jax.random.uniform(key, (100, 2)))

    def study(points, noise, **options):
        found = igs.monte_carlo(
            SPACE, points, cases.gentle, noise, jax.random.key(0), 40, **options
        )
        return found.mise, found.edf

    counts = study(SITES, None, family=igs.families.Poisson())
    return study(SITES, 0.1), study(draw, 0.1), study(SITES, 0.1, robust=True), counts


# A search ends anywhere within its tolerance, so rounding moves its results further.
WORK = {
    "a batch in double": (lambda: batch(np.float64), 1e-7),
    "a batch in single": (lambda: batch(np.float32), 1e-2),
    "tune": (tuned, 1e-3),
    "a family": (family, 1e-6),
    "a series": (series, 1e-2),
    "a million points": (million_points, 1e-6),
    "studies": (studies, 1e-4),
}


@pytest.fixture(
    params=[
        pytest.param("card", marks=pytest.mark.gpu),
        pytest.param("its choices on the CPU", marks=[pytest.mark.slow, pytest.mark.extensive]),
    ]
)
def on_accelerator(request, monkeypatch):
    if request.param == "card" and jax.default_backend() == "cpu":
        pytest.skip("JAX finds no GPU")

    def run(work):
        if request.param != "card":
            monkeypatch.setattr(_backend, "default_platform", lambda: "gpu")
        assert _backend.backend() is _backend.ACCELERATOR
        found = jax.tree.leaves(work())
        assert {each.platform for each in found[0].devices()} == {jax.default_backend()}
        return found

    return run


@pytest.mark.parametrize("name", WORK)
def test_the_results_and_gradients_are_the_cpus(name, on_accelerator):
    work, tolerance = WORK[name]
    with jax.default_device(jax.devices("cpu")[0]):
        assert _backend.backend() is _backend.CPU
        expected = jax.device_get(jax.tree.leaves(work()))
    for found, wanted in zip(on_accelerator(work), expected, strict=True):
        close(found, wanted, tolerance)
