"""`igs info`."""

import collections
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import listing
from ..geometry.body import Body
from ..geometry.geometry import Geometry
from ..geometry.sides import Side
from ..io.geometry_json import write_geometry
from ..io.meshes import is_mesh
from ..plots.charts import save_figure
from ..plots.diagnostics import thinned
from ..plots.geometry_views import GeometryPicture, geometry_figure, write_geometry_figure
from .options import Source
from .ownership import check_outputs, record
from .reading import load_table, locate_rows, point_columns
from .screen import Screen

GEOMETRY_SUFFIXES = (".igs", ".iges", ".stp", ".step", ".json", ".geojson", ".p3d", ".x", ".g")


def _faces(body: Body) -> list[dict[str, Any]]:
    topology = body.topology
    return [
        {
            "face": body.faces[index],
            "degrees": patch.degrees,
            "control_points": patch.weights.shape,
            "rational": bool(np.ptp(np.asarray(patch.weights)) > 0),
            "trimmed": topology.regions[index] is not None,
            "area": topology.areas[index],
            "c0_knots": sum(
                int((profile.smoothness == 0).sum()) for profile in topology.profiles[index]
            ),
            "poles": sum(pole.patch == index for pole in topology.poles),
            "free_edges": [side.name for side in topology.free_sides if side.patch == index],
        }
        for index, patch in enumerate(body.patches)
    ]


def _shared_sides(body: Body) -> list[dict[str, Any]]:
    """The joins of each pair of faces together, and each crease apart."""
    topology = body.topology
    groups = collections.defaultdict(list)
    for index, join in enumerate(topology.shared_sides):
        crease = -1 if join.angle <= topology.crease_angle else index
        groups[join.first.patch, join.second.patch, crease].append(join)

    def middle(side: Side) -> np.ndarray:
        parameters = side.corners[-2:].mean(axis=0)
        if topology.d == 2:
            along = np.cumsum([0, *np.linalg.norm(np.diff(side.corners, axis=0), axis=1)])
            parameters = side.at(np.interp(along[-1] / 2, along, np.arange(len(along))))
        point = topology.chart.position(parameters[None], np.array([side.patch]))[0]
        return np.where(np.abs(point) < 1e-6 * topology.size, 0.0, point)

    return [
        {
            "faces": [body.faces[first], body.faces[second]],
            "joined": crease < 0,
            "length": sum(join.size for join in joins),
            "angle": max(join.angle for join in joins),
            "gap": max(join.gap for join in joins),
            "at": middle(max(joins, key=lambda join: join.size).first)[: body.coordinates],
        }
        for (first, second, crease), joins in sorted(groups.items())
    ]


def _mesh(body: Body) -> dict[str, float] | None:
    topology = body.topology
    if topology.mesh_distance is None or body.coordinates == 2:
        return None
    areas = [o.mesh.area if o.mesh else own for o, own in zip(topology.outlines, topology.areas)]
    return {"area": sum(areas), "distance": topology.mesh_distance}


def run_info(screen: Screen, geometry: Geometry) -> None:
    body = geometry._body
    faces = _faces(body)
    shared_sides = _shared_sides(body)
    area = body.topology.areas.sum()
    measure = ("length", "area", "volume")[body.topology.d - 1]
    screen.say(
        f"Faces: {len(faces)}. Unit: {geometry.unit or 'not given'}. Total {measure}: {area:.7g}."
    )
    if (mesh := _mesh(body)) is not None:
        screen.say(
            f"The mesh's own area is {mesh['area']:.7g}. None of its vertices is further than "
            f"{mesh['distance']:.3g} from the faces."
        )
    rows = [
        (
            face["face"],
            *(" x ".join(map(str, face[key])) for key in ("degrees", "control_points")),
            f"{face['area']:.6g}",
            ", ".join(
                key.replace("_", " ").replace("c0", "C0")
                for key in ("rational", "trimmed", "c0_knots", "poles")
                if face[key]
            ),
            listing(face["free_edges"], 12),
        )
        for face in faces
    ]
    screen.table(
        "Faces",
        rows,
        ("Face", "Degree", "Control points", measure.capitalize(), "Features", "Free edges"),
    )
    rows = [
        (
            "{} and {}".format(*c["faces"]),
            ", ".join(f"{x:.3g}" for x in c["at"]),
            f"{c['length']:.5g}",
            f"{c['angle']:.0f}°",
            f"{c['gap']:.2g}",
            "joined" if c["joined"] else "crease, not joined",
        )
        for c in shared_sides
    ]
    if rows:
        screen.table("Shared edges", rows, ("Faces", "At", "Length", "Angle", "Gap", "Field"))
    else:
        screen.say("No faces share an edge, so there are no joins.")
    screen.result(
        {"unit": geometry.unit, "area": area, "mesh": mesh, "faces": faces, "joins": shared_sides}
    )


def _readings(screen: Screen, body: Body, path: Path, source: Source) -> np.ndarray:
    """The readings' points as they are given, even off the surface, so that the user sees them."""
    table = load_table(path, source)
    source = dataclasses.replace(source, max_distance=np.inf)
    sites, known = locate_rows(screen, table, body, source, np.ones(len(table), bool))
    kind, names = point_columns(table, body, source)
    points = np.asarray(
        body.shown.chart().position(*map(np.asarray, (sites.parameters, sites.patch)))
    )
    if kind == "xyz":
        is_far = known & (np.asarray(sites.distance) > body.near_distance)
        points[is_far, : len(names)] = table.coordinates(names, body.shown_unit)[is_far]
        if is_far.any():
            lines = listing(table.lines[is_far])
            screen.warn(f"{is_far.sum()} of {len(table)} points lie off these faces: line {lines}")
    return points[thinned(np.flatnonzero(known))]


def split_files(files: list[Path]) -> tuple[list[Path], Path | None]:
    """Tell the geometry's files from any table. After a CAD file, a mesh is a table of nodes."""
    first, last = files[0], files[-1]
    is_like_first = last.suffix.lower() == first.suffix.lower() or is_mesh(first) and is_mesh(last)
    is_part = is_like_first or last.suffix.lower() in GEOMETRY_SUFFIXES
    return (files, None) if is_part else (files[:-1], last)


def write_model(
    screen: Screen,
    geometry: Geometry,
    files: Sequence[Path],
    table: Path | None,
    source: Source,
    out: Path,
) -> None:
    paths = [out]
    if out.is_dir() or not out.suffix:
        paths = [out / "model.png"] + [out / "model.html"] * (geometry._body.topology.d > 1)
    elif out.suffix.lower() not in (".png", ".html", ".json"):
        raise ValueError(
            f"--out is {out.name!r}, but must be a folder, or end in .png or .html, or in .json"
        )
    check_outputs(paths, [*files, *filter(None, [table])])
    if paths[0].suffix.lower() == ".json":
        out.parent.mkdir(parents=True, exist_ok=True)
        write_geometry(geometry, out)
        record(out)
        screen.say(f"Wrote {out}")
        return
    screen.step("Drawing the model")
    points = _readings(screen, geometry._body, table, source) if table else np.zeros((0, 3))
    picture = GeometryPicture.of(geometry._body, points)
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    for path in paths:
        if path.suffix.lower() == ".png":
            save_figure(geometry_figure(picture), path)
        else:
            write_geometry_figure(picture, path)
        record(path)
    screen.say(f"Wrote {' and '.join(map(str, paths))}")
