"""The notes and warnings that a reader should see before trusting a fit."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from .._arrays import TINY, is_traced
from .._errors import warn
from ..geometry.topology import TIGHT_CURVATURE
from ..model.checks import describe_left_out
from ..model.families import Binomial, NegativeBinomial, Poisson, trials_of
from ..model.status import Status, check_status
from ..penalties.plates import ThinPlate
from ..spaces.integrals import PressureForce, Uniform
from .effects import term_summaries
from .fitted import FittedModel
from .functionals import integral_of
from .residuals import loo_residuals

BASIS_USED_UP = 0.6  # When the edf is above this share of the functions, more would change the fit.
SMOOTH_USED_UP = 0.95  # Likewise for a smooth term.
UNRESOLVED = 0.5  # a discretisation error, in standard errors
MANY_OUTLIERS = 0.05  # of the readings
FAINT_WEIGHT = 0.01  # of the mean
MANY_FAINT = 0.1  # of the readings
TOO_QUIET = 0.05  # of the other rows' leave-one-out residuals
OVERDISPERSED = 1.5  # Pearson's dispersion, at which standard errors should be a fifth wider
WARNED_OF = (
    Status.NOT_CONVERGED,
    Status.NEARLY_SEPARATED,
    Status.NO_MINIMUM,
    Status.BASIS_LIMIT,
    Status.LOW_PRECISION,
)
INTEGER_TOLERANCE = 1e-6  # A count so near an integer is one.
SMALL_SHARE = 0.25  # of the area. A thin pipe turns tightly over more, and has no leading edge.
LARGE_SHARE = 0.5  # of the fit's bending, or of its RSS


def report_on(model: FittedModel) -> None:
    """Raise the error of a failed fit, or give the warnings that it calls for."""
    check_status(model.solution.status)
    for message in () if is_traced(model) else warnings_of(model):
        warn(message)


def warnings_of(model: FittedModel) -> list[str]:
    """The notes that are also raised as warnings."""
    messages = []
    if (status := Status(int(model.solution.status))) in WARNED_OF:
        messages.append(status.advice)
    if copies := int(model.solution.copies):
        messages.append(
            f"{copies} of the rows repeat an earlier row's place and value. They keep their "
            "weight, but do not count as new readings for λ, σ and the errors."
        )
    if needs_curvature_length(model):
        messages.append(
            "The readings change fastest where the surface turns tightly, and a thin plate with no "
            "curvature length cannot follow that: the field between readings, and so the force, "
            "may be far off. Use tune, which learns a penalty that suits the body."
        )
    if model.outliers is not None:
        dropped = int(np.sum(np.asarray(model.outliers)))
        total = dropped + int(model.problem.observations.count)
        if dropped > MANY_OUTLIERS * total:
            messages.append(
                f"The robust fit left out {dropped} of {total} readings. So many may be a feature "
                "that the penalty cannot follow, and no faults: look at them."
            )
    return messages + _faint_weights(model) + _wrong_dispersion(model) + _wrong_sigma(model)


def _faint_weights(model: FittedModel) -> list[str]:
    """Warn if many rows have almost no weight, though they are predicted as well as the rest."""
    if (
        not model.likelihood.is_normal
        or not len(model.solution.fitted)
        or model.instant is not None
    ):
        return []
    if model.options.knows_noise:  # Nothing is estimated from those rows.
        return []
    weights = np.asarray(model.problem.weights)
    is_faint = (weights > 0) & (weights < FAINT_WEIGHT)
    if is_faint.sum() <= MANY_FAINT * (weights > 0).sum():
        return []
    misses = np.abs(np.asarray(loo_residuals(model)))
    faint, usual = (np.median(misses[rows]) for rows in (is_faint, weights >= FAINT_WEIGHT))
    if not faint * np.sqrt(np.median(weights[is_faint])) < TOO_QUIET * usual:
        return []
    return [
        f"{is_faint.sum()} rows have under {FAINT_WEIGHT:g} of the mean weight, but scatter far "
        "less than that says. They still count as readings, so σ and the errors may be far too "
        "small. To leave a row out, give it the weight 0."
    ]


def _dispersion(model: FittedModel) -> tuple[float, float]:
    """Pearson's dispersion, and the bound above which it is both large and unlikely by chance."""
    problem = model.problem
    free = max(float(problem.observations.count) - float(model.solution.edf), 1.0)
    weights, residuals = np.asarray(problem.weights), np.asarray(model.working_residuals)
    squares = float(np.nansum(weights * residuals**2, where=weights > 0))
    return squares / free, max(OVERDISPERSED, 1 + 4 * np.sqrt(2 / free))


def _wrong_sigma(model: FittedModel) -> list[str]:
    """Warn of residuals that contradict a known noise."""
    if not model.options.knows_noise:
        return []
    dispersion, bound = _dispersion(model)
    if not dispersion > bound:
        return []
    return [
        f"The residuals are {np.sqrt(dispersion):.2g} times as large as sigma says, so the "
        "errors are too narrow. Check sigma and its unit, or let the field be rougher."
    ]


def _wrong_dispersion(model: FittedModel) -> list[str]:
    """Warn if Pearson's dispersion contradicts the known scale of counts or proportions."""
    if not isinstance(family := model.family, Poisson | Binomial):
        return []
    weights = np.asarray(model.problem.weights)
    dispersion, bound = _dispersion(model)
    trials = np.asarray(trials_of(family, len(weights)))[weights > 0]
    counts = np.asarray(model.values)[weights > 0] * trials
    are_whole = np.allclose(counts, np.round(counts), rtol=0, atol=INTEGER_TOLERANCE)
    is_binomial = isinstance(family, Binomial)
    name = type(family).__name__
    if dispersion * bound < 1 and not are_whole:
        advice = "each proportion's number of trials as Binomial(trials) or --trials"
        return [
            f"The readings are not whole counts, and vary only {dispersion:.2g} times as much as "
            f"{name} expects, so the errors are too wide. Weights are only relative: give "
            f"{advice if is_binomial else 'counts, with the log of their exposure as the offset'}."
        ]
    if family.scale is None or not float(model.solution.sigma2) > family.scale:
        return []
    dispersion = float(model.solution.sigma2 / family.scale)
    advice = "Use the negative binomial family."
    if isinstance(family, NegativeBinomial):
        advice = "Give a smaller theta, or none, so that it is estimated."
    if is_binomial:
        advice = f"The trials are not independent: divide their numbers by {dispersion:.1f}."
    return [
        f"The readings vary {dispersion:.1f} times as much as {name} expects. The errors allow "
        f"for that, but the field is rougher than it need be. {advice}"
    ]


class Extension(NamedTuple):
    """The shares of the area and the force that come from parts with no readings."""

    has_readings: Bool[np.ndarray, " parts"]
    area: float  # as a share of the whole
    force: float | None  # its size over that of the whole force


def extension_of(model: FittedModel) -> Extension | None:
    problem = model.problem
    if not problem.options.extend:
        return None
    layout, body = problem.layout, problem.body
    support = jax.device_get(problem.data.support)
    sites = support.sites[support.at_sites(np.asarray(problem.data.weights) > 0)]
    parts = layout.part[layout.functions[layout.find(sites.parameters, sites.patch), 0]]
    has_readings = np.isin(np.arange(layout.parts), parts)
    if has_readings.all():
        return None
    is_extended = ~has_readings[layout.part]
    areas = np.asarray(integral_of(model.problem, Uniform.on(body), on_host=True).of_field)
    share = None
    if body.has_normal and problem.likelihood.is_additive:
        there = eqx.tree_at(lambda of: of.observations.active, problem, ~has_readings)
        density = PressureForce.on(body)
        part, whole = (integral_of(each, density, on_host=True) for each in (there, problem))
        force = part.apply(model.solution.coefficients * is_extended, model.solution.beta)
        share = float(
            np.linalg.norm(force)
            / (np.linalg.norm(whole.apply(model.solution.coefficients, model.solution.beta)) + TINY)
        )
    return Extension(has_readings, float(areas @ is_extended / areas.sum()), share)


def notes_of(model: FittedModel) -> list[str]:
    problem = model.problem
    status = Status(int(model.solution.status))
    active = np.asarray(problem.observations.active)
    notes = [] if status in (Status.OK, *WARNED_OF) else [status.advice]
    notes += warnings_of(model)
    dim = int(active[problem.layout.part].sum())
    terms = term_summaries(model)
    notes += [
        f"The smooth {each.name!r} uses {each.edf:.1f} of its {each.most_edf} degrees of freedom. "
        "Raise its size."
        for each in terms
        if each.std is None and each.edf > SMOOTH_USED_UP * each.most_edf
    ]
    edf = float(model.solution.edf)
    if model.tuning is not None and model.tuning.resolution is not None:
        if model.tuning.resolution > UNRESOLVED and status != Status.BASIS_LIMIT:
            notes.append(
                f"The readings show finer detail than {dim} functions hold, and σ includes it. "
                "For that detail, give a larger basis."
            )
    elif edf - len(model.slopes) - sum(each.edf for each in terms) > BASIS_USED_UP * dim:
        notes.append(
            f"The basis is the limit: the fit uses {edf:.0f} of its {dim} functions. "
            "Raise its size."
        )
    if active.any() and not active.all():
        faces = describe_left_out(problem, active)
        notes.append(f"Left out for want of readings, with every total that needs it: {faces}.")
    if (extension := extension_of(model)) is not None:
        force = "" if extension.force is None else f", and {extension.force:.0%} of the force"
        notes.append(
            f"With no readings, the field is the trend's on "
            f"{describe_left_out(problem, extension.has_readings)}: that is "
            f"{extension.area:.0%} of the area{force}."
        )
    return notes


def needs_curvature_length(model: FittedModel) -> bool:
    """Whether most of a plain thin plate's bending, or of its residuals, is on tight turns.

    Round a leading edge or a tip, pressure changes over a small fraction of the distance that it
    takes on the skin. One stiffness cannot serve both, so the fit swings where readings are sparse.
    """
    problem = model.problem
    penalty = problem.options.penalty
    if model.tuning is not None or not isinstance(penalty, ThinPlate):
        return False
    if np.asarray(penalty.curvature_length) > 0 or not problem.body.has_normal:
        return False
    if not model.likelihood.is_normal or problem.data.members is not None:
        return False
    layout = problem.layout
    curvature, area = layout.element_shapes
    tight = curvature * layout.topology.size > TIGHT_CURVATURE
    if not 0 < area[tight].sum() < SMALL_SHARE * area.sum():
        return False
    local = np.asarray(model.solution.coefficients)[layout.functions]
    local -= local[:, :1]
    matrices = np.asarray(problem.system.penalty.blocks[0].values)
    bending = np.einsum("ei,eij,ej->e", local, matrices, local)
    if bending[tight].sum() > LARGE_SHARE * bending.sum():
        return True
    # With few readings the fit may smooth the turn away instead, and leave it in the residuals.
    residuals = np.asarray(model.solution.residuals)
    if not len(residuals):
        return False
    points = problem.system.points
    weights = np.asarray(points.weights)[: len(residuals)]
    squares = np.where(weights > 0, weights * residuals**2, 0.0)
    on_turns = tight[np.asarray(points.design.element)[: len(residuals)]]
    by_chance = weights[on_turns].sum() / weights.sum()
    return bool(squares[on_turns].sum() > max(LARGE_SHARE, 2 * by_chance) * squares.sum())
