"""The summary of a fit, as rows of text."""

import contextlib
from collections.abc import Sequence

import numpy as np

from .._arrays import listing
from .._display import Rows, describe, html_table, in_columns, shortened
from ..model.checks import faces_without_field
from ..model.criteria import GCV
from ..model.families import NegativeBinomial, Quantile
from ..model.status import Status
from ..model.terms import LinearTerm
from ..spaces.integrals import PressureForce, Uniform
from ..times.dates import date_text
from . import predictions
from .effects import slope_errors, term_summaries
from .fitted import FittedModel
from .formatting import labelled, unit_of, with_error
from .functionals import integral_of
from .means import UNDETERMINED, is_determined, mean_of
from .notes import notes_of
from .residuals import deviance_residuals
from .smoothing_lengths import learned_rows

SummaryRow = tuple[str, str]


def score_name(model: FittedModel) -> str:
    is_cp = isinstance(model.options.criterion, GCV) and model.options.knows_noise
    return f"{'Cp' if is_cp else type(model.options.criterion).__name__} score"


def total_rows(model: FittedModel, is_pressure: bool = True) -> list[SummaryRow]:
    """The summary's rows on the integral, and the force or else the mean.

    A field on a link's scale has only the mean of its response.
    """
    body, rows = model.problem.body, []
    if faces_without_field(model.problem):
        return rows
    is_additive = model.likelihood.is_additive
    if not (is_pressure and is_additive):
        with contextlib.suppress(ValueError):  # A user's own family is not saved with its fit.
            mean = mean_of(model, scale="response")
            where = "" if model.data.offset is None else ", at an offset of 0"
            rows.append(("Mean", f"{mean}{where}" if is_determined(model, mean) else UNDETERMINED))
    if not is_additive:
        return rows
    unit = unit_of(body.unit, body.topology.d)
    total = model.estimate(integral_of(model.problem, Uniform.on(body), on_host=True))
    rows.append(("Integral", f"{with_error(total.value, total.std)} {unit}".strip()))
    if body.has_normal and is_pressure and body.map is None:
        force = model.estimate(integral_of(model.problem, PressureForce.on(body), on_host=True))
        rows.append(
            ("Force", ", ".join(labelled(("Fx", "Fy", "Fz"), force.value, force.std, unit)))
        )
    return rows


def _family_rows(model: FittedModel) -> list[SummaryRow]:
    family = model.family
    name = getattr(family, "name", type(family).__name__)
    if isinstance(family, NegativeBinomial | Quantile):
        key = "level" if isinstance(family, Quantile) else "theta"
        name += f"({key}={float(getattr(family, key)):.4g})"
    deviance = np.nansum(np.square(deviance_residuals(model)))
    rows = [("Family", name), ("Deviance", f"{deviance:.5g}")]
    is_estimated = family.scale is None or model.solution.sigma2 > family.scale
    return rows + [("Scale", f"{float(model.solution.sigma2):.4g}")] * bool(is_estimated)


def _effect_rows(model: FittedModel) -> list[SummaryRow]:
    problem, stds = model.problem, np.asarray(slope_errors(model))
    linear = problem.covariate_count - problem.term_width
    terms = problem.data.terms
    names = terms.beta_names if terms is not None and terms.has_names else []
    effects = [with_error(*pair) for pair in zip(np.asarray(model.slopes), stds)]
    own = [f"{name} = {each}" for name, each in zip(names, effects)] or effects[:linear]
    rows = [("β", ", ".join(own))] if own else []
    return rows + [("Baseline factor", each) for each in effects[linear:]]


def _noise_rows(model: FittedModel, unit: str) -> list[SummaryRow]:
    if model.options.noise is None:
        return []
    if not model.has_varying_noise:
        return [("Noise", "constant, since the readings show no clear variation")]
    sizes = np.asarray(predictions.noise(model, model.data.sites))[
        np.asarray(model.problem.weights) > 0
    ]
    return [
        (
            "Noise",
            f"from {sizes.min():.3g} to {sizes.max():.3g} {unit}".strip() + " at the readings",
        )
    ]


def _term_rows(model: FittedModel) -> list[SummaryRow]:
    return [
        (f"Smooth {name}", f"edf {edf:.2f} of {most}")
        if std is None
        else (f"Random {name}", f"standard deviation {std:.3g}, edf {edf:.2f} for {most} labels")
        for name, edf, most, std in term_summaries(model)
    ]


def means_in_words(model: FittedModel) -> str:
    """The covariates at which the field and its totals are given."""
    data = model.data
    if (terms := data.terms) is None:
        return ""
    means, phrases = np.asarray(data.covariates.means), []
    for term, place in zip(terms.each, terms.places):
        name = term.name if terms.has_names else f"column {term.name}"
        if not isinstance(term, LinearTerm):
            phrases.append(f"the mean effect of {name}")
        elif term.kind == "date":
            phrases.append(f"{name} = {date_text(round(float(means[place.start]) * 1440) / 1440)}")
        else:
            phrases.append(f"{name} = {means[place.start]:.6g}" + " days" * (term.kind != "number"))
    return ", ".join(phrases)


def summary_rows(model: FittedModel, unit: str = "") -> list[SummaryRow]:
    """The summary's rows, but for the totals. `unit` is the readings'."""
    problem = model.problem
    body = problem.body
    patches = len(body.patches)
    degrees = " x ".join(map(str, problem.space.degrees))
    count = int(problem.observations.count)
    basis = f"{problem.space.dim} functions of degree {degrees} on {patches} patch"
    basis += "es" * (patches > 1)
    noise = f"{np.sqrt(float(model.solution.sigma2)):.4g} {unit}".strip()
    noise = [("σ", noise + ", as given" * problem.options.knows_noise), *_noise_rows(model, unit)]
    rows = [
        (
            "Readings",
            f"{count} of {len(model.solution.fitted)}"
            if len(model.solution.fitted) > count
            else str(count),
        ),
        ("Basis", basis),
        ("Penalty", describe(problem.options.penalty)),
        ("λ", f"{float(model.solution.lam):.5g}"),
        ("edf", f"{float(model.solution.edf):.2f}"),
        *(noise if problem.likelihood.is_normal else _family_rows(model)),
        (score_name(model), f"{float(model.solution.score):.5g}"),
        ("Status", Status(int(model.solution.status)).name.lower()),
    ]
    if model.instant is not None:  # Its score and its tuning are those of the whole series.
        read = int(np.isfinite(np.asarray(model.solution.residuals)).sum())
        rows = [
            ("Readings", f"{read} in this run, and those of all other runs"),
            *rows[1:-2],
            rows[-1],
        ]
    elif model.tuning is not None:
        verdict = "converged" if model.tuning.converged else "did not converge"
        start = f"from a score of {float(model.tuning.initial_score):.5g}"
        rows.append(("Tuning", f"{verdict} in {int(model.tuning.steps)} steps, {start}"))
    if model.tuning is not None and (error := model.tuning.resolution) is not None:
        move = f"about {float(error):.2f} standard errors"
        rows.append(("Resolution", f"halving every span would move the field by {move}"))
    if model.has_learned_fields:
        rows += learned_rows(model)
    if (distance := problem.data.sites.distance) is not None:
        furthest = np.asarray(distance)[np.asarray(problem.weights) > 0].max(initial=0)
        length = f"{furthest:.3g} {body.shown_unit or ''}".strip()
        rows.append(("Furthest point", f"{length} off the surface"))
    if model.outliers is not None:
        rows.append(("Distrusted", f"{np.asarray(model.outliers).sum()} readings"))
    if model.totals is not None:
        measured = np.any(np.asarray(model.totals.functional.of_field), axis=0).sum()
        rows.append(("Measured totals", str(measured)))
    if means := means_in_words(model):
        rows.append(("At the means", means))
    return rows + _term_rows(model) + (_effect_rows(model) if len(model.slopes) else [])


def summary_of(model: FittedModel) -> str:
    rows = summary_rows(model) + total_rows(model)
    if model.outliers is not None and np.any(np.asarray(model.outliers)):
        rows.append(("Distrusted index", listing(np.flatnonzero(np.asarray(model.outliers)), 40)))
    return aligned(rows, notes_of(model))


def batch_rows(model: FittedModel) -> Rows:
    """A row for each fit of a batch."""
    solution = model.solution
    parts = (solution.lam, solution.edf, solution.sigma2, solution.status)
    lam, edf, sigma2, status = map(np.ravel, np.broadcast_arrays(*parts))

    def row(k: int) -> list[str]:
        numbers = (f"{lam[k]:.5g}", f"{edf[k]:.2f}", f"{np.sqrt(sigma2[k]):.4g}")
        return [str(k), *numbers, Status(int(status[k])).name.lower()]

    return shortened(["", "λ", "edf", "σ", "Status"], len(lam), row)


def summary_table(model: FittedModel) -> str:
    return as_html(summary_rows(model) + total_rows(model), notes_of(model))


def as_html(rows: Sequence[SummaryRow], notes: Sequence[str]) -> str:
    return html_table([*rows, *(("Note", note) for note in notes)], has_header=False)


def aligned(rows: Sequence[SummaryRow], notes: Sequence[str]) -> str:
    return "\n".join([in_columns(rows), *(f"Note: {note}" for note in notes)])
