"""Families beside mgcv, averages beside points, and a baseline from CFD.

The real cases need the folder of public data that docs/results.md describes.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
from real_cases import splits_of

jax.config.update("jax_enable_x64", True)
import igs_jax as igs  # noqa: E402
from igs_jax.studies import cases  # noqa: E402

CYLINDER = igs.shapes.quarter_cylinder()
LATTICE = cases.grid(60, 80)
MGCV = """
suppressMessages(library(mgcv))
d <- read.table("points"); at <- read.table("at"); Y <- as.matrix(read.table("values"))
fits <- lapply(seq_len(nrow(Y)), function(i) {{
  d$y <- Y[i, ]
  gam(y ~ s(V1, V2, k = 100) + offset(V3), family = {family}, data = d, method = "REML")
}})
write(sapply(fits, predict, at), "fits", ncolumns = 1)
"""


def mgcv(family: str, points: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The linear predictors. The third column of the points is the offset."""
    with tempfile.TemporaryDirectory() as folder:
        for name, table in (("points", points), ("values", np.atleast_2d(values)), ("at", at)):
            np.savetxt(Path(folder, name), table)
        Path(folder, "fit.R").write_text(MGCV.format(family=family))
        subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True)
        numbers = np.loadtxt(Path(folder, "fits"))
    return numbers.reshape(-1, len(at))


def truth_at(sites: igs.Sites) -> np.ndarray:
    return np.asarray(cases.simulation_1(np.asarray(CYLINDER.position(sites))))


def unrolled(sites: igs.Sites) -> np.ndarray:
    x, y, z = np.asarray(CYLINDER.position(sites)).T
    return np.column_stack([np.arctan2(y, x), z, 0 * z])


def simulated_families(draws: int) -> None:
    random = np.random.default_rng(0)
    sites = igs.Sites(random.random((800, 2)))
    mean = np.exp(truth_at(sites)) * np.ones((draws, 1))
    batches = {
        "poisson()": (igs.families.Poisson(), random.poisson(mean)),
        "binomial()": (igs.families.Binomial(), random.binomial(1, mean / (1 + mean))),
    }
    for name, (family, values) in batches.items():
        predictions = mgcv(name, unrolled(sites), values, unrolled(LATTICE))
        reference = np.mean((predictions - truth_at(LATTICE)) ** 2)
        smoother = igs.Smoother(igs.Space(CYLINDER, 3, (10, 10)), sites, family=family)
        fits = jax.vmap(smoother.fit)(values.astype(float))
        small = np.mean((fits.predict(LATTICE) - truth_at(LATTICE)) ** 2) / reference
        print(f"{name}, 100 functions: {small:.2f} of mgcv's MSE")
        some = [
            igs.fit(CYLINDER, sites, row, family=family).predict(LATTICE) for row in values[:20]
        ]
        errors = [
            np.mean((each - truth_at(LATTICE)) ** 2) for each in (np.array(some), predictions[:20])
        ]
        print(f"{name}, the default basis: {errors[0] / errors[1]:.2f} of mgcv's MSE", flush=True)
    shares = []
    for _ in range(20):
        values = truth_at(sites) + cases.NOISE * random.normal(size=800)
        fit = igs.fit(CYLINDER, sites, values, family=igs.families.Quantile(0.9))
        new = truth_at(LATTICE) + cases.NOISE * random.normal(size=len(LATTICE))
        shares.append(np.mean(new < fit.predict(LATTICE)))
    print(
        f"Under a 0.9 quantile: {np.mean(shares):.3f}, from {min(shares):.3f} to {max(shares):.3f}"
    )


def rms(errors: list[np.ndarray]) -> float:
    return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))


def averages() -> None:
    grid = igs.Sites((np.indices((50, 50)).reshape(2, -1).T + 0.5) / 50)
    tiles = (5 * np.asarray(grid.parameters)).astype(int) @ [5, 1]
    centres = igs.Sites((np.indices((5, 5)).reshape(2, -1).T + 0.5) / 5)
    values = np.bincount(tiles, truth_at(grid)) / 100
    for method in (igs.fit, igs.tune):
        found = [
            rms([np.asarray(method(CYLINDER, where, values).predict(grid)) - truth_at(grid)])
            for where in (igs.Averages(grid, tiles), centres)
        ]
        print(f"Tiles, {method.__name__}: RMSE {found[0]:.3f} as means, {found[1]:.3f} as points")


def mackerel(data: Path) -> None:
    table = igs.read_table(data / "tables" / "mackerel.csv")
    points = np.column_stack([table.coordinates(["lon", "lat"]), np.log(table["net.area"])])
    counts = table["egg.count"]
    low, high = points.min(axis=0), points.max(axis=0)
    corners = [[[x, y] for y in (low[1], high[1])] for x in (low[0], high[0])]
    sea = igs.Nurbs(corners, [(0, 0, 1, 1)] * 2, 1)
    fold = np.arange(len(counts)) % 5
    for name, family in (
        ("poisson()", igs.families.Poisson()),
        ("nb()", igs.families.NegativeBinomial()),
    ):
        deviances = np.zeros(3)
        for out in (fold == k for k in range(5)):
            given = (sea, points[~out, :2], counts[~out])
            fits = [
                method(*given, family=family, offset=points[~out, 2])
                for method in (igs.fit, igs.tune)
            ]
            fields = [fit.predict(points[out, :2], offset=points[out, 2]) for fit in fits]
            fields.append(mgcv(name, points[~out], counts[~out], points[out])[0])
            # One θ judges all three.
            seen = jax.numpy.asarray(counts[out])
            deviances += [fits[0].family.deviance(seen, each).sum() for each in fields]
        ratios = deviances[:2] / deviances[2]
        print(
            f"Mackerel, {name}: deviance over mgcv's, fit {ratios[0]:.2f}, tune {ratios[1]:.2f}",
            flush=True,
        )


def baseline(data: Path) -> None:
    folder = data / "cases" / "m6_sections"
    wing = igs.read_geometry(folder / "geometry.json")
    cfd = igs.read_table(data / "cases" / "m6_cfd" / "truth.csv")
    noise = np.random.default_rng(0).normal(size=len(cfd))
    fitted = igs.tune(wing, cfd.coordinates(), cfd["value"])
    nonsense = igs.fit(
        fitted.space, cfd.coordinates(), noise, penalty=fitted.penalty, lam=fitted.lam
    )
    for name, known in (("none", None), ("CFD", fitted), ("pure noise", nonsense)):
        errors = [
            np.asarray(
                igs.tune(wing, each.points, each.values, weights=each.used, baseline=known).predict(
                    each.at
                )
            )
            - each.truth
            for each in splits_of(folder)
        ]
        print(f"m6_sections, baseline {name}: RMSE {rms(errors):.4f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="*", default=["families", "averages", "mackerel", "baseline"]
    )
    parser.add_argument("--data", type=Path, help="the folder of public data")
    arguments = parser.parse_args()
    if "families" in arguments.cases:
        simulated_families(100)
    if "averages" in arguments.cases:
        averages()
    for case in (mackerel, baseline):
        if arguments.data and case.__name__ in arguments.cases:
            case(arguments.data)
