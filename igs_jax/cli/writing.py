"""What `igs fit` prints and writes."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import listing
from ..api.fitted import Fit
from ..engineering.loads import Quantity, headline
from ..engineering.transfer import transfer
from ..io import saved_fits
from ..io.files import write_text
from ..io.meshes import is_mesh
from ..io.spreadsheets import write_csv
from ..model.status import Status
from ..plots import html
from ..plots.charts import overview_of, save_figure
from ..plots.line_charts import LineChart, figure_of, history_chart, plane_name, with_unit
from ..plots.report import TITLE, add_chapter
from ..plots.vtu import write_mesh
from ..posterior.formatting import with_error
from ..posterior.summary import means_in_words
from ..tuning.campaigns import FEW_RUNS
from .modelling import offset_unit
from .options import Request
from .ownership import check_outputs
from .reading import offset_name
from .run_results import RunDetails, RunResults
from .runs import Runs
from .screen import Screen, to_json

FORMAT = "igs_jax.summary"
VERSION = 1
MOST_SHOWN = 48  # With more runs than this, the report shows only `SAMPLE` of them.
SAMPLE = 10
# The order of the columns of loads.csv.
COLUMNS = (
    *("force", "moment", "lift_coefficient", "drag_coefficient", "moment_coefficient"),
    *("force_newtons", "moment_newtons", "integral"),
)


def _stems(names: Sequence[str], reserved: Sequence[str], has_cuts: bool) -> list[str]:
    """A safe and distinct file name for each run."""
    stems = []
    taken = set(reserved)
    for name in names:
        stem = re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_-")[:60] or "field"
        while taken & (own := {stem.lower(), stem.lower() + "_cuts" * has_cuts}):
            stem += "_"
        taken |= own
        stems.append(stem)
    return stems


class Outputs:
    own_files: Sequence[str] = ()  # that a subclass writes

    def __init__(self, screen: Screen, runs: Runs, request: Request) -> None:
        """Refuse, before any work, an output that could not be written."""
        self.screen = screen
        self.runs = runs
        self.request = request
        self.out = request.out  # `run_fit` points this at a scratch folder while it works.
        self.shown, self.detailed = self.choose_runs()
        named = [runs.each[run].name for run in sorted(self.detailed)]
        reserved = ["loads"] * runs.is_campaign + [name.split(".")[0] for name in self.own_files]
        stems = _stems(named, reserved, bool(request.loads.cut))
        self.stems = dict(zip(sorted(self.detailed), stems))
        self.endings = [".png", ".vtu", ".npz"] + ["_cuts.png", "_cuts.csv"] * bool(
            request.loads.cut
        )
        self.entries: dict[int, RunDetails] = {}
        self.summaries: dict[int, dict[str, Any]] = {}
        self.results: dict[str, np.ndarray] = {}  # for fitted.csv, each (runs, places)
        # Outside a campaign loads.csv is only a convenience, and gives way to a table of that name.
        loads = self.out / "loads.csv"
        self.has_loads = runs.is_campaign or not (loads.exists() and loads.samefile(request.table))
        names = ["summary.json", "fitted.csv", "report.html", *self.own_files]
        names += ["loads.csv"] * self.has_loads + ["loads.png"] * runs.is_campaign
        names += [stem + ending for stem in stems for ending in self.endings]
        check_outputs([self.out / name for name in names], request.inputs)

    def choose_runs(self) -> tuple[set[int], set[int]]:
        """Choose the runs that the report shows, and those that get files of their own."""
        count, asked = len(self.runs), self.request.campaign.each_run
        is_list = not self.runs.is_campaign
        shown = np.linspace(0, count - 1, count if count <= MOST_SHOWN or is_list else SAMPLE)
        each_run = (is_list or count <= FEW_RUNS) if asked is None else asked
        return set(shown.round().astype(int).tolist()), set(range(count * each_run))

    def take(self, entry: RunDetails, is_shown: bool) -> None:
        """Take one run's details.

        A campaign's files are written as it goes. A list of columns waits until all succeed.
        """
        self.summaries[entry.run] = entry.summary
        if is_shown:
            self.entries[entry.run] = entry
        if entry.run in self.detailed and self.runs.is_campaign:
            self._write_run(entry)
        self.keep_fitted(entry)

    def keep_fitted(self, entry: RunDetails) -> None:
        fit = Fit(entry.chapter.model)
        std = np.where(np.isnan(fit.fitted), np.nan, entry.chapter.scene.fitted_std)
        columns = {"fitted": fit.fitted, "std": std, "residual": fit.residuals}
        columns |= {} if fit.outliers is None else {"distrusted": fit.outliers}
        for key, column in columns.items():
            if key not in self.results:
                self.results[key] = np.full(self.runs.values.shape, np.nan)
            self.results[key][entry.run, entry.places] = column

    def labels(self, run: int) -> dict[str, Any]:
        """What `igs predict` needs to read a table like this one."""
        request, table = self.request, self.runs.table
        labels = {
            key: each
            for key, each in dataclasses.asdict(request.source).items()
            if key in ("xyz", "lonlat", "uv", "face", "stations", "semispan", "wing_axes")
        }
        return labels | {
            "covariates": request.model.covariate,
            "offset": request.model.offset,
            "unit": self.runs.each[run].unit,
            "covariate_units": [
                table.unit_of(offset_name(table, name)) for name in request.model.covariate
            ],
            "smooth_units": {
                text: table.unit_of(offset_name(table, text)) for text in request.model.smooth
            },
            "offset_unit": offset_unit(self.runs, request.model),
            "value": self.runs.each[run].field,
        }

    def _write_run(self, entry: RunDetails) -> None:
        chapter = entry.chapter
        scene = chapter.scene
        request = self.request
        self.screen.step(f"Drawing {chapter.name!r}")
        picture, grid, saved, *cuts = (self.out / (self.stems[entry.run] + e) for e in self.endings)
        save_figure(overview_of(scene, chapter.field), picture)
        body = chapter.model.problem.body
        if len(request.geometry) == 1 and is_mesh(request.geometry[0]):
            transfer(
                Fit(chapter.model), request.geometry[0], grid, name=chapter.field, scale="link"
            )
        else:
            write_mesh(body, scene.mesh, scene.value, scene.std, grid, chapter.field)
        saved_fits.write(chapter.model, saved, self.labels(entry.run))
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

    def write_fitted(self, results: RunResults) -> list[str]:
        """Write the fitted values, and return the files' names."""
        runs, located = self.runs, results.recipe.located
        count = len(self.results.get("fitted", ()))
        if not self.has_all_fitted(results):
            return []
        added = {}
        for first in range(0, count, len(runs.blocks.first)):
            for key, grid in self.results.items():
                column = grid[first + runs.blocks.group, runs.places.group]
                column = np.where(located[runs.places.group], column, np.nan)
                is_flag = key == "distrusted"
                added[f"{runs.each[first].field}_{key}"] = (
                    np.nan_to_num(column).astype(int) if is_flag else column
                )
        runs.table.write(self.out / "fitted.csv", added)
        return ["fitted.csv"]

    def has_all_fitted(self, results: RunResults) -> bool:
        return all(map(results.wants_details, range(len(self.runs))))

    @property
    def label_name(self) -> str:
        by = self.request.campaign.by
        return "run" if by is None else self.runs.table.names[self.runs.table.find(by)]

    def _statuses(self, results: RunResults) -> list[str]:
        failed = results.failures
        return [
            f"failed: {failed[run]}" if run in failed else Status(status).name.lower()
            for run, status in enumerate(results.status.tolist())
        ]

    def _write_loads(self, results: RunResults, quantities: dict[str, Quantity]) -> None:
        runs = self.runs
        columns: list[tuple[str, Any]] = [(self.label_name, [run.label for run in runs.each])]
        if self.request.campaign.by is not None and len({run.field for run in runs.each}) > 1:
            columns.append(("value", [run.field for run in runs.each]))
        for each in (quantities[key] for key in COLUMNS if key in quantities):
            for name, load in each.components().items():
                columns += [(name, load.value), (f"{name}_std", load.std)]
        numbers = results.numbers | {"n": np.nan_to_num(results.numbers["n"]).astype(int)}
        columns += [*numbers.items(), ("status", self._statuses(results))]
        if not results.is_pressure.all():  # Last, so that the other columns keep their places.
            columns += zip(("mean", "mean_std"), results.means.T)
        write_csv(self.out / "loads.csv", columns)

    def histories(self, results: RunResults, quantities: dict[str, Quantity]) -> list[LineChart]:
        runs = self.runs
        is_one_field = self.request.campaign.by is None or len(runs) == len(runs.blocks.first)
        labels = [run.label if is_one_field else run.name for run in runs.each]
        return [
            history_chart(labels, self.label_name, name, each.unit, value, std)
            for each in headline(quantities)
            for name, value, std in zip(each.names, each.estimate.value.T, each.estimate.std.T)
        ]

    def in_order(self, runs: set[int]) -> list[int]:
        return sorted(runs)

    def overview(
        self, results: RunResults, quantities: dict[str, Quantity]
    ) -> tuple[list[str], list[list[str]]]:
        """The head and the rows of a table of the runs that are shown."""
        loads = [each for each in headline(quantities) if each.names[0] != "Mx"]
        head = [with_unit(name, each.unit) for each in loads for name in each.names]
        statuses = self._statuses(results)
        rows = []
        for run in self.in_order(results.shown):
            cells = [
                ""
                if run in results.failures
                else with_error(value, std, np.abs(each.estimate.value[run]).max())
                for each in loads
                for value, std in zip(each.estimate.value[run], each.estimate.std[run])
            ]
            rows.append([self.runs.each[run].name, *cells, statuses[run].partition(":")[0]])
        return ["Run", *head, "Status"], rows

    def write_report(self, results: RunResults, quantities: dict[str, Quantity]) -> None:
        page = html.Page()
        runs = self.runs
        shown = [self.entries[run].chapter for run in sorted(self.entries)]
        if runs.is_campaign:
            page.parts.append(f"<h2>{len(runs):,} runs</h2>")
            for run, message in list(results.failures.items())[:MOST_SHOWN]:
                page.parts.append(
                    html.paragraph(f"{runs.each[run].name} failed: {message}", "note")
                )
            page.parts.append(
                html.row([*map(html.chart_figure, self.histories(results, quantities))])
            )
            head, rows = self.overview(results, quantities)
            remark = "Each ±, and each bar or band, is one standard error."
            if len(rows) < len(runs):
                remark += f" Here are {len(rows)} of the runs, and loads.csv has all."
            picker = html.picker([chapter.name for chapter in shown], False)
            page.parts += [html.paragraph(remark), html.table(rows, head), picker]
        for chapter in shown:
            add_chapter(page, chapter)
        page.write(self.out / "report.html", TITLE)

    def more_summary(self) -> dict[str, Any]:
        return {}

    def print_overview(self, results: RunResults, quantities: dict[str, Quantity]) -> None:
        head, rows = self.overview(results, quantities)
        count = len(self.runs)
        self.screen.table(
            f"{len(rows)} of {count:,} runs" if len(rows) < count else "Runs", rows, head
        )

    def print_results(self, results: RunResults, quantities: dict[str, Quantity]) -> None:
        runs = self.runs
        if runs.is_campaign and len(runs) > 1:
            self.print_overview(results, quantities)
        for _, entry in sorted(self.entries.items()):
            if not runs.is_campaign or len(runs) == 1:
                self.screen.table(entry.chapter.name, entry.chapter.statistics)
            subject = f" on {entry.chapter.name}" * runs.is_campaign
            for note in entry.summary["notes"] if len(runs) <= FEW_RUNS else ():
                self.screen.say(f"Note{subject}: {note}", "yellow")

    def write(self, results: RunResults) -> list[str]:
        """Write all that is left to write, and give the names of the files beside the report."""
        screen = self.screen
        runs = self.runs
        for entry in self.entries.values() if self.detailed and not runs.is_campaign else ():
            self._write_run(entry)
        screen.step("Writing the report")
        quantities = results.quantities()
        written = ["summary.json"]
        if self.has_loads:
            self._write_loads(results, quantities)
            written.append("loads.csv")
        if runs.is_campaign and quantities:
            save_figure(figure_of(self.histories(results, quantities)), self.out / "loads.png")
            written.append("loads.png")
        written += self.write_fitted(results)
        self.write_report(results, quantities)
        failed = self._failures(results)
        if len(failed) > FEW_RUNS:
            screen.warn(f"{len(failed)} of {len(runs)} runs failed. loads.csv names them all.")
        body = results.loads.body
        document = {
            "format": FORMAT,
            "version": VERSION,
            "unit": body.unit,
            "faces": body.faces,
            "warnings": screen.warnings,
            "runs": len(runs),
            "failed": failed,
            "fits": self._fits,
            **self.more_summary(),
        }
        write_text(self.out / "summary.json", to_json(document))
        own = [
            self.stems[run] + e
            for run in sorted(self.summaries)
            if run in self.stems
            for e in self.endings
        ]
        return written + own

    @property
    def _fits(self) -> list[dict[str, Any]]:
        return [self.summaries[run] for run in sorted(self.summaries)]

    def _failures(self, results: RunResults) -> list[dict[str, str]]:
        failures = sorted(results.failures.items())
        return [{"name": self.runs.each[run].name, "error": text} for run, text in failures]

    def announce(self, results: RunResults, written: list[str]) -> None:
        self.print_results(results, results.quantities())
        self.screen.say("")
        means = {means_in_words(entry.chapter.model) for entry in self.entries.values()}
        if results.recipe.covariates:
            which = f": {min(means)}" if len(means) == 1 else " in each run"
            self.screen.say(f"The maps and the integrals are at the covariates' means{which}.")
        could_have_forces = results.recipe.has_loads and results.loads.body.has_normal
        if could_have_forces and not results.is_pressure.any() and not self.request.loads.quantity:
            self.screen.say("If the readings are pressures, add --quantity pressure.")
        self.screen.say(f"Wrote report.html, {listing(written, 9)} to {self.request.out}")
        failed = {"failed": self._failures(results)} if self.runs.is_campaign else {}
        self.screen.result({"fits": self._fits} | failed)
