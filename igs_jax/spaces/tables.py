"""The geometry and the basis at the quadrature nodes, which no penalty changes."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._arrays import AnyArray, map_rows, namespace, outside_transforms
from ..geometry.calculus import Frame, norm, product
from .basis import Basis
from .boundary import Boundary, Condition, conditions_of
from .facets import Facets
from .layout import Cells, Layout, Projection
from .trends import features_at

NODES_AT_ONCE = 8192
FEW_NODES = 25_000  # NumPy tabulates so many in less time than compiling would take.


class Quadrature(NamedTuple):
    """Where a penalty is integrated."""

    cells: Cells
    joins: Facets | None
    conditions: tuple[Condition, ...]
    projection: Projection | None  # for a penalty with a trend

    @staticmethod
    def of(layout: Layout, boundaries: Sequence[Boundary], has_trend: bool) -> "Quadrature":
        """A trend is learned with the rest, and keeps the coarser rule that it was learned on."""
        conditions = conditions_of(boundaries, layout)
        if has_trend:
            cells = layout.coarse_penalty_cells
            return Quadrature(cells, layout.joins, conditions, layout.projection)
        return Quadrature(layout.penalty_cells, layout.joins, conditions, None)

    @property
    def groups_at_once(self) -> int:
        return max(1, NODES_AT_ONCE // self.cells.weights.shape[1])


class CellTable(NamedTuple):
    frame: Frame  # (groups, nodes, ...)
    jets: Float[AnyArray, "groups nodes jet k"]  # times the root of each node's area


class EdgeTable(NamedTuple):
    frame: Frame  # (groups, sides, nodes, ...)
    conormal: Float[AnyArray, "groups sides nodes 3"]
    values: Float[AnyArray, "groups sides nodes k"]
    gradients: Float[AnyArray, "groups sides nodes k 3"]
    bends: Float[AnyArray, "groups sides nodes jet 3"]  # see `_bends`
    # The elements' depth across the edge. One serves a whole group: towards a pole it shrinks to
    # nothing, and 1/h³ would swamp every other entry.
    size: Float[AnyArray, "groups 1"]
    lengths: Float[AnyArray, "groups nodes"]  # each node's share of the edge


class Tables(NamedTuple):
    cells: CellTable
    joins: EdgeTable | None
    features: Float[AnyArray, "nodes 6"] | None


def cell_table(basis: Basis, cells: Cells) -> CellTable:
    xp = namespace(cells.parameters)
    groups, nodes, d = cells.parameters.shape
    parameters = cells.parameters.reshape(-1, d)
    frame = basis.frame(parameters, xp.repeat(cells.patch, nodes))
    root = xp.sqrt(cells.weights.ravel()) * xp.sqrt(frame.area_element)
    jets = basis.jet(parameters, xp.repeat(cells.element, nodes), 2).flat().swapaxes(1, 2)
    table = CellTable(frame, root[:, None, None] * jets)
    return jax.tree.map(lambda leaf: leaf.reshape(groups, nodes, *leaf.shape[1:]), table)


def _bends(
    frame: Frame, conormal: Float[AnyArray, "n 3"], depth: Float[AnyArray, " n"]
) -> Float[AnyArray, "n jet 3"]:
    """The jets of three fields that vary only across an edge: h², h·s and s²/2, at s = 0."""
    assert frame.connection is not None
    xp = namespace(conormal)
    across = (conormal[:, :, None] * frame.tangents).sum(axis=1)
    from_frame = product(frame.metric, frame.to_frame)[:, None]
    field = np.eye(3)
    value = field[0, :, None] * depth[:, None, None] ** 2
    slope = field[1, :, None] * (depth[:, None] * across)[:, None]
    hessian = field[2, :, None, None] * (across[:, :, None] * across[:, None])[:, None]
    hessian = hessian + (frame.connection[:, None] * slope[..., None, None]).sum(axis=2)
    first = (from_frame * slope[:, :, None]).sum(axis=-1)
    second = product(from_frame, product(hessian, from_frame.swapaxes(-1, -2)))
    return xp.concatenate([value, first, second.reshape(len(depth), 3, -1)], 2).swapaxes(1, 2)


def edge_table(basis: Basis, facets: Facets) -> EdgeTable:
    xp = namespace(facets.parameters)
    *shape, d = facets.parameters.shape
    parameters = facets.parameters.reshape(-1, d)
    frame = basis.frame(parameters, xp.repeat(facets.patch.ravel(), shape[2]))
    jet = basis.jet(parameters, xp.repeat(facets.element.ravel(), shape[2]), 1)
    across = frame.gradient(facets.normals.reshape(-1, d))
    rate = norm(across)  # parameter per length
    gradients = product(jet.jacobian, product(frame.to_frame, frame.tangents.swapaxes(1, 2)))

    def grouped(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), tree)

    return EdgeTable(
        frame=grouped(frame),
        conormal=grouped(across / rate[:, None]),
        values=grouped(jet.value),
        gradients=grouped(gradients),
        bends=grouped(_bends(frame, across / rate[:, None], facets.depth.ravel() / rate)),
        size=(facets.depth / grouped(rate)).mean(axis=(1, 2))[:, None],
        lengths=facets.weights * grouped(frame.area_element * rate)[:, 0],
    )


def tabulate(basis: Basis, quadrature: Quadrature) -> Tables:
    size = quadrature.groups_at_once
    cells = map_rows(lambda rows: cell_table(basis, rows), quadrature.cells, size)
    joins = None if quadrature.joins is None else edge_table(basis, quadrature.joins)
    return Tables(cells, joins, quadrature.projection and features_at(basis, quadrature.projection))


def tables_on_host(layout: Layout, basis: Basis, has_trend: bool) -> Tables | None:
    """None if the basis is large, or its geometry has been moved."""
    nodes = Quadrature.of(layout, (), has_trend).cells.weights.size
    is_quick = basis is layout.basis_as_built and nodes <= FEW_NODES
    return _tables_as_built(layout, layout.topology.content, has_trend) if is_quick else None


@functools.lru_cache(maxsize=2)
def _tables_as_built(layout: Layout, content: str, has_trend: bool) -> Tables:
    """Layouts compare equal when they can be stacked, so the cache needs their `content` too."""
    tables = tabulate(layout.basis_as_built, Quadrature.of(layout, (), has_trend))
    with outside_transforms():
        return jax.device_put(tables)
