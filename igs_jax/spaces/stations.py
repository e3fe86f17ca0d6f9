"""Place taps on a wing as wind-tunnel reports give them: by span, chord fraction and side."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import as_floats, first_index, is_traced, listing
from .._errors import RowError
from ..geometry.body import Body
from ..geometry.calculus import norm
from ..geometry.directions import axis_of
from ..geometry.geometry import Geometry, as_geometry
from ..geometry.nurbs import Nurbs
from ..geometry.sites import Sites
from .sections import Plane, section_of
from .space import Space
from .tessellation import Mesh, mesh_of

SIDES = {
    **dict.fromkeys(("upper", "up", "u", "top"), 1),
    **dict.fromkeys(("lower", "low", "l", "bottom"), -1),
    **dict.fromkeys(("le", "nose"), 0),
}
SUBSEGMENTS = 16  # into which each segment of a section is cut
MESH_SLACK = 2.0  # times the distance from the mesh
# Of the chord.
OVERHANG = 0.01  # Reports round, and so put a tap a little beyond its skin.
NOSE = 0.02
TRAILING_EDGE_DEPTH = 5e-4  # The trailing edge is all that lies this close to the rearmost point.
BASE_COSINE = (
    0.9  # A blunt edge's own face has so much of its normal aft, and belongs to neither skin.
)


class _Airfoil(NamedTuple):
    """A section as short segments."""

    ends: np.ndarray  # (segments, 2, d): their parameters
    patch: np.ndarray
    fraction: np.ndarray  # (segments, 2): x/c
    side: np.ndarray  # 1 on the upper skin, −1 on the lower, and 0 on a base
    height: np.ndarray


def _segments(body: Body, mesh: Mesh, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    if body.topology.d == 1:
        sites, pairs = mesh.sites, mesh.cells
    else:
        sites = section_of(body, mesh, plane).corners
        pairs = np.arange(len(sites.patch) - 1)[:, None] + np.arange(2)
    ends, patch = np.asarray(sites.parameters)[pairs], np.asarray(sites.patch)[pairs]
    chart = body.chart()
    first, last, middle = (
        chart.position(at, patch[:, 0]) for at in (ends[:, 0], ends[:, 1], ends.mean(axis=1))
    )
    # Across a seam, or from one piece to the next, the parameters jump.
    is_whole = (patch[:, 0] == patch[:, 1]) & (norm(2 * middle - first - last) < norm(last - first))
    is_whole &= np.abs(plane.height(middle) - plane.height(first)) <= norm(last - first)
    ends, patch = ends[is_whole], patch[is_whole, 0]
    shares = (np.arange(SUBSEGMENTS)[:, None] + np.arange(2))[..., None] / SUBSEGMENTS
    fine = ends[:, None, None, 0] + shares * (ends[:, 1] - ends[:, 0])[:, None, None]
    return fine.reshape(-1, 2, ends.shape[-1]), patch.repeat(SUBSEGMENTS)


def _outline(body: Body, mesh: Mesh, span: float, axes: np.ndarray) -> _Airfoil:
    aft, outboard, up = axes
    # The edge of a patch that was fitted to a mesh wavers, so a cut along it would be ragged.
    slack = MESH_SLACK * (body.topology.mesh_distance or 0)
    root, tip = np.quantile(mesh.points @ outboard, [0, 1])
    if root - slack <= span <= tip + slack:
        span = np.clip(span, root + slack, tip - slack)
    ends, patch = _segments(body, mesh, Plane(span * outboard, outboard))
    chart = body.chart()
    points = np.stack([chart.position(ends[:, k], patch) for k in (0, 1)], axis=1)
    cloud = points.reshape(-1, 3)
    tail = cloud[(cloud @ aft).argmax()]
    for _ in range(2):  # The second time along the chord, which twist may have turned.
        nose = cloud[norm(cloud - tail).argmax()]
        along = (cloud - nose) @ (tail - nose)
        rear = cloud[along >= (1 - TRAILING_EDGE_DEPTH) * along.max()]
        tail = (rear[(rear @ up).argmax()] + rear[(rear @ up).argmin()]) / 2
    chord = tail - nose
    fraction = (points - nose) @ chord / (chord @ chord)
    fraction /= fraction.max()
    order = np.argsort(fraction.min(axis=1))
    reached = np.maximum.accumulate(fraction.max(axis=1)[order])
    if (fraction.min(axis=1)[order][1:] - reached[:-1]).max() > OVERHANG:
        raise ValueError("the section there is in several parts: pick one element's faces")
    normals = chart.frame(ends.mean(axis=1), patch).normal * body.signs()[patch, None]
    # A model of the fluid has its normals pointing into the wing.
    lengths = norm(points[:, 1] - points[:, 0])
    normals *= np.sign(lengths @ ((points[:, 0] - (nose + tail) / 2) * normals).sum(axis=1)) or 1
    above = up - chord * (up @ chord) / (chord @ chord)
    side = np.sign(normals @ above) * (normals @ chord < BASE_COSINE * norm(chord))
    return _Airfoil(ends, patch, fraction, side, points[:, 0] @ above)


def _place(outline: _Airfoil, fraction: float, side: int) -> tuple[np.ndarray, int] | None:
    low, high = np.sort(outline.fraction, axis=1).T
    miss = np.maximum(np.maximum(low - fraction, fraction - high), 0)
    miss[(outline.side != side) & (side != 0)] = np.inf
    if miss.min() > OVERHANG:
        return None
    nearest = np.flatnonzero(miss == miss.min())
    segment = nearest[((side or 1) * outline.height[nearest]).argmax()]
    first, last = outline.fraction[segment]
    share = np.clip((fraction - first) / ((last - first) or 1), 0, 1)
    return np.array([1 - share, share]) @ outline.ends[segment], int(outline.patch[segment])


def _axes(body: Body, axes: Any) -> np.ndarray:
    if axes is None:
        is_in_xy = body.topology.d == 1 and body.coordinates == 2
        axes = "x,z,y" if is_in_xy else "x,y,z"
    listed = axes.split(",") if isinstance(axes, str) else axes
    vectors = np.array([axis_of(each, "axes") for each in listed])
    if len(vectors) != 3 or not np.allclose(vectors @ vectors.T, np.eye(3), atol=0.01):
        raise ValueError(f"axes is {axes!r}, but must be three axes at right angles, as in x,y,z")
    return vectors


def _signs(sides: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    words = [str(each).strip().lower() for each in sides]
    for row, (word, share) in enumerate(zip(words, fraction)):
        if word not in SIDES:
            raise RowError("the side", row, f"is {word!r}, but must be one of {listing(SIDES, 10)}")
        if not -OVERHANG <= share <= 1 + OVERHANG:
            raise RowError("the chord fraction", row, f"is {share:g}, but must be from 0 to 1")
        if SIDES[word] == 0 and share > NOSE:
            raise RowError("the side", row, f"is {word!r}, but x/c is {share:g}, behind the nose")
    return np.array([SIDES[word] for word in words], int)


def wing_sites(
    geometry: Geometry | Nurbs, span: Any, chord_fraction: Any, side: Any, *, axes: Any = None
) -> Sites:
    """The sites of taps that a report lists by station.

    The wing is cut at each span. The chord runs from the section's nose to the middle of its
    trailing edge, so sweep, taper and twist need no numbers.

    Args:
        geometry: A wing, or an airfoil as a curve.
        span: The coordinate along the span, in the geometry's unit. An airfoil ignores it.
        chord_fraction: x/c, from 0 at the nose to 1.
        side: "upper", "lower" or, at the nose, "le".
        axes: The directions aft, along the span and up, as in "x,y,z", which is the default. An
            airfoil with two coordinates has y up.

    Examples:
        >>> airfoil = igs.shapes.circle()
        >>> sites = igs.wing_sites(airfoil, 0.0, [0.2, 0.8], ["upper", "lower"])
        >>> print(airfoil.position(sites).round(2))
        [[-0.6  0.8]
         [ 0.6 -0.8]]
    """
    body = as_geometry(geometry)._body
    if is_traced(body, span, chord_fraction):
        raise TypeError("wing_sites cannot be traced: find the sites first, and then move the wing")
    if body.topology.d == 3 or body.coordinates == body.topology.d:
        raise ValueError("stations need a wing's surface, or an airfoil as a curve")
    if span is None and body.topology.d == 2:
        raise ValueError("a wing needs the span of each tap")
    axes = _axes(body, axes)
    given = as_floats(span, "span") if body.topology.d == 2 else 0.0
    columns = [given, as_floats(chord_fraction, "chord_fraction"), np.asarray(side)]
    if len({len(each) for each in map(np.ravel, columns)} - {1}) > 1:
        counts = listing(np.size(each) for each in columns)
        raise ValueError(f"span, chord_fraction and side have {counts} entries, which differ")
    spans, fraction, sides = np.broadcast_arrays(*map(np.ravel, columns))
    signs = _signs(sides, fraction)
    mesh = mesh_of(Space(as_geometry(body)))
    reach = np.ptp(mesh.points @ axes[1])
    if np.ptp(spans) > 0 and np.abs(spans).max() <= min(1, reach / 20):
        raise ValueError(
            f"every span is at most 1, but the wing is {reach:.4g} long. If they are fractions, "
            "multiply them by the semispan (--semispan)."
        )
    parameters = np.zeros((len(spans), body.topology.d))
    patch = np.zeros(len(spans), int)
    if not np.isfinite(spans).all():
        raise RowError("the span", first_index(~np.isfinite(spans)), "is not finite")
    for station in np.unique(spans):
        rows = np.flatnonzero(spans == station)
        try:
            outline = _outline(body, mesh, station, axes)
        except ValueError as error:
            raise RowError("the span", int(rows[0]), f"is {station:g}, but {error}") from None
        for row in rows.tolist():
            if (found := _place(outline, fraction[row], signs[row])) is None:
                fault = (
                    f"is {sides[row]}, but the faces have no such skin at x/c = {fraction[row]:g}"
                )
                raise RowError("the side", row, fault)
            parameters[row], patch[row] = found
    return Sites(parameters, patch, np.zeros(len(patch)))
