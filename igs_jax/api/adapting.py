"""Place knots where the readings call for them."""

from typing import Any, Unpack

from .._arrays import is_traced
from .._refusals import refuse
from ..model.building import build_problem
from ..model.status import Status
from ..model.system import LOWEST_LAMBDA
from ..posterior.fitted import FittedModel
from ..runtime.precision import require_x64
from ..spaces.averages import Averages
from ..spaces.space import MAX_DEGREE, Space, size_for, space_with_layout
from ..tuning.one_run import solve_with_terms
from ..tuning.resolution import ErrorEstimator
from . import inputs
from .fitted import Fit, checked_fit
from .keywords import NormalKeywords, Where, body_of, checked_options, with_keywords

GROWTH = 1.35  # of the basis in one round
START_SHARE = 0.4  # of the final size, so that three rounds of GROWTH reach it
MAX_ROUNDS = 12


def _refined(current: FittedModel, limit: int) -> Space | None:
    """The space with the most useful spans halved, or None if none fits within the limit."""
    problem = current.problem
    estimator = ErrorEstimator(problem, current.readings.values, problem.options.penalty)
    model = estimator.model_on(problem.layout)
    lam = max(float(current.solution.lam), LOWEST_LAMBDA * model.lambda_scale)
    most = min(limit, int(GROWTH * problem.space.dim))
    layout = estimator.error_of(model, lam).refined(0.0, most).layout
    is_finer = layout.dim > problem.space.dim
    return space_with_layout(problem.space.geometry, layout) if is_finer else None


@with_keywords()
def adapt(
    where: Where,
    points: Any,
    values: Any,
    *,
    size: int | None = None,
    degree: Any = None,
    lam: Any = None,
    **keywords: Unpack[NormalKeywords],
) -> Fit:
    """Fit on knots that go where the points are dense, and then where the basis limits the field.

    Knots are topology, so this runs outside any transform. The result's `space` works under all of
    them.

    Args:
        where: A geometry, or a `Space` to start from.
        points: As for `fit`.
        values: As for `fit`.
        size: The most functions to use. The default is what `fit` would take.
        degree: As for `Space`.
        lam: As for `fit`, and so are the other keywords.

    Returns:
        The fit with the best score among the rounds of refinement.

    Examples:
        >>> adapted = igs.adapt(shell, points, values, size=64)
        >>> print(adapted.space.dim <= 64, f"{adapted.integral().value:.1f}")
        True 4.7
    """
    require_x64("adapt")
    body = body_of(where)
    options = checked_options(body, keywords)
    if is_traced(
        where, points, values, options, lam, keywords.get("weights"), keywords.get("covariates")
    ):
        raise TypeError(
            "adapt cannot be traced: call it once, and use its fit's space inside the transform"
        )
    refuse("adapt", isinstance(points, Averages) and "Averages")
    values, weights = inputs.values_and_weights(body, points, values, keywords)
    data = inputs.locate(body, points, weights, keywords)
    limit = size_for(body, inputs.rows_in_use(data)) if size is None else size
    space: Space | None
    if isinstance(where, Space):
        space = where
    else:
        start = max(int(START_SHARE * limit), MAX_DEGREE + 1)
        space = Space(where, degree, start, points=data.used_sites())
    if space.dim > limit:
        raise ValueError(f"size is {limit}, but the space starts with {space.dim} functions")
    rounds = []
    while space is not None and len(rounds) < MAX_ROUNDS:
        problem = build_problem(space, options, data)
        rounds.append(solve_with_terms(problem, values, inputs.checked_lam(lam)))
        if int(rounds[-1].solution.status) >= Status.BAD_VALUES:
            return checked_fit(rounds[-1])
        space = _refined(rounds[-1], limit)
    return checked_fit(min(rounds, key=lambda model: float(model.solution.score)))
