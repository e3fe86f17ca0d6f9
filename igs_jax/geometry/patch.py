"""A patch's numbers, and what its control net says about its topology."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import (
    AnyArray,
    HashableModule,
    Keyed,
    namespace,
)

SAME_POINT = 1e-7  # of the net's size


def closure(points: Float[AnyArray, "*net D"]) -> Bool[AnyArray, " features"]:
    """Whether, in each direction, the net's two end rows meet, and whether either is collapsed."""
    xp = namespace(points)
    d = points.ndim - 1
    small = SAME_POINT * xp.ptp(points.reshape(-1, points.shape[-1]), axis=0).max()
    gaps = []
    for axis in range(d):
        first, last = (xp.take(points, end, axis=axis) for end in (0, points.shape[axis] - 1))
        gaps.append(xp.abs(first - last).max())
        gaps += [xp.ptp(row, axis=along).max() for row in (first, last) for along in range(d - 1)]
    return xp.stack(gaps) <= small


class ConcreteNet(Keyed):
    """The numbers that a patch was built with. They stand in when its leaves are traced."""

    def __init__(self, points: np.ndarray | None, weights: np.ndarray | None) -> None:
        self.points = points
        self.weights = weights
        self.key = () if points is None else tuple(np.flatnonzero(closure(points)))


class Patch(HashableModule):
    """The fields of a `Nurbs`, which are all that a `Body` needs of it."""

    control_points: Float[Array, "*net D"]
    weights: Float[Array, "*net"]
    knots: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    degrees: tuple[int, ...] = eqx.field(static=True)
    _template: ConcreteNet = eqx.field(static=True, repr=False)

    @property
    def domain(self) -> np.ndarray:
        """The parameters' ranges, (d, 2)."""
        return np.array(
            [[vector[p], vector[-p - 1]] for vector, p in zip(self.knots, self.degrees)]
        )


def per_direction(value: Any, d: int, name: str) -> tuple[int, ...]:
    values = np.asarray(value)
    if values.shape not in ((), (d,)) or not np.issubdtype(values.dtype, np.integer):
        raise ValueError(
            f"{name} must be a whole number, or one for each of the {d} directions, not {value!r}"
        )
    return tuple(int(each) for each in np.broadcast_to(values, d))
