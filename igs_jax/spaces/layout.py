"""Everything about a space that is worked out once, on the host."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._arrays import AnyArray, Keyed, digest, host_namespace
from ..geometry import bspline, quadrature
from ..geometry.body import Body
from ..geometry.chart import Chart
from ..geometry.graphs import components
from ..geometry.sides import Side
from ..geometry.sites import Sites
from ..geometry.splines import Splines
from ..geometry.topology import Topology
from ..solvers.ordering import Band, narrowest_band
from ..solvers.plan import Sparsity
from .basis import Basis, find_elements
from .facets import Facets, facets_of, kink_sides, stacked
from .knots import Knots
from .numbering import number

# The finite cell method's α: the share of the penalty that also acts where an element is cut away.
FICTITIOUS_STIFFNESS = 1e-6
NEGLIGIBLE = 1e-13  # A function with no more of a value or slope at an edge has none.


class Cells(NamedTuple):
    """Quadrature over the geometry, in groups of nodes that share an element."""

    parameters: Float[AnyArray, "groups Q d"]
    weights: Float[AnyArray, "groups Q"]
    patch: Int[AnyArray, " groups"]
    element: Int[AnyArray, " groups"]

    @property
    def nodes(self) -> Sites:
        patch = self.patch.repeat(self.weights.shape[1])
        return Sites(self.parameters.reshape(len(patch), -1), patch, np.zeros(len(patch)))


class BezierProjection(NamedTuple):
    """The map from a function's values at each element's nodes to its share of the spline."""

    nodes: Sites
    matrices: Float[AnyArray, "elements k k"]


class SavedStructure(NamedTuple):
    """What a saved fit brings, so that it does not depend on which joins a later release finds."""

    part: Int[np.ndarray, " dim"]
    couplings: list[Int[np.ndarray, "blocks k"]]


class Layout(Keyed):
    """The knots, numbering and quadrature of a space.

    `rational` gives it a lone patch's weights.
    """

    def __init__(
        self,
        topology: Topology,
        degrees: tuple[int, ...],
        knots: Sequence[Sequence[Knots]],
        rational: bool,
        saved: SavedStructure | None = None,
    ) -> None:
        self.topology = topology
        self.degrees = degrees
        self.knots = knots
        self.rational = rational
        self.key = digest(topology.key, degrees, knots, rational, saved)
        self.directions = [[each.direction(p) for each, p in zip(row, degrees)] for row in knots]
        self.numbering = number(topology, self.directions)
        self.functions = np.asarray(self.numbering.splines.functions)
        self.dim = int(self.functions.max()) + 1
        self.owners = self.numbering.owners if self.numbering.owners.min() < 0 else None
        pairs = [(join.first, join.second) for join in topology.joins]
        for patch, row in enumerate(knots):
            pairs += kink_sides(topology, patch, row, degrees)
        self.joins = stacked([self.facets(pair) for pair in pairs])
        self.couplings = [self.functions]  # Rows of functions that the system's matrices link.
        self.joined = None if self.joins is None else self._functions_at(self.joins)
        if self.joined is not None:
            self.couplings.append(self.joined)
        if saved is not None:
            self.couplings += saved.couplings
        self.part = self._parts() if saved is None else saved.part
        self.parts = int(self.part.max()) + 1

    def find(self, parameters: np.ndarray, patch: np.ndarray) -> Int[np.ndarray, " n"]:
        """The element of each site."""
        return np.asarray(find_elements(self.numbering.splines, self.owners, parameters, patch))

    def _functions_at(self, facets: Facets) -> Int[np.ndarray, "groups both"]:
        """The functions of the elements on both sides of each group of facets.

        Half of them have neither a value nor a slope on a patch's own side. Each of those takes the
        number of one that has, since it would only widen the band.
        """
        groups, _, nodes, d = facets.parameters.shape
        element = np.repeat(facets.element.ravel(), nodes)
        jet = self.numbering.splines.basis(facets.parameters.reshape(-1, d), element, 1)
        size = np.abs(jet.jacobian).sum(axis=-1)
        size = np.abs(jet.value) + size / size.max(axis=1, keepdims=True)
        size = size.reshape(groups, 2, nodes, -1).max(axis=2)
        functions = self.functions[facets.element]
        largest = np.take_along_axis(functions, size.argmax(axis=2)[..., None], axis=2)
        return np.where(size > NEGLIGIBLE, functions, largest).reshape(groups, -1)

    @functools.cached_property
    def band(self) -> Band:
        return self.band_with([])

    def band_with(self, couplings: list[np.ndarray]) -> Band:
        return narrowest_band(self.couplings + couplings, self._orderings(), self.dim)

    def _parts(self) -> np.ndarray:
        """Each function's connected part."""
        whole = len(self.knots) == 1 and self.topology.regions[0] is None
        if whole and all(
            np.diff(d.first).max(initial=0) <= p for d, p in zip(self.directions[0], self.degrees)
        ):
            return np.zeros(self.dim, np.int32)
        first = np.concatenate([np.repeat(group[:, 0], group.shape[1]) for group in self.couplings])
        return components(
            self.dim, first, np.concatenate([group.ravel() for group in self.couplings])
        )

    def facets(self, sides: Sequence[Side]) -> Facets:
        return facets_of(sides, self.knots, self.degrees, self.find)

    @property
    def reach(self) -> float:
        """About the roughest function's energy over the smoothest's: (elements across)⁴."""
        longest = max(len(direction.first) for row in self.directions for direction in row)
        return float(max(longest, self.dim ** (1 / len(self.degrees)))) ** 4

    @property
    def sparsity(self) -> Sparsity:
        return Sparsity(self.dim, self.functions, self.reach, lambda: self.band)

    def patches_of(self, part: int) -> list[int]:
        return np.unique(self.numbering.patch[self.part[self.functions[:, 0]] == part]).tolist()

    def basis_on(self, body: Body) -> Basis:
        """The basis on a body of this topology, whose control points may have moved."""
        chart = body.chart()
        if chart is self.topology.chart:
            return self.basis_as_built
        weights = body.patches[0].weights
        return self._basis(chart, host_namespace(weights).asarray(weights), body.has_normal)

    def _basis(
        self, chart: Chart, patch_weights: Float[AnyArray, "..."], has_normal: bool
    ) -> Basis:
        weights = None
        if self.rational:
            weights = patch_weights
            for matrix in self._refinement:  # Each product moves its axis to the end.
                weights = weights.reshape(matrix.shape[1], -1).T @ matrix.T
            weights = weights.ravel()[self._tensor_functions]
        sides = self.topology.signs if has_normal else None
        splines = self.numbering.splines
        return Basis(
            chart, splines, self.owners, weights, self.part, self.parts, sides, self._pairs
        )

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        def products(table: AnyArray) -> np.ndarray:
            power = np.arange(table.shape[-1])
            is_sum = power[:, None, None] + power[:, None] == np.arange(2 * power[-1] + 1)
            return np.einsum("eai,ecj,ijs->eacs", table, table, 1.0 * is_sum, optimize=True)

        return tuple(products(axis.table) for axis in self.numbering.splines.axes)

    @functools.cached_property
    def basis_as_built(self) -> Basis:
        topology = self.topology
        outline = topology.outlines[0]
        has_normal = topology.d == 2 or (topology.d, outline.points.shape[-1]) == (1, 2)
        return self._basis(topology.chart, outline.weights, has_normal)

    @functools.cached_property
    def _tensor_functions(self) -> np.ndarray:
        """`functions`, numbered as in the plain tensor product."""
        return np.asarray(Splines.of(self.directions).functions)[self.numbering.owners >= 0]

    @functools.cached_property
    def _refinement(self) -> list[np.ndarray]:
        outline = self.topology.outlines[0]
        vectors = [each.vector for each in self.knots[0]]
        return list(
            map(bspline.refinement_matrix, outline.knots, outline.degrees, vectors, self.degrees)
        )

    def _breaks(self, patch: int, axis: int, is_coarse: bool) -> np.ndarray:
        """The breaks of the quadrature's cells: the elements', and the geometry's unless dense."""
        breaks = self.directions[patch][axis].breaks
        knots = self.topology.profiles[patch][axis].knots
        if is_coarse and self.topology.outlines[patch].mesh is not None:
            return breaks  # Such a patch is smooth, and its own knots follow the mesh's roughness.
        if len(knots) > 2 * len(breaks) + 16:
            return bspline.subdivide(breaks, 3)
        span = np.searchsorted(breaks, knots, side="right") - 1
        apart = np.abs((knots - breaks[span]) / np.diff(breaks)[span] - 0.5) < 0.499
        breaks = np.union1d(breaks, knots[apart])
        turns = self.topology.profiles[patch][axis].reached(
            self.topology.profiles[patch][axis].turning, breaks
        )
        return bspline.subdivide(breaks, np.clip(np.ceil(np.diff(turns) / 0.45), 1, 4))

    def _cells(self, counts: tuple[int, ...]) -> Cells:
        rules = [
            quadrature.grid_rule(
                [self._breaks(patch, axis, counts <= self.degrees) for axis in range(len(counts))],
                region,
                counts,
            )
            for patch, region in enumerate(self.topology.regions)
        ]
        patch = np.repeat(
            np.arange(len(rules), dtype=np.int32), [len(rule.nodes) for rule in rules]
        )
        rule = quadrature.concatenate(rules)
        return Cells(
            rule.nodes, rule.weights, patch, self.find(rule.centres, patch).astype(np.int32)
        )

    def _with_fictitious_domain(self, cells: Cells, counts: tuple[int, ...]) -> Cells:
        """Add a faint rule on the whole of each cut element, to steady its basis functions."""
        cut = np.flatnonzero(self.numbering.cut).astype(np.int32)
        if not len(cut):
            return cells
        start, width = map(np.asarray, self.numbering.splines.box(cut))
        rule = quadrature.box_rule(start, start + width, counts)
        whole = Cells(
            rule.nodes, FICTITIOUS_STIFFNESS * rule.weights, self.numbering.patch[cut], cut
        )
        return Cells(*(np.concatenate(both) for both in zip(cells, whole)))

    @functools.cached_property
    def cells(self) -> Cells:
        return self._cells(tuple(degree + 1 for degree in self.degrees))

    @functools.cached_property
    def penalty_cells(self) -> Cells:
        return self._with_fictitious_domain(self.cells, tuple(p + 1 for p in self.degrees))

    @functools.cached_property
    def coarse_penalty_cells(self) -> Cells:
        """The quadrature with one node fewer a direction, which is enough to compare penalties."""
        return self._with_fictitious_domain(self._cells(self.degrees), self.degrees)

    @property
    def rough_penalty_cells(self) -> Cells:
        """The quadrature with the fewest nodes that still see every function's bending."""
        counts = tuple(max(2, degree - 1) for degree in self.degrees)
        return self._with_fictitious_domain(self._cells(counts), counts)

    @functools.cached_property
    def projection(self) -> BezierProjection:
        """Bézier projection: interpolate on each element, and average each function's results."""
        element = np.arange(len(self.functions))
        start, width = map(np.asarray, self.numbering.splines.box(element))
        rule = quadrature.box_rule(start, start + width, tuple(p + 1 for p in self.degrees))
        count = rule.weights.shape[1]
        nodes = Sites(rule.nodes.reshape(-1, len(self.degrees)), self.numbering.patch.repeat(count))
        values = self.basis_as_built.jet(nodes.parameters, element.repeat(count), 0).value
        values = np.reshape(values, (len(element), count, count))
        shares = (rule.weights[:, :, None] * values).sum(axis=1)
        shares /= np.bincount(self.functions.ravel(), shares.ravel())[self.functions]
        return BezierProjection(nodes, shares[:, :, None] * np.linalg.inv(values))

    @functools.cached_property
    def probes(self) -> Sites:
        """A few sites in every element, and more along the sides: enough to find a field's
        extremes.
        """
        cells = self.cells
        sides = self.topology.sides
        stride = max(1, cells.weights.size // max(5000, 2 * self.dim)) | 1
        parameters = [
            cells.parameters.reshape(-1, self.topology.d)[::stride],
            *(side.corners[::2] for side in sides),
        ]
        patch = [
            np.repeat(cells.patch, cells.weights.shape[1])[::stride],
            *(np.full(len(s.corners[::2]), s.patch) for s in sides),
        ]
        return Sites(np.concatenate(parameters), np.concatenate(patch))

    @functools.cached_property
    def element_shapes(
        self,
    ) -> tuple[Float[np.ndarray, " elements"], Float[np.ndarray, " elements"]]:
        """Each element's curvature and area, roughly: from its middle alone."""
        start, width = self.numbering.splines.box(np.arange(len(self.functions)))
        frame = self.topology.chart.frame(start + width / 2, self.numbering.patch, 2)
        curvature = np.sqrt(np.einsum("eii->e", np.asarray(frame.curvature_squared)))
        return curvature, np.asarray(frame.area_element * width.prod(axis=1))

    def _orderings(self) -> list[np.ndarray]:
        """Sort keys for the functions, any of which may give a narrow band."""
        start, width = self.numbering.splines.box(np.arange(len(self.functions)))
        centres = self.topology.chart.position(start + width / 2, self.numbering.patch)
        centres = centres - centres.mean(axis=0)
        columns = list((centres @ np.linalg.eigh(centres.T @ centres)[1]).T)
        flat = self.functions.ravel()
        local = self.functions.shape[1]
        keys = [
            np.bincount(flat, np.repeat(column, local)) / np.bincount(flat) for column in columns
        ]
        if len(self.knots) == 1:
            offsets = np.indices([degree + 1 for degree in self.degrees]).reshape(
                len(self.degrees), -1
            )
            for axis, direction in enumerate(self.directions[0]):
                index = np.empty(self.dim)
                index[self.functions] = (
                    direction.first[self.numbering.splines.spans[:, axis], None] + offsets[axis]
                )
                # Folded in two, the ends of a closed direction become neighbours.
                keys += [index, np.abs(index - index.max() / 2 + 0.25)]
        return keys
