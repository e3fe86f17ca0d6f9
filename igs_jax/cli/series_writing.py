"""What `igs fit --along` prints and writes, where that differs from a campaign."""

import functools
from typing import Any

import numpy as np

from ..api.series import Series
from ..engineering.loads import Quantity
from ..io import saved_series
from ..io.spreadsheets import write_csv
from ..plots import html
from ..plots.line_charts import LineChart
from ..plots.report import TITLE, add_series
from ..plots.series_charts import load_curves, stops_of
from ..series.fitted import FittedSeries
from ..series.summary import series_notes, series_rows
from .loads import as_flags
from .options import Request
from .reading import point_columns
from .run_results import RunDetails, RunResults
from .runs import Runs
from .screen import Screen
from .timelines import Timeline
from .writing import Outputs


class SeriesOutputs(Outputs):
    own_files = ("series.npz", "filled.csv")
    series: FittedSeries  # once it is fitted

    def __init__(self, screen: Screen, runs: Runs, request: Request, line: Timeline) -> None:
        self.line = line
        self._curves: list[LineChart] = []
        super().__init__(screen, runs, request)

    def choose_runs(self) -> tuple[set[int], set[int]]:
        measured = self.line.measured
        asked = set(range(measured, len(self.runs)))
        shown = set(stops_of(self.line.t[:measured]).tolist())
        each_run = set(range(measured)) if self.request.campaign.each_run else set()
        return shown | asked, each_run | asked

    def in_order(self, runs: set[int]) -> list[int]:
        return sorted(runs, key=lambda run: (self.line.t[run], run))

    @property
    def label_name(self) -> str:
        return super().label_name if self.request.campaign.by else self.line.name

    def keep_fitted(self, entry: RunDetails) -> None:
        """Keep nothing, since the series has all fitted values."""

    def has_all_fitted(self, results: RunResults) -> bool:
        return True

    def write_fitted(self, results: RunResults) -> list[str]:
        series, runs = self.series, self.runs
        shown = Series(series)
        tables = {"fitted": shown.fitted, "std": shown.fitted_std, "residual": shown.residuals}
        tables |= {} if series.outliers is None else {"distrusted": series.outliers}
        self.results = {key: np.asarray(table, float).T for key, table in tables.items()}
        saved_series.write(series, self.out / "series.npz", self.labels(len(runs) - 1))
        written = [*super().write_fitted(results), "series.npz"]
        if len(runs.table) >= len(runs.places.first) * len(runs.blocks.first):
            return written
        self._write_filled(results)
        return [*written, "filled.csv"]

    def _write_filled(self, results: RunResults) -> None:
        """Write every tap in every run, where a long table leaves rows out."""
        runs, table = self.runs, self.runs.table
        run, place = np.indices(self.results["fitted"].shape).reshape(2, -1)
        run, place = (each[results.recipe.located[place]] for each in (run, place))
        names = point_columns(table, results.loads.body, self.request.source)[1]
        columns: list[tuple[str, Any]] = [
            (table.names[table.find(name)], table.text(name)[runs.places.first][place])
            for name in names
        ]
        columns.append((self.label_name, np.array([each.label for each in runs.each])[run]))
        field = runs.each[0].field
        columns += [(f"{field}_{key}", self.results[key][run, place]) for key in ("fitted", "std")]
        write_csv(self.out / "filled.csv", columns)

    def histories(self, results: RunResults, quantities: dict[str, Quantity]) -> list[LineChart]:
        line, unit = self.line, self.runs.each[0].unit
        alpha_at = functools.partial(line.alpha_at, constant=float(results.loads.alpha[0]))
        with as_flags():
            self._curves = self._curves or load_curves(
                self.series,
                results.loads,
                line.name,
                unit,
                alpha_at,
                line.t[line.measured :].tolist(),
                bool(results.is_pressure.any()),
            )
        return self._curves

    def write_report(self, results: RunResults, quantities: dict[str, Quantity]) -> None:
        page = html.Page()
        head, rows = self.overview(results, quantities)
        chapters = [self.entries[run].chapter for run in self.in_order(results.shown)]
        curves = self.histories(results, quantities)
        add_series(
            page,
            self.series,
            curves,
            chapters,
            bool(results.is_pressure.any()),
            html.table(rows, head),
        )
        page.write(self.out / "report.html", TITLE)

    def more_summary(self) -> dict[str, Any]:
        line, series = self.line, self.series
        return {
            "series": {
                "along": line.name,
                "period": line.period,
                "t": line.t[: line.measured],
                "at": line.t[line.measured :],
                "is_date": line.is_date,
                "sigma": np.sqrt(series.state.sigma2),
                "tap_errors": series.tables.tap_errors,
                "notes": series_notes(series),
            }
        }

    def print_results(self, results: RunResults, quantities: dict[str, Quantity]) -> None:
        self.print_overview(results, quantities)
        self.screen.table("The whole series", series_rows(self.series, self.runs.each[0].unit))
        for note in series_notes(self.series):
            if note not in self.screen.warnings:
                self.screen.say(f"Note: {note}", "yellow")
