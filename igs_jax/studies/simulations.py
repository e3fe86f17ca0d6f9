"""The paper's two simulations.

Its estimator runs beside this library's defaults, on the same data.
"""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._arrays import namespace
from ..api.fitted import Fit, model_of
from ..api.inputs import space_for
from ..geometry import shapes
from ..geometry.geometry import Geometry
from ..geometry.nurbs import Nurbs
from ..geometry.sites import Sites
from ..model.criteria import GCV
from ..penalties.plates import LaplaceBeltrami
from ..spaces.space import Space
from ..spaces.tessellation import Mesh, mesh_of
from . import cases
from .monte_carlo import monte_carlo
from .results import Study
from .thin_plates import thin_plate_spline

TableRows = list[dict[str, Any]]
DEFAULTS = "defaults"
Method = tuple[str, int]  # its name, and its number of functions
COMPARED = range(49, 122)  # the numbers of functions whose errors the paper gives
# The degree and the functions a side.
FIRST_BASES = [(2, side) for side in range(5, 15)] + [
    (degree, side) for degree in (3, 4) for side in range(7, 12)
]
SECOND_BASES = [(degree, 10) for degree in (2, 3, 4)]
THIN_PLATE = "thin-plate spline"
THIN_PLATE_SIZES = range(40, 101, 10)
PAPER_CONDITION = {
    25: 46.1,
    36: 47.3,
    49: 48.2,
    64: 46.5,
    81: 43.9,
    100: 80.9,
    121: 210,
    144: 431,
    169: 355,
    196: 307,
}


def paper_estimator() -> dict[str, Any]:
    return {"penalty": LaplaceBeltrami(), "criterion": GCV(max_edf_fraction=1.0)}


def paper_method(degree: int, functions: int) -> Method:
    return f"IGS, degree {degree}", functions


class Simulation(NamedTuple):
    """The studies of all methods, which share their readings."""

    function: Callable
    points: np.ndarray
    mesh: Mesh  # on which each repetition's field is kept, for the pictures
    studies: dict[Method, Study]

    @property
    def defaults(self) -> Method:
        return next(method for method in self.studies if method[0] == DEFAULTS)

    @property
    def values(self) -> np.ndarray:
        return self.studies[self.defaults].statistics["values"]

    @property
    def compared(self) -> dict[Method, Study]:
        return {
            method: study
            for method, study in self.studies.items()
            if method[1] in COMPARED or method[0] in (DEFAULTS, THIN_PLATE)
        }

    def by_repetition(self, name: str) -> dict[Method, np.ndarray]:
        return {method: getattr(study, name) for method, study in self.compared.items()}


def positions(surface: Nurbs, sites: Sites) -> np.ndarray:
    return np.asarray(Geometry(surface)._body.points_at(sites))


def _simulation(
    surface: Nurbs,
    function: Callable,
    bases: Sequence[tuple[int, int]],
    step: Callable,
    **options: Any,
) -> Simulation:
    sites = cases.grid(10, 10)
    spaces = {paper_method(p, side**2): Space(surface, p, (side, side)) for p, side in bases}
    usual = space_for(surface, len(sites))
    spaces[DEFAULTS, usual.dim] = usual
    mesh = mesh_of(usual, 4000)

    def run(method: Method) -> Study:
        step(f"Fitting: {method[0]}, {method[1]} functions")

        def kept(fit: Fit) -> dict[str, Array]:
            found = {"values": fit.fitted + fit.residuals, "field": fit.predict(mesh.sites)}
            if method == paper_method(2, method[1]):  # The paper gives their condition numbers.
                solver, every = model_of(fit).problem.system.solver, jax.numpy.eye(method[1])
                found["matrix"] = solver.apply_gram(every) + fit.lam * solver.apply_penalty(every)
            return found

        own = options | ({} if method[0] == DEFAULTS else paper_estimator())
        own |= {"statistic": kept, "progress": lambda _: None}
        if method[0] != DEFAULTS and method[1] not in COMPARED:
            own["at"] = sites  # Their errors are not wanted.
        return jax.device_get(monte_carlo(spaces[method], sites, function, cases.NOISE, **own))

    with ThreadPoolExecutor(2) as pool:  # One basis compiles while the next is traced.
        studies = dict(zip(spaces, pool.map(run, spaces)))
    return Simulation(function, positions(surface, sites), mesh, studies)


def unrolled(points: Any) -> Any:
    """Cylindrical coordinates, in which the unit cylinder is flat."""
    xp = namespace(points)
    return xp.column_stack([xp.arctan2(points[:, 1], points[:, 0]), points[:, 2]])


def unrolled_thin_plate(points: Any, values: Any, at: Any, size: int) -> Any:
    return thin_plate_spline(unrolled(points), values, unrolled(at), size)


def simulation_1(repetitions: int, seed: int, step: Callable) -> Simulation:
    surface, lattice = shapes.quarter_cylinder(), cases.grid(150, 200)
    options = {"key": jax.random.key(seed), "repetitions": repetitions, "at": lattice}
    found = _simulation(surface, cases.simulation_1, FIRST_BASES, step, **options)
    design = (surface, cases.grid(10, 10), cases.simulation_1, cases.NOISE)
    for size in THIN_PLATE_SIZES:
        step(f"Fitting: {THIN_PLATE}, {size} functions")
        spline = functools.partial(unrolled_thin_plate, size=size)
        study = monte_carlo(*design, estimator=spline, progress=lambda _: None, **options)
        found.studies[THIN_PLATE, size] = jax.device_get(study)
    return found


def simulation_2(repetitions: int, seed: int, step: Callable) -> Simulation:
    options = {"key": jax.random.key(seed), "repetitions": repetitions}
    return _simulation(
        cases.simulation_2_surface(), cases.simulation_2, SECOND_BASES, step, **options
    )


def error_tables(simulation: Simulation, name: str) -> dict[str, TableRows]:
    """The error `name` of each method, and of each of its repetitions."""
    edf, summaries, repetitions = simulation.by_repetition("edf"), [], []
    for method, errors in simulation.by_repetition(name).items():
        labels = {"method": method[0], "functions": method[1]}
        medians = {"median_edf": np.median(edf[method]), f"median_{name}": np.median(errors)}
        summaries.append(labels | medians | {f"worst_{name}": errors.max()})
        for k, error in enumerate(errors):
            repetitions.append(labels | {"repetition": k, "edf": edf[method][k], name: error})
    return {name: summaries, "repetitions": repetitions}


def condition_table(simulation: Simulation) -> TableRows:
    found = {
        size: np.linalg.cond(study.statistics["matrix"], np.inf)
        for (_, size), study in simulation.studies.items()
        if "matrix" in (study.statistics or ())
    }
    return [
        {
            "functions": size,
            "median": np.median(each),
            "mean": each.mean(),
            "paper_mean": PAPER_CONDITION[size],
        }
        for size, each in found.items()
    ]
