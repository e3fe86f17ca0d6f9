"""Assemble a penalty element by element, with the terms that join patches and hold boundaries.

Tuning makes the `Tables` once, and applies many penalties to them.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import TINY, AnyArray, map_rows, with_standard_promotion
from ..geometry.calculus import Frame, product, unit
from ..geometry.splines import take
from ..penalties.adaptive import trend_of
from ..penalties.base import Penalty
from ..penalties.functions import evaluate
from ..solvers.base import Blocks, Matrix, apply_blocks
from ..solvers.trended import relief
from .basis import Basis
from .boundary import Boundary, Condition, Mirror
from .facets import Facets
from .layout import Cells
from .tables import CellTable, EdgeTable, Quadrature, Tables, cell_table, edge_table
from .trends import TrendBasis, features_at, trend_columns

# η for jumps of the value and of the slope. Where knots differ, much more would lock the field.
VALUE_STRENGTH = 2e4
SLOPE_STRENGTH = 1e3
# CAD faces often pinch out to slivers of no width, whose energy would drown the rest in rounding
# error. An element or a join is rigid enough at this multiple of the typical stiffness.
STIFFEST = 1e6
RIDGE = 1e-12  # Beside a trend the blocks must be definite, however small the mass is.


class PenaltyMatrix(NamedTuple):
    """The penalty cᵀRc − 2cᵀr + constant."""

    blocks: tuple[Blocks, ...]  # R: the elements, then any joins, then each boundary condition
    load: Float[AnyArray, " dim"] | None  # r, or None if the penalty is zero for constant fields
    # The geometric mean of R's diagonal, without the stiff terms of joins and boundaries.
    typical: Float[AnyArray, ""]
    trend: TrendBasis | None = None  # With one, R is less than the sum of the blocks.

    def less_trend(self, summed: Matrix, live: Bool[AnyArray, " dim"]) -> Matrix:
        """R, from the sum of the blocks."""
        if self.trend is None:
            return summed
        columns = jnp.asarray(self.trend.columns) * live[:, None]
        root = relief(columns, apply_blocks(self.trend.split(self.blocks)[0], columns))
        return summed - root @ root.T


@jax.custom_jvp
def _squares(rows: Float[Array, "groups terms k"]) -> Float[Array, "groups k k"]:
    return jnp.einsum("gti,gtj->gij", rows, rows)


@_squares.defjvp
@with_standard_promotion
def _squares_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """By symmetry, one product where autodiff would take two."""
    half = jnp.einsum("gti,gtj->gij", tangents[0], primals[0])
    return _squares(*primals), half + half.swapaxes(1, 2)


class _Terms(NamedTuple):
    """Each group's share of R and of r."""

    matrix: Float[Array, "groups k k"]
    load: Float[Array, "groups k"]

    @staticmethod
    def of(rows: Float[Array, "groups terms k"], offsets: Float[Array, "groups terms"]) -> "_Terms":
        """From |rows @ c + offsets|²."""
        return _Terms(_squares(rows), -(rows * offsets[:, :, None]).sum(axis=1))


class _Operator(NamedTuple):
    """The integrand is affine, so at each node it is matrix @ jet + offset."""

    matrix: Float[Array, "*nodes terms jet"]
    offset: Float[Array, "*nodes terms"]


def _flattened(frame: Frame) -> Frame:
    axes = frame.area_element.ndim
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[axes:]), frame)


def _operators(penalty: Penalty, frames: Sequence[Frame]) -> list[_Operator]:
    """The integrand at several sets of nodes. They are taken as one, so it is compiled once."""
    d = frames[0].metric.shape[-1]

    def at_node(frame: Frame) -> _Operator:
        def integrand(jet: Float[Array, " jet"]) -> Float[Array, " terms"]:
            field = frame.field(jet[0], jet[1 : 1 + d], jet[1 + d :].reshape(d, d))
            return jnp.ravel(penalty.integrand(field, frame))

        zero = jnp.zeros(1 + d + d * d)
        offset, linear = jax.linearize(integrand, zero)
        return _Operator(jax.vmap(linear, out_axes=1)(jnp.eye(len(zero))), offset)

    shapes = [frame.area_element.shape for frame in frames]
    flat = [_flattened(frame) for frame in frames]
    whole = jax.vmap(at_node)(jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *flat))
    stops = np.cumsum([0, *map(math.prod, shapes)])
    return [
        _Operator(*(leaf[start:stop].reshape(shape + leaf.shape[1:]) for leaf in whole))
        for shape, start, stop in zip(shapes, stops, stops[1:])
    ]


def _cell_terms(table: CellTable, operator: _Operator) -> _Terms:
    groups, _, entries, local = table.jets.shape
    # Written out, the sum is vectorised over the functions.
    rows: Any = sum(
        operator.matrix[..., j, None] * table.jets[:, :, None, j] for j in range(entries)
    )
    root_area = table.jets[:, :, :1].sum(axis=-1)  # The functions sum to 1.
    return _Terms.of(
        rows.reshape(groups, -1, local), (root_area * operator.offset).reshape(groups, -1)
    )


def _edge_weights(edge: EdgeTable, operator: _Operator) -> Float[Array, "groups nodes"]:
    """The edge's measure, times what the penalty charges for bending across it."""
    stiffness = (product(operator.matrix, edge.bends) ** 2).sum(axis=(-1, -2))
    return jnp.asarray(edge.lengths) * stiffness.mean(axis=1)


def _dot(vectors: Float[AnyArray, "..."], vector: Float[AnyArray, "..."]) -> Float[Array, "..."]:
    return jnp.sum(vectors * vector[..., None, :], axis=-1)


def _join_matrices(edge: EdgeTable, operator: _Operator) -> Float[Array, "groups both both"]:
    """η₀ ∫[f]²/h³ + η₁ ∫[∂f/∂ν]²/h, where [·] is the jump."""
    size = edge.size
    weight = _edge_weights(edge, operator)
    # Both sides are carried to the middle of any gap, so that a plain slope across it is free.
    gap = edge.frame.position.mean(axis=1, keepdims=True) - edge.frame.position
    jumps = (edge.values + _dot(edge.gradients, gap)) * np.array([1.0, -1.0])[:, None, None]
    jumps *= np.sqrt(VALUE_STRENGTH / SLOPE_STRENGTH) / size[:, None, :, None]
    # Two polylines of one edge differ a little in direction. The first side's decides.
    tangents = edge.frame.tangents[:, 0]
    first = edge.conormal[:, 0]
    second = edge.conormal[:, 1]
    in_plane = _dot(tangents, _dot(tangents.swapaxes(-1, -2), second))
    along = in_plane - first * _dot(first[..., None, :], second)
    slopes = _dot(edge.gradients, jnp.stack([first, unit(second - along)], axis=1))
    root = jnp.sqrt(SLOPE_STRENGTH * weight / size + TINY)[:, None, :, None]
    rows = jnp.concatenate([jumps * root, slopes * root], axis=2).swapaxes(1, 2)
    rows = rows.reshape(*rows.shape[:2], -1)
    return _squares(rows)


def _boundary_terms(basis: Basis, penalty: Penalty, condition: Condition) -> _Terms:
    """The same terms as at a join, with given data on the other side."""
    edge = edge_table(basis, condition.facets)
    weight = _edge_weights(edge, *_operators(penalty, [edge.frame]))
    traces = (edge.values[:, 0], _dot(edge.gradients, edge.conormal)[:, 0])
    rows = []
    offsets = []
    for order, data in enumerate((condition.boundary.value, condition.boundary.slope)):
        if data is None:
            continue
        strength = condition.strength[:, order, None]
        root = jnp.sqrt(strength * weight / edge.size ** (3 - 2 * order) + TINY)
        given = jax.vmap(jax.vmap(lambda x, data=data: evaluate(data, x).reshape(())))
        rows.append(traces[order] * root[..., None])
        offsets.append(-given(edge.frame.position[:, 0]) * root)
    return _Terms.of(jnp.concatenate(rows, axis=1), jnp.concatenate(offsets, axis=1))


def _traces(matrices: Float[Array, "groups k k"]) -> Float[Array, " groups"]:
    return jnp.trace(matrices, axis1=1, axis2=2) + TINY


def _scattered(indices: Int[AnyArray, "*shape"], values: Array, length: int) -> Array:
    total = jnp.zeros((length, *values.shape[indices.ndim :]))
    return total.at[indices].add(values, mode="promise_in_bounds")


def ignores_constants(penalty: Penalty, boundaries: Sequence[Boundary]) -> bool:
    """Whether adding a constant to the values just adds it to the fit."""
    return penalty.ignores_constants and all(isinstance(each, Mirror) for each in boundaries)


class _Local(NamedTuple):
    """Each group's terms, before they are summed."""

    cells: _Terms
    joins: Float[Array, "groups both both"] | None


def _in_chunks(basis: Basis, quadrature: Quadrature, penalty: Penalty) -> _Local:
    def cell_terms(cells: Cells) -> _Terms:
        table = cell_table(basis, cells)
        return _cell_terms(table, *_operators(penalty, [table.frame]))

    def join_matrices(facets: Facets) -> Float[Array, "groups both both"]:
        table = edge_table(basis, facets)
        return _join_matrices(table, *_operators(penalty, [table.frame]))

    size = quadrature.groups_at_once
    joins = None if quadrature.joins is None else map_rows(join_matrices, quadrature.joins, size)
    return _Local(map_rows(cell_terms, quadrature.cells, size), joins)


def _from_tables(tables: Tables, penalty: Penalty) -> _Local:
    operators = _operators(penalty, [table.frame for table in tables[:2] if table is not None])
    joins = None if tables.joins is None else _join_matrices(tables.joins, operators[1])
    return _Local(_cell_terms(tables.cells, operators[0]), joins)


def assemble(
    basis: Basis, quadrature: Quadrature, penalty: Penalty, tables: Tables | None = None
) -> PenaltyMatrix:
    """Without `tables`, each chunk's are made and dropped again, which needs far less memory."""
    cells, joins, conditions, projection = quadrature
    local = (
        _in_chunks(basis, quadrature, penalty) if tables is None else _from_tables(tables, penalty)
    )
    terms = local.cells
    elements = _scattered(cells.element, terms.matrix, len(basis.functions))
    ceiling = STIFFEST * jnp.exp(jnp.log(_traces(elements)).mean())
    cell_loads = terms.load
    if cells.parameters.shape[2] > 1:  # A curve has no slivers, only short spans.
        cap = jnp.minimum(1, ceiling / _traces(elements))
        elements *= cap[:, None, None]
        cell_loads *= take(cap, cells.element)[:, None]
    trend = None
    if (own := trend_of(penalty)) is not None and projection is not None:
        features = None if tables is None else tables.features
        features = features_at(basis, projection) if features is None else features
        columns = trend_columns(own, basis, projection, jnp.asarray(features))
        trend = TrendBasis.beside(columns, [each.boundary for each in conditions])
        elements *= 1 + RIDGE * np.eye(elements.shape[1])
    blocks = [Blocks(basis.functions, elements)]
    load = _scattered(take(basis.functions, cells.element), cell_loads, basis.dim)
    if joins is not None and local.joins is not None:
        matrices = local.joins
        cap = jnp.minimum(1, ceiling / _traces(matrices))
        indices = take(basis.functions, joins.element).reshape(len(joins.element), -1)
        blocks.append(Blocks(indices, matrices * cap[:, None, None]))
    for condition in conditions:
        indices = take(basis.functions, condition.facets.element[:, 0])
        terms = _boundary_terms(basis, penalty, condition)
        blocks.append(Blocks(indices, terms.matrix))
        load += _scattered(indices, terms.load, basis.dim)
    diagonal = _scattered(basis.functions, jnp.diagonal(elements, axis1=1, axis2=2), basis.dim)
    return PenaltyMatrix(
        blocks=tuple(blocks),
        load=None if ignores_constants(penalty, [c.boundary for c in conditions]) else load,
        typical=jnp.exp(jnp.log(diagonal + TINY).mean()),
        trend=trend,
    )
