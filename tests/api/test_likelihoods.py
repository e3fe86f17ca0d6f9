"""A known noise, the marginal likelihood and predictive densities, against dense formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, special, stats

import igs_jax as igs
from tests.common import NEW, POINTS, SITES, SPACE, VALUES, close, design, flat_patch, rms
from tests.internals import options_of

F = igs.families
RANDOM = np.random.default_rng(0)
SIGMA = RANDOM.uniform(0.08, 0.25, 100)
TRUTH = np.sin(4 * POINTS[:, 0]) + 0.3 * POINTS[:, 2]
NOISY = TRUTH + SIGMA * RANDOM.normal(size=100)
PSI, ROUGHNESS = design(SPACE, SITES), np.asarray(SPACE.penalty_matrix())
# On a plane, the thin plate leaves exactly the three linear functions free.
PLANE = igs.Space(flat_patch((0, 1), (0, 1)), 3, (9, 9))
LINEAR = np.column_stack([np.ones(100), SITES.parameters])
slow = pytest.mark.slow


def dense_fit(lam, sigma=SIGMA):
    gram = PSI.T @ (PSI / sigma[:, None] ** 2)
    inverse = np.linalg.inv(gram + lam * ROUGHNESS)
    coefficients = inverse @ PSI.T @ (NOISY / sigma**2)
    chi2 = np.sum(((NOISY - PSI @ coefficients) / sigma) ** 2)
    return coefficients, inverse, (chi2 + 2 * np.trace(inverse @ gram)) / 100


@pytest.mark.parametrize("solver", ["auto", pytest.param("banded", marks=slow)])
def test_a_known_noise_gives_mallows_cp_and_normal_intervals(solver, tmp_path):
    igs.fit(SPACE, SITES, NOISY, sigma=SIGMA, solver=solver).save(tmp_path / "fit.npz")
    fit = igs.load(tmp_path / "fit.npz")
    best = optimize.minimize_scalar(lambda log: dense_fit(np.exp(log))[2], (-4, 0), tol=1e-10)
    coefficients, inverse, cp = dense_fit(np.exp(best.x))
    close([fit.lam, fit.score, fit.sigma2], [np.exp(best.x), cp, 1 / np.mean(SIGMA**-2)], 1e-5)
    rows = design(SPACE, NEW)
    std = np.sqrt(np.diag(rows @ inverse @ rows.T))
    close(fit.interval(NEW)[1], rows @ coefficients + stats.norm.ppf(0.975) * std, 1e-5)
    predictive = stats.norm(rows @ coefficients, np.hypot(std, 0.3))
    close(fit.prediction_interval(NEW, sigma=0.3)[0], predictive.ppf(0.025), 1e-5)
    close(fit.log_density(NEW, np.ones(3), sigma=0.3), predictive.logpdf(1.0), 1e-5)
    assert 0.8 < rms(fit.standardized_residuals()) < 1.2 and "Cp score" in fit.summary()


def test_with_a_known_noise_errors_need_no_readings_and_a_reading_fades_away():
    smoother = igs.Smoother(SPACE, SITES, sigma=SIGMA)
    close(smoother.fit(np.zeros(100), 0.1).std(NEW), smoother.fit(NOISY, 0.1).std(NEW))
    faint, gone = (
        igs.fit(SPACE, SITES, NOISY, sigma=np.where(np.arange(100) < 30, size, SIGMA))
        for size in (1e5, np.inf)
    )
    close([faint.lam, faint.edf], [gone.lam, gone.edf], 1e-6)
    close([faint.predict(NEW), faint.std(NEW)], [gone.predict(NEW), gone.std(NEW)], 1e-6)


def test_a_wrong_sigma_is_refused_or_warned_of():
    with pytest.raises(ValueError, match="at index 3 is 0"):
        igs.fit(SPACE, SITES, NOISY, sigma=SIGMA * (np.arange(100) != 3))
    with pytest.raises(ValueError, match="Poisson cannot be combined with sigma"):
        igs.fit(SPACE, SITES, np.ones(100), sigma=1.0, family=F.Poisson())
    with pytest.raises(ValueError, match="along cannot be combined with sigma"):
        igs.tune(SPACE, SITES, np.ones((100, 2)), sigma=1.0, along=[0, 1])
    with pytest.warns(UserWarning, match="times as large as sigma says"):
        igs.fit(SPACE, SITES, NOISY, sigma=1e-4)
    twice = np.append(np.arange(99), 0)
    with pytest.warns(UserWarning, match="1 of the rows repeat"):
        igs.fit(SPACE, SITES[twice], NOISY[twice], sigma=SIGMA[twice])


@slow
def test_a_known_noise_under_transforms_in_single_precision_and_with_outliers():
    def error(sigma):
        fit = igs.fit(SPACE, SITES, NOISY, sigma=sigma)
        return fit.force().std[0], fit.status

    step = 1e-5 * SIGMA * np.cos(np.arange(100))
    change = (error(SIGMA + step)[0] - error(SIGMA - step)[0]) / 2
    close(jax.grad(error, has_aux=True)(SIGMA)[0] @ step, change, 1e-4)
    statuses = jax.vmap(error)(np.array([0.1, 0.0, -1.0, np.nan]))[1]
    assert statuses.tolist() == [0, *[igs.Status.BAD_WEIGHTS] * 3]
    for criterion in (None, igs.REML()):
        double = igs.Smoother(SPACE, SITES, sigma=1e-3 * SIGMA, criterion=criterion)
        pair = [each.fit(1e-3 * NOISY) for each in (double.astype(jnp.float32), double)]
        close(*([fit.lam, fit.score, fit.sigma2, fit.std(NEW)[0]] for fit in pair), 2e-3)
    spiked = NOISY + 3 * (np.arange(100) == 44)
    robust = igs.fit(SPACE, SITES, spiked, sigma=SIGMA, robust=True)
    assert np.flatnonzero(robust.outliers).tolist() == [44]


@slow
def test_tune_takes_a_known_noise_for_one_run_and_for_several():
    for sigma in (SIGMA, 1e-2 * SIGMA):
        values = TRUTH[:, None] + sigma[:, None] * np.random.default_rng(1).normal(size=(100, 3))
        one, runs = (igs.tune(SPACE, SITES, each, sigma=sigma) for each in (values[:, 0], values))
        close([one.sigma2, runs.sigma2[2]], [1 / np.mean(sigma**-2)] * 2)
        for fit in (one, runs[1]):
            assert 0.4 < rms((fit.predict(SITES) - TRUTH) / fit.std(SITES)) < 1.3


def contrasts_density(fit, values, variances, free):
    """The normal density of orthonormal contrasts, with the scale at its best if it is unknown."""
    psi = design(fit.space, SITES)
    prior = np.linalg.pinv(float(fit.lam) * fit.space.penalty_matrix(fit.penalty), 1e-12, True)
    contrasts = linalg.null_space(free.T)
    covariance = contrasts.T @ (psi @ prior @ psi.T + np.diag(variances)) @ contrasts
    seen = contrasts.T @ values
    if not options_of(fit).knows_noise:
        covariance *= seen @ np.linalg.solve(covariance, seen) / len(seen)
    return stats.multivariate_normal(cov=covariance).logpdf(seen)


@pytest.mark.parametrize(
    ("options", "variances"),
    [
        ({"weights": SIGMA**-2}, SIGMA**2 * np.mean(SIGMA**-2)),
        pytest.param({"sigma": SIGMA, "criterion": igs.REML()}, SIGMA**2, marks=slow),
        pytest.param({"covariates": SIGMA, "solver": "banded"}, np.ones(100), marks=slow),
    ],
)
def test_the_log_likelihood_is_the_density_of_the_contrasts(options, variances):
    fit = igs.fit(PLANE, SITES, NOISY, **options)
    free = np.column_stack([LINEAR, SIGMA]) if "covariates" in options else LINEAR
    assert abs(fit.log_likelihood - contrasts_density(fit, NOISY, variances, free)) < 1e-4
    if "criterion" in options:
        others = [igs.fit(PLANE, SITES, NOISY, lam=k * fit.lam, **options) for k in (0.98, 1.02)]
        assert all(other.log_likelihood < fit.log_likelihood for other in others)


@slow
def test_the_log_likelihood_of_a_tuned_fit_with_a_covariate():
    fit = igs.tune(SPACE, SITES, NOISY, weights=SIGMA**-2, covariates=SIGMA)
    variances, free = SIGMA**2 * np.mean(SIGMA**-2), np.column_stack([np.ones(100), SIGMA])
    assert abs(fit.log_likelihood - contrasts_density(fit, NOISY, variances, free)) < 1e-3


@slow
def test_the_likelihood_and_the_density_go_through_transforms():
    def both(weights, values=NOISY):
        fit = igs.fit(PLANE, SITES, values, weights=weights)
        return jnp.stack([fit.log_likelihood, fit.log_density(NEW, np.ones(3)).sum()])

    weights, step = SIGMA**-2, 1e-4 * np.cos(np.arange(100))
    change = (both(weights + step) - both(weights - step)) / 2
    close(list(jax.jit(jax.jacrev(both))(weights) @ step), list(change), 1e-4)
    fits = jax.vmap(igs.Smoother(PLANE, SITES, weights=weights).fit)(np.stack([VALUES, NOISY]))
    close(fits.log_likelihood[1], both(weights)[0])


def test_the_log_density_is_students_behind_the_prediction_interval():
    fit = igs.fit(SPACE, SITES, VALUES)
    spread = np.sqrt(fit.std(NEW) ** 2 + fit.sigma2)
    predictive = stats.t(100 - float(fit.edf), fit.predict(NEW), spread)
    close(fit.log_density(NEW, [0.0, 1.0, 2.0]), predictive.logpdf([0, 1, 2]))
    close(fit.prediction_interval(NEW)[1], predictive.ppf(0.975))
    with pytest.raises(ValueError, match=r"values has shape \(2,\), but the points need \(3,\)"):
        fit.log_density(NEW, [0.0, 1.0])
    with pytest.raises(ValueError, match="needs the new readings' too"):
        igs.fit(SPACE, SITES, VALUES, covariates=SIGMA).log_density(NEW, np.ones(3))


TRIALS = RANDOM.integers(3, 30, 100)
FAMILIES = {
    "Poisson": (F.Poisson(), lambda y, f, fit, n: stats.poisson.logpmf(y, np.exp(f))),
    "Binomial": (
        F.Binomial(TRIALS),
        lambda y, f, fit, n: stats.binom.logpmf(np.round(y * n), n, special.expit(f)),
    ),
    "NegativeBinomial": (
        F.NegativeBinomial(4.0),
        lambda y, f, fit, n: stats.nbinom.logpmf(y, 4, 4 / (4 + np.exp(f))),
    ),
    "Gamma": (
        F.Gamma(),
        lambda y, f, fit, n: stats.gamma.logpdf(y, 1 / fit.sigma2, scale=np.exp(f) * fit.sigma2),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name if name == "Poisson" else pytest.param(name, marks=slow) for name in FAMILIES]
)
def test_a_familys_likelihood_and_density_match_scipys(name, tmp_path):
    family, log_density = FAMILIES[name]
    values = np.asarray(family.sample(jax.random.key(0), family.mean(jnp.array(TRUTH)), 0.1))
    used = np.arange(100) != 7
    igs.fit(PLANE, SITES, values, family=family, weights=used).save(tmp_path / "fit.npz")
    fit = igs.load(tmp_path / "fit.npz")
    psi, mode, scale = design(PLANE, SITES)[used], np.asarray(fit.coefficients), float(fit.sigma2)
    prior = float(fit.lam) * np.asarray(PLANE.penalty_matrix()) / scale
    below, at, above = (
        log_density(values[used], psi @ mode + step, fit, TRIALS[used]) for step in (-1e-3, 0, 1e-3)
    )
    hessian = psi.T @ ((2 * at - below - above)[:, None] / 1e-6 * psi) + prior
    precisions, modes = np.linalg.eigh(prior)
    free = psi @ modes[:, :3]
    logdets = np.linalg.slogdet(hessian)[1] - np.log(precisions[3:]).sum()
    logdets -= np.linalg.slogdet(free.T @ free)[1] + 3 * np.log(2 * np.pi)
    assert abs(fit.log_likelihood - (at.sum() - (mode @ prior @ mode + logdets) / 2)) < 1e-3

    new = np.array([0.0, 0.5, 1.0]) if name == "Binomial" else np.array([1.0, 3.0, 40.0])
    found = fit.log_density(NEW, new, **({"trials": 4} if name == "Binomial" else {}))
    for value, mean, std, ours in zip(new, fit.predict(NEW), fit.std(NEW), found):
        grid = float(mean) + float(std) * np.linspace(-20, 20, 4001)
        joint = np.exp(log_density(value, grid, fit, 4)) * stats.norm.pdf(grid, mean, std)
        assert abs(ours - np.log(integrate.simpson(joint, x=grid))) < 1e-6
