"""What `igs fit` prints and writes."""

import dataclasses
import re
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from .._arrays import listing
from ..api.campaigns import FEW_RUNS
from ..api.loads import Quantity
from ..api.numbers import with_error
from ..api.transfer import transfer
from ..io import saved_fits
from ..io.files import write_text
from ..io.meshes import is_mesh
from ..io.tables import write_csv
from ..model.status import Status
from ..plots import html
from ..plots.charts import overview_of, save_figure
from ..plots.line_charts import LineChart, figure_of, history_chart, plane_name
from ..plots.report import TITLE, add_chapter
from ..plots.vtu import write_mesh
from .ledger import MOST_SHOWN, Entry, Ledger
from .modelling import offset_unit
from .options import Request
from .runs import Runs
from .screen import Screen, check_outputs, to_json

FORMAT = "igs_jax.summary"
VERSION = 1
# The order of the columns of loads.csv.
COLUMNS = (
    *("force", "moment", "lift_coefficient", "drag_coefficient", "moment_coefficient"),
    *("force_newtons", "moment_newtons", "integral"),
)


def _stems(names: Sequence[str], is_campaign: bool, has_cuts: bool) -> list[str]:
    """A safe and distinct file name for each run."""
    stems = []
    taken = {"loads"} if is_campaign else set()
    for name in names:
        stem = re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_-")[:60] or "field"
        while taken & (own := {stem.lower(), stem.lower() + "_cuts" * has_cuts}):
            stem += "_"
        taken |= own
        stems.append(stem)
    return stems


def _headline(quantities: dict[str, Quantity]) -> list[Quantity]:
    """The loads that a table or a history shows."""
    if "lift_coefficient" in quantities:
        return [each for key, each in quantities.items() if key.endswith("coefficient")]
    suffix = "_newtons" if "force_newtons" in quantities else ""
    keys = [f"force{suffix}", f"moment{suffix}"] if "force" in quantities else list(quantities)
    return [quantities[key] for key in keys]


class Outputs:
    def __init__(self, screen: Screen, runs: Runs, request: Request) -> None:
        """It refuses, before any work, an output that could not be written."""
        self.screen = screen
        self.runs = runs
        self.request = request
        self.out = request.out
        asked = request.campaign.each_run
        self.each_run = (not runs.is_campaign or len(runs) <= FEW_RUNS) if asked is None else asked
        named = [run.name for run in runs.each] if self.each_run else []
        self.stems = _stems(named, runs.is_campaign, bool(request.loads.cut))
        self.endings = [".png", ".vtu", ".npz"] + ["_cuts.png", "_cuts.csv"] * bool(
            request.loads.cut
        )
        self.entries: dict[int, Entry] = {}
        self.summaries: dict[int, dict[str, Any]] = {}
        self.results: dict[str, np.ndarray] = {}  # for fitted.csv, each (runs, places)
        # Outside a campaign loads.csv is only a convenience, and gives way to a table of that name.
        loads = self.out / "loads.csv"
        self.has_loads = runs.is_campaign or not (loads.exists() and loads.samefile(request.table))
        names = ["summary.json", "fitted.csv", "report.html"]
        names += ["loads.csv"] * self.has_loads + ["loads.png"] * runs.is_campaign
        names += [stem + ending for stem in self.stems for ending in self.endings]
        inputs = [request.table, *request.geometry, *filter(None, [request.model.baseline])]
        check_outputs([self.out / name for name in names], inputs)

    def take(self, entry: Entry, is_shown: bool) -> None:
        """A campaign's files are written as it goes. A list of columns waits until all succeed."""
        self.summaries[entry.run] = entry.summary
        if is_shown:
            self.entries[entry.run] = entry
        if self.each_run and self.runs.is_campaign:
            self._write_run(entry)
        fit = entry.chapter.fit
        std = np.where(np.isnan(fit.fitted), np.nan, entry.chapter.scene.fitted_std)
        columns = {"fitted": fit.fitted, "std": std, "residual": fit.residuals}
        columns |= {} if fit.outliers is None else {"distrusted": fit.outliers}
        for key, column in columns.items():
            if key not in self.results:
                self.results[key] = np.full(self.runs.values.shape, np.nan)
            self.results[key][entry.run, entry.places] = column

    def _write_run(self, entry: Entry) -> None:
        chapter = entry.chapter
        scene = chapter.scene
        request = self.request
        self.screen.step(f"Drawing {chapter.name!r}")
        self.out.mkdir(parents=True, exist_ok=True)
        picture, grid, saved, *cuts = (self.out / (self.stems[entry.run] + e) for e in self.endings)
        save_figure(overview_of(scene, chapter.field), picture)
        geometry = chapter.fit.space.geometry
        if len(request.geometry) == 1 and is_mesh(request.geometry[0]):
            transfer(chapter.fit, request.geometry[0], grid, name=chapter.field, scale="link")
        else:
            write_mesh(geometry, scene.mesh, scene.value, scene.std, grid, chapter.field)
        labels = {
            key: each
            for key, each in dataclasses.asdict(request.source).items()
            if key in ("xyz", "lonlat", "uv", "face", "stations", "semispan", "wing_axes")
        }
        labels |= {"covariates": request.model.covariate, "offset": request.model.offset}
        labels |= {
            "unit": chapter.field_unit,
            "covariate_units": [self.runs.table.unit_of(name) for name in request.model.covariate],
            "offset_unit": offset_unit(self.runs, request.model),
        }
        saved_fits.write(chapter.fit, saved, labels | {"value": chapter.field})
        if cuts:
            save_figure(figure_of(chapter.charts), cuts[0])
            tables = [
                {
                    "cut": np.full(len(cut.piece), plane_name(cut.plane, None)),
                    "piece": cut.piece,
                    **dict(zip("xyz", cut.points.T)),
                    f"{chapter.field}_fitted": cut.value,
                    f"{chapter.field}_std": cut.std,
                }
                for cut in scene.profiles
            ]
            write_csv(
                cuts[1], [(key, np.concatenate([t[key] for t in tables])) for key in tables[0]]
            )

    def _write_fitted(self, located: np.ndarray) -> None:
        runs = self.runs
        added = {}
        for first in range(0, len(runs), len(runs.blocks.first)):
            for key, grid in self.results.items():
                column = grid[first + runs.blocks.group, runs.places.group]
                column = np.where(located[runs.places.group], column, np.nan)
                is_flag = key == "distrusted"
                added[f"{runs.each[first].field}_{key}"] = (
                    np.nan_to_num(column).astype(int) if is_flag else column
                )
        runs.table.write(self.out / "fitted.csv", added)

    @property
    def _label_name(self) -> str:
        by = self.request.campaign.by
        return "run" if by is None else self.runs.table.names[self.runs.table.find(by)]

    def _statuses(self, ledger: Ledger) -> list[str]:
        failed = ledger.failures
        return [
            f"failed: {failed[run]}" if run in failed else Status(status).name.lower()
            for run, status in enumerate(ledger.status.tolist())
        ]

    def _write_loads(self, ledger: Ledger, quantities: dict[str, Quantity]) -> None:
        runs = self.runs
        columns: list[tuple[str, Any]] = [(self._label_name, [run.label for run in runs.each])]
        if len(runs) > len(runs.blocks.first) and self.request.campaign.by is not None:
            columns.append(("value", [run.field for run in runs.each]))
        for each in (quantities[key] for key in COLUMNS if key in quantities):
            for name, load in each.components().items():
                columns += [(name, load.value), (f"{name}_std", load.std)]
        numbers = ledger.numbers | {"n": np.nan_to_num(ledger.numbers["n"]).astype(int)}
        write_csv(
            self.out / "loads.csv", [*columns, *numbers.items(), ("status", self._statuses(ledger))]
        )

    def _histories(self, quantities: dict[str, Quantity]) -> list[LineChart]:
        runs = self.runs
        is_one_field = self.request.campaign.by is None or len(runs) == len(runs.blocks.first)
        labels = [run.label if is_one_field else run.name for run in runs.each]
        return [
            history_chart(labels, self._label_name, name, each.unit, value, std)
            for each in _headline(quantities)
            for name, value, std in zip(each.names, each.estimate.value.T, each.estimate.std.T)
        ]

    def _overview(
        self, ledger: Ledger, quantities: dict[str, Quantity]
    ) -> tuple[list[str], list[list[str]]]:
        """The head and the rows of a table of the runs that are shown."""
        headline = [each for each in _headline(quantities) if each.names[0] != "Mx"]
        head = [
            f"{name} [{each.unit}]" if each.unit else name
            for each in headline
            for name in each.names
        ]
        statuses = self._statuses(ledger)
        rows = []
        for run in sorted(ledger.shown):
            cells = [
                ""
                if run in ledger.failures
                else with_error(value, std, np.abs(each.estimate.value[run]).max())
                for each in headline
                for value, std in zip(each.estimate.value[run], each.estimate.std[run])
            ]
            rows.append([self.runs.each[run].name, *cells, statuses[run].partition(":")[0]])
        return ["Run", *head, "Status"], rows

    def _write_report(self, ledger: Ledger, quantities: dict[str, Quantity]) -> None:
        page = html.Page()
        runs = self.runs
        shown = [self.entries[run].chapter for run in sorted(self.entries)]
        if runs.is_campaign:
            page.parts.append(f"<h2>{len(runs):,} runs</h2>")
            for run, message in list(ledger.failures.items())[:MOST_SHOWN]:
                page.parts.append(
                    html.paragraph(f"{runs.each[run].name} failed: {message}", "note")
                )
            page.parts.append(html.row([*map(html.chart_figure, self._histories(quantities))]))
            head, rows = self._overview(ledger, quantities)
            remark = "Each ±, and each bar or band, is one standard error."
            if len(rows) < len(runs):
                remark += f" Here are {len(rows)} of the runs, and loads.csv has all."
            options = "".join(f"<option>{escape(chapter.name)}</option>" for chapter in shown)
            picker = f'<p><label>Show the run <select id="picker">{options}</select></label></p>'
            page.parts += [html.paragraph(remark), html.table(rows, head), picker]
        for chapter in shown:
            add_chapter(page, chapter)
        page.write(self.out / "report.html", TITLE)

    def finish(self, ledger: Ledger) -> None:
        screen = self.screen
        runs = self.runs
        self.out.mkdir(parents=True, exist_ok=True)
        for entry in self.entries.values() if self.each_run and not runs.is_campaign else ():
            self._write_run(entry)
        screen.step("Writing the report")
        quantities = ledger.quantities()
        written = ["summary.json"]
        if self.has_loads:
            self._write_loads(ledger, quantities)
            written.append("loads.csv")
        if runs.is_campaign and quantities:
            save_figure(figure_of(self._histories(quantities)), self.out / "loads.png")
            written.append("loads.png")
        if all(map(ledger.wants_details, range(len(runs)))):
            self._write_fitted(ledger.recipe.located)
            written.append("fitted.csv")
        self._write_report(ledger, quantities)
        failed = [
            {"name": runs.each[run].name, "error": text}
            for run, text in sorted(ledger.failures.items())
        ]
        if len(failed) > FEW_RUNS:
            screen.warn(f"{len(failed)} of {len(runs)} runs failed. loads.csv names them all.")
        fits = [self.summaries[run] for run in sorted(self.summaries)]
        geometry = ledger.loads.geometry
        document = {
            "format": FORMAT,
            "version": VERSION,
            "unit": geometry.unit,
            "faces": geometry.faces,
            "warnings": screen.warnings,
            "runs": len(runs),
            "failed": failed,
            "fits": fits,
        }
        write_text(self.out / "summary.json", to_json(document))
        if runs.is_campaign and len(runs) > 1:
            head, rows = self._overview(ledger, quantities)
            screen.table(
                f"{len(rows)} of {len(runs):,} runs" if len(rows) < len(runs) else "Runs",
                rows,
                head,
            )
        for _, entry in sorted(self.entries.items()):
            if not runs.is_campaign or len(runs) == 1:
                screen.table(entry.chapter.name, entry.chapter.statistics)
            for note in entry.summary["notes"] if len(runs) <= FEW_RUNS else ():
                screen.say(
                    f"Note on {entry.chapter.name}: {note}"
                    if runs.is_campaign
                    else f"Note: {note}",
                    "yellow",
                )
        own = (
            [self.stems[run] + e for run in sorted(self.summaries) for e in self.endings]
            if self.each_run
            else []
        )
        screen.say("")
        screen.say(f"Wrote report.html, {listing(written + own, 9)} to {self.out}")
        screen.result({"fits": fits} | ({"failed": failed} if runs.is_campaign else {}))
