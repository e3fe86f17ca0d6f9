"""Options that several commands share, and the settings of a fit."""

import dataclasses
import enum
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer


class PenaltyName(enum.StrEnum):
    ADAPTIVE_PLATE = "adaptive-plate"
    THIN_PLATE = "thin-plate"
    LAPLACE_BELTRAMI = "laplace-beltrami"


class CriterionName(enum.StrEnum):
    GCV = "gcv"
    REML = "reml"
    CV = "cv"


class FamilyName(enum.StrEnum):
    GAUSSIAN = "gaussian"
    POISSON = "poisson"
    BINOMIAL = "binomial"
    NEGATIVE_BINOMIAL = "negative-binomial"
    GAMMA = "gamma"
    QUANTILE = "quantile"


class ScaleName(enum.StrEnum):
    LINK = "link"
    RESPONSE = "response"


class NoiseName(enum.StrEnum):
    CONSTANT = "constant"
    VARYING = "varying"


class QuantityName(enum.StrEnum):
    PRESSURE = "pressure"
    OTHER = "other"


class SolverName(enum.StrEnum):
    ABAQUS = "abaqus"
    CALCULIX = "calculix"
    NASTRAN = "nastran"


class StudyName(enum.StrEnum):
    SIMULATION_1 = "simulation-1"
    SIMULATION_2 = "simulation-2"
    WINGLET = "winglet"


def option(
    help_text: str, panel: str, *names: str, metavar: str | None = None
) -> typer.models.OptionInfo:
    return typer.Option(
        *names, help=help_text, rich_help_panel=panel, metavar=metavar, show_default=False
    )


GeometryFile = Annotated[
    str,
    typer.Argument(
        metavar="GEOMETRY",
        help="A CAD file, a mesh, a grid, GeoJSON or JSON, or 'sphere' for the unit sphere.",
    ),
]
Faces = Annotated[
    str | None,
    option("The faces to take, such as 0,3 or 2-5. Default: all.", "Geometry", metavar="LIST"),
]
Flip = Annotated[
    str | None,
    option("The faces whose normals to turn around, or all.", "Geometry", metavar="LIST"),
]
Unit = Annotated[
    str | None,
    option("Convert the geometry to mm, m, in, ... Default: the file's unit.", "Geometry"),
]
CreaseAngle = Annotated[
    float | None, option("Sharper edges stay unjoined. Default: 30 degrees.", "Geometry")
]
Tolerance = Annotated[
    float | None,
    option(
        "The widest gap to join: 0.1% of the size. Or how closely to follow a mesh.", "Geometry"
    ),
]
Planar = Annotated[
    bool, option("An outline's coordinates are lengths, and not degrees.", "Geometry", "--planar")
]
Xyz = Annotated[
    str | None, option("The coordinates' columns. Default: x,y,z.", "Table", metavar="X,Y,Z")
]
LonLat = Annotated[
    str | None, option("Columns of degrees on a sphere.", "Table", metavar="LON,LAT")
]
Uv = Annotated[
    str | None,
    option(
        "Columns of parameters, then of the face if there are several.",
        "Table",
        metavar="U,V[,FACE]",
    ),
]
Stations = Annotated[
    str | None,
    option("Columns of taps on a wing. An airfoil has no span.", "Table", metavar="SPAN,X/C,SIDE"),
]
Semispan = Annotated[
    float | None, option("With --stations: the length that the spans are fractions of.", "Table")
]
WingAxes = Annotated[
    str | None,
    option("With --stations: aft, along the span and up. Default: x,y,z.", "Table", metavar="AXES"),
]
Face = Annotated[
    str | None,
    option("A column of the face that each point lies on.", "Table", "--face", metavar="COLUMN"),
]
Encoding = Annotated[str | None, option("The text's encoding, such as cp1251.", "Table")]
Decimal = Annotated[str | None, option("The decimal mark: '.' or ','.", "Table")]
Sheet = Annotated[str | None, option("The workbook's sheet.", "Table")]
MaxDistance = Annotated[
    float | None,
    option("How far off the surface a point may lie. Default: 5% of the size.", "Table"),
]
Json = Annotated[bool, option("Print only JSON on standard output.", "Output", "--json")]


@dataclasses.dataclass(frozen=True)
class GeometryChoice:
    faces: str | None = None
    flip: str | None = None
    unit: str | None = None
    crease_angle: float | None = None
    tolerance: float | None = None
    planar: bool = False


@dataclasses.dataclass(frozen=True)
class Source:
    """How to read a table, and where its points are."""

    xyz: str | None = None
    lonlat: str | None = None
    uv: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    max_distance: float | None = None
    face: str | None = None
    stations: str | None = None
    semispan: float | None = None
    wing_axes: str | None = None


@dataclasses.dataclass(frozen=True)
class ModelFlags:
    value: tuple[str, ...] = ()
    weight: str | None = None
    sigma: str | None = None
    absolute_sigma: bool = False
    covariate: tuple[str, ...] = ()
    factor: tuple[str, ...] = ()
    smooth: tuple[str, ...] = ()
    random: tuple[str, ...] = ()
    noise: NoiseName = NoiseName.CONSTANT
    groups: str | None = None
    penalty: PenaltyName = PenaltyName.ADAPTIVE_PLATE
    curvature_length: float | None = None
    stretch: float | None = None
    direction: str | None = None
    criterion: CriterionName | None = None
    lam: float | None = None
    size: int | None = None
    degree: int | None = None
    tune: bool | None = None
    robust: bool = False
    extend: bool | None = None
    symmetry: tuple[str, ...] = ()
    family: FamilyName | None = None
    quantile: float | None = None
    trials: str | None = None
    offset: str | None = None
    average_by: str | None = None
    share: str | None = None
    baseline: str | None = None
    baseline_value: str | None = None
    balance: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Campaign:
    by: str | None = None
    share_penalty: bool | None = None
    each_run: bool | None = None
    along: str | None = None
    at: tuple[str, ...] = ()
    period: str | None = None
    time_form: str | None = None


@dataclasses.dataclass(frozen=True)
class Loads:
    """Which loads to give, and what turns them into newtons and coefficients."""

    dynamic_pressure: float | None = None
    reference_area: float | None = None
    reference_length: float | None = None
    alpha: str | None = None
    moment_about: str | None = None
    load_faces: str | None = None
    drag_axis: str | None = None
    lift_axis: str | None = None
    cut: tuple[str, ...] = ()
    quantity: QuantityName | None = None


@dataclasses.dataclass(frozen=True)
class Request:
    """All that `igs fit` is asked for."""

    table: Path
    geometry: tuple[Path, ...]
    out: Path
    source: Source = Source()
    model: ModelFlags = ModelFlags()
    campaign: Campaign = Campaign()
    loads: Loads = Loads()
    picks_faces: bool = False

    @property
    def inputs(self) -> list[Path]:
        return [self.table, *self.geometry, *map(Path, filter(None, [self.model.baseline]))]


@dataclasses.dataclass(frozen=True)
class Prediction:
    level: float
    scale: ScaleName
    max_distance: float | None
    forces: bool
    dynamic_pressure: float | None
    solver: SolverName | None


Record = TypeVar("Record")


def record_of(kind: type[Record], flags: dict[str, Any]) -> Record:
    """Build a record from the flags that its fields are named after, or from their defaults."""
    given = {name: flags[name] for name in kind.__annotations__}
    return kind(**{name: value for name, value in given.items() if value is not None})
