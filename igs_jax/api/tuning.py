"""A fit whose penalty is learned too."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Unpack, overload

import numpy as np

from .._arrays import AnyArray, is_traced, namespace, outside_transforms
from .._refusals import refuse
from ..geometry.body import Body
from ..geometry.geometry import as_geometry
from ..model.data import Data
from ..model.options import Options
from ..model.problem import Problem
from ..penalties.base import Penalty
from ..runtime.compiling import running_seldom, runs_at_once
from ..runtime.precision import require_x64
from ..series.summary import report_on_series
from ..times.dates import is_date
from ..tuning.goal import Goal
from ..tuning.minimising import Control
from ..tuning.one_run import rounds_for
from ..tuning.refinement import KnotSearch, chooses_knots
from ..tuning.rounds import Learned, Rounds, learn
from ..tuning.runs import SeveralRuns, SharedPenalty
from ..tuning.series import SeriesRounds
from ..tuning.stages import WarmStart
from . import inputs, run_tables
from .fitted import Fit, checked_fit, model_of
from .keywords import (
    Keywords,
    TuningKeywords,
    Where,
    body_of,
    options_for_tuning,
    with_keywords,
)
from .progress import Report, reporting
from .series import Series


@overload
def tune(
    where: Where,
    points: Any,
    values: Any,
    *,
    along: None = None,
    **keywords: Unpack[TuningKeywords],
) -> Fit: ...
@overload
def tune(
    where: Where,
    points: Any,
    values: Any,
    *,
    along: Any,
    period: Any = None,
    time_form: str | None = None,
    **keywords: Unpack[TuningKeywords],
) -> Series: ...
@with_keywords()
@running_seldom()
def tune(
    where: Where,
    points: Any,
    values: Any,
    *,
    along: Any = None,
    period: Any = None,
    time_form: str | None = None,
    **keywords: Unpack[TuningKeywords],
) -> Fit | Series:
    """Fit as `fit` does, but learn the penalty too, by L-BFGS on autodiff gradients.

    With no penalty and no criterion, it learns an `AdaptivePlate` from the marginal likelihood. It
    also chooses the knots, and adds more until they no longer limit the field. A `Space` keeps its
    own knots, and a traced call takes a basis of the default size. The result's `penalty` holds
    what was learned, and its `tuning` says whether that converged and how well the field is
    resolved.

    Args:
        where: As for `fit`, and so are `points` and the arguments not listed here.
        values: The readings, (N,). With (N, K), one penalty is learned from all K runs, and the
            result is a batch of K fits, each with its own λ and σ. Runs may miss different rows.
        penalty: The default is `AdaptivePlate()`. Of any other, only its own parameters move, and
            each only if that gains more than chance would.
        criterion: What to minimise. The default is the marginal likelihood, and plain GCV then
            gives the `score`. With a criterion, the score is never worse than `fit`'s, and an
            `AdaptivePlate` learns only what a `ThinPlate` would.
        fixed: The names of the penalty's parameters to hold, such as ("direction",).
        max_steps: The most steps of L-BFGS for each group of parameters.
        tolerance: The gain in the loss, which is twice the `Objective`, at which to stop. The
            default leaves the fit within a few hundredths of a standard error of the optimum. To
            check a gradient by finite differences, take 1e-10 and raise `max_steps`.
        start: An earlier tuned fit on the same geometry, to start from. Only the parameters that
            moved in it move now. A usual start is taken if it suits these readings better.
        extend: Whether to carry the field, and so the loads, onto parts that have no readings. It
            comes from the adaptive plate's trend, with errors to match. By default it does so
            wherever the penalty has a trend.
        noise: "varying" learns the log of the noise as a smooth field, which `Fit.noise` gives. It
            stays constant unless the readings clearly say otherwise.
        progress: Whether to show how the work is going, or a function to call with each message.
        along: The time or angle t of each run, (K,), as numbers or dates. The result is then a
            `Series`, which is smooth along t too. NaN values are gaps, and `weights` may be (N, K).
        period: After which t repeats, such as 360 for a wind's direction, or "24h" with dates.
        time_form: How to read dates in text that could mean two things, such as "dmy" or "mdy".

    Returns:
        A `Fit`, or with `along` a `Series`.

    Examples:
        >>> tuned = igs.tune(space, points, values)
        >>> print(type(tuned.penalty).__name__, tuned.force().value[:2].round(1))
        AdaptivePlate [-3.3 -2.7]
    """
    if along is None and (period is not None or time_form is not None):
        raise ValueError(f"{'time_form' if period is None else 'period'} needs along")
    with tuning_job(where, points, values, keywords) as job:
        learned = job.learn(
            *(job.rounds() if along is None else job.rounds_along(along, period, time_form))
        )
        last_step = (
            "Fitting with the tuned penalty" if along is None else "Smoothing along the runs"
        )
        job.control.report(last_step)
        found = learned.conclude()
    if along is None:
        return checked_fit(found)
    report_on_series(found)
    return Series(found)


@with_keywords()
def shared_penalty(
    where: Where, points: Any, values: Any, **keywords: Unpack[TuningKeywords]
) -> SharedPenalty:
    """Learn what `tune` would from several runs, but leave their fits to `in_batches`."""
    with running_seldom(), tuning_job(where, points, values, keywords) as job:
        rounds, data = job.rounds()
        rounds, _, optima = job.learn(dataclasses.replace(rounds, is_in_batches=True), data)
        return SharedPenalty.of(rounds, optima[-1])


class TuningJob(NamedTuple):
    """The arguments of `tune`, with those checked that have no value for each row."""

    where: Where
    points: Any
    values: Any
    keywords: Keywords
    options: Options
    goal: Goal
    control: Control

    @staticmethod
    def of(
        where: Where, points: Any, values: Any, keywords: Keywords, report: Report
    ) -> "TuningJob":
        require_x64("Tuning")
        body = body_of(where)
        options = options_for_tuning(body, keywords)
        tolerance, noise = keywords["tolerance"], keywords["noise"]
        if tolerance is not None and not 0 < tolerance < np.inf:
            raise ValueError(f"tolerance must be a positive number, but is {tolerance}")
        start = _checked_start(keywords["start"], body, options.penalty)
        control = Control(
            keywords["max_steps"], start, tolerance=tolerance and float(tolerance), report=report
        )
        if not isinstance(noise, str) or noise not in ("constant", "varying"):
            raise ValueError(
                f"noise is {noise!r}, but must be 'constant' or 'varying'. A known one is sigma."
            )
        fixed = _checked_names(keywords["fixed"], options.penalty)
        goal = Goal.of(options.penalty, keywords["criterion"] is None, fixed, noise == "varying")
        has_trend = goal.has_trend(options.penalty)
        refuse(keywords["extend"] and "extend", not has_trend and "a penalty with no trend")
        if goal.learns_noise:
            options.likelihood.refuse("a varying noise")
            refuse("a varying noise", options.knows_noise and "sigma")
        return TuningJob(where, points, values, keywords, options, goal, control)

    def learn(self, rounds: Rounds, data: Data, stops_early: bool = False) -> Learned:
        """Run the rounds. If the knots are chosen too, that needs every stage."""
        is_known = runs_at_once(vars(rounds), self.control.start)
        if not is_known or not chooses_knots(self.where, self.goal):
            return learn(rounds, self.control._replace(stops_at_last_stage=stops_early))
        of_size = functools.partial(inputs.adaptive_space, data, as_geometry(self.where), True)
        with outside_transforms():
            return KnotSearch(self.control, self.options.solver).from_pilot(rounds, of_size)

    def rounds(self) -> tuple[Rounds, Data]:
        """Check the rows of one run or of several."""
        where, points, values, keywords, _, goal, _ = self
        body = body_of(where)
        if np.ndim(values) == 2:
            refuse("several runs", goal.learns_noise and "a varying noise")
            weights = inputs.checked_weights(body, points, keywords)
            values, weights = run_tables.checked_runs(values, weights)
            problem, data = self._problem_with(weights)
            gaps = run_tables.gaps_in(values, weights)
            rounds = SeveralRuns(problem, values, goal, gaps, keywords["solver"] == "auto")
        else:
            values, weights = inputs.values_and_weights(body, points, values, keywords)
            problem, data = self._problem_with(weights)
            problem = inputs.without_copies(problem, values)
            data = data._replace(weights=problem.data.weights)
            rounds = rounds_for(problem, values, goal)
        return rounds, data

    def rounds_along(self, along: Any, period: Any, time_form: str | None) -> tuple[Rounds, Data]:
        """Check a table of runs along t."""
        options, goal = self.options, self.goal
        refuse(
            "along",
            not options.likelihood.is_normal and "family",
            not goal.by_likelihood and "criterion",
            options.mesh is not None and "mesh",
            options.knows_noise and "sigma",
            goal.learns_noise and "a varying noise",
        )
        count = inputs.count_points(self.points, body_of(self.where))
        axis, values, given, of_taps = run_tables.checked_table(
            count, self.values, self.keywords["weights"], along, period, time_form
        )
        problem, data = self._problem_with(of_taps)
        refuse("along", bool(problem.term_width) and "Smooth or RandomEffect")
        weights = run_tables.without_duplicates(problem, axis, values, given)
        largest = run_tables.tap_weights(weights)
        if is_traced(values) or weights is not given:
            problem = problem.with_weights(largest)
        relative_weights = weights / namespace(largest).where(largest > 0, largest, 1.0)[:, None]
        self.control.report("Learning how the field varies from run to run")
        return SeriesRounds.of(problem, values, goal, axis, relative_weights, is_date(along)), data

    def _problem_with(self, weights: AnyArray) -> tuple[Problem, Data]:
        data = inputs.locate(body_of(self.where), self.points, weights, self.keywords)
        extend = self.keywords["extend"]
        return inputs.tuning_problem(self.where, self.options, data, self.goal, extend), data


@contextlib.contextmanager
def tuning_job(where: Where, points: Any, values: Any, keywords: Keywords) -> Iterator[TuningJob]:
    """Check the arguments of `tune`, and show the progress of the work inside this block."""
    with reporting(keywords["progress"]) as report:
        yield TuningJob.of(where, points, values, keywords, report)


def _checked_names(fixed: str | Sequence[str], penalty: Penalty) -> tuple[str, ...]:
    names = (fixed,) if isinstance(fixed, str) else tuple(fixed)
    known = [field.name for field in dataclasses.fields(penalty) if field.name[0] != "_"]
    for name in names:
        if name not in known:
            kind = type(penalty).__name__
            raise ValueError(f"fixed names {name!r}, but {kind} has only {known}")
    return names


def _checked_start(start: Any, body: Body, penalty: Penalty) -> WarmStart | None:
    if start is None:
        return None
    if not isinstance(start, Fit) or start.tuning is None or np.ndim(start.lam):
        raise ValueError("start must be one fit that tune made")
    if type(start.penalty) is not type(penalty):
        kinds = [type(each).__name__ for each in (start.penalty, penalty)]
        raise ValueError(f"start has the penalty {kinds[0]}, but {kinds[1]} is to be tuned")
    if (earlier := model_of(start).problem).body.topology != body.topology:
        raise ValueError("start must be a fit on the same geometry")
    return WarmStart(start.penalty, start.lam / earlier.system.lambda_scale, is_foreign=True)
