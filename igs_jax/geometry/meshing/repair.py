"""Mend what is safe in a mesh, and say what was done."""

import itertools

import numpy as np

from ..._errors import warn
from ..calculus import norm, unit
from ..graphs import components, members_of
from .sheets import (
    NONE,
    Points,
    Sheet,
    Triangles,
    edge_keys,
    groups_of,
    heads_of,
    place_name,
    size_of,
    sums_by,
    twins_of,
    vector_areas,
)

WELD = 1e-4  # of the size: open edges' vertices so close together are one
WELD_OF_EDGE = 0.2  # A weld must also be this short beside the edges there.
NO_AREA = 1e-5  # of the size, squared
CRUMB = 1e-3  # of the area
FEW_TRIANGLES = 4  # So few are a crumb at up to ten times that area.
CLEAR_MAJORITY = 0.75  # of the area. With less, the file does not say which side is outside.


def _report(places: np.ndarray, what: str) -> None:
    if len(places):
        warn(f"the mesh was mended: {what}: {len(places):,}, the first at {place_name(places[0])}")


def _twins(triangles: Triangles) -> np.ndarray:
    return twins_of(edge_keys(triangles.ravel(), heads_of(triangles)))


def _welded(points: Points, triangles: Triangles) -> Triangles:
    """Exact copies of a vertex are usual, as in every STL file, so only near ones are reported."""
    from scipy.spatial import KDTree

    _, first, copy = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
    triangles = first[copy.ravel()][triangles]
    ends = np.stack([triangles.ravel(), heads_of(triangles)])
    ends = ends[:, (_twins(triangles) == NONE) & (ends[0] != ends[1])]
    longest = np.zeros(len(points))
    np.maximum.at(longest, ends, norm(points[ends[0]] - points[ends[1]])[None].repeat(2, axis=0))
    rim = np.unique(ends)
    pairs = rim[KDTree(points[rim]).query_pairs(WELD * size_of(points), output_type="ndarray")].T
    gaps = norm(points[pairs[0]] - points[pairs[1]])
    is_edge = np.isin(edge_keys(*pairs), edge_keys(*ends))
    pairs = pairs[:, ~is_edge & (gaps < WELD_OF_EDGE * longest[pairs].min(axis=0))]
    _report(points[np.unique(pairs[1])], "vertices merged with others that all but coincide")
    label = components(len(points), *pairs)
    return np.unique(label, return_index=True)[1][label][triangles]


def _without_spares(points: Points, triangles: Triangles) -> Triangles:
    corners = np.sort(triangles, axis=1)
    is_empty = (np.diff(corners, axis=1) == 0).any(axis=1)
    _report(points[triangles[is_empty, 0]], "empty triangles dropped")
    is_repeat = ~is_empty
    is_repeat[np.unique(corners, axis=0, return_index=True)[1]] = False
    _report(points[triangles[is_repeat]].mean(axis=1), "repeated triangles dropped")
    return triangles[~is_empty & ~is_repeat]


def _paired(points: Points, triangles: Triangles) -> np.ndarray:
    """Twins. Of three faces on an edge, two of one sheet stay joined, or else the flattest two."""
    tails, heads = triangles.ravel(), heads_of(triangles)
    keys = edge_keys(tails, heads)
    twin = twins_of(keys)
    lone = np.flatnonzero(twin == NONE)
    distinct, edge = np.unique(keys[lone], return_inverse=True)
    crowds = [lone[each] for each in members_of(edge, len(distinct)) if len(each) > 2]
    if not crowds:
        return twin
    group = groups_of(twin)
    normals = unit(vector_areas(points, triangles))

    def merit(pair: tuple[int, int]) -> float:
        first, second = pair[0] // 3, pair[1] // 3
        sense = 1 if tails[pair[0]] == heads[pair[1]] else -1
        return 3 * (group[first] == group[second]) + sense * normals[first] @ normals[second]

    for crowd in crowds:
        for first, second in sorted(itertools.combinations(crowd, 2), key=merit, reverse=True):
            if twin[first] == NONE and twin[second] == NONE:
                twin[first], twin[second] = second, first
    places = np.array([(points[tails[c[0]]] + points[heads[c[0]]]) / 2 for c in crowds])
    _report(places, "edges with over two faces, which are joined only in pairs")
    return twin


def _without_crumbs(sheet: Sheet) -> Sheet:
    points, triangles, twin = sheet
    group = groups_of(twin)
    share = np.bincount(group, norm(vector_areas(points, triangles)))
    if not share.sum() > (NO_AREA * size_of(points)) ** 2:
        raise ValueError("the mesh's triangles have no area")
    share /= share.sum()
    is_crumb = share < np.where(np.bincount(group) <= FEW_TRIANGLES, 10 * CRUMB, CRUMB)
    first = np.unique(group, return_index=True)[1]
    if share[is_crumb].sum() > 1 - CLEAR_MAJORITY:
        raise ValueError(
            f"the mesh falls into {len(share):,} loose pieces, such as the one at "
            f"{place_name(points[triangles[first[is_crumb][0], 0]])}. Merge its vertices first."
        )
    what = f"loose crumbs dropped, with {share[is_crumb].sum():.2%} of the area"
    _report(points[triangles[first[is_crumb]]].mean(axis=1), what)
    kept = ~is_crumb[group]
    number = np.append(np.cumsum(kept.repeat(3)) - 1, NONE)
    return Sheet(points, triangles[kept], number[twin][kept.repeat(3)])


def _against_first(sheet: Sheet) -> np.ndarray:
    """Whether each triangle is wound against the first one of its shell."""
    points, triangles, twin = sheet
    count = len(triangles)
    linked = np.flatnonzero(twin != NONE)
    disagrees = triangles.ravel()[linked] == triangles.ravel()[twin[linked]]
    # Each triangle is two nodes, one for each of its sides.
    first, second = linked // 3, twin[linked] // 3
    side = components(
        2 * count,
        np.concatenate([first, first + count]),
        np.concatenate([second + count * disagrees, second + count * ~disagrees]),
    )
    if (twisted := disagrees & (side[first] == side[first + count])).any():
        place = place_name(points[triangles.ravel()[linked[twisted][0]]])
        raise ValueError(
            f"the mesh has only one side, like a Möbius strip. Cut it open, as at {place}."
        )
    return side[:count] > side[count:]


def _encloses(corners: np.ndarray, point: np.ndarray) -> bool:
    """By the solid angle that a closed shell fills."""
    a, b, c = unit(corners - point).swapaxes(0, 1)
    spread = 1 + (a * b + b * c + c * a).sum(axis=1)
    return abs(np.arctan2((a * np.cross(b, c)).sum(axis=1), spread).sum()) > np.pi


def _cavities(corners: np.ndarray, shell: np.ndarray, is_closed: np.ndarray) -> np.ndarray:
    """Whether each shell lies wholly inside an odd number of closed ones."""
    members = members_of(shell, len(is_closed))
    low = np.array([corners[each].min(axis=(0, 1)) for each in members])
    high = np.array([corners[each].max(axis=(0, 1)) for each in members])
    is_cavity = np.zeros(len(members), bool)
    for outer in np.flatnonzero(is_closed):
        is_within = ((low > low[outer]) & (high < high[outer])).all(axis=1)
        for inner in np.flatnonzero(is_closed & is_within):
            probes = corners[members[inner][:: len(members[inner]) // 8 + 1], 0]
            is_cavity[inner] ^= all(_encloses(corners[members[outer]], each) for each in probes)
    return is_cavity


def _oriented(sheet: Sheet) -> Sheet:
    """Out of the material on a closed shell, and as most of the file has it on an open one."""
    points, triangles, twin = sheet
    shell = groups_of(twin)
    is_against = _against_first(sheet)
    corners = points[triangles]
    vectors = vector_areas(points, triangles) * np.where(is_against, -1, 1)[:, None]
    areas = norm(vectors)
    totals = np.bincount(shell, areas)
    middles = corners.mean(axis=1)
    centres = sums_by(shell, middles * areas[:, None]) / totals[:, None]
    is_inward = np.bincount(shell, ((middles - centres[shell]) * vectors).sum(axis=1)) < 0
    is_closed = np.bincount(shell.repeat(3), twin == NONE) == 0
    against = np.bincount(shell, areas * is_against) / totals
    follows_file = ~is_closed & (np.maximum(against, 1 - against) > CLEAR_MAJORITY)
    is_inward ^= _cavities(corners, shell, is_closed)
    turned = is_against ^ np.where(follows_file, against > 0.5, is_inward)[shell]
    _report(middles[turned], "triangles turned over, to face outward or as their neighbours do")
    order = np.where(turned[:, None], [2, 1, 0], [0, 1, 2]) + 3 * np.arange(len(turned))[:, None]
    order = order.ravel()  # of the half-edges, and its own inverse
    triangles = np.where(turned[:, None], triangles[:, [0, 2, 1]], triangles)
    return Sheet(points, triangles, np.append(order, NONE)[twin[order]])


def repaired(points: Points, triangles: Triangles) -> Sheet:
    used, triangles = np.unique(triangles, return_inverse=True)
    points = points[used]
    triangles = _without_spares(points, _welded(points, triangles.reshape(-1, 3)))
    if not len(triangles):
        raise ValueError("the mesh's triangles have no area")
    return _oriented(_without_crumbs(Sheet(points, triangles, _paired(points, triangles))))
