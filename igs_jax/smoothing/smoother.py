"""The work of a fit that does not depend on the values, done once."""

import copy
import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._arrays import Handle, Tensor, first_index, is_traced, listing, require_x64
from .._compile import kernel
from .._sharding import flat_mesh
from ..geometry.model import Geometry, as_geometry
from ..geometry.nurbs import Nurbs
from ..geometry.placing import check_trims, place
from ..geometry.sites import Sites
from ..spaces.assembly import Quadrature, Roughness, assemble, is_plain
from ..spaces.basis import Basis
from ..spaces.boundary import Boundary, as_boundaries, conditions_of
from ..spaces.penalties import Penalty, ThinPlate
from ..spaces.space import Space, size_for
from . import inputs
from .criteria import GCV, Criterion
from .estimate import estimate
from .plan import Plan, plan_for
from .readings import observe
from .results import Fit
from .robust import distrusted
from .status import Status
from .summary import describe_left_out
from .system import System, factorise

Where = Space | Geometry | Nurbs


def geometry_of(where: Where) -> Geometry:
    return where.geometry if isinstance(where, Space) else as_geometry(where)


def space_for(where: Where, count: int) -> Space:
    if isinstance(where, Space):
        return where
    geometry = as_geometry(where)
    return Space(geometry, size=size_for(geometry, count))


def defaults(penalty: Penalty | None, criterion: Criterion | None) -> tuple[Penalty, Criterion]:
    require_x64()
    penalty, criterion = (ThinPlate() if penalty is None else penalty, GCV() if criterion is None else criterion)
    if not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be a Penalty, such as igs.ThinPlate(), not {penalty!r}")
    if not isinstance(criterion, Criterion):
        raise TypeError(f"criterion must be a Criterion, such as igs.GCV(), not {criterion!r}")
    return penalty, criterion


def quadrature_for(space: Space, boundary: tuple[Boundary, ...]) -> Quadrature:
    return Quadrature(space._layout.penalty_cells, space._layout.joins, conditions_of(boundary, space._layout))


assembled, _spanned_covariates = kernel(assemble), kernel(System.spanned_covariates)


@kernel
def _prepare(
    basis: Basis,
    sites: Sites,
    rows: tuple[Tensor, ...],
    roughness: Roughness,
    plan: Plan,
    options: tuple[bool, bool, Mesh | None],
) -> tuple[System, Tensor]:
    (weights, covariates, placed, as_assumed), (plain, needs_logdet, mesh) = rows, options
    readings = observe(basis, sites, weights, covariates, plain, mesh)
    system = factorise(readings, roughness, basis.functions, basis.part, plan, needs_logdet)
    faults = {
        Status.UNKNOWN_TOPOLOGY: ~as_assumed,
        Status.BAD_WEIGHTS: ~((weights >= 0) & (weights < jnp.inf)).all(),
        Status.BAD_POINTS: ((weights > 0) & ~placed).any(),
        Status.TOO_FEW_POINTS: ~readings.active.any() | (readings.count == 0),
    }
    if covariates is not None:
        faults[Status.BAD_COVARIATES] = system.spanned_covariates().any()
    status = jnp.int32(0)
    for code, found in reversed(faults.items()):
        status = jnp.where(found, code, status)
    return system, status


@kernel
def _first_fault(earlier: Tensor, later: Tensor) -> Tensor:
    return jnp.where(earlier > 0, earlier, later)


class Smoother(Handle):
    """A factorised smoother for one set of points. `jax.vmap(smoother.fit)` fits many sets of values at once.

    Args:
        space: A `Space`, or a geometry, for which the space is sized from the number of points.
        points: Coordinates (N, 3), or `Sites`.
        penalty: The default is `ThinPlate()`.
        criterion: The default is `GCV()`.
        weights: Relative precisions, 1 / variance. They are scaled to a mean of 1, and a zero drops its row.
        covariates: Columns X of the model y = Xβ + f + ε.
        boundary: A `Boundary`, or a list of them. By default all edges are free.
        robust: Find faulty readings and leave them out. This factorises again for each set of values.
        solver: "spectral", "cholesky" or "banded". "auto" takes the first or the last by the size of the
            basis, and "direct" one of the last two.
        mesh: A `jax.sharding.Mesh` over whose devices the points are spread.
        max_distance: How far off the surface a point may lie. The default is 5% of the geometry's size.
    """

    space: Space
    sites: Sites
    penalty: Penalty
    criterion: Criterion
    boundary: tuple[Boundary, ...]
    robust: bool = eqx.field(static=True)
    solver: str = eqx.field(static=True)
    _mesh: Mesh | None = eqx.field(static=True, repr=False)
    _roughness: Roughness = eqx.field(repr=False)
    _system: System = eqx.field(repr=False)
    _status: Tensor = eqx.field(repr=False)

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
    ) -> None:
        self.penalty, self.criterion = defaults(penalty, criterion)
        self.boundary, self.robust, self.solver, self._mesh = (as_boundaries(boundary), robust, solver, flat_mesh(mesh))
        geometry = geometry_of(space)
        count = inputs.count_points(points, geometry._coordinates, geometry._topology.d)
        weights = inputs.checked_weights(weights, count)
        covariates = inputs.checked_covariates(covariates, count, weights > 0)
        self.space = space_for(space, count if is_traced(weights) else int(np.count_nonzero(weights)))
        plan = plan_for(self.space._layout, solver, count, self.criterion.needs_rows)
        placed = place(geometry, points, weights > 0, max_distance, self._mesh)
        check_trims(geometry, placed.sites, weights > 0)
        self.sites, basis = placed.sites, self.space._basis()
        self._roughness = assembled(basis, quadrature_for(self.space, self.boundary), self.penalty)
        rows = (weights, covariates, placed.valid, geometry._as_assumed())
        self._system, self._status = _prepare(basis, self.sites, rows, self._roughness, plan, self._options)
        check_readings(self.space, self._system, self._status, weights)

    @staticmethod
    def _of(*fields: Any) -> "Smoother":
        """From the public fields in order, the roughness and the system, all known to be sound."""
        smoother = object.__new__(Smoother)
        names = ("space", "sites", "penalty", "criterion", "boundary", "robust", "solver", "_roughness", "_system")
        for name, value in [*zip(names, fields, strict=True), ("_mesh", None), ("_status", np.int32(0))]:
            object.__setattr__(smoother, name, value)
        return smoother

    @property
    def _options(self) -> tuple[bool, bool, Mesh | None]:
        return is_plain(self.penalty, self.boundary), self.criterion.needs_logdet, self._mesh

    @property
    def _plan(self) -> Plan:
        return plan_for(self.space._layout, self.solver, len(self.sites) or None)

    def _replace(self, **fields: Any) -> "Smoother":
        smoother = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(smoother, name, value)
        return smoother

    def _with_penalty(self, penalty: Penalty) -> "Smoother":
        roughness = assembled(self.space._basis(), quadrature_for(self.space, self.boundary), penalty)
        return self._replace(penalty=penalty, _roughness=roughness)._reweighted(self._system.readings.weights)

    def _reweighted(self, weights: Tensor) -> "Smoother":
        readings = self._system.readings
        covariates = None if readings.covariates is None else readings.covariates + readings.centre
        rows = (weights, covariates, np.ones(len(weights), bool), np.True_)
        system, status = _prepare(self.space._basis(), self.sites, rows, self._roughness, self._plan, self._options)
        if not is_traced(system) and (int(status) or not np.array_equal(system.readings.active, readings.active)):
            check_readings(self.space, system, status, weights)
        return self._replace(_system=system, _status=_first_fault(self._status, status))

    def fit(self, values: Any, lam: Any = None) -> Fit:
        """Fit one set of values. λ is chosen by the criterion unless `lam` gives it."""
        values, lam = inputs.checked_values(values, len(self.sites)), inputs.checked_lam(lam)
        weights = inputs.without_missing(values, self._system.readings.weights)
        smoother, outliers = self if weights is None else self._reweighted(weights), None
        if self.robust:
            outliers = distrusted(smoother._system, self._roughness, self._plan, self.criterion, values, lam)
            smoother = smoother._reweighted(jnp.where(outliers, 0.0, smoother._system.readings.weights))
        numbers = estimate(smoother._system, self.criterion, smoother._status, values, lam)
        if not is_traced(numbers) and (status := Status(int(numbers.status))) >= Status.BAD_VALUES:
            raise ValueError(status.advice)
        return Fit(smoother, numbers, outliers)


def check_readings(space: Space, system: System, status: Tensor, weights: Tensor) -> None:
    """Raise or warn, unless traced, with more detail than a status holds. A stream gives a count as `weights`."""
    if is_traced(status, system):
        return
    layout, active = space._layout, np.asarray(system.readings.active)
    if not int(status) and active.all():
        return
    used = range(weights) if isinstance(weights, int) else np.flatnonzero(np.asarray(weights) > 0)
    least = layout.topology.d + 2
    if int(status) == Status.TOO_FEW_POINTS:
        if len(used) < least:
            raise ValueError(f"too few points: {len(used)} are in use, but the fit needs at least {least}")
        cause = "are collinear" if layout.parts == 1 else f"are too few or collinear on each of {layout.parts} parts"
        raise ValueError(
            f"the {len(used)} points (index {listing(used[:5], 4)}) {cause}: they lie on one line or plane section, "
            "so they cannot fix the slope across it"
        )
    if int(status) == Status.BAD_COVARIATES:
        spanned = np.asarray(_spanned_covariates(system))
        raise ValueError(
            f"covariate column {first_index(spanned)} is already spanned by the "
            "field's unpenalised part (an intercept or a linear trend) and the columns before it. Remove it."
        )
    if int(status):
        raise ValueError(Status(int(status)).advice)
    lost = len(used) - int(system.readings.count)
    warnings.warn(
        f"left out of the fit and of the integrals: {describe_left_out(space, active)}, "
        f"which no join links to enough readings" + (f" ({lost} readings there are not used)" if lost else ""),
        stacklevel=4,
    )
