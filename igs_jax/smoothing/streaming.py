"""A fit from more points than memory holds."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._arrays import Tensor, is_traced
from .._compile import kernel
from .._sharding import flat_mesh
from ..geometry.placing import check_trims, place
from ..geometry.sites import Sites
from ..geometry.splines import take
from ..spaces.assembly import Roughness
from ..spaces.basis import Basis
from ..spaces.boundary import as_boundaries
from ..spaces.design import Design
from ..spaces.penalties import Penalty
from ..spaces.space import Space
from . import inputs
from .criteria import Criterion
from .estimate import Numbers, conclude
from .fitting import usable_rows
from .plan import Plan, plan_for
from .readings import Readings, Spread
from .results import Fit
from .smoother import Smoother, assembled, check_readings, defaults, quadrature_for
from .status import Status
from .system import System, Values, factorise


class Sums(NamedTuple):
    """All that a fit needs of the rows seen so far. The values are measured from a common level."""

    gram: Tensor
    right: Tensor
    totals: Tensor  # (parts, 3): the count, the weight and yᵀWy
    spread: Spread | None


@kernel
def _sums(basis: Basis, sites: Sites, values: Tensor, weights: Tensor, level: Tensor, mesh: Mesh | None) -> Sums:
    design, used = Design(basis, sites, mesh), weights > 0
    values = jnp.where(used, values - level, 0.0)
    columns = jnp.stack([used.astype(float), weights, weights * values**2], axis=1)
    if basis.parts == 1:
        totals, spread = columns.sum(axis=0, keepdims=True), None
    else:
        totals = jnp.zeros((basis.parts, 3)).at[basis.part_of(design.element)].add(columns)
        spread = Spread.of(basis, sites, design.element, used)
    return Sums(design.gram(weights), design.transpose(weights * values), totals, spread)


@kernel
def _add(total: Sums, more: Sums) -> Sums:
    return jax.tree.map(jnp.add, total, more)


@kernel
def _finish(
    basis: Basis, sums: Sums, level: Tensor, roughness: Roughness, plan: Plan, criterion: Criterion, lam: Tensor
) -> tuple[System, Numbers]:
    d, plain = len(basis.splines.axes), roughness.load is None
    active = (sums.totals[:, 0] >= d + 2 if sums.spread is None else sums.spread.fixes(d)) | (not plain)
    count, weight, square = active @ sums.totals
    scale = take(active, basis.part) * count / weight
    readings = Readings(None, jnp.zeros(0), None, None, sums.gram * scale[basis.functions[:, :1, None]], count, active)
    system = factorise(readings, roughness, basis.functions, basis.part, plan, criterion.needs_logdet)
    right, square = sums.right * scale, square * count / weight
    if system.origin is not None:
        shift = system.origin - level
        pull = system.solver.apply_gram(shift)
        right, square = right - pull, square - shift @ (2 * right - pull)
    status = jnp.where(active.any(), Status.OK, Status.TOO_FEW_POINTS)
    return system, conclude(system, Values(right, square, None), level, criterion, lam, status, None)


def fit_stream(
    space: Space,
    chunks: Iterable[Sequence[Any]],
    *,
    penalty: Penalty | None = None,
    criterion: Criterion | None = None,
    lam: Any = None,
    boundary: Any = None,
    solver: str = "auto",
    mesh: Mesh | None = None,
    max_distance: float | None = None,
) -> Fit:
    """As `fit`, from chunks of rows that are read once and not kept, so that memory stays flat.

    The result predicts, integrates and saves as any other. Its `fitted` and `residuals` are empty.

    Args:
        space: A `Space`. It cannot be sized from the points, whose number is not known in advance.
        chunks: Each is (points, values) or (points, values, weights). Each new length compiles anew.
        penalty: As for `fit`, and so are the other options.
    """
    if not isinstance(space, Space):
        raise TypeError("fit_stream needs a Space, such as igs.Space(geometry, size=1000)")
    (penalty, criterion), boundary = defaults(penalty, criterion), as_boundaries(boundary)
    plan, basis, mesh = plan_for(space._layout, solver, None), space._basis(), flat_mesh(mesh)
    total, level = None, None
    for number, (points, values, *weights) in enumerate(chunks):
        try:
            values, weights = usable_rows(space, points, values, weights[0] if weights else None)
            placed = place(space.geometry, points, weights > 0, max_distance, mesh)
            check_trims(space.geometry, placed.sites, weights > 0)
        except ValueError as error:
            raise ValueError(f"chunk {number}: {error}") from None
        if is_traced(values, weights, placed):
            raise TypeError("a stream cannot be traced: use fit under jit, vmap and grad")
        if (weights > 0).any():
            level = np.mean(values[weights > 0]) if level is None else level
            sums = _sums(basis, placed.sites, values, weights, level, mesh)
            total = sums if total is None else _add(total, sums)
    if total is None:
        raise ValueError("the stream held no readings")
    roughness = assembled(basis, quadrature_for(space, boundary), penalty)
    system, numbers = _finish(basis, total, level, roughness, plan, criterion, inputs.checked_lam(lam))
    failure = int(numbers.status) * (int(numbers.status) >= Status.BAD_VALUES)
    check_readings(space, system, failure, int(total.totals[:, 0].sum()))
    nowhere = Sites(np.zeros((0, space.geometry._topology.d)))
    return Fit(Smoother._of(space, nowhere, penalty, criterion, boundary, False, solver, roughness, system), numbers)
