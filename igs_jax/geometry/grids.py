"""A structured grid as one patch, which passes through its points."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import as_floats, first_index, listing
from . import bspline
from .calculus import norm
from .nurbs import Nurbs
from .profile import angle_between

DEGREE = 3
SAME_LINE = 1e-7  # of the size
LINE_ERROR = 2e-5  # of the size: a line that the others give so closely needs no knot
# The patch has a kink where the grid turns by this much, and far more than at the lines beside.
KINK = np.radians(5)
STANDS_OUT = 4.0
SHARP = np.radians(75)  # No smooth surface is sampled so coarsely.


class _Direction(NamedTuple):
    knots: np.ndarray
    matrix: np.ndarray  # from the grid's lines to the net's


def _kinks(lines: np.ndarray, crease_angle: float) -> np.ndarray:
    steps = np.diff(lines, axis=0)
    weights = np.minimum(norm(steps[1:]), norm(steps[:-1]))  # A collapsed edge has no direction.
    turns = (angle_between(steps[1:], steps[:-1]) * weights).sum(axis=1) / weights.sum(axis=1)
    padded = np.pad(turns, 1, mode="reflect") if len(turns) > 1 else np.zeros(len(turns) + 2)
    is_crease = turns > np.radians(crease_angle)
    beside = np.where(
        is_crease, np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:])
    )
    return 1 + np.flatnonzero((turns > SHARP) | (turns > np.maximum(KINK, STANDS_OUT * beside)))


def _smooth_stretch(sites: np.ndarray, lines: np.ndarray, tolerance: float) -> _Direction:
    """A cubic through as few of the lines as will give the others."""
    from scipy.interpolate import make_interp_spline

    identity = np.eye(len(sites))
    if len(sites) <= DEGREE:
        even = np.linspace(sites[0], sites[-1], DEGREE + 1)
        spline = make_interp_spline(even, make_interp_spline(sites, identity, len(sites) - 1)(even))
        return _Direction(spline.t, spline.c)
    chosen = np.linspace(0, len(sites) - 1, DEGREE + 1).round().astype(int)
    while True:
        spline = make_interp_spline(sites[chosen], identity[chosen])
        errors = norm(np.tensordot(spline(sites), lines, 1) - lines).max(axis=1)
        spans = [(a, b) for a, b in zip(chosen, chosen[1:]) if b > a + 1]
        added = [(a + b) // 2 for a, b in spans if errors[a:b].max() > tolerance]
        if not added:
            return _Direction(spline.t, spline.c)
        chosen = np.union1d(chosen, added)


def _direction(lines: np.ndarray, size: float, crease_angle: float) -> _Direction:
    """The parameter runs from 0 to 1, in proportion to the mean distance between lines."""
    steps = norm(np.diff(lines, axis=0)).mean(axis=1)
    sites = np.concatenate([[0], np.cumsum(steps)])
    distinct = np.flatnonzero(np.append(True, steps > SAME_LINE * size))
    if len(distinct) < 2:
        raise ValueError("the grid has no area, since its lines coincide")
    sites = sites[distinct] / sites[distinct[-1]]
    ends = [0, *_kinks(lines[distinct], crease_angle), len(distinct) - 1]
    interior, rows = [np.repeat(sites[ends[1:-1]], DEGREE)], []
    for first, last in zip(ends, ends[1:]):
        own = distinct[first : last + 1]
        knots, matrix = _smooth_stretch(sites[first : last + 1], lines[own], LINE_ERROR * size)
        interior.append(knots[DEGREE + 1 : -DEGREE - 1])
        rows.append(np.zeros((len(matrix) - (first > 0), len(lines))))
        rows[-1][:, own] = matrix[int(first > 0) :]
    return _Direction(bspline.clamped(0, 1, np.concatenate(interior), DEGREE), np.concatenate(rows))


def patch_of_grid(grid: Any, crease_angle: float) -> Nurbs:
    """From (I, J, 2 or 3). One more axis of length 1 may stand anywhere among the first."""
    given = np.asarray(as_floats(grid, "the grid"))
    counts = [count for count in given.shape[:-1] if count > 1]
    if len(counts) != 2 or given.shape[-1] not in (2, 3):
        advice = ". It is a volume: export its wall alone" * (len(counts) == 3)
        raise ValueError(
            f"a surface grid has shape (I, J, 3), but this has ({listing(given.shape)}){advice}"
        )
    grid = given.reshape(*counts, -1)
    if (is_bad := ~np.isfinite(grid).all(axis=-1)).any():
        raise ValueError(f"the grid's point at index {first_index(is_bad)} is not finite")
    centre = grid.mean(axis=(0, 1))
    lines = np.pad(grid - centre, ((0, 0), (0, 0), (0, 3 - len(centre))))
    size = 2 * float(norm(lines).max())
    u, v = (_direction(each, size, crease_angle) for each in (lines, lines.swapaxes(0, 1)))
    net = np.einsum("ai,ijd,bj->abd", u.matrix, grid - centre, v.matrix, optimize=True)
    return Nurbs(net + centre, [u.knots, v.knots], DEGREE)
