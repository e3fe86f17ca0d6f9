"""Calculus on curves, surfaces and solids, in an orthonormal tangent frame.

In that frame the metric is the identity, so a formula needs no inverse metric and does not depend on the
parametrisation. Every function takes any leading axes.
"""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Tensor, namespace
from .splines import Jet

TINY = 1e-150  # Keeps a collapsed tangent from dividing by zero; its square is still a float.


def product(left: Tensor, right: Tensor) -> Tensor:
    """A product of small matrices, as a sum that XLA fuses."""
    return (left[..., :, :, None] * right[..., None, :, :]).sum(axis=-2)


def norm(vector: Tensor) -> Tensor:
    return namespace(vector).sqrt((vector * vector).sum(axis=-1) + TINY)


def unit(vector: Tensor) -> Tensor:
    return vector / norm(vector)[..., None]


def whitening(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """For a small positive matrix M: the triangular T with TᵀMT = I, and √det M. Closed forms."""
    xp, d = namespace(matrix), matrix.shape[-1]
    columns: list[Tensor] = []
    root: Any = 1.0
    for k in range(d):
        column = np.eye(d)[k] + 0 * matrix[..., 0]
        square = matrix[..., k, k]
        for earlier in columns:
            overlap = (earlier * matrix[..., k]).sum(axis=-1)
            column, square = column - overlap[..., None] * earlier, square - overlap**2
        length = xp.sqrt(xp.maximum(square, 1e-16 * xp.abs(matrix[..., k, k]) + TINY))
        columns.append(column / length[..., None])
        root = root * length
    return xp.stack(columns, axis=-1), root


def small_solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """Solve with a small positive matrix."""
    factor, _ = whitening(matrix)
    return (factor * (factor * vector[..., :, None]).sum(axis=-2)[..., None, :]).sum(axis=-1)


class Frame(eqx.Module):
    """The geometry at a point. With d parameters, tensors are given on the d orthonormal `tangents`.

    Attributes:
        position: The point in space.
        tangents: Orthonormal columns that span the tangent space.
        to_frame: The matrix T with Jacobian @ T = tangents.
        metric: The first fundamental form G, in the parameters.
        area_element: √det G.
        bending: The second fundamental form as a normal vector, `bending[:, a, b]`.
        connection: The Christoffel symbols of the parameters, `connection[c, a, b]`, on the tangents.
    """

    position: Float[Array, "... 3"]
    tangents: Float[Array, "... 3 d"]
    to_frame: Float[Array, "... d d"]
    metric: Float[Array, "... d d"]
    area_element: Float[Array, "..."]
    bending: Float[Array, "... 3 d d"] | Any = None
    connection: Float[Array, "... d d d"] | Any = None

    @staticmethod
    def of(jet: Jet) -> "Frame":
        metric = product(jet.first.swapaxes(-1, -2), jet.first)
        to_frame, area = whitening(metric)
        tangents = product(jet.first, to_frame)
        if jet.second is None:
            return Frame(jet.value, tangents, to_frame, metric, area)
        second = _congruence(jet.second, to_frame[..., None, :, :])
        connection = (tangents[..., None, None] * second[..., None, :, :]).sum(axis=-4)
        bending = second - (tangents[..., None, None] * connection[..., None, :, :, :]).sum(axis=-3)
        return Frame(jet.value, tangents, to_frame, metric, area, bending, connection)

    @property
    def normal(self) -> Float[Array, "... 3"]:
        """The cross product of the tangents, before any outward flip. A curve's second tangent is z."""
        xp, first = namespace(self.tangents), self.tangents[..., 0]
        return xp.cross(first, self.tangents[..., 1] if self.tangents.shape[-1] > 1 else np.eye(3)[2])

    @property
    def curvature_squared(self) -> Float[Array, "... d d"]:
        """II G⁻¹ II: its eigenvalues are the squared principal curvatures."""
        return product(self.bending, self.bending).sum(axis=-3)

    def field(self, value: Tensor, first: Tensor, second: Tensor = None) -> "Field":
        """A function's surface derivatives, from its derivatives in the parameters."""
        slope = (first[..., :, None] * self.to_frame).sum(axis=-2)
        gradient = (self.tangents * slope[..., None, :]).sum(axis=-1)
        if second is None:
            return Field(value, slope, gradient)
        correction = (self.connection * slope[..., None, None]).sum(axis=-3)
        return Field(value, slope, gradient, _congruence(second, self.to_frame) - correction)


class Field(eqx.Module):
    """A function at a point.

    Attributes:
        value: Its value.
        slope: The surface gradient, on the frame's tangents.
        gradient: The same vector in space.
        hessian: The covariant Hessian, on the frame's tangents.
    """

    value: Float[Array, "..."]
    slope: Float[Array, "... d"]
    gradient: Float[Array, "... 3"]
    hessian: Float[Array, "... d d"] | Any = None

    @property
    def laplacian(self) -> Float[Array, "..."]:
        """The Laplace-Beltrami operator: the trace of the covariant Hessian."""
        return (self.hessian * np.eye(self.hessian.shape[-1])).sum(axis=(-1, -2))


def _congruence(matrix: Tensor, factor: Tensor) -> Tensor:
    return product(factor.swapaxes(-1, -2), product(matrix, factor))
