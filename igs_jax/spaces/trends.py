"""A penalty's trend, as splines."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._arrays import AnyArray, map_rows, namespace
from ..geometry.sites import Sites
from ..penalties.gaussian_processes import Trend, features_of
from ..runtime.compiling import compiled
from ..runtime.host_rows import for_host_rows
from ..runtime.sharding import sharded_sum
from ..solvers.base import Blocks, add_rows
from .basis import Basis
from .boundary import Boundary
from .design import CHUNK
from .layout import BezierProjection

ELEMENTS_AT_ONCE, ON_HOST = 64, 1024


def features_at(basis: Basis, projection: BezierProjection) -> Float[AnyArray, "nodes 6"]:
    def features(at: Sites) -> Float[AnyArray, "n 6"]:
        return features_of(basis.frame(at.parameters, at.patch, order=1), 1.0)

    return map_rows(features, projection.nodes, CHUNK)


@for_host_rows
def _correlations(features: Float[Array, "n 6"], trend: Trend) -> Float[Array, "n inducing"]:
    return trend.correlations(features)


_whitening = compiled(Trend.whitening)


def trend_columns(
    trend: Trend, basis: Basis, projection: BezierProjection, features: Float[Array, "nodes 6"]
) -> Float[Array, "dim columns"]:
    """The spline coefficients of a constant, and then of the trend's independent terms."""
    functions, xp = basis.functions, namespace(features)

    def add(total: Array, rows: tuple[AnyArray, ...]) -> Float[Array, "dim inducing"]:
        indices, matrices, at = rows
        values = _correlations(at.reshape(-1, 6), trend).reshape(*indices.shape, -1)
        return add_rows(total, indices, matrices @ values)

    zero = xp.zeros((basis.dim, len(trend.inducing_points)))
    by_element = (functions, projection.matrices, features.reshape(*functions.shape, 6))
    summed = sharded_sum(add, zero, by_element, ON_HOST if xp is np else ELEMENTS_AT_ONCE, None)
    # The constant is free, so this changes no fit. But a very smooth trend is nearly constant, and
    # would otherwise leave the system singular.
    summed -= summed.mean(axis=0)
    return xp.column_stack([xp.full(basis.dim, trend.std), summed @ xp.asarray(_whitening(trend))])


class TrendBasis(eqx.Module):
    """The trend's functions, projected on the splines."""

    columns: Float[AnyArray, "dim columns"]  # of the constant, and then of the trend
    edge_blocks: int = eqx.field(static=True)  # how many of the penalty's last blocks hold edges
    is_anchored: bool = eqx.field(static=True)  # whether one of those gives a value

    @staticmethod
    def beside(columns: AnyArray, boundaries: Sequence[Boundary]) -> "TrendBasis":
        return TrendBasis(columns, len(boundaries), any(b.value is not None for b in boundaries))

    def split(self, blocks: Sequence[Blocks]) -> tuple[list[Blocks], list[Blocks]]:
        """Split the blocks into those on the field less the trend, and those on its edges."""
        count = len(blocks) - self.edge_blocks
        return list(blocks[:count]), list(blocks[count:])
