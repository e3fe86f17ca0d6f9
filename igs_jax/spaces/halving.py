"""Halve a basis's spans, and tell which of the new knots a field makes use of.

The spans of one direction are numbered through all patches, as in `Splines.axes`.
"""

import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from .layout import Layout

Spans = list[Bool[np.ndarray, " spans"]]  # a choice of spans, for each direction


def halved(layout: Layout, chosen: Spans | None = None) -> Layout:
    """The layout with a knot in the middle of each chosen span, or of every span."""
    knots = [list(row) for row in layout.knots]
    for axis, spans in enumerate(layout.numbering.splines.axes):
        middles = np.asarray(spans.extent) @ [1, 0.5]
        is_chosen = True if chosen is None else chosen[axis]
        for patch, row in enumerate(knots):
            added = middles[(spans.keys // 2 == patch) & is_chosen]
            row[axis] = row[axis]._replace(vector=np.sort(np.append(row[axis].vector, added)))
    return Layout(layout.topology, layout.degrees, knots, layout.rational)


def costs_of_middles(layout: Layout) -> list[Int[np.ndarray, " spans"]]:
    """About the number of functions that a knot adds: one for each element along it, and a few."""
    splines = layout.numbering.splines
    return [
        np.bincount(own, minlength=len(spans.keys)) + sum(layout.degrees) - degree
        for own, spans, degree in zip(np.transpose(splines.spans), splines.axes, layout.degrees)
    ]


def size_if_halved(layout: Layout, chosen: Spans) -> int:
    """About the number of functions of `halved(layout, chosen)`."""
    spans = np.transpose(layout.numbering.splines.spans)
    is_halved = np.array([each[own] for each, own in zip(chosen, spans)])
    alone = sum(costs @ each for costs, each in zip(costs_of_middles(layout), chosen))
    crossings = 2 ** is_halved.sum(axis=0) - 1 - is_halved.sum(axis=0)
    return int(layout.dim + alone + crossings.sum())


def use_of_middles(
    fine: Layout,
    coefficients: Float[np.ndarray, "dim runs"],
    weights: Float[np.ndarray, " elements"],
) -> list[Float[np.ndarray, " spans"]]:
    """For each span that `fine` has halved, how far a field is from a polynomial across it.

    The measure is the squared jump of the field's highest derivative at the span's middle, in units
    of the span. It is summed over the runs, and along the knot line with the elements' `weights`.
    """
    splines, degrees = fine.numbering.splines, fine.degrees
    spans = np.asarray(splines.spans)
    powers = np.asarray(splines.to_powers(coefficients[fine.functions]))
    uses = []
    for axis, degree in enumerate(degrees):
        # The powers tᵏ (1 − t)ᵖ⁻ᵏ are differentiated p times, or else taken at t = ½.
        factors = [np.full(p + 1, 0.5**p) for p in degrees]
        factors[axis] = (-1.0) ** np.arange(degree + 1)
        highest = np.einsum("k,ekr->er", functools.reduce(np.kron, factors), powers)
        half = np.arange(len(degrees)) == axis
        whole, pair = np.unique(spans // (1 + half), axis=0, return_inverse=True)
        jumps = np.zeros((len(whole), highest.shape[1]))
        np.add.at(jumps, pair, highest * (1 - 2 * (spans[:, axis, None] % 2)))
        has_both = np.bincount(pair) == 2  # A trim may have cut one half away.
        squares = (jumps**2).sum(axis=1) * np.bincount(pair, weights) * has_both
        uses.append(np.bincount(whole[:, axis], squares, len(splines.axes[axis].keys) // 2))
    return uses
