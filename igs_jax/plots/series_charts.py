"""A series' loads against t, as curves with bands."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..engineering.loads import LoadCase, headline
from ..series.fitted import FittedSeries
from .line_charts import MOST_BARS, MOST_POINTS, Curve, LineChart, with_unit

CURVE_POINTS = 200
MOST_STOPS = 24  # of a report's slider


def stops_of(t: np.ndarray) -> np.ndarray:
    """The runs that a report's slider stops at, in the order of t."""
    order = np.argsort(t, kind="stable")
    return order[np.unique(np.linspace(0, len(t) - 1, MOST_STOPS).round().astype(int))]


def load_curves(
    series: FittedSeries,
    case: LoadCase,
    axis: str,
    unit: str = "",
    alpha_at: Callable[[np.ndarray], Any] = np.zeros_like,
    asked: Sequence[float] = (),
    is_pressure: bool = True,
) -> list[LineChart]:
    """The charts of the loads against t, or for what is no pressure the chart of its mean.

    The bands are one standard error each way. They reach any `asked` t. A few runs get dots.
    """
    runs = np.unique(series.state.axis.t)
    between = np.linspace(min([runs[0], *asked]), max([runs[-1], *asked]), CURVE_POINTS)
    t = np.union1d(between, runs[:: -(-len(runs) // MOST_POINTS)])
    totals = series.totals(series.taps_at(t), case.functional(series.mean.problem))
    quantities = case._replace(alpha=alpha_at(t)).quantities(jax.device_get(totals), unit)
    if not is_pressure:
        quantities["mean"] = case.mean(series.mean.problem, jax.device_get(totals), unit)
    dots = np.isin(t, runs)
    charts = []
    for each in headline(quantities):
        for name, value, std in zip(each.names, each.estimate.value.T, each.estimate.std.T):
            low, high = value - std, value + std
            curves = [Curve(t, value, low, high)]
            if len(runs) <= MOST_BARS:
                curves.append(Curve(t[dots], value[dots], low[dots], high[dots], has_bars=True))
            label = with_unit(name, each.unit)
            charts.append(LineChart("", axis, label, curves, has_dates=series.is_date))
    return charts
