"""Smooth fields, error bars and forces from noisy point measurements on CAD surfaces.

The names in `__all__` are the public interface. Each loads on first use, so importing the package
imports neither JAX nor any CAD, table or plotting library, and changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import plots
    from .api.adapting import adapt
    from .api.fitting import fit, score
    from .api.series import Series, load
    from .api.smoother import Smoother
    from .api.streaming import fit_stream
    from .api.tuning import tune
    from .engineering.loads import lift_and_drag, loads, newtons
    from .engineering.transfer import transfer
    from .geometry import shapes
    from .geometry.calculus import Field, Frame
    from .geometry.geometry import Geometry
    from .geometry.nurbs import Nurbs
    from .geometry.sites import Sites
    from .io.geometries import read_geometry, to_geometry
    from .io.geometry_json import write_geometry
    from .io.tables import read_table
    from .model import families
    from .model.covariates import Factor, RandomEffect, Smooth
    from .model.status import Status
    from .penalties.adaptive import AdaptivePlate
    from .penalties.base import Penalty
    from .penalties.pde import PDE
    from .penalties.plates import LaplaceBeltrami, ThinPlate
    from .plots.report import write_report
    from .plots.vtu import write_vtu
    from .posterior.estimates import Estimate
    from .posterior.fitted import Fit
    from .selection.criteria import GCV, REML, Criterion, CrossValidation
    from .selection.objective import Objective
    from .spaces.averages import Averages
    from .spaces.boundary import Boundary
    from .spaces.space import Space
    from .spaces.stations import wing_sites
    from .studies.comparison import compare
    from .studies.monte_carlo import exact_moments, monte_carlo
    from .studies.results import Study

__version__ = "0.2.0"

__all__ = [
    "AdaptivePlate", "Averages", "Boundary", "Criterion", "CrossValidation", "Estimate", "Factor",
    "Field", "Fit", "Frame", "GCV", "Geometry", "LaplaceBeltrami", "Nurbs", "Objective", "PDE",
    "Penalty", "REML", "RandomEffect", "Series", "Sites", "Smooth", "Smoother", "Space", "Status",
    "Study", "ThinPlate",
    "adapt", "compare", "exact_moments", "families", "fit", "fit_stream", "lift_and_drag", "load",
    "loads", "monte_carlo", "newtons", "plots", "read_geometry", "read_table", "score", "shapes",
    "to_geometry", "transfer", "tune", "wing_sites", "write_geometry", "write_report", "write_vtu",
]  # fmt: skip

_SUBMODULES = {"families": "model.families", "plots": "plots", "shapes": "geometry.shapes"}
_HOMES = {
    "api.adapting": ("adapt",),
    "api.fitting": ("fit", "score"),
    "engineering.loads": ("lift_and_drag", "loads", "newtons"),
    "posterior.fitted": ("Fit",),
    "api.series": ("Series", "load"),
    "api.smoother": ("Smoother",),
    "api.streaming": ("fit_stream",),
    "engineering.transfer": ("transfer",),
    "api.tuning": ("tune",),
    "selection.objective": ("Objective",),
    "geometry.calculus": ("Field", "Frame"),
    "geometry.geometry": ("Geometry",),
    "geometry.nurbs": ("Nurbs",),
    "geometry.sites": ("Sites",),
    "io.geometries": ("read_geometry", "to_geometry"),
    "io.geometry_json": ("write_geometry",),
    "io.tables": ("read_table",),
    "model.status": ("Status",),
    "model.covariates": ("Factor", "RandomEffect", "Smooth"),
    "penalties.adaptive": ("AdaptivePlate",),
    "penalties.base": ("Penalty",),
    "penalties.pde": ("PDE",),
    "penalties.plates": ("LaplaceBeltrami", "ThinPlate"),
    "plots.report": ("write_report",),
    "plots.vtu": ("write_vtu",),
    "posterior.estimates": ("Estimate",),
    "selection.criteria": ("GCV", "REML", "Criterion", "CrossValidation"),
    "spaces.averages": ("Averages",),
    "spaces.boundary": ("Boundary",),
    "spaces.space": ("Space",),
    "spaces.stations": ("wing_sites",),
    "studies.comparison": ("compare",),
    "studies.monte_carlo": ("exact_moments", "monte_carlo"),
    "studies.results": ("Study",),
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f".{_SUBMODULES[name]}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f".{home}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
