"""`igs study`."""

from pathlib import Path

import numpy as np

from ..io.spreadsheets import write_csv
from ..plots import comparison, paper
from ..plots.charts import save_figure
from ..studies import simulations, subsampling
from ..studies.comparison import Comparison, compare
from ..studies.simulations import TableRows
from .options import StudyName
from .ownership import check_outputs, results
from .screen import Screen

MEASURES = ("mise", "coverage")
REMARKS = {
    StudyName.SIMULATION_1: (
        "The condition numbers differ from the paper's: its grid is not fully specified, and "
        "ours includes the "
        "edges. With more functions than points, plain GCV runs to interpolation, and ΨᵀΨ + "
        "λR is nearly singular."
    ),
    StudyName.SIMULATION_2: (
        "Two control points coincide, so the map is singular at the middle of one edge. The "
        "penalty there grows "
        "with the quadrature order, and the fit stays finite."
    ),
    StudyName.WINGLET: (
        "This winglet and its pressures are synthetic: a stand-in for the SOAR data, which "
        "are not public. "
        "Angles are in degrees, against the fit of all points and against the true force."
    ),
}


def _run(
    screen: Screen, name: StudyName, repetitions: int | None, seed: int
) -> tuple[dict[str, TableRows], paper.Figures, Comparison | None]:
    if name == StudyName.WINGLET:
        rows, fits = subsampling.winglet_study(seed, screen.step)
        return {"table_2": rows}, paper.winglet_figures(fits), None
    if name == StudyName.SIMULATION_2:
        found = simulations.simulation_2(repetitions or 50, seed, screen.step)
        tables, figures = simulations.error_tables(found, "mise"), paper.simulation_2_figures(found)
    else:
        found = simulations.simulation_1(repetitions or 100, seed, screen.step)
        tables, figures = simulations.error_tables(found, "mse"), paper.simulation_1_figures(found)
        tables["table_1"] = simulations.condition_table(found)
    return tables, figures, compare(found.compared, found.defaults, measures=MEASURES)


def run_study(
    screen: Screen, name: StudyName, repetitions: int | None, seed: int, out: Path
) -> None:
    check_outputs([out / f"{name}_repetitions.csv", *out.glob(f"{name}_table_*.csv")], [])
    with results(out, name) as scratch:
        tables, figures, table = _run(screen, name, repetitions, seed)
        screen.step("Drawing")
        if table is not None:
            table.to_csv(scratch / f"{name}_performance.csv")
            save_figure(comparison(table, MEASURES), scratch / f"{name}_performance.png")
        for title, figure in figures:
            save_figure(figure, scratch / f"{name}_{title}.png")
        for title, rows in tables.items():
            columns = [(key, [row[key] for row in rows]) for key in rows[0]]
            write_csv(scratch / f"{name}_{title}.csv", columns)
    for title, rows in tables.items():
        if title != "repetitions":
            cells = [
                [
                    ("" if np.isnan(v) else f"{v:.3g}") if isinstance(v, float) else v
                    for v in row.values()
                ]
                for row in rows
            ]
            screen.table(
                title.replace("_", " ").upper(), cells, [key.replace("_", " ") for key in rows[0]]
            )
    for title, labels, columns in table.sections() if table else ():
        head, *rows = zip(*labels, *columns)
        screen.table(title, rows, head)
    screen.say("")
    screen.say(f"IGS is the paper's estimator: Laplace-Beltrami with plain GCV. {REMARKS[name]}")
    screen.say(f"Wrote the tables and figures to {out}")
