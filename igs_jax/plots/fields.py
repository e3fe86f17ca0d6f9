"""A field on its geometry."""

from typing import Any, NamedTuple

import numpy as np

from ..api.fitted import Fit, one_model
from ..spaces.tessellation import Mesh
from .colours import OUTLINED_MARKER, ColourScale, marker_sizes
from .raster import View, is_flat, triangles_of
from .scenes import Scene, field_colours, scene_of


class Marks(NamedTuple):
    points: np.ndarray
    values: np.ndarray


class Strokes(NamedTuple):
    """Short lines on the surface."""

    middles: np.ndarray
    halves: np.ndarray


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def triad(ax: Any, axes: np.ndarray) -> None:
    for name, direction in zip("xyz", axes[:2].T):
        if np.hypot(*direction) > 0.2:
            arrow = {"arrowstyle": "<-", "color": "0.35", "shrinkA": 0, "shrinkB": 0}
            ax.annotate(
                name,
                (0, 0),
                20 * direction,
                "axes fraction",
                "offset points",
                arrow,
                ha="center",
                va="center",
                color="0.35",
                fontsize=8,
            )


def view_for(ax: Any, mesh: Mesh, direction: Any) -> View:
    return View.of(mesh, direction, int(np.clip(1.4 * ax.bbox.size.max(), 400, 1600)))


def _draw_marks(
    ax: Any, mesh: Mesh, marks: Marks, scale: Any, seen: np.ndarray, rows: Any, **style: Any
) -> None:
    """Draw these rows of the marks, at the coordinates `seen`."""
    sizes = marker_sizes(marks.points, mesh.points)[rows]
    width = 72 * ax.bbox.size.min() / ax.figure.dpi  # in typographic points
    ax.scatter(
        *seen[rows].T,
        s=(width * sizes) ** 2,
        c=scale.to_rgba(marks.values[rows]),
        edgecolors="k",
        linewidths=0.3 * (sizes >= OUTLINED_MARKER),
        **style,
    )


def _draw_flat(
    ax: Any,
    mesh: Mesh,
    values: np.ndarray,
    scale: Any,
    view: Any,
    marks: Marks | None,
    strokes: Strokes | None,
) -> None:
    axes, raster, shade = view if isinstance(view, View) else view_for(ax, mesh, view)
    image = scale.to_rgba(np.ma.masked_invalid(raster.image(values)))
    image[..., :3] *= shade[..., None]
    image[~np.isfinite(raster.depth)] = (1, 1, 1, 0)
    ax.imshow(image, origin="lower", extent=raster.extent, interpolation="antialiased")
    if marks is not None:
        seen = marks.points @ axes.T
        _draw_marks(ax, mesh, marks, scale, seen[:, :2], raster.sees(seen))
    if strokes is not None:
        visible = raster.sees(strokes.middles @ axes.T)
        ends = np.stack([strokes.middles - strokes.halves, strokes.middles + strokes.halves])
        ax.plot(*(ends[:, visible] @ axes[:2].T).transpose(2, 0, 1), color="0.15", linewidth=0.7)
    if is_flat(mesh.points) and axes[2, 2] == 1:
        ax.set(xlabel="x", ylabel="y")
    else:
        left, right, bottom, top = raster.extent
        margin = 0.1 * max(right - left, top - bottom)  # Room for the triad.
        ax.set(xlim=(left - margin, right), ylim=(bottom - margin, top))
        ax.set_axis_off()
        triad(ax, axes)


def _draw_3d(ax: Any, mesh: Mesh, values: np.ndarray, scale: Any, marks: Marks | None) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    triangles = triangles_of(mesh)
    colours = scale.to_rgba(np.ma.masked_invalid(values[triangles].mean(axis=1)))
    ax.add_collection3d(
        Poly3DCollection(
            mesh.points[triangles], facecolors=colours, linewidths=0, antialiased=False
        )
    )
    if marks is not None:
        _draw_marks(ax, mesh, marks, scale, marks.points, slice(None), depthshade=False)
    low = mesh.points.min(axis=0)
    high = mesh.points.max(axis=0)
    high = np.maximum(high, low + 0.02 * np.max(high - low))
    ax.set(
        xlim=(low[0], high[0]),
        ylim=(low[1], high[1]),
        zlim=(low[2], high[2]),
        xlabel="x",
        ylabel="y",
        zlabel="z",
    )
    ax.set_box_aspect(high - low)


def draw(
    mesh: Mesh,
    values: np.ndarray,
    ax: Any,
    label: str,
    cmap: str = "viridis",
    limits: Any = None,
    view: Any = None,
    marks: Marks | None = None,
    strokes: Strokes | None = None,
) -> Any:
    """Draw values at a mesh's vertices. `limits` is (low, high), or a `ColourScale`."""
    ax = axes_or_new(ax)
    colours = ColourScale.spanning(
        *((np.nanmin(values), np.nanmax(values)) if limits is None else limits)
    )
    scale = colours.mappable(cmap)
    if ax.name == "3d":
        _draw_3d(ax, mesh, values, scale, marks)
    else:
        _draw_flat(ax, mesh, values, scale, view, marks, strokes)
    bar = ax.figure.colorbar(scale, ax=ax, shrink=0.8)
    bar.set_label(label, parse_math=False)
    if colours.link != "identity":
        colours.set_ticks(bar.ax.yaxis)
    return ax


def distance_along(mesh: Mesh) -> tuple[np.ndarray, str]:
    """Where a curve's vertices go on the horizontal axis, and its name."""
    points = mesh.points
    if not np.ptp(points[:, 1:], axis=0).any():
        return points[:, 0], "x"
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1) * (np.diff(mesh.sites.patch) == 0)
    return np.concatenate([[0], np.cumsum(steps)]), "length along the curve"


def along_curve(scene: Scene) -> tuple[np.ndarray, np.ndarray, str]:
    """The horizontal axis of `distance_along`, with the places of the readings in the middle."""
    x, name = distance_along(scene.mesh)
    if name == "x":
        return x, scene.points[:, 0], name
    nearest = np.linalg.norm(scene.points[:, None] - scene.mesh.points, axis=2).argmin(axis=1)
    return x, x[nearest], name


def draw_scene(
    scene: Scene, ax: Any, label: str, errors: bool, readings: bool, **style: Any
) -> Any:
    if scene.caption and not errors:
        label = f"{label}, at the covariates' means"
    if scene.mesh.cells.shape[1] > 2:
        marks = Marks(scene.points, scene.readings) if readings and not errors else None
        if style.get("limits") is None:
            style["limits"] = ColourScale.of_errors(scene.std) if errors else field_colours([scene])
        return draw(
            scene.mesh, scene.std if errors else scene.value, ax, label, marks=marks, **style
        )
    ax = axes_or_new(ax)
    (x, marks, name) = along_curve(scene)
    ax.plot(x, scene.std if errors else scene.value)
    if not errors:
        ax.fill_between(x, *scene.band, alpha=0.25, linewidth=0)
        ax.plot(marks, scene.readings, "k.", markersize=3, visible=readings)
    ax.set_xlabel(name)
    ax.set_ylabel(label, parse_math=False)
    return ax


def field(
    fit: Fit,
    ax: Any = None,
    *,
    label: str = "field",
    readings: bool = True,
    view: Any = None,
    cmap: str = "viridis",
    limits: Any = None,
) -> Any:
    """Draw the fitted field in true proportions, with its readings. Faces left out are grey.

    Args:
        fit: The fit.
        ax: Ordinary axes get an exact view from one direction; 3D axes get a surface that turns.
        label: The colour bar's label.
        readings: Whether to mark the readings, in the same colours.
        view: A vector towards the viewer, or "back" for the opposite of the default.
        cmap: The colour map's name.
        limits: The (low, high) of a linear colour bar. By default the colours are evenly spaced on
            the scale of the family's link, so that counts get a log scale.

    Returns:
        The axes.

    Examples:
        >>> igs.plots.field(fit, label="Cp").figure.savefig("field.png")
    """
    return draw_scene(
        scene_of(one_model(fit, "a picture")),
        ax,
        label,
        False,
        readings,
        view=view,
        cmap=cmap,
        limits=limits,
    )


def std(
    fit: Fit,
    ax: Any = None,
    *,
    label: str = "standard error",
    view: Any = None,
    cmap: str = "magma",
    limits: Any = None,
) -> Any:
    """Draw the field's standard error, on a log scale unless it has `limits`. See `field`.

    Examples:
        >>> igs.plots.std(fit).figure.savefig("std.png")
    """
    return draw_scene(
        scene_of(one_model(fit, "a picture")),
        ax,
        label,
        True,
        False,
        view=view,
        cmap=cmap,
        limits=limits,
    )
