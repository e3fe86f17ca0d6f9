"""All of a fit that does not depend on the values."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float, Int

from .._arrays import AnyArray, is_traced
from ..geometry.body import Body
from ..penalties.base import Penalty, term_weights, with_term_weights
from ..runtime.compiling import compiled
from ..runtime.holding import agree
from ..runtime.padding import RowTree, pad_rows, trim_rows
from ..runtime.precision import unrounded
from ..solvers.plan import Plan
from ..spaces.assembly import PenaltyMatrix, ignores_constants
from ..spaces.basis import Basis
from ..spaces.layout import Layout
from ..spaces.space import Space
from .data import Data
from .duplicates import first_duplicates
from .likelihood import Likelihood
from .modes import OrthonormalModes, modes_of
from .observations import Observations, Readings, observe
from .options import Options
from .status import Fault, Status, first_fault
from .system import System, factorise

SUMS_ROUNDING = 1e-11


class Problem(eqx.Module):
    """A space, the user's options and rows, and their factorised system.

    The system has spare rows of no weight, so that tables of similar length share compiled code.
    `padded` and `trimmed` convert any other column between the two lengths.
    """

    space: Space
    options: Options
    data: Data  # as the user gave them; a stream keeps none
    system: System
    modes: OrthonormalModes | None = None  # if its fits are in single precision

    @staticmethod
    def of_observations(
        space: Space,
        options: Options,
        data: Data,
        observations: Observations,
        penalty: PenaltyMatrix,
    ) -> "Problem":
        plan = options.plan_for(space, data)
        # With a family, REML takes over if the user's criterion has no minimum.
        needs_logdet = options.criterion.needs_logdet or not options.likelihood.is_normal
        system, fault = _factorise(
            observations, penalty, space._layout.part, plan, needs_logdet, data.fault
        )
        data = data._replace(fault=fault, is_on_surface=None)
        return Problem(
            space, options, data, system, modes_of(system) if options.is_single else None
        )

    @staticmethod
    def of_data(space: Space, options: Options, data: Data, penalty: PenaltyMatrix) -> "Problem":
        observations = observations_of(space, options, data)
        return Problem.of_observations(space, options, data, observations, penalty)

    @staticmethod
    def assembled(space: Space, options: Options, data: Data) -> "Problem":
        matrix = options.penalty_matrix(space, data.term_layout)
        return Problem.of_data(space, options, data, matrix)

    @property
    def body(self) -> Body:
        return self.space.geometry._body

    @property
    def layout(self) -> Layout:
        return self.space._layout

    @property
    def basis(self) -> Basis:
        return self.layout.basis_on(self.body)

    @property
    def observations(self) -> Observations:
        return self.system.observations

    @property
    def likelihood(self) -> Likelihood:
        return self.options.likelihood

    @property
    def covariate_count(self) -> int:
        """The number of the covariates' columns, which leaves out the baseline."""
        return self.data.covariates.width - (self.options.baseline is not None)

    @property
    def term_width(self) -> int:
        """The number of the covariates' first columns, which belong to terms with weights."""
        return 0 if self.data.terms is None else self.data.terms.weighted_width

    @property
    def lacks_term_weights(self) -> bool:
        terms = self.data.terms
        return terms is not None and not terms.has_weights_in(term_weights(self.options.penalty))

    @property
    def weights(self) -> Float[AnyArray, " N"]:
        """The weights in force: scaled, and zero on the parts that were left out."""
        return self.trimmed(self.observations.points.weights)

    def with_weights(self, weights: Float[AnyArray, " N"]) -> "Problem":
        data = self.data._replace(weights=weights)
        return Problem.of_data(self.space, self.options, data, self.system.penalty)

    def for_this_program(self) -> "Problem":
        """The problem with its sums kept in double precision, whatever the program's own is."""
        data, system = unrounded((self.data, self.system))
        return dataclasses.replace(self, data=data, system=system)

    def with_penalty(self, penalty: Penalty) -> "Problem":
        if penalty is self.options.penalty:
            return self
        options = dataclasses.replace(self.options, penalty=penalty)
        matrix = options.penalty_matrix(self.space, self.data.term_layout)
        return Problem.of_observations(self.space, options, self.data, self.observations, matrix)

    def with_term_weights(self, weights: dict[str, Any] | None) -> "Problem":
        """The problem with these weights. With None, the system's weights are only a start."""
        penalty, system = with_term_weights(self.options.penalty, weights), self.system
        if (by_column := weights and self.data.term_layout.by_column(weights)) is not None:
            system = _with_term_weights(system, by_column)
        return dataclasses.replace(self.with_changed(penalty=penalty), system=system)

    def with_solver(self, solver: str) -> "Problem":
        return self.with_options(dataclasses.replace(self.options, solver=solver))

    def with_options(self, options: Options) -> "Problem":
        """The problem factorised anew, under options that leave its matrices as they are."""
        matrix = self.system.penalty
        return Problem.of_observations(self.space, options, self.data, self.observations, matrix)

    def with_changed(self, **options: Any) -> "Problem":
        """The problem with changes to some options that its system does not depend on."""
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **options))

    def readings(self, values: Float[AnyArray, " N"]) -> Readings:
        """The values less the offset. If the noise is estimated, their duplicates are marked."""
        values = values if self.data.offset is None else values - self.data.offset
        return Readings(values, None if self.options.knows_noise else self.duplicates(values))

    def duplicates(self, values: Float[AnyArray, " N"]) -> Int[AnyArray, " N"] | None:
        data = self.data
        if data.members is not None or not self.options.may_have_duplicates:
            return None
        basis = self.basis
        return first_duplicates(basis, data.sites, data.covariates.keys, data.weights > 0, values)

    def padded(self, rows: RowTree, zeros: bool = False) -> RowTree:
        """Lengthen columns to the system's rows, with copies of the last row or with zeros."""
        return pad_rows(rows, self.options.length_for(len(self.data.weights)), zeros=zeros)

    def padded_unless_traced(self, rows: RowTree) -> RowTree:
        """For a solver that can cut its own rows instead. Padding would copy a whole batch."""
        return rows if is_traced(rows, self) else self.padded(rows)

    def trimmed(self, rows: RowTree) -> RowTree:
        """Cut columns of the system's length back to the user's rows."""
        return trim_rows(rows, len(self.data.weights))

    def agrees_with(self, other: "Problem") -> bool:
        """Whether two problems were made from equal inputs, so that their fits can be stacked.

        The sums tell apart what the inputs cannot: two streams, or a user's function whose result
        has changed. They need only agree to rounding, since a GPU adds in no fixed order.
        """
        inputs = [(each.space, each.options, each.data) for each in (self, other)]
        sums = [(each.observations, each.system.penalty) for each in (self, other)]
        return agree(inputs[0], inputs[1]) and agree(sums[0], sums[1], SUMS_ROUNDING)


def observations_of(space: Space, options: Options, data: Data) -> Observations:
    padded = data.padded(options.length_for(len(data.sites)))
    free_trends = ignores_constants(options.penalty, options.boundary)
    flags = (free_trends, options.extend, options.mesh, options.knows_noise)
    return _observe(space._basis(), padded, *flags)


_observe = compiled(observe)
_with_term_weights = compiled(System.with_term_weights)


@compiled
def _factorise(
    observations: Observations,
    penalty: PenaltyMatrix,
    part: Int[AnyArray, " dim"],
    plan: Plan,
    needs_logdet: bool,
    fault: Fault,
) -> tuple[System, Fault]:
    system = factorise(observations, penalty, part, plan, needs_logdet)
    faults = {
        Status.TOO_FEW_POINTS: ~jnp.any(observations.active) | (observations.count == 0),
        Status.BAD_COVARIATES: system.spanned_covariates().any(),
    }
    return system, first_fault(fault, faults)
