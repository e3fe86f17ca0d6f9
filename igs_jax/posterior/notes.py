"""What a careful reader should know before trusting a fit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._arrays import listing
from ..model.families import Poisson
from ..model.status import Status
from ..spaces.space import Space
from .fitted import FittedModel, Outcome
from .suitability import needs_curvature_length

CROWDED = 0.6  # When the edf is above this share of the functions, more would change the fit.
MANY_OUTLIERS = 0.05  # of the readings
OVERDISPERSED = 1.5  # Pearson's dispersion, at which standard errors should be a fifth wider
DOUBTFUL = (Status.NOT_CONVERGED, Status.NEARLY_SEPARATED, Status.NO_MINIMUM)


class LeftOut(NamedTuple):
    whole: list[int]
    in_part: list[int]


def left_out_faces(space: Space, active: Bool[np.ndarray, " parts"]) -> LeftOut:
    def faces(parts: np.ndarray) -> set[int]:
        patches = [space.layout.patches_of(part) for part in np.flatnonzero(parts).tolist()]
        return {space.geometry.faces[patch] for each in patches for patch in each}

    lost = faces(~active)
    kept = faces(active)
    return LeftOut(sorted(lost - kept), sorted(lost & kept))


def describe_left_out(space: Space, active: Bool[np.ndarray, " parts"]) -> str:
    groups = zip(("face", "part of face"), left_out_faces(space, active))
    phrases = [
        f"{word}{'s' * (len(faces) > 1)} {listing(faces, 50)}" for word, faces in groups if faces
    ]
    return " and ".join(phrases)


def warnings_of(outcome: Outcome) -> list[str]:
    """The notes that are also raised as warnings."""
    messages = []
    if (status := Status(int(outcome.solution.status))) in DOUBTFUL:
        messages.append(status.advice)
    if copies := int(outcome.solution.copies):
        messages.append(
            f"{copies} of the rows repeat an earlier row's place and value. They keep their "
            "weight, "
            "but do not count as new readings for λ, σ and the errors."
        )
    if needs_curvature_length(outcome):
        messages.append(
            "The readings change fastest where the surface turns tightly, and a thin plate with no "
            "curvature length cannot follow that: the field between readings, and so the force, "
            "may be far off. Use tune, which learns a penalty that suits the body."
        )
    if outcome.outliers is not None:
        dropped = int(np.sum(np.asarray(outcome.outliers)))
        total = dropped + int(outcome.problem.observations.count)
        if dropped > MANY_OUTLIERS * total:
            messages.append(
                f"The robust fit left out {dropped} of {total} readings. So many may be a feature "
                "that the penalty cannot follow, and no faults: look at them."
            )
    return messages


def _overdispersion(fit: FittedModel) -> float | None:
    """Pearson's dispersion of Poisson counts, if it is large, and too large to be chance."""
    if fit.response is None or not isinstance(fit.response.family, Poisson):
        return None
    free = max(float(fit.problem.observations.count) - float(fit.edf), 1.0)
    squares = np.asarray(fit.problem.weights) * np.asarray(fit.response.working_residuals) ** 2
    dispersion = float(np.nansum(squares)) / free
    return dispersion if dispersion > max(OVERDISPERSED, 1 + 4 * np.sqrt(2 / free)) else None


def notes_of(fit: FittedModel) -> list[str]:
    problem = fit.problem
    status = Status(int(fit.status))
    active = np.asarray(problem.observations.active)
    notes = [] if status in (Status.OK, *DOUBTFUL) else [status.advice]
    notes += warnings_of(fit.outcome)
    if dispersion := _overdispersion(fit):
        notes.append(
            f"The counts vary {dispersion:.1f} times as much as Poisson's would, so the field is "
            "too rough and its errors are too narrow. Use the negative binomial family."
        )
    dim = int(active[problem.space.layout.part].sum())
    if float(fit.edf) - len(fit.beta) > CROWDED * dim:
        notes.append(
            f"The basis is the limit: the fit uses {float(fit.edf):.0f} of its {dim} functions. "
            "Raise its size."
        )
    if active.any() and not active.all():
        faces = describe_left_out(problem.space, active)
        notes.append(f"Left out of the fit and the integrals, for want of readings: {faces}.")
    return notes
