"""Calculus on curves, surfaces and solids, in an orthonormal tangent frame.

In that frame the metric is the identity, so a formula needs no inverse metric and does not depend
on the parametrisation. Every function takes any leading axes.
"""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._arrays import TINY, AnyArray, namespace
from .splines import Jet

LEAST_PIVOT = 1e-16  # of its diagonal entry, which keeps a singular metric finite


def product(
    left: Float[AnyArray, "... i j"], right: Float[AnyArray, "... j k"]
) -> Float[Array, "... i k"]:
    """A product of small matrices, as a sum that XLA fuses."""
    xp = namespace(left, right)
    if xp is np:  # NumPy is slow to sum over a short axis.
        return xp.matmul(left, right)
    return xp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def norm(vector: Float[AnyArray, "... d"]) -> Any:
    """The Euclidean norm, as an array of the vector's own kind, NumPy's or JAX's."""
    return namespace(vector).sqrt((vector * vector).sum(axis=-1) + TINY)


def unit(vector: Float[AnyArray, "... d"]) -> Any:
    return namespace(vector).divide(vector, norm(vector)[..., None])


def whitening(
    matrix: Float[AnyArray, "... d d"],
) -> tuple[Float[Array, "... d d"], Float[Array, "..."]]:
    """The triangular T with TᵀMT = I, and √det M, in closed form for a small positive matrix M."""
    xp = namespace(matrix)
    d = matrix.shape[-1]
    columns: list[Array] = []
    root: Any = 1.0
    for k in range(d):
        column = np.eye(d)[k] + 0 * matrix[..., 0]
        square = matrix[..., k, k]
        for earlier in columns:
            overlap = (earlier * matrix[..., k]).sum(axis=-1)
            column = column - overlap[..., None] * earlier
            square = square - overlap**2
        length = xp.sqrt(xp.maximum(square, LEAST_PIVOT * xp.abs(matrix[..., k, k]) + TINY))
        columns.append(column / length[..., None])
        root = root * length
    return xp.stack(columns, axis=-1), root


def small_solve(
    matrix: Float[AnyArray, "... d d"], vector: Float[AnyArray, "... d"]
) -> Float[Array, "... d"]:
    """Solve with a small positive matrix."""
    factor, _ = whitening(matrix)
    return (factor * (factor * vector[..., :, None]).sum(axis=-2)[..., None, :]).sum(axis=-1)


class Frame(eqx.Module):
    """The geometry at a point.

    With d parameters, tensors are given on the d orthonormal `tangents`.

    Attributes:
        position: The point in space.
        tangents: Orthonormal columns that span the tangent space.
        to_frame: The matrix T with Jacobian @ T = tangents.
        metric: The first fundamental form G, in the parameters.
        area_element: √det G.
        bending: The second fundamental form as a normal vector, `bending[:, a, b]`.
        connection: The Christoffel symbols of the parameters, `connection[c, a, b]`, on the
            tangents.
        outward: In a penalty, the normal that points away from the body, if there is a normal.

    Examples:
        >>> frame = shell.frame(igs.Sites([[0.5, 0.5]]))
        >>> print(frame.normal[0, :2].round(2))
        [0.71 0.71]
    """

    position: Float[AnyArray, "*n 3"]
    tangents: Float[AnyArray, "*n 3 d"]
    to_frame: Float[AnyArray, "*n d d"]
    metric: Float[AnyArray, "*n d d"]
    area_element: Float[AnyArray, "*n"]
    bending: Float[AnyArray, "*n 3 d d"] | None = None
    connection: Float[AnyArray, "*n d d d"] | None = None
    outward: Float[AnyArray, "*n 3"] | None = None

    @staticmethod
    def of(jet: Jet) -> "Frame":
        metric = product(jet.jacobian.swapaxes(-1, -2), jet.jacobian)
        to_frame, area = whitening(metric)
        tangents = product(jet.jacobian, to_frame)
        if jet.second is None:
            return Frame(jet.value, tangents, to_frame, metric, area)
        second = _congruence(jet.hessian, to_frame[..., None, :, :])
        connection = (tangents[..., None, None] * second[..., None, :, :]).sum(axis=-4)
        bending = second - (tangents[..., None, None] * connection[..., None, :, :, :]).sum(axis=-3)
        return Frame(jet.value, tangents, to_frame, metric, area, bending, connection)

    @property
    def normal(self) -> Float[Array, "... 3"]:
        """The cross product of the tangents, before any outward flip.

        A curve's second tangent is z.
        """
        xp = namespace(self.tangents)
        first = self.tangents[..., 0]
        return xp.cross(
            first, self.tangents[..., 1] if self.tangents.shape[-1] > 1 else np.eye(3)[2]
        )

    @property
    def curvature_squared(self) -> Float[Array, "... d d"]:
        """II G⁻¹ II: its eigenvalues are the squared principal curvatures."""
        assert self.bending is not None, "this frame was made without second derivatives"
        return product(self.bending, self.bending).sum(axis=-3)

    def gradient(self, first: Float[AnyArray, "... d"]) -> Float[Array, "... 3"]:
        """A function's surface gradient in space, from its derivatives in the parameters."""
        return self.field(first[..., 0], first).gradient

    def field(
        self,
        value: Float[AnyArray, "..."],
        first: Float[AnyArray, "... d"],
        second: Float[AnyArray, "... d d"] | None = None,
    ) -> "Field":
        """A function's surface derivatives, from its derivatives in the parameters."""
        slope = (first[..., :, None] * self.to_frame).sum(axis=-2)
        gradient = (self.tangents * slope[..., None, :]).sum(axis=-1)
        if second is None:
            return Field(value, slope, gradient)
        assert self.connection is not None, "this frame was made without second derivatives"
        correction = (self.connection * slope[..., None, None]).sum(axis=-3)
        return Field(value, slope, gradient, _congruence(second, self.to_frame) - correction)


class Field(eqx.Module):
    """A function at a point.

    Attributes:
        value: Its value.
        slope: The surface gradient, on the frame's tangents.
        gradient: The same vector in space.
        hessian: The covariant Hessian, on the frame's tangents.

    Examples:
        >>> frame = shell.frame(igs.Sites([[0.5, 0.5]]))
        >>> v = frame.field(jnp.array([0.5]), jnp.array([[0.0, 1.0]]))  # The parameter v is z / 2.
        >>> print(f"{v.gradient[0, 2]:.1f}")
        0.5
    """

    value: Float[AnyArray, "..."]
    slope: Float[Array, "... d"]
    gradient: Float[Array, "... 3"]
    hessian: Float[Array, "... d d"] | Any = None

    @staticmethod
    def of_entries(entries: Float[Array, " jet"], at: Frame) -> "Field":
        """The function at one point whose `entries` are these."""
        d = at.metric.shape[-1]
        place = np.zeros((d, d), int)
        place[np.triu_indices(d)] = place.T[np.triu_indices(d)] = np.arange(1 + d, len(entries))
        slope = entries[1 : 1 + d]
        return Field(entries[0], slope, (at.tangents * slope).sum(axis=-1), entries[place])

    @property
    def entries(self) -> Float[AnyArray, "... jet"]:
        """The value, the slope and the Hessian's upper triangle, along one last axis."""
        rows = [self.hessian[..., k, k:] for k in range(self.slope.shape[-1])]
        parts = [self.value[..., None], self.slope, *rows]
        return namespace(*parts).concatenate(parts, axis=-1)

    @property
    def laplacian(self) -> Float[Array, "..."]:
        """The Laplace-Beltrami operator: the trace of the covariant Hessian."""
        return (self.hessian * np.eye(self.hessian.shape[-1])).sum(axis=(-1, -2))


def _congruence(
    matrix: Float[AnyArray, "... d d"], factor: Float[AnyArray, "... d d"]
) -> Float[Array, "... d d"]:
    return product(factor.swapaxes(-1, -2), product(matrix, factor))
