"""The field's basis, as arrays that a compiled function takes."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._arrays import AnyArray, namespace
from ..geometry.calculus import Frame
from ..geometry.chart import Chart
from ..geometry.quadrature import lattice
from ..geometry.splines import Jet, Splines, take

NUDGE = 1e-7  # of the range, to either side of a knot line


def find_elements(
    splines: Splines,
    owners: Int[AnyArray, " cells"] | None,
    parameters: Float[AnyArray, "n d"],
    patch: Int[AnyArray, " n"],
) -> Int[AnyArray, " n"]:
    if owners is None:
        return splines.find(parameters, patch)
    # A site on a trim that follows a knot line belongs to the cell on the inner side.
    xp = namespace(parameters, owners)
    width = xp.stack([take(axis.domain[:, 1], patch) for axis in splines.axes], axis=-1)
    nudges = lattice([np.array([NUDGE, -NUDGE])] * parameters.shape[-1])[:, None]
    owner = take(owners, splines.find(parameters + nudges * width, patch)).max(axis=0)
    return xp.where(owner < 0, ~owner, owner)


class Basis(eqx.Module):
    """The arrays that evaluate a space's basis functions, for compiled code."""

    chart: Chart
    splines: Splines
    owners: Int[AnyArray, " cells"] | None  # See `Numbering`. None if no cell is cut away.
    weights: Float[AnyArray, "elements k"] | None  # for a rational basis, or None
    part: Int[AnyArray, " dim"]  # the connected part that each function lives on
    parts: int = eqx.field(static=True)
    sides: Float[AnyArray, " patches"] | None  # the signs that point normals away from the body
    # By direction and span, the product of each two B-splines, in powers of twice the degree.
    pairs: tuple[Float[AnyArray, "_ _ _ _"], ...]

    @property
    def dim(self) -> int:
        return len(self.part)

    @property
    def functions(self) -> Int[AnyArray, "elements k"]:
        return self.splines.functions

    def find(
        self, parameters: Float[AnyArray, "*n d"], patch: Int[AnyArray, "*n"]
    ) -> Int[AnyArray, "*n"]:
        """The element of each site."""
        return find_elements(self.splines, self.owners, parameters, patch)

    def jet(
        self, parameters: Float[AnyArray, "*n d"], element: Int[AnyArray, "*n"], order: int
    ) -> Jet:
        """The functions that live on each site's element."""
        jet = self.splines.basis(parameters, element, order)
        if self.weights is None:
            return jet
        jet = jet.scaled(take(self.weights, element))
        return jet.over(jet.total())

    def frame(
        self, parameters: Float[AnyArray, "n d"], patch: Int[AnyArray, " n"], order: int = 2
    ) -> Frame:
        """The geometry as a penalty sees it."""
        frame = self.chart.frame(parameters, patch, order)
        if self.sides is None:
            return frame
        return dataclasses.replace(frame, outward=take(self.sides, patch)[:, None] * frame.normal)

    def part_of(self, element: Int[AnyArray, "*n"]) -> Int[AnyArray, "*n"]:
        return take(self.part, take(self.functions[:, 0], element))
