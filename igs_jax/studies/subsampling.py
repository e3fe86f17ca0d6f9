"""The paper's section 5, on the synthetic winglet: how the force changes with fewer taps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import AnyArray
from ..api.fitted import Fit
from ..api.fitting import fit
from ..api.inputs import space_for
from ..geometry.profile import angle_between
from ..spaces.space import Space
from . import cases
from .simulations import DEFAULTS, TableRows, paper_estimator

SIZES = {584: (73, 8), 989: (90, 11), 2079: (99, 21)}
# By the paper's functions and points: its difference of direction in degrees, and of the vector in
# %.
PAPER = {
    (584, 824): (0.0, 0.0), (584, 103): (1.007, 3.293), (584, 206): (0.816, 1.036),
    (584, 412): (0.084, 0.745), (584, 618): (0.001, 0.003), (989, 412): (0.278, 0.864),
    (989, 618): (0.061, 0.205), (989, 824): (0.003, 0.117), (2079, 824): (0.0113, 0.296),
}  # fmt: skip


def eighths(rows: int, count: int) -> np.ndarray:
    """Weights that keep `count` of every eight rows, as the paper does: six eighths are the rest of
    two.
    """
    number = np.arange(rows)
    return (number % 4 != 0 if count == 6 else number % (8 // count) == 0).astype(float)


def force_change(force: np.ndarray, reference: AnyArray) -> tuple[float, float]:
    """The angle in degrees, and the difference in % of the reference."""
    return round(float(np.degrees(angle_between(force, reference))), 12), float(
        100 * np.linalg.norm(force - reference) / np.linalg.norm(reference)
    )


def winglet_study(seed: int, step: Callable) -> tuple[TableRows, dict[tuple[Any, int], Fit]]:
    """Fit the winglet with fewer and fewer taps.

    Each method's reference is its own fit of all 824 points.
    """
    surface = cases.winglet()
    (sites, values) = cases.winglet_readings(seed)
    truth = cases.winglet_force()
    spaces: dict[Any, Space] = {size: Space(surface, 5, shape) for size, shape in SIZES.items()}
    spaces[DEFAULTS] = space_for(surface, len(values))
    rows = []
    fits = {}
    references = {}
    for size, count in [*PAPER, *((DEFAULTS, count) for count in (824, 103, 206, 412, 618))]:
        method, options = (DEFAULTS, {}) if size == DEFAULTS else ("IGS", paper_estimator())
        step(f"Fitting: {method}, {spaces[size].dim} functions, {count} points")
        fits[size, count] = fit(
            spaces[size], sites, values, weights=eighths(824, count // 103), **options
        )
        force = np.asarray(fits[size, count].force().value)
        changes = (
            *force_change(force, references.setdefault(method, force)),
            *force_change(force, truth),
        )
        names = ("angle", "percent", "true_angle", "true_percent", "paper_angle", "paper_percent")
        numbers = (*changes, *PAPER.get((size, count), (np.nan, np.nan)))  # pyright: ignore[reportCallIssue, reportArgumentType]
        rows.append(
            {
                "method": method,
                "functions": spaces[size].dim,
                "points": count,
                **dict(zip(names, numbers)),
            }
        )
    return rows, fits
