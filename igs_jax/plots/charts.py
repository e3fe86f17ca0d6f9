"""Checks of a fit, and the figure that shows it at a glance."""

from typing import Any

from .._arrays import digest
from ..api.fitted import Fit, one_model
from ..io.files import PathLike, atomic
from ..posterior.summary import score_name
from ..spaces.tessellation import Mesh
from .diagnostics import Residuals, criterion_curve
from .fields import axes_or_new, draw_scene
from .lengths import draw_lengths
from .raster import View, is_flat
from .scenes import Scene, scene_of

VIEW_PIXELS = 600


def criterion(fit: Fit, ax: Any = None) -> Any:
    """Plot the criterion against λ, with the fit's own marked.

    Examples:
        >>> igs.plots.criterion(fit).figure.savefig("criterion.png")
    """
    ax = axes_or_new(ax)
    model = one_model(fit, "a picture")
    ax.loglog(*criterion_curve(model))
    ax.plot(fit.lam, fit.score, "o", color="C3", label=f"edf {float(fit.edf):.1f}")
    ax.set(xlabel="λ", ylabel=score_name(model))
    ax.legend()
    return ax


def residuals(fit: Fit, ax: Any = None) -> Any:
    """Plot `Fit.quantile_residuals` against the fitted values, with suspect readings in red.

    Examples:
        >>> igs.plots.residuals(fit).figure.savefig("residuals.png")
    """
    ax = axes_or_new(ax)
    checks = Residuals.of(one_model(fit, "a picture"))
    ax.axhline(0, color="0.6", linewidth=0.8)
    for rows, colour in ((checks.shown, "C0"), (checks.suspects, "C3")):
        ax.plot(checks.fitted[rows], checks.standardized[rows], ".", color=colour, markersize=4)
    ax.set(xlabel="fitted value", ylabel=checks.name)
    return ax


def normal_quantiles(fit: Fit, ax: Any = None) -> Any:
    """Plot `Fit.quantile_residuals` against a normal distribution's quantiles.

    Examples:
        >>> igs.plots.normal_quantiles(fit).figure.savefig("quantiles.png")
    """
    ax = axes_or_new(ax)
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    checks = Residuals.of(one_model(fit, "a picture"))
    ax.plot(*checks.quantiles(), ".", markersize=4)
    ax.set(xlabel="normal quantile", ylabel=checks.name)
    return ax


def new_figure(
    rows: int, columns: int, size: tuple[float, float] = (5.0, 3.8), **options: Any
) -> tuple[Any, Any]:
    """A figure that needs no display, and its flat list of axes."""
    from matplotlib.figure import Figure

    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def save_figure(figure: Any, path: PathLike) -> None:
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=110, format="png")


def overview(fit: Fit, label: str = "field") -> Any:
    """A new figure of the field, its standard error, and any smoothing length that was learned.

    A geometry with two sides is shown from both.

    Examples:
        >>> igs.plots.overview(fit, label="Cp").savefig("overview.png")
    """
    return overview_of(scene_of(one_model(fit, "a picture")), label)


_LAST_VIEWS: dict[str, list[Any]] = {}


def views_of(mesh: Mesh) -> list[Any]:
    """The overview's views. All runs on a mesh share them, so they can be made before any fit."""
    if mesh.cells.shape[1] == 2:
        return [None]
    key = digest(mesh.points, mesh.cells)
    if (views := _LAST_VIEWS.get(key)) is None:
        sides = [None] if is_flat(mesh.points) else [None, "back"]
        views = [View.of(mesh, side, VIEW_PIXELS) for side in sides]
        _LAST_VIEWS.clear()
        _LAST_VIEWS[key] = views
    return views


def overview_of(scene: Scene, label: str) -> Any:
    views = views_of(scene.mesh)
    figure, axes = new_figure(len(views), 2 if scene.lengths is None else 3)
    for side, (view, (left, right, *third)) in enumerate(zip(views, axes.reshape(len(views), -1))):
        if scene.lengths is not None:
            draw_lengths(scene.mesh, scene.lengths, third[0], view)
        draw_scene(scene, left, label, False, True, view=view)
        draw_scene(scene, right, "standard error", True, False, view=view, cmap="magma")
        if len(views) > 1:
            left.set_title(
                "From the other side" if side else "From one side", loc="left", fontsize=10
            )
    return figure
