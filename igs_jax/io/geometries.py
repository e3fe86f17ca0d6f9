"""Geometries from files, and from other libraries' objects."""

import contextlib
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import listing
from ..geometry import shapes
from ..geometry.geometry import Geometry
from ..geometry.grids import patch_of_grid
from ..geometry.nurbs import Nurbs
from ..geometry.units import METRES, check_unit
from . import (
    cad_files,
    cad_models,
    face_selection,
    geometry_json,
    meshes,
    opencascade,
    outward_sides,
)
from .face_numbers import chosen_faces
from .face_selection import Choice
from .files import PathLike, readable
from .plot3d import plot3d_blocks
from .regions import region_in, region_in_table
from .surface_meshes import from_meshes, read_surface_mesh
from .table_rows import decode
from .tecplot import is_tecplot_file, tecplot_blocks

MAX_GEOMETRY_BYTES = 500 * 2**20


def _read_cad(path: Path, kind: str, choice: Choice) -> Geometry:
    opencascade.require_opencascade()
    with opencascade.quietly():
        file = cad_files.read(path, kind, choice.faces is not None)
        unit = choice.options.get("unit") or file.unit
        options = choice.options | {"unit": unit}
        scale = METRES["mm"] / METRES[unit]
        return cad_models.geometry_of(
            file.shape, choice.faces, choice.flip, scale, options, file.blanked
        )


def _read_json(path: Path, choice: Choice) -> Geometry:
    try:
        document = json.loads(path.read_bytes())
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"the JSON is damaged or truncated: {error}") from None
    if "type" in document and "format" not in document:
        return region_in(document, choice)
    unit = choice.options.get("unit")
    return geometry_json.from_document(document, choice.faces, unit, choice.flip, choice.options)


def _read_file(path: Path, choice: Choice) -> Geometry:
    with path.open("rb") as stream:
        head = stream.read(4096)
    if (kind := cad_files.kind_of(head)) is not None:
        return _read_cad(path, kind, choice)
    if meshes.is_mesh(path):
        return from_meshes([read_surface_mesh(path)], choice)
    if head.lstrip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n").startswith(b"{"):
        return _read_json(path, choice)
    if head.startswith(b"#!TDV"):
        raise ValueError("this is a binary Tecplot file. Save it as ASCII.")
    if is_tecplot_file(path):
        return _from_grids(tecplot_blocks(decode(path, None)), choice)
    if (blocks := plot3d_blocks(path.read_bytes())) is not None:
        return _from_grids(blocks, choice)
    if (region := region_in_table(path, choice)) is not None:
        return region
    raise ValueError(
        "this is not an IGES, STEP or JSON geometry file, nor a Plot3D or Tecplot grid, nor an "
        "outline in GeoJSON or in two columns, and its "
        f"suffix is not a mesh's ({listing(meshes.SUFFIXES, 20)})"
    )


@contextlib.contextmanager
def _naming(*paths: Path) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        is_named = str(error).startswith(tuple(map(str, paths)))
        raise ValueError(str(error) if is_named else f"{listing(paths)}: {error}") from None


def read_geometry(
    path: PathLike | Sequence[PathLike],
    faces: Sequence[int] | None = None,
    unit: str | None = None,
    *,
    crease_angle: float | None = None,
    tolerance: float | None = None,
    flip: Sequence[int] = (),
    planar: bool = False,
) -> Geometry:
    """Read a CAD file, a mesh, a structured grid, an outline, or geometry JSON.

    IGES and STEP need the extra `cad`.

    Args:
        path: The file, or several that make one body. A mesh is known by its suffix, and any other
            file by its content.
        faces: The numbers of the faces to take, as `igs info` lists them. The default is all.
        unit: A unit to convert to, such as "mm", "m" or "in". By default lengths stay in the file's
            unit. A mesh, a grid or an outline names none, so there this says which it is in.
        crease_angle: See `Geometry`.
        tolerance: See `Geometry`. For a mesh, it is how far the patches may lie from the mesh.
        flip: The faces whose normals to turn around, or "all". A solid's normals point out of its
            material, so a model of the fluid needs this.
        planar: Whether an outline's coordinates are lengths, even if they could be degrees. A
            `unit` says so too. Otherwise GeoJSON in degrees, or a table of longitudes and
            latitudes, lies on the Earth: its lengths are in km, and its points stay in degrees.

    Examples:
        >>> igs.write_geometry(shell, "shell.json")
        >>> print(f"{igs.read_geometry('shell.json', unit='cm').area():.0f}")
        31416
    """
    listed = [path] if isinstance(path, str | os.PathLike) else path
    if not (paths := [readable(each, MAX_GEOMETRY_BYTES) for each in listed]):
        raise ValueError("read_geometry needs at least one file")
    unit = None if unit is None else check_unit(unit)
    given = {"crease_angle": crease_angle, "tolerance": tolerance, "unit": unit}
    options = {name: value for name, value in given.items() if value is not None}
    choice = Choice(faces, () if flip is None else flip, options, planar)
    if len(paths) == 1:
        with _naming(*paths):
            return _read_file(paths[0], choice)
    if twice := [each for k, each in enumerate(paths) if any(map(each.samefile, paths[:k]))]:
        raise ValueError(f"{twice[0]}: the file is given twice")
    if all(map(meshes.is_mesh, paths)):
        with _naming(*paths):
            return from_meshes([read_surface_mesh(each) for each in paths], choice)
    parts = []
    for each in paths:
        with _naming(each):
            parts.append(_read_file(each, Choice(None, (), options, planar)))
    with _naming(*paths):
        return face_selection.from_parts(parts, choice)


def _from_grids(blocks: Sequence[Any], choice: Choice) -> Geometry:
    def face(number: int) -> outward_sides.Face:
        try:
            return outward_sides.Face(number, patch_of_grid(blocks[number], choice.crease_angle))
        except ValueError as error:
            raise ValueError(f"face {number} (block {number + 1}): {error}") from None

    numbers = chosen_faces(range(len(blocks)), choice.faces)
    return outward_sides.from_loose_faces(
        face, numbers, range(len(blocks)), choice.flip, choice.options
    )


def _from_geomdl(source: Any) -> Nurbs:
    d = source.pdimension
    sizes = (
        [source.ctrlpts_size]
        if d == 1
        else [getattr(source, f"ctrlpts_size_{name}") for name in "uvw"[:d]]
    )
    if d == 2 and source.trims:
        raise ValueError("geomdl's trim curves are not read: give them to Geometry as trims")

    def arranged(flat: Any) -> np.ndarray:
        if d == 3:  # geomdl stacks a volume's (u, v) layers along w.
            return np.moveaxis(np.reshape(flat, (sizes[2], *sizes[:2], -1)), 0, 2)
        return np.reshape(flat, (*sizes, -1))

    weights = arranged(source.weights)[..., 0] if source.rational else None
    return Nurbs(arranged(source.ctrlpts), source.knotvector, source.degree, weights)


def _from_splipy(source: Any) -> Nurbs:
    net = np.asarray(source.controlpoints)
    for axis, basis in enumerate(source.bases):  # A periodic net wraps around.
        net = net.take(np.arange(len(basis.knots) - basis.order), axis=axis, mode="wrap")
    weights = net[..., -1] if source.rational else np.ones(net.shape[:-1])
    points = net[..., : source.dimension] / weights[..., None]
    return Nurbs(
        points,
        [basis.knots for basis in source.bases],
        [b.order - 1 for b in source.bases],
        weights,
    )


def _shapes_in(source: Any) -> list[Any]:
    """The OpenCASCADE shapes behind an object of OCP, CadQuery or build123d."""
    if isinstance(source, list | tuple):
        return [shape for item in source for shape in _shapes_in(item)]
    if type(source).__name__.startswith("TopoDS_"):
        return [source]
    for name in ("wrapped", "toCompound", "vals", "part", "sketch"):
        if (inner := getattr(source, name, None)) is not None:
            return _shapes_in(inner() if name in ("toCompound", "vals") else inner)
    raise TypeError(
        f"a {type(source).__name__} is not a geomdl, Splipy, CadQuery, build123d or OCP object, "
        "nor a mesh, a grid or a polygon"
    )


def to_geometry(
    source: Any, faces: Sequence[int] | None = None, *, flip: Sequence[int] = (), **options: Any
) -> Geometry:
    """Build a geometry from another library's object or from arrays, or from a list of them.

    Args:
        source: Splines of geomdl or Splipy. Shapes, work planes, assemblies or builders of
            CadQuery, build123d or OCP. A mesh of meshio, trimesh or PyVista, or a pair of vertices
            and triangles or quadrilaterals. A grid of shape (I, J, 3). A shapely polygon.
        faces: The numbers of the faces or splines to take. The default is all.
        flip: The faces whose normals to turn around.
        **options: Passed on to `Geometry`. For a mesh, `tolerance` is how far the patches may lie
            from it.

    Examples:
        >>> grid = np.moveaxis([*np.indices((4, 5)), np.zeros((4, 5))], 0, -1)
        >>> print(f"{igs.to_geometry(grid).area():.1f}")
        12.0
    """
    choice = Choice(faces, flip, options)
    if (mesh := meshes.from_object(source)) is not None:
        return from_meshes([mesh], choice)
    if hasattr(source, "geom_type"):
        return face_selection.from_whole(shapes.polygon(source), choice)
    is_list = isinstance(source, list | tuple) or type(source).__module__ == "geomdl.multi"
    items = list(source) if is_list else [source]
    found = [mesh for mesh in map(meshes.from_object, items) if mesh is not None]
    if found and len(found) == len(items):
        return from_meshes(found, choice)
    if items and all(map(meshes.is_matrix, items)):  # the rows of one grid
        items = [np.asarray(items)]
    if items and all(hasattr(item, "ndim") for item in items):
        return _from_grids(items, choice)
    if not all(hasattr(item, "pdimension") or hasattr(item, "bases") for item in items):
        solids = _shapes_in(items)
        with opencascade.quietly():
            return cad_models.geometry_of(
                opencascade.compound_of(solids), faces, flip, 1.0, options
            )

    def face(number: int) -> outward_sides.Face:
        read = _from_geomdl if hasattr(items[number], "pdimension") else _from_splipy
        return outward_sides.Face(number, read(items[number]))

    numbers = chosen_faces(range(len(items)), faces)
    return outward_sides.from_loose_faces(face, numbers, range(len(items)), flip, options)
