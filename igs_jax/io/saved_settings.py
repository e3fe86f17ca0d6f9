"""Penalties, criteria and boundary conditions in a saved fit's header.

Each format version lists the fields that it holds, and objects are built through their
constructors. So a class may gain a field, with a default, and old files still open.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..model.criteria import GCV, REML, Criterion, CrossValidation
from ..model.families import Binomial, Family, Gamma, NegativeBinomial, Poisson, Quantile
from ..penalties.adaptive import AdaptivePlate
from ..penalties.base import Penalty
from ..penalties.gaussian_processes import SmoothField, Trend
from ..penalties.pde import PDE
from ..penalties.plates import LaplaceBeltrami, ThinPlate
from ..spaces.boundary import Boundary, Mirror

_VERSION_1 = {
    "ThinPlate": ("curvature_length", "stretch", "direction"),
    "LaplaceBeltrami": (),
    "PDE": ("diffusion", "advection", "reaction", "forcing"),
    "Boundary": ("value", "slope", "edges"),
    "GCV": ("gamma", "max_edf_fraction"),
    "REML": ("max_edf_fraction",),
    "CrossValidation": ("members", "folds", "rows"),
}
_VERSION_2 = _VERSION_1 | {
    "AdaptivePlate": (*_VERSION_1["ThinPlate"], "tension", "stiffness", "anisotropy"),
    "SmoothField": ("centres", "normal_length", "width", "weights", "constant"),
    "Mirror": _VERSION_1["Boundary"],
    "Poisson": (),
    "NegativeBinomial": ("theta",),
    "Binomial": ("trials",),
    "Gamma": (),
    "Quantile": ("level", "bandwidth", "density"),
}
_VERSION_3 = _VERSION_2 | {
    "AdaptivePlate": (*_VERSION_2["AdaptivePlate"], "trend"),
    "Trend": ("centres", "lengths", "std", "mass"),
}
FIELDS = {1: _VERSION_1, 2: _VERSION_2, 3: _VERSION_3, 4: _VERSION_3, 5: _VERSION_3}
ATTRIBUTE_OF = {"centres": "inducing_points"}  # where a class has another name for a field


def _cross_validation(members: Any, folds: int, rows: int | None) -> CrossValidation:
    if members is None or rows is None:
        return CrossValidation(folds=folds)
    members = np.asarray(members)
    groups = np.zeros(rows, int)
    groups[members[members >= 0]] = np.nonzero(members >= 0)[0]
    return CrossValidation(groups)


_CLASSES = (
    *(ThinPlate, LaplaceBeltrami, PDE, AdaptivePlate, SmoothField, Trend),
    *(Boundary, Mirror, GCV, REML, CrossValidation),
    *(Poisson, NegativeBinomial, Binomial, Gamma, Quantile),
)
_BUILDERS: dict[str, Callable] = {cls.__name__: cls for cls in _CLASSES}
_BUILDERS["CrossValidation"] = _cross_validation


class Unsaved(eqx.Module):
    """A stand-in for a user's code, which no file holds. Its effect is in the saved matrices."""

    name: str = eqx.field(static=True)

    def __call__(self, *_: Any) -> Any:
        raise ValueError(
            f"the code of {self.name} is not saved with a fit: give it again to fit anew"
        )


class UnsavedPenalty(Unsaved, Penalty):
    def integrand(self, f: Any, at: Any) -> Any:
        return self()


class UnsavedCriterion(Unsaved, Criterion):
    def score(self, trial: Any) -> Any:
        return self()


class UnsavedFamily(Unsaved, Family):
    known_scale: float | None = eqx.field(static=True, default=None)
    link = mean = variance = deviance = Unsaved.__call__  # pyright: ignore[reportAssignmentType]

    @property
    def scale(self) -> Any:
        return self.known_scale


_STAND_INS = {"penalty": UnsavedPenalty, "criterion": UnsavedCriterion, "function": Unsaved}


def _stand_in_for(code: Any) -> dict[str, Any]:
    if isinstance(code, Family):
        name = code.name if isinstance(code, Unsaved) else type(code).__name__
        scale = None if code.scale is None else float(code.scale)
        return {"unsaved": "family", "name": name, "scale": scale}
    role = "function"
    if isinstance(code, Penalty | Criterion):
        role = "penalty" if isinstance(code, Penalty) else "criterion"
    if isinstance(code, Unsaved):
        return {"unsaved": role, "name": code.name}
    name = getattr(getattr(code, "func", None), "__name__", type(code).__name__)
    return {"unsaved": role, "name": name}


def encode(value: Any) -> Any:
    """Encode a setting as JSON, in the newest version."""
    if eqx.is_array(value):
        return {"array": np.asarray(value).tolist()}
    if type(value) in _CLASSES:
        name = type(value).__name__
        fields = {
            field: encode(getattr(value, ATTRIBUTE_OF.get(field) or field))
            for field in FIELDS[max(FIELDS)][name]
        }
        return {"class": name, "fields": fields}
    if callable(value) or isinstance(value, eqx.Module):
        return _stand_in_for(value)
    return [encode(item) for item in value] if isinstance(value, tuple) else value


def decode(value: Any, version: int) -> Any:
    if isinstance(value, list):
        return tuple(decode(item, version) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return jnp.asarray(np.array(value["array"]))
    if value.get("unsaved") == "family":
        return UnsavedFamily(value["name"], value["scale"])
    if "unsaved" in value:
        return _STAND_INS[value["unsaved"]](value["name"])
    name = value["class"]
    fields = {field: decode(value["fields"][field], version) for field in FIELDS[version][name]}
    return _BUILDERS[name](**{ATTRIBUTE_OF.get(key) or key: each for key, each in fields.items()})
