"""`igs fit`: fit every run, one by one or in batches."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from .._errors import AtRow, CovariateError
from ..api.fitted import Fit, checked_fit, model_of
from ..api.fitting import fit
from ..api.inputs import checked_lam
from ..api.series import series_of
from ..api.smoother import Smoother, current_problem
from ..api.tuning import shared_penalty, tune
from ..geometry.geometry import Geometry
from ..model.status import Status
from ..posterior.fitted import FittedModel
from ..runtime.padding import member_of
from ..series.fitted import FittedSeries
from ..tuning.campaigns import goes_in_batches, in_batches, usual_weights
from . import ownership
from .loads import load_case
from .modelling import Recipe, recipe_of, will_tune
from .options import NoiseName, Request
from .reading import load_table, own_table
from .run_results import RunResults
from .runs import Runs, runs_of
from .screen import Screen
from .series_writing import SeriesOutputs
from .timelines import Timeline, with_timeline
from .writing import Outputs


def _weights(runs: Runs, recipe: Recipe, run: int) -> np.ndarray:
    known = recipe.located & recipe.complete & ~np.isnan(runs.values[run])
    return runs.weights[runs.each[run].block] * known


def _in_words(error: ValueError, lines: np.ndarray) -> str:
    if isinstance(error, AtRow):
        return error.placed(f"on line {lines[error.row]}")
    if isinstance(error, CovariateError):
        return f"the covariate {error.column!r} {error.fault}"
    return str(error)


def _with_balance(fit: Fit, recipe: Recipe, results: RunResults, run: int) -> FittedModel:
    if recipe.balance is None or np.isnan(recipe.balance[run, :, 0]).all():
        return model_of(fit)
    values, std = recipe.balance[run].T
    parts = {"integral": slice(1), "force": slice(1, 4), "moment": slice(4, 7)}
    parts = {name: own for name, own in parts.items() if not np.isnan(values[own]).all()}
    stds = {name: std[own] for name, own in parts.items()}
    totals = {name: values[own] for name, own in parts.items()}
    return model_of(fit.given(**totals, std=stds, about=results.loads.about))


def _fit_alone(runs: Runs, recipe: Recipe, results: RunResults, run: int) -> None:
    model = recipe.model
    rows = runs.rows_of(run)
    places = np.flatnonzero(rows >= 0)
    data = (recipe.where, recipe.points_at(places), runs.values[run, places])
    try:
        with results.naming(run):
            arguments: Any = recipe.arguments(places) | {
                "weights": _weights(runs, recipe, run)[places]
            }
            if will_tune(model):
                found = tune(*data, **arguments)
            else:
                found = fit(*data, lam=model.lam, **arguments)
            results.enter(run, _with_balance(found, recipe, results, run), places)
    except ValueError as error:
        results.fail([run], _in_words(error, runs.table.lines[rows[places]]))


def _fit_in_batches(
    screen: Screen,
    runs: Runs,
    recipe: Recipe,
    results: RunResults,
    pending: np.ndarray,
    weights: np.ndarray,
) -> None:
    places = np.arange(runs.values.shape[1])
    lines = runs.table.lines[runs.places.first]
    values = np.where(weights > 0, runs.values[pending], np.nan)
    arguments: Any = recipe.arguments(places) | {"weights": usual_weights(weights)}
    try:
        if will_tune(recipe.model):
            screen.step(f"Learning one penalty from {len(pending)} runs")
            with warnings.catch_warnings():  # The gaps have been reported by their lines.
                warnings.filterwarnings("ignore", r"\d+ NaN values were dropped")
                shared = shared_penalty(recipe.where, recipe.points, values.T, **arguments)
        else:
            shared = current_problem(Smoother(recipe.where, recipe.points, **arguments))
    except ValueError as error:
        raise ValueError(_in_words(error, lines)) from None
    for members, fits in in_batches(shared, values, weights, checked_lam(recipe.model.lam)):
        batch = pending[members].tolist()
        if isinstance(fits, ValueError):
            results.fail(batch, _in_words(fits, lines))
            continue
        results.enter_batch(batch, fits)
        screen.step(f"Fitting run {results.done} of {len(runs)}")
        for index, run in enumerate(batch):
            if (status := Status(results.status[run])) >= Status.BAD_VALUES:
                results.fail([run], status.advice)
            elif results.wants_details(run) or recipe.balance is not None:
                with results.naming(run):
                    member = checked_fit(member_of(fits, index))
                    results.enter(run, _with_balance(member, recipe, results, run), places)


def _fit_runs(
    screen: Screen, runs: Runs, recipe: Recipe, results: RunResults, share: bool | None
) -> None:
    for run, message in runs.unreadable.items():
        results.fail([run], message)
    pending = np.setdiff1d(np.arange(len(runs)), list(runs.unreadable)).astype(int)
    weights = np.array([_weights(runs, recipe, run) for run in pending])
    model = recipe.model
    if share is None and not runs.is_campaign:  # Columns that are listed may be unlike.
        share = False
    is_plain = not (model.robust or model.groups or model.criterion == "cv")
    is_plain &= recipe.is_normal and model.noise == NoiseName.CONSTANT
    if goes_in_batches(weights, will_tune(model), share, is_plain):
        _fit_in_batches(screen, runs, recipe, results, pending, weights)
    else:
        for run in pending.tolist():
            verb = "Tuning the penalty for" if will_tune(model) else "Fitting"
            screen.step(f"{verb} {runs.each[run].name!r}")
            _fit_alone(runs, recipe, results, run)


def _fit_along(
    screen: Screen, runs: Runs, recipe: Recipe, results: RunResults, line: Timeline
) -> FittedSeries:
    screen.step(f"Smoothing along {line.name!r}")
    places = np.arange(runs.values.shape[1])
    weights = np.column_stack([_weights(runs, recipe, run) for run in range(line.measured)])
    arguments: Any = recipe.arguments(places) | {"weights": weights, "period": line.period}
    values, t = runs.values[: line.measured].T, line.t[: line.measured]
    try:
        found = tune(recipe.where, recipe.points, values, along=t, **arguments)
    except ValueError as error:
        raise ValueError(_in_words(error, runs.table.lines[runs.places.first])) from None
    series = dataclasses.replace(series_of(found), is_date=line.is_date)
    results.enter_series(series, series.checked_t(line.t), weights)
    return series


def run_fit(screen: Screen, geometry: Geometry, request: Request) -> None:
    body = geometry._body
    screen.step("Reading the table")
    if request.geometry == (request.table,):
        table = own_table(screen, body, request)
    else:
        table = load_table(request.table, request.source, request.model.value)
    runs = runs_of(screen, table, body, request)
    runs, line = with_timeline(runs, request)
    loads = load_case(request.loads, body, runs, line)
    outputs = (
        Outputs(screen, runs, request)
        if line is None
        else SeriesOutputs(screen, runs, request, line)
    )
    with ownership.results(request.out, "fit", request.inputs) as outputs.out:
        recipe = recipe_of(screen, runs, body, request)
        wanted = (outputs.shown, outputs.detailed, outputs.take)
        results = RunResults(screen, runs, recipe, loads, request, *wanted)
        if isinstance(outputs, SeriesOutputs):
            outputs.series = _fit_along(screen, runs, recipe, results, outputs.line)
        else:
            _fit_runs(screen, runs, recipe, results, request.campaign.share_penalty)
        written = outputs.write(results)
    outputs.announce(results, written)
