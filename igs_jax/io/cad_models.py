"""From an OpenCASCADE shape to a geometry."""

import contextlib
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from .._arrays import TINY
from .._errors import warn
from ..geometry.geometry import MAX_FACES, Geometry
from . import cad_faces, outward_sides
from .cad_solids import Exposure, Solids
from .face_numbers import chosen_faces, named
from .opencascade import Numbered, Shape, area_of, compound_of, parts_of
from .outward_sides import Face

# OpenCASCADE's own two methods differ by up to 4e-4 on public files.
AREA_TOLERANCE = 1e-3
AREA_ACCURACY = 1e-6  # that OpenCASCADE's adaptive method is asked for
SLIVER = 1e-4  # of the whole area: a smaller face is judged as if it were this large


def _picked(count: int, faces: Sequence[int] | None, blanked: Collection[int]) -> list[int]:
    if faces is not None or not blanked:
        return chosen_faces(range(count), faces)
    if len(blanked) == count:
        warn("every face is blanked in the file, so all are taken")
        return chosen_faces(range(count), None)
    warn(
        f"left out, as the file has it blanked: {named(sorted(blanked))}. Name it in faces to "
        "take it."
    )
    return chosen_faces(range(count), [number for number in range(count) if number not in blanked])


def _exposures(solids: Solids, numbers: Sequence[int]) -> dict[int, Exposure]:
    """The exposed part of each face that other solids leave something of."""
    found = {number: solids.exposure(number) for number in numbers}
    covered = [number for number, each in found.items() if not each.pieces]
    if len(covered) == len(numbers):
        # As when a file holds both a body and the fluid around it.
        warn(
            f"another solid covers all of {named(covered)}. As nothing else is picked, that is "
            "ignored."
        )
        return {number: Exposure([solids.faces.shapes[number]], True) for number in numbers}
    in_part = [number for number, each in found.items() if each.pieces and not each.is_whole]
    groups = {"all of": covered, "part of": in_part}
    if phrases := [f"{share} {named(faces)}" for share, faces in groups.items() if faces]:
        warn(f"where solids touch, the covered area is left out: {' and '.join(phrases)}")
    return {number: each for number, each in found.items() if each.pieces}


def _check_area(number: int, pieces: Sequence[Shape], area: float, whole: float) -> None:
    """Compare a converted face's area with OpenCASCADE's.

    A damaged trim converts without an error, but not with OpenCASCADE's own area.
    """
    shape = compound_of(pieces)
    expected = area
    for accuracy in ((), (AREA_ACCURACY,)):  # Each method is sometimes off by itself.
        expected = area_of(shape, *accuracy)
        # A sliver's area is as uncertain as its edges, and matters as little as it is.
        if abs(area - expected) < AREA_TOLERANCE * max(expected, SLIVER * whole):
            return
    ratio = area / max(expected, TINY)
    warn(f"face {number} has {ratio:.4g} times OpenCASCADE's area: check its trim")


def geometry_of(
    shape: Shape,
    faces: Sequence[int] | None,
    flip: Sequence[int],
    scale: float,
    options: dict[str, Any],
    blanked: Collection[int] = (),
) -> Geometry:
    """Convert a shape's faces. `scale` multiplies every length, and `options` go to `Geometry`."""
    found = Numbered(parts_of(shape, "Face"))
    solids = Solids(shape, found)
    numbers = _picked(len(found.shapes), faces, blanked)
    exposures = _exposures(solids, numbers)

    def converted(number: int, pieces: Sequence[Shape]) -> Face:
        patch, loops = cad_faces.convert_face(found.shapes[number], pieces, number, scale)
        member = solids.members.get(number)
        return Face(number, patch, loops, None if member is None else member.sign)

    def visible_others(taken: Collection[int]) -> list[Face]:
        others = []
        for number, face in enumerate(found.shapes[: MAX_FACES + 1]):
            if number not in taken and number not in blanked:
                with contextlib.suppress(ValueError):  # A face that is not picked may be damaged.
                    others.append(converted(number, [face]))
        return others

    picked = [converted(number, each.pieces) for number, each in exposures.items()]
    # A blanked face must not sway the visible ones, which have their signs without it.
    visible = [face for face in picked if face.number not in blanked]
    shown = [face.number for face in visible]
    signs = dict(
        zip(shown, outward_sides.signs_of(visible, lambda: visible_others(shown), options))
    )
    for face in picked:
        if face.number in blanked:
            signs[face.number] = outward_sides.signs_of(
                [face], lambda: visible_others(()), options
            )[0]
    flip = [
        number
        for number in np.atleast_1d(flip).tolist()
        if number in exposures or number not in numbers
    ]
    geometry = outward_sides.oriented(
        picked, [signs[face.number] for face in picked], flip, options
    )
    areas = geometry._body.topology.areas / scale**2
    for (number, exposure), area in zip(exposures.items(), areas):
        _check_area(number, exposure.pieces, area, areas.sum())
    if options.get("orientation") is None:
        outward_sides.warn_of_surprises(geometry, flip)
    return geometry
