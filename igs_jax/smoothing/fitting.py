"""A fit in one call."""

from typing import Any

from jaxtyping import Array, Float

from .._arrays import Tensor
from ..spaces.penalties import Penalty
from . import inputs
from .criteria import Criterion
from .results import Fit
from .smoother import Smoother, Where, geometry_of


def usable_rows(where: Where, points: Any, values: Any, weights: Any) -> tuple[Tensor, Tensor]:
    """The values, and weights that leave out the missing ones before anything is factorised."""
    geometry = geometry_of(where)
    count = inputs.count_points(points, geometry._coordinates, geometry._topology.d)
    values, weights = inputs.checked_values(values, count), inputs.checked_weights(weights, count)
    reduced = inputs.without_missing(values, weights)
    return values, weights if reduced is None else reduced


def fit(
    where: Where,
    points: Any,
    values: Any,
    *,
    penalty: Penalty | None = None,
    criterion: Criterion | None = None,
    lam: Any = None,
    weights: Any = None,
    covariates: Any = None,
    **options: Any,
) -> Fit:
    """Smooth readings: minimise Σ w (y − f)² + λ · penalty(f).

    Called eagerly, it drops NaN values with a warning and raises an error for bad input. Under a transform
    it reports through the fit's `ok` and `status`.

    Args:
        where: A `Space`, or a geometry, for which the space is sized from the number of points.
        points: Coordinates (N, 3), or `Sites`.
        values: The readings, (N,).
        penalty: The default is `ThinPlate()`.
        criterion: What λ minimises. The default is `GCV()`.
        lam: λ itself, which skips the search.
        weights: Relative precisions, 1 / variance. They are scaled to a mean of 1, and a zero drops its row.
        covariates: Columns X of the model y = Xβ + f + ε.
        **options: `boundary`, `robust`, `solver`, `mesh` and `max_distance`, as for `Smoother`.
    """
    values, weights = usable_rows(where, points, values, weights)
    smoother = Smoother(
        where, points, penalty=penalty, criterion=criterion, weights=weights, covariates=covariates, **options
    )
    return smoother.fit(values, lam)


def score(where: Where, points: Any, values: Any, lam: Any, **options: Any) -> Float[Array, ""]:
    """The criterion at a given λ, as a plain differentiable function for your own optimiser.

    It takes the options of `fit`, and equals `fit(..., lam=lam).score`, but skips the spectral factorisation.
    """
    options.setdefault("solver", "direct")
    return fit(where, points, values, lam=lam, **options).score
