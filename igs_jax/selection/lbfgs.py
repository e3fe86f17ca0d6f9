"""L-BFGS with a stopping rule. optax gives the directions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Scalar, select
from ..runtime import loops

MEMORY = 30  # pairs of steps and gradients; each costs nothing beside an evaluation
LONGEST_STEP = 2.0  # The numbers are logarithms or standard scores, so this is far.
SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
# A line search that ends with this many tolerances still to gain has met rounding errors in the
# loss. With more to gain, it has failed.
STALLED_GAIN = 100.0
LOSS_ROUNDING = 1e-9  # of the loss
PATIENCE = 3  # steps in a row that expect to gain less than the tolerance

Vector = Float[Array, " free"]


class Minimum(NamedTuple):
    """The best point that L-BFGS has found, and how far it is from converging."""

    point: Vector
    value: Scalar
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""]
    remaining: Scalar  # the gain that another step would expect
    step: Vector  # that one
    warm_start: Any  # as the loss returned it at `point`


class _LineSearch(NamedTuple):
    """The best point so far, and the direction to search from it."""

    point: Vector
    value: Scalar
    gradient: Vector
    direction: Vector
    memory: Any
    warm_start: Any

    @property
    def expected_gain(self) -> Scalar:
        return -self.gradient @ self.direction


class LbfgsState(NamedTuple):
    """The state of L-BFGS and its backtracking line search, between two evaluations of the loss."""

    line: _LineSearch
    fraction: Scalar  # of the direction, to try next
    evaluations: Int[Array, ""]
    small_gains: Int[Array, ""]  # in a row

    @staticmethod
    def start_at(point: Vector, warm_start: Any = None, memory: int = MEMORY) -> "LbfgsState":
        zero = jnp.zeros_like(point)
        line = _LineSearch(
            point, jnp.array(jnp.inf), zero, zero, _optimiser(memory).init(point), warm_start
        )
        return LbfgsState(line, jnp.ones(()), jnp.array(0), jnp.array(0))

    @property
    def trial(self) -> Vector:
        """Where the loss is to be evaluated next."""
        return self.line.point + self.fraction * self.line.direction

    def after(
        self,
        value: Scalar,
        gradient: Vector,
        tolerance: Scalar,
        warm_start: Any = None,
        curvatures: Float[AnyArray, " free"] | None = None,
    ) -> "LbfgsState":
        """The next state, given the loss and its gradient at `trial`.

        `curvatures` may guess the Hessian's diagonal, in place of the usual scaling by the last
        step. A guess that is too low makes steps fail, so the memory then learns from those too.
        """
        line, point = self.line, self.trial
        enough = line.value - SUFFICIENT_DECREASE * self.fraction * line.expected_gain
        # Where rounding hides the loss's fall, a flatter slope shows it (Hager and Zhang).
        is_level = jnp.abs(value - line.value) + line.expected_gain < LOSS_ROUNDING * jnp.abs(value)
        is_flatter = jnp.abs(gradient @ line.direction) < line.expected_gain / 2
        accepted = ((value < enough) | (is_level & is_flatter)) & jnp.isfinite(gradient).all()
        tried = line._replace(point=point, value=value, gradient=gradient, warm_start=warm_start)
        best, other = select(accepted, (tried, line), (line, tried))
        turns, longest = accepted, LONGEST_STEP
        if curvatures is not None:
            is_convex = (gradient - line.gradient) @ (point - line.point) > 0
            turns, other = (
                accepted | (is_convex & jnp.isfinite(value)),
                select(is_convex, other, best),
            )
            longest = jnp.where(accepted, longest, jnp.linalg.norm(point - line.point) / 2)
        direction, memory = _direction(best, other, curvatures)
        direction /= jnp.maximum(1, jnp.linalg.norm(direction) / longest)
        line = select(turns, best._replace(direction=direction, memory=memory), best)
        fraction = jnp.where(turns, 1.0, self.fraction / 3)
        small = ~(fraction * line.expected_gain > tolerance)
        small_gains = jnp.where(small, self.small_gains + 1, 0)
        return LbfgsState(line, fraction, self.evaluations + 1, small_gains)

    def is_over(self, max_steps: Any, patience: Any = PATIENCE) -> Bool[Array, ""]:
        return (self.evaluations >= max_steps) | (self.small_gains >= patience)

    def minimum(self, tolerance: Scalar) -> Minimum:
        line = self.line
        remaining = jnp.where(jnp.isfinite(line.value), line.expected_gain, jnp.inf)
        return Minimum(
            point=line.point,
            value=line.value,
            evaluations=self.evaluations,
            converged=remaining < STALLED_GAIN * tolerance,
            remaining=remaining,
            step=line.direction,
            warm_start=line.warm_start,
        )


def _optimiser(memory: int, scales_itself: bool = True) -> Any:
    import optax

    return optax.scale_by_lbfgs(memory, scale_init_precond=scales_itself)


def _direction(
    best: _LineSearch, other: _LineSearch, curvatures: Float[AnyArray, " free"] | None
) -> tuple[Vector, Any]:
    """The direction from the best point, and the memory with the step from the other one in it."""
    pairs = len(best.memory.weights_memory)
    optimiser = _optimiser(pairs, curvatures is None)
    unit = 1.0 if curvatures is None else curvatures**-0.5
    # optax ignores a step of exactly zero, so the difference is taken before any rounding.
    back = (other.point - best.point) / unit
    memory = best.memory._replace(params=back, updates=other.gradient * unit)
    uphill, memory = optimiser.update(best.gradient * unit, memory, jnp.zeros_like(back))
    # A memory that points uphill misleads, and is dropped.
    steepest = -best.gradient / jnp.maximum(1, jnp.linalg.norm(best.gradient))
    descends = best.gradient @ (unit * uphill) > 0
    # Steps of no weight have no effect, so the rest of the memory may stay.
    forgotten = memory._replace(count=0 * memory.count, weights_memory=jnp.zeros(pairs))
    return select(descends, (-unit * uphill, memory), (steepest, forgotten))


def lbfgs(
    loss: Callable[[Vector, Any], tuple[Scalar, Any]],
    start: Vector,
    tolerance: Scalar,
    max_steps: int | Int[AnyArray, ""],
    patience: int = PATIENCE,
    warm_start: Any = None,
    memory: int = MEMORY,
) -> Minimum:
    """Minimise until `patience` steps in a row expect to gain less than `tolerance`.

    A loss with an iteration of its own returns where that ended, beside its value. It gets the
    best point's back as its `warm_start`.
    """

    def step(descent: LbfgsState) -> LbfgsState:
        def here(point: Vector) -> tuple[Scalar, Any]:
            return loss(point, descent.line.warm_start)

        if len(start) == 1:  # Forward mode is then the cheaper one, to run and to compile.
            value, slope, ended = jax.jvp(here, (descent.trial,), (jnp.ones(1),), has_aux=True)
            gradient = slope[None]
        else:
            (value, ended), gradient = jax.value_and_grad(here, has_aux=True)(descent.trial)
        return descent.after(value, gradient, tolerance, ended)

    first = LbfgsState.start_at(start, warm_start, memory)
    last = loops.while_loop(lambda descent: ~descent.is_over(max_steps, patience), step, first)
    return last.minimum(tolerance)
