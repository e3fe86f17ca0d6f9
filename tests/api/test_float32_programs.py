"""A program that leaves 64-bit floats off, against the same work in double."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import igs_jax as igs
from tests.common import NEW, POINTS, SITES, SPACE, close, position
from tests.internals import cases

RANDOM = np.random.default_rng(0)
BATCH = np.sin(5 * POINTS[:, 0]) + 0.1 * RANDOM.normal(size=(4, 100))
KEY = jax.random.key(0)
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error")  # JAX warns wherever it meets a 64-bit array.


def in_both(program):
    """What a program gives with 64-bit floats off, and with them on."""
    with jax.enable_x64(False):
        single = program()
        assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(single))
    return jax.device_get((single, program()))


def agree(program, tolerance=1e-3):
    for single, double in zip(*map(jax.tree.leaves, in_both(program)), strict=True):
        close(single, double, tolerance)


def results(fit, points=NEW):
    totals = [fit.integral(), fit.force()]
    at_points = [fit.predict(points), fit.std(points), fit.std(points, "frequentist")]
    return [*at_points, *fit.interval(points), *[[x.value, x.std, x.interval()] for x in totals]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param(
            {"covariates": 5 + np.cos(np.arange(100.0)), "criterion": igs.REML()}, marks=slow
        ),
        pytest.param({"sigma": 0.1, "offset": 1.0, "baseline": lambda x: x[0] ** 3}, marks=slow),
    ],
)
def test_a_smoother_works_eagerly_and_under_every_transform(options):
    def program():
        space = igs.Space(igs.shapes.quarter_cylinder(), 3, (9, 9))
        smoother, batch = igs.Smoother(space, jnp.asarray(POINTS), **options), jnp.asarray(BATCH)
        fits = jax.jit(lambda own, values: jax.vmap(own.fit)(values))(smoother, batch)

        def loss(values):
            return sum(jnp.sum(x**2) for x in jax.tree.leaves(results(smoother.fit(values))))

        return results(smoother.fit(batch[0])), results(fits), jax.jit(jax.grad(loss))(batch[0])

    agree(program)


def test_no_double_precision_enters_a_trace():
    with jax.enable_x64(False):
        smoother = igs.Smoother(SPACE, SITES)
        gradient = jax.jit(jax.grad(lambda values: smoother.fit(values).std(NEW).sum()))
        text = gradient.lower(jnp.asarray(BATCH[0])).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert "f64" not in text and products and all("HIGHEST" in line for line in products)


@slow
@pytest.mark.parametrize("shape", [cases.winglet, igs.shapes.sphere])
def test_traced_points_and_a_basis_with_more_functions_than_readings(shape):
    sites = igs.Geometry(shape()).sample(KEY, 170)
    points = position(shape(), jax.device_get(sites))
    values = np.sin(3 * points[:120, 0]) + 0.05 * RANDOM.normal(size=120)

    def program():
        fit = igs.fit(shape(), points[:120], values)
        both = jax.jit(lambda at: (fit.predict(at), fit.std(at)))
        return both(points[120:]), jax.grad(lambda at: fit.predict(at).sum())(points[120:])

    agree(program, 5e-3)


@slow
def test_the_other_methods_of_one_fit_work_too(tmp_path):
    def program():
        values = np.where(np.arange(100) == 3, np.nan, BATCH[0])
        with pytest.warns(UserWarning, match="1 NaN values"):
            fit = igs.Smoother(SPACE, SITES, penalty=igs.ThinPlate(0.3)).fit(values)
        assert "edf" in fit.summary()
        igs.write_report(fit, tmp_path / "report.html")
        fit.save(tmp_path / f"{fit.lam.dtype}.npz")
        close(fit.samples(NEW, KEY, 4000).std(axis=0), fit.std(NEW), 0.05)
        updated = fit.given(integral=0.0, std=0.5)
        found = [fit.leverages(), fit.log_likelihood, fit.log_density(NEW, np.zeros(3)), fit.n]
        return found, fit.covariance(NEW), fit.gradient(NEW), updated.std(NEW)

    agree(program)
    close(*(igs.load(tmp_path / f"float{bits}.npz").std(NEW) for bits in (32, 64)), 1e-3)


def wavy_noise(key, shape):
    return 0.1 * jax.random.normal(key, shape, jnp.float32)


def study_of(amplitude, **options):
    def truth(points):
        return amplitude * jnp.sin(5 * points[:, 0])

    return igs.monte_carlo(SPACE, SITES, truth, wavy_noise, KEY, 20, at=NEW, **options)


def test_a_study_works():
    def program():
        study = study_of(1.0, statistic=lambda fit: fit.force().std[0])
        found = study.performance()
        return study.mise, study.statistics, found["width"].value, found["force_bias"].std

    agree(program)


@slow
def test_a_study_has_gradients_and_takes_the_options_that_need_double():
    agree(lambda: jax.jit(jax.grad(lambda size: study_of(size).mise.mean()))(1.0), 1e-2)
    agree(lambda: study_of(1.0, robust=True).mise)


def test_what_needs_double_says_so_and_says_how():
    with jax.enable_x64(False):
        smoother = igs.Smoother(SPACE, SITES)
        calls = [
            lambda: igs.tune(SPACE, SITES, BATCH[0]),
            lambda: igs.Smoother(SPACE, SITES, robust=True),
            lambda: jax.grad(lambda w: igs.fit(SPACE, SITES, BATCH[0], weights=w).edf)(
                np.ones(100)
            ),
            lambda: jax.vmap(smoother.fit)(BATCH).leverages(),
            smoother.trainable,
        ]
        for call in calls:
            with pytest.raises(RuntimeError, match=r"needs 64-bit floats.*jax\.enable_x64\(True\)"):
                call()


@slow
def test_a_penalty_that_was_tuned_in_double_serves_in_single():
    tuned = igs.tune(SPACE, SITES, BATCH[0])

    def program():
        smoother = igs.Smoother(tuned.space, tuned.sites, penalty=tuned.penalty)
        return results(eqx.filter_jit(eqx.filter_vmap(smoother.fit))(BATCH)), tuned.std(NEW)

    agree(program)


@slow
def test_a_new_process_keeps_its_setting():
    program = """
import jax, igs_jax as igs
shell = igs.shapes.quarter_cylinder()
points = shell.position(shell.sample(jax.random.key(0), 50))
noise = 0.1 * jax.random.normal(jax.random.key(1), (50,))
force = igs.fit(shell, points, 1 + noise).force().value
assert not jax.config.jax_enable_x64 and force.dtype == "float32" and abs(force[0] + 2) < 0.1
"""
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", program], check=True)


@pytest.mark.slow
def test_a_study_that_runs_in_double_keeps_the_order_of_its_covariates():
    wind, age = RANDOM.normal(size=(2, 100))
    options = {"robust": True, "covariates": {"wind": wind, "age": age}}
    options |= {"draw": lambda key, field: field + 3 * wind + 0.1 * jax.random.normal(key, (100,))}
    with jax.enable_x64(False):
        study = igs.monte_carlo(
            SPACE, SITES, cases.gentle, None, KEY, 2, statistic=lambda fit: fit.beta, **options
        )
    np.testing.assert_allclose(study.statistics, [[3, 0]] * 2, atol=0.1)
