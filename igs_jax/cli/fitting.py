"""`igs fit`: from columns and flags to fits."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._arrays import first_index, listing
from ..geometry.model import Geometry
from ..geometry.sites import Sites
from ..io.tables import Table
from ..smoothing.criteria import GCV, REML, Criterion, CrossValidation
from ..smoothing.fitting import fit
from ..smoothing.results import Fit
from ..smoothing.smoother import Smoother
from ..smoothing.status import Status
from ..smoothing.tuning import tune
from ..spaces.penalties import LaplaceBeltrami, Penalty, ThinPlate
from ..spaces.space import Space, size_for
from .options import CriterionName, Loads, Model, PenaltyName, Source
from .reading import at_line, load_table, locate_rows, point_columns, report_missing
from .screen import Screen, check_outputs
from .writing import Run, check_loads, output_paths, write_results

# Up to these numbers of functions and of quadrature cells, a step of tuning takes a fraction of a second.
QUICK_FUNCTIONS, QUICK_CELLS = 1250, 5000


def _value_names(table: Table, geometry: Geometry, source: Source, model: Model) -> list[str]:
    if model.values:
        return list({table._find(name): name for name in model.values}.values())
    taken = [*point_columns(table, geometry, source)[1], *model.covariates, model.weight, model.sigma, model.groups]
    taken = {table._find(name) for name in taken if name}
    names = [name for k, name in enumerate(table.names) if k not in taken and name and table._holds_numbers(k)]
    if len(names) != 1:
        raise ValueError(
            f"{table._path}: choose the column to smooth with --value: "
            + (listing(map(repr, names), 40) or "none is left")
        )
    return names


def _weights(screen: Screen, table: Table, model: Model) -> np.ndarray:
    if model.weight and model.sigma:
        raise ValueError("give --weight or --sigma, not both")
    name = model.weight or model.sigma
    if name is None:
        return np.ones(len(table))
    column = table[name]
    report_missing(screen, table, name, np.isnan(column), "which are left out")
    if (bad := column <= 0 if model.sigma else column < 0).any():
        rule = "a standard deviation must be positive" if model.sigma else "a weight must not be negative"
        raise ValueError(
            f"{table._path}, column {name!r}, line {table.lines[first_index(bad)]}: {rule}, but is {column[bad][0]:g}"
        )
    return np.nan_to_num(column**-2.0 if model.sigma else column)


def _penalty(model: Model) -> tuple[Penalty, list[str]]:
    """The penalty, and the parameters that the user gave, which tuning holds."""
    given: dict[str, Any] = {name: getattr(model, name) for name in ("curvature_length", "stretch", "direction")}
    given = {name: value for name, value in given.items() if value is not None}
    if model.penalty == PenaltyName.LAPLACE_BELTRAMI:
        if given:
            raise ValueError("--curvature-length, --stretch and --direction belong to the thin-plate penalty")
        return LaplaceBeltrami(), []
    if model.direction is not None:
        given["direction"] = model.direction.split(",")
    return ThinPlate(**given), list(given)


def _criterion(table: Table, model: Model) -> Criterion | None:
    if model.groups is not None:
        if model.criterion not in (None, CriterionName.CV):
            raise ValueError("--groups belongs to --criterion cv")
        return CrossValidation(table.text(model.groups))
    return None if model.criterion is None else {"gcv": GCV, "reml": REML, "cv": CrossValidation}[model.criterion]()


def _will_tune(model: Model, space: Space, fixed: Sequence[str]) -> tuple[bool, str | None]:
    """Whether to tune, and a remark if a user might expect it and it is skipped."""
    if model.tune and model.lam is not None:
        raise ValueError("--tune chooses λ, so it cannot go with --lam")
    if model.tune is False or model.lam is not None or model.penalty != PenaltyName.THIN_PLATE or len(fixed) == 3:
        return False, None
    if model.tune or (space.dim <= QUICK_FUNCTIONS and len(space._layout.cells.patch) <= QUICK_CELLS):
        return True, None
    return False, "The penalty was not tuned, as that takes minutes at this size. --tune does it."


def _fit_batch(
    space: Space, sites: Sites, columns: np.ndarray, lam: float | None, options: dict[str, Any]
) -> list[Fit]:
    """Columns with the same rows share one factorisation."""
    smoother = Smoother(space, sites, **options)
    batch = jax.vmap(lambda values: smoother.fit(values, lam))(columns)
    if failed := [Status(status) for status in batch.status.tolist() if status >= Status.BAD_VALUES]:
        raise ValueError(failed[0].advice)
    return [jax.tree.map(lambda leaf, k=k: leaf[k], batch) for k in range(len(columns))]


def run_fit(
    screen: Screen, geometry: Geometry, inputs: Sequence[Path], source: Source, model: Model, loads: Loads, out: Path
) -> None:
    """`inputs` holds the table's path and then the geometry's."""
    screen.step("Reading the table")
    table = load_table(inputs[0], source)
    names, (penalty, fixed) = _value_names(table, geometry, source, model), _penalty(model)
    check_outputs(output_paths(out, names), inputs)
    check_loads(loads, geometry)
    columns, weights = np.stack([table[name] for name in names]), _weights(screen, table, model)
    covariates = np.column_stack([table[name] for name in model.covariates]) if model.covariates else None
    for name, column in zip(names, columns):
        report_missing(screen, table, name, np.isnan(column), "which its fit leaves out")
    for name, column in zip(model.covariates, () if covariates is None else covariates.T):
        report_missing(screen, table, name, np.isnan(column), "which are left out")
        weights = weights * ~np.isnan(column)
    screen.step("Locating the points")
    sites, located = locate_rows(screen, table, geometry, source, (weights > 0) & ~np.isnan(columns).all(axis=0))
    weights = weights * located * ~np.isnan(columns)
    space = Space(
        geometry,
        model.degree,
        size_for(geometry, int((weights > 0).sum(axis=1).max())) if model.size is None else model.size,
    )
    tuned, remark = _will_tune(model, space, fixed)
    options: dict[str, Any] = {
        "penalty": penalty,
        "criterion": _criterion(table, model),
        "covariates": covariates,
        "robust": model.robust,
    }
    fits, label = [], listing(map(repr, names))
    try:
        if len(names) > 1 and not (tuned or model.robust) and (weights == weights[0]).all():
            screen.step(f"Fitting {label}")
            fits = _fit_batch(space, sites, columns, model.lam, options | {"weights": weights[0]})
        for name, column, own in list(zip(names, columns, weights))[len(fits) :]:
            label = repr(name)
            screen.step(f"Tuning the penalty for {label}" if tuned else f"Fitting {label}")
            method = partial(tune, fixed=fixed) if tuned else partial(fit, lam=model.lam)
            fits.append(method(space, sites, column, weights=own, **options))
    except ValueError as error:
        message = at_line(error, table)
        for index, name in enumerate(model.covariates):
            message = message.replace(f"covariate column {index} ", f"the covariate {name!r} ")
        raise ValueError(f"fitting {label}: {message}") from None
    labels = {
        "covariates": model.covariates,
        **{k: v for k, v in dataclasses.asdict(source).items() if k in ("xyz", "lonlat", "uv")},
    }
    write_results(screen, Run(table, dict(zip(names, fits)), located, labels, loads, remark), out)
