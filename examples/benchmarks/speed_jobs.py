"""A feature's synthetic problem, and the job that runs it through each interface."""

import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from speed_timing import PeerProblem, rms

import igs_jax as igs
from igs_jax.studies import cases
from igs_jax.studies.simulations import unrolled

PEER_RUNS = 256


class Setting(NamedTuple):
    data: Path  # the folder of public data
    quick: bool
    scale: int = 1  # of the repetitions

    def runs(self, usual: int) -> int:
        return min(usual, 4) if self.quick else self.scale * usual


class Job(NamedTuple):
    """What is timed, and how good its result is."""

    work: Callable[[], Any]
    rmse: Callable[[Any], float | None] = lambda _: None
    fits: int = 1  # in the work
    for_peers: Callable[[], PeerProblem] | None = None
    remarks: Callable[[Any], dict[str, float]] = lambda _: {}


class Feature(NamedTuple):
    """A way to fit, with its sizes when it is small and when it is large."""

    points: tuple[int, int] = (100, 1000)
    sides: tuple[int, int] | None = (9, 24)  # functions a side; None leaves them to the default
    runs: tuple[int, int] = (20_000, 2048)  # in a batch or a study
    family: str = "gaussian"
    robust: bool = False
    has_new_points: bool = False
    has_covariate: bool = False
    tunes: bool = False
    dtype: Any = np.float64


class Problem(NamedTuple):
    """A true field with noisy readings, and how to fit them."""

    feature: Feature
    where: Any  # a space or a geometry
    sites: igs.Sites
    at: igs.Sites
    truth: Callable[[Any], Any]
    noise: float
    runs: int
    flattened: Callable[[np.ndarray], np.ndarray] = unrolled  # the coordinates that peers see
    penalty: igs.Penalty | None = None

    @staticmethod
    def synthetic(feature: Feature, size: int, setting: Setting) -> "Problem":
        """Simulation 1's field at random places on the quarter cylinder."""
        shell, random = igs.shapes.quarter_cylinder(), np.random.default_rng(0)
        side = feature.sides and feature.sides[size]
        where = igs.Space(shell, 3, (side, side)) if side else shell
        sites, at = (igs.Sites(random.random((n, 2))) for n in (feature.points[size], 400))
        runs = setting.runs(feature.runs[size])
        return Problem(feature, where, sites, at, cases.simulation_1, cases.NOISE, runs)

    @property
    def geometry(self) -> Any:
        return getattr(self.where, "geometry", self.where)

    def positions(self, sites: igs.Sites) -> np.ndarray:
        return np.asarray(self.geometry.position(sites))

    @property
    def options(self) -> dict[str, Any]:
        families = {"binomial": igs.families.Binomial(), "poisson": igs.families.Poisson()}
        covariate = np.cos(np.arange(len(self.sites))) if self.feature.has_covariate else None
        found = {"family": families.get(self.feature.family), "robust": self.feature.robust}
        return found | {"covariates": covariate, "penalty": self.penalty}

    def values(self, runs: int) -> np.ndarray:
        random = np.random.default_rng(1)
        field = np.tile(self.truth(self.positions(self.sites)), (runs, 1))
        if self.feature.family == "binomial":
            return random.binomial(1, 1 / (1 + np.exp(-field))).astype(float)
        if self.feature.family == "poisson":
            return random.poisson(np.exp(field)).astype(float)
        return field + self.noise * random.normal(size=field.shape)

    def fit(self, values: Any) -> igs.Fit:
        if self.feature.tunes:
            return igs.tune(self.where, self.sites, values, **self.options)
        smoother = igs.Smoother(self.where, self.sites, **self.options)
        return smoother.astype(self.feature.dtype).fit(values)

    def rmse(self, fit: igs.Fit) -> float:
        return rms(fit.predict(self.at) - self.truth(self.positions(self.at)))

    def for_peers(self, fits: int, is_study: bool = False) -> Callable[[], PeerProblem]:
        def problem() -> PeerProblem:
            space = self.where
            if not isinstance(space, igs.Space):
                space = igs.Smoother(space, self.sites).space
            matrices = []
            if "plain-JAX" in peers_of(self.feature, len(self.sites)):
                matrices = [*map(space.design_matrix, (self.sites, self.at))]
                matrices.append(space.penalty_matrix(self.penalty))
            points, at = map(self.positions, (self.sites, self.at))
            feature = self.feature
            arrays = [self.flattened(points), self.values(min(fits, PEER_RUNS))]
            arrays += [self.flattened(at), self.truth(at), fits, space.dim, feature.family]
            arrays += [is_study, feature.has_new_points, *matrices]
            return PeerProblem(*map(np.asarray, arrays))

        return problem


def peers_of(feature: Feature, points: int) -> tuple[str, ...]:
    """The peers that can do the same job in reasonable time."""
    if feature.robust or feature.has_covariate:
        return ()
    if feature.family != "gaussian" or points > 2000:
        return ("mgcv",)
    processes = ("scikit-learn", "GPyTorch") if points <= 300 else ()
    is_plain = not (feature.tunes or feature.has_new_points)
    return ("mgcv", *processes, *["plain-JAX"] * is_plain)


def eager(problem: Problem) -> Job:
    values = problem.values(1)[0]
    return Job(lambda: problem.fit(values), problem.rmse, 1, problem.for_peers(1))


def jitted(problem: Problem) -> Job:
    """The points are constants, so they are factorised only while the fit is traced."""
    fit, values = jax.jit(problem.fit), jax.device_put(problem.values(1)[0])
    return Job(lambda: fit(values), problem.rmse)


def batched(problem: Problem) -> Job:
    values = jax.device_put(problem.values(problem.runs).astype(problem.feature.dtype))
    return Job(
        lambda: jax.vmap(problem.fit)(values),
        lambda fits: problem.rmse(fits[:PEER_RUNS]),
        problem.runs,
        problem.for_peers(problem.runs),
    )


def gradient(problem: Problem) -> Job:
    """The integral's gradient in the readings. Its RMSE is that against a central difference."""
    values = problem.values(1)[0]
    slope = jax.jit(jax.grad(lambda y: problem.fit(y).integral().value))
    direction = (values > 0) * (values != 1) * np.cos(np.arange(len(values)))

    def error(found: Any) -> float | None:
        if not direction.any():  # Zeros and ones cannot move both ways.
            return None
        ends = [problem.fit(values + h * direction).integral().value for h in (1e-3, -1e-3)]
        return rms(found @ direction - (ends[0] - ends[1]) / 2e-3)

    return Job(lambda: slope(values), error)


def study(problem: Problem) -> Job:
    feature, shape = problem.feature, problem.sites.parameters.shape

    def draw(key: Any) -> igs.Sites:
        return igs.Sites(jax.random.uniform(key, shape))

    points = draw if feature.has_new_points else problem.sites
    noise = problem.noise if feature.family == "gaussian" else None
    arguments = (problem.where, points, problem.truth, noise, jax.random.key(0), problem.runs)
    options = problem.options | {"tune": feature.tunes, "dtype": feature.dtype}
    return Job(
        lambda: igs.monte_carlo(*arguments, at=problem.at, progress=False, **options),
        lambda found: float(np.sqrt(np.nanmean(found.mse))),
        problem.runs,
        problem.for_peers(problem.runs, is_study=True),
        lambda found: {"coverage": float(found.coverage.mean())},
    )


def run_command(*words: Any) -> None:
    """Run `igs fit` with its own cache, which is empty at first."""
    cache = {"JAX_ENABLE_COMPILATION_CACHE": "true", "JAX_COMPILATION_CACHE_DIR": "cache"}
    command = [sys.executable, "-m", "igs_jax", "fit", *map(str, words)]
    subprocess.run(command, env=os.environ | cache, check=True, stdout=subprocess.DEVNULL)


def write_table(points: np.ndarray, columns: dict[str, np.ndarray]) -> None:
    rows, header = np.column_stack([points, *columns.values()]), ",".join([*"xyz", *columns])
    np.savetxt("table.csv", rows, "%.9g", ",", header=header, comments="")


def command(problem: Problem) -> Job:
    """The whole of `igs fit`, with its pictures and its report."""
    feature = problem.feature
    igs.write_geometry(problem.geometry, "geometry.json")
    columns, flags = {"value": problem.values(1)[0]}, ["--value", "value"]
    if feature.has_covariate:
        columns["drift"] = problem.options["covariates"]
        flags += ["--covariate", "drift"]
    flags += [] if feature.tunes else ["--no-tune", "--penalty", "thin-plate"]
    flags += ["--size", problem.where.dim] if feature.sides else []
    flags += ["--robust"] * feature.robust
    flags += [] if feature.family == "gaussian" else ["--family", feature.family]
    write_table(problem.positions(problem.sites), columns)
    return Job(
        lambda: run_command("geometry.json", "table.csv", *flags),
        lambda _: problem.rmse(igs.load("results/value.npz")),
    )
