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
NEGLIGIBLE = 100.0
ROUNDING = 1e-9  # of the loss
PATIENCE = 3  # steps in a row that expect to gain less than the tolerance

Vector = Float[Array, " free"]


class Minimum(NamedTuple):
    point: Vector
    value: Scalar
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""]
    remaining: Scalar  # the gain that another step would expect
    step: Vector  # that one
    warm_start: Any  # as the loss returned it at `point`


class _Ray(NamedTuple):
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


class Descent(NamedTuple):
    """L-BFGS between two evaluations of the loss. The line search shares its steps."""

    line: _Ray
    fraction: Scalar  # of the direction, to try next
    evaluations: Int[Array, ""]
    small_gains: Int[Array, ""]  # in a row

    @staticmethod
    def start_at(point: Vector, warm_start: Any = None) -> "Descent":
        zero = jnp.zeros_like(point)
        line = _Ray(point, jnp.array(jnp.inf), zero, zero, _optimiser().init(point), warm_start)
        return Descent(line, jnp.ones(()), jnp.array(0), jnp.array(0))

    @property
    def trial(self) -> Vector:
        """Where the loss is to be evaluated next."""
        return self.line.point + self.fraction * self.line.direction

    def after(
        self, value: Scalar, gradient: Vector, tolerance: Scalar, warm_start: Any = None
    ) -> "Descent":
        """Given the loss and its gradient at `trial`."""
        line, point = self.line, self.trial
        enough = line.value - SUFFICIENT_DECREASE * self.fraction * line.expected_gain
        # Where rounding hides the loss's fall, a flatter slope shows it (Hager and Zhang).
        is_level = jnp.abs(value - line.value) + line.expected_gain < ROUNDING * jnp.abs(value)
        is_flatter = jnp.abs(gradient @ line.direction) < line.expected_gain / 2
        accepted = ((value < enough) | (is_level & is_flatter)) & jnp.isfinite(gradient).all()
        direction, memory = _direction(point, gradient, line.memory)
        line = select(accepted, _Ray(point, value, gradient, direction, memory, warm_start), line)
        fraction = jnp.where(accepted, 1.0, self.fraction / 3)
        small = ~(fraction * line.expected_gain > tolerance)
        small_gains = jnp.where(small, self.small_gains + 1, 0)
        return Descent(line, fraction, self.evaluations + 1, small_gains)

    def is_over(self, max_steps: Any, patience: Any = PATIENCE) -> Bool[Array, ""]:
        return (self.evaluations >= max_steps) | (self.small_gains >= patience)

    def minimum(self, tolerance: Scalar) -> Minimum:
        line = self.line
        remaining = jnp.where(jnp.isfinite(line.value), line.expected_gain, jnp.inf)
        return Minimum(
            point=line.point,
            value=line.value,
            evaluations=self.evaluations,
            converged=remaining < NEGLIGIBLE * tolerance,
            remaining=remaining,
            step=line.direction,
            warm_start=line.warm_start,
        )


def _optimiser() -> Any:
    import optax

    return optax.lbfgs(memory_size=MEMORY, linesearch=None)


def _direction(point: Vector, gradient: Vector, memory: Any) -> tuple[Vector, Any]:
    optimiser = _optimiser()
    direction, memory = optimiser.update(gradient, memory, point)
    # A memory that points uphill misleads, and is dropped.
    steepest = -gradient / jnp.maximum(1, jnp.linalg.norm(gradient))
    direction, memory = select(
        gradient @ direction < 0, (direction, memory), (steepest, optimiser.init(point))
    )
    return direction / jnp.maximum(1, jnp.linalg.norm(direction) / LONGEST_STEP), memory


def minimise(
    loss: Callable[[Vector, Any], tuple[Scalar, Any]],
    start: Vector,
    tolerance: Scalar,
    max_steps: int | Int[AnyArray, ""],
    patience: int = PATIENCE,
    warm_start: Any = None,
) -> Minimum:
    """Stop when `patience` steps in a row expect to gain less than `tolerance`.

    A loss with an iteration of its own returns where that ended, beside its value. It gets the
    best point's back as its `warm_start`.
    """

    def step(descent: Descent) -> Descent:
        with_gradient = jax.value_and_grad(loss, has_aux=True)
        (value, ended), gradient = with_gradient(descent.trial, descent.line.warm_start)
        return descent.after(value, gradient, tolerance, ended)

    first = Descent.start_at(start, warm_start)
    last = loops.while_loop(lambda descent: ~descent.is_over(max_steps, patience), step, first)
    return last.minimum(tolerance)
