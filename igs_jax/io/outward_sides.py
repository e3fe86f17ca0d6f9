"""Build a geometry from picked faces, with the outward sides that the whole file gives them."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import warn
from ..geometry.geometry import MAX_FACES, Geometry
from ..geometry.nurbs import Nurbs
from ..geometry.orientation import LEAST_FLUX, shell_fluxes, shells_of
from .face_numbers import flipped, named


class Face(NamedTuple):
    number: int
    patch: Nurbs
    loops: Sequence[Any] | None = None
    sign: float | None = None  # None if the file does not say


def _geometry(faces: Sequence[Face], **options: Any) -> Geometry:
    patches = [face.patch for face in faces]
    options = {"trims": [face.loops for face in faces], **options}
    return Geometry(patches, faces=[face.number for face in faces], **options)


def faces_of(geometry: Geometry) -> list[Face]:
    signs = geometry._body.given_signs or [None] * len(geometry.faces)
    parts = zip(geometry.faces, geometry.patches, geometry._body.topology.outlines, signs)
    return [Face(number, patch, outline.trim, sign) for number, patch, outline, sign in parts]


def signs_of(
    picked: Sequence[Face], others: Callable[[], list[Face]], options: dict[str, Any]
) -> list[float]:
    """The faces' outward signs.

    Loose faces are oriented together with all the others, so picking changes no sign.
    """
    if all(face.sign is not None for face in picked):
        return [face.sign or 1.0 for face in picked]
    everything = [*picked, *others()]
    if len(everything) > MAX_FACES:
        warn(
            f"the file has over {MAX_FACES} faces, so only those picked decide which side is "
            "outside"
        )
        everything = list(picked)
    everything.sort(key=lambda face: face.number)
    shared = {key: options[key] for key in ("crease_angle", "tolerance") if key in options}
    found = dict(
        zip(
            (face.number for face in everything),
            _geometry(everything, **shared)._body.topology.signs,
        )
    )
    return [face.sign or float(found[face.number]) for face in picked]


def oriented(
    picked: Sequence[Face], signs: Sequence[float], flip: Sequence[int], options: dict[str, Any]
) -> Geometry:
    """Build a geometry of faces with their signs.

    An `orientation` among the options overrules the signs.
    """
    given = options.get("orientation")
    numbers = [face.number for face in picked]
    orientation = given if given is not None and not np.size(flip) else None
    if orientation is None:
        orientation = flipped(signs if given is None else given, numbers, flip)
    return _geometry(picked, **(options | {"orientation": orientation}))


def from_loose_faces(
    face: Callable[[int], Face],
    picked: Sequence[int],
    available: Sequence[int],
    flip: Sequence[int],
    options: dict[str, Any],
) -> Geometry:
    """Build a geometry of faces that belong to no solid.

    `face` builds the face at a position, and `picked` lists positions.
    """
    faces = [face(index) for index in picked]

    def others() -> list[Face]:
        found = []
        for index in sorted({*available} - {*picked}):
            with contextlib.suppress(ValueError):  # A face that is not picked may be damaged.
                found.append(face(index))
        alike = faces[0].patch.control_points
        return [each for each in found if _is_like(each.patch.control_points, alike)]

    geometry = oriented(faces, signs_of(faces, others, options), flip, options)
    if faces[0].sign is None and options.get("orientation") is None:
        warn_of_surprises(geometry, flip)
    return geometry


def _is_like(net: Any, other: Any) -> bool:
    """Whether two patches have as many parameters, and as many coordinates."""
    return net.ndim == other.ndim and net.shape[-1] == other.shape[-1]


def warn_of_surprises(geometry: Geometry, flip: Sequence[int]) -> None:
    """Say so if the file's side is not the one that the picked faces alone suggest."""
    if not geometry._body.has_normal or "all" in np.atleast_1d(flip).tolist():
        return
    topology = geometry._body.topology
    nodes = topology.coarse_nodes
    shells = shells_of(len(geometry.patches), topology.shared_sides)
    suggests = np.abs(shell_fluxes(topology.chart, nodes, shells)) > LEAST_FLUX
    signs = np.asarray(geometry._body.signs())
    patches = np.flatnonzero(suggests & (signs != topology.signs) & ~np.isin(geometry.faces, flip))
    if not len(patches):
        return
    own = np.flatnonzero(nodes.patch == patches[0])
    node = own[[len(own) // 2]]
    frame = topology.chart.frame(nodes.parameters[node], nodes.patch[node])
    place = ", ".join(f"{x:.4g}" for x in frame.position[0])
    normal = ", ".join(f"{x:.2g}" for x in np.round(signs[patches[0]] * frame.normal[0], 2) + 0.0)
    numbers = [geometry.faces[patch] for patch in patches]
    warn(
        f"the normals of {named(numbers)} point out of the file's body, which is into the hollow "
        f"that the faces taken surround: at ({place}) the normal is ({normal}). That is right for "
        "a duct or a cavity. If the body is the fluid, turn them with "
        f"flip (--flip {','.join(map(str, numbers))})."
    )
