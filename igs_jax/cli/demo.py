"""`igs demo`."""

import shlex
from pathlib import Path

from ..geometry.model import Geometry
from ..io.geometries import read_geometry
from ..io.geometry_json import write_geometry
from ..io.tables import write_csv
from ..studies import cases
from .fitting import run_fit
from .options import Loads, Model, Source
from .screen import Screen, check_outputs

CURVATURE_LENGTH = 0.5


def run_demo(screen: Screen, out: Path) -> None:
    shape, table = out / "winglet.json", out / "taps.csv"
    check_outputs([shape, table], [])
    screen.step("Generating a winglet with synthetic pressures")
    winglet, (sites, pressures) = Geometry(cases.winglet(), unit="m"), cases.winglet_readings()
    out.mkdir(parents=True, exist_ok=True)
    write_geometry(winglet, shape)
    points = winglet._chart().position(sites.parameters, sites.patch)
    write_csv(table, [*zip("xyz", points.T.round(6)), ("cp", pressures.round(5))])
    model = Model(("cp",), curvature_length=CURVATURE_LENGTH, tune=False)
    run_fit(screen, read_geometry(shape), [table, shape], Source(), model, Loads(), out)
    force = ", ".join(f"{part:.5g}" for part in cases.winglet_force())
    screen.say(f"The data are synthetic. Their true force is {force}. To run this fit again:")
    flags = f"--value cp --curvature-length {CURVATURE_LENGTH} --no-tune --out".split()
    screen.say("  " + shlex.join(["igs", "fit", str(shape), str(table), *flags, str(out)]))
