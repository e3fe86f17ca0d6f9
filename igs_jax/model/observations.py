"""The design and the weights of the observations, and the sufficient statistics of their values."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Scalar, stop_gradient
from ..geometry.splines import take
from ..runtime.sharding import Devices, replicated
from ..spaces.basis import Basis
from ..spaces.design import Design
from .data import Data, placeholder_values
from .identifiability import PointMoments, fewest_points
from .model_matrix import ModelMatrix

# With more points than this on one part, the test for collinearity would take longer than the fit.
# Collinear points then show as a singular factorisation.
MANY_POINTS = 20_000


class Readings(NamedTuple):
    """One set of values, as they were given."""

    values: Float[AnyArray, " N"]
    first_duplicate: Int[AnyArray, " N"] | None  # see `first_duplicates`


class RowStatistics(NamedTuple):
    """The rows themselves, for a criterion that needs more than their sums."""

    deviations: Float[Array, " rows"]  # of the values from the level
    weights: Float[Array, " rows"]  # with that of every duplicate moved to its first row


class SufficientStatistics(NamedTuple):
    """The sums that a fit needs of the values y, less a `level` that avoids cancellation."""

    rhs: Float[Array, " size"]  # ΨᵀWy, then XᵀWy
    square: Scalar  # yᵀWy
    level: Scalar
    count: Scalar  # of the readings in use, without duplicates
    log_weights: Scalar  # Σ log w over those readings
    rows: RowStatistics | None  # which a stream does not keep
    in_modes: Float[Array, " modes"] | None = None  # Vᵀ rhs, if `System.with_modes` has found it
    valid: Bool[AnyArray, ""] = np.array(True)  # False if placeholders stand in for bad values


def log_of_used(weights: Float[AnyArray, " rows"], used: Bool[AnyArray, " rows"]) -> Array:
    """The logs of the weights that are in use, and 0 for the others."""
    return jnp.log(jnp.where(used, weights, 1.0))


class Observations(eqx.Module):
    """The Gram matrices of the design, which are all that a stream keeps of its rows.

    The covariates X enter less their `centre`, so that a large mean costs no digits.
    """

    gram: Float[AnyArray, "elements k k"]  # each element's block of ΨᵀWΨ
    count: Float[AnyArray, ""]  # of the rows in use. Relative weights have the mean 1.
    active: Bool[AnyArray, " parts"]  # whether the readings fix the part's field
    centre: Float[AnyArray, " q"]
    border: Float[AnyArray, "dim q"]  # ΨᵀWX
    corner: Float[AnyArray, "q q"]  # XᵀWX
    # Then the weights are 1 / σ², and every row is a reading of its own.
    knows_noise: bool = eqx.field(static=True, default=False, kw_only=True)

    @staticmethod
    def of_sums(
        gram: Float[AnyArray, "elements k k"],
        count: Float[AnyArray, ""],
        active: Bool[AnyArray, " parts"],
        dim: int,
    ) -> "Observations":
        return Observations(gram, count, active, np.zeros(0), np.zeros((dim, 0)), np.zeros((0, 0)))

    @property
    def mean_gram(self) -> Scalar:
        """The mean of the diagonal of ΨᵀWΨ."""
        return jnp.trace(self.gram, axis1=1, axis2=2).sum() / len(self.border)

    @property
    def points(self) -> "PointObservations":
        """The observations row by row. A stream has none, and raises an error."""
        raise ValueError("a stream keeps no single readings, as cross-validation or residuals need")


class PointObservations(Observations):
    """Observations that keep their rows. Rows that only pad the arrays have the weight 0."""

    design: Design
    weights: Float[Array, " rows"]
    covariates: ModelMatrix

    @staticmethod
    def of(
        design: Design,
        weights: Float[Array, " rows"],
        covariates: ModelMatrix,
        active: Bool[AnyArray, " parts"],
        centred: bool,
        knows_noise: bool = False,
    ) -> "PointObservations":
        used = weights > 0
        count = used.sum().astype(float)
        weights = jnp.where(used, weights, 0.0)
        if not knows_noise:
            weights *= count / jnp.where(count > 0, weights.sum(), 1.0)
        q = covariates.width
        if centred or covariates.means is None:
            totals = covariates.finite_outside(used).transpose(weights)
            centre = stop_gradient(totals / weights.sum()) * centred
        else:  # A boundary's value or a forcing holds where the user's covariates are 0.
            centre = -jnp.asarray(covariates.means)
        blank = PointObservations(
            gram=jnp.zeros((0, 0, 0)),
            count=count,
            active=active,
            centre=centre,
            border=jnp.zeros((0, q)),
            corner=jnp.zeros((q, q)),
            design=design,
            weights=weights,
            covariates=covariates,
            knows_noise=knows_noise,
        )
        return blank.reweighted(weights)

    def reweighted(self, weights: Float[Array, " rows"]) -> "PointObservations":
        """The observations under other weights, which must be zero where the present ones are."""
        design = self.design
        border, corner = self.used_covariates.gram_blocks(design, weights)
        return eqx.tree_at(
            lambda of: (of.gram, of.border, of.corner, of.weights),
            self,
            (design.gram(weights), border, corner, weights),
        )

    def apply(self, unknowns: Float[Array, " size"]) -> Float[Array, " rows"]:
        """Ψc + Xβ, with the covariates centred."""
        field, beta = jnp.split(unknowns, [self.design.dim])
        change = self.design.apply(field)
        return change + self.covariates.less(self.centre).apply(beta) if len(beta) else change

    def transpose(self, values: Float[Array, " rows"]) -> Float[Array, " size"]:
        return jnp.concatenate(
            [self.design.transpose(values), self.used_covariates.transpose(values)]
        )

    @property
    def points(self) -> "PointObservations":
        return self

    @property
    def mean_weight(self) -> Scalar:
        return self.weights.sum() / self.count

    def first(self, count: int) -> "PointObservations":
        """The first `count` rows. The others must have no weight."""

        def by_row(of: PointObservations) -> list[object]:
            design = of.design
            arrays = (of.weights, of.covariates.dense, of.covariates.indicators, design.element)
            arrays += (design.local, design.scale, design.table)
            return [each for each in arrays if each is not None]

        return eqx.tree_at(by_row, self, replace_fn=lambda rows: rows[:count])

    @property
    def used_covariates(self) -> ModelMatrix:
        """The centred covariates, which are finite in the rows that are not in use too."""
        return self.covariates.less(self.centre).finite_outside(self.weights > 0)

    def merged_weights(self, readings: Readings) -> Float[Array, " rows"]:
        if readings.first_duplicate is None:
            return self.weights
        return jnp.zeros_like(self.weights).at[readings.first_duplicate].add(self.weights)

    def statistics(self, readings: Readings) -> SufficientStatistics:
        used = self.weights > 0
        is_finite = jnp.isfinite(readings.values)
        values = jnp.where(is_finite, readings.values, placeholder_values(len(used)))
        # Measured from one of them, constant values leave exact zeros.
        pivot = stop_gradient(values[jnp.argmax(used)])
        offsets = jnp.where(used, values - pivot, 0.0)
        mean = stop_gradient(offsets @ self.weights / self.weights.sum())
        deviations = jnp.where(used, offsets - mean, 0.0)
        merged = self.merged_weights(readings)
        return SufficientStatistics(
            rhs=self.transpose(self.weights * deviations),
            square=deviations**2 @ self.weights,
            level=pivot + mean,
            count=(merged > 0).sum().astype(float),
            log_weights=log_of_used(self.weights, merged > 0).sum(),
            rows=RowStatistics(deviations, merged),
            valid=jnp.all(is_finite | ~used),
        )


def observe(
    basis: Basis,
    data: Data,
    free_trends: bool,
    extend: bool,
    mesh: Devices | None,
    knows_noise: bool = False,
) -> PointObservations:
    """Evaluate the design at the data, and decide which parts have enough readings to be fitted.

    If the penalty leaves trends free, each part's own points must fix them.

    With `extend`, the penalty links all parts, and the points of any will do.
    """
    design = data.design(basis, mesh)
    weights = jnp.asarray(data.weights)
    used = weights > 0
    d = data.sites.parameters.shape[1]
    enough = used.sum(keepdims=True) >= fewest_points(d)
    if not free_trends:
        active = jnp.ones(basis.parts, bool)
    elif extend or (basis.parts == 1 and len(weights) > MANY_POINTS):
        active = jnp.repeat(enough, basis.parts)
    else:
        sites = data.support.sites
        element = jnp.asarray(basis.find(sites.parameters, sites.patch))
        active = (
            PointMoments.of(
                basis, sites, element, jnp.asarray(data.support.at_sites(used))
            ).fixes_trends(d)
            & enough
        )
    if basis.parts > 1:
        weights = jnp.where(design.lies_on(take(active, basis.part)), weights, 0.0)
    points = PointObservations.of(
        design, weights, data.covariates, active, free_trends, knows_noise
    )
    return replicated(points, mesh)


class StreamSums(NamedTuple):
    """The running sums of a stream. Its values y are measured from a level common to all chunks."""

    level: Scalar
    gram: Float[Array, "elements k k"]
    rhs: Float[Array, " dim"]
    count: Float[Array, " parts"]
    weight: Float[Array, " parts"]
    log_weights: Float[Array, " parts"]
    square: Float[Array, " parts"]  # yᵀWy
    moments: PointMoments | None  # None for one part: see MANY_POINTS

    @staticmethod
    def of(
        basis: Basis, data: Data, values: Float[Array, " N"], level: Scalar, mesh: Devices | None
    ) -> "StreamSums":
        design = Design(basis, data.sites, mesh)
        weights = jnp.asarray(data.weights)
        used = weights > 0
        deviations = jnp.where(used, values - level, 0.0)

        def by_part(column: Float[Array, " N"]) -> Float[Array, " parts"]:
            if basis.parts == 1:
                return column.sum(keepdims=True)
            return jnp.zeros(basis.parts).at[basis.part_of(design.element)].add(column)

        return StreamSums(
            level=level,
            gram=design.gram(weights),
            rhs=design.transpose(weights * deviations),
            count=by_part(used.astype(float)),
            weight=by_part(weights),
            log_weights=by_part(log_of_used(weights, used)),
            square=by_part(weights * deviations**2),
            moments=PointMoments.of(basis, data.sites, design.element, used)
            if basis.parts > 1
            else None,
        )

    def plus(self, other: "StreamSums") -> "StreamSums":
        return jax.tree.map(jnp.add, self, other)._replace(level=self.level)

    def summary(self, basis: Basis, free_trends: bool) -> tuple[Observations, SufficientStatistics]:
        """The observations and statistics of the parts that have enough readings."""
        d = len(basis.splines.axes)
        fixed = (
            self.count >= fewest_points(d) if self.moments is None else self.moments.fixes_trends(d)
        )
        active = fixed | (not free_trends)
        count = active @ self.count
        factor = count / (active @ self.weight)
        scale = take(active, basis.part) * factor
        gram = self.gram * scale[basis.functions[:, :1, None]]
        square = active @ self.square * factor
        statistics = SufficientStatistics(
            rhs=self.rhs * scale,
            square=square,
            level=self.level,
            count=count,
            log_weights=active @ self.log_weights + count * jnp.log(factor),
            rows=None,
        )
        return Observations.of_sums(gram, count, active, basis.dim), statistics
