"""The curve, surface or solid that a field lives on, as the rest of the package sees it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import (
    AnyArray,
    Keyed,
    as_floats,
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
from .orientation import LEAST_FLUX, is_mirrored, outward_signs
from .patch import Patch, closure
from .quadrature import Nodes
from .sites import Sites
from .splines import Jet
from .topology import Topology, host_patch_of, topology_of
from .units import check_unit

CREASE_ANGLE = 30.0  # degrees
SHALLOW = 0.95  # A sheet whose mean normal is this long could be bent through its own plane.
WARNED_DISTANCE = 0.01  # of the size: a point so far off the surface gets a warning
SITES_AT_ONCE = 4096
NORMAL_POLE_STEP = 1e-8  # away from a pole. First derivatives need only so small a step.

_traced_chart = compiled(Chart.of)


class _HeldMap(Keyed):
    def __init__(self, flat: "Body") -> None:
        self.flat = flat
        self.key = flat.topology.content


class Body(eqx.Module):
    """Patches with their topology and their outward sides. A `Geometry` shows one to users."""

    patches: tuple[Patch, ...]
    unit: str | None = eqx.field(static=True)
    faces: tuple[int, ...] = eqx.field(static=True)
    topology: Topology = eqx.field(static=True)
    # Each patch's outward side when the body was built, or None if its points were traced then.
    given_signs: tuple[float, ...] | None = eqx.field(static=True)
    # The signs that pointed away from the body when it was built, which reveal a later mirroring.
    # They are None for a sheet so flat that bending it through its plane would look the same.
    handedness: tuple[float, ...] | None = eqx.field(static=True)
    held_map: _HeldMap | None = eqx.field(static=True, default=None)  # see `earth.py`

    @staticmethod
    def of(
        patches: tuple[Patch, ...],
        trims: Sequence[Any] | None = None,
        crease_angle: float = CREASE_ANGLE,
        tolerance: float | None = None,
        orientation: Sequence[float] | None = None,
        unit: str | None = None,
        faces: Sequence[int] | None = None,
    ) -> "Body":
        """Check the arguments of `Geometry`, and find the topology."""
        count = len(patches)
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
        outlines = list(map(host_patch_of, patches, trims or [None] * count, range(count)))
        if count > 1 and any(outline.was_traced for outline in outlines):
            raise TypeError(
                "joins cannot be found from traced control points. Build the Geometry outside "
                "jit and vmap, and call its with_control_points inside."
            )
        topology = topology_of(outlines, float(crease_angle), tolerance)
        known = all(known_value(patch.control_points) is not None for patch in patches)
        has_sides = known and topology.d < 3
        handedness = _handedness(topology, orientation is not None) if has_sides else None
        if orientation is None and known:
            orientation = topology.signs.tolist()
        return Body(
            patches=patches,
            unit=None if unit is None else check_unit(unit),
            faces=tuple(range(count)) if faces is None else tuple(map(int, faces)),
            topology=topology,
            given_signs=None if orientation is None else tuple(map(float, orientation)),
            handedness=handedness,
        )

    @property
    def coordinates(self) -> int:
        """How many coordinates a point has."""
        return self.shown.patches[0].control_points.shape[-1]

    @property
    def map(self) -> "Body | None":
        """The flat map in degrees, if this is a region of the Earth."""
        return self.held_map and self.held_map.flat

    @property
    def shown(self) -> "Body":
        """The geometry in the coordinates of users' points and pictures."""
        return self.map or self

    @property
    def shown_unit(self) -> str | None:
        return self.unit if self.map is None else "deg"

    def with_map(self, flat: "Body") -> "Body":
        return dataclasses.replace(self, held_map=_HeldMap(flat))

    def points_at(self, sites: Sites) -> Float[AnyArray, "N D"]:
        """The sites' coordinates as users see them. On the host, this compiles nothing."""
        positions = self.shown.chart().position(sites.parameters, sites.patch)
        return positions[:, : self.coordinates]

    def jet_at(self, sites: Sites, order: int) -> Jet:
        """The same coordinates with their derivatives, from compiled code."""
        return by_rows(_jet, sites, self.shown.chart(), self.coordinates, order)

    def frames_at(self, sites: Sites) -> Frame:
        return by_rows(_frames, sites, self.chart())

    def normals_at(self, sites: Sites) -> Float[Array, "N 3"]:
        return by_rows(_normals, sites, self.chart(), self.signs())

    def area(self) -> Float[Array, ""]:
        return _area(self.chart(), self.topology.fine_nodes)

    def in_own_axes(self, vectors: Float[Array, "N 3 *more"], sites: Sites) -> Array:
        """Vectors in the user's axes, which on the Earth are east and north."""
        if self.map is None:
            return rearranged(vectors, lambda array: array[:, : self.coordinates])
        first = by_rows(_jet, sites, self.chart(), 3, 1).first
        return jnp.einsum(
            "nia,ni...->na...", first / jnp.linalg.norm(first, axis=1)[:, None], vectors
        )

    def distortion(self) -> Float[AnyArray, ""]:
        """The largest ratio of two directions' or patches' stretches, since the body was built."""
        topology = self.topology
        if topology.was_traced or self.is_as_built:
            return np.ones(())
        parameters, patch, weights = topology.coarse_nodes
        by_patch = (patch == np.arange(len(self.patches))[:, None]) * weights

        def lengths(chart: Chart) -> AnyArray:
            tangents: Any = chart.jet(parameters, patch, 1).first

            return by_patch @ (tangents**2).sum(axis=1) ** 0.5

        stretches = lengths(self._chart_without_gradient()) / lengths(topology.chart)
        return stretches.max() / stretches.min()

    @property
    def has_normal(self) -> bool:
        return self.topology.d == 2 or (self.topology.d == 1 and self.coordinates == 2)

    @property
    def near_distance(self) -> float:
        """The distance beyond which a point is no longer taken to lie on the surface."""
        return WARNED_DISTANCE * self.shown.topology.size

    @property
    def is_as_built(self) -> bool:
        """Whether the control points are known to be those that the topology was found from."""
        for patch, outline in zip(self.patches, self.topology.outlines):
            points = known_value(patch.control_points)
            if points is None or not np.array_equal(points, outline.points):
                return False
        return True

    @property
    def _has_weights_as_built(self) -> bool:
        pairs = zip(self.patches, self.topology.outlines)
        return not is_traced(self) and all(np.array_equal(p.weights, o.weights) for p, o in pairs)

    def chart(self) -> Chart:
        points = [patch.control_points for patch in self.patches]
        weights = [patch.weights for patch in self.patches]
        if is_traced(self):
            return _traced_chart(self.topology.splines, points, weights)
        if self.is_as_built and self._has_weights_as_built:
            return self.topology.chart
        return Chart.of(self.topology.splines, points, weights)

    def _chart_without_gradient(self) -> Chart:
        return stop_gradient(self.chart()) if is_traced(self) else self.chart()

    def signs(self) -> Float[AnyArray, " patches"]:
        """Each patch's sign: 1 if the cross product of its tangents points outward, else −1."""
        if not self.has_normal:
            raise ValueError("only surfaces and plane curves have a normal, and so a force")
        topology = self.topology
        if self.given_signs is None:
            chart = self._chart_without_gradient()
            return outward_signs(chart, topology.coarse_nodes, topology.shared_sides)
        signs = np.array(self.given_signs)
        if self.handedness is None or self.is_as_built:
            return signs
        chart = self._chart_without_gradient()
        mirrored = is_mirrored(chart, topology.coarse_nodes, np.array(self.handedness))
        return namespace(mirrored).where(mirrored, -signs, signs)

    def chosen(self, faces: Any) -> Float[np.ndarray, " patches"]:
        """A mask that is 1 for the patches of these faces, or of all, and otherwise 0."""
        wanted = self.faces if faces is None else np.ravel(faces).tolist()
        if not wanted or not set(wanted) <= set(self.faces):
            raise ValueError(
                f"faces is {list(wanted)}, but must be among {listing(self.faces, 50)}"
            )
        return np.isin(self.faces, wanted).astype(float)

    def patches_of(self, faces: Any, shape: tuple[int, ...]) -> Int[AnyArray, " N"]:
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

    def report_torn_joins(self) -> None:
        """Warn if `with_control_points` or an optimiser has pulled joined edges apart."""
        if not is_traced(self) and not self.topology.was_traced and not self.topology_holds():
            warn(
                "the new control points pull joined edges apart, and a field would still be "
                "joined across them. Build a new Geometry to find the joins anew."
            )

    def topology_holds(self) -> Bool[AnyArray, ""]:
        """Whether the seams, poles and joins that the topology lists are this geometry's own."""
        topology = self.topology
        if topology.was_traced:
            points = self.patches[0].control_points
            return namespace(points).logical_not(closure(points).any())
        if self.is_as_built or (not topology.joins and len(self.patches) == 1):
            return np.array(True)
        chart = self._chart_without_gradient()
        holds = validity.joins_hold(topology, chart)
        # A geometry that was built outside the trace has its joined edges in its pytree structure.
        if self.given_signs is None and len(self.patches) > 1:
            holds = holds & validity.creases_hold(topology, chart)
            holds = holds & validity.free_sides_stay_apart(topology, chart)
        return holds


def _handedness(topology: Topology, sides_are_given: bool) -> tuple[float, ...] | None:
    bulge = topology.bulge
    if bulge.flux < LEAST_FLUX or (sides_are_given and bulge.flatness > SHALLOW):
        return None
    return tuple(topology.signs.tolist())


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
