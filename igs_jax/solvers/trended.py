"""Let any direct solver's field be a sum: c = w + Ua, with a penalty on w and one on a.

The inner penalty is P = R + B, where R acts on w alone, and B holds the whole field at boundaries.
The first of the columns U is the constant, which is free, and the others cost |a|². With a
eliminated, the penalty on c is P − RU (UᵀRU + D)⁻¹ UᵀR, where D = diag(0, 1, 1, ...).

That difference would cancel where the trend does all the work, so the factor never forms it. With
K = (G + λP)⁻¹, it uses A⁻¹ = K + V S⁻¹ Vᵀ, where V = λKRU and S = λD + Uᵀ(G + λB)V.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, Scalar
from ..runtime.linalg import cholesky, cholesky_logdet, cholesky_solve, solve_lower
from .base import Blocks, DirectSolver, Factor, Limit, Noise, Vectors

TrendColumns = Float[Array, "dim columns"]
Small = Float[Array, "columns columns"]


def _prior(count: int) -> np.ndarray:
    """D."""
    return np.diag(np.arange(count) > 0).astype(float)


def relief(columns: TrendColumns, pull: TrendColumns) -> TrendColumns:
    """The penalty on c is P less this times its transpose. `pull` is RU."""
    return solve_lower(cholesky(columns.T @ pull + _prior(pull.shape[1])), pull.T).T


class Trended(DirectSolver):
    inner: DirectSolver
    columns: TrendColumns  # U
    pull: TrendColumns  # RU
    edge_pull: TrendColumns | None  # BU
    data_pull: TrendColumns  # GU
    is_anchored: bool = eqx.field(static=True)  # whether B holds the constant

    def with_gram(self, blocks: Sequence[Blocks]) -> "Trended":
        inner = self.inner.with_gram(blocks)
        return dataclasses.replace(self, inner=inner, data_pull=inner.apply_gram(self.columns))

    def at(self, lam: Scalar) -> "TrendedFactor":
        factor = self.inner.at(lam)
        held = self.data_pull if self.edge_pull is None else self.data_pull + lam * self.edge_pull
        response = lam * factor.solve(self.pull)
        schur = lam * _prior(held.shape[1]) + held.T @ response
        return TrendedFactor(self, lam, factor, response, cholesky((schur + schur.T) / 2))

    def limit(self) -> Limit:
        """It is exact, since P is definite."""
        count = self.columns.shape[1]
        factor = self.inner.with_gram([]).at(jnp.ones(()))
        response = self.columns
        # A free constant is held by the data alone, however large λ is.
        level = 0.0 if self.is_anchored else self.columns[:, 0] @ self.data_pull[:, 0]
        schur = jnp.asarray(_prior(count)).at[0, 0].set(level)
        if self.edge_pull is not None:
            response = factor.solve(self.pull)
            schur += self.edge_pull.T @ response
        stiff = TrendedFactor(self, jnp.ones(()), factor, response, cholesky((schur + schur.T) / 2))
        return Limit(0 if self.is_anchored else 1, stiff.logdet(), stiff.solve)

    @property
    def noise_size(self) -> int:
        return self.inner.noise_size + self.columns.shape[1]

    def apply_gram(self, vectors: Vectors) -> Vectors:
        return self.inner.apply_gram(vectors)

    def apply_penalty(self, vectors: Vectors) -> Vectors:
        root = relief(self.columns, self.pull)
        return self.inner.apply_penalty(vectors) - root @ (root.T @ vectors)


class TrendedFactor(Factor):
    solver: Trended
    lam: Scalar
    inner: Factor
    response: TrendColumns  # V
    lower: Small  # Cholesky's factor of S

    @property
    def _root(self) -> TrendColumns:
        """The trend adds this times its transpose to K."""
        return solve_lower(self.lower, self.response.T).T

    def solve(self, rhs: Vectors) -> Vectors:
        weights = cholesky_solve(self.lower, self.response.T @ rhs)
        return self.inner.solve(rhs) + self.response @ weights

    def edf(self) -> Scalar:
        root = self._root
        return self.inner.edf() + jnp.sum(root * self.solver.apply_gram(root))

    def logdet(self) -> Scalar:
        solver = self.solver
        count = len(self.lower)
        eliminated = cholesky_logdet(cholesky(solver.columns.T @ solver.pull + _prior(count)))
        return (
            self.inner.logdet()
            + cholesky_logdet(self.lower)
            - eliminated
            - count * jnp.log(self.lam)
        )

    def entries(self, indices: Int[AnyArray, "blocks k"]) -> Float[Array, "blocks k k"]:
        rows = self._root[indices]
        return self.inner.entries(indices) + rows @ rows.swapaxes(1, 2)

    def sample(self, noise: Noise) -> Vectors:
        head, tail = jnp.split(noise, [self.solver.inner.noise_size])
        return self.inner.sample(head) + self._root @ tail
