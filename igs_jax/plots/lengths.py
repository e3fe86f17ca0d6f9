"""A picture of what `tune` has learned."""

from typing import Any

import numpy as np

from ..api.fitted import Fit, one_model
from ..posterior.fitted import FittedModel
from ..posterior.smoothing_lengths import SmoothingLengths, smoothing_lengths
from ..spaces.tessellation import Mesh, mesh_of
from .fields import Strokes, axes_or_new, distance_along, draw

LABEL = "smoothing length"
STROKES = 22  # across the picture
# A smaller ratio of the longest length to the shortest has no direction worth a stroke.
LEAST_ANISOTROPY = 1.3


def lengths_on(model: FittedModel, mesh: Mesh) -> SmoothingLengths:
    if not model.has_learned_fields:
        raise ValueError("only a fit with a tuned AdaptivePlate has a smoothing length that varies")
    return smoothing_lengths(model, mesh.sites)


def _strokes(mesh: Mesh, lengths: SmoothingLengths) -> Strokes:
    """The strokes that show the smoothest direction, one for each patch in each cube of a grid."""
    step = np.ptp(mesh.points, axis=0).max() / STROKES
    cubes = np.floor(mesh.points / step)
    off_centre = np.linalg.norm(mesh.points / step - cubes - 0.5, axis=1)
    order = np.argsort(off_centre)
    _, first = np.unique(
        np.column_stack([cubes, mesh.sites.patch])[order], axis=0, return_index=True
    )
    rows = order[first]
    rows = rows[lengths.longest[rows] > LEAST_ANISOTROPY * lengths.shortest[rows]]
    return Strokes(mesh.points[rows], 0.35 * step * lengths.direction[rows])


def draw_lengths(mesh: Mesh, lengths: SmoothingLengths, ax: Any, view: Any = None) -> Any:
    if mesh.cells.shape[1] > 2:
        style = {"view": view, "strokes": _strokes(mesh, lengths)}
        limits = (*np.quantile(lengths.shortest, [0.02, 0.98]), "log")
        return draw(mesh, lengths.shortest, ax, LABEL, "YlOrRd_r", limits, **style)
    ax = axes_or_new(ax)
    x, name = distance_along(mesh)
    ax.semilogy(x, lengths.shortest)
    ax.set(xlabel=name, ylabel=LABEL)
    return ax


def smoothing_length(fit: Fit, ax: Any = None, *, view: Any = None) -> Any:
    """Draw the smoothing lengths that a tuned `AdaptivePlate` has learned.

    The colour is the distance over which readings are averaged, in the direction in which that is
    shortest. Strokes lie along the direction in which it is longest. The arguments are as for
    `field`.

    Examples:
        >>> tuned = igs.tune(space, points, values)
        >>> igs.plots.smoothing_length(tuned).figure.savefig("lengths.png")
    """
    model = one_model(fit, "a picture")
    mesh = mesh_of(fit.space)
    return draw_lengths(mesh, lengths_on(model, mesh), ax, view)
