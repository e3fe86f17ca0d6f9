"""Minimise the criterion over λ and the penalty's own parameters together."""

import copy
import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Tensor, is_traced
from .._compile import kernel
from .._implicit import frozen, implicit_root
from ..spaces.assembly import Quadrature, assemble
from ..spaces.basis import Basis
from ..spaces.penalties import Extent, Knob, Penalty
from .criteria import GCV, Criterion
from .estimate import estimate
from .fitting import usable_rows
from .lbfgs import minimise
from .plan import Plan, plan_for
from .quantities import Tuning
from .readings import Readings
from .results import Fit
from .search import choose_lambda, objective_of, search_range
from .smoother import Smoother, Where, quadrature_for
from .status import Status
from .system import System, factorise
from .trial import Trial

# With no criterion given. Plain GCV and REML both run to interpolation on precise readings in tight rows, and
# the field between the rows suffers. Counting each degree of freedom more than once prevents that.
ROW_GAMMA = 1.8
ANCHOR = 1e-5  # A faint pull to the starting point gives flat directions a minimum, and so a derivative.


def _either(condition: Tensor, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b) if eqx.is_array(a) else a, yes, no)


class Problem(NamedTuple):
    basis: Basis
    quadrature: Quadrature
    readings: Readings
    values: Tensor
    penalty: Penalty
    criterion: Criterion
    extent: Extent
    fixed: tuple[str, ...]
    searching: Plan
    stepping: Plan

    @property
    def knobs(self) -> list[Knob]:
        return self.penalty.knobs(self.extent, self.fixed)

    def penalty_at(self, free: Tensor, moved: Tensor) -> Penalty:
        """`free` holds every knob's numbers, and `moved` says which knobs are in use."""
        penalty, start = copy.copy(self.penalty), 0
        for index, knob in enumerate(self.knobs):
            stop = start + knob.starts.shape[1]
            for name, new, held in zip(knob.names, knob.decode(free[start:stop]), knob.held):
                object.__setattr__(penalty, name, _either(moved[index], new, held))
            start = stop
        return penalty

    def system_at(self, free: Tensor, moved: Tensor, plan: Plan) -> System:
        roughness = assemble(self.basis, self.quadrature, self.penalty_at(free, moved))
        return factorise(
            self.readings, roughness, self.basis.functions, self.basis.part, plan, self.criterion.needs_logdet
        )


class Point(NamedTuple):
    numbers: Tensor  # log(λ / balance), then the knobs' free numbers
    anchor: Tensor
    moved: Tensor


def _searched(problem: Problem, free: Tensor, moved: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the best score over λ, and log(λ / balance) there."""
    system = problem.system_at(free, moved, problem.searching)
    values, _ = system.summarise(problem.values)
    lam, _ = choose_lambda(system, values, problem.criterion)
    score = jnp.log(problem.criterion.score(Trial(system, values, lam)))
    return jnp.where(jnp.isnan(score), jnp.inf, score), jnp.log(lam / system.balance)


def _loss(numbers: Tensor, problem: Problem, point: Point) -> Tensor:
    """Measured against the balance, λ hardly has to move when the penalty's scale does."""
    system = problem.system_at(numbers[1:], point.moved, problem.stepping)
    log_lam = numbers[0] + jnp.log(system.balance)
    score, room = objective_of(system, system.summarise(problem.values)[0], problem.criterion, quick=False)(log_lam)
    low, high = (bound - frozen(jnp.log(system.balance)) for bound in frozen(search_range(system, problem.criterion)))
    barrier = 300 * jnp.minimum(room, 0) ** 2 + 3 * (numbers[0] - jnp.clip(numbers[0], low, high - 3)) ** 2
    return jnp.log(score) + barrier + ANCHOR * jnp.sum((numbers - point.anchor)[1:] ** 2)


def _stages(problem: Problem) -> tuple[Tensor, ...]:
    """For each knob: its starts, padded to one shape, their count, its slots among the numbers, its freedom."""
    knobs = problem.knobs
    widths, rows = [knob.starts.shape[1] for knob in knobs], max(len(knob.starts) for knob in knobs)
    owner, offsets = np.repeat(np.arange(len(knobs)), widths), np.cumsum([0, *widths])
    pads = [((0, rows - len(k.starts)), (offsets[i], offsets[-1] - offsets[i + 1])) for i, k in enumerate(knobs)]
    starts = jnp.stack([jnp.pad(knob.starts, pad) for knob, pad in zip(knobs, pads)])
    counts, freedom = (np.array([len(knob.starts) for knob in knobs]), np.array([knob.freedom for knob in knobs]))
    return starts, counts, owner == np.arange(len(knobs))[:, None], np.eye(len(knobs), dtype=bool), freedom


def _optimise(problem: Problem, max_steps: int) -> tuple[Point, Tensor, Tensor]:
    """Take up the knobs one by one. Each stage tries the new knob's starts, then moves all that are in use."""
    count, stages = problem.readings.count, _stages(problem)

    def stage(carry: tuple[Point, Tensor, Tensor], inputs: tuple[Tensor, ...]) -> tuple[Any, None]:
        (point, converged, steps), (starts, tried, slots, which, freedom) = carry, inputs
        candidates = jnp.where(slots, starts, point.numbers[1:])
        candidates = jnp.concatenate([point.numbers[None, 1:], candidates])

        def evaluate(row: Tensor, found: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            score, log_lam = _searched(problem, candidates[row], point.moved | (which & (row > 0)))
            return found[0].at[row].set(score), found[1].at[row].set(log_lam)

        scores, log_lams = jax.lax.fori_loop(0, tried + 1, evaluate, (jnp.full(len(candidates), jnp.inf),) * 2)
        best = 1 + jnp.argmin(scores[1:])
        start = jnp.concatenate([log_lams[best, None], candidates[best]])
        trial = Point(start, start, point.moved | which)
        numbers, loss, taken, settled = minimise(lambda at: _loss(at, problem, trial), start, max_steps)
        # Schwarz's rule: noise alone seldom gains this much.
        gains = count * (scores[0] - loss) > freedom * jnp.log(count) + 1e-6 * count
        point = _either(gains, trial._replace(numbers=numbers), point)
        return (point, jnp.where(gains, settled, converged), steps + taken), None

    zero = jnp.zeros(1 + stages[0].shape[2])
    first = (Point(zero, zero, np.zeros(len(stages[0]), bool)), np.True_, 0)
    return jax.lax.scan(stage, first, stages)[0]


def _gradient(numbers: Tensor, inputs: tuple[Problem, Point]) -> Tensor:
    return jax.grad(_loss)(numbers, *inputs)


def _divide(numbers: Tensor, inputs: tuple[Problem, Point], change: Tensor) -> Tensor:
    hessian = jax.jacfwd(_gradient)(numbers, inputs)
    return jnp.linalg.solve(hessian + 1e-10 * np.eye(len(numbers)), change)


@kernel
def _tuned_penalty(problem: Problem, max_steps: int) -> tuple[Any, ...]:
    """The tuned penalty, the given one in the same form, whether any knob moved, and a report."""
    point, converged, steps = _optimise(frozen(problem), max_steps)
    numbers = implicit_root(_gradient, _divide, point.numbers, (problem, point))
    tuned, given = (problem.penalty_at(numbers[1:], moved) for moved in (point.moved, np.zeros(len(point.moved), bool)))
    return tuned, given, point.moved.any(), converged, steps


def _checked_names(fixed: str | Sequence[str], penalty: Penalty) -> tuple[str, ...]:
    names, known = ((fixed,) if isinstance(fixed, str) else tuple(fixed), [f.name for f in dataclasses.fields(penalty)])
    for name in names:
        if name not in known:
            raise ValueError(f"fixed names {name!r}, but {type(penalty).__name__} has only {known}")
    return names


def _problem(plain: Fit, values: Tensor, criterion: Criterion, fixed: str | Sequence[str]) -> Problem:
    smoother, space = plain._smoother, plain.space
    topology, plan = space.geometry._topology, smoother._plan
    return Problem(
        space._basis(),
        quadrature_for(space, smoother.boundary),
        plain._system.readings,
        values,
        smoother.penalty,
        criterion,
        Extent(np.asarray(topology.size), topology.axes),
        _checked_names(fixed, smoother.penalty),
        plan,
        plan if plan.band is not None else plan_for(space._layout, "cholesky", None),
    )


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
    max_steps: int = 100,
    **options: Any,
) -> Fit:
    """As `fit`, but also choose the penalty's parameters, with L-BFGS on autodiff gradients.

    For `ThinPlate` these are the curvature length, and then a stretch with its direction. Each stays as it
    was given unless moving it gains more than chance would. The result's `penalty` holds what was chosen,
    and its `tuning` says whether that converged.

    A `criterion` that is given is what gets minimised. With none, `GCV(gamma=1.8)` chooses the parameters and λ,
    because plain GCV undersmooths between rows of points; plain GCV then scores the result. Either way, if nothing
    moves, or the result scores worse than `fit`, that fit is returned.

    Args:
        where: As for `fit`, and so are `points`, `values`, `penalty`, `criterion`, `weights` and `covariates`.
        fixed: The names of the penalty's parameters to hold, such as ("direction",).
        max_steps: The most steps of L-BFGS for each group of parameters.
        **options: As for `fit`.
    """
    values, weights = usable_rows(where, points, values, weights)
    options |= {"criterion": criterion, "weights": weights, "covariates": covariates}
    smoother = Smoother(where, points, penalty=penalty, **options)
    plain = smoother.fit(values)
    problem = _problem(plain, values, GCV(ROW_GAMMA) if criterion is None else criterion, fixed)
    if not jax.eval_shape(lambda: [knob.starts for knob in problem.knobs]):
        return Fit(plain._smoother, plain._numbers, plain.outliers, Tuning(jnp.array(True), jnp.array(0), plain.score))
    tuned, given, moved, converged, steps = _tuned_penalty(problem, max_steps)
    candidate = plain._smoother._with_penalty(tuned)
    arguments = (candidate._status, values)
    numbers = estimate(candidate._system, smoother.criterion, *arguments, None)
    if criterion is None:
        lam = estimate(candidate._system, GCV(ROW_GAMMA), *arguments, None).lam
        steadier = estimate(candidate._system, smoother.criterion, *arguments, lam)
        numbers = _either(steadier.score <= plain.score, steadier, numbers)
    keep = moved & (numbers.score <= plain.score)
    chosen, numbers = _either(keep, (tuned, numbers), (given, plain._numbers))
    if is_traced(keep) or not keep:
        candidate = plain._smoother._with_penalty(chosen)
    converged |= ~keep
    if not is_traced(converged) and not converged:
        warnings.warn(Status.NOT_CONVERGED.advice, stacklevel=2)
    numbers = numbers._replace(status=jnp.where(converged, numbers.status, Status.NOT_CONVERGED))
    return Fit(candidate, numbers, plain.outliers, Tuning(converged, steps, plain.score))
