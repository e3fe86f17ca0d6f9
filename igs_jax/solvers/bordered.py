"""Add a few dense, unpenalised unknowns to any solver, through their Schur complement."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, Scalar
from ..runtime.linalg import cholesky, cholesky_logdet, cholesky_solve
from .base import Factor, Limit, Noise, Solver, Vectors
from .cholesky import sample


class Bordered(Solver):
    """The Gram matrix [[G, border], [borderᵀ, corner]]. The new unknowns come last."""

    inner: Solver
    border: Float[Array, "inner q"]
    corner: Float[Array, "q q"]

    def at(self, lam: Scalar) -> "BorderedFactor":
        factor = self.inner.at(lam)
        response = factor.solve(self.border)
        return BorderedFactor(self, lam, factor, response, self.corner - self.border.T @ response)

    def limit(self) -> Limit | None:
        """The border is centred wherever the inner solver leaves the constant free."""
        if (inner := self.inner.limit()) is None:
            return None
        logdet = inner.logdet + cholesky_logdet(cholesky(self.corner))

        def solve(rhs: Vectors) -> Vectors:
            head, tail = jnp.split(rhs, [len(self.border)])
            return jnp.concatenate([inner.solve(head), 0 * tail])

        return Limit(inner.nullity + len(self.corner), logdet, solve)

    @property
    def noise_size(self) -> int:
        return self.inner.noise_size + len(self.corner)

    def apply_gram(self, vectors: Vectors) -> Vectors:
        head, tail = jnp.split(vectors, [len(self.border)])
        return jnp.concatenate(
            [
                self.inner.apply_gram(head) + self.border @ tail,
                self.border.T @ head + self.corner @ tail,
            ]
        )

    def apply_penalty(self, vectors: Vectors) -> Vectors:
        head, tail = jnp.split(vectors, [len(self.border)])
        return jnp.concatenate([self.inner.apply_penalty(head), 0 * tail])


class BorderedFactor(Factor):
    solver: Bordered
    lam: Scalar
    inner: Factor
    response: Float[Array, "inner q"]  # A⁻¹ border
    schur: Float[Array, "q q"]

    def _divide(self, rhs: Vectors) -> Vectors:
        return cholesky_solve(cholesky(self.schur), rhs)

    def solve(self, rhs: Vectors) -> Vectors:
        head, tail = jnp.split(rhs, [len(self.response)])
        tail = self._divide(tail - self.response.T @ head)
        return jnp.concatenate([self.inner.solve(head) - self.response @ tail, tail])

    def edf(self) -> Scalar:
        lost = self.lam * self.response.T @ self.solver.inner.apply_penalty(self.response)
        return self.inner.edf() + len(self.schur) - jnp.trace(self._divide(lost))

    def logdet(self) -> Scalar:
        return self.inner.logdet() + cholesky_logdet(cholesky(self.schur))

    def entries(self, indices: Int[AnyArray, "blocks k"]) -> Float[Array, "blocks k k"]:
        scaled = self._divide(self.response.T).T
        return self.inner.entries(indices) + self.response[indices] @ scaled[indices].swapaxes(1, 2)

    def sample(self, noise: Noise) -> Vectors:
        head, tail = jnp.split(noise, [self.solver.inner.noise_size])
        tail = sample(self.schur, tail)
        return jnp.concatenate([self.inner.sample(head) - self.response @ tail, tail])
