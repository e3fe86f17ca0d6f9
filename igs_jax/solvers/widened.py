"""Add a low-rank term to any solver's inverse, for readings that are themselves uncertain."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, Scalar
from .base import Factor, Noise, Solver, Vectors


class Widened(Solver):
    """Its factor gives A⁻¹ + root @ rootᵀ. That is a covariance, and serves no fit."""

    inner: Solver
    root: Float[Array, "size k"]

    def at(self, lam: Scalar) -> "WidenedFactor":
        return WidenedFactor(self.inner.at(lam), self.root)

    @property
    def noise_size(self) -> int:
        return self.inner.noise_size + self.root.shape[1]

    def apply_gram(self, vectors: Vectors) -> Vectors:
        return self.inner.apply_gram(vectors)

    def apply_penalty(self, vectors: Vectors) -> Vectors:
        return self.inner.apply_penalty(vectors)


class WidenedFactor(Factor):
    inner: Factor
    root: Float[Array, "size k"]

    def solve(self, rhs: Vectors) -> Vectors:
        return self.inner.solve(rhs) + self.root @ (self.root.T @ rhs)

    def edf(self) -> Scalar:
        return self.inner.edf()

    def logdet(self) -> Scalar:
        return self.inner.logdet()

    def entries(self, indices: Int[AnyArray, "blocks k"]) -> Float[Array, "blocks k k"]:
        rows = self.root[indices]
        return self.inner.entries(indices) + rows @ rows.swapaxes(1, 2)

    def sample(self, noise: Noise) -> Vectors:
        head, tail = jnp.split(noise, [len(noise) - self.root.shape[1]])
        return self.inner.sample(head) + self.root @ tail
