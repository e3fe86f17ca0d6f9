"""What `igs fit` keeps of its runs: a few numbers of each, and the details of some."""

import contextlib
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._arrays import listing
from ..api import inputs
from ..api.fitted import Fit
from ..engineering.loads import TOTALS, LoadCase, Quantity
from ..geometry.sites import Sites
from ..io.table_units import conversion
from ..model.checks import faces_without_field, left_out_faces
from ..model.problem import Problem
from ..model.status import Status
from ..plots.line_charts import plane_name
from ..plots.report import Chapter, Checks
from ..plots.scenes import SectionPlan, scene_of
from ..posterior.cuts import sectional_force
from ..posterior.effects import slope_errors, term_summaries
from ..posterior.estimates import Estimate
from ..posterior.fitted import FittedModel
from ..posterior.formatting import labelled, unit_of
from ..posterior.functionals import Combinations
from ..posterior.means import UNDETERMINED, is_determined, mean_of
from ..posterior.notes import extension_of, notes_of
from ..posterior.summary import summary_rows
from ..runtime.padding import member_of
from ..series.fitted import FittedSeries
from ..spaces.layout import Layout
from ..spaces.space import Space
from ..tuning.campaigns import FEW_RUNS
from .loads import are_pressures, as_flags, cuts_of, phrases_of, titles_of
from .modelling import Recipe
from .options import Request
from .runs import Runs
from .screen import Screen


class RunDetails(NamedTuple):
    """One run's details."""

    run: int
    places: np.ndarray  # that the fit's rows are at
    chapter: Chapter
    summary: dict[str, Any]


class RunResults:
    """The results of all runs, entered as each is fitted."""

    def __init__(
        self,
        screen: Screen,
        runs: Runs,
        recipe: Recipe,
        loads: LoadCase,
        request: Request,
        shown: set[int],
        detailed: set[int],
        on_entry: Callable[[RunDetails, bool], None],
    ) -> None:
        self.screen = screen
        self.runs = runs
        self.recipe = recipe
        self.loads = loads
        options = request.loads
        self.is_pressure = are_pressures(runs, request, recipe.has_loads)
        self.cuts = cuts_of(options)
        self.titles = titles_of(loads, options)
        self.shown = shown
        self.detailed = detailed
        self._on_entry = on_entry
        count = len(runs)
        self.status = np.full(count, -1)
        self.numbers = {name: np.full(count, np.nan) for name in ("n", "edf", "sigma")}
        self.totals = np.full((count, len(TOTALS)), np.nan)
        self.covariance = np.full((count, len(TOTALS), len(TOTALS)), np.nan)
        self.means = np.full((count, 2), np.nan)  # with their errors, of what is no pressure
        self.failures: dict[int, str] = {}
        # Runs mostly share a basis, so these are kept for the latest.
        self._functional: tuple[Layout, Combinations] | None = None
        self._survey: tuple[Layout, SectionPlan] | None = None
        if not recipe.has_loads and (options.dynamic_pressure or options.reference_area):
            raise ValueError(
                "--dynamic-pressure and --reference-area cannot be combined with this --family"
            )
        self.quantities()  # This refuses options that do not suit the readings' unit.
        if self.cuts:  # A plane that misses the surface is refused before any fit.
            self.survey(inputs.space_for(recipe.where, len(recipe.located)))

    @property
    def done(self) -> int:
        return int((self.status >= 0).sum())

    def survey(self, space: Space) -> SectionPlan:
        if self._survey is None or self._survey[0] != space._layout:
            points, d = self.recipe.points, space.geometry._body.topology.d
            is_taps = isinstance(points, Sites)
            taps = points[self.recipe.located] if is_taps else Sites(np.zeros((0, d)))
            lift = self.loads.up if self.is_pressure.any() else None
            self._survey = space._layout, SectionPlan.of(space, taps, self.cuts, lift)
        return self._survey[1]

    def functional(self, problem: Problem) -> Combinations:
        """The functional that gives the loads.

        Only a baseline's share depends on which parts a run has readings on.
        """
        is_known = self._functional is not None and self._functional[0] == problem.layout
        if self._functional is None or not is_known or problem.options.baseline is not None:
            self._functional = problem.layout, self.loads.functional(problem)
        return self._functional[1]

    def wants_details(self, run: int) -> bool:
        return run in self.detailed or run in self.shown

    def _quantities(self, runs: Any, like: int, totals: Estimate) -> dict[str, Quantity]:
        """The loads of runs with the unit of the run `like`, and like it pressures or not."""
        if not self.recipe.has_loads:
            return {}
        unit, load_unit = self.runs.each[like].unit, self.runs.each[like].load_unit
        factor = conversion(unit, load_unit) or 1.0
        totals = Estimate(factor * totals.value, factor * totals.std, factor**2 * totals.covariance)
        with as_flags():
            found = self.loads._replace(alpha=self.loads.alpha[runs]).quantities(totals, load_unit)
        return found if self.is_pressure[like] else {"integral": found["integral"]}

    def quantities(self) -> dict[str, Quantity]:
        """The loads of all runs, with NaN in a run that has no such load."""
        units = np.array(
            [f"{run.unit}, {own}" for run, own in zip(self.runs.each, self.is_pressure)]
        )
        std = np.sqrt(np.abs(np.diagonal(self.covariance, axis1=1, axis2=2)))
        totals = Estimate(self.totals, std, self.covariance)
        found: dict[str, Quantity] = {}
        for like in np.sort(np.unique(units, return_index=True)[1]):
            rows = units == units[like]
            for key, each in self._quantities(slice(None), like, totals).items():
                blank = jax.tree.map(lambda array: np.nan * array, each.estimate)
                whole = found.setdefault(key, each._replace(estimate=blank)).estimate
                for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(each.estimate)):
                    target[rows] = source[rows]
        return found if self.is_pressure.any() else found | {"mean": self._mean(slice(None), 0)}

    def _mean(self, runs: Any, like: int) -> Quantity:
        value, std = np.split(self.means[runs], 2, axis=-1)
        unit = " ".join(filter(None, [self.runs.each[like].unit, self.recipe.offset_in_words]))
        return Quantity(("mean",), Estimate(value, std, std[..., None] ** 2), unit)

    def _record_means(self, runs: Any, models: FittedModel, totals: Estimate, rows: Any) -> None:
        faces = self.loads.faces if self.recipe.has_loads else None
        if self.is_pressure[runs].all() or faces_without_field(models.problem, faces):
            return
        if self.recipe.has_loads:
            first = member_of(models, 0) if models.batch_shape else models
            found = self.loads.mean(first.problem, jax.device_get(totals)).components()["mean"]
        else:
            found = mean_of(models, scale="response")
        self.means[runs] = np.stack([found.value, found.std], axis=-1)[rows]

    @contextlib.contextmanager
    def naming(self, run: int) -> Iterator[None]:
        """Make the warnings within say which run they are about, if there are several."""
        self.screen.subject = self.runs.each[run].name if len(self.runs) > 1 else None
        try:
            yield
        finally:
            self.screen.subject = None

    def fail(self, failed: Sequence[int], message: str) -> None:
        names = listing(repr(self.runs.each[run].name) for run in failed)
        self.failures |= dict.fromkeys(failed, message)
        if not self.runs.is_campaign or len(self.failures) == len(self.runs):
            raise ValueError(f"fitting {names}: {message}")
        self.status[failed] = np.maximum(self.status[failed], Status.BAD_VALUES)
        if len(self.failures) - len(failed) < FEW_RUNS:
            self.screen.warn(f"fitting {names} failed, and the other runs are kept: {message}")

    def _record(self, runs: Any, models: FittedModel, totals: Estimate, rows: Any) -> None:
        self.status[runs] = np.asarray(models.solution.status)[rows]
        self.numbers["n"][runs] = np.asarray(Fit(models).n)[rows]
        self.numbers["edf"][runs] = np.asarray(models.solution.edf)[rows]
        self.numbers["sigma"][runs] = np.sqrt(np.asarray(models.solution.sigma2)[rows])
        self.totals[runs] = np.asarray(totals.value)[rows]
        self.covariance[runs] = np.asarray(totals.covariance)[rows]
        self._record_means(runs, models, totals, rows)

    def enter_batch(self, runs: list[int], models: FittedModel) -> None:
        """Enter a batch of fits, which may have spare members at its end."""
        functional = self.functional(member_of(models, 0).problem)
        totals = jax.vmap(lambda model: model.estimate(functional))(models)
        self._record(runs, models, totals, slice(len(runs)))

    def enter_series(self, series: FittedSeries, t: Any, weights: np.ndarray) -> None:
        """Enter a series. `t` is that of every run, and `weights` are of the table's runs."""
        mean, taps = series.mean, series.taps_at(t)
        totals = jax.device_get(series.totals(taps, self.functional(mean.problem)))
        self.status[:], self.totals[:], self.covariance[:] = (
            mean.solution.status,
            totals.value,
            totals.covariance,
        )
        self._record_means(slice(None), mean, totals, slice(None))
        is_used = weights > 0 if series.outliers is None else (weights > 0) & ~series.outliers
        self.numbers["n"][: weights.shape[1]] = is_used.sum(axis=0)
        self.numbers["edf"][:], self.numbers["sigma"][:] = (
            mean.solution.edf,
            np.sqrt(series.state.sigma2),
        )
        for run in sorted(self.shown | self.detailed):
            self.screen.step(f"Examining {self.runs.each[run].name!r}")
            own = np.array(run if run < weights.shape[1] else -1)
            model = series.model_at(taps.member(run), t[run, ...], run=own)
            entry = self._examine(
                run, model, np.arange(len(weights)), jax.tree.map(operator.itemgetter(run), totals)
            )
            self._on_entry(entry, run in self.shown)

    def enter(self, run: int, model: FittedModel, places: np.ndarray) -> None:
        totals = jax.device_get(model.estimate(self.functional(model.problem)))
        self._record(run, model, totals, ())
        if self.wants_details(run):
            self._on_entry(self._examine(run, model, places, totals), run in self.shown)

    def _cut_forces(self, model: FittedModel) -> list[Estimate]:
        if not (self.cuts and self.recipe.has_loads):
            return []
        body = self.loads.body
        factors = np.asarray(body.signs()) * body.chosen(self.loads.faces)
        forces = [
            model.estimate(sectional_force(model.problem, each, factors))
            for each in self.survey(model.problem.space).sections
        ]
        return jax.device_get(forces)

    def _examine(
        self, run: int, model: FittedModel, places: np.ndarray, totals: Estimate
    ) -> RunDetails:
        runs = self.runs
        unit = runs.each[run].unit
        length = self.loads.body.unit
        quantities = self._quantities(run, run, totals)
        if not (is_pressure := self.is_pressure[run]):
            quantities = {"mean": self._mean(run, run)} | quantities
        shown = {} if faces_without_field(model.problem, self.loads.faces) else quantities
        texts = {key: phrases_of(each) for key, each in shown.items()}
        if "mean" in shown and not is_determined(model, shown["mean"].estimate):
            texts["mean"] = [f"mean {UNDETERMINED}"]
        load_rows = [row for key, each in texts.items() for row in _rows(self.titles[key], each)]
        cuts = []
        for plane, force in zip(self.cuts, self._cut_forces(model)):
            phrases = labelled(TOTALS[1:4], force.value, force.std, unit_of(length, 1, unit))
            if is_pressure:
                load_rows += _rows(f"Force per length at {plane_name(plane, length)}", phrases)
            numbers = {"value": force.value, "std": force.std} if is_pressure else None
            cuts.append({**plane._asdict(), "force": numbers})
        lines = runs.table.lines[runs.rows_of(run)[places]]
        statistics = summary_rows(model, unit)
        summary = self._summary(run, model, lines, shown) | {"cuts": cuts}
        if len(distrusted := summary["distrusted_lines"]):
            statistics.append(("Distrusted lines", listing(distrusted, 40)))
        # The answer is in the most finished form that the options allow.
        forms = [("lift_coefficient", "drag_coefficient", "moment_coefficient", "force_newtons")]
        forms += [("force",), ("mean",), ("integral",)]
        keys = next((form for form in forms if set(form) & set(shown)), ())
        survey = self.survey(model.problem.space)
        scene = scene_of(model, survey if is_pressure else survey._replace(span=None))
        caption = scene.caption
        if per := self.recipe.offset_in_words:
            caption = f"{caption} The field and the readings are shown {per}.".strip()
        chapter = Chapter(
            name=runs.each[run].name,
            field=runs.each[run].field,
            model=model,
            answers=[phrase for key in keys for phrase in texts.get(key, ())],
            scene=scene._replace(caption=caption),
            statistics=load_rows + statistics,
            checks=Checks.of(model, lines),
            field_unit=unit,
        )
        return RunDetails(run, places, chapter, summary)

    def _summary(
        self, run: int, model: FittedModel, lines: np.ndarray, quantities: dict[str, Quantity]
    ) -> dict[str, Any]:
        runs = self.runs
        whole, partly = left_out_faces(model.problem, np.asarray(model.problem.observations.active))
        extension = extension_of(model)
        estimates: dict[str, Any] = {"force": None, "integral": None}
        for key, each in quantities.items():
            estimates[key] = {
                "value": each.estimate.value.squeeze(),
                "std": each.estimate.std.squeeze(),
            }
        effects = [
            {"value": v, "std": s}
            for v, s in zip(*jax.device_get((model.slopes, slope_errors(model))))
        ]
        data = model.data
        names = [] if data.terms is None else data.terms.beta_names
        means = np.asarray(data.covariates.means)[model.problem.term_width :] if names else []
        return {
            "name": runs.each[run].name,
            "label": runs.each[run].label,
            "n": int(np.nan_to_num(self.numbers["n"][run])),
            "missing": int(np.isnan(runs.values[run, runs.rows_of(run) >= 0]).sum()),
            "copies": model.solution.copies,
            "lam": model.solution.lam,
            "edf": model.solution.edf,
            "sigma": np.sqrt(float(model.solution.sigma2)),
            "score": model.solution.score,
            "status": Status(int(model.solution.status)).name.lower(),
            **estimates,
            "criterion": type(model.options.criterion).__name__,
            "penalty": _described(model.options.penalty),
            "family": _described(model.family),
            "tuned": model.tuning is not None,
            "functions": model.problem.space.dim,
            "beta": [
                {"name": name, **effect, "mean": mean}
                for name, effect, mean in zip(names, effects, means)
            ],
            "terms": [each._asdict() for each in term_summaries(model)],
            "offset": self.recipe.model.offset,
            "quantity": "pressure" if self.is_pressure[run] else "other",
            "baseline_factor": None if model.options.baseline is None else effects[-1],
            "distrusted_lines": [] if model.outliers is None else lines[np.asarray(model.outliers)],
            "faces_left_out": whole,
            "faces_partly_left_out": partly,
            "extended": extension and {"area": extension.area, "force": extension.force},
            "notes": notes_of(model),
        }


def _rows(title: str, phrases: list[str]) -> list[tuple[str, str]]:
    return [(title if k == 0 else "", phrase) for k, phrase in enumerate(phrases)]


def _described(module: eqx.Module) -> dict[str, Any]:
    numbers = {k: v for k, v in vars(module).items() if eqx.is_array(v) and k != "trials"}
    return {"name": type(module).__name__, **numbers}
