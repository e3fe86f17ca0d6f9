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
from ..geometry.geometry import MAX_FACES, Geometry
from ..geometry.placing import place_inside
from ..geometry.sites import Sites
from ..geometry.skins import report_doubtful_skins
from ..io.face_numbers import chosen_faces, flipped
from ..io.geometries import read_geometry
from ..io.meshes import is_mesh
from ..io.tables import Table, read_table
from .compile_cache import stored_model
from .options import GeometryChoice, Source
from .screen import Screen

ROUND = 1e-3  # how much a sphere's radius may vary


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


def load_geometry(name: str, choice: GeometryChoice) -> Geometry:
    faces = face_list(choice.faces, "--faces")
    flip = face_list(choice.flip, "--flip") or []
    if name == "sphere" and not Path(name).is_file():
        chosen_faces([0], faces)
        return Geometry(shapes.sphere(), unit=choice.unit, orientation=flipped([1], [0], flip))
    options: Any = {
        "crease_angle": choice.crease_angle,
        "tolerance": choice.tolerance,
        "flip": flip,
    }
    return stored_model(
        Path(name), choice, lambda: read_geometry(name, faces, choice.unit, **options)
    )


def load_table(path: Path, source: Source, wanted: Sequence[str] = ()) -> Table:
    """Of a mesh it takes the cell data, if only those have the first `wanted` column."""
    table = read_table(path, encoding=source.encoding, decimal=source.decimal, sheet=source.sheet)
    if wanted and is_mesh(path) and not columns_like(table, wanted[0]):
        with contextlib.suppress(ValueError):
            cells = read_table(path, at="cells")
            return cells if columns_like(cells, wanted[0]) else table
    return table


def is_pattern(table: Table, name: str) -> bool:
    return bool(re.search(r"[*?]", name)) and not table.matches(name)


def columns_like(table: Table, name: str) -> list[int]:
    """Brackets hold units, so in a pattern they mean themselves."""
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


def point_columns(table: Table, geometry: Geometry, source: Source) -> tuple[str, list[str]]:
    """How the points are given ("xyz", "lonlat" or "uv"), and in which columns."""
    width = geometry.coordinates
    d = geometry.topology.d
    if sum(given is not None for given in (source.xyz, source.lonlat, source.uv)) > 1:
        raise ValueError("give only one of --xyz, --lonlat and --uv")
    if source.uv is not None:
        return "uv", _names(source.uv, "--uv", [d + 1] if len(geometry.patches) > 1 else [d, d + 1])
    if source.lonlat is not None:
        return "lonlat", _names(source.lonlat, "--lonlat", [2])
    if source.xyz is not None:
        return "xyz", _names(source.xyz, "--xyz", [width, 3])
    if all(map(table.matches, "xyz"[:width])):
        return "xyz", list("xyz"[:width])
    for names in (["lon", "lat"], ["longitude", "latitude"]):
        if all(map(table.matches, names)):
            return "lonlat", names
    raise ValueError(
        f"{table.path}: there are no columns {', '.join('xyz'[:width])} among "
        f"{listing(map(repr, table.names), 40)}. "
        "Name the points' columns with --xyz, --lonlat or --uv."
    )


def _on_sphere(geometry: Geometry, angles: np.ndarray) -> AnyArray:
    topology = geometry.topology
    radii = np.linalg.norm(topology.chart.position(*topology.coarse_nodes[:2]), axis=1)
    if np.ptp(radii) > ROUND * radii.mean():
        raise ValueError(
            "longitude and latitude need a sphere around the origin. Give 'sphere' as the geometry."
        )
    return shapes.lonlat(*angles.T, radius=radii.mean())


def at_line(error: Exception, table: Table) -> str:
    """The library counts rows from 0, and a table's reader wants its lines."""
    if isinstance(error, AtRow):
        return error.placed(f"on line {table.lines[error.row]}")
    if isinstance(error, RowsWarning):
        return error.placed("on line", table.lines[error.rows].tolist())
    return str(error)


def report_missing(
    screen: Screen, table: Table, name: str, missing: np.ndarray, outcome: str
) -> None:
    if missing.any():
        count = f"{missing.sum()} of {len(table)} rows"
        screen.warn(
            f"column {name!r} is missing in {count}, {outcome}: line "
            f"{listing(table.lines[missing])}"
        )


def locate_rows(
    screen: Screen, table: Table, geometry: Geometry, source: Source, used: np.ndarray
) -> tuple[Sites, np.ndarray]:
    """Every row's site, and whether it has one. Only the `used` rows must lie on the geometry."""
    kind, names = point_columns(table, geometry, source)
    if kind == "uv" and source.face is not None:
        raise ValueError("with --uv, name the faces' column there, and not with --face")
    width = geometry.topology.d if kind == "uv" else len(names)
    columns = table.coordinates(names, {"xyz": geometry.unit, "lonlat": "deg", "uv": ""}[kind])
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
            points = _on_sphere(geometry, points)
        if kind == "uv":
            points = Sites(points, 0 if faces is None else geometry.patches_of(faces, faces.shape))
            faces = None
        with warnings.catch_warnings(record=True) as caught:
            placed = place_inside(geometry, points, used & known, source.max_distance, faces=faces)
            if faces is None and source.max_distance != np.inf:
                report_doubtful_skins(geometry, points, placed.sites, used & known)
    except ValueError as error:
        raise ValueError(f"{table.path}: {at_line(error, table)}") from None
    for warning in caught:
        message = warning.message
        screen.warn(at_line(message, table) if isinstance(message, Warning) else message)
    return placed.sites, known & np.asarray(placed.valid)


def offset_name(table: Table, text: str) -> str:
    """The column in "COLUMN" or "log(COLUMN)"."""
    inner = re.fullmatch(r"\s*log\((.*)\)\s*", text)
    return text if inner is None or text.strip() in table.names else inner[1]


def offset_column(
    screen: Screen, table: Table, text: str, unit: str, used: np.ndarray | bool = True
) -> np.ndarray:
    """The column is converted to `unit` first. A row that is not used may have no logarithm."""
    name = offset_name(table, text)
    column = table[name] * table.factor_to(unit, name)
    report_missing(screen, table, name, np.isnan(column) & used, "which are left out")
    if name == text:
        return column
    check_column(table, name, (column <= 0) & used, "it must be positive to take its log")
    return np.log(np.where(column > 0, column, np.nan))


def check_column(table: Table, name: str, bad: np.ndarray, rule: str) -> None:
    if bad.any():
        row = first_index(bad)
        raise ValueError(
            f"{table.path}, column {name!r}, line {table.lines[row]}: {rule}, but is "
            f"{table[name][row]:g}"
        )
