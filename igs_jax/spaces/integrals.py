"""Integrals of the basis functions against a density."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, as_floats, map_rows, namespace
from ..geometry.body import Body
from ..geometry.calculus import Frame
from ..geometry.sites import Sites
from ..geometry.splines import take
from .basis import Basis
from .layout import Cells

NODES_AT_ONCE = 8192


class Density(eqx.Module):
    """The g of an integral ∫ f g ds. It may be a number or a vector."""

    factors: Float[AnyArray, " patches"]  # 0 on a face that is left out, and else ±1

    @abc.abstractmethod
    def at(self, frame: Frame, patch: Int[AnyArray, " n"]) -> Float[Array, "n *components"]: ...


class Uniform(Density):
    @staticmethod
    def on(body: Body, faces: Any = None) -> "Uniform":
        return Uniform(body.chosen(faces))

    def at(self, frame: Frame, patch: Int[AnyArray, " n"]) -> Float[Array, " n"]:
        return take(self.factors, patch)


class PressureForce(Density):
    """The density −n of a pressure's force. The factors point the normals outward."""

    @staticmethod
    def on(body: Body, faces: Any = None) -> "PressureForce":
        return PressureForce(body.signs() * body.chosen(faces))

    def at(self, frame: Frame, patch: Int[AnyArray, " n"]) -> Float[Array, "n 3"]:
        return -frame.normal * take(self.factors, patch)[:, None]


class PressureMoment(PressureForce):
    """The density −(x − about) × n of a pressure's moment."""

    about: Float[AnyArray, "3"]

    @staticmethod
    def around(about: Any, body: Body, faces: Any = None) -> "PressureMoment":
        about = as_floats(about, "about")
        if about.shape not in ((3,), (body.coordinates,)):
            raise ValueError(f"about has shape {about.shape}, but must be one point")
        about = namespace(about).pad(about, (0, 3 - len(about)))
        return PressureMoment(PressureForce.on(body, faces).factors, about)

    def at(self, frame: Frame, patch: Int[AnyArray, " n"]) -> Float[Array, "n 3"]:
        force = super().at(frame, patch)
        return namespace(force, self.about).cross(frame.position - self.about, force)


class Rule(NamedTuple):
    """A quadrature with its density worked in: ∫ f g is the sum of the weights times f."""

    nodes: Sites
    weights: Float[AnyArray, "n *components"]

    @staticmethod
    def of(basis: Basis, nodes: Sites, measure: Float[AnyArray, " n"], density: Density) -> "Rule":
        frame = basis.chart.frame(nodes.parameters, nodes.patch)
        return Rule(nodes, (density.at(frame, nodes.patch).T * measure).T)

    @staticmethod
    def over(basis: Basis, cells: Cells, density: Density) -> "Rule":
        nodes = cells.nodes
        area = basis.chart.frame(nodes.parameters, nodes.patch).area_element
        return Rule.of(basis, nodes, cells.weights.ravel() * area, density)

    def load_vectors(self, basis: Basis) -> Float[AnyArray, "dim *components"]:
        """The integral of each basis function, found on the host if nothing is traced."""
        element = basis.find(self.nodes.parameters, self.nodes.patch)
        values = basis.jet(self.nodes.parameters, element, 0).value
        xp = namespace(values, self.weights)
        terms = xp.einsum("nk,n...->nk...", values, self.weights)
        total = xp.zeros((basis.dim, *self.weights.shape[1:]))
        if xp is not np:
            return total.at[take(basis.functions, element)].add(terms)
        np.add.at(total, basis.functions[element], terms)
        return total


def load_vectors(basis: Basis, cells: Cells, density: Density) -> Float[Array, "dim *components"]:
    """∫ ψ g ds for every basis function ψ."""

    def groups(rows: Cells) -> Float[Array, "groups k *components"]:
        count, nodes, d = rows.parameters.shape
        parameters = rows.parameters.reshape(-1, d)
        patch = jnp.repeat(rows.patch, nodes)
        frame = basis.chart.frame(parameters, patch)
        values = basis.jet(parameters, jnp.repeat(rows.element, nodes), 0).value
        values *= (rows.weights.ravel() * frame.area_element)[:, None]
        densities = density.at(frame, patch)
        densities = densities.reshape(count, nodes, *densities.shape[1:])
        return jnp.einsum("gqi,gq...->gi...", values.reshape(count, nodes, -1), densities)

    local = map_rows(groups, cells, max(1, NODES_AT_ONCE // cells.weights.shape[1]))
    indices = take(basis.functions, cells.element)
    return jnp.zeros((basis.dim, *local.shape[2:])).at[indices].add(local, mode="promise_in_bounds")
