"""The space that a field lives in."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from .._arrays import Handle, as_floats, is_traced
from ..geometry.model import Geometry, as_geometry
from ..geometry.nurbs import Nurbs, per_direction
from ..geometry.placing import place
from ..geometry.topology import Topology
from . import knots as choice
from .basis import Basis
from .layout import Layout

MAX_FUNCTIONS, MAX_DEGREE = 500_000, 10


def size_for(geometry: Geometry, count: int) -> int:
    """The number of functions for `count` readings. It moves in steps, so a few rows more change nothing."""
    count = 2 ** round(np.log2(max(count, 1)))
    total = {1: np.clip(count, 32, 256), 2: np.clip(48 * np.sqrt(count), 256, 2400), 3: np.clip(count, 512, 2200)}
    return int(total[geometry._topology.d]) + 12 * (len(geometry.patches) - 1)


class Space(Handle):
    """The basis of a field: splines on every patch, joined across edges, seams and C0 knots.

    Args:
        geometry: A `Geometry` or a lone `Nurbs`.
        degree: The splines' degree, for all directions or for each; at least 2. The default is 3.
        size: A tuple gives the number of functions in each direction. On one patch this is the paper's
            k-refined NURBS space, as long as the patch's own degree and knots fit in it. An integer is a
            total to aim for, shared out so that knots crowd where the surface turns.
        knots: The interior knots themselves: a list for each direction, or None for a direction that `size`
            decides. With several patches, give a mapping from the patch to such lists.
        points: Readings' places. Half of the knots then go to where these are dense.
    """

    geometry: Geometry
    _layout: Layout = eqx.field(static=True, repr=False)

    def __init__(
        self, geometry: Geometry | Nurbs, degree: Any = None, size: Any = None, *, knots: Any = None, points: Any = None
    ) -> None:
        self.geometry = geometry = as_geometry(geometry)
        topology = geometry._topology
        degrees = per_direction(3 if degree is None else degree, topology.d, "degree")
        if not all(2 <= each <= MAX_DEGREE for each in degrees):
            raise ValueError(f"degree is {degree}, but must be from 2 to {MAX_DEGREE}: the penalty needs curvature")
        size = size_for(geometry, 256) if size is None else size
        size = per_direction(size, topology.d, "size") if np.ndim(size) else per_direction(size, 1, "size")[0]
        if np.any(np.array(size) <= (degrees if isinstance(size, tuple) else max(degrees))):
            raise ValueError(f"size is {size}, but degree {degrees} needs more than that many functions a direction")
        _check_count(np.prod(np.array(size, float)) * (len(geometry.patches) if isinstance(size, tuple) else 1))
        if knots is None and points is None:
            self._layout = _standard_layout(topology, topology.content, degrees, size)
            return
        sites = None if points is None else place(geometry, points).sites
        if is_traced(sites):
            raise TypeError("knots cannot follow traced points: build the Space outside the transform")
        chosen, _ = _choose(topology, degrees, size, sites)
        for patch, axis, extra in _listed(knots, topology):
            required = choice.required_knots(topology.profiles[patch][axis], topology, degrees[axis])
            extra = extra[~np.isin(extra, required.vector[degrees[axis] + 1 : -degrees[axis] - 1])]
            chosen[patch][axis] = required.plus(extra, degrees[axis], f"patch {patch}, direction {axis}")
        self._layout = _checked_layout(topology, degrees, chosen, rational=False)

    @property
    def dim(self) -> int:
        """The number of basis functions."""
        return self._layout.dim

    @property
    def degrees(self) -> tuple[int, ...]:
        """The degree in each direction."""
        return self._layout.degrees

    @property
    def knots(self) -> list[list[np.ndarray]]:
        """The clamped knot vector of each direction of each patch."""
        return [[each.vector.copy() for each in row] for row in self._layout.knots]

    def refine(self, knots: Any) -> "Space":
        """This space with more knots, given as for the constructor. It contains the present one."""
        layout = self._layout
        chosen = [list(row) for row in layout.knots]
        for patch, axis, extra in _listed(knots, layout.topology):
            name = f"patch {patch}, direction {axis}"
            chosen[patch][axis] = chosen[patch][axis].plus(extra, layout.degrees[axis], name)
        return Space._of(self.geometry, _checked_layout(layout.topology, layout.degrees, chosen, layout.rational))

    def with_control_points(self, control_points: Any, weights: Any = None) -> "Space":
        """The same basis on a moved geometry. See `Geometry.with_control_points`."""
        return Space._of(self.geometry.with_control_points(control_points, weights), self._layout)

    @staticmethod
    def _of(geometry: Geometry, layout: Layout) -> "Space":
        space = object.__new__(Space)
        object.__setattr__(space, "geometry", geometry)
        object.__setattr__(space, "_layout", layout)
        return space

    def _basis(self) -> Basis:
        weights = self.geometry.patches[0].weights
        return self._layout.basis(self.geometry._chart(), weights if is_traced(weights) else np.asarray(weights))


def _check_count(count: Any) -> None:
    if count > MAX_FUNCTIONS:
        raise ValueError(
            f"the basis would have {count:,.0f} functions, over the limit of {MAX_FUNCTIONS:,}: lower size"
        )


def _listed(knots: Any, topology: Topology) -> list[tuple[int, int, np.ndarray]]:
    """A user's knots as (patch, direction, knots)."""
    if knots is not None and not isinstance(knots, Mapping):
        if len(topology.outlines) > 1:
            raise ValueError("with several patches, knots must be a mapping such as {0: [u_knots, v_knots]}")
        knots = {0: knots}
    listed = []
    for patch, row in (knots or {}).items():
        if patch not in range(len(topology.outlines)):
            raise ValueError(f"knots names patch {patch!r}, but there are only {len(topology.outlines)}")
        row = [row] if topology.d == 1 and (len(row) == 0 or np.ndim(row[0]) == 0) else row
        if len(row) != topology.d:
            raise ValueError(f"knots of patch {patch} needs {topology.d} lists, one a direction, not {len(row)}")
        listed += [(patch, k, as_floats(each, "knots").ravel()) for k, each in enumerate(row) if each is not None]
    return listed


def _choose(
    topology: Topology, degrees: tuple[int, ...], size: Any, sites: Any
) -> tuple[list[list[choice.Knots]], bool]:
    """Every patch's knots, and whether they refine a lone patch's own."""
    lone = isinstance(size, tuple) and len(topology.outlines) == 1 and sites is None
    if lone and (nested := choice.nested_knots(topology, degrees, size)):
        return [nested], True
    spacings = choice.spacings_of(topology, degrees)
    if sites is not None:
        spacings = choice.following(spacings, np.asarray(sites.parameters), np.asarray(sites.patch))
    sizes = [size] * len(spacings) if isinstance(size, tuple) else choice.shared_sizes(topology, spacings, size)
    chosen = []
    for patch, (directions, counts, region) in enumerate(zip(spacings, sizes, topology.regions)):
        for axis, (spacing, count) in enumerate(zip(directions, counts)):
            if count < (least := spacing.required.size(degrees[axis])):
                raise ValueError(f"the kinks of patch {patch} need a size of {least} in direction {axis}, not {count}")
        row = [spacing.knots(count) for spacing, count in zip(directions, counts)]
        chosen.append(row if region is None else choice.across_gaps(row, region))
    return chosen, False


def _checked_layout(
    topology: Topology, degrees: tuple[int, ...], knots: Sequence[Sequence[choice.Knots]], rational: bool
) -> Layout:
    _check_count(sum(np.prod([float(each.size(p)) for each, p in zip(row, degrees)]) for row in knots))
    return Layout(topology, degrees, knots, rational)


@functools.lru_cache(maxsize=8)
def _standard_layout(topology: Topology, content: str, degrees: tuple[int, ...], size: Any) -> Layout:
    return _checked_layout(topology, degrees, *_choose(topology, degrees, size, None))
