"""What the library's own modules see of a `Geometry`."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import (
    AnyArray,
    Handle,
    as_floats,
    first_index,
    is_traced,
    known_value,
    listing,
    namespace,
    stop_gradient,
)
from .._errors import RowError, warn
from ..runtime.compiling import compiled
from . import validity
from .chart import Chart
from .orientation import is_mirrored, outward_signs
from .patch import Patch, closure
from .topology import Topology

_traced_chart = compiled(Chart.of)


class Body(Handle):
    """Patches, whose numbers may be traced, and their topology on the host.

    Attributes:
        given_signs: Each patch's outward side when the body was built. It is None if the control
            points were traced then, so that the topology came from a stand-in.
        handedness: The signs that pointed away from the body then, by which a mirror image is told.
            It is None for a sheet so flat that bending it through its plane would look the same.
    """

    patches: tuple[Patch, ...]
    unit: str | None = eqx.field(static=True)
    faces: tuple[int, ...] = eqx.field(static=True)
    topology: Topology = eqx.field(static=True)
    given_signs: tuple[float, ...] | None = eqx.field(static=True)
    handedness: tuple[float, ...] | None = eqx.field(static=True)

    @property
    def coordinates(self) -> int:
        """How many coordinates a point has."""
        return self.patches[0].control_points.shape[-1]

    @property
    def has_normal(self) -> bool:
        return self.topology.d == 2 or (self.topology.d == 1 and self.coordinates == 2)

    @property
    def is_as_built(self) -> bool:
        """Whether the control points are known to be those that the topology was found from."""
        for patch, outline in zip(self.patches, self.topology.outlines):
            points = known_value(patch.control_points)
            if points is None or not np.array_equal(points, outline.points):
                return False
        return True

    @property
    def has_weights_as_built(self) -> bool:
        pairs = zip(self.patches, self.topology.outlines)
        return not is_traced(self) and all(np.array_equal(p.weights, o.weights) for p, o in pairs)

    def chart(self) -> Chart:
        points = [patch.control_points for patch in self.patches]
        weights = [patch.weights for patch in self.patches]
        if is_traced(self):
            return _traced_chart(self.topology.splines, points, weights)
        if self.is_as_built and self.has_weights_as_built:
            return self.topology.chart
        return Chart.of(self.topology.splines, points, weights)

    def _chart_without_gradient(self) -> Chart:
        return stop_gradient(self.chart()) if is_traced(self) else self.chart()

    def signs(self) -> Float[AnyArray, " patches"]:
        """1 where the cross product of a patch's tangents points outward, and otherwise −1."""
        if not self.has_normal:
            raise ValueError("only surfaces and plane curves have a normal, and so a force")
        topology = self.topology
        if self.given_signs is None:
            chart = self._chart_without_gradient()
            return outward_signs(chart, topology.coarse_nodes, topology.contacts)
        signs = np.array(self.given_signs)
        if self.handedness is None or self.is_as_built:
            return signs
        chart = self._chart_without_gradient()
        mirrored = is_mirrored(chart, topology.coarse_nodes, np.array(self.handedness))
        return namespace(mirrored).where(mirrored, -signs, signs)

    def chosen(self, faces: Any) -> Float[np.ndarray, " patches"]:
        """1 for the patches of these faces, or of all, and otherwise 0."""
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
        """Control points may have been moved, by `with_control_points` or by an optimiser."""
        if not is_traced(self) and not self.topology.blind and not self.topology_holds():
            warn(
                "the new control points pull joined edges apart, and a field would still be "
                "joined across them. Build a new Geometry to find the joins anew."
            )

    def topology_holds(self) -> Bool[AnyArray, ""]:
        """Whether the seams, poles and joins that the topology lists are this body's own."""
        topology = self.topology
        if topology.blind:
            points = self.patches[0].control_points
            return namespace(points).logical_not(closure(points).any())
        if self.is_as_built or (not topology.joins and len(self.patches) == 1):
            return np.array(True)
        chart = self._chart_without_gradient()
        holds = validity.joins_hold(topology, chart)
        # A body that was built outside the trace has its joined edges in its pytree structure.
        if self.given_signs is None and len(self.patches) > 1:
            holds = holds & validity.creases_hold(topology, chart)
            holds = holds & validity.free_sides_stay_apart(topology, chart)
        return holds
