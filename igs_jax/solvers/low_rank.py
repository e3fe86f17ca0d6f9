"""Low-rank changes to any solver: further readings, and uncertain readings."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, Scalar
from ..runtime.linalg import cholesky, cholesky_solve, solve_lower
from .base import Factorisation, Noise, Solver, Vectors


class WoodburyUpdate(Solver):
    """A solver by Woodbury's identity, for G + columns @ diag(1 / variances) @ columnsᵀ."""

    inner: Solver
    columns: Float[Array, "size k"]
    variances: Float[Array, " k"]

    def at(self, lam: Scalar) -> "WoodburyFactor":
        factor = self.inner.at(lam)
        gain = factor.solve(self.columns)
        lower = cholesky(self.columns.T @ gain + jnp.diag(self.variances))
        return WoodburyFactor(self, lam, factor, gain, lower)

    @property
    def noise_size(self) -> int:
        return self.inner.noise_size

    def apply_gram(self, vectors: Vectors) -> Vectors:
        added = (self.columns / self.variances) @ (self.columns.T @ vectors)
        return self.inner.apply_gram(vectors) + added

    def apply_penalty(self, vectors: Vectors) -> Vectors:
        return self.inner.apply_penalty(vectors)


class WoodburyFactor(Factorisation):
    solver: WoodburyUpdate
    lam: Scalar
    inner: Factorisation
    gain: Float[Array, "size k"]  # A⁻¹ columns, before the update
    lower: Float[Array, "k k"]  # Cholesky's factor of the new readings' predicted covariance

    def response(self, innovation: Float[Array, "k *columns"]) -> Vectors:
        """How the unknowns move when the new readings differ by this from their prediction."""
        return self.gain @ cholesky_solve(self.lower, innovation)

    @property
    def _root(self) -> Float[Array, "size k"]:
        """The matrix whose outer product the update takes off A⁻¹."""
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
        """Draw by Andrews' square-root form, which needs no noise for the new readings."""
        draws = self.inner.sample(noise)
        both = self.lower + jnp.diag(jnp.sqrt(self.solver.variances))
        return draws - self._root @ solve_lower(both, self.solver.columns.T @ draws)


class LowRankInflation(Solver):
    """The covariance A⁻¹ + root @ rootᵀ, in a solver's form. It serves errors, and no fit."""

    inner: Solver
    root: Float[Array, "size k"]

    def at(self, lam: Scalar) -> "InflatedFactor":
        return InflatedFactor(self.inner.at(lam), self.root)

    @property
    def noise_size(self) -> int:
        return self.inner.noise_size + self.root.shape[1]

    def apply_gram(self, vectors: Vectors) -> Vectors:
        return self.inner.apply_gram(vectors)

    def apply_penalty(self, vectors: Vectors) -> Vectors:
        return self.inner.apply_penalty(vectors)


class InflatedFactor(Factorisation):
    inner: Factorisation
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
