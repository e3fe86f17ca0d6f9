"""Assemble a penalty element by element, with the terms that join patches and hold boundaries."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Tensor, map_rows
from ..geometry.calculus import Field, Frame, norm, product, unit
from ..geometry.splines import take
from .basis import Basis
from .boundary import Condition
from .facets import Facets
from .functions import evaluate
from .layout import Cells
from .penalties import Penalty

# η for jumps of the value and of the slope. Where knots do not match, much more would lock the field.
VALUE_STRENGTH, SLOPE_STRENGTH = 2e4, 1e3
# CAD faces often pinch out to slivers of no width, whose energy would drown the rest in rounding error.
# An element or a join is rigid enough at this multiple of the typical stiffness.
STIFFEST = 1e6
NODES_AT_ONCE = 8192


class Quadrature(NamedTuple):
    """Where a penalty is integrated."""

    cells: Cells
    joins: Facets | None
    conditions: tuple[Condition, ...]


class Roughness(NamedTuple):
    """The penalty cᵀRc − 2cᵀr + constant, with R as (indices, values) blocks."""

    blocks: tuple[tuple[Tensor, Tensor], ...]
    load: Tensor  # r, or None if the penalty is zero for all constant fields
    typical: Tensor  # The geometric mean of R's diagonal, without the stiff terms of joins and boundaries.


def _operator(penalty: Penalty, frame: Frame) -> tuple[Tensor, Tensor]:
    """At one point: the integrand as a matrix on a flat jet, and its value for the zero field."""
    d = frame.metric.shape[0]

    def integrand(jet: Tensor) -> Tensor:
        return jnp.ravel(penalty.integrand(frame.field(jet[0], jet[1 : 1 + d], jet[1 + d :].reshape(d, d)), frame))

    zero = np.zeros(1 + d + d * d)
    return jax.jacfwd(integrand)(zero), integrand(zero)


def _squares(rows: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """Each group's block and load of |rows @ c + offsets|². `rows` is (groups, terms, functions)."""
    return jnp.einsum("gti,gtj->gij", rows, rows), -(rows * offsets[:, :, None]).sum(axis=1)


def _cell_terms(basis: Basis, penalty: Penalty, cells: Cells) -> tuple[Tensor, Tensor]:
    groups, count, d = cells.parameters.shape
    parameters = cells.parameters.reshape(-1, d)
    frame = basis.chart.frame(parameters, jnp.repeat(cells.patch, count), 2)
    operator, offset = jax.vmap(lambda at: _operator(penalty, at))(frame)
    root = jnp.sqrt(cells.weights.ravel()) * jnp.sqrt(frame.area_element)
    jets = basis.jet(parameters, jnp.repeat(cells.element, count), 2).flat()
    rows = product(operator * root[:, None, None], jets.swapaxes(1, 2))
    return _squares(rows.reshape(groups, -1, jets.shape[1]), (offset * root[:, None]).reshape(groups, -1))


class _Edge(NamedTuple):
    """What the terms along an edge need, as (groups, sides, nodes, ...)."""

    frame: Frame
    conormal: Tensor  # (..., 3)
    values: Tensor  # (..., k)
    gradients: Tensor  # (..., k, 3)
    size: Tensor  # (groups, 1) of the elements, across the edge
    weight: Tensor  # (groups, nodes) the edge's measure, times the penalty's stiffness across it


def _stiffness(penalty: Penalty, frame: Frame, across: Tensor, size: Tensor) -> Tensor:
    """What the penalty charges for bending across the edge, so that edge terms follow its own metric."""

    def integrand(value: Tensor, slope: Tensor, bend: Tensor) -> Tensor:
        field = Field(value, slope * across, slope * frame.tangents @ across, bend * across[:, None] * across)
        return jnp.ravel(penalty.integrand(field, frame))

    responses = jax.jacfwd(lambda amounts: integrand(*amounts))(np.zeros(3))
    return jnp.sum((responses * jnp.stack([size**2, size, 1.0])) ** 2)


def _edge(basis: Basis, penalty: Penalty, facets: Facets) -> _Edge:
    shape, d = facets.parameters.shape[:3], facets.parameters.shape[3]
    parameters = facets.parameters.reshape(-1, d)
    frame = basis.chart.frame(parameters, jnp.repeat(facets.patch.ravel(), shape[2]), 2)
    jet = basis.jet(parameters, jnp.repeat(facets.element.ravel(), shape[2]), 1)
    normal = frame.field(None, facets.normals.reshape(-1, d))
    rate = norm(normal.slope)
    size = facets.depth.ravel() / rate
    stiffness = jax.vmap(lambda *each: _stiffness(penalty, *each))(frame, normal.slope / rate[:, None], size)
    gradients = product(jet.first, product(frame.to_frame, frame.tangents.swapaxes(1, 2)))
    flat = (frame, normal.gradient / rate[:, None], jet.value, gradients, size, stiffness, frame.area_element * rate)
    frame, conormal, values, gradients, size, stiffness, measure = jax.tree.map(
        lambda leaf: leaf.reshape(shape + leaf.shape[1:]), flat
    )
    # One size for a whole piece: towards a pole it shrinks to nothing, and 1/h³ would swamp every other entry.
    return _Edge(
        frame,
        conormal,
        values,
        gradients,
        size.mean(axis=(1, 2))[:, None],
        facets.weights * measure[:, 0] * stiffness.mean(axis=1),
    )


def _dot(vectors: Tensor, vector: Tensor) -> Tensor:
    return (vectors * vector[..., None, :]).sum(axis=-1)


def _join_terms(basis: Basis, penalty: Penalty, facets: Facets) -> Tensor:
    """η₀ ∫[f]²/h³ + η₁ ∫[∂f/∂ν]²/h, where [·] is the jump."""
    edge = _edge(basis, penalty, facets)
    # Both sides are carried to the middle of any gap, so that a plain slope across it costs nothing.
    gap = edge.frame.position.mean(axis=1, keepdims=True) - edge.frame.position
    jumps = (edge.values + _dot(edge.gradients, gap)) * np.array([1.0, -1.0])[:, None, None]
    # Two polylines of one edge differ a little in direction. The first side's decides.
    tangents, first, second = edge.frame.tangents[:, 0], edge.conormal[:, 0], edge.conormal[:, 1]
    along = _dot(tangents, _dot(tangents.swapaxes(-1, -2), second)) - first * _dot(first[..., None, :], second)
    slopes = _dot(edge.gradients, jnp.stack([first, unit(second - along)], axis=1))
    root = jnp.sqrt(SLOPE_STRENGTH * edge.weight / edge.size + 1e-300)[:, None, :, None]
    jumps *= np.sqrt(VALUE_STRENGTH / SLOPE_STRENGTH) / edge.size[:, None, :, None]
    rows = jnp.concatenate([jumps * root, slopes * root], axis=2).swapaxes(1, 2)
    rows = rows.reshape(*rows.shape[:2], -1)
    return jnp.einsum("gti,gtj->gij", rows, rows)


def _boundary_terms(basis: Basis, penalty: Penalty, condition: Condition) -> tuple[Tensor, Tensor]:
    """The same terms as at a join, with given data on the other side."""
    edge, boundary = _edge(basis, penalty, condition.facets), condition.boundary
    traces = (edge.values[:, 0], _dot(edge.gradients, edge.conormal)[:, 0])
    rows, offsets = [], []
    for order, (data, trace) in enumerate(zip((boundary.value, boundary.slope), traces)):
        if data is not None:
            root = jnp.sqrt(condition.strength[:, order, None] * edge.weight / edge.size ** (3 - 2 * order) + 1e-300)
            given = jax.vmap(jax.vmap(lambda x, data=data: jnp.reshape(evaluate(data, x), ())))(
                edge.frame.position[:, 0]
            )
            rows.append(trace * root[..., None])
            offsets.append(-given * root)
    return _squares(jnp.concatenate(rows, axis=1), jnp.concatenate(offsets, axis=1))


def _trace(blocks: Tensor) -> Tensor:
    return jnp.trace(blocks, axis1=1, axis2=2) + 1e-100


def is_plain(penalty: Penalty, conditions: Sequence[object]) -> bool:
    """Whether adding a constant to the values just adds it to the fit."""
    return penalty.ignores_constants and not conditions


def assemble(basis: Basis, quadrature: Quadrature, penalty: Penalty) -> Roughness:
    cells, joins, conditions = quadrature
    size = max(1, NODES_AT_ONCE // cells.weights.shape[1])
    values, load = map_rows(lambda rows: _cell_terms(basis, penalty, rows), cells, size)
    own = jnp.zeros((len(basis.functions), *values.shape[1:])).at[cells.element].add(values, mode="promise_in_bounds")
    ceiling = STIFFEST * jnp.exp(jnp.log(_trace(own)).mean())
    if cells.parameters.shape[2] > 1:
        relief = jnp.minimum(1, ceiling / _trace(own))
        own, load = own * relief[:, None, None], load * take(relief, cells.element)[:, None]
    diagonals = jnp.diagonal(own, axis1=1, axis2=2)
    diagonal = jnp.zeros(basis.dim).at[basis.functions].add(diagonals, mode="promise_in_bounds")
    blocks, loads = [(basis.functions, own)], [(take(basis.functions, cells.element), load)]
    if joins is not None:
        indices = take(basis.functions, joins.element).reshape(len(joins.element), -1)
        values = map_rows(lambda rows: _join_terms(basis, penalty, rows), joins, size)
        blocks.append((indices, values * jnp.minimum(1, ceiling / _trace(values))[:, None, None]))
    for condition in conditions:
        indices = take(basis.functions, condition.facets.element[:, 0])
        values, load = _boundary_terms(basis, penalty, condition)
        blocks.append((indices, values))
        loads.append((indices, load))
    total = None
    if not is_plain(penalty, conditions):
        total = sum(jnp.zeros(basis.dim).at[indices].add(load) for indices, load in loads)
    return Roughness(tuple(blocks), total, jnp.exp(jnp.log(diagonal + 1e-300).mean()))
