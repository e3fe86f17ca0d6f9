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
from . import checks, flattening, laplacians
from .features import features_of, is_plane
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
    groups_of,
    half_edge_twins,
    place_name,
    size_of,
    vector_areas,
)
from .subdivision import subdivided

MAX_TRIANGLES = 2_000_000
COARSE_TRIANGLES = 8000  # A mesh with fewer triangles is subdivided, at most twice.
COARSEST_ELEMENT = (
    1 / 16
)  # of the root of the area: the size of a field's elements, at the coarsest
SMALL_PIECE = 1e-3  # of the area: a smaller piece is not cut for the sake of the tolerance
FAR = 0.01  # of the size: twice the largest tolerance that is chosen by default
THINNEST = 5e-6  # of the size
TRIM_ERROR = 5e-5  # of the size
OFF_VERTICES = 1e-3  # On a symmetric mesh, rounding would decide the side of a row of vertices.
LITERAL_SHARES = (1.0, 0.3)  # of the crease angle
MOST_LITERAL_FACES = 300
ROUNDING = 1e-12  # of the size
CRACK_WIDTH = 2e-4  # of the size: within one shell, only open edges as close as this are joined


class Patchwork(NamedTuple):
    patches: list[Nurbs]
    trims: list[MeshTrim]
    widest_gap: float | None  # across which to join open edges


_Laid = tuple[Piece, Flat | None]  # a piece with its flat image, if it has one


class _PatchedPiece(NamedTuple):
    piece: Piece
    flat: Flat
    surface: Surface


def check_count(triangles: int) -> None:
    if triangles > MAX_TRIANGLES:
        raise ValueError(
            f"the mesh has {triangles:,} triangles, over the limit of {MAX_TRIANGLES:,}. "
            "Decimate it first."
        )


def _halves(
    piece: Piece, mark: float, laid_flat: Callable[[list[Piece]], list[_Laid]]
) -> list[_Laid]:
    """Cut a piece that will not lie flat, and give the parts with their flat images.

    A tube or a finger is best cut along its length, where the first mode would slice it into rings.
    """
    normals = piece.normals
    spread = np.linalg.eigh((normals.T * piece.vertex_areas) @ normals)[1]
    level = laplacians.smoothed(piece, normals @ spread[:, -1]) + OFF_VERTICES
    if len(halves := divided(piece, level, mark)) == 2:
        laid = laid_flat(halves)
        if all(flat is not None for _, flat in laid):
            return laid
    return laid_flat(divided(piece, laplacians.fiedler_vector(piece), mark))


def _cover_or_cut(piece: Piece, flat: Flat, is_flat: bool, area: float, area_error: float) -> Any:
    """The piece with its patch, or else a function on it whose zero line is the place to cut."""
    reach = COARSEST_ELEMENT * np.sqrt(area)
    if banks := flattening.banks_of_slit(piece, flat, reach):
        return laplacians.harmonic_function(piece, *banks)
    if (region := flattening.image_of(piece, flat, area)) is None:
        return laplacians.fiedler_vector(piece)
    if banks := flattening.banks_of_gap(piece, flat, region, reach):
        return laplacians.harmonic_function(piece, *banks)
    surface = (
        plane_surface(piece, flat) if is_flat else curved_surface(piece, flat, area, area_error)
    )
    matters = region.area > SMALL_PIECE * area or surface.distance > FAR * np.sqrt(area)
    if surface.excess > 1 and matters:
        return laplacians.fiedler_vector(piece)
    return _PatchedPiece(piece, flat, surface)


def _covered(
    sheet: Sheet,
    features: Features,
    size: float,
    plane_map: Callable[[Piece], Flat],
    area_error: float,
) -> list[_PatchedPiece]:
    pieces = pieces_of(sheet, features)[::-1]
    area = sum(piece.areas.sum() for piece in pieces)
    mark = 2.0 * len(sheet.twin)

    def is_flat(piece: Piece) -> bool:
        return len(piece.rim.ends) > 0 and is_plane(piece.points, size)

    def laid_flat(pieces: list[Piece]) -> list[_Laid]:
        # A piece as thin as the file's rounding has no surface to give.
        real = [p for p in pieces if p.areas.sum() > THINNEST * size * size_of(p.points)]
        return [(p, plane_map(p) if is_flat(p) else flattening.flattened(p, area)) for p in real]

    pending, done = laid_flat(pieces), []
    while pending:
        piece, flat = pending.pop()
        if len(done) + len(pending) >= MAX_FACES:
            raise ValueError(
                f"the mesh needs over {MAX_FACES:,} patches. Raise the tolerance, or smooth the "
                f"mesh where it is tangled, as at {place_name(piece.points[0])}."
            )
        if flat is None:
            parts = _halves(piece, mark, laid_flat)
        else:
            outcome = _cover_or_cut(piece, flat, is_flat(piece), area, area_error)
            if isinstance(outcome, _PatchedPiece):
                done.append(outcome)
                continue
            parts = laid_flat(divided(piece, outcome, mark))
        pending += parts
        mark = max([mark, *(part.rim.marks.max(initial=0) + 1 for part, _ in parts)])
    return sorted(done, key=lambda each: -round(each.piece.areas.sum() / area, 6))


def _trims(covered: list[_PatchedPiece], tolerance: float, scale: float) -> list[MeshTrim]:
    """The patches' trims.

    `scale` turns the pieces' areas into those of the mesh before it was subdivided.
    """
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


def _measures(covered: list[_PatchedPiece], source: Sheet) -> checks.Measures:
    elements = (each.surface.elements(each.piece, each.flat) for each in covered)
    middles, vectors = map(np.concatenate, zip(*elements))
    return checks.Measures.of(middles - source.points.mean(axis=0), vectors)


def _faithful_cover(
    source: Sheet, size: float, crease_angle: float, tolerance: float | None
) -> tuple[Sheet, list[_PatchedPiece]]:
    """The subdivided mesh and its patches, by the first choice of creases that keeps its measures.

    The usual choice takes a row of sharp edges for a coarse curve. The others keep ever more folds.
    """
    area_error = checks.AGREEMENT if tolerance is None else np.inf
    choices = [(crease_angle, False), *((share * crease_angle, True) for share in LITERAL_SHARES)]
    failures, tried = [], []
    for angle, is_literal in choices:
        sheet, features = source, features_of(source, size, angle, tolerance, is_literal)
        is_cut = features.cuts(source)
        is_known = any(np.array_equal(is_cut, each) for each in tried)
        if is_known or (is_literal and groups_of(source.twin, ~is_cut).max() >= MOST_LITERAL_FACES):
            continue
        tried.append(is_cut)
        for _ in range(2):
            if len(sheet.triangles) < COARSE_TRIANGLES:
                sheet, features = subdivided(sheet, features)
        covered = _covered(sheet, features, size, flattening.in_own_plane, area_error)
        if not (faults := checks.disagreements(source, is_cut, _measures(covered, source))):
            return sheet, covered
        failures.append((faults, sheet, covered))
    faults, sheet, covered = failures[0]
    message = checks.in_words("the mesh", faults)
    if checks.has_inner_wall(source):
        raise ValueError(f"{message} It has a wall inside it. Export its outer skin alone.")
    if tolerance is None:
        raise ValueError(
            f"{message} If it is coarse, use a finer one. If it is rough, give a tolerance."
        )
    warn(f"{message} A lower tolerance keeps them closer.")
    return sheet, covered


def patchwork_of(
    points: Points, triangles: Triangles, crease_angle: float, tolerance: float | None
) -> Patchwork:
    """Turn triangles into trimmed patches.

    Each patch's tangents give the normal of its triangles. The largest patch comes first.
    """
    check_count(len(triangles))
    if tolerance is not None and not 0 < tolerance < np.inf:
        raise ValueError(f"tolerance is {tolerance}, but for a mesh it must be a positive length")
    source = repaired(points, triangles)
    size, area = size_of(source.points[source.triangles.ravel()]), _area(source)
    gap = CRACK_WIDTH * size if groups_of(source.twin).max() == 0 else None
    sheet, covered = _faithful_cover(source, size, crease_angle, tolerance)
    worst = max(covered, key=lambda each: each.surface.distance)
    if worst.surface.distance > (limit := tolerance or FAR * size):
        warn(
            f"the patches miss the tolerance of {limit:.3g}: near "
            f"{place_name(worst.piece.points.mean(axis=0))} they are up to "
            f"{worst.surface.distance:.3g} from the mesh"
        )
    patches = [Nurbs(each.surface.net, each.surface.knots, each.surface.degree) for each in covered]
    trim_error = min(TRIM_ERROR * size, (tolerance or np.inf) / 4)
    return Patchwork(patches, _trims(covered, trim_error, area / _area(sheet)), gap)


def flat_patchwork(corners: np.ndarray) -> Patchwork:
    """Turn triangles in the plane into a patch whose parameters are their coordinates."""
    is_backward = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    corners = np.where(is_backward[:, None, None], corners[:, ::-1], corners)
    points, triangles = np.unique(corners.reshape(-1, 2), axis=0, return_inverse=True)
    points, triangles = np.pad(points, ((0, 0), (0, 1))), triangles.reshape(-1, 3)
    sheet = Sheet(points, triangles, half_edge_twins(triangles))
    count, size = len(triangles), size_of(points)
    features = Features(np.zeros(3 * count), np.full(count, NONE), np.zeros(count))
    covered = _covered(sheet, features, size, lambda piece: piece.points[:, :2], np.inf)
    faults = checks.disagreements(sheet, np.ones(3 * count, bool), _measures(covered, sheet))
    if faults:
        raise ValueError(f"{checks.in_words('the outline', faults)} Leave out its smallest parts.")
    patches = [Nurbs(each.surface.net[..., :2], each.surface.knots, 1) for each in covered]
    return Patchwork(patches, _trims(covered, ROUNDING * size, 1.0), 0.0)
