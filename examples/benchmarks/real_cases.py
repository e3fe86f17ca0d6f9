"""`tune` beside mgcv and Gaussian processes, on real measurements and CFD.

Each case is a folder with geometry.json and readings.csv, whose columns are the coordinates,
`value` and `fold`. With a truth.csv, all readings are fitted and predict it. Otherwise each fold
from 0 up is left out in turn, and all is learned anew. docs/results.md credits the data.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import rivals
from rivals import Forecast
from scipy.stats import norm

import igs_jax as igs

Z_95 = 1.959964
M6_AREA, M6_ALPHA = 757_501, 3.06  # mm², and degrees


class Split(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    used: np.ndarray
    at: np.ndarray
    truth: np.ndarray


class Scores(NamedTuple):
    rmse: float
    crps: float
    coverage: float


def splits_of(folder: Path) -> Iterator[Split]:
    table = igs.read_table(folder / "readings.csv")
    axes = [name for name in "xyz" if name in table.names]
    points, values = table.coordinates(axes), table["value"]
    if (folder / "truth.csv").exists():
        truth = igs.read_table(folder / "truth.csv")
        yield Split(
            points, values, np.ones(len(values), bool), truth.coordinates(axes), truth["value"]
        )
        return
    for fold in range(int(table["fold"].max()) + 1):
        out = table["fold"] == fold
        yield Split(points, values, ~out, points[out], values[out])


def scores_of(forecasts: list[Forecast], splits: list[Split]) -> Scores:
    mean, std = map(np.concatenate, zip(*forecasts))
    errors = mean - np.concatenate([split.truth for split in splits])
    z = errors / std
    crps = std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    return Scores(np.sqrt(np.mean(errors**2)), crps.mean(), float(np.mean(np.abs(z) <= Z_95)))


def ours(geometry: igs.Geometry, splits: list[Split]) -> tuple[Scores, igs.Fit]:
    forecasts = []
    fits: list[igs.Fit] = []
    for split in splits:
        fits.append(igs.tune(geometry, split.points, split.values, weights=split.used))
        low, high = map(np.asarray, fits[-1].prediction_interval(split.at))
        forecasts.append(Forecast((low + high) / 2, (high - low) / (2 * Z_95)))
    return scores_of(forecasts, splits), fits[0]


def peers(geometry: igs.Geometry, splits: list[Split]) -> dict[str, Scores]:
    def with_normals(points: np.ndarray) -> np.ndarray:
        size = np.linalg.norm(np.ptp(splits[0].points, axis=0))
        return np.column_stack([points, size * np.asarray(geometry.normal(points))])

    methods = {
        "mgcv `s`": (rivals.thin_plate_spline, np.asarray),
        "mgcv `te`": (rivals.tensor_product, np.asarray),
        "GP": (rivals.gaussian_process, np.asarray),
        "GP with normals": (rivals.gaussian_process, with_normals),
    }
    return {
        name: scores_of(
            [method(seen(s.points)[s.used], s.values[s.used], seen(s.at)) for s in splits], splits
        )
        for name, (method, seen) in methods.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, help="one for each case")
    folders = [each for each in parser.parse_args().folders if each.is_dir()]
    jax.config.update("jax_enable_x64", True)
    print("| Case | Best peer | RMSE | Over the best | CRPS | Over the best | Coverage |")
    print("|" + " --- |" * 7)
    rows = []
    forces = []
    for folder in folders:
        geometry = igs.read_geometry(folder / "geometry.json")
        splits = list(splits_of(folder))
        own, fit = ours(geometry, splits)
        theirs = peers(geometry, splits)
        best = min(theirs, key=lambda name: theirs[name].rmse)
        least_crps = min(each.crps for each in theirs.values())
        rows.append((own.rmse / theirs[best].rmse, own.crps / least_crps, own.coverage))
        print(
            f"| `{folder.name}` | {best} | {own.rmse:.3g} | {rows[-1][0]:.2f} | {own.crps:.3g} | "
            f"{rows[-1][1]:.2f} | {own.coverage:.2f} |",
            flush=True,
        )
        if (folder / "truth.csv").exists():
            force = fit.force()
            forces.append(f"{folder.name}: the force is {force.value} ± {force.std}")
        if folder.name == "m6_cfd":
            found = igs.loads(fit, reference_area=M6_AREA, alpha=M6_ALPHA)
            forces += [f"  {k} = {found[k].value:.4f} ± {found[k].std:.4f}" for k in ("CL", "CD")]
    rmse, crps, _ = np.exp(np.log(rows).mean(axis=0))
    print(f"| **All** | | | **{rmse:.2f}** | | **{crps:.2f}** | {np.mean(rows, axis=0)[2]:.2f} |")
    print("", *forces, sep="\n")


if __name__ == "__main__":
    main()
