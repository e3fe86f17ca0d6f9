"""The stages of a minimisation: which hyperparameter each one frees, and where it starts."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Scalar
from ..model.trial import squares_term
from ..penalties.base import Hyperparameter, Penalty, term_weights
from .loss import Iterate, Loss

# The expected gain at which to stop. Parameters with a prior are then within a few hundredths of
# their standard errors. The others are found more exactly, as a user's criterion may be very flat.
TOLERANCE_WITH_PRIOR = 2e-3
TOLERANCE = 1e-7
ROUGH_TOLERANCE = 0.3
SCORE_ROUNDING = 1e-6  # A smaller fall in the log score is no gain.
# With few readings, the likelihood can have one peak that takes everything for noise, and another
# that takes nothing for noise. The first must beat a constant field by LEAST_EVIDENCE to be kept.
FEW_READINGS = 100
LEAST_EVIDENCE = 6.0


class WarmStart(NamedTuple):
    """The end of an earlier tuning, for a minimisation to go on from."""

    penalty: Penalty
    lambda_ratio: Scalar  # λ over the `lambda_scale` of its system
    keeps_lambda: bool = False  # After a tuning of the same readings, λ needs no new search.
    is_foreign: bool = False  # A tuning of other readings must beat the usual starts.


class Stage(NamedTuple):
    """One stage, which frees one more hyperparameter. All stages are stacked until they run."""

    starts: Float[AnyArray, "*stages rows free"]
    start_count: Int[AnyArray, "*stages"]  # With 0, the first start keeps the present λ.
    slots: Bool[AnyArray, "*stages free"]
    frees: Bool[AnyArray, "*stages hyperparameters"]
    bic_penalty: Float[AnyArray, "*stages"]  # The loss must fall by this much.
    tolerance: Float[AnyArray, "*stages"]
    max_steps: Int[AnyArray, "*stages"]
    skip_below: Float[AnyArray, "*stages"] = np.array(-np.inf)  # A lower loss skips the stage.

    @property
    def total(self) -> int:
        return len(self.bic_penalty)

    def start(self, row: int | Int[Array, ""], current: Iterate) -> Iterate:
        slots = self.slots & ~current.moving.all()  # What a fresh start has found is kept.
        theta = jnp.where(slots, self.starts[row], current.theta)
        return Iterate(theta, theta, current.moving | self.frees, current.nullity)


def stages_of(
    loss: Loss,
    hyperparameters: list[Hyperparameter],
    max_steps: Int[AnyArray, ""],
    last_steps: Int[AnyArray, ""],
    start: WarmStart | None,
) -> Stage:
    """Build the optimisation stages, stacked.

    `last_steps` caps the final stage, unless that must pass a BIC test.
    """
    count = loss.count
    owners = loss.owners(hyperparameters)
    rows = 1 + max([0, *(len(each.starts) for each in hyperparameters)])  # One is for a warm start.
    indices = np.arange(len(hyperparameters))
    untested = np.array(-np.inf)
    lambda_alone = Stage(
        starts=jnp.zeros((rows, len(owners))),
        start_count=np.array(1),
        slots=np.zeros(len(owners), bool),
        frees=np.zeros(len(indices), bool),
        bic_penalty=untested,
        tolerance=np.array(TOLERANCE),
        max_steps=max_steps,
    )
    has_prior = [bool(each.prior_precision) or loss.has_users_prior for each in hyperparameters]
    # Tuning λ alone gives the loss that the first hyperparameter must beat, unless it has a prior.
    stages = [] if any(has_prior[:1]) else [lambda_alone]
    for index, each in enumerate(hyperparameters):
        slots = owners == index
        # The BIC penalty: noise alone seldom gains log N for each parameter.
        bic_penalty = each.freedom * jnp.log(count) + SCORE_ROUNDING * count
        goes_on = bool(stages) and bool(each.prior_precision) and len(each.starts) == 1
        stage = Stage(
            starts=jnp.zeros((rows, len(owners))).at[: len(each.starts), slots].set(each.starts),
            start_count=np.array(0 if goes_on else len(each.starts)),
            slots=slots,
            frees=indices == index,
            bic_penalty=untested if has_prior[index] else bic_penalty,
            tolerance=np.array(TOLERANCE_WITH_PRIOR if each.prior_precision else TOLERANCE),
            max_steps=max_steps,
        )
        stages.append(stage)
    # If no later stage has a BIC test, this one only supplies their start, and can be rough.
    for index in range(len(stages) - 1):
        if all(stage.bic_penalty is untested for stage in stages[index:]):
            stages[index] = stages[index]._replace(tolerance=np.array(ROUGH_TOLERANCE))
    if len(stages) > 1 and all(e.prior_precision for e in hyperparameters):
        stages.insert(-1, _joint_restart(stages[-1], loss))
    if start is not None and hyperparameters:
        # The warm stage replaces the last, and the loop begins there. Cold starts share that loop.
        stages[-1] = _warm_start(loss, stages, hyperparameters, has_prior, start)
    if stages[-1].bic_penalty is untested:
        stages[-1] = stages[-1]._replace(max_steps=last_steps)
    return jax.tree.map(lambda *fields: jnp.stack(fields), *stages)


def _joint_restart(last: Stage, loss: Loss) -> Stage:
    """Move everything at once, from a λ that follows the readings.

    If the first stages have taken the whole signal for noise, the later ones see no gradient.
    """
    count = loss.count
    knows_noise = loss.observations.knows_noise
    constant = squares_term(loss.constants.statistics.square.mean(), count - 1, knows_noise)
    constant -= loss.constants.statistics.log_weights.mean()
    return last._replace(
        starts=jnp.zeros_like(last.starts),
        start_count=np.array(0),
        slots=np.ones_like(last.slots),
        frees=np.ones_like(last.frees),
        bic_penalty=np.array(0.0),
        skip_below=jnp.where(count <= FEW_READINGS, constant - LEAST_EVIDENCE, jnp.inf),
    )


def _warm_start(
    loss: Loss,
    stages: list[Stage],
    hyperparameters: list[Hyperparameter],
    has_prior: list[bool],
    start: WarmStart,
) -> Stage:
    """A single stage, which frees every hyperparameter that moved in an earlier tuning."""
    penalty, lambda_ratio, keeps_lambda, is_foreign = start

    def has_moved(each: Hyperparameter) -> Bool[Array, ""]:
        own = [getattr(penalty, name) for name in each.held]
        pairs = zip(jax.tree.leaves(own), jax.tree.leaves(list(each.held.values())))
        return jnp.array([jnp.any(new != old) for new, old in pairs if eqx.is_array(new)]).any()

    owners = loss.owners(hyperparameters)
    moving = jnp.array(
        [prior or has_moved(each) for prior, each in zip(has_prior, hyperparameters)]
    )
    ended = [each.encode(penalty) if each.encode else each.starts[0] for each in hyperparameters]
    of_terms = jnp.log(loss.terms.flat(term_weights(penalty)))
    theta = jnp.concatenate([jnp.log(lambda_ratio)[None], of_terms, *ended])
    # An earlier tuning of pure noise ends on a plateau, so the usual starts are tried as well.
    rivals = len(hyperparameters[0].starts) * (is_foreign and all(has_prior))
    return stages[0]._replace(
        starts=jnp.vstack([theta, stages[0].starts[:-1]]),
        start_count=np.array(0 if keeps_lambda else 1 + rivals),
        slots=jnp.append(moving, True)[owners],
        frees=moving,
        tolerance=stages[-1].tolerance,
    )
