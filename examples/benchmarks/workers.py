"""One measurement for speed.py, in this process, on the data files in the current folder."""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

WHO = sys.argv[1]
CASE = sys.argv[2]
SIDE = int(sys.argv[3])
PEER_REPETITIONS = 200  # Of the many fits, errors are taken over this many.
LATTICE = np.fromfile("lattice").reshape(-1, 5)


def load() -> tuple[np.ndarray, np.ndarray]:
    points = np.fromfile("points").reshape(-1, 5)
    return points, np.fromfile("values").reshape(-1, len(points))


def timed(work: Callable[[], Any], again: int = 5) -> tuple[dict[str, Any], Any]:
    """The first call's time, and the median of the later ones."""
    times = []
    result = None
    for _ in range(1 + again):
        start = time.perf_counter()
        result = None
        result = work()
        times.append(time.perf_counter() - start)
    return {"first": times[0], "warm": float(np.median(times[1:] or times))}, result


def error(predictions: Any) -> float:
    return float(np.median(np.mean((np.atleast_2d(predictions) - LATTICE[:, 4]) ** 2, axis=1)))


def pygam() -> dict[str, Any]:
    from pygam import LinearGAM, te  # pyright: ignore[reportMissingImports]

    points, values = load()

    def fit(row: np.ndarray) -> Any:
        lams = np.logspace(-4, 3, 8)[:, None].repeat(2, axis=1)
        terms: Any = te(0, 1, n_splines=SIDE)
        return LinearGAM(terms).gridsearch(points[:, 2:4], row, lam=lams, progress=False)

    times, fits = timed(lambda: [fit(row) for row in values[:20]], again=1)
    times = {key: seconds * len(values) / len(fits) for key, seconds in times.items()}
    return times | {"mse": error([each.predict(LATTICE[:, 2:4]) for each in fits])}


def igs_jax() -> dict[str, Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    import igs_jax as igs

    cylinder = igs.shapes.quarter_cylinder()
    lattice = igs.Sites(LATTICE[:, :2])
    smoother = igs.Smoother
    remark = {"remark": jax.devices()[0].device_kind}

    def space() -> Any:
        return igs.Space(cylinder, 3, (SIDE, SIDE))

    def chunks() -> Any:
        with open("points", "rb") as points, open("values", "rb") as values:
            while len(rows := np.fromfile(values, count=250_000)):
                yield (
                    igs.Sites(np.fromfile(points, count=5 * len(rows)).reshape(-1, 5)[:, :2]),
                    rows,
                )

    if CASE.startswith("stream"):
        times, fit = timed(
            lambda: jax.block_until_ready(igs.fit_stream(space(), chunks())), again=2
        )
        return times | remark | {"mse": error(fit.predict(lattice))}
    points, values = load()
    sites = igs.Sites(points[:, :2].copy())
    xyz = np.column_stack([np.cos(points[:, 2]), np.sin(points[:, 2]), points[:, 3]])
    if CASE == "many":
        times, fits = timed(
            lambda: jax.block_until_ready(jax.vmap(smoother(space(), sites).fit)(values)), again=9
        )
        first = jax.tree.map(lambda leaf: leaf[:PEER_REPETITIONS], fits)
        return times | remark | {"mse": error(first.predict(lattice))}
    if CASE == "many-single":
        double = smoother(space(), sites)

        def batch(each: Any, dtype: Any) -> tuple[dict[str, Any], Any]:
            fit, on_device = jax.vmap(each.astype(dtype).fit), jax.device_put(values.astype(dtype))
            return timed(lambda: jax.block_until_ready(fit(on_device)), again=9)

        in_double, (times, fits) = batch(double, np.float64)[0], batch(double, np.float32)
        first = jax.tree.map(lambda leaf: leaf[:PEER_REPETITIONS], fits)
        speed = f"{in_double['warm'] / times['warm']:.1f}x as fast as double precision"
        return times | {"remark": speed, "mse": error(first.predict(lattice))}
    if CASE.startswith("faces"):
        edges = np.linspace(0, 2, int(CASE[6:]) + 1)
        net = np.asarray(cylinder.control_points)
        strips = [
            net * [1, 1, (top - bottom) / 2] + [0, 0, bottom]
            for bottom, top in zip(edges, edges[1:])
        ]
        shape = igs.Geometry(
            [igs.Nurbs(strip, cylinder.knots, (2, 1), cylinder.weights) for strip in strips]
        )
        times, fit = timed(
            lambda: jax.block_until_ready(
                igs.fit(igs.Space(shape, size=2 * SIDE**2), xyz, values[0])
            )
        )
        return times | remark | {"mse": error(fit.predict(cylinder.position(lattice)))}
    where = xyz if CASE == "million-in-space" else sites
    times, fit = timed(
        lambda: jax.block_until_ready(igs.fit(space(), where, values[0])), again=5 * (SIDE < 100)
    )
    if CASE == "predict":
        times = timed(lambda: jax.block_until_ready((fit.predict(sites), fit.std(sites))))[0]
    if CASE == "gradient":

        def outputs(inputs: tuple[Any, ...]) -> Any:
            found = igs.fit(inputs[0], sites, inputs[1], weights=inputs[2], penalty=inputs[3])
            return found.score + found.force().value[0]

        inputs = (space(), values[0], np.ones(len(points)), igs.ThinPlate(0.1))
        forward, times = (
            timed(lambda f=f: jax.block_until_ready(f(inputs)))[0]
            for f in (jax.jit(outputs), jax.jit(jax.grad(outputs)))
        )
        remark = {"remark": f"{times['warm'] / forward['warm']:.1f}x the forward pass"}
    return times | remark | {"mse": error(fit.predict(lattice))}


print(json.dumps(pygam() if WHO == "pygam" else igs_jax()))
