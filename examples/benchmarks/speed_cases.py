"""The cases of speed.py: each feature through each interface, some large jobs, and public data."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import speed_jobs as jobs
from real_cases import Z_95, scores_of, splits_of
from rivals import Forecast
from speed_jobs import Feature, Job, Problem, Setting, peers_of
from speed_timing import PeerProblem, rms

import igs_jax as igs
from igs_jax.studies import cases

M6_NOISE = 0.02  # in Cp


class Case(NamedTuple):
    job: Callable[[Setting], Job]
    peers: tuple[str, ...] = ()
    needs_data: bool = False


INTERFACES = {
    "eager": jobs.eager,
    "jit": jobs.jitted,
    "vmap": jobs.batched,
    "grad": jobs.gradient,
    "study": jobs.study,
    "command": jobs.command,
}
FEATURES = {
    "plain": Feature(),
    "float32": Feature(dtype=np.float32),
    "default-basis": Feature(sides=None, runs=(8192, 1024)),
    "covariate": Feature(has_covariate=True, runs=(2048, 256)),
    "new-points": Feature(has_new_points=True, runs=(640, 16)),
    "robust": Feature(robust=True, runs=(320, 16)),
    "binomial": Feature((500, 2000), family="binomial", runs=(192, 16)),
    "poisson": Feature((500, 2000), family="poisson", runs=(192, 16)),
    "tune": Feature((120, 1000), None, (8, 4), tunes=True),
}
# The other interfaces do not have these features.
ONLY = {"new-points": ["study"], "float32": ["eager", "jit", "vmap", "grad", "study"]}
MILLION = Feature((1_000_000, 10_000_000), (32, 32))


def _synthetic(interface: str, feature: Feature, size: int) -> Case:
    has_peers = interface in ("eager", "vmap", "study")
    return Case(
        lambda setting: INTERFACES[interface](Problem.synthetic(feature, size, setting)),
        peers_of(feature, feature.points[size]) if has_peers else (),
    )


def simulation_1(setting: Setting) -> Job:
    """The paper's grid of 10 x 10 readings, with 81 cubic functions."""
    problem = Problem.synthetic(Feature(runs=(100_000, 0)), 0, setting)
    return jobs.study(problem._replace(sites=cases.grid(10, 10)))


def points_in_space(setting: Setting) -> Job:
    problem = Problem.synthetic(MILLION, 0, setting)
    points, values = problem.positions(problem.sites), problem.values(1)[0]
    return Job(lambda: igs.fit(problem.where, points, values), problem.rmse)


def predictions(setting: Setting) -> Job:
    problem = Problem.synthetic(MILLION, 0, setting)
    fit, truth = problem.fit(problem.values(1)[0]), problem.truth(problem.positions(problem.sites))
    return Job(
        lambda: (fit.predict(problem.sites), fit.std(problem.sites)),
        lambda found: rms(found[0] - truth),
    )


def stream(setting: Setting) -> Job:
    """Ten million readings, as forty times one chunk's places with new noise."""
    problem = Problem.synthetic(MILLION._replace(points=(250_000, 0)), 0, setting)
    chunks = [(problem.sites, values) for values in problem.values(40)]
    return Job(lambda: igs.fit_stream(problem.where, chunks), problem.rmse)


def factorial(setting: Setting) -> Job:
    """Twelve studies: three sizes, two degrees and two criteria."""
    shell, key = igs.shapes.quarter_cylinder(), jax.random.key(0)
    levels = list(itertools.product((100, 200, 400), (2, 3), (igs.GCV(), igs.REML())))

    def mse(count: int, degree: int, criterion: igs.Criterion) -> Any:
        where = (igs.Space(shell, degree, (12, 12)), shell.sample(key, count))
        draws = (cases.simulation_1, cases.NOISE, key, 200)
        return igs.monte_carlo(*where, *draws, criterion=criterion, progress=False).mse

    return Job(lambda: [mse(*each) for each in levels], lambda found: rms(np.sqrt(found)), 2400)


def _wave(runs: int, setting: Setting) -> tuple[Problem, np.ndarray, np.ndarray]:
    """A wave that travels over Simulation 1's field at 300 taps, and its noisy readings."""
    problem, t = Problem.synthetic(Feature((300, 0), None), 0, setting), np.arange(runs)
    points = problem.positions(problem.sites)
    truth = np.outer(cases.simulation_1(points), 1 + 0.3 * np.sin(t / 40))
    truth += 0.3 * np.sin(2 * points[:, 2:] - t / 15)
    return problem, truth, truth + cases.NOISE * np.random.default_rng(1).normal(size=truth.shape)


def series(runs: int, setting: Setting) -> Job:
    problem, truth, values = _wave(runs, setting)
    values[np.random.default_rng(2).random(values.shape) < 0.05] = np.nan
    return Job(
        lambda: igs.tune(problem.where, problem.sites, values, along=np.arange(runs)).fitted,
        lambda fitted: rms(fitted - truth),
    )


def campaign(runs: int, setting: Setting) -> Job:
    problem, _, values = _wave(runs, setting)
    igs.write_geometry(problem.geometry, "geometry.json")
    columns = {f"step_{k}": each for k, each in enumerate(values.T)}
    jobs.write_table(problem.positions(problem.sites), columns)
    flags = ["--value", "step_*", "--share-penalty", "--no-each-run"]
    return Job(lambda: jobs.run_command("geometry.json", "table.csv", *flags), fits=runs)


def mesh(triangles: int, _: Setting) -> Job:
    """Convert a synthetic bumpy torus."""
    side = round(np.sqrt(triangles / 4))
    i, j = np.indices((2 * side, side)).reshape(2, -1)
    around, across = np.pi * i / side, 2 * np.pi * j / side
    tube = 0.4 + 0.08 * np.sin(5 * around) * np.cos(2 * across)
    ring = (1 + tube * np.cos(across)) * np.exp(1j * around)
    points = np.column_stack([ring.real, ring.imag, tube * np.sin(across)])
    steps = ((0, 0), (1, 0), (1, 1), (0, 1))
    quads = np.column_stack([(i + a) % (2 * side) * side + (j + b) % side for a, b in steps])
    return Job(lambda: igs.to_geometry((points, quads)))


def _m6_taps(setting: Setting) -> tuple[igs.Geometry, np.ndarray, np.ndarray]:
    folder = setting.data / "cases/m6_taps"
    table = igs.read_table(folder / "readings.csv")
    return igs.read_geometry(folder / "geometry.json"), table.coordinates(), table["value"]


def m6_study(setting: Setting) -> Job:
    """New noise at the real taps. The truth is the field that `tune` fits to their readings.

    Each repetition chooses its λ under that fit's penalty, which the peers but plain JAX lack.
    """
    tuned = igs.tune(*_m6_taps(setting))
    at, runs = tuned.space.geometry.sample(jax.random.key(0), 400), setting.runs(10_240)
    where = (tuned.space, tuned.sites, at)
    return jobs.study(
        Problem(Feature(), *where, tuned.predict, M6_NOISE, runs, np.asarray, tuned.penalty)
    )


def m6_tune(setting: Setting) -> Job:
    taps = _m6_taps(setting)
    return Job(lambda: igs.tune(*taps), lambda fit: rms(fit.loo_residuals()))


def m6_objective(setting: Setting) -> Job:
    loss = igs.Objective(*_m6_taps(setting))
    return Job(functools.partial(jax.jit(jax.value_and_grad(loss)), loss.start))


def m6_command(setting: Setting) -> Job:
    files = (setting.data / "cases/m6_taps" / name for name in ("geometry.json", "readings.csv"))
    return Job(
        functools.partial(jobs.run_command, *files, "--value", "value"),
        lambda _: rms(igs.load("results/value.npz").loo_residuals()),
    )


def pcod(setting: Setting) -> Job:
    table = igs.read_table(setting.data / "surveys/pcod/trawls.csv")
    area = igs.read_geometry(setting.data / "surveys/pcod/area.geojson")
    points, present, out = table.coordinates(["x", "y"]), table["present"], table["left_out"] > 0
    depth = np.log(table["depth"]) - np.log(table["depth"]).mean()
    columns = np.column_stack([depth, depth**2])
    options: Any = {"covariates": columns[~out], "family": igs.families.Binomial()}

    def log_loss(fit: igs.Fit) -> dict[str, float]:
        logit = np.asarray(fit.predict(points[out], columns[out]))
        return {"log loss": float(np.logaddexp(0, logit * (1 - 2 * present[out])).mean())}

    return Job(lambda: igs.tune(area, points[~out], present[~out], **options), remarks=log_loss)


def victoria(every: int, setting: Setting) -> Job:
    folder = setting.data / "runs/victoria"
    table, truth = (
        np.loadtxt(folder / f"{name}.csv", str, delimiter=",") for name in ("readings", "truth")
    )
    months, numbers = list(table[0, 2:]), np.where(table[1:] == "", "nan", table[1:]).astype(float)
    days = np.array([name.removeprefix("T_") for name in months], "datetime64[D]").astype(float)
    lake, numbers = igs.read_geometry(folder / "lake.geojson"), numbers[::every]
    truth = truth[1:][truth[1:, 0].astype(int) % every == 0]
    cells = truth[:, 0].astype(int) // every, [months.index(name) for name in truth[:, 1]]
    values = truth[:, 2].astype(float)

    def coverage(found: Any) -> dict[str, float]:
        low, high = (np.asarray(each)[cells] for each in found.prediction_interval())
        return {"coverage": float(np.mean((low < values) & (values < high)))}

    return Job(
        lambda: igs.tune(lake, numbers[:, :2], numbers[:, 2:], along=days),
        lambda found: rms(np.asarray(found.fitted)[cells] - values),
        remarks=coverage,
    )


def heaton(setting: Setting) -> Job:
    folder = setting.data / "dense/heaton"
    geometry, (split,) = igs.read_geometry(folder / "geometry.json"), splits_of(folder)

    def forecast() -> Forecast:
        fit = igs.tune(geometry, split.points, split.values)
        low, high = map(np.asarray, fit.prediction_interval(split.at))
        return Forecast((low + high) / 2, (high - low) / (2 * Z_95))

    def scores(found: Forecast) -> dict[str, float]:
        _, crps, coverage = scores_of([found], [split])
        return {"CRPS": float(crps), "coverage": coverage}

    arrays = (
        split.points,
        split.values[None],
        split.at,
        split.truth,
        1,
        0,
        "gaussian",
        True,
        False,
    )
    problem = PeerProblem(*map(np.asarray, arrays))
    return Job(forecast, lambda found: rms(found.mean - split.truth), 1, lambda: problem, scores)


CASES = {
    f"{name}/{interface}/{label}": _synthetic(interface, feature, size)
    for name, feature in FEATURES.items()
    for interface in ONLY.get(name, INTERFACES)
    for size, label in enumerate(("small", "large"))
} | {
    "simulation-1/study": Case(simulation_1, peers_of(Feature(), 100)),
    "factorial/study": Case(factorial),
    "million/eager": _synthetic("eager", MILLION, 0),
    "million/grad": _synthetic("grad", MILLION, 0),
    "million/in-space": Case(points_in_space),
    "million/predict": Case(predictions),
    "ten-million/eager": _synthetic("eager", MILLION, 1)._replace(peers=()),
    "ten-million/stream": Case(stream),
    "banded/eager": _synthetic("eager", Feature((400_000, 0), (200, 0)), 0)._replace(peers=()),
    "series/eager/small": Case(functools.partial(series, 1000)),
    "series/eager/large": Case(functools.partial(series, 10_000)),
    "campaign/command/small": Case(functools.partial(campaign, 10)),
    "campaign/command/large": Case(functools.partial(campaign, 10_000)),
    "mesh/eager/small": Case(functools.partial(mesh, 100_000)),
    "mesh/eager/large": Case(functools.partial(mesh, 1_000_000)),
    "m6/study": Case(m6_study, peers_of(Feature(), 271), needs_data=True),
    "m6/tune": Case(m6_tune, needs_data=True),
    "m6/objective": Case(m6_objective, needs_data=True),
    "m6/command": Case(m6_command, needs_data=True),
    "pcod/tune": Case(pcod, needs_data=True),
    "victoria-fifth/tune": Case(functools.partial(victoria, 5), needs_data=True),
    "victoria/tune": Case(functools.partial(victoria, 1), needs_data=True),
    "heaton/tune": Case(heaton, ("GPBoost",), needs_data=True),
}
