"""Covariances, members of a batch, training, and what `tune` tells about its search."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import igs_jax as igs
from tests.common import CYLINDER, NEW, POINTS, SITES, SPACE, VALUES, close, design, penalty_matrix

DRIFT = 3 + np.random.default_rng(0).normal(size=100)
WAVE = np.sin(6 * POINTS[:, 0]) + 0.05 * DRIFT  # A curvature length suits it.


@pytest.mark.parametrize("kind", ["bayes", "frequentist"])
def test_covariances_match_the_dense_formula(kind):
    fit = igs.fit(SPACE, SITES, VALUES, covariates=DRIFT)
    rows = np.column_stack([design(SPACE, SITES), DRIFT - DRIFT.mean()])
    inverse = np.linalg.inv(rows.T @ rows + float(fit.lam) * np.pad(penalty_matrix(fit), (0, 1)))
    whole = fit.sigma2 * (inverse if kind == "bayes" else inverse @ rows.T @ rows @ inverse)
    close(fit.covariance(kind=kind), whole[:81, :81], 1e-7)
    for drift in (np.zeros(3), DRIFT[:3]):
        new = np.column_stack([design(SPACE, NEW), drift - DRIFT.mean()])
        close(fit.covariance(NEW, kind, drift), new @ whole @ new.T, 1e-7)


@pytest.mark.slow
def test_a_batchs_covariances_hold_its_errors():
    fits = jax.vmap(igs.Smoother(SPACE, SITES).fit)(np.stack([VALUES, 2 * VALUES]))
    close(jnp.diagonal(fits.covariance(NEW), axis1=1, axis2=2), fits.std(NEW) ** 2)


def test_the_design_matrix_of_the_gradient_matches_differences():
    parameters, step = np.array([[0.3, 0.2], [0.55, 0.9]]), 1e-6
    matrix = SPACE.design_matrix(igs.Sites(parameters), derivative=1)
    assert matrix.shape == (2, 3, 81)
    for shift in step * np.eye(2):
        ahead, behind = igs.Sites(parameters + shift), igs.Sites(parameters - shift)
        chord = CYLINDER.position(ahead) - CYLINDER.position(behind)
        change = design(SPACE, ahead) - design(SPACE, behind)
        close(np.einsum("md,mdk->mk", chord, matrix), change, 1e-6)
    normals = CYLINDER.normal(igs.Sites(parameters))
    close(np.einsum("md,mdk->mk", normals, matrix), np.zeros((2, 81)), 1e-10)
    with pytest.raises(ValueError, match="must be 0 or 1"):
        SPACE.design_matrix(NEW, derivative=2)


def test_a_batch_has_members_and_one_fit_has_none():
    smoother = igs.Smoother(SPACE, SITES)
    fits, alone = jax.vmap(smoother.fit)(np.stack([VALUES, 2 * VALUES])), smoother.fit(2 * VALUES)
    assert len(fits) == len(list(fits)) == 2 and len(fits[1:]) == 1 and fits and alone
    close(fits[-1].std(NEW), alone.std(NEW), 1e-6)
    close(fits[fits.sigma2 > fits.sigma2[0]].fitted[0], alone.fitted, 1e-6)
    close(jax.jit(lambda k: fits[k].sigma2)(1), alone.sigma2, 1e-6)
    assert "edf" in fits[0].summary()
    with pytest.raises(IndexError, match="has 2 fits"):
        fits[2]
    with pytest.raises(TypeError, match="one fit"):
        len(alone)


def test_trainable_picks_only_what_is_named():
    smoother = igs.Smoother(SPACE, SITES, penalty=igs.ThinPlate(0.3))

    def count(*names):
        chosen = eqx.filter(smoother, smoother.trainable(*names))
        return sum(leaf.size for leaf in jax.tree.leaves(chosen))

    assert count() == 2 and count("sites") == 200 and count("sites", "penalty") == 202
    assert count("space") == CYLINDER.control_points.size + CYLINDER.weights.size
    with pytest.raises(ValueError, match="takes only penalty, space, sites"):
        smoother.trainable("lam")


def test_adam_moves_the_penalty_and_not_the_sites():
    smoother = igs.Smoother(SPACE, SITES, penalty=igs.ThinPlate(0.3))
    parameters, rest = eqx.partition(smoother, smoother.trainable())
    gradient = jax.jit(jax.grad(lambda own: eqx.combine(own, rest).fit(WAVE).score))
    optimiser = optax.adam(0.1)
    state = optimiser.init(parameters)
    for _ in range(10):
        updates, state = optimiser.update(gradient(parameters), state)
        parameters = optax.apply_updates(parameters, updates)
    trained = eqx.combine(parameters, rest)
    fresh = igs.fit(SPACE, SITES, WAVE, penalty=trained.penalty)
    assert np.array_equal(trained.sites.parameters, SITES.parameters)
    close(trained.fit(WAVE).score, fresh.score)
    assert fresh.score < 0.9 * smoother.fit(WAVE).score


class NeuralPlate(igs.Penalty):
    network: eqx.nn.MLP

    def integrand(self, f, at):
        return jnp.exp(self.network(at.position)) * f.hessian.ravel()


@pytest.mark.slow
def test_a_penalty_may_hold_functions_as_a_network_does():
    plate = NeuralPlate(eqx.nn.MLP(3, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0)))
    smoother = igs.Smoother(SPACE, SITES, penalty=plate)
    parameters, rest = eqx.partition(smoother, smoother.trainable())
    trained = jax.grad(lambda own: eqx.combine(own, rest).fit(WAVE).score)(parameters)
    direct = eqx.filter_grad(lambda own: igs.fit(SPACE, SITES, WAVE, penalty=own).score)(plate)
    close(jax.tree.leaves(trained)[0], jax.tree.leaves(direct)[0], 1e-6)

    def fit(weights):
        return igs.fit(SPACE, SITES, WAVE, weights=weights, penalty=plate)

    fits = eqx.filter_vmap(fit)(np.stack([1 + WAVE**2, np.ones(100)]))
    close(fits.force().value[1], smoother.fit(WAVE).force().value, 1e-6)
    close(fits[1].fitted, smoother.fit(WAVE).fitted, 1e-6)


def test_the_objectives_names_say_what_each_entry_moves():
    objective = igs.Objective(SPACE, SITES, WAVE, penalty=igs.ThinPlate())
    assert objective.names[:3] == ("lam", "curvature_length", "stretch")
    assert len(objective.names) == len(objective.start)
    step = 0.1 * (np.array(objective.names) == "curvature_length")
    before, after = (objective.fit(objective.start + each).penalty for each in (0 * step, step))
    assert after.curvature_length != before.curvature_length and after.stretch == before.stretch


@pytest.mark.slow
def test_a_tight_tolerance_lets_differences_confirm_the_gradient_of_tune():
    def push(values):
        return igs.tune(SPACE, SITES, values, tolerance=1e-10).force().value[0]

    step = 1e-4 * np.random.default_rng(1).normal(size=100)
    close(jax.grad(push)(VALUES) @ step, (push(VALUES + step) - push(VALUES - step)) / 2, 1e-4)
    with pytest.raises(ValueError, match="tolerance must be a positive"):
        igs.tune(SPACE, SITES, VALUES, tolerance=0)
