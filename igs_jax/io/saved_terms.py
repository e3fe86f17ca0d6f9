"""A saved fit's covariates: a list of terms in its header, and arrays that start with `term_`."""

import dataclasses
from typing import Any

import jax

from ..model.additive import Terms
from ..model.model_matrix import ModelMatrix
from ..model.terms import (
    FactorTerm,
    GroupTerm,
    LabelTerm,
    LinearTerm,
    NumericTerm,
    PeriodicTerm,
    SplineTerm,
)
from ..penalties.base import Penalty, term_weights

# This table is the format. It must not follow the classes when those change.
KINDS = {
    "linear": (LinearTerm, ()),
    "spline": (SplineTerm, ("values", "ends", "knots", "transform")),
    "periodic": (PeriodicTerm, ("values", "period", "means")),
    "random": (GroupTerm, ("values", "std")),
    "factor": (FactorTerm, ("values",)),
}
OPTIONAL = ("std",)


def encode(terms: Terms, penalty: Penalty, arrays: dict[str, Any]) -> dict[str, Any]:
    """Add the terms' arrays, and give their entries in the header."""
    entries = []
    for index, term in enumerate(terms.each):
        kind = next(name for name, (cls, _) in KINDS.items() if type(term) is cls)
        arrays |= {f"term_{index}_{field}": getattr(term, field) for field in KINDS[kind][1]}
        if term.weight_count:
            arrays[f"term_{index}_weights"] = (term_weights(penalty) or {})[term.name]
        levels = {"levels": term.levels} if isinstance(term, LabelTerm) else {}
        entries.append({"name": term.name, "kind": kind, "holds": term.kind, **levels})
    return {"terms": entries, "named": terms.has_names, "exact_weights": terms.has_exact_weights}


def decode(header: dict[str, Any], arrays: dict[str, Any]) -> tuple[Terms | None, dict[str, Any]]:
    """The terms, and their weights by name."""
    terms, weights = [], {}
    for index, entry in enumerate(header.get("terms", ())):
        cls, fields = KINDS[entry["kind"]]
        keys = {field: f"term_{index}_{field}" for field in fields}
        own = {
            field: arrays[key]
            for field, key in keys.items()
            if field not in OPTIONAL or key in arrays
        }
        own |= {"levels": tuple(entry["levels"])} if "levels" in entry else {}
        terms.append(cls(entry["name"], entry["holds"], **own))
        if cls.weight_count:
            weights[entry["name"]] = jax.device_put(arrays[f"term_{index}_weights"])
    if not terms:
        return None, weights
    return Terms(tuple(terms), header["named"], header["exact_weights"]), weights


def matrix_of(terms: Terms | None, arrays: dict[str, Any]) -> ModelMatrix:
    """The model matrix, from its dense columns and the terms' labels."""
    dense, count = arrays["covariates"], len(arrays["beta"])
    if terms is None:  # A baseline is the only column, if there is one.
        return ModelMatrix(dense, None, None, tuple(range(count)), count)
    labels = [term.values if isinstance(term, LabelTerm) else None for term in terms.each]
    matrix = ModelMatrix.zeros(len(dense), terms.places[-1].stop)
    if any(each is not None for each in labels):
        matrix = terms.matrix(labels)
    numeric = [place for t, place in zip(terms.each, terms.places) if isinstance(t, NumericTerm)]
    places = tuple(k for place in numeric for k in range(place.start, place.stop))
    matrix = dataclasses.replace(matrix, dense=dense[:, : len(places)], places=places)
    if count > matrix.width:
        matrix = matrix.with_column(dense[:, -1])
    return dataclasses.replace(matrix, means=arrays["covariate_means"])
