"""The geometry and the basis at the quadrature nodes, which no penalty changes."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._arrays import AnyArray, map_rows, namespace, outside_transforms
from ..geometry.calculus import Field, Frame, norm, product, unit
from ..solvers.plan import ENTRIES_AT_ONCE
from .basis import Basis
from .boundary import Boundary, Condition, conditions_of
from .facets import Facets
from .layout import BezierProjection, Cells, Layout
from .trends import features_at

FEW_NODES = 25_000  # NumPy tabulates so many in less time than compiling would take.


class Quadrature(NamedTuple):
    """The nodes at which a penalty is integrated."""

    cells: Cells
    joins: Facets | None
    joined: Int[AnyArray, "groups both"] | None  # the functions at each group of joins
    conditions: tuple[Condition, ...]
    projection: BezierProjection | None  # for a penalty with a trend

    @staticmethod
    def of(
        layout: Layout, boundaries: Sequence[Boundary], has_trend: bool, cells: Cells | None = None
    ) -> "Quadrature":
        """Choose the rules, but for any `cells` that are given.

        A trend is learned with the rest, and keeps the coarser rule that it was learned on.
        """
        conditions = conditions_of(boundaries, layout)
        cells = cells or (layout.coarse_penalty_cells if has_trend else layout.penalty_cells)
        projection = layout.projection if has_trend else None
        return Quadrature(cells, layout.joins, layout.joined, conditions, projection)

    def groups_at_once(self, basis: Basis) -> int:
        _, nodes, d = self.cells.parameters.shape
        jet = (d + 1) * (d + 2) // 2
        return max(1, ENTRIES_AT_ONCE // (nodes * jet * basis.functions.shape[1]))


class CellTable(NamedTuple):
    """The geometry and the basis functions at the cells' quadrature nodes."""

    frame: Frame  # (groups, nodes, ...)
    jets: Float[AnyArray, "groups nodes jet k"]  # `Field.entries`, times the root of the area


class EdgeTable(NamedTuple):
    """The terms that hold a field at edges, before they are scaled by the penalty's stiffness."""

    frame: Frame  # (groups, sides, nodes, ...)
    # The `Field.entries` at s = 0 of three fields that vary only across the edge: h², hs and s²/2.
    bends: Float[AnyArray, "groups sides nodes jet 3"]
    # The jumps [f] and [∂f/∂ν] of each function of every side. At a boundary there is one side.
    jumps: Float[AnyArray, "groups 2 nodes functions"]
    measures: Float[AnyArray, "groups 2 nodes"]  # each node's share of the edge, over h³ and h


class Tables(NamedTuple):
    """All that assembly needs at its quadrature nodes, whatever the penalty."""

    cells: CellTable
    joins: EdgeTable | None
    features: Float[AnyArray, "nodes 6"] | None

    @property
    def frames(self) -> Frame:
        """The frames of the cells' nodes and then of the joins', in one row."""
        tables = [flattened(each.frame) for each in (self.cells, self.joins) if each is not None]
        return jax.tree.map(lambda *leaves: namespace(*leaves).concatenate(leaves), *tables)


def flattened(frame: Frame) -> Frame:
    axes = frame.area_element.ndim
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[axes:]), frame)


def cell_table(basis: Basis, cells: Cells) -> CellTable:
    xp = namespace(cells.parameters)
    groups, nodes, d = cells.parameters.shape
    parameters = cells.parameters.reshape(-1, d)
    frame = basis.frame(parameters, xp.repeat(cells.patch, nodes))
    root = xp.sqrt(cells.weights.ravel()) * xp.sqrt(frame.area_element)
    jet = basis.jet(parameters, xp.repeat(cells.element, nodes), 2)
    # The surface derivatives are linear in the parametric ones, so only a few unit jets need them.
    units = np.eye(1 + d + d * d)
    field = jax.tree.map(lambda leaf: leaf[:, None], frame).field(
        xp.broadcast_to(units[:, 0], (len(root), len(units))),
        units[:, 1 : 1 + d],
        units[:, 1 + d :].reshape(-1, d, d),
    )
    flat = [jet.value[..., None], jet.jacobian, jet.hessian.reshape(*jet.value.shape, -1)]
    entries = product(field.entries.swapaxes(1, 2), xp.concatenate(flat, axis=2).swapaxes(1, 2))
    table = CellTable(frame, root[:, None, None] * entries)
    return jax.tree.map(lambda leaf: leaf.reshape(groups, nodes, *leaf.shape[1:]), table)


def _dot(vectors: Float[AnyArray, "..."], vector: Float[AnyArray, "..."]) -> Any:
    return (vectors * vector[..., None, :]).sum(axis=-1)


def _bends(
    across: Float[AnyArray, "n d"], depth: Float[AnyArray, " n"]
) -> Float[AnyArray, "n jet 3"]:
    """The entries of `EdgeTable.bends`, given the conormal on the frame's tangents."""
    h, field = depth[:, None, None], np.eye(3)
    hessian = field[2, :, None, None] * (across[:, :, None] * across[:, None])[:, None]
    slope: Any = field[1, :, None] * h * across[:, None]
    return Field(field[0] * h[:, 0] ** 2, slope, slope, hessian).entries.swapaxes(1, 2)


def edge_table(basis: Basis, facets: Facets) -> EdgeTable:
    xp = namespace(facets.parameters)
    *shape, d = facets.parameters.shape
    groups, sides, nodes = shape
    parameters = facets.parameters.reshape(-1, d)
    frame = basis.frame(parameters, xp.repeat(facets.patch.ravel(), nodes))
    jet = basis.jet(parameters, xp.repeat(facets.element.ravel(), nodes), 1)
    across = frame.gradient(facets.normals.reshape(-1, d))
    rate = norm(across)  # parameter per length
    conormal = across / rate[:, None]
    gradients = product(jet.jacobian, product(frame.to_frame, frame.tangents.swapaxes(1, 2)))
    bends = _bends(_dot(frame.tangents.swapaxes(1, 2), conormal), facets.depth.ravel() / rate)
    frame, rate, conormal, values, gradients, bends = jax.tree.map(
        lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]),
        (frame, rate, conormal, jet.value, gradients, bends),
    )
    if sides == 2:
        # Both sides are carried to the middle of any gap, so that a plain slope across it is free.
        gap = frame.position.mean(axis=1, keepdims=True) - frame.position
        values = (values + _dot(gradients, gap)) * np.array([1.0, -1.0])[:, None, None]
        # Two polylines of one edge differ a little in direction. The first side's decides.
        tangents, first, second = frame.tangents[:, 0], conormal[:, 0], conormal[:, 1]
        in_plane = _dot(tangents, _dot(tangents.swapaxes(-1, -2), second))
        along = in_plane - first * _dot(first[..., None, :], second)
        conormal = xp.stack([first, unit(second - along)], axis=1)
    jumps = xp.stack([values, _dot(gradients, conormal)], axis=1).swapaxes(2, 3)
    # One depth h serves a whole group: towards a pole it shrinks to nothing, and 1/h³ would swamp
    # every other entry.
    depth = (facets.depth / rate).mean(axis=(1, 2))[:, None]
    lengths = facets.weights * (frame.area_element * rate)[:, 0]
    measures = xp.stack([lengths / depth**3, lengths / depth], axis=1)
    return EdgeTable(frame, bends, jumps.reshape(groups, 2, nodes, -1), measures)


def tabulate(basis: Basis, quadrature: Quadrature) -> Tables:
    size = quadrature.groups_at_once(basis)
    cells = map_rows(lambda rows: cell_table(basis, rows), quadrature.cells, size)
    joins = None if quadrature.joins is None else edge_table(basis, quadrature.joins)
    return Tables(cells, joins, quadrature.projection and features_at(basis, quadrature.projection))


def tables_on_host(layout: Layout, basis: Basis, has_trend: bool) -> Tables | None:
    """The tables from NumPy, or None if the basis is large or its geometry has been moved."""
    nodes = Quadrature.of(layout, (), has_trend).cells.weights.size
    is_quick = basis is layout.basis_as_built and nodes <= FEW_NODES
    return _tables_as_built(layout, layout.topology.content, has_trend) if is_quick else None


@functools.lru_cache(maxsize=4)
def _tables_as_built(layout: Layout, content: str, has_trend: bool) -> Tables:
    """Tabulate an unmoved geometry, once.

    Layouts compare equal when they can be stacked, so the cache needs their `content` too.
    """
    tables = tabulate(layout.basis_as_built, Quadrature.of(layout, (), has_trend))
    with outside_transforms():
        return jax.device_put(tables)
