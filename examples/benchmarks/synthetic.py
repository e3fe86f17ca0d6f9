"""`tune` on synthetic fields: beside `fit`, and beside mgcv."""

import argparse
from collections.abc import Callable

import jax
import numpy as np
import rivals

import igs_jax as igs
from igs_jax.studies import cases
from igs_jax.studies.simulations import unrolled

CYLINDER_FIELDS = {
    "front": (cases.front, 600, 0.1),
    "narrow peak": (cases.narrow_peak, 600, 0.05),
    "plain trend": (lambda x: x[:, 2] + unrolled(x)[:, 0], 600, 0.1),
    "pure noise": (lambda x: np.zeros(len(x)), 600, 0.1),
    "Simulation 1, 20 points": (cases.simulation_1, 20, cases.NOISE),
    "a smooth field, 20 points": (cases.gentle, 20, 0.1),
    "a broad bump, 20 points": (lambda x: np.exp(-2 * ((x - [0.7, 0.7, 1]) ** 2).sum(1)), 20, 0.1),
    "Simulation 1, 600 points": (cases.simulation_1, 600, cases.NOISE),
}


def readings(
    shape: igs.Nurbs | igs.Geometry, function: Callable, count: int, noise: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    points = np.asarray(shape.position(shape.sample(jax.random.key(seed), count)))
    return points, function(points) + noise * np.random.default_rng(seed).normal(size=count)


def against_fit(draws: int) -> None:
    """On the quarter cylinder, with new points in each draw."""
    shape = igs.shapes.quarter_cylinder()
    lattice = cases.grid(40, 50)
    at = np.asarray(shape.position(lattice))
    for name, (function, count, noise) in CYLINDER_FIELDS.items():
        errors = []
        for seed in range(draws * (4 if count < 100 else 1)):
            data = readings(shape, function, count, noise, seed)
            fits = [method(shape, *data) for method in (igs.tune, igs.fit)]
            errors.append([np.mean((fit.predict(lattice) - function(at)) ** 2) for fit in fits])
        tuned, plain = np.mean(errors, axis=0)
        print(f"{name}: MSE {tuned:.3g}, {tuned / plain:.2f} times fit's", flush=True)


def scattered(draws: int) -> None:
    """Simulation 1 on 100 points, pooled over ten layouts."""
    shape = igs.shapes.quarter_cylinder()
    at = np.asarray(shape.position(cases.grid(30, 40)))
    random = np.random.default_rng(0)
    errors = []
    for layout in range(10):
        points, signal = readings(shape, cases.simulation_1, 100, 0.0, layout)
        values = signal + cases.NOISE * random.normal(size=(draws, 100))
        found = [
            [igs.tune(shape, points, row).predict(at) for row in values],
            jax.vmap(igs.Smoother(shape, points).fit)(values).predict(at),
            rivals.mgcv("s({x},k=80)", unrolled(points), values, unrolled(at), "GCV.Cp"),
        ]
        errors.append(np.mean((np.array(found) - cases.simulation_1(at)) ** 2, axis=2))
    tuned, plain, theirs = np.median(np.concatenate(errors, axis=1), axis=1)
    print(f"100 scattered points: median MSE {tuned:.3g}, fit {plain:.3g}, mgcv {theirs:.3g}")


def doppler(draws: int) -> None:
    at = np.linspace(0, 1, 2000)[:, None]
    for count in (400, 1000):
        x = np.linspace(0, 1, count)[:, None]
        values = cases.doppler(x) + 0.1 * np.random.default_rng(0).normal(size=(draws, count))
        found = [
            [igs.tune(igs.shapes.line(), x, row).predict(at) for row in values],
            [igs.fit(igs.shapes.line(), x, row).predict(at) for row in values],
            rivals.mgcv('s({x},bs="ad",k=120)', x, values, at),
        ]
        tuned, plain, theirs = np.mean((np.array(found) - cases.doppler(at)) ** 2, axis=(1, 2))
        print(f"Doppler, {count} points: MSE {tuned:.3g}, fit {plain:.3g}, mgcv ad {theirs:.3g}")


def horseshoe(draws: int) -> None:
    shape = cases.horseshoe()
    at = np.asarray(shape.position(shape.sample(jax.random.key(99), 1000)))
    errors = []
    for seed in range(draws):
        data = readings(shape, cases.horseshoe_field, 500, 0.3, seed)
        fits = [method(shape, *data) for method in (igs.tune, igs.fit)]
        errors.append([np.mean((fit.predict(at) - cases.horseshoe_field(at)) ** 2) for fit in fits])
    tuned, plain = np.median(np.sqrt(errors), axis=0)
    print(f"horseshoe: median RMSE {tuned:.3f}, fit {plain:.3f}")


STUDIES = {each.__name__: each for each in (against_fit, scattered, doppler, horseshoe)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=STUDIES, help=", ".join(STUDIES))
    parser.add_argument("--draws", type=int, default=10)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for study in arguments.studies:
        STUDIES[study](arguments.draws)
