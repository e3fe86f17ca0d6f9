"""The rows of a table, located on the geometry."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import AnyArray, first_index, is_traced
from .._errors import RowError
from ..geometry.sites import Sites
from ..runtime.padding import pad_rows
from ..runtime.sharding import Devices
from ..spaces.averages import Members, Points
from ..spaces.basis import Basis
from ..spaces.design import Design
from .additive import Terms
from .families import Family
from .model_matrix import ModelMatrix
from .status import ALLOWED, NO_FAULT, Fault, Status, first_fault
from .terms import WeightLayout


class Data(NamedTuple):
    """A table's rows, checked and located, but without the values."""

    sites: Sites
    weights: Float[AnyArray, " N"]
    covariates: ModelMatrix  # the last of which is the baseline, if there is one
    offset: Float[AnyArray, " N"] | None = None
    members: Members | None = None  # if the readings are averages
    fault: Fault = NO_FAULT
    # A row with no weight need not lie on the surface. Only the choice of knots uses this mask.
    is_on_surface: Bool[AnyArray, " sites"] | None = None
    terms: Terms | None = None  # whose columns the covariates are

    @staticmethod
    def empty(d: int) -> "Data":
        return Data(Sites(np.zeros((0, d))), np.zeros(0), ModelMatrix.zeros(0))

    @property
    def support(self) -> Points | Members:
        """Where the readings are taken."""
        return Points(self.sites) if self.members is None else self.members

    @property
    def offset_or_zeros(self) -> Float[AnyArray, " N"]:
        return np.zeros(len(self.weights)) if self.offset is None else self.offset

    @property
    def term_layout(self) -> WeightLayout:
        return WeightLayout.of([] if self.terms is None else self.terms.weighted)

    def used_sites(self) -> Sites:
        data = jax.device_get(self)
        return data.support.sites[data.support.at_sites(data.weights > 0)]

    def padded(self, length: int) -> "Data":
        sites = pad_rows(Sites(self.sites.parameters, self.sites.patch), length)
        covariates = self.covariates.with_rows(lambda rows: pad_rows(rows, length, zeros=True))
        weights = pad_rows(self.weights, length, zeros=True)
        return Data(sites, weights, covariates, members=self.members)

    def design(self, basis: Basis, mesh: Devices | None = None) -> Design:
        return self.support.design(basis, len(self.sites), mesh)


def checked_for_family(
    family: Family, values: Float[AnyArray, " N"], data: Data
) -> tuple[Float[AnyArray, " N"], Fault]:
    """Refuse values that the family does not allow.

    Traced ones cannot be refused. They become a fault, and other values stand in for them.
    """
    used, is_allowed = data.weights > 0, family.allows(values)
    if not is_traced(values, used, is_allowed):
        if (bad := np.asarray(used) & ~np.asarray(is_allowed)).any():
            row, name = first_index(bad), type(family).__name__
            fault = f"is {values[row]:g}, which the family {name} does not allow: {ALLOWED}"
            raise RowError("the value", row, fault)
        return values, data.fault
    is_finite = jnp.isfinite(values)
    faults = {
        Status.BAD_VALUES: (used & ~is_finite).any(),
        Status.OUT_OF_RANGE: (used & ~jnp.asarray(is_allowed)).any(),
    }
    usable = jnp.where(is_finite & is_allowed, values, family.mean(placeholder_values(len(values))))
    return usable, first_fault(data.fault, faults)


def placeholder_values(count: int) -> Float[Array, " N"]:
    """Noise-like values in place of NaN, which would spoil the gradient of a whole batch."""
    return jnp.cos(np.arange(count) ** 2.0)
