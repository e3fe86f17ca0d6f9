"""Simulation studies in one call."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._arrays import AnyArray, as_floats, is_traced, outside_transforms, with_standard_promotion
from .._errors import warn
from .._refusals import refuse
from ..api import inputs
from ..api.fitted import Fit, checked_fit
from ..api.inputs import Where
from ..estimation.normal import fit_normal
from ..estimation.solving import solve
from ..geometry.locating import place
from ..model.building import build_problem
from ..model.criteria import Criterion
from ..model.families import Family
from ..model.observations import Readings
from ..penalties.adaptive import AdaptivePlate
from ..penalties.base import Penalty
from ..posterior.estimates import checked_level
from ..posterior.modal import exact_places
from ..posterior.posterior import checked_kind
from ..runtime import loops
from ..runtime.compiling import running_seldom, runs_at_once
from ..runtime.holding import held
from ..runtime.memory import check_bytes
from ..runtime.precision import has_x64, in_double, require_x64, rounded, widened
from ..runtime.sharding import devices_of
from ..runtime.user_code import Fingerprinted
from ..tuning.goal import Goal
from ..tuning.rounds import extended_if_needed, first_problem
from .draws import Draws, Population, check_is_random, draw_samples, problem_to_share
from .repetitions import Chunk, Experiment, Statistic, fit_samples, tune_samples
from .results import FieldSums, Records, Study, study_of
from .sizes import chunk_and_batch_sizes, is_diagonalised
from .truth import TrueField, true_readings, true_values

ROWS_AT_ONCE = 256
RECORD_FLOATS = 40  # that a study keeps of each repetition


@contextlib.contextmanager
def _progress(
    wanted: bool | Callable[[int], Any] | None, total: int
) -> Iterator[Callable[[int], Any]]:
    if callable(wanted):
        yield wanted
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    shown = console.is_terminal or console.is_jupyter if wanted is None else wanted
    with Progress(console=console, disable=not shown, transient=wanted is None) as bar:
        task = bar.add_task("Repetitions", total=total)
        yield lambda done: bar.update(task, completed=done)


@with_standard_promotion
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
    mesh: Mesh | None = None,
    tune: bool = False,
    penalty: Penalty | None = None,
    criterion: Criterion | None = None,
    weights: Any = None,
    covariates: Any = None,
    boundary: Any = None,
    robust: bool = False,
    solver: str = "auto",
    max_distance: float | None = None,
    family: Family | None = None,
    offset: Any = None,
    dtype: Any = float,
    sigma: Any = None,
    statistic: Callable[[Fit], Any] | None = None,
    draw: Callable[[Array, Array], Any] | None = None,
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
        tune: Whether each repetition learns its penalty, as `tune` would. To use one tuned penalty
            for all, pass a tuned fit's `space` and `penalty`.
        dtype: With `jnp.float32` the fits are in single precision, as after `Smoother.astype`.
            With 64-bit floats off they are so anyway, unless each repetition has to factorise.
        statistic: A traceable function from one repetition's `Fit` to any pytree of arrays. The
            study's `statistics` holds its results, stacked.
        draw: A traceable function of (key, field) that gives one repetition's readings from the
            true field at the points, by any mechanism. `noise` is then None.
        sigma: What the fits are told of the noise, whatever is drawn. With `tune`, "varying" has
            each of them learn a noise that varies.
        penalty: As for `Smoother`, and so are the other arguments.

    Examples:
        >>> truth = lambda x: x[:, 2] + x[:, 0] ** 2
        >>> study = igs.monte_carlo(space, points, truth, 0.05, jax.random.key(0), 20)
        >>> print(f"{study.sigma2.mean() ** 0.5:.2f}")
        0.05
    """
    arguments = dict(locals())
    if repetitions < 1 or (chunk_size is not None and chunk_size < 1):
        raise ValueError(
            f"repetitions and chunk_size must be at least 1, not {repetitions} and {chunk_size}"
        )
    if learns_noise := isinstance(sigma, str) and sigma == "varying":
        sigma = None
        if not tune:
            raise ValueError("sigma='varying' needs tune=True")
    if draw is not None and noise is not None:
        raise ValueError("draw gives the readings with their noise, so noise must be None")
    noise = noise if draw is None else 0.0
    penalty = AdaptivePlate() if tune and penalty is None else penalty
    options = inputs.checked_settings(
        space, penalty, criterion, boundary, robust, solver, None, family, sigma=sigma
    )
    likelihood = options.likelihood
    likelihood.refuse(learns_noise and "a varying noise")
    if not likelihood.is_additive:
        likelihood.refuse(callable(noise) and "noise function")
        noise = noise if likelihood.family.scale is None else np.sqrt(likelihood.family.scale)
    refuse(tune and "tune", lam is not None and "lam", np.dtype(dtype).name)
    drawn = callable(points)
    if not has_x64():
        if tune or drawn or inputs.option_needing_double(options):
            return _in_double(arguments)
        dtype = np.float32
    first_points = points(key) if drawn else points
    geometry = inputs.geometry_of(space)
    weights = inputs.checked_weights(
        weights, inputs.count_points(first_points, geometry), family, sigma
    )
    noise = noise if callable(noise) else _checked_noise(noise, len(weights))
    if drawn:
        check_is_random(points, "points", key)
    may_be_fixed = drawn or repetitions == 1  # No two repetitions are then alike.
    if callable(noise):
        check_is_random(lambda key: noise(key, (len(weights),)), "noise", key, may_be_fixed)
    if draw is not None:
        check_is_random(lambda key: draw(key, jnp.zeros(len(weights))), "draw", key, may_be_fixed)
    with running_seldom():
        if not tune:
            goal = None
            options = inputs.with_precision(options, dtype)
            rows = (first_points, weights, covariates, max_distance, offset)
            problem = inputs.problem_of(space, options, *rows)
        else:  # Knots that followed the first layout would not suit the others.
            data = inputs.locate(
                space, first_points, weights, covariates, max_distance, None, offset
            )
            goal = Goal.of(options.penalty, criterion is None, learns_noise=learns_noise)
            basis = inputs.tuning_space(space, goal, data, not drawn)
            problem = first_problem(basis, extended_if_needed(basis, options, data, goal), data)
        at = (
            geometry.sample(jax.random.key(0), 400)
            if at is None
            else place(geometry._body, at).sites
        )
        signal = true_readings(function, geometry, problem.data)
        # Only drawn points need the function, and a new function compiles anew.
        draws = Draws(
            noise, points if drawn else None, function if drawn else None, len(weights), draw
        )
        content = geometry._body.topology.content
        has_own_systems = tune or drawn or problem.lacks_term_weights
        shares = likelihood.shares_factorisation and not has_own_systems
        experiment = Experiment(
            held=held(problem_to_share(problem, draws, pads_rows=statistic is None)),
            goal=goal,
            lam=inputs.checked_lam(lam),
            at=at,
            places=exact_places(problem.basis, at),
            truth=true_values(function, geometry, at),
            true_field=TrueField.of(problem, function, shares and is_diagonalised(problem)),
            kind=checked_kind(kind),
            geometry_content=content,
            shares_system=shares,
            level=checked_level(level),
        )
    if has_own_systems and not has_x64():  # Only the problem can tell that its terms need tuning.
        return _in_double(arguments)
    population = Fingerprinted(
        Population(held(problem), signal, draws, max_distance, experiment.rows, content)
    )
    devices = devices_of(mesh)
    if statistic is not None:
        shapes = eqx.filter_eval_shape(draw_samples, population, key, np.arange(1), None)
        experiment = experiment._replace(statistic=Statistic(statistic, experiment, shapes))
    kept = RECORD_FLOATS + (experiment.statistic.floats if experiment.statistic else 0)
    check_bytes(16.0 * kept * repetitions, f"a study of {repetitions:,} repetitions", "Run fewer.")
    size, at_once = chunk_and_batch_sizes(experiment, repetitions, chunk_size, devices)
    numbers = np.arange(-(-repetitions // size) * size).reshape(-1, size)
    fitting = Fingerprinted(experiment)

    def run(some: AnyArray) -> tuple[FieldSums, Records]:
        chunk = Chunk(draw_samples(population, key, some, devices), some, some < repetitions)
        return (tune_samples if tune else fit_samples)(fitting, chunk, at_once, devices)

    def add(sums: FieldSums, some: AnyArray) -> tuple[FieldSums, Records]:
        added, records = run(some)
        return sums.plus(added), records

    def concluded(sums: FieldSums, chunks: Records) -> Study:
        records = jax.tree.map(
            lambda x: x.reshape(numbers.size, *x.shape[2:])[:repetitions], chunks
        )
        return study_of(sums, records, experiment.at, experiment.truth, jax.random.key_data(key))

    sums, chunks = FieldSums.zero(len(at)), []
    is_closed_over = experiment.statistic is not None and experiment.statistic.is_traced
    if is_closed_over or not runs_at_once(population, fitting, key):
        return concluded(*loops.scan(jax.checkpoint(add), sums, numbers))
    with _progress(progress, repetitions) as report, outside_transforms():
        running = run(numbers[0])
        for done, following in enumerate([*numbers[1:], None], 1):
            # The device gets its next chunk before the host waits for this one.
            finished, running = running, None if following is None else run(following)
            added, records = jax.device_get(finished)
            sums = sums.plus(added)
            chunks.append(records)
            report(min(done * size, repetitions))
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *chunks)
        return jax.device_put(concluded(sums, stacked))


def _in_double(arguments: dict[str, Any]) -> Study:
    """Run a study whose every repetition factorises, in a program with 64-bit floats off."""
    if is_traced(arguments):
        require_x64("Under a transform, a study with these options")
    with in_double():
        study = monte_carlo(**widened(arguments))
    return jax.device_put(rounded(study))


def _checked_noise(noise: Any, count: int) -> Float[AnyArray, "*N"]:
    noise = as_floats(noise, "noise")
    if noise.shape not in ((), (1,), (count,)):
        raise ValueError(f"noise has shape {noise.shape}, but must be one number or ({count},)")
    if not is_traced(noise) and not np.all(noise >= 0):
        raise ValueError(
            f"noise must be a standard deviation or a function of (key, shape), not {noise}"
        )
    return noise


@with_standard_promotion
def exact_moments(
    space: Where,
    points: Any,
    function: Callable[[Array], Any],
    noise: Any,
    lam: Any,
    at: Any,
    *,
    penalty: Penalty | None = None,
    criterion: Criterion | None = None,
    weights: Any = None,
    covariates: Any = None,
    boundary: Any = None,
    robust: bool = False,
    solver: str = "auto",
    max_distance: float | None = None,
    mesh: Mesh | None = None,
) -> tuple[Float[Array, " M"], Float[Array, " M"]]:
    """The estimator's exact mean and variance at the sites `at`, for a fixed λ.

    They are ψᵀA⁻¹ΨᵀWf and ψᵀA⁻¹ΨᵀWΣWΨA⁻¹ψ, for the noise's covariance Σ. The arguments are as for
    `monte_carlo`, and so is a `noise` for each reading. But one number is the standard deviation of
    a reading of mean weight, so that Σ = σ²W⁻¹. With uneven weights `monte_carlo` draws other noise
    than that, so a warning then asks for one for each reading.

    Examples:
        >>> height = lambda x: x[:, 2]  # The penalty does not see it, so there is no bias.
        >>> mean, variance = igs.exact_moments(space, points, height, 0.05, 1e-3, at=points)
        >>> print(np.allclose(mean, points[:, 2], atol=1e-4), variance.max() < 0.05**2)
        True True
    """
    require_x64("exact_moments")
    if lam is None:
        raise ValueError("the exact moments need a fixed lam")
    options = inputs.checked_settings(space, penalty, criterion, boundary, robust, solver, mesh)
    geometry = inputs.geometry_of(space)
    weights = inputs.checked_weights(weights, inputs.count_points(points, geometry))
    data = inputs.locate(space, points, weights, covariates, max_distance, options.mesh)
    problem = build_problem(inputs.space_for(space, inputs.rows_in_use(data)), options, data)
    if problem.lacks_term_weights:
        raise ValueError("the exact moments need the terms' weights, so give a tuned fit's penalty")
    signal = true_readings(function, geometry, problem.data)
    lam, noise = inputs.checked_lam(lam), _checked_noise(noise, len(weights))
    model = solve(problem, signal, lam)
    # Without noise, true replicates look like duplicates.
    known_noise = {"sigma2": jnp.mean(jnp.square(noise)), "copies": jnp.zeros((), int)}
    fit = checked_fit(model.with_solution(model.in_double._replace(**known_noise)))
    if noise.size == 1:
        if not is_traced(weights) and np.ptp(weights[weights > 0]) > 0:
            warn(
                "exact_moments takes a reading's variance as noise² over its relative weight, but "
                "monte_carlo takes it as noise². Give a noise for each reading to make them agree."
            )
        return fit.predict(at), fit.std(at, "frequentist") ** 2

    def predictions(values: Array) -> Array:
        return Fit(fit_normal(model.problem, Readings(values, None), lam)).predict(at)

    mean, linear = jax.linearize(predictions, jnp.asarray(signal))
    rows = np.arange(len(noise))
    effects = jax.lax.map(lambda row: linear(noise * (rows == row)), rows, batch_size=ROWS_AT_ONCE)
    return mean, jnp.where(jnp.isnan(mean), jnp.nan, (effects**2).sum(axis=0))
