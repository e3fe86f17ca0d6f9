"""A block-tridiagonal Cholesky factorisation, for bases too large for dense algebra.

The trace and the variances need only the entries of A⁻¹ inside the band. Takahashi's recurrence gives
exactly those, at about the cost of the factorisation.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from .._arrays import Tensor
from .base import Blocks, Factor, Solver
from .cholesky import cholesky
from .ordering import Band


class BandMatrix(eqx.Module):
    """A symmetric matrix. `below[i]` is the block under `diagonal[i]`, and the last one is zero."""

    diagonal: Tensor
    below: Tensor

    @staticmethod
    def of(blocks: Blocks, band: Band, padding: float) -> "BandMatrix":
        """`padding` is the diagonal of the unknowns that only fill up the last block."""
        spare = jnp.arange(band.size) >= len(band.position) - (band.count - 1) * band.size
        below = jnp.zeros((band.count, band.size, band.size))
        diagonal = below.at[-1].set(jnp.diag(padding * spare))
        for indices, values in blocks:
            block, place = jnp.divmod(band.position[indices], band.size)
            step, rows, columns = block[:, :, None] - block[:, None, :], place[:, :, None], place[:, None, :]
            diagonal = diagonal.at[block[:, None, :], rows, columns].add(values * (step == 0), mode="promise_in_bounds")
            below = below.at[block[:, None, :], rows, columns].add(values * (step == 1), mode="promise_in_bounds")
        return BandMatrix(diagonal, below)

    def __matmul__(self, vectors: Tensor) -> Tensor:
        after = jnp.einsum("bji,bjc->bic", self.below, jnp.roll(vectors, -1, axis=0))
        return self.diagonal @ vectors + jnp.roll(self.below @ vectors, 1, axis=0) + after


class Banded(Solver):
    gram: BandMatrix
    penalty: BandMatrix
    position: Tensor

    @staticmethod
    def of(gram: Blocks, penalty: Blocks, band: Band) -> "Banded":
        return Banded(BandMatrix.of(gram, band, 1.0), BandMatrix.of(penalty, band, 0.0), band.position)

    def pack(self, vectors: Tensor) -> Tensor:
        count, size, _ = self.gram.diagonal.shape
        columns = vectors.reshape(len(vectors), -1)
        packed = jnp.zeros((count * size, columns.shape[1])).at[self.position].set(columns, unique_indices=True)
        return packed.reshape(count, size, -1)

    def unpack(self, packed: Tensor, like: Tensor) -> Tensor:
        return packed.reshape(-1, packed.shape[-1])[self.position].reshape(like.shape)

    def apply_gram(self, vectors: Tensor) -> Tensor:
        return self.unpack(self.gram @ self.pack(vectors), vectors)

    def apply_penalty(self, vectors: Tensor) -> Tensor:
        return self.unpack(self.penalty @ self.pack(vectors), vectors)

    def at(self, lam: Tensor) -> Factor:
        def eliminate(update: Tensor, rows: tuple[BandMatrix, BandMatrix]) -> tuple[Tensor, tuple[Tensor, ...]]:
            gram, penalty = rows
            lower = cholesky(gram.diagonal + lam * penalty.diagonal - update)
            # With the factor's inverse in hand, every later step is a plain product.
            root = solve_triangular(lower, jnp.eye(len(lower)), lower=True)
            link = (gram.below + lam * penalty.below) @ root.T
            return link @ link.T, (root, link)

        start = jnp.zeros(self.gram.diagonal.shape[1:]) * lam
        return BandedFactor(self, lam, *jax.lax.scan(eliminate, start, (self.gram, self.penalty))[1])


class BandedFactor(Factor):
    """A = LLᵀ, where L has the inverses of `roots` on its diagonal and `links` below."""

    solver: Banded
    lam: Tensor
    roots: Tensor
    links: Tensor

    def _backward(self, packed: Tensor) -> Tensor:
        def step(later: Tensor, rows: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
            root, link, right = rows
            solution = ((right.T - later.T @ link) @ root).T
            return solution, solution

        return jax.lax.scan(step, jnp.zeros_like(packed[0]), (self.roots, self.links, packed), reverse=True)[1]

    def _forward(self, packed: Tensor) -> Tensor:
        def step(earlier: Tensor, rows: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
            root, link, right = rows
            solution = root @ (right - earlier)
            return link @ solution, solution

        return jax.lax.scan(step, jnp.zeros_like(packed[0]), (self.roots, self.links, packed))[1]

    def solve(self, right: Tensor) -> Tensor:
        return self.solver.unpack(self._backward(self._forward(self.solver.pack(right))), right)

    @staticmethod
    def _selected(later: Tensor, root: Tensor, link: Tensor) -> BandMatrix:
        """One block column of the inverse, from the next diagonal block."""
        multiplier = link @ root
        below = -later @ multiplier
        return BandMatrix(root.T @ root - multiplier.T @ below, below)

    def edf(self) -> Tensor:
        def step(later: Tensor, rows: tuple[Tensor, Tensor, BandMatrix]) -> tuple[Tensor, Tensor]:
            root, link, gram = rows
            inverse = self._selected(later, root, link)
            return inverse.diagonal, jnp.sum(inverse.diagonal * gram.diagonal + 2 * inverse.below * gram.below)

        rows = (self.roots, self.links, self.solver.gram)
        traces = jax.lax.scan(jax.checkpoint(step), jnp.zeros_like(self.roots[0]), rows, reverse=True)[1]
        return traces.sum() - (self.roots[..., 0].size - len(self.solver.position))

    def logdet(self) -> Tensor:
        return -2 * jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)).sum()

    def entries(self, indices: Tensor) -> Tensor:
        def step(later: Tensor, rows: tuple[Tensor, Tensor]) -> tuple[Tensor, BandMatrix]:
            inverse = self._selected(later, *rows)
            return inverse.diagonal, inverse

        inverse = jax.lax.scan(step, jnp.zeros_like(self.roots[0]), (self.roots, self.links), reverse=True)[1]
        position, size = self.solver.position[indices], self.roots.shape[1]
        row_block, row = jnp.divmod(jnp.maximum(position[:, :, None], position[:, None, :]), size)
        block, column = jnp.divmod(jnp.minimum(position[:, :, None], position[:, None, :]), size)
        return jnp.where(row_block == block, inverse.diagonal[block, row, column], inverse.below[block, row, column])

    def colour(self, noise: Tensor) -> Tensor:
        return self.solver.unpack(self._backward(self.solver.pack(noise)), noise)
