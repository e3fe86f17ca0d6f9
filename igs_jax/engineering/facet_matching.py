"""Match each facet of a mesh with the skin of the geometry that presses on it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import TINY
from ..geometry.body import Body
from ..geometry.skins import LEAST_COSINE, ON_SURFACE, FootPoints, foot_points_facing
from ..io.element_faces import Skin, quadrature_of

# A facet stands for the surface if its middle is within this share of its size from it, as on a
# circle of eight segments.
SAGITTA = 0.15
# A facet whose middle is past an edge by this share of its width has too little on the surface.
OVERHANG = 0.45
# A shell so near to one skin, as a share of the body's thickness, is that skin and no mid-surface.
ON_ONE_SKIN = 0.1


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors to the length 1. Zero stays zero."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first * second).sum(axis=-1)


def past_edge(points: Float[np.ndarray, "n 3"], feet: FootPoints) -> Float[np.ndarray, "n 3"]:
    """The offset along the surface, which is zero unless a point lies beyond an edge."""
    offsets = points - feet.position
    return offsets - dot(offsets, feet.normal)[:, None] * feet.normal


class FacetMatches(NamedTuple):
    """The facets that a skin presses on. One between two skins is listed twice."""

    facet: Int[np.ndarray, " matches"]
    side: Float[np.ndarray, " matches"]  # 1 if the skin's normal is the facet's, or else −1
    normal: Float[np.ndarray, "matches 3"]  # the facet's, times `side`


class _Candidates(NamedTuple):
    """Every facet twice: first with the skin that faces its own way, and then with the other."""

    corners: Float[np.ndarray, "candidates 4 3"]
    middle: Float[np.ndarray, "candidates 3"]
    normal: Float[np.ndarray, "candidates 3"]
    size: Float[np.ndarray, " candidates"]
    feet: FootPoints  # of the middles
    # How far the corners are outside the skin. The middle would say less, as a coarse facet sags.
    height: Float[np.ndarray, " candidates"]

    @staticmethod
    def of(body: Body, points: np.ndarray, skin: Skin) -> "_Candidates":
        rule = quadrature_of(skin, points, 2)
        shares = np.linalg.norm(rule.areas, axis=2, keepdims=True) + TINY
        middle = np.tile((shares * rule.positions).sum(axis=1) / shares.sum(axis=1), (2, 1))
        normal = unit_vectors(rule.areas.sum(axis=1))
        normal = np.concatenate([normal, -normal])
        corners = np.tile(points[skin.corners], (2, 1, 1))
        flat = corners.reshape(-1, 3)
        under = foot_points_facing(body, flat, np.repeat(normal, 4, axis=0))
        height = dot(flat - under.position, under.normal).reshape(-1, 4).mean(axis=1)
        size = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
        feet = foot_points_facing(body, middle, normal)
        return _Candidates(corners, middle, normal, size, feet, height)

    def within(self, limit: float) -> Bool[np.ndarray, " candidates"]:
        beyond = past_edge(self.middle, self.feet)
        width = np.ptp(dot(self.corners, unit_vectors(beyond)[:, None]), axis=1)
        is_over = np.linalg.norm(beyond, axis=1) <= OVERHANG * width + ON_SURFACE * self.size
        is_near = self.feet.distance <= limit + SAGITTA * self.size
        return is_near & is_over & (dot(self.normal, self.feet.normal) > LEAST_COSINE)


def _other(array: np.ndarray) -> np.ndarray:
    """For each candidate, the entry of the same facet's other one."""
    return np.roll(array, len(array) // 2, axis=0)


def _stacked(body: Body, found: _Candidates, rows: np.ndarray) -> tuple[Any, Any, Any]:
    """Pairs of candidates for the same place of the same skin, the first at its middle.

    Also whether each pair is two layers, or else coincides.
    """
    from scipy.spatial import KDTree

    feet = found.feet
    nearby = KDTree(feet.position[rows]).query_ball_point(feet.position[rows], found.size[rows])
    own = rows[np.concatenate([np.zeros(0, int), *nearby])]
    rival = np.repeat(rows, [len(each) for each in nearby])
    kept = (own != rival) & (dot(found.normal[own], found.normal[rival]) > LEAST_COSINE)
    own, rival = own[kept], rival[kept]
    # Does the line from the skin through the middle pass through the rival?
    line = feet.normal[own]
    corners = found.corners[rival] - found.middle[own, None]
    turns = dot(np.cross(corners, np.roll(corners, -1, axis=1)), line[:, None])
    slack = ON_SURFACE * found.size[rival] ** 2
    kept = (turns.min(axis=1) >= -slack) | (turns.max(axis=1) <= slack)
    kept &= dot(line, found.normal[rival]) > LEAST_COSINE
    own, rival, line = own[kept], rival[kept], line[kept]
    if not len(own):
        return own, rival, np.zeros(0, bool)
    normal = found.normal[rival]
    gap = dot(found.middle[rival] - found.middle[own], normal) / dot(line, normal)
    there = foot_points_facing(body, found.middle[own] + gap[:, None] * line, found.normal[own])
    apart = np.linalg.norm(there.position - feet.position[own], axis=1)
    is_layer = np.abs(gap) > ON_SURFACE * body.topology.size
    kept = ~is_layer | (apart <= ON_ONE_SKIN * np.abs(gap))
    return own[kept], rival[kept], is_layer[kept]


def match_facets(
    body: Body, points: Float[np.ndarray, "nodes 3"], skin: Skin, limit: float, depth: float
) -> FacetMatches:
    """Match facets and skins, so that each place on a skin presses on one facet at most.

    A facet may lie `limit` off a skin, and a shell between two skins `depth` under each.
    """
    found = _Candidates.of(body, points, skin)
    count = len(skin.nodes)
    is_shell = np.tile(skin.is_shell, 2)
    is_reversed = np.arange(2 * count) >= count
    rounding = ON_SURFACE * body.topology.size
    off = np.abs(found.height)
    thickness = -(found.height + _other(found.height))  # negative across a gap of air
    is_inside = found.within(depth) & (np.maximum(off, _other(off)) < thickness)
    live = found.within(limit) | (is_shell & is_inside & _other(is_inside))
    # A solid takes a skin that faces into it only if there is no other, as when --flip is needed.
    live &= is_shell | ~is_reversed | ~_other(live)
    live &= ~(is_shell & _other(live) & (thickness < -rounding) & (off > _other(off)))

    own, rival, is_layer = _stacked(body, found, np.flatnonzero(live))
    # Of two layers in a thin body the outer one wins, even if the mesh is shifted. Else the nearer.
    in_body = live & _other(live)
    rank = off + rounding * (is_reversed & ~is_shell)
    is_outer = found.height[rival] > found.height[own]
    loses = np.where(in_body[own] & in_body[rival], is_outer, rank[rival] < rank[own])
    # Of two that coincide, a solid's face wins, and otherwise the one that is listed first.
    order = np.arange(2 * count) % count + count * is_shell
    live[own[np.where(is_layer, loses, order[rival] < order[own])]] = False

    is_other_skin = _other(off) < ON_ONE_SKIN * thickness
    live &= ~(_other(live) & is_other_skin & (thickness > rounding))
    rows = np.flatnonzero(live)
    return FacetMatches(rows % count, np.where(is_reversed[rows], -1.0, 1.0), found.normal[rows])
