"""`tune(..., along=t)`: its errors beside mgcv's `te`.

Each folder has geometry.json and runs.csv, whose columns are the coordinates, `run`, `value` and
`left_out`.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import rivals
from scipy.interpolate import CubicSpline
from speed_timing import rms

import igs_jax as igs

MGCV_FUNCTIONS = 600
FEW_RUNS = 10  # With so few, each inner run is left out whole too.


def compare(folder: Path) -> None:
    geometry, rows = (
        igs.read_geometry(folder / "geometry.json"),
        igs.read_table(folder / "runs.csv"),
    )
    where = rows.coordinates([axis for axis in "xyz" if axis in rows.names])
    points, tap = np.unique(where, axis=0, return_inverse=True)
    t, k = np.unique(rows["run"], return_inverse=True)
    values, out = rows["value"], rows["left_out"] > 0
    whole, table = np.full((2, len(points), len(t)), np.nan)
    whole[tap, k], table[tap[~out], k[~out]] = values, values[~out]
    series = igs.tune(geometry, points, table, along=t)
    fitted, low, high = (
        np.asarray(a)[tap, k] for a in (series.fitted, *series.prediction_interval())
    )
    in_time, both = min(len(t), 20), np.column_stack([where, rows["run"]])
    term = f"te({{x}},d=c({where.shape[1]},1),k=c({MGCV_FUNCTIONS // in_time},{in_time}))"
    theirs = rivals.mgcv(term, both[~out], values[~out], both[out])[0]
    errors = [rms(each - values[out]) for each in (fitted[out], theirs)]
    coverage = np.mean(((low < values) & (values < high))[out])
    print(f"{folder.name}: RMSE {errors[0]:.3g}, mgcv {errors[1]:.3g}, coverage {coverage:.2f}")
    if len(t) > FEW_RUNS:
        return
    errors = []
    for inner in range(1, len(t) - 1):
        kept = np.arange(len(t)) != inner
        ours = igs.tune(geometry, points, whole[:, kept], along=t[kept]).at(t[inner]).fitted
        spline = CubicSpline(t[kept], whole[:, kept], axis=1, bc_type="natural")(t[inner])
        errors.append(np.array([ours, spline]) - whole[:, inner])
    ours, spline = map(rms, np.swapaxes(errors, 0, 1))
    print(f"  an inner run left out whole: RMSE {ours:.3g}, a spline through each tap {spline:.3g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for folder in arguments.folders:
        compare(folder)


if __name__ == "__main__":
    main()
