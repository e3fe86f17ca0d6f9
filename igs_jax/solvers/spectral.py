"""One simultaneous diagonalisation of G and R (Demmler-Reinsch), after which each λ costs O(dim).

The derivative of an eigendecomposition is undefined at repeated eigenvalues, which every symmetric
shape has. So the decomposition carries no derivative. The solve, the traces and the log-determinant
have rules in terms of G and R instead, and each rule calls only such functions, which makes every
order right.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, Scalar, with_standard_promotion
from ..runtime.linalg import cholesky, cholesky_logdet, cholesky_solve, eigh, solve_lower
from .base import Factorisation, Matrix, Vectors, dense_entries
from .cholesky import Cholesky, known_inverse, sample

UNSEEN = 1e-13  # A mode with less of the data's energy is rounding error.
UNPENALISED = 1e-10  # Likewise for the penalty's.
RIDGE = 1e-14  # of the diagonal

ByMode = Float[Array, " modes"]


class Spectral(Cholesky):
    """The Demmler-Reinsch basis V: VᵀGV = diag(μ) and VᵀRV = diag(ν), with μ + pivot · ν = 1.

    The pivot is the λ at which A is factorised to find them.

    With few points, V spans only what the data see. All other modes have μ = 0, and are reached
    through `rest`, the Cholesky factor of G + pivot · R.
    """

    vectors: Float[Array, "dim modes"]
    mu: Float[Array, " modes"]
    nu: Float[Array, " modes"]
    pivot: Scalar
    rest: Matrix | None
    base_logdet: Scalar

    @staticmethod
    def of(
        gram: Matrix, penalty: Matrix, pivot: Scalar, root: Float[Array, "dim n"] | None = None
    ) -> "Spectral":
        """Diagonalise G and R. `root` is a thin matrix with G = root @ root.T, if there is one."""
        held, stiff, pivot, root = jax.lax.stop_gradient((gram, penalty, pivot, root))
        lower = cholesky(held + pivot * stiff)
        half = solve_lower(lower, held.T if root is None else root)  # G is symmetric: no copy.
        reduced = solve_lower(lower, half.T) if root is None else half.T @ half
        # LAPACK's eigensolver is slow to give up on NaN.
        vectors, mu = eigh(jnp.where(jnp.isfinite(reduced), reduced, 0))
        mu = jnp.where(mu < UNSEEN, 0.0, jnp.where(mu > 1 - UNPENALISED, 1.0, mu))
        if root is not None:
            vectors = half @ (
                vectors * jnp.where(mu > 0, jax.lax.rsqrt(jnp.maximum(mu, UNSEEN)), 0.0)
            )
        vectors = solve_lower(lower, vectors, transposed=True)
        logdet = cholesky_logdet(lower)
        return Spectral(
            gram,
            penalty,
            vectors,
            mu,
            (1 - mu) / pivot,
            pivot,
            None if root is None else lower,
            logdet,
        )

    def at(self, lam: Scalar) -> Factorisation:
        return SpectralFactor(self, lam)

    def in_modes(self, rhs: Vectors, known: ByMode | None) -> ByMode:
        return rhs @ self.vectors if known is None else known

    def plain_logdet(self, lam: Scalar) -> Scalar:
        hidden = len(self.vectors) - len(self.mu)
        rest = hidden * jnp.log(lam / self.pivot) if hidden else 0.0
        return self.base_logdet + jnp.log(self.mu + lam * self.nu).sum() + rest

    def _scales(self, lam: Scalar) -> Float[Array, " modes"]:
        """A⁻¹ = V diag(scales) Vᵀ, plus (pivot / λ) (G + pivot · R)⁻¹ when V is thin."""
        return 1 / (self.mu + lam * self.nu) - (0.0 if self.rest is None else self.pivot / lam)

    def _apply_inverse(self, lam: Scalar, rhs: Vectors) -> Vectors:
        result = (((rhs.T @ self.vectors) * self._scales(lam)) @ self.vectors.T).T
        return (
            result
            if self.rest is None
            else result + self.pivot / lam * cholesky_solve(self.rest, rhs)
        )

    def inverse(self, lam: Scalar) -> Matrix:
        held, value = jax.lax.stop_gradient((self, lam))
        inverse = (held.vectors * held._scales(value)) @ held.vectors.T
        if held.rest is not None:
            inverse += held.pivot / value * cholesky_solve(held.rest, jnp.eye(len(inverse)))
        return known_inverse(self.gram + lam * self.penalty, inverse)


def _matrix_change(tangent: Any, lam: Scalar) -> Matrix | None:
    """dG + λ dR, or None if both are known to be zero, which spares all products of matrices."""
    parts: list[Matrix] = [] if tangent.gram is None else [tangent.gram]
    parts += [] if tangent.penalty is None else [lam * tangent.penalty]
    return functools.reduce(jnp.add, parts) if parts else None


@eqx.filter_custom_jvp
def _trace(solver: Spectral, lam: Scalar, *, power: int) -> Scalar:
    """tr((A⁻¹R)ᵏ) for k = power, and log det A for power 0."""
    if power == 0:
        return solver.plain_logdet(lam)
    hidden = len(solver.vectors) - len(solver.mu)
    return ((solver.nu / (solver.mu + lam * solver.nu)) ** power).sum() + (
        hidden / lam**power if hidden else 0.0
    )


@_trace.def_jvp
@with_standard_promotion
def _trace_jvp(primals: Any, tangents: Any, *, power: int) -> tuple[Scalar, Scalar]:
    (solver, lam) = primals
    (moved, lam_change) = tangents
    value = _trace(solver, lam, power=power)
    factor = -power if power else 1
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
def _solve_data(factor: "SpectralFactor", rhs: Vectors, in_modes: ByMode | None) -> Vectors:
    solver = factor.solver
    scales = jnp.where(
        (solver.mu > 0) | (factor.lam == 0), 1 / (solver.mu + factor.lam * solver.nu), 0.0
    )
    return (solver.in_modes(rhs, in_modes) * scales) @ solver.vectors.T


@_solve_data.def_jvp
@with_standard_promotion
def _solve_data_jvp(primals: Any, tangents: Any) -> tuple[Vectors, Vectors]:
    (factor, rhs, in_modes) = primals
    (moved, change, _) = tangents
    solution = _solve_data(factor, rhs, in_modes)
    change = jnp.zeros_like(rhs) if change is None else change
    if moved.lam is not None:
        change -= moved.lam * (factor.solver.penalty @ solution)
    if (matrix_change := _matrix_change(moved.solver, factor.lam)) is not None:
        change -= matrix_change @ solution
    return solution, factor.solve(change)


@eqx.filter_custom_jvp
def _quadratic(
    inputs: tuple[Spectral, Float[Array, "n dim"]], lam: Scalar, *, power: int
) -> Float[Array, " n"]:
    """The diagonal of rows (A⁻¹R)ᵏ A⁻¹ rowsᵀ. A batch of λ shares all of the heavy work."""
    solver, rows = inputs
    scales = solver.nu**power / (solver.mu + lam * solver.nu) ** (power + 1)
    squares = (rows @ solver.vectors) ** 2
    if solver.rest is None:
        return squares @ scales
    hidden = (solve_lower(solver.rest, rows.T) ** 2).sum(axis=0) - squares.sum(axis=1)
    return squares @ scales + hidden * solver.pivot / lam ** (power + 1)


@_quadratic.def_jvp
@with_standard_promotion
def _quadratic_jvp(
    primals: Any, tangents: Any, *, power: int
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    (inputs, lam) = primals
    (moved, lam_change) = tangents

    def by_solves(inputs: tuple[Spectral, Float[Array, "n dim"]]) -> Float[Array, " n"]:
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


class SpectralFactor(Factorisation):
    solver: Spectral
    lam: Scalar

    def solve(self, rhs: Vectors) -> Vectors:
        solver = self.solver
        held, lam = jax.lax.stop_gradient((solver, self.lam))
        return jax.lax.custom_linear_solve(
            lambda x: solver.gram @ x + self.lam * (solver.penalty @ x),
            rhs,
            lambda _, b: held._apply_inverse(lam, b),
            symmetric=True,
        )

    def solve_data(self, rhs: Vectors, in_modes: ByMode | None = None) -> Vectors:
        return _solve_data(self, rhs, in_modes)

    def quadratic(self, rows: Float[Array, "n dim"]) -> Float[Array, " n"]:
        return _quadratic((self.solver, rows), self.lam, power=0)

    def edf(self) -> Scalar:
        return len(self.solver.vectors) - self.lam * _trace(self.solver, self.lam, power=1)

    def logdet(self) -> Scalar:
        return _trace(self.solver, self.lam, power=0)

    def entries(self, indices: Int[AnyArray, "blocks k"]) -> Float[Array, "blocks k k"]:
        return dense_entries(self.solver.inverse(self.lam), indices)

    def sample(self, noise: Vectors) -> Vectors:
        matrix = self.solver.gram + self.lam * self.solver.penalty
        # At a huge λ, rounding can leave the sum just short of definite.
        return sample(matrix + RIDGE * jnp.diag(jnp.diagonal(matrix)), noise)


class RidgedSpectral(Spectral):
    """The spectrum of A(λ) = G + D + λR, where D is a diagonal penalty on some of the unknowns.

    D acts as further readings of zero, so `gram` holds G + D. What concerns the true readings alone
    is corrected by a term of D's rank.
    """

    precisions: Float[Array, " ridged"]
    start: int = eqx.field(static=True)  # the first unknown that has a precision

    @staticmethod
    def with_ridge(
        gram: Matrix,
        penalty: Matrix,
        pivot: Scalar,
        precisions: Float[Array, " ridged"],
        start: int,
    ) -> "RidgedSpectral":
        ridge = jnp.pad(precisions, (start, len(gram) - start - len(precisions)))
        spectrum = Spectral.of(gram + jnp.diag(ridge), penalty, pivot)
        return RidgedSpectral(**vars(spectrum), precisions=precisions, start=start)

    @property
    def ridged(self) -> slice:
        return slice(self.start, self.start + len(self.precisions))

    def ridge_in_modes(self) -> Float[Array, "ridged modes"]:
        """The matrix E with VᵀDV = EᵀE."""
        return jnp.sqrt(self.precisions)[:, None] * self.vectors[self.ridged]

    def apply_gram(self, vectors: Vectors) -> Vectors:
        product = self.gram @ vectors
        return product.at[self.ridged].add(-(self.precisions * vectors[self.ridged].T).T)

    def at(self, lam: Scalar) -> Factorisation:
        return RidgedFactor(self, lam)


class RidgedFactor(SpectralFactor):
    def edf(self) -> Scalar:
        solver = self.solver
        assert isinstance(solver, RidgedSpectral)
        units = jnp.eye(len(solver.precisions), len(solver.gram), solver.start)
        return super().edf() - solver.precisions @ self.quadratic(units)
