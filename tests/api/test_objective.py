"""What `tune` minimises, and options that combine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import igs_jax as igs
from tests.common import NEW, POINTS, SITES, SPACE, VALUES, close, design, penalty_matrix, rms
from tests.internals import problem_of

F = igs.families
RANDOM = np.random.default_rng(0)
FIELD = 2 + np.sin(6 * POINTS[:, 0])
COUNTS = RANDOM.poisson(np.exp(FIELD)[:, None], (100, 4)).astype(float)


def by_scipy(objective):
    found = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(objective)), objective.start, jac=True, method="L-BFGS-B"
    )
    return objective.fit(found.x)


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": igs.ThinPlate()},
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"penalty": igs.ThinPlate(), "criterion": igs.GCV()}, marks=pytest.mark.slow),
        pytest.param({"penalty": igs.ThinPlate(), "robust": True}, marks=pytest.mark.slow),
    ],
)
def test_scipy_finds_tunes_fit(options):
    own = igs.tune(SPACE, SITES, VALUES, **options)
    theirs = by_scipy(igs.Objective(SPACE, SITES, VALUES, **options))
    assert np.abs((theirs.predict(NEW) - own.predict(NEW)) / own.std(NEW)).max() < 0.05
    close(theirs.std(NEW), own.std(NEW), 0.02)


class Tension(igs.Penalty):
    log_tension: jax.Array

    def integrand(self, f, at):
        return jnp.concatenate([f.hessian.ravel(), jnp.exp(self.log_tension / 2) * f.slope])

    def log_prior(self):
        return -0.5 * ((self.log_tension - 3.0) / 0.1) ** 2


@pytest.mark.slow
def test_the_objective_is_the_negative_log_posterior_with_a_users_prior():
    objective = igs.Objective(SPACE, SITES, VALUES, penalty=Tension(jnp.array(1.0)))
    psi = design(SPACE, SITES)

    def by_hand(theta):
        """With the constant and σ integrated out, and flat priors on it and on log σ."""
        fit = objective.fit(theta)
        roughness = float(fit.lam) * penalty_matrix(fit)
        matrix = psi.T @ psi + roughness
        squares = VALUES @ VALUES - VALUES @ psi @ np.linalg.solve(matrix, psi.T @ VALUES)
        ratio = np.linalg.slogdet(matrix)[1] - np.log(np.linalg.eigvalsh(roughness)[1:]).sum()
        return (99 * np.log(squares) + ratio) / 2 - fit.penalty.log_prior()

    first, second = objective.start, objective.start + np.array([0.5, 1.9])
    assert abs(objective(second) - objective(first) - by_hand(second) + by_hand(first)) < 0.01
    tuned = igs.tune(SPACE, SITES, VALUES, penalty=Tension(jnp.array(1.0)))
    assert abs(tuned.penalty.log_tension - 3) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [igs.ThinPlate(), None])
def test_a_start_halves_the_steps(penalty):
    first = igs.tune(SPACE, SITES, VALUES, penalty=penalty)
    changed = VALUES + 0.01 * np.random.default_rng(1).normal(size=100)
    cold, warm = (igs.tune(SPACE, SITES, changed, penalty=penalty, start=s) for s in (None, first))
    assert warm.tuning.converged and warm.tuning.steps <= cold.tuning.steps / 2
    assert np.abs((warm.predict(NEW) - cold.predict(NEW)) / cold.std(NEW)).max() < 0.1
    with pytest.raises(ValueError, match="one fit that tune made"):
        igs.tune(SPACE, SITES, VALUES, start=igs.fit(SPACE, SITES, VALUES))


@pytest.mark.slow
def test_a_familys_cross_validation_is_close_to_refitting():
    groups, counts = np.arange(100) % 20, COUNTS[:, 0]
    options = {"family": F.Poisson(), "lam": 0.01}
    fit = igs.fit(SPACE, SITES, counts, criterion=igs.CrossValidation(groups), **options)
    deviance = 0
    for group in range(20):
        # Weights are scaled to a mean of 1 over the rows in use, which leaves these at 1.
        without = igs.fit(SPACE, SITES, counts, weights=groups != group, **options)
        deviance += (
            F.Poisson().deviance(jnp.array(counts), jnp.log(without.fitted))[groups == group].sum()
        )
    close(fit.score, deviance / 100, 0.02)


@pytest.mark.slow
def test_a_family_chooses_lambda_by_cross_validation():
    fit = igs.fit(SPACE, SITES, COUNTS[:, 0], family=F.Poisson(), criterion=igs.CrossValidation())
    options = {"family": F.Poisson(), "criterion": igs.CrossValidation()}
    others = [igs.score(SPACE, SITES, COUNTS[:, 0], k * fit.lam, **options) for k in (0.5, 2)]
    assert fit.score < min(others)
    by_reml = igs.fit(SPACE, SITES, COUNTS[:, 0], family=F.Poisson())
    assert rms(fit.predict(SITES) - FIELD) < 1.1 * rms(by_reml.predict(SITES) - FIELD)


@pytest.mark.slow
def test_runs_of_counts_share_a_penalty():
    runs = COUNTS.copy()
    runs[5, 1] = np.nan
    with pytest.warns(UserWarning, match="1 NaN values"):
        fits = igs.tune(SPACE, SITES, runs, family=F.Poisson(), penalty=igs.ThinPlate())
    penalty = jax.tree.map(lambda leaf: leaf[0], fits).penalty
    alone = igs.fit(SPACE, SITES, runs[:, 2], family=F.Poisson(), penalty=penalty)
    close(fits.predict(NEW)[2], alone.predict(NEW), 1e-6)
    plain = [igs.fit(SPACE, SITES, run, family=F.Poisson()).predict(SITES) for run in COUNTS.T]
    assert rms(fits.predict(SITES) - FIELD) < 0.9 * rms(np.array(plain) - FIELD)


@pytest.mark.slow
def test_runs_share_a_penalty_robustly_or_by_cross_validation():
    runs = FIELD[:, None] + 0.05 * np.random.default_rng(2).normal(size=(100, 3))
    options = {"penalty": igs.ThinPlate(), "criterion": igs.CrossValidation()}
    fits = igs.tune(SPACE, SITES, runs, **options)
    assert fits.score.mean() < 0.9 * fits.tuning.initial_score.mean()
    runs[44, 1] += 3
    fits = igs.tune(SPACE, SITES, runs, robust=True)
    assert fits.outliers[1, 44] and rms(fits.predict(SITES) - FIELD) < 0.04


@pytest.mark.slow
def test_averages_on_the_banded_solver_and_in_a_study():
    cover = igs.Sites(np.random.default_rng(3).random((1500, 2)))
    tile = (cover.parameters * [12, 4]).astype(int) @ [4, 1]
    averages, space = igs.Averages(cover, tile), igs.Space(SPACE.geometry, 3, (24, 7))

    def truth(points):
        return jnp.sin(6 * points[:, 0])

    means = np.bincount(tile, truth(space.geometry.position(cover))) / np.bincount(tile)
    banded, dense = (
        igs.fit(space, averages, means, lam=1e-4, solver=s) for s in ("banded", "auto")
    )
    assert len(problem_of(banded).system.solver.gram.diagonal) > 2
    close([banded.predict(NEW), banded.std(NEW)], [dense.predict(NEW), dense.std(NEW)], 1e-7)
    close(banded.leverages(), dense.leverages(), 1e-7)
    study = igs.monte_carlo(space, averages, truth, 0.0, jax.random.key(0), 2, at=NEW, lam=1e-4)
    close(study.mean, dense.predict(NEW), 1e-7)


@pytest.mark.slow
def test_a_study_of_a_quantile_is_about_that_quantile():
    sites = igs.Sites(np.random.default_rng(4).random((600, 2)))
    options = {"family": F.Quantile(0.9)}
    study = igs.monte_carlo(SPACE, sites, lambda x: x[:, 0], 0.1, jax.random.key(0), 8, **options)
    assert abs(study.bias.mean()) < 0.02
