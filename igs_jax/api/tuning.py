"""A fit whose penalty is learned too."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh

from ..model.families import Family
from ..penalties.base import Penalty
from ..selection.criteria import Criterion
from . import inputs, learning, pooling, steps
from .inputs import Where
from .learning import MAX_STEPS, Goal
from .results import Fit


def tune(
    where: Where,
    points: Any,
    values: Any,
    *,
    penalty: Penalty | None = None,
    criterion: Criterion | None = None,
    weights: Any = None,
    covariates: Any = None,
    fixed: str | Sequence[str] = (),
    max_steps: int = MAX_STEPS,
    boundary: Any = None,
    robust: bool = False,
    solver: str = "auto",
    mesh: Mesh | None = None,
    max_distance: float | None = None,
    family: Family | None = None,
    offset: Any = None,
    baseline: Any = None,
) -> Fit:
    """As `fit`, but also learn the penalty, with L-BFGS on autodiff gradients.

    With no penalty and no criterion, it learns an `AdaptivePlate` from the marginal likelihood, on
    knots that follow the readings. The result's `penalty` holds what was learned, and its `tuning`
    says whether that converged.

    Args:
        where: As for `fit`, and so are `points` and the arguments not listed here.
        values: The readings, (N,). With (N, K), one penalty is learned from all K runs, and the
            result is a batch of K fits, each with its own λ and σ. Runs may miss different rows.
        penalty: The default is `AdaptivePlate()`. Of any other, only its own parameters move, and
            each only if that gains more than chance would.
        criterion: What to minimise. The default is the marginal likelihood, and plain GCV then
            gives the `score`. With a criterion, the score is never worse than `fit`'s, and an
            `AdaptivePlate` learns only what a `ThinPlate` would.
        fixed: The names of the penalty's parameters to hold, such as ("direction",).
        max_steps: The most steps of L-BFGS for each group of parameters.
    """
    baseline = inputs.checked_baseline(baseline, where)
    settings = inputs.checked_settings(
        learning.default_penalty(penalty),
        criterion,
        boundary,
        robust,
        solver,
        mesh,
        family,
        baseline,
    )
    goal = Goal(criterion is None, learning.checked_names(fixed, settings.penalty), max_steps)
    geometry = inputs.geometry_of(where)
    has_runs = np.ndim(values) == 2
    if has_runs:
        values, weights = pooling.checked_runs(geometry, points, values, weights, settings)
    else:
        values, weights = inputs.values_and_weights(geometry, points, values, weights, family)
    located = steps.locate(where, points, weights, covariates, max_distance, settings.mesh, offset)
    space = learning.space_for(where, settings, located, goal)
    problem = learning.pose(space, settings, located, goal)
    if has_runs:
        return pooling.fit_runs(problem, values, goal, solver)
    return steps.finish(learning.smooth(problem, values, goal))
