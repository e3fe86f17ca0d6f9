"""From the flags of `igs fit` to a `LoadCase`, and its loads in words."""

import contextlib
import re
from collections.abc import Iterator

import numpy as np

from ..engineering.loads import LoadCase, Quantity
from ..engineering.quantities import is_like_pressure
from ..geometry.body import Body
from ..geometry.directions import planes_in
from ..posterior.formatting import labelled
from ..spaces.sections import Plane
from .options import Loads, QuantityName, Request
from .reading import face_list
from .runs import Runs
from .timelines import Timeline

ARGUMENTS = re.compile(
    r"(?<![\w'/.-])(dynamic_pressure|reference_(area|length)|alpha|moment_about|(drag|lift)_axis)\b"
)


@contextlib.contextmanager
def as_flags() -> Iterator[None]:
    """Reword the library's errors, so that they name flags in place of arguments."""
    try:
        yield
    except ValueError as error:
        message = ARGUMENTS.sub(lambda name: "--" + name[0].replace("_", "-"), str(error))
        raise ValueError(message) from None


def cuts_of(options: Loads) -> list[Plane]:
    planes = [planes_in(text, "--cut") for text in options.cut]
    return [Plane.checked(at * normal, normal) for normal, places in planes for at in places]


def are_pressures(runs: Runs, request: Request, has_loads: bool) -> np.ndarray:
    """Whether each run's forces mean anything. `has_loads` says that its family allows them."""
    options = request.loads
    given = [k for k, v in vars(options).items() if v is not None and k not in ("cut", "quantity")]
    if options.quantity == QuantityName.OTHER and given:
        raise ValueError(f"--{given[0].replace('_', '-')} cannot be combined with --quantity other")
    if options.quantity == QuantityName.PRESSURE and not has_loads:
        raise ValueError("--quantity pressure cannot be combined with this --family")
    if options.quantity is not None or not has_loads:
        return np.full(len(runs), options.quantity == QuantityName.PRESSURE)
    has_force = any(not each.startswith("integral") for each in request.model.balance)
    is_asked = bool(given or has_force or request.source.stations)
    columns = {(run.field, run.unit) for run in runs.each}
    found = {each: is_asked or is_like_pressure(*each) for each in columns}
    by_run = np.array([found[run.field, run.unit] for run in runs.each])
    return by_run | (runs.is_campaign and by_run.any())


def load_case(options: Loads, body: Body, runs: Runs, line: Timeline | None) -> LoadCase:
    if line is not None and line.alpha is not None:
        alpha = np.append(line.alpha, line.alpha_at(line.t[len(line.alpha) :], 0.0))
    else:
        alpha = None if options.alpha is None else runs.by_run(options.alpha, "--alpha", "deg")
    with as_flags():
        case = LoadCase.of(
            body,
            dynamic_pressure=options.dynamic_pressure,
            reference_area=options.reference_area,
            reference_length=options.reference_length,
            alpha=alpha,
            moment_about=options.moment_about or "0,0,0",
            load_faces=face_list(options.load_faces, "--load-faces"),
            drag_axis=options.drag_axis or "x",
            lift_axis=options.lift_axis or "z",
        )
    return case._replace(alpha=np.broadcast_to(case.alpha, len(runs)))


def phrases_of(quantity: Quantity) -> list[str]:
    return labelled(quantity.names, quantity.estimate.value, quantity.estimate.std, quantity.unit)


def titles_of(case: LoadCase, options: Loads) -> dict[str, str]:
    where = "" if case.faces is None else f" on faces {options.load_faces}"
    about = ", ".join(f"{part:g}" for part in case.about)
    return {
        "lift_coefficient": f"Lift{where}",
        "drag_coefficient": f"Pressure drag{where}",
        "moment_coefficient": f"Pitching moment{where}",
        "force_newtons": f"Force in N{where}",
        "moment_newtons": f"Moment in N·m{where}",
        "force": f"Force{where}",
        "moment": f"Moment about ({about}){where}",
        "integral": f"Field{where}",
        "mean": "Over the surface",
    }
