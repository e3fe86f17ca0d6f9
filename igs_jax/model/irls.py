"""The mode of a family's penalised deviance at one λ, by penalised IRLS with step halving."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import TINY, AnyArray, Scalar, select, stop_gradient
from ..runtime import loops
from ..runtime.implicit import implicit_root
from .families import Family
from .system import System
from .trial import LEAST_RSS, Trial

MAX_STEPS = 100
SHORTEST_STEP = 2.0**-30
# The gain that Newton's method expects, as a share of the objective. What is left is its square.
TOLERANCE = 1e-11
ROUGH_TOLERANCE = 2e-2  # enough to compare values of λ that lie far apart
LEAST_CURVATURE = 1e-3  # of Fisher's information: it keeps a step finite where the loss is straight
LEAST_SIZE = 1e-3  # of a typical deviance, so that a perfect fit has a tolerance too
UNKNOWN_SCALE = 1e-12  # stands for a scale that is yet to be estimated

ByRow = Float[Array, " rows"]
Unknowns = Float[Array, " size"]  # measured from the system's origin


class Regression(NamedTuple):
    """A system with its prior weights, and readings from a family."""

    system: System
    family: Family
    values: Float[AnyArray, " rows"]
    offset: Float[AnyArray, " rows"]
    trials: Float[AnyArray, " rows"]

    @property
    def weights(self) -> ByRow:
        return self.system.model.observations.points.weights * self.trials

    @property
    def at_limit(self) -> Bool[Array, " rows"]:
        """The readings that only an infinite field would match, such as a count of 0."""
        return jnp.isinf(self.family.link(jnp.asarray(self.values)))

    def linear_predictor(self, unknowns: Unknowns) -> ByRow:
        affine = self.system.affine
        whole = unknowns if affine is None else unknowns + affine.origin
        return self.system.model.observations.points.apply(whole) + self.offset

    def field(self, unknowns: Unknowns) -> ByRow:
        """The linear predictor, made harmless in the rows that are not in use."""
        predictor = self.linear_predictor(unknowns)
        used = self.weights > 0
        return jnp.where(used, predictor, stop_gradient(predictor[jnp.argmax(used)]))

    def deviance(self, field: ByRow) -> Scalar:
        return self.weights @ self.family.deviance(jnp.asarray(self.values), field)

    def score(self, field: ByRow) -> ByRow:
        return -jax.grad(self.deviance)(field) / 2

    def curvature(self, field: ByRow) -> ByRow:
        return -jax.jvp(self.score, (field,), (jnp.ones_like(field),))[1]

    def information(self, field: ByRow) -> ByRow:
        return self.weights * self.family.information(field)

    def load(self) -> Unknowns:
        affine = self.system.affine
        return jnp.zeros(self.system.model.size) if affine is None else affine.load


class Mode(NamedTuple):
    unknowns: Unknowns
    # The penalty's half gradient, Rc − load. From the normal equations, it has none of the
    # rounding errors of R's large entries.
    slope: Unknowns
    last_change: Scalar  # of the field. If it is large, the mode lies at infinity.
    converged: Bool[Array, ""]

    @staticmethod
    def flat(regression: Regression) -> "Mode":
        """A start: the best constant field, roughly, or else the origin."""
        model = regression.system.model
        weights = regression.weights / regression.weights.sum()
        level = regression.family.link(weights @ regression.values) - weights @ regression.offset
        constant = (np.arange(model.size) < model.dim) * (regression.system.affine is None)
        constant = constant * jnp.pad(model.live, (0, model.size - model.dim))
        return Mode(level * constant, -regression.load(), jnp.zeros(()), jnp.array(False))


class _State(NamedTuple):
    mode: Mode
    steps: Int[Array, ""]
    finished: Bool[Array, ""]


def find_mode(
    regression: Regression, lam: Scalar, start: Mode, tolerance: float = TOLERANCE
) -> Mode:
    """It carries no derivatives: `DevianceTrial` adds those."""
    regression, lam, start = stop_gradient((regression, lam, start))
    points = regression.system.model.observations.points
    load = regression.load()

    def step(state: _State) -> _State:
        mode = state.mode
        field = regression.field(mode.unknowns)
        floor = LEAST_CURVATURE * regression.information(field)
        solver = regression.system.reweighted(
            jnp.maximum(regression.curvature(field), floor)
        ).solver
        descent = points.transpose(regression.score(field)) - lam * mode.slope
        change = solver.at(lam).solve(descent)
        slope_change = (descent - solver.apply_gram(change)) / lam
        field_change = regression.field(mode.unknowns + change) - field

        def objective(share: Scalar) -> Scalar:
            slope = mode.slope + share * slope_change
            penalty = lam * (mode.unknowns + share * change) @ (slope - load)
            return regression.deviance(field + share * field_change) + penalty

        before = objective(jnp.zeros(()))
        size = jnp.abs(before) + LEAST_SIZE * points.count * _unit(regression)

        def too_long(share: Scalar) -> Bool[Array, ""]:
            return ~(objective(share) <= before + 100 * TOLERANCE * size) & (share > SHORTEST_STEP)

        share = loops.while_loop(too_long, lambda share: share / 2, jnp.ones(()))
        moved = Mode(
            unknowns=mode.unknowns + share * change,
            slope=mode.slope + share * slope_change,
            last_change=jnp.abs(field_change).max(),
            converged=descent @ change <= tolerance * size,
        )
        stuck = share <= SHORTEST_STEP
        kept = mode._replace(converged=moved.converged)
        return _State(select(stuck, kept, moved), state.steps + 1, stuck | moved.converged)

    def unfinished(state: _State) -> Bool[Array, ""]:
        return (state.steps < MAX_STEPS) & ~state.finished

    return loops.while_loop(unfinished, step, _State(start, jnp.array(0), jnp.array(False))).mode


def _unit(regression: Regression) -> Scalar:
    """The deviance of a typical reading."""
    scale = regression.family.scale
    return jnp.asarray(UNKNOWN_SCALE if scale is None else scale)


def _gradient(unknowns: Unknowns, inputs: tuple[Regression, Scalar]) -> Unknowns:
    regression, lam = inputs
    system = regression.system
    pull = system.model.observations.points.transpose(regression.score(regression.field(unknowns)))
    return lam * (system.solver.apply_penalty(unknowns) - regression.load()) - pull


def _divide(unknowns: Unknowns, inputs: tuple[Regression, Scalar], change: Unknowns) -> Unknowns:
    regression, lam = inputs
    curvature = regression.curvature(regression.field(unknowns))
    return regression.system.reweighted(curvature).solver.at(lam).solve(change)


class DevianceTrial(Trial):
    """The fit at a mode, with the deviance in place of the RSS, and Fisher's weights in A."""

    def __init__(self, regression: Regression, lam: Scalar, mode: Mode) -> None:
        points = regression.system.model.observations.points
        self.lam = lam
        self.count = jnp.asarray(points.count)
        self.solution = implicit_root(_gradient, _divide, mode.unknowns, (regression, lam))
        self.field = regression.field(self.solution)
        # The floor keeps a row in use where its mean has underflowed.
        information = regression.information(self.field) + TINY * points.weights
        self.system = regression.system.reweighted(information)
        self.rss = regression.deviance(self.field) + LEAST_RSS
        self._pull = points.transpose(regression.score(self.field))
        self.regression = regression

    def held_out(self, members: Int[AnyArray, "groups largest"]) -> Scalar:
        """The deviance of each group, when one step of Newton's method has left it out."""
        regression = self.regression
        information = self.system.model.observations.points.weights
        residuals = regression.score(self.field) / jnp.where(information > 0, information, 1.0)
        change = residuals[members] - self._errors_without(members, information, residuals)
        return regression.deviance(self.field.at[members].add(change * (members >= 0))) + LEAST_RSS
