"""A basis that grows with dense readings, and long work that reports and can be stopped."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import igs_jax as igs
from tests.common import POINTS, SPACE, VALUES, compilations, flat_patch, rms
from tests.internals import limit_memory, pause_tuning_after

SQUARE = igs.Geometry(flat_patch((0, 1), (0, 1)))
RANDOM = np.random.default_rng(0)
PLACES = RANDOM.random((6000, 2))
NOISE = RANDOM.normal(size=6000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The search stopped")  # Exact values have no best σ.
def test_the_basis_grows_for_detail_and_for_nothing_else():
    """The first basis has about one function for each wave, so it takes them all for noise."""
    line, x = igs.shapes.line(), np.linspace(0, 1, 6000)
    waves = np.sin(1500 * x)
    fit = igs.tune(line, x, waves + 0.3 * NOISE)
    assert rms(fit.fitted - waves) < 0.15 and fit.status == igs.Status.OK
    for values in (NOISE, np.sin(x), np.sin(x) + 0.01 * NOISE):
        assert igs.tune(line, x, values).space.dim <= 256


@pytest.mark.slow
def test_every_run_has_a_say_in_the_basis():
    line, x = igs.shapes.line(), np.linspace(0, 1, 6000)
    runs = np.column_stack([NOISE[::-1], chirp(x) + 0.1 * NOISE, np.roll(NOISE, 7)])
    assert rms(igs.tune(line, x, runs).fitted[1] - chirp(x)) < 0.06


@pytest.mark.slow
def test_spikes_do_not_stop_a_robust_fits_refinement():
    x, is_spike = np.linspace(0, 1, 6000), np.arange(6000) % 750 == 7
    fit = igs.tune(igs.shapes.line(), x, chirp(x) + 0.1 * NOISE + 300.0 * is_spike, robust=True)
    assert rms(fit.fitted - chirp(x)) < 0.04
    assert fit.outliers[is_spike].all() and fit.outliers.sum() < 20


def chirp(x):
    return np.sin(700 * x**2)


@pytest.mark.slow
def test_tune_refines_and_says_when_it_cannot(monkeypatch):
    x = np.linspace(0, 1, 6000)
    messages = []
    fit = igs.tune(igs.shapes.line(), x, chirp(x) + 0.1 * NOISE, progress=messages.append)
    assert fit.status == igs.Status.OK and fit.space.dim > 500
    assert rms(fit.fitted - chirp(x)) < 0.04 and abs(fit.sigma2**0.5 - 0.1) < 0.005
    assert "Checking a basis of 256 functions" in messages
    assert len({each for each in messages if each.endswith("step 0")}) == 2
    limit_memory(monkeypatch, 2**20)
    with pytest.warns(UserWarning, match="would not fit in memory"):
        short = igs.tune(igs.shapes.line(), x, chirp(x) + 0.1 * NOISE)
    assert short.status == igs.Status.BASIS_LIMIT and short.ok


@pytest.mark.slow
def test_pauses_change_nothing_and_let_an_interrupt_through(monkeypatch, capsys):
    whole = igs.tune(SPACE, POINTS, VALUES)
    pause_tuning_after(monkeypatch, 1)
    assert igs.tune(SPACE, POINTS, VALUES, progress=True).lam == whole.lam
    assert "Tuning 81 functions: step 5" in capsys.readouterr().err

    def interrupt(message):
        if message.endswith("step 3"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        igs.tune(SPACE, POINTS, VALUES, progress=interrupt)


@pytest.mark.slow
def test_progress_names_each_round_and_its_count_never_falls(monkeypatch):
    pause_tuning_after(monkeypatch, 400)
    counts, messages = np.random.default_rng(0).poisson(np.exp(POINTS[:, 2])), []
    igs.tune(SPACE, POINTS, counts, family=igs.families.Poisson(), progress=messages.append)
    steps = {}
    for name, _, count in (each.partition(": step ") for each in messages if ": step " in each):
        steps.setdefault(name, []).append(int(count))
    assert list(steps) == [f"Tuning 81 functions, round {k} of 3" for k in (1, 2, 3)]
    assert all(each == sorted(each) for each in steps.values())
    assert messages.count("Refitting, for new working weights") == 2


@pytest.mark.slow
def test_a_later_fold_compiles_nothing():
    places = PLACES[:200] ** 2  # They crowd, so the knots follow them.
    values = np.sin(4 * places[:, 0]) + 0.1 * NOISE[:200]
    sites, fold = igs.Sites(places), np.arange(200) % 5
    first = igs.tune(SQUARE, sites, values, weights=fold != 0)
    with compilations() as names:
        later = igs.tune(SQUARE, sites, values, weights=fold != 1)
    assert not names and later.lam != first.lam


@pytest.mark.slow
@pytest.mark.extensive
def test_heaton(data):
    folder = data("dense/heaton")
    readings, truth = (pd.read_csv(folder / name).values for name in ("readings.csv", "truth.csv"))
    fit = igs.tune(igs.read_geometry(folder / "geometry.json"), readings[:, :2], readings[:, 2])
    errors = truth[:, 2] - fit.predict(truth[:, :2])
    std = np.sqrt(fit.std(truth[:, :2]) ** 2 + fit.sigma2)
    z = np.asarray(errors / std)
    crps = np.mean(std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5))
    assert rms(errors) < 1.45 and crps < 0.8 and np.mean(np.abs(z) < 1.96) > 0.92
