"""Penalised iteratively reweighted least squares (PIRLS), with step halving, at one λ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import TINY, AnyArray, Number, Scalar, select, stop_gradient
from ..runtime import loops
from ..runtime.implicit import implicit_root
from .families import Binomial, Family, Poisson
from .observations import log_of_used
from .system import System
from .trial import LEAST_RSS, Trial

MAX_STEPS = 100
SHORTEST_STEP = 2.0**-30
# The gain that Newton's method expects, as a share of the objective. What is left is its square.
TOLERANCE = 1e-11
# A gain that may be left after the last step, as a share of the objective.
ROUGH_TOLERANCE = 2e-3  # enough to compare values of λ that lie far apart
LEAST_CURVATURE = 1e-3  # of Fisher's information: it keeps a step finite where the loss is straight
LEAST_SIZE = 1e-3  # of a typical deviance, so that a perfect fit has a tolerance too
UNKNOWN_SCALE = 1e-12  # stands for a scale that is yet to be estimated

ByRow = Float[Array, " rows"]
Unknowns = Float[Array, " size"]  # measured from the system's origin


class PenalisedGLM(NamedTuple):
    """A penalised generalised linear model: a system, and readings from a family."""

    system: System
    family: Family
    values: Float[AnyArray, " rows"]
    offset: Float[AnyArray, " rows"]
    trials: Float[AnyArray, " rows"]

    @property
    def weights(self) -> ByRow:
        return self.system.points.weights * self.trials

    @property
    def at_limit(self) -> Bool[Array, " rows"]:
        """The readings that only an infinite field would match, such as a count of 0."""
        return jnp.isinf(self.family.link(jnp.asarray(self.values)))

    def linear_predictor(self, unknowns: Unknowns) -> ByRow:
        affine = self.system.affine
        whole = unknowns if affine is None else unknowns + affine.origin
        return self.system.points.apply(whole) + self.offset

    def field(self, unknowns: Unknowns) -> ByRow:
        """The linear predictor, made harmless in the rows that are not in use."""
        predictor = self.linear_predictor(unknowns)
        used = self.weights > 0
        return jnp.where(used, predictor, stop_gradient(predictor[jnp.argmax(used)]))

    def deviance(self, field: ByRow) -> Scalar:
        return self.weights @ self.family.deviance(jnp.asarray(self.values), field)

    def score(self, field: ByRow) -> ByRow:
        return -jax.grad(self.deviance)(field) / 2

    @property
    def is_canonical(self) -> bool:
        """Whether the link is known to be canonical, so that Newton's weights are Fisher's."""
        return type(self.family) in (Binomial, Poisson)

    def curvature(self, field: ByRow) -> ByRow:
        if self.is_canonical:
            return self.information(field)
        return -jax.jvp(self.score, (field,), (jnp.ones_like(field),))[1]

    def information(self, field: ByRow) -> ByRow:
        # The floor keeps a row in use where its mean has underflowed.
        return self.weights * self.family.information(field) + TINY * self.system.points.weights

    def load(self) -> Unknowns:
        affine = self.system.affine
        return jnp.zeros(self.system.size) if affine is None else affine.load


class PosteriorMode(NamedTuple):
    """The coefficients that minimise the penalised deviance, as far as PIRLS has come."""

    unknowns: Unknowns
    # The penalty's half gradient, Rc − load. From the normal equations, it has none of the
    # rounding errors of R's large entries.
    slope: Unknowns
    last_change: Scalar  # of the field. If it is large, the mode lies at infinity.
    converged: Bool[Array, ""]
    last_logdet: Scalar  # the `joint_logdet` of the last step's matrix

    @staticmethod
    def constant(glm: PenalisedGLM) -> "PosteriorMode":
        """A start for PIRLS: roughly the best constant field, or else the origin."""
        system = glm.system
        weights = glm.weights / glm.weights.sum()
        level = glm.family.link(weights @ glm.values) - weights @ glm.offset
        constant = (np.arange(system.size) < system.dim) * (glm.system.affine is None)
        constant = constant * jnp.pad(system.live, (0, system.size - system.dim))
        zero = jnp.zeros(())
        return PosteriorMode(level * constant, -glm.load(), zero, jnp.array(False), zero)


def starting_model(
    family: Family, values: ByRow, offset: ByRow, weights: ByRow
) -> tuple[ByRow, ByRow]:
    """The working response, less the offset, and the working weights before any fit.

    They are taken at means halfway between each reading and the constant field, as is usual.
    """
    used = weights > 0
    values, offset = (jnp.where(used, each, each[jnp.argmax(used)]) for each in (values, offset))
    shares = weights / weights.sum()
    level = family.link(shares @ values) - shares @ offset
    field = family.link((values + family.mean(level + offset)) / 2)
    # Readings that are all at a limit have no finite field. The first fit then says so.
    field = jnp.where(jnp.isfinite(field), field, 0.0)
    mean, slope = jax.jvp(family.mean, (field,), (jnp.ones_like(field),))
    return field - offset + (values - mean) / slope, weights * family.information(field)


class _PirlsState(NamedTuple):
    mode: PosteriorMode
    steps: Int[Array, ""]
    finished: Bool[Array, ""]


def find_mode(
    glm: PenalisedGLM, lam: Scalar, start: PosteriorMode, tolerance: Number = 0.0
) -> PosteriorMode:
    """Minimise the penalised deviance. `DevianceTrial` adds the result's derivatives later.

    It stops early if a step leaves less to gain than `tolerance`, as a share of the objective.
    """
    glm, lam, start = stop_gradient((glm, lam, start))
    points = glm.system.points
    load, ridge = glm.load(), glm.system.apply_ridge

    def step(state: _PirlsState) -> _PirlsState:
        mode = state.mode
        field = glm.field(mode.unknowns)
        weights = jnp.maximum(glm.curvature(field), LEAST_CURVATURE * glm.information(field))
        solver, score = glm.system.reweighted(weights).solver, glm.score(field)
        descent = points.transpose(score) - lam * mode.slope - ridge(mode.unknowns)
        factor = solver.at(lam)
        change = factor.solve(descent)
        slope_change = (descent - solver.apply_gram(change) - ridge(change)) / lam
        field_change = glm.field(mode.unknowns + change) - field

        def objective(share: Scalar) -> Scalar:
            slope = mode.slope + share * slope_change
            unknowns = mode.unknowns + share * change
            penalty = unknowns @ (lam * (slope - load) + ridge(unknowns))
            return glm.deviance(field + share * field_change) + penalty

        before = objective(jnp.zeros(()))
        size = jnp.abs(before) + LEAST_SIZE * points.count * _typical_deviance(glm)

        def too_long(share: Scalar) -> Bool[Array, ""]:
            return ~(objective(share) <= before + 100 * TOLERANCE * size) & (share > SHORTEST_STEP)

        share = loops.while_loop(too_long, lambda share: share / 2, jnp.ones(()))
        # The score that Newton's model did not foresee bounds what another step would gain.
        unforeseen = glm.score(field + field_change) - score + weights * field_change
        left = jnp.sum(unforeseen**2 / jnp.where(weights > 0, weights, 1.0))
        is_close = (share == 1) & (left < tolerance * size)
        moved = PosteriorMode(
            unknowns=mode.unknowns + share * change,
            slope=mode.slope + share * slope_change,
            last_change=jnp.abs(field_change).max(),
            converged=(descent @ change <= TOLERANCE * size) | is_close,
            last_logdet=factor.joint_logdet(),
        )
        stuck = share <= SHORTEST_STEP
        kept = mode._replace(converged=moved.converged)
        return _PirlsState(select(stuck, kept, moved), state.steps + 1, stuck | moved.converged)

    def unfinished(state: _PirlsState) -> Bool[Array, ""]:
        return (state.steps < MAX_STEPS) & ~state.finished

    return loops.while_loop(
        unfinished, step, _PirlsState(start, jnp.array(0), jnp.array(False))
    ).mode


def _typical_deviance(glm: PenalisedGLM) -> Scalar:
    """The deviance of a typical reading."""
    scale = glm.family.scale
    return jnp.asarray(UNKNOWN_SCALE if scale is None else scale)


def _gradient(unknowns: Unknowns, inputs: tuple[PenalisedGLM, Scalar]) -> Unknowns:
    glm, lam = inputs
    system = glm.system
    score = system.points.transpose(glm.score(glm.field(unknowns)))
    slope = system.solver.apply_penalty(unknowns) - glm.load()
    return lam * slope + system.apply_ridge(unknowns) - score


def _solve_jacobian(
    unknowns: Unknowns, inputs: tuple[PenalisedGLM, Scalar], change: Unknowns
) -> Unknowns:
    glm, lam = inputs
    curvature = glm.curvature(glm.field(unknowns))
    return glm.system.reweighted(curvature).solver.at(lam).solve(change)


class DevianceTrial(Trial):
    """The fit at a mode, with the deviance in place of the RSS, and Fisher's weights in A."""

    def __init__(self, glm: PenalisedGLM, lam: Scalar, mode: PosteriorMode) -> None:
        points = glm.system.points
        self.lam = lam
        self.count = jnp.asarray(points.count)
        self.log_weights = log_of_used(points.weights, points.weights > 0).sum()
        self.solution = implicit_root(_gradient, _solve_jacobian, mode.unknowns, (glm, lam))
        self.field = glm.field(self.solution)
        self.system = glm.system.reweighted(glm.information(self.field))
        self.rss = glm.deviance(self.field) + LEAST_RSS
        # The two agree at the mode. Near it, only the slope keeps D + λcᵀRc stationary.
        scores = points.transpose(glm.score(self.field))
        penalties = lam * mode.slope + glm.system.apply_ridge(mode.unknowns)
        self._projected_residuals = scores + stop_gradient(penalties - scores)
        self.glm = glm

    def held_out(self, members: Int[AnyArray, "groups largest"]) -> Scalar:
        """The deviance of each group, when one step of Newton's method has left it out."""
        glm = self.glm
        information = self.system.points.weights
        residuals = glm.score(self.field) / jnp.where(information > 0, information, 1.0)
        change = residuals[members] - self._errors_without(members, information, residuals)
        return glm.deviance(self.field.at[members].add(change * (members >= 0))) + LEAST_RSS
