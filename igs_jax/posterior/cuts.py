"""A fit along a plane's cut."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray
from ..spaces.integrals import PressureForce, Rule
from ..spaces.sections import Section
from .estimates import Estimate
from .functionals import Combinations, integral_by

if TYPE_CHECKING:
    from .fitted import Fit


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


def sectional_force(fit: "Fit", section: Section, factors: np.ndarray) -> Combinations:
    basis = fit._problem.space._basis()
    return integral_by(
        fit._problem, Rule.of(basis, section.nodes, section.weights, PressureForce(factors))
    )


def cut_of(fit: "Fit", section: Section, kind: str) -> Cut:
    body = fit._problem.space.geometry._body
    corners = section.corners
    points = body.shown.chart().position(corners.parameters, corners.patch)
    query = fit._query(corners)
    return Cut(
        points=jax.device_put(points[:, : body.coordinates]),
        piece=jax.device_put(section.piece),
        value=fit._values_at(query),
        std=fit._errors_at(query, kind),
        force=fit._estimate(sectional_force(fit, section, np.asarray(body.signs())), kind),
    )
