"""`igs fit`: fit every run, one by one or in batches."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._errors import AtRow, CovariateError
from ..api import complaints, inputs, learning, pooling, steps
from ..api.fitting import fit
from ..api.results import Fit
from ..api.smoother import Smoother
from ..api.tuning import tune
from ..geometry.geometry import Geometry
from ..model.status import Status
from .ledger import FEW_RUNS, Entry, Ledger
from .loads import load_case
from .modelling import Recipe, held_parameters, recipe_of, will_tune
from .options import Request
from .reading import load_table
from .runs import Runs, runs_of
from .screen import Screen
from .writing import Outputs

BATCH_SIZES = (8, 64, 512)  # A few, since each is compiled.
BATCH_ENTRIES = 2_000_000  # runs times functions or places
SAME_TAPS = 0.5  # Runs that have less of all the places, on average, cannot share a model.


def _weights(runs: Runs, recipe: Recipe, run: int) -> np.ndarray:
    known = recipe.located & recipe.complete & ~np.isnan(runs.values[run])
    return runs.weights[runs.each[run].block] * known


def _in_words(error: ValueError, recipe: Recipe, lines: np.ndarray) -> str:
    if isinstance(error, AtRow):
        return error.placed(f"on line {lines[error.row]}")
    if isinstance(error, CovariateError):
        return f"the covariate {recipe.model.covariates[error.column]!r} {error.fault}"
    return str(error)


def _fit_alone(runs: Runs, recipe: Recipe, ledger: Ledger, run: int) -> None:
    model = recipe.model
    rows = runs.rows_of(run)
    places = np.flatnonzero(rows >= 0)
    data = (recipe.space, recipe.points_at(places), runs.values[run, places])

    def job() -> tuple[Fit, Entry | None]:
        arguments = recipe.arguments(places)
        arguments["weights"] = _weights(runs, recipe, run)[places]
        if will_tune(model):
            found = tune(*data, fixed=list(held_parameters(model)), **arguments)
        else:
            found = fit(*data, lam=model.lam, **arguments)
        if recipe.balance is not None and not np.isnan(recipe.balance[run, :, 0]).all():
            values, std = recipe.balance[run].T
            parts = {"integral": slice(1), "force": slice(1, 4), "moment": slice(4, 7)}
            parts = {name: own for name, own in parts.items() if not np.isnan(values[own]).all()}
            stds = {name: std[own] for name, own in parts.items()}
            totals = {name: values[own] for name, own in parts.items()}
            found = found.given(**totals, std=stds, about=ledger.loads.about)
        if not ledger.wants_details(run):
            return found, None
        return found, ledger.examine(run, found, places)

    try:
        with ledger.naming(run):
            found, entry = job()
    except ValueError as error:
        ledger.fail([run], _in_words(error, recipe, runs.table.lines[rows[places]]))
    else:
        ledger.enter(run, found, entry)


def _shared_penalty(runs: Runs, recipe: Recipe, pending: list[int]) -> pooling.SharedPenalty:
    places = np.arange(runs.values.shape[1])
    given = recipe.arguments(places)
    baseline = inputs.checked_baseline(given.get("baseline"), recipe.space)
    choices = (given["penalty"], given["criterion"], given["boundary"], given["robust"])
    settings = inputs.checked_settings(*choices, "auto", None, baseline=baseline)
    goal = learning.Goal(given["criterion"] is None, tuple(held_parameters(recipe.model)))
    weights = np.array([_weights(runs, recipe, run) for run in pending])
    usual = weights.sum(axis=0) / np.maximum((weights > 0).sum(axis=0), 1)
    values = np.where(weights > 0, runs.values[pending], np.nan).T
    located = steps.locate(
        recipe.space, recipe.points, usual, given["covariates"], None, None, given["offset"]
    )

    def job() -> pooling.SharedPenalty:
        problem = learning.pose(recipe.space, settings, located, goal)
        return pooling.shared_penalty(problem, values, goal)

    return job()


def _fit_in_batches(
    screen: Screen, runs: Runs, recipe: Recipe, ledger: Ledger, pending: list[int]
) -> None:
    """Runs with the same weights share one factorisation."""
    places = np.arange(runs.values.shape[1])
    lines = runs.table.lines[runs.places.first]
    groups: dict[bytes, list[int]] = {}
    for run in pending:
        groups.setdefault(_weights(runs, recipe, run).tobytes(), []).append(run)
    shared = None
    if will_tune(recipe.model):
        screen.step(f"Learning one penalty from {len(pending)} runs")
        try:
            shared = _shared_penalty(runs, recipe, pending)
        except ValueError as error:
            raise ValueError(_in_words(error, recipe, lines)) from None

    def fitter(weights: np.ndarray) -> Callable[[Any], Fit]:
        if shared is None:
            arguments = recipe.arguments(places)
            smoother = Smoother(recipe.space, recipe.points, weights=weights, **arguments)
            return lambda values: smoother.fit(values, recipe.model.lam)
        own = shared.changed(weights, "spectral" if recipe.model.average_by else "auto")
        complaints.check_rows(own.final)
        return own.fit

    sizes = [
        size for size in BATCH_SIZES if size * max(recipe.space.dim, len(places)) < BATCH_ENTRIES
    ]
    for key, members in groups.items():
        try:
            fit_run = fitter(np.frombuffer(key))
        except ValueError as error:
            ledger.fail(members, _in_words(error, recipe, lines))
            continue
        size = next((size for size in sizes if size >= len(members)), max(sizes, default=1))
        totals = None
        for start in range(0, len(members), size):
            screen.step(f"Fitting run {ledger.done + 1} of {len(runs)}")
            batch = members[start : start + size]
            fits = jax.vmap(fit_run)(runs.values[np.resize(batch, size)])
            totals = totals or ledger.functional(fits.member(0))
            ledger.enter_batch(batch, fits, totals)
            for index, run in enumerate(batch):
                if (status := Status(ledger.status[run])) >= Status.BAD_VALUES:
                    ledger.fail([run], status.advice)
                elif ledger.wants_details(run):
                    member = fits.member(index).outcome
                    with ledger.naming(run):
                        entry = ledger.examine(run, steps.finish(member), places)
                    ledger.hand_over(entry)


def _goes_in_batches(runs: Runs, recipe: Recipe, request: Request) -> bool:
    model = request.model
    obstacles = {
        "--robust": model.robust,
        "--family": recipe.family(np.arange(runs.values.shape[1])) is not None,
        "--balance": bool(model.balance),
        "--criterion cv": model.groups is not None or model.criterion == "cv",
        "runs on different points": np.mean(runs.weights > 0) < SAME_TAPS and len(runs.weights) > 1,
    }
    is_possible = not any(obstacles.values())
    if not will_tune(model):
        if request.campaign.share_penalty:
            raise ValueError("--share-penalty learns a penalty, so it needs tuning")
        return is_possible and len(runs) > 1
    if request.campaign.share_penalty:
        inputs.refuse("--share-penalty", obstacles)
    is_many = runs.is_campaign and len(runs) > FEW_RUNS and is_possible
    return is_many if request.campaign.share_penalty is None else request.campaign.share_penalty


def run_fit(screen: Screen, geometry: Geometry, request: Request) -> None:
    screen.step("Reading the table")
    table = load_table(request.table, request.source, request.model.values)
    runs = runs_of(screen, table, geometry, request)
    loads = load_case(request.loads, geometry, runs)
    outputs = Outputs(screen, runs, request)
    recipe = recipe_of(screen, runs, geometry, request)
    ledger = Ledger(screen, runs, recipe, loads, request.loads, outputs.each_run, outputs.take)
    for run, message in runs.unreadable.items():
        ledger.fail([run], message)
    pending = [run for run in range(len(runs)) if run not in runs.unreadable]
    if _goes_in_batches(runs, recipe, request) and pending:
        _fit_in_batches(screen, runs, recipe, ledger, pending)
    else:
        for run in pending:
            verb = "Tuning the penalty for" if will_tune(request.model) else "Fitting"
            screen.step(f"{verb} {runs.each[run].name!r}")
            _fit_alone(runs, recipe, ledger, run)
    outputs.finish(ledger)
