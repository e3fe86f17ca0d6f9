"""The fit at one λ, as a criterion sees it. Only what a criterion asks for is computed."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Tensor
from ..solvers.base import Factor
from ..solvers.spectral import Spectral
from .system import System, Values


class Trial:
    """The fit at one λ.

    Attributes:
        count: N, the number of readings in use.
        rss: The weighted residual sum of squares.
        edf: The trace of the hat matrix S.
        roughness: λ times the fit's penalty.
        nullity: The number of unpenalised functions. It needs `Criterion.needs_logdet`.
        log_ratio: −log det₊(I − S). It needs `Criterion.needs_logdet`.
    """

    def __init__(self, system: System, values: Values, lam: Tensor) -> None:
        self.system, self.values, self.lam = system, values, lam
        self.count, self.nullity = system.readings.count, system.nullity

    def _floored(self, rss: Tensor) -> Tensor:
        """Below this the sum is rounding error. A floor there makes exact data choose the smoothest fit."""
        return jnp.maximum(rss, 0.0) + 1e-15 * self.values.square + 1e-70

    @cached_property
    def factor(self) -> Factor:
        return self.system.solver.at(self.lam)

    @cached_property
    def solution(self) -> Tensor:
        if self.system.load is None:
            return self.factor.solve_data(self.values.right)
        return self.factor.solve(self.values.right + self.lam * self.system.load)

    @cached_property
    def edf(self) -> Tensor:
        return self.factor.edf()

    @cached_property
    def rss(self) -> Tensor:
        explained = self.solution @ (2 * self.values.right - self.system.solver.apply_gram(self.solution))
        return self._floored(self.values.square - explained)

    @cached_property
    def roughness(self) -> Tensor:
        # The normal equations give λRc without the large, cancelling entries of R.
        pull = self.values.right - self.system.solver.apply_gram(self.solution)
        return self.solution @ (pull if self.system.load is None else pull - self.lam * self.system.load)

    @cached_property
    def logdet(self) -> Tensor:
        return self.factor.logdet()

    @property
    def log_ratio(self) -> Tensor:
        return self.logdet - (self.system.size - self.nullity) * jnp.log(self.lam) - self.system.reference

    @property
    def rows(self) -> int:
        if self.values.rows is None:
            raise ValueError("cross-validation needs all the rows at once: use GCV or REML for a stream")
        return len(self.values.rows)

    def held_out(self, members: Tensor) -> Tensor:
        """The sum of squared errors when each row of `members` is left out: (I − S_gg)⁻¹ r_g for group g."""
        readings = self.system.readings
        assert readings.design is not None
        design = readings.design.dense()
        if readings.covariates is not None:
            design = jnp.concatenate([design, readings.used_covariates], axis=1)
        weights = jnp.where(members >= 0, readings.weights[members], 0.0)
        residuals, rows = (self.values.rows - design @ self.solution)[members], design[members]
        response = self.factor.solve(rows.reshape(-1, rows.shape[-1]).T).T.reshape(rows.shape)
        hat = rows @ response.swapaxes(1, 2) * weights[:, None, :]
        errors = jnp.linalg.solve(np.eye(members.shape[1]) - hat, residuals[..., None])[..., 0]
        return self._floored(jnp.sum(weights * errors**2))


@jax.custom_jvp
def _removed(log_lam: Tensor, mu: Tensor, nu: Tensor) -> Tensor:
    """The share of each mode that the penalty takes away. It is a logistic function of log λ."""
    stiffness = jnp.exp(log_lam) * nu
    return stiffness / (mu + stiffness)


@_removed.defjvp
def _removed_jvp(primals: tuple[Tensor, ...], tangents: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    removed = _removed(*primals)
    return removed, removed * (1 - removed) * tangents[0]


class QuickTrial(Trial):
    """The same from the spectrum, in O(dim). Its derivatives are right in λ alone."""

    def __init__(self, system: System, values: Values, lam: Tensor, energy: tuple[Tensor, Tensor]) -> None:
        super().__init__(system, values, lam)
        solver = system.solver
        assert isinstance(solver, Spectral)
        modes, unreached = energy
        removed = _removed(jnp.log(lam), solver.mu, solver.nu)
        self.edf = len(removed) - removed.sum()
        # As products, these become one matrix product for a whole batch and a whole grid.
        self.rss = self._floored(unreached + modes @ removed**2)
        self.roughness = modes @ (removed * (1 - removed))
        self.logdet = solver.plain_logdet(lam)


def mode_energy(solver: Spectral, values: Values) -> tuple[Tensor, Tensor]:
    """The values' sum of squares in each mode, and the part that the basis cannot reach."""
    modes = (values.right @ solver.vectors) ** 2 * jnp.where(solver.mu > 0, 1 / solver.mu, 0.0)
    return modes, jnp.maximum(values.square - modes.sum(), 0.0)
