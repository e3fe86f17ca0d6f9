"""The covariance of all readings in all runs, and the table that holds them.

At each t, the taps' true values are the field plus each tap's own deviation, as in an ordinary fit.
Both vary along t in the same way, so given those values, the field at t is their ordinary fit. A
reading adds the tap's steady error, and noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from .._arrays import Scalar
from .correlation import materns_of
from .recursions import Chain

Cells = Float[Array, "K N"]


class Grid(NamedTuple):
    """The readings in the order of t. They are less the origin, times √weight, over the spread."""

    t: Float[Array, " K"]  # from 0, in units of the range or the period
    period: Scalar | None  # 1, if there is one
    values: Cells  # 0 in a gap
    trust: Cells  # a reading's weight over its tap's, and 0 in a gap

    @property
    def is_read(self) -> Bool[Array, " K"]:
        return (self.trust > 0).any(axis=1)

    @property
    def is_repeat(self) -> Bool[Array, " K"]:
        """Whether a run shares its t with another."""
        read = jnp.append(0, jnp.cumsum(self.is_read))
        first, last = (jnp.searchsorted(self.t, self.t, side) for side in ("left", "right"))
        return self.is_read & (read[last] - read[first] > 1)


class Prior(NamedTuple):
    """Variances are in the grid's units."""

    lambda_ratio: Scalar  # λ over `lambda_scale`
    variances: Float[Array, "3 modes"]  # of the true values' steady, slow and quick parts
    own: Float[Array, "3"]  # what the taps' own deviations have of each
    lengths: Float[Array, "2"]  # of the slow and the quick part
    scatter: Scalar  # what differs between runs at one t, as a share of `varying`
    tap_error: Scalar
    noise: Scalar

    @property
    def varying(self) -> Float[Array, " modes"]:
        return self.variances[1:].sum(axis=0)

    def deviation(self, period: Scalar | None, of_slope: bool = False) -> Scalar:
        """The variance of a tap's own deviation. It is the scale of the ordinary fit."""
        if not of_slope:
            return self.own.sum()
        slopes = [each.slope_variance() for each in materns_of(self.lengths, period)]
        return self.own[1:] @ jnp.array(slopes)

    def chain(self, grid: Grid, asked: Float[Array, " M"], of_slope: bool) -> tuple[Chain, Array]:
        """The runs, with steps between them for the true values at `asked`, or for their slope.

        Also each step's index among the runs and then `asked`. The first two states are the steady
        errors and the steady part.
        """
        materns = materns_of(self.lengths, grid.period)

        def generators(t: Scalar, is_run: Array) -> tuple[Array, ...]:
            def at(shift: Scalar) -> tuple[Array, ...]:
                parts = [(jnp.array([is_run, 1.0]),) * 2]
                parts += [each.generators(t, shift) for each in materns]
                return tuple(jnp.concatenate(each) for each in zip(*parts))

            values, slopes = jax.jvp(at, (jnp.zeros(()),), (jnp.ones(()),))
            return tuple(jnp.where(of_slope & ~is_run, *pair) for pair in zip(slopes, values))

        def transition(lag: Scalar) -> Array:
            return block_diag(np.eye(2), *(each.step(lag) for each in materns))

        order = jnp.argsort(jnp.append(grid.t, asked), stable=True)
        t = jnp.append(grid.t, asked)[order]
        is_read, is_repeat = (
            jnp.pad(each, (0, len(asked)))[order] for each in (grid.is_read, grid.is_repeat)
        )
        states = [len(each.step(jnp.zeros(()))) for each in materns]
        amplitudes = self.variances[np.repeat(np.arange(3), [1, *states])]
        chain = Chain(
            jax.vmap(transition)(jnp.diff(t, append=t[-1:])),
            *jax.vmap(generators)(t, order < len(grid.t)),
            amplitudes=jnp.vstack([jnp.full_like(self.varying, self.tap_error), amplitudes]),
            own=jnp.outer(is_repeat, self.scatter * self.varying),
            is_read=is_read,
            noise=self.noise,
        )
        return chain, order
