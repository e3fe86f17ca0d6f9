"""Fit in single precision, from a spectrum that was found in double.

The normal equations would lose half of the digits. In the spectrum's orthonormal modes nothing is
solved: the values are projected, shrunk and summed again, and each step is accurate to rounding.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Scalar, stop_gradient, with_standard_promotion
from ..model.observations import Readings, stand_in
from ..model.status import Status
from ..model.system import BARELY_PENALISED, BARELY_SEEN, LogRange, System
from ..model.trial import PowerSums, Trial, power_sums
from ..runtime.compiling import compiled
from ..runtime.implicit import implicit_root
from ..solvers.spectral import Spectral
from .criteria import GCV, Criterion
from .search import Score, best_on_spectrum, capped_range, condition, score_of
from .solution import Solution, solve_readings, unless_failed

SINGLE = np.float32
LEAST_RSS = 1e-12  # for each reading, when the largest deviation is 1


def in_single(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(SINGLE) if eqx.is_inexact_array(x) else x, tree)


class Modes(NamedTuple):
    """λ is in units of `pivot`."""

    at_rows: Float[Array, "N modes"]  # orthonormal under the weights, and zero if barely seen
    unknowns: Float[Array, "size modes"]
    mu: Float[Array, " modes"]
    nu: Float[Array, " modes"]
    pivot: Scalar
    log_range: LogRange
    log_scale: Scalar
    weights: Float[Array, " N"]
    centre: Float[Array, " q"]
    is_lost: Bool[Array, " N"]  # It has no fitted value.


@compiled
def _modes(system: System, count: int) -> Modes:
    system = stop_gradient(system)
    points = system.model.observations.points.first(count)
    solver: Any = system.solver
    if not isinstance(solver, Spectral):  # The covariates join the spectrum.
        every = jnp.eye(system.model.size)
        matrices = solver.apply_gram(every), solver.apply_penalty(every)
        solver = Spectral.of(*matrices, solver.inner.pivot)
    is_seen = solver.mu > BARELY_SEEN
    unknowns = solver.vectors * jnp.where(is_seen, jax.lax.rsqrt(solver.mu), 0.0)
    at_rows = jax.vmap(points.apply, 1, 1)(unknowns)
    is_lost = ~jnp.isfinite(at_rows).all(axis=1) | ~points.design.lies_on(system.model.live)
    log_pivot = jnp.log(solver.pivot)
    modes = Modes(
        at_rows=jnp.where(is_lost[:, None], 0.0, at_rows),
        unknowns=unknowns,
        mu=solver.mu * is_seen,
        nu=1 - solver.mu,
        pivot=solver.pivot,
        log_range=LogRange(*(end - log_pivot for end in system.log_range)),
        log_scale=jnp.log(system.lambda_scale) - log_pivot,
        weights=points.weights,
        centre=jnp.asarray(points.centre),
        is_lost=is_lost,
    )
    return in_single(modes)


class _Energies(NamedTuple):
    """What the best λ depends on."""

    mu: Float[Array, " modes"]
    nu: Float[Array, " modes"]
    energy: Float[Array, " modes"]
    unreached: Scalar
    count: Scalar
    criterion: Criterion

    def removed(self, log_lam: Scalar) -> Float[Array, " modes"]:
        stiffness = jnp.exp(log_lam) * self.nu
        return stiffness / (self.mu + stiffness)

    def score(self, log_lam: Scalar) -> Score:
        removed = self.removed(log_lam)
        sums = PowerSums((removed.sum(),), (self.energy @ removed, self.energy @ removed**2))
        return score_of(_ModalTrial(self, log_lam, sums), self.criterion)

    def quick_score(self, log_lam: Scalar, with_reml: bool = False) -> Score:
        """Its derivatives are right in λ alone."""
        sums = power_sums(2, log_lam, self.mu, self.nu, self.energy)
        return score_of(_ModalTrial(self, log_lam, sums), self.criterion, with_reml)


class _ModalTrial(Trial):
    def __init__(self, energies: _Energies, log_lam: Scalar, sums: PowerSums) -> None:
        self.count = energies.count
        self.edf = len(energies.mu) - sums.plain[0]
        self.rss = energies.unreached + sums.weighted[1]
        self.roughness = sums.weighted[0] - sums.weighted[1]
        self._is_free = energies.nu < BARELY_PENALISED
        self._odds = energies.mu / (jnp.exp(log_lam) * jnp.where(self._is_free, 1, energies.nu))

    @property
    def nullity(self) -> Scalar:
        return self._is_free.sum().astype(SINGLE)

    @property
    def log_ratio(self) -> Scalar:
        return jnp.where(self._is_free, 0, jnp.log1p(self._odds)).sum()


def _equation(log_lam: Scalar, inputs: tuple[_Energies, Array]) -> Scalar:
    with jax.default_matmul_precision("highest"):
        return condition(inputs[0].score, log_lam).value


def _divide(log_lam: Scalar, inputs: tuple[_Energies, Array], change: Scalar) -> Scalar:
    slope = jax.jacfwd(_equation)(log_lam, inputs)
    moves = inputs[1] & (slope > 0)
    return change * jnp.where(moves, 1 / jnp.where(moves, slope, 1), 0)


def _best_lambda(modes: Modes, energies: _Energies) -> tuple[Scalar, Int[Array, ""]]:
    held = stop_gradient(energies)
    size, criterion = len(modes.unknowns) - len(modes.centre), held.criterion
    bounds = capped_range(modes.log_range, modes.log_scale, size, held.count, criterion)
    on_grid = functools.partial(held.quick_score, with_reml=isinstance(criterion, GCV))
    log_lam, status = best_on_spectrum(held.quick_score, on_grid, bounds, criterion)
    inside_range = (status == Status.OK) | (status == Status.EDF_CAP)
    return implicit_root(_equation, _divide, log_lam, (energies, inside_range)), status


class _Given(NamedTuple):
    readings: Readings
    criterion: Criterion
    lam: Scalar | None


@jax.default_matmul_precision("highest")  # A GPU would otherwise round the factors to TF32.
def _solve(given: _Given, modes: Modes, fault: Int[AnyArray, ""]) -> Solution:
    (values, first_copy), criterion, lam = given.readings, *in_single(given[1:])
    weights = modes.weights
    used = weights > 0
    rows = count = used.sum().astype(SINGLE)
    if first_copy is not None:
        count = (jnp.zeros_like(weights).at[first_copy].add(weights) > 0).sum().astype(SINGLE)
    valid = jnp.all(jnp.isfinite(values) | ~used)
    finite = jnp.where(jnp.isfinite(values), values, stand_in(len(values)).astype(values.dtype))
    # The level is taken off before the values are rounded, and their unit before they are squared.
    level = stop_gradient(finite[jnp.argmax(used)])
    offsets = jnp.where(used, finite - level, 0).astype(SINGLE)
    unit = stop_gradient(jnp.abs(offsets).max())
    unit = jnp.where(unit > 0, unit, 1)
    deviations = offsets / unit
    shares = deviations @ (weights[:, None] * modes.at_rows)
    unreached = (weights * (deviations - shares @ modes.at_rows.T) ** 2).sum() + LEAST_RSS * rows
    energies = _Energies(modes.mu, modes.nu, shares**2, unreached, count, criterion)
    if lam is None:
        log_lam, status = _best_lambda(modes, energies)
    else:
        is_allowed = (lam >= 0) & (lam < jnp.inf)
        ratio = jnp.where(is_allowed, lam / modes.pivot, 1)
        log_lam, status = jnp.log(jnp.maximum(ratio, BARELY_SEEN**2)), jnp.array(Status.OK)
        valid &= is_allowed
    removed = energies.removed(log_lam)
    kept = shares - shares * removed
    edf = len(removed) - removed.sum()
    sigma2 = (unreached + (energies.energy * removed**2).sum()) / (rows * (1 - edf / count))
    change = jnp.where(modes.is_lost, jnp.nan, unit * (kept @ modes.at_rows.T))
    field, beta = jnp.split(
        unit * (kept @ modes.unknowns.T), [len(modes.unknowns) - len(modes.centre)]
    )
    status = jnp.where(jnp.isfinite(sigma2), status, Status.SINGULAR)
    status = jnp.where(fault > 0, fault, jnp.where(valid, status, Status.BAD_VALUES))
    solution = Solution(
        lam=modes.pivot * jnp.exp(log_lam) if lam is None else lam,
        edf=edf,
        sigma2=sigma2 * unit**2,
        score=energies.score(log_lam).value * unit**2,
        coefficients=field - (modes.centre * beta).sum() + level,
        beta=beta,
        fitted=change + level,
        residuals=jnp.asarray(values - level - change),
        copies=(rows - count).astype(jnp.int32),
        status=status.astype(jnp.int32),
    )
    return unless_failed(solution.status, in_single(solution))


@eqx.filter_custom_jvp
def _with_derivatives(given: _Given, system: System, modes: Modes, fault: Array) -> Solution:
    return _solve(given, modes, fault)


@_with_derivatives.def_jvp
@with_standard_promotion
def _with_derivatives_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """The spectrum has no derivative, so a change of the system itself is followed in double."""
    given, system, modes, fault = primals
    if not jax.tree.leaves(tangents[1]):
        return eqx.filter_jvp(lambda at: _solve(at, modes, fault), (given,), tangents[:1])

    def in_double(given: _Given, system: System) -> Solution:
        readings = given.readings._replace(values=given.readings.values.astype(float))
        return in_single(solve_readings(system, readings, given.criterion, given.lam, fault))

    return eqx.filter_jvp(in_double, primals[:2], tangents[:2])


@compiled
def _solve_single(given: _Given, system: System, modes: Modes, fault: Array) -> Solution:
    return _with_derivatives(given, system, modes, fault)


def solve_single(
    system: System, readings: Readings, criterion: Criterion, lam: Any, fault: Any
) -> Solution:
    """As `solve_readings`."""
    modes = _modes(system, len(readings.values))
    return _solve_single(_Given(readings, criterion, lam), system, modes, fault)
