"""Lines, triangles or bricks on a geometry, for pictures, cuts and VTU files."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from .._arrays import Keyed, digest, is_traced
from ..geometry import bspline, quadrature, tiles, trims
from ..geometry.sites import Sites
from .space import Space

CORNERS = {
    1: [[0], [1]],
    2: [[0, 0], [1, 0], [1, 1], [0, 1]],
    3: [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]],
}
BEFORE_KNOT = 1e-6  # of the range: a node there belongs to the span before


class Mesh(NamedTuple):
    """A tessellation of the geometry, for pictures and cuts."""

    sites: Sites
    points: np.ndarray  # (n, 3)
    cells: np.ndarray  # (m, 2, 3 or 8), with triangles wound about the outward normal


def _breaks(space: Space, patch: int, axis: int, pieces: int) -> np.ndarray:
    breaks = space._layout.directions[patch][axis].breaks
    profile = space.geometry._body.topology.profiles[patch][axis]
    turns = np.diff(profile.reached(profile.turning, breaks))
    fine = bspline.subdivide(
        breaks, np.maximum(pieces, np.ceil(4 * turns / tiles.TURN).clip(1, 32))
    )
    return np.union1d(fine, profile.knots[profile.smoothness == 0])


def mesh_of(space: Space, target: int = 20_000) -> Mesh:
    """About `target` cells that follow the space's elements and the trims.

    A crease has a vertex on each side.
    """
    if is_traced(space):
        raise TypeError("a traced geometry cannot be cut or drawn: close over it instead")
    return _mesh(_MeshKey(space, target))


class _MeshKey(Keyed):
    def __init__(self, space: Space, target: int) -> None:
        self.space = space
        self.target = target
        body = space.geometry._body
        self.key = (
            space._layout.key,
            digest(jax.tree.leaves(body)),
            space.geometry.orientation,
            target,
        )


@functools.lru_cache(maxsize=2)  # A span of cuts, or of runs, shares one.
def _mesh(request: _MeshKey) -> Mesh:
    space = request.space
    target = request.target
    body = space.geometry._body
    topology = body.topology
    d = body.topology.d
    pieces = int(
        np.clip(round((min(target, 50**d * 20) / len(space._layout.functions)) ** (1 / d)), 1, 64)
    )
    parameters = []
    patches = []
    cells = []
    count = 0
    for patch, region in enumerate(topology.regions):
        low, high = quadrature.cells_of([_breaks(space, patch, axis, pieces) for axis in range(d)])
        whole, cut = trims.clip_boxes(region, low, high)
        corners = np.where(np.array(CORNERS[d], bool), high[whole, None], low[whole, None])
        if d == 2:
            corners = np.concatenate(
                [corners[:, :3], corners[:, [0, 2, 3]], *map(trims.triangles_of, cut.values())]
            )
            backward = np.linalg.det(corners[:, 1:] - corners[:, :1]) * body.signs()[patch] < 0
            corners[backward] = corners[backward, ::-1]
        for axis, (knots, degree) in enumerate(zip(space.knots[patch], space.degrees)):
            values, repeats = bspline.interior_knots(knots, degree)
            column = corners[..., axis]
            before = np.isin(column, values[repeats > degree]) & (
                column > column.mean(axis=1, keepdims=True)
            )
            column -= before * BEFORE_KNOT * np.ptp(knots)
        unique, index = np.unique(corners.reshape(-1, d), axis=0, return_inverse=True)
        parameters.append(unique)
        patches.append(np.full(len(unique), patch))
        cells.append(count + index.reshape(len(corners), -1))
        count += len(unique)
    sites = Sites(np.concatenate(parameters), np.concatenate(patches), np.zeros(count))
    return Mesh(
        sites,
        np.asarray(body.shown.chart().position(sites.parameters, sites.patch)),
        np.concatenate(cells),
    )
