"""A geometry: patches with their trims, joins and outward orientation."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._arrays import as_leaf, is_traced, known_value, map_rows
from ..runtime.compiling import compiled
from ..runtime.padding import by_rows
from .body import Body
from .calculus import Frame
from .chart import Chart
from .orientation import FLAT
from .patch import Patch
from .placing import place
from .quadrature import Nodes
from .sampling import sample_sites
from .sites import Sites
from .splines import Jet
from .topology import Topology, outline_of, topology_of
from .units import check_unit

MAX_FACES = 5000
SHALLOW = 0.95  # A sheet whose mean normal is this long could be bent through its own plane.
SITES_AT_ONCE = 4096
NORMAL_POLE_STEP = 1e-8  # A normal needs only first derivatives, so less will do.


class Geometry(Body):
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
    """

    def __init__(
        self,
        patches: Patch | Sequence[Patch],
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
            raise ValueError(
                f"orientation must hold 1 or -1 for each patch, not {list(orientation)}"
            )
        outlines = list(map(outline_of, self.patches, trims or [None] * count, range(count)))
        if count > 1 and any(outline.blind for outline in outlines):
            raise TypeError(
                "joins cannot be found from traced control points. Build the Geometry outside "
                "jit and vmap, "
                "and call its with_control_points inside."
            )
        self.topology = topology_of(outlines, float(crease_angle), tolerance)
        self.unit = None if unit is None else check_unit(unit)
        self.faces = tuple(range(count)) if faces is None else tuple(int(face) for face in faces)
        known = all(known_value(patch.control_points) is not None for patch in self.patches)
        has_sides = known and self.topology.d < 3
        self.handedness = _handedness(self.topology, orientation is not None) if has_sides else None
        if orientation is None and known:
            orientation = self.topology.signs.tolist()
        self.given_signs = None if orientation is None else tuple(map(float, orientation))

    def __repr__(self) -> str:
        topology = self.topology
        kind = ("curve", "surface", "solid")[topology.d - 1]
        facts = [f"{len(self.patches)} {kind} patch{'es' * (len(self.patches) > 1)}"]
        if trimmed := sum(region is not None for region in topology.regions):
            facts.append(f"{trimmed} trimmed")
        if topology.joins:
            facts.append(f"{len(topology.joins)} join{'s' * (len(topology.joins) > 1)}")
        if self.is_as_built:
            facts.append(f"{topology.size:.4g} {self.unit or 'units'} across")
        return f"Geometry({', '.join(facts)})"

    @property
    def orientation(self) -> tuple[float, ...] | None:
        """For each patch, 1 if the cross product of its tangents points outward, or else −1."""
        batched = self.patches[0].control_points.ndim > self.topology.d + 1
        if is_traced(self) or batched or not self.has_normal:
            return self.given_signs
        return tuple(self.signs().tolist())

    def with_control_points(self, control_points: Any, weights: Any = None) -> "Geometry":
        """The same topology with other numbers, which may be traced.

        Give an array, or one for each patch. In a mirror image the normals still point outward.
        """
        geometry = self
        for name, given in (("control_points", control_points), ("weights", weights)):
            if given is not None:
                geometry = _with_arrays(geometry, name, given)
        geometry.report_torn_joins()
        return geometry

    def area(self) -> Float[Array, ""]:
        """The area of a surface, the length of a curve or the volume of a solid."""
        return _area(self.chart(), self.topology.fine_nodes)

    def locate(self, points: Any, faces: Any = None) -> Sites:
        """The closest site to each point, however far. Its `distance` says how far that was.

        `faces` gives the number of the face that all points lie on, or that each one does. On a
        thin body that settles which skin is meant.
        """
        return place(self, points, max_distance=np.inf, faces=faces).shaped()

    def position(self, sites: Any) -> Float[Array, "*N D"]:
        """The sites' coordinates."""
        placed = place(self, sites)
        return placed.restore(by_rows(_jet, placed.sites, self.chart(), self.coordinates, 0).value)

    def derivatives(self, sites: Any) -> tuple[Float[Array, "*N D d"], Float[Array, "*N D d d"]]:
        """The first and second derivatives of the position in the parameters."""
        placed = place(self, sites)
        jet = by_rows(_jet, placed.sites, self.chart(), self.coordinates, 2)
        return placed.restore((jet.first, jet.second))

    def frame(self, sites: Any) -> Frame:
        """The metric, area element, tangents and curvature, and the means to take derivatives."""
        placed = place(self, sites)
        return placed.restore(by_rows(_frames, placed.sites, self.chart()))

    def normal(self, sites: Any) -> Float[Array, "*N 3"]:
        """The outward unit normal of a surface, or of a plane curve."""
        signs = self.signs()
        placed = place(self, sites)
        return placed.restore(by_rows(_normals, placed.sites, self.chart(), signs))

    def sample(self, key: Any, count: int) -> Sites:
        """Random sites, spread evenly by area. `key` is a JAX random key."""
        return sample_sites(self.topology, key, count)


def as_geometry(where: Any) -> Geometry:
    return where if isinstance(where, Geometry) else Geometry(where)


def _checked_patches(patches: Any) -> tuple[Patch, ...]:
    patches = tuple(patches) if isinstance(patches, list | tuple) else (patches,)
    if not 1 <= len(patches) <= MAX_FACES:
        raise ValueError(f"a geometry needs from 1 to {MAX_FACES} patches, not {len(patches)}")
    for index, patch in enumerate(patches):
        if not isinstance(patch, Patch):
            raise TypeError(
                f"patch {index} is a {type(patch).__name__}, not a Nurbs. Read a file with "
                "read_geometry, "
                "and convert another library's object with to_geometry."
            )
        kinds = [(len(each.degrees), each.control_points.shape[-1]) for each in (patch, patches[0])]
        if kinds[0] != kinds[1]:
            raise ValueError(
                f"patch {index} has {kinds[0]} parameters and coordinates, but patch 0 has "
                f"{kinds[1]}"
            )
    return patches


def _handedness(topology: Topology, sides_are_given: bool) -> tuple[float, ...] | None:
    bulge = topology.bulge
    if bulge.flux < FLAT or (sides_are_given and bulge.flatness > SHALLOW):
        return None
    return tuple(topology.signs.tolist())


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


@compiled
def _area(chart: Chart, nodes: Nodes) -> Float[Array, ""]:
    def areas(rows: Nodes) -> Any:
        return chart.frame(rows.parameters, rows.patch).area_element * rows.weights

    return map_rows(areas, nodes, SITES_AT_ONCE).sum()


@compiled
def _jet(sites: Sites, chart: Chart, coordinates: int, order: int) -> Jet:
    def jet(rows: Sites) -> Jet:
        return chart.jet(rows.parameters, rows.patch, order).columns(slice(coordinates))

    return map_rows(jet, sites, SITES_AT_ONCE)


@compiled
def _frames(sites: Sites, chart: Chart) -> Frame:
    def frames(rows: Sites) -> Frame:
        return chart.frame(chart.off_poles(rows.parameters, rows.patch), rows.patch, 2)

    return map_rows(frames, sites, SITES_AT_ONCE)


@compiled
def _normals(sites: Sites, chart: Chart, signs: Float[Array, " patches"]) -> Float[Array, "N 3"]:
    def normals(rows: Sites) -> Float[Array, "n 3"]:
        frame = chart.frame(
            chart.off_poles(rows.parameters, rows.patch, NORMAL_POLE_STEP), rows.patch
        )
        return signs[rows.patch, None] * frame.normal

    return map_rows(normals, sites, SITES_AT_ONCE)
