"""Single precision, against double."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import igs_jax as igs
from tests.common import NEW, POINTS, SITES, SPACE, VALUES, close

SIGNAL = np.sin(5 * POINTS[:, 0]) * np.cos(POINTS[:, 2])
NOISE = np.random.default_rng(0).normal(size=(2000, 100))
slow = pytest.mark.slow


def both(**options):
    double = igs.Smoother(SPACE, SITES, **options)
    return double, double.astype(jnp.float32)


@pytest.mark.parametrize(
    ("level", "signal", "noise"),
    [(0, 1, 0.1), (101325, 100, 2), (0, 1, 1e-3), (0, 0, 1), (0, 1e-12, 1e-13), (0, 1e14, 1e13)],
)
def test_fitted_values_are_within_a_hundredth_of_the_noise(level, signal, noise):
    values = level + signal * SIGNAL + noise * NOISE
    double, single = (jax.vmap(each.fit)(values) for each in both())
    assert single.fitted.dtype == single.lam.dtype == np.float32 and single.ok.all()
    errors = np.abs(single.fitted - double.fitted).max(axis=1)
    assert np.mean(errors < 0.01 * noise) >= 0.999
    assert np.median(np.abs(single.sigma2 / double.sigma2 - 1)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"criterion": igs.REML(), "weights": np.arange(100) % 4, "covariates": NOISE[0]},
        pytest.param({"solver": "banded", "offset": NOISE[1]}, marks=slow),
        pytest.param({"weights": np.arange(100) % 3 == 0}, marks=slow),
    ],
)
def test_a_single_fit_has_all_of_a_fits_methods(options, tmp_path):
    double, single = (each.fit(VALUES) for each in both(**options))
    for name in ("lam", "edf", "score", "coefficients", "fitted", "residuals"):
        close(getattr(single, name), getattr(double, name), 2e-3)
    close(single.std(NEW), double.std(NEW), 1e-3)
    close(single.force().value, double.force().value, 1e-3)
    close(single.leverages(), double.leverages(), 1e-3)
    single.save(tmp_path / "fit.npz")
    close(igs.load(tmp_path / "fit.npz").predict(NEW), single.predict(NEW))
    assert "edf" in single.summary()


@pytest.mark.slow
def test_a_batch_and_its_gradient_multiply_only_in_full_single_precision():
    def loss(smoother, values):
        return (jax.vmap(smoother.fit)(values).fitted ** 2).sum()

    double, single = both()
    values = (SIGNAL + 0.1 * NOISE[:7]).astype(np.float32)
    gradient = jax.jit(jax.grad(lambda values: loss(single, values)))
    products = [line for line in gradient.lower(values).as_text().splitlines() if "dot_gen" in line]
    assert products and all("HIGHEST" in line and "f64" not in line for line in products)
    close(gradient(values), jax.grad(lambda at: loss(double, at))(values.astype(float)), 1e-3)


@slow
def test_a_single_smoother_can_be_trained_and_studied():
    gradients = [
        eqx.filter_grad(lambda model: model.fit(VALUES).edf)(each).penalty.curvature_length
        for each in both(penalty=igs.ThinPlate(0.5))
    ]
    close(*gradients, 1e-4)
    arguments = (SPACE, SITES, lambda x: jnp.sin(5 * x[:, 0]), 0.1, jax.random.key(0), 50)
    double, single = (igs.monte_carlo(*arguments, dtype=each) for each in (float, jnp.float32))
    assert single.lam.dtype == np.float32
    close(single.mise, double.mise, 1e-3)
    close(single.coverage, double.coverage, 0.03)


@pytest.mark.slow
def test_bad_and_constant_members_leave_the_others_alone():
    values = np.stack([VALUES, np.full(100, 7.0), np.where(np.arange(100) == 3, np.nan, VALUES)])
    fits = jax.vmap(both()[1].fit)(values)
    assert fits.ok.tolist() == [True, True, False]
    close(fits.fitted[1], 7.0, 1e-7)


def test_what_single_precision_cannot_do_is_refused_by_name():
    for name, options in {
        "robust": {"robust": True},
        "another criterion": {"criterion": igs.CrossValidation()},
    }.items():
        with pytest.raises(ValueError, match=f"float32 cannot be combined with {name}"):
            both(**options)
    with pytest.raises(ValueError, match="must be float32 or float64"):
        both()[0].astype(jnp.float16)
