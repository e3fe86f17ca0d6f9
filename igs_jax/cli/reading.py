"""From a command's files and columns to a geometry and sites."""

import contextlib
import fnmatch
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import AnyArray, first_index, listing
from .._errors import AtRow, RowsWarning
from ..geometry import shapes
from ..geometry.body import Body
from ..geometry.geometry import MAX_FACES, Geometry, as_geometry
from ..geometry.locating import place_inside
from ..geometry.sites import Sites
from ..geometry.skins import report_doubtful_skins
from ..io.face_numbers import chosen_faces, flipped
from ..io.geometries import read_geometry
from ..io.meshes import is_mesh, read_mesh
from ..io.spreadsheets import Spreadsheet
from ..io.surface_meshes import has_solids, surface_of
from ..io.table_units import conversion
from ..io.tables import read_spreadsheet
from ..io.tecplot import is_tecplot_file
from ..spaces.stations import wing_sites
from .compile_cache import stored_model
from .options import GeometryChoice, Request, Source
from .screen import Screen

SPHERE_TOLERANCE = 1e-3  # how much a sphere's radius may vary


def face_list(text: str | None, flag: str) -> list[int] | None:
    if text is None:
        return None
    numbers: list[int] = []
    for item in text.split(","):
        match = re.fullmatch(r"\s*(\d+)(?:-(\d+))?\s*", item)
        if not match or not 0 <= int(match[2] or match[1]) - int(match[1]) <= MAX_FACES:
            raise ValueError(f"{flag} is {text!r}, but must list face numbers, such as 0,3 or 2-5")
        numbers += range(int(match[1]), int(match[2] or match[1]) + 1)
    return numbers


def load_geometry(files: Sequence[Path], choice: GeometryChoice) -> Geometry:
    faces = face_list(choice.faces, "--faces")
    flip: Any = "all" if choice.flip == "all" else face_list(choice.flip, "--flip") or []
    if list(files) == [Path("sphere")] and not files[0].is_file():
        chosen_faces([0], faces)
        return Geometry(shapes.sphere(), unit=choice.unit, orientation=flipped([1], [0], flip))

    def read() -> Geometry:
        angle, tolerance = choice.crease_angle, choice.tolerance
        return read_geometry(
            files,
            faces,
            choice.unit,
            crease_angle=angle,
            tolerance=tolerance,
            flip=flip,
            planar=choice.planar,
        )

    return read() if files[1:] else stored_model(files[0], choice, read)


def load_table(path: Path, source: Source, wanted: Sequence[str] = ()) -> Spreadsheet:
    """Read a table.

    Of a mesh it takes the cell data, if only those have the first `wanted` column.
    """
    table = read_spreadsheet(
        path, encoding=source.encoding, decimal=source.decimal, sheet=source.sheet
    )
    if wanted and is_mesh(path) and not columns_like(table, wanted[0]):
        with contextlib.suppress(ValueError):
            cells = read_spreadsheet(path, at="cells")
            return cells if columns_like(cells, wanted[0]) else table
    return table


def own_table(screen: Screen, body: Body, request: Request) -> Spreadsheet:
    """The readings that the geometry's own file holds, as far as they lie on its faces."""
    path = request.table
    if not (is_mesh(path) or is_tecplot_file(path)):
        raise ValueError(f"{path} holds no readings, so a table of them must follow it")
    whole = table = load_table(path, request.source, request.model.value)
    if is_mesh(path) and has_solids(mesh := read_mesh(path)):
        if not np.array_equal(table.coordinates(), mesh.points):
            raise ValueError(f"{path}: a volume's cells lie inside it, so it needs point data")
        table = table.subset(np.flatnonzero(np.isin(np.arange(len(table)), surface_of(mesh).nodes)))
    if not is_mesh(path) and table.matches("zone"):
        table = table.subset(np.flatnonzero(np.isin(table["zone"] - 1, body.faces)))
    elif is_mesh(path) and request.picks_faces:
        topology = body.topology
        reach = 2 * (topology.mesh_distance or 0) + topology.widest_gap
        table = table.subset(
            np.flatnonzero(
                np.asarray(as_geometry(body).locate(table.coordinates()).distance) <= reach
            )
        )
    if len(table) < len(whole):
        screen.say(f"{len(table):,} of the file's {len(whole):,} points lie on the faces taken.")
    return table


def is_pattern(table: Spreadsheet, name: str) -> bool:
    return bool(re.search(r"[*?]", name)) and not table.matches(name)


def columns_like(table: Spreadsheet, name: str) -> list[int]:
    """The columns that match a pattern.

    Brackets hold units, so in a pattern they mean themselves.
    """
    if not is_pattern(table, name):
        return table.matches(name)
    pattern = re.compile(fnmatch.translate(name.replace("[", "[[]")), re.IGNORECASE)
    bare = (re.sub(r"\s*[\[(].*[\])]$", "", header) for header in table.names)
    return [k for k, forms in enumerate(zip(table.names, bare)) if any(map(pattern.match, forms))]


def _names(text: str, flag: str, counts: Sequence[int]) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if len(names) not in counts:
        raise ValueError(
            f"{flag} is {text!r}, but must name {' or '.join(map(str, sorted(set(counts))))} "
            "columns"
        )
    return names


def point_columns(table: Spreadsheet, body: Body, source: Source) -> tuple[str, list[str]]:
    """How the points are given ("xyz", "lonlat", "uv" or "stations"), and in which columns."""
    width = body.coordinates
    d = body.topology.d
    if sum(given is not None for given in (source.xyz, source.lonlat, source.uv)) > 1:
        raise ValueError("give only one of --xyz, --lonlat and --uv")
    if source.stations is not None:
        if source.xyz or source.lonlat or source.uv or source.face:
            raise ValueError("--stations cannot be combined with --xyz, --lonlat, --uv or --face")
        return "stations", _names(source.stations, "--stations", [d + 1, 3])
    if source.semispan is not None or source.wing_axes is not None:
        raise ValueError("--semispan and --wing-axes need --stations")
    angles = "xyz" if width == d == 2 else "lonlat"  # On a flat region they are its x and y.
    if source.uv is not None:
        return "uv", _names(source.uv, "--uv", [d + 1] if len(body.patches) > 1 else [d, d + 1])
    if source.lonlat is not None:
        return angles, _names(source.lonlat, "--lonlat", [2])
    if source.xyz is not None:
        return "xyz", _names(source.xyz, "--xyz", [width, 3])
    if all(map(table.matches, "xyz"[:width])):
        return "xyz", list("xyz"[:width])
    for names in (["lon", "lat"], ["longitude", "latitude"]):
        if all(map(table.matches, names)):
            return angles, names
    raise ValueError(
        f"{table.path}: there are no columns {', '.join('xyz'[:width])} among "
        f"{listing(map(repr, table.names), 40)}. "
        "Name the points' columns with --xyz, --lonlat or --uv, or taps on a wing with --stations."
    )


def _on_sphere(body: Body, angles: np.ndarray) -> AnyArray:
    topology = body.topology
    radii = np.linalg.norm(topology.chart.position(*topology.coarse_nodes[:2]), axis=1)
    if np.ptp(radii) > SPHERE_TOLERANCE * radii.mean():
        raise ValueError(
            "longitude and latitude need a sphere around the origin. Give 'sphere' as the geometry."
        )
    return shapes.lonlat(*angles.T, radius=radii.mean())


def at_line(error: Exception, table: Spreadsheet) -> str:
    """Reword an error or a warning about a row, so that it names the table's line."""
    if isinstance(error, AtRow):
        return error.placed(f"on line {table.lines[error.row]}")
    if isinstance(error, RowsWarning):
        return error.placed("on line", table.lines[error.rows].tolist())
    return str(error)


def report_missing(
    screen: Screen, table: Spreadsheet, name: str, missing: np.ndarray, outcome: str
) -> None:
    if missing.any():
        count = f"{missing.sum()} of {len(table)} rows"
        screen.warn(
            f"column {name!r} is missing in {count}, {outcome}: line "
            f"{listing(table.lines[missing])}"
        )


def _at_stations(
    screen: Screen, table: Spreadsheet, body: Body, source: Source, names: list[str]
) -> tuple[Sites, np.ndarray]:
    *span_name, fraction_name, side_name = names
    fraction = table[fraction_name] * (conversion(table.unit_of(fraction_name), "-") or 1)
    side = table.text(side_name)
    span = table[span_name[0]] if span_name else np.zeros(len(table))
    if span_name and source.semispan is not None:
        span = span * source.semispan * (conversion(table.unit_of(span_name[0]), "-") or 1)
    elif span_name:
        span = span * table.factor_to(body.unit or "", span_name[0])
    gaps = [np.isnan(span), np.isnan(fraction), np.isin(side, ("", "nan"))]
    for name, missing in zip(names[::-1], gaps[::-1]):
        report_missing(screen, table, name, missing, "which are left out")
    if not (known := ~np.any(gaps, axis=0)).any():
        raise ValueError(f"{table.path}: no row has all of {', '.join(names)}")
    rows = np.where(known, np.arange(len(table)), known.argmax())
    try:
        sites = wing_sites(
            as_geometry(body), span[rows], fraction[rows], side[rows], axes=source.wing_axes
        )
    except ValueError as error:
        raise ValueError(f"{table.path}: {at_line(error, table.subset(rows))}") from None
    return sites, known


def locate_rows(
    screen: Screen, table: Spreadsheet, body: Body, source: Source, used: np.ndarray
) -> tuple[Sites, np.ndarray]:
    """Every row's site, and whether it has one. Only the `used` rows must lie on the geometry."""
    kind, names = point_columns(table, body, source)
    if kind == "stations":
        return _at_stations(screen, table, body, source, names)
    if kind == "uv" and source.face is not None:
        raise ValueError("with --uv, name the faces' column there, and not with --face")
    width = body.topology.d if kind == "uv" else len(names)
    columns = table.coordinates(names, {"xyz": body.shown_unit, "lonlat": "deg", "uv": ""}[kind])
    if source.face is not None:
        names = [*names, source.face]
        columns = np.column_stack([columns, table[source.face]])
    for name, column in zip(names, columns.T):
        report_missing(screen, table, name, np.isnan(column), "which are left out")
    known = ~np.isnan(columns).any(axis=1)
    if not known.any():
        raise ValueError(f"{table.path}: no row has all of {', '.join(names)}")
    columns[~known] = columns[known][0]
    points = columns[:, :width]
    faces = columns[:, width] if len(names) > width else None
    try:
        if kind == "lonlat":
            points = _on_sphere(body, points)
        if kind == "uv":
            points = Sites(points, 0 if faces is None else body.patches_of(faces, faces.shape))
            faces = None
        with warnings.catch_warnings(record=True) as caught:
            placed = place_inside(body, points, used & known, source.max_distance, faces=faces)
            if faces is None and source.max_distance != np.inf:
                report_doubtful_skins(body.shown, points, placed.sites, used & known)
    except ValueError as error:
        raise ValueError(f"{table.path}: {at_line(error, table)}") from None
    for warning in caught:
        message = warning.message
        screen.warn(at_line(message, table) if isinstance(message, Warning) else message)
    return placed.sites, known & np.asarray(placed.valid)


def offset_name(table: Spreadsheet, text: str) -> str:
    """The column in "COLUMN" or "log(COLUMN)"."""
    inner = re.fullmatch(r"\s*log\((.*)\)\s*", text)
    return text if inner is None or text.strip() in table.names else inner[1]


def offset_column(
    screen: Screen, table: Spreadsheet, text: str, unit: str, used: np.ndarray | bool = True
) -> np.ndarray:
    """Read the offset.

    The column is converted to `unit` first. A row that is not used may have no logarithm.
    """
    name = offset_name(table, text)
    column = table[name] * table.factor_to(unit, name)
    report_missing(screen, table, name, np.isnan(column) & used, "which are left out")
    if name == text:
        return column
    check_column(table, name, (column <= 0) & used, "it must be positive to take its log")
    return np.log(np.where(column > 0, column, np.nan))


def check_column(table: Spreadsheet, name: str, bad: np.ndarray, rule: str) -> None:
    if bad.any():
        row = first_index(bad)
        raise ValueError(
            f"{table.path}, column {name!r}, line {table.lines[row]}: {rule}, but is "
            f"{table[name][row]:g}"
        )
