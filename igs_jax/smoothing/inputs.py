"""Check a user's weights, values and covariates. What is traced is checked later, through the status."""

import warnings
from typing import Any

import numpy as np

from .._arrays import Tensor, as_floats, first_index, is_traced, listing, namespace
from ..geometry.sites import Sites


def count_points(points: Any, coordinates: int, d: int) -> int:
    is_sites = isinstance(points, Sites)
    shape, width = np.shape(points.parameters if is_sites else points), d if is_sites else coordinates
    if len(shape) != 2 and (len(shape), width) != (1, 1):
        raise ValueError(f"points has shape {shape}, but must be (N, {width})")
    return shape[0]


def checked_weights(weights: Any, count: int) -> Tensor:
    weights = np.ones(count) if weights is None else as_floats(weights, "weights")
    if weights.shape != (count,):
        raise ValueError(f"weights has shape {weights.shape}, but there are {count} points")
    if not is_traced(weights) and (bad := ~((weights >= 0) & (weights < np.inf))).any():
        index = first_index(bad)
        raise ValueError(f"weights must be finite and not negative, but the one at index {index} is {weights[index]:g}")
    return weights


def checked_values(values: Any, count: int) -> Tensor:
    values = as_floats(values, "values")
    if values.shape != (count,):
        advice = " Use jax.vmap to fit several sets." if values.ndim == 2 and count in values.shape else ""
        raise ValueError(f"values has shape {values.shape}, but there are {count} points.{advice}")
    return values


def without_missing(values: Tensor, weights: Tensor) -> Tensor | None:
    """The weights with zeros at NaN values, or None if no row in use is missing."""
    if is_traced(values) or np.isfinite(values).all():
        return None
    used = np.ones(len(values), bool) if is_traced(weights) else np.asarray(weights) > 0
    if (infinite := np.isinf(values) & used).any():
        raise ValueError(f"the value at index {first_index(infinite)} is infinite")
    missing = np.flatnonzero(np.isnan(values) & used)
    if not len(missing):
        return None
    warnings.warn(f"{len(missing)} NaN values were dropped, at index {listing(missing)}", stacklevel=4)
    return namespace(weights).where(np.isnan(values), 0.0, weights)


def checked_covariates(covariates: Any, count: int, used: Tensor = True) -> Tensor:
    if covariates is None:
        return None
    covariates = as_floats(covariates, "covariates")
    covariates = covariates[:, None] if covariates.ndim == 1 else covariates
    if covariates.ndim != 2 or len(covariates) != count or not covariates.shape[1]:
        raise ValueError(f"covariates has shape {covariates.shape}, but must be ({count}, columns)")
    if not is_traced(covariates, used) and (bad := ~np.isfinite(covariates) & np.reshape(used, (-1, 1))).any():
        row, column = first_index(bad)
        raise ValueError(f"covariate column {column} is not finite at index {row}")
    return covariates


def checked_lam(lam: Any) -> Tensor:
    lam = None if lam is None else as_floats(lam, "lam")
    if lam is not None and (lam.shape != () or not (is_traced(lam) or 0 <= lam < np.inf)):
        raise ValueError(f"lam must be one finite number that is not negative, but is {lam}")
    return lam


def checked_level(level: Any) -> Tensor:
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level is {level}, but must lie between 0 and 1, such as 0.95")
    return as_floats(level, "level")


def checked_kind(kind: str) -> str:
    if kind not in ("bayes", "frequentist"):
        raise ValueError(f"kind is {kind!r}, but must be 'bayes' or 'frequentist'")
    return kind
