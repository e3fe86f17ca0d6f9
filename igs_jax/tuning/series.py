"""Tune a series: learn the penalty and the variation along t, and smooth the table."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import AnyArray
from ..estimation.normal import solve_normal
from ..estimation.outliers import ALL_PASSES, find_outliers
from ..geometry.sites import Sites
from ..model.building import without_rows
from ..model.observations import Readings
from ..model.problem import Problem
from ..model.status import Status, first_fault
from ..posterior.fitted import FittedModel, Tuning
from ..runtime.compiling import compiled
from ..series import table
from ..series.composite_likelihood import START, TOLERANCE, MapEstimate, estimate_prior
from ..series.field import SeriesState
from ..series.fitted import FittedSeries
from ..series.table import ByRun, ScaledTable, TimeAxis
from ..spaces.basis import Basis
from .goal import Goal
from .minimising import Optimum
from .rounds import Rounds, WorkingData
from .runs import MOST_RUNS

CONFIRMATIONS = 2  # The second clears the readings that only suffered from a faulty neighbour.


@compiled
def _places(basis: Basis, sites: Sites) -> Float[Array, "N 3"]:
    return jnp.asarray(basis.chart.position(sites.parameters, sites.patch))


class _TableModel(NamedTuple):
    """A table of runs under one penalty, with the prior along t that suits it."""

    problem: Problem
    axis: TimeAxis
    scaled: ScaledTable
    outliers: Bool[AnyArray, "K N"]
    estimate: MapEstimate

    @staticmethod
    def of(
        problem: Problem,
        axis: TimeAxis,
        values: ByRun,
        relative_weights: ByRun,
        last: "_TableModel | None" = None,
    ) -> "_TableModel":
        """The table under a problem. The `last` model gives the outliers, and the prior's start."""
        data = problem.data
        outliers = np.zeros(values.shape[::-1], bool) if last is None else last.outliers
        start = START if last is None else last.estimate.numbers
        values = values if data.offset is None else values - data.offset[:, None]
        scaled = table.scaled_table(problem.system, axis, values, relative_weights)
        places = _places(problem.basis, data.sites)
        estimate = estimate_prior(table.without(scaled, outliers), places, start, TOLERANCE)
        return _TableModel(problem, axis, scaled, outliers, estimate)

    @property
    def kept(self) -> ScaledTable:
        return table.without(self.scaled, self.outliers)

    def smoothed(self) -> SeriesState:
        kept, prior = self.kept, self.estimate.prior
        smoothed = table.smooth_table(self.problem.system, kept, prior)
        return SeriesState(self.axis, kept, prior, smoothed)

    def screened(self) -> "_TableModel":
        """The same model, with the outliers among single readings found anew."""
        model, grid = self, self.scaled.grid
        for _ in range(CONFIRMATIONS):
            found = table.outlying_cells(grid, self.estimate.prior, model.smoothed().solution)
            model = model._replace(outliers=found)
        return model


@dataclasses.dataclass(frozen=True)
class SeriesRounds(Rounds):
    """One round, for runs along t.

    A first prior along t, under the plain penalty, fills the gaps and makes the runs independent.
    Those runs are the working data.
    """

    axis: TimeAxis
    relative_weights: ByRun  # each reading's weight over its tap's, and 0 in a gap
    is_date: bool
    first: _TableModel  # under the plain penalty

    @staticmethod
    def of(
        problem: Problem,
        values: ByRun,
        goal: Goal,
        axis: TimeAxis,
        relative_weights: ByRun,
        is_date: bool,
    ) -> "SeriesRounds":
        first = _TableModel.of(problem, axis, values, relative_weights)
        if problem.likelihood.is_robust:
            first = _TableModel.of(problem, axis, values, relative_weights, first.screened())
        return SeriesRounds(problem, values, goal, axis, relative_weights, is_date, first)

    def _model(self, problem: Problem, last: _TableModel) -> _TableModel:
        return _TableModel.of(problem, self.axis, self.values, self.relative_weights, last)

    def working_data(self, last: WorkingData | None, optima: list[Optimum]) -> WorkingData:
        runs = table.independent_runs(self.first.kept, self.first.estimate.prior, MOST_RUNS)
        return WorkingData(self.problem, runs)

    def conclude(self, last: WorkingData, optima: list[Optimum]) -> FittedSeries:
        problem, values, optimum = self.problem, self.values, optima[-1]
        model = self._model(problem.with_penalty(optimum.penalty), self.first)
        if problem.likelihood.is_robust:
            model = model.screened()
            # A steady fault hardly shows in one reading, since the tap's other runs bear it out.
            mean, nothing = _mean_run(model.smoothed()), np.zeros(len(values), bool)
            faulty_taps = find_outliers(model.problem, mean, None, nothing, ALL_PASSES)
            model = self._model(without_rows(model.problem, faulty_taps), model)
        tuned, state = model.problem, model.smoothed()
        mean = _mean_run(state)
        solution = solve_normal(tuned, mean, state.prior.lambda_ratio * tuned.system.lambda_scale)
        is_bad = (jnp.isinf(values) & (self.relative_weights > 0)).any() | ~(self.axis.unit > 0)
        fault = first_fault(tuned.data.fault, {Status.BAD_VALUES: is_bad})
        solution = solution._replace(status=jnp.where(fault > 0, fault, solution.status))
        converged = optimum.converged & model.estimate.converged & state.solution.converged
        tuning = Tuning(converged, optimum.steps, solution.score)
        outliers = None
        if problem.likelihood.is_robust:
            was_used = (problem.weights > 0)[:, None] & (self.relative_weights > 0)
            outliers = was_used & (self.axis.by_run(state.scaled.grid.relative_weights) == 0)
        of_mean = self.recorded(FittedModel.of(tuned, mean, solution), tuning)
        return FittedSeries.of(of_mean, state, values, outliers, self.is_date)


def _mean_run(state: SeriesState) -> Readings:
    return Readings(table.mean_run(state.scaled, state.solution), None)
