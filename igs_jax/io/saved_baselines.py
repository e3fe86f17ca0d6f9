"""A baseline in a saved fit. No code is saved, so a function goes in as a fine spline."""

import numpy as np

from .._errors import warn
from ..estimation.normal import solve_normal
from ..model.criteria import GCV
from ..model.data import Data
from ..model.model_matrix import ModelMatrix
from ..model.observations import Readings
from ..model.options import Options
from ..model.problem import Problem
from ..penalties.plates import ThinPlate
from ..spaces.baselines import Baseline, SplineBaseline
from ..spaces.space import Space

FINER = 4  # times the fit's functions
SIZES = (1500, 20_000)
FAINT = 1e-8  # of the λ at which the penalty would weigh as much as the samples
NOTICEABLE = 1e-3  # of the baseline's range


def as_spline(baseline: Baseline, space: Space) -> SplineBaseline:
    if isinstance(baseline, SplineBaseline):
        return baseline
    body = space.geometry._body
    size = FINER * space.dim if body.topology.d == 1 else np.clip(FINER * space.dim, *SIZES)
    fine = Space(space.geometry, size=int(size))
    nodes = fine._layout.cells.nodes
    values = np.asarray(baseline.at(body, nodes))
    options = Options(ThinPlate(), GCV(), solver="direct")
    rows = Data(nodes, np.ones(len(nodes)), ModelMatrix.zeros(len(nodes)))
    problem = Problem.of_data(fine, options, rows, options.penalty_matrix(fine))
    solution = solve_normal(problem, Readings(values, None), FAINT * problem.system.lambda_scale)
    error = np.abs(np.asarray(solution.residuals)).max()
    if not np.isfinite(error):
        raise ValueError("the baseline cannot be saved, since it is not finite everywhere")
    if error > NOTICEABLE * np.ptp(values):
        warn(
            f"the baseline is saved as a spline, which misses it by up to {error:.2g}. A baseline "
            "that is a Fit on the same geometry is saved exactly."
        )
    return SplineBaseline(fine, solution.coefficients)
