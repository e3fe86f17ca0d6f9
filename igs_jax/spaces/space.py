"""The space that a field lives in."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import HashableModule, as_floats, is_traced
from ..geometry.body import Body
from ..geometry.geometry import Geometry, as_geometry
from ..geometry.locating import place, place_inside
from ..geometry.nurbs import Nurbs
from ..geometry.patch import per_direction
from ..geometry.sites import Sites
from ..geometry.topology import Topology
from ..penalties.adaptive import TYPICAL_LENGTH, trend_of
from ..penalties.base import Penalty
from ..penalties.plates import ThinPlate
from ..runtime.compiling import compiled, compiled_for_single
from ..runtime.padding import by_rows
from ..solvers.base import dense_matrix
from . import knots as choice
from .assembly import assemble
from .basis import Basis
from .design import Design, field_gradients
from .knot_density import towards_readings
from .layout import Layout
from .tables import Quadrature

MAX_FUNCTIONS = 500_000
MAX_DEGREE = 10
# The share of the area in tight turns, on a body with a leading edge. A thin pipe has more.
LEAST_TIGHT, MOST_TIGHT = 0.005, 0.15


def size_for(body: Body, count: int) -> int:
    """The number of functions for `count` readings.

    It moves in steps, so a few rows more change nothing.
    """
    count = 2 ** round(np.log2(max(count, 1)))
    total = {
        1: np.clip(count, 32, 256),
        2: np.clip(48 * np.sqrt(count), 256, 2400),
        3: np.clip(count, 512, 2200),
    }
    return int(total[body.topology.d]) + 12 * (len(body.patches) - 1)


class Space(HashableModule):
    """The basis of a field: splines on every patch, joined across edges, seams and C0 knots.

    Args:
        geometry: A `Geometry` or a lone `Nurbs`.
        degree: The splines' degree, for all directions or for each; at least 2. The default is 3.
        size: A tuple gives the number of functions in each direction. On one patch this is the
            paper's k-refined NURBS space, as long as the patch's own degree and knots fit in it. An
            integer is a total to aim for, shared out so that knots crowd where the surface turns.
        knots: The interior knots themselves: a list for each direction, or None for a direction
            that `size` decides. With several patches, give a mapping from the patch to such lists.
        points: Readings' places. Half of the knots then go to where these are dense.

    Examples:
        >>> igs.Space(shell, degree=3, size=(9, 9)).dim
        81
    """

    geometry: Geometry
    _layout: Layout = eqx.field(static=True)
    # Whether the knots were placed for the geometry as it was built, which has since been moved.
    _may_misfit: bool = eqx.field(static=True)

    def __init__(
        self,
        geometry: Geometry | Nurbs,
        degree: Any = None,
        size: Any = None,
        *,
        knots: Any = None,
        points: Any = None,
        _layout: Layout | None = None,
    ) -> None:
        self.geometry = as_geometry(geometry)
        self._layout = _layout or _layout_for(self.geometry._body, degree, size, knots, points)
        is_shared_out = _layout is None and knots is None and not np.ndim(size)
        self._may_misfit = is_shared_out and not self.geometry._body.is_as_built

    def __repr__(self) -> str:
        degrees = " x ".join(map(str, self.degrees))
        return f"Space({self.dim} functions of degree {degrees} on {self.geometry!r})"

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
        finer = _checked_layout(layout.topology, layout.degrees, chosen, layout.rational)
        return space_with_layout(self.geometry, finer)

    def with_control_points(self, control_points: Any, weights: Any = None) -> "Space":
        """The same basis on a moved geometry. See `Geometry.with_control_points`."""
        moved = self.geometry.with_control_points(control_points, weights)
        return space_with_layout(moved, self._layout)

    def design_matrix(self, points: Any, derivative: int = 0) -> Float[Array, "... dim"]:
        """Ψ, dense: the value of every basis function at each point, or at each of `Sites`.

        With `derivative=1` it holds their surface gradients, as (M, D, dim).
        """
        if derivative not in (0, 1):
            raise ValueError(f"derivative is {derivative!r}, but must be 0 or 1")
        placed, basis = place_inside(self.geometry._body, points), self._basis()
        if not derivative:
            return placed.restore(by_rows(_design_matrix, placed.sites, basis))
        in_space = by_rows(_gradient_matrix, placed.sites, basis)
        return placed.restore(self.geometry._body.in_own_axes(in_space, placed.sites))

    def penalty_matrix(self, penalty: Penalty | None = None) -> Float[Array, "dim dim"]:
        """R, dense and with the terms that join patches: a field's penalty is cᵀRc.

        The default penalty is `fit`'s. For a penalty with a forcing, R is the quadratic part.
        """
        penalty = as_penalty(penalty, self.geometry._body)
        quadrature = Quadrature.of(self._layout, (), trend_of(penalty) is not None)
        return _penalty_matrix(self._basis(), quadrature, penalty)

    def _basis(self) -> Basis:
        return self._layout.basis_on(self.geometry._body)


@compiled_for_single
def _design_matrix(sites: Sites, basis: Basis) -> Float[Array, "N dim"]:
    return Design(basis, sites).dense()


@compiled
def _gradient_matrix(sites: Sites, basis: Basis) -> Float[Array, "N 3 dim"]:
    def at_site(site: Sites) -> Float[Array, "3 dim"]:
        """The gradient is linear in the coefficients, so its Jacobian is the matrix."""
        one = jax.tree.map(lambda leaf: leaf[None], site)
        jacobian = jax.jacrev(lambda c: field_gradients(one, basis, c)[0])
        return jacobian(jnp.zeros(basis.dim))

    return jax.vmap(at_site)(sites)


@compiled
def _penalty_matrix(
    basis: Basis, quadrature: Quadrature, penalty: Penalty
) -> Float[Array, "dim dim"]:
    matrix = assemble(basis, quadrature, penalty)
    return matrix.less_trend(dense_matrix(matrix.blocks, basis.dim), np.ones(basis.dim, bool))


def default_curvature_length(body: Body) -> Any:
    """The length is 0, unless an edge is so tightly rounded that a plain plate fails there."""
    topology = body.topology
    if not body.has_normal or not LEAST_TIGHT < topology.tight_share < MOST_TIGHT:
        return 0.0
    area = body.area() if is_traced(body) else topology.areas.sum()
    return TYPICAL_LENGTH * area ** (1 / topology.d)


def as_penalty(penalty: Any, body: Body) -> Penalty:
    if penalty is not None and not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be a Penalty, such as igs.ThinPlate(), not {penalty!r}")
    return ThinPlate(default_curvature_length(body)) if penalty is None else penalty


def space_for_tuning(
    geometry: Geometry, count: int, sites: Sites | None, degree: Any = None, size: int | None = None
) -> Space:
    """The space of an `AdaptivePlate` for `count` readings, at `sites` if those are known."""
    body = geometry._body
    size = size_for(body, count) if size is None else size
    topology = body.topology
    if sites is None or topology.was_traced:
        return Space(geometry, degree, size)
    degrees, _ = _checked_resolution(body, degree, size)
    spacings = towards_readings(choice.spacings_of(topology, degrees), topology, sites)
    knots = _knots_from(spacings, topology, size)
    return space_with_layout(geometry, _checked_layout(topology, degrees, knots, rational=False))


def space_with_layout(geometry: Geometry, layout: Layout) -> Space:
    return Space(geometry, _layout=layout)


def _checked_resolution(
    body: Body, degree: Any, size: Any
) -> tuple[tuple[int, ...], int | tuple[int, ...]]:
    """The degrees, and the size as a total or for each direction."""
    topology = body.topology
    degrees = per_direction(3 if degree is None else degree, topology.d, "degree")
    if not all(2 <= each <= MAX_DEGREE for each in degrees):
        raise ValueError(
            f"degree is {degree}, but must be from 2 to {MAX_DEGREE}: the penalty needs curvature"
        )
    size = size_for(body, 256) if size is None else size
    if np.ndim(size):
        size = per_direction(size, topology.d, "size")
        too_small = any(count <= each for count, each in zip(size, degrees))
        total = np.prod(np.array(size, float)) * len(body.patches)
    else:
        size = total = per_direction(size, 1, "size")[0]
        too_small = size <= max(degrees)
    if too_small:
        raise ValueError(
            f"size is {size}, but degree {degrees} needs more than that many functions a direction"
        )
    _check_count(total)
    return degrees, size


def _layout_for(body: Body, degree: Any, size: Any, knots: Any, points: Any) -> Layout:
    topology = body.topology
    degrees, size = _checked_resolution(body, degree, size)
    if knots is None and points is None:
        return _standard_layout(topology, topology.content, degrees, size)
    sites = None if points is None else place(body, points).sites
    if is_traced(sites):
        raise TypeError("knots cannot follow traced points: build the Space outside the transform")
    chosen, _ = _choose(topology, degrees, size, sites)
    for patch, axis, extra in _listed(knots, topology):
        degree = degrees[axis]
        required = choice.required_knots(topology.profiles[patch][axis], topology, degree)
        extra = extra[~np.isin(extra, required.vector[degree + 1 : -degree - 1])]
        chosen[patch][axis] = required.plus(extra, degree, f"patch {patch}, direction {axis}")
    return _checked_layout(topology, degrees, chosen, rational=False)


def _check_count(count: Any) -> None:
    if count > MAX_FUNCTIONS:
        raise ValueError(
            f"the basis would have {count:,.0f} functions, over the limit of "
            f"{MAX_FUNCTIONS:,}: lower size"
        )


def _listed(knots: Any, topology: Topology) -> list[tuple[int, int, np.ndarray]]:
    """A user's knots as (patch, direction, knots)."""
    if knots is not None and not isinstance(knots, Mapping):
        if len(topology.outlines) > 1:
            raise ValueError(
                "with several patches, knots must be a mapping such as {0: [u_knots, v_knots]}"
            )
        knots = {0: knots}
    listed = []
    for patch, row in (knots or {}).items():
        if patch not in range(len(topology.outlines)):
            raise ValueError(
                f"knots names patch {patch!r}, but there are only {len(topology.outlines)}"
            )
        row = [row] if topology.d == 1 and (len(row) == 0 or np.ndim(row[0]) == 0) else row
        if len(row) != topology.d:
            raise ValueError(
                f"knots of patch {patch} needs {topology.d} lists, one a direction, not {len(row)}"
            )
        listed += [
            (patch, k, as_floats(each, "knots").ravel())
            for k, each in enumerate(row)
            if each is not None
        ]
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
    return _knots_from(spacings, topology, size), False


def _knots_from(
    spacings: list[list[choice.Spacing]], topology: Topology, size: int | tuple[int, ...]
) -> list[list[choice.Knots]]:
    sizes = (
        [size] * len(spacings)
        if isinstance(size, tuple)
        else choice.shared_sizes(topology, spacings, size)
    )
    chosen = []
    for patch, (directions, counts, region) in enumerate(zip(spacings, sizes, topology.regions)):
        for axis, (spacing, count) in enumerate(zip(directions, counts)):
            if count < (least := spacing.required.size(spacing.degree)):
                raise ValueError(
                    f"the kinks of patch {patch} need a size of {least} in direction {axis}, "
                    f"not {count}"
                )
        row = [spacing.knots(count) for spacing, count in zip(directions, counts)]
        chosen.append(row if region is None else choice.across_gaps(row, region))
    return chosen


def _checked_layout(
    topology: Topology,
    degrees: tuple[int, ...],
    knots: Sequence[Sequence[choice.Knots]],
    rational: bool,
) -> Layout:
    _check_count(
        sum(np.prod([float(each.size(p)) for each, p in zip(row, degrees)]) for row in knots)
    )
    return Layout(topology, degrees, knots, rational)


@functools.lru_cache(maxsize=8)
def _standard_layout(
    topology: Topology, content: str, degrees: tuple[int, ...], size: Any
) -> Layout:
    return _checked_layout(topology, degrees, *_choose(topology, degrees, size, None))
