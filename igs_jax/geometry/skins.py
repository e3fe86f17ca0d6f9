"""Tell the two skins of a thin body apart. All of this runs on the host."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import AnyArray, as_floats, is_traced
from .._errors import RowsWarning, warn
from ..runtime.padding import by_rows
from .body import Body
from .projection import Targets, closest
from .sites import Sites

ON_SURFACE = 1e-6  # of the size: a point so near is on the surface but for rounding
LEAST_COSINE = 0.5  # Normals within 60° face the same way.
# A point may belong to any skin within this multiple of the points' usual distance from theirs.
REACH = 1.5


class FootPoints(NamedTuple):
    """The foot points of some points on the surface, with their normals."""

    sites: Sites
    position: Float[np.ndarray, "n 3"]
    normal: Float[np.ndarray, "n 3"]  # outward

    @staticmethod
    def at(body: Body, sites: Sites) -> "FootPoints":
        sites = jax.device_get(sites)
        chart = body.chart()
        frame = chart.frame(chart.off_poles(sites.parameters, sites.patch), sites.patch)
        normal = np.asarray(frame.normal) * np.asarray(body.signs())[sites.patch, None]
        return FootPoints(sites, np.asarray(chart.position(sites.parameters, sites.patch)), normal)

    @property
    def distance(self) -> Float[np.ndarray, " n"]:
        return np.asarray(self.sites.distance)


def foot_points_facing(
    body: Body, points: Float[np.ndarray, "n 3"], facing: Float[np.ndarray, "n 3"]
) -> FootPoints:
    """The closest sites whose outward normals point about the way given. The distance is NaN
    where there is none.
    """
    tiles = body.topology.tiles
    normal = FootPoints.at(body, Sites(tiles.start, tiles.patch)).normal
    # Kept to its own tile, a search cannot slip round a thin edge to the other skin.
    limits = np.clip(tiles.box, tiles.limits[:, :1], tiles.limits[:, 1:])
    tiles = tiles._replace(normal=normal, limits=limits)
    sites = by_rows(closest, Targets(points, facing=facing), body.chart(), tiles, None)
    return FootPoints.at(body, sites)


def report_doubtful_skins(
    body: Body, points: Any, sites: Sites, used: Bool[AnyArray, " N"]
) -> None:
    """Warn of the points that could as well belong to the skin behind the closest one."""
    if isinstance(points, Sites) or is_traced(sites, used) or not (body.has_normal and used.any()):
        return
    usual = np.quantile(np.asarray(sites.distance)[used], 0.95)
    if usual <= ON_SURFACE * body.topology.size:
        return
    near = FootPoints.at(body, sites)
    # A point this far behind the site is closer to any skin that is within reach.
    behind = near.position - 2 * REACH * usual * near.normal
    other = FootPoints.at(
        body,
        by_rows(closest, Targets(behind), body.chart(), body.topology.tiles, None),
    )
    points = as_floats(points, "points").reshape(len(behind), -1)
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    is_opposite = (near.normal * other.normal).sum(axis=1) < -LEAST_COSINE
    height = np.abs(((points - other.position) * other.normal).sum(axis=1))
    if (doubtful := used & is_opposite & (height <= REACH * usual)).any():
        text = (
            f"the points lie up to {usual:.3g} {body.unit or 'units'} off the surface, and "
            f"where the body is that thin, {doubtful.sum()} may have been put on the wrong skin. "
            "Give their faces with --face, or with Geometry.locate(points, faces=...). They are"
        )
        warn(RowsWarning(text, np.flatnonzero(doubtful).tolist()))
