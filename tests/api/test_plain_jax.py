"""The library, used as any JAX user would use one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import igs_jax as igs
from tests.common import CYLINDER, NEW, POINTS, SITES, SPACE, VALUES, close, flat_patch
from tests.internals import Static, problem_of

RUNS = VALUES + 0.1 * np.random.default_rng(0).normal(size=(4, 100))
INNER = igs.Sites(0.05 + 0.9 * SITES.parameters)


def trained(module, loss, optimiser):
    parameters = eqx.filter(module, eqx.is_inexact_array)
    gradient = eqx.filter_jit(eqx.filter_grad(loss))(module)
    updates, _ = optimiser.update(gradient, optimiser.init(parameters), parameters)
    return eqx.apply_updates(module, updates), gradient


@pytest.mark.slow
def test_a_trained_smoother_equals_a_fresh_fit():
    smoother = igs.Smoother(SPACE, INNER, penalty=igs.ThinPlate(0.3))
    moved, gradient = trained(smoother, lambda s: s.fit(VALUES).score, optax.adam(1e-2))
    fresh = igs.fit(moved.space, moved.sites, VALUES, penalty=moved.penalty)
    assert abs(fresh.score / smoother.fit(VALUES).score - 1) > 0.01
    fitted = eqx.filter_jit(lambda s: s.fit(VALUES).fitted)
    close(moved.fit(VALUES).std(NEW), fresh.std(NEW))
    close([fitted(moved), fitted(smoother)], [fresh.fitted, smoother.fit(VALUES).fitted])
    up, down = (
        igs.fit(SPACE, INNER, VALUES, penalty=igs.ThinPlate(0.3 + h)) for h in (1e-5, -1e-5)
    )
    close(gradient.penalty.curvature_length, (up.score - down.score) / 2e-5, 1e-5)


@pytest.mark.slow
def test_other_modules_survive_an_optimiser_or_say_that_they_do_not():
    def scaled(tree):
        return jax.tree.map(lambda a: 1.5 * a if eqx.is_inexact_array(a) else a, tree)

    with pytest.raises(ValueError, match="this Fit's numbers were changed"):
        scaled(igs.fit(SPACE, SITES, VALUES)).std(NEW)
    averages = igs.Averages(SITES, np.arange(100) // 2)
    heavier = eqx.tree_at(lambda of: of.shares, averages, 3 * averages.shares)
    close(*(igs.fit(SPACE, each, VALUES[::2]).fitted for each in (heavier, averages)))
    pair = igs.Geometry([flat_patch((0, 1), (0, 1)), flat_patch((1, 2), (0, 1))])
    torn = eqx.tree_at(lambda of: of.patches[1].control_points, pair, replace_fn=lambda a: a + 0.2)
    with pytest.warns(UserWarning, match="pull joined edges apart"):
        igs.fit(igs.Space(torn, 2, (4, 4)), igs.Sites(SITES.parameters, np.arange(100) % 2), VALUES)


@pytest.mark.slow
def test_like_calls_give_one_structure():
    def fit(values):
        return igs.fit(SPACE, POINTS, values)

    batches = [jax.vmap(fit)(part) for part in (RUNS[:2], RUNS[2:])]
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *batches)
    close(joined.predict(NEW)[3], fit(RUNS[3]).predict(NEW))
    traces = []
    total = jax.jit(lambda fits: (traces.append(1), fits.edf.sum())[1])
    assert total(batches[0]) != total(batches[1]) and len(traces) == 1
    chosen = jax.lax.cond(jnp.array(False), fit, lambda values: fit(2 * values), VALUES)
    close(chosen.fitted, 2 * fit(VALUES).fitted)
    last, _ = jax.lax.scan(lambda _, values: (fit(values), None), chosen, RUNS)
    close(last.std(NEW), joined.std(NEW)[3])
    other = jax.vmap(lambda values: igs.fit(SPACE, POINTS[::-1], values))(RUNS[:2])
    assert jax.tree.structure(other) != jax.tree.structure(batches[0])


def test_sums_in_another_order_give_the_same_structure():
    problem = problem_of(igs.Smoother(SPACE, POINTS))

    def times(factor, where):
        changed = eqx.tree_at(where, problem, replace_fn=lambda leaf: factor * np.asarray(leaf))
        return Static(changed)

    for sums in (lambda p: p.observations.gram, lambda p: p.system.penalty.blocks[0].values):
        assert times(1 + 1e-14, sums) == Static(problem) != times(1 + 1e-8, sums)
    assert times(1 + 1e-14, lambda p: p.data.weights) != Static(problem)


@pytest.mark.slow
def test_a_call_in_single_precision_spoils_nothing():
    geometry = igs.Geometry(igs.shapes.quarter_cylinder())
    with jax.enable_x64(False):
        close(geometry.locate(POINTS).parameters, SITES.parameters, 1e-6)
    close(geometry.locate(POINTS).parameters, SITES.parameters, 1e-9)


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.slow
def test_a_batch_under_strict_promotion_leaks_nothing(strict):
    with jax.checking_leaks():
        forces = jax.vmap(igs.Smoother(SPACE, SITES).fit)(RUNS).force()
    close(forces.std[2], igs.fit(SPACE, SITES, RUNS[2]).force().std)


@pytest.mark.slow
def test_strict_promotion_and_no_leaks(strict):
    def numbers(values):
        fit = igs.fit(SPACE, POINTS, values, covariates=POINTS[:, 0] ** 3)
        return fit.force().std[0] + fit.interval(NEW)[0].sum() + fit.score

    with jax.checking_leaks():
        value, gradient = jax.jit(jax.value_and_grad(numbers))(VALUES)
    close(value, numbers(VALUES))
    assert np.isfinite(gradient).all()


@pytest.mark.slow
def test_every_entry_works_under_strict_promotion(strict, tmp_path):
    def smooth(penalty, solver):
        return igs.fit(SPACE, SITES, VALUES, penalty=penalty, solver=solver).std(NEW).sum()

    for solver in ("spectral", "cholesky", "banded"):
        assert np.isfinite(jax.grad(smooth)(igs.ThinPlate(0.3), solver).curvature_length)
    fits = [
        igs.tune(CYLINDER, POINTS, VALUES),
        igs.tune(SPACE, SITES, VALUES, penalty=igs.ThinPlate(), robust=True, criterion=igs.GCV()),
        igs.fit(SPACE, SITES, VALUES, family=igs.families.Quantile(0.8)),
        igs.fit(SPACE, SITES, VALUES, baseline=lambda x: x[0] ** 3).given(integral=1.0, std=1.0),
        igs.fit(SPACE, igs.Averages(POINTS, np.arange(100) // 2), VALUES[::2]),
        igs.fit_stream(SPACE, [(POINTS, VALUES)], boundary=igs.Boundary(0.0)),
        igs.adapt(CYLINDER, POINTS, VALUES, size=60),
    ]
    for fit in fits:
        fit.save(tmp_path / "fit.npz")
        fit = igs.load(tmp_path / "fit.npz")
        results = [fit.band(NEW), fit.gradient(NEW), fit.samples(NEW, jax.random.key(0), 2)]
        results += [
            fit.moment().along((1, 0, 0)).scaled(2).interval(),
            fit.cut((0, 0, 1), (0, 0, 1)),
        ]
        results += [
            igs.loads(fit, reference_area=1, alpha=2),
            fit.prediction_interval(NEW) if isinstance(fit.family, igs.families.Gaussian) else 0,
        ]
        assert fit.summary() and all(np.isfinite(a).all() for a in jax.tree.leaves(results))
    study = igs.monte_carlo(SPACE, SITES, lambda x: x[:, 0], 0.1, jax.random.key(0), 3)
    geometry = SPACE.geometry
    sites = geometry.sample(jax.random.key(0), 5)
    results = [study.mise, geometry.area(), geometry.normal(sites), geometry.frame(sites).metric]
    results += [jax.grad(lambda x: geometry.locate(x).parameters.sum())(POINTS)]
    results += [
        jax.vmap(fits[0].predict)(POINTS),
        jax.jit(lambda p: igs.Geometry(p).area())(CYLINDER),
    ]
    assert all(np.isfinite(each).all() for each in results)


@pytest.mark.slow
@pytest.mark.parametrize("family", [None, igs.families.Gamma()])
def test_a_masked_member_adds_nothing_to_the_gradient(family):
    runs = np.exp(RUNS) if family else RUNS.copy()
    weights = np.ones_like(runs)
    runs[1, 7] = weights[2, 3] = np.nan

    def loss(length, kept):
        def member(values, weights):
            penalty = igs.ThinPlate(length)
            fit = igs.fit(SPACE, SITES, values, weights=weights, penalty=penalty, family=family)
            terms = fit.score + (fit.predict(NEW) ** 2).sum() + fit.force().std[0] ** 2
            return jnp.where(fit.ok, terms + (fit.residuals**2).sum(), 0.0)

        return jax.vmap(member)(runs[kept], weights[kept]).sum()

    gradient = jax.grad(loss)
    close(gradient(0.3, np.arange(4)), gradient(0.3, np.array([0, 3, 0, 3])) / 2, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", [None, igs.families.Gamma()])
def test_the_chosen_lambda_moves_smoothly(family):
    """With about as many points as functions, some modes are all but unseen."""
    space = SPACE if family else igs.Space(CYLINDER, 3, (8, 7))
    for seed in range(1 if family else 12):
        random = np.random.default_rng(seed)
        count = 100 if family else 52
        sites = igs.Sites(random.random((count, 2)))
        values = np.sin(4 * sites.parameters[:, 0]) + 0.3 * random.normal(size=count)
        values = np.exp(values) if family else values
        change = 1e-5 * random.normal(size=count)
        fits = [
            igs.fit(space, sites, values, weights=1 + k * change, family=family) for k in range(6)
        ]
        assert np.abs(np.diff(np.log([fit.lam for fit in fits]), 3)).max() < 1e-8


def truth(points):
    return jnp.sin(3 * points[:, 0]) + 0.3 * points[:, 2] ** 2  # It takes about 20 edf.


@pytest.mark.slow
def test_gcv_keeps_out_of_its_spurious_minimum():
    def study(criterion):
        def draw(key):
            return igs.Sites(jax.random.uniform(key, (70, 2)))

        space = igs.Space(CYLINDER, 3, (8, 7))
        return igs.monte_carlo(
            space, draw, truth, 0.1, jax.random.key(0), 1000, criterion=criterion
        )

    guarded, plain = study(igs.GCV()), study(igs.GCV(max_edf_fraction=1))
    assert guarded.mise.mean() < 1.5 * np.median(guarded.mise) < plain.mise.mean()
    assert np.mean(np.abs(guarded.lam / plain.lam - 1) > 1e-6) < 0.02


@pytest.mark.slow
def test_a_study_has_a_gradient_in_the_sites_and_the_penalty():
    def mise(parameters, length):
        options = {"penalty": igs.ThinPlate(length), "at": NEW, "chunk_size": 3}
        study = igs.monte_carlo(
            SPACE, igs.Sites(parameters), truth, 0.1, jax.random.key(0), 5, **options
        )
        return study.mise.mean()

    start, change = INNER.parameters, 1e-6 * np.random.default_rng(0).normal(size=(100, 2))
    value, (by_site, by_length) = jax.jit(jax.value_and_grad(mise, (0, 1)))(start, 0.3)
    close(value, mise(start, 0.3))
    difference = (mise(start + change, 0.3 + 1e-6) - mise(start - change, 0.3 - 1e-6)) / 2
    close((by_site * change).sum() + 1e-6 * by_length, difference, 1e-5)
