"""A fit along a plane's cut."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray
from .._display import has_numbers, html_table
from ..model.problem import Problem
from ..runtime.holding import Static
from ..runtime.padding import member_of
from ..spaces.integrals import PressureForce, Rule
from ..spaces.sections import Plane, Section, section_of
from ..spaces.tessellation import mesh_of
from .batches import batchable
from .estimates import Estimate
from .fitted import FittedModel
from .formatting import field_table
from .functionals import Combinations, integral_by
from .posterior import checked_kind
from .predictions import query_at


class Cut(eqx.Module):
    """The field along the curve in which a plane cuts the surface.

    Attributes:
        points: Its corners, in order along each piece.
        piece: The piece that each point is on, counted from 0. Pieces do not touch.
        value: The field at the points.
        std: Its standard error.
        force: The pressure force per unit of length along the plane's normal, whose integral over
            all parallel cuts is `Fit.force`. A face that lies in such a plane has no share in it.

    Examples:
        >>> cut = fit.cut(origin=(0, 0, 1), normal=(0, 0, 1))
        >>> print(f"{cut.force.value[0]:.1f}")  # The truth is −5/3.
        -1.7
    """

    points: Float[AnyArray, "*batch M D"]
    piece: Int[AnyArray, "*batch M"]
    value: Float[Array, "*batch M"]
    std: Float[Array, "*batch M"]
    force: Estimate

    def __repr__(self) -> str:
        if not has_numbers(self):
            return eqx.tree_pformat(self)
        extent = f"from {np.nanmin(self.value):.4g} to {np.nanmax(self.value):.4g}"
        return f"Cut({self.value.shape[-1]} points, field {extent}, force {self.force})"

    def _repr_html_(self) -> str | None:
        if not has_numbers(self) or self.value.ndim > 1:
            return None
        table = field_table("Piece", np.asarray(self.piece), self.points, self.value, self.std)
        return html_table(table, f"Force per unit of length: {self.force}")


def sectional_force(problem: Problem, section: Section, factors: np.ndarray) -> Combinations:
    rule = Rule.of(problem.basis, section.nodes, section.weights, PressureForce(factors))
    return integral_by(problem, rule)


def cut_by(model: FittedModel, plane: Plane, kind: str) -> Cut:
    if model.batch_shape and not isinstance(model.held, Static):  # Each has a geometry of its own.
        cuts = [cut_by(member_of(model, k), plane, kind) for k in range(model.batch_shape[0])]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *cuts)
    problem = model.problem
    section = section_of(problem.body.shown, mesh_of(problem.space), plane)
    return _cut_along(model, section, checked_kind(kind))


@batchable
def _cut_along(model: FittedModel, section: Section, kind: str) -> Cut:
    body, query = model.problem.body, query_at(model, section.corners)
    force = sectional_force(model.problem, section, np.asarray(body.signs()))
    return Cut(
        points=jax.device_put(body.points_at(section.corners)),
        piece=jax.device_put(section.piece),
        value=model.values_at(query),
        std=model.errors_at(query, kind),
        force=model.estimate(force, kind),
    )
