"""What a prediction is asked for: sites, covariates, and any labels that the fit has not seen."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, select
from ..geometry.sites import Sites
from ..geometry.splines import take
from ..model.model_matrix import ModelMatrix
from ..spaces.basis import Basis
from ..spaces.design import Design, Places
from .functionals import PointValues


class NewLabels(NamedTuple):
    """The random effects of new labels, which are independent of the fit and of each other."""

    std: Float[AnyArray, "n terms"]  # 0 where the label is known
    label: Int[AnyArray, "n terms"]  # Rows with one new label have one number, from 0 to n − 1.

    @property
    def variance(self) -> Float[Array, " n"]:
        return (jnp.asarray(self.std) ** 2).sum(axis=1)

    @property
    def covariance(self) -> Float[Array, "n n"]:
        is_shared = self.label[:, None] == self.label
        return (jnp.asarray(self.std)[:, None] * self.std * is_shared).sum(axis=2)

    def variance_of_sum(self, weights: Float[Array, " n"]) -> Float[Array, ""]:
        count, terms = self.label.shape
        by_label = jnp.zeros((count, terms)).at[self.label % count, jnp.arange(terms)]
        return (by_label.add(weights[:, None] * self.std) ** 2).sum()

    def draw(self, key: Array) -> Float[Array, " n"]:
        scores = jax.random.normal(key, self.label.shape)
        return (self.std * jnp.take_along_axis(scores, self.label % len(scores), axis=0)).sum(
            axis=1
        )


class Query(NamedTuple):
    """The places and covariates at which a prediction is asked for, row by row."""

    sites: Sites
    covariates: ModelMatrix  # without its `means`, which `FittedField` holds
    new_labels: NewLabels | None = None
    places: Places | None = None  # of the sites, if they are known already

    @staticmethod
    def of(sites: Sites, covariates: ModelMatrix, new_labels: NewLabels | None = None) -> "Query":
        rows = dataclasses.replace(covariates, means=None)
        return Query(Sites(sites.parameters, sites.patch), rows, new_labels)


class FittedField(NamedTuple):
    """All that a prediction needs, which is far less than the posterior."""

    basis: Basis
    active: Bool[AnyArray, " parts"]
    coefficients: Float[Array, " dim"]
    beta: Float[Array, " q"]
    means: Float[AnyArray, " q"] | None  # of the covariates' columns

    def at(self, query: Query) -> PointValues:
        covariates = query.covariates
        if covariates.indicators is not None:
            covariates = dataclasses.replace(covariates, means=self.means)
        return PointValues(Design(self.basis, query.sites, places=query.places), covariates)

    def where_fitted(self, element: Int[AnyArray, " n"], rows: Array) -> Array:
        if self.basis.parts == 1:
            return rows
        return select(take(self.active, self.basis.part_of(element)), rows, jnp.nan * rows)
