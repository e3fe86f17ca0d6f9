"""Smooth fields, error bars and forces from noisy point measurements on CAD surfaces.

The names in `__all__` are the public interface. Each loads on first use, so importing the package imports
neither JAX nor any CAD, table or plotting library, and changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import plots
    from .geometry import shapes
    from .geometry.calculus import Field, Frame
    from .geometry.model import Geometry
    from .geometry.nurbs import Nurbs
    from .geometry.sites import Sites
    from .io.geometries import read_geometry, to_geometry
    from .io.geometry_json import write_geometry
    from .io.saved_fits import load
    from .io.tables import read_table
    from .io.vtu import write_vtu
    from .plots.report import write_report
    from .smoothing.adapting import adapt
    from .smoothing.criteria import GCV, REML, Criterion, CrossValidation
    from .smoothing.fitting import fit, score
    from .smoothing.quantities import Estimate, lift_and_drag, newtons
    from .smoothing.results import Fit
    from .smoothing.smoother import Smoother
    from .smoothing.status import Status
    from .smoothing.streaming import fit_stream
    from .smoothing.tuning import tune
    from .spaces.boundary import Boundary
    from .spaces.pde import PDE
    from .spaces.penalties import LaplaceBeltrami, Penalty, ThinPlate
    from .spaces.space import Space
    from .studies.monte_carlo import Study, exact_moments, monte_carlo

__version__ = "0.1.0"

__all__ = [
    "GCV", "PDE", "REML", "Boundary", "Criterion", "CrossValidation", "Estimate", "Field", "Fit", "Frame",
    "Geometry", "LaplaceBeltrami", "Nurbs", "Penalty", "Sites", "Smoother", "Space", "Status", "Study",
    "ThinPlate", "adapt", "exact_moments", "fit", "fit_stream", "lift_and_drag", "load", "monte_carlo",
    "newtons", "plots", "read_geometry", "read_table", "score", "shapes", "to_geometry", "tune",
    "write_geometry", "write_report", "write_vtu",
]  # fmt: skip

_SUBMODULES = {"plots": "plots", "shapes": "geometry.shapes"}
_HOMES = {
    "geometry.calculus": ("Field", "Frame"),
    "geometry.model": ("Geometry",),
    "geometry.nurbs": ("Nurbs",),
    "geometry.sites": ("Sites",),
    "io.geometries": ("read_geometry", "to_geometry"),
    "io.geometry_json": ("write_geometry",),
    "io.saved_fits": ("load",),
    "io.tables": ("read_table",),
    "io.vtu": ("write_vtu",),
    "plots.report": ("write_report",),
    "smoothing.adapting": ("adapt",),
    "smoothing.criteria": ("GCV", "REML", "Criterion", "CrossValidation"),
    "smoothing.fitting": ("fit", "score"),
    "smoothing.quantities": ("Estimate", "lift_and_drag", "newtons"),
    "smoothing.results": ("Fit",),
    "smoothing.smoother": ("Smoother",),
    "smoothing.status": ("Status",),
    "smoothing.streaming": ("fit_stream",),
    "smoothing.tuning": ("tune",),
    "spaces.boundary": ("Boundary",),
    "spaces.pde": ("PDE",),
    "spaces.penalties": ("LaplaceBeltrami", "Penalty", "ThinPlate"),
    "spaces.space": ("Space",),
    "studies.monte_carlo": ("Study", "exact_moments", "monte_carlo"),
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
