"""Fit a spline to a piece over its flat image, by least squares."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._arrays import TINY
from .. import bspline
from ..calculus import norm
from .flattening import Flat
from .pieces import Piece
from .sheets import heads_of

DEGREE = 3
FIRST_SPANS = 6
MOST_SPANS = 48
MOST_ROUNDS = 7
SAMPLES = 4000  # besides the vertices, since a mesh from CAD has long triangles
MOST_SAMPLES = 16_000
RIM_SAMPLES = 600
RIM_WIDTH = 0.05  # of the piece's size: the rim weighs as such a strip, which keeps seams tight
STIFFNESS = 3e-3  # Its square weighs the net's second differences, which carry it past the trim.
TYPICAL = 0.25  # of the tolerance: the limit of an element's root mean square error
FEW_SAMPLES = 12
PLASTIC = 1.32471795724  # Multiples of its inverse powers fill a square evenly.


class Surface(NamedTuple):
    net: Float[np.ndarray, "n m 3"]
    knots: list[np.ndarray]
    degree: int
    distance: float  # from the furthest vertex, at most
    excess: float  # the largest error, over its tolerance


class _Samples(NamedTuple):
    flat: Float[np.ndarray, "n 2"]
    points: Float[np.ndarray, "n 3"]
    weights: Float[np.ndarray, " n"]
    tolerance: Float[np.ndarray, " n"]


def _drawn(demand: np.ndarray) -> np.ndarray:
    """Each index about as often as it demands."""
    return np.repeat(np.arange(len(demand)), np.diff(np.cumsum(demand).astype(int), prepend=0))


def _samples(piece: Piece, flat: Flat) -> _Samples:
    """The vertices come first."""
    points, triangles, tolerance, rim = piece
    both = np.column_stack([flat, points])
    areas = piece.areas
    spacing = np.sqrt(areas.sum() / SAMPLES)
    longest = norm(points[heads_of(triangles)] - points[triangles.ravel()]).reshape(-1, 3).max(1)
    demand = np.maximum(areas / spacing**2, longest / spacing - 1) + TINY
    demand *= min(1, MOST_SAMPLES / demand.sum())
    inner = _drawn(demand)
    s, t = (np.arange(1, len(inner) + 1) / PLASTIC ** np.array([[1], [2]])) % 1
    shares = np.column_stack([np.minimum(s, t), np.abs(s - t), 1 - np.maximum(s, t)])
    lengths = norm(points[rim.ends[:, 1]] - points[rim.ends[:, 0]])
    outer = rim.ends[_drawn(RIM_SAMPLES * lengths / lengths.sum())]
    along = (np.arange(len(outer))[:, None] / PLASTIC) % 1
    at_vertex = np.zeros(len(points))
    np.maximum.at(at_vertex, triangles.ravel(), tolerance.repeat(3))
    rows = np.concatenate(
        [
            both,
            np.einsum("nk,nkd->nd", shares, both[triangles[inner]]),
            (1 - along) * both[outer[:, 0]] + along * both[outer[:, 1]],
        ]
    )
    weights = [
        np.minimum(piece.vertex_areas, spacing**2),
        (areas / demand)[inner],
        np.full(len(outer), RIM_WIDTH * np.sqrt(areas.sum()) * lengths.sum() / RIM_SAMPLES),
    ]
    limits = np.concatenate([at_vertex, tolerance[inner], at_vertex[outer].max(axis=1)])
    return _Samples(rows[:, :2], rows[:, 2:], np.concatenate(weights), limits)


def _design(knots: list[np.ndarray], flat: np.ndarray) -> Any:
    from scipy import sparse
    from scipy.interpolate import BSpline

    u, v = (BSpline.design_matrix(x, k, DEGREE, extrapolate=True) for x, k in zip(flat.T, knots))
    local = DEGREE + 1
    rows, width = (len(vector) - local for vector in knots)
    values = u.data.reshape(-1, local, 1) * v.data.reshape(-1, 1, local)
    columns = u.indices.reshape(-1, local, 1) * width + v.indices.reshape(-1, 1, local)
    starts = local**2 * np.arange(len(flat) + 1)
    shape = (len(flat), rows * width)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)


def _stiffness(knots: list[np.ndarray]) -> Any:
    """The net's squared second differences, each scaled by its own spacing."""
    from scipy import sparse

    def grams(vector: np.ndarray) -> list[np.ndarray]:
        sites = bspline.greville(vector, DEGREE)
        widths, steps = np.gradient(sites), np.diff(sites)
        first = np.diff(np.eye(len(sites)), axis=0)
        second = np.diff(first / steps[:, None], axis=0) * widths[1:-1, None]
        return [np.diag(widths), first.T * steps @ first, second.T * widths[1:-1] @ second]

    u, v = map(grams, knots)
    terms = [sparse.kron(sparse.csr_array(a), sparse.csr_array(b)) for a, b in zip(u, v[::-1])]
    return STIFFNESS**2 * (terms[0] + 2 * terms[1] + terms[2])


def _finer(breaks: list[np.ndarray], net: np.ndarray, is_bad: np.ndarray) -> list[np.ndarray]:
    """Halve each bad element, but not in a direction in which it hardly bends."""
    from scipy.interpolate import NdBSpline

    surface = NdBSpline(
        tuple(bspline.clamped(b[0], b[-1], b[1:-1], DEGREE) for b in breaks), net, 3
    )
    cells = np.nonzero(is_bad)
    widths = np.column_stack([np.diff(b)[cell] for b, cell in zip(breaks, cells)])
    middles = np.column_stack([b[cell] for b, cell in zip(breaks, cells)]) + widths / 2
    bends = np.column_stack([norm(surface(middles, nu=nu)) for nu in ((2, 0), (0, 2))]) * widths**2
    is_halved = bends >= TYPICAL * bends.max(axis=1, keepdims=True)
    finer = [np.union1d(b, middles[is_halved[:, k], k]) for k, b in enumerate(breaks)]
    return [new if len(new) <= MOST_SPANS + 1 else old for new, old in zip(finer, breaks)]


def curved_surface(piece: Piece, flat: Flat) -> Surface:
    """A bicubic, with more knots until it meets the piece's tolerance or has too many."""
    from scipy.sparse.linalg import spsolve

    samples = _samples(piece, flat)
    centre = piece.points.mean(axis=0)
    extent = flat.max(axis=0)
    breaks = [np.linspace(0, e, 1 + max(2, round(FIRST_SPANS * e / extent.max()))) for e in extent]
    rounds = 0
    while True:
        knots = [bspline.clamped(0, b[-1], b[1:-1], DEGREE) for b in breaks]
        design = _design(knots, samples.flat)
        weighted = (design * samples.weights[:, None]).T.tocsr()
        matrix = (weighted @ design + _stiffness(knots)).tocsc()
        net = centre + spsolve(matrix, weighted @ (samples.points - centre), "MMD_AT_PLUS_A")
        errors = norm(design @ net - samples.points)
        excess = errors / samples.tolerance
        net = net.reshape(*(len(b) + DEGREE - 1 for b in breaks), 3)
        count, squares, misses = (
            np.histogram2d(*samples.flat.T, bins=breaks, weights=weights)[0]
            for weights in (None, excess**2, 1.0 * (excess > 1))
        )
        is_bad = (misses > 0) | ((count > FEW_SAMPLES) & (squares > TYPICAL**2 * count))
        finer = _finer(breaks, net, is_bad)
        rounds += 1
        if rounds == MOST_ROUNDS or sum(map(len, finer)) == sum(map(len, breaks)):
            return Surface(net, knots, DEGREE, errors[: len(flat)].max(), excess.max())
        breaks = finer


def plane_surface(piece: Piece, flat: Flat) -> Surface:
    """A bilinear patch, on which the flat image lies where the piece does."""
    middle, centre = flat.mean(axis=0), piece.points.mean(axis=0)
    axes = np.linalg.lstsq(flat - middle, piece.points - centre)[0]
    ranges = np.stack([flat.min(axis=0), flat.max(axis=0)], axis=1)
    corners = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1)
    distance = norm((flat - middle) @ axes + centre - piece.points).max()
    return Surface((corners - middle) @ axes + centre, list(ranges.repeat(2, 1)), 1, distance, 0.0)
