"""The numbers of one NURBS patch, checked."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import (
    AnyArray,
    Handle,
    Keyed,
    as_floats,
    as_leaf,
    first_index,
    is_traced,
    known_value,
    namespace,
)
from . import bspline

SAME_POINT = 1e-7  # of the net's size


def closure(points: Float[AnyArray, "*net D"]) -> Bool[AnyArray, " features"]:
    """For each direction: whether the two end rows of the net meet, and whether either one is
    collapsed.
    """
    xp = namespace(points)
    d = points.ndim - 1
    small = SAME_POINT * xp.ptp(points.reshape(-1, points.shape[-1]), axis=0).max()
    gaps = []
    for axis in range(d):
        first, last = (xp.take(points, end, axis=axis) for end in (0, points.shape[axis] - 1))
        gaps.append(xp.abs(first - last).max())
        gaps += [xp.ptp(row, axis=along).max() for row in (first, last) for along in range(d - 1)]
    return xp.stack(gaps) <= small


class Template(Keyed):
    """The numbers that a patch was built with. They stand in when its leaves are traced."""

    def __init__(self, points: np.ndarray | None, weights: np.ndarray | None) -> None:
        self.points = points
        self.weights = weights
        self.key = () if points is None else tuple(np.flatnonzero(closure(points)))


def per_direction(value: Any, d: int, name: str) -> tuple[int, ...]:
    values = np.asarray(value)
    if values.shape not in ((), (d,)) or not np.issubdtype(values.dtype, np.integer):
        raise ValueError(
            f"{name} must be a whole number, or one for each of the {d} directions, not {value!r}"
        )
    return tuple(int(each) for each in np.broadcast_to(values, d))


class Patch(Handle):
    """What the library's own modules see of a `Nurbs`."""

    control_points: Float[Array, "*net D"]
    weights: Float[Array, "*net"]
    knots: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    degrees: tuple[int, ...] = eqx.field(static=True)
    template: Template = eqx.field(static=True, repr=False)

    def __init__(self, control_points: Any, knots: Any, degrees: Any, weights: Any = None) -> None:
        points = as_leaf(control_points, "control_points")
        d = points.ndim - 1
        if not 1 <= d <= 3 or not d <= points.shape[-1] <= 3:
            raise ValueError(
                f"control_points has shape {points.shape}, but must be (n, 1 to 3) for a curve, "
                "(n, m, 2 or 3) for a surface or (n, m, k, 3) for a solid"
            )
        if d == 1 and len(knots) > 1 and np.ndim(knots[0]) == 0:
            knots = [knots]
        if len(knots) != d:
            raise ValueError(
                f"control_points of shape {points.shape} need {d} knot vectors, not {len(knots)}"
            )
        if is_traced(knots):
            raise TypeError(
                "knots fix the topology and cannot be traced: give them as NumPy arrays or lists"
            )
        self.degrees = per_direction(degrees, d, "degrees")
        vectors = [np.asarray(as_floats(vector, "knots")) for vector in knots]
        for axis, (vector, degree) in enumerate(zip(vectors, self.degrees)):
            bspline.check_knots(vector, degree, points.shape[axis], f"knots of direction {axis}")
        self.knots = tuple(tuple(vector.tolist()) for vector in vectors)
        self.control_points = points
        self.weights = as_leaf(
            np.ones(points.shape[:-1]) if weights is None else weights, "weights"
        )
        if self.weights.shape != points.shape[:-1]:
            raise ValueError(
                f"weights has shape {self.weights.shape}, but the net is {points.shape[:-1]}"
            )
        known_points = known_value(points)
        known_weights = known_value(self.weights)
        if known_points is not None and not np.isfinite(known_points).all():
            index = first_index(~np.isfinite(known_points).all(axis=-1))
            raise ValueError(f"the control point at index {index} is not finite")
        if (
            known_weights is not None
            and (bad := ~(np.isfinite(known_weights) & (known_weights > 0))).any()
        ):
            index = first_index(bad)
            raise ValueError(
                f"weights must be positive, but the one at index {index} is {known_weights[index]}"
            )
        self.template = Template(known_points, known_weights)

    @property
    def domain(self) -> np.ndarray:
        """The parameters' ranges, (d, 2)."""
        return np.array(
            [[vector[p], vector[-p - 1]] for vector, p in zip(self.knots, self.degrees)]
        )
