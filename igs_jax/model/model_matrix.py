"""The model matrix X of the covariates, whose indicator columns are sparse."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, host_namespace, with_column
from ..spaces.design import Design

# In `ModelMatrix.indicators`, these are counted from the width.
NO_COLUMN = 0  # for a factor's first label, or a label that is new
UNKNOWN = 1  # for a missing label, which only a row of no weight may have


class ModelMatrix(eqx.Module):
    """X less its `means`. A term of labels puts a single 1 in each row, so only its place is kept.

    The dense columns have had their means taken off. For all others each product does that.
    """

    dense: Float[AnyArray, "N dense"]
    indicators: Int[AnyArray, "N label_terms"] | None
    means: Float[AnyArray, " q"] | None  # None stands for zeros, and leaves only rows to pad.
    places: tuple[int, ...] = eqx.field(static=True)  # of the dense columns, among all
    width: int = eqx.field(static=True)

    @staticmethod
    def zeros(rows: int, width: int = 0) -> "ModelMatrix":
        return ModelMatrix(np.zeros((rows, 0)), None, None, (), width)

    @property
    def is_dense(self) -> bool:
        return len(self.places) == self.width

    @property
    def _places(self) -> Int[np.ndarray, " dense"]:
        return np.array(self.places, int)

    @property
    def _shift(self) -> Float[AnyArray, " q"]:
        """The means that are still to be taken off."""
        is_left = ~np.isin(np.arange(self.width), self._places)
        return np.zeros(self.width) if self.means is None else self.means * is_left

    @property
    def keys(self) -> Float[AnyArray, "N keys"]:
        """Numbers that are equal for equal rows."""
        if self.indicators is None:
            return self.dense
        return host_namespace(self).column_stack([self.dense, self.indicators])

    def with_rows(self, change: Callable[[Any], Any]) -> "ModelMatrix":
        """The matrix after a change to each array that has one entry for each row."""
        dense, indicators = jax.tree.map(change, (self.dense, self.indicators))
        return dataclasses.replace(self, dense=dense, indicators=indicators)

    def with_column(self, column: Float[AnyArray, " N"]) -> "ModelMatrix":
        indicators, means = self.indicators, self.means
        if indicators is not None:
            indicators = indicators + (indicators >= self.width).astype(np.int32)
        if means is not None:
            means = host_namespace(means).append(means, 0.0)
        dense, places = with_column(self.dense, column), (*self.places, self.width)
        return ModelMatrix(dense, indicators, means, places, self.width + 1)

    def without_last_column(self) -> "ModelMatrix":
        """The inverse of `with_column`."""
        indicators, means = self.indicators, self.means
        if indicators is not None:
            indicators = indicators - (indicators >= self.width).astype(np.int32)
        means = None if means is None else means[:-1]
        return ModelMatrix(self.dense[:, :-1], indicators, means, self.places[:-1], self.width - 1)

    def less(self, centre: Float[AnyArray, " q"]) -> "ModelMatrix":
        """The matrix with this taken off every row."""
        if not self.width:
            return self
        means = centre if self.means is None else self.means + centre
        return dataclasses.replace(self, dense=self.dense - centre[self._places], means=means)

    def finite_outside(self, used: Bool[AnyArray, " N"]) -> "ModelMatrix":
        """The matrix without the NaN that rows of no weight may hold."""
        return dataclasses.replace(self, dense=jnp.where(used[:, None], self.dense, 0.0))

    def apply(self, beta: Float[AnyArray, " q"]) -> Float[Array, " N"]:
        """The product Xβ."""
        beta = jnp.asarray(beta)
        if self.is_dense:
            return jnp.dot(self.dense, beta)
        product = jnp.dot(self.dense, beta[self._places]) - self._shift @ beta
        if self.indicators is None:
            return product
        return product + jnp.append(beta, np.array([0.0, np.nan]))[self.indicators].sum(axis=1)

    def _summed(self, rows: Float[Array, "N *columns"]) -> Float[Array, "q *columns"]:
        """Xᵀ times some columns, before the shift."""
        total = jnp.zeros((self.width, *rows.shape[1:])).at[self._places].set(self.dense.T @ rows)
        for column in () if self.indicators is None else self.indicators.T:
            total = total.at[column].add(rows, mode="drop")
        return total

    def transpose(self, values: Float[Array, " N"]) -> Float[Array, " q"]:
        """The product Xᵀy."""
        if self.is_dense:
            return values @ self.dense
        return self._summed(values) - values.sum() * self._shift

    def gram_blocks(
        self, design: Design, weights: Float[Array, " N"]
    ) -> tuple[Float[Array, "dim q"], Float[Array, "q q"]]:
        """ΨᵀWX and XᵀWX."""
        weighted = weights[:, None] * self.dense
        of_dense = jnp.zeros((design.dim, 0))
        if self.places:
            of_dense = jax.vmap(design.transpose, 1, 1)(weighted)
        if self.is_dense:
            return of_dense, jnp.dot(self.dense.T, weighted)

        border = jnp.zeros((design.dim, self.width)).at[:, self._places].set(of_dense)
        with_dense = self._summed(weighted)
        corner = jnp.zeros((self.width, self.width)).at[:, self._places].set(with_dense)
        corner = corner.at[self._places].set(with_dense.T)
        if (indicators := self.indicators) is not None:
            border += design.transpose_by_group(weights, indicators, self.width)
            pairs = (indicators[:, :, None], indicators[:, None])
            corner = corner.at[pairs].add(weights[:, None, None], mode="drop")
        shift = jnp.asarray(self._shift)
        shifted = jnp.outer(self._summed(weights) - weights.sum() * shift / 2, shift)
        return border - jnp.outer(design.transpose(weights), shift), corner - shifted - shifted.T

    def toarray(self) -> Float[AnyArray, "N q"]:
        """X itself, for the few uses where N x q numbers are cheap."""
        if self.is_dense:
            return self.dense
        xp = host_namespace(self)
        table = self.dense @ (self._places[:, None] == np.arange(self.width)) - self._shift
        if self.indicators is None:
            return table
        return table + xp.sum(self.indicators[:, :, None] == np.arange(self.width), axis=1)
