"""The charts of a fit's smooths, factors and random effects, with their partial residuals."""

from typing import Any

import jax
import numpy as np

from ..api.fitted import Fit, one_model
from ..model.terms import LabelTerm, PeriodicTerm, SplineTerm
from ..posterior.effects import term_effect
from ..posterior.fitted import FittedModel
from .diagnostics import rows_in_use, thinned
from .line_charts import MOST_BARS, Curve, LineChart, figure_of

CURVE_POINTS = 120
JITTER = 0.25  # of the distance between two labels
SHOWN_RESIDUALS = (0.02, 0.98)  # the quantiles in view, since a family's have long tails


def _places(term: SplineTerm | PeriodicTerm | LabelTerm, seen: np.ndarray) -> np.ndarray:
    if isinstance(term, LabelTerm):
        return np.arange(len(term.levels))
    ends = (0, float(term.period)) if isinstance(term, PeriodicTerm) else (seen.min(), seen.max())
    return np.linspace(*ends, CURVE_POINTS)


def effect_charts(model: FittedModel) -> list[LineChart]:
    """A chart for each term but the linear ones: its effect on the link's scale, and a 95% band."""
    problem = model.problem
    if (every := problem.data.terms) is None:
        return []
    weights = np.asarray(problem.weights)
    rows = rows_in_use(model)
    rows = thinned(rows[weights[rows] > 0])
    # Scaled to one variance, a family's working residuals do not drown the effect.
    scales = np.sqrt(weights[rows] / weights[rows].mean())
    residuals = scales * np.asarray(model.working_residuals)[rows]
    link = "" if problem.likelihood.is_additive else ", on the link's scale"
    charts = []
    for term, place in zip(jax.device_get(every).each, every.places):
        if not isinstance(term, SplineTerm | PeriodicTerm | LabelTerm):
            continue
        own = np.zeros(len(model.solution.beta))
        own[place] = np.asarray(model.solution.beta)[place]
        partial = np.asarray(problem.data.covariates.apply(own))[rows] + residuals
        seen = np.asarray(term.values)[rows]
        places, ticks = _places(term, seen), ()
        if isinstance(term, LabelTerm):
            ticks = term.levels if len(places) <= MOST_BARS else ()
            seen = seen + JITTER * np.random.default_rng(0).uniform(-1, 1, len(seen))
        if isinstance(term, PeriodicTerm):
            seen = seen % term.period
        effect = term_effect(
            model, term.name, term.levels if isinstance(term, LabelTerm) else places, "bayes"
        )
        value, low, high = jax.device_get((effect.value, *effect.interval()))
        shown = np.concatenate(
            [low, high, np.quantile(partial, SHOWN_RESIDUALS if link else (0, 1))]
        )
        margin = 0.05 * np.ptp(shown)
        charts.append(
            LineChart(
                title="",
                x_label=term.name,
                y_label=f"effect{link}",
                curves=[Curve(places, value, low, high, has_bars=isinstance(term, LabelTerm))],
                marks=(seen, partial),
                y_range=(shown.min() - margin, shown.max() + margin),
                ticks=ticks,
                has_faint_marks=True,
            )
        )
    return charts


def terms(fit: Fit) -> Any:
    """A new figure of each term that is not linear, with 95% intervals and partial residuals.

    Examples:
        >>> depth = np.random.default_rng(1).uniform(1, 4, 100)
        >>> effects = {"depth": igs.Smooth(depth)}
        >>> additive = igs.tune(space, points, values + np.sin(2 * depth), covariates=effects)
        >>> igs.plots.terms(additive).savefig("terms.png")
    """
    if not (charts := effect_charts(one_model(fit, "plots.terms"))):
        raise ValueError("the fit has no Smooth, Factor or RandomEffect to draw")
    return figure_of(charts)
