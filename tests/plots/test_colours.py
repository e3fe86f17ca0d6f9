"""A map shows its field: the colours follow the link, and markers leave room."""

import re

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.special import expit, logit
from typer.testing import CliRunner

import igs_jax as igs
from igs_jax.cli.app import app
from igs_jax.plots.colours import ColourScale, marker_sizes
from tests.common import close, flat_patch

SQUARE = igs.Space(flat_patch((0, 1), (0, 1)), size=(8, 8))
SITES = igs.Sites(np.random.default_rng(0).random((400, 2)))
X = SITES.parameters[:, 0]


def test_markers_cover_little_of_the_field_however_they_crowd():
    random, corners = np.random.default_rng(0), np.array([[0.0, 0], [1, 1]])
    for count, side in [(3, 1), (300, 1), (3000, 1), (1000, 0.3)]:
        sizes = marker_sizes(side * random.random((count, 2)), corners)
        assert 0 < np.sum(np.pi / 4 * sizes**2) < 0.15 * side**2
    assert not len(marker_sizes(np.zeros((0, 2)), corners))


def test_an_extrapolation_does_not_take_over_the_colours():
    field, counts = np.array([1e-30, 2, 30, 1e12]), np.array([0.0, 1, 40])
    assert ColourScale.of_field(field, counts, "log") == (0.1, 40, "log")
    scale = ColourScale.of_field(expit(np.array([-40.0, 40])), counts, "logit")
    close(scale.places([0, 0.5, 1]), logit(np.array([0.01, 0.5, 0.99])), 0.01)
    for low, high, link in [(1e-5, 1e-4, "logit"), (0.3, 0.31, "logit"), (3, 4, "log")]:
        ticks = ColourScale(low, high, link).ticks()
        assert 2 < len(ticks) < 12 and low <= min(ticks) < max(ticks) <= high


@pytest.mark.slow
def test_counts_get_a_log_scale_and_only_a_real_fault_is_suspect(tmp_path):
    counts = np.random.default_rng(1).poisson(np.exp(8 * X - 1)).astype(float)
    faulty = int(np.argmin(X))
    counts[faulty] = 7
    fit = igs.fit(SQUARE, SITES, counts, family=igs.families.Poisson())
    colours = igs.plots.field(fit).figure.axes[1].yaxis
    pyplot.close("all")
    assert colours.get_scale() == "log" and {1, 10, 100} <= set(colours.get_ticklocs())
    igs.write_report({"counts": fit}, tmp_path / "report.html")
    suspects = (tmp_path / "report.html").read_text().split("<h3>Suspect readings</h3>")[1]
    assert re.findall(r"<tr><td>(\d+)</td>", suspects) == [str(faulty)]


@pytest.mark.slow
def test_a_coin_toss_is_never_suspect(tmp_path):
    sites = igs.Sites(np.random.default_rng(2).random((12_000, 2)))
    tosses = np.random.default_rng(3).integers(2, size=len(sites))
    fit = igs.fit(SQUARE, sites, tosses, family=igs.families.Binomial(), lam=1.0)
    usual, suspect = igs.plots.residuals(fit).lines[1:]
    pyplot.close("all")
    assert np.abs(usual.get_ydata()).max() > 3 and not len(suspect.get_ydata())


@pytest.mark.slow
def test_a_mean_rate_far_from_all_counts_is_not_given_as_precise(tmp_path):
    corner = igs.Sites(0.45 * SITES.parameters)
    counts = np.random.default_rng(4).poisson(np.exp(2 * np.sin(9 * X)))
    fit = igs.fit(SQUARE, corner, counts, family=igs.families.Poisson())
    mean = fit.mean(scale="response")
    assert mean.std > mean.value > 1e6 and "not determined" in fit.summary()
    geometry, table = tmp_path / "square.json", tmp_path / "counts.csv"
    igs.write_geometry(SQUARE.geometry, geometry)
    rows = np.column_stack([corner.parameters, 0 * counts, counts])
    np.savetxt(table, rows, header="x y z count", comments="")
    flags = ["--family", "poisson", "--no-tune", "--size", "64", "--out", str(tmp_path / "out")]
    result = CliRunner().invoke(app, ["fit", str(geometry), str(table), *flags])
    assert "mean not determined" in result.output
