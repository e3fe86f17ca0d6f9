"""Find a mesh's creases, its planes and its roughness."""

from typing import NamedTuple

import numpy as np

from ..._arrays import TINY
from ..._errors import warn
from ..calculus import norm, unit
from ..graphs import components, members_of
from ..profile import angle_between
from .sheets import (
    NONE,
    Features,
    Points,
    Sheet,
    following,
    groups_of,
    heads_of,
    sums_by,
    vector_areas,
)

# Lengths are shares of the mesh's size.
PLANE_TOLERANCE = 1e-5  # Files keep about seven digits.
SLIVER_RATIO = 0.1  # a triangle's height over its length
# A crease folds many times as much as the edges that run beside it. A rough mesh has sharp edges
# everywhere, so the lower that contrast, the more else is asked.
LEAST_CREASE_CONTRAST = 4.0  # It must be long, and part two faces or be a blade's edge.
LONG_CREASE_CONTRAST = 12.0  # It must be long.
SHORT_CREASE_CONTRAST = 30.0  # It must be long, or have a few edges.
FEW_EDGES = 8
LONG_CREASE = 0.2
SMALL_FACE = 0.005  # of the area
CRUMPLED_BRANCHING = 0.25  # branches at a vertex, on average. A true crease has almost none.
BLADE_ANGLE = np.radians(110)
MOST_REGIONS = 2000
# A flat group of triangles is a plane, and no facet of a coarse curve, if it is large, or fairly
# large and wider than its neighbours.
LARGE_PLANE = 0.1  # of the area
SMALL_PLANE = 0.01
PLANE_WIDTH_RATIO = 3.0
TOLERANCES = (2e-4, 5e-3)  # the range of the default


class _Edges(NamedTuple):
    """The measures of each half-edge that creases are judged by."""

    fold: np.ndarray  # in radians, and 0 on an open edge
    length: np.ndarray
    width: np.ndarray  # the lesser height over it of its two triangles


def _normals(sheet: Sheet, lengths: np.ndarray, size: float, limit: float) -> np.ndarray:
    """The triangles' normals. A sliver takes that of the neighbour on its long edge."""
    vectors = vector_areas(sheet.points, sheet.triangles)
    normals = unit(vectors)
    rows = np.arange(len(normals))
    neighbours = np.where(sheet.twin == NONE, rows.repeat(3), sheet.twin // 3).reshape(-1, 3)
    lengths = lengths.reshape(-1, 3)
    host = neighbours[rows, (lengths * (neighbours != rows[:, None])).argmax(axis=1)]
    height = 2 * norm(vectors) / lengths.max(axis=1)
    agree = (normals[neighbours] * normals[host, None]).sum(axis=-1) > np.cos(limit)
    stands_alone = agree.all(axis=1) & (angle_between(normals, normals[host]) > limit)
    is_sliver = (height < PLANE_TOLERANCE * size) | (
        stands_alone & (height < SLIVER_RATIO * lengths.max(axis=1))
    )
    return np.where(is_sliver[:, None], normals[host], normals)


def _edges(sheet: Sheet, size: float, limit: float) -> _Edges:
    length = norm(sheet.steps)
    normals = _normals(sheet, length, size, limit).repeat(3, axis=0)
    fold = np.where(sheet.twin == NONE, 0.0, angle_between(normals, normals[sheet.twin]))
    height = 2 * norm(vector_areas(sheet.points, sheet.triangles)).repeat(3) / length
    return _Edges(fold, length, np.minimum(height, height[sheet.twin]))


def _folds_beside(
    sheet: Sheet, edges: _Edges, sharp: np.ndarray, candidates: np.ndarray
) -> np.ndarray:
    """How much the mesh bends about each sharp edge's direction, at the corners that face it.

    The `candidates` may be creases themselves, and do not count.
    """
    tails = sheet.triangles.ravel()
    heading = unit(sheet.steps)
    gentle = edges.fold.copy()
    gentle[candidates] = gentle[sheet.twin[candidates]] = 0
    products = (heading[:, :, None] * heading[:, None]).reshape(-1, 9)
    bending = sums_by(tails, gentle[:, None] * products / 2)
    apexes = tails[following(following(np.stack([sharp, sheet.twin[sharp]])))]
    return (bending[apexes] * products[sharp]).sum(axis=-1).max(axis=0)


def _creases(sheet: Sheet, edges: _Edges, size: float, limit: float) -> np.ndarray:
    """Find the edges that are creases.

    Sharp edges are judged in chains, which end where they branch.
    """
    sharp = np.flatnonzero((edges.fold > limit) & (np.arange(len(sheet.twin)) < sheet.twin))
    ends = np.stack([sheet.triangles.ravel()[sharp], heads_of(sheet.triangles)[sharp]])
    length = edges.length[sharp]

    def linked(at: np.ndarray) -> np.ndarray:
        edge = np.broadcast_to(np.arange(len(sharp)), ends.shape)
        nodes = len(sharp) + len(sheet.points)
        return components(nodes, edge[at], len(sharp) + ends[at])[: len(sharp)]

    chain = linked(np.bincount(ends.ravel())[ends] == 2)

    def contrast_without(candidates: np.ndarray) -> np.ndarray:
        beside = np.bincount(chain, length * _folds_beside(sheet, edges, sharp, candidates))
        return (np.bincount(chain, length * edges.fold[sharp]) / (beside + TINY))[chain]

    # A coarse round edge has sharp edges side by side. Once the outer ones are known to be part of
    # a curve, the next ones are held against them. Short ones are only roughness.
    is_row = np.bincount(chain, length)[chain] > LONG_CREASE * size / 2
    is_round = np.zeros(len(sharp), bool)
    while True:
        contrast = contrast_without(sharp[~is_round])
        stands_out = contrast > LEAST_CREASE_CONTRAST
        if not (is_new := is_row & ~stands_out & ~is_round).any():
            break
        is_round |= is_new
    network = linked(np.stack([stands_out] * 2))
    total = np.bincount(network, length)

    def means(values: np.ndarray) -> np.ndarray:
        return (np.bincount(network, length * values) / total)[network]

    clarity = means(np.minimum(contrast, 2 * SHORT_CREASE_CONTRAST))
    is_clean = stands_out & (clarity > SHORT_CREASE_CONTRAST)
    is_long = stands_out & (total[network] > LONG_CREASE * size)
    is_clean &= is_long | (np.bincount(network)[network] >= FEW_EDGES)
    walls = sharp[is_clean | is_long]
    region = groups_of(sheet.twin, ~np.isin(np.arange(len(sheet.twin)), [walls, sheet.twin[walls]]))
    area = np.bincount(region, norm(vector_areas(sheet.points, sheet.triangles)))
    banks = region[np.stack([sharp, sheet.twin[sharp]]) // 3]
    separates = (banks[0] != banks[1]) & (area[banks].min(axis=0) > SMALL_FACE * area.sum())
    is_blade = means(edges.fold[sharp]) > BLADE_ANGLE
    # Where nearly every edge is sharp, as in a tight fold of an organ, none bends gently beside
    # another. The sign of that is that many sharp edges which do not stand out branch off.
    branches = np.bincount(ends[:, ~stands_out].ravel(), minlength=len(sheet.points))
    is_crumpled = means(branches[ends].mean(axis=0)) > CRUMPLED_BRANCHING
    is_clear = is_clean | (is_long & (clarity > LONG_CREASE_CONTRAST))
    kept = sharp[(is_clear & ~is_crumpled) | (is_long & (separates | is_blade))]
    crease = np.zeros(len(sheet.twin))
    crease[kept] = crease[sheet.twin[kept]] = np.degrees(edges.fold[kept])
    if (regions := groups_of(sheet.twin, crease == 0).max() + 1) > MOST_REGIONS and len(kept):
        warn(f"the mesh's sharp edges would part it into {regions:,} faces, so none is a crease")
        crease[:] = 0
    return crease


def is_plane(points: Points, size: float) -> bool:
    offsets = points - points.mean(axis=0)
    return (
        np.abs(offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, 0]).max()
        < PLANE_TOLERANCE * size
    )


def _planes(sheet: Sheet, edges: _Edges, crease: np.ndarray, size: float) -> np.ndarray:
    is_smooth = (sheet.twin != NONE) & (crease == 0)
    is_flat = (edges.fold * edges.width < PLANE_TOLERANCE * size / 4) & (
        edges.fold < np.radians(0.1)
    )
    group = groups_of(sheet.twin, is_smooth & is_flat)
    own = group.repeat(3)
    is_border = ~is_smooth | (own != own[sheet.twin])
    area = np.bincount(group, norm(vector_areas(sheet.points, sheet.triangles)))
    width = area / (np.bincount(own, edges.length * is_border) + TINY)
    shared = edges.length * (is_border & is_smooth)
    beside = np.bincount(own, shared * width[own[sheet.twin]]) / (np.bincount(own, shared) + TINY)
    share = area / area.sum()
    is_candidate = (share > LARGE_PLANE) | (
        (share > SMALL_PLANE) & (width > PLANE_WIDTH_RATIO * beside)
    )
    plane = np.full(len(group), NONE)
    chosen = np.flatnonzero((is_candidate | (beside == 0))[group])
    labels, local = np.unique(group[chosen], return_inverse=True)
    for label, members in zip(labels, members_of(local, len(labels))):
        if is_plane(sheet.points[sheet.triangles[chosen[members]].ravel()], size):
            plane[chosen[members]] = label
    return plane


def _roughness(sheet: Sheet, edges: _Edges, crease: np.ndarray, size: float) -> np.ndarray:
    """How far a triangle leaves its neighbour's plane, at worst around each triangle."""
    at_vertex = np.zeros(len(sheet.points))
    np.maximum.at(at_vertex, sheet.triangles.ravel(), edges.fold * edges.width * (crease == 0))
    return np.clip(at_vertex[sheet.triangles].max(axis=1), *np.multiply(TOLERANCES, size))


def features_of(
    sheet: Sheet, size: float, crease_angle: float, tolerance: float | None, is_literal: bool
) -> Features:
    """Find the features. If the angle `is_literal`, every edge that folds by more is a crease."""
    limit = np.radians(crease_angle)
    edges = _edges(sheet, size, limit)
    literal = np.degrees(edges.fold) * (edges.fold > limit)
    crease = literal if is_literal else _creases(sheet, edges, size, limit)
    plane = _planes(sheet, edges, crease, size)
    if tolerance is None:
        return Features(crease, plane, _roughness(sheet, edges, crease, size))
    return Features(crease, plane, np.full(len(plane), tolerance))
