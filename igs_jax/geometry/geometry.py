"""A geometry, as users build and query it."""

from collections.abc import Sequence
from typing import Any, cast

import equinox as eqx
from jaxtyping import Array

from .._arrays import as_leaf, is_traced
from .body import CREASE_ANGLE, Body
from .nurbs import Nurbs
from .parametrised import Parametrised

MAX_FACES = 5000


class Geometry(Parametrised):
    """Patches with their trims, joins and outward orientation.

    Shared edges, seams, T-junctions and poles are found from the shapes alone. The patches' control
    points and weights are the only leaves.

    Args:
        patches: One `Nurbs`, or several of one kind (curves, surfaces or solids).
        trims: For each patch, None or a list of closed loops of (u, v) pairs. The face is what an
            odd number of loops enclose, so a loop inside another is a hole.
        crease_angle: Edges that fold by more than this many degrees stay unjoined, with a field on
            each side.
        tolerance: The widest gap to join across. The default is a thousandth of the geometry's
            size.
        orientation: For each patch, 1 if the cross product of its tangents points outward, or else
            −1. By default the signs agree across edges and point away from the body.
        unit: The unit of length, such as "mm", if it is known.
        faces: The number by which messages and files name each patch. The default counts from 0.

    Examples:
        >>> hole = [(0.25, 0.25), (0.75, 0.25), (0.75, 0.75), (0.25, 0.75)]
        >>> outline = [(0, 0), (1, 0), (1, 1), (0, 1)]
        >>> plate = igs.Geometry(igs.shapes.rectangle(), trims=[[outline, hole]], unit="m")
        >>> print(f"{plate.area():.2f}")
        0.75
    """

    _body: Body

    def __init__(
        self,
        patches: Nurbs | Sequence[Nurbs],
        *,
        trims: Sequence[Any] | None = None,
        crease_angle: float = CREASE_ANGLE,
        tolerance: float | None = None,
        orientation: Sequence[float] | None = None,
        unit: str | None = None,
        faces: Sequence[int] | None = None,
    ) -> None:
        if isinstance(patches, Body):  # `as_geometry` shows the package's own bodies in this way.
            self._body = patches
            return
        self._body = Body.of(
            _checked_patches(patches), trims, crease_angle, tolerance, orientation, unit, faces
        )

    def __repr__(self) -> str:
        topology = self._body.topology
        kind = ("curve", "surface", "solid")[topology.d - 1]
        facts = [f"{len(self.patches)} {kind} patch{'es' * (len(self.patches) > 1)}"]
        if trimmed := sum(region is not None for region in topology.regions):
            facts.append(f"{trimmed} trimmed")
        if topology.joins:
            facts.append(f"{len(topology.joins)} join{'s' * (len(topology.joins) > 1)}")
        if self._body.is_as_built:
            facts.append(f"{topology.size:.4g} {self.unit or 'units'} across")
        return f"Geometry({', '.join(facts)})"

    @property
    def patches(self) -> tuple[Nurbs, ...]:
        """The patches, in the order in which they were given."""
        return cast(tuple[Nurbs, ...], self._body.patches)

    @property
    def unit(self) -> str | None:
        """The unit of length, if it is known."""
        return self._body.unit

    @property
    def faces(self) -> tuple[int, ...]:
        """The number of each patch's face."""
        return self._body.faces

    @property
    def orientation(self) -> tuple[float, ...] | None:
        """For each patch, 1 if the cross product of its tangents points outward, or else −1."""
        body = self._body
        batched = body.patches[0].control_points.ndim > body.topology.d + 1
        if is_traced(body) or batched or not body.has_normal:
            return body.given_signs
        return tuple(body.signs().tolist())

    def with_control_points(self, control_points: Any, weights: Any = None) -> "Geometry":
        """The same topology with other numbers, which may be traced.

        Give an array, or one for each patch. In a mirror image the normals still point outward.
        """
        geometry = self
        for name, given in (("control_points", control_points), ("weights", weights)):
            if given is not None:
                geometry = _with_arrays(geometry, name, given)
        geometry._body.report_torn_joins()
        return geometry


def as_geometry(where: Any) -> Geometry:
    return where if isinstance(where, Geometry) else Geometry(where)


def _checked_patches(patches: Any) -> tuple[Nurbs, ...]:
    patches = tuple(patches) if isinstance(patches, list | tuple) else (patches,)
    if not 1 <= len(patches) <= MAX_FACES:
        raise ValueError(f"a geometry needs from 1 to {MAX_FACES} patches, not {len(patches)}")
    for index, patch in enumerate(patches):
        if not isinstance(patch, Nurbs):
            raise TypeError(
                f"patch {index} is a {type(patch).__name__}, not a Nurbs. Read a file with "
                "read_geometry, and convert another library's object with to_geometry."
            )
        kinds = [(len(each.degrees), each.control_points.shape[-1]) for each in (patch, patches[0])]
        if kinds[0] != kinds[1]:
            raise ValueError(
                f"patch {index} has {kinds[0]} parameters and coordinates, but patch 0 has "
                f"{kinds[1]}"
            )
    return patches


def _with_arrays(geometry: Geometry, name: str, given: Any) -> Geometry:
    def leaves(of: Geometry) -> list[Array]:
        return [getattr(patch, name) for patch in of.patches]

    listed = given if isinstance(given, list | tuple) else [given]
    arrays = [as_leaf(each, name) for each in listed]
    shapes = [array.shape for array in arrays]
    expected = [array.shape for array in leaves(geometry)]
    if shapes != expected:
        raise ValueError(f"{name} must have the shapes {expected}, not {shapes}")
    return eqx.tree_at(leaves, geometry, arrays)
