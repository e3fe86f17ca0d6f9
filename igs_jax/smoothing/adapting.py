"""Place knots where the readings call for them."""

from typing import Any

import numpy as np

from .._arrays import is_traced
from ..geometry.placing import place
from ..spaces.space import Space, size_for
from .fitting import fit, usable_rows
from .results import Fit
from .smoother import Where, geometry_of

GROWTH = 1.35  # of the basis in one round


def _candidates(current: Fit) -> list[tuple[float, int, int, float]]:
    """(gain, patch, direction, knot) for the middle of every span, best first.

    The gain is the sum of squares that a bump along the direction would take from the residuals in the
    span's elements, beyond what it would take from noise.
    """
    weights = np.asarray(current._system.readings.weights)
    used = weights > 0
    residuals, weights = np.asarray(current.residuals)[used], weights[used]
    parameters, patches = np.asarray(current.sites.parameters)[used], np.asarray(current.sites.patch)[used]
    noise, found = (1.4826 * np.median(np.sqrt(weights) * np.abs(residuals))) ** 2, []
    for patch, vectors in enumerate(current.space.knots):
        rows = patches == patch
        breaks = [np.unique(vector) for vector in vectors]
        shape = [len(cuts) - 1 for cuts in breaks]
        along = [np.interp(parameters[rows, k], cuts, np.arange(len(cuts))) for k, cuts in enumerate(breaks)]
        spans = [np.minimum(each.astype(int), count - 1) for each, count in zip(along, shape)]
        cell, size = np.ravel_multi_index(spans, shape), int(np.prod(shape))
        for axis, cuts in enumerate(breaks):
            gains = np.zeros(size)
            for waves in (1, 2, 3):
                bump = np.cos(np.pi * waves * (along[axis] - spans[axis]))
                overlap = np.bincount(cell, weights[rows] * residuals[rows] * bump, size)
                energy = np.bincount(cell, weights[rows] * bump**2, size)
                gains += np.where(energy > 0, overlap**2 / np.maximum(energy, 1e-300) - noise, 0.0)
            gains = np.moveaxis(gains.reshape(shape), axis, 0).reshape(shape[axis], -1)
            # A knot costs one function for each element along it.
            found += [(g, patch, axis, k) for g, k in zip(gains.mean(axis=1), (cuts[1:] + cuts[:-1]) / 2) if g > 0]
    return sorted(found, reverse=True)


def _refined(current: Fit, limit: int) -> Space | None:
    space = current.space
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


def adapt(
    where: Where, points: Any, values: Any, *, size: int | None = None, degree: Any = None, **options: Any
) -> Fit:
    """Fit on knots that go where the points are dense, and then where the residuals call for them.

    Knots are topology, so this runs outside any transform. The result's `space` works under all of them.

    Args:
        where: A geometry, or a `Space` to start from.
        points: As for `fit`.
        values: As for `fit`.
        size: The most functions to use. The default is what `fit` would take.
        degree: As for `Space`.
        **options: As for `fit`.

    Returns:
        The fit with the best score among the rounds of refinement.
    """
    if is_traced(where, points, values, options):
        raise TypeError("adapt cannot be traced: call it once, and use its fit's space inside the transform")
    values, options["weights"] = usable_rows(where, points, values, options.get("weights"))
    geometry, used = (geometry_of(where), options["weights"] > 0)
    limit = size_for(geometry, int(used.sum())) if size is None else size
    space: Space | None = where if isinstance(where, Space) else None
    if space is None:
        sites = place(geometry, points, used, options.get("max_distance")).sites[used]
        space = Space(geometry, degree, max(int(0.4 * limit), 11), points=sites)
    if space.dim > limit:
        raise ValueError(f"size is {limit}, but the space starts with {space.dim} functions")
    fits = []
    while space is not None and len(fits) < 12:
        fits.append(fit(space, points, values, **options))
        space = _refined(fits[-1], limit)
    return min(fits, key=lambda each: float(each.score))
