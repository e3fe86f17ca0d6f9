"""`igs predict`."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..api.fitted import Fit, model_of
from ..api.series import Series
from ..geometry.sites import Sites
from ..io import meshes, saved_fits, saved_series
from ..io.spreadsheets import Spreadsheet
from ..model.labels import Labels
from ..posterior.means import UNDETERMINED, is_determined
from ..times.dates import as_days
from .covariates import new_covariates, rows_of
from .options import Prediction, SolverName, Source
from .ownership import check_outputs, record
from .predicting_meshes import predict_on_mesh
from .reading import at_line, load_table, locate_rows, offset_column
from .screen import Screen
from .timelines import times_in


def _as_in_fit(source: Source, table: Spreadsheet, labels: dict[str, Any]) -> Source:
    """The source with the columns that placed the fit's own points, if the table has them too."""

    def has(key: str) -> bool:
        return bool(labels.get(key)) and all(map(table.matches, labels[key].split(",")))

    keys = []
    if not (source.xyz or source.lonlat or source.uv or source.stations):
        keys = list(filter(has, ("xyz", "lonlat", "uv", "stations")))
    if "stations" in keys:
        keys += [key for key in ("semispan", "wing_axes") if getattr(source, key) is None]
    source = dataclasses.replace(source, **{key: labels[key] for key in keys})
    if not (source.face or source.uv or source.stations) and has("face"):
        source = dataclasses.replace(source, face=labels["face"])
    return source


def _fit_in(saved: saved_fits.SavedFit, path: Path, at: str | None) -> Fit:
    if saved.series is None:
        if at is not None:
            raise ValueError(f"--at needs a series, but {path} holds one fit")
        return Fit(saved.model)
    series = saved_series.read(saved)
    if len(times := times_in([at] if at else [], series.is_date, None)) != 1:
        raise ValueError(f"{path} holds a series, so --at must give one time or angle")
    return Series(series).at(times[0])


def _units(labels: dict[str, Any]) -> dict[str, str]:
    """The unit that each covariate was fitted in."""
    linear = zip(labels.get("covariates", ()), labels.get("covariate_units", ()))
    return dict(linear) | labels.get("smooth_units", {})


def _predictions(fit: Fit, sites: Sites, level: float, options: dict[str, Any]) -> dict[str, Any]:
    low, high = fit.interval(sites, level, **options)
    value, std = fit.predict(sites, **options), fit.std(sites, **options)
    return {"fitted": value, "std": std, "low": low, "high": high}


def run_predict(
    screen: Screen,
    saved: Path,
    path: Path,
    source: Source,
    covariates: Sequence[str] | None,
    offset: str | None,
    at: str | None,
    output: Prediction,
    out: Path | None,
) -> None:
    is_mesh = meshes.is_mesh(path)
    deck = {None: None, SolverName.NASTRAN: ".bdf"}.get(output.solver, ".inp")
    if out is None:
        out = Path("predictions" + (deck or ".csv"))
    elif out.is_dir() or not out.suffix:
        out = out / ("predictions" + (deck or (".vtu" if is_mesh else ".csv")))
    check_outputs([out], [saved, path])
    screen.step("Reading the fit")
    contents = saved_fits.read(saved)
    fit, labels = _fit_in(contents, saved, at), contents.labels
    problem = contents.model.problem
    if is_mesh:
        if covariates or offset or source.face or source.stations:
            raise ValueError(
                "--covariate, --offset, --stations and --face need a table, not a mesh"
            )
        predict_on_mesh(screen, fit, labels, path, output, out)
        record(out)
        return
    if output.forces or output.dynamic_pressure is not None or output.solver:
        raise ValueError("--forces, --dynamic-pressure and --solver need a mesh, not a table")
    table = load_table(path, source)
    source = _as_in_fit(source, table, labels)
    screen.step("Predicting")
    columns, complete = new_covariates(
        screen, problem.data.terms, table, _units(labels), covariates
    )
    sites, known = locate_rows(screen, table, problem.body, source, np.ones(len(table), bool))
    offsets = np.zeros(len(table))
    if offset := offset or labels.get("offset"):
        offsets = offset_column(screen, table, offset, labels.get("offset_unit", ""))
    rows = np.flatnonzero(known & complete & ~np.isnan(offsets))
    if not len(rows):
        raise ValueError(f"{path}: no row has all of the columns that the fit needs")

    def options_at(rows: np.ndarray) -> dict[str, Any]:
        own: Any = {name: rows_of(column, rows) for name, column in columns.items()}
        if (terms := problem.data.terms) is not None and not terms.has_names:
            own = np.column_stack([*map(as_days, own.values())])
        return {
            "scale": output.scale,
            "covariates": own if columns else None,
            "offset": offsets[rows],
        }

    sites = jax.device_get(sites)
    try:
        found = _predictions(fit, sites[rows], output.level, options_at(rows))
    except ValueError as error:
        raise ValueError(f"{path}: {at_line(error, table.subset(rows))}") from None
    results: dict[str, Any] = {key: np.full(len(table), np.nan) for key in found}
    for key, column in found.items():
        results[key][rows] = column
    out.parent.mkdir(parents=True, exist_ok=True)
    table.write(
        out, {f"{labels.get('value', 'field')}_{key}": column for key, column in results.items()}
    )
    record(out)
    rows = np.flatnonzero(np.isfinite(results["fitted"]))
    screen.say(f"Wrote {len(rows)} predictions to {out}")
    has_terms = any(isinstance(column, Labels) for column in columns.values())
    if (has_terms or problem.term_width) and len(rows):
        with warnings.catch_warnings():  # `predict` has given those.
            warnings.filterwarnings("ignore", ".* (outside the fitted range|has not seen)")
            mean = fit.mean(sites[rows], **options_at(rows))
        screen.say(f"Their mean is {mean if is_determined(model_of(fit), mean) else UNDETERMINED}")
        results["mean"] = {"value": mean.value, "std": mean.std}
    screen.result(results)
