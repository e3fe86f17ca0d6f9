"""Add a few dense unknowns to any solver, through their Schur complement.

They are a trend's coefficients a, and then the covariates' β, of which the first may have a
diagonal penalty that λ does not multiply.

With a trend the field is a sum, c = w + Ua. The inner penalty is P = R + B, where R acts on w
alone, and B holds the whole field at boundaries. The first of the columns U is the constant, which
is free, and the others cost |a|².
With a eliminated, the penalty on c is P − RU (UᵀRU + D)⁻¹ UᵀR, where D = diag(0, 1, 1, ...).

That difference would cancel where the trend does all the work, so the factor never forms it. It
uses A⁻¹ = K + V S⁻¹ Vᵀ, where K = (G + λP)⁻¹. Each column of V minimises the energy over (c, β)
while one dense unknown is 1 and the others are 0. The Schur complement S holds those energies.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, Scalar, with_standard_promotion
from ..runtime.linalg import cholesky, cholesky_logdet, cholesky_solve, solve_lower
from .base import Blocks, DirectSolver, ExactLimit, Factorisation, Noise, Solver, Vectors

Columns = Float[Array, "dim columns"]
Schur = Float[Array, "dense dense"]


class TrendColumns(eqx.Module):
    """A trend's spline coefficients U, and their products with the penalty's matrices."""

    columns: Columns
    by_penalty: Columns  # RU
    by_boundary: Columns | None = None  # BU
    is_anchored: bool = eqx.field(static=True, default=False)  # whether B holds the constant

    @staticmethod
    def none(dim: int) -> "TrendColumns":
        return TrendColumns(jnp.zeros((dim, 0)), jnp.zeros((dim, 0)))

    @property
    def count(self) -> int:
        return self.columns.shape[1]


def _prior(count: int) -> np.ndarray:
    """The prior precision D of the trend's coefficients."""
    return np.diag(np.arange(count) > 0).astype(float)


def _eliminated(columns: Columns, by_penalty: Columns) -> Float[Array, "columns columns"]:
    """The Cholesky factor of UᵀRU + D."""
    return cholesky(columns.T @ by_penalty + _prior(columns.shape[1]))


def low_rank_downdate(columns: Columns, by_penalty: Columns) -> Columns:
    """The matrix whose outer product the trend takes off P."""
    return solve_lower(_eliminated(columns, by_penalty), by_penalty.T).T


# Not `hstack` and `vstack`: on one core, XLA 0.10 miscompiles their inner calls on empty arrays.
def _beside(left: AnyArray, right: AnyArray) -> Array:
    return jnp.concatenate([left, right], axis=1)


def _above(upper: AnyArray, lower: AnyArray) -> Array:
    return jnp.concatenate([upper, lower])


def _mirrored(matrix: Schur) -> Schur:
    """The symmetric matrix with this lower triangle, which is the one that cancels least."""
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


class Bordered(Solver):
    """A solver for a field with a trend, and for the Gram matrix [[G, border], [borderᵀ, corner]].

    Either part may have no columns.
    """

    inner: Solver
    trend: TrendColumns
    border: Float[Array, "dim q"]
    corner: Float[Array, "q q"]
    precisions: Float[AnyArray, " penalised"]  # the penalty on the first covariates

    @staticmethod
    def around(solver: Solver, dim: int) -> "Bordered":
        """The solver as one that has a border, even if that is empty."""
        if isinstance(solver, Bordered):
            return solver
        border, corner = jnp.zeros((dim, 0)), jnp.zeros((0, 0))
        return Bordered(solver, TrendColumns.none(dim), border, corner, np.zeros(0))

    @property
    def prior(self) -> Float[np.ndarray, "dense dense"]:
        """The penalty on the dense unknowns that λ multiplies."""
        return np.pad(_prior(self.trend.count), (0, len(self.corner)))

    @property
    def ridge(self) -> Float[AnyArray, "dense dense"] | float:
        """The penalty on them that it does not."""
        around = (self.trend.count, len(self.corner) - len(self.precisions))
        return jnp.diag(jnp.pad(self.precisions, around)) if len(self.precisions) else 0.0

    def without_penalised(self) -> Solver:
        """The solver without the covariates that have a penalty."""
        free = slice(len(self.precisions), None)
        if not self.trend.count and len(self.precisions) == len(self.corner):
            return self.inner
        return Bordered(
            self.inner, self.trend, self.border[:, free], self.corner[free, free], np.zeros(0)
        )

    def with_gram(self, blocks: Sequence[Blocks], border: Array, corner: Array) -> "Bordered":
        assert isinstance(self.inner, DirectSolver)
        return Bordered(self.inner.with_gram(blocks), self.trend, border, corner, self.precisions)

    def with_columns(self, rhs: Float[Array, "size k"], squares: Float[Array, " k"]) -> "Bordered":
        """Add covariates, given their products with the others' design, and with themselves.

        Their products with each other are left at zero.
        """
        head, tail = jnp.split(rhs, [len(self.border)])
        corner = _beside(_above(self.corner, tail.T), _above(tail, jnp.diag(squares)))
        return Bordered(self.inner, self.trend, _beside(self.border, head), corner, self.precisions)

    def at(self, lam: Scalar) -> "BorderedFactor":
        factor = self.inner.at(lam)
        response = factor.solve(_beside(lam * self.trend.by_penalty, -self.border))
        return BorderedFactor(self, lam, factor, response, _schur((self, lam), response))

    def limit(self) -> ExactLimit | None:
        """The limit as λ → ∞. With a trend it is exact, since P is definite.

        No covariate may have a penalty.
        """
        trend, (dim, q) = self.trend, self.border.shape
        if not trend.count:
            return None
        assert isinstance(self.inner, DirectSolver)
        factor = self.inner.with_gram([]).at(jnp.ones(()))
        response = trend.columns
        # A free constant is held by the data alone, however large λ is.
        constant = trend.columns[:, 0]
        level = 0.0 if trend.is_anchored else constant @ self.inner.apply_gram(constant)
        schur = jnp.asarray(_prior(trend.count)).at[0, 0].set(level)
        if trend.by_boundary is None:
            logdet = jnp.log(level)
        else:
            response = factor.solve(trend.by_penalty)
            schur = _mirrored(schur + trend.by_boundary.T @ response)
            logdet = cholesky_logdet(cholesky(schur))
        logdet += factor.logdet()
        if q:
            shared = constant @ self.border
            taken = 0.0 if trend.is_anchored else jnp.outer(shared, shared) / level
            logdet += cholesky_logdet(cholesky(self.corner - taken))

        def solve(rhs: Vectors) -> Vectors:
            head, tail = jnp.split(rhs, [dim])
            added = response @ cholesky_solve(cholesky(schur), response.T @ head)
            return jnp.concatenate([factor.solve(head) + added, 0 * tail])

        return ExactLimit(q + (not trend.is_anchored), logdet, solve)

    @property
    def noise_size(self) -> int:
        return self.inner.noise_size + self.trend.count + len(self.corner)

    def apply_gram(self, vectors: Vectors) -> Vectors:
        head, tail = jnp.split(vectors, [len(self.border)])
        return jnp.concatenate(
            [
                self.inner.apply_gram(head) + self.border @ tail,
                self.border.T @ head + self.corner @ tail,
            ]
        )

    def apply_penalty(self, vectors: Vectors) -> Vectors:
        head, tail = jnp.split(vectors, [len(self.border)])
        product = self.inner.apply_penalty(head)
        if self.trend.count:
            root = low_rank_downdate(self.trend.columns, self.trend.by_penalty)
            product -= root @ (root.T @ head)
        return jnp.concatenate([product, jnp.zeros_like(tail)])


def _responses(solver: Bordered, response: Float[Array, "dim dense"]) -> Float[Array, "size dense"]:
    """V, from its rows for the field."""
    return _above(response, np.eye(response.shape[1])[solver.trend.count :])


def _energies(
    solver: Bordered, lam: Scalar, response: Float[Array, "dim dense"]
) -> tuple[Schur, Float[Array, "dim dense"]]:
    """S, and the field's rows of the Gram matrix times V."""
    trend = solver.trend
    head, tail = jnp.split(solver.apply_gram(_responses(solver, response)), [len(response)])
    rows = trend.columns.T @ head
    if trend.by_boundary is not None:
        rows += lam * trend.by_boundary.T @ response
    return _mirrored(_above(rows, tail)) + lam * solver.prior + solver.ridge, head


@eqx.filter_custom_jvp
def _schur(inputs: tuple[Bordered, Scalar], response: Float[Array, "dim dense"]) -> Schur:
    return _energies(*inputs, response)[0]


@_schur.def_jvp
@with_standard_promotion
def _schur_jvp(primals: Any, tangents: Any) -> tuple[Schur, Schur]:
    """Differentiate by the envelope theorem, which needs no further solve.

    The responses minimise the energy, so to first order they may be held still.
    """
    (solver, lam), response = primals
    trend, unknowns = solver.trend, _responses(solver, response)
    schur, by_gram = _energies(solver, lam, response)

    def padded(columns: Columns) -> Float[Array, "dim dense"]:
        return jnp.pad(columns, ((0, 0), (0, len(solver.corner))))

    plate = response - padded(trend.columns)  # w
    # The normal equations give Pw without the large, cancelling entries of P.
    slope = -by_gram / lam - (0 if trend.by_boundary is None else padded(trend.by_boundary))

    def energy(inputs: tuple[Bordered, Scalar]) -> Schur:
        """The terms of the energy that move, each with the other factors held."""
        moved, moved_lam = inputs
        columns = padded(moved.trend.columns)
        penalty = plate.T @ slope + moved.prior
        penalty -= 2 * slope.T @ (columns - padded(trend.columns))
        if moved.trend.by_boundary is not None:  # B acts on c, and not on w.
            penalty += padded(moved.trend.by_boundary).T @ (2 * response - columns)
        of_plate = lam * plate.T @ moved.inner.apply_penalty(plate)
        of_data = unknowns.T @ moved.apply_gram(unknowns) + moved.ridge
        return of_data + of_plate + moved_lam * penalty

    change = eqx.filter_jvp(energy, primals[:1], tangents[:1])[1]
    return schur, jnp.zeros_like(schur) if change is None else (change + change.T) / 2


class BorderedFactor(Factorisation):
    solver: Bordered
    lam: Scalar
    inner: Factorisation
    response: Float[Array, "dim dense"]  # the field's rows of V
    schur: Schur

    @property
    def _root(self) -> Float[Array, "size dense"]:
        """The matrix whose outer product the border adds to K."""
        return solve_lower(cholesky(self.schur), _responses(self.solver, self.response).T).T

    def _padded(self, head: Vectors) -> Float[Array, "size *columns"]:
        return jnp.concatenate([head, jnp.zeros((len(self.solver.corner), *head.shape[1:]))])

    def last(self, count: int) -> tuple[Scalar, Float[Array, "count count"]]:
        """Eliminate all but the last `count` covariates.

        Returns:
            The `joint_logdet` without them, and their Schur complement.
        """
        first = len(self.schur) - count
        logdet, left = self.inner.logdet(), self.schur[first:, first:]
        if first:
            lower = cholesky(self.schur[:first, :first])
            half = solve_lower(lower, self.schur[:first, first:])
            logdet, left = logdet + cholesky_logdet(lower), left - half.T @ half
        return logdet - self.solver.trend.count * jnp.log(self.lam), left

    def solve(self, rhs: Vectors) -> Vectors:
        responses = _responses(self.solver, self.response)
        weights = cholesky_solve(cholesky(self.schur), responses.T @ rhs)
        return self._padded(self.inner.solve(rhs[: len(self.response)])) + responses @ weights

    def quadratic(self, rows: Float[Array, "n size"]) -> Float[Array, " n"]:
        inner = self.inner.quadratic(rows[:, : len(self.response)])
        return inner + ((rows @ self._root) ** 2).sum(axis=1)

    def edf(self) -> Scalar:
        root = self._root
        return self.inner.edf() + jnp.sum(root * self.solver.apply_gram(root))

    def joint_logdet(self) -> Scalar:
        return self.last(0)[0]

    def logdet(self) -> Scalar:
        trend = self.solver.trend
        if not trend.count:
            return self.joint_logdet()
        return self.joint_logdet() - cholesky_logdet(_eliminated(trend.columns, trend.by_penalty))

    def entries(self, indices: Int[AnyArray, "blocks k"]) -> Float[Array, "blocks k k"]:
        rows = self._root[indices]
        return self.inner.entries(indices) + rows @ rows.swapaxes(1, 2)

    def sample(self, noise: Noise) -> Vectors:
        head, tail = jnp.split(noise, [self.solver.inner.noise_size])
        return self._padded(self.inner.sample(head)) + self._root @ tail
