"""The errors and warnings of a problem whose points cannot fix its field."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from .._arrays import first_index, known_value, listing, unless_traced
from .._errors import CovariateError, warn
from ..model.data import Data
from ..model.identifiability import fewest_points
from ..model.status import Status
from ..model.system import System
from ..model.terms import FactorTerm, GroupTerm, LabelTerm
from ..penalties.base import term_weights
from ..runtime.compiling import compiled
from .options import Options
from .problem import Problem

WAYS_TO_A_TOTAL = (
    "Name the other faces (faces=, --load-faces), or use tune, which carries the field onto faces "
    "with no readings. A larger crease_angle (--crease-angle) joins faces across sharper edges."
)

_spanned_covariates = compiled(System.spanned_covariates)


def left_out_faces(
    problem: Problem, active: Bool[np.ndarray, " parts"]
) -> tuple[list[int], list[int]]:
    """The faces that are wholly left out of the fit, and those that are left out in part."""

    def faces(parts: np.ndarray) -> set[int]:
        patches = [problem.layout.patches_of(part) for part in np.flatnonzero(parts).tolist()]
        return {problem.body.faces[patch] for each in patches for patch in each}

    lost = faces(~active)
    kept = faces(active)
    return sorted(lost - kept), sorted(lost & kept)


def describe_left_out(problem: Problem, active: Bool[np.ndarray, " parts"]) -> str:
    groups = zip(("face", "part of face"), left_out_faces(problem, active))
    phrases = [
        f"{word}{'s' * (len(faces) > 1)} {listing(faces, 50)}" for word, faces in groups if faces
    ]
    return " and ".join(phrases)


@unless_traced
def check_problem(problem: Problem, offered: int | None = None) -> None:
    """Raise an error for the problem's fault, or warn of the parts that are left out.

    `offered` is the number of readings that had a weight, which a stream must give.
    """
    offered = int(np.count_nonzero(problem.data.weights)) if offered is None else offered
    layout = problem.layout
    fault = Status(int(problem.data.fault))
    if fault == Status.TOO_FEW_POINTS:
        least = fewest_points(layout.topology.d)
        if offered < least:
            raise ValueError(
                f"too few points: {offered} are in use, but the fit needs at least {least}"
            )
        rows = np.flatnonzero(np.asarray(problem.data.weights) > 0)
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
        if problem.options.baseline is not None and first_index(spanned) == len(spanned) - 1:
            raise ValueError(
                "at the readings the baseline is a constant, a plane trend or a sum of the "
                "covariates, so its factor cannot be told. Leave it out."
            )
        terms, column = problem.data.terms, first_index(spanned)
        raise CovariateError(
            terms.beta_names[column] if terms is not None and terms.has_names else column,
            "is already spanned by the field's unpenalised part (an intercept or a linear trend) "
            "and the columns before it. Remove it.",
        )
    if fault != Status.OK:
        raise ValueError(fault.advice)
    active = np.asarray(problem.observations.active)
    if not active.all():
        lost = offered - int(problem.observations.count)
        warn(
            f"left out of the fit: {describe_left_out(problem, active)}, "
            "which no join links to enough readings"
            + (f" ({lost} readings there are not used)" if lost else "")
            + f". No total over the whole geometry is given. {WAYS_TO_A_TOTAL}"
        )


def faces_without_field(problem: Problem, faces: Any = None) -> str:
    """Name any of these faces that the fit has left out. If the fit is traced, name none."""
    if (active := known_value(problem.observations.active)) is None or active.ndim > 1:
        return ""
    layout, chosen = problem.layout, problem.body.chosen(faces)
    is_spared = [own or not chosen[layout.patches_of(k)].any() for k, own in enumerate(active)]
    return "" if all(is_spared) else describe_left_out(problem, np.array(is_spared))


def check_total(problem: Problem, faces: Any = None) -> None:
    """Refuse a total over faces that have no field. In a transform, the total is NaN instead."""
    if lacking := faces_without_field(problem, faces):
        raise ValueError(
            f"the total needs the field on {lacking}, which has too few readings. {WAYS_TO_A_TOTAL}"
        )


def check_random_effects(data: Data, options: Options) -> None:
    """Refuse a random effect whose variance the readings cannot tell from something else."""
    terms, used = data.terms, known_value(data.weights > 0)
    if terms is None or used is None or terms.has_weights_in(term_weights(options.penalty)):
        return
    known = [(t, known_value(t.values)) for t in terms.each if isinstance(t, LabelTerm)]
    labels = [(term, values[used]) for term, values in known if values is not None]
    for term, own in (each for each in labels if isinstance(each[0], GroupTerm)):
        subject, count = f"the random effect {term.name!r}", len(np.unique(own))
        if count == 1:
            raise ValueError(
                f"{subject} has one label, which cannot tell its variance. Leave it out."
            )
        if count == len(own) and not options.knows_scatter:
            raise ValueError(
                f"{subject} has a label for each reading, so its variance cannot be told from the "
                "noise. Leave it out."
            )
        for factor, other in (each for each in labels if isinstance(each[0], FactorTerm)):
            if len(np.unique(other * len(term.levels) + own)) == len(factor.levels):
                raise ValueError(
                    f"the factor {factor.name!r} sets the labels of {subject} apart, so its "
                    "variance cannot be told. Leave one of them out."
                )
