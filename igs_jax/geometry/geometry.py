"""A geometry: patches with their trims, joins and outward orientation."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import (
    AnyArray,
    HashableModule,
    Keyed,
    as_floats,
    as_leaf,
    first_index,
    is_traced,
    known_value,
    listing,
    map_rows,
    namespace,
    stop_gradient,
)
from .._errors import RowError, warn
from ..runtime.compiling import compiled, compiled_for_single
from ..runtime.padding import by_rows, rearranged
from . import validity
from .calculus import Frame
from .chart import Chart
from .locating import place
from .orientation import LEAST_FLUX, is_mirrored, outward_signs
from .patch import ConcreteNet, closure
from .quadrature import Nodes
from .sampling import sample_sites
from .sites import Sites
from .splines import Jet
from .topology import Topology, host_patch_of, topology_of
from .units import check_unit

if TYPE_CHECKING:
    from .nurbs import Nurbs

MAX_FACES = 5000
SHALLOW = 0.95  # A sheet whose mean normal is this long could be bent through its own plane.
SITES_AT_ONCE = 4096
NORMAL_POLE_STEP = 1e-8  # A normal needs only first derivatives, so less will do.

_traced_chart = compiled(Chart.of)


class _HeldMap(Keyed):
    def __init__(self, flat: "Geometry") -> None:
        self.flat = flat
        self.key = flat._topology.content


class Geometry(HashableModule):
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

    patches: tuple["Nurbs", ...]
    unit: str | None = eqx.field(static=True)
    faces: tuple[int, ...] = eqx.field(static=True)
    _topology: Topology = eqx.field(static=True)
    # Each patch's outward side when the geometry was built, or None if its points were traced then.
    _given_signs: tuple[float, ...] | None = eqx.field(static=True)
    # The signs that pointed away from the body then, by which a mirror image is told. It is None
    # for a sheet so flat that bending it through its plane would look the same.
    _handedness: tuple[float, ...] | None = eqx.field(static=True)
    _held_map: "_HeldMap | None" = eqx.field(static=True, default=None)  # see `earth.py`

    def __init__(
        self,
        patches: "Nurbs | Sequence[Nurbs]",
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
        outlines = list(map(host_patch_of, self.patches, trims or [None] * count, range(count)))
        if count > 1 and any(outline.was_traced for outline in outlines):
            raise TypeError(
                "joins cannot be found from traced control points. Build the Geometry outside "
                "jit and vmap, "
                "and call its with_control_points inside."
            )
        self._topology = topology_of(outlines, float(crease_angle), tolerance)
        self.unit = None if unit is None else check_unit(unit)
        self.faces = tuple(range(count)) if faces is None else tuple(int(face) for face in faces)
        known = all(known_value(patch.control_points) is not None for patch in self.patches)
        has_sides = known and self._topology.d < 3
        self._handedness = (
            _handedness(self._topology, orientation is not None) if has_sides else None
        )
        if orientation is None and known:
            orientation = self._topology.signs.tolist()
        self._given_signs = None if orientation is None else tuple(map(float, orientation))

    def __repr__(self) -> str:
        topology = self._topology
        kind = ("curve", "surface", "solid")[topology.d - 1]
        facts = [f"{len(self.patches)} {kind} patch{'es' * (len(self.patches) > 1)}"]
        if trimmed := sum(region is not None for region in topology.regions):
            facts.append(f"{trimmed} trimmed")
        if topology.joins:
            facts.append(f"{len(topology.joins)} join{'s' * (len(topology.joins) > 1)}")
        if self._is_as_built:
            facts.append(f"{topology.size:.4g} {self.unit or 'units'} across")
        return f"Geometry({', '.join(facts)})"

    @property
    def orientation(self) -> tuple[float, ...] | None:
        """For each patch, 1 if the cross product of its tangents points outward, or else −1."""
        batched = self.patches[0].control_points.ndim > self._topology.d + 1
        if is_traced(self) or batched or not self._has_normal:
            return self._given_signs
        return tuple(self._signs().tolist())

    def with_control_points(self, control_points: Any, weights: Any = None) -> "Geometry":
        """The same topology with other numbers, which may be traced.

        Give an array, or one for each patch. In a mirror image the normals still point outward.
        """
        geometry = self
        for name, given in (("control_points", control_points), ("weights", weights)):
            if given is not None:
                geometry = _with_arrays(geometry, name, given)
        geometry._report_torn_joins()
        return geometry

    def area(self) -> Float[Array, ""]:
        """The area of a surface, the length of a curve or the volume of a solid."""
        return _area(self._chart(), self._topology.fine_nodes)

    def locate(self, points: Any, faces: Any = None) -> Sites:
        """The closest site to each point, however far. Its `distance` says how far that was.

        `faces` gives the number of the face that all points lie on, or that each one does. On a
        thin body that settles which skin is meant.
        """
        return place(self, points, max_distance=np.inf, faces=faces).shaped()

    def position(self, sites: Any) -> Float[Array, "*N D"]:
        """The sites' coordinates, which on the Earth are longitude and latitude."""
        placed = place(self, sites)
        return placed.restore(
            by_rows(_jet, placed.sites, self._shown._chart(), self._coordinates, 0).value
        )

    def derivatives(self, sites: Any) -> tuple[Float[Array, "*N D d"], Float[Array, "*N D d d"]]:
        """The first and second derivatives of the position in the parameters."""
        placed = place(self, sites)
        jet = by_rows(_jet, placed.sites, self._shown._chart(), self._coordinates, 2)
        return placed.restore((jet.first, jet.second))

    def frame(self, sites: Any) -> Frame:
        """The metric, area element, tangents and curvature, and the means to take derivatives."""
        placed = place(self, sites)
        return placed.restore(by_rows(_frames, placed.sites, self._chart()))

    def normal(self, sites: Any) -> Float[Array, "*N 3"]:
        """The outward unit normal of a surface, or of a plane curve."""
        signs = self._signs()
        placed = place(self, sites)
        return placed.restore(by_rows(_normals, placed.sites, self._chart(), signs))

    def sample(self, key: Any, count: int) -> Sites:
        """Random sites, spread evenly by area. `key` is a JAX random key."""
        return sample_sites(self._topology, key, count)

    @property
    def _coordinates(self) -> int:
        """How many coordinates a point has."""
        return self._shown.patches[0].control_points.shape[-1]

    @property
    def _map(self) -> "Geometry | None":
        """The flat map in degrees, if this is a region of the Earth."""
        return self._held_map and self._held_map.flat

    @property
    def _shown(self) -> "Geometry":
        """The geometry in the coordinates of users' points and pictures."""
        return self._map or self

    @property
    def _shown_unit(self) -> str | None:
        return self.unit if self._map is None else "deg"

    def _with_map(self, flat: "Geometry") -> "Geometry":
        curved = copy.copy(self)
        vars(curved)["_held_map"] = _HeldMap(flat)
        return curved

    def _in_own_axes(self, vectors: Float[Array, "N 3 *more"], sites: Sites) -> Array:
        """Vectors in the user's axes, which on the Earth are east and north."""
        if self._map is None:
            return rearranged(vectors, lambda array: array[:, : self._coordinates])
        first = by_rows(_jet, sites, self._chart(), 3, 1).first
        return jnp.einsum(
            "nia,ni...->na...", first / jnp.linalg.norm(first, axis=1)[:, None], vectors
        )

    def _distortion(self) -> Float[AnyArray, ""]:
        """The most that one direction or patch has stretched against another since it was built."""
        topology = self._topology
        if topology.was_traced or self._is_as_built:
            return np.ones(())
        parameters, patch, weights = topology.coarse_nodes
        by_patch = (patch == np.arange(len(self.patches))[:, None]) * weights

        def lengths(chart: Chart) -> AnyArray:
            tangents: Any = chart.jet(parameters, patch, 1).first

            return by_patch @ (tangents**2).sum(axis=1) ** 0.5

        stretches = lengths(self._chart_without_gradient()) / lengths(topology.chart)
        return stretches.max() / stretches.min()

    @property
    def _has_normal(self) -> bool:
        return self._topology.d == 2 or (self._topology.d == 1 and self._coordinates == 2)

    @property
    def _is_as_built(self) -> bool:
        """Whether the control points are known to be those that the topology was found from."""
        for patch, outline in zip(self.patches, self._topology.outlines):
            points = known_value(patch.control_points)
            if points is None or not np.array_equal(points, outline.points):
                return False
        return True

    @property
    def _has_weights_as_built(self) -> bool:
        pairs = zip(self.patches, self._topology.outlines)
        return not is_traced(self) and all(np.array_equal(p.weights, o.weights) for p, o in pairs)

    def _chart(self) -> Chart:
        points = [patch.control_points for patch in self.patches]
        weights = [patch.weights for patch in self.patches]
        if is_traced(self):
            return _traced_chart(self._topology.splines, points, weights)
        if self._is_as_built and self._has_weights_as_built:
            return self._topology.chart
        return Chart.of(self._topology.splines, points, weights)

    def _chart_without_gradient(self) -> Chart:
        return stop_gradient(self._chart()) if is_traced(self) else self._chart()

    def _signs(self) -> Float[AnyArray, " patches"]:
        """Each patch's sign: 1 if the cross product of its tangents points outward, else −1."""
        if not self._has_normal:
            raise ValueError("only surfaces and plane curves have a normal, and so a force")
        topology = self._topology
        if self._given_signs is None:
            chart = self._chart_without_gradient()
            return outward_signs(chart, topology.coarse_nodes, topology.shared_sides)
        signs = np.array(self._given_signs)
        if self._handedness is None or self._is_as_built:
            return signs
        chart = self._chart_without_gradient()
        mirrored = is_mirrored(chart, topology.coarse_nodes, np.array(self._handedness))
        return namespace(mirrored).where(mirrored, -signs, signs)

    def _chosen(self, faces: Any) -> Float[np.ndarray, " patches"]:
        """A mask that is 1 for the patches of these faces, or of all, and otherwise 0."""
        wanted = self.faces if faces is None else np.ravel(faces).tolist()
        if not wanted or not set(wanted) <= set(self.faces):
            raise ValueError(
                f"faces is {list(wanted)}, but must be among {listing(self.faces, 50)}"
            )
        return np.isin(self.faces, wanted).astype(float)

    def _patches_of(self, faces: Any, shape: tuple[int, ...]) -> Int[AnyArray, " N"]:
        """Each point's patch, from the number of its face. A traced one that is unknown gets −1."""
        faces = as_floats(faces, "faces")
        if faces.shape not in ((), shape):
            raise ValueError(f"faces has shape {faces.shape}, but the points need () or {shape}")
        xp = namespace(faces)
        faces = xp.broadcast_to(faces, shape).reshape(-1)
        order = np.argsort(self.faces).astype(np.int32)
        numbers = np.array(self.faces, float)[order]
        found = xp.searchsorted(numbers, faces).clip(0, len(order) - 1)
        is_known = xp.take(numbers, found) == faces
        if not is_traced(faces) and not is_known.all():
            row = first_index(~is_known)
            raise RowError("the face", row, f"is {faces[row]:g}, not one of {listing(self.faces)}")
        return xp.where(is_known, xp.take(order, found), -1)

    def _report_torn_joins(self) -> None:
        """Warn if `with_control_points` or an optimiser has pulled joined edges apart."""
        if not is_traced(self) and not self._topology.was_traced and not self._topology_holds():
            warn(
                "the new control points pull joined edges apart, and a field would still be "
                "joined across them. Build a new Geometry to find the joins anew."
            )

    def _topology_holds(self) -> Bool[AnyArray, ""]:
        """Whether the seams, poles and joins that the topology lists are this geometry's own."""
        topology = self._topology
        if topology.was_traced:
            points = self.patches[0].control_points
            return namespace(points).logical_not(closure(points).any())
        if self._is_as_built or (not topology.joins and len(self.patches) == 1):
            return np.array(True)
        chart = self._chart_without_gradient()
        holds = validity.joins_hold(topology, chart)
        # A geometry that was built outside the trace has its joined edges in its pytree structure.
        if self._given_signs is None and len(self.patches) > 1:
            holds = holds & validity.creases_hold(topology, chart)
            holds = holds & validity.free_sides_stay_apart(topology, chart)
        return holds


def as_geometry(where: Any) -> Geometry:
    return where if isinstance(where, Geometry) else Geometry(where)


def _checked_patches(patches: Any) -> tuple["Nurbs", ...]:
    patches = tuple(patches) if isinstance(patches, list | tuple) else (patches,)
    if not 1 <= len(patches) <= MAX_FACES:
        raise ValueError(f"a geometry needs from 1 to {MAX_FACES} patches, not {len(patches)}")
    for index, patch in enumerate(patches):
        if not isinstance(getattr(patch, "_template", None), ConcreteNet):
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
    if bulge.flux < LEAST_FLUX or (sides_are_given and bulge.flatness > SHALLOW):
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


@compiled_for_single
def _jet(sites: Sites, chart: Chart, coordinates: int, order: int) -> Jet:
    def jet(rows: Sites) -> Jet:
        return chart.jet(rows.parameters, rows.patch, order).columns(slice(coordinates))

    return map_rows(jet, sites, SITES_AT_ONCE)


@compiled
def _frames(sites: Sites, chart: Chart) -> Frame:
    def frames(rows: Sites) -> Frame:
        return chart.frame(chart.off_poles(rows.parameters, rows.patch), rows.patch, 2)

    return map_rows(frames, sites, SITES_AT_ONCE)


@compiled_for_single
def _normals(sites: Sites, chart: Chart, signs: Float[Array, " patches"]) -> Float[Array, "N 3"]:
    def normals(rows: Sites) -> Float[Array, "n 3"]:
        frame = chart.frame(
            chart.off_poles(rows.parameters, rows.patch, NORMAL_POLE_STEP), rows.patch
        )
        return signs[rows.patch, None] * frame.normal

    return map_rows(normals, sites, SITES_AT_ONCE)
