"""A dense Cholesky factorisation for each λ: the cheapest way when R changes at every step."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

from .._arrays import Tensor
from .base import Factor, Solver, dense_entries


def cholesky(matrix: Tensor) -> Tensor:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


# Autodiff through the factorisation would be right too, but costs several times as many products.
@jax.custom_jvp
def known_inverse(matrix: Tensor, inverse: Tensor) -> Tensor:
    """`inverse`, with the derivatives of the inverse of `matrix`."""
    return inverse


@known_inverse.defjvp
def _known_inverse_jvp(primals: tuple[Tensor, ...], tangents: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    inverse = known_inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def _inverse(matrix: Tensor, lower: Tensor) -> Tensor:
    root = solve_triangular(jax.lax.stop_gradient(lower), jnp.eye(len(lower)), lower=True)
    return known_inverse(matrix, root.T @ root)


@jax.custom_jvp
def _logdet(matrix: Tensor, lower: Tensor) -> Tensor:
    return 2 * jnp.log(jnp.diagonal(lower)).sum()


@_logdet.defjvp
def _logdet_jvp(primals: tuple[Tensor, ...], tangents: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    return _logdet(*primals), jnp.sum(_inverse(*primals) * tangents[0])


def colour(matrix: Tensor, noise: Tensor) -> Tensor:
    return solve_triangular(cholesky(matrix), noise, lower=True, trans=1)


class CholeskyFactor(Factor):
    gram: Tensor
    matrix: Tensor
    lower: Tensor

    def solve(self, right: Tensor) -> Tensor:
        return jax.lax.custom_linear_solve(
            lambda x: self.matrix @ x, right, lambda _, b: cho_solve((self.lower, True), b), symmetric=True
        )

    def edf(self) -> Tensor:
        return jnp.sum(_inverse(self.matrix, self.lower) * self.gram)

    def logdet(self) -> Tensor:
        return _logdet(self.matrix, self.lower)

    def entries(self, indices: Tensor) -> Tensor:
        return dense_entries(_inverse(self.matrix, self.lower), indices)

    def colour(self, noise: Tensor) -> Tensor:
        return colour(self.matrix, noise)


class Cholesky(Solver):
    gram: Tensor
    penalty: Tensor

    def at(self, lam: Tensor) -> Factor:
        matrix = self.gram + lam * self.penalty
        return CholeskyFactor(self.gram, matrix, cholesky(jax.lax.stop_gradient(matrix)))

    def apply_gram(self, vectors: Tensor) -> Tensor:
        return self.gram @ vectors

    def apply_penalty(self, vectors: Tensor) -> Tensor:
        return self.penalty @ vectors
