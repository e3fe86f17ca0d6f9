"""Pictures of a geometry's faces, normals, joins and creases."""

from typing import Any, NamedTuple

import numpy as np

from ..geometry.body import Body
from ..geometry.geometry import as_geometry
from ..geometry.sides import Side
from ..io.files import PathLike
from ..spaces.space import Space
from ..spaces.tessellation import Mesh, mesh_of
from . import html
from .charts import new_figure
from .fields import triad
from .raster import View, camera, is_flat, triangles_of

FACE_COLOURS = (
    "#a6cee3",
    "#b2df8a",
    "#fdd49e",
    "#cab2d6",
    "#ffffb3",
    "#8dd3c7",
    "#fccde5",
    "#d9d9d9",
)
EDGE_COLOURS = {"joined": "#1a8a2e", "crease": "#d7191c", "free edge": "#222222"}
READING_COLOUR = "#0b3d91"
ARROW = 0.07  # of the geometry's size
INSIDE_SHADE = 0.55


class GeometryPicture(NamedTuple):
    body: Body
    mesh: Mesh
    normals: np.ndarray  # at the vertices, and zero if there are none
    edges: dict[str, np.ndarray]  # polylines, with a row of NaN after each
    readings: np.ndarray

    @staticmethod
    def of(body: Body, readings: np.ndarray) -> "GeometryPicture":
        body = body.shown
        topology = body.topology
        chart = body.chart()
        mesh = mesh_of(Space(as_geometry(body)), 8000)
        normals = np.zeros_like(mesh.points)
        if body.has_normal:
            patch = mesh.sites.patch
            frame = chart.frame(chart.off_poles(mesh.sites.parameters, patch), patch)
            normals = np.asarray(frame.normal) * np.asarray(body.signs())[patch, None]

        def line(side: Side) -> np.ndarray:
            corners = side.corners
            if topology.d == 2:  # Enough points to tell where a straight edge is hidden.
                corners = side.at(np.linspace(0, len(corners) - 1, max(2 * len(corners), 100)))
            points = chart.position(corners, np.full(len(corners), side.patch))
            return np.vstack([points, np.full(3, np.nan)])

        joins = topology.shared_sides
        sides = {
            "free edge": topology.free_sides,
            "crease": [join.first for join in joins if join.angle > topology.crease_angle],
            "joined": [join.first for join in topology.joins],
        }
        drawn = {kind: own for kind, own in sides.items() if own and topology.d < 3}
        edges = {kind: np.vstack([*map(line, own)]) for kind, own in drawn.items()}
        return GeometryPicture(body, mesh, normals, edges, readings)

    @property
    def arrow(self) -> float:
        return ARROW * self.body.topology.size

    def middle_of(self, vertices: np.ndarray) -> int:
        points = self.mesh.points[vertices]
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        return int(vertices[np.linalg.norm(points - middle, axis=1).argmin()])


def _label(ax: Any, picture: GeometryPicture, vertex: int, axes: np.ndarray) -> None:
    foot = picture.mesh.points[vertex] @ axes[:2].T
    tip = foot + picture.arrow * picture.normals[vertex] @ axes[:2].T
    ax.annotate("", tip, foot, arrowprops={"arrowstyle": "-|>", "color": "k", "shrinkA": 0})
    box = {"boxstyle": "circle,pad=0.15", "facecolor": "w", "linewidth": 0.5}
    face = picture.body.faces[picture.mesh.sites.patch[vertex]]
    ax.text(*foot, str(face), ha="center", va="center", fontsize=8, bbox=box, zorder=5)


def _draw_view(ax: Any, picture: GeometryPicture, direction: np.ndarray) -> None:
    from matplotlib.colors import to_rgba_array

    mesh = picture.mesh
    patch = np.asarray(mesh.sites.patch)
    axes, raster, shade = View.of(mesh, direction, 800)
    is_drawn = np.isfinite(raster.depth)
    seen_vertex = raster.vertices[..., 0]
    image = to_rgba_array(FACE_COLOURS)[patch[seen_vertex] % len(FACE_COLOURS)]
    is_inside = raster.image(picture.normals @ axes[2]) < -0.05
    image[..., :3] *= (shade * np.where(is_inside, INSIDE_SHADE, 1))[..., None]
    image[~is_drawn] = (1, 1, 1, 0)
    ax.imshow(image, origin="lower", extent=raster.extent, interpolation="antialiased")
    for kind, points in picture.edges.items():
        seen = np.nan_to_num(points) @ axes.T + [0, 0, 3 * raster.pixel]
        seen[~raster.sees(seen) | np.isnan(points[:, 0])] = np.nan
        ax.plot(*seen[:, :2].T, color=EDGE_COLOURS[kind], linewidth=1.4, label=kind)
    if len(picture.readings):
        seen = picture.readings @ axes.T
        style = {"color": READING_COLOUR, "markersize": 3, "label": "reading"}
        ax.plot(*seen[raster.sees(seen + [0, 0, 3 * raster.pixel]), :2].T, ".", **style)
    visible = np.unique(seen_vertex[is_drawn])
    for index in np.unique(patch[visible]):
        _label(ax, picture, picture.middle_of(visible[patch[visible] == index]), axes)
    left, right, bottom, top = raster.extent
    margin = picture.arrow
    ax.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin))
    ax.set_axis_off()
    triad(ax, axes)


def _draw_curves(ax: Any, picture: GeometryPicture) -> None:
    mesh = picture.mesh
    for index in range(len(picture.body.patches)):
        own = np.flatnonzero(mesh.sites.patch == index)
        ax.plot(*mesh.points[own, :2].T)
        _label(ax, picture, own[len(own) // 2], np.eye(3))
    for kind, points in picture.edges.items():
        ax.plot(*points[:, :2].T, "o", color=EDGE_COLOURS[kind], label=kind)
    ax.plot(*picture.readings[:, :2].T, ".", color=READING_COLOUR)
    ax.set(xlabel="x", ylabel="y")
    ax.set_aspect("equal", "datalim")


def geometry_figure(picture: GeometryPicture) -> Any:
    """Draw a geometry from a tetrahedron's corners, so that every face of a convex body shows."""
    mesh = picture.mesh
    if mesh.cells.shape[1] == 2:
        figure, axes = new_figure(1, 1, (8, 6))
        _draw_curves(axes[0], picture)
    else:
        corners = [[0.6, 0.7, 0.6], [-0.6, -0.7, 0.6], [0.6, -0.7, -0.6], [-0.6, 0.7, -0.6]]
        views = [camera(mesh)[2]] if is_flat(mesh.points) else np.array(corners)
        figure, axes = new_figure(*((1, 1) if len(views) == 1 else (2, 2)), (6.5, 4.6))
        for ax, view in zip(axes, views):
            _draw_view(ax, picture, view)
    if (entries := axes[0].get_legend_handles_labels())[0]:
        figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(
        "Face numbers, with arrows along the normals. A dark face is seen from behind.", fontsize=10
    )
    return figure


def write_geometry_figure(picture: GeometryPicture, path: PathLike) -> None:
    mesh = picture.mesh
    faces = picture.body.faces
    page = html.Page()
    if mesh.cells.shape[1] == 2:
        raise ValueError("a curve is drawn as a PNG file only")
    triangles = triangles_of(mesh)
    patch = np.asarray(mesh.sites.patch)
    colours = [FACE_COLOURS[k % len(FACE_COLOURS)] for k in patch]
    text = [f"face {faces[k]}" for k in patch]
    traces = [page.shell(mesh.points, triangles, vertexcolor=colours, text=text, hoverinfo="text")]
    for kind, points in picture.edges.items():
        style = {"color": EDGE_COLOURS[kind], "width": 5}
        traces.append(html.in_space(points, "lines", line=style, name=kind, hoverinfo="name"))
    middles = [picture.middle_of(np.flatnonzero(patch == k)) for k in range(len(faces))]
    feet = mesh.points[middles]
    tips = feet + picture.arrow * picture.normals[middles]
    arrows = np.stack([feet, tips, np.nan * tips], axis=1).reshape(-1, 3)
    names = [str(face) * (k == 1) for face in faces for k in range(3)]
    style = {"text": names, "line": {"color": "#000", "width": 3}, "textfont": {"size": 16}}
    traces.append(html.in_space(arrows, "lines+text", name="normal", **style))
    if len(picture.readings):
        marker = {"size": 2, "color": READING_COLOUR}
        traces.append(html.in_space(picture.readings, "markers", marker=marker, name="reading"))
    legend = {"orientation": "h", "y": 1, "yanchor": "bottom"}
    page.parts.append(html.scene_figure(mesh, traces, legend=legend))
    page.parts.append(
        html.paragraph("Each number stands at the tip of its face's normal. Drag to turn.")
    )
    page.write(path, "Faces, normals and joins")
