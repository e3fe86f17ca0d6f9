"""The fit at one λ, as a criterion sees it. Only what a criterion asks for is computed."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, Scalar, with_standard_promotion
from ..solvers.base import Factor
from ..solvers.spectral import Modes, Spectral
from .observations import SufficientStatistics
from .system import StiffLimit, System

TRACE_PROBES = 8
LEAST_RSS = 1e-70  # Keeps the score's log finite, and its second derivative.
RSS_ROUNDING = 1e-15  # of the values' sum of squares


class Trial:
    """The fit at one λ.

    Attributes:
        count: N, the number of readings in use. Copies of a row count as one.
        rss: The weighted residual sum of squares.
        edf: The trace of the hat matrix S.
        roughness: λ times the fit's penalty.
        nullity: The number of unpenalised functions. It needs `Criterion.needs_logdet`.
        log_ratio: −log det₊(I − S). It needs `Criterion.needs_logdet`.
    """

    def __init__(self, system: System, statistics: SufficientStatistics, lam: Scalar) -> None:
        """`statistics` are measured from the system's origin."""
        self.system = system
        self.statistics = statistics
        self.lam = lam
        self.count = statistics.count

    def _floored(self, rss: Scalar) -> Scalar:
        """Below this the sum is rounding error. The floor gives exact data the smoothest fit."""
        return jnp.maximum(rss, 0.0) + RSS_ROUNDING * self.statistics.square + LEAST_RSS

    @cached_property
    def factor(self) -> Factor:
        return self.system.solver.at(self.lam)

    @cached_property
    def solution(self) -> Float[Array, " size"]:
        if self.system.affine is None:
            return self.factor.solve_data(self.statistics.rhs, self.statistics.in_modes)
        return self.factor.solve(self.statistics.rhs + self.lam * self.system.affine.load)

    @cached_property
    def edf(self) -> Scalar:
        return self.factor.edf()

    def rough_edf(self) -> Scalar:
        """Hutchinson's estimate, which needs only solves. Its probes are the same at every λ."""
        shape = (self.system.model.size, TRACE_PROBES)
        probes = jax.random.rademacher(jax.random.key(0), shape, float)
        return jnp.sum(self.system.solver.apply_gram(probes) * self.factor.solve(probes)) / shape[1]

    @cached_property
    def _pull(self) -> Float[Array, " size"]:
        """ΨᵀW times the residuals."""
        return self.statistics.rhs - self.system.solver.apply_gram(self.solution)

    @cached_property
    def rss(self) -> Scalar:
        explained = self.solution @ (self.statistics.rhs + self._pull)
        return self._floored(self.statistics.square - explained)

    @cached_property
    def roughness(self) -> Scalar:
        # The normal equations give λRc without the large, cancelling entries of R.
        if self.system.affine is None:
            return self.solution @ self._pull
        affine = self.solution @ (self._pull - self.lam * self.system.affine.load)
        # The origin is not quite the penalty's minimum, and carries no derivative.
        limit = self.system.limit
        return affine if limit is None else jnp.maximum(affine - self.lam * limit.least_penalty, 0)

    @cached_property
    def logdet(self) -> Scalar:
        return self.factor.logdet()

    @property
    def _limit(self) -> StiffLimit:
        if self.system.limit is None:
            raise ValueError("a criterion that reads nullity or log_ratio must set needs_logdet")
        return self.system.limit

    @property
    def nullity(self) -> Scalar:
        return self._limit.nullity

    @property
    def log_ratio(self) -> Scalar:
        penalised = self.system.model.size - self.nullity
        return self.logdet - penalised * jnp.log(self.lam) - self._limit.logdet

    @property
    def rows(self) -> int:
        return len(self.system.model.observations.points.weights)

    def held_out(self, members: Int[AnyArray, "groups largest"]) -> Scalar:
        """The sum of squared errors when each group of rows is left out in turn.

        Short groups are padded with −1.
        """
        assert self.statistics.rows is not None
        deviations, weights = self.statistics.rows
        residuals = deviations - self.system.model.observations.points.apply(self.solution)
        errors = self._errors_without(members, weights, residuals)
        return self._floored(jnp.sum(jnp.where(members >= 0, weights[members], 0.0) * errors**2))

    def _errors_without(
        self, members: Int[AnyArray, "groups largest"], weights: Array, residuals: Array
    ) -> Float[Array, "groups largest"]:
        """For a group g they are (I − S_gg)⁻¹ r_g."""
        points = self.system.model.observations.points
        rows = jnp.concatenate([points.design.dense(), points.used_covariates], axis=1)[members]
        response = self.factor.solve(rows.reshape(-1, rows.shape[-1]).T).T.reshape(rows.shape)
        hat = rows @ response.swapaxes(1, 2) * jnp.where(members >= 0, weights[members], 0)[:, None]
        residuals = jnp.where(weights > 0, residuals, 0.0)[members]
        return jnp.linalg.solve(np.eye(members.shape[1]) - hat, residuals[..., None])[..., 0]


class Spectrum(NamedTuple):
    """The values' sum of squares in each mode, and the part that the basis cannot reach."""

    solver: Spectral
    energy: Modes
    unreached: Scalar

    @staticmethod
    def of(solver: Spectral, statistics: SufficientStatistics) -> "Spectrum":
        weights = jnp.where(solver.mu > 0, 1 / solver.mu, 0.0)
        squares = solver.in_modes(statistics.rhs, statistics.in_modes) ** 2
        # Rounding spoils the energy of a barely seen mode. Only if this may be negative does that
        # error cancel in the RSS.
        return Spectrum(solver, squares * weights, statistics.square - squares @ weights)


class PowerSums(NamedTuple):
    """Σ rᵏ and Σ energy · rᵏ for k = 1, 2, ..., where the penalty removes the share r of a mode."""

    plain: tuple[Scalar, ...]
    weighted: tuple[Scalar, ...]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def power_sums(top: int, log_lam: Scalar, mu: Modes, nu: Modes, energy: Modes) -> PowerSums:
    stiffness = jnp.exp(log_lam) * nu
    removed = stiffness / (mu + stiffness)
    powers = [removed**k for k in range(1, top + 1)]
    if top == 2:  # On a grid that a batch shares, these become matrix products.
        return PowerSums(tuple(r.sum() for r in powers), tuple(energy @ r for r in powers))
    # Derivatives are taken at each member's own λ. There, one pass over the modes is far quicker.
    terms = (*powers, *(energy * r for r in powers))
    sums = jax.lax.reduce(
        terms, (np.zeros((), mu.dtype),) * len(terms), partial(jax.tree.map, jnp.add), (0,)
    )
    return PowerSums(sums[:top], sums[top:])


@power_sums.defjvp
@with_standard_promotion
def _power_sums_jvp(
    top: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[PowerSums, PowerSums]:
    """r is a logistic function of log λ, so the derivative of rᵏ is k (rᵏ − rᵏ⁺¹)."""
    higher = power_sums(top + 1, *primals)
    changes = (
        tuple((k + 1) * (sums[k] - sums[k + 1]) * tangents[0] for k in range(top))
        for sums in higher
    )
    return PowerSums(higher.plain[:top], higher.weighted[:top]), PowerSums(*changes)


class SpectralTrial(Trial):
    """The same from the spectrum, in O(dim). Its derivatives are right in λ alone."""

    def __init__(
        self, system: System, statistics: SufficientStatistics, lam: Scalar, spectrum: Spectrum
    ) -> None:
        super().__init__(system, statistics, lam)
        solver = spectrum.solver
        sums = power_sums(2, jnp.log(lam), solver.mu, solver.nu, spectrum.energy)
        self.edf = len(solver.mu) - sums.plain[0]
        self.rss = self._floored(spectrum.unreached + sums.weighted[1])
        self.roughness = sums.weighted[0] - sums.weighted[1]
        self.logdet = solver.plain_logdet(lam)


class PooledTrial(Trial):
    """Several sets of values with one λ and one noise. Its sums of squares are their means."""

    def __init__(self, system: System, statistics: SufficientStatistics, lam: Scalar) -> None:
        """`statistics` have a leading axis, and are not yet measured from the origin."""
        self.system = system
        self.lam = lam
        self.statistics = statistics
        self.count = statistics.count[0]
        self.rss, self.roughness = self._mean(lambda trial: (trial.rss, trial.roughness))

    def _mean(self, function: Callable[[Trial], Any]) -> Any:
        factor = self.factor

        def of_run(each: SufficientStatistics) -> Any:
            trial = Trial(self.system, self.system.from_origin(each), self.lam)
            trial.factor = factor
            return function(trial)

        return jax.tree.map(jnp.mean, jax.vmap(of_run)(self.statistics))

    def held_out(self, members: Int[AnyArray, "groups largest"]) -> Scalar:
        return self._mean(lambda trial: trial.held_out(members))
