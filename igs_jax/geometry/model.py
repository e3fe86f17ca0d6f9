"""A geometry: patches with their trims, joins and outward orientation."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Handle, Tensor, as_leaf, is_traced, map_rows
from .._compile import kernel
from .calculus import Frame
from .chart import Chart
from .nurbs import Nurbs, closure
from .orientation import outward_signs
from .placing import place
from .sampling import sample_sites
from .sites import Sites
from .topology import Nodes, Topology, outline_of, topology_of
from .trims import checked_loops
from .units import check_unit

MAX_FACES = 5000


class Geometry(Handle):
    """Patches with their trims, joins and outward orientation.

    Shared edges, seams, T-junctions and poles are found from the shapes alone. The patches' control points
    and weights are the only leaves.

    Args:
        patches: One `Nurbs`, or several of one kind (curves, surfaces or solids).
        trims: For each patch, None or a list of closed loops of (u, v) pairs. The face is what an odd number
            of loops enclose, so a loop inside another is a hole.
        crease_angle: Edges that fold by more than this many degrees stay unjoined, with a field on each side.
        tolerance: The widest gap to join across. The default is a thousandth of the geometry's size.
        orientation: For each patch, 1 if the cross product of its tangents points outward, or else −1. By
            default the signs agree across edges and point away from the body.
        unit: The unit of length, such as "mm", if it is known.
        faces: The number by which messages and files name each patch. The default counts from 0.
    """

    patches: tuple[Nurbs, ...]
    unit: str | None = eqx.field(static=True)
    faces: tuple[int, ...] = eqx.field(static=True)
    orientation: tuple[float, ...] | None = eqx.field(static=True)
    _topology: Topology = eqx.field(static=True, repr=False)

    def __init__(
        self,
        patches: Nurbs | Sequence[Nurbs],
        *,
        trims: Sequence[Any] | None = None,
        crease_angle: float = 30.0,
        tolerance: float | None = None,
        orientation: Sequence[float] | None = None,
        unit: str | None = None,
        faces: Sequence[int] | None = None,
    ) -> None:
        self.patches = _checked_patches(patches)
        count = len(self.patches)
        for name, given in (("trims", trims), ("orientation", orientation), ("faces", faces)):
            if given is not None and len(given) != count:
                raise ValueError(f"{name} has {len(given)} entries, but there are {count} patches")
        if not 0 <= crease_angle <= 180:
            raise ValueError(f"crease_angle is {crease_angle}, but must be from 0 to 180 degrees")
        if tolerance is not None and not 0 <= tolerance < np.inf:
            raise ValueError(f"tolerance is {tolerance}, but must be a length of 0 or more")
        if orientation is not None and any(sign not in (1, -1) for sign in orientation):
            raise ValueError(f"orientation must hold 1 or -1 for each patch, not {list(orientation)}")
        loops = [None if t is None else checked_loops(t, i) for i, t in enumerate(trims or [None] * count)]
        if len(self.patches[0].degrees) != 2 and any(loops):
            raise ValueError("only surfaces can be trimmed")
        outlines = [outline_of(patch, loop) for patch, loop in zip(self.patches, loops)]
        if count > 1 and any(outline.blind for outline in outlines):
            raise TypeError(
                "joins cannot be found from traced control points. Build the Geometry outside jit and vmap, "
                "and call its with_control_points inside."
            )
        self._topology = topology_of(outlines, float(crease_angle), tolerance)
        self.unit = None if unit is None else check_unit(unit)
        self.faces = tuple(range(count)) if faces is None else tuple(int(face) for face in faces)
        if orientation is None and not self._topology.blind:
            orientation = self._topology.signs.tolist()
        self.orientation = None if orientation is None else tuple(float(sign) for sign in orientation)

    def with_control_points(self, control_points: Any, weights: Any = None) -> "Geometry":
        """The same topology with other numbers, which may be traced: an array, or one for each patch."""
        geometry = self
        for name, given in (("control_points", control_points), ("weights", weights)):
            if given is None:
                continue
            arrays = [as_leaf(each, name) for each in (given if isinstance(given, list | tuple) else [given])]
            shapes = [getattr(patch, name).shape for patch in self.patches]
            if [array.shape for array in arrays] != shapes:
                raise ValueError(f"{name} must have the shapes {shapes}, not {[a.shape for a in arrays]}")
            geometry = eqx.tree_at(lambda g, name=name: [getattr(p, name) for p in g.patches], geometry, arrays)
        return geometry

    def area(self) -> Float[Array, ""]:
        """The area of a surface, the length of a curve or the volume of a solid."""
        return _area(self._chart(), self._topology.fine_nodes)

    def locate(self, points: Any) -> Sites:
        """The closest site to each point, however far. Its `distance` says how far that was."""
        return place(self, points, max_distance=np.inf).shaped()

    def position(self, sites: Any) -> Float[Array, "N D"]:
        """The sites' coordinates."""
        placed = place(self, sites)
        return placed.restore(_evaluate(self._chart(), placed.sites, self._coordinates, 0)[0])

    def derivatives(self, sites: Any) -> tuple[Float[Array, "N D d"], Float[Array, "N D d d"]]:
        """The first and second derivatives of the position in the parameters."""
        placed = place(self, sites)
        return placed.restore(_evaluate(self._chart(), placed.sites, self._coordinates, 2)[1:])

    def frame(self, sites: Any) -> Frame:
        """The metric, area element, tangents and curvature, and the means to take surface derivatives."""
        placed = place(self, sites)
        return placed.restore(_frames(self._chart(), placed.sites))

    def normal(self, sites: Any) -> Float[Array, "N 3"]:
        """The outward unit normal of a surface, or of a plane curve."""
        signs, placed = self._signs(), place(self, sites)
        return placed.restore(_normals(self._chart(), placed.sites, signs))

    def sample(self, key: Any, count: int) -> Sites:
        """Random sites, spread evenly by area. `key` is a JAX random key."""
        return sample_sites(self._topology, key, count)

    @property
    def _coordinates(self) -> int:
        return self.patches[0].control_points.shape[-1]

    def _chart(self) -> Chart:
        points, weights = [p.control_points for p in self.patches], [p.weights for p in self.patches]
        return (_traced_chart if is_traced(self) else Chart.of)(self._topology.splines, points, weights)

    @property
    def _has_normal(self) -> bool:
        return self._topology.d == 2 or (self._topology.d, self._coordinates) == (1, 2)

    def _signs(self) -> Tensor:
        if not self._has_normal:
            raise ValueError("only surfaces and plane curves have a normal, and so a force")
        if self.orientation is not None:
            return np.array(self.orientation)
        return outward_signs(jax.lax.stop_gradient(self._chart()), *self._topology.coarse_nodes, [])

    def _as_assumed(self) -> Tensor:
        """False if a patch that was first seen traced turns out to have a seam or a pole."""
        return ~closure(self.patches[0].control_points).any() if self._topology.blind else np.True_


def as_geometry(where: Any) -> Geometry:
    return where if isinstance(where, Geometry) else Geometry(where)


def _checked_patches(patches: Any) -> tuple[Nurbs, ...]:
    patches = tuple(patches) if isinstance(patches, list | tuple) else (patches,)
    if not 1 <= len(patches) <= MAX_FACES:
        raise ValueError(f"a geometry needs from 1 to {MAX_FACES} patches, not {len(patches)}")
    for index, patch in enumerate(patches):
        if not isinstance(patch, Nurbs):
            raise TypeError(
                f"patch {index} is a {type(patch).__name__}, not a Nurbs. Read a file with read_geometry, "
                "and convert another library's object with to_geometry."
            )
        kinds = [(len(each.degrees), each.control_points.shape[-1]) for each in (patch, patches[0])]
        if kinds[0] != kinds[1]:
            raise ValueError(f"patch {index} has {kinds[0]} parameters and coordinates, but patch 0 has {kinds[1]}")
    return patches


_traced_chart = kernel(Chart.of)


@kernel
def _area(chart: Chart, nodes: Nodes) -> Tensor:
    return map_rows(lambda n: chart.frame(n.parameters, n.patch).area_element * n.weights, nodes, 4096).sum()


@kernel
def _evaluate(chart: Chart, sites: Sites, coordinates: int, order: int) -> tuple[Tensor, ...]:
    jet = map_rows(lambda rows: chart.jet(rows.parameters, rows.patch, order), sites, 4096)
    return tuple(jet.columns(slice(coordinates)))


@kernel
def _frames(chart: Chart, sites: Sites) -> Frame:
    return map_rows(lambda s: chart.frame(chart.off_poles(s.parameters, s.patch, 1e-4), s.patch, 2), sites, 4096)


@kernel
def _normals(chart: Chart, sites: Sites, signs: Tensor) -> Tensor:
    def normals(rows: Sites) -> Tensor:
        frame = chart.frame(chart.off_poles(rows.parameters, rows.patch, 1e-8), rows.patch)
        return frame.normal * signs[rows.patch, None]

    return map_rows(normals, sites, 4096)
