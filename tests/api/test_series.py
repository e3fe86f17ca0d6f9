"""`tune(..., along=t)`, against a dense Gaussian process and against known fields."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import gamma, kv

import igs_jax as igs
from tests.common import SAMPLES, close, design, flat_patch, penalty_matrix, rms
from tests.internals import SeriesPrior, problem_of, series_field, series_table, state_of_series

PLATE = igs.Geometry(flat_patch((0, 1), (0, 1)))
SPACE = igs.Space(PLATE, 3, (7, 7))
RANDOM = np.random.default_rng(0)
UV, NEW = RANDOM.random((40, 2)), RANDOM.random((30, 2))
SITES = igs.Sites(UV)
T = np.array([3.0, 0, 1, 5.5, 2, 8, 7, 3, 4.2, 10, 9, 6.3])  # unsorted, uneven, and 3 twice
STEADY = 0.1 * RANDOM.normal(size=40)
NOISE = 0.03 * RANDOM.normal(size=(40, len(T)))
GAPS = RANDOM.random(NOISE.shape) < 0.25
GAPS[7], GAPS[:, 4] = True, True


def truth(uv, t):
    return np.sin(3 * uv[:, :1] + 0.3 * t) * (1 + uv[:, 1:]) + 0.1 * t


VALUES = np.where(GAPS, np.nan, truth(UV, T) + STEADY[:, None] + NOISE)


def tuned(values=VALUES, t=T, sites=SITES, **options):
    return igs.tune(SPACE, sites, values, along=t, penalty=igs.ThinPlate(), **options)


@functools.cache
def usual():
    return tuned()


def matern(lag, order, length, period):
    """From Bessel's function, and summed over many turns."""

    def plain(lag):
        scaled = np.sqrt(2 * order) * np.abs(lag) / length + 1e-12
        return 2 ** (1 - order) / gamma(order) * scaled**order * kv(order, scaled)

    turns = [0] if period is None else period * np.arange(-40, 41)
    return sum(plain(lag + turn) for turn in turns) / sum(map(plain, turns))


class Dense:
    """The same prior as one matrix over all taps and runs, in the grid's units."""

    def __init__(self, state):
        _, (modes, self.grid, _), self.prior, _ = jax.device_get(state)
        self.parts = [modes.vectors * each @ modes.vectors.T for each in self.prior.variances]
        t, relative_weights, taps = (
            self.grid.t,
            self.grid.relative_weights.ravel(),
            len(modes.vectors),
        )
        is_read = (self.grid.relative_weights > 0).any(axis=1)
        repeats = is_read & ((t[:, None] == t) @ (1 * is_read) > 1)
        self.signal = (
            self.between(t, t) + np.kron(np.diag(repeats), sum(self.parts[1:])) * self.prior.scatter
        )
        self.signal += self.prior.tap_error * np.kron(np.ones((len(t),) * 2), np.eye(taps))
        self.used = relative_weights > 0
        noise = np.diag(self.prior.noise / relative_weights[self.used])
        self.inverse = np.linalg.inv(self.signal[self.used][:, self.used] + noise)
        self.pull = self.inverse @ self.grid.values.ravel()[self.used]

    def between(self, first, second):
        lag, lengths = np.subtract.outer(first, second), self.prior.lengths
        along = [matern(lag, *each, self.grid.period) for each in zip((2.5, 1.5), lengths)]
        return sum(map(np.kron, [np.ones_like(lag), *along], self.parts))

    def posterior(self, prior, cross):
        cross = cross[:, self.used]
        return cross @ self.pull, prior - cross @ self.inverse @ cross.T


def state_of(values, relative_weights, period):
    system = problem_of(usual()).system
    axis = series_table.TimeAxis.of(T, period, np.ones(len(T), bool))
    scaled = series_table.scaled_table(system, axis, values, relative_weights)
    shape = 1 / (scaled.modes.precisions(0.5) + np.array([[0.01], [0.03], [0.2]]))
    sizes = jnp.array([0.02, 0.03, 0.005])
    numbers = map(jnp.array, ([0.4, 0.07], 0.05, 0.01, 0.004))
    prior = SeriesPrior(jnp.array(0.5), sizes[:, None] * shape, 0.5 * sizes, *numbers)
    return series_field.SeriesState(
        axis, scaled, prior, series_table.smooth_table(system, scaled, prior)
    )


@pytest.mark.slow
@pytest.mark.parametrize("period", [None, np.array(7.5)])
def test_the_recursions_give_a_dense_gaussian_process(period):
    whole = np.where(np.arange(len(T)) == 4, np.nan, truth(UV, T) + NOISE)
    uneven = np.where(np.random.default_rng(1).random(GAPS.shape) < 0.5, 0.3, 1.0)
    asked = np.array([2.6, 3.0, 11.0, -0.5])
    # Without gaps all is exact. With them, the variances rest on 64 draws.
    for values, relative_weights, tolerance in (
        (whole, 1 + 0 * uneven, 1e-6),
        (VALUES, uneven, 0.35),
    ):
        state = state_of(values, relative_weights, period)
        dense, (modes, grid, scaling) = Dense(state), state.scaled
        taps = np.tile(scaling.roots > 0, len(T))
        mean, covariance = dense.posterior(dense.signal, dense.signal)
        close(state.solution.signal.ravel()[taps], mean[taps], 1e-6)
        ratios = (
            state.solution.variance(grid, state.prior).ravel()[taps] / np.diag(covariance)[taps]
        )
        assert np.abs(np.sqrt(ratios) - 1).max() < tolerance and abs(ratios.mean() - 1) < 0.05
        for of_slope in (False, True):
            found = jax.device_get(series_field.taps_at(state, asked, of_slope))
            for k, t in enumerate(np.asarray(state.axis.scaled(asked))):
                step = 1e-4
                weights = np.array([-1, 1]) / (2 * step * state.axis.unit) if of_slope else [1.0]
                ends = t + (np.array([-step, step]) if of_slope else np.zeros(1))
                combine = np.kron(weights, np.eye(40)[scaling.roots > 0]) * scaling.spread
                vectors = modes.vectors[scaling.roots > 0]
                prior = combine @ dense.between(ends, ends) @ combine.T
                mean, covariance = dense.posterior(prior, combine @ dense.between(ends, grid.t))
                close(vectors @ found.mean[k], mean, 1e-4 if of_slope else 1e-6)
                variance = vectors**2 @ found.variance[k] + ((found.draws[k] @ vectors.T) ** 2).sum(
                    axis=0
                )
                ratios = np.sqrt(variance / np.diag(covariance))
                assert np.abs(ratios - 1).max() < max(tolerance, 0.02 * of_slope)
    exact = Dense(state := state_of(whole, 1 + 0 * uneven, period))
    misses = (state.scaled.grid.values - state.solution.held_out).ravel()[exact.used]
    close(misses, exact.pull / np.diag(exact.inverse), 1e-6)


def test_the_fit_at_t_carries_the_taps_posterior_to_the_field():
    series = usual()
    fit, (modes, _, scaling) = series.at(2.6), state_of_series(series).scaled
    taps = jax.device_get(
        series_field.taps_at(state_of_series(series), np.array([2.6]), False).member(0)
    )
    basis, at_new = design(SPACE, SITES).T * scaling.roots, design(SPACE, igs.Sites(NEW))
    inverse = np.linalg.inv(basis @ basis.T + float(fit.lam) * penalty_matrix(fit))
    response = at_new @ inverse @ basis @ modes.vectors
    close(fit.predict(igs.Sites(NEW)), scaling.at_taps[0] + response @ taps.mean, 1e-6)
    variance = taps.scale * np.diag(at_new @ inverse @ at_new.T) + response**2 @ taps.variance
    variance += ((response @ taps.draws.T) ** 2).sum(axis=1)
    close(fit.std(igs.Sites(NEW)), np.sqrt(variance), 1e-6)


def test_gaps_are_filled_and_the_taps_steady_errors_stay_out_of_the_field():
    series, alive = usual(), ~GAPS.all(axis=1)
    assert series.status == igs.Status.OK and series.fitted.shape == VALUES.shape
    errors = series.fitted - truth(UV, T) - STEADY[:, None]
    assert rms(errors[alive][GAPS[alive]]) < 0.025 and 0.6 < rms(errors / series.fitted_std) < 1.4
    assert np.corrcoef(series.tap_errors[alive], STEADY[alive])[0, 1] > 0.75
    close(series.sigma2**0.5, 0.03, 0.15)
    fit = series.at(5.5)
    errors = fit.predict(igs.Sites(NEW)) - truth(NEW, 5.5)[:, 0]
    assert rms(errors) < 0.07 and 0.5 < rms(errors / fit.std(igs.Sites(NEW))) < 1.5
    close(fit.fitted, series.fitted[:, 3], 1e-6)
    close(fit.fitted[7], fit.predict(SITES)[7], 1e-6)
    assert np.array_equal(np.isnan(fit.residuals), GAPS[:, 3])
    assert 0.6 < np.nanstd(fit.standardized_residuals()) < 1.4
    loads = igs.loads(series)["Fz"]
    close([loads.value[3], loads.std[3]], [fit.force().value[2], fit.force().std[2]])
    with pytest.raises(AttributeError, match=r"use series.at\(t\)"):
        series.force()
    assert "from 0 to 10" in series.summary() and "in this run" in fit.summary()


def test_errors_grow_outside_the_measured_range_with_a_warning():
    with pytest.warns(UserWarning, match="13 is outside the measured range, 0 to 10"):
        assert usual().at(13).force().std[2] > 3 * usual().at(5.5).force().std[2]


def test_a_series_and_its_fits_are_saved_whole(tmp_path):
    series = usual()
    series.save(tmp_path / "series.npz")
    series.at(5.5).save(tmp_path / "fit.npz")
    again, new = igs.load(tmp_path / "series.npz"), igs.Sites(NEW)
    close(again.prediction_interval(), series.prediction_interval())
    assert again.summary() == series.summary()
    for fit in (again.at(5.5), igs.load(tmp_path / "fit.npz")):
        close(fit.interval(new), series.at(5.5).interval(new))
        close(fit.leverages(), series.at(5.5).leverages())
    sample = igs.load(SAMPLES / "series_v3.npz")
    assert rms(sample.at(2.6).predict(new) - truth(NEW, 2.6)[:, 0]) < 0.07


@pytest.mark.parametrize(
    "options, message",
    [
        ({"family": igs.families.Poisson()}, "along cannot be combined with family"),
        ({"criterion": igs.GCV()}, "along cannot be combined with criterion"),
        ({"t": T[:5]}, r"along has shape \(5,\)"),
        ({"t": 0 * T}, "two or more different values"),
        ({"t": np.where(T == 1, np.nan, T)}, "not finite at index 2"),
        ({"period": -1}, "period must be one positive number"),
        ({"t": None, "period": 3}, "period needs along"),
        ({"values": np.where(T == 1, np.inf, VALUES)}, "in run 2, the value at index 0"),
        ({"weights": -np.ones_like(VALUES)}, "the weight at index"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        tuned(**options)


@pytest.mark.slow
def test_dates_order_and_units_change_nothing():
    order = np.argsort(T, kind="stable")
    dates = np.datetime64("2024-03-01") + (T[order] * 600).round().astype("timedelta64[m]")
    series = tuned(1e3 * VALUES[:, order] + 1e5, dates)
    close(series.fitted - 1e5, 1e3 * usual().fitted[:, order], 1e-4)
    close(series.at("2024-03-02 02:00").force().std, 1e3 * usual().at(2.6).force().std, 1e-3)
    with pytest.raises(ValueError, match="along numbers, not dates"):
        usual().at("2024-03-02")


@pytest.mark.slow
def test_a_series_works_under_jit_vmap_and_grad():
    def lift(values, t=2.6):
        return tuned(values).at(t).force().value[2]

    change = np.random.default_rng(2).normal(size=VALUES.shape) * 3e-3 + 1e-2
    batch = jax.jit(jax.vmap(tuned))(np.stack([VALUES, VALUES + change, VALUES + np.inf]))
    close(batch.fitted[0], usual().fitted, 1e-5)
    assert batch.ok.tolist() == [True, True, False] and np.isnan(batch.fitted[2]).all()
    close(batch.at(2.6).force().value[1, 2], lift(VALUES + change), 1e-5)
    close(igs.loads(batch)["Fz"].std[0], igs.loads(usual())["Fz"].std, 1e-4)
    by_values, by_t = jax.grad(lift, (0, 1))(VALUES, 2.6)
    close(np.sum(by_values * change), (lift(VALUES + change) - lift(VALUES - change)) / 2, 0.01)
    assert not np.any(by_values[GAPS])
    close(by_t, (lift(VALUES, 2.601) - lift(VALUES, 2.599)) / 0.002, 1e-4)
    close(usual().slope(2.6).force().value[2], by_t, 1e-6)
    several = jax.vmap(usual().at)(np.array([2.6, 3.0]))
    close(several.force().std, usual().at([2.6, 3.0]).force().std, 1e-6)


@pytest.mark.slow
def test_a_series_suits_strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        force = jax.jit(lambda values: tuned(values).at(2.6).force().value)(VALUES)
    close(force, usual().at(2.6).force().value, 1e-5)


@pytest.mark.slow
def test_draws_and_a_balance_allow_for_all_runs():
    fit, new = usual().at(2.6), igs.Sites(NEW)
    close(fit.samples(new, jax.random.key(0), 4000).std(axis=0) / fit.std(new), np.ones(30), 0.06)
    before = fit.integral()
    after = fit.given(integral=before.value + before.std, std=before.std).integral()
    close([after.value - before.value, after.std], before.std * np.array([0.5, 0.5**0.5]), 1e-6)


@pytest.mark.slow
def test_a_periodic_series_closes():
    t = np.array([0, 30, 60, 90, 120, 150, 180, 210, 240, 270, 660, -45.0])
    exact = truth(UV, np.radians(t) / 0.3) - np.radians(t) / 3
    series = tuned(np.where(t == 0, np.nan, exact + NOISE), t, period=360)
    assert rms(series.fitted[:, 0] - exact[:, 0]) < 0.04
    with warnings.catch_warnings(action="error"):
        ends = series.at([-1e-6, 1e-6, 720 + 1e-6]).fitted
    close(ends, np.tile(ends[0], (3, 1)), 1e-6)


@pytest.mark.slow
def test_unrelated_runs_borrow_nothing_from_each_other():
    phases = np.random.default_rng(3).uniform(0, 60, len(T))
    exact = truth(UV, phases) - 0.1 * phases
    values = np.where(GAPS & ~GAPS.all(axis=0), np.nan, exact + NOISE)
    with warnings.catch_warnings(action="ignore"):
        alone = igs.tune(SPACE, SITES, values, penalty=igs.ThinPlate()).fitted.T
        together = tuned(values, np.arange(12.0)).fitted
    assert rms(together - exact) < 1.1 * rms(alone - exact)


@pytest.mark.slow
def test_most_of_the_table_may_be_missing():
    random, t = np.random.default_rng(4), np.linspace(0, 10, 60)
    exact = truth(UV, t) + STEADY[:, None]
    values = exact + 0.03 * random.normal(size=exact.shape)
    series = tuned(np.where(random.random(exact.shape) < 0.88, np.nan, values), t)
    low, high = series.prediction_interval()
    assert series.status == igs.Status.OK and rms(series.fitted - exact) < 0.035
    assert 0.9 < np.mean((low < values) & (values < high)) < 0.98


@pytest.mark.slow
def test_weights_covariates_an_offset_and_a_boundary_go_together():
    random = np.random.default_rng(5)
    covariate, offset = random.normal(size=(2, 40))
    std = np.where(random.random(NOISE.shape) < 0.3, 20.0, 1.0)
    bump = np.prod(np.sin(np.pi * UV), axis=1, keepdims=True)
    exact = 5 + bump * np.cos(0.3 * T) + np.outer(covariate, 2 + 0.05 * T) + offset[:, None]
    options = {"covariates": covariate, "offset": offset, "boundary": igs.Boundary(value=5.0)}
    series = tuned(exact + std * NOISE, weights=std**-2, **options)
    fit = series.at(5.0)
    assert rms(series.fitted - exact) < 0.025
    assert abs(fit.beta[0] - 2.25) < min(0.02, 3 * fit.beta_std()[0])
    at = [[0, 0.5, 0], [0.5, 0.5, 0]], np.zeros(2)
    close(fit.predict(*at), [5, 5 + np.cos(1.5)], 0.01)
    close(series.slope(5.0).predict(*at), [0, -0.3 * np.sin(1.5)], 0.1)


@pytest.mark.slow
def test_a_robust_series_finds_spikes_and_a_leaking_tap():
    faults = np.zeros(VALUES.shape)
    faults[[2, 11, 30], [1, 6, 9]], faults[20] = (1.5, -2, 1), 2.5
    faults *= ~GAPS
    with pytest.warns(UserWarning, match="fit robustly"):
        tuned(VALUES + faults)
    series = tuned(VALUES + faults, robust=True)
    assert np.array_equal(series.outliers, faults != 0)
    assert rms(series.at(6).predict(SITES) - truth(UV, 6)[:, 0]) < 0.07


def wing_taps(count):
    u, v = np.meshgrid(np.linspace(0.02, 0.98, count), np.linspace(0.05, 0.95, 7))
    return np.column_stack([u.ravel(), v.ravel()])


@pytest.mark.slow
def test_a_polar_and_its_slope_lie_within_their_intervals():
    uv, angles, between = wing_taps(30), np.linspace(-2, 16, 7), np.arange(-0.5, 16, 3)
    # The two shapes integrate to π / 4 and to 0.
    span = np.sqrt(1 - uv[:, 1:] ** 2)
    shapes = np.hstack([3 * (1 - uv[:, :1]) ** 2 * span, np.cos(np.pi * uv[:, :1]) * span])
    values = -shapes @ np.array([1.3 * np.sin(angles / 9), 0.2 + 0.001 * angles**2])
    values += 0.01 * np.random.default_rng(6).normal(size=values.shape)
    with warnings.catch_warnings(action="error"):
        series = igs.tune(PLATE, igs.Sites(uv), values, along=angles)
    polar = 1.3 * np.pi / 4 * np.array([np.sin(between / 9), np.cos(between / 9) / 9])
    for fits, exact in zip((series.at(between), series.slope(between)), polar):
        low, high = igs.lift_and_drag(fits, 1.0)[0].interval()
        assert np.all((low < exact) & (exact < high)) and np.max(high - low) < 0.15 * exact.max()


@pytest.mark.slow
def test_a_moving_shock_is_warned_of():
    uv, angles = wing_taps(30), np.arange(7.0)
    values = np.tanh((uv[:, :1] - 0.3 - 0.1 * uv[:, 1:] - 0.06 * angles) / 0.03) * (
        0.3 + 0.02 * angles
    )
    values += 0.01 * np.random.default_rng(7).normal(size=values.shape)
    with pytest.warns(UserWarning, match="such as a shock, seems to move"):
        assert "such as a shock" in igs.tune(PLATE, igs.Sites(uv), values, along=angles).summary()


@pytest.mark.slow
@pytest.mark.parametrize("name, peer", [("tpu_gable", 0.0591), ("ozone", 6.67)])
@pytest.mark.extensive
def test_real_campaigns_against_a_separable_gaussian_process(name, peer, data):
    rows = pd.read_csv(data(f"runs/{name}/runs.csv"))
    axes = [axis for axis in "xyz" if axis in rows]
    values, left_out = (
        rows.pivot(index=axes, columns="run", values=k) for k in ("value", "left_out")
    )
    geometry, out = igs.read_geometry(data(f"runs/{name}/geometry.json")), left_out.to_numpy() == 1
    points, whole = np.array(values.index.tolist()), values.to_numpy()
    series = igs.tune(geometry, points, np.where(out, np.nan, whole), along=values.columns)
    low, high = series.prediction_interval()
    assert rms((series.fitted - whole)[out]) < 1.05 * peer
    assert 0.9 < np.mean(((low < whole) & (whole < high))[out]) < 0.98


@pytest.mark.slow
@pytest.mark.extensive
def test_a_lake_under_clouds_against_a_gaussian_process_for_each_month(data):
    """On every fifth pixel, that peer's RMSE is 0.391."""
    table, truth = (pd.read_csv(data(f"runs/victoria/{n}.csv")) for n in ("readings", "truth"))
    lake = igs.read_geometry(data("runs/victoria/lake.geojson"))
    numbers, months = table.to_numpy()[::5], table.columns[2:]
    series = igs.tune(lake, numbers[:, :2], numbers[:, 2:], along=[each[2:] for each in months])
    row, month, value = truth[truth.row % 5 == 0].to_numpy().T
    cells = (row.astype(int) // 5, months.get_indexer(month))
    low, high = (np.asarray(each)[cells] for each in series.prediction_interval())
    assert rms(np.asarray(series.fitted)[cells] - value.astype(float)) < 1.02 * 0.391
    assert 0.9 < np.mean((low < value) & (value < high)) < 0.98


def test_what_takes_only_a_fit_says_how_to_get_one_from_a_series(tmp_path):
    for use in (igs.plots.field, lambda series: igs.write_vtu(series, tmp_path / "a.vtu")):
        with pytest.raises(TypeError, match=r"not a Series.*series\.at\(t\)"):
            use(usual())
