"""`igs demo`."""

import shlex
from pathlib import Path

from ..geometry.geometry import Geometry
from ..io.geometries import read_geometry
from ..io.geometry_json import write_geometry
from ..io.spreadsheets import write_csv
from ..studies import cases
from .fitting import run_fit
from .options import ModelFlags, Request
from .ownership import check_outputs, results
from .screen import Screen


def run_demo(screen: Screen, out: Path) -> None:
    shape = out / "winglet.json"
    table = out / "taps.csv"
    fitted = (
        "report.html",
        "summary.json",
        "fitted.csv",
        "loads.csv",
        "cp.png",
        "cp.vtu",
        "cp.npz",
    )
    check_outputs([shape, table, *(out / name for name in fitted)], [])
    screen.step("Generating a winglet with synthetic pressures")
    winglet = Geometry(cases.winglet(), unit="m")
    (sites, pressures) = cases.winglet_readings()
    points = winglet._body.points_at(sites)
    with results(out, "demo") as scratch:
        write_geometry(winglet, scratch / shape.name)
        write_csv(
            scratch / table.name, [*zip("xyz", points.T.round(6)), ("cp", pressures.round(5))]
        )
    model = ModelFlags(value=("cp",))
    run_fit(screen, read_geometry(shape), Request(table, (shape,), out, model=model))
    force = ", ".join(f"{part:.5g}" for part in cases.winglet_force())
    screen.say(f"The data are synthetic. Their true force is {force}. To run this fit again:")
    screen.say("  " + shlex.join(["igs", "fit", str(shape), str(table), "--out", str(out)]))
