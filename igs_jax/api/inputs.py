"""Check a user's rows, once. Traced input cannot raise an error, so it sets a status instead."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import (
    AnyArray,
    as_floats,
    first_index,
    host_namespace,
    is_on_accelerator,
    is_traced,
    listing,
    zeroed,
)
from .._errors import RowError, RowsWarning, warn
from .._refusals import REFUSED, refuse
from ..geometry.body import Body
from ..geometry.geometry import Geometry, as_geometry
from ..geometry.locating import place_inside
from ..geometry.sites import Sites
from ..geometry.skins import report_doubtful_skins
from ..io.sentinels import sentinels
from ..model.additive import Terms
from ..model.building import build_problem, without_rows
from ..model.criteria import GCV, REML
from ..model.data import Data
from ..model.families import trials_of
from ..model.options import Options
from ..model.problem import Problem
from ..model.status import NO_FAULT, Status, first_fault
from ..runtime.precision import has_x64, in_double, require_x64, widened
from ..runtime.sharding import Devices, devices_of
from ..spaces.assembly import ignores_constants
from ..spaces.averages import Averages, Members, support_of
from ..spaces.space import Space, size_for, space_for_tuning
from ..tuning.goal import Goal
from ..tuning.rounds import first_problem, needs_extension
from .keywords import Keywords, Where, body_of


def space_for(where: Where, count: int) -> Space:
    return where if isinstance(where, Space) else Space(where, size=size_for(body_of(where), count))


def rows_in_use(data: Data) -> int:
    """The number of rows that have a weight, or of all rows if the weights are traced."""
    return len(data.weights) if is_traced(data.weights) else int(np.count_nonzero(data.weights))


def adaptive_space(
    data: Data, geometry: Geometry, follow_points: bool, size: int | None = None
) -> Space:
    """An adaptive plate's space, whose knots follow the points if those are known."""
    if not follow_points or data.members is not None or is_traced(data.sites, data.weights):
        return space_for_tuning(geometry, rows_in_use(data), None, size=size)
    sites, used = jax.device_get((data.sites, data.weights > 0))
    is_near = used if data.is_on_surface is None else np.asarray(data.is_on_surface)
    if sites.distance is not None:
        is_near = is_near & (sites.distance <= geometry._body.near_distance)
    # The knots follow every row, even those of weight 0, so that the folds of a cross-validation
    # share one basis. If most rows have weight 0, only the others count.
    sites = sites[used | is_near if 2 * used.sum() >= is_near.sum() else used]
    return space_for_tuning(geometry, len(sites), sites, size=size)


def tuning_problem(
    where: Where,
    options: Options,
    data: Data,
    goal: Goal,
    extend: bool | None = None,
    follow_points: bool = True,
) -> Problem:
    """The problem that tuning starts on. An adaptive plate's knots follow the points."""
    if isinstance(where, Space) or not goal.learns_fields:
        space = space_for(where, rows_in_use(data))
    else:
        space = adaptive_space(data, as_geometry(where), follow_points)
    if extend is None:
        extend = needs_extension(space, options, data, goal)
    return first_problem(space, dataclasses.replace(options, extend=bool(extend)), data)


def _checked_offset(offset: Any, used: Bool[AnyArray, " N"]) -> Float[AnyArray, " N"] | None:
    if offset is None:
        return None
    offset = as_floats(offset, "offset")
    if offset.shape not in ((), used.shape):
        raise ValueError(f"offset has shape {offset.shape}, but there are {len(used)} readings")
    offset = offset + np.zeros(len(used))
    if not is_traced(offset, used) and (bad := used & ~np.isfinite(offset)).any():
        raise RowError("the offset", first_index(bad), "is not finite")
    return offset


def count_points(points: Any, body: Body) -> int:
    if isinstance(points, Averages):
        count_points(points.points, body)
        return len(points)
    is_sites = isinstance(points, Sites)
    shape = np.shape(points.parameters if is_sites else points)
    width = body.topology.d if is_sites else body.coordinates
    if len(shape) != 2 and (len(shape), width) != (1, 1):
        raise ValueError(f"points has shape {shape}, but must be (N, {width})")
    return shape[0]


def _precisions(weights: Float[AnyArray, " N"], sigma: Any) -> Float[AnyArray, " N"]:
    """The weights over σ². A traced σ that is not positive gives −1, which sets BAD_WEIGHTS."""
    if sigma is None:
        return weights
    sigma = as_floats(sigma, "sigma")
    if sigma.shape not in ((), weights.shape):
        raise ValueError(
            f"sigma has shape {sigma.shape}, but must be one number or {weights.shape}"
        )
    is_bad = ~(sigma > 0) & (weights != 0)
    if not is_traced(is_bad) and is_bad.any():
        if not sigma.ndim:
            raise ValueError(f"sigma must be positive, but is {sigma}")
        row = first_index(is_bad)
        raise RowError("sigma must be positive, but the one", row, f"is {sigma[row]:g}")
    xp = host_namespace(weights, sigma)
    return xp.where(is_bad, -1.0, weights * (1 / xp.where(sigma > 0, sigma, 1.0)) ** 2)


def checked_weights(body: Body, points: Any, keywords: Keywords) -> Float[AnyArray, " N"]:
    """The weights, which are 0 for a row with no trials, and over σ² if that is known."""
    weights = relative_weights(keywords["weights"], count_points(points, body), keywords["family"])
    return _precisions(weights, keywords["sigma"])


def relative_weights(weights: Any, count: int, family: Any = None) -> Float[AnyArray, " N"]:
    weights = np.ones(count) if weights is None else as_floats(weights, "weights")
    if weights.shape != (count,):
        raise ValueError(f"weights has shape {weights.shape}, but there are {count} points")
    if not is_traced(weights) and (bad := ~((weights >= 0) & (weights < np.inf))).any():
        row = first_index(bad)
        raise RowError(
            "weights must be finite and not negative, but the one", row, f"is {weights[row]:g}"
        )
    return zeroed(trials_of(family, count) == 0, weights)


def checked_values(values: Any, count: int, keep_single: bool = False) -> Float[AnyArray, " N"]:
    dtype = getattr(values, "dtype", None)
    is_single = keep_single and is_traced(values) and dtype == np.float32
    if not is_single and not (is_on_accelerator(values) and dtype == np.float64):
        values = as_floats(values, "values")
    if values.shape != (count,):
        several = values.ndim == 2 and count in values.shape
        advice = " Use jax.vmap to fit several sets, or tune." if several else ""
        raise ValueError(f"values has shape {values.shape}, but there are {count} points.{advice}")
    # A fit keeps its values, so it must not share them with an array that the user may change.
    return values.copy() if isinstance(values, np.ndarray) else values


def missing_rows(
    values: Float[AnyArray, " N"], weights: Float[AnyArray, " N"]
) -> Bool[np.ndarray, " N"]:
    """The rows in use whose value is NaN, or a mark such as −9999. A warning tells of any."""
    if is_traced(values):
        return np.zeros(len(values), bool)
    values = np.asarray(values)
    used = np.ones(len(values), bool) if is_traced(weights) else np.asarray(weights) > 0
    if (infinite := np.isinf(values) & used).any():
        raise RowError("the value", first_index(infinite), "is infinite")
    missing = np.isnan(values) & used
    if missing.any():
        warn(
            f"{missing.sum()} NaN values were dropped, at index {listing(np.flatnonzero(missing))}"
        )
    if (marked := sentinels(np.where(used, values, np.nan))).any():
        text = f"{values[marked][0]:g} is taken as a mark for a missing reading, and left out"
        warn(RowsWarning(text, np.flatnonzero(marked).tolist()))
    return missing | marked


def values_and_weights(
    body: Body, points: Any, values: Any, keywords: Keywords
) -> tuple[Float[AnyArray, " N"], Float[AnyArray, " N"]]:
    """Check the values and the weights, and give each missing value the weight 0."""
    count = count_points(points, body)
    values = checked_values(values, count)
    weights = relative_weights(keywords["weights"], count, keywords["family"])
    weights = zeroed(missing_rows(values, weights), weights)  # A missing reading needs no σ.
    return values, _precisions(weights, keywords["sigma"])


def without_copies(problem: Problem, values: Float[AnyArray, " N"]) -> Problem:
    """The problem without the rows that are listed twice, if the noise is known.

    A copy would count as a new reading. With an unknown noise, the criterion allows for copies.
    """
    if not problem.options.knows_noise or is_traced(problem, values):
        return problem
    is_constant = not np.ptp(np.asarray(values)[np.asarray(problem.data.weights) > 0])
    if is_constant or (first := problem.duplicates(values)) is None:
        return problem
    is_copy = first != np.arange(len(values))
    text = f"{is_copy.sum()} of the rows repeat an earlier row's place and value, and are left out"
    warn(RowsWarning(text, np.flatnonzero(is_copy).tolist()))
    return without_rows(problem, is_copy)


def checked_lam(lam: Any) -> Float[AnyArray, ""] | None:
    if lam is None:
        return None
    lam = as_floats(lam, "lam")
    if lam.shape != () or not (is_traced(lam) or 0 <= lam < np.inf):
        raise ValueError(f"lam must be one finite number that is not negative, but is {lam}")
    return lam


def locate(body: Body, points: Any, weights: Float[AnyArray, " N"], keywords: Keywords) -> Data:
    """Check the rows, and project their points onto the geometry."""
    terms, matrix = Terms.of(keywords["covariates"], weights > 0)
    offset = _checked_offset(keywords["offset"], weights > 0)
    rows = Data(Sites(np.zeros((0, 1))), weights, matrix, offset, terms=terms)
    return _located(body, points, rows, keywords["max_distance"], devices_of(keywords["mesh"]))


def locate_again(problem: Problem, points: Any, max_distance: float | None = None) -> Data:
    """Locate other points, with the problem's own weights, covariates and offset."""
    data = problem.data
    if problem.options.baseline is not None:
        data = data._replace(covariates=data.covariates.without_last_column())
    return _located(problem.body, points, data, max_distance, problem.options.mesh)


def _located(
    body: Body, points: Any, rows: Data, max_distance: float | None, mesh: Devices | None
) -> Data:
    """The rows at these points. In a transform, a fault is recorded in them and not raised."""
    weights, covariates = rows.weights, rows.covariates
    given = support_of(points)
    used = given.at_sites(weights > 0)
    placed = place_inside(body, given.sites, used, max_distance, mesh)
    report_doubtful_skins(body.shown, given.sites, placed.sites, used)
    faults = {
        Status.UNKNOWN_TOPOLOGY: ~body.topology_holds() if is_traced(body) else np.False_,
        Status.BAD_WEIGHTS: ~((weights >= 0) & (weights < np.inf)).all(),
        Status.BAD_POINTS: (used & ~placed.valid).any(),
    }
    body.report_torn_joins()

    # After a fault the work goes on with finite numbers, since NaN would reach the gradients.
    if is_traced(weights):
        weights = jnp.where(faults[Status.BAD_WEIGHTS], 1.0, weights)
    if is_traced(covariates):
        is_lost = ~jnp.isfinite(covariates.dense) & (weights > 0)[:, None]
        faults[Status.BAD_COVARIATES] = is_lost.any()
        covariates = dataclasses.replace(covariates, dense=jnp.where(is_lost, 0, covariates.dense))
    support = given._replace(sites=placed.sites)
    return rows._replace(
        sites=support.middles(body, len(weights)),
        weights=weights,
        covariates=covariates,
        members=support if isinstance(support, Members) else None,
        fault=first_fault(NO_FAULT, faults),
        is_on_surface=placed.valid,
    )


def option_needing_double(options: Options) -> str | None:
    """The name of an option in use that single precision cannot serve."""
    needs = {
        "family": not options.likelihood.is_normal,
        "robust": options.likelihood.is_robust,
        "another criterion": type(options.criterion) not in (GCV, REML),
        "a given level": not ignores_constants(options.penalty, options.boundary),
        "mesh": options.mesh is not None,
    }
    return next((name for name, is_used in needs.items() if is_used), None)


def with_precision(options: Options, dtype: Any) -> Options:
    """The settings for float32 or float64. Options that need double precision are refused."""
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype is {np.dtype(dtype)}, but must be float32 or float64")
    refuse(np.dtype(dtype).name, option_needing_double(options))
    return dataclasses.replace(options, is_single=np.dtype(dtype) == np.float32)


def problem_of(
    where: Where,
    options: Options,
    points: Any,
    weights: Float[AnyArray, " N"],
    keywords: Keywords,
) -> Problem:
    """Locate the rows and factorise. With 64-bit floats off, the fits will be in single."""
    if not has_x64():
        if (option := option_needing_double(options)) is not None:
            require_x64(f"A fit with {option} ({REFUSED['float32', option]})")
        if is_traced(where, options, points, weights, keywords["covariates"], keywords["offset"]):
            require_x64("Tracing the geometry, points, weights, covariates or penalty")
        options = with_precision(options, np.float32)
    with in_double():
        where, options = widened((where, options))
        data = locate(body_of(where), points, weights, keywords)
        problem = build_problem(space_for(where, rows_in_use(data)), options, data)
    return problem.for_this_program()
