"""The picture of several studies' performance."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..studies.comparison import Comparison, Measures, compare
from ..studies.factors import Factorial, are_numbers, label_text, levels_of
from ..studies.performance import by_component
from ..studies.results import Study
from .charts import new_figure
from .colours import ColourScale
from .line_charts import BLUE

NORMAL_95 = 1.96
MOST_COLUMNS = 3
DRAWN = ("mise", "coverage", "width")
LOG_RANGE = 3  # Positive numbers that span this factor get a log axis.
MARKERS = "osD^v<>"  # so that the lines differ in print too
GUIDE = {"color": "0.4", "linestyle": "--", "linewidth": 0.8}


def _numbers(found: Measures, name: str, labels: Sequence[Hashable]) -> tuple[Any, Any]:
    """A measure in each study, and the half width of its interval. Either is NaN if unknown."""
    estimates = [by_component(found.get(label, {})).get(name) for label in labels]
    value, std = (
        np.array([getattr(each, part, np.nan) for each in estimates], float)
        for part in ("value", "std")
    )
    return value, NORMAL_95 * std


def _spans_decades(values: Any) -> bool:
    known = np.asarray(values, float)[np.isfinite(values)]
    return bool(len(known) and known.min() > 0 and known.max() >= LOG_RANGE * known.min())


def _draw_rows(ax: Any, cells: Factorial, found: Measures, name: str) -> None:
    rows = range(len(cells.labels))
    value, half = _numbers(found, name, cells.labels)
    ax.errorbar(value, rows, xerr=half, fmt="o", color=BLUE, ms=4)
    ax.set_yticks(rows, [*map(label_text, cells.labels)], parse_math=False)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=4)


def _draw_lines(ax: Any, cells: Factorial, found: Measures, name: str, x: str) -> None:
    place = cells.place_of(x, "x")
    levels = list(dict.fromkeys(levels_of(label)[place] for label in cells.labels))
    positions = dict(zip(levels, levels if are_numbers(levels) else range(len(levels))))
    lines: dict[tuple, list[Hashable]] = {}
    for label in cells.labels:
        own = levels_of(label)
        lines.setdefault(own[:place] + own[place + 1 :], []).append(label)
    for k, (others, labels) in enumerate(lines.items()):
        along = np.array([positions[levels_of(label)[place]] for label in labels], float)
        value, half = (each[np.argsort(along)] for each in _numbers(found, name, labels))
        if np.isfinite(value).any():
            style = {"color": f"C{k}", "marker": MARKERS[k % len(MARKERS)], "markersize": 4}
            ax.plot(np.sort(along), value, label=label_text(others), **style)
            ax.fill_between(np.sort(along), value - half, value + half, fc=f"C{k}", alpha=0.2)
    if are_numbers(levels) and _spans_decades(np.array(levels, float)):
        ax.set_xscale("log")
    ax.set_xticks([*positions.values()], [*map(str, levels)], parse_math=False)
    ax.set_xticks([], minor=True)
    ax.set_xlabel(x, parse_math=False)


def _add_legend(figure: Any, title: str) -> None:
    lines = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    lines = {label: line for label, line in lines.items() if not label.startswith("_child")}
    legend = figure.legend(lines.values(), lines, title=title, loc="outside right upper")
    for text in (*legend.get_texts(), legend.get_title()):
        text.set_parse_math(False)


def comparison(
    studies: Comparison | Mapping[Any, Study],
    measures: str | Sequence[str] | None = None,
    *,
    x: str | None = None,
    level: float = 0.95,
) -> Any:
    """A new figure with a panel for each measure, and a 95% Monte Carlo interval for each study.

    With a reference, further panels show the differences from it.

    Args:
        studies: What `compare` gave, or the dict that it takes.
        measures: By default those that `compare` was given, or else the MISE, coverage and width.
        x: The name of a factor to put on the horizontal axis. Each level of the other factors is
            then a line with a band. By default each study is a row.
        level: The nominal coverage. A dashed line marks it, or no bias, or no difference.

    Examples:
        >>> truth, key = lambda x: x[:, 0] ** 2, jax.random.key(0)
        >>> studies = {s: igs.monte_carlo(space, points, truth, s, key, 20) for s in (0.05, 0.1)}
        >>> table = igs.compare(studies, factors=["noise"])
        >>> igs.plots.comparison(table, x="noise").savefig("comparison.png")
    """
    table = studies if isinstance(studies, Comparison) else compare(studies)
    cells, names = table.cells, table.columns_of(measures or table.measures or DRAWN)
    panels = [(table.performance, name, "") for name in names]
    panels += [
        (table.differences, name, f",\ndifference from {cells.reference_text}")
        for name in names
        if np.isfinite(_numbers(table.differences, name, cells.labels)[0]).any()
    ]
    columns = min(MOST_COLUMNS, len(names))
    size = (3.6, 1.0 + 0.25 * len(cells.labels) if x is None else 2.8)
    figure, axes = new_figure(-(-len(panels) // columns), columns, size, sharey=x is None)
    for ax in axes[len(panels) :]:
        ax.set_axis_off()
    for ax, (found, name, less) in zip(axes, panels):
        if x is None:
            _draw_rows(ax, cells, found, name)
        else:
            _draw_lines(ax, cells, found, name, x)
        axis, guide = (ax.xaxis, ax.axvline) if x is None else (ax.yaxis, ax.axhline)
        if less or "bias" in name:
            guide(0, **GUIDE)
        elif "coverage" in name:
            guide(level, **GUIDE)
        elif x is not None and _spans_decades(_numbers(found, name, cells.labels)[0]):
            ax.set_yscale("log")
            low, high = ax.get_ylim()
            ColourScale(low, high, "log").set_ticks(ax.yaxis)
        title = name.upper() if name in ("mise", "mse") else name.replace("_", " ")
        axis.set_label_text(title + less, parse_math=False)
        ax.grid(alpha=0.3)
    if x is not None and len(cells.factors) > 1:
        _add_legend(figure, ", ".join(name for name in cells.factors if name != x))
    return figure
