"""The trend in position and normal: what it carries across creases, and what it does not."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import igs_jax as igs
from tests.cli.driving import run
from tests.common import NEW, close, design, flat_patch, position, rms
from tests.internals import Trend, problem_of

RANDOM = np.random.default_rng(0)


def strip(start, end):
    return igs.Nurbs([[[x, y, z] for y in (0, 1)] for x, z in (start, end)], [(0, 0, 1, 1)] * 2, 1)


# Three faces that meet at right angles. The short one in the middle gets no readings.
STEP = igs.Geometry(
    [strip((0, 0), (1, 0)), strip((1, 0), (1, 0.2)), strip((1, 0.2), (2, 0.2))],
    orientation=[1, 1, 1],
    unit="m",
)
SPACE = igs.Space(STEP, 3, (6, 6))
SITES = igs.Sites(RANDOM.random((96, 2)), 2 * (np.arange(96) % 2))
POINTS = position(STEP, SITES)
NOISE = 0.01 * RANDOM.normal(size=96)
RISER = igs.Sites(RANDOM.random((50, 2)), 1)


def smooth(points):
    return np.sin(2 * points[:, 0]) + points[:, 1] ** 2 + points[:, 2]


def plate_with_trend(std=3.0):
    centres = np.column_stack([POINTS[:12], STEP.normal(SITES[:12])])
    trend = Trend(*map(jax.numpy.asarray, (centres, [1.0, 3.0], std, 0.5)))
    return igs.AdaptivePlate(tension=2.0, trend=trend)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariates": POINTS[:, 0] ** 3},
        {"boundary": igs.Boundary(0.0, edges=(0, "u0"))},
    ],
    ids=["plain", "covariate", "boundary"],
)
def test_every_solver_gives_the_same_fit_and_likelihood(options):
    sites = igs.Sites(SITES.parameters, np.arange(96) % 3)
    values = smooth(position(STEP, sites)) + NOISE
    options = options | {"penalty": plate_with_trend(), "criterion": igs.REML()}
    dense, banded = (igs.fit(SPACE, sites, values, solver=s, **options) for s in ("auto", "banded"))
    close(banded.lam, dense.lam, 1e-3)
    close(
        [banded.predict(RISER), banded.std(RISER)], [dense.predict(RISER), dense.std(RISER)], 1e-4
    )
    draws = banded.samples(NEW, jax.random.key(0), 3000)
    np.testing.assert_allclose(draws.std(axis=0), banded.std(NEW), rtol=0.06)


@pytest.mark.slow
def test_the_trend_is_the_gaussian_process_that_it_names():
    penalty = plate_with_trend()
    sites = igs.Sites(SITES.parameters, np.arange(96) % 3)
    fit = igs.fit(SPACE, sites, NOISE, penalty=penalty, lam=1.0)
    at_centres = design(SPACE, SITES[:12]) @ problem_of(fit).system.penalty.trend.columns[:, 1:]
    distance = np.sqrt(5) * np.linalg.norm(POINTS[:12, None] - POINTS[:12], axis=-1)
    covariance = 9 * (1 + distance + distance**2 / 3) * np.exp(-distance)
    contrasts = np.eye(12) - 1 / 12  # The level is free, so only differences have a prior.
    found = contrasts @ at_centres
    close(found @ found.T, contrasts @ covariance @ contrasts, 2e-3)


@pytest.fixture(scope="module")
def extended():
    return igs.tune(SPACE, SITES, smooth(POINTS) + NOISE, extend=True)


@pytest.mark.slow
def test_a_face_with_no_readings_gets_the_field_with_errors_that_show_it(extended):
    errors = extended.predict(RISER) - smooth(position(STEP, RISER))
    assert rms(errors) < 0.15 and np.all(np.abs(errors) < 3 * extended.std(RISER))
    assert extended.std(RISER).min() > np.median(extended.std(SITES))
    share = abs(extended.force(faces=[1]).value[0]) / np.linalg.norm(extended.force().value)
    assert f"on face 1: that is 9% of the area, and {share:.0%} of the force" in extended.summary()


@pytest.mark.slow
def test_without_extend_it_is_left_out():
    with pytest.warns(UserWarning, match="left out of the fit: face 1"):
        fit = igs.tune(SPACE, SITES, smooth(POINTS) + NOISE, extend=False)
    assert fit.force(faces=0).value[0] == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match="extend cannot be combined with a penalty with no trend"):
        igs.tune(SPACE, SITES, NOISE, penalty=igs.ThinPlate(), extend=True)


@pytest.mark.slow
@pytest.mark.parametrize("signs", [(1, -1), (1, 1)], ids=["two skins", "two bodies"])
def test_what_only_lies_close_stays_apart(signs):
    pair = igs.Geometry([flat_patch((0, 1), (0, 1), z) for z in (0.004, 0)], orientation=signs)
    sites = igs.Sites(SITES.parameters, np.arange(96) % 2)

    def field(sites):
        u, v = sites.parameters.T
        return np.where(sites.patch, 50 + np.cos(4 * v), np.sin(3 * u))

    space = igs.Space(pair, 3, (7, 7))
    at = igs.Sites(RISER.parameters, np.arange(50) % 2)
    tuned, plain = (method(space, sites, field(sites) + NOISE) for method in (igs.tune, igs.fit))
    assert rms(tuned.predict(at) - field(at)) < rms(plain.predict(at) - field(at))


@pytest.mark.slow
def test_the_command_extends_and_says_how_much(tmp_path):
    igs.write_geometry(STEP, tmp_path / "step.json")
    table = pd.DataFrame(POINTS, columns=list("xyz")).assign(p=smooth(POINTS) + NOISE)
    table.to_csv(tmp_path / "taps.csv", index=False)
    words = ("fit", tmp_path / "step.json", tmp_path / "taps.csv", "--size", 100, "--out", tmp_path)
    (fit,) = json.loads(run(*words, "--extend", "--json").stdout)["fits"]
    close(fit["extended"]["area"], 1 / 11)
    close(fit["force"]["value"][0], 0.2 * (np.sin(2) + 1 / 3 + 0.1), 0.1)
    assert "9% of the area" in (tmp_path / "report.html").read_text()
    assert "--extend needs tuning" in run(*words, "--extend", "--no-tune").stderr


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_start_from_mere_noise_does_no_harm(seed):
    values, noise = smooth(POINTS) + NOISE, np.random.default_rng(seed).normal(size=96)
    cold, start = (igs.tune(SPACE, SITES, each, extend=True) for each in (values, noise))
    found, expected = igs.tune(SPACE, SITES, values, extend=True, start=start).force(), cold.force()
    assert abs(found.value[0] - expected.value[0]) < 0.2 * expected.std[0]
    close(found.std[0], expected.std[0], 0.2)
