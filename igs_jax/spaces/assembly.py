"""Assemble a penalty element by element, with the terms that join patches and hold boundaries.

Tuning makes the `Tables` once, and applies many penalties to them. Outside a compiled function a
basis holds NumPy arrays, and its matrix is then assembled with no program for its size.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import TINY, AnyArray, map_rows, namespace, with_standard_promotion
from ..geometry.calculus import Frame, product
from ..geometry.splines import take
from ..penalties.adaptive import trend_of
from ..penalties.base import Operator, Penalty
from ..penalties.coefficients import evaluate
from ..runtime.host_rows import for_host_rows
from ..solvers.base import Blocks, Matrix, apply_blocks, summed_rows
from ..solvers.bordered import low_rank_downdate
from .basis import Basis
from .boundary import Boundary, Condition, Mirror
from .facets import Facets
from .layout import Cells
from .tables import CellTable, EdgeTable, Quadrature, Tables, cell_table, edge_table, flattened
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
    # Of the first covariates: each one's prior precision, over that of a reading of mean weight.
    term_weights: Float[AnyArray, " columns"] | None = None

    def less_trend(self, summed: Matrix, live: Bool[AnyArray, " dim"]) -> Matrix:
        """The matrix R: the sum of the blocks, less the trend's low-rank downdate."""
        if self.trend is None:
            return summed
        columns = jnp.asarray(self.trend.columns) * live[:, None]
        root = low_rank_downdate(columns, apply_blocks(self.trend.split(self.blocks)[0], columns))
        return summed - root @ root.T


@jax.custom_jvp
def _squares(rows: Float[Array, "groups terms k"]) -> Float[Array, "groups k k"]:
    return jnp.einsum("gti,gtj->gij", rows, rows)


@_squares.defjvp
@with_standard_promotion
def _squares_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate by symmetry, with one product where autodiff would take two."""
    half = jnp.einsum("gti,gtj->gij", tangents[0], primals[0])
    return _squares(*primals), half + half.swapaxes(1, 2)


class _QuadraticForm(NamedTuple):
    """Each group's share of R, and of r if that is not zero."""

    matrix: Float[Array, "groups k k"]
    load: Float[Array, "groups k"] | None

    @staticmethod
    def of(rows: Float[Array, "groups *terms k"], offsets: Array | None = None) -> "_QuadraticForm":
        """The terms of |rows @ c + offsets|²."""
        rows = rows.reshape(len(rows), -1, rows.shape[-1])
        squares = rows.swapaxes(1, 2) @ rows if namespace(rows) is np else _squares(rows)
        if offsets is None:
            return _QuadraticForm(squares, None)
        return _QuadraticForm(squares, -(rows * offsets.reshape(len(rows), -1, 1)).sum(axis=1))


@for_host_rows
def _operator(frames: Frame, penalty: Penalty) -> Operator:
    return penalty._operator(penalty._tabulate(frames))


def _operator_at(penalty: Penalty, frame: Frame) -> Operator:
    return _operator(flattened(frame), penalty)


@for_host_rows
def _values_at(positions: Float[Array, "n 3"], data: Any) -> Float[Array, " n"]:
    return jax.vmap(lambda x: evaluate(data, x).reshape(()))(positions)


def _cell_terms(table: CellTable, operator: Operator) -> _QuadraticForm:
    groups, nodes, entries, _ = table.jets.shape
    rows = operator.matrix.reshape(groups, nodes, -1, entries) @ table.jets
    if operator.offset is None:
        return _QuadraticForm.of(rows)
    root_area = table.jets[:, :, :1].sum(axis=-1)  # The functions sum to 1.
    return _QuadraticForm.of(rows, root_area * operator.offset.reshape(groups, nodes, -1))


def _edge_roots(
    edge: EdgeTable, operator: Operator, strengths: Float[AnyArray, "*groups 2"]
) -> Float[Array, "groups 2 nodes"]:
    """The roots of the jumps' weights, which follow the penalty's charge for bending across."""
    matrix = operator.matrix.reshape(*edge.bends.shape[:3], *operator.matrix.shape[1:])
    stiffness = (product(matrix, edge.bends) ** 2).sum(axis=(-1, -2)).mean(axis=1, keepdims=True)
    return namespace(stiffness).sqrt(strengths[..., None] * edge.measures * stiffness + TINY)


def _join_matrices(edge: EdgeTable, operator: Operator) -> Float[Array, "groups both both"]:
    """The interior penalty η₀ ∫[f]²/h³ + η₁ ∫[∂f/∂ν]²/h at the joins, where [·] is the jump."""
    roots = _edge_roots(edge, operator, np.array([VALUE_STRENGTH, SLOPE_STRENGTH]))
    return _QuadraticForm.of(roots[..., None] * edge.jumps).matrix


def _boundary_terms(basis: Basis, penalty: Penalty, condition: Condition) -> _QuadraticForm:
    """The same terms as at a join, with given data on the other side."""
    edge = edge_table(basis, condition.facets)
    roots = _edge_roots(edge, _operator_at(penalty, edge.frame), condition.strength)
    rows = []
    offsets = []
    for order, data in enumerate((condition.boundary.value, condition.boundary.slope)):
        if data is None:
            continue
        given = _values_at(edge.frame.position.reshape(-1, 3), data).reshape(len(roots), -1)
        rows.append(edge.jumps[:, order] * roots[:, order, :, None])
        offsets.append(-given * roots[:, order])
    xp = namespace(roots)
    return _QuadraticForm.of(xp.concatenate(rows, axis=1), xp.concatenate(offsets, axis=1))


def _traces(matrices: Float[Array, "groups k k"]) -> Float[Array, " groups"]:
    return namespace(matrices).trace(matrices, axis1=1, axis2=2) + TINY


def ignores_constants(penalty: Penalty, boundaries: Sequence[Boundary]) -> bool:
    """Whether adding a constant to the values just adds it to the fit."""
    return penalty.ignores_constants and all(isinstance(each, Mirror) for each in boundaries)


class _Local(NamedTuple):
    """Each group's terms, before they are summed."""

    cells: _QuadraticForm
    joins: Float[Array, "groups both both"] | None


def _in_chunks(basis: Basis, quadrature: Quadrature, penalty: Penalty) -> _Local:
    def cell_terms(cells: Cells) -> _QuadraticForm:
        table = cell_table(basis, cells)
        return _cell_terms(table, _operator_at(penalty, table.frame))

    def join_matrices(facets: Facets) -> Float[Array, "groups both both"]:
        table = edge_table(basis, facets)
        return _join_matrices(table, _operator_at(penalty, table.frame))

    size = quadrature.groups_at_once(basis)
    joins = None if quadrature.joins is None else map_rows(join_matrices, quadrature.joins, size)
    return _Local(map_rows(cell_terms, quadrature.cells, size), joins)


def _from_tables(tables: Tables, penalty: Penalty, nodes: Any) -> _Local:
    """Cells and joins share one call of the penalty, so that it is compiled once."""
    operator = _operator(tables.frames, penalty) if nodes is None else penalty._operator(nodes)
    count = tables.cells.frame.area_element.size
    cells = _cell_terms(tables.cells, jax.tree.map(lambda leaf: leaf[:count], operator))
    if tables.joins is None:
        return _Local(cells, None)
    at_joins = jax.tree.map(lambda leaf: leaf[count:], operator)
    return _Local(cells, _join_matrices(tables.joins, at_joins))


def assemble(
    basis: Basis,
    quadrature: Quadrature,
    penalty: Penalty,
    tables: Tables | None = None,
    nodes: Any = None,
) -> PenaltyMatrix:
    """Assemble the penalty's matrix.

    Without `tables`, each chunk's are made and dropped again, which needs far less memory. `nodes`
    may hold the penalty's own table of them.
    """
    cells, _, joined, conditions, projection = quadrature
    if tables is None:
        local = _in_chunks(basis, quadrature, penalty)
    else:
        local = _from_tables(tables, penalty, nodes)
    terms, xp = local.cells, namespace(local.cells.matrix)
    elements = summed_rows(cells.element, terms.matrix, len(basis.functions))
    ceiling = STIFFEST * xp.exp(xp.log(_traces(elements)).mean())
    cap = xp.ones(len(elements))
    if cells.parameters.shape[2] > 1:  # A curve has no slivers, only short spans.
        cap = xp.minimum(1, ceiling / _traces(elements))
    elements *= cap[:, None, None]
    load = xp.zeros(basis.dim)
    if terms.load is not None:
        capped = terms.load * take(cap, cells.element)[:, None]
        load = summed_rows(take(basis.functions, cells.element), capped, basis.dim)
    trend = None
    if (own := trend_of(penalty)) is not None and projection is not None:
        features = None if tables is None else tables.features
        features = features_at(basis, projection) if features is None else features
        columns = trend_columns(own, basis, projection, xp.asarray(features))
        trend = TrendBasis.beside(columns, [each.boundary for each in conditions])
        elements *= 1 + RIDGE * np.eye(elements.shape[1])
    blocks = [Blocks(basis.functions, elements)]
    if joined is not None and local.joins is not None:
        matrices = local.joins
        cap = xp.minimum(1, ceiling / _traces(matrices))
        blocks.append(Blocks(joined, matrices * cap[:, None, None]))
    for condition in conditions:
        indices = take(basis.functions, condition.facets.element[:, 0])
        terms = _boundary_terms(basis, penalty, condition)
        blocks.append(Blocks(indices, terms.matrix))
        assert terms.load is not None
        load += summed_rows(indices, terms.load, basis.dim)
    diagonal = summed_rows(basis.functions, xp.diagonal(elements, axis1=1, axis2=2), basis.dim)
    return PenaltyMatrix(
        blocks=tuple(blocks),
        load=None if ignores_constants(penalty, [c.boundary for c in conditions]) else load,
        typical=xp.exp(xp.log(diagonal + TINY).mean()),
        trend=trend,
    )
