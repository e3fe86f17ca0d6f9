"""How the field was read, and what was read."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Scalar, stop_gradient
from ..geometry.sites import Sites
from ..geometry.splines import take
from ..runtime.padding import pad_rows
from ..runtime.sharding import Devices, replicated
from ..spaces.averages import Members, Points
from ..spaces.basis import Basis
from ..spaces.design import Design
from .identifiability import Spread, fewest_points

# With more points than this on one part, the test for collinearity would take longer than the fit.
# A singular factorisation then tells instead.
MANY_POINTS = 20_000


class Readings(NamedTuple):
    """One set of values, as they were given."""

    values: Float[AnyArray, " N"]
    first_copy: Int[AnyArray, " N"] | None  # see `first_copies`

    def padded(self, length: int) -> "Readings":
        """The new rows have no weight, so they may pass for copies of the last."""
        return pad_rows(self, length)


class RowStatistics(NamedTuple):
    deviations: Float[Array, " rows"]  # of the values from the level
    weights: Float[Array, " rows"]  # with that of every copy moved to its first row


class SufficientStatistics(NamedTuple):
    """What a fit needs of the values y. A `level` is taken off them, to avoid cancellation."""

    rhs: Float[Array, " size"]  # ΨᵀWy, then XᵀWy
    square: Scalar  # yᵀWy
    level: Scalar
    count: Scalar  # of the readings in use, without copies
    rows: RowStatistics | None  # which a stream does not keep
    in_modes: Float[Array, " modes"] | None = None  # Vᵀ rhs, if `System.with_modes` has found it
    valid: Bool[AnyArray, ""] = np.array(True)  # or else other values stand in


def stand_in(count: int) -> Float[Array, " N"]:
    """Noise-like values in place of NaN, which would spoil the gradient of a whole batch."""
    return jnp.cos(np.arange(count) ** 2.0)


class Observations(eqx.Module):
    """All that the system needs of the data, except the values. A stream keeps no more than this.

    The covariates X enter less their `centre`, so that a large mean costs no digits.
    """

    gram: Float[AnyArray, "elements k k"]  # each element's block of ΨᵀWΨ
    count: Float[AnyArray, ""]  # of the rows in use; their weights have the mean 1
    active: Bool[AnyArray, " parts"]  # whether the readings fix the part's field
    centre: Float[AnyArray, " q"]
    border: Float[AnyArray, "dim q"]  # ΨᵀWX
    corner: Float[AnyArray, "q q"]  # XᵀWX

    @staticmethod
    def of_sums(
        gram: Float[AnyArray, "elements k k"],
        count: Float[AnyArray, ""],
        active: Bool[AnyArray, " parts"],
        dim: int,
    ) -> "Observations":
        return Observations(gram, count, active, np.zeros(0), np.zeros((dim, 0)), np.zeros((0, 0)))

    @property
    def points(self) -> "PointObservations":
        """The same, for uses that need single rows."""
        raise ValueError("a stream keeps no single readings, as cross-validation or residuals need")


class PointObservations(Observations):
    """Readings at points. Rows that only fill up the arrays have the weight 0."""

    design: Design
    weights: Float[Array, " rows"]
    covariates: Float[Array, "rows q"]  # as they were given

    @staticmethod
    def of(
        design: Design,
        weights: Float[Array, " rows"],
        covariates: Float[Array, "rows q"],
        active: Bool[AnyArray, " parts"],
        centred: bool,
    ) -> "PointObservations":
        used = weights > 0
        count = used.sum().astype(float)
        weights = jnp.where(used, weights, 0.0)
        weights *= count / jnp.where(count > 0, weights.sum(), 1.0)
        columns = jnp.where(used[:, None], covariates, 0.0)
        centre = stop_gradient(weights @ columns / count) * centred
        q = len(centre)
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
        )
        return blank.reweighted(weights)

    def reweighted(self, weights: Float[Array, " rows"]) -> "PointObservations":
        """With these weights as they are, which must be zero where the present ones are."""
        design = self.design
        columns = self.used_covariates
        weighted = weights[:, None] * columns
        border = jnp.zeros((design.dim, 0))
        if len(self.centre):
            border = jax.vmap(design.transpose, 1, 1)(weighted)
        return eqx.tree_at(
            lambda of: (of.gram, of.border, of.corner, of.weights),
            self,
            (design.gram(weights), border, columns.T @ weighted, weights),
        )

    def apply(self, unknowns: Float[Array, " size"]) -> Float[Array, " rows"]:
        """Ψc + Xβ, with the covariates centred."""
        field, beta = jnp.split(unknowns, [self.design.dim])
        change = self.design.apply(field)
        return change + (self.covariates - self.centre) @ beta if len(beta) else change

    def transpose(self, values: Float[Array, " rows"]) -> Float[Array, " size"]:
        return jnp.concatenate([self.design.transpose(values), values @ self.used_covariates])

    @property
    def points(self) -> "PointObservations":
        return self

    def first(self, count: int) -> "PointObservations":
        """Without the rows from `count` on, which must have no weight."""

        def by_row(of: PointObservations) -> list[object]:
            design = of.design
            arrays = (of.weights, of.covariates, design.element, design.local)
            return [each for each in (*arrays, design.scale, design.table) if each is not None]

        return eqx.tree_at(by_row, self, replace_fn=lambda rows: rows[:count])

    @property
    def used_covariates(self) -> Float[Array, "rows q"]:
        """Centred, and zero in the rows that are not in use, which may hold NaN."""
        return jnp.where(self.weights[:, None] > 0, self.covariates - self.centre, 0.0)

    def merged_weights(self, readings: Readings) -> Float[Array, " rows"]:
        if readings.first_copy is None:
            return self.weights
        return jnp.zeros_like(self.weights).at[readings.first_copy].add(self.weights)

    def statistics(self, readings: Readings) -> SufficientStatistics:
        readings = readings.padded(len(self.weights))
        used = self.weights > 0
        is_finite = jnp.isfinite(readings.values)
        values = jnp.where(is_finite, readings.values, stand_in(len(used)))
        # Measured from one of them, constant values leave exact zeros.
        pivot = stop_gradient(values[jnp.argmax(used)])
        offsets = jnp.where(used, values - pivot, 0.0)
        mean = stop_gradient(offsets @ self.weights / self.count)
        deviations = jnp.where(used, offsets - mean, 0.0)
        merged = self.merged_weights(readings)
        return SufficientStatistics(
            rhs=self.transpose(self.weights * deviations),
            square=deviations**2 @ self.weights,
            level=pivot + mean,
            count=(merged > 0).sum().astype(float),
            rows=RowStatistics(deviations, merged),
            valid=jnp.all(is_finite | ~used),
        )


class Rows(NamedTuple):
    """A table's rows, checked and located, but without the values."""

    sites: Sites
    weights: Float[AnyArray, " N"]
    covariates: Float[AnyArray, "N q"]  # the last of which is the baseline, if there is one
    offset: Float[AnyArray, " N"] | None = None
    members: Members | None = None  # if the readings are averages

    @staticmethod
    def none(d: int) -> "Rows":
        return Rows(Sites(np.zeros((0, d))), np.zeros(0), np.zeros((0, 0)))

    def padded(self, length: int) -> "Rows":
        sites = pad_rows(Sites(self.sites.parameters, self.sites.patch), length)
        numbers = pad_rows((self.weights, self.covariates), length, zeros=True)
        return Rows(sites, *numbers, members=self.members)

    @property
    def support(self) -> Points | Members:
        """Where the readings are taken."""
        return Points(self.sites) if self.members is None else self.members

    def design(self, basis: Basis, mesh: Devices | None = None) -> Design:
        return self.support.design(basis, len(self.sites), mesh)


def observe(
    basis: Basis, rows: Rows, free_trends: bool, extend: bool, mesh: Devices | None
) -> PointObservations:
    """If the penalty leaves trends free, each part's own points must fix them.

    With `extend`, the penalty links all parts, and the points of any will do.
    """
    design = rows.design(basis, mesh)
    weights = jnp.asarray(rows.weights)
    used = weights > 0
    d = rows.sites.parameters.shape[1]
    enough = used.sum(keepdims=True) >= fewest_points(d)
    if not free_trends:
        active = jnp.ones(basis.parts, bool)
    elif extend or (basis.parts == 1 and len(weights) > MANY_POINTS):
        active = jnp.repeat(enough, basis.parts)
    else:
        sites = rows.support.sites
        element = jnp.asarray(basis.find(sites.parameters, sites.patch))
        active = (
            Spread.of(basis, sites, element, jnp.asarray(rows.support.at_sites(used))).fixes_trends(
                d
            )
            & enough
        )
    if basis.parts > 1:
        weights = jnp.where(design.lies_on(take(active, basis.part)), weights, 0.0)
    covariates = jnp.asarray(rows.covariates)
    return replicated(PointObservations.of(design, weights, covariates, active, free_trends), mesh)
