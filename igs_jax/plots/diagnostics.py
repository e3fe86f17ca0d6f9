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
from ..posterior.fitted import FittedModel
from ..posterior.queries import Query
from ..posterior.residuals import has_quantile_residuals, quantile_residuals
from ..runtime.compiling import compiled
from ..selection.search import fastest_scorer, has_spectrum

MAX_MARKERS = 3000


def thinned(rows: np.ndarray) -> np.ndarray:
    return (
        rows
        if len(rows) <= MAX_MARKERS
        else np.sort(np.random.default_rng(0).choice(rows, MAX_MARKERS, replace=False))
    )


def rows_in_use(model: FittedModel) -> np.ndarray:
    """The rows to draw. Outliers count, since they are what a reader wants to see."""
    used = (np.asarray(model.data.weights) > 0) & np.isfinite(np.asarray(model.solution.residuals))
    return np.flatnonzero(used if model.outliers is None else used | np.asarray(model.outliers))


def on_scale(model: FittedModel, field: Any, std: Any) -> tuple[np.ndarray, np.ndarray]:
    """Convert a field and its errors from the link's scale to that of the readings."""
    if not model.likelihood.is_normal:
        field, std = mean_with_error(model.family, field, std)
    return np.asarray(field), np.asarray(std)


def fields_at(model: FittedModel, query: Query) -> tuple[np.ndarray, np.ndarray]:
    return on_scale(model, model.values_at(query), model.errors_at(query))


@compiled
def _scores(
    system: System, criterion: Criterion, readings: Readings, lams: Float[Array, " n"]
) -> Float[Array, " n"]:
    statistics = system.from_origin(system.points.statistics(readings))
    return jax.lax.map(fastest_scorer(system, statistics, criterion), jnp.log(lams)).value


def criterion_curve(model: FittedModel) -> tuple[np.ndarray, np.ndarray]:
    """The score over four decades of λ on each side of the fit's."""
    if not len(model.solution.fitted):
        raise ValueError("a fit from a stream keeps no readings to draw")
    if not model.likelihood.is_normal or model.instant is not None:
        raise ValueError("the criterion's curve cannot be drawn for a family, or for a series")
    system = model.problem.system
    cheap = has_spectrum(system, model.options.criterion) or model.problem.space.dim <= 1000
    middle = float(model.solution.lam) or float(np.exp(np.asarray(system.log_range.low)))
    lams = middle * np.logspace(
        -4, 4, 65 if has_spectrum(system, model.options.criterion) else 33 if cheap else 9
    )
    readings = model.problem.padded(model.readings)
    scores = np.asarray(_scores(system, model.options.criterion, readings, lams))
    return lams[scores > 0], scores[scores > 0]


class Residuals(NamedTuple):
    rows: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    standardized: np.ndarray
    # A count's quantile residual is drawn from a range. This is the size of that range's mildest.
    least_size: np.ndarray
    name: str

    @staticmethod
    def of(model: FittedModel) -> "Residuals":
        rows, solution = rows_in_use(model), model.solution
        drawn, is_random = (
            quantile_residuals(model, jax.random.key(0)),
            has_quantile_residuals(model),
        )
        mildest = quantile_residuals(model, None) if is_random else drawn
        columns = (solution.fitted, solution.residuals, drawn, np.abs(mildest))
        name = "quantile residual" if is_random else "standardized residual"
        fitted, residuals, drawn, least_size = (np.asarray(each)[rows] for each in columns)
        return Residuals(rows, fitted, residuals, drawn, least_size, name)

    @property
    def suspects(self) -> np.ndarray:
        """The positions of the suspect readings in these arrays, worst first."""
        return np.argsort(-self.least_size)[: int((self.least_size > OUTLIER_CUTOFF).sum())]

    @property
    def shown(self) -> np.ndarray:
        return np.union1d(thinned(np.arange(len(self.rows))), self.suspects[:500])

    def quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtri

        count = len(self.rows)
        ranks = np.unique(np.linspace(0, count - 1, min(count, MAX_MARKERS)).astype(int))
        return ndtri((ranks + 0.5) / count), np.sort(self.standardized)[ranks]
