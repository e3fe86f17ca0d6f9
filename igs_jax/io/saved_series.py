"""The file that `Series.save` writes: the saved fit of its mean run, with more arrays."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import AnyArray
from ..posterior.fitted import FittedModel, Outcome
from ..series.field import State
from ..series.modes import Modes
from ..series.prior import Grid, Prior
from ..series.table import Axis, Posed, Scaling, Solved
from . import saved_fits
from .files import PathLike

# These lists are the format. They must not follow the classes when those change.
ARRAYS = {
    "axis": ("t", "period"),
    "modes": ("vectors", "removed"),
    "grid": ("t", "period", "values", "trust"),
    "scaling": ("origin", "at_taps", "roots", "spread"),
    "prior": (
        *("lambda_ratio", "variances", "own", "lengths"),
        *("scatter", "tap_error", "noise"),
    ),
    "solved": ("filled", "draws", "signal", "held_out", "held_out_variance", "converged"),
}


class Record(eqx.Module):
    """All that a series is made of."""

    mean: Outcome  # the ordinary fit of the mean run, which holds the problem and the status
    state: State
    values: Float[AnyArray, "*batch N K"]
    outliers: Bool[AnyArray, "*batch N K"] | None
    is_date: bool = eqx.field(static=True)


def write(record: Record, path: PathLike, labels: dict[str, Any] | None = None) -> None:
    axis, posed, prior, solved = record.state
    arrays = {"values": record.values, "outliers": record.outliers, "is_date": record.is_date}
    for (group, names), part in zip(ARRAYS.items(), (axis, *posed, prior, solved), strict=True):
        arrays |= {f"{group}_{name}": getattr(part, name) for name in names}
    saved_fits.write(FittedModel(record.mean), path, labels, arrays)


def record_of(saved: saved_fits.SavedFit) -> Record:
    arrays = saved.series or {}

    def part(group: str) -> dict[str, Any]:
        found = {name: arrays.get(f"{group}_{name}") for name in ARRAYS[group]}
        if missing := [name for name in found if found[name] is None and name != "period"]:
            raise ValueError(f"the saved series is damaged: it has no {group}_{missing[0]}")
        return jax.device_put(found)

    posed = Posed(Modes(**part("modes")), Grid(**part("grid")), Scaling(**part("scaling")))
    state = State(Axis(**part("axis")), posed, Prior(**part("prior")), Solved(**part("solved")))
    is_date = bool(np.asarray(arrays["is_date"]))
    return Record(saved.outcome, state, arrays["values"], arrays.get("outliers"), is_date)
