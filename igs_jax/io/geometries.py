"""Geometries from files, and from other libraries' objects."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import require_x64
from ..geometry.geometry import Geometry
from ..geometry.nurbs import Nurbs
from ..geometry.units import METRES, check_unit
from . import cad_files, cad_models, geometry_json, opencascade, sides
from .face_numbers import chosen_faces
from .files import PathLike, readable

MAX_GEOMETRY_BYTES = 500 * 2**20


def read_geometry(
    path: PathLike,
    faces: Sequence[int] | None = None,
    unit: str | None = None,
    *,
    crease_angle: float | None = None,
    tolerance: float | None = None,
    flip: Sequence[int] = (),
) -> Geometry:
    """Read an IGES, STEP or JSON file. IGES and STEP need the extra `cad`.

    Args:
        path: The file. Its content decides the format, not its suffix.
        faces: The numbers of the faces to take, as `igs info` lists them. The default is all.
        unit: A unit to convert to, such as "mm", "m" or "in". By default lengths stay in the file's
            unit.
        crease_angle: See `Geometry`.
        tolerance: See `Geometry`.
        flip: The faces whose normals to turn around. A solid's normals point out of its material,
            so a model of the fluid needs this.
    """
    require_x64()
    path = readable(path, MAX_GEOMETRY_BYTES)
    unit = None if unit is None else check_unit(unit)
    flip = () if flip is None else flip
    options = {
        k: v
        for k, v in {"crease_angle": crease_angle, "tolerance": tolerance}.items()
        if v is not None
    }
    with path.open("rb") as stream:
        head = stream.read(4096)
    kind = cad_files.kind_of(head)
    if kind is None and not head.lstrip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n").startswith(b"{"):
        raise ValueError(f"{path}: this is not an IGES, STEP or JSON geometry file")
    try:
        if kind is None:
            return geometry_json.from_document(
                json.loads(path.read_bytes()), faces, unit, flip, options
            )
        opencascade.require_opencascade()
        with opencascade.quietly():
            file = cad_files.read(path, kind)
            unit = unit or file.unit
            scale = METRES["mm"] / METRES[unit]
            return cad_models.geometry_of(
                file.shape, faces, flip, scale, options | {"unit": unit}, file.blanked
            )
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path}: the JSON is damaged or truncated: {error}") from None
    except (TypeError, ValueError) as error:
        raise ValueError(
            str(error) if str(error).startswith(str(path)) else f"{path}: {error}"
        ) from None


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
        f"a {type(source).__name__} is not a geomdl, Splipy, CadQuery, build123d or OCP object"
    )


def to_geometry(
    source: Any, faces: Sequence[int] | None = None, *, flip: Sequence[int] = (), **options: Any
) -> Geometry:
    """Build a geometry from an object of geomdl, Splipy, CadQuery, build123d or OCP, or from a list
    of them.

    Args:
        source: Splines of geomdl or Splipy; or shapes, work planes, assemblies or builders.
        faces: The numbers of the faces or splines to take. The default is all.
        flip: The faces whose normals to turn around.
        **options: Passed on to `Geometry`.
    """
    is_list = isinstance(source, list | tuple) or type(source).__module__ == "geomdl.multi"
    items = list(source) if is_list else [source]
    if not all(hasattr(item, "pdimension") or hasattr(item, "bases") for item in items):
        shapes = _shapes_in(items)
        with opencascade.quietly():
            return cad_models.geometry_of(
                opencascade.compound_of(shapes), faces, flip, 1.0, options
            )

    def face(number: int) -> sides.Face:
        read = _from_geomdl if hasattr(items[number], "pdimension") else _from_splipy
        return sides.Face(number, read(items[number]))

    numbers = chosen_faces(range(len(items)), faces)
    return sides.from_loose_faces(face, numbers, range(len(items)), flip, options)
