"""The work of a fit that does not depend on the values, done once."""

from typing import Any

from jax.sharding import Mesh

from .._arrays import Handle
from ..geometry.sites import Sites
from ..model.families import Family
from ..penalties.base import Penalty
from ..selection.criteria import Criterion
from ..selection.problem import Problem
from ..spaces.boundary import Boundary
from ..spaces.space import Space
from . import inputs, steps
from .inputs import Where
from .results import Fit


class Smoother(Handle):
    """A factorised smoother for one set of points.

    `jax.vmap(smoother.fit)` fits many sets of values at once.

    Args:
        space: A `Space`, or a geometry, for which the space is sized from the number of points.
        points: Coordinates (N, 3), `Sites`, or `Averages`.
        penalty: The default is `ThinPlate()`.
        criterion: The default is `GCV()`.
        weights: Relative precisions, 1 / variance. They are scaled to a mean of 1, and a zero drops
            its row.
        covariates: Columns X of the model y = Xβ + f + ε.
        boundary: A `Boundary`, or a list of them. By default all edges are free.
        robust: Find faulty readings and leave them out. This factorises again for each set of
            values.
        solver: "spectral", "cholesky" or "banded". "auto" takes the first or the last by the size
            of the basis, and "direct" one of the last two.
        mesh: A `jax.sharding.Mesh` over whose devices the points are spread.
        max_distance: How far off the surface a point may lie. The default is 5% of the geometry's
            size.
        family: As for `fit`, and so are `offset` and `baseline`.
    """

    _problem: Problem

    def __init__(
        self,
        space: Where,
        points: Any,
        *,
        penalty: Penalty | None = None,
        criterion: Criterion | None = None,
        weights: Any = None,
        covariates: Any = None,
        boundary: Any = None,
        robust: bool = False,
        solver: str = "auto",
        mesh: Mesh | None = None,
        max_distance: float | None = None,
        family: Family | None = None,
        offset: Any = None,
        baseline: Any = None,
    ) -> None:
        baseline = inputs.checked_baseline(baseline, space)
        settings = inputs.checked_settings(
            penalty, criterion, boundary, robust, solver, mesh, family, baseline
        )
        weights = inputs.checked_weights(
            weights, inputs.count_points(points, inputs.geometry_of(space)), family
        )
        located = steps.locate(
            space, points, weights, covariates, max_distance, settings.mesh, offset
        )
        self._problem = steps.pose(located.space_in(space), settings, located)

    def __repr__(self) -> str:
        return f"Smoother({self.sites.patch.shape[-1]} points, {self.space!r})"

    @property
    def space(self) -> Space:
        """The field's basis."""
        return self._problem.space

    @property
    def sites(self) -> Sites:
        """Where the readings lie."""
        return self._problem.rows.sites

    @property
    def penalty(self) -> Penalty:
        """As it was given, or the default."""
        return self._problem.settings.penalty

    @property
    def criterion(self) -> Criterion:
        """As it was given, or the default."""
        return self._problem.settings.criterion

    @property
    def boundary(self) -> tuple[Boundary, ...]:
        """The boundary conditions."""
        return self._problem.settings.boundary

    @property
    def robust(self) -> bool:
        """As it was given."""
        return self._problem.settings.robust

    @property
    def solver(self) -> str:
        """As it was given."""
        return self._problem.settings.solver

    def fit(self, values: Any, lam: Any = None) -> Fit:
        """Fit one set of values. λ is chosen by the criterion unless `lam` gives it."""
        problem = self._problem
        values = inputs.checked_values(values, len(self.sites))
        missing = inputs.missing_rows(values, problem.rows.weights)
        if missing.any():
            problem = steps.leave_out(problem, missing)
        return steps.finish(steps.smooth(problem, values, inputs.checked_lam(lam)))
