"""Place knots where the readings call for them."""

from typing import Any, NamedTuple, Unpack

import numpy as np

from .._arrays import TINY, is_traced
from .._refusals import refuse
from ..estimation.outliers import MAD_TO_STD
from ..model.building import build_problem
from ..model.status import Status
from ..posterior.fitted import FittedModel
from ..runtime.precision import require_x64
from ..spaces.averages import Averages
from ..spaces.space import MAX_DEGREE, Space, size_for
from ..tuning.one_run import solve_with_terms
from . import inputs
from .fitted import Fit, checked_fit
from .keywords import NormalKeywords, Where, body_of, checked_options, with_keywords

GROWTH = 1.35  # of the basis in one round
START_SHARE = 0.4  # of the final size, so that three rounds of GROWTH reach it
MAX_ROUNDS = 12


class _Candidate(NamedTuple):
    """A knot that could be inserted, and what it would gain."""

    gain: float
    patch: int
    axis: int
    knot: float


def _candidates(current: FittedModel) -> list[_Candidate]:
    """Propose a knot for the middle of every span, best first.

    The gain is the sum of squares that a bump along the direction would take from the residuals in
    the span's elements, beyond what it would take from noise.
    """
    weights = np.asarray(current.problem.weights)
    used = weights > 0
    residuals = np.asarray(current.solution.residuals)[used]
    weights = weights[used]
    parameters = np.asarray(current.data.sites.parameters)[used]
    patches = np.asarray(current.data.sites.patch)[used]
    noise = (MAD_TO_STD * np.median(np.sqrt(weights) * np.abs(residuals))) ** 2
    found = []
    for patch, vectors in enumerate(current.problem.space.knots):
        rows = patches == patch
        breaks = [np.unique(vector) for vector in vectors]
        shape = [len(cuts) - 1 for cuts in breaks]
        along = [
            np.interp(parameters[rows, k], cuts, np.arange(len(cuts)))
            for k, cuts in enumerate(breaks)
        ]
        spans = [np.minimum(each.astype(int), count - 1) for each, count in zip(along, shape)]
        cell = np.ravel_multi_index(spans, shape)
        size = int(np.prod(shape))
        for axis, cuts in enumerate(breaks):
            gains = np.zeros(size)
            for waves in (1, 2, 3):
                bump = np.cos(np.pi * waves * (along[axis] - spans[axis]))
                overlap = np.bincount(cell, weights[rows] * residuals[rows] * bump, size)
                energy = np.bincount(cell, weights[rows] * bump**2, size)
                gains += np.where(energy > 0, overlap**2 / np.maximum(energy, TINY) - noise, 0.0)
            gains = np.moveaxis(gains.reshape(shape), axis, 0).reshape(shape[axis], -1)
            # A knot costs one function for each element along it.
            middles = (cuts[1:] + cuts[:-1]) / 2
            for gain, knot in zip(gains.mean(axis=1), middles):
                if gain > 0:
                    found.append(_Candidate(gain, patch, axis, knot))
    return sorted(found, reverse=True)


def _refined(current: FittedModel, limit: int) -> Space | None:
    """The space with the best candidates' knots, or None if none fits within the limit."""
    space = current.problem.space
    sizes = [[len(vector) - p - 1 for vector, p in zip(row, space.degrees)] for row in space.knots]
    kept = space.dim / np.prod(sizes, axis=1).sum()
    knots: dict[int, list[list[float]]] = {}
    for _, patch, axis, knot in _candidates(current):
        sizes[patch][axis] += 1
        total = kept * np.prod(sizes, axis=1).sum()
        if total > limit or (knots and total > GROWTH * space.dim):
            break
        knots.setdefault(patch, [[] for _ in space.degrees])[axis].append(knot)
    finer = space.refine(knots) if knots else None
    return finer if finer is not None and finer.dim <= limit else None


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
    """Fit on knots that go where the points are dense, and then where the residuals call for them.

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
