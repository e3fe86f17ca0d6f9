"""The true field of a study, and a fit's distance from it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Scalar, as_floats, first_index, is_traced
from ..geometry.geometry import Geometry
from ..geometry.sites import Sites
from ..geometry.splines import take
from ..model.data import Data
from ..model.problem import Problem
from ..runtime.compiling import compiled_for_single
from ..solvers.base import Blocks, Matrix, dense_matrix, summed_rows
from ..spaces.basis import Basis
from ..spaces.integrals import Density, PressureForce, Rule, Uniform
from ..spaces.layout import Cells


def true_values(function: Callable, geometry: Geometry, sites: Sites) -> Float[AnyArray, " N"]:
    values = as_floats(function(geometry.position(sites)), "the true function's result")
    if values.shape != (len(sites),):
        raise ValueError(
            f"the true function must map points (N, 3) to (N,), but gave shape {values.shape}"
        )
    if not is_traced(values) and not np.isfinite(values).all():
        index = first_index(~np.isfinite(values))
        raise ValueError(f"the true function is not finite at the site with index {index}")
    return values


def true_readings(function: Callable, geometry: Geometry, data: Data) -> Float[AnyArray, " N"]:
    at_sites = true_values(function, geometry, data.support.sites)
    return data.support.mean(at_sites, len(data.weights))


class TrueField(NamedTuple):
    """The truth at the quadrature nodes, against which a fit's integrals are measured."""

    functions: Int[Array, "groups k"]
    basis_values: Float[AnyArray, "groups nodes k"]
    values: Float[Array, "groups nodes"]
    weights: Float[Array, "groups nodes totals"]  # of the integral, and then of any force
    loads: Float[Array, "dim totals"]
    mass: Matrix | None  # ∫ ψψᵀ ds, which only `errors_of_batch` needs

    @staticmethod
    def of(problem: Problem, function: Callable, with_mass: bool) -> "TrueField":
        geometry, cells = problem.space.geometry, problem.layout.cells
        densities: list[Density] = [Uniform.on(geometry._body)]
        if geometry._body.has_normal and problem.likelihood.is_additive:
            densities.append(PressureForce.on(geometry._body))
        truth = true_values(function, geometry, cells.nodes)
        return _true_field(problem.basis, cells, densities, truth, with_mass)

    def errors(
        self, coefficients: Float[Array, " dim"], live: Bool[Array, " dim"]
    ) -> tuple[Scalar, Float[Array, " totals"]]:
        """The MISE and the totals' errors, over the parts that were fitted."""
        field = (self.basis_values * coefficients[self.functions][:, None]).sum(axis=-1)
        return self.errors_at_nodes(field.ravel(), live)

    def errors_at_nodes(
        self, field: Float[Array, " all_nodes"], live: Bool[AnyArray, " dim"]
    ) -> tuple[Scalar, Float[Array, " totals"]]:
        errors = field - self.values.ravel()
        weights = self.weights * live[self.functions[:, :1, None]]
        weights = weights.reshape(len(errors), -1)
        return errors**2 @ weights[:, 0] / weights[:, 0].sum(), errors @ weights

    def errors_of_batch(
        self,
        coefficients: Float[Array, "n dim"],
        is_ok: Bool[Array, " n"],
        live: Bool[Array, " dim"],
    ) -> tuple[Float[Array, " n"], Float[Array, "n totals"]]:
        """The `errors` of many fits on the same parts, from one pass over the nodes.

        The MISE is quadratic in the coefficients, so its expansion about their mean is exact. No
        term of that expansion is much larger than the MISE, so no digits cancel.
        """
        assert self.mass is not None
        shares = is_ok / jnp.maximum(is_ok.sum(), 1)
        centre = jax.lax.stop_gradient(shares @ coefficients)
        (mise, of_totals), slope = jax.value_and_grad(self.errors, has_aux=True)(centre, live)
        offsets = (coefficients - centre) * live
        area = self.loads[:, 0] @ live
        change = (offsets * (slope + offsets @ (self.mass / area))).sum(axis=1)
        return jnp.maximum(mise + change, 0), of_totals + offsets @ self.loads


@compiled_for_single
def _true_field(
    basis: Basis, cells: Cells, densities: list[Density], truth: Float[Array, " n"], with_mass: bool
) -> TrueField:
    shape, nodes = cells.weights.shape, cells.nodes
    weights = jnp.column_stack([Rule.over(basis, cells, each).weights for each in densities])
    weights = weights.reshape(*shape, -1)
    values = basis.jet(nodes.parameters, jnp.repeat(cells.element, shape[1]), 0).value
    values, functions = values.reshape(*shape, -1), take(basis.functions, cells.element)
    loads = summed_rows(functions, jnp.einsum("gqk,gqt->gkt", values, weights), basis.dim)
    mass = None
    if with_mass:
        blocks = (values * weights[:, :, :1]).mT @ values
        mass = dense_matrix([Blocks(functions, blocks)], basis.dim)
    return TrueField(functions, values, truth.reshape(shape), weights, loads, mass)
