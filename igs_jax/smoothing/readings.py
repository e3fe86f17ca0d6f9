"""Where and how precisely the field was read: all that a fit needs of the data, except the values."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._arrays import Tensor
from .._implicit import frozen
from .._sharding import sharded_sum
from ..geometry.calculus import product, whitening
from ..geometry.sites import Sites
from ..geometry.splines import take
from ..spaces.basis import Basis
from ..spaces.design import CHUNK, Design

COLLINEAR = 2e-5  # Points this close to one curve, as a fraction of the geometry's size, fix no slope across it.


class Readings(eqx.Module):
    """A fit from a stream of chunks keeps the sums, and has None for what belongs to single rows."""

    design: Design | None
    weights: Tensor  # (N,) with mean 1 over the rows in use
    covariates: Tensor  # (N, q), less their `centre`, or None
    centre: Tensor  # (q,) or None
    gram: Tensor  # each element's block of ΨᵀWΨ
    count: Tensor  # of the rows in use
    active: Tensor  # (parts,) whether the readings fix the part's field

    @property
    def used_covariates(self) -> Tensor:
        return jnp.where(self.weights[:, None] > 0, self.covariates, 0.0)


class Spread(NamedTuple):
    """Sums over each part's points, which tell whether they fix its field."""

    moments: Tensor  # (parts, 4, 4) of (1, x, y, z)
    tangents: Tensor  # (parts, 3, 3) of the projectors on the tangent space

    @staticmethod
    def of(basis: Basis, sites: Sites, element: Tensor, used: Tensor) -> "Spread":
        chart = frozen(basis.chart)

        def add(total: Spread, rows: tuple[Tensor, ...]) -> Spread:
            parameters, patch, part, counted = rows
            frame = chart.frame(parameters, patch)
            place = jnp.concatenate([jnp.ones((len(patch), 1)), (frame.position - chart.origin) / chart.diagonal], 1)
            terms = Spread(
                place[:, :, None] * place[:, None, :], product(frame.tangents, frame.tangents.swapaxes(1, 2))
            )
            return jax.tree.map(lambda t, x: t.at[part].add(jnp.where(counted[:, None, None], x, 0)), total, terms)

        zero = Spread(jnp.zeros((basis.parts, 4, 4)), jnp.zeros((basis.parts, 3, 3)))
        return sharded_sum(
            add, zero, (frozen(sites.parameters), sites.patch, basis.part_of(element), used), CHUNK, None
        )

    def fixes(self, d: int) -> Tensor:
        """False where the points are too few, or lie in a plane that cuts squarely through the geometry."""
        count = self.moments[:, :1, :1]
        means, tangents = self.moments / jnp.maximum(count, 1), self.tangents / jnp.maximum(count, 1)
        covariance = means[:, 1:, 1:] - means[:, 1:, :1] * means[:, :1, 1:]
        margin = covariance / COLLINEAR**2 - 5 * (product(tangents, tangents) - 0.8 * np.eye(3))
        factor, _ = whitening(margin)
        definite = (factor * product(margin, factor)).sum(axis=1).min(axis=1) > 0.5
        return definite & (count[:, 0, 0] >= d + 2)


def observe(
    basis: Basis, sites: Sites, weights: Tensor, covariates: Tensor, plain: bool, mesh: Mesh | None
) -> Readings:
    """`plain` says that the penalty leaves trends free, so that each part's own points must fix them."""
    design, used = Design(basis, sites, mesh), weights > 0
    if not plain:
        active = jnp.ones(basis.parts, bool)
    elif basis.parts == 1 and len(weights) > 20_000:  # The factorisation will tell; this test would be slow.
        active = used.sum(keepdims=True) >= sites.parameters.shape[1] + 2
    else:
        active = Spread.of(basis, sites, design.element, used).fixes(sites.parameters.shape[1])
    if basis.parts > 1:
        used &= take(active, basis.part_of(design.element))
    weights, count = jnp.where(used, weights, 0.0), used.sum().astype(float)
    weights = weights * (count / jnp.where(count > 0, weights.sum(), 1.0))
    centre = None
    if covariates is not None:
        centre = frozen(weights @ jnp.where(used[:, None], covariates, 0.0) / count) * plain
        covariates = covariates - centre
    return Readings(design, weights, covariates, centre, design.gram(weights), count, active)
