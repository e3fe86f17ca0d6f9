"""Integrals of the basis functions."""

import jax.numpy as jnp

from .._arrays import Tensor, map_rows
from ..geometry.splines import take
from .assembly import NODES_AT_ONCE
from .basis import Basis
from .layout import Cells


def load_vectors(basis: Basis, cells: Cells, signs: Tensor = None, about: Tensor = None) -> Tensor:
    """(dim, 1) for ∫ψ. With the patches' `signs`, (dim, 3) for −∫ψ n, or for −∫ψ (x − about) × n."""

    def groups(rows: Cells) -> Tensor:
        count, nodes, d = rows.parameters.shape
        parameters, patch = rows.parameters.reshape(-1, d), jnp.repeat(rows.patch, nodes)
        frame = basis.chart.frame(parameters, patch)
        density = (rows.weights.ravel() * frame.area_element)[:, None]
        if signs is not None:
            density = -density * frame.normal * take(signs, patch)[:, None]
        if about is not None:
            density = jnp.cross(frame.position - about, density)
        values = basis.jet(parameters, jnp.repeat(rows.element, nodes), 0).value
        return jnp.einsum("gqi,gqc->gic", values.reshape(count, nodes, -1), density.reshape(count, nodes, -1))

    local = map_rows(groups, cells, max(1, NODES_AT_ONCE // cells.weights.shape[1]))
    indices = take(basis.functions, cells.element)
    return jnp.zeros((basis.dim, local.shape[-1])).at[indices].add(local, mode="promise_in_bounds")
