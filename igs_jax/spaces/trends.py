"""A penalty's trend, as splines."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import AnyArray, map_rows
from ..geometry.sites import Sites
from ..penalties.smooth_fields import features_of
from ..penalties.trend import Trend
from ..solvers.base import Blocks
from .basis import Basis
from .boundary import Boundary
from .design import CHUNK
from .layout import Projection

ELEMENTS_AT_ONCE = 1024


def features_at(basis: Basis, projection: Projection) -> Float[AnyArray, "nodes 6"]:
    def features(at: Sites) -> Float[AnyArray, "n 6"]:
        return features_of(basis.frame(at.parameters, at.patch), 1.0)

    return map_rows(features, projection.nodes, CHUNK)


def trend_columns(
    trend: Trend, basis: Basis, projection: Projection, features: Float[Array, "nodes 6"]
) -> Float[Array, "dim columns"]:
    """The spline coefficients of a constant, and then of the trend's independent terms."""
    functions = basis.functions

    def shares(rows: tuple[AnyArray, Array]) -> Float[Array, "elements k centres"]:
        return jnp.asarray(rows[0]) @ trend.correlations(rows[1])

    by_element = (projection.matrices, features.reshape(*functions.shape, 6))
    local = map_rows(shares, by_element, ELEMENTS_AT_ONCE)
    summed = (
        jnp.zeros((basis.dim, local.shape[-1])).at[functions].add(local, mode="promise_in_bounds")
    )
    return jnp.column_stack([jnp.full(basis.dim, trend.std), summed @ trend.whitening()])


class TrendBasis(eqx.Module):
    columns: Float[AnyArray, "dim columns"]  # of the constant, and then of the trend
    edge_blocks: int = eqx.field(static=True)  # how many of the penalty's last blocks hold edges
    is_anchored: bool = eqx.field(static=True)  # whether one of those gives a value

    @staticmethod
    def beside(columns: AnyArray, boundaries: Sequence[Boundary]) -> "TrendBasis":
        return TrendBasis(columns, len(boundaries), any(b.value is not None for b in boundaries))

    def split(self, blocks: Sequence[Blocks]) -> tuple[list[Blocks], list[Blocks]]:
        """Those that act on the field less the trend, and those that hold the whole at edges."""
        count = len(blocks) - self.edge_blocks
        return list(blocks[:count]), list(blocks[count:])
