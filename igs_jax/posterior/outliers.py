"""Find faulty readings, from how badly all the others predict them."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import AnyArray, Scalar, is_traced, safe_sqrt, stop_gradient
from ..model.observations import PointObservations, Readings
from ..model.system import Model, factorise
from ..runtime import loops
from ..runtime.compiling import compiled
from ..runtime.padding import pad_rows, trim_rows
from ..selection.criteria import Criterion
from ..selection.problem import NO_FAULT, Problem
from ..selection.solution import solve_readings
from ..solvers.plan import Plan
from .influence import influence

STUDENT_DOF = 4.0
CUTOFF = 3.5  # standard errors
MAD_TO_STD = 1.4826  # for normal errors
# A prediction misses by the reading's noise, which is about normal, and by the field's own error,
# which is not: at a shock or a suction peak it reaches 8 standard errors. So a verdict counts that
# part this many times.
FIELD_ERROR_FACTOR = 2.25
LEAST_NOISE = 1e-9  # of a typical value


class Rounds(NamedTuple):
    """Each round fits with the last one's weights, and then weighs every reading anew."""

    is_soft: Bool[AnyArray, "*rounds"]  # Student-t weights, or else 0 and 1
    cutoff: Float[AnyArray, "*rounds"]
    field_error_factor: Float[AnyArray, "*rounds"]


def _rounds(soft: int, hard: int, cutoff: float, field_error_factor: float) -> Rounds:
    is_soft = np.arange(soft + hard) < soft
    return Rounds(
        is_soft, np.full(len(is_soft), cutoff), np.where(is_soft, 1.0, field_error_factor)
    )


# Soft weights free the field from the faults' pull. Hard rounds then give back their full weight to
# the readings that only suffered from a neighbour.
FROM_SCRATCH = _rounds(5, 2, CUTOFF, FIELD_ERROR_FACTOR)
# A penalty that was tuned with the faults has made room for them. So it only names suspects, and a
# penalty that was tuned without those gives the verdict.
SUSPICION = _rounds(0, 3, 3.0, 1.0)
VERDICT = _rounds(0, 3, CUTOFF, FIELD_ERROR_FACTOR)


@compiled
def _distrusted(
    model: Model,
    plan: Plan,
    criterion: Criterion,
    readings: Readings,
    lam: Scalar | None,
    suspects: Bool[Array, " N"],
    rounds: Rounds,
) -> Bool[Array, " rows"]:
    model, criterion, readings, lam = stop_gradient((model, criterion, readings, lam))
    given = model.observations.points
    readings = readings.padded(len(given.weights))
    used = given.weights > 0
    centred = model.penalty.load is None
    # Without a floor, exact data would be judged by their rounding errors.
    floor = LEAST_NOISE * jnp.nanmedian(jnp.where(used, jnp.abs(readings.values), jnp.nan))

    def reweigh(trust: Float[Array, " rows"], this: Rounds) -> tuple[Float[Array, " rows"], None]:
        weights = given.weights * trust
        points = PointObservations.of(
            given.design, weights, given.covariates, given.active, centred
        )
        reweighted = dataclasses.replace(model, observations=points)
        system = factorise(reweighted, plan, criterion.needs_logdet)
        solution = solve_readings(system, readings, criterion, lam, NO_FAULT)
        found = influence(system, solution.lam, readings, solution.residuals)
        noise = weights.sum() / points.weights.sum() / given.weights  # at the reading's full weight

        def sizes(factor: Float[AnyArray, ""]) -> Float[Array, " rows"]:
            std = safe_sqrt(found.loo_variance * factor**2 + noise)
            return jnp.where(used, jnp.abs(found.loo_residual) / std, jnp.nan)

        plain = sizes(np.ones(()))
        rms = jnp.sqrt(jnp.nansum(trust * plain**2) / (trust * used).sum())
        scale = floor + jnp.where(this.is_soft, MAD_TO_STD * jnp.nanmedian(plain), rms)
        z = jnp.where(plain > 0, sizes(this.field_error_factor) / scale, 0.0)
        student = jnp.minimum(1, 2 * STUDENT_DOF / (STUDENT_DOF + z**2))
        return jnp.where(this.is_soft, student, z < this.cutoff), None

    trust = 1.0 - pad_rows(suspects, len(used))
    return loops.scan(reweigh, trust, rounds)[0] == 0


def distrusted(
    problem: Problem,
    readings: Readings,
    lam: AnyArray | None,
    suspects: Bool[AnyArray, " N"],
    rounds: Rounds,
) -> Bool[Array, " N"]:
    """The readings that the rest do not bear out. The first round leaves out the `suspects`."""
    count = len(readings.values)
    settings = problem.settings
    if not is_traced(readings, suspects):
        readings, suspects = pad_rows((readings, suspects), settings.length_for(count))
    plan = settings.plan_for(problem.space, problem.rows)
    model = problem.system.model
    return trim_rows(
        _distrusted(model, plan, settings.criterion, readings, lam, suspects, rounds), count
    )
