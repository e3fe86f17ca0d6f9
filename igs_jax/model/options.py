"""The choices that make a model, after they have been checked."""

import dataclasses

import equinox as eqx

from ..penalties.adaptive import trend_of
from ..penalties.base import Penalty, term_weights
from ..penalties.gaussian_processes import SmoothField
from ..runtime.compiling import compiled
from ..runtime.padding import padded_length
from ..runtime.sharding import Devices
from ..solvers.plan import Plan, direct_solver, plan_for, plan_for_modes
from ..spaces.assembly import PenaltyMatrix, assemble
from ..spaces.baselines import Baseline
from ..spaces.boundary import Boundary
from ..spaces.space import Space
from ..spaces.tables import Quadrature, tables_on_host
from .criteria import Criterion
from .data import Data
from .families import shows_overdispersion
from .likelihood import Likelihood
from .terms import WeightLayout


class Options(eqx.Module):
    """A user's keywords, but for those with a value for each row. `Smoother` describes them."""

    penalty: Penalty
    criterion: Criterion
    boundary: tuple[Boundary, ...] = ()
    likelihood: Likelihood = Likelihood()
    solver: str = eqx.field(static=True, default="auto")
    mesh: Devices | None = eqx.field(static=True, default=None)
    baseline: Baseline | None = None
    # The log of the noise's relative size, if that was learned. The data's weights allow for it.
    noise: SmoothField | None = None
    extend: bool = eqx.field(static=True, default=False)
    knows_noise: bool = eqx.field(static=True, default=False)  # Then the weights are 1 / σ².
    is_single: bool = eqx.field(static=True, default=False)  # Its fits are in float32.
    # A study clears this flag if its points differ, since its compiled code cannot look at them.
    may_have_duplicates: bool = eqx.field(static=True, default=True)
    is_in_study: bool = eqx.field(static=True, default=False)  # A family's λ then needs few digits.
    least_rows: int = eqx.field(static=True, default=0)  # Fewer are padded to this length.

    @property
    def knows_scatter(self) -> bool:
        """Whether a reading's variance is known, so that the readings can show an excess."""
        return self.knows_noise or shows_overdispersion(self.likelihood.family)

    def with_direct_solver(self, space: Space, data: Data) -> "Options":
        """The options for work that meets a new matrix at every λ, where no spectrum pays."""
        solver = direct_solver(data.support.sparsity(space._layout), self.solver)
        return dataclasses.replace(self, solver=solver)

    def length_for(self, rows: int) -> int:
        """The length that the model's rows are padded to. Cross-validation allows no padding."""
        return (
            rows
            if self.criterion.needs_rows or not rows
            else padded_length(max(rows, self.least_rows))
        )

    def plan_for(self, space: Space, data: Data) -> Plan:
        sparsity = data.support.sparsity(space._layout)
        length = self.length_for(len(data.sites))
        if self.is_single:  # Its errors need all modes, even if the rows are few.
            return plan_for_modes(sparsity, length)
        return plan_for(sparsity, self.solver, length, self.criterion.needs_rows)

    def penalty_matrix(self, space: Space, terms: WeightLayout | None = None) -> PenaltyMatrix:
        layout, basis = space._layout, space._basis()
        has_trend = trend_of(self.penalty) is not None
        quadrature = Quadrature.of(layout, self.boundary, has_trend)
        matrix = _assemble(
            basis, quadrature, self.penalty, tables_on_host(layout, basis, has_trend)
        )
        return matrix._replace(term_weights=terms and terms.by_column(term_weights(self.penalty)))


_assemble = compiled(assemble)
