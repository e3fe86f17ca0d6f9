"""The commands and their options."""

from pathlib import Path
from typing import Annotated, Any

import typer

from .. import __version__
from . import options as o
from .options import option
from .screen import running

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"igs {__version__}")
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Smooth noisy point measurements on a CAD surface. Start with: igs demo"""


@app.command()
def fit(
    context: typer.Context,
    geometry: o.GeometryFile,
    table: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[PART]... [TABLE]",
            help="Any more files of the geometry, and then the readings: CSV, .dat, Tecplot, xlsx "
            "or VTU. A mesh or a grid that holds its readings needs no table.",
            show_default=False,
        ),
    ] = None,
    value: Annotated[
        list[str] | None,
        option(
            "A column to smooth, or a pattern such as 'cp_*'. Repeatable.",
            "Table",
            metavar="COLUMN",
        ),
    ] = None,
    xyz: o.Xyz = None,
    lonlat: o.LonLat = None,
    uv: o.Uv = None,
    face: o.Face = None,
    stations: o.Stations = None,
    semispan: o.Semispan = None,
    wing_axes: o.WingAxes = None,
    weight: Annotated[
        str | None, option("A column of relative weights.", "Table", metavar="COLUMN")
    ] = None,
    sigma: Annotated[
        str | None, option("A column of standard deviations.", "Table", metavar="COLUMN")
    ] = None,
    absolute_sigma: Annotated[
        bool,
        option(
            "Take --sigma as the true noise, and do not rescale it.", "Table", "--absolute-sigma"
        ),
    ] = False,
    covariate: Annotated[
        list[str] | None,
        option(
            "A column of numbers or dates, with a linear effect. Repeatable.",
            "Table",
            metavar="COLUMN",
        ),
    ] = None,
    factor: Annotated[
        list[str] | None,
        option(
            "A column of labels, each with a fixed effect. Repeatable.", "Table", metavar="COLUMN"
        ),
    ] = None,
    smooth: Annotated[
        list[str] | None,
        option(
            "COLUMN or 'log(COLUMN)', with a smooth effect. Repeatable.", "Table", metavar="COLUMN"
        ),
    ] = None,
    random: Annotated[
        list[str] | None,
        option(
            "A column of labels, each with a random effect. Repeatable.", "Table", metavar="COLUMN"
        ),
    ] = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    max_distance: o.MaxDistance = None,
    faces: o.Faces = None,
    flip: o.Flip = None,
    unit: o.Unit = None,
    crease_angle: o.CreaseAngle = None,
    tolerance: o.Tolerance = None,
    planar: o.Planar = False,
    tune: Annotated[
        bool | None,
        option("Learn the penalty from the readings. Default: yes.", "Model", "--tune/--no-tune"),
    ] = None,
    penalty: Annotated[
        o.PenaltyName,
        option(
            "adaptive-plate (the default), thin-plate or laplace-beltrami.", "Model", metavar="NAME"
        ),
    ] = o.PenaltyName.ADAPTIVE_PLATE,
    curvature_length: Annotated[
        float | None, option("Hold the curvature length, in the geometry's unit.", "Model")
    ] = None,
    stretch: Annotated[
        float | None, option("Hold the stretch. Below 1 is smoother along --direction.", "Model")
    ] = None,
    direction: Annotated[
        str | None, option("Hold the stretch's direction, such as 0,1,0.", "Model", metavar="X,Y,Z")
    ] = None,
    criterion: Annotated[
        o.CriterionName | None,
        option(
            "gcv, reml or cv. Default: the marginal likelihood, or gcv with --no-tune.",
            "Model",
            metavar="NAME",
        ),
    ] = None,
    groups: Annotated[
        str | None, option("Cross-validate by this column's groups.", "Model", metavar="COLUMN")
    ] = None,
    lam: Annotated[float | None, option("Give λ, and skip the search.", "Model")] = None,
    size: Annotated[
        int | None, option("The number of basis functions to aim for.", "Model")
    ] = None,
    degree: Annotated[int | None, option("The splines' degree. Default: 3.", "Model")] = None,
    robust: Annotated[
        bool, option("Find faulty readings and leave them out.", "Model", "--robust")
    ] = False,
    noise: Annotated[
        o.NoiseName,
        option("constant (the default), or varying over the surface.", "Model", metavar="NAME"),
    ] = o.NoiseName.CONSTANT,
    extend: Annotated[
        bool | None,
        option(
            "Carry the field onto faces that have no readings. Default: when tuning.",
            "Model",
            "--extend/--no-extend",
        ),
    ] = None,
    symmetry: Annotated[
        list[str] | None,
        option("A half model's plane, such as y or y=12. Repeatable.", "Model", metavar="PLANE"),
    ] = None,
    by: Annotated[
        str | None,
        option(
            "The column that labels runs which are stacked in the table.", "Runs", metavar="COLUMN"
        ),
    ] = None,
    along: Annotated[
        str | None,
        option(
            "Smooth along this time or angle too: a column, or a name for what the headers hold.",
            "Runs",
            metavar="COLUMN",
        ),
    ] = None,
    at: Annotated[
        list[str] | None,
        option("With --along: also give the field here. Repeatable.", "Runs", metavar="T"),
    ] = None,
    period: Annotated[
        str | None,
        option("With --along: after which it repeats, such as 360 or 24h.", "Runs", metavar="P"),
    ] = None,
    time_form: Annotated[
        str | None,
        option(
            "With --along: how to read times that could mean two things, such as dmy or mdy.",
            "Runs",
            metavar="FORM",
        ),
    ] = None,
    share_penalty: Annotated[
        bool | None,
        option(
            "Learn one penalty from all runs. Default: with over 12.",
            "Runs",
            "--share-penalty/--no-share-penalty",
        ),
    ] = None,
    each_run: Annotated[
        bool | None,
        option(
            "Write each run's own files. Default: with up to 12.",
            "Runs",
            "--each-run/--no-each-run",
        ),
    ] = None,
    family: Annotated[
        o.FamilyName | None,
        option(
            "poisson, binomial, negative-binomial, gamma or quantile.",
            "Other readings",
            metavar="NAME",
        ),
    ] = None,
    quantile: Annotated[
        float | None, option("Fit this quantile, such as 0.9.", "Other readings")
    ] = None,
    trials: Annotated[
        str | None,
        option(
            "The trials that each proportion is of: a number or a column.",
            "Other readings",
            metavar="N",
        ),
    ] = None,
    offset: Annotated[
        str | None,
        option(
            "A known term of the model: COLUMN or 'log(COLUMN)'.",
            "Other readings",
            metavar="COLUMN",
        ),
    ] = None,
    average_by: Annotated[
        str | None,
        option(
            "Rows with one label hold the points of one average.",
            "Other readings",
            metavar="COLUMN",
        ),
    ] = None,
    share: Annotated[
        str | None,
        option(
            "Each point's share of its average, such as its area.",
            "Other readings",
            metavar="COLUMN",
        ),
    ] = None,
    baseline: Annotated[
        Path | None,
        option(
            "A prediction to correct: a saved fit, a table or a mesh.",
            "Other readings",
            metavar="FILE",
        ),
    ] = None,
    baseline_value: Annotated[
        str | None, option("The baseline's column.", "Other readings", metavar="COLUMN")
    ] = None,
    balance: Annotated[
        list[str] | None,
        option(
            "A measured total, such as Fz=1900+-20. Repeatable.", "Other readings", metavar="TOTAL"
        ),
    ] = None,
    quantity: Annotated[
        o.QuantityName | None,
        option(
            "pressure, or other for the mean in place of forces. Default: by the column.",
            "Loads",
            metavar="NAME",
        ),
    ] = None,
    dynamic_pressure: Annotated[
        float | None, option("In pascals. Gives the loads of Cp in newtons.", "Loads")
    ] = None,
    reference_area: Annotated[
        float | None, option("In the geometry's unit squared. Gives CL and CD.", "Loads")
    ] = None,
    reference_length: Annotated[
        float | None, option("In the geometry's unit. Gives Cm.", "Loads")
    ] = None,
    alpha: Annotated[
        str | None,
        option("The angle of attack in degrees: a number or a column.", "Loads", metavar="ANGLE"),
    ] = None,
    moment_about: Annotated[
        str | None,
        option("The point that moments are about. Default: 0,0,0.", "Loads", metavar="X,Y,Z"),
    ] = None,
    load_faces: Annotated[
        str | None, option("Give the loads on these faces only.", "Loads", metavar="LIST")
    ] = None,
    drag_axis: Annotated[
        str | None,
        option("Aft at zero incidence, such as -y or 0,1,1. Default: x.", "Loads", metavar="AXIS"),
    ] = None,
    lift_axis: Annotated[
        str | None, option("Up at zero incidence. Default: z.", "Loads", metavar="AXIS")
    ] = None,
    cut: Annotated[
        list[str] | None,
        option("Draw the section in a plane, such as y=526. Repeatable.", "Loads", metavar="PLANE"),
    ] = None,
    out: Annotated[
        Path, option("The folder to write to. Default: results.", "Output", metavar="DIR")
    ] = Path("results"),
    as_json: o.Json = False,
) -> None:
    """Fit a field to a table of readings, and write its summary, pictures and report."""
    given = context.params
    with running(as_json) as console:
        from .fitting import run_fit
        from .reading import load_geometry

        console.step("Reading the geometry")
        *parts, readings = table or [Path(geometry)]
        files = (Path(geometry), *parts)
        shape = load_geometry(files, o.record_of(o.GeometryChoice, given))
        records: list[Any] = [
            o.record_of(kind, given) for kind in (o.Source, o.ModelFlags, o.Campaign, o.Loads)
        ]
        run_fit(
            console, shape, o.Request(readings, files, out, *records, picks_faces=faces is not None)
        )


@app.command()
def demo(
    out: Annotated[
        Path, option("The folder to write to. Default: igs-demo.", "Output", metavar="DIR")
    ] = Path("igs-demo"),
    as_json: o.Json = False,
) -> None:
    """Generate a winglet with synthetic pressures, and fit it. This needs no file."""
    with running(as_json) as console:
        from .demo import run_demo

        run_demo(console, out)


@app.command()
def info(
    context: typer.Context,
    geometry: o.GeometryFile,
    table: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[PART]... [TABLE]",
            help="Any more files of the geometry, and then any readings to draw.",
            show_default=False,
        ),
    ] = None,
    faces: o.Faces = None,
    flip: o.Flip = None,
    unit: o.Unit = None,
    crease_angle: o.CreaseAngle = None,
    tolerance: o.Tolerance = None,
    planar: o.Planar = False,
    xyz: o.Xyz = None,
    lonlat: o.LonLat = None,
    uv: o.Uv = None,
    face: o.Face = None,
    stations: o.Stations = None,
    semispan: o.Semispan = None,
    wing_axes: o.WingAxes = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    out: Annotated[
        Path | None,
        option("Draw the model to PNG, HTML or a folder, or save it as geometry JSON.", "Output"),
    ] = None,
    as_json: o.Json = False,
) -> None:
    """List a geometry's faces, degrees, unit, areas and joins, and draw them with --out."""
    given = context.params | {"max_distance": None}
    with running(as_json) as console:
        from .info import run_info, split_files, write_model
        from .reading import load_geometry

        console.step("Reading the geometry")
        files, readings = split_files([Path(geometry), *(table or [])])
        if readings is not None and (out is None or out.suffix.lower() == ".json"):
            raise ValueError("a table is only drawn, so it needs --out with a picture's name")
        shape = load_geometry(files, o.record_of(o.GeometryChoice, given))
        if out is not None:
            write_model(console, shape, files, readings, o.record_of(o.Source, given), out)
        run_info(console, shape)


@app.command()
def predict(
    context: typer.Context,
    saved: Annotated[
        Path, typer.Argument(metavar="FIT", help="A fit that 'igs fit' or Fit.save wrote.")
    ],
    table: Annotated[
        Path, typer.Argument(metavar="TABLE", help="The points to predict at, or a mesh.")
    ],
    xyz: o.Xyz = None,
    lonlat: o.LonLat = None,
    uv: o.Uv = None,
    face: o.Face = None,
    stations: o.Stations = None,
    semispan: o.Semispan = None,
    wing_axes: o.WingAxes = None,
    covariate: Annotated[
        list[str] | None,
        option("The covariates' columns. Default: as in the fit.", "Table", metavar="COLUMN"),
    ] = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    max_distance: o.MaxDistance = None,
    at: Annotated[
        str | None, option("The time or angle, if the fit is a series.", "Output", metavar="T")
    ] = None,
    level: Annotated[float, option("The intervals' level. Default: 0.95.", "Output")] = 0.95,
    offset: Annotated[
        str | None,
        option("COLUMN or 'log(COLUMN)'. Default: as in the fit.", "Table", metavar="COLUMN"),
    ] = None,
    scale: Annotated[
        o.ScaleName,
        option("With a family: response (the default) or link.", "Output", metavar="NAME"),
    ] = o.ScaleName.RESPONSE,
    forces: Annotated[bool, option("Write nodal forces on a mesh.", "Output", "--forces")] = False,
    dynamic_pressure: Annotated[
        float | None, option("In pascals. Gives the nodal forces of Cp in newtons.", "Output")
    ] = None,
    solver: Annotated[
        o.SolverName | None,
        option(
            "calculix, for an .inp that CalculiX runs. Default: abaqus.", "Output", metavar="NAME"
        ),
    ] = None,
    out: Annotated[
        Path | None,
        option("CSV; for a mesh also .vtu, .inp or .bdf. Default: predictions.csv.", "Output"),
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Evaluate a saved fit at a table's points or a mesh's nodes, with errors and intervals."""
    source = o.record_of(o.Source, context.params)
    with running(as_json) as console:
        from .predicting import run_predict

        output = o.Prediction(level, scale, max_distance, forces, dynamic_pressure, solver)
        run_predict(console, saved, table, source, covariate, offset, at, output, out)


@app.command()
def study(
    name: Annotated[o.StudyName, typer.Argument(help="Which of the paper's studies.")],
    repetitions: Annotated[
        int | None,
        typer.Option(min=2, help="Of a simulation. Default: the paper's.", show_default=False),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the synthetic noise.")] = 0,
    out: Annotated[
        Path, option("The folder to write to. Default: results.", "Output", metavar="DIR")
    ] = Path("results"),
) -> None:
    """Regenerate the tables and figures of one of the paper's studies, as CSV and PNG."""
    with running(False) as console:
        from .studies import run_study

        run_study(console, name, repetitions, seed, out)
