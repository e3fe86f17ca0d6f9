"""Sections, span loads and load histories, as plain data that matplotlib and plotly both draw."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..engineering.quantities import is_like_cp
from ..posterior.formatting import unit_of
from ..spaces.sections import Plane
from ..times.grammar import TimeError, read_names
from .charts import new_figure
from .scenes import CutCurve, SpanLoad

BLUE = "#1f5fa8"
ORANGE = "#d9730d"
MOST_BARS = 60  # A longer history is a line with a band.
MOST_POINTS = 20_000
ALONG_AXIS = 1e-6  # A direction whose cosine is so near 1 is named by its axis.
UPRIGHT = 1e-3  # A face that leans down by no more counts as the upper side.


class Curve(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    low: np.ndarray
    high: np.ndarray
    colour: str = BLUE
    has_bars: bool = False


class LineChart(NamedTuple):
    title: str
    x_label: str
    y_label: str
    curves: list[Curve]
    marks: tuple[np.ndarray, np.ndarray] | None = None
    y_range: tuple[float, float] | None = None  # from the bottom to the top
    ticks: Sequence[str] = ()  # the names at x = 0, 1, ...
    has_dates: bool = False  # on x, in days since 1970
    has_faint_marks: bool = False  # and behind the curves, since they are many


def direction_name(direction: np.ndarray) -> str:
    if direction.max() > 1 - ALONG_AXIS:
        return "xyz"[direction.argmax()]
    return "(" + ", ".join(f"{part:.2g}" for part in direction.round(2) + 0.0) + ")"


def plane_name(plane: Plane, unit: str | None) -> str:
    name = direction_name(plane.normal)
    place = f"{plane.origin @ plane.normal + 0.0:.5g} {unit or ''}".strip()
    return f"{name} = {place}" if len(name) == 1 else f"normal {name}, at {place}"


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} [{unit}]" if unit else name


def section_chart(profile: CutCurve, name: str, unit: str | None) -> LineChart:
    """The chart of one section.

    The side that faces up in the plane is blue, and the other is orange.
    """
    # The flow runs along x by custom, so x wins unless the cut is much longer another way.
    axis = (np.ptp(profile.points, axis=0) * [2, 1, 1]).argmax()
    across = np.cross(profile.plane.normal, np.eye(3)[axis])
    across *= np.sign(across[np.abs(across).argmax()])
    faces_up = profile.normals @ across > -UPRIGHT
    changes = np.flatnonzero((np.diff(profile.piece) != 0) | np.diff(faces_up)) + 1
    curves = []
    for rows in np.split(np.arange(len(faces_up)), changes):
        colour = BLUE if faces_up[rows[0]] else ORANGE
        if rows[0] and profile.piece[rows[0] - 1] == profile.piece[rows[0]]:
            rows = np.append(rows[0] - 1, rows)
        columns = (profile.points[:, axis], profile.value, profile.low, profile.high)
        curves.append(Curve(*(column[rows] for column in columns), colour=colour))
    # Far from the readings the band may be huge, and the fit must still be legible.
    shown = np.concatenate([profile.value, profile.readings])
    y_range = None
    if np.isfinite(shown).any():
        low, high = np.nanmin(shown), np.nanmax(shown)
        margin = 0.15 * (high - low) or 1.0
        y_range = (
            (high + margin, low - margin) if is_like_cp(name) else (low - margin, high + margin)
        )
    marks = (profile.taps[:, axis], profile.readings)
    title = plane_name(profile.plane, unit)
    return LineChart(title, with_unit("xyz"[axis], unit), name, curves, marks, y_range)


def span_chart(load: SpanLoad, unit: str | None, field_unit: str) -> LineChart:
    span = direction_name(load.span)
    label = with_unit(f"dF{direction_name(load.lift)} / d{span}", unit_of(unit, 1, field_unit))
    band = (load.value - load.half_width, load.value + load.half_width)
    curve = Curve(load.stations, load.value, *band)
    return LineChart(f"Load along {span}", with_unit(span, unit), label, [curve])


def _numbers_in(labels: Sequence[str]) -> np.ndarray | None:
    """The labels as numbers, if they are numbers or differ only in one. This only places marks."""
    try:
        times = read_names(labels, "hyphen")
    except TimeError:
        return None
    return None if times is None or times.is_date else times.t


def history_chart(
    labels: Sequence[str], axis: str, name: str, unit: str, value: np.ndarray, std: np.ndarray
) -> LineChart:
    """The chart of a load over the runs, with bars of one standard error each way."""
    places = _numbers_in(labels)
    ticks = labels if places is None and len(labels) <= MOST_BARS else ()
    places = np.arange(len(labels)) if places is None else places
    order = np.argsort(places, kind="stable")[:: -(-len(labels) // MOST_POINTS)]
    value, std = value[order], std[order]
    curve = Curve(places[order], value, value - std, value + std, has_bars=len(labels) <= MOST_BARS)
    return LineChart("", axis, with_unit(name, unit), [curve], ticks=ticks)


def figure_of(charts: Sequence[LineChart]) -> Any:
    columns = min(3, len(charts)) if len(charts) != 4 else 2
    figure, axes = new_figure(-(-len(charts) // columns), columns, (4.4, 3.3))
    for ax in axes[len(charts) :]:
        ax.set_axis_off()
    for ax, chart in zip(axes, charts):
        draw_chart(chart, ax)
    return figure


def draw_chart(chart: LineChart, ax: Any) -> None:
    for x, y, low, high, colour, has_bars in chart.curves:
        if has_bars:
            ax.errorbar(x, y, (high - low) / 2, fmt="o", color=colour, markersize=4, capsize=3)
        else:
            ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
            ax.plot(x, y, color=colour, linewidth=1.2)
    if chart.marks is not None:
        faint = {"markersize": 3, "alpha": 0.3, "markeredgewidth": 0, "zorder": 1}
        ax.plot(*chart.marks, "ko", **faint if chart.has_faint_marks else {"markersize": 3})
    if chart.y_range is not None:
        ax.set_ylim(chart.y_range)
    if chart.has_dates:
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        ax.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=7))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    if chart.ticks:
        style = {"rotation": 45, "ha": "right", "fontsize": 8, "parse_math": False}
        ax.set_xticks(range(len(chart.ticks)), chart.ticks, **style)
    ax.set_title(chart.title, loc="left", fontsize=10, parse_math=False)
    ax.set_xlabel(chart.x_label, parse_math=False)
    ax.set_ylabel(chart.y_label, parse_math=False)
    ax.grid(alpha=0.3)
