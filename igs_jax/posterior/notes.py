"""What a careful reader should know before trusting a fit."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from .._arrays import TINY, listing
from ..model.families import Binomial, NegativeBinomial, Poisson, Quantile, trials_of
from ..model.status import Status
from ..spaces.integrals import PressureForce, Uniform
from ..spaces.space import Space
from .fitted import FittedModel, Outcome
from .suitability import needs_curvature_length

CROWDED = 0.6  # When the edf is above this share of the functions, more would change the fit.
MANY_OUTLIERS = 0.05  # of the readings
OVERDISPERSED = 1.5  # Pearson's dispersion, at which standard errors should be a fifth wider
DOUBTFUL = (Status.NOT_CONVERGED, Status.NEARLY_SEPARATED, Status.NO_MINIMUM, Status.BASIS_LIMIT)
WHOLE = 1e-6  # A count so near an integer is one.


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
    return messages + _wrong_dispersion(outcome)


def _wrong_dispersion(outcome: Outcome) -> list[str]:
    """Counts and proportions have a known scale, which Pearson's dispersion may contradict."""
    response = outcome.response
    if response is None or not isinstance(family := response.family, Poisson | Binomial):
        return []
    weights = np.asarray(outcome.problem.weights)
    free = max(float(outcome.problem.observations.count) - float(outcome.solution.edf), 1.0)
    dispersion = float(np.nansum(weights * np.asarray(response.working_residuals) ** 2)) / free
    bound = max(OVERDISPERSED, 1 + 4 * np.sqrt(2 / free))  # large, and too large to be chance
    trials = np.asarray(trials_of(family, len(weights)))[weights > 0]
    counts = np.asarray(response.values)[weights > 0] * trials
    are_whole = np.allclose(counts, np.round(counts), rtol=0, atol=WHOLE)
    is_binomial = isinstance(family, Binomial)
    name = type(family).__name__
    if dispersion * bound < 1 and not are_whole:
        advice = "each proportion's number of trials as Binomial(trials) or --trials"
        return [
            f"The readings are not whole counts, and vary only {dispersion:.2g} times as much as "
            f"{name} expects, so the errors are too wide. Weights are only relative: give "
            f"{advice if is_binomial else 'counts, with the log of their exposure as the offset'}."
        ]
    if dispersion <= bound or (is_binomial and trials.max() == 1):
        return []
    advice = "Use the negative binomial family."
    if isinstance(family, NegativeBinomial):
        advice = "Give a smaller theta, or none, so that it is estimated."
    if is_binomial:
        advice = f"The trials are not independent: divide their numbers by {dispersion:.1f}."
    return [
        f"The readings vary {dispersion:.1f} times as much as {name} expects, so the field is too "
        f"rough and its errors are too narrow. {advice}"
    ]


class Extension(NamedTuple):
    """What comes from the parts that have no readings."""

    has_readings: Bool[np.ndarray, " parts"]
    area: float  # as a share of the whole
    force: float | None  # its size over that of the whole force


def extension_of(fit: FittedModel) -> Extension | None:
    problem = fit.problem
    if not problem.settings.extend:
        return None
    layout, geometry = problem.space.layout, problem.space.geometry
    support = jax.device_get(problem.rows.support)
    sites = support.sites[support.at_sites(np.asarray(problem.rows.weights) > 0)]
    parts = layout.part[layout.functions[layout.find(sites.parameters, sites.patch), 0]]
    has_readings = np.isin(np.arange(layout.parts), parts)
    if has_readings.all():
        return None
    is_extended = ~has_readings[layout.part]
    areas = np.asarray(fit.functional_of(Uniform.on(geometry), on_host=True).of_field)
    share = None
    if geometry.has_normal and (fit.response is None or isinstance(fit.response.family, Quantile)):
        there = eqx.tree_at(lambda of: of.problem.observations.active, fit, ~has_readings)
        density = PressureForce.on(geometry)
        part, whole = (each.functional_of(density, on_host=True) for each in (there, fit))
        force = part.apply(fit.coefficients * is_extended, fit.beta)
        share = float(
            np.linalg.norm(force) / (np.linalg.norm(whole.apply(fit.coefficients, fit.beta)) + TINY)
        )
    return Extension(has_readings, float(areas @ is_extended / areas.sum()), share)


def notes_of(fit: FittedModel) -> list[str]:
    problem = fit.problem
    status = Status(int(fit.status))
    active = np.asarray(problem.observations.active)
    notes = [] if status in (Status.OK, *DOUBTFUL) else [status.advice]
    notes += warnings_of(fit.outcome)
    dim = int(active[problem.space.layout.part].sum())
    if float(fit.edf) - len(fit.beta) > CROWDED * dim:
        notes.append(
            f"The basis is the limit: the fit uses {float(fit.edf):.0f} of its {dim} functions. "
            "Raise its size."
        )
    if active.any() and not active.all():
        faces = describe_left_out(problem.space, active)
        notes.append(f"Left out of the fit and the integrals, for want of readings: {faces}.")
    if (extension := extension_of(fit)) is not None:
        force = "" if extension.force is None else f", and {extension.force:.0%} of the force"
        notes.append(
            f"With no readings, the field is the trend's on "
            f"{describe_left_out(problem.space, extension.has_readings)}: that is "
            f"{extension.area:.0%} of the area{force}."
        )
    return notes
