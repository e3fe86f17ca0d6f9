# The public interface. `lazy_loader` reads these imports, and so do type checkers.
from . import plots
from .api.adapting import adapt
from .api.fitted import Fit
from .api.fitting import fit, score
from .api.objective import Objective
from .api.series import Series, load
from .api.smoother import Smoother
from .api.streaming import fit_stream
from .api.tuning import tune
from .engineering.loads import lift_and_drag, loads, newtons
from .engineering.transfer import Transfer, transfer
from .geometry import shapes
from .geometry.calculus import Field, Frame
from .geometry.geometry import Geometry
from .geometry.nurbs import Nurbs
from .geometry.sites import Sites
from .io.geometries import read_geometry, to_geometry
from .io.geometry_json import write_geometry
from .io.tables import Table, read_table
from .model import families
from .model.covariates import Factor, RandomEffect, Smooth
from .model.criteria import GCV, REML, Criterion, CrossValidation
from .model.status import Status
from .model.trial import Trial
from .penalties.adaptive import AdaptivePlate
from .penalties.base import Penalty
from .penalties.pde import PDE
from .penalties.plates import LaplaceBeltrami, ThinPlate
from .plots.report import write_report
from .plots.vtu import write_vtu
from .posterior.cuts import Cut
from .posterior.estimates import Estimate
from .posterior.fitted import Tuning
from .spaces.averages import Averages
from .spaces.boundary import Boundary
from .spaces.space import Space
from .spaces.stations import wing_sites
from .studies.comparison import Comparison, compare
from .studies.moments import exact_moments
from .studies.monte_carlo import monte_carlo
from .studies.results import Study

__version__: str
__all__ = [
    "AdaptivePlate", "Averages", "Boundary", "Comparison", "Criterion", "CrossValidation", "Cut",
    "Estimate", "Factor", "Field", "Fit", "Frame", "GCV", "Geometry", "LaplaceBeltrami", "Nurbs",
    "Objective", "PDE", "Penalty", "REML", "RandomEffect", "Series", "Sites", "Smooth", "Smoother",
    "Space", "Status", "Study", "Table", "ThinPlate", "Transfer", "Trial", "Tuning", "adapt",
    "compare", "exact_moments", "families", "fit", "fit_stream", "lift_and_drag", "load", "loads",
    "monte_carlo", "newtons", "plots", "read_geometry", "read_table", "score", "shapes",
    "to_geometry", "transfer", "tune", "wing_sites", "write_geometry", "write_report", "write_vtu",
]  # fmt: skip
