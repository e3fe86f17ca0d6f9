"""Choose each patch's sign so that normals agree across joins and point outward."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Tensor, namespace
from .chart import Chart
from .joins import Join


def _shells(count: int, joins: Sequence[Join]) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's shell and its sign within it. Smooth, long joins decide before sharp, short ones."""
    shell, sign = np.arange(count), np.ones(count)
    for join in sorted(joins, key=lambda join: (join.angle > 30, -join.size)):
        a, b = join.first.patch, join.second.patch
        if shell[a] != shell[b]:
            moved = shell == shell[b]
            # Patches that agree run along their common edge in opposite senses.
            sign[moved] *= -sign[a] * sign[b] * join.first.outward * join.second.outward
            shell[moved] = shell[a]
    return shell, sign


def outward_signs(
    chart: Chart, nodes: np.ndarray, patch: np.ndarray, weights: np.ndarray, joins: Sequence[Join]
) -> Tensor:
    """The signs that make the flux ∫(x − c)·n of each shell positive.

    A closed shell's flux is three times its volume, whatever c. A shell that wraps around is measured from
    its own centroid, and a flatter one from that of the whole geometry. A lone plane keeps its sign.
    """
    xp = namespace(chart.origin)
    shell, sign = _shells(int(patch.max()) + 1, joins)
    frame = chart.frame(nodes, patch)
    position, area = frame.position - chart.origin, frame.area_element * weights
    vector = frame.normal * (area * sign[patch])[:, None]
    centre = area @ position / area.sum()
    signs = xp.asarray(sign)
    for label in np.unique(shell):
        rows = np.flatnonzero(shell[patch] == label)
        size, total = area[rows].sum(), vector[rows].sum(axis=0)
        wraps = xp.linalg.norm(total) < 0.5 * size
        origin = xp.where(wraps, area[rows] @ position[rows] / size, centre)
        flux = ((position[rows] - origin) * vector[rows]).sum()
        signs = xp.where((shell == label) & (flux < -1e-4 * size ** (1 + 1 / nodes.shape[1])), -signs, signs)
    return signs
