"""Carry a fit over to another program's mesh: the field at its nodes, and their forces."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import listing
from .._display import html_table
from .._errors import warn
from ..api.fitted import Fit, one_model
from ..geometry.body import WARNED_DISTANCE, Body
from ..geometry.locating import LEAST_EXTENT, REFUSED_DISTANCE, place, unit_hint
from ..geometry.sites import Sites
from ..geometry.skins import ON_SURFACE, foot_points_facing
from ..io.decks.loaded_decks import NodalResults
from ..io.element_faces import Skin, quadrature_of, skin_of
from ..io.elements import ABSENT, ElementMesh
from ..io.files import PathLike
from ..io.table_units import parse_unit
from ..model.checks import check_total
from ..posterior.estimates import checked_level
from ..posterior.fitted import FittedModel
from ..posterior.formatting import field_table
from ..posterior.predictions import query_at
from .facet_matching import FacetMatches, match_facets, past_edge, unit_vectors
from .loads import check_is_pressure, newtons_per_unit
from .mesh_outputs import Destination

SAME_AREA = 0.03  # A mesh whose area is further from the fit's covers another surface.
# Coarse facets get more Gauss points each way, up to about this many points in all.
GAUSS_ORDERS = (3, 8)
GAUSS_POINTS = 100_000
PAST_EDGE = 0.02  # of a facet's size: a point so far beyond the surface's edge has no pressure


@dataclasses.dataclass(frozen=True)
class Transfer:
    """What `transfer` found at a mesh's nodes, in the mesh's own order.

    Attributes:
        points: The nodes' global coordinates.
        labels: Their numbers, as text, after any instance's name.
        value: The field, or NaN at a node that is not on the surface.
        std: Its standard error.
        low: The lower end of its interval.
        high: The upper end.
        inside: Whether each node lies inside a solid.
        forces: The nodal forces in the global axes, or None if they were not asked for.

    Examples:
        >>> grid = igs.Sites(np.indices((9, 2)).reshape(2, -1).T / [8, 1])
        >>> cells = 2 * np.arange(8)[:, None] + [0, 2, 3, 1]
        >>> found = igs.transfer(fit, (shell.position(grid), cells), forces=True)
        >>> print(found.forces.sum(axis=0)[:2].round(1))
        [-3.3 -2.7]
    """

    points: Float[np.ndarray, "nodes 3"]
    labels: list[str]
    value: Float[np.ndarray, " nodes"]
    std: Float[np.ndarray, " nodes"]
    low: Float[np.ndarray, " nodes"]
    high: Float[np.ndarray, " nodes"]
    inside: Bool[np.ndarray, " nodes"]
    forces: Float[np.ndarray, "nodes 3"] | None

    def __repr__(self) -> str:
        known = self.value[np.isfinite(self.value)]
        extent = f", field from {known.min():.4g} to {known.max():.4g}" if len(known) else ""
        force = "" if self.force is None else f", force {np.array2string(self.force, precision=4)}"
        return f"Transfer({len(known)} of {len(self.value)} nodes{extent}{force})"

    def _repr_html_(self) -> str:
        table = field_table("Node", self.labels, self.points, self.value, self.std)
        return html_table(table, repr(self))

    @property
    def force(self) -> Float[np.ndarray, " 3"] | None:
        """The sum of the nodal forces."""
        return None if self.forces is None else self.forces.sum(axis=0)

    @property
    def moment(self) -> Float[np.ndarray, " 3"] | None:
        """Their moment about the origin, with lengths in the geometry's unit."""
        return None if self.forces is None else np.cross(self.points, self.forces).sum(axis=0)


class _MeshOnSurface(NamedTuple):
    """Where a mesh meets a geometry."""

    covered: Bool[np.ndarray, " nodes"]
    inside: Bool[np.ndarray, " nodes"]
    sites: Sites  # of the covered nodes
    skin: Skin
    matches: FacetMatches | None  # None if the mesh has no facets


def _check_unit(body: Body, points: np.ndarray, is_near: np.ndarray) -> None:
    size = body.topology.size
    if is_near.mean() < 0.5 or np.linalg.norm(np.ptp(points, axis=0)) < LEAST_EXTENT * size:
        sample = points[:: max(1, len(points) // 50)]
        if hint := unit_hint(body, sample, size, share=0.5):
            raise ValueError(f"the mesh does not lie on the surface. {hint}")


def _locate_mesh(body: Body, mesh: ElementMesh, max_distance: float | None) -> _MeshOnSurface:
    points = mesh.points
    size = body.topology.size
    limit, depth = (
        (WARNED_DISTANCE * size, REFUSED_DISTANCE * size)
        if max_distance is None
        else (max_distance,) * 2
    )
    blocks = [block.split() for block in mesh.blocks] if body.topology.d == 2 else []
    skin = skin_of(blocks, points)
    every = np.arange(len(points))
    solids = [block.nodes.ravel() for block in blocks if block.shape and block.shape.is_solid]
    inside = np.isin(every, np.concatenate([[], *solids])) & ~np.isin(every, skin.nodes)
    sites = jax.device_get(place(body, points[~inside], max_distance=np.inf).sites)
    distance = np.full(len(points), np.inf)
    distance[~inside] = sites.distance
    _check_unit(body, points[~inside], distance[~inside] <= limit)
    parameters = np.zeros((len(points), body.topology.d))
    patch = np.zeros(len(points), int)
    parameters[~inside], patch[~inside] = sites.parameters, sites.patch
    rounding = ON_SURFACE * size + (body.topology.mesh_distance or 0.0)
    covered = distance <= (rounding if len(skin.nodes) else limit)
    matches = match_facets(body, points, skin, limit, depth) if len(skin.nodes) else None
    if matches is not None and len(matches.facet):
        # A node takes the skin of one of its facets. The first is the one that the facet faces.
        nodes, first = np.unique(skin.nodes[matches.facet], return_index=True)
        nodes, first = nodes[nodes != ABSENT], first[nodes != ABSENT]
        feet = foot_points_facing(body, points[nodes], matches.normal[first // skin.nodes.shape[1]])
        covered[nodes] |= np.linalg.norm(past_edge(points[nodes], feet), axis=1) <= limit
        parameters[nodes], patch[nodes] = feet.sites.parameters, feet.sites.patch
    if not covered.any():
        raise ValueError(
            f"no part of the mesh lies on the surface: its nearest node is {distance.min():.4g} "
            f"{body.unit or 'units'} off. Check its unit and position, or raise max_distance "
            "(--max-distance)."
        )
    return _MeshOnSurface(covered, inside, Sites(parameters, patch)[covered], skin, matches)


def _nodal_forces(
    model: FittedModel, mesh: ElementMesh, located: _MeshOnSurface
) -> Float[np.ndarray, "nodes 3"]:
    """Consistent forces: the integral of −f n times each node's own shape function."""
    body = model.problem.body
    matches = located.matches
    blocks = [block.split() for block in mesh.blocks]
    if unknown := {block.kind for block in blocks if block.has_area and block.shape is None}:
        raise ValueError(f"cells of kind {listing(sorted(unknown))} cannot be given nodal forces")
    if matches is None or not len(matches.facet):
        raise ValueError("nodal forces need cells that lie on the surface")
    facets = located.skin.only(matches.facet)
    order = int(np.clip(np.sqrt(GAUSS_POINTS / len(facets.nodes)), *GAUSS_ORDERS))
    rule = quadrature_of(facets, mesh.points, order)
    areas = rule.areas * matches.side[:, None, None]
    positions = rule.positions.reshape(-1, 3)
    feet = foot_points_facing(body, positions, unit_vectors(areas).reshape(-1, 3))
    pressure = np.asarray(model.values_at(query_at(model, feet.sites))).reshape(len(areas), -1)
    beyond = np.linalg.norm(past_edge(positions, feet), axis=1) + 0 * feet.distance
    sizes = np.linalg.norm(np.ptp(mesh.points[facets.corners], axis=1), axis=1)
    is_loaded = beyond.reshape(pressure.shape) <= PAST_EDGE * sizes[:, None]
    if (is_lost := is_loaded & np.isnan(pressure)).any():
        patches = np.unique(np.asarray(feet.sites.patch)[is_lost.ravel()])
        check_total(model.problem, np.take(body.faces, patches))
    share = np.linalg.norm(areas[is_loaded], axis=1).sum() / body.topology.areas.sum()
    if abs(share - 1) > SAME_AREA:
        warn(f"the mesh's loaded area is {share:.0%} of the fitted surface's")
    tractions = -np.where(is_loaded, pressure, 0)[..., None] * areas
    forces = np.zeros_like(mesh.points)
    np.add.at(forces, facets.nodes, rule.shapes.swapaxes(1, 2) @ tractions)
    return forces


def transfer(
    fit: Fit,
    mesh: Any,
    out: PathLike | None = None,
    *,
    forces: bool = False,
    dynamic_pressure: float | None = None,
    solver: str | None = None,
    name: str = "field",
    unit: str = "",
    level: float = 0.95,
    scale: str = "response",
    max_distance: float | None = None,
) -> Transfer:
    """The field at the nodes of a mesh or a deck, and the nodal forces of its pressure.

    Args:
        fit: One fit.
        mesh: A file, or a mesh as `to_geometry` takes it, in the geometry's unit.
        out: A file to write the mesh to, with the results: `.vtu`, `.csv`, `.inp` or `.bdf`.
        forces: Whether to find nodal forces.
        dynamic_pressure: In pascals. It gives the nodal forces of pressure coefficients in newtons.
        solver: "calculix" for an `.inp` that CalculiX runs. Otherwise it is for Abaqus.
        name: The field's, in a `.vtu` or `.csv` file.
        unit: The readings', such as "kPa", if they are pressures and not coefficients.
        level: The intervals' level.
        scale: With a family, "response" or "link".
        max_distance: How far off the surface the mesh may lie. The default is 1% of the
            geometry's size, and 5% for a shell between two skins.

    Examples:
        >>> nodes = [[1, 0, 0], [0, 1, 0], [0, 1, 2], [1, 0, 2]]
        >>> print(igs.transfer(fit, (nodes, [[0, 1, 2, 3]])).value.round().astype(int))
        [1 0 2 3]
    """
    model = one_model(fit, "transfer")
    checked_level(level)
    body = model.problem.body
    forces = forces or dynamic_pressure is not None
    if forces:
        check_is_pressure(model.family)
        if body.topology.d != 2 or body.map is not None:
            raise ValueError("nodal forces need a fit on a surface whose coordinates are lengths")
        if (known := parse_unit(unit)) is not None and known.kind not in ("pressure", "ratio"):
            raise ValueError(f"nodal forces need pressures, but the readings are in {unit}")
    factor = 1.0 if dynamic_pressure is None else newtons_per_unit(body, dynamic_pressure, unit)
    out = None if out is None else Path(out)
    destination = Destination.of(mesh, out, solver)
    if out is not None and out.exists() and any(map(out.samefile, destination.inputs)):
        raise ValueError(f"the output {out} would overwrite an input. Choose another name.")
    elements = destination.mesh
    try:
        located = _locate_mesh(body.shown, elements, max_distance)
        nodal = factor * _nodal_forces(model, elements, located) if forces else None
    except ValueError as error:
        place = "".join(f"{path}: " for path in destination.inputs[:1])
        raise ValueError(f"{place}{error}") from None
    columns = np.full((4, len(elements.points)), np.nan)
    columns[:, located.covered] = [
        fit.predict(located.sites, scale=scale),
        fit.std(located.sites, scale=scale),
        *fit.interval(located.sites, level, scale=scale),
    ]
    value, std, low, high = columns
    if out is not None:
        destination.write(out, name, NodalResults(value, std, nodal), (low, high))
    return Transfer(
        elements.points, destination.labels, value, std, low, high, located.inside, nodal
    )
