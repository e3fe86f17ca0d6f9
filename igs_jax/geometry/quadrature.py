"""Quadrature on grids of cells in the parameters, trimmed or not. All weights are non-negative."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from . import trims


class NodeRule(NamedTuple):
    """Nodes in groups of one size. The nodes of a group lie in one cell."""

    nodes: np.ndarray  # (groups, Q, d)
    weights: np.ndarray  # (groups, Q)
    centres: np.ndarray  # (groups, d) of the cells


class Nodes(NamedTuple):
    """A flat quadrature rule over all patches."""

    parameters: np.ndarray
    patch: np.ndarray
    weights: np.ndarray


def lattice(axes: Sequence[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def cells_of(breaks: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return lattice([cuts[:-1] for cuts in breaks]), lattice([cuts[1:] for cuts in breaks])


@functools.cache
def unit_gauss(counts: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    if not counts:
        return np.zeros((1, 0)), np.ones(1)
    nodes, weights = zip(*(np.polynomial.legendre.leggauss(count) for count in counts))
    return (lattice(nodes) + 1) / 2, np.prod(lattice(weights) / 2, axis=1)


def box_rule(low: np.ndarray, high: np.ndarray, counts: tuple[int, ...]) -> NodeRule:
    nodes, weights = unit_gauss(counts)
    width = high - low
    return NodeRule(
        low[:, None] + width[:, None] * nodes,
        np.prod(width, axis=1)[:, None] * weights,
        low + width / 2,
    )


def _cut_rule(piece: Any, centre: np.ndarray, counts: tuple[int, ...]) -> NodeRule:
    """Gauss rules on a triangulation, thinned by non-negative least squares to the same moments."""
    from scipy.optimize import nnls

    corners = trims.triangles_of(piece)
    square, weight = unit_gauss((max(counts) + (len(corners) < 8),) * 2)
    first = corners[:, 1] - corners[:, 0]
    second = corners[:, 2] - corners[:, 1]
    nodes = corners[:, None, 0] + square[:, :1] * (first[:, None] + square[:, 1:] * second[:, None])
    doubled = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0])
    nodes = nodes.reshape(-1, 2)
    weights = (doubled[:, None] * weight * square[:, 0]).ravel()
    size = int(np.prod(counts))
    if len(weights) > 3 * size:
        scaled = 2 * (nodes - nodes.min(axis=0)) / np.ptp(nodes, axis=0) - 1
        moments = np.polynomial.legendre.legvander2d(
            scaled[:, 0], scaled[:, 1], [2 * count - 2 for count in counts]
        ).T
        try:
            weights = nnls(moments, moments @ weights / weights.sum())[0] * weights.sum()
        except RuntimeError:  # The full rule is right too, only longer.
            weights = weights.copy()
        nodes = nodes[weights > 0]
        weights = weights[weights > 0]
    padding = -len(weights) % size
    nodes = np.pad(nodes, ((0, padding), (0, 0)), mode="edge").reshape(-1, size, 2)
    return NodeRule(
        nodes, np.pad(weights, (0, padding)).reshape(-1, size), np.tile(centre, (len(nodes), 1))
    )


def concatenate(rules: Sequence[NodeRule]) -> NodeRule:
    return NodeRule(*(np.concatenate(parts) for parts in zip(*rules)))


def grid_rule(breaks: Sequence[np.ndarray], region: Any, counts: tuple[int, ...]) -> NodeRule:
    low, high = cells_of(breaks)
    whole, cut = trims.clip_boxes(region, low, high)
    pieces = [_cut_rule(piece, (low[cell] + high[cell]) / 2, counts) for cell, piece in cut.items()]
    return concatenate([box_rule(low[whole], high[whole], counts), *pieces])
