"""A fit whose penalty is learned too."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypedDict, Unpack, overload

import numpy as np
from jax.sharding import Mesh

from .._arrays import AnyArray, is_traced, namespace, with_standard_promotion
from .._refusals import refuse
from ..model.criteria import Criterion
from ..model.data import Data
from ..model.families import Family
from ..model.options import Options
from ..model.problem import Problem
from ..penalties.adaptive import AdaptivePlate
from ..penalties.base import Penalty
from ..runtime.compiling import running_seldom
from ..runtime.precision import require_x64
from ..series.summary import report_on_series
from ..spaces.space import Space
from ..times.dates import is_date
from ..tuning.goal import Goal
from ..tuning.loss import DEFAULT_STEPS, Iterate, Loss
from ..tuning.minimising import Control, Optimum
from ..tuning.one_run import rounds_for
from ..tuning.refinement import on_refined_basis
from ..tuning.rounds import Rounds, WorkingData, extended_if_needed, first_problem, learn
from ..tuning.runs import SeveralRuns, SharedPenalty
from ..tuning.series import SeriesRounds
from ..tuning.stages import WarmStart
from . import inputs, run_tables
from .fitted import Fit, checked_fit, model_of
from .inputs import Where
from .progress import Report, quiet, reporting
from .series import Series


class _Keywords(TypedDict, total=False):
    """The keywords that both forms of `tune` take."""

    penalty: Penalty | None
    criterion: Criterion | None
    weights: Any
    covariates: Any
    fixed: str | Sequence[str]
    max_steps: int
    boundary: Any
    robust: bool
    solver: str
    mesh: Mesh | None
    max_distance: float | None
    family: Family | None
    offset: Any
    baseline: Any
    start: Fit | None
    extend: bool | None
    progress: bool | Report
    tolerance: float | None
    sigma: Any
    noise: str


@overload
def tune(
    where: Where, points: Any, values: Any, *, along: None = None, **options: Unpack[_Keywords]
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
    **options: Unpack[_Keywords],
) -> Series: ...
@with_standard_promotion
@running_seldom()
def tune(
    where: Where,
    points: Any,
    values: Any,
    *,
    penalty: Penalty | None = None,
    criterion: Criterion | None = None,
    weights: Any = None,
    covariates: Any = None,
    fixed: str | Sequence[str] = (),
    max_steps: int = DEFAULT_STEPS,
    boundary: Any = None,
    robust: bool = False,
    solver: str = "auto",
    mesh: Mesh | None = None,
    max_distance: float | None = None,
    family: Family | None = None,
    offset: Any = None,
    baseline: Any = None,
    start: Fit | None = None,
    extend: bool | None = None,
    progress: bool | Report = False,
    along: Any = None,
    period: Any = None,
    time_form: str | None = None,
    tolerance: float | None = None,
    sigma: Any = None,
    noise: str = "constant",
) -> Fit | Series:
    """Fit as `fit` does, but learn the penalty too, by L-BFGS on autodiff gradients.

    With no penalty and no criterion, it learns an `AdaptivePlate` from the marginal likelihood, on
    knots that follow the readings. For dense readings it enlarges the basis, unless `where` is a
    `Space` or the call is traced. The result's `penalty` holds what was learned, and its `tuning`
    says whether that converged.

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
    arguments: dict[str, Any] = dict(locals())
    with reporting(progress) as report:
        arguments["progress"] = report
        rounds, control = _prepare(**arguments)
        working, optima = learn(rounds, control)
        report("Fitting with the tuned penalty" if along is None else "Smoothing along the runs")
        found = rounds.conclude(working, optima)
    if along is None:
        return checked_fit(found)
    report_on_series(found)
    return Series(found)


@with_standard_promotion
@running_seldom()
def last_objective(
    progress: bool | Report, **arguments: Any
) -> tuple[Loss, Iterate, Callable[[Iterate], Fit]]:
    with reporting(progress) as report:
        rounds, control = _prepare(**arguments, progress=report)
        working, optima = learn(rounds, control._replace(stops_at_last_stage=True))
    return optima[-1].loss, optima[-1].at, functools.partial(_fit_at, rounds, working, optima)


@with_standard_promotion
@running_seldom()
def _fit_at(rounds: Rounds, working: WorkingData, optima: list[Optimum], at: Iterate) -> Fit:
    return checked_fit(rounds.conclude(working, [*optima[:-1], optima[-1].moved_to(at)]))


@with_standard_promotion
@running_seldom()
def shared_penalty(where: Where, points: Any, values: Any, **arguments: Any) -> SharedPenalty:
    """Learn what `tune` would from several runs, but leave their fits to `in_batches`."""
    rounds, control = _prepare(where, points, values, **arguments)
    return SharedPenalty.of(rounds, learn(rounds, control)[1][-1])


def _prepare(
    where: Where,
    points: Any,
    values: Any,
    *,
    penalty: Penalty | None = None,
    criterion: Criterion | None = None,
    weights: Any = None,
    covariates: Any = None,
    fixed: str | Sequence[str] = (),
    max_steps: int = DEFAULT_STEPS,
    boundary: Any = None,
    robust: bool = False,
    solver: str = "auto",
    mesh: Mesh | None = None,
    max_distance: float | None = None,
    family: Family | None = None,
    offset: Any = None,
    baseline: Any = None,
    start: Fit | None = None,
    extend: bool | None = None,
    progress: Report = quiet,
    along: Any = None,
    period: Any = None,
    time_form: str | None = None,
    tolerance: float | None = None,
    sigma: Any = None,
    noise: str = "constant",
) -> tuple[Rounds, Control]:
    """Check the arguments of `tune`, choose the basis, and give the arguments of `learn`."""
    require_x64("Tuning")
    if along is None and (period is not None or time_form is not None):
        raise ValueError(f"{'time_form' if period is None else 'period'} needs along")
    penalty = AdaptivePlate() if penalty is None else penalty
    baseline = inputs.checked_baseline(baseline, where)
    options = inputs.checked_settings(
        where, penalty, criterion, boundary, robust, solver, mesh, family, baseline, sigma
    )
    if tolerance is not None and not 0 < tolerance < np.inf:
        raise ValueError(f"tolerance must be a positive number, but is {tolerance}")
    warm_start = _checked_start(start, where, options)
    control = Control(
        max_steps, warm_start, tolerance=tolerance and float(tolerance), report=progress
    )
    fixed = _checked_names(fixed, options)
    goal = Goal.of(penalty, criterion is None, fixed, isinstance(noise, str) and noise == "varying")
    options = dataclasses.replace(options, extend=bool(extend))
    refuse(options.extend and "extend", not goal.has_trend(penalty) and "a penalty with no trend")
    if not isinstance(noise, str) or noise not in ("constant", "varying"):
        raise ValueError(
            f"noise is {noise!r}, but must be 'constant' or 'varying'. A known one is sigma."
        )
    if noise == "varying":
        options.likelihood.refuse("a varying noise")
        others = (options.knows_noise and "sigma", along is not None and "along")
        refuse("a varying noise", *others, np.ndim(values) == 2 and "several runs")
    geometry = inputs.geometry_of(where)

    def problem_with(weights: AnyArray) -> tuple[Problem, Data]:
        data = inputs.locate(where, points, weights, covariates, max_distance, options.mesh, offset)
        space = inputs.tuning_space(where, goal, data)
        own = extended_if_needed(space, options, data, goal) if extend is None else options
        return first_problem(space, own, data), data

    if along is not None:
        has_family = not options.likelihood.is_normal
        refuse("along", has_family and "family", criterion and "criterion", mesh and "mesh")
        refuse("along", options.knows_noise and "sigma")
        count = inputs.count_points(points, geometry)
        axis, values, weights, known = run_tables.checked_table(
            count, values, weights, along, period, time_form
        )
        problem, _ = problem_with(known)
        refuse("along", bool(problem.term_width) and "Smooth or RandomEffect")
        given, weights = weights, run_tables.without_duplicates(problem, axis, values, weights)
        largest = run_tables.tap_weights(weights)
        if is_traced(values) or weights is not given:
            problem = problem.with_weights(largest)
        relative_weights = weights / namespace(largest).where(largest > 0, largest, 1.0)[:, None]
        progress("Learning how the field varies from run to run")
        return SeriesRounds(problem, values, goal, axis, relative_weights, is_date(along)), control
    if np.ndim(values) == 2:
        weights = inputs.checked_weights(
            weights, inputs.count_points(points, geometry), family, sigma
        )
        values, weights = run_tables.checked_runs(values, weights)
    else:
        values, weights = inputs.values_and_weights(
            geometry, points, values, weights, family, sigma
        )
    problem, data = problem_with(weights)
    if values.ndim == 1:
        problem = inputs.without_copies(problem, values)
        data = data._replace(weights=problem.data.weights)
    rounds = rounds_for(problem, values, goal)
    if values.ndim == 2:
        gaps = run_tables.gaps_in(values, weights)
        rounds = SeveralRuns(problem, values, goal, gaps, solver == "auto")
    if goal.learns_fields and not isinstance(where, Space) and not is_traced(problem, values):
        of_size = functools.partial(inputs.adaptive_space, data, geometry, True)
        return on_refined_basis(rounds, data, of_size, control)
    return rounds, control


def _checked_names(fixed: str | Sequence[str], options: Options) -> tuple[str, ...]:
    names = (fixed,) if isinstance(fixed, str) else tuple(fixed)
    known = [field.name for field in dataclasses.fields(options.penalty) if field.name[0] != "_"]
    for name in names:
        if name not in known:
            kind = type(options.penalty).__name__
            raise ValueError(f"fixed names {name!r}, but {kind} has only {known}")
    return names


def _checked_start(start: Any, where: Where, options: Options) -> WarmStart | None:
    if start is None:
        return None
    if not isinstance(start, Fit) or start.tuning is None or np.ndim(start.lam):
        raise ValueError("start must be one fit that tune made")
    if type(start.penalty) is not type(options.penalty):
        kinds = [type(each).__name__ for each in (start.penalty, options.penalty)]
        raise ValueError(f"start has the penalty {kinds[0]}, but {kinds[1]} is to be tuned")
    if start.space.geometry._body.topology != inputs.geometry_of(where)._body.topology:
        raise ValueError("start must be a fit on the same geometry")
    return WarmStart(
        start.penalty, start.lam / model_of(start).problem.system.lambda_scale, is_foreign=True
    )
