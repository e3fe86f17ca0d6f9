"""Bring the header and the arrays of an earlier saved fit to the present version."""

import re
from typing import Any

import numpy as np

Header = dict[str, Any]
Arrays = dict[str, Any]
# A tuned fit keeps the errors that it was made with, which also paid for its basis's error.
EARLIER_TUNING = {"resolution": None, "variance_inflation": 3.0}


def upgraded(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    if header["version"] == 1:
        arrays = _from_version_1(arrays)
    if header["version"] < 5 and arrays["covariates"].shape[1] > ("baseline" in header):
        header, arrays = _with_terms(header, arrays)
        arrays = _at_the_means(header, _without_indicators(header, arrays))
    if header["tuning"] is not None:
        header = header | {"tuning": EARLIER_TUNING | header["tuning"]}
    return header, arrays


def _from_version_1(arrays: Arrays) -> Arrays:
    """It kept no values and knew no copies, and its covariates were less their `centre`."""
    covariates = np.zeros((len(arrays["weights"]), 0))
    if "covariates" in arrays:
        covariates = arrays["covariates"] + arrays["centre"]
    values = arrays["fitted"] + arrays["residuals"]
    return arrays | {"values": values, "covariates": covariates, "copies": np.zeros((), np.int32)}


def _with_kind(entry: Header) -> Header:
    """A term's entry with what its values are, which only its labels' texts show."""
    levels = entry.get("levels", ())
    if levels and all(re.fullmatch(r"\d{4}-\d\d-\d\d( .*)?", each) for each in levels):
        return entry | {"holds": "date"}
    # Whole seconds in the unit of nanoseconds were saved as that number.
    if levels and all(re.fullmatch(r"[1-9]\d{8,9}0{9}", each) for each in levels):
        dates = np.array(levels, np.int64).astype("datetime64[ns]")
        return entry | {"holds": "date", "levels": np.datetime_as_string(dates, "auto").tolist()}
    are_numbers = all(re.fullmatch(r"-?(0|[1-9]\d*)(\.\d*[1-9])?", each) for each in levels)
    return entry | {"holds": "number" if are_numbers else "text"}


def _with_terms(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """List the plain columns as terms, and part the terms' weights from λ.

    A weight was multiplied by λ and by the penalty's typical entry.
    """
    count = arrays["covariates"].shape[1] - ("baseline" in header)
    names = header["labels"].get("covariates")
    plain = [{"name": str(name), "kind": "linear"} for name in names or range(count)]
    entries = [_with_kind(each) for each in header.get("terms", plain)]

    weights = arrays["weights"]
    unit = weights.sum() / np.count_nonzero(weights) if header.get("knows_noise") else 1.0
    arrays = dict(arrays)
    for index, entry in enumerate(entries):
        if (key := f"term_{index}_weights") in arrays:
            arrays[key] = arrays[key] * arrays["lam"] * arrays["penalty_typical"] / unit
        if entry["kind"] == "random":  # A duplicate row added to the weights, and so to the scale.
            share = arrays["count"] / (arrays["count"] - arrays["copies"])
            variance = share * arrays["sigma2"] / arrays[key][0]
            arrays[f"term_{index}_std"] = np.asarray(np.sqrt(variance))
    is_named = "terms" in header or bool(names)
    return header | {"terms": entries, "named": is_named, "exact_weights": True}, arrays


def _column_kinds(header: Header, arrays: Arrays, spare: int) -> list[str]:
    """The kind of term that each column belongs to. A random effect has `spare` ones besides."""
    kinds = []
    for index, entry in enumerate(header["terms"]):
        basis = arrays.get(f"term_{index}_transform", arrays.get(f"term_{index}_means", np.ones(1)))
        is_random = entry["kind"] == "random"
        kinds += [entry["kind"]] * (len(entry["levels"]) if is_random else basis.shape[-1])
        kinds += ["spare"] * spare * is_random
    return kinds + ["baseline"] * ("baseline" in header)


def _without_indicators(header: Header, arrays: Arrays) -> Arrays:
    """Drop the random effects' dense columns, and the coefficient that stood for a new label."""
    kinds = np.array(_column_kinds(header, arrays, spare=1))
    kept = {key: arrays[key][kinds != "spare"] for key in {"beta", "total_of_beta"} & {*arrays}}
    is_dense = ~np.isin(kinds, ("random", "spare"))
    return arrays | kept | {"covariates": arrays["covariates"][:, is_dense]}


def _at_the_means(header: Header, arrays: Arrays) -> Arrays:
    """Move the field from where the plain columns are 0 to their means."""
    kinds, dense = np.array(_column_kinds(header, arrays, spare=0)), arrays["covariates"]
    is_read = (arrays["weights"] > 0) | arrays.get("outliers", False)
    means = np.zeros(len(kinds))
    means[kinds != "random"] = dense[is_read].mean(axis=0)
    means *= kinds == "linear"
    moved = {
        "covariate_means": means,
        "covariates": dense - means[kinds != "random"],
        "coefficients": arrays["coefficients"] + means @ arrays["beta"],
    }
    if "total_of_beta" in arrays:
        shift = np.outer(means, arrays["total_of_field"].sum(axis=0))
        moved["total_of_beta"] = arrays["total_of_beta"] - shift
    return arrays | moved
