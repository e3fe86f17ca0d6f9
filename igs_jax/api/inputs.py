"""Check a user's input, once. What is traced is checked later, through the status."""

from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float

from .._arrays import AnyArray, as_floats, first_index, is_traced, listing, namespace, require_x64
from .._errors import CovariateError, RowError, warn
from ..geometry.geometry import Geometry, as_geometry
from ..geometry.nurbs import Nurbs
from ..geometry.placing import place_inside
from ..geometry.sites import Sites
from ..model.families import Family, Gaussian, NegativeBinomial, trials_of
from ..posterior.fitted import FittedModel
from ..runtime.sharding import devices_of
from ..selection.criteria import GCV, REML, Criterion
from ..selection.problem import Settings
from ..spaces.averages import Averages
from ..spaces.baselines import Baseline, FunctionBaseline, SplineBaseline
from ..spaces.boundary import as_boundaries
from ..spaces.space import Space, as_penalty, size_for
from .refusals import refuse, refuse_with_family

Where = Space | Geometry | Nurbs


def geometry_of(where: Where) -> Geometry:
    return where.geometry if isinstance(where, Space) else as_geometry(where)


def space_for(where: Where, count: int) -> Space:
    if isinstance(where, Space):
        return where
    geometry = as_geometry(where)
    return Space(geometry, size=size_for(geometry, count))


def checked_settings(
    penalty: Any,
    criterion: Any,
    boundary: Any,
    robust: bool,
    solver: str,
    mesh: Mesh | None,
    family: Any = None,
    baseline: Baseline | None = None,
) -> Settings:
    require_x64()
    if criterion is not None and not isinstance(criterion, Criterion):
        raise TypeError(f"criterion must be a Criterion, such as igs.GCV(), not {criterion!r}")
    if family is not None and not isinstance(family, Family):
        raise TypeError(f"family must be a Family, such as igs.families.Poisson(), not {family!r}")
    family = None if type(family) is Gaussian else family
    if criterion is None:
        criterion = GCV() if family is None else REML()
    refuse_with_family(family, robust and "robust")
    if isinstance(family, NegativeBinomial) and family.theta is None:
        names = {"estimated theta": "NegativeBinomial", "criterion": type(criterion).__name__}
        refuse("estimated theta", not isinstance(criterion, REML) and "criterion", names=names)
    return Settings(
        penalty=as_penalty(penalty),
        criterion=criterion,
        boundary=as_boundaries(boundary),
        robust=bool(robust),
        solver=solver,
        mesh=devices_of(mesh),
        family=family,
        baseline=baseline,
    )


def checked_baseline(baseline: Any, where: Where) -> Baseline | None:
    if baseline is None or isinstance(baseline, Baseline):
        return baseline
    geometry = geometry_of(where)
    if isinstance(baseline, FittedModel):
        if np.ndim(baseline.lam):
            raise ValueError("the baseline must be one fit, not a batch")
        problem = baseline.problem
        own = problem.space.geometry
        active = problem.observations.active
        is_whole = problem.settings.baseline is None and (is_traced(active) or np.all(active))
        if is_whole and own.topology.content == geometry.topology.content:
            return SplineBaseline(problem.space, baseline.coefficients)
        fit = baseline

        def predict(points: Any) -> Any:
            placed = place_inside(own, points)
            return placed.restore(fit.values_at(fit.query(placed.sites)))

        checked = FunctionBaseline(predict)
    elif callable(baseline):
        checked = FunctionBaseline.of(baseline, geometry)
    else:
        raise TypeError(f"baseline must be a Fit or a function of position, not {type(baseline)}")
    nodes = geometry.topology.coarse_nodes
    try:
        values = checked.at(geometry, Sites(nodes.parameters, nodes.patch))
    except RowError as error:
        raise ValueError(
            f"the baseline does not cover the geometry: a point {error.after}"
        ) from None
    if not is_traced(values) and not np.isfinite(values).all():
        face = geometry.faces[nodes.patch[first_index(~np.isfinite(values))]]
        raise ValueError(f"the baseline is not finite on face {face}, and integrals need it there")
    return checked


def checked_offset(offset: Any, used: Bool[AnyArray, " N"]) -> Float[AnyArray, " N"] | None:
    if offset is None:
        return None
    offset = as_floats(offset, "offset")
    if offset.shape not in ((), used.shape):
        raise ValueError(f"offset has shape {offset.shape}, but there are {len(used)} readings")
    offset = offset + np.zeros(len(used))
    if not is_traced(offset, used) and (bad := used & ~np.isfinite(offset)).any():
        raise RowError("the offset", first_index(bad), "is not finite")
    return offset


def count_points(points: Any, geometry: Geometry) -> int:
    if isinstance(points, Averages):
        count_points(points.points, geometry)
        return len(points)
    is_sites = isinstance(points, Sites)
    shape = np.shape(points.parameters if is_sites else points)
    width = geometry.topology.d if is_sites else geometry.coordinates
    if len(shape) != 2 and (len(shape), width) != (1, 1):
        raise ValueError(f"points has shape {shape}, but must be (N, {width})")
    return shape[0]


def checked_weights(weights: Any, count: int, family: Any = None) -> Float[AnyArray, " N"]:
    weights = np.ones(count) if weights is None else as_floats(weights, "weights")
    if weights.shape != (count,):
        raise ValueError(f"weights has shape {weights.shape}, but there are {count} points")
    if not is_traced(weights) and (bad := ~((weights >= 0) & (weights < np.inf))).any():
        row = first_index(bad)
        raise RowError(
            "weights must be finite and not negative, but the one", row, f"is {weights[row]:g}"
        )
    return without(trials_of(family, count) == 0, weights)


def checked_values(values: Any, count: int, keep_single: bool = False) -> Float[AnyArray, " N"]:
    if not (keep_single and getattr(values, "dtype", None) == np.float32 and is_traced(values)):
        values = as_floats(values, "values")
    if values.shape != (count,):
        several = values.ndim == 2 and count in values.shape
        advice = " Use jax.vmap to fit several sets, or tune." if several else ""
        raise ValueError(f"values has shape {values.shape}, but there are {count} points.{advice}")
    # A fit keeps its values, so it must not share them with an array that the user may change.
    return values if is_traced(values) else values.copy()


def missing_rows(
    values: Float[AnyArray, " N"], weights: Float[AnyArray, " N"]
) -> Bool[np.ndarray, " N"]:
    """The rows in use whose value is NaN, with a warning if there are any."""
    if is_traced(values) or np.isfinite(values).all():
        return np.zeros(len(values), bool)
    used = np.ones(len(values), bool) if is_traced(weights) else np.asarray(weights) > 0
    if (infinite := np.isinf(values) & used).any():
        raise RowError("the value", first_index(infinite), "is infinite")
    missing = np.isnan(values) & used
    if missing.any():
        warn(
            f"{missing.sum()} NaN values were dropped, at index {listing(np.flatnonzero(missing))}"
        )
    return missing


def without(rows: Bool[AnyArray, " N"], weights: Float[AnyArray, " N"]) -> Float[AnyArray, " N"]:
    """The weights, with zeros in these rows."""
    if is_traced(rows, weights):
        return namespace(rows, weights).where(rows, 0.0, weights)
    return np.where(rows, 0.0, weights)


def values_and_weights(
    geometry: Geometry, points: Any, values: Any, weights: Any, family: Any = None
) -> tuple[Float[AnyArray, " N"], Float[AnyArray, " N"]]:
    """The weights leave out the missing values, before anything is factorised."""
    count = count_points(points, geometry)
    values = checked_values(values, count)
    weights = checked_weights(weights, count, family)
    return values, without(missing_rows(values, weights), weights)


def checked_covariates(
    covariates: Any, count: int, used: Bool[AnyArray, " N"] | bool = True
) -> Float[AnyArray, "N q"]:
    if covariates is None:
        return np.zeros((count, 0))
    covariates = as_floats(covariates, "covariates")
    covariates = covariates[:, None] if covariates.ndim == 1 else covariates
    if covariates.ndim != 2 or len(covariates) != count or not covariates.shape[1]:
        raise ValueError(f"covariates has shape {covariates.shape}, but must be ({count}, columns)")
    if is_traced(covariates, used):
        return covariates
    if (bad := ~np.isfinite(covariates) & np.reshape(used, (-1, 1))).any():
        row, column = first_index(bad)
        raise CovariateError(column, f"is not finite at index {row}")
    return covariates.copy()


def checked_lam(lam: Any) -> Float[AnyArray, ""] | None:
    if lam is None:
        return None
    lam = as_floats(lam, "lam")
    if lam.shape != () or not (is_traced(lam) or 0 <= lam < np.inf):
        raise ValueError(f"lam must be one finite number that is not negative, but is {lam}")
    return lam


def checked_kind(kind: str) -> str:
    if kind not in ("bayes", "frequentist"):
        raise ValueError(f"kind is {kind!r}, but must be 'bayes' or 'frequentist'")
    return kind
