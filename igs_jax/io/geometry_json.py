"""The JSON geometry format, which docs/files.md describes."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import listing
from ..geometry.earth import on_the_earth
from ..geometry.geometry import Geometry, as_geometry
from ..geometry.nurbs import Nurbs
from ..geometry.seams import Edge, MeshFace, MeshTrim
from ..geometry.units import METRES, check_unit
from . import outward_sides
from .face_numbers import chosen_faces
from .files import PathLike, write_text

FORMAT = "igs_jax.geometry"
# Version 2 adds "mesh" to a patch, and 3 "in_degrees". A file gets the lowest that it needs.
VERSION = 3


def check_version(document: Any, name: str, newest: int) -> None:
    if not isinstance(document, dict) or document.get("format") != name:
        raise ValueError(f'this is not an {name} file: its "format" must say so')
    version = document.get("version")
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise ValueError(
            f"its format version is {version!r}, but this release reads up to {newest}. "
            "Upgrade igs_jax."
        )


def to_document(geometry: Geometry) -> dict[str, Any]:
    if geometry._body.map is not None:
        return to_document(as_geometry(geometry._body.map)) | {"version": 3, "in_degrees": True}
    topology = geometry._body.topology
    orientation = geometry.orientation
    patches = []
    for index, (patch, outline) in enumerate(zip(geometry.patches, topology.outlines)):
        patches.append(
            {
                "face": geometry.faces[index],
                "degrees": patch.degrees,
                "knots": patch.knots,
                "control_points": np.asarray(patch.control_points).tolist(),
                "weights": np.asarray(patch.weights).tolist(),
                "trim": None
                if outline.loops is None
                else [loop.tolist() for loop in outline.loops],
                "orientation": None if orientation is None else int(orientation[index]),
            }
        )
        if outline.mesh is not None:
            patches[-1]["mesh"] = outline.mesh._asdict()
    options = {
        "unit": geometry.unit,
        "crease_angle": topology.crease_angle,
        "tolerance": topology.tolerance,
    }
    version = 1 if topology.mesh_distance is None else 2
    return {"format": FORMAT, "version": version, **options, "patches": patches}


def _entries_of(document: Any) -> list[dict[str, Any]]:
    check_version(document, FORMAT, VERSION)
    entries = document.get("patches")
    if not isinstance(entries, list) or not entries:
        raise ValueError('"patches" must be a list of at least one patch')
    known = {"face", "degrees", "knots", "control_points", "weights", "trim", "orientation", "mesh"}
    for index, entry in enumerate(entries):
        for key in ("degrees", "knots", "control_points"):
            if not isinstance(entry, dict) or key not in entry:
                raise ValueError(f'patch {index} has no "{key}"')
        if unknown := set(entry) - known:
            raise ValueError(
                f'patch {index} has the unknown key "{unknown.pop()}". Known keys: {sorted(known)}'
            )
    return [{"face": index, **entry} for index, entry in enumerate(entries)]


def _trim(entry: dict[str, Any], scale: float) -> Any:
    if (mesh := entry.get("mesh")) is None:
        return entry.get("trim")
    if not entry.get("trim") or set(mesh) != set(MeshFace._fields):
        raise ValueError(f'"mesh" needs a "trim", and the keys {listing(MeshFace._fields)}')
    edges = [Edge(int(a), int(b), int(c), int(d), float(e)) for a, b, c, d, e in mesh["edges"]]
    face = MeshFace(tuple(edges), scale**2 * mesh["area"], scale * mesh["distance"])
    return MeshTrim(entry["trim"], face)


def _face(entry: dict[str, Any], scale: float) -> outward_sides.Face:
    try:
        points = scale * np.asarray(entry["control_points"], dtype=float)
        patch = Nurbs(points, entry["knots"], entry["degrees"], entry.get("weights"))
        trim = _trim(entry, scale)
    except (TypeError, ValueError) as error:
        raise ValueError(f"face {entry['face']}: {error}") from None
    return outward_sides.Face(entry["face"], patch, trim, entry.get("orientation"))


def from_document(
    document: Any,
    faces: Sequence[int] | None = None,
    unit: str | None = None,
    flip: Sequence[int] = (),
    options: dict[str, Any] | None = None,
) -> Geometry:
    """Build a geometry from its JSON document.

    `options` go to `Geometry`, and overrule the document's own.
    """
    entries = _entries_of(document)
    if document.get("in_degrees"):
        if unit not in (None, "km"):
            raise ValueError(f"the region is in degrees, and its lengths in km, not {unit}")
        flat = document | {"in_degrees": False}
        return on_the_earth(from_document(flat, faces, None, flip, options))
    own_unit = document.get("unit")
    if unit is not None and own_unit is None:
        raise ValueError(f"the file names no unit, so it cannot be converted to {unit}")
    scale = 1.0 if unit is None else METRES[check_unit(own_unit)] / METRES[unit]
    stored = {
        key: document[key] for key in ("crease_angle", "tolerance") if document.get(key) is not None
    }
    if "tolerance" in stored:
        stored["tolerance"] *= scale
    signs = [entry.get("orientation") for entry in entries]
    if None in signs and any(signs):
        raise ValueError(
            f'patch {signs.index(None)} has no "orientation": give it for all patches or for none'
        )
    if wrong := [index for index, sign in enumerate(signs) if sign not in (None, 1, -1)]:
        raise ValueError(f'the "orientation" of patch {wrong[0]} must be 1 or -1')
    picked = chosen_faces([entry["face"] for entry in entries], faces)
    options = stored | (options or {}) | {"unit": unit or own_unit}
    return outward_sides.from_loose_faces(
        lambda index: _face(entries[index], scale), picked, range(len(entries)), flip, options
    )


def write_geometry(geometry: Geometry | Nurbs, path: PathLike) -> None:
    """Write a geometry as JSON, which `read_geometry` reads with no extra installed.

    Examples:
        >>> igs.write_geometry(shell, "shell.json")
        >>> igs.read_geometry("shell.json").unit
        'm'
    """
    write_text(path, json.dumps(to_document(as_geometry(geometry))) + "\n")
