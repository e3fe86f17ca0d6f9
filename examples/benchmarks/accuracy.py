"""Errors and coverage of `fit` on Simulation 1's function, beside a thin-plate spline."""

import argparse
import functools

import jax
import numpy as np

import igs_jax as igs
from igs_jax.studies import cases
from igs_jax.studies.simulations import unrolled_thin_plate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--repetitions", type=int, default=100)
repetitions = parser.parse_args().repetitions
jax.config.update("jax_enable_x64", True)

cylinder = igs.shapes.quarter_cylinder()

print("Median MSE on a grid (worst / median)")
design = (cylinder, cases.grid(10, 10), cases.simulation_1, cases.NOISE, jax.random.key(0))
spline = functools.partial(unrolled_thin_plate, size=80)
for name, estimator in (("fit", None), ("mgcv's spline with k = 80", spline)):
    mse = igs.monte_carlo(*design, repetitions, at=cases.grid(75, 100), estimator=estimator).mse
    print(f"  {name}: {np.median(mse):.4f} ({mse.max() / np.median(mse):.1f})")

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
