"""A dense Cholesky factorisation for each λ: the cheapest way when R changes at every step."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, Scalar, with_standard_promotion
from ..runtime.linalg import cholesky, cholesky_logdet, cholesky_solve, solve_lower
from .base import Blocks, DirectSolver, Factorisation, Matrix, Vectors, dense_entries, dense_matrix


# Autodiff through the factorisation would be right too, but costs several times as many products.
@jax.custom_jvp
def known_inverse(matrix: Matrix, inverse: Matrix) -> Matrix:
    """Return `inverse`, with the derivatives of the inverse of `matrix`."""
    return inverse


@known_inverse.defjvp
@with_standard_promotion
def _known_inverse_jvp(
    primals: tuple[Matrix, Matrix], tangents: tuple[Matrix, Matrix]
) -> tuple[Matrix, Matrix]:
    inverse = known_inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def _inverse(matrix: Matrix, lower: Matrix) -> Matrix:
    inverse = cholesky_solve(jax.lax.stop_gradient(lower), jnp.eye(len(lower)))
    return known_inverse(matrix, inverse)


@jax.custom_jvp
def _logdet(matrix: Matrix, lower: Matrix) -> Scalar:
    return cholesky_logdet(lower)


@_logdet.defjvp
@with_standard_promotion
def _logdet_jvp(
    primals: tuple[Matrix, Matrix], tangents: tuple[Matrix, Matrix]
) -> tuple[Scalar, Scalar]:
    return _logdet(*primals), jnp.sum(_inverse(*primals) * tangents[0])


def sample(matrix: Matrix, noise: Vectors) -> Vectors:
    return solve_lower(cholesky(matrix), noise, transposed=True)


class CholeskyFactor(Factorisation):
    gram: Matrix
    matrix: Matrix
    lower: Matrix

    def solve(self, rhs: Vectors) -> Vectors:
        return jax.lax.custom_linear_solve(
            lambda x: self.matrix @ x,
            rhs,
            lambda _, b: cholesky_solve(self.lower, b),
            symmetric=True,
        )

    def edf(self) -> Scalar:
        return jnp.sum(_inverse(self.matrix, self.lower) * self.gram)

    def logdet(self) -> Scalar:
        return _logdet(self.matrix, self.lower)

    def entries(self, indices: Int[AnyArray, "blocks k"]) -> Float[Array, "blocks k k"]:
        return dense_entries(_inverse(self.matrix, self.lower), indices)

    def sample(self, noise: Vectors) -> Vectors:
        return sample(self.matrix, noise)


class Cholesky(DirectSolver):
    """A solver that holds G and R as dense matrices."""

    gram: Matrix
    penalty: Matrix

    def at(self, lam: Scalar) -> Factorisation:
        matrix = self.gram + lam * self.penalty
        return CholeskyFactor(self.gram, matrix, cholesky(jax.lax.stop_gradient(matrix)))

    def with_gram(self, blocks: Sequence[Blocks]) -> "Cholesky":
        return Cholesky(dense_matrix(blocks, len(self.gram)), self.penalty)

    def with_penalty(self, blocks: Sequence[Blocks]) -> "Cholesky":
        return Cholesky(self.gram, dense_matrix(blocks, len(self.gram)))

    @property
    def noise_size(self) -> int:
        return len(self.gram)

    def apply_gram(self, vectors: Vectors) -> Vectors:
        return self.gram @ vectors

    def apply_penalty(self, vectors: Vectors) -> Vectors:
        return self.penalty @ vectors
