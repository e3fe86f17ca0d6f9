"""Readings that are not Gaussian."""

import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import igs_jax as igs
from igs_jax import families
from tests.common import CYLINDER, NEW, SPACE, close, design, needs_mgcv, position, rms
from tests.internals import cases

RANDOM = np.random.default_rng(0)
SITES = igs.Sites(RANDOM.random((400, 2)))
POINTS = position(CYLINDER, SITES)
FIELD = cases.simulation_1(POINTS)
OFFSET = RANDOM.normal(0, 0.3, 400)
TRIALS = RANDOM.integers(1, 9, 400)
MEAN = np.exp(FIELD + OFFSET)
PSI = design(SPACE, SITES)
COUNTS = RANDOM.poisson(MEAN).astype(float)
SPREAD = RANDOM.poisson(MEAN * RANDOM.gamma(2, 1 / 2, 400)).astype(float)
CASES = {
    "poisson()": (families.Poisson(), COUNTS),
    "binomial()": (families.Binomial(TRIALS), RANDOM.binomial(TRIALS, MEAN / (1 + MEAN)) / TRIALS),
    "negbin(2)": (families.NegativeBinomial(2.0), SPREAD),
    "Gamma(link='log')": (families.Gamma(), MEAN * RANDOM.gamma(4, 1 / 4, 400)),
}
SCRIPT = """
suppressMessages(library(mgcv))
X <- as.matrix(read.table("X")); R <- unname(as.matrix(read.table("R"))); d <- read.table("d")
fit <- gam(d$V1 ~ X - 1 + offset(d$V2), weights = d$V3, family = {family},
           paraPen = list(X = list(R, sp = 0.01)), control = gam.control(epsilon = 1e-13))
cat(format(c(coef(fit), sum(fit$edf), fit$deviance, sqrt(diag(fit$Vp) / fit$sig2)), digits = 15))
"""


@pytest.fixture(scope="module")
def poisson():
    return igs.fit(SPACE, SITES, COUNTS, family=families.Poisson(), offset=OFFSET)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_at_a_fixed_lambda_the_fit_is_mgcvs(name, tmp_path):
    needs_mgcv()
    family, values = CASES[name]
    trials = TRIALS if name == "binomial()" else np.ones(400)
    tables = {"X": PSI, "R": SPACE.penalty_matrix(), "d": np.c_[values, OFFSET, trials]}
    for file, table in tables.items():
        np.savetxt(tmp_path / file, table)
    (tmp_path / "fit.R").write_text(SCRIPT.format(family=name))
    command = ["Rscript", "fit.R"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    coefficients, (edf, deviance), errors = np.split(
        np.array(output.stdout.split(), float), [81, 83]
    )
    fit = igs.fit(SPACE, SITES, values, family=family, offset=OFFSET, lam=0.01)
    close(fit.coefficients, coefficients, 1e-6)
    close(fit.edf, edf, 1e-6)
    close(np.sum(fit.deviance_residuals() ** 2), deviance, 1e-6)
    # At a corner, the field is one coefficient.
    close(fit.std(igs.Sites([[0.0, 0.0]])) / np.sqrt(fit.sigma2), errors[:1], 1e-6)


def laplace_loss(values, log_lam, theta=1e9):
    """−2 log of Laplace's approximation for counts, with dense algebra and SciPy's density."""
    penalty = np.exp(log_lam) * np.asarray(SPACE.penalty_matrix())
    coefficients = np.zeros(SPACE.dim)
    for _ in range(60):
        mean = np.exp(PSI @ coefficients + OFFSET)
        matrix = PSI.T * (mean / (1 + mean / theta)) @ PSI + penalty
        gradient = PSI.T @ ((values - mean) / (1 + mean / theta)) - penalty @ coefficients
        coefficients += np.linalg.solve(matrix, gradient) / 2
    density = stats.poisson(mean) if theta == 1e9 else stats.nbinom(theta, theta / (theta + mean))
    fit = -2 * density.logpmf(values).sum() + coefficients @ penalty @ coefficients
    return fit + np.linalg.slogdet(matrix)[1] - (SPACE.dim - 3) * log_lam


def test_lambda_maximises_laplaces_approximation(poisson):
    best = optimize.minimize_scalar(lambda at: laplace_loss(COUNTS, at), (-6, -3))
    assert poisson.lam == pytest.approx(np.exp(best.x), rel=1e-3) and poisson.sigma2 == 1
    assert rms(poisson.predict(SITES) - FIELD) < 0.35


@pytest.mark.slow
def test_the_negative_binomials_theta_is_estimated_with_lambda():
    fit = igs.fit(SPACE, SITES, SPREAD, family=families.NegativeBinomial(), offset=OFFSET)
    best = optimize.minimize(
        lambda at: laplace_loss(SPREAD, at[0], np.exp(at[1])), [-4, 1], method="Nelder-Mead"
    )
    close(np.log([fit.lam, fit.family.theta]), best.x, 1e-3)


@pytest.mark.slow
def test_deviance_gcv_is_least_at_its_lambda():
    def fit(lam):
        return igs.fit(
            SPACE, SITES, COUNTS, family=families.Poisson(), criterion=igs.GCV(), lam=lam
        )

    best = fit(None)
    close(best.score, 400 * np.sum(best.deviance_residuals() ** 2) / (400 - best.edf) ** 2)
    assert best.score < min(fit(best.lam * factor).score for factor in (0.95, 1.05))


@pytest.mark.slow
def test_gcv_does_not_collapse_onto_the_zeros():
    """On this basis, GCV's lowest score is at a λ near 0, which matches the zeros exactly."""
    space = igs.Space(CYLINDER, 3, (20, 20))
    truth = 2 * FIELD - 1
    counts = np.random.default_rng(4).poisson(np.exp(truth), (6, 400)).astype(float)

    def fits(criterion, lam=None):
        smoother = igs.Smoother(space, SITES, family=families.Poisson(), criterion=criterion)
        return jax.vmap(lambda values: smoother.fit(values, lam=lam))(counts)

    gcv, reml = fits(igs.GCV()), fits(igs.REML())
    assert (fits(igs.GCV(), 1e-9).score < gcv.score).all()
    fell_back = np.asarray(gcv.status == igs.Status.NO_MINIMUM)
    assert fell_back.any() and (gcv.status[~fell_back] == igs.Status.OK).all()
    assert not fell_back.all()
    close(gcv.lam[fell_back], reml.lam[fell_back], 1e-4)
    assert rms(gcv.predict(SITES) - truth) < 1.2 * rms(reml.predict(SITES) - truth)
    with pytest.warns(UserWarning, match="REML chose λ"):
        igs.fit(space, SITES, counts[fell_back][0], family=families.Poisson(), criterion=igs.GCV())


def test_both_scales_and_saving(poisson, tmp_path):
    field, error = poisson.predict(NEW), poisson.std(NEW)
    poisson.save(tmp_path / "fit.npz")
    for fit in (poisson, igs.load(tmp_path / "fit.npz")):
        close(fit.predict(SITES, scale="response", offset=OFFSET), poisson.fitted)
        close(fit.std(NEW, scale="response"), np.exp(field) * error)
        close(fit.interval(NEW, scale="response")[1], np.exp(field + 1.959964 * error), 1e-6)
        close(fit.residuals, COUNTS - poisson.fitted)
        close(fit.leverages().sum(), poisson.edf)
        assert fit.summary() == poisson.summary() and "Poisson" in fit.summary()


@pytest.mark.slow
def test_a_batch_under_jit_names_each_members_fault(poisson):
    smoother = igs.Smoother(SPACE, SITES, family=families.Poisson(), offset=OFFSET)
    batch = np.stack([COUNTS, COUNTS - 1, 0 * COUNTS, COUNTS * np.nan])
    fits = jax.jit(jax.vmap(smoother.fit))(batch)
    names = [igs.Status(status).name for status in fits.status.tolist()]
    assert names == ["OK", "OUT_OF_RANGE", "ALL_ZERO", "BAD_VALUES"]
    close(fits.predict(NEW)[0], poisson.predict(NEW), 1e-5)
    assert np.isnan(fits.coefficients[1:]).all()


@pytest.mark.slow
def test_gradients_pass_through_the_mode_and_lambda():
    def outputs(inputs):
        values, offset, length = inputs
        options = {"family": families.Poisson(), "offset": offset, "penalty": igs.ThinPlate(length)}
        fit = igs.fit(SPACE, SITES, values, **options)
        return jnp.stack([fit.predict(NEW)[0], fit.std(NEW)[0], jnp.log(fit.lam)])

    inputs = (COUNTS, OFFSET, 0.3)
    direction = ((COUNTS > 0) * RANDOM.normal(size=400), RANDOM.normal(size=400), 0.5)
    rows = jax.jit(jax.jacrev(outputs))(inputs)
    ends = [
        outputs(jax.tree.map(lambda a, b, h=h: a + h * b, inputs, direction)) for h in (1e-3, -1e-3)
    ]
    derivative = sum(np.dot(row, change) for row, change in zip(rows, direction))
    np.testing.assert_allclose(derivative, (ends[0] - ends[1]) / 2e-3, rtol=5e-3)


def test_counts_that_vary_too_much_for_poisson_get_a_note():
    def fit(values):
        return igs.fit(SPACE, SITES, values, family=families.Poisson(), offset=OFFSET)

    assert "vary" not in fit(COUNTS).summary()
    counts = np.random.default_rng(1).negative_binomial(1, 1 / (1 + 3 * MEAN))
    with pytest.warns(UserWarning, match="times as much as Poisson expects"):
        spread = fit(counts)
    pearson = np.sum((counts - spread.fitted) ** 2 / spread.fitted) / (400 - spread.edf)
    assert f"vary {pearson:.1f} times as much" in spread.summary()


@pytest.mark.slow
def test_values_that_no_fit_can_come_from_are_named():
    def fit(values, family):
        return igs.fit(SPACE, SITES, values, family=family, offset=OFFSET)

    with pytest.raises(ValueError, match="index 3 is -1, which the family Poisson does not allow"):
        fit(np.where(np.arange(400) == 3, -1, COUNTS), families.Poisson())
    with pytest.raises(ValueError, match="proportions must lie from 0 to 1"):
        fit(COUNTS, families.Binomial())
    with pytest.raises(ValueError, match="all zero"):
        fit(0 * COUNTS, families.Poisson())
    with pytest.raises(ValueError, match="Perfect separation"):
        fit(POINTS[:, 2] > 1, families.Binomial())
    with pytest.warns(UserWarning, match="all but perfect separation"):
        fit((POINTS[:, 2] - 1) ** 2 + (POINTS[:, 0] - 0.6) ** 2 < 0.2, families.Binomial())


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"robust": True}, "robust"),
        ({"criterion": igs.CrossValidation()}, "CrossValidation"),
        ({"criterion": igs.GCV()}, "GCV"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(options, name):
    with pytest.raises(ValueError, match=f"NegativeBinomial cannot be combined with .*{name}"):
        igs.fit(SPACE, SITES, COUNTS, family=families.NegativeBinomial(), **options)


@pytest.mark.slow
def test_a_quantile_has_its_share_of_new_readings_under_it():
    random = np.random.default_rng(1)
    new = igs.Sites(random.random((5000, 2)))
    truth = cases.simulation_1(position(CYLINDER, new))
    shares = []
    for _ in range(6):
        values = FIELD + 0.3 * random.normal(size=400)
        fit = igs.fit(SPACE, SITES, values, family=families.Quantile(0.9))
        shares.append(np.mean(truth + 0.3 * random.normal(size=5000) < fit.predict(new)))
    assert 0.88 < np.mean(shares) < 0.92


@pytest.mark.slow
def test_covariates_a_boundary_and_the_banded_solver_reach_the_mode():
    columns = np.random.default_rng(2).normal(3, 1, (400, 1))
    options = {"covariates": columns, "boundary": igs.Boundary(0.5, edges="v0"), "solver": "banded"}
    fit = igs.fit(SPACE, SITES, COUNTS, family=families.Poisson(), lam=0.01, **options)
    close(fit.predict(igs.Sites([[0.3, 0.0]]), [0.0]), [0.5], 1e-5)
    close(np.exp(fit.predict(SITES, columns)), fit.fitted)
    # Away from the held edge, the score balances the penalty.
    free = np.arange(SPACE.dim) % 9 > 0
    pull = 0.01 * SPACE.penalty_matrix() @ (fit.coefficients - columns.mean() * fit.beta[0])
    close((PSI.T @ fit.residuals)[free], pull[free], 1e-5)
    assert abs(columns[:, 0] @ fit.residuals) < 1e-6


@pytest.mark.slow
def test_tune_sharpens_a_front_of_counts_and_is_saved(tmp_path):
    truth = 1.5 + 1.5 * cases.front(POINTS)
    counts = np.random.default_rng(3).poisson(np.exp(truth))
    tuned = igs.tune(CYLINDER, SITES, counts, family=families.Poisson())
    plain = igs.fit(tuned.space, SITES, counts, family=families.Poisson())
    assert rms(tuned.predict(SITES) - truth) < 0.85 * rms(plain.predict(SITES) - truth)
    tuned.save(tmp_path / "fit.npz")
    close(igs.load(tmp_path / "fit.npz").std(NEW), tuned.std(NEW), 1e-6)


@pytest.mark.slow
def test_monte_carlo_draws_from_the_family():
    def truth(points):
        return 1 + cases.gentle(points)

    study = igs.monte_carlo(
        SPACE, SITES, truth, None, jax.random.key(0), 40, family=families.Poisson()
    )
    assert 0.9 < study.coverage.mean() <= 1 and np.abs(study.bias).mean() < 0.04


@pytest.mark.parametrize("family", [each for each, _ in CASES.values()])
def test_draws_have_the_familys_mean_and_variance(family):
    mean = jnp.full(400, 0.4)
    scale = family.scale or 0.25
    draws = jax.vmap(lambda key: family.sample(key, mean, scale))(
        jax.random.split(jax.random.key(0), 100)
    )
    trials = getattr(family, "trials", 1)
    close(draws.mean(), 0.4, 0.03)
    close(np.mean((draws - 0.4) ** 2 * trials), scale * family.variance(mean)[0], 0.05)
