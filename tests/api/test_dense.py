"""A basis that grows with dense readings, and long work that reports and can be stopped."""

import types

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import igs_jax as igs
from tests.common import POINTS, SPACE, VALUES, compilations, flat_patch, rms
from tests.internals import limit_memory, pause_tuning_after, refined_space

SQUARE = igs.Geometry(flat_patch((0, 1), (0, 1)))
RANDOM = np.random.default_rng(0)
PLACES = RANDOM.random((6000, 2))
NOISE = RANDOM.normal(size=6000)


def refined(values, places=PLACES):
    def of_size(size):
        return igs.Space(SQUARE, size=size)

    smoother = igs.Smoother(of_size(64), igs.Sites(places), solver="direct")
    space, is_cut_short = refined_space(smoother, values, of_size)
    return types.SimpleNamespace(space=space, is_cut_short=is_cut_short)


@pytest.mark.slow
def test_the_basis_grows_for_detail_and_for_nothing_else(monkeypatch):
    waves = np.sin(25 * PLACES[:, 0]) * np.sin(25 * PLACES[:, 1])
    found = refined(waves + 0.3 * NOISE)
    assert 150 < found.space.dim < 700 and not found.is_cut_short
    assert refined(NOISE).space.dim == refined(np.sin(PLACES[:, 0])).space.dim == 64
    assert refined(np.tile(NOISE[:3000], 2), np.tile(PLACES[:3000], (2, 1))).space.dim == 64
    limit_memory(monkeypatch, 2**22)
    assert refined(waves).is_cut_short


def chirp(x):
    return np.sin(700 * x**2)


@pytest.mark.slow
def test_tune_refines_and_says_when_it_cannot(monkeypatch):
    x = np.linspace(0, 1, 6000)
    messages = []
    fit = igs.tune(igs.shapes.line(), x, chirp(x) + 0.1 * NOISE, progress=messages.append)
    assert fit.status == igs.Status.OK and fit.space.dim > 500
    assert rms(fit.fitted - chirp(x)) < 0.04 and abs(fit.sigma2**0.5 - 0.1) < 0.005
    assert f"Tuning {fit.space.dim:,} functions: step 0" in messages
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
