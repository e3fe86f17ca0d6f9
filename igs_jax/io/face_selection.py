"""A user's choice of faces from a whole geometry, or from several that make one body."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import listing
from .._errors import warn
from ..geometry.body import CREASE_ANGLE
from ..geometry.earth import on_the_earth
from ..geometry.geometry import Geometry, as_geometry
from ..geometry.nurbs import Nurbs
from ..geometry.orientation import shells_of
from ..geometry.seams import FREE, MeshTrim
from ..geometry.units import METRES
from . import outward_sides
from .face_numbers import chosen_faces, named
from .outward_sides import Face


class Choice(NamedTuple):
    faces: Sequence[int] | None
    flip: Sequence[int]
    options: dict[str, Any]  # for `Geometry`
    planar: bool = False  # An outline's coordinates are then never degrees.

    @property
    def crease_angle(self) -> float:
        return self.options.get("crease_angle", CREASE_ANGLE)


def from_faces(faces: Sequence[Face], choice: Choice) -> Geometry:
    """Build a geometry of chosen faces.

    Each face keeps its side, unless faces that meet disagree: those are turned outward.
    """
    signs = np.array([face.sign or 1.0 for face in faces])
    shared = {key: value for key, value in choice.options.items() if key != "orientation"}
    topology = outward_sides.oriented(faces, signs.tolist(), (), shared)._body.topology
    shells = shells_of(len(faces), topology.shared_sides)
    is_mixed = np.abs(np.bincount(shells.label, signs * shells.sign)) < np.bincount(shells.label)
    if is_mixed.any():
        turned = np.flatnonzero(is_mixed[shells.label] & (signs != topology.signs))
        signs[turned] *= -1
        warn(f"faces that meet disagree on their outside, so turned over: {named(turned.tolist())}")
    picked = chosen_faces(range(len(faces)), choice.faces)
    chosen = [faces[k] for k in picked]
    return outward_sides.oriented(chosen, signs[picked].tolist(), choice.flip, choice.options)


def from_whole(geometry: Geometry, choice: Choice) -> Geometry:
    options = {"tolerance": geometry._body.topology.tolerance} | choice.options
    return from_faces(outward_sides.faces_of(geometry), choice._replace(options=options))


def _moved(face: Face, number: int, scale: float, first_seam: int) -> Face:
    patch, trim = face.patch, face.loops
    patch = Nurbs(
        scale * np.asarray(patch.control_points), patch.knots, patch.degrees, patch.weights
    )
    if isinstance(trim, MeshTrim):
        edges, area, distance = trim.mesh
        edges = tuple(e._replace(seam=e.seam + first_seam * (e.seam != FREE)) for e in edges)
        mesh = trim.mesh._replace(edges=edges, area=scale**2 * area, distance=scale * distance)
        trim = trim._replace(mesh=mesh)
    return Face(number, patch, trim, face.sign)


def from_parts(parts: Sequence[Geometry], choice: Choice) -> Geometry:
    """Join several geometries into one.

    The faces are numbered on from part to part, in the unit of the first part that has one.
    """
    if maps := [as_geometry(flat) for part in parts if (flat := part._body.map) is not None]:
        if len(maps) < len(parts):
            raise ValueError(
                "only some of the files are in degrees. For lengths, give planar=True."
            )
        return on_the_earth(from_parts(maps, choice))
    units = [part.unit for part in parts]
    unit = next(filter(None, units), None)
    if unit and None in units:
        unnamed = listing(k + 1 for k, each in enumerate(units) if each is None)
        warn(f"file {unnamed} names no unit, so its lengths are taken as {unit}")
    faces: list[Face] = []
    seams = 0
    for part in parts:
        scale = METRES[part.unit] / METRES[unit] if unit and part.unit else 1.0
        for face in outward_sides.faces_of(part):
            faces.append(_moved(face, len(faces), scale, seams))
        meshes = [outline.mesh for outline in part._body.topology.outlines if outline.mesh]
        seams += 1 + max((edge.seam for mesh in meshes for edge in mesh.edges), default=0)
    return from_faces(faces, choice._replace(options=choice.options | {"unit": unit}))
