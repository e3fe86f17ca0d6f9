"""Random sites, spread evenly by area."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Tensor
from .._compile import kernel
from . import bspline, quadrature, tiles, trims
from .sites import Sites
from .topology import Topology


@functools.lru_cache(maxsize=8)
def _cells(topology: Topology, content: str) -> tuple[np.ndarray, ...]:
    """Small boxes, and triangles along trims, as (origin, spanning rows, is a triangle, patch, area)."""
    parts, d = [], topology.d
    for patch, (profiles, region) in enumerate(zip(topology.profiles, topology.regions)):
        breaks = [tiles.tile_breaks(profile, 4) for profile in profiles]
        low, high = quadrature.cells_of([bspline.subdivide(b, -(-(512, 48, 16)[d - 1] // len(b))) for b in breaks])
        whole, cut = trims.clip_boxes(region, low, high)
        shapes = [(low[whole], (high - low)[whole, :, None] * np.eye(d), False)]
        if cut:
            corners = np.concatenate([trims.triangles_of(piece) for piece in cut.values()])
            shapes.append((corners[:, 0], corners[:, 1:] - corners[:, :1], True))
        for origin, spans, triangle in shapes:
            index = np.full(len(origin), patch, np.int32)
            centres = origin + spans.sum(axis=1) / (2 + triangle)
            if len(origin):
                area = topology.chart.frame(centres, index).area_element * np.abs(np.linalg.det(spans))
                parts.append((origin, spans, np.full(len(origin), triangle), index, area / (1 + triangle)))
    return tuple(np.concatenate(each) for each in zip(*parts))


@kernel
def _draw(cells: tuple[Tensor, ...], key: Tensor, count: int) -> Sites:
    origin, spans, triangle, patch, area = cells
    draws = jax.random.uniform(key, (count, 1 + origin.shape[1]))
    cell = jnp.minimum(jnp.searchsorted(jnp.cumsum(area), draws[:, 0] * area.sum()), len(area) - 1)
    local = draws[:, 1:]
    local = jnp.where((triangle[cell] & (local.sum(axis=1) > 1))[:, None], 1 - local, local)
    return Sites(origin[cell] + (local[:, :, None] * spans[cell]).sum(axis=1), patch[cell])


def sample_sites(topology: Topology, key: Tensor, count: int) -> Sites:
    return _draw(_cells(topology, topology.content), key, count)
