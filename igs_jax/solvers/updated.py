"""Add a few more readings to any solver, by Woodbury's identity."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, Scalar
from ..runtime.linalg import cholesky, cholesky_solve, solve_lower
from .base import Factor, Noise, Solver, Vectors


class Updated(Solver):
    """The Gram matrix G + columns @ diag(1 / variances) @ columnsᵀ."""

    inner: Solver
    columns: Float[Array, "size k"]
    variances: Float[Array, " k"]

    def at(self, lam: Scalar) -> "UpdatedFactor":
        factor = self.inner.at(lam)
        gain = factor.solve(self.columns)
        lower = cholesky(self.columns.T @ gain + jnp.diag(self.variances))
        return UpdatedFactor(self, lam, factor, gain, lower)

    @property
    def noise_size(self) -> int:
        return self.inner.noise_size

    def apply_gram(self, vectors: Vectors) -> Vectors:
        added = (self.columns / self.variances) @ (self.columns.T @ vectors)
        return self.inner.apply_gram(vectors) + added

    def apply_penalty(self, vectors: Vectors) -> Vectors:
        return self.inner.apply_penalty(vectors)


class UpdatedFactor(Factor):
    solver: Updated
    lam: Scalar
    inner: Factor
    gain: Float[Array, "size k"]  # A⁻¹ columns, before the update
    lower: Float[Array, "k k"]  # Cholesky's factor of the new readings' predicted covariance

    def response(self, surprise: Float[Array, "k *columns"]) -> Vectors:
        """How the unknowns move when the new readings differ by this from their prediction."""
        return self.gain @ cholesky_solve(self.lower, surprise)

    @property
    def _root(self) -> Float[Array, "size k"]:
        """The update takes this times its transpose off A⁻¹."""
        return solve_lower(self.lower, self.gain.T).T

    def solve(self, rhs: Vectors) -> Vectors:
        return self.inner.solve(rhs) - self.response(self.gain.T @ rhs)

    def edf(self) -> Scalar:
        root = self._root
        return self.inner.edf() + self.lam * jnp.sum(root * self.solver.apply_penalty(root))

    def logdet(self) -> Scalar:
        ratios = jnp.diagonal(self.lower) ** 2 / self.solver.variances
        return self.inner.logdet() + jnp.log(ratios).sum()

    def entries(self, indices: Int[AnyArray, "blocks k"]) -> Float[Array, "blocks k k"]:
        rows = self._root[indices]
        return self.inner.entries(indices) - rows @ rows.swapaxes(1, 2)

    def sample(self, noise: Noise) -> Vectors:
        """Andrews' square-root form, which needs no noise for the new readings."""
        draws = self.inner.sample(noise)
        both = self.lower + jnp.diag(jnp.sqrt(self.solver.variances))
        return draws - self._root @ solve_lower(both, self.solver.columns.T @ draws)
