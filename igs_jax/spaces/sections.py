"""The curve in which a plane cuts a surface, with a quadrature along it.

A tessellation tells where the curve runs. Its corners and nodes are then moved onto the plane, so
the result does not depend on the triangles.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._arrays import as_floats, is_traced
from ..geometry.body import Body
from ..geometry.chart import Chart
from ..geometry.sites import Sites
from .tessellation import Mesh

# Of the geometry's size. The plane moves this far towards the middle, so that one along an edge,
# such as a wing's root, cuts the surface whatever the rounding.
INSET = 1e-7
ROOT_STEPS = 5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(2)


class Plane(NamedTuple):
    origin: Float[np.ndarray, "3"]
    normal: Float[np.ndarray, "3"]  # of unit length

    @staticmethod
    def checked(origin: Any, normal: Any) -> "Plane":
        if is_traced(origin, normal):
            raise TypeError("a cut's plane cannot be traced, since it decides the number of points")
        vectors = []
        for name, given in (("origin", origin), ("normal", normal)):
            vector = np.asarray(as_floats(given, name))
            if vector.shape not in ((2,), (3,)) or not np.isfinite(vector).all():
                raise ValueError(f"{name} must be a vector of finite numbers, but is {given}")
            vectors.append(np.pad(vector, (0, 3 - len(vector))))
        if not vectors[1].any():
            raise ValueError("the plane's normal must not be zero")
        return Plane(vectors[0], vectors[1] / np.linalg.norm(vectors[1]))

    def height(self, points: Any) -> Float[np.ndarray, " n"]:
        return (np.asarray(points) - self.origin) @ self.normal


class Section(NamedTuple):
    """A plane's cut. Its `weights` integrate per unit of length along the plane's normal."""

    corners: Sites  # in order along each piece
    piece: Int[np.ndarray, " corners"]
    nodes: Sites
    weights: Float[np.ndarray, " nodes"]


def _root(height: Callable, ends: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Find where edges cross the plane, by false position. Their first ends are below it."""
    rows = np.arange(ends.shape[1])
    found = ends[0]
    for _ in range(ROOT_STEPS):
        found = ends[0] + (heights[0] / (heights[0] - heights[1]))[:, None] * (ends[1] - ends[0])
        new = height(found)
        side = (new >= 0).astype(int)
        # Anderson and Björck's factor keeps the other end from holding the search back.
        factor = 1 - new / np.where(heights[side, rows] == 0, np.inf, heights[side, rows])
        heights[1 - side, rows] *= np.where(factor > 0, factor, 0.5)
        ends[side, rows] = found
        heights[side, rows] = new
    return found


def _chains(count: int, follower: Callable[[int], int | None]) -> list[list[int]]:
    """Put items in order. `follower` gives the item after one, and open chains come first."""
    following = [follower(item) for item in range(count)]
    heads = sorted(range(count), key=set(following).__contains__)
    seen: set[int | None] = {None}
    chains = []
    for item in heads:
        chain = []
        while item is not None and item not in seen:
            seen.add(item)
            chain.append(item)
            item = following[item]
        chains += [chain] if chain else []
    return chains


def _pieces(segments: np.ndarray, points: np.ndarray, gap: float) -> list[np.ndarray]:
    """The corners of each piece. Segments link by their corners, and then across small gaps."""
    by_start = {start: index for index, start in enumerate(segments[:, 0].tolist())}
    linked = _chains(len(segments), lambda index: by_start.get(segments[index, 1]))
    lines = [np.append(segments[chain, 0], segments[chain[-1], 1]) for chain in linked]
    starts = points[[line[0] for line in lines]]
    taken = np.zeros(len(lines), bool)

    def next_line(index: int) -> int | None:
        distances = np.linalg.norm(starts - points[lines[index][-1]], axis=1)
        distances[taken | (np.arange(len(lines)) == index)] = np.inf
        if lines[index][0] == lines[index][-1] or distances.min() > gap:
            return None
        taken[distances.argmin()] = True
        return int(distances.argmin())

    return [np.concatenate([lines[k] for k in chain]) for chain in _chains(len(lines), next_line)]


def _quadrature(
    chart: Chart, plane: Plane, ends: Float[np.ndarray, "segments 2 2"], patch: np.ndarray
) -> tuple[Sites, np.ndarray]:
    """Gauss's nodes on each chord, moved across it onto the curve.

    With the height h, a chord c and a direction m across it, the co-area formula gives a node the
    weight √det G · |det(c, m)| / |∇h·m|.
    """
    chord = np.repeat(ends[:, 1] - ends[:, 0], len(_NODES), axis=0)
    fraction = np.tile((_NODES + 1) / 2, len(ends))[:, None]
    nodes = np.repeat(ends[:, 0], len(_NODES), axis=0) + fraction * chord
    patch = np.repeat(patch, len(_NODES))
    frame = chart.frame(nodes, patch)
    tangent = np.einsum("nij,nj->ni", frame.metric, chord)
    across = tangent[:, ::-1] * [1, -1] / np.asarray(frame.area_element)[:, None]  # as long as it
    rate = shift = np.zeros(len(nodes))
    for _ in range(3):
        jet = chart.jet(nodes + shift[:, None] * across, patch, 1)
        rate = np.einsum("i,nij,nj->n", plane.normal, jet.jacobian, across)
        shift = np.clip(shift - plane.height(jet.value) / np.where(rate == 0, np.inf, rate), -1, 1)
    nodes += shift[:, None] * across
    spanned = np.abs(chord[:, 0] * across[:, 1] - chord[:, 1] * across[:, 0])
    weights = np.tile(_WEIGHTS / 2, len(ends)) * np.asarray(chart.frame(nodes, patch).area_element)
    weights *= spanned / np.where(rate == 0, np.inf, np.abs(rate))
    return Sites(nodes, patch, np.zeros(len(nodes))), weights


def section_of(body: Body, mesh: Mesh, plane: Plane) -> Section:
    if body.topology.d != 2:
        raise ValueError("only a surface can be cut")
    heights = plane.height(mesh.points)
    reach = (heights.min(), heights.max())
    inset = INSET * body.topology.size * (1 if sum(reach) >= 0 else -1)
    plane = plane._replace(origin=plane.origin + inset * plane.normal)
    above = heights >= inset
    edges = np.stack([mesh.cells, np.roll(mesh.cells, -1, axis=1)], axis=-1)
    rising = ~above[edges[..., 0]] & above[edges[..., 1]]
    falling = above[edges[..., 0]] & ~above[edges[..., 1]]
    if not rising.any():
        raise ValueError(
            f"the plane does not cut the surface, which lies from {reach[0]:.4g} to "
            f"{reach[1]:.4g} along its normal"
        )
    # A triangle that is cut has one edge of each kind, and their order follows its winding.
    pairs = np.stack([edges[rising], edges[falling][:, ::-1]], axis=1)
    crossed, index = np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)
    segments = index.reshape(-1, 2)
    chart = body.chart()
    patch = np.asarray(mesh.sites.patch)[crossed[:, 0]]
    ends = np.asarray(mesh.sites.parameters)[crossed.T]
    corners = _root(
        lambda at: plane.height(chart.position(at, patch)), ends, heights[crossed.T] - inset
    )
    points = np.asarray(chart.position(corners, patch))
    gap = body.topology.widest_gap + 4 * (body.topology.mesh_distance or 0)
    pieces = _pieces(segments, points, gap + abs(inset))
    order = np.concatenate(pieces)
    return Section(
        Sites(corners[order], patch[order], np.zeros(len(order))),
        np.repeat(np.arange(len(pieces)), [len(piece) for piece in pieces]),
        *_quadrature(chart, plane, corners[segments], patch[segments[:, 0]]),
    )
