"""Learn the prior from the exact likelihoods of a few blocks of readings.

This composite likelihood takes any pattern of gaps, and costs the same for a table of any size.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Scalar, stop_gradient
from ..runtime.compiling import compiled
from ..runtime.implicit import implicit_minimum
from ..runtime.linalg import cholesky, cholesky_logdet, solve_lower
from ..selection.landscape import LIKELIHOOD_FLOOR
from ..selection.lbfgs import Vector, minimise
from .correlation import materns_of
from .modes import Modes
from .prior import Grid, Prior
from .table import Posed

BLOCKS = 16
BLOCK_SIZE = 192
TAPS_PER_RUN = (3.0, 0.75)  # the shapes of the blocks, in turn
CANDIDATES = 256  # taps, and runs, that a block looks among for its readings
TIE_BREAK = 1e-4  # between taps at equal distances
LOG_STD = 4.0  # of the prior on each number
SIZES = np.array([0.5, 0.5, 0.05])  # typical shares of the steady, slow and quick parts
SMALL = 0.01  # and of each kind of error
LEAST_NOISE = 1e-7  # of the readings' variance
MAX_STEPS = 150
TOLERANCE = 1e-2  # The numbers are then within a tenth of their standard errors.


class Block(NamedTuple):
    """Each field has a leading axis of blocks."""

    tap: Int[Array, "*blocks m"]
    run: Int[Array, "*blocks m"]
    t: Float[Array, "*blocks m"]
    values: Float[Array, "*blocks m"]
    trust: Float[Array, "*blocks m"]
    is_repeat: Bool[Array, "*blocks m"]


def _nearest(distances: Array, is_usable: Array, luck: AnyArray) -> Int[Array, " n"]:
    """With `luck` from an exponential distribution, each decade of distance has an equal share."""
    rank = jnp.argsort(jnp.argsort(jnp.where(is_usable, distances, jnp.inf)))
    return jnp.argsort(jnp.where(is_usable, (rank + 1) * luck, jnp.inf))[:CANDIDATES]


def _blocks(grid: Grid, places: Float[Array, "N D"]) -> Block:
    """Half are compact in space and half spread out, and likewise along t."""
    runs, taps = grid.values.shape
    is_tap, is_run, is_repeat = (grid.trust > 0).any(axis=0), grid.is_read, grid.is_repeat
    random, index = np.random.default_rng(0), np.arange(BLOCKS)[:, None]

    def centre(is_usable: Array, share: AnyArray) -> Array:
        return jnp.argmax(jnp.cumsum(is_usable) > share * is_usable.sum())

    def block(shares: AnyArray, tap_luck: AnyArray, run_luck: AnyArray, shape: AnyArray) -> Block:
        apart = ((places - places[centre(is_tap, shares[0])]) ** 2).sum(axis=1)
        lags = jnp.abs(grid.t - grid.t[centre(is_run, shares[1])])
        lags = lags if grid.period is None else jnp.minimum(lags, grid.period - lags)
        tap = _nearest(apart * (1 + TIE_BREAK * np.arange(taps) / taps), is_tap, tap_luck)
        run = _nearest(lags * (1 + TIE_BREAK * np.arange(runs) / runs), is_run, run_luck)
        ring = jnp.maximum(np.arange(len(tap)), shape * np.arange(len(run))[:, None])
        ring = jnp.where(grid.trust[run[:, None], tap] > 0, ring, jnp.inf)
        row, column = jnp.divmod(jnp.argsort(ring.ravel())[:BLOCK_SIZE], len(tap))
        tap, run = tap[column], run[row]
        cells = (grid.values[run, tap], grid.trust[run, tap])
        return Block(tap, run, grid.t[run], *cells, is_repeat[run])

    shares = np.column_stack([random.permutation(BLOCKS) + 0.5 for _ in range(2)]) / BLOCKS
    tap_luck = np.where(index % 2, random.exponential(size=(BLOCKS, taps)), 1.0)
    run_luck = np.where(index // 2 % 2, random.exponential(size=(BLOCKS, runs)), 1.0)
    return jax.vmap(block)(shares, tap_luck, run_luck, np.take(TAPS_PER_RUN, index[:, 0] // 4 % 2))


class Evidence(NamedTuple):
    modes: Modes
    blocks: Block
    period: Scalar | None
    weight: Scalar  # which is below 1 if the blocks hold each reading several times
    spacing: Scalar  # of the runs

    def prior_at(self, numbers: Vector) -> Prior:
        """Each number is the log of a factor on a typical value."""
        factors = jnp.exp(numbers)
        ratio = LIKELIHOOD_FLOOR + factors[0]
        usual = self.modes.precisions(jnp.ones(()))

        def variances(precisions: Array, largest: Scalar) -> Array:
            """Without a largest, nothing would be known of the level between two runs."""
            return 1 / (precisions + precisions.mean() / (largest * len(usual) ** 1.5))

        # With the geometric mean held, the sizes need hardly move when the rest does.
        typical = variances(usual, jnp.ones(()))
        level = jnp.exp(jnp.log(typical).mean()) / typical.mean()
        shapes = jax.vmap(variances, (None, 0))(self.modes.precisions(ratio), factors[1:4])
        sizes = factors[4:7] * SIZES * level / jnp.exp(jnp.log(shapes).mean(axis=1))
        return Prior(
            lambda_ratio=ratio,
            variances=sizes[:, None] * shapes,
            own=sizes * ratio,
            lengths=factors[7:9] * jnp.array([2 * jnp.sqrt(self.spacing), self.spacing]),
            scatter=factors[9] * SMALL,
            tap_error=factors[10] * SMALL,
            noise=LEAST_NOISE + factors[11] * SMALL,
        )


def _loss(numbers: Vector, evidence: Evidence) -> Scalar:
    """−2 times the log of the posterior density."""
    prior, vectors = evidence.prior_at(numbers), evidence.modes.vectors
    in_space = vectors * prior.variances.at[0].add(prior.tap_error)[:, None] @ vectors.T
    materns = materns_of(prior.lengths, evidence.period)

    def of_block(block: Block) -> Scalar:
        steady, slow, quick = (each[block.tap][:, block.tap] for each in in_space)
        lags = jnp.abs(block.t[:, None] - block.t)
        scatter = prior.scatter * ((block.run[:, None] == block.run) & block.is_repeat)
        signal = steady + slow * (materns[0].at(lags) + scatter)
        signal += quick * (materns[1].at(lags) + scatter)
        is_used = block.trust > 0
        signal *= is_used[:, None] & is_used
        noise = jnp.where(is_used, prior.noise / jnp.where(is_used, block.trust, 1.0), 1.0)
        lower = cholesky(signal + jnp.diag(noise))
        return cholesky_logdet(lower) + (solve_lower(lower, block.values) ** 2).sum()

    total = jax.vmap(of_block)(evidence.blocks).sum()
    return evidence.weight * total + ((numbers / LOG_STD) ** 2).sum()


class Likeliest(NamedTuple):
    prior: Prior
    numbers: Vector
    converged: Bool[Array, ""]


START = np.zeros(12)


@functools.partial(compiled, optimise=True)
def likeliest_prior(
    problem: Posed, places: Float[Array, "N D"], start: Float[AnyArray, " free"]
) -> Likeliest:
    modes, grid, _ = problem
    blocks = _blocks(grid, places)
    weight = jnp.minimum(1.0, (grid.trust > 0).sum() / (blocks.trust > 0).sum())
    distinct = 1 + (jnp.diff(grid.t) > 0).sum()
    evidence = Evidence(modes, blocks, grid.period, weight, 1 / distinct)
    held, start = stop_gradient((evidence, jnp.asarray(start)))
    found = minimise(lambda at, _: (_loss(at, held), None), start, jnp.array(TOLERANCE), MAX_STEPS)
    numbers = implicit_minimum(_loss, found.point, evidence)
    return Likeliest(evidence.prior_at(numbers), numbers, found.converged)
