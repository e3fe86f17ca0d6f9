"""mgcv and Gaussian processes, as functions from readings to predictions."""

import functools
import os
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

MGCV = """
suppressMessages(library(mgcv))
readings <- read.csv("readings.csv")
at <- read.csv("at.csv")
words <- commandArgs(TRUE)
fits <- sapply(grep("^value", names(readings), value = TRUE), function(column) {
  model <- gam(as.formula(paste(column, "~", words[1])), data = readings, method = words[2])
  found <- predict(model, at, se.fit = TRUE)
  c(found$fit, sqrt(found$se.fit^2 + model$sig2))
})
write.table(fits, "fits.txt", row.names = FALSE, col.names = FALSE)
"""


class Forecast(NamedTuple):
    """Of a new reading."""

    mean: np.ndarray
    std: np.ndarray


@functools.cache
def has_mgcv() -> bool:
    command = ["Rscript", "-e", "library(mgcv)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def mgcv(
    term: str, points: np.ndarray, values: np.ndarray, at: np.ndarray, method: str = "REML"
) -> np.ndarray:
    return _mgcv(term, points, values, at, method).mean


def _mgcv(
    term: str, points: np.ndarray, values: np.ndarray, at: np.ndarray, method: str = "REML"
) -> Forecast:
    """Predictions for each row of `values`. In `term`, {x} stands for the coordinates."""
    values = np.atleast_2d(values)
    axes = [f"x{k}" for k in range(points.shape[1])]
    tables = {
        "readings": (axes + [f"value{k}" for k in range(len(values))], [*points.T, *values]),
        "at": (axes, at.T),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (header, columns) in tables.items():
            path = Path(folder, f"{name}.csv")
            np.savetxt(
                path, np.transpose(columns), delimiter=",", header=",".join(header), comments=""
            )
        Path(folder, "fit.R").write_text(MGCV)
        command = ["Rscript", "fit.R", term.format(x=",".join(axes)), method]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(command, cwd=folder, env=environment, check=True)
        return Forecast(*np.split(np.loadtxt(Path(folder, "fits.txt"), ndmin=2).T, 2, axis=1))


def _basis_size(points: np.ndarray) -> int:
    return min(200, len(np.unique(points, axis=0)) - 5)


def _one(term: str, points: np.ndarray, values: np.ndarray, at: np.ndarray) -> Forecast:
    return Forecast(*(each[0] for each in _mgcv(term, points, values, at)))


def thin_plate_spline(points: np.ndarray, values: np.ndarray, at: np.ndarray) -> Forecast:
    return _one(f"s({{x}},k={_basis_size(points)})", points, values, at)


def tensor_product(points: np.ndarray, values: np.ndarray, at: np.ndarray) -> Forecast:
    side = int(_basis_size(points) ** (1 / points.shape[1]))
    sides = ",".join(str(min(side, len(np.unique(column)))) for column in points.T)
    return _one(f"te({{x}},k=c({sides}))", points, values, at)


def gaussian_process(points: np.ndarray, values: np.ndarray, at: np.ndarray) -> Forecast:
    """Matérn 5/2 with a length for each column that varies, by maximum likelihood."""
    from sklearn import gaussian_process  # pyright: ignore[reportMissingImports]

    kernels: Any = gaussian_process.kernels
    scale = points.std(axis=0)
    varies = scale > 1e-9 * scale.max()
    points, at = (each[:, varies] / scale[varies] for each in (points, at))
    matern = kernels.Matern(np.ones(points.shape[1]), (1e-3, 1e3), nu=2.5)
    kernel = kernels.ConstantKernel() * matern + kernels.WhiteKernel(1e-2, (1e-8, 10))
    model = gaussian_process.GaussianProcessRegressor(
        kernel, normalize_y=True, n_restarts_optimizer=1, random_state=0
    )
    with warnings.catch_warnings(action="ignore"):
        found: Any = model.fit(points, values).predict(at, return_std=True)
    return Forecast(*found)
