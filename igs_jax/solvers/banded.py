"""A block-tridiagonal Cholesky factorisation, for bases too large for dense algebra.

The trace and the variances need only the entries of A⁻¹ inside the band. Takahashi's recurrence
gives exactly those, at about the cost of the factorisation.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, Scalar, with_standard_promotion
from ..runtime import loops
from ..runtime.linalg import cholesky, cholesky_logdet, solve_lower
from .base import Blocks, DirectSolver, Factorisation, Vectors
from .ordering import Band

Block = Float[Array, "size size"]
Packed = Float[Array, "count size columns"]


class BandMatrix(eqx.Module):
    """A symmetric matrix. `below[i]` is the block under `diagonal[i]`, and the last one is zero."""

    diagonal: Float[Array, "*count size size"]
    below: Float[Array, "*count size size"]

    @staticmethod
    def of(blocks: Sequence[Blocks], band: Band, padding: float) -> "BandMatrix":
        """Sum the blocks into a band. `padding` is the diagonal of the unknowns that pad it."""
        count, size = band.count, band.size
        flat = jnp.zeros(2 * count * size**2)
        for indices, values in blocks:
            block, place = jnp.divmod(band.position[indices].astype(int), size)
            step = block[:, :, None] - block[:, None, :]
            # What lies above the diagonal blocks goes past the end, and is dropped.
            layer = jnp.where(step < 0, 2, step) * count + block[:, None, :]
            targets = (layer * size + place[:, :, None]) * size + place[:, None, :]
            flat = flat.at[targets].add(values, mode="drop", wrap_negative_indices=False)
        diagonal, below = flat.reshape(2, count, size, size)
        if padding:
            is_spare = jnp.arange(count * size).reshape(count, size, 1) >= len(band.position)
            diagonal += padding * is_spare * jnp.eye(size)
        return BandMatrix(diagonal, below)

    def __matmul__(self, vectors: Packed) -> Packed:
        after = jnp.einsum("bji,bjc->bic", self.below, jnp.roll(vectors, -1, axis=0))
        return self.diagonal @ vectors + jnp.roll(self.below @ vectors, 1, axis=0) + after


def _transposed(block: Block) -> Block:
    """A copy of the transpose. XLA's CPU products are far slower if they transpose as they go."""
    return jax.lax.optimization_barrier(block.T)


def _permuted(rows: Vectors, order: Int[AnyArray, " n"], inverse: Int[AnyArray, " n"]) -> Vectors:
    """Permute the rows. Posed as a solve, the transpose is a gather too, and no slow scatter."""

    def gather(index: AnyArray) -> Callable[..., Vectors]:
        return lambda *last: last[-1].at[index].get(mode="promise_in_bounds")

    return jax.lax.custom_linear_solve(gather(inverse), rows, gather(order), gather(inverse))


class Banded(DirectSolver):
    """A solver that holds G and R as block-tridiagonal matrices."""

    gram: BandMatrix
    penalty: BandMatrix
    band: Band

    @staticmethod
    def of(gram: Sequence[Blocks], penalty: Sequence[Blocks], band: Band) -> "Banded":
        return Banded(BandMatrix.of(gram, band, 1.0), BandMatrix.of(penalty, band, 0.0), band)

    def with_gram(self, blocks: Sequence[Blocks]) -> "Banded":
        return Banded(BandMatrix.of(blocks, self.band, 1.0), self.penalty, self.band)

    def with_penalty(self, blocks: Sequence[Blocks]) -> "Banded":
        return Banded(self.gram, BandMatrix.of(blocks, self.band, 0.0), self.band)

    def pack(self, vectors: Vectors) -> Packed:
        band = self.band
        columns = vectors.reshape(len(vectors), -1)
        ordered = _permuted(columns, band.order, band.position)
        padded = jnp.pad(ordered, ((0, band.count * band.size - len(vectors)), (0, 0)))
        return padded.reshape(band.count, band.size, -1)

    def unpack(self, packed: Packed, like: Vectors) -> Vectors:
        columns = packed.reshape(-1, packed.shape[-1])[: len(like)]
        return _permuted(columns, self.band.position, self.band.order).reshape(like.shape)

    @property
    def noise_size(self) -> int:
        return len(self.band.position)

    def apply_gram(self, vectors: Vectors) -> Vectors:
        return self.unpack(self.gram @ self.pack(vectors), vectors)

    def apply_penalty(self, vectors: Vectors) -> Vectors:
        return self.unpack(self.penalty @ self.pack(vectors), vectors)

    def at(self, lam: Scalar) -> Factorisation:
        def eliminate(update: Block, rows: tuple[BandMatrix, BandMatrix]) -> tuple[Block, _Lower]:
            gram, penalty = rows
            lower = cholesky(gram.diagonal + lam * penalty.diagonal - update)
            below = gram.below + lam * penalty.below
            half = solve_lower(lower, below.T)
            link = _transposed(half)
            return link @ half, _Lower(lower, link)

        start = jnp.zeros(self.gram.diagonal.shape[1:]) * lam
        _, lower = loops.scan(eliminate, start, (self.gram, self.penalty))
        return BandedFactor(self, lam, lower)


class _Lower(NamedTuple):
    """The factor L of A = LLᵀ, or one block column of it."""

    diagonal: Float[Array, "*count size size"]
    link: Float[Array, "*count size size"]  # the block below it

    def backward(self, packed: Packed) -> Packed:
        def step(later: Array, rows: tuple[_Lower, Array]) -> tuple[Array, Array]:
            column, rhs = rows
            solution = solve_lower(column.diagonal, rhs - column.link.T @ later, transposed=True)
            return solution, solution

        return loops.scan(step, jnp.zeros_like(packed[0]), (self, packed), reverse=True)[1]

    def forward(self, packed: Packed) -> Packed:
        def step(earlier: Array, rows: tuple[_Lower, Array]) -> tuple[Array, Array]:
            column, rhs = rows
            solution = solve_lower(column.diagonal, rhs - earlier)
            return column.link @ solution, solution

        return loops.scan(step, jnp.zeros_like(packed[0]), (self, packed))[1]

    def inverse_column(self, later: Block) -> BandMatrix:
        """One block column of A⁻¹, from its next diagonal block."""
        root = solve_lower(self.diagonal, jnp.eye(len(later)))
        multiplier = self.link @ root
        below = -later @ multiplier
        return BandMatrix(_transposed(root) @ root - _transposed(multiplier) @ below, below)

    def selected_inverse(self) -> BandMatrix:
        """The entries of A⁻¹ inside the band, by Takahashi's recurrence."""

        def step(later: Block, column: _Lower) -> tuple[Block, BandMatrix]:
            inverse = column.inverse_column(later)
            return inverse.diagonal, inverse

        return loops.scan(step, jnp.zeros_like(self.diagonal[0]), self, reverse=True)[1]


def _trace_of_product(first: BandMatrix, second: BandMatrix) -> Scalar:
    return jnp.sum(first.diagonal * second.diagonal + 2 * first.below * second.below)


# d log det A = tr(A⁻¹ dA), which costs far less than autodiff through the factorisation.
@jax.custom_jvp
def _logdet(matrix: BandMatrix, lower: _Lower) -> Scalar:
    return cholesky_logdet(lower.diagonal)


@_logdet.defjvp
@with_standard_promotion
def _logdet_jvp(
    primals: tuple[BandMatrix, _Lower], tangents: tuple[BandMatrix, _Lower]
) -> tuple[Scalar, Scalar]:
    matrix, lower = primals
    return _logdet(matrix, lower), _trace_of_product(lower.selected_inverse(), tangents[0])


class BandedFactor(Factorisation):
    solver: Banded
    lam: Scalar
    lower: _Lower

    @property
    def _matrix(self) -> BandMatrix:
        return jax.tree.map(lambda g, r: g + self.lam * r, self.solver.gram, self.solver.penalty)

    def solve(self, rhs: Vectors) -> Vectors:
        solver, matrix = self.solver, self._matrix
        lower = jax.lax.stop_gradient(self.lower)
        solution = jax.lax.custom_linear_solve(
            lambda x: matrix @ x,
            solver.pack(rhs),
            lambda _, packed: lower.backward(lower.forward(packed)),
            symmetric=True,
        )
        return solver.unpack(solution, rhs)

    def edf(self) -> Scalar:
        # Summing as it goes, this never holds the whole selected inverse.
        def step(later: Block, rows: tuple[_Lower, BandMatrix]) -> tuple[Block, Scalar]:
            column, gram = rows
            inverse = column.inverse_column(later)
            return inverse.diagonal, _trace_of_product(inverse, gram)

        start = jnp.zeros_like(self.lower.diagonal[0])
        rows = (self.lower, self.solver.gram)
        _, traces = loops.scan(jax.checkpoint(step), start, rows, reverse=True)
        padding = self.lower.diagonal[..., 0].size - len(self.solver.band.position)
        return traces.sum() - padding

    def logdet(self) -> Scalar:
        return _logdet(self._matrix, self.lower)

    def entries(self, indices: Int[AnyArray, "blocks k"]) -> Float[Array, "blocks k k"]:
        inverse = self.lower.selected_inverse()
        position = self.solver.band.position[indices]
        size = self.lower.diagonal.shape[1]
        row_block, row = jnp.divmod(jnp.maximum(position[:, :, None], position[:, None, :]), size)
        block, column = jnp.divmod(jnp.minimum(position[:, :, None], position[:, None, :]), size)
        on_diagonal = inverse.diagonal[block, row, column]
        return jnp.where(row_block == block, on_diagonal, inverse.below[block, row, column])

    def sample(self, noise: Vectors) -> Vectors:
        return self.solver.unpack(self.lower.backward(self.solver.pack(noise)), noise)
