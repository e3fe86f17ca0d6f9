"""What every solver offers for the matrix A(λ) = G + λR."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp

from .._arrays import Tensor

Blocks = Sequence[tuple[Tensor, Tensor]]  # Each is (indices (B, k), values (B, k, k)); the matrix is their sum.


def dense_matrix(blocks: Blocks, dim: int) -> Tensor:
    matrix = jnp.zeros((dim, dim))
    for indices, values in blocks:
        matrix = matrix.at[indices[:, :, None], indices[:, None, :]].add(values, mode="promise_in_bounds")
    return matrix


def dense_entries(matrix: Tensor, indices: Tensor) -> Tensor:
    return matrix.at[indices[:, :, None], indices[:, None, :]].get(mode="promise_in_bounds")


class Factor(eqx.Module):
    """A(λ), factorised. Everything has derivatives of any order, and is NaN if A is singular."""

    @abc.abstractmethod
    def solve(self, right: Tensor) -> Tensor:
        """A⁻¹ right, for a vector or for columns."""

    def solve_data(self, right: Tensor) -> Tensor:
        """`solve`, for a vector in the range of G."""
        return self.solve(right)

    def quadratic(self, rows: Tensor) -> Tensor:
        """The diagonal of rows A⁻¹ rowsᵀ."""
        return (rows * self.solve(rows.T).T).sum(axis=1)

    @abc.abstractmethod
    def edf(self) -> Tensor:
        """tr(A⁻¹G)."""

    @abc.abstractmethod
    def logdet(self) -> Tensor:
        """log det A."""

    @abc.abstractmethod
    def entries(self, indices: Tensor) -> Tensor:
        """The blocks of A⁻¹ at rows of indices that G's own blocks have."""

    @abc.abstractmethod
    def colour(self, noise: Tensor) -> Tensor:
        """Turn columns of white noise into columns with covariance A⁻¹."""


class Solver(eqx.Module):
    """G and R, with whatever can be done before λ is known."""

    @abc.abstractmethod
    def at(self, lam: Tensor) -> Factor: ...

    @abc.abstractmethod
    def apply_gram(self, vectors: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def apply_penalty(self, vectors: Tensor) -> Tensor: ...
