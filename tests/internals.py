"""All that the tests of `api/` and `cli/` take from inside the package.

Those tests use public names and this module alone, so moving a file changes only these lines.
"""

import igs_jax as igs
from igs_jax import _backend as backend
from igs_jax.cli import compile_cache
from igs_jax.cli import fitting as command_fitting
from igs_jax.cli.app import app
from igs_jax.engineering.quantities import is_like_cp, is_like_pressure
from igs_jax.io.files import together
from igs_jax.io.meshes import read_mesh
from igs_jax.model import duplicates
from igs_jax.model.additive import Terms
from igs_jax.penalties.gaussian_processes import Trend
from igs_jax.plots.line_charts import history_chart
from igs_jax.plots.tap_rows import planes_of_rows
from igs_jax.posterior import smoothing_lengths as lengths
from igs_jax.posterior.evaluation import quantile
from igs_jax.posterior.formatting import with_error
from igs_jax.runtime import memory
from igs_jax.runtime.holding import Static
from igs_jax.series import field as series_field
from igs_jax.series import table as series_table
from igs_jax.series.prior import SeriesPrior
from igs_jax.solvers import plan
from igs_jax.spaces.space import space_for_tuning
from igs_jax.studies import cases, simulations, subsampling
from igs_jax.tuning import minimising

__all__ = [
    "SeriesPrior", "Static", "Terms", "Trend", "app", "backend", "cases", "command_fitting",
    "compile_cache", "duplicates", "history_chart", "is_like_cp", "is_like_pressure", "memory",
    "planes_of_rows", "quantile", "read_mesh", "series_field", "series_table",
    "simulations", "space_for_tuning", "subsampling", "together", "with_error",
]  # fmt: skip


def problem_of(result):
    """The problem behind a fit, a smoother or a series."""
    if isinstance(result, igs.Smoother):
        return result._problem
    return (result._series.mean if isinstance(result, igs.Series) else result._model).problem


def options_of(result):
    return problem_of(result).options


def readings_of(fit):
    return fit._model.readings.values


def state_of_series(series):
    return series._series.state


def topology_of(geometry):
    return geometry._body.topology


def topology_holds(geometry):
    return geometry._body.topology_holds()


def chart_of(geometry):
    return geometry._body.chart()


def signs_of(geometry):
    return geometry._body.signs()


def layout_of(space):
    return space._layout


def basis_of(space):
    return space._basis()


def smoothing_lengths(fit, sites):
    return lengths.smoothing_lengths(fit._model, sites)


def limit_memory(monkeypatch, count):
    monkeypatch.setattr(plan, "available_bytes", lambda: count)


def pause_tuning_after(monkeypatch, work):
    monkeypatch.setattr(minimising, "WORK_BETWEEN_PAUSES", work)


def watch_places(monkeypatch, sizes):
    """Note the number of rows each time that the search for duplicates locates some."""
    places = duplicates._scaled_positions
    monkeypatch.setattr(
        duplicates,
        "_scaled_positions",
        lambda basis, rows: sizes.append(len(rows)) or places(basis, rows),
    )
