"""From the flags of `igs fit` to the arguments of `fit` and `tune`."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays import listing
from ..api.fitted import Fit
from ..api.series import load
from ..api.tuning import tune
from ..engineering.loads import TOTALS, newtons_per_unit
from ..geometry.body import Body
from ..geometry.geometry import Geometry, as_geometry
from ..geometry.locating import LEAST_EXTENT
from ..geometry.sites import Sites
from ..geometry.units import METRES
from ..io.table_units import conversion, parse_unit
from ..model import families
from ..model.criteria import GCV, REML, Criterion, CrossValidation
from ..penalties.adaptive import AdaptivePlate
from ..penalties.base import Penalty
from ..penalties.plates import LaplaceBeltrami, ThinPlate
from ..spaces.averages import Averages
from ..spaces.boundary import Boundary
from ..spaces.space import Space, default_curvature_length, size_for, space_for_tuning
from .covariates import TermColumn, term_columns
from .options import CriterionName, FamilyName, ModelFlags, NoiseName, PenaltyName, Request, Source
from .reading import (
    check_column,
    load_table,
    locate_rows,
    offset_column,
    offset_name,
    point_columns,
    report_missing,
)
from .runs import Run, Runs, is_number, labels_of
from .screen import Screen

WITH_LOADS = (FamilyName.GAUSSIAN, FamilyName.QUANTILE)


def held_parameters(model: ModelFlags) -> dict[str, Any]:
    """The parameters that the user gave, which tuning holds."""
    direction = None if model.direction is None else model.direction.split(",")
    given = {
        "curvature_length": model.curvature_length,
        "stretch": model.stretch,
        "direction": direction,
    }
    return {name: value for name, value in given.items() if value is not None}


def will_tune(model: ModelFlags) -> bool:
    if model.tune and model.lam is not None:
        raise ValueError("--tune chooses λ, so it cannot go with --lam")
    is_plate = model.penalty != PenaltyName.LAPLACE_BELTRAMI
    return model.tune is not False and model.lam is None and is_plate


def _penalty(model: ModelFlags, body: Body) -> Penalty:
    held = held_parameters(model)
    if model.penalty == PenaltyName.LAPLACE_BELTRAMI:
        if held:
            raise ValueError(
                "--curvature-length, --stretch and --direction belong to the plate penalties"
            )
        return LaplaceBeltrami()
    by_likelihood = will_tune(model) and model.criterion is None and model.groups is None
    adaptive = model.penalty == PenaltyName.ADAPTIVE_PLATE and by_likelihood
    if not will_tune(model):
        held = {"curvature_length": default_curvature_length(body)} | held
    return AdaptivePlate(**held) if adaptive else ThinPlate(**held)


def _family_name(model: ModelFlags) -> FamilyName:
    name = model.family or (FamilyName.GAUSSIAN if model.quantile is None else FamilyName.QUANTILE)
    if model.quantile is not None and name != FamilyName.QUANTILE:
        raise ValueError(f"--quantile cannot be combined with --family {name}")
    if model.trials is not None and name != FamilyName.BINOMIAL:
        raise ValueError("--trials needs --family binomial")
    return name


def _mirrors(model: ModelFlags, body: Body) -> list[Boundary]:
    return [Boundary.symmetry(plane).on(body.topology) for plane in model.symmetry]


def _baseline(screen: Screen, path: Path, body: Body, model: ModelFlags, run: Run) -> Fit:
    field = run.field
    if path.suffix.lower() == ".npz":
        if not isinstance(saved := load(path), Fit):
            raise ValueError(f"{path} holds a series, but --baseline needs the fit at one t")
        return saved
    screen.step("Fitting the baseline")
    table = load_table(path, Source(), [model.baseline_value or field])
    name = model.baseline_value or (field if table.matches(field) else None)
    if name is None:
        points = {table.find(each) for each in point_columns(table, body, Source())[1]}
        left = [n for k, n in enumerate(table.names) if k not in points and table.holds_numbers(k)]
        if len(left) != 1:
            names = listing(map(repr, left), 40)
            raise ValueError(f"{path}: choose the baseline's column with --baseline-value: {names}")
        name = left[0]
    # A baseline in a unit of another kind, such as Cp for pascals, just gets another factor.
    values = table[name] * (conversion(table.unit_of(name), run.unit) or 1.0)
    report_missing(screen, table, name, np.isnan(values), "which the baseline leaves out")
    known = ~np.isnan(values)
    sites, located = locate_rows(screen, table, body, Source(max_distance=np.inf), known)
    # A CFD surface often has faces that are not fitted.
    is_near = (
        known
        & located
        & (np.asarray(0 if sites.distance is None else sites.distance) <= body.near_distance)
    )
    spread = np.ptp(body.points_at(jax.device_get(sites)), axis=0)
    if (
        is_near.sum() < known.sum() / 2
        or np.linalg.norm(spread) < LEAST_EXTENT * body.shown.topology.size
    ):
        locate_rows(screen, table, body, Source(), known)  # It raises the usual hint.
    if (far := known & located & ~is_near).any():
        screen.warn(f"{path}: {far.sum()} points lie off the fitted faces, and are left out")
    return tune(
        as_geometry(body),
        jax.device_get(sites)[is_near],
        values[is_near],
        boundary=_mirrors(model, body),
    )


def _measured(text: str, total: str, runs: Runs, body: Body, request: Request) -> np.ndarray:
    """Read a number or a column. One in newtons or the like is converted to the fit's own units."""
    if is_number(text) or not runs.table.matches(text) or not parse_unit(runs.table.unit_of(text)):
        return runs.by_run(text, "--balance")
    pressure = request.loads.dynamic_pressure
    units = [run.unit for run in runs.each]
    if total == "integral" or not (pressure or all(conversion(unit, "Pa") for unit in units)):
        raise ValueError(
            f"--balance has {text!r} in {runs.table.unit_of(text)}, which cannot be converted to "
            "the readings' unit times the geometry's. For a force or a moment of coefficients, "
            "give --dynamic-pressure."
        )
    factors = np.array([newtons_per_unit(body, pressure, unit) for unit in units])
    if total.startswith("M"):
        return runs.by_run(text, "--balance", "Nm") / (factors * METRES[body.unit or "m"])
    return runs.by_run(text, "--balance", "N") / factors


def _balance(runs: Runs, body: Body, request: Request) -> np.ndarray | None:
    """For each run and each of the `TOTALS`, the measurement and its standard deviation."""
    model = request.model
    measured = np.full((len(runs), len(TOTALS), 2), np.nan)
    for text in model.balance:
        found = re.fullmatch(r"(\w+)=(.+?)(?:\+-|\+/-|±)(.+)", text)
        if found is None or found[1] not in TOTALS:
            raise ValueError(
                f"--balance is {text!r}, but must be like Fz=1900+-20, for {listing(TOTALS)}"
            )
        parts = [_measured(p.strip(), found[1], runs, body, request) for p in found.groups()[1:]]
        measured[:, TOTALS.index(found[1])] = np.column_stack(parts)
    return measured if model.balance else None


class Recipe(NamedTuple):
    """The arguments of `fit` or `tune`, for all places of the table."""

    model: ModelFlags
    where: Space | Geometry  # Given a geometry, `tune` chooses the basis.
    points: Sites | Averages
    located: np.ndarray  # whether each place has a site
    complete: np.ndarray  # and whether it has its covariates, offset and trials
    covariates: dict[str, TermColumn]
    offset: np.ndarray | None
    trials: np.ndarray
    groups: np.ndarray | None
    shared: dict[str, Any]  # the arguments that are the same at all places
    balance: np.ndarray | None

    def family(self, places: np.ndarray) -> families.Family | None:
        match _family_name(self.model):
            case FamilyName.GAUSSIAN:
                return None
            case FamilyName.BINOMIAL:
                return families.Binomial(self.trials[places])
            case FamilyName.QUANTILE:
                return families.Quantile(
                    0.5 if self.model.quantile is None else self.model.quantile
                )
            case FamilyName.POISSON:
                return families.Poisson()
            case FamilyName.NEGATIVE_BINOMIAL:
                return families.NegativeBinomial()
            case FamilyName.GAMMA:
                return families.Gamma()

    def criterion(self, places: np.ndarray) -> Criterion | None:
        name = self.model.criterion
        if self.groups is not None:
            return CrossValidation(self.groups[places])
        return None if name is None else {"gcv": GCV, "reml": REML, "cv": CrossValidation}[name]()

    def points_at(self, places: np.ndarray) -> Sites | Averages:
        return self.points[places] if isinstance(self.points, Sites) else self.points

    def arguments(self, places: np.ndarray) -> dict[str, Any]:
        return self.shared | {
            "criterion": self.criterion(places),
            "family": self.family(places),
            "covariates": {name: each.at(places) for name, each in self.covariates.items()},
            "offset": None if self.offset is None else self.offset[places],
        }

    @property
    def offset_in_words(self) -> str:
        """What the field's mean is per, since it is the one at an offset of 0."""
        if (text := self.model.offset) is None:
            return ""
        logged = re.fullmatch(r"\s*log\((.*)\)\s*", text)
        return f"per unit of {logged[1]}" if logged and not self.has_loads else f"at {text} = 0"

    @property
    def is_normal(self) -> bool:
        return _family_name(self.model) == FamilyName.GAUSSIAN

    @property
    def has_loads(self) -> bool:
        """Whether the field could be a pressure, as that of counts or proportions cannot."""
        return _family_name(self.model) in WITH_LOADS


def _points(
    screen: Screen, runs: Runs, body: Body, request: Request, used: np.ndarray
) -> tuple[Sites | Averages, np.ndarray]:
    """The readings' sites or averages, and whether each place could be located."""
    table = runs.table
    model = request.model
    if model.average_by is None:
        if model.share is not None:
            raise ValueError("--share needs --average-by")
        places = table.subset(runs.places.first)
        sites, located = locate_rows(screen, places, body, request.source, used)
        return jax.device_get(sites), located
    group = runs.places.group
    sites, located = locate_rows(screen, table, body, request.source, used[group])
    shares = None
    if model.share is not None:
        shares = table[model.share]
        check_column(table, model.share, ~(shares >= 0), "a share must be a number from 0 up")
    return Averages(sites, group, shares), np.bincount(group, ~located) == 0


def _where(
    body: Body, model: ModelFlags, penalty: Penalty, count: int, sites: Sites | None
) -> Space | Geometry:
    if isinstance(penalty, AdaptivePlate) and model.degree is None and model.size is None:
        return as_geometry(body)
    if isinstance(penalty, AdaptivePlate) and count:
        return space_for_tuning(as_geometry(body), count, sites, model.degree, model.size)
    size = size_for(body, count) if model.size is None else model.size
    return Space(as_geometry(body), model.degree, size)


def offset_unit(runs: Runs, model: ModelFlags) -> str:
    """The unit to convert the offset to: the readings', or for a logarithm its own."""
    if model.offset is None:
        return ""
    name = offset_name(runs.table, model.offset)
    own = runs.table.unit_of(name)
    if name != model.offset or _family_name(model) not in WITH_LOADS:
        return own
    if own and len({run.unit for run in runs.each}) > 1:
        raise ValueError(f"--offset is in {own}, so the columns to smooth must be in one unit")
    return runs.each[0].unit or own


def recipe_of(screen: Screen, runs: Runs, body: Body, request: Request) -> Recipe:
    table = runs.table
    model = request.model
    _family_name(model)
    penalty = _penalty(model, body)
    if model.groups is not None and model.criterion not in (None, CriterionName.CV):
        raise ValueError("--groups belongs to --criterion cv")
    if model.baseline_value is not None and model.baseline is None:
        raise ValueError("--baseline-value needs --baseline")

    def column(name: str) -> np.ndarray:
        numbers = runs.by_place(name, table[name])
        report_missing(
            screen, table, name, np.isnan(numbers)[runs.places.group], "which are left out"
        )
        return numbers

    in_use = (runs.weights[[run.block for run in runs.each]] > 0) & ~np.isnan(runs.values)
    is_used = (in_use.sum(axis=0) > 0)[runs.places.group]
    offset = None
    if model.offset is not None:
        numbers = offset_column(screen, table, model.offset, offset_unit(runs, model), is_used)
        offset = runs.by_place(model.offset, numbers)
    if model.trials is None or is_number(model.trials):
        trials = np.full(len(runs.places.first), float(model.trials or 1))
    else:
        negative = (table[model.trials] < 0) & is_used
        check_column(table, model.trials, negative, "trials must not be negative")
        trials = column(model.trials)
        trials = np.where(trials > 0, trials, np.nan)  # A row with none is not used.
    covariates = term_columns(screen, runs, model, is_used)
    complete = ~np.isnan(trials if offset is None else trials + offset)
    for each in covariates.values():
        complete &= each.is_known
    in_use &= complete
    screen.step("Locating the points")
    points, located = _points(screen, runs, body, request, in_use.sum(axis=0) > 0)
    in_use &= located
    sites = points[in_use.any(axis=0)] if isinstance(points, Sites) else None

    shared = {"penalty": penalty, "robust": model.robust, "boundary": _mirrors(model, body)}
    if model.absolute_sigma:  # The weights hold 1 / σ² already.
        shared["sigma"] = 1.0
    if model.extend and not will_tune(model):
        raise ValueError("--extend needs tuning, which learns the trend that it extends")
    if model.noise == NoiseName.VARYING and not will_tune(model):
        raise ValueError("--noise varying needs tuning, which learns it")
    if will_tune(model):
        shared["noise"] = str(model.noise)
        shared |= {"fixed": list(held_parameters(model)), "extend": model.extend}
        shared["progress"] = screen.detail
    balance = _balance(runs, body, request)
    if model.baseline is not None:
        shared["baseline"] = _baseline(screen, Path(model.baseline), body, model, runs.each[0])
    return Recipe(
        model=model,
        where=_where(body, model, penalty, int(in_use.sum(axis=1).max()), sites),
        points=points,
        located=located,
        complete=complete,
        covariates=covariates,
        offset=offset,
        trials=np.nan_to_num(trials, nan=1.0),
        groups=None if model.groups is None else labels_of(table, model.groups)[runs.places.first],
        shared=shared,
        balance=balance,
    )
