"""Turn a user's points, in space or as parameters, into checked sites."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import TINY, AnyArray, as_floats, first_index, is_traced, namespace
from .._errors import RowError, RowWarning, warn
from ..runtime.padding import by_rows, rearranged
from ..runtime.precision import has_x64, in_double
from ..runtime.sharding import Devices
from . import trims
from .body import WARNED_DISTANCE, Body
from .projection import Targets, closest
from .sites import Sites

REFUSED_DISTANCE = 0.05  # of the geometry's size: a point so far off is an error
# Points that spread over less of the geometry's size may be in too large a unit.
LEAST_EXTENT = 2.5 * REFUSED_DISTANCE
SCALES = {
    1000.0: "m and the geometry in mm", 1e-3: "mm and the geometry in m",
    25.4: "inches and the geometry in mm", 1 / 25.4: "mm and the geometry in inches",
    1 / 0.0254: "m and the geometry in inches", 0.0254: "inches and the geometry in m",
    10.0: "cm and the geometry in mm", 0.1: "mm and the geometry in cm",
    100.0: "m and the geometry in cm", 0.01: "cm and the geometry in m",
    304.8: "feet and the geometry in mm", 0.3048: "feet and the geometry in m",
    12.0: "feet and the geometry in inches", 1 / 0.3048: "m and the geometry in feet",
}  # fmt: skip
TRIM_SLACK = 1e-3  # of the parameters' range: a site may lie so far outside a trim
RANGE_SLACK = 1e-4  # likewise, outside the range itself
EXACT_FIT = 1e-12  # Misfits so small are equal.


class Placed(NamedTuple):
    """Checked sites. Nothing can be raised in a transform, so `valid` marks the good rows."""

    sites: Sites  # flat
    shape: tuple[int, ...]  # the leading axes that the user gave
    valid: Bool[AnyArray, " N"]

    def _reshaped(self, rows: Any) -> Any:
        if len(self.shape) == 1:
            return rows
        return rearranged(rows, lambda array: array.reshape(self.shape + array.shape[1:]))

    def restore(self, results: Any) -> Any:
        """Give row-wise results the user's leading axes, and NaN in the rows that are not valid."""

        def restore(rows: Any) -> Any:
            if is_traced(self.valid):
                rows = jnp.where(self.valid.reshape(-1, *(1,) * (rows.ndim - 1)), rows, jnp.nan)
            return self._reshaped(rows)

        return jax.tree.map(restore, results)

    def flattened(self, numbers: Any, name: str) -> Float[AnyArray, " N"]:
        """A user's number for each point, or one for all, as a row for each site."""
        numbers = as_floats(numbers, name)
        if numbers.shape == (*self.shape, 1):  # a table's column
            numbers = numbers[..., 0]
        if numbers.shape not in ((), self.shape):
            raise ValueError(f"{name} has shape {numbers.shape}, but the points need {self.shape}")
        return namespace(numbers).broadcast_to(numbers, self.shape).ravel()

    def broadcast(self, numbers: Any, name: str) -> Float[AnyArray, "..."] | None:
        """Such numbers in the points' own shape. A single point may have any number of them."""
        if numbers is None or not self.shape:
            return None if numbers is None else as_floats(numbers, name)
        return self.flattened(numbers, name).reshape(self.shape)

    def shaped(self) -> Sites:
        return jax.tree.map(self._reshaped, self.sites)


def _near_the_map(points: Float[AnyArray, "..."], flat: Body) -> Float[AnyArray, "..."]:
    """The points, with each longitude turned to within half a turn of the map's middle."""
    if not points.ndim:
        return points
    edges, xp = flat.topology.domains[:, 0], namespace(points)
    turns = xp.round((points - (edges.min() + edges.max()) / 2) / 360)
    return points - 360 * xp.where(
        (np.arange(points.shape[-1]) == 0) & xp.isfinite(turns), turns, 0
    )


def place(
    body: Body,
    points: Any,
    used: Bool[AnyArray, " rows"] | None = None,
    max_distance: Any = None,
    mesh: Devices | None = None,
    faces: Any = None,
) -> Placed:
    """Check sites, or project coordinates onto the geometry.

    Rows that `used` leaves out are not checked. `faces` keeps each point to the face given.
    """
    if isinstance(points, Sites):
        if faces is not None:
            raise ValueError("faces is for coordinates: Sites name their patches already")
        return _given(body, points, used)
    points = as_floats(points, "points")
    if body.map is not None:
        body, points = body.map, _near_the_map(points, body.map)
    width = body.coordinates
    if width == 1 and (points.ndim == 0 or (points.ndim == 1 and len(points) > 1)):
        points = points[..., None]
    if points.ndim == 0 or points.shape[-1] not in (width, 3) or points.size == 0:
        raise ValueError(
            f"points has shape {points.shape}, but coordinates in space must be (N, {width}) with "
            "N > 0. Give parameters as Sites(parameters)."
        )
    shape = points.shape[:-1]
    points = points.reshape(-1, points.shape[-1])
    points = namespace(points).pad(points, ((0, 0), (0, 3 - points.shape[-1])))
    used = _rows_to_check(used, len(points))
    if not is_traced(points, used) and (lost := used & ~np.isfinite(points).all(axis=1)).any():
        raise RowError("the point", first_index(lost), f"is not finite: {points[lost][0].tolist()}")
    chart = body.chart()
    topology = body.topology
    patch = None if faces is None else body.patches_of(faces, shape)
    search = (closest, Targets(points, patch), chart, topology.tiles, mesh)
    if has_x64() or is_traced(search):
        sites = by_rows(*search)
    else:  # In single precision, map coordinates would lose half a metre.
        with in_double():
            sites = jax.device_get(by_rows(*search))
    assert sites.distance is not None
    size = chart.diagonal * (
        1.0 if topology.was_traced else topology.size / topology.chart.diagonal
    )
    limit = REFUSED_DISTANCE * size if max_distance is None else max_distance
    if is_traced(sites, used, limit):
        return Placed(sites, shape, sites.distance <= limit)
    distance = np.asarray(sites.distance)
    if limit < np.inf and used.any():
        counted = np.where(used, distance, 0)
        _check_distances(
            body, points, counted, np.asarray(used), float(limit), max_distance is None
        )
    return Placed(sites, shape, distance <= limit)


def place_inside(
    body: Body,
    points: Any,
    used: Bool[AnyArray, " rows"] | None = None,
    max_distance: Any = None,
    mesh: Devices | None = None,
    faces: Any = None,
) -> Placed:
    """Place points as `place` does, and refuse sites where a trim has cut the face away."""
    placed = place(body, points, used, max_distance, mesh, faces)
    sites = placed.sites
    if is_traced(sites, used) or sites.distance is not None:
        return placed
    for patch, region in enumerate(body.topology.regions):
        if region is None:
            continue
        rows = np.flatnonzero((sites.patch == patch) & _rows_to_check(used, len(sites)))
        parameters = np.asarray(sites.parameters)[rows]
        kept = trims.inside(region, parameters, body.topology.domains[patch], TRIM_SLACK)
        if not kept.all():
            fault = f"lies outside the trim of patch {patch}"
            raise RowError("the site", int(rows[~kept][0]), fault)
    return placed


def _rows_to_check(used: Bool[AnyArray, " rows"] | None, count: int) -> Bool[AnyArray, " N"]:
    if used is None:
        return np.ones(count, bool)
    if used.shape != (count,):
        raise ValueError(
            f"there are {count} points, but the values or weights have shape {used.shape}"
        )
    return used


def _wrapped(
    parameters: Float[AnyArray, "N d"],
    low: AnyArray,
    high: AnyArray,
    slack: AnyArray,
    periodic: Bool[AnyArray, "N d"],
    poles: Bool[AnyArray, "N d 2"],
) -> Float[AnyArray, "N d"]:
    """Parameters past a seam go round. Those past a pole come down its other side."""
    xp = namespace(parameters, periodic)
    has_seam = periodic.any(axis=1, keepdims=True)
    below = has_seam & poles[..., 0] & (parameters < low - slack)
    above = has_seam & poles[..., 1] & (parameters > high + slack)
    parameters = xp.where(
        below, 2 * low - parameters, xp.where(above, 2 * high - parameters, parameters)
    )
    turned = parameters + (periodic & (below | above).any(axis=1, keepdims=True)) * (high - low) / 2
    is_past = periodic & ((turned < low - slack) | (turned > high + slack))
    return xp.where(is_past, low + (turned - low) % (high - low), turned)


def _given(body: Body, sites: Sites, used: Bool[AnyArray, " rows"] | None) -> Placed:
    topology = body.topology
    parameters = sites.parameters
    if topology.d == 1 and parameters.ndim == 1 and (len(parameters) > 1 or sites.patch.ndim):
        parameters = parameters[:, None]
    if parameters.shape[-1] != topology.d or parameters.size == 0:
        raise ValueError(
            f"the sites' parameters have shape {parameters.shape}, but must be (N, {topology.d})"
        )
    shape = parameters.shape[:-1]
    traced = is_traced(sites, used)
    xp: Any = jnp if traced else np
    parameters = xp.asarray(parameters).reshape(-1, topology.d)
    patch = xp.broadcast_to(xp.asarray(sites.patch), shape).reshape(-1)
    used = _rows_to_check(used, len(patch))
    count = len(topology.domains)
    exists = (patch >= 0) & (patch < count)
    domain = topology.domains[0]
    if count > 1:
        domain = xp.take(topology.domains, patch, axis=0, mode="clip")
    low = domain[..., 0]
    high = domain[..., 1]
    slack = RANGE_SLACK * (high - low)  # Room for rounding, and for finite differences at an edge.
    if topology.periodic.any():
        periodic = xp.take(topology.periodic, patch, axis=0, mode="clip")
        poles = xp.take(topology.has_pole, patch, axis=0, mode="clip")
        parameters = _wrapped(parameters, low, high, slack, periodic, poles)
    valid = exists
    for column, least, most in zip(parameters.T, (low - slack).T, (high + slack).T):
        valid = valid & (column >= least) & (column <= most)
    if not traced and (used & ~exists).any():
        row = first_index(used & ~exists)
        raise RowError("the site", row, f"is on patch {patch[row]}, but there are only {count}")
    if not traced and (used & ~valid).any():
        row = first_index(used & ~valid)
        fault = (
            f"has parameters {parameters[row].tolist()}, outside the range "
            f"{topology.domains[patch[row]].tolist()} of patch {patch[row]}"
        )
        raise RowError("the site", row, fault)
    if traced or not valid.all():
        parameters = xp.where(valid[:, None], parameters, (low + high) / 2)
        patch = xp.clip(patch, 0, count - 1)
    distance = sites.distance
    if distance is not None and distance.ndim != 1:
        distance = rearranged(distance, lambda array: array.reshape(-1))
    return Placed(Sites(parameters, patch, distance), shape, valid)


def _check_distances(
    body: Body,
    points: Float[np.ndarray, "N 3"],
    distance: Float[np.ndarray, " N"],
    used: Bool[np.ndarray, " N"],
    limit: float,
    default_limit: bool,
) -> None:
    worst = int(distance.argmax())
    far = distance > limit
    sample = points[used][:: max(1, int(used.sum()) // 50)]
    spread = float(np.linalg.norm(np.ptp(sample, axis=0)))
    # Points in too large a unit huddle at the origin, which may well lie on the surface.
    huddled = len(sample) > 3 and 0 < spread < 2.5 * limit and distance[worst] > 0.02 * spread
    unit = f" {body.unit}" if body.unit else ""
    fault = f"lies {distance[worst]:.4g}{unit} off the surface"
    suspect = far.any() or (huddled and default_limit)
    if suspect and (hint := unit_hint(body, sample, limit)):
        raise RowError("the point", worst, f"{fault}. {hint}")
    if far.any():
        fault += (
            f", and {int(far.sum())} of {int(used.sum())} points are further off than "
            f"{limit:.4g}{unit}. Check the coordinates, their unit and the chosen faces, or raise "
            "max_distance (--max-distance)."
        )
        raise RowError("the point", worst, fault)
    if default_limit and distance[worst] > limit * WARNED_DISTANCE / REFUSED_DISTANCE:
        warn(RowWarning("the point", worst, f"{fault}, and was moved onto it. Is a face missing?"))


def unit_hint(
    body: Body, sample: Float[np.ndarray, "n 3"], limit: float, share: float = 0.9
) -> str | None:
    """The change of unit, if any, that puts a share of the points far better on the surface."""
    scales = np.array([1.0, *SCALES])
    scaled = (scales[:, None, None] * sample).reshape(-1, 3)
    sites = by_rows(closest, Targets(scaled), body.chart(), body.topology.tiles, None)
    distance = np.asarray(sites.distance).reshape(len(scales), -1)
    spread = scales * np.linalg.norm(np.ptp(sample, axis=0)) + TINY
    misfit = np.quantile(distance, share, axis=1) / spread
    fits = (
        (misfit < 0.01) & (misfit < 0.1 * misfit[0] + EXACT_FIT) & (distance.max(axis=1) <= limit)
    )
    fits[0] = False
    if not fits.any() or len(sample) < 2:
        return None
    scale = float(scales[fits].max())
    return (
        f"Check the unit: multiplied by {scale:.6g} the points fit, as if they were in "
        f"{SCALES[scale]}."
    )
