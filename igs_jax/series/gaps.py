"""Fill a table's gaps with their posterior mean, and draw their errors.

A full table is smoothed exactly, mode by mode. With Q the inverse of its covariance, the gaps have
the precision Q on their own cells, and conjugate gradients solve for them. A reading of less than
its tap's weight is a gap with a prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from .._arrays import safe_sqrt
from .modes import Modes
from .prior import Cells, Grid, Prior
from .recursions import Filter

MAX_ITERATIONS = 3000
TOLERANCE = 1e-9  # of the residual, relative
DRAW_TOLERANCE = 1e-3
SOLVED = 1e-6
NEARLY_FULL = 1 - 1e-9  # of a tap's weight
DRAWS = (8, 64)  # the fewest and the most
CELLS_DRAWN = 2_500_000  # over all the draws


def keys_of_draws(cells: int) -> Array:
    """They are fixed, so results repeat."""
    return jax.random.split(jax.random.key(0), int(np.clip(CELLS_DRAWN // cells, *DRAWS)))


class Gaps(NamedTuple):
    vectors: Float[Array, "N modes"]
    filter: Filter
    is_loose: Bool[Array, "K N"]
    stiffness: Cells  # with which a loose cell is held to its reading
    precision: Cells  # Q's diagonal
    variance: Float[Array, "K modes"]  # of the signal, if there were no gap

    @staticmethod
    def of(modes: Modes, prior: Prior, grid: Grid, is_tap: Bool[Array, " N"]) -> "Gaps":
        """A run with no reading is stepped over, and a row that is no tap is linked to nothing."""
        factor = Filter.of(prior.chain(grid, jnp.zeros(0), False)[0])
        is_loose = (grid.trust < NEARLY_FULL) & grid.is_read[:, None] & is_tap
        trust = jnp.where(is_loose, grid.trust, 0.0)
        spread = factor.spread()
        precision = jnp.where(grid.is_read[:, None], spread.precision @ modes.vectors.T**2, 1.0)
        stiffness = trust / (1 - trust) / prior.noise
        return Gaps(modes.vectors, factor, is_loose, stiffness, precision, spread.variance)

    def pull(self, table: Cells) -> Cells:
        """Q times the table."""
        return self.filter.smooth(table @ self.vectors).pull @ self.vectors.T

    def _apply(self, change: Cells) -> Cells:
        return self.is_loose * (self.pull(self.is_loose * change) + self.stiffness * change)

    def _solve(self, rhs: Cells, tolerance: float) -> Cells:
        diagonal = jax.lax.stop_gradient(self.precision + self.stiffness)
        options = {"tol": tolerance, "maxiter": MAX_ITERATIONS}
        change, _ = cg(self._apply, self.is_loose * rhs, M=lambda x: x / diagonal, **options)
        return self.is_loose * change

    def filled(self, values: Cells) -> tuple[Cells, Bool[Array, ""]]:
        """And whether the iteration converged."""
        rhs = -self.pull(values) * self.is_loose
        change = self._solve(rhs, TOLERANCE)
        missed = jax.lax.stop_gradient(self._apply(change) - rhs)
        return values + change, (missed**2).sum() <= SOLVED**2 * (rhs**2).sum()

    def draw(self, key: Array) -> tuple[Cells, Cells]:
        """An error of the filled table, and the noise of covariance Q that it answers."""
        first, second = jax.random.normal(key, (2, *self.is_loose.shape))
        # Drawn at the taps, the noise does not depend on the eigenvectors' signs.
        rhs = self.filter.random_pull(first @ self.vectors) @ self.vectors.T
        return self._solve(rhs + safe_sqrt(self.stiffness) * second, DRAW_TOLERANCE), rhs
