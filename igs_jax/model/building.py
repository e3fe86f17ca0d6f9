"""Make a problem from a user's rows, and raise or warn of what is wrong with it."""

import jax
import numpy as np
from jaxtyping import Bool

from .._arrays import AnyArray, unless_traced, zeroed
from .._refusals import refuse
from ..runtime.precision import in_double
from ..spaces.space import Space
from .checks import check_problem, check_random_effects
from .data import Data
from .options import Options
from .problem import Problem
from .status import Status, first_fault

MOST_DISTORTION = 5.0  # The spans are then over twice as long, in one direction, as they should be.


def build_problem(space: Space, options: Options, data: Data) -> Problem:
    """Assemble and factorise the model."""
    body = space.geometry._body
    if not options.likelihood.is_normal:
        options = options.with_direct_solver(space, data)
    options.plan_for(space, data)  # Refuses what would not fit in memory.
    check_random_effects(data, options)
    has_functions = any(map(callable, jax.tree.leaves((options.penalty, options.boundary))))
    refuse(
        body.map is not None and "degrees",
        has_functions and "a function of position",
    )
    if space._may_misfit:
        is_misfit = body.distortion() > MOST_DISTORTION
        data = data._replace(fault=first_fault(data.fault, {Status.OTHER_SHAPE: is_misfit}))
    if options.baseline is not None:
        at_sites = options.baseline.at(body, data.support.sites)
        column = data.support.mean(at_sites, len(data.weights))
        data = data._replace(covariates=data.covariates.with_column(column))
    problem = Problem.assembled(space, options, data)
    check_problem(problem)
    return problem


def without_rows(problem: Problem, rows: Bool[AnyArray, " N"]) -> Problem:
    """The problem with these rows left out. It is checked again if that loses a part."""
    with in_double():
        reduced = problem.with_weights(zeroed(rows, problem.data.weights))
    _check_reduced(reduced, problem)
    return reduced.for_this_program()


@unless_traced
def _check_reduced(reduced: Problem, whole: Problem) -> None:
    """Check a problem that has lost some rows, unless the check would only repeat a warning."""
    same_parts = np.array_equal(reduced.observations.active, whole.observations.active)
    if int(reduced.data.fault) or not same_parts:
        check_problem(reduced)
