"""Tune a series: learn the penalty and the variation along t, and smooth the table."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import AnyArray
from ..estimation.outliers import ALL_PASSES, find_outliers
from ..geometry.sites import Sites
from ..model.observations import Readings
from ..model.problem import Problem
from ..model.status import Status, first_fault
from ..plots.html import table
from ..posterior.fitted import Fit, Tuning
from ..runtime.compiling import compiled
from ..series.composite_likelihood import START, TOLERANCE, MapEstimate, estimate_prior
from ..series.field import SeriesState
from ..series.table import ByRun, ScaledTable, TimeAxis
from ..spaces.basis import Basis
from .minimising import Optimum
from .rounds import WorkingData, WorkingModel, with_tuning
from .runs import MOST_RUNS

CONFIRMATIONS = 2  # The second clears the readings that only suffered from a faulty neighbour.


@compiled
def _places(basis: Basis, sites: Sites) -> Float[Array, "N 3"]:
    return jnp.asarray(basis.chart.position(sites.parameters, sites.patch))


@dataclasses.dataclass(frozen=True)
class AlongT(WorkingModel):
    """A table of runs under one penalty, with the prior along t that suits it.

    A first prior, under the plain penalty, fills the gaps and makes the runs independent. Those are
    the working data.
    """

    axis: TimeAxis
    relative_weights: ByRun  # each reading's weight over its tap's, and 0 in a gap
    scaled: ScaledTable
    outliers: Bool[AnyArray, "K N"]
    estimate: MapEstimate

    @staticmethod
    def first(problem: Problem, values: ByRun, axis: TimeAxis, relative_weights: ByRun) -> "AlongT":
        model = AlongT._of(
            problem, values, axis, relative_weights, np.zeros(values.shape[::-1], bool), START
        )
        return (
            model._screened(problem)._under(problem, values)
            if problem.likelihood.is_robust
            else model
        )

    @staticmethod
    def _of(
        problem: Problem,
        values: ByRun,
        axis: TimeAxis,
        relative_weights: ByRun,
        outliers: AnyArray,
        start: AnyArray,
    ) -> "AlongT":
        data = problem.data
        values = values if data.offset is None else values - data.offset[:, None]
        scaled = table.scaled_table(problem.system, axis, values, relative_weights)
        places = _places(problem.space._basis(), data.sites)
        estimate = estimate_prior(table.without(scaled, outliers), places, start, TOLERANCE)
        return AlongT(axis, relative_weights, scaled, outliers, estimate)

    def _under(self, problem: Problem, values: ByRun) -> "AlongT":
        """The same table under another problem, with its prior estimated again from here."""
        start = self.estimate.numbers
        return AlongT._of(problem, values, self.axis, self.relative_weights, self.outliers, start)

    def _state(self, problem: Problem) -> SeriesState:
        kept, prior = table.without(self.scaled, self.outliers), self.estimate.prior
        return SeriesState(self.axis, kept, prior, table.smooth_table(problem.system, kept, prior))

    def _screened(self, problem: Problem) -> "AlongT":
        """The same model, with the outliers among single readings found anew."""
        for _ in range(CONFIRMATIONS):
            solution = self._state(problem).solution
            found = table.outlying_cells(self.scaled.grid, self.estimate.prior, solution)
            self = dataclasses.replace(self, outliers=found)
        return self

    def working_data(
        self, problem: Problem, values: AnyArray, last: WorkingData | None, optima: list[Optimum]
    ) -> WorkingData:
        kept = table.without(self.scaled, self.outliers)
        return WorkingData(problem, table.independent_runs(kept, self.estimate.prior, MOST_RUNS))

    def conclude(
        self, problem: Problem, values: AnyArray, last: WorkingData, optima: list[Optimum]
    ) -> tuple[Fit, SeriesState, Bool[AnyArray, "N K"] | None]:
        """The ordinary fit of the mean run, the smoothed table, and any outliers."""
        optimum, is_robust = optima[-1], problem.likelihood.is_robust
        tuned = problem.with_penalty(optimum.penalty)
        model = self._under(tuned, values)
        if is_robust:
            model = model._screened(tuned)
            # A steady fault hardly shows in one reading, since the tap's other runs bear it out.
            mean, nothing = _mean_run(model._state(tuned)), np.zeros(len(values), bool)
            tuned = tuned.without(find_outliers(tuned, mean, None, nothing, ALL_PASSES))
            model = model._under(tuned, values)
        state = model._state(tuned)
        mean = _mean_run(state)
        solution = tuned.solve(mean, state.prior.lambda_ratio * tuned.system.lambda_scale)
        is_bad = (jnp.isinf(values) & (self.relative_weights > 0)).any() | ~(self.axis.unit > 0)
        fault = first_fault(tuned.data.fault, {Status.BAD_VALUES: is_bad})
        solution = solution._replace(status=jnp.where(fault > 0, fault, solution.status))
        converged = optimum.converged & model.estimate.converged & state.solution.converged
        tuning = Tuning(converged, optimum.steps, solution.score)
        outliers = None
        if is_robust:
            was_used = (problem.weights > 0)[:, None] & (self.relative_weights > 0)
            outliers = was_used & (self.axis.by_run(state.scaled.grid.relative_weights) == 0)
        return with_tuning(Fit(tuned, mean, solution), problem.settings, tuning), state, outliers


def _mean_run(state: SeriesState) -> Readings:
    return Readings(table.mean_run(state.scaled, state.solution), None)
