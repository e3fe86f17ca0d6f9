"""What every solver offers for the matrix A(λ) = G + λR."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, Scalar, namespace

# XLA's older CPU code generator makes one kernel of a scatter only if its rows are this short.
NARROW = 20

Vectors = Float[Array, "dim *columns"]  # one vector, or several as columns
Noise = Float[Array, "noise_size *columns"]
Matrix = Float[Array, "dim dim"]


class Blocks(NamedTuple):
    """A matrix as a sum of small dense blocks, each on its own rows and columns."""

    indices: Int[AnyArray, "blocks k"]
    values: Float[AnyArray, "blocks k k"]


def add_rows(total: Any, indices: Int[AnyArray, "*shape"], rows: AnyArray) -> Any:
    """The total, with each of `rows` added at its index. It is NumPy's if they all are."""
    size = math.prod(total.shape[1:])
    if namespace(total, indices, rows) is np:  # `np.add.at` is many times slower.
        from scipy.sparse import csc_array

        ones = (np.ones(indices.size), indices.ravel(), np.arange(indices.size + 1))
        sums = csc_array(ones, (len(total), indices.size)) @ rows.reshape(-1, size)
        return total + sums.reshape(total.shape)
    width = max(each for each in range(1, NARROW + 1) if size % each == 0)
    targets = indices[..., None] * (size // width) + jnp.arange(size // width)
    pieces = total.reshape(-1, width).at[targets.ravel()]
    options: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return pieces.add(rows.reshape(-1, width), **options).reshape(total.shape)


def summed_rows(indices: Int[AnyArray, "*shape"], rows: AnyArray, length: int) -> Any:
    """An array of `length` rows, in which each of `rows` is added at its index."""
    total = namespace(indices, rows).zeros((length, *rows.shape[indices.ndim :]))
    return add_rows(total, indices, rows)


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


class ExactLimit(NamedTuple):
    """The limit of A(λ) as λ → ∞, in closed form."""

    nullity: int
    logdet: Scalar  # of `joint_logdet` − (size − nullity) log λ
    solve: Callable[[Vectors], Vectors]  # with R, for vectors in its range


class Factorisation(eqx.Module):
    """A(λ), factorised. Everything has derivatives of any order, and is NaN if A is singular."""

    @abc.abstractmethod
    def solve(self, rhs: Vectors) -> Vectors:
        """A⁻¹ rhs, for a vector or for columns."""

    def solve_data(self, rhs: Vectors, in_modes: Float[Array, " modes"] | None = None) -> Vectors:
        """Solve for a vector in the range of G. A spectrum can use its known `in_modes`."""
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

    def joint_logdet(self) -> Scalar:
        """The log determinant with a trend's coefficients among the unknowns.

        It differs from `logdet` by a term in R alone, which cancels in a likelihood.
        """
        return self.logdet()

    @abc.abstractmethod
    def entries(self, indices: Int[AnyArray, "blocks k"]) -> Float[Array, "blocks k k"]:
        """The blocks of A⁻¹ at rows of indices that G's own blocks have."""

    @abc.abstractmethod
    def sample(self, noise: Noise) -> Vectors:
        """Turn columns of white noise into columns with covariance A⁻¹."""


class Solver(eqx.Module):
    """The matrices G and R, with whatever can be factorised before λ is known."""

    @abc.abstractmethod
    def at(self, lam: Scalar) -> Factorisation: ...

    @abc.abstractmethod
    def apply_gram(self, vectors: Vectors) -> Vectors: ...

    @abc.abstractmethod
    def apply_penalty(self, vectors: Vectors) -> Vectors: ...

    @property
    @abc.abstractmethod
    def noise_size(self) -> int:
        """The length of the noise that a factor's `sample` takes."""

    def limit(self) -> ExactLimit | None:
        """The limit as λ → ∞, or None if it is not known in closed form."""
        return None


class DirectSolver(Solver):
    """A solver that factorises anew for each λ, and so loses nothing when G changes."""

    @abc.abstractmethod
    def with_gram(self, blocks: Sequence[Blocks]) -> "DirectSolver": ...

    @abc.abstractmethod
    def with_penalty(self, blocks: Sequence[Blocks]) -> "DirectSolver": ...
