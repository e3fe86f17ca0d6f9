"""Regions whose coordinates are longitude and latitude, laid on the Earth.

Such a geometry is a piece of a sphere, in km, whose parameters are the degrees themselves. It keeps
the flat map that it was made from, and users' points and pictures are on that map.
"""

import numpy as np

from .body import Body
from .geometry import Geometry, as_geometry
from .nurbs import Nurbs

RADIUS = 6371.0088  # km: the mean radius of the WGS 84 ellipsoid
LONGEST_SPAN = 5.0  # degrees. A cubic then misses the sphere by under a millionth of its radius.
SEAM_GAP = 1e-3  # km, across which a region that goes round the world is joined


def _circle(ends: np.ndarray, start: float) -> tuple[np.ndarray, np.ndarray]:
    """The knots and coefficients of a cubic spline of (cos, sin) of the angle from `start`."""
    from scipy.interpolate import make_interp_spline

    low, high = ends
    degrees = np.linspace(low, high, 4 + int((high - low) / LONGEST_SPAN))
    angles = np.radians(degrees - start)
    spline = make_interp_spline(degrees, np.column_stack([np.cos(angles), np.sin(angles)]))
    return spline.t, spline.c


def on_the_earth(flat: Geometry) -> Geometry:
    """The region of a map in degrees. At its middle, x points east, y north and z up."""
    plan = flat._body
    topology = plan.topology
    low, high = topology.domains[..., 0].min(axis=0), topology.domains[..., 1].max(axis=0)
    longitude, latitude = (low + high) / 2
    cos, sin = np.cos(np.radians(latitude)), np.sin(np.radians(latitude))
    axes = np.array([[0, 1, 0], [-sin, 0, cos], [cos, 0, sin]])
    patches = []
    for east, north in topology.domains:
        (u, around), (v, up) = _circle(east, longitude), _circle(north, 0.0)
        height = np.broadcast_to(up[:, 1:], (len(around), len(up), 1))
        net = np.concatenate([around[:, None] * up[:, :1], height], axis=-1)
        patches.append(Nurbs(RADIUS * (net @ axes.T - [0, 0, 1]), [u, v], 3))
    curved = Body.of(
        tuple(patches),
        trims=[outline.trim for outline in topology.outlines],
        crease_angle=topology.crease_angle,
        tolerance=SEAM_GAP if high[0] - low[0] >= 360 else 0.0,
        orientation=flat.orientation,
        unit="km",
        faces=flat.faces,
    )
    return as_geometry(curved.with_map(plan))
