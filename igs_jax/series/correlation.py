"""How a field is correlated along t: a slow Matérn 5/2 part, and a quick Matérn 3/2 part.

Each is a polynomial times an exponential. So for t ≥ t′ it factors into row(t) · transition(t − t′)
· column(t′), with a few states, which is what `recursions.py` needs.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._arrays import AnyArray, Scalar

# Of 1, s and s² / 2, where s is the lag times the rate.
POLYNOMIALS = (np.array([1, 1, 2 / 3]), np.array([1.0, 1.0]))


class Matern(NamedTuple):
    """With a period it is summed over all turns, and t must lie from 0 to the period."""

    polynomial: Float[Array, " order"]
    rate: Scalar
    period: Float[AnyArray, ""] | None

    @staticmethod
    def of(polynomial: np.ndarray, length: Scalar, period: Float[AnyArray, ""] | None) -> "Matern":
        plain = Matern(jnp.asarray(polynomial), np.sqrt(2 * len(polynomial) - 1) / length, period)
        if period is None:
            return plain
        one_turn = plain.transition(period)
        total = term = plain.polynomial
        kept = -jnp.expm1(-plain.rate * period)
        for _ in polynomial[1:]:  # The geometric series of a Jordan block ends here.
            term = jnp.triu(one_turn, 1) @ term / kept
            total += term
        summed = plain._replace(polynomial=total)
        return plain._replace(polynomial=total / summed.at(jnp.zeros(())))

    def _terms(self, lag: Float[AnyArray, "*shape"]) -> list[Array]:
        scaled = self.rate * lag
        decay = jnp.exp(-scaled)
        return [decay, decay * scaled, decay * scaled**2 / 2][: len(self.polynomial)]

    def transition(self, lag: Float[AnyArray, ""]) -> Float[Array, "order order"]:
        terms = self._terms(lag)
        return jnp.stack([term * np.eye(len(terms), k=k) for k, term in enumerate(terms)]).sum(0)

    def at(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The correlation, for lags that are not negative."""
        lags = [lag] if self.period is None else [lag, self.period - lag]
        terms = [c * term for each in lags for c, term in zip(self.polynomial, self._terms(each))]
        return functools.reduce(jnp.add, terms)

    def step(self, lag: Scalar) -> Float[Array, "states states"]:
        """The way round the back of the circle has states of its own, which do not decay."""
        forward = self.transition(lag)
        return forward if self.period is None else block_diag(forward, np.eye(len(forward)))

    def generators(self, t: Scalar, shift: Scalar) -> tuple[Array, Array]:
        """The row and the column at t + `shift`, for a step that stands at t."""
        row, column = self.transition(shift)[0], self.transition(-shift) @ self.polynomial
        if self.period is None:
            return row, column
        back_row = self.transition(self.period - t - shift)[0]
        back_column = self.transition(t + shift) @ self.polynomial
        return jnp.append(row, back_row), jnp.append(column, back_column)

    def slope_variance(self) -> Scalar:
        return -jax.grad(jax.grad(self.at))(jnp.zeros(()))


def materns_of(lengths: Float[Array, "2"], period: Float[AnyArray, ""] | None) -> list[Matern]:
    return [Matern.of(each, length, period) for each, length in zip(POLYNOMIALS, lengths)]
