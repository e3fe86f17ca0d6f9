"""One simultaneous diagonalisation of G and R (Demmler-Reinsch), after which each λ costs O(dim).

The derivative of an eigendecomposition is undefined at repeated eigenvalues, which every symmetric shape
has. So the decomposition carries no derivative. The solve, the traces and the log-determinant have rules in
terms of G and R instead, and each rule calls only such functions, which makes every order right.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

from .._arrays import Tensor
from .base import Factor, dense_entries
from .cholesky import Cholesky, cholesky, colour, known_inverse

UNSEEN = 1e-13  # A mode with less of the data's energy is rounding error.
UNPENALISED = 1e-10  # Likewise for the penalty's.


class Spectral(Cholesky):
    """Columns V with VᵀGV = diag(μ) and VᵀRV = diag(ν), where μ + balance · ν = 1.

    With few points, V spans only what the data see. All other modes have μ = 0, and are reached through
    `rest`, the Cholesky factor of G + balance · R.
    """

    vectors: Tensor
    mu: Tensor
    nu: Tensor
    balance: Tensor
    rest: Tensor
    base_logdet: Tensor

    @staticmethod
    def of(gram: Tensor, penalty: Tensor, balance: Tensor, root: Tensor = None) -> "Spectral":
        """`root` is a thin matrix with G = root @ root.T, if there is one."""
        held, stiff, balance, root = jax.lax.stop_gradient((gram, penalty, balance, root))
        lower = cholesky(held + balance * stiff)
        half = solve_triangular(lower, held if root is None else root, lower=True)
        reduced = solve_triangular(lower, half.T, lower=True) if root is None else half.T @ half
        # LAPACK's eigensolver is slow to give up on NaN.
        vectors, mu = jax.lax.linalg.eigh(jnp.where(jnp.isfinite(reduced), reduced, 0), symmetrize_input=False)
        mu = jnp.where(mu < UNSEEN, 0.0, jnp.where(mu > 1 - UNPENALISED, 1.0, mu))
        if root is not None:
            vectors = half @ (vectors * jnp.where(mu > 0, jax.lax.rsqrt(jnp.maximum(mu, UNSEEN)), 0.0))
        vectors = solve_triangular(lower, vectors, lower=True, trans=1)
        logdet = 2 * jnp.log(jnp.diagonal(lower)).sum()
        return Spectral(
            gram, penalty, vectors, mu, (1 - mu) / balance, balance, None if root is None else lower, logdet
        )

    def at(self, lam: Tensor) -> Factor:
        return SpectralFactor(self, lam)

    def plain_logdet(self, lam: Tensor) -> Tensor:
        hidden = len(self.vectors) - len(self.mu)
        rest = hidden * jnp.log(lam / self.balance) if hidden else 0.0
        return self.base_logdet + jnp.log(self.mu + lam * self.nu).sum() + rest

    def _scales(self, lam: Tensor) -> Tensor:
        """A⁻¹ = V diag(scales) Vᵀ, plus (balance / λ) (G + balance · R)⁻¹ when V is thin."""
        return 1 / (self.mu + lam * self.nu) - (0.0 if self.rest is None else self.balance / lam)

    def _apply_inverse(self, lam: Tensor, right: Tensor) -> Tensor:
        result = (((right.T @ self.vectors) * self._scales(lam)) @ self.vectors.T).T
        return result if self.rest is None else result + self.balance / lam * cho_solve((self.rest, True), right)

    def inverse(self, lam: Tensor) -> Tensor:
        held, value = jax.lax.stop_gradient((self, lam))
        inverse = (held.vectors * held._scales(value)) @ held.vectors.T
        if held.rest is not None:
            inverse += held.balance / value * cho_solve((held.rest, True), jnp.eye(len(inverse)))
        return known_inverse(self.gram + lam * self.penalty, inverse)


def _matrix_change(tangent: Any, lam: Tensor) -> Tensor:
    """dG + λ dR, or None if both are known to be zero, which spares all products of matrices."""
    parts = [] if tangent.gram is None else [tangent.gram]
    parts += [] if tangent.penalty is None else [lam * tangent.penalty]
    return sum(parts[1:], parts[0]) if parts else None


@eqx.filter_custom_jvp
def _trace(solver: Spectral, lam: Tensor, *, power: int) -> Tensor:
    """tr((A⁻¹R)ᵏ) for k = power, and log det A for power 0."""
    if power == 0:
        return solver.plain_logdet(lam)
    hidden = len(solver.vectors) - len(solver.mu)
    return ((solver.nu / (solver.mu + lam * solver.nu)) ** power).sum() + (hidden / lam**power if hidden else 0.0)


@_trace.def_jvp
def _trace_jvp(primals: Any, tangents: Any, *, power: int) -> tuple[Tensor, Tensor]:
    (solver, lam), (moved, lam_change) = primals, tangents
    value, factor = _trace(solver, lam, power=power), -power if power else 1
    change = jnp.zeros_like(value)
    if lam_change is not None:
        change += factor * _trace(solver, lam, power=power + 1) * lam_change
    if (matrix_change := _matrix_change(moved, lam)) is not None:
        chain = [solver.inverse(lam)]  # (A⁻¹R)ᵏ A⁻¹
        step = chain[0] @ solver.penalty
        for _ in range(power):
            chain.append(step @ chain[-1])
        change += factor * jnp.sum(chain[-1] * matrix_change)
        if power and moved.penalty is not None:
            change += power * jnp.sum(chain[-2] * moved.penalty)
    return value, change


@eqx.filter_custom_jvp
def _solve_data(factor: "SpectralFactor", right: Tensor) -> Tensor:
    solver = factor.solver
    scales = jnp.where((solver.mu > 0) | (factor.lam == 0), 1 / (solver.mu + factor.lam * solver.nu), 0.0)
    return ((right @ solver.vectors) * scales) @ solver.vectors.T


@_solve_data.def_jvp
def _solve_data_jvp(primals: Any, tangents: Any) -> tuple[Tensor, Tensor]:
    (factor, right), (moved, change) = primals, tangents
    solution = _solve_data(factor, right)
    change = jnp.zeros_like(right) if change is None else change
    if moved.lam is not None:
        change -= moved.lam * (factor.solver.penalty @ solution)
    if (matrix_change := _matrix_change(moved.solver, factor.lam)) is not None:
        change -= matrix_change @ solution
    return solution, factor.solve(change)


@eqx.filter_custom_jvp
def _quadratic(inputs: tuple[Spectral, Tensor], lam: Tensor, *, power: int) -> Tensor:
    """The diagonal of rows (A⁻¹R)ᵏ A⁻¹ rowsᵀ. A batch of λ shares all of the heavy work."""
    solver, rows = inputs
    scales, squares = (solver.nu**power / (solver.mu + lam * solver.nu) ** (power + 1), (rows @ solver.vectors) ** 2)
    if solver.rest is None:
        return squares @ scales
    hidden = (solve_triangular(solver.rest, rows.T, lower=True) ** 2).sum(axis=0) - squares.sum(axis=1)
    return squares @ scales + hidden * solver.balance / lam ** (power + 1)


@_quadratic.def_jvp
def _quadratic_jvp(primals: Any, tangents: Any, *, power: int) -> tuple[Tensor, Tensor]:
    (inputs, lam), (moved, lam_change) = primals, tangents

    def by_solves(inputs: tuple[Spectral, Tensor]) -> Tensor:
        solver, rows = inputs
        columns = solver.at(lam).solve(rows.T)
        for _ in range(power):
            columns = solver.at(lam).solve(solver.penalty @ columns)
        return (rows * columns.T).sum(axis=1)

    value = _quadratic(inputs, lam, power=power)
    change = eqx.filter_jvp(by_solves, (inputs,), (moved,))[1] if jax.tree.leaves(moved) else None
    change = jnp.zeros_like(value) if change is None else change
    if lam_change is not None:
        change -= (power + 1) * _quadratic(inputs, lam, power=power + 1) * lam_change
    return value, change


class SpectralFactor(Factor):
    solver: Spectral
    lam: Tensor

    def solve(self, right: Tensor) -> Tensor:
        solver = self.solver
        held, lam = jax.lax.stop_gradient((solver, self.lam))
        return jax.lax.custom_linear_solve(
            lambda x: solver.gram @ x + self.lam * (solver.penalty @ x),
            right,
            lambda _, b: held._apply_inverse(lam, b),
            symmetric=True,
        )

    def solve_data(self, right: Tensor) -> Tensor:
        return _solve_data(self, right)

    def quadratic(self, rows: Tensor) -> Tensor:
        return _quadratic((self.solver, rows), self.lam, power=0)

    def edf(self) -> Tensor:
        return len(self.solver.vectors) - self.lam * _trace(self.solver, self.lam, power=1)

    def logdet(self) -> Tensor:
        return _trace(self.solver, self.lam, power=0)

    def entries(self, indices: Tensor) -> Tensor:
        return dense_entries(self.solver.inverse(self.lam), indices)

    def colour(self, noise: Tensor) -> Tensor:
        matrix = self.solver.gram + self.lam * self.solver.penalty
        # At a huge λ, rounding can leave the sum just short of definite.
        return colour(matrix + 1e-14 * jnp.diag(jnp.diagonal(matrix)), noise)
