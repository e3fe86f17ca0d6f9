"""The sides of patches: a curve's ends, a surface's edges, a solid's faces."""

from typing import Any, NamedTuple

import numpy as np

from . import trims
from .calculus import norm, unit
from .chart import Chart
from .profile import angle_between
from .quadrature import lattice

CHORD_ERROR = 1e-5  # of an edge's polyline, as a fraction of the geometry's diagonal
CORNER = np.radians(20)
COLLAPSED = 1e-5  # of the patch's size: a shorter edge is a pole
ROUNDING = 1e-9  # A relative step or speed so small is zero.
ALMOST_WHOLE = 1e-6  # Rounding must not add a piece.


class Side(NamedTuple):
    """A piece of a patch's boundary, in its parameters.

    On a surface `corners` is a polyline, and `outward` is 1 when the patch lies to its left. On a
    curve it is one point, and on a solid an origin and the two corners next to it; `outward` is
    then 1 at the upper end of the direction that the side closes.
    """

    patch: int
    name: str
    corners: np.ndarray
    outward: float

    def normals(self) -> np.ndarray:
        """Outward normals in the parameters: on a surface, one for each segment, of its length."""
        if self.corners.shape[1] == 2:
            return self.outward * np.diff(self.corners, axis=0)[:, ::-1] * [1, -1]
        return self.outward * (np.ptp(self.corners, axis=0) == 0)[None].astype(float)

    def at(self, position: np.ndarray) -> np.ndarray:
        """Parameters along a polyline, at positions counted in segments."""
        marks = np.arange(len(self.corners))
        return np.stack([np.interp(position, marks, column) for column in self.corners.T], axis=-1)


class Pole(NamedTuple):
    """A side on which the position does not change along one direction."""

    patch: int
    axis: int
    end: int
    along: int


def positions(chart: Chart, patch: int, parameters: np.ndarray) -> np.ndarray:
    return np.asarray(chart.local_jet(parameters, np.full(len(parameters), patch), 0).value)


def poles_of(chart: Chart, patch: int, domain: np.ndarray) -> list[Pole]:
    d = len(domain)
    grid = lattice([np.linspace(low, high, 8) for low, high in domain])
    points = positions(chart, patch, grid).reshape((8,) * d + (3,))
    poles = []
    for axis, end, along in np.ndindex(d, 2, d):
        spread = np.ptp(points, axis=along, keepdims=True)
        if along != axis and np.take(spread, -end, axis=axis).max() <= COLLAPSED * spread.max():
            poles.append(Pole(patch, axis, end, along))
    return poles


def box_sides(patch: int, domain: np.ndarray) -> list[Side]:
    sides = []
    d = len(domain)
    for axis, end in np.ndindex(d, 2):
        origin = np.where(np.arange(d) == axis, domain[:, end], domain[:, 0])
        corners = [origin] + [
            np.where(np.arange(d) == k, domain[:, 1], origin) for k in range(d) if k != axis
        ]
        if d == 2 and axis == end:
            corners.reverse()
        sides.append(
            Side(patch, f"{'uvw'[axis]}{end}", np.array(corners), 1.0 if d == 2 else 2.0 * end - 1)
        )
    return sides


def trim_sides(chart: Chart, patch: int, region: Any, domain: np.ndarray) -> list[Side]:
    """The loops of a trim, cut at their corners."""
    sides: list[Side] = []
    width = np.ptp(domain, axis=1)
    for loop in trims.loops_of(region):
        loop = loop[:-1][norm(np.diff(loop, axis=0) / width) > ROUNDING]
        ahead = np.roll(loop, -1, axis=0) - loop
        # Tangents in space, from the segments' middles: a pole makes the corners themselves
        # useless.
        jet = chart.local_jet(loop + ahead / 2, np.full(len(loop), patch), 1)
        speed = norm(jet.jacobian.swapaxes(1, 2)).mean(axis=0)
        heading = unit(np.pad(ahead * (speed + ROUNDING * speed.max()), ((0, 0), (0, 1))))
        corners = np.flatnonzero(
            angle_between(np.roll(heading, 1, axis=0), heading) > CORNER
        ).tolist() or [0]
        for start, stop in zip(corners, [*corners[1:], corners[0] + len(loop)]):
            sides.append(
                Side(patch, f"trim{len(sides)}", loop[np.arange(start, stop + 1) % len(loop)], 1.0)
            )
    return sides


def sampled(chart: Chart, side: Side, domain: np.ndarray) -> Side:
    """The edge with enough corners that straight lines between them follow it in space."""
    steps = norm(np.diff(side.corners, axis=0) / np.ptp(domain, axis=1))
    pieces = np.ceil(64 * steps / steps.sum() - ALMOST_WHOLE).astype(int).clip(1)
    marks = np.concatenate([[0], np.cumsum(np.repeat(1 / pieces, pieces))])
    for _ in range(8):
        middles = (marks[1:] + marks[:-1]) / 2
        points = positions(chart, side.patch, side.at(np.concatenate([marks, middles])))
        ends = points[: len(marks)]
        coarse = (
            norm(points[len(marks) :] - (ends[1:] + ends[:-1]) / 2) > CHORD_ERROR * chart.diagonal
        )
        if not coarse.any():
            break
        marks = np.sort(np.concatenate([marks, middles[coarse]]))
    return side._replace(corners=side.at(marks))
