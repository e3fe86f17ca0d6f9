"""One NURBS patch, as users build and query it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import (
    as_floats,
    as_leaf,
    first_index,
    host_namespace,
    is_traced,
    known_value,
)
from . import bspline
from .body import Body
from .parametrised import Parametrised
from .patch import ConcreteNet, Patch, per_direction


class Nurbs(Patch, Parametrised):
    """A NURBS curve, surface or solid. It is accepted wherever a `Geometry` is.

    It has the same `area`, `locate`, `position`, `derivatives`, `frame`, `normal` and `sample`.

    The control points and weights are its only leaves, so `jax.grad` and `jax.vmap` take a patch as
    it is.

    Args:
        control_points: (n, D) for a curve, (n, m, D) for a surface, (n, m, k, 3) for a solid; D is
            at most 3.
        knots: A knot vector for each direction. Knots may be uneven, repeated or unclamped.
        degrees: A degree for each direction.
        weights: A positive weight for each control point. The default is 1.

    Examples:
        >>> arc = igs.Nurbs([[1, 0], [1, 1], [0, 1]], [[0, 0, 0, 1, 1, 1]], 2, [1, 0.5**0.5, 1])
        >>> print(arc.position(igs.Sites([[0.5]])).round(3))
        [[0.707 0.707]]
    """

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
        self._template = ConcreteNet(known_points, known_weights)

    @property
    def _body(self) -> Body:
        return Body.of((self,))

    def __repr__(self) -> str:
        kind = ("curve", "surface", "solid")[len(self.degrees) - 1]
        net = " x ".join(map(str, self.weights.shape))
        return f"Nurbs({kind} of degree {' x '.join(map(str, self.degrees))}, {net} control points)"

    def refine(
        self, degree: Any = None, size: Any = None, knots: Sequence[Any] | None = None
    ) -> "Nurbs":
        """The same shape on a finer basis: a fixed linear map of the homogeneous control points.

        The degree is raised first, so `degree` alone is p-refinement, `size` or `knots` alone is
        h-refinement, and both together are k-refinement.

        Args:
            degree: The new degree, for all directions or for each.
            size: The number of control points to reach with evenly spread knots, for all directions
                or each.
            knots: The knots to insert, a list for each direction.
        """
        d = len(self.degrees)
        degrees = self.degrees if degree is None else per_direction(degree, d, "degree")
        sizes = None if size is None else per_direction(size, d, "size")
        if knots is not None and len(knots) != d:
            raise ValueError(
                f"knots needs a list for each of the {d} directions, but has {len(knots)}"
            )
        xp = host_namespace(self)
        weights = xp.asarray(self.weights)[..., None]
        net = xp.concatenate([xp.asarray(self.control_points) * weights, weights], axis=-1)
        vectors = []
        for axis, (old, new) in enumerate(zip(self.degrees, degrees)):
            if new < old:
                raise ValueError(
                    f"direction {axis} has degree {old}, and refinement cannot lower it to {new}"
                )
            vector = bspline.elevated_knots(np.array(self.knots[axis]), old, new)
            if knots is not None:
                vector = bspline.inserted_knots(
                    vector, new, np.asarray(as_floats(knots[axis], "knots")), f"direction {axis}"
                )
            if sizes is not None:
                if sizes[axis] < (least := len(vector) - new - 1):
                    raise ValueError(
                        f"direction {axis} needs a size of at least {least}, not {sizes[axis]}"
                    )
                vector = bspline.grown_knots(vector, new, sizes[axis])
            matrix = bspline.refinement_matrix(np.array(self.knots[axis]), old, vector, new)
            net = xp.moveaxis(xp.tensordot(matrix, net, axes=(1, axis)), 0, axis)
            vectors.append(vector)
        return Nurbs(net[..., :-1] / net[..., -1:], vectors, degrees, net[..., -1])
