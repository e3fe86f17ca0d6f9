"""From triangles to trimmed patches.

The mesh is mended, and cut along its creases and round its planes. Each piece is laid flat and
given a spline. A piece that will not lie flat, or that its spline misses, is cut in two.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._errors import warn
from ..geometry import MAX_FACES
from ..nurbs import Nurbs
from ..seams import MeshFace, MeshTrim
from . import flattening, laplacians
from .features import FLAT, features_of, is_plane
from .fitting import Surface, curved_surface, plane_surface
from .flattening import Flat
from .outlines import outlines_of
from .pieces import Piece, divided, pieces_of
from .repair import repaired
from .sheets import (
    NONE,
    Features,
    Points,
    Sheet,
    Triangles,
    edge_keys,
    groups_of,
    heads_of,
    place_name,
    size_of,
    twins_of,
    vector_areas,
)
from .subdivision import subdivided

MAX_TRIANGLES = 2_000_000
COARSE = 8000  # A mesh with fewer triangles is subdivided, at most twice.
ELEMENT = 1 / 16  # of the root of the area: the size of a field's elements, at the coarsest
SMALL = 1e-3  # of the area: a smaller piece is not cut for the sake of the tolerance
TRIM_ERROR = 5e-5  # of the size
OFF_VERTICES = 1e-3  # On a symmetric mesh, rounding would decide the side of a row of vertices.
ROUNDING = 1e-12  # of the size
CRACK = 2e-4  # of the size: within one shell, only open edges as close as this are joined


class Patchwork(NamedTuple):
    patches: list[Nurbs]
    trims: list[MeshTrim]
    widest_gap: float | None  # across which to join open edges


class _Covered(NamedTuple):
    piece: Piece
    flat: Flat
    surface: Surface


def check_count(triangles: int) -> None:
    if triangles > MAX_TRIANGLES:
        raise ValueError(
            f"the mesh has {triangles:,} triangles, over the limit of {MAX_TRIANGLES:,}. "
            "Decimate it first."
        )


def _halving(piece: Piece, area: float) -> np.ndarray:
    """A tube is best cut along its length, where the first mode would slice it into many rings."""
    if piece.euler_characteristic <= 0:
        normals = piece.normals
        spread = np.linalg.eigh((normals.T * piece.vertex_areas) @ normals)[1]
        level = normals @ spread[:, -1] + OFF_VERTICES
        halves = divided(piece, level, 0.0)
        if len(halves) == 2 and all(flattening.flattened(h, area) is not None for h in halves):
            return level
    return laplacians.first_mode(piece)


def _cover_or_cut(piece: Piece, flat: Flat | None, is_flat: bool, area: float) -> Any:
    """The piece with its patch, or else a function on it whose zero line is the place to cut."""
    if flat is None:
        return _halving(piece, area)
    reach = ELEMENT * np.sqrt(area)
    if banks := flattening.banks_of_slit(piece, flat, reach):
        return laplacians.potential(piece, *banks)
    if (region := flattening.image_of(piece, flat, area)) is None:
        return laplacians.first_mode(piece)
    if banks := flattening.banks_of_gap(piece, flat, region, reach):
        return laplacians.potential(piece, *banks)
    surface = plane_surface(piece, flat) if is_flat else curved_surface(piece, flat)
    if surface.excess > 1 and region.area > SMALL * area:
        return laplacians.first_mode(piece)
    return _Covered(piece, flat, surface)


def _covered(
    sheet: Sheet, features: Features, size: float, plane_map: Callable[[Piece], Flat]
) -> list[_Covered]:
    pending = pieces_of(sheet, features)[::-1]
    area = sum(piece.areas.sum() for piece in pending)
    mark = 2.0 * len(sheet.twin)
    done = []
    while pending:
        piece = pending.pop()
        if piece.areas.sum() < (FLAT * size) ** 2:  # It is no more than rounding error.
            continue
        if len(done) + len(pending) >= MAX_FACES:
            raise ValueError(
                f"the mesh needs over {MAX_FACES:,} patches. Raise the tolerance, or smooth the "
                f"mesh where it is tangled, as at {place_name(piece.points[0])}."
            )
        is_flat = len(piece.rim.ends) > 0 and is_plane(piece.points, size)
        flat = plane_map(piece) if is_flat else flattening.flattened(piece, area)
        outcome = _cover_or_cut(piece, flat, is_flat, area)
        if isinstance(outcome, _Covered):
            done.append(outcome)
        else:
            pending += divided(piece, outcome, mark)
            mark = max(mark, *(each.rim.marks.max(initial=0) + 1 for each in pending))
    return sorted(done, key=lambda each: -round(each.piece.areas.sum() / area, 6))


def _trims(covered: list[_Covered], tolerance: float, scale: float) -> list[MeshTrim]:
    """`scale` turns the pieces' areas into those of the mesh before it was subdivided."""
    rims, flats = [each.piece.rim for each in covered], [each.flat for each in covered]
    return [
        MeshTrim(
            tuple(outline.loops),
            MeshFace(tuple(outline.edges), scale * each.piece.areas.sum(), each.surface.distance),
        )
        for each, outline in zip(covered, outlines_of(rims, flats, tolerance))
    ]


def _area(sheet: Sheet) -> float:
    return np.linalg.norm(vector_areas(sheet.points, sheet.triangles), axis=1).sum()


def patchwork_of(
    points: Points, triangles: Triangles, crease_angle: float, tolerance: float | None
) -> Patchwork:
    """Each patch's tangents give the normal of its triangles. The largest patch comes first."""
    check_count(len(triangles))
    if tolerance is not None and not 0 < tolerance < np.inf:
        raise ValueError(f"tolerance is {tolerance}, but for a mesh it must be a positive length")
    sheet = repaired(points, triangles)
    size, area = size_of(sheet.points[sheet.triangles.ravel()]), _area(sheet)
    gap = CRACK * size if groups_of(sheet.twin).max() == 0 else None
    features = features_of(sheet, size, crease_angle, tolerance)
    for _ in range(2):
        if len(sheet.triangles) < COARSE:
            sheet, features = subdivided(sheet, features)
    covered = _covered(sheet, features, size, flattening.in_own_plane)
    worst = max(covered, key=lambda each: each.surface.distance)
    if tolerance is not None and worst.surface.distance > tolerance:
        warn(
            f"the patches miss the tolerance of {tolerance:g}: near "
            f"{place_name(worst.piece.points.mean(axis=0))} they are up to "
            f"{worst.surface.distance:.3g} from the mesh"
        )
    patches = [Nurbs(each.surface.net, each.surface.knots, each.surface.degree) for each in covered]
    trim_error = min(TRIM_ERROR * size, (tolerance or np.inf) / 4)
    return Patchwork(patches, _trims(covered, trim_error, area / _area(sheet)), gap)


def flat_patchwork(corners: np.ndarray) -> Patchwork:
    """Of triangles in the plane, (triangles, 3, 2). Coordinates and parameters are the same."""
    is_backward = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    corners = np.where(is_backward[:, None, None], corners[:, ::-1], corners)
    points, triangles = np.unique(corners.reshape(-1, 2), axis=0, return_inverse=True)
    points, triangles = np.pad(points, ((0, 0), (0, 1))), triangles.reshape(-1, 3)
    sheet = Sheet(points, triangles, twins_of(edge_keys(triangles.ravel(), heads_of(triangles))))
    count, size = len(triangles), size_of(points)
    features = Features(np.zeros(3 * count), np.full(count, NONE), np.zeros(count))
    covered = _covered(sheet, features, size, lambda piece: piece.points[:, :2])
    patches = [Nurbs(each.surface.net[..., :2], each.surface.knots, 1) for each in covered]
    return Patchwork(patches, _trims(covered, ROUNDING * size, 1.0), 0.0)
