"""The penalised least-squares system: all the work that does not depend on the values."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Tensor
from .._implicit import frozen
from ..geometry.splines import take
from ..solvers.banded import Banded
from ..solvers.base import Solver, dense_matrix
from ..solvers.bordered import Bordered
from ..solvers.cholesky import Cholesky
from ..solvers.spectral import Spectral
from ..spaces.assembly import Roughness
from .plan import Plan
from .readings import Readings

MARGIN = 1e4  # The range of λ reaches this factor beyond the first and the last mode that it affects.


class Values(NamedTuple):
    """What the criteria need of the values y, measured from the system's origin."""

    right: Tensor  # ΨᵀWy, then XᵀWy
    square: Tensor  # yᵀWy
    rows: Tensor  # y itself, or None


class System(eqx.Module):
    """The unknowns are the field's coefficients, less `origin`, and then β."""

    readings: Readings
    solver: Solver
    part: Tensor  # (dim,) of each function
    low: Tensor  # the range of log λ
    high: Tensor
    balance: Tensor  # the λ at which the data and the penalty weigh alike on one function
    origin: Tensor  # (dim,) a field that all but minimises an affine penalty, or None
    load: Tensor  # what is left of the penalty's linear term, or None
    nullity: Tensor  # the number of unpenalised functions, or None
    reference: Tensor  # log det A − (size − nullity) log λ for λ → ∞, or None

    @property
    def dim(self) -> int:
        return len(self.part)

    @property
    def size(self) -> int:
        return self.dim + (0 if self.readings.centre is None else len(self.readings.centre))

    @property
    def live(self) -> Tensor:
        """Whether each function is on a part that was fitted."""
        return take(self.readings.active, self.part)

    def summarise(self, values: Tensor) -> tuple[Values, Tensor]:
        """The values' sums, and the constant that was taken off them to avoid cancellation."""
        readings, design = self.readings, self.readings.design
        assert design is not None
        used = readings.weights > 0
        level = 0.0
        if self.origin is None:
            pivot = values[jnp.argmax(used)]  # Measured from one of them, constant values leave exact zeros.
            level = frozen(pivot + jnp.where(used, values - pivot, 0.0) @ readings.weights / readings.count)
        values = jnp.where(used, values - (level if self.origin is None else design.apply(self.origin)), 0.0)
        weighted = readings.weights * values
        right = design.transpose(weighted)
        if readings.covariates is not None:
            right = jnp.concatenate([right, weighted @ readings.used_covariates])
        return Values(right, (weighted * values).sum(), values), level

    def spanned_covariates(self) -> Tensor:
        """Whether each column is spanned by the unpenalised functions and the columns before it."""
        assert isinstance(self.solver, Bordered)
        solver = frozen(self.solver)
        scale = jnp.sqrt(jnp.diagonal(solver.corner) + 1e-20 * self.readings.count * frozen(self.readings.centre) ** 2)
        scale = jnp.where(scale > 0, scale, 1.0)
        schur = solver.at(jnp.exp(self.high) / 100).schur / jnp.outer(scale, scale)
        lower = jnp.linalg.cholesky(schur + 1e-8 * np.eye(len(scale)))
        return ~(jnp.diagonal(lower) ** 2 > 3e-7)


def _spectral_range(solver: Spectral) -> tuple[Tensor, Tensor]:
    affected = (solver.mu > 1e-10) & (solver.mu < 1 - 1e-7)
    turning = jnp.log(solver.balance * jnp.where(affected, solver.mu / (1 - solver.mu), 1.0))
    return turning.min() - np.log(MARGIN), turning.max() + np.log(MARGIN)


def factorise(
    readings: Readings, roughness: Roughness, functions: Tensor, part: Tensor, plan: Plan, needs_logdet: bool
) -> System:
    dim, gram, blocks, load = len(part), [(functions, readings.gram)], list(roughness.blocks), roughness.load
    if len(readings.active) > 1:
        # A part that is left out keeps its unknowns, tied to zero, so that no shape depends on the data.
        live = take(readings.active, part)
        blocks = [(rows, values * live[rows[:, :1, None]]) for rows, values in blocks]
        blocks.append((jnp.arange(dim)[:, None], (frozen(roughness.typical) * ~live)[:, None, None]))
    balance = jnp.trace(readings.gram, axis1=1, axis2=2).sum() / dim / roughness.typical
    low, high = (jnp.log(frozen(balance) * factor) for factor in (1e-7, min(30 * plan.reach, 1e11)))
    if plan.band is not None:
        solver: Solver = Banded.of(gram, blocks, plan.band)
    elif plan.kind == "cholesky":
        solver = Cholesky(dense_matrix(gram, dim), dense_matrix(blocks, dim))
    else:
        root = None
        if plan.kind == "thin" and readings.design is not None:
            root = frozen(readings.design).dense().T * jnp.sqrt(frozen(readings.weights))
        # Midway between the smoothest and the roughest mode, both ends of the spectrum keep their digits.
        middle = balance * np.sqrt(0.01 * plan.reach)
        solver = Spectral.of(dense_matrix(gram, dim), dense_matrix(blocks, dim), middle, root)
        low, high = _spectral_range(solver)
    origin = None
    if load is not None:
        stiff = frozen(balance) * min(0.03 * plan.reach, 1e8)
        origin = frozen(solver).at(stiff).solve(stiff * frozen(load))
        load = load - solver.apply_penalty(origin)
    if readings.covariates is not None and readings.design is not None:
        columns = readings.used_covariates
        weighted = readings.weights[:, None] * columns
        solver = Bordered(solver, jax.vmap(readings.design.transpose, 1, 1)(weighted), columns.T @ weighted)
        load = None if load is None else jnp.pad(load, (0, columns.shape[1]))
    nullity = reference = None
    if needs_logdet:
        limit = solver.at(jnp.exp(high))
        nullity = jnp.round(frozen(limit).edf())
        size = dim + (0 if readings.centre is None else len(readings.centre))
        reference = limit.logdet() - (size - nullity) * high
    return System(readings, solver, part, low, high, balance, origin, load, nullity, reference)
