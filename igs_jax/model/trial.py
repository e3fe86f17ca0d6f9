"""The fit at one λ, as a criterion sees it. Only what a criterion asks for is computed."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Scalar, with_standard_promotion
from ..solvers.base import Factorisation
from ..solvers.bordered import Bordered
from ..solvers.spectral import ByMode, RidgedSpectral, Spectral
from .observations import SufficientStatistics
from .system import StiffLimit, System

TRACE_PROBES = 8
LEAST_RSS = 1e-70  # Keeps the score's log finite, and its second derivative.
RSS_ROUNDING = 1e-15  # of the values' sum of squares


def _least_rss(statistics: SufficientStatistics) -> Float[Array, "*runs"]:
    """The RSS below which all is rounding error. It gives exact data the smoothest fit."""
    return RSS_ROUNDING * statistics.square + LEAST_RSS


class Trial:
    """The fit at one λ, as a criterion sees it.

    Attributes:
        count: N, the number of readings in use. Duplicates of a row count as one.
        rss: The weighted residual sum of squares.
        edf: The trace of the hat matrix S.
        log_weights: The sum of the logs of the weights.
        knows_noise: Whether `sigma` was given. The weights are then 1 / σ², and `rss` is χ².
            Otherwise they are scaled to the mean 1.
        roughness: λ times the fit's penalty, plus the penalty of any terms.
        nullity: The number of unpenalised functions. It needs `Criterion.needs_logdet`.
        log_ratio: −log det₊(I − S). It needs `Criterion.needs_logdet`.

    Examples:
        >>> class MeanSquare(igs.Criterion):
        ...     def score(self, trial):
        ...         return trial.rss / (trial.count - trial.edf)
        >>> score = igs.score(space, points, values, fit.lam, criterion=MeanSquare())
        >>> print(np.isclose(score, fit.sigma2))
        True
    """

    def __init__(self, system: System, statistics: SufficientStatistics, lam: Scalar) -> None:
        """Take `statistics` that are measured from the system's origin."""
        self.system = system
        self.statistics = statistics
        self.lam = lam
        self.count = statistics.count
        self.log_weights = statistics.log_weights

    @property
    def knows_noise(self) -> bool:
        return self.system.observations.knows_noise

    def _floored(self, rss: Scalar) -> Scalar:
        return jnp.maximum(rss, 0.0) + _least_rss(self.statistics)

    @cached_property
    def factor(self) -> Factorisation:
        return self.system.solver.at(self.lam)

    @cached_property
    def solution(self) -> Float[Array, " size"]:
        if self.system.affine is None:
            return self.factor.solve_data(self.statistics.rhs, self.statistics.in_modes)
        return self.factor.solve(self.statistics.rhs + self.lam * self.system.affine.load)

    @cached_property
    def edf(self) -> Scalar:
        return self.factor.edf()

    def hutchinson_edf(self) -> Scalar:
        """Hutchinson's estimate of the edf, from the same random probes at every λ."""
        shape = (self.system.size, TRACE_PROBES)
        probes = jax.random.rademacher(jax.random.key(0), shape, float)
        return jnp.sum(self.system.solver.apply_gram(probes) * self.factor.solve(probes)) / shape[1]

    @cached_property
    def _projected_residuals(self) -> Float[Array, " size"]:
        """ΨᵀW times the residuals."""
        return self.statistics.rhs - self.system.solver.apply_gram(self.solution)

    @cached_property
    def rss(self) -> Scalar:
        explained = self.solution @ (self.statistics.rhs + self._projected_residuals)
        return self._floored(self.statistics.square - explained)

    @cached_property
    def roughness(self) -> Scalar:
        # The normal equations give λRc without the large, cancelling entries of R.
        if self.system.affine is None:
            return self.solution @ self._projected_residuals
        affine = self.solution @ (self._projected_residuals - self.lam * self.system.affine.load)
        # The origin is not quite the penalty's minimum, and carries no derivative.
        limit = self.system.limit
        return affine if limit is None else jnp.maximum(affine - self.lam * limit.least_penalty, 0)

    @cached_property
    def logdet(self) -> Scalar:
        return self.factor.logdet()

    @cached_property
    def joint_logdet(self) -> Scalar:
        return self.factor.joint_logdet()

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
        return self.joint_logdet - self._limit.logdet - self.system.rank * jnp.log(self.lam)

    @property
    def rows(self) -> int:
        return len(self.system.points.weights)

    def held_out(self, members: Int[AnyArray, "groups largest"]) -> Scalar:
        """The sum of squared errors when each group of rows is left out in turn.

        Short groups are padded with −1.
        """
        assert self.statistics.rows is not None
        deviations, weights = self.statistics.rows
        residuals = deviations - self.system.points.apply(self.solution)
        errors = self._errors_without(members, weights, residuals)
        return self._floored(jnp.sum(jnp.where(members >= 0, weights[members], 0.0) * errors**2))

    def _errors_without(
        self, members: Int[AnyArray, "groups largest"], weights: Array, residuals: Array
    ) -> Float[Array, "groups largest"]:
        """The errors of predicting each group g from the others: (I − S_gg)⁻¹ r_g."""
        points = self.system.points
        columns = [points.design.dense(), points.used_covariates.toarray()]
        rows = jnp.concatenate(columns, axis=1)[members]
        response = self.factor.solve(rows.reshape(-1, rows.shape[-1]).T).T.reshape(rows.shape)
        hat = rows @ response.swapaxes(1, 2) * jnp.where(members >= 0, weights[members], 0)[:, None]
        residuals = jnp.where(weights > 0, residuals, 0.0)[members]
        return jnp.linalg.solve(np.eye(members.shape[1]) - hat, residuals[..., None])[..., 0]


def squares_term(squares: Scalar, free: Scalar, knows_noise: bool) -> Scalar:
    """The term of −2 log likelihood in a sum of squares that has `free` degrees of freedom."""
    return squares if knows_noise else free * jnp.log(squares / free)


def restricted_likelihood(
    system: System,
    statistics: SufficientStatistics,
    lam: Scalar,
    may_be_overdispersed: bool = False,
) -> Scalar:
    """−2 times the log restricted likelihood, up to a constant. An unknown noise is profiled out.

    It equals `restricted_deviance`, at less cost. The values join the border as one
    more covariate, whose Schur complement is the penalised sum of squares. Several runs, along a
    leading axis, share the mean of theirs. The penalty must have no affine part.

    If a known noise `may_be_overdispersed`, its scale is profiled out too, but kept from 1 up. With
    a smaller one, a rough field would explain away the scatter of zeros and ones.
    """
    assert system.limit is not None and system.affine is None
    rhs, squares = statistics.rhs.reshape(-1, system.size).T, statistics.square.ravel()
    solver = Bordered.around(system.solver, system.dim).with_columns(rhs, squares)
    logdet, left = solver.at(lam).last(len(squares))
    penalised = jnp.mean(jnp.maximum(jnp.diagonal(left), 0) + _least_rss(statistics))
    nullity, at_limit, _ = system.limit
    free = statistics.count.ravel()[0] - nullity
    log_ratio = logdet - system.rank * jnp.log(lam) - at_limit
    misfit = squares_term(penalised, free, system.observations.knows_noise)
    if may_be_overdispersed:
        misfit = jnp.where(penalised > free, free + squares_term(penalised, free, False), misfit)
    return misfit + log_ratio - statistics.log_weights.ravel()[0]


class TermsInModes(NamedTuple):
    """The terms' own penalty, which a spectrum takes for further readings of zero."""

    rows: Float[Array, "term_columns modes"]  # of the orthonormal modes, at those readings
    shares: ByMode  # of the values in the modes: the signed roots of their energies


class Spectrum(NamedTuple):
    """The values in the Demmler-Reinsch basis, where ΨᵀWΨ is diag(μ) and R is diag(ν).

    It is all that a criterion needs at any λ, and serves single precision as well as double.
    """

    mu: ByMode
    nu: ByMode
    energy: ByMode  # the values' sum of squares in each mode
    unreached: Scalar  # and the part of it that the basis cannot reach
    least_rss: Scalar  # A smaller one is rounding error.
    count: Scalar
    log_weights: Scalar
    log_top: Scalar  # the top of log λ's range, against which a likelihood is measured
    known_scale: Scalar | None  # 1 if the noise is known
    terms: TermsInModes | None = None
    log_ratio_at_top: Scalar | float = 0.0  # A search can do without this constant.
    solver: Spectral | None = None  # Only a user's criterion, in double precision, may need it.

    @staticmethod
    def of(system: System, statistics: SufficientStatistics) -> "Spectrum":
        solver = system.solver
        assert isinstance(solver, Spectral)
        weights = jnp.where(solver.mu > 0, 1 / solver.mu, 0.0)
        in_modes = solver.in_modes(statistics.rhs, statistics.in_modes)
        squares, terms = in_modes**2, None
        if isinstance(solver, RidgedSpectral):
            roots = jnp.sqrt(weights)
            terms = TermsInModes(solver.ridge_in_modes() * roots, in_modes * roots)
        return Spectrum(
            mu=solver.mu,
            nu=solver.nu,
            energy=squares * weights,
            # Rounding spoils the energy of a barely seen mode. Only if this may be negative does
            # that error cancel in the RSS.
            unreached=statistics.square - squares @ weights,
            least_rss=_least_rss(statistics),
            count=statistics.count,
            log_weights=statistics.log_weights,
            log_top=system.log_range.high,
            known_scale=jnp.ones(()) if system.observations.knows_noise else None,
            terms=terms,
            solver=solver,
        )

    def shrinkage(self, log_lam: Scalar) -> ByMode:
        """The share r of each mode that the penalty removes."""
        stiffness = jnp.exp(log_lam) * self.nu
        return stiffness / (self.mu + stiffness)


Powers = tuple[Scalar, ...]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _power_sums(top: int, log_lam: Scalar, spectrum: Spectrum) -> tuple[Powers, Powers]:
    """Σ rᵏ and Σ energy · rᵏ over the modes, for their shrinkage r and k from 1 to `top`."""
    shrinkage = spectrum.shrinkage(log_lam)
    powers = [shrinkage**k for k in range(1, top + 1)]
    if top == 2:  # On a grid that a batch shares, these become matrix products.
        return tuple(r.sum() for r in powers), tuple(spectrum.energy @ r for r in powers)
    # Derivatives are taken at each member's own λ. There, one pass over the modes is far quicker.
    terms = (*powers, *(spectrum.energy * r for r in powers))
    zeros = (np.zeros((), shrinkage.dtype),) * len(terms)
    sums = jax.lax.reduce(terms, zeros, partial(jax.tree.map, jnp.add), (0,))
    return sums[:top], sums[top:]


@partial(_power_sums.defjvp, symbolic_zeros=True)
@with_standard_promotion
def _power_sums_jvp(top: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Use that r is a logistic function of log λ, so the derivative of rᵏ is k (rᵏ − rᵏ⁺¹).

    μ and ν carry no derivative.
    """
    (log_lam, spectrum), (step, moved) = primals, tangents
    step = jnp.zeros_like(log_lam) if isinstance(step, SymbolicZero) else step
    higher = _power_sums(top + 1, log_lam, spectrum)
    plain, weighted = (
        tuple((k + 1) * (sums[k] - sums[k + 1]) * step for k in range(top)) for sums in higher
    )
    if not isinstance(moved.energy, SymbolicZero):
        r = spectrum.shrinkage(log_lam)
        weighted = tuple(each + (moved.energy * r**k).sum() for k, each in enumerate(weighted, 1))
    return (higher[0][:top], higher[1][:top]), (plain, weighted)


class SpectralTrial(Trial):
    """The fit at one λ from a spectrum, in O(dim). It has derivatives in λ and in the values."""

    def __init__(self, spectrum: Spectrum, log_lam: Scalar) -> None:
        plain, weighted = _power_sums(2, log_lam, spectrum._replace(solver=None, terms=None))
        self.spectrum = spectrum
        self.lam = jnp.exp(log_lam)
        self.count = spectrum.count
        self.log_weights = spectrum.log_weights
        self.edf = len(spectrum.mu) - plain[0]
        self.rss = jnp.maximum(spectrum.unreached + weighted[1], 0) + spectrum.least_rss
        self.roughness = weighted[0] - weighted[1]
        if (terms := spectrum.terms) is not None:
            kept = 1 - spectrum.shrinkage(log_lam)
            of_terms = (((terms.shares * kept) @ terms.rows.T) ** 2).sum()
            self.edf -= kept @ (terms.rows**2).sum(axis=0)
            self.rss = jnp.maximum(self.rss - of_terms, spectrum.least_rss)
            self.roughness += of_terms

    @property
    def knows_noise(self) -> bool:
        return self.spectrum.known_scale is not None

    @cached_property
    def logdet(self) -> Scalar:
        assert self.spectrum.solver is not None
        return self.spectrum.solver.plain_logdet(self.lam)

    @property
    def _is_free(self) -> Bool[Array, " modes"]:
        """Whether each mode is in the penalty's null space, so that even the largest λ keeps it."""
        return self.spectrum.shrinkage(self.spectrum.log_top) < 0.5

    @property
    def nullity(self) -> Scalar:
        terms = self.spectrum.terms
        return self._is_free.sum().astype(self.lam.dtype) - (len(terms.rows) if terms else 0)

    @property
    def log_ratio(self) -> Scalar:
        mu, nu, is_free = self.spectrum.mu, self.spectrum.nu, self._is_free

        def terms(lam: Scalar) -> ByMode:
            """log(μ + λν), less the log λν of a penalised mode, which would only cancel."""
            odds = mu / (lam * jnp.where(is_free, 1, nu))
            return jnp.log1p(jnp.where(is_free, mu - 1 + lam * nu, odds))

        change = terms(self.lam) - terms(jnp.exp(self.spectrum.log_top))
        return change.sum() + self.spectrum.log_ratio_at_top


class PooledTrial(Trial):
    """Several sets of values with one λ and one noise. Its sums of squares are their means."""

    def __init__(self, system: System, statistics: SufficientStatistics, lam: Scalar) -> None:
        """Take `statistics` with a leading axis, which are not yet measured from the origin."""
        self.system = system
        self.lam = lam
        self.statistics = statistics
        self.count = statistics.count[0]
        self.log_weights = statistics.log_weights[0]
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
