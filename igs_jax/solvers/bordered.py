"""Add a few dense, unpenalised unknowns to any solver, through their Schur complement."""

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from .._arrays import Tensor
from .base import Factor, Solver
from .cholesky import colour


class Bordered(Solver):
    """The Gram matrix [[G, border], [borderᵀ, corner]]. The new unknowns come last."""

    inner: Solver
    border: Tensor
    corner: Tensor

    def at(self, lam: Tensor) -> "BorderedFactor":
        factor = self.inner.at(lam)
        response = factor.solve(self.border)
        return BorderedFactor(self, lam, factor, response, self.corner - self.border.T @ response)

    def apply_gram(self, vectors: Tensor) -> Tensor:
        head, tail = jnp.split(vectors, [len(self.border)])
        return jnp.concatenate(
            [self.inner.apply_gram(head) + self.border @ tail, self.border.T @ head + self.corner @ tail]
        )

    def apply_penalty(self, vectors: Tensor) -> Tensor:
        head, tail = jnp.split(vectors, [len(self.border)])
        return jnp.concatenate([self.inner.apply_penalty(head), 0 * tail])


class BorderedFactor(Factor):
    solver: Bordered
    lam: Tensor
    inner: Factor
    response: Tensor  # A⁻¹ border
    schur: Tensor

    def _divide(self, right: Tensor) -> Tensor:
        return cho_solve((jnp.linalg.cholesky(self.schur), True), right)

    def solve(self, right: Tensor) -> Tensor:
        head, tail = jnp.split(right, [len(self.response)])
        tail = self._divide(tail - self.response.T @ head)
        return jnp.concatenate([self.inner.solve(head) - self.response @ tail, tail])

    def edf(self) -> Tensor:
        lost = self.lam * self.response.T @ self.solver.inner.apply_penalty(self.response)
        return self.inner.edf() + len(self.schur) - jnp.trace(self._divide(lost))

    def logdet(self) -> Tensor:
        return self.inner.logdet() + 2 * jnp.log(jnp.diagonal(jnp.linalg.cholesky(self.schur))).sum()

    def entries(self, indices: Tensor) -> Tensor:
        scaled = self._divide(self.response.T).T
        return self.inner.entries(indices) + self.response[indices] @ scaled[indices].swapaxes(1, 2)

    def colour(self, noise: Tensor) -> Tensor:
        head, tail = jnp.split(noise, [len(self.response)])
        tail = colour(self.schur, tail)
        return jnp.concatenate([self.inner.colour(head) - self.response @ tail, tail])
