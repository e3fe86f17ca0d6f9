"""All that a fit needs of the rows that a stream has brought so far."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar
from ..geometry.splines import take
from ..runtime.sharding import Devices
from ..spaces.basis import Basis
from ..spaces.design import Design
from .identifiability import Spread, fewest_points
from .observations import Observations, Rows, SufficientStatistics


class Sums(NamedTuple):
    """The values y are measured from a level that all chunks share."""

    level: Scalar
    gram: Float[Array, "elements k k"]
    rhs: Float[Array, " dim"]
    count: Float[Array, " parts"]
    weight: Float[Array, " parts"]
    square: Float[Array, " parts"]  # yᵀWy
    spread: Spread | None  # None for one part, where a singular factorisation tells as much

    @staticmethod
    def of(
        basis: Basis, rows: Rows, values: Float[Array, " N"], level: Scalar, mesh: Devices | None
    ) -> "Sums":
        design = Design(basis, rows.sites, mesh)
        weights = jnp.asarray(rows.weights)
        used = weights > 0
        deviations = jnp.where(used, values - level, 0.0)

        def by_part(column: Float[Array, " N"]) -> Float[Array, " parts"]:
            if basis.parts == 1:
                return column.sum(keepdims=True)
            return jnp.zeros(basis.parts).at[basis.part_of(design.element)].add(column)

        return Sums(
            level=level,
            gram=design.gram(weights),
            rhs=design.transpose(weights * deviations),
            count=by_part(used.astype(float)),
            weight=by_part(weights),
            square=by_part(weights * deviations**2),
            spread=Spread.of(basis, rows.sites, design.element, used) if basis.parts > 1 else None,
        )

    def plus(self, other: "Sums") -> "Sums":
        return jax.tree.map(jnp.add, self, other)._replace(level=self.level)

    def summary(self, basis: Basis, free_trends: bool) -> tuple[Observations, SufficientStatistics]:
        """With the weights scaled to a mean of 1, less the parts with too few readings."""
        d = len(basis.splines.axes)
        fixed = (
            self.count >= fewest_points(d) if self.spread is None else self.spread.fixes_trends(d)
        )
        active = fixed | (not free_trends)
        count = active @ self.count
        factor = count / (active @ self.weight)
        scale = take(active, basis.part) * factor
        gram = self.gram * scale[basis.functions[:, :1, None]]
        square = active @ self.square * factor
        statistics = SufficientStatistics(self.rhs * scale, square, self.level, count, None)
        return Observations.of_sums(gram, count, active, basis.dim), statistics
