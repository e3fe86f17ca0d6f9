"""The order in which tuning takes up hyperparameters, and where it starts each."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray
from ..penalties.hyperparameters import Hyperparameter
from .landscape import Earlier, Landscape, Point, owners_of

# The expected gain at which to stop. Parameters with a prior are then within a few hundredths of
# their standard errors. The others are found more exactly, as a user's criterion may be very flat.
TOLERANCE_WITH_PRIOR = 2e-3
TOLERANCE = 1e-7
ROUGH_TOLERANCE = 0.3
ROUNDING = 1e-6  # A smaller fall in the log score is no gain.
# With so few readings, the likelihood can have one peak where all is noise and another where none
# is. The first is doubted unless it beats a constant field by this much.
FEW_READINGS = 100
EVIDENCE = 6.0


class Stage(NamedTuple):
    """Taking up one hyperparameter. Each field has a leading axis of stages until they run."""

    starts: Float[AnyArray, "*stages rows free"]
    start_count: Int[AnyArray, "*stages"]  # With 0, the first is taken with λ as it is.
    slots: Bool[AnyArray, "*stages free"]
    takes_up: Bool[AnyArray, "*stages hyperparameters"]
    price: Float[AnyArray, "*stages"]  # what the loss must fall by
    tolerance: Float[AnyArray, "*stages"]
    max_steps: Int[AnyArray, "*stages"]
    enough: Float[AnyArray, "*stages"] = np.array(-np.inf)  # It is skipped below this loss.

    @property
    def total(self) -> int:
        return len(self.price)

    def start(self, row: int | Int[Array, ""], current: Point) -> Point:
        slots = self.slots & ~current.moving.all()  # What a fresh start has found is kept.
        numbers = jnp.where(slots, self.starts[row], current.numbers)
        return Point(numbers, numbers, current.moving | self.takes_up, current.nullity)


def stages_of(
    landscape: Landscape, max_steps: Int[AnyArray, ""], last_steps: Int[AnyArray, ""]
) -> Stage:
    """`last_steps` are those of the last stage, unless that has to earn its place."""
    hyperparameters = landscape.hyperparameters
    count = landscape.count
    owners = owners_of(hyperparameters)
    rows = max([1, *(len(each.starts) for each in hyperparameters)])
    indices = np.arange(len(hyperparameters))
    free_of_charge = np.array(-np.inf)
    lambda_alone = Stage(
        starts=jnp.zeros((rows, len(owners))),
        start_count=np.array(1),
        slots=np.zeros(len(owners), bool),
        takes_up=np.zeros(len(indices), bool),
        price=free_of_charge,
        tolerance=np.array(TOLERANCE),
        max_steps=max_steps,
    )
    has_prior = [bool(each.prior_precision) or landscape.has_own_prior for each in hyperparameters]
    # It gives the loss that a first hyperparameter has to beat, which one with a prior need not.
    stages = [] if any(has_prior[:1]) else [lambda_alone]
    for index, each in enumerate(hyperparameters):
        slots = owners == index
        # Schwarz's rule: noise alone seldom gains log N for each parameter.
        price = each.freedom * jnp.log(count) + ROUNDING * count
        goes_on = bool(stages) and bool(each.prior_precision) and len(each.starts) == 1
        stage = Stage(
            starts=jnp.zeros((rows, len(owners))).at[: len(each.starts), slots].set(each.starts),
            start_count=np.array(0 if goes_on else len(each.starts)),
            slots=slots,
            takes_up=indices == index,
            price=free_of_charge if has_prior[index] else price,
            tolerance=np.array(TOLERANCE_WITH_PRIOR if each.prior_precision else TOLERANCE),
            max_steps=max_steps,
        )
        stages.append(stage)
    earlier = landscape.task.earlier
    if earlier is not None:
        stages = _resumed(stages, earlier, hyperparameters, has_prior)
    # A stage that the next one moves on from, whatever it gains, only has to be a good start.
    for index in range(len(stages) - 1):
        if all(stage.price is free_of_charge for stage in stages[index:]):
            stages[index] = stages[index]._replace(tolerance=np.array(ROUGH_TOLERANCE))
    if earlier is None and len(stages) > 1 and all(e.prior_precision for e in hyperparameters):
        stages.insert(-1, _fresh_start(stages[-1], landscape))
    if stages[-1].price is free_of_charge:
        stages[-1] = stages[-1]._replace(max_steps=last_steps)
    stacked = jax.tree.map(lambda *fields: jnp.stack(fields), *stages)
    return stacked._replace(tolerance=jnp.maximum(stacked.tolerance, landscape.task.tolerance))


def _fresh_start(last: Stage, landscape: Landscape) -> Stage:
    """Move everything at once, from a λ that follows the readings.

    Once the first stages have taken all for noise, the loss has no slope in the later parameters.
    """
    count = landscape.count
    constant = (count - 1) * jnp.log(landscape.statistics.square.mean() / (count - 1))
    return last._replace(
        starts=jnp.zeros_like(last.starts),
        start_count=np.array(0),
        slots=np.ones_like(last.slots),
        takes_up=np.ones_like(last.takes_up),
        price=np.array(0.0),
        enough=jnp.where(count <= FEW_READINGS, constant - EVIDENCE, jnp.inf),
    )


def _resumed(
    stages: list[Stage],
    earlier: Earlier,
    hyperparameters: list[Hyperparameter],
    has_prior: list[bool],
) -> list[Stage]:
    """Take up at once all that moved before, from where it ended."""
    if not hyperparameters:
        return stages

    def has_moved(each: Hyperparameter) -> Bool[Array, ""]:
        own = [getattr(earlier.penalty, name) for name in each.held]
        pairs = zip(jax.tree.leaves(own), jax.tree.leaves(list(each.held.values())))
        return jnp.array([jnp.any(new != old) for new, old in pairs if eqx.is_array(new)]).any()

    owners = owners_of(hyperparameters)
    moving = jnp.array(
        [prior or has_moved(each) for prior, each in zip(has_prior, hyperparameters)]
    )
    ended = [
        each.encode(earlier.penalty) if each.encode else each.starts[0] for each in hyperparameters
    ]
    numbers = jnp.concatenate([jnp.log(earlier.lambda_ratio)[None], *ended])

    stage = stages[0]._replace(
        starts=jnp.broadcast_to(numbers, stages[0].starts.shape),
        start_count=np.array(0 if earlier.has_same_readings else 1),
        slots=jnp.append(moving, True)[owners],
        takes_up=moving,
        tolerance=stages[-1].tolerance,
    )
    return [stage]
