"""A structured grid as one patch, which passes through its points."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from .._arrays import as_floats, first_index, listing
from . import bspline
from .calculus import norm, unit
from .meshing import checks
from .meshing.sheets import NONE, Sheet, half_edge_twins, place_name
from .nurbs import Nurbs
from .profile import angle_between
from .quadrature import box_rule, cells_of

DEGREE = 3
SAME_LINE = 1e-7  # of the size
LINE_ERROR = 2e-5  # of the size: a line that the others give so closely needs no knot
# The patch has a kink where the grid turns by this much, and far more than at the lines beside.
KINK_ANGLE = np.radians(5)
KINK_CONTRAST = 4.0
CREASE_ANGLE = np.radians(75)  # No smooth surface is sampled so coarsely.
FOLDED_BACK = np.radians(150)  # A trailing edge folds so once, but no surface does twice in a row.
MOST_FOLDED = 0.01  # of the area
FAR = 0.002  # of the size, beyond what the curvature explains
MOST_BULGE = 0.1  # of the cells' area. A grid's points are known to lie on a smooth surface.


class _GridDirection(NamedTuple):
    knots: np.ndarray
    matrix: np.ndarray  # from the grid's lines to the net's
    sites: np.ndarray  # the parameter of each of the grid's lines


def _kinks(lines: np.ndarray, crease_angle: float) -> np.ndarray:
    steps = np.diff(lines, axis=0)
    weights = np.minimum(norm(steps[1:]), norm(steps[:-1]))  # A collapsed edge has no direction.
    turns = (angle_between(steps[1:], steps[:-1]) * weights).sum(axis=1) / weights.sum(axis=1)
    padded = np.pad(turns, 1, mode="reflect") if len(turns) > 1 else np.zeros(len(turns) + 2)
    is_crease = turns > np.radians(crease_angle)
    beside = np.where(
        is_crease, np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:])
    )
    return 1 + np.flatnonzero(
        (turns > CREASE_ANGLE) | (turns > np.maximum(KINK_ANGLE, KINK_CONTRAST * beside))
    )


def _smooth_stretch(sites: np.ndarray, lines: np.ndarray, tolerance: float) -> _GridDirection:
    """A cubic through as few of the lines as will give the others."""
    from scipy.interpolate import make_interp_spline

    identity = np.eye(len(sites))
    if len(sites) <= DEGREE:
        even = np.linspace(sites[0], sites[-1], DEGREE + 1)
        spline = make_interp_spline(even, make_interp_spline(sites, identity, len(sites) - 1)(even))
        return _GridDirection(spline.t, spline.c, sites)
    chosen = np.linspace(0, len(sites) - 1, DEGREE + 1).round().astype(int)
    while True:
        spline = make_interp_spline(sites[chosen], identity[chosen])
        errors = norm(np.tensordot(spline(sites), lines, 1) - lines).max(axis=1)
        spans = [(a, b) for a, b in zip(chosen, chosen[1:]) if b > a + 1]
        added = [(a + b) // 2 for a, b in spans if errors[a:b].max() > tolerance]
        if not added:
            return _GridDirection(spline.t, spline.c, sites)
        chosen = np.union1d(chosen, added)


def _direction(lines: np.ndarray, size: float, crease_angle: float) -> _GridDirection:
    """The basis along one direction of the grid.

    The parameter runs from 0 to 1, in proportion to the mean distance between lines.
    """
    steps = norm(np.diff(lines, axis=0)).mean(axis=1)
    sites = np.concatenate([[0], np.cumsum(steps)])
    distinct = np.flatnonzero(np.append(True, steps > SAME_LINE * size))
    if len(distinct) < 2:
        raise ValueError("the grid has no area, since its lines coincide")
    every = sites / sites[distinct[-1]]
    sites = every[distinct]
    ends = [0, *_kinks(lines[distinct], crease_angle), len(distinct) - 1]
    interior, rows = [np.repeat(sites[ends[1:-1]], DEGREE)], []
    for first, last in zip(ends, ends[1:]):
        own = distinct[first : last + 1]
        knots, matrix, _ = _smooth_stretch(sites[first : last + 1], lines[own], LINE_ERROR * size)
        interior.append(knots[DEGREE + 1 : -DEGREE - 1])
        rows.append(np.zeros((len(matrix) - (first > 0), len(lines))))
        rows[-1][:, own] = matrix[int(first > 0) :]
    return _GridDirection(
        bspline.clamped(0, 1, np.concatenate(interior), DEGREE), np.concatenate(rows), every
    )


def _refuse_folds(points: np.ndarray) -> None:
    """Refuse a grid with cells that are flat or twisted, or lines that run back and forth."""
    ring = np.stack([points[:-1, :-1], points[1:, :-1], points[1:, 1:], points[:-1, 1:]])
    ahead = np.roll(ring, -1, axis=0) - ring
    corners = np.cross(np.roll(ahead, 1, axis=0), ahead)
    is_folded = ((corners[:2] * corners[2:]).sum(axis=-1) < 0).all(axis=0)
    sizes = (norm(ahead) * np.roll(norm(ahead), 1, axis=0)).sum(axis=0)
    is_folded |= norm(corners).sum(axis=0) < SAME_LINE * sizes
    directions: list[np.ndarray] = [unit(each) for each in (corners.sum(axis=0), *ahead)]
    for axis, headings in itertools.product((0, 1), directions):
        own, cells = headings.swapaxes(0, axis), is_folded.swapaxes(0, axis)
        turns_back = (own[1:] * own[:-1]).sum(axis=-1) < np.cos(FOLDED_BACK)
        cells[1:-1] |= turns_back[1:] & turns_back[:-1]
    if (share := sizes[is_folded].sum() / sizes.sum()) > MOST_FOLDED:
        raise ValueError(
            f"the grid folds over itself in {share:.0%} of its area, first in the cell at index "
            f"{first_index(is_folded)}. Check that I and J are not swapped, and that all its lines "
            "run the same way."
        )


def _check(patch: Nurbs, points: np.ndarray, sites: list[np.ndarray], size: float) -> None:
    """Refuse a patch that strays from the grid's cells, as it may where their widths jump."""
    from scipy.interpolate import NdBSpline

    index = np.arange(points[..., 0].size).reshape(points.shape[:2])
    ring = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], axis=-1)
    triangles = ring[..., [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
    twin = half_edge_twins(triangles)
    sheet = Sheet(points.reshape(-1, 3), triangles, twin)
    net = np.asarray(patch.control_points)
    net = np.pad(net, ((0, 0), (0, 0), (0, 3 - net.shape[-1])))
    spline = NdBSpline(tuple(map(np.asarray, patch.knots)), net, DEGREE)
    nodes, weights, middles = box_rule(*cells_of(sites), (2, 2))
    vectors = np.cross(spline(nodes, nu=(1, 0)), spline(nodes, nu=(0, 1))) * weights[..., None]
    offsets = spline(nodes) - sheet.points.mean(axis=0)
    found = checks.Measures.of(offsets.reshape(-1, 3), vectors.reshape(-1, 3))
    faults = checks.disagreements(sheet, twin == NONE, found, MOST_BULGE)
    centres = sheet.points[ring].mean(axis=2).reshape(-1, 3)
    distances = np.abs(((spline(middles) - centres) * unit(vectors.sum(axis=1))).sum(axis=1))
    allowed = 2 * checks.sagittas(sheet, twin == NONE).reshape(-1, 2).sum(axis=1) + FAR * size
    if distances[worst := np.argmax(distances - allowed)] > allowed[worst]:
        faults.append(
            f"a distance of {distances[worst]:.3g} from it at {place_name(centres[worst])}"
        )
    if faults:
        raise ValueError(f"{checks.in_words('the grid', faults)} Use a finer or more even grid.")


def patch_of_grid(grid: Any, crease_angle: float) -> Nurbs:
    """Interpolate a grid (I, J, 2 or 3). One more axis of length 1 may stand among the first."""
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
    _refuse_folds(lines)
    u, v = (_direction(each, size, crease_angle) for each in (lines, lines.swapaxes(0, 1)))
    net = np.einsum("ai,ijd,bj->abd", u.matrix, grid - centre, v.matrix, optimize=True)
    patch = Nurbs(net + centre, [u.knots, v.knots], DEGREE)
    _check(patch, lines + np.pad(centre, (0, 3 - len(centre))), [u.sites, v.sites], size)
    return patch
