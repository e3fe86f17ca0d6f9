"""What every solver offers for the matrix A(λ) = G + λR."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, Scalar

Vectors = Float[Array, "dim *columns"]  # one vector, or several as columns
Noise = Float[Array, "noise_size *columns"]
Matrix = Float[Array, "dim dim"]


class Blocks(NamedTuple):
    """A matrix as a sum of small dense blocks, each on its own rows and columns."""

    indices: Int[AnyArray, "blocks k"]
    values: Float[AnyArray, "blocks k k"]


def dense_matrix(blocks: Sequence[Blocks], dim: int) -> Matrix:
    matrix = jnp.zeros((dim, dim))
    for indices, values in blocks:
        matrix = matrix.at[indices[:, :, None], indices[:, None, :]].add(
            values, mode="promise_in_bounds"
        )
    return matrix


def dense_entries(matrix: Matrix, indices: Int[AnyArray, "blocks k"]) -> Float[Array, "blocks k k"]:
    return matrix.at[indices[:, :, None], indices[:, None, :]].get(mode="promise_in_bounds")


def apply_blocks(blocks: Sequence[Blocks], columns: Float[Array, "dim k"]) -> Float[Array, "dim k"]:
    total = jnp.zeros_like(columns)
    for indices, values in blocks:
        total = total.at[indices].add(values @ columns[indices], mode="promise_in_bounds")
    return total


class Limit(NamedTuple):
    """A(λ) as λ → ∞."""

    nullity: int
    logdet: Scalar  # log det A − (size − nullity) log λ
    solve: Callable[[Vectors], Vectors]  # with R, for vectors in its range


class Factor(eqx.Module):
    """A(λ), factorised. Everything has derivatives of any order, and is NaN if A is singular."""

    @abc.abstractmethod
    def solve(self, rhs: Vectors) -> Vectors:
        """A⁻¹ rhs, for a vector or for columns."""

    def solve_data(self, rhs: Vectors, in_modes: Float[Array, " modes"] | None = None) -> Vectors:
        """`solve`, for a vector in the range of G. A spectrum can use its known `in_modes`."""
        return self.solve(rhs)

    def quadratic(self, rows: Float[Array, "n dim"]) -> Float[Array, " n"]:
        """The diagonal of rows A⁻¹ rowsᵀ."""
        return (rows * self.solve(rows.T).T).sum(axis=1)

    @abc.abstractmethod
    def edf(self) -> Scalar:
        """tr(A⁻¹G)."""

    @abc.abstractmethod
    def logdet(self) -> Scalar:
        """log det A."""

    @abc.abstractmethod
    def entries(self, indices: Int[AnyArray, "blocks k"]) -> Float[Array, "blocks k k"]:
        """The blocks of A⁻¹ at rows of indices that G's own blocks have."""

    @abc.abstractmethod
    def sample(self, noise: Noise) -> Vectors:
        """Turn columns of white noise into columns with covariance A⁻¹."""


class Solver(eqx.Module):
    """G and R, with whatever can be done before λ is known."""

    @abc.abstractmethod
    def at(self, lam: Scalar) -> Factor: ...

    @abc.abstractmethod
    def apply_gram(self, vectors: Vectors) -> Vectors: ...

    @abc.abstractmethod
    def apply_penalty(self, vectors: Vectors) -> Vectors: ...

    @property
    @abc.abstractmethod
    def noise_size(self) -> int:
        """The length of the noise that a factor's `sample` takes."""

    def limit(self) -> Limit | None:
        """None unless it is known exactly."""
        return None


class DirectSolver(Solver):
    """One that factorises anew for each λ, and so loses nothing when G changes."""

    @abc.abstractmethod
    def with_gram(self, blocks: Sequence[Blocks]) -> "DirectSolver": ...
