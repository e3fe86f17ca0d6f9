"""The numbers behind the pictures and the report."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Tensor
from .._compile import kernel
from ..io.surface_mesh import Mesh, fields_on, mesh_of
from ..smoothing.criteria import Criterion
from ..smoothing.results import Fit
from ..smoothing.robust import CUTOFF
from ..smoothing.search import is_quick, objective_of
from ..smoothing.system import System

MAX_MARKERS = 3000


class Scene(NamedTuple):
    """A fit on a mesh, and as many of its readings as a picture can show."""

    mesh: Mesh
    value: np.ndarray
    std: np.ndarray
    points: np.ndarray
    readings: np.ndarray  # less the covariates' part, so that they compare with the field


def thinned(rows: np.ndarray) -> np.ndarray:
    return (
        rows if len(rows) <= MAX_MARKERS else np.sort(np.random.default_rng(0).choice(rows, MAX_MARKERS, replace=False))
    )


def rows_in_use(fit: Fit) -> np.ndarray:
    """Distrusted readings count: they are what a reader wants to see."""
    used = np.asarray(fit._system.readings.weights) > 0
    return np.flatnonzero(used if fit.outliers is None else used | np.asarray(fit.outliers))


def scene_of(fit: Fit) -> Scene:
    mesh, rows = mesh_of(fit._single("a picture").space), thinned(rows_in_use(fit))
    readings, sites = fit._system.readings, jax.device_get(fit.sites)[rows]
    values = (np.asarray(fit.fitted) + np.asarray(fit.residuals))[rows]
    if readings.covariates is not None:
        values -= (np.asarray(readings.covariates) + np.asarray(readings.centre))[rows] @ np.asarray(fit.beta)
    points = fit.space.geometry._chart().position(sites.parameters, sites.patch) if len(rows) else np.zeros((0, 3))
    return Scene(mesh, *fields_on(fit, mesh), points, values)


@kernel
def _scores(system: System, criterion: Criterion, values: Tensor, lams: Tensor) -> Tensor:
    objective = objective_of(system, system.summarise(values)[0], criterion, is_quick(system, criterion))
    return jax.lax.map(objective, jnp.log(lams))[0]


def criterion_curve(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The score over four decades of λ on each side of the fit's."""
    if not len(fit._single("a picture").fitted):
        raise ValueError("a fit from a stream keeps no readings to draw")
    cheap = is_quick(fit._system, fit.criterion) or fit.space.dim <= 1000
    lams = (float(fit.lam) or float(np.exp(fit._system.low))) * np.logspace(-4, 4, 65 if cheap else 9)
    scores = np.asarray(_scores(fit._system, fit.criterion, np.asarray(fit.fitted) + np.asarray(fit.residuals), lams))
    return lams[scores > 0], scores[scores > 0]


class Residuals(NamedTuple):
    rows: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    standardized: np.ndarray

    @staticmethod
    def of(fit: Fit) -> "Residuals":
        rows = rows_in_use(fit._single("a picture"))
        return Residuals(
            rows, *(np.asarray(a)[rows] for a in (fit.fitted, fit.residuals, fit.standardized_residuals()))
        )

    @property
    def suspects(self) -> np.ndarray:
        """Positions in these arrays, worst first."""
        sizes = np.abs(self.standardized)
        return np.argsort(-sizes)[: int((sizes > CUTOFF).sum())]

    @property
    def shown(self) -> np.ndarray:
        return np.union1d(thinned(np.arange(len(self.rows))), self.suspects[:500])

    def quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtri

        count = len(self.rows)
        ranks = np.unique(np.linspace(0, count - 1, min(count, MAX_MARKERS)).astype(int))
        return ndtri((ranks + 0.5) / count), np.sort(self.standardized)[ranks]
