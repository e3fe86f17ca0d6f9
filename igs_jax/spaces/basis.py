"""The field's basis, as arrays that a compiled function takes."""

import equinox as eqx
import numpy as np

from .._arrays import Tensor, namespace
from ..geometry.chart import Chart
from ..geometry.quadrature import lattice
from ..geometry.splines import Jet, Splines, take


class Basis(eqx.Module):
    chart: Chart
    splines: Splines
    owners: Tensor  # See `Numbering`. None if no cell is cut away.
    weights: Tensor  # (elements, local functions) for a rational basis, or None
    part: Tensor  # (dim,) the connected part that each function lives on
    parts: int = eqx.field(static=True)

    @property
    def dim(self) -> int:
        return len(self.part)

    @property
    def functions(self) -> Tensor:
        return self.splines.functions

    def find(self, parameters: Tensor, patch: Tensor) -> Tensor:
        """The element of each site."""
        if self.owners is None:
            return self.splines.find(parameters, patch)
        # A site on a trim that follows a knot line belongs to the cell on the inner side.
        xp = namespace(parameters, self.owners)
        width = xp.stack([take(axis.domain[:, 1], patch) for axis in self.splines.axes], axis=-1)
        nudges = lattice([np.array([1e-7, -1e-7])] * parameters.shape[-1])[:, None]
        owner = take(self.owners, self.splines.find(parameters + nudges * width, patch)).max(axis=0)
        return xp.where(owner < 0, ~owner, owner)

    def jet(self, parameters: Tensor, element: Tensor, order: int) -> Jet:
        """The functions that live on each site's element."""
        jet = self.splines.basis(parameters, element, order)
        if self.weights is None:
            return jet
        jet = jet.scaled(take(self.weights, element))
        return jet.over(jet.total())

    def part_of(self, element: Tensor) -> Tensor:
        return take(self.part, take(self.functions[:, 0], element))
