"""A fit in words."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from .._arrays import listing
from ..spaces.space import Space
from .status import Status

if TYPE_CHECKING:
    from .results import Fit

CROWDED = 0.6  # When the edf is above this share of the functions, more of them would change the fit.


def left_out_faces(space: Space, active: np.ndarray) -> tuple[list[int], list[int]]:
    """The faces that were left out whole, and those left out in part."""
    layout, faces = space._layout, space.geometry.faces
    lost, kept = (
        {faces[p] for part in np.flatnonzero(m).tolist() for p in layout.patches_of(part)} for m in (~active, active)
    )
    return sorted(lost - kept), sorted(lost & kept)


def describe_left_out(space: Space, active: np.ndarray) -> str:
    whole, partly = left_out_faces(space, active)
    groups = [(whole, "face"), (partly, "part of face")]
    return " and ".join(f"{word}{'s' * (len(faces) > 1)} {listing(faces, 50)}" for faces, word in groups if faces)


def describe(module: Any) -> str:
    """A penalty or criterion with its numbers, in one line."""

    def show(value: Any) -> str:
        if not eqx.is_array(value):
            return "a function" if callable(value) else str(value)
        numbers = ", ".join(f"{number:.4g}" for number in np.ravel(value))
        return f"({numbers})" if np.ndim(value) else numbers

    fields = {k: v for k, v in vars(module).items() if v is not None and not k.startswith("_") and np.size(v) <= 9}
    if "stretch" in fields and fields["stretch"] == 1:
        fields = {name: value for name, value in fields.items() if name not in ("stretch", "direction")}
    return f"{type(module).__name__}({', '.join(f'{name}={show(value)}' for name, value in fields.items())})"


def notes_of(fit: "Fit") -> list[str]:
    """What a careful reader should know before trusting the fit."""
    status, active = Status(int(fit.status)), np.asarray(fit._system.readings.active)
    notes = [] if status == Status.OK else [status.advice]
    dim = int(active[fit.space._layout.part].sum())
    if float(fit.edf) - len(fit.beta) > CROWDED * dim:
        notes.append(
            f"The basis is the limit: the fit uses {float(fit.edf):.0f} of its {dim} functions. Raise its size."
        )
    if active.any() and not active.all():
        notes.append(
            f"Left out of the fit and the integrals, for want of readings: {describe_left_out(fit.space, active)}."
        )
    return notes


def plus_minus(value: Any, std: Any) -> str:
    return ", ".join(f"{v:.5g} ± {s:.2g}" for v, s in zip(np.ravel(value), np.ravel(std)))


def summary_rows(fit: "Fit") -> list[tuple[str, str]]:
    geometry, count = fit.space.geometry, len(fit.space.geometry.patches)
    degrees = " x ".join(map(str, fit.space.degrees))
    rows = [
        ("Readings", f"{int(fit.n)}" + (f" of {len(fit.fitted)}" if len(fit.fitted) > int(fit.n) else "")),
        ("Basis", f"{fit.space.dim} functions of degree {degrees} on {count} patch{'es' * (count > 1)}"),
        ("Penalty", describe(fit.penalty)),
        ("λ", f"{float(fit.lam):.5g}"),
        ("edf", f"{float(fit.edf):.2f}"),
        ("σ", f"{np.sqrt(float(fit.sigma2)):.4g}"),
        (f"{type(fit.criterion).__name__} score", f"{float(fit.score):.5g}"),
        ("Status", Status(int(fit.status)).name.lower()),
    ]
    if fit.tuning is not None:
        verdict = "converged" if fit.tuning.converged else "did not converge"
        rows.append(
            (
                "Tuning",
                f"{verdict} in {int(fit.tuning.steps)} steps, from a score of {float(fit.tuning.initial_score):.5g}",
            )
        )
    if fit.sites.distance is not None:
        used = np.asarray(fit._system.readings.weights) > 0
        furthest = np.asarray(fit.sites.distance)[used].max(initial=0)
        rows.append(("Furthest point", f"{furthest:.3g} {geometry.unit or ''}".strip() + " off the surface"))
    if fit.outliers is not None:
        rows.append(("Distrusted", f"{int(fit.outliers.sum())} readings"))
    if len(fit.beta):
        rows.append(("β", plus_minus(fit.beta, fit.beta_std())))
    integral = fit.integral()
    rows.append(("Integral", plus_minus(integral.value, integral.std)))
    if geometry._has_normal:
        force = fit.force()
        rows.append(("Force", plus_minus(force.value, force.std)))
    return rows


def summary_of(fit: "Fit") -> str:
    rows = summary_rows(fit)
    if fit.outliers is not None and fit.outliers.any():
        rows.append(("Distrusted index", listing(np.flatnonzero(fit.outliers), 40)))
    width = max(len(name) for name, _ in rows)
    return "\n".join([*(f"{name:<{width}}  {text}" for name, text in rows), *(f"Note: {n}" for n in notes_of(fit))])
