"""Choose the knots while tuning, so that the basis does not limit the fit.

The penalty is learned on a basis that suits the fit's degrees of freedom. Spans are then halved
until the discretisation error is small. If the first basis was too coarse for the readings
themselves, the penalty is learned again.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._arrays import as_leaf
from ..model.problem import Problem
from ..penalties.base import Penalty
from ..posterior.notes import BASIS_USED_UP, UNRESOLVED
from ..solvers.plan import can_tune
from ..spaces.layout import Layout
from ..spaces.space import MAX_FUNCTIONS, Space, default_curvature_length, space_with_layout
from .goal import Goal
from .minimising import Control, Optimum
from .resolution import LARGE_ERROR, LEAST_GROWTH, ErrorEstimator, Refinement
from .rounds import Learned, Resolution, Rounds, WorkingData, first_problem, learn
from .sparse_fits import SparseModel, WeightedRows
from .stages import WarmStart

SMALL_ERROR = 0.2  # in standard errors
# The first basis has this many functions for each degree of freedom of a plain plate's fit. That
# fit takes sharp features for noise, so the basis keeps at least a share of the default size.
FUNCTIONS_PER_EDF, LEAST_SIZE = 8.0, 0.3
MOST_HALVINGS, MOST_TUNINGS = 6, 3
STIFF_RATIO = 1e3  # A λ of so many `lambda_scale`, on too coarse a basis, has seen only noise.
# For dense readings each step is dear. This gain, for each function or else each reading, lowers
# the error by about a quarter of a percent.
GAIN_PER_FUNCTION = 5e-3


def chooses_knots(where: Any, goal: Goal) -> bool:
    return goal.learns_fields and not isinstance(where, Space)


def on_space(
    problem: Problem, space: Space, solver: str, penalty: Penalty | None = None
) -> Problem:
    """The problem on another basis, and under any other penalty. `solver` is the user's choice."""
    penalty = problem.options.penalty if penalty is None else penalty
    options = dataclasses.replace(problem.options, solver=solver, penalty=penalty)
    return first_problem(space, options, problem.data, Problem.assembled)


class KnotSearch(NamedTuple):
    """The settings of a search for knots."""

    control: Control
    solver: str  # as the user named it
    tolerance: float = SMALL_ERROR

    def from_pilot(self, rounds: Rounds, space_of_size: Callable[[int], Space]) -> Learned:
        """Run the rounds and choose the knots. Noisy readings start on a smaller basis."""
        working = rounds.working_data(None, [])
        dim, edf = rounds.problem.space.dim, _plain_edf(working)
        # The size moves in steps of √2, so that similar readings share compiled code.
        share = 2 ** (np.round(2 * np.log2(max(LEAST_SIZE, FUNCTIONS_PER_EDF * edf / dim))) / 2)
        if share < 1:
            rounds, working = self._moved(rounds, working, space_of_size(int(share * dim)), None)
        # Only a tuning that is sure to be repeated may be rough. The loss has long plateaus.
        gain = GAIN_PER_FUNCTION * dim if edf > BASIS_USED_UP * dim else 0.0
        return self.after(learn(rounds, self.control._replace(least_gain=gain), working), dim)

    def after(self, learned: Learned, default_size: int) -> Learned:
        """Go on from a first tuning, to a basis that resolves the field."""
        for tunings in range(1, MOST_TUNINGS + 1):
            rounds, working, optima = learned
            problem, optimum = working.problem, optima[-1]
            if not np.isfinite(optimum.lambda_ratio):  # The fit will say what is wrong.
                break
            estimator = ErrorEstimator(problem, working.values, optimum.penalty)
            model = estimator.model_on(problem.layout)
            lam = float(optimum.lambda_ratio) * model.lambda_scale
            first_error, found = self._refine(rounds, estimator, model, lam)
            lacks_memory = found.is_cut_short and found.error > UNRESOLVED
            rounds = dataclasses.replace(rounds, resolution=Resolution(found.error, lacks_memory))
            if found.layout.dim == problem.space.dim:
                return Learned(rounds, working, optima)
            space = space_with_layout(problem.space.geometry, found.layout)
            rounds, working = self._moved(rounds, working, space, optimum.penalty)
            factor = model.lambda_scale / float(working.problem.system.lambda_scale)
            learned = Learned(rounds, working, [each.rescaled(factor) for each in optima])
            # So large a basis can follow the readings. Its error then lies between them, and has
            # hardly touched the penalty that was learned.
            ample = max(default_size, estimator.rows.count)
            if first_error <= LARGE_ERROR or problem.space.dim >= ample or tunings == MOST_TUNINGS:
                break
            learned = self._again(rounds, optimum, factor)
            if _is_last(found, rounds):
                break
        return learned

    def _refine(
        self, rounds: Rounds, estimator: ErrorEstimator, model: SparseModel, lam: float
    ) -> tuple[float, Refinement]:
        """The model's own error, and a layout on which the error is small."""
        errors, fits = [], functools.partial(_fits_in_memory, rounds)
        while True:
            self.control.report(f"Checking a basis of {model.layout.dim:,} functions")
            errors.append(error := estimator.error_of(model, lam))
            if not error.total > self.tolerance:
                return errors[0].total, Refinement(model.layout, error.total)
            found = error.refined(self.tolerance / 3, rounds.most_functions, fits)
            is_over = _is_last(found, rounds) or len(errors) == MOST_HALVINGS
            if is_over or error.total <= LARGE_ERROR:
                return errors[0].total, found
            model = estimator.model_on(found.layout)

    def _moved(
        self, rounds: Rounds, working: WorkingData, space: Space, penalty: Penalty | None
    ) -> tuple[Rounds, WorkingData]:
        problem = weighted = on_space(rounds.problem, space, self.solver, penalty)
        if working.problem is not rounds.problem:
            weighted = on_space(working.problem, space, self.solver, penalty)
        return dataclasses.replace(rounds, problem=problem), working._replace(problem=weighted)

    def _again(self, rounds: Rounds, earlier: Optimum, factor: float) -> Learned:
        """Run the rounds on their new basis, from the optimum on the last one."""
        problem = rounds.problem
        gain = GAIN_PER_FUNCTION * min(problem.space.dim, len(problem.data.weights))
        start = WarmStart(earlier.penalty, earlier.lambda_ratio, keeps_lambda=True)
        control = self.control._replace(start=start, least_gain=gain)
        learned = learn(rounds, control if earlier.lambda_ratio < STIFF_RATIO else self.control)
        *others, last = learned.optima
        return learned._replace(optima=[*others, last.after(earlier, factor)])


def _fits_in_memory(rounds: Rounds, layout: Layout) -> bool:
    data = rounds.problem.data
    sparsity = data.support.sparsity(layout)
    if data.members is not None:  # Averages keep one dense block.
        sparsity = sparsity._replace(functions=np.arange(layout.dim)[None])
    cells = len(layout.numbering.owners)  # with those that a trim cuts away
    return cells <= MAX_FUNCTIONS / 2 and can_tune(sparsity, rounds.factorisations(layout.dim))


def _is_last(found: Refinement, rounds: Rounds) -> bool:
    return found.is_cut_short or LEAST_GROWTH * found.layout.dim > rounds.most_functions


def _plain_edf(working: WorkingData) -> float:
    """The rough edf of a fit under the given plate, with at least `fit`'s curvature length."""
    problem, options = working.problem, working.problem.options
    plate: Any = options.penalty
    length = max(float(plate.curvature_length), default_curvature_length(problem.body))
    plate = eqx.tree_at(lambda of: of.curvature_length, plate, as_leaf(length, "length"))
    matrix = dataclasses.replace(options, penalty=plate).penalty_matrix(problem.space)
    rows = WeightedRows.of(problem, working.values)
    matrix = matrix._replace(term_weights=problem.system.penalty.term_weights)
    basis, matrix = jax.device_get((problem.basis, matrix))
    return SparseModel(rows, problem.layout, basis, matrix).rough_lambda()[1]
