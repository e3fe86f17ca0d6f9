"""Simulation studies in one call."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._arrays import AnyArray, is_traced
from .._refusals import refuse
from ..api import inputs
from ..api.fitted import Fit
from ..api.keywords import (
    Keywords,
    StudyKeywords,
    Where,
    body_of,
    changed_keywords,
    checked_options,
    options_for_tuning,
    with_keywords,
)
from ..geometry.locating import place
from ..geometry.sites import Sites
from ..model.likelihood import Likelihood
from ..model.options import Options
from ..model.problem import Problem
from ..posterior.estimates import checked_level
from ..posterior.modal import exact_places
from ..posterior.posterior import checked_kind
from ..runtime.compiling import running_seldom, runs_at_once
from ..runtime.holding import held
from ..runtime.precision import has_x64, in_double, require_x64, rounded, widened
from ..runtime.sharding import devices_of
from ..runtime.user_code import Fingerprinted
from ..spaces.averages import Averages
from ..tuning.goal import Goal
from ..tuning.refinement import chooses_knots
from .draws import Draws, Population, check_draws, checked_noise, draw_samples, problem_to_share
from .pilot import on_pilot_knots
from .repetitions import Experiment, Statistic, fit_samples, tune_samples
from .results import Study
from .rivals import Estimator, Target, rival_runner
from .schedule import Runner, Schedule, repeat
from .sizes import chunk_and_batch_sizes, is_diagonalised
from .truth import TrueField, true_readings, true_values

# A tuning's time follows its basis and hardly its rows, so small samples share one compilation.
LEAST_TUNED_ROWS = 256


@with_keywords()
def monte_carlo(
    space: Where,
    points: Any,
    function: Callable[[Array], Any],
    noise: Any,
    key: Any,
    repetitions: int,
    *,
    at: Any = None,
    level: Any = 0.95,
    kind: str = "bayes",
    lam: Any = None,
    chunk_size: int | None = None,
    progress: bool | Callable[[int], Any] | None = None,
    tune: bool = False,
    dtype: Any = float,
    statistic: Callable[[Fit], Any] | None = None,
    draw: Callable[[Array, Array], Any] | None = None,
    estimator: Estimator | None = None,
    **keywords: Unpack[StudyKeywords],
) -> Study:
    """Fit many noisy copies of a known function, vmapped in chunks.

    It works under `jit` and `grad`, so the error has a gradient in the sites and the penalty.

    Args:
        space: A `Space`, or a geometry.
        points: As for `fit`; or a traceable function of a key that draws new ones for each
            repetition.
        function: The truth, from coordinates (N, 3) to (N,). With drawn points it must be
            traceable.
        noise: The standard deviation of normal noise, as one number or one for each reading; or a
            traceable function of (key, shape) that draws it. `weights` change the fits, and never
            the noise that is drawn. With a `family`, the readings are drawn from that, about the
            true field on the link's scale. `noise` is then the root of its scale, or None if that
            is known. With a `Quantile` the truth is that quantile, so a function's noise must have
            it at zero.
        key: A JAX random key. Repetition i depends only on it and on i.
        repetitions: How many.
        at: Where to give the fields and the MSE. The default is 400 sites spread evenly by area.
        level: The intervals' level.
        kind: "bayes" or "frequentist" intervals.
        lam: A fixed λ. By default each repetition chooses its own.
        chunk_size: The repetitions to draw and fit in one call. The default keeps memory to a few
            hundred MB on a CPU, and about 1 GB on an accelerator.
        progress: Whether to show a bar, or a function to call with the number done. By default a
            terminal has one.
        mesh: A `jax.sharding.Mesh` over whose devices the repetitions are spread.
        tune: Whether each repetition learns its penalty, as `tune` would. Given a geometry, the
            knots are chosen once, on a draw that is no part of the study. To use one tuned penalty
            for all, pass a tuned fit's `space` and `penalty`.
        dtype: With `jnp.float32` the fits are in single precision, as after `Smoother.astype`.
            With 64-bit floats off they are so anyway, unless each repetition has to factorise.
        statistic: A traceable function from one repetition's `Fit` to any pytree of arrays. The
            study's `statistics` holds its results, stacked.
        draw: A traceable function of (key, field) that gives one repetition's readings from the
            true field at the points, by any mechanism. `noise` is then None.
        estimator: Another method, to run in place of ours on the same draws. It is a function of
            (points, values, at), where `points` and `at` are coordinates. It returns the field at
            `at`, or (field, std), or (field, std, edf), in which std may be None. With a `family`
            the field is on the link's scale. Its `at` holds the study's sites and then the
            quadrature nodes of `space`, which give its MISE, integral and force. JAX code is
            batched, and any other is called for each repetition with NumPy arrays. A repetition in
            which it raises an error or gives NaN counts as failed.
        sigma: What the fits are told of the noise, whatever is drawn. With `tune`, "varying" has
            each of them learn a noise that varies.
        penalty: As for `Smoother`, and so are the other keywords.

    Examples:
        >>> truth = lambda x: x[:, 2] + x[:, 0] ** 2
        >>> study = igs.monte_carlo(space, points, truth, 0.05, jax.random.key(0), 20)
        >>> print(f"{study.sigma2.mean() ** 0.5:.2f}")
        0.05
    """
    if repetitions < 1 or (chunk_size is not None and chunk_size < 1):
        raise ValueError(
            f"repetitions and chunk_size must be at least 1, not {repetitions} and {chunk_size}"
        )
    if draw is not None and noise is not None:
        raise ValueError("draw gives the readings with their noise, so noise must be None")
    given = {"lam": lam, "statistic": statistic, "estimator": estimator}
    in_use: list[Any] = [name for name, value in given.items() if value is not None]
    if estimator is not None:
        if not callable(estimator):
            raise TypeError(f"estimator must be a function of (points, values, at): {estimator!r}")
        in_use += [*changed_keywords(keywords), kind != "bayes" and "kind"]
    refuse(tune and "tune", np.dtype(dtype).name, *in_use)
    schedule = Schedule(key, repetitions, chunk_size, progress, devices_of(keywords.get("mesh")))
    assessment = _Assessment(at, checked_level(level), checked_kind(kind), statistic)
    method = _Fitting.of(space, {**keywords, "mesh": None}, tune, lam, dtype)
    truth = _Truth(points, function, noise if draw is None else 0.0, draw)
    return _study(method._replace(rival=estimator), truth, assessment, schedule)


class _Fitting(NamedTuple):
    """How each repetition is to be fitted."""

    where: Where
    keywords: Keywords
    options: Options
    goal: Goal | None  # if it is tuned
    lam: Float[AnyArray, ""] | None
    dtype: Any
    rival: Estimator | None = None  # The problem then gives only the draws and the quadrature.

    @staticmethod
    def of(where: Where, keywords: Keywords, tune: bool, lam: Any, dtype: Any) -> "_Fitting":
        if learns_noise := isinstance(keywords["sigma"], str) and keywords["sigma"] == "varying":
            keywords = {**keywords, "sigma": None}
            if not tune:
                raise ValueError("sigma='varying' needs tune=True")
        options = (options_for_tuning if tune else checked_options)(body_of(where), keywords)
        options.likelihood.refuse(learns_noise and "a varying noise")
        goal = Goal.of(options.penalty, keywords["criterion"] is None, learns_noise=learns_noise)
        lam = inputs.checked_lam(lam)
        return _Fitting(where, keywords, options, goal if tune else None, lam, dtype)

    def problem_at(self, points: Any, weights: AnyArray, are_drawn: bool) -> Problem:
        where, keywords, options, goal, _, dtype, _ = self
        if goal is None:
            options = inputs.with_precision(options, dtype if has_x64() else np.float32)
            return inputs.problem_of(where, options, points, weights, keywords)
        data = inputs.locate(body_of(where), points, weights, keywords)
        options = dataclasses.replace(options, least_rows=LEAST_TUNED_ROWS)
        # Knots that followed the first drawn points would not suit the others.
        return inputs.tuning_problem(where, options, data, goal, follow_points=not are_drawn)


class _Truth(NamedTuple):
    """Where the readings come from, as `monte_carlo` describes it."""

    points: Any
    function: Callable[[Array], Any]
    noise: Any
    draw: Callable[[Array, Array], Any] | None

    def draws(self, likelihood: Likelihood, rows: int) -> Draws:
        points, function, noise, draw = self
        if not likelihood.is_additive:
            likelihood.refuse(callable(noise) and "noise function")
            noise = noise if likelihood.family.scale is None else np.sqrt(likelihood.family.scale)
        noise = noise if callable(noise) else checked_noise(noise, rows)
        if callable(points):
            return Draws(noise, points, function, rows, draw)
        return Draws(noise, None, None, rows, draw)  # A new true function would compile anew.


class _Assessment(NamedTuple):
    """What is to be recorded of each fit."""

    at: Any
    level: Float[AnyArray, ""]
    kind: str
    statistic: Callable[[Fit], Any] | None

    def sites_on(self, problem: Problem) -> Sites:
        if self.at is None:
            return problem.space.geometry.sample(jax.random.key(0), 400)
        return place(problem.body, self.at).sites


def _study(method: _Fitting, truth: _Truth, assessment: _Assessment, schedule: Schedule) -> Study:
    are_drawn, key = callable(truth.points), schedule.key
    needs_double = are_drawn or method.goal or inputs.option_needing_double(method.options)
    if needs_double and not has_x64():
        return _in_double(method, truth, assessment, schedule)
    first_points = truth.points(key) if are_drawn else truth.points
    refuse(
        method.rival is not None and "estimator", isinstance(first_points, Averages) and "Averages"
    )
    weights = inputs.checked_weights(body_of(method.where), first_points, method.keywords)
    draws = truth.draws(method.options.likelihood, len(weights))
    check_draws(draws, key, schedule.repetitions)
    with running_seldom():
        problem = method.problem_at(first_points, weights, are_drawn)
        if problem.lacks_term_weights and not has_x64():  # Each repetition has to learn those.
            return _in_double(method, truth, assessment, schedule)
        signal = true_readings(truth.function, problem.space.geometry, problem.data)
        limit, content = method.keywords["max_distance"], problem.body.topology.content
        population = Population(held(problem), signal, draws, limit, len(weights), content)
        if method.goal and chooses_knots(method.where, method.goal):
            problem = on_pilot_knots(population, method.goal, method.options.solver, key)
        if method.rival is None:
            experiment = _experiment(problem, method, truth.function, draws, assessment)
            source = Fingerprinted(population._replace(rows=experiment.rows))
            runner = _runner(experiment, source, assessment.statistic, schedule)
        else:
            source, at = Fingerprinted(population), assessment.sites_on(problem)
            target = Target.of(problem, truth.function, at, assessment.level, are_drawn)
            runner = rival_runner(method.rival, source, target, schedule)
    return repeat(source, runner, schedule)


def _in_double(method: _Fitting, *others: Any) -> Study:
    """Run a study whose every repetition factorises, in a program with 64-bit floats off."""
    if is_traced(method, others):
        require_x64("Under a transform, a study with these options")
    with in_double():
        # The keywords stay as they are, since a pytree's copy would sort the covariates by name.
        method = widened(method)._replace(keywords=method.keywords)
        study = _study(method, *widened(others))
    return jax.device_put(rounded(study))


def _experiment(
    problem: Problem,
    method: _Fitting,
    function: Callable,
    draws: Draws,
    assessment: _Assessment,
) -> Experiment:
    geometry, at = problem.space.geometry, assessment.sites_on(problem)
    has_own_systems = method.goal or draws.points is not None or problem.lacks_term_weights
    shares = problem.likelihood.shares_factorisation and not has_own_systems
    return Experiment(
        held=held(problem_to_share(problem, draws, pads_rows=assessment.statistic is None)),
        goal=method.goal,
        lam=method.lam,
        at=at,
        places=exact_places(problem.basis, at),
        truth=true_values(function, geometry, at),
        true_field=TrueField.of(problem, function, shares and is_diagonalised(problem)),
        kind=assessment.kind,
        geometry_content=problem.body.topology.content,
        shares_system=shares,
        level=assessment.level,
    )


def _runner(
    experiment: Experiment,
    population: Fingerprinted[Population],
    of_fit: Callable[[Fit], Any] | None,
    schedule: Schedule,
) -> Runner:
    key, repetitions, chunk_size, _, devices = schedule
    if of_fit is not None:
        shapes = eqx.filter_eval_shape(draw_samples, population, key, np.arange(1), None)
        experiment = experiment._replace(statistic=Statistic(of_fit, experiment, shapes))
    size, at_once = chunk_and_batch_sizes(experiment, repetitions, chunk_size, devices)
    fitting, statistic = Fingerprinted(experiment), experiment.statistic
    fit_chunk = tune_samples if experiment.goal else fit_samples
    return Runner(
        run=lambda chunk: fit_chunk(fitting, chunk, at_once, devices),
        chunk_size=size,
        at=experiment.at,
        truth=experiment.truth,
        is_traced=not runs_at_once(fitting) or (statistic is not None and statistic.is_traced),
        statistic_floats=0 if statistic is None else statistic.floats,
    )
