"""Smooth terms and random effects, against SciPy's splines and a dense mixed model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy.interpolate import CubicSpline

import igs_jax as igs
from tests.common import NEW, POINTS, SAMPLES, SITES, SPACE, close, design, flat_patch, rms
from tests.internals import Terms, problem_of

RANDOM = np.random.default_rng(0)
DEPTH, HOUR, DRIFT = RANDOM.uniform(1, 4, 100), RANDOM.uniform(0, 24, 100), RANDOM.normal(size=100)
YEAR = 2000 + np.arange(100) % 5
SHIFTS = np.array([0.5, -0.3, 0.1, -0.6, 0.3])
FIELD = np.sin(3 * POINTS[:, 0])
SIGNAL = FIELD + np.sin(2 * DEPTH) + SHIFTS[YEAR - 2000] + 0.4 * DRIFT
VALUES = SIGNAL + 0.1 * RANDOM.normal(size=100)
TERMS = {"drift": DRIFT, "depth": igs.Smooth(DEPTH, 10), "year": igs.RandomEffect(YEAR)}
COLUMNS = {"drift": DRIFT, "depth": DEPTH, "year": YEAR}
AT = np.linspace(1.2, 3.8, 20)
PLANE = igs.Space(flat_patch((0, 1), (0, 1)), 3, (9, 9))
slow = pytest.mark.slow


def depth_error(fit, factor=1.0):
    truth = factor * (np.sin(2 * AT) - np.sin(2 * DEPTH).mean())
    return rms(fit.term("depth", AT).value - truth)


@pytest.fixture(scope="module")
def tuned():
    return igs.tune(PLANE, SITES, VALUES, covariates=TERMS, penalty=igs.ThinPlate())


@given(st.integers(0, 100), st.integers(3, 15), st.sampled_from([1, 3]))
def test_a_smooth_is_a_natural_spline_whose_prior_is_its_bending(seed, size, skew):
    values = 50 + 7 * np.random.default_rng(seed).random(40) ** skew
    terms, columns = Terms.of({"x": igs.Smooth(values, size)}, np.ones(40, bool))
    (term,), columns = terms.each, columns.toarray()
    knots = values.min() + np.ptp(values) * term.knots
    splines = CubicSpline(knots, term.columns(knots), bc_type="natural")
    close(columns, splines(values), 1e-7)
    close(columns.mean(axis=0), np.zeros(size), 1e-7)
    for end, step in ((knots[0], -2.0), (knots[-1], 2.0)):
        close(term.columns(np.array([end + step]))[0], splines(end) + step * splines(end, 1), 1e-6)
    # Two Gauss points a span integrate the square of a linear function.
    nodes = (knots[:-1] + np.diff(knots) * (0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3))).ravel()
    curved = splines(nodes, 2)[:, 1:]
    bending = curved.T @ (np.tile(np.diff(knots), 2)[:, None] * curved)
    close(bending / bending[0, 0], np.eye(size - 1), 1e-6)


def dense_model(fit, weights=None):
    """The columns, and the prior precision over σ². The linear covariate is the last."""
    problem = problem_of(fit)
    weights = problem.system.term_precisions if weights is None else weights
    prior = linalg.block_diag(fit.lam * fit.space.penalty_matrix(fit.penalty), np.diag(weights), 0)
    return np.hstack([design(fit.space, SITES), problem.data.covariates.toarray()]), prior


def contrasts_density(rows, prior):
    free = np.column_stack([np.ones(100), SITES.parameters, DRIFT])
    contrasts = linalg.null_space(free.T)
    inverse = linalg.block_diag(
        np.linalg.pinv(prior[:81, :81], 1e-12, True), np.diag(1 / np.diag(prior)[81:-1]), 0
    )
    covariance, seen = (
        contrasts.T @ (rows @ inverse @ rows.T + np.eye(100)) @ contrasts,
        VALUES @ contrasts,
    )
    scale = seen @ np.linalg.solve(covariance, seen) / len(seen)
    return stats.multivariate_normal(cov=scale * covariance).logpdf(seen)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", pytest.param("banded", marks=slow)])
def test_a_fit_with_tuned_weights_is_the_dense_mixed_model(tuned, solver):
    fit = igs.fit(PLANE, SITES, VALUES, covariates=TERMS, penalty=tuned.penalty, solver=solver)
    rows, prior = dense_model(fit)
    inverse = np.linalg.inv(rows.T @ rows + prior)
    unknowns, shares = inverse @ rows.T @ VALUES, np.diag(inverse @ rows.T @ rows)
    close(fit.predict(SITES, COLUMNS), rows @ unknowns)
    close(fit.std(SITES, covariates=COLUMNS) ** 2, fit.sigma2 * np.diag(rows @ inverse @ rows.T))
    close(
        [fit.edf, fit.beta[0], fit.beta_std()[0] ** 2],
        [shares.sum(), unknowns[-1], fit.sigma2 * inverse[-1, -1]],
    )
    years, of_year = fit.term("year", [2000, 2001.0, "2002", 2003, 2004]), slice(-6, -1)
    close(years.value, unknowns[of_year], 1e-7)
    close(years.covariance, fit.sigma2 * inverse[of_year, of_year], 1e-7)
    spread = np.sqrt(np.sum(unknowns[of_year] ** 2) / shares[of_year].sum())
    assert (
        f"standard deviation {spread:.3g}, edf {shares[of_year].sum():.2f} for 5" in fit.summary()
    )
    assert abs(fit.log_likelihood - contrasts_density(rows, prior)) < 1e-3
    for lam in fit.lam * np.array([0.99, 1.01]):
        options = {"covariates": TERMS, "penalty": tuned.penalty, "solver": solver}
        assert igs.score(PLANE, SITES, VALUES, lam, **options) > fit.score


def test_tune_finds_the_likeliest_weights_and_the_true_effects(tuned):
    weights = np.asarray(problem_of(tuned).system.term_precisions)
    best = contrasts_density(*dense_model(tuned))
    for columns in (slice(1, 10), slice(10, None)):
        for factor in (0.8, 1.25):
            moved = weights.copy()
            moved[columns] *= factor
            assert contrasts_density(*dense_model(tuned, moved)) < best
    assert depth_error(tuned) < 0.05 and abs(tuned.beta[0] - 0.4) < 0.03
    assert rms(tuned.term("year", range(2000, 2005)).value - SHIFTS) < 0.04


@pytest.mark.slow
def test_new_labels_and_values_beyond_the_range(tuned):
    rows, prior = dense_model(tuned)
    unseen = tuned.term("year", "later")
    assert unseen.value == 0
    close(unseen.std**2, tuned.sigma2 / prior[-2, -2], 0.01)
    new = {"depth": 2.0, "drift": 0.0, "year": [2001, 1999, 1999]}
    sites = NEW[np.zeros(3, int)]
    with pytest.warns(UserWarning, match="'year' has a label that the fit has not seen"):
        predicted, errors = tuned.predict(sites, new), tuned.std(sites, covariates=new)
    close(predicted[0] - predicted[1], tuned.term("year", 2001).value)
    assert errors[1] > 3 * errors[0]
    with pytest.warns(UserWarning, match="3 values of 'depth' lie outside the fitted range"):
        beyond = tuned.term("depth", [5, 6, 7]).value
    close(beyond[2] - beyond[1], beyond[1] - beyond[0])


@pytest.mark.slow
def test_terms_are_saved_and_take_any_table(tuned, tmp_path):
    tuned.save(tmp_path / "fit.npz")
    loaded, frame = igs.load(tmp_path / "fit.npz"), pd.DataFrame(COLUMNS)
    frame.astype(float).to_csv(tmp_path / "table.csv", index=False)
    for table in (frame, igs.read_table(tmp_path / "table.csv"), TERMS):
        close(loaded.predict(SITES, table), tuned.fitted)
    assert loaded.summary() == tuned.summary()
    again = igs.fit(PLANE, SITES, VALUES, covariates=TERMS, penalty=loaded.penalty, lam=tuned.lam)
    close(again.fitted, tuned.fitted, 1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:'year' has a label")
def test_version_4_keeps_terms_and_a_varying_noise():
    fit, expected = igs.load(SAMPLES / "fit_v4.npz"), np.load(SAMPLES / "fit_v4_expected.npz")
    new = {"depth": AT[:3], "drift": 1.0, "year": [2000, 2003, 1], "hour": 30.0}
    close(fit.predict(NEW, new), expected["predict"], 1e-7)
    close(np.array(fit.prediction_interval(NEW, covariates=new)), expected["interval"], 1e-6)


def test_bad_terms_are_named(tuned):
    def fit(**terms):
        return igs.fit(PLANE, SITES, VALUES, covariates=terms)

    calls = {
        "'depth' at index 3 is not finite": lambda: fit(
            depth=igs.Smooth(np.where(np.arange(100) == 3, np.nan, DEPTH))
        ),
        "'year' at index 0 has no label": lambda: fit(year=igs.RandomEffect([None, *YEAR[1:]])),
        r"'depth' has shape \(99,\)": lambda: fit(depth=igs.Smooth(DEPTH[1:])),
        "under 3 different values": lambda: fit(depth=igs.Smooth(YEAR % 2)),
        "as a Factor or a RandomEffect": lambda: fit(scanner=np.array(["a", "b"] * 50)),
        "'u' is already spanned": lambda: fit(year=TERMS["year"], u=SITES.parameters[:, 0]),
        "has no 'year'": lambda: tuned.predict(NEW, {"depth": 2.0, "drift": 0.0}),
        "by its name": lambda: tuned.predict(NEW, np.zeros((3, 3))),
        "no term 'salt'": lambda: tuned.term("salt", 1.0),
        "along cannot be combined with Smooth": lambda: igs.tune(
            PLANE, SITES, np.tile(VALUES, (2, 1)).T, covariates=TERMS, along=[0, 1]
        ),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


@slow
def test_the_default_tune_finds_a_period_and_drops_a_term_that_does_nothing():
    idle = np.tile([1.0, 2.0, 3.0, 4.0], 25)
    values = VALUES + 0.5 * np.cos(HOUR * np.pi / 12)
    terms = TERMS | {"hour": igs.Smooth(HOUR, period=24), "idle": igs.Smooth(idle)}
    plain = igs.tune(SPACE, SITES, values, covariates=terms)
    # What the fit happens to see in that column is taken out, so that it truly does nothing.
    values = values - np.asarray(pd.Series(plain.residuals).groupby(idle).transform("mean"))
    fit = igs.tune(SPACE, SITES, values - plain.term("idle", idle).value, covariates=terms)
    assert fit.tuning.converged and "Smooth idle       edf 0.0" in fit.summary()
    daily = fit.term("hour", [0, 12, 24, -24]).value
    assert (
        abs(daily[0] - daily[1] - 1) < 0.1 and np.ptp(daily[::2]) + abs(daily[3] - daily[0]) < 1e-9
    )
    rows, prior = dense_model(fit)
    prior[:81, :81] /= 2  # Only the field's variance is inflated.
    close(fit.beta_std() ** 2, fit.sigma2 * np.linalg.inv(rows.T @ rows + prior)[-1, -1], 1e-5)
    warm = igs.tune(SPACE, SITES, values, covariates=terms, start=fit)
    assert warm.tuning.steps < fit.tuning.steps and rms(warm.fitted - fit.fitted) < 0.02
    names = igs.Objective(SPACE, SITES, values, covariates=terms).names
    assert names[:5] == ("lam", "depth.slope", "depth.bending", "year", "hour")


@slow
def test_batches_studies_and_gradients_take_tuned_terms(tuned):
    smoother = igs.Smoother(PLANE, SITES, covariates=TERMS, penalty=tuned.penalty)
    batch = np.stack([VALUES, 2 * VALUES])
    fits, alone = jax.jit(jax.vmap(smoother.fit))(batch), smoother.fit(VALUES)
    close(fits.term("depth", AT).std[1], 2 * alone.term("depth", AT).std, 1e-6)
    with jax.enable_x64(False):
        single = igs.Smoother(PLANE, SITES, covariates=TERMS, penalty=tuned.penalty)
        close(
            jax.vmap(single.fit)(batch).term("depth", AT).std[0], alone.term("depth", AT).std, 1e-3
        )

    def effect(depth, values):
        terms = TERMS | {"depth": igs.Smooth(depth, 10)}
        return (
            igs.fit(PLANE, SITES, values, covariates=terms, penalty=tuned.penalty)
            .term("depth", 2.0)
            .value
        )

    step = 1e-6 * np.cos(np.arange(100))
    change = (effect(DEPTH + step, VALUES + step) - effect(DEPTH - step, VALUES - step)) / 2
    close(sum(jax.grad(effect, (0, 1))(DEPTH, VALUES)) @ step, change, 1e-4)
    parameters = eqx.filter(smoother, smoother.trainable())
    assert sum(map(jnp.size, jax.tree.leaves(parameters))) == 5 + 3
    study = igs.monte_carlo(
        PLANE, SITES, lambda x: np.sin(3 * x[:, 0]), 0.1, jax.random.key(0), 200,
        covariates=TERMS, penalty=tuned.penalty, statistic=lambda fit: fit.term("drift", 1.0),
    )  # fmt: skip
    close(study.statistics.value.std(), study.statistics.std.mean(), 0.2)


@slow
@pytest.mark.parametrize(
    "kind", ["untuned", "criterion", "robust", "sigma", "counts", "runs", "gradient"]
)
def test_terms_work_with(kind):
    def tune(values=VALUES, **options):
        return igs.tune(PLANE, SITES, values, covariates=TERMS, penalty=igs.ThinPlate(), **options)

    if kind == "gradient":

        def effect(values):
            return tune(values, tolerance=1e-10).term("year", 2001).value

        step = 1e-4 * np.cos(np.arange(100))
        close(
            jax.grad(effect)(VALUES) @ step,
            (effect(VALUES + step) - effect(VALUES - step)) / 2,
            1e-3,
        )
        return
    counts = np.random.default_rng(1).poisson(100 * np.exp(SIGNAL))
    fit = {
        "untuned": lambda: igs.fit(PLANE, SITES, VALUES, covariates=TERMS),
        "criterion": lambda: tune(criterion=igs.GCV()),
        "robust": lambda: tune(VALUES + 5 * (np.arange(100) == 44), robust=True),
        "sigma": lambda: tune(sigma=0.1, weights=np.arange(100) != 7),
        "counts": lambda: tune(counts, family=igs.families.Poisson()),
        "runs": lambda: tune(np.column_stack([2 * VALUES, VALUES]))[1],
    }[kind]()
    assert depth_error(fit) < 0.06 and (kind != "robust" or fit.outliers[44])
