"""Errors and coverage of `fit` on Simulation 1's function, beside mgcv where it is
installed.
"""

import argparse

import jax
import numpy as np

import igs_jax as igs
from igs_jax.studies import cases, peers
from igs_jax.studies.simulations import unrolled

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--repetitions", type=int, default=100)
repetitions = parser.parse_args().repetitions
jax.config.update("jax_enable_x64", True)

cylinder = igs.shapes.quarter_cylinder()
random = np.random.default_rng(0)
lattice = cases.grid(75, 100)
at = np.asarray(cylinder.position(lattice))
truth = cases.simulation_1(at)


def simulate(sites: igs.Sites, count: int) -> tuple[np.ndarray, np.ndarray, igs.Fit]:
    points = np.asarray(cylinder.position(sites))
    values = np.asarray(cases.simulation_1(points)) + cases.NOISE * random.normal(
        size=(count, len(points))
    )
    return points, values, jax.vmap(igs.Smoother(cylinder, sites).fit)(values)


print("Median MSE (worst / median), ours and then the peer's")
sites = cases.grid(10, 10)
points, values, fits = simulate(sites, repetitions)
data = (unrolled(points), values, unrolled(at))
theirs = peers.mgcv_fits(*data, [80])[0] if peers.has_mgcv() else peers.exact_fits(*data)
errors = [
    np.mean((np.asarray(each) - truth) ** 2, axis=1) for each in (fits.predict(lattice), theirs[1])
]
print(
    "  on a grid:",
    *(f"{np.median(each):.4f} ({each.max() / np.median(each):.1f})" for each in errors),
)
print("  The peer is", "mgcv, s(k = 80)" if peers.has_mgcv() else "an exact thin-plate spline")

print("Coverage of frequentist 95% intervals, which leave out the smoothing bias")
for count in (100, 400):
    study = igs.monte_carlo(
        cylinder,
        cylinder.sample(jax.random.key(1), count),
        cases.simulation_1,
        cases.NOISE,
        jax.random.key(2),
        2 * repetitions,
        kind="frequentist",
    )
    print(f"  {count} points: {study.coverage.mean():.1%}")

print("Coverage with few points, on a field that they can follow")
for count in (12, 20):
    study = igs.monte_carlo(
        cylinder,
        lambda key, count=count: cylinder.sample(key, count),
        cases.gentle,
        0.1,
        jax.random.key(2),
        2 * repetitions,
    )
    print(f"  {count} points: {study.coverage.mean():.1%}")

print("Median MISE as points and basis grow")
for count in (200, 800, 3200, 12800):
    sites = cylinder.sample(jax.random.key(0), count)
    study = igs.monte_carlo(
        cylinder, sites, cases.simulation_1, cases.NOISE, jax.random.key(1), repetitions
    )
    print(f"  {count} points: {np.median(study.mise):.3g}")
