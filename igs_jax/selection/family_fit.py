"""A family's fit from start to end: its λ, its status, and what is read off its mode."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, Scalar, safe_sqrt, stop_gradient
from ..model.families import Family
from ..model.irls import DevianceTrial, Mode, Regression
from ..model.status import Status, first_fault
from ..model.system import System
from ..runtime.compiling import compiled
from ..runtime.sharding import replicated
from .criteria import Criterion
from .laplace import CERTAIN, FamilyChoice, choose, log_score, runs_away
from .solution import Solution, unless_failed


class FamilyFit(NamedTuple):
    system: System  # with Fisher's weights
    solution: Solution
    family: Family  # with what was estimated
    working_values: Float[Array, " rows"]  # less the offset
    working_residuals: Float[Array, " rows"]
    deviance_residuals: Float[Array, " rows"]


def _status(
    fault: Int[AnyArray, ""], regression: Regression, trial: DevianceTrial, choice: FamilyChoice
) -> Int[AnyArray, ""]:
    values = jnp.asarray(regression.values)
    family = regression.family
    at_limit = regression.at_limit
    misplaced = jnp.mean(jnp.abs(values - family.mean(trial.field)) > 0.5)
    faults = {
        Status.BAD_VALUES: ~jnp.isfinite(values + regression.offset).all(),
        Status.OUT_OF_RANGE: ~jnp.all(family.allows(values)),
        Status.ALL_ZERO: at_limit.all() & (values.min() == values.max()),
        Status.SEPARATED: runs_away(regression, choice.mode),
        Status.SINGULAR: ~jnp.isfinite(trial.edf + trial.rss),
        Status.NOT_CONVERGED: ~choice.mode.converged,
        Status.NEARLY_SEPARATED: at_limit.all()
        & (misplaced < 0.01)
        & (trial.field.max() > CERTAIN),
        Status.NO_MINIMUM: choice.fell_back,
        Status.LAMBDA_LOW: choice.is_low,
        Status.LAMBDA_HIGH: choice.is_high,
    }
    return first_fault(fault, faults)


def _conclude(
    regression: Regression, trial: DevianceTrial, criterion: Criterion, status: Int[AnyArray, ""]
) -> FamilyFit:
    model = regression.system.model
    points = model.observations.points
    family = regression.family
    values = jnp.asarray(regression.values)
    used = points.weights > 0
    information = trial.system.model.observations.points.weights
    working = regression.score(trial.field) / jnp.where(used, information, 1.0)
    pearson = information @ working**2 / (trial.count - trial.edf)
    affine = regression.system.affine
    unknowns = trial.solution if affine is None else trial.solution + affine.origin
    field, beta = jnp.split(unknowns, [model.dim])
    predictor = regression.linear_predictor(trial.solution)
    mean = jnp.where(points.design.lies_on(model.live), family.mean(predictor), jnp.nan)
    solution = Solution(
        lam=trial.lam,
        edf=trial.edf,
        sigma2=jnp.asarray(pearson if family.scale is None else family.scale, float),
        score=jnp.exp(log_score(regression, trial, criterion)),
        coefficients=field - points.centre @ beta,
        beta=beta,
        fitted=mean,
        residuals=jnp.zeros(0),
        copies=jnp.zeros((), jnp.int32),
        status=jnp.asarray(status, jnp.int32),
    )
    sizes = safe_sqrt(regression.weights * family.deviance(values, trial.field))
    return FamilyFit(
        system=trial.system,
        solution=unless_failed(status, solution),
        family=family,
        working_values=trial.field - regression.offset + working,
        working_residuals=unless_failed(status, working),
        deviance_residuals=unless_failed(
            status, jnp.where(used, jnp.sign(working) * sizes, jnp.nan)
        ),
    )


def _solve_family(
    regression: Regression, criterion: Criterion, lam: Scalar | None, fault: Int[AnyArray, ""]
) -> FamilyFit:
    if lam is not None:
        fault = first_fault(fault, {Status.BAD_VALUES: ~((lam > 0) & (lam < np.inf))})
    used = regression.system.model.observations.points.weights > 0
    # Rows that are not in use may hold anything, so they copy one that is.
    columns = (regression.values, regression.offset, regression.trials)
    safe = (jnp.where(used, each, stop_gradient(each[jnp.argmax(used)])) for each in columns)
    regression = Regression(regression.system, regression.family, *safe)
    # A free constant goes into the offset, since a large one would cost the penalty its digits.
    constant = stop_gradient(Mode.flat(regression).unknowns)[: regression.system.model.dim]
    constant = jnp.where(jnp.isfinite(constant), constant, 0.0)
    level = constant[jnp.argmax(regression.system.model.live)]
    regression = regression._replace(offset=regression.offset + level)
    choice = choose(regression, criterion, lam)
    regression = regression._replace(family=choice.family)
    trial = DevianceTrial(regression, choice.lam, choice.mode)
    found = _conclude(regression, trial, criterion, _status(fault, regression, trial, choice))
    solution = found.solution._replace(coefficients=found.solution.coefficients + constant)
    found = found._replace(solution=solution, working_values=found.working_values + level)
    return replicated(found, regression.system.model.observations.points.design.mesh)


solve_family = compiled(_solve_family, keep=6, optimise=True)
