"""A flat region from GeoJSON: the union of its polygons."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._errors import warn
from ..geometry.geometry import Geometry
from ..geometry.polygons import checked_region, polygon


def _geometries(node: Any) -> Iterator[dict[str, Any]]:
    if node.get("type") == "Feature":
        yield from _geometries(node["geometry"]) if node["geometry"] else ()
    elif node.get("type") in ("FeatureCollection", "GeometryCollection"):
        for child in node.get("features", node.get("geometries", ())):
            yield from _geometries(child)
    else:
        yield node


def region_in(document: dict[str, Any]) -> Geometry:
    import shapely
    from shapely.geometry import shape

    try:
        shapes = [shape(each) for each in _geometries(document)]
    except (AttributeError, KeyError, IndexError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"this is not valid GeoJSON: {error!r}") from None
    polygons = [checked_region(each) for each in shapes if each.geom_type.endswith("Polygon")]
    if not polygons:
        raise ValueError("the GeoJSON holds no Polygon or MultiPolygon")
    if others := len(shapes) - len(polygons):
        warn(f"the GeoJSON's points and lines are left out, since they have no area: {others}")
    region = shapely.union_all(polygons)
    west, south, east, north = region.bounds
    if west >= -180 and east <= 360 and south >= -90 and north <= 90 and "crs" not in document:
        warn(
            "the GeoJSON's coordinates are taken as flat x and y. If they are longitude and "
            f"latitude, a degree east is {np.cos(np.radians((south + north) / 2)):.2f} of a degree "
            "north there, and areas are in square degrees: for true ones, project it first."
        )
    return polygon(region)
