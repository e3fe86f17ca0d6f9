"""Everything about a geometry that is worked out once, on the host."""

import collections
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from .._arrays import Keyed, digest, known_value
from . import bspline, joins, quadrature, seams, sides, tiles, trims
from .chart import Chart
from .orientation import Bulge, Elements, outward_signs
from .patch import Patch
from .profile import Profile, profile_of
from .quadrature import Nodes
from .splines import Splines, direction_of

WIDEST_GAP = 1e-3  # of the size, by default: CAD faces seldom meet exactly


TIGHT_CURVATURE = 25.0  # A tight turn has a radius under the geometry's size over this.
SEAM_OFFSET = 1e-3  # of the parameters' range


class HostPatch(NamedTuple):
    """A patch's knots, net and trim, as NumPy arrays."""

    points: np.ndarray
    weights: np.ndarray
    knots: tuple[np.ndarray, ...]
    degrees: tuple[int, ...]
    loops: tuple[np.ndarray, ...] | None
    was_traced: bool  # The control points were traced, and a flat net stands in for them.
    mesh: seams.MeshFace | None

    @property
    def trim(self) -> seams.MeshTrim | tuple[np.ndarray, ...] | None:
        """The trim, in the form that `Geometry` takes."""
        return self.loops if self.mesh is None else seams.MeshTrim(self.loops or (), self.mesh)


def host_patch_of(patch: Patch, trim: Any, index: int) -> HostPatch:
    loops, mesh = trim if isinstance(trim, seams.MeshTrim) else (trim, None)
    loops = None if loops is None else trims.checked_loops(loops, index)
    if loops and len(patch.degrees) != 2:
        raise ValueError("only surfaces can be trimmed")
    knots = tuple(np.array(vector) for vector in patch.knots)
    if patch.control_points.ndim != len(knots) + 1:
        raise ValueError("this patch is a batch of patches: use it inside jax.vmap")
    points = known_value(patch.control_points)
    weights = known_value(patch.weights)
    points = patch._template.points if points is None else points
    weights = patch._template.weights if weights is None else weights
    was_traced = points is None
    if points is None:
        axes = [
            bspline.greville(k, p) / np.ptp(span)
            for k, p, span in zip(knots, patch.degrees, patch.domain)
        ]
        points = quadrature.lattice(axes).reshape(*patch.weights.shape, -1)
    weights = np.ones(points.shape[:-1]) if weights is None else weights
    return HostPatch(points, weights, knots, patch.degrees, loops, was_traced, mesh)


class Topology(Keyed):
    """A geometry's knots, trims, joins and poles, which no transform changes.

    Geometries that agree in these share compiled code and can be stacked.
    """

    def __init__(
        self, outlines: Sequence[HostPatch], crease_angle: float, tolerance: float | None
    ) -> None:
        self.outlines = tuple(outlines)
        self.crease_angle = crease_angle
        self.tolerance = tolerance
        self.was_traced = any(outline.was_traced for outline in outlines)
        self.d = len(outlines[0].degrees)
        self.domains = np.array(
            [[[k[p], k[-p - 1]] for k, p in zip(o.knots, o.degrees)] for o in outlines]
        )
        top = np.max([outline.degrees for outline in outlines], axis=0)
        self.splines = Splines.of(
            [list(map(direction_of, o.knots, o.degrees, top)) for o in outlines]
        )
        self.chart = Chart.of(
            self.splines, [o.points for o in outlines], [o.weights for o in outlines]
        )
        if not self.chart.diagonal > 0:
            raise ValueError("all control points coincide, so the geometry has no size")
        self.regions = [
            None if outline.loops is None else trims.region_of(outline.loops, domain, patch)
            for patch, (outline, domain) in enumerate(zip(outlines, self.domains))
        ]
        self.poles = [
            p
            for i, domain in enumerate(self.domains)
            for p in sides.poles_of(self.chart, i, domain)
        ]
        self.sides = [side for patch in range(len(outlines)) for side in self._sides(patch)]
        self.widest_gap = WIDEST_GAP * self.size if tolerance is None else tolerance
        self.shared_sides = self._shared_sides()
        self.joins = [join for join in self.shared_sides if join.angle <= crease_angle]
        self.content = digest(self.outlines, crease_angle, tolerance)
        pairs = sorted(
            {(j.first.patch, j.first.name, j.second.patch, j.second.name) for j in self.joins}
        )
        self.key = digest(
            [(o.knots, o.degrees, o.loops) for o in outlines], str(pairs), self.poles, crease_angle
        )

    def _shared_sides(self) -> list[joins.Join]:
        """Find the sides that meet.

        A mesh's seams are known. Other sides meet where they lie close.
        """
        if self.d != 2:
            return joins.box_joins(self.chart, self.sides, self.widest_gap)
        known, used = seams.seam_joins(self.chart, [outline.trim for outline in self.outlines])
        others = [side for side in self.sides if (side.patch, side.name) not in used]
        if self.mesh_distance is not None and self.widest_gap == 0:
            return known
        return known + joins.edge_joins(self.chart, others, self.widest_gap)

    @property
    def mesh_distance(self) -> float | None:
        """How far the patches lie from the mesh that they were made from, if there was one."""
        return max((each.mesh.distance for each in self.outlines if each.mesh), default=None)

    def _sides(self, patch: int) -> list[sides.Side]:
        domain = self.domains[patch]
        region = self.regions[patch]
        if region is None:
            collapsed = {
                f"{'uvw'[pole.axis]}{pole.end}" for pole in self.poles if pole.patch == patch
            }
            found = [side for side in sides.box_sides(patch, domain) if side.name not in collapsed]
        elif isinstance(trim := self.outlines[patch].trim, seams.MeshTrim):
            found = seams.sides_of(patch, trim)
        else:
            found = sides.trim_sides(self.chart, patch, region, domain)
        return [sides.sampled(self.chart, side, domain) for side in found] if self.d == 2 else found

    @functools.cached_property
    def size(self) -> float:
        """Twice the largest distance of the patches from their middle: a length that no rotation
        changes.
        """
        points = [sides.positions(self.chart, side.patch, side.corners[::8]) for side in self.sides]
        for patch, (domain, region) in enumerate(zip(self.domains, self.regions)):
            if region is None:
                points.append(
                    sides.positions(
                        self.chart,
                        patch,
                        quadrature.lattice([np.linspace(a, b, 9) for a, b in domain]),
                    )
                )
        cloud = np.concatenate(points)
        return 2 * float(np.linalg.norm(cloud - cloud.mean(axis=0), axis=1).max())

    @functools.cached_property
    def free_sides(self) -> list[sides.Side]:
        """The sides that are not joined, or only for less than half of their length."""

        def length(side: sides.Side) -> float:
            return float(np.abs(np.diff(side.corners, axis=0)).sum()) or 1.0

        joined: dict[tuple[int, str], float] = collections.defaultdict(float)
        for side in (side for join in self.joins for side in (join.first, join.second)):
            joined[side.patch, side.name] += length(side)
        return [side for side in self.sides if joined[side.patch, side.name] < length(side) / 2]

    @functools.cached_property
    def periodic(self) -> Bool[np.ndarray, "patches d"]:
        """Whether each direction of each patch closes on itself, in a smooth seam."""
        found = np.zeros(self.domains.shape[:2], bool)
        for first, second, *_ in self.joins:
            names = {first.name, second.name}
            for axis, letter in enumerate("uvw"[: self.d]):
                is_seam = first.patch == second.patch and names == {f"{letter}0", f"{letter}1"}
                if is_seam:  # A twisted band's seam is none.
                    offsets = np.delete(first.corners - second.corners, axis, axis=1)
                    found[first.patch, axis] |= (
                        np.abs(offsets).max(initial=0)
                        < SEAM_OFFSET * np.ptp(self.domains[first.patch], axis=1).max()
                    )
        return found

    @functools.cached_property
    def has_pole(self) -> Bool[np.ndarray, "patches d 2"]:
        found = np.zeros(self.domains.shape, bool)
        for pole in self.poles:
            found[pole.patch, pole.axis, pole.end] = True
        return found

    @functools.cached_property
    def profiles(self) -> list[list[Profile]]:
        return [
            [
                profile_of(self.chart, patch, domain, k, outline.knots[k], outline.degrees[k])
                for k in range(self.d)
            ]
            for patch, (outline, domain) in enumerate(zip(self.outlines, self.domains))
        ]

    @functools.cached_property
    def tiles(self) -> tiles.Tiles:
        return tiles.tiles_of(self.profiles, self.regions, 12 if self.was_traced else 1)

    def _nodes(self, counts: tuple[int, ...], with_knots: bool) -> Nodes:
        rules = []
        for profiles, region in zip(self.profiles, self.regions):
            breaks = [
                tiles.tile_breaks(profile, 4 if self.was_traced else 1) for profile in profiles
            ]
            if with_knots:
                breaks = [
                    np.union1d(cuts, profile.knots) for cuts, profile in zip(breaks, profiles)
                ]
            rules.append(quadrature.grid_rule(breaks, region, counts))
        patch = np.concatenate(
            [np.full(rule.weights.size, i, np.int32) for i, rule in enumerate(rules)]
        )
        rule = quadrature.concatenate(rules)
        return Nodes(rule.nodes.reshape(-1, self.d), patch, rule.weights.ravel())

    @functools.cached_property
    def fine_nodes(self) -> Nodes:
        """A quadrature that gives areas to many digits."""
        trimmed = any(region is not None for region in self.regions)
        return self._nodes((4 if trimmed else 6,) * self.d, with_knots=True)

    @functools.cached_property
    def areas(self) -> np.ndarray:
        nodes = self.fine_nodes
        areas = np.zeros(len(self.outlines))
        for start in range(0, len(nodes.patch), 2**15):
            parameters, patch, weights = (column[start : start + 2**15] for column in nodes)
            areas += np.bincount(
                patch, self.chart.frame(parameters, patch).area_element * weights, len(areas)
            )
        return areas

    @functools.cached_property
    def tight_share(self) -> float:
        """The share of the area that turns tightly, as round a leading edge."""
        parameters, patch, weights = self.coarse_nodes
        frame = self.chart.frame(parameters, patch, 2)
        curvature = np.sqrt(np.abs(np.einsum("nii->n", np.asarray(frame.curvature_squared))))
        areas = np.asarray(frame.area_element * weights)
        return float(areas[curvature * self.size > TIGHT_CURVATURE].sum() / areas.sum())

    @functools.cached_property
    def coarse_nodes(self) -> Nodes:
        return self._nodes((2,) * self.d, with_knots=False)

    @functools.cached_property
    def axes(self) -> np.ndarray:
        """The principal axes, as rows, longest first."""
        parameters, patch, weights = self.coarse_nodes
        frame = self.chart.frame(parameters, patch)
        return (
            np.linalg.eigh(np.cov(frame.position.T, aweights=frame.area_element * weights, ddof=0))[
                1
            ]
            .T[::-1]
            .copy()
        )

    @functools.cached_property
    def signs(self) -> np.ndarray:
        if self.d == 3:
            return np.ones(len(self.outlines))
        return np.asarray(outward_signs(self.chart, self.coarse_nodes, self.shared_sides))

    @functools.cached_property
    def bulge(self) -> Bulge:
        whole = Elements.of(self.chart, self.coarse_nodes, self.signs)
        return Bulge(float(whole.flux(whole.centroid)), float(whole.flatness))


class _TopologyKey(Keyed):
    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments
        self.key = digest(*arguments)


@functools.lru_cache(maxsize=16)
def _build(request: _TopologyKey) -> Topology:
    return Topology(*request.arguments)


def topology_of(
    outlines: Sequence[HostPatch], crease_angle: float, tolerance: float | None
) -> Topology:
    """Find the topology. Recent ones are kept, as a lone patch becomes a geometry at each call."""
    return _build(_TopologyKey(tuple(outlines), crease_angle, tolerance))
