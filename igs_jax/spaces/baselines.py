"""A known field, such as a CFD prediction, of which the fit takes a multiple.

To the model it is the last covariate. Unlike the others it is known everywhere, so predictions and
integrals include it.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import AnyArray, as_floats, is_traced
from ..geometry.body import Body
from ..geometry.sites import Sites
from ..runtime.compiling import compiled, compiled_for_single
from ..runtime.padding import by_rows
from .basis import Basis
from .design import Design, field_gradients
from .layout import Cells
from .space import Space

PROBES = 5  # points, which is more than a point has coordinates
SAME_VALUE = 1e-9  # relative


class Baseline(eqx.Module):
    """A known field, of which the model holds a multiple."""

    @abc.abstractmethod
    def at(self, body: Body, sites: Sites) -> Float[AnyArray, " n"]: ...

    @abc.abstractmethod
    def gradient(self, body: Body, sites: Sites) -> Float[Array, "n D"]: ...

    def cells(self, space: Space) -> Cells:
        """A quadrature that suits it, for a fit in this space."""
        return space._layout.cells


@compiled_for_single
def _values(sites: Sites, basis: Basis, coefficients: Float[Array, " dim"]) -> Float[Array, " n"]:
    return Design(basis, sites).apply(coefficients)


_gradients = compiled(field_gradients)


class SplineBaseline(Baseline):
    """A field on the fit's own geometry."""

    space: Space
    coefficients: Float[AnyArray, " dim"]

    def at(self, body: Body, sites: Sites) -> Float[AnyArray, " n"]:
        sites = Sites(sites.parameters, sites.patch)
        return by_rows(_values, sites, self.space._basis(), self.coefficients)

    def gradient(self, body: Body, sites: Sites) -> Float[Array, "n D"]:
        in_space = by_rows(_gradients, sites, self.space._basis(), self.coefficients)
        return body.in_own_axes(in_space, sites)

    def cells(self, space: Space) -> Cells:
        return self.space._layout.cells


def _tried(function: Callable, points: np.ndarray) -> Any:
    try:
        return function(points)
    except (TypeError, ValueError, IndexError):
        return None


def _point_by_point(function: Callable, points: Float[AnyArray, "n D"]) -> Float[AnyArray, " n"]:
    try:
        return jax.vmap(function)(points)
    except jax.errors.JAXTypeError:  # It is written with NumPy, or branches on a value.
        return np.array([function(point) for point in np.asarray(points)])


class FunctionBaseline(Baseline):
    function: Callable = eqx.field(static=True)  # of positions (n, D)

    @staticmethod
    def of(function: Callable, body: Body) -> "FunctionBaseline":
        """Wrap a user's function, which may take one position or many."""
        body = body.shown
        nodes = body.topology.coarse_nodes
        rows = np.linspace(0, len(nodes.patch) - 1, PROBES).astype(int)
        probes = body.topology.chart.position(nodes.parameters[rows], nodes.patch[rows])
        probes = np.asarray(probes)[:, : body.coordinates]
        with jax.ensure_compile_time_eval():
            together = _tried(function, probes)
            alone = [_tried(function, probe) for probe in probes]
        if np.shape(together) == (PROBES,):
            # A function of one point may accept many, and mix them, as a norm does.
            if any(each is None or np.ndim(each) for each in alone):
                return FunctionBaseline(function)
            if not is_traced(together, alone) and np.allclose(together, alone, SAME_VALUE, 0, True):
                return FunctionBaseline(function)
        return FunctionBaseline(functools.partial(_point_by_point, function))

    def at(self, body: Body, sites: Sites) -> Float[AnyArray, " n"]:
        values = as_floats(self.function(body.points_at(sites)), "the baseline")
        if values.shape != (len(sites),):
            raise ValueError(f"the baseline must give one number a point, not {values.shape[1:]}")
        return values

    def gradient(self, body: Body, sites: Sites) -> Float[Array, "n D"]:
        frame = body.shown.frames_at(sites)
        width = body.coordinates
        in_space = jax.grad(lambda at: jnp.sum(self.function(at)))(frame.position[:, :width])
        if body.map is not None:  # From per degree to per km.
            return in_space / jnp.sqrt(jnp.diagonal(body.frames_at(sites).metric, axis1=1, axis2=2))
        tangents = frame.tangents[:, :width]
        return jnp.einsum("nia,nja,nj->ni", tangents, tangents, in_space)
