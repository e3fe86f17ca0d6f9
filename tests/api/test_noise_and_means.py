"""A noise that varies over the surface, and the mean of any quantity."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import igs_jax as igs
from tests.common import NEW, POINTS, SITES, SPACE, VALUES, close, design, penalty_matrix, rms
from tests.internals import is_like_pressure, problem_of

RANDOM = np.random.default_rng(0)
MANY = igs.Sites(RANDOM.random((900, 2)))
TRUTH, SCORES = np.sin(3 * MANY.parameters[:, 1]), RANDOM.normal(size=900)
NOISE = 0.03 * 10 ** MANY.parameters[:, 0]
slow = pytest.mark.slow


def tune(values, **options):
    return igs.tune(
        SPACE, MANY, values, **{"penalty": igs.ThinPlate(), "noise": "varying"} | options
    )


def test_a_tenfold_noise_is_found_and_used(tmp_path):
    tune(TRUTH + NOISE * SCORES).save(tmp_path / "fit.npz")
    fit = igs.load(tmp_path / "fit.npz")
    assert rms(np.log(fit.noise(MANY) / NOISE)) < 0.1 and "Noise   " in fit.summary()
    new = TRUTH + NOISE * np.random.default_rng(1).normal(size=(20, 900))
    low, high = fit.prediction_interval(MANY)
    for end in (NOISE < 0.05, NOISE > 0.2):
        assert 0.91 < np.mean(((low < new) & (new < high))[:, end]) < 0.985
    spread = np.hypot(fit.std(MANY), fit.noise(MANY))
    predictive = stats.t(900 - float(fit.edf), fit.predict(MANY), spread)
    close(fit.log_density(MANY, new[0]), predictive.logpdf(new[0]))
    close(fit.noise(MANY) ** 2, fit.sigma2 / problem_of(fit).weights)


def test_a_constant_noise_stays_constant():
    varying, plain = (tune(TRUTH + 0.1 * SCORES, noise=each) for each in ("varying", "constant"))
    close(varying.fitted, plain.fitted)
    close(varying.noise(NEW), np.full(3, np.sqrt(plain.sigma2)))
    assert "constant, since" in varying.summary()


@slow
def test_a_robust_fit_judges_each_reading_by_its_own_noise():
    values, quiet = TRUTH + NOISE * SCORES, np.argmin(np.abs(NOISE - 0.04))
    values[quiet] += 0.35  # That is less than the noise of the loud end.
    fit = tune(values, robust=True, penalty=None)
    assert fit.outliers[quiet] and fit.outliers.sum() <= 4
    assert rms(np.log(fit.noise(MANY) / NOISE)) < 0.1


@slow
def test_a_varying_noise_with_weights_terms_and_a_gradient():
    weights, group = 1.0 + 3 * (np.arange(900) % 2), np.arange(900) % 7
    values = TRUTH + NOISE * SCORES * np.sqrt(2.5 / weights) + np.cos(group)
    options = {
        "weights": weights,
        "covariates": {"group": igs.RandomEffect(group)},
        "tolerance": 1e-10,
    }
    assert rms(np.log(tune(values, **options).noise(MANY) / NOISE)) < 0.1

    def noise(values):
        return tune(values, **options).noise(NEW).sum()

    step = 1e-4 * NOISE * SCORES
    close(jax.grad(noise)(values) @ step, (noise(values + step) - noise(values - step)) / 2, 1e-3)


def test_what_a_varying_noise_cannot_do_is_refused_by_name():
    refused = {"sigma": {"sigma": 0.1}, "the family Gamma": {"family": igs.families.Gamma()}}
    for name, options in refused.items():
        with pytest.raises(ValueError, match=f"{name} cannot be combined with a varying noise"):
            tune(TRUTH, **options)
    with pytest.raises(ValueError, match="several runs cannot be combined"):
        tune(np.ones((900, 2)))
    with pytest.raises(ValueError, match="must be 'constant' or 'varying'"):
        tune(TRUTH, noise=0.1)


def test_the_mean_is_the_integral_over_the_area_or_the_mean_of_the_predictions():
    drift = np.cos(np.arange(100.0))
    fit = igs.fit(SPACE, SITES, VALUES, covariates=drift)
    mean, total = fit.mean(), fit.integral()
    close([mean.value, mean.std], [total.value / np.pi, total.std / np.pi], 1e-5)
    close(fit.mean(covariates=[2.0]).value, mean.value + (2 - drift.mean()) * fit.beta[0])
    on_grid = fit.mean(NEW, drift[:3])
    expected = [
        fit.predict(NEW, drift[:3]).mean(),
        fit.covariance(NEW, covariates=drift[:3]).mean(),
    ]
    close([on_grid.value, on_grid.covariance], expected)


def sampled_means(fit, rows, hits):
    """The mean chance under the exact posterior, by Hamiltonian Monte Carlo in 200 chains."""
    random, root = np.random.default_rng(0), np.linalg.cholesky(fit.covariance())
    penalty, mode = float(fit.lam) * penalty_matrix(fit), np.asarray(fit.coefficients)

    def energy(z):
        c = mode + z @ root.T
        logits = c @ rows.T
        value = (np.logaddexp(0, logits) - hits * logits).sum(1) + (c @ penalty * c).sum(1) / 2
        return value, ((special.expit(logits) - hits) @ rows + c @ penalty) @ root

    z, means = np.zeros((200, len(mode))), []
    for _ in range(60):
        new, push = z, random.normal(size=z.shape)
        before = energy(z)[0] + (push**2).sum(1) / 2
        for _ in range(10):
            new = new + 0.075 * push
            push = push - 0.15 * energy(new)[1]
            new = new + 0.075 * push
        gain = before - energy(new)[0] - (push**2).sum(1) / 2
        z = np.where((np.log(random.random(200)) < gain)[:, None], new, z)
        means.append(special.expit((mode + z @ root.T) @ rows.T).mean(1))
    return np.array(means[20:])


@pytest.mark.slow
def test_a_probability_stays_within_what_one_can_be():
    corner = igs.Sites(SITES.parameters * [0.3, 1])  # Far from there, the logit is vague.
    hits = RANDOM.random(100) < special.expit(4 * (POINTS[:, 2] - 1))
    fit = igs.fit(SPACE, corner, hits, family=igs.families.Binomial(), lam=1e-2)
    chance, std = fit.predict(SITES, scale="response"), fit.std(SITES, scale="response")
    delta = chance * (1 - chance) * fit.std(SITES)
    assert delta.max() > 0.5
    close(std, np.minimum(delta, np.sqrt(chance * (1 - chance))))
    mean = fit.mean(corner, scale="response")
    # With no prior on the level, the posterior mean of the chances is the share of hits.
    close(mean.value, hits.mean(), 0.005)
    close(mean.std, sampled_means(fit, design(SPACE, corner), hits).std(), 0.1)
    low, high = fit.mean(scale="response").interval(0.9999)
    assert 0 < low < high < 1


def test_a_pressure_is_told_by_its_unit_or_its_name():
    pressures = [
        ("Cp", ""),
        ("p", ""),
        ("p_4", ""),
        ("static pressure", ""),
        ("x", "kPa"),
        ("dP", "-"),
    ]
    others = [
        ("temperature", ""),
        ("DO", ""),
        ("depth", ""),
        ("p", "mm"),
        ("pH", ""),
        ("present", ""),
    ]
    assert all(is_like_pressure(*each) for each in pressures)
    assert not any(is_like_pressure(*each) for each in others)


@slow
@pytest.mark.parametrize("name", ["NegativeBinomial", "Binomial", "Gamma", "Quantile"])
def test_the_default_tune_takes_every_family(name):
    field = 2 * np.sin(3 * POINTS[:, 0])
    family = getattr(igs.families, name)(*[20] * (name == "Binomial"))
    drawn = {"NegativeBinomial": igs.families.NegativeBinomial(10.0), "Quantile": None}.get(
        name, family
    )
    values = field + 0.1 * SCORES[:100]
    if drawn is not None:
        values = drawn.sample(jax.random.key(0), drawn.mean(jax.numpy.asarray(field)), 0.05)
    fit = igs.tune(SPACE, SITES, values, family=family)
    assert fit.ok and rms(fit.predict(SITES) - field) < 0.4 * field.std()
