"""`igs predict`, on a mesh."""

from pathlib import Path
from typing import Any

import numpy as np

from ..api.fitted import Fit, model_of
from ..engineering.loads import loads
from ..engineering.transfer import transfer
from ..posterior.formatting import unit_of
from ..posterior.summary import means_in_words
from .loads import as_flags
from .options import Prediction
from .screen import Screen


def predict_on_mesh(
    screen: Screen, fit: Fit, labels: dict[str, Any], path: Path, output: Prediction, out: Path
) -> None:
    screen.step("Predicting on the mesh")
    unit = labels.get("unit", "")
    pressure = output.dynamic_pressure
    if (model := model_of(fit)).problem.covariate_count:
        screen.say(f"The mesh gets the field at the covariates' means: {means_in_words(model)}.")
    with as_flags():
        found = transfer(
            fit, path, out, name=labels.get("value", "field"), unit=unit, **vars(output)
        )
    counts = {
        "nodes": int(np.isfinite(found.value).sum()),
        "inside": int(found.inside.sum()),
        "off_surface": int((np.isnan(found.value) & ~found.inside).sum()),
    }
    screen.say(f"Wrote the field at {counts['nodes']} of {len(found.points)} nodes to {out}")
    for key, place in (("inside", "inside the solid"), ("off_surface", "off the fitted faces")):
        if counts[key]:
            screen.say(f"{counts[key]} nodes {place} are left empty.")
    if found.force is None:
        screen.result(counts)
        return
    own = loads(fit, dynamic_pressure=pressure, unit=unit)
    suffix, label = ("_N", "N") if pressure else ("", unit_of(fit.space.geometry.unit, 2, unit))
    fitted = [own[f"F{axis}{suffix}"].value for axis in "xyz"]
    for title, force in (("The nodal forces", found.force), ("The fit's force", fitted)):
        parts = (f"F{axis} = {part:,.6g} {label}".strip() for axis, part in zip("xyz", force))
        screen.say(f"{title}: {', '.join(parts)}")
    screen.result(counts | {"force": found.force, "moment": found.moment})
