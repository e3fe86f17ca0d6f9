"""One self-contained HTML file about one or more fits."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import jax
import numpy as np

from ..api.fitted import Fit, one_model
from ..api.series import Series, one_series
from ..engineering.loads import LoadCase
from ..engineering.quantities import QUANTITIES, is_like_pressure
from ..estimation.outliers import OUTLIER_CUTOFF
from ..io.files import PathLike
from ..posterior.fitted import FittedModel
from ..posterior.notes import notes_of
from ..posterior.summary import score_name, summary_rows, total_rows
from ..series.fitted import FittedSeries
from ..series.summary import series_notes, series_rows
from . import html
from .colours import OUTLINED_MARKER, ColourScale, marker_sizes
from .diagnostics import Residuals, criterion_curve, rows_in_use
from .effects import effect_charts
from .fields import along_curve
from .line_charts import Curve, LineChart, section_chart, span_chart
from .raster import triangles_of
from .scenes import Scene, SectionPlan, field_colours, scene_of
from .series_charts import load_curves, stops_of

MARKER_UNITS = 600  # Plotly's size of a marker that is as wide as the picture
TITLE = "igs_jax report"
MAX_SUSPECTS = 200
TUNED_REMARK = "A λ from the marginal likelihood need not have the lowest GCV score."
EFFECTS_REMARK = (
    "A band or a bar holds the effect with 95% probability. Dots are partial residuals: the effect "
    "plus what the whole fit leaves of each reading. The map shows the field at the covariates' "
    "means."
)
SECTIONS_REMARK = (
    "Dots are readings, and a band holds the field with 95% probability at each place. Blue is the "
    "side that faces up in the plane, and orange the other."
)


class Checks(NamedTuple):
    residuals: Residuals
    curve: tuple[np.ndarray, np.ndarray] | None  # the criterion against λ
    lines: np.ndarray | None  # the table's line of each reading

    @staticmethod
    def of(model: FittedModel, lines: np.ndarray | None = None) -> "Checks | None":
        if not len(rows_in_use(model)):
            return None
        curve = (
            criterion_curve(model) if model.likelihood.is_normal and model.instant is None else None
        )
        return Checks(Residuals.of(model), curve, lines)


class Chapter(NamedTuple):
    """All that the report says of one fit."""

    name: str
    field: str  # the readings' name
    model: FittedModel
    answers: Sequence[str]
    scene: Scene
    statistics: Sequence[tuple[str, str]]
    checks: Checks | None
    field_unit: str = ""

    @property
    def charts(self) -> list[LineChart]:
        scene = self.scene
        charts = [section_chart(each, self.field, scene.unit) for each in scene.profiles]
        if scene.span_load is not None:
            charts.append(span_chart(scene.span_load, scene.unit, self.field_unit))
        return charts


def _colours(name: str, scale: ColourScale) -> dict[str, Any]:
    from matplotlib import colormaps, colors

    steps = [[step, colors.to_hex(colormaps[name](step))] for step in np.linspace(0, 1, 17)]
    low, high = scale.places([scale.low, scale.high])
    return {"colorscale": steps, "cmin": low, "cmax": high}


def _reading_marks(scene: Scene, scale: ColourScale) -> list[html.Trace]:
    """Two traces that show and hide together, since all markers of one have the same outline."""
    sizes = marker_sizes(scene.points, scene.mesh.points)
    is_large, traces = sizes >= OUTLINED_MARKER, []
    for rows, outline in ((is_large, 1), (~is_large, 0)):
        if rows.any():
            marker = {
                "size": html.compact(MARKER_UNITS * sizes[rows]),
                "color": scale.places(scene.readings[rows]),
                "line": {"color": "black", "width": outline},
                "opacity": 1,
                **_colours("viridis", scale),
            }
            style = {"name": "readings", "legendgroup": "readings", "showlegend": not traces}
            style |= {"customdata": scene.readings[rows], "hovertemplate": "%{customdata:.4g}"}
            traces.append(html.in_space(scene.raised[rows], "markers", marker=marker, **style))
    return traces


def _surface(page: html.Page, scene: Scene, name: str, limits: ColourScale | None) -> str:
    if scene.mesh.cells.shape[1] == 2:
        x, marks, title = along_curve(scene)
        curve = Curve(x, scene.value, *scene.band)
        return html.chart_figure(LineChart("", title, name, [curve], (marks, scene.readings)))
    triangles = triangles_of(scene.mesh)
    fitted = np.isfinite(scene.value)[triangles].all(axis=1)

    def layer(values: np.ndarray, title: str, cmap: str, scale: ColourScale) -> html.Trace:
        bar = {"title": {"text": escape(title[:60]), "side": "right"}, "len": 0.8, "thickness": 12}
        values = np.where(np.isfinite(values), values, scale.low)
        style, hover = _colours(cmap, scale), "%{intensity:.4g}<br>"
        if scale.link != "identity":
            ticks, hover = scale.ticks(), ""
            bar |= {"tickvals": scale.places(ticks).tolist(), "ticktext": [f"{t:g}" for t in ticks]}
        style["hovertemplate"] = hover + "(%{x:.4g}, %{y:.4g}, %{z:.4g})<extra></extra>"
        style |= {"colorbar": bar, "intensity": html.compact(scale.places(values))}
        return page.shell(scene.mesh.points, triangles[fitted], **style)

    def hidden_layer(values: np.ndarray, title: str, cmap: str) -> html.Trace:
        return layer(values, title, cmap, ColourScale.of_errors(values)) | {"visible": False}

    scale = limits or field_colours([scene])
    layers = {
        "Field": layer(scene.value, name, "viridis", scale),
        "Standard error": hidden_layer(scene.std, "standard error", "magma"),
    }
    if scale.link != "identity":
        layers["Field"]["customdata"] = html.compact(scene.value)
        layers["Field"]["hovertemplate"] = (
            "%{customdata:.4g}<br>" + layers["Field"]["hovertemplate"]
        )
    if scene.lengths is not None:
        lengths = scene.lengths.shortest
        layers["Smoothing length"] = hidden_layer(lengths, "smoothing length", "YlOrRd_r")
    if scene.noise is not None:
        layers["Noise"] = hidden_layer(scene.noise, "noise", "cividis")
    traces = [*layers.values(), *_reading_marks(scene, scale)]
    if not fitted.all():
        left_out = {"color": "#ccc", "name": "left out", "showlegend": True}
        traces.append(page.shell(scene.mesh.points, triangles[~fitted], **left_out))
    indices = list(range(len(layers)))
    buttons = [
        {
            "label": label,
            "method": "restyle",
            "args": [{"visible": [k == n for k in indices]}, indices],
        }
        for n, label in enumerate(layers)
    ]
    place = {"x": 0, "xanchor": "left", "y": 1, "yanchor": "bottom", "font": {"size": 11}}
    menu = {"type": "buttons", "direction": "right", "buttons": buttons, **place}
    legend = {"x": 1, "y": 0, "xanchor": "right", "bgcolor": "#fff0"}
    return html.scene_figure(scene.mesh, traces, updatemenus=[menu], legend=legend)


def _checks(model: FittedModel, checks: Checks) -> str:
    found = checks.residuals
    word = "Index" if checks.lines is None else "Line"
    places = found.rows if checks.lines is None else checks.lines[found.rows]
    figures = []
    if checks.curve is not None:
        own = html.scatter([model.solution.lam], [model.solution.score], "markers", "#c22")
        layout = html.axes_layout("", "λ", score_name(model), "log")
        figures.append(html.figure([html.scatter(*checks.curve, "lines", "#236"), own], layout))
    dots = []
    for k, colour in ((found.shown, "#236"), (found.suspects[:500], "#c22")):
        text = [f"{word} {place}" for place in places[k]]
        dots.append(
            html.scatter(found.fitted[k], found.standardized[k], "markers", colour, text=text)
        )
    figures.append(html.figure(dots, html.axes_layout("", "fitted value", found.name)))
    expected, ordered = found.quantiles()
    dots = [
        html.scatter(expected, expected, "lines", "#aaa"),
        html.scatter(expected, ordered, "markers", "#236"),
    ]
    figures.append(html.figure(dots, html.axes_layout("", "normal quantile", found.name)))
    rows = [
        (
            places[k],
            f"{found.fitted[k] + found.residuals[k]:.5g}",
            f"{found.fitted[k]:.5g}",
            f"{found.standardized[k]:.1f}",
        )
        for k in found.suspects[:MAX_SUSPECTS]
    ]
    verdict = (
        f"Readings more than {OUTLIER_CUTOFF} standard errors from what all the others predict: "
    )
    if not model.likelihood.is_normal:
        verdict = (
            f"Readings as unlikely as a normal error of {OUTLIER_CUTOFF} standard deviations: "
        )
    verdict += f"{len(found.suspects) or 'none'}."
    verdict += f" The worst {MAX_SUSPECTS} follow." * (len(found.suspects) > MAX_SUSPECTS)
    listed = html.table(rows, (word, "Reading", "Fitted", found.name.capitalize())) if rows else ""
    remark = html.paragraph(TUNED_REMARK) if model.tuning is not None and checks.curve else ""
    suspects = f"<h3>Suspect readings</h3><p>{verdict}</p>{listed}"
    return f"<h3>Checks</h3>{html.row(figures)}{remark}{suspects}"


def add_chapter(page: html.Page, chapter: Chapter, limits: ColourScale | None = None) -> None:
    answers = "".join(f"<li>{escape(answer)}</li>" for answer in chapter.answers)
    parts = [f'<h2>{escape(chapter.name)}</h2><ul class="answer">{answers}</ul>']
    parts += [html.paragraph(note, "note") for note in notes_of(chapter.model) if limits is None]
    if chapter.scene.caption:
        parts.append(html.paragraph(f"{chapter.scene.caption} So are the totals."))
    parts.append(_surface(page, chapter.scene, chapter.field, limits))
    parts.append(html.paragraph("Each ± is one standard error. Drag a surface to turn it."))
    if effects := effect_charts(chapter.model):
        parts += ["<h3>Effects</h3>", html.row([*map(html.chart_figure, effects)])]
        parts.append(html.paragraph(EFFECTS_REMARK))
    if charts := chapter.charts:
        parts += ["<h3>Sections</h3>", html.row([*map(html.chart_figure, charts)])]
        parts.append(html.paragraph(SECTIONS_REMARK))
    parts += ["<h3>Statistics</h3>", html.table(chapter.statistics)]
    parts += [] if chapter.checks is None else [_checks(chapter.model, chapter.checks)]
    page.parts.append(f'<section class="run">{"".join(parts)}</section>')


def add_series(
    page: html.Page,
    series: FittedSeries,
    curves: Sequence[LineChart],
    chapters: Sequence[Chapter],
    is_pressure: bool,
    table: str = "",
) -> None:
    """Add a series to the page.

    The chapters are in the order of t, and share one scale of colours and the series' notes.
    """
    page.parts += [html.paragraph(note, "note") for note in series_notes(series)]
    page.parts += [
        f"<h2>{'Loads' if is_pressure else 'The mean'}</h2>",
        html.row([*map(html.chart_figure, curves)]),
    ]
    page.parts += [html.paragraph("Each ±, bar or band is one standard error."), table]
    page.parts.append(html.picker([chapter.name for chapter in chapters], True))
    limits = field_colours([chapter.scene for chapter in chapters])
    for chapter in chapters:
        add_chapter(page, chapter, limits)
    rows = series_rows(series, chapters[0].field_unit)
    page.parts += ["<h2>The whole series</h2>", html.table(rows)]


def _survey(model: FittedModel, is_pressure: bool) -> SectionPlan:
    taps = jax.device_get(model.data.sites)[rows_in_use(model)]
    return SectionPlan.of(model.problem.space, taps, (), np.eye(3)[2] if is_pressure else None)


def _chapter(
    name: str, field: str, model: FittedModel, survey: SectionPlan, is_pressure: bool
) -> Chapter:
    totals = dict(total_rows(model, is_pressure))
    answers = totals.pop("Force").split(", ") if "Force" in totals else []
    answers += [f"{title} = {text}" for title, text in totals.items()]
    scene = scene_of(model, survey)
    return Chapter(name, field, model, answers, scene, summary_rows(model), Checks.of(model))


def _add_whole_series(page: html.Page, name: str, series: FittedSeries, is_pressure: bool) -> None:
    t = np.unique(series.state.axis.t)
    t = t[stops_of(t)]
    taps, survey = series.taps_at(t), _survey(series.mean, is_pressure)
    names = [f"{name}, t = {series.name_of(each)}" for each in t]
    models = [series.model_at(taps.member(k), t[k, ...]) for k in range(len(t))]
    chapters = [
        _chapter(title, name, each, survey, is_pressure) for title, each in zip(names, models)
    ]
    curves = load_curves(
        series, LoadCase.of(series.mean.problem.body), "t", is_pressure=is_pressure
    )
    add_series(page, series, curves, chapters, is_pressure)


def write_report(
    fits: Fit | Series | Mapping[str, Fit | Series], path: PathLike, *, quantity: str | None = None
) -> None:
    """Write one HTML file that works offline: the force, the surface, sections and checks.

    Args:
        fits: One fit, or a mapping from names to fits. A name like Cp is drawn with suction upward.
            A series gets curves of its loads and a slider, in a report of its own.
        path: The file to write.
        quantity: "pressure", or "other" to give the mean in place of forces. By default a fit is of
            pressures if it has no name, or a name such as "p" or "Cp".

    Examples:
        >>> igs.write_report({"Cp": fit}, "report.html")
    """
    if quantity not in (None, *QUANTITIES):
        raise ValueError(f"quantity is {quantity!r}, but must be 'pressure' or 'other'")
    page = html.Page()
    named = fits if isinstance(fits, Mapping) else {"field": fits}
    for name, fit in named.items():
        is_pressure = (
            quantity == "pressure" if quantity else named is not fits or is_like_pressure(name)
        )
        if isinstance(fit, Fit):
            model = one_model(fit, "a report")
            add_chapter(page, _chapter(name, name, model, _survey(model, is_pressure), is_pressure))
        elif len(named) > 1:
            raise ValueError(f"{name!r} is a series, which needs a report of its own")
        else:
            _add_whole_series(page, name, one_series(fit, "a report"), is_pressure)
    page.write(path, TITLE)
