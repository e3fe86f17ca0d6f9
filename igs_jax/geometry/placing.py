"""Turn a user's points, in space or as parameters, into checked sites."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._arrays import Tensor, as_floats, first_index, is_traced, namespace
from . import trims
from .projection import closest
from .sites import Sites

if TYPE_CHECKING:
    from .model import Geometry

FAR, NEAR = 0.05, 0.01  # of the geometry's size: an error, and a warning
SCALES = {
    1000.0: "m and the geometry in mm", 1e-3: "mm and the geometry in m",
    25.4: "inches and the geometry in mm", 1 / 25.4: "mm and the geometry in inches",
    1 / 0.0254: "m and the geometry in inches", 0.0254: "inches and the geometry in m",
    10.0: "cm and the geometry in mm", 0.1: "mm and the geometry in cm",
    100.0: "m and the geometry in cm", 0.01: "cm and the geometry in m",
    304.8: "feet and the geometry in mm", 0.3048: "feet and the geometry in m",
    12.0: "feet and the geometry in inches", 1 / 0.3048: "m and the geometry in feet",
}  # fmt: skip


class Placed(NamedTuple):
    sites: Sites  # flat
    shape: tuple[int, ...]  # the leading axes that the user gave
    valid: Tensor  # (N,) Under a transform nothing can be raised, so this marks the bad rows.

    def restore(self, results: Any) -> Any:
        """Give row-wise results the user's leading axes, and NaN in the rows that could not be placed."""

        def restore(rows: Tensor) -> Tensor:
            if is_traced(self.valid):
                rows = jnp.where(self.valid.reshape(-1, *(1,) * (rows.ndim - 1)), rows, jnp.nan)
            return rows if len(self.shape) == 1 else rows.reshape(self.shape + rows.shape[1:])

        return jax.tree.map(restore, results)

    def shaped(self) -> Sites:
        return jax.tree.map(lambda rows: rows.reshape(self.shape + rows.shape[1:]), self.sites)


def place(
    geometry: "Geometry", points: Any, used: Tensor = None, max_distance: float | None = None, mesh: Mesh | None = None
) -> Placed:
    """Rows that `used` leaves out are not checked."""
    if isinstance(points, Sites):
        return _given(geometry, points, used)
    points, width = as_floats(points, "points"), geometry._coordinates
    if width == 1 and (points.ndim == 0 or (points.ndim == 1 and len(points) > 1)):
        points = points[..., None]
    if points.ndim == 0 or points.shape[-1] not in (width, 3) or points.size == 0:
        raise ValueError(
            f"points has shape {points.shape}, but coordinates in space must be (N, {width}) with N > 0. "
            "Give parameters as Sites(parameters)."
        )
    shape, xp = points.shape[:-1], namespace(points)
    points = xp.pad(points.reshape(-1, points.shape[-1]), ((0, 0), (0, 3 - points.shape[-1])))
    used = _used(used, len(points))
    if not is_traced(points, used) and (lost := used & ~np.isfinite(points).all(axis=1)).any():
        raise ValueError(f"the point at index {first_index(lost)} is not finite: {points[lost][0].tolist()}")
    chart, topology = geometry._chart(), geometry._topology
    parameters, patch, distance = closest(chart, topology.tiles, points, mesh)
    sites = Sites(parameters, patch, distance)
    size = chart.diagonal if topology.blind else topology.size * chart.diagonal / topology.chart.diagonal
    limit = FAR * size if max_distance is None else max_distance
    if is_traced(sites, used, limit):
        return Placed(sites, shape, distance <= limit)
    distance = np.asarray(distance)
    if limit < np.inf and used.any():
        _check_distances(geometry, points, np.where(used, distance, 0), used, limit, max_distance is None)
    return Placed(sites, shape, distance <= limit)


def _used(used: Tensor, count: int) -> Tensor:
    if used is not None and used.shape != (count,):
        raise ValueError(f"there are {count} points, but the values or weights have shape {used.shape}")
    return np.ones(count, bool) if used is None else used


def _given(geometry: "Geometry", sites: Sites, used: Tensor) -> Placed:
    topology, parameters = geometry._topology, sites.parameters
    if topology.d == 1 and parameters.ndim == 1 and (len(parameters) > 1 or sites.patch.ndim):
        parameters = parameters[:, None]
    if parameters.shape[-1] != topology.d or parameters.size == 0:
        raise ValueError(f"the sites' parameters have shape {parameters.shape}, but must be (N, {topology.d})")
    shape, traced = parameters.shape[:-1], is_traced(sites, used)
    xp: Any = jnp if traced else np
    parameters = xp.asarray(parameters).reshape(-1, topology.d)
    patch = xp.broadcast_to(xp.asarray(sites.patch), shape).reshape(-1)
    used, count = _used(used, len(patch)), len(topology.domains)
    exists = (patch >= 0) & (patch < count)
    domain = topology.domains[0] if count == 1 else xp.take(topology.domains, patch, axis=0, mode="clip")
    low, high = domain[..., 0], domain[..., 1]
    slack = 1e-4 * (high - low)  # Room for rounding, and for finite differences at an edge.
    within = (parameters >= low - slack) & (parameters <= high + slack)
    valid = exists
    for column in within.T:
        valid = valid & column
    if not traced:
        if (used & ~exists).any():
            index = first_index(used & ~exists)
            raise ValueError(f"the site at index {index} is on patch {patch[index]}, but there are only {count}")
        if (used & ~valid).any():
            index = first_index(used & ~valid)
            raise ValueError(
                f"the site at index {index} has parameters {parameters[index].tolist()}, outside the range "
                f"{topology.domains[patch[index]].tolist()} of patch {patch[index]}"
            )
    if traced or not valid.all():
        parameters = xp.where(valid[:, None], parameters, (low + high) / 2)
        patch = xp.clip(patch, 0, count - 1)
    distance = None if sites.distance is None else sites.distance.reshape(-1)
    return Placed(Sites(parameters, patch, distance), shape, valid)


def check_trims(geometry: "Geometry", sites: Sites, used: Tensor = None) -> None:
    """A field has no value where a trim has cut the face away."""
    topology = geometry._topology
    if is_traced(sites, used) or sites.distance is not None:
        return
    for patch, region in enumerate(topology.regions):
        if region is not None:
            rows = np.flatnonzero((sites.patch == patch) & _used(used, len(sites)))
            kept = trims.inside(region, np.asarray(sites.parameters)[rows], topology.domains[patch], 1e-3)
            if not kept.all():
                raise ValueError(f"the site at index {rows[~kept][0]} lies outside the trim of patch {patch}")


def _check_distances(
    geometry: "Geometry", points: np.ndarray, distance: np.ndarray, used: np.ndarray, limit: float, default: bool
) -> None:
    worst, far = int(distance.argmax()), distance > limit
    sample = points[used][:: max(1, int(used.sum()) // 50)]
    spread = float(np.linalg.norm(np.ptp(sample, axis=0)))
    # Points in too large a unit huddle at the origin, which may well lie on the surface.
    huddled = default and len(sample) > 3 and 0 < spread < 2.5 * limit and distance[worst] > 0.02 * spread
    unit = f" {geometry.unit}" if geometry.unit else ""
    where = f"the point at index {worst} lies {distance[worst]:.4g}{unit} off the surface"
    scale = _likely_scale(geometry, sample, limit) if far.any() or huddled else None
    if scale is not None:
        raise ValueError(
            f"{where}. Check the unit: multiplied by {scale:.6g} the points fit, as if they were in {SCALES[scale]}."
        )
    if far.any():
        raise ValueError(
            f"{where}, and {int(far.sum())} of {int(used.sum())} points are further off than {limit:.4g}{unit}. "
            "Check the coordinates, their unit and the chosen faces, or raise max_distance."
        )
    if default and distance[worst] > limit * NEAR / FAR:
        warnings.warn(f"{where}, and was moved onto it. Is a face missing?", stacklevel=5)


def _likely_scale(geometry: "Geometry", sample: np.ndarray, limit: float) -> float | None:
    """The change of unit, if any, that puts the points on the surface far better than they lie now."""
    scales = np.array([1.0, *SCALES])
    scaled = (scales[:, None, None] * sample).reshape(-1, 3)
    distance = np.asarray(closest(geometry._chart(), geometry._topology.tiles, scaled)[2]).reshape(len(scales), -1)
    misfit = np.quantile(distance, 0.9, axis=1) / (scales * np.linalg.norm(np.ptp(sample, axis=0)) + 1e-300)
    fits = (misfit < 0.01) & (misfit < 0.1 * misfit[0] + 1e-12) & (distance.max(axis=1) <= limit)
    fits[0] = False
    return float(scales[fits].max()) if fits.any() and len(sample) > 1 else None
