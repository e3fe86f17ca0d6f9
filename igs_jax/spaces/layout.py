"""Everything about a space that is worked out once, on the host."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Keyed, Tensor, digest
from ..geometry import bspline, quadrature
from ..geometry.chart import Chart
from ..geometry.sides import Side
from ..geometry.sites import Sites
from ..geometry.splines import Splines
from ..geometry.topology import Topology
from .basis import Basis
from .facets import Facets, facets_of, kink_sides, stacked
from .knots import Knots
from .numbering import components, number

GHOST = 1e-6  # The share of the penalty that also acts on the cut-away part of an element.


class Cells(NamedTuple):
    """Quadrature over the geometry, in groups of nodes that share an element."""

    parameters: Tensor  # (groups, Q, d)
    weights: Tensor  # (groups, Q)
    patch: Tensor  # (groups,)
    element: Tensor  # (groups,)


class Layout(Keyed):
    """The knots, numbering and quadrature of a space.

    `rational` gives it a lone patch's NURBS weights. A saved fit brings its own `part` of each function, so
    that it does not depend on which joins a later release finds.
    """

    def __init__(
        self,
        topology: Topology,
        degrees: tuple[int, ...],
        knots: Sequence[Sequence[Knots]],
        rational: bool,
        part: Tensor = None,
    ) -> None:
        self.topology, self.degrees, self.knots, self.rational = topology, degrees, knots, rational
        self.key = digest(topology.key, degrees, knots, rational, part)
        self.directions = [[each.direction(p) for each, p in zip(row, degrees)] for row in knots]
        self.numbering = number(topology, self.directions)
        self.functions = self.numbering.splines.functions
        self.dim = int(self.functions.max()) + 1
        owners = self.numbering.owners if self.numbering.owners.min() < 0 else None
        self._finder = Basis(topology.chart, self.numbering.splines, owners, None, None, 0)
        pairs = [(join.first, join.second) for join in topology.joins]
        pairs += [pair for patch, row in enumerate(knots) for pair in kink_sides(topology, patch, row, degrees)]
        self.joins = stacked([self.facets(pair) for pair in pairs])
        self.couplings = [self.functions]  # Rows of functions that the system's matrices link.
        if self.joins is not None:
            self.couplings.append(self.functions[self.joins.element].reshape(len(self.joins.element), -1))
        self.part = self._parts() if part is None else part
        self.band: Any = None  # The banded solver's ordering, once it is needed.
        self.parts = int(self.part.max()) + 1

    def _parts(self) -> np.ndarray:
        """Each function's connected part."""
        whole = len(self.knots) == 1 and self.topology.regions[0] is None
        if whole and all(np.diff(d.first).max(initial=0) <= p for d, p in zip(self.directions[0], self.degrees)):
            return np.zeros(self.dim, np.int32)
        first = np.concatenate([np.repeat(group[:, 0], group.shape[1]) for group in self.couplings])
        return components(self.dim, first, np.concatenate([group.ravel() for group in self.couplings]))

    def facets(self, sides: Sequence[Side]) -> Facets:
        return facets_of(sides, self.knots, self.degrees, self._finder.find)

    @property
    def reach(self) -> float:
        """About the ratio of the roughest function's energy to the smoothest's: (elements across)⁴."""
        longest = max(len(direction.first) for row in self.directions for direction in row)
        return float(max(longest, self.dim ** (1 / len(self.degrees)))) ** 4

    def patches_of(self, part: int) -> list[int]:
        return np.unique(self.numbering.patch[self.part[self.functions[:, 0]] == part]).tolist()

    def basis(self, chart: Chart, patch_weights: Tensor) -> Basis:
        weights = None
        if self.rational:
            weights = patch_weights
            for matrix in self._refinement:  # Each product moves its axis to the end.
                weights = weights.reshape(matrix.shape[1], -1).T @ matrix.T
            weights = weights.ravel()[self._tensor_functions]
        return Basis(chart, self.numbering.splines, self._finder.owners, weights, self.part, self.parts)

    @functools.cached_property
    def _tensor_functions(self) -> np.ndarray:
        """`functions`, numbered as in the plain tensor product."""
        return Splines.of(self.directions).functions[self.numbering.owners >= 0]

    @functools.cached_property
    def _refinement(self) -> list[np.ndarray]:
        outline = self.topology.outlines[0]
        vectors = [each.vector for each in self.knots[0]]
        return list(map(bspline.refinement_matrix, outline.knots, outline.degrees, vectors, self.degrees))

    def _breaks(self, patch: int, axis: int) -> np.ndarray:
        """Quadrature cells: the elements, cut at the geometry's knots unless those are far finer."""
        breaks, knots = self.directions[patch][axis].breaks, self.topology.profiles[patch][axis].knots
        if len(knots) > 2 * len(breaks) + 16:
            return bspline.subdivide(breaks, 3)
        span = np.searchsorted(breaks, knots, side="right") - 1
        apart = np.abs((knots - breaks[span]) / np.diff(breaks)[span] - 0.5) < 0.499
        breaks = np.union1d(breaks, knots[apart])
        turns = self.topology.profiles[patch][axis].reached(self.topology.profiles[patch][axis].turning, breaks)
        return bspline.subdivide(breaks, np.clip(np.ceil(np.diff(turns) / 0.45), 1, 4))

    @functools.cached_property
    def cells(self) -> Cells:
        counts = tuple(degree + 1 for degree in self.degrees)
        rules = [
            quadrature.grid_rule([self._breaks(patch, axis) for axis in range(len(counts))], region, counts)
            for patch, region in enumerate(self.topology.regions)
        ]
        patch = np.repeat(np.arange(len(rules), dtype=np.int32), [len(rule.nodes) for rule in rules])
        rule = quadrature.concatenate(rules)
        return Cells(rule.nodes, rule.weights, patch, self._finder.find(rule.centres, patch).astype(np.int32))

    @functools.cached_property
    def penalty_cells(self) -> Cells:
        """`cells`, and a faint rule over each whole cut element, which steadies barely supported functions."""
        cut = np.flatnonzero(self.numbering.cut).astype(np.int32)
        if not len(cut):
            return self.cells
        start, width = self.numbering.splines.box(cut)
        rule = quadrature.box_rule(start, start + width, tuple(degree + 1 for degree in self.degrees))
        ghosts = Cells(rule.nodes, GHOST * rule.weights, self.numbering.patch[cut], cut)
        return Cells(*(np.concatenate(both) for both in zip(self.cells, ghosts)))

    @functools.cached_property
    def probes(self) -> Sites:
        """A few sites in every element, and more along the sides: enough to find a field's extremes."""
        cells, sides = self.cells, self.topology.sides
        stride = max(1, cells.weights.size // max(5000, 2 * self.dim)) | 1
        parameters = [cells.parameters.reshape(-1, self.topology.d)[::stride], *(side.corners[::2] for side in sides)]
        patch = [
            np.repeat(cells.patch, cells.weights.shape[1])[::stride],
            *(np.full(len(s.corners[::2]), s.patch) for s in sides),
        ]
        return Sites(np.concatenate(parameters), np.concatenate(patch))

    def orderings(self) -> list[np.ndarray]:
        """Sort keys for the functions, any of which may give a narrow band."""
        start, width = self.numbering.splines.box(np.arange(len(self.functions)))
        centres = self.topology.chart.position(start + width / 2, self.numbering.patch)
        centres = centres - centres.mean(axis=0)
        columns = list((centres @ np.linalg.eigh(centres.T @ centres)[1]).T)
        flat, local = self.functions.ravel(), self.functions.shape[1]
        keys = [np.bincount(flat, np.repeat(column, local)) / np.bincount(flat) for column in columns]
        if len(self.knots) == 1:
            offsets = np.indices([degree + 1 for degree in self.degrees]).reshape(len(self.degrees), -1)
            for axis, direction in enumerate(self.directions[0]):
                index = np.empty(self.dim)
                index[self.functions] = direction.first[self.numbering.splines.spans[:, axis], None] + offsets[axis]
                # Folded in two, the ends of a closed direction become neighbours.
                keys += [index, np.abs(index - index.max() / 2 + 0.25)]
        return keys
