"""The summary of a fit, as rows of text."""

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from .._arrays import listing
from ..model.checks import faces_without_field
from ..model.criteria import GCV
from ..model.families import NegativeBinomial, Quantile
from ..model.status import Status
from ..model.terms import LinearTerm
from ..spaces.integrals import PressureForce, Uniform
from ..times.dates import date_text
from .effects import term_summaries
from .formatting import labelled, unit_of, with_error
from .functionals import integral_of
from .notes import notes_of
from .smoothing_lengths import learned_rows

if TYPE_CHECKING:
    from .fitted import Fit

SummaryRow = tuple[str, str]


def describe(module: eqx.Module) -> str:
    """A penalty or criterion with its numbers, in one line."""

    def show(value: Any) -> str:
        if not eqx.is_array(value):
            return "a function" if callable(value) else str(value)
        numbers = ", ".join(f"{number:.4g}" for number in np.asarray(value).ravel())
        return f"({numbers})" if np.ndim(value) else numbers

    def is_short(value: Any) -> bool:
        if isinstance(value, eqx.Module):
            return callable(value)
        return value is not None and np.size(value) <= 9

    fields = {k: v for k, v in vars(module).items() if is_short(v) and not k.startswith("_")}
    if (
        np.array_equal(fields.get("stretch", 0), 1)
        or getattr(module, "anisotropy", None) is not None
    ):
        fields = {k: v for k, v in fields.items() if k not in ("stretch", "direction")}
    listed = ", ".join(f"{name}={show(value)}" for name, value in fields.items())
    return f"{type(module).__name__}({listed})"


def score_name(fit: "Fit") -> str:
    is_cp = isinstance(fit.criterion, GCV) and fit._problem.settings.knows_noise
    return f"{'Cp' if is_cp else type(fit.criterion).__name__} score"


def total_rows(fit: "Fit", is_pressure: bool = True) -> list[SummaryRow]:
    """The summary's rows on the integral, and the force or else the mean.

    A field on a link's scale has only the mean of its response.
    """
    body, rows = fit._problem.space.geometry._body, []
    if faces_without_field(fit._problem):
        return rows
    is_additive = fit._problem.likelihood.is_additive
    if not (is_pressure and is_additive):
        with contextlib.suppress(ValueError):  # A user's own family is not saved with its fit.
            mean = fit.mean(scale="response")
            where = "" if fit._problem.data.offset is None else ", at an offset of 0"
            rows.append(("Mean", with_error(mean.value, mean.std) + where))
    if not is_additive:
        return rows
    unit = unit_of(body.unit, body.topology.d)
    total = fit._estimate(integral_of(fit._problem, Uniform.on(body), on_host=True))
    rows.append(("Integral", f"{with_error(total.value, total.std)} {unit}".strip()))
    if body.has_normal and is_pressure and body.map is None:
        force = fit._estimate(integral_of(fit._problem, PressureForce.on(body), on_host=True))
        rows.append(
            ("Force", ", ".join(labelled(("Fx", "Fy", "Fz"), force.value, force.std, unit)))
        )
    return rows


def _family_rows(fit: "Fit") -> list[SummaryRow]:
    family = fit.family
    name = getattr(family, "name", type(family).__name__)
    if isinstance(family, NegativeBinomial | Quantile):
        key = "level" if isinstance(family, Quantile) else "theta"
        name += f"({key}={float(getattr(family, key)):.4g})"
    deviance = np.nansum(np.square(fit.deviance_residuals()))
    rows = [("Family", name), ("Deviance", f"{deviance:.5g}")]
    is_estimated = family.scale is None or fit.sigma2 > family.scale
    return rows + [("Scale", f"{float(fit.sigma2):.4g}")] * bool(is_estimated)


def _effect_rows(fit: "Fit") -> list[SummaryRow]:
    problem, stds = fit._problem, np.asarray(fit.beta_std())
    linear = problem.covariate_count - problem.term_width
    terms = problem.data.terms
    names = terms.beta_names if terms is not None and terms.has_names else []
    effects = [with_error(*pair) for pair in zip(np.asarray(fit.beta), stds)]
    own = [f"{name} = {each}" for name, each in zip(names, effects)] or effects[:linear]
    rows = [("β", ", ".join(own))] if own else []
    return rows + [("Baseline factor", each) for each in effects[linear:]]


def _noise_rows(fit: "Fit", unit: str) -> list[SummaryRow]:
    if fit._problem.settings.noise is None:
        return []
    if not fit._has_varying_noise:
        return [("Noise", "constant, since the readings show no clear variation")]
    sizes = np.asarray(fit.noise(fit.sites))[np.asarray(fit._problem.weights) > 0]
    return [
        (
            "Noise",
            f"from {sizes.min():.3g} to {sizes.max():.3g} {unit}".strip() + " at the readings",
        )
    ]


def _term_rows(fit: "Fit") -> list[SummaryRow]:
    return [
        (f"Smooth {name}", f"edf {edf:.2f} of {most}")
        if std is None
        else (f"Random {name}", f"standard deviation {std:.3g}, edf {edf:.2f} for {most} labels")
        for name, edf, most, std in term_summaries(fit)
    ]


def means_in_words(fit: "Fit") -> str:
    """The covariates at which the field and its totals are given."""
    data = fit._problem.data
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


def summary_rows(fit: "Fit", unit: str = "") -> list[SummaryRow]:
    """The summary's rows, but for the totals. `unit` is the readings'."""
    problem = fit._problem
    body = problem.space.geometry._body
    patches = len(body.patches)
    degrees = " x ".join(map(str, problem.space.degrees))
    count = int(problem.observations.count)
    basis = f"{problem.space.dim} functions of degree {degrees} on {patches} patch"
    basis += "es" * (patches > 1)
    noise = f"{np.sqrt(float(fit.sigma2)):.4g} {unit}".strip()
    noise = [("σ", noise + ", as given" * problem.settings.knows_noise), *_noise_rows(fit, unit)]
    rows = [
        ("Readings", f"{count} of {len(fit.fitted)}" if len(fit.fitted) > count else str(count)),
        ("Basis", basis),
        ("Penalty", describe(problem.settings.penalty)),
        ("λ", f"{float(fit.lam):.5g}"),
        ("edf", f"{float(fit.edf):.2f}"),
        *(noise if problem.likelihood.is_normal else _family_rows(fit)),
        (score_name(fit), f"{float(fit.score):.5g}"),
        ("Status", Status(int(fit.status)).name.lower()),
    ]
    if fit._instant is not None:  # Its score and its tuning are those of the whole series.
        read = int(np.isfinite(np.asarray(fit.residuals)).sum())
        rows = [
            ("Readings", f"{read} in this run, and those of all other runs"),
            *rows[1:-2],
            rows[-1],
        ]
    elif fit.tuning is not None:
        verdict = "converged" if fit.tuning.converged else "did not converge"
        start = f"from a score of {float(fit.tuning.initial_score):.5g}"
        rows.append(("Tuning", f"{verdict} in {int(fit.tuning.steps)} steps, {start}"))
    if fit._has_learned_fields:
        rows += learned_rows(fit)
    if (distance := problem.data.sites.distance) is not None:
        furthest = np.asarray(distance)[np.asarray(problem.weights) > 0].max(initial=0)
        length = f"{furthest:.3g} {body.shown_unit or ''}".strip()
        rows.append(("Furthest point", f"{length} off the surface"))
    if fit.outliers is not None:
        rows.append(("Distrusted", f"{np.asarray(fit.outliers).sum()} readings"))
    if fit._totals is not None:
        measured = np.any(np.asarray(fit._totals.functional.of_field), axis=0).sum()
        rows.append(("Measured totals", str(measured)))
    if means := means_in_words(fit):
        rows.append(("At the means", means))
    return rows + _term_rows(fit) + (_effect_rows(fit) if len(fit.beta) else [])


def summary_of(fit: "Fit") -> str:
    rows = summary_rows(fit) + total_rows(fit)
    if fit.outliers is not None and np.any(np.asarray(fit.outliers)):
        rows.append(("Distrusted index", listing(np.flatnonzero(np.asarray(fit.outliers)), 40)))
    return aligned(rows, notes_of(fit))


def aligned(rows: Sequence[SummaryRow], notes: Sequence[str]) -> str:
    width = max(len(name) for name, _ in rows)
    lines = [f"{name:<{width}}  {text}" for name, text in rows]
    return "\n".join([*lines, *(f"Note: {note}" for note in notes)])
