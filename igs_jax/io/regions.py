"""A flat region from a file: the union of GeoJSON's polygons, or a table of corners."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import warn
from ..geometry.earth import on_the_earth
from ..geometry.geometry import Geometry
from ..geometry.polygons import checked_region, polygon
from .face_selection import Choice, from_whole
from .table_units import parse_unit
from .tables import read_spreadsheet

# From 4000 to 9999, EPSG has projected systems too, but their coordinates are far too large.
GEOGRAPHIC = re.compile(r"(?i)CRS:?(84|83|27)|WGS ?84\W*$|EPSG[:/]+(?:[\d.]+[:/])?[4-9]\d{3}\b")
HAIRLINE = 1e-5  # of the extent: rounding leaves such gaps between two districts
FAR_EAST = 150  # degrees. A region that lies wholly beyond this, east or west, may cross 180°.


def _geometries(node: Any) -> Iterator[dict[str, Any]]:
    if node.get("type") == "Feature":
        yield from _geometries(node["geometry"]) if node["geometry"] else ()
    elif node.get("type") in ("FeatureCollection", "GeometryCollection"):
        for child in node.get("features", node.get("geometries", ())):
            yield from _geometries(child)
    else:
        yield node


def _could_be_degrees(shapes: list[Any]) -> bool:
    import shapely

    west, south, east, north = shapely.total_bounds(shapes)
    return bool(west >= -180 and east <= 360 and south >= -90 and north <= 90)


def _across_the_antimeridian(polygons: list[Any], may_leap: bool) -> list[Any]:
    """Put a region that is cut at 180° in one piece.

    In GeoJSON an edge never leaps across 180° (RFC 7946, 3.1.1). In a table it `may_leap`.
    """
    import shapely

    x = shapely.get_coordinates(polygons)[:, 0]
    is_cut = x.min() == -180 and x.max() == 180
    is_cut &= not any(each.bounds[0] < 0 < each.bounds[2] for each in shapely.get_parts(polygons))
    leaps = may_leap and x.min() < 0 < x.max() <= 180 and FAR_EAST < np.abs(x).min() < 180
    if not (is_cut and np.abs(x).min() > 0) and not leaps:
        return polygons
    return list(shapely.transform(polygons, lambda xy: np.where(xy < [0, -np.inf], xy + 360, xy)))


def _joined(polygons: list[Any]) -> Any:
    """The union, without the hairline gaps that neighbours' rounded borders leave."""
    import shapely

    region = shapely.union_all(polygons)
    if len(shapely.get_parts(polygons)) == 1:
        return region
    width = HAIRLINE * np.ptp(np.reshape(region.bounds, (2, 2)), axis=0).max()
    closed = region.buffer(width / 2, join_style="mitre").buffer(-width / 2, join_style="mitre")
    if (length := (region.length - closed.length) / 2) < 100 * width:
        return region
    warn(f"gaps under {width:.2g} wide between the polygons are closed, over {length:.4g} in all")
    return closed.simplify(width / 100)


def _region_of(polygons: list[Any], in_degrees: bool, choice: Choice, may_leap: bool) -> Geometry:
    """`in_degrees` is what the file says. The user's `planar` or `unit` overrules that."""
    are_lengths = choice.planar or "unit" in choice.options
    in_degrees = in_degrees and not are_lengths and _could_be_degrees(polygons)
    polygons = _across_the_antimeridian(polygons, may_leap) if in_degrees else polygons
    flat = from_whole(polygon(_joined([checked_region(each) for each in polygons])), choice)
    return on_the_earth(flat) if in_degrees else flat


def region_in(document: dict[str, Any], choice: Choice) -> Geometry:
    import shapely
    from shapely.geometry import shape

    try:
        shapes = [each for each in map(shape, _geometries(document)) if not each.is_empty]
    except (AttributeError, KeyError, IndexError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"this is not valid GeoJSON: {error!r}") from None
    polygons = [each for each in shapes if each.geom_type.endswith("Polygon")]
    if not polygons:
        raise ValueError("the GeoJSON holds no Polygon or MultiPolygon")
    if others := len(shapes) - len(polygons):
        warn(f"the GeoJSON's points and lines are left out, since they have no area: {others}")
    system = document.get("crs")
    return _region_of(polygons, not system or bool(GEOGRAPHIC.search(str(system))), choice, False)


def region_in_table(path: Path, choice: Choice) -> Geometry | None:
    """The region whose corners a table of two columns lists, or None for any other file."""
    import shapely

    try:
        table = read_spreadsheet(path)
    except ValueError:
        return None
    if len(table.names) != 2 or len(table) < 3 or not all(map(table.holds_numbers, (0, 1))):
        return None
    corners = np.column_stack([table[0], table[1]])
    breaks = np.isnan(corners).any(axis=1) | (np.diff(table.lines, prepend=table.lines[0]) > 1)
    if breaks.any():
        line = table.lines[breaks][0]
        raise ValueError(f"the outline breaks off at line {line}. For several rings, use GeoJSON.")
    is_latitude_first = table.names[0].lower().startswith(("y", "lat", "north"))
    in_degrees = sorted(name.lower()[:3] for name in table.names) in (
        ["lat", "lon"],
        ["lat", "lng"],
    )
    in_degrees |= all(parse_unit(table.unit_of(k)) == parse_unit("deg") for k in (0, 1))
    outline = shapely.Polygon(corners[:, ::-1] if is_latitude_first else corners)
    return _region_of([outline], in_degrees, choice, True)
