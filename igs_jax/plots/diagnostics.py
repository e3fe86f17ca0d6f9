"""The numbers behind the checks of a fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..estimation.outliers import OUTLIER_CUTOFF
from ..model.criteria import Criterion
from ..model.families import mean_with_error
from ..model.observations import Readings
from ..model.system import System
from ..posterior.fitted import Fit
from ..posterior.queries import Query
from ..runtime.compiling import compiled
from ..selection.search import fastest_scorer, has_spectrum

MAX_MARKERS = 3000


def thinned(rows: np.ndarray) -> np.ndarray:
    return (
        rows
        if len(rows) <= MAX_MARKERS
        else np.sort(np.random.default_rng(0).choice(rows, MAX_MARKERS, replace=False))
    )


def rows_in_use(fit: Fit) -> np.ndarray:
    """The rows to draw. Outliers count, since they are what a reader wants to see."""
    used = (np.asarray(fit._problem.data.weights) > 0) & np.isfinite(np.asarray(fit.residuals))
    return np.flatnonzero(used if fit.outliers is None else used | np.asarray(fit.outliers))


def on_scale(fit: Fit, field: Any, std: Any) -> tuple[np.ndarray, np.ndarray]:
    """Convert a field and its errors from the link's scale to that of the readings."""
    if not fit._problem.likelihood.is_normal:
        field, std = mean_with_error(fit.family, field, std)
    return np.asarray(field), np.asarray(std)


def fields_at(fit: Fit, query: Query) -> tuple[np.ndarray, np.ndarray]:
    return on_scale(fit, fit._values_at(query), fit._errors_at(query))


@compiled
def _scores(
    system: System, criterion: Criterion, readings: Readings, lams: Float[Array, " n"]
) -> Float[Array, " n"]:
    statistics = system.from_origin(system.points.statistics(readings))
    return jax.lax.map(fastest_scorer(system, statistics, criterion), jnp.log(lams)).value


def criterion_curve(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The score over four decades of λ on each side of the fit's."""
    fit._check_single("a picture")
    if not len(fit.fitted):
        raise ValueError("a fit from a stream keeps no readings to draw")
    if not fit._problem.likelihood.is_normal or fit._instant is not None:
        raise ValueError("the criterion's curve cannot be drawn for a family, or for a series")
    system = fit._problem.system
    cheap = has_spectrum(system, fit.criterion) or fit.space.dim <= 1000
    middle = float(fit.lam) or float(np.exp(np.asarray(system.log_range.low)))
    lams = middle * np.logspace(
        -4, 4, 65 if has_spectrum(system, fit.criterion) else 33 if cheap else 9
    )
    readings = fit._readings.padded(fit._problem.settings.length_for(len(fit.fitted)))
    scores = np.asarray(_scores(system, fit.criterion, readings, lams))
    return lams[scores > 0], scores[scores > 0]


class Residuals(NamedTuple):
    rows: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    standardized: np.ndarray

    @staticmethod
    def of(fit: Fit) -> "Residuals":
        fit._check_single("a picture")
        rows = rows_in_use(fit)
        return Residuals(
            rows,
            *(
                np.asarray(a)[rows]
                for a in (fit.fitted, fit.residuals, fit.quantile_residuals(jax.random.key(0)))
            ),
        )

    @property
    def suspects(self) -> np.ndarray:
        """The positions of the suspect readings in these arrays, worst first."""
        sizes = np.abs(self.standardized)
        return np.argsort(-sizes)[: int((sizes > OUTLIER_CUTOFF).sum())]

    @property
    def shown(self) -> np.ndarray:
        return np.union1d(thinned(np.arange(len(self.rows))), self.suspects[:500])

    def quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtri

        count = len(self.rows)
        ranks = np.unique(np.linspace(0, count - 1, min(count, MAX_MARKERS)).astype(int))
        return ndtri((ranks + 0.5) / count), np.sort(self.standardized)[ranks]
