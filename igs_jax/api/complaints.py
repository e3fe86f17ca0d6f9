"""Turn what went wrong into errors and warnings. Under a transform, only the status can tell."""

from typing import Any

import numpy as np

from .._arrays import first_index, is_traced, listing
from .._errors import CovariateError, RowError, warn
from ..model.families import Family
from ..model.identifiability import fewest_points
from ..model.status import ALLOWED, Status
from ..model.system import System
from ..posterior.fitted import Outcome
from ..posterior.notes import describe_left_out, warnings_of
from ..runtime.compiling import compiled
from ..selection.problem import Problem

_spanned_covariates = compiled(System.spanned_covariates)


def check_problem(problem: Problem, offered: int) -> None:
    """`offered` is the number of readings that had a weight."""
    if is_traced(problem):
        return
    layout = problem.space.layout
    fault = Status(int(problem.fault))
    if fault == Status.TOO_FEW_POINTS:
        least = fewest_points(layout.topology.d)
        if offered < least:
            raise ValueError(
                f"too few points: {offered} are in use, but the fit needs at least {least}"
            )
        rows = np.flatnonzero(np.asarray(problem.rows.weights) > 0)
        which = f" (index {listing(rows[:5], 4)})" if len(rows) else ""
        cause = "are collinear"
        if layout.parts > 1:
            cause = f"are too few or collinear on each of {layout.parts} parts"
        raise ValueError(
            f"the {offered} points{which} {cause}: they lie on one line or plane section, so they "
            "cannot fix the slope across it"
        )
    if fault == Status.BAD_COVARIATES:
        spanned = np.asarray(_spanned_covariates(problem.system))
        if problem.settings.baseline is not None and first_index(spanned) == len(spanned) - 1:
            raise ValueError(
                "at the readings the baseline is a constant, a plane trend or a sum of the "
                "covariates, so its factor cannot be told. Leave it out."
            )
        raise CovariateError(
            first_index(spanned),
            "is already spanned by the field's unpenalised part (an intercept or a linear trend) "
            "and the columns before it. Remove it.",
        )
    if fault != Status.OK:
        raise ValueError(fault.advice)
    active = np.asarray(problem.observations.active)
    if not active.all():
        lost = offered - int(problem.observations.count)
        warn(
            "left out of the fit and of the integrals: "
            f"{describe_left_out(problem.space, active)}, "
            "which no join links to enough readings"
            + (f" ({lost} readings there are not used)" if lost else "")
        )


def check_rows(problem: Problem) -> None:
    if not is_traced(problem):
        check_problem(problem, int(np.count_nonzero(problem.rows.weights)))


def check_values(problem: Problem, family: Family, values: Any, lam: Any) -> None:
    name = type(family).__name__
    if lam is not None and not is_traced(lam) and lam == 0:
        raise ValueError(f"the family {name} needs a lam above 0")
    if is_traced(problem.rows.weights, values) or is_traced(allowed := family.allows(values)):
        return
    if (bad := (np.asarray(problem.rows.weights) > 0) & ~np.asarray(allowed)).any():
        row = first_index(bad)
        fault = f"is {values[row]:g}, which the family {name} does not allow: {ALLOWED}"
        raise RowError("the value", row, fault)


def check_status(outcome: Outcome) -> None:
    if not is_traced(outcome) and (status := int(outcome.solution.status)) >= Status.BAD_VALUES:
        raise ValueError(Status(status).advice)


def check_outcome(outcome: Outcome) -> None:
    check_status(outcome)
    for message in () if is_traced(outcome) else warnings_of(outcome):
        warn(message)
