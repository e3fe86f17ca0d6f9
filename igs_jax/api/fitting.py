"""A fit in one call."""

from typing import Any, Unpack

from .._arrays import Scalar
from ..tuning.one_run import solve_with_terms
from . import inputs
from .fitted import Fit, checked_fit
from .keywords import ModelKeywords, Where, body_of, checked_options, with_keywords


@with_keywords()
def fit(
    where: Where, points: Any, values: Any, *, lam: Any = None, **keywords: Unpack[ModelKeywords]
) -> Fit:
    """Smooth readings: minimise Σ w (y − f)² + λ · penalty(f).

    Called eagerly, it drops NaN values with a warning and raises an error for bad input. Under a
    transform it reports through the fit's `ok` and `status`.

    Args:
        where: A `Space`, or a geometry, for which the space is sized from the number of points.
        points: Coordinates (N, 3), `Sites`, or `Averages`.
        values: The readings, (N,).
        penalty: The default is a `ThinPlate`, with a curvature length if the body needs one.
        criterion: What λ minimises. The default is `GCV()`, or `REML()` with a family.
        lam: λ itself, which skips the search.
        weights: Relative precisions, 1 / variance. They are scaled to a mean of 1, and a zero drops
            its row.
        covariates: Columns X of the model y = Xβ + f + ε. Or a dict from names to columns, `Smooth`
            terms and `RandomEffect`s. A tuned fit's `penalty` holds its terms' weights; with any
            other penalty they are learned first, which takes as long as a small `tune`.
        boundary: As for `Smoother`, and so are `robust`, `solver`, `mesh` and `max_distance`.
        family: How the readings scatter, from `igs_jax.families`. The default is normal noise.
        offset: A known term of each reading's linear predictor, such as the log of its exposure.
        baseline: A `Fit`, or a function of position, for the model y = a · baseline + f + ε.
        sigma: The noise's standard deviation, if it is known: one number, or one for each reading.
            The weights are then `weights` / σ², with no scaling, and nothing is estimated from the
            residuals. At a given λ the errors do not depend on the values, so zeros will do.

    Examples:
        >>> fit = igs.fit(space, points, values)
        >>> print(f"{fit.predict([1.0, 0.0, 1.0]):.1f}")  # z + x² is 2 there.
        2.0
    """
    body = body_of(where)
    options = checked_options(body, keywords)
    values, weights = inputs.values_and_weights(body, points, values, keywords)
    lam = inputs.checked_lam(lam)
    problem = inputs.problem_of(where, options, points, weights, keywords)
    problem = inputs.without_copies(problem, values)
    return checked_fit(solve_with_terms(problem, values, lam))


@with_keywords(solver="direct")
def score(
    where: Where, points: Any, values: Any, lam: Any, **keywords: Unpack[ModelKeywords]
) -> Scalar:
    """The criterion at a given λ, as a plain differentiable function for your own optimiser.

    It takes the arguments of `fit`, and equals `fit(..., lam=lam).score`, but by default skips the
    spectral factorisation.

    Examples:
        >>> gcv = lambda lam: igs.score(space, points, values, lam)
        >>> print(gcv(fit.lam) < gcv(100 * fit.lam))
        True
    """
    return fit(where, points, values, lam=lam, **keywords).score
