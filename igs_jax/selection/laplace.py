"""Fit a family, with its λ, any negative binomial θ and any terms' weights chosen by a criterion.

`REML` becomes Laplace's approximation to the restricted likelihood.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Number, Scalar, safe_sqrt, select, stop_gradient
from ..model.criteria import REML, Criterion
from ..model.dispersion import gamma_correction, scale_of
from ..model.families import Family, Gamma, NegativeBinomial
from ..model.pirls import (
    ROUGH_TOLERANCE,
    DevianceTrial,
    PenalisedGLM,
    PosteriorMode,
    find_mode,
)
from ..model.status import Status, first_fault
from ..model.system import LogRange, System
from ..model.terms import TERM_LOG_STD, WeightLayout
from ..runtime import loops
from ..runtime.compiling import compiled
from ..runtime.implicit import implicit_minimum
from ..runtime.sharding import replicated
from .lbfgs import Minimum, Vector, lbfgs
from .search import TOP_MARGIN, edf_barrier, range_barrier, score_of
from .solution import Solution, unless_failed

STRIDE = 2.0  # in log λ, on the way down from the smoothest fit
CLEARLY_WORSE = 15.0  # A loss that has risen by this much has passed its minimum.
FLAT_CURVATURE = 0.1  # With less, the rough losses do not show where the minimum lies.
USUAL_CURVATURE = 10.0  # It is about half the edf.
BELOW_REML = 3.0  # in log λ: how far a criterion that would collapse may go
LAST_GAIN = 1e-12  # The step that expects no more is taken unseen, and leaves 1e-9 in log λ.
STUDY_GAIN = 1e-3  # This leaves about 1e-3, where log λ varies between repetitions by 0.1 or more.
MODE_TOLERANCE = 1e-7  # times that gain, so that the mode's error does not hide it
CONVERGED_GAIN = 1e-3  # With no more than this left to gain, only rounding has stopped the search.
MAX_EVALUATIONS = 60
MEMORY = 4  # of L-BFGS, for one or two numbers. Each pair adds two turns to a loop.
THETA_PRECISION = 1e-4  # A faint pull on log θ, for counts that vary no more than Poisson's.
# At a mode the last step is about 1e-6. On the way to infinity every step is about 1.
DIVERGING_STEP = 0.1
CERTAIN_LOGIT = 15.0  # A logit beyond this is a probability within 3e-7 of 0 or 1.


class _LaplaceProblem(NamedTuple):
    """The search over log λ, any θ's unconstrained number, and the logs of any terms' weights."""

    glm: PenalisedGLM
    criterion: Criterion
    lam: Scalar | None
    bounds: LogRange
    start: PosteriorMode
    gain: Float[AnyArray, ""]  # at which to stop
    terms: WeightLayout | None  # if their weights are to be found

    @property
    def estimates_theta(self) -> bool:
        family = self.glm.family
        return isinstance(family, NegativeBinomial) and family.theta is None

    def numbers(self, log_lam: Scalar | float) -> Vector:
        """The numbers to search from: this log λ, θ at 1, and the system's own weights."""
        numbers = jnp.zeros(1 + self.estimates_theta).at[0].set(log_lam)
        if self.terms is None:
            return numbers
        weights = self.terms.from_columns(jnp.asarray(self.glm.system.penalty.term_weights))
        return jnp.append(numbers, jnp.log(stop_gradient(weights)))

    def prior(self, numbers: Vector) -> Scalar:
        """−2 times the log of the faint priors, which give θ and each weight a finite optimum."""
        of_theta, of_terms = jnp.split(numbers[1:], [int(self.estimates_theta)])
        return THETA_PRECISION * (of_theta**2).sum() + ((of_terms / TERM_LOG_STD) ** 2).sum()

    def at(self, numbers: Vector) -> tuple[PenalisedGLM, Scalar]:
        glm = self.glm
        if self.estimates_theta:
            glm = glm._replace(family=NegativeBinomial.from_free(numbers[1]))
        if self.terms is not None:
            weights = jnp.exp(numbers[1 + self.estimates_theta :])
            by_column = weights[np.array(self.terms.weight_of_column)]
            glm = glm._replace(system=glm.system.with_term_weights(by_column))
        return glm, jnp.exp(numbers[0]) if self.lam is None else self.lam


def log_score(glm: PenalisedGLM, trial: DevianceTrial, criterion: Criterion) -> Scalar:
    """The log of the criterion's score. For REML that is Laplace's approximation."""
    family = glm.family
    if isinstance(criterion, REML) and type(family) is Gamma:
        free = trial.count - trial.nullity
        correction = gamma_correction(trial.rss + trial.roughness, trial.count, free)
        return jnp.log(criterion.score(trial)) + correction / free
    if not isinstance(criterion, REML) or family.scale is None:
        return jnp.log(criterion.score(trial))
    loss = (trial.rss + trial.roughness) / family.scale + trial.log_ratio
    if isinstance(family, NegativeBinomial):
        saturated = family.saturated_log_likelihood(jnp.asarray(glm.values))
        loss -= 2 * glm.weights @ saturated
    return loss / trial.count


def _evaluate(
    numbers: Vector, search: _LaplaceProblem, tolerance: Number = 0.0, is_rough: bool = False
) -> tuple[Scalar, PosteriorMode]:
    glm, lam = search.at(numbers)
    mode = find_mode(glm, lam, search.start, tolerance)
    trial = DevianceTrial(glm, lam, mode)
    if is_rough and glm.is_canonical:  # The weights of one step earlier spare a factorisation.
        trial.joint_logdet = mode.last_logdet
    loss = trial.count * log_score(glm, trial, search.criterion)
    if not isinstance(search.criterion, REML):
        loss += trial.count * edf_barrier(score_of(trial, search.criterion))
    return loss + range_barrier(numbers[0], search.bounds) + search.prior(numbers), mode


def _loss(numbers: Vector, search: _LaplaceProblem) -> Scalar:
    return _evaluate(numbers, search)[0]


class _Evaluation(NamedTuple):
    """The loss at one log λ and any log θ, with the posterior mode there."""

    numbers: Vector
    loss: Scalar
    mode: PosteriorMode


class _CoarseSearch(NamedTuple):
    """The state of the search that steps through log λ to bracket the minimum."""

    last: _Evaluation
    best: _Evaluation
    loss_above: Scalar  # a stride from the best, and infinite if there was no visit
    loss_below: Scalar


class _LaplaceStart(NamedTuple):
    numbers: Vector
    curvature: Scalar  # of the loss in log λ, roughly
    mode: PosteriorMode


class Guess(NamedTuple):
    """A λ that tuning has found on the working model, which spares REML its coarse search."""

    lambda_ratio: Scalar  # over `lambda_scale`
    gain: Float[AnyArray, ""] = np.array(LAST_GAIN)  # at which the search may stop


def _coarse_search(search: _LaplaceProblem) -> _LaplaceStart:
    return loops.members_in_turn(_stride_down, stop_gradient(search))


def _stride_down(search: _LaplaceProblem) -> _LaplaceStart:
    """Lower λ in strides, each from the last one's mode, and lay a parabola through the best."""

    def visit(state: _CoarseSearch) -> _CoarseSearch:
        last = state.last
        numbers = last.numbers.at[0].add(-STRIDE)
        onward = search._replace(start=last.mode)
        found = _Evaluation(numbers, *_evaluate(numbers, onward, ROUGH_TOLERANCE, is_rough=True))
        below = jnp.where(jnp.isinf(state.loss_below), found.loss, state.loss_below)
        return select(
            found.loss < state.best.loss,
            _CoarseSearch(found, found, last.loss, unknown),
            state._replace(last=found, loss_below=below),
        )

    def unfinished(state: _CoarseSearch) -> Bool[Array, ""]:
        has_passed = state.last.loss > state.best.loss + CLEARLY_WORSE
        return (state.last.numbers[0] > search.bounds.low) & ~has_passed

    unknown = jnp.array(jnp.inf)
    first = _Evaluation(search.numbers(search.bounds.high), unknown, search.start)
    _, best, above, below = loops.while_loop(
        unfinished, visit, _CoarseSearch(first, first, unknown, unknown)
    )
    slope = (above - below) / (2 * STRIDE)
    curvature = (above - 2 * best.loss + below) / STRIDE**2
    usable = jnp.isfinite(curvature) & (curvature > FLAT_CURVATURE)
    return _LaplaceStart(
        numbers=best.numbers.at[0].add(jnp.where(usable, -slope / curvature, 0.0)),
        curvature=jnp.where(usable, curvature, 1.0),
        mode=best.mode,
    )


def diverges(glm: PenalisedGLM, mode: PosteriorMode) -> Bool[Array, ""]:
    return glm.at_limit.any() & (mode.last_change > DIVERGING_STEP)


def _fine_search(search: _LaplaceProblem, start: _LaplaceStart) -> Minimum:
    """Minimise by L-BFGS, on a loss that is scaled so that the first step is Newton's."""

    def scaled_loss(numbers: Vector, mode: PosteriorMode) -> tuple[Scalar, PosteriorMode]:
        loss, mode = _evaluate(numbers, search._replace(start=mode), MODE_TOLERANCE * search.gain)
        # Followed from step to step, such a mode would end where rounding hides that it moves.
        return jnp.where(diverges(search.glm, mode), jnp.inf, loss / start.curvature), mode

    tolerance = jnp.asarray(search.gain) / start.curvature
    found = lbfgs(
        scaled_loss,
        start.numbers,
        tolerance,
        MAX_EVALUATIONS * (1 if search.terms is None else 2),
        patience=1,
        warm_start=start.mode,
        memory=max(MEMORY, 2 * len(start.numbers)),
    )
    return found._replace(
        point=found.point + jnp.where(found.remaining < tolerance, found.step, 0.0),
        converged=found.remaining * start.curvature < CONVERGED_GAIN + search.gain,
    )


class FamilyChoice(NamedTuple):
    """The λ and the family that the search chose, and how it ended."""

    lam: Scalar
    glm: PenalisedGLM  # with the θ and the terms' weights that were estimated
    mode: PosteriorMode
    is_low: Bool[Array, ""]  # λ ended at its lower bound.
    is_high: Bool[Array, ""]
    fell_back: Bool[Array, ""]  # REML chose in the criterion's place.


def _choice_at(
    search: _LaplaceProblem, numbers: Vector, converged: Bool[Array, ""]
) -> FamilyChoice:
    glm, lam = search.at(numbers)
    mode = find_mode(glm, lam, search.start)
    return FamilyChoice(
        lam=lam,
        glm=glm,
        mode=mode._replace(converged=mode.converged & converged),
        is_low=(search.lam is None) & (numbers[0] < search.bounds.low + 1),
        is_high=(search.lam is None) & (numbers[0] > search.bounds.high - 3),
        fell_back=jnp.array(False),
    )


def _optimise(search: _LaplaceProblem, start: _LaplaceStart) -> FamilyChoice:
    found = loops.members_in_turn(lambda both: _fine_search(*both), stop_gradient((search, start)))
    search = search._replace(start=found.warm_start)
    return _choice_at(search, implicit_minimum(_loss, found.point, search), found.converged)


def _with_reml_fallback(search: _LaplaceProblem) -> FamilyChoice:
    """Choose λ by another criterion than REML, unless that criterion collapses.

    Zeros that are matched exactly add nothing to the deviance, and nothing to the edf.

    So with a rich basis, a criterion such as GCV falls to 0 with λ. Where it collapses so, take its
    minimum near REML's λ, or else REML's λ itself.
    """
    glm = search.glm
    start = _coarse_search(search)
    information = glm.family.information(glm.field(start.mode.unknowns))
    collapsed = (glm.at_limit & (information < np.exp(-CERTAIN_LOGIT))).any()

    reml = search._replace(criterion=REML())
    reml_start = _coarse_search(reml)
    fallback = _optimise(reml, reml_start)._replace(fell_back=jnp.array(True))

    low, high = search.bounds
    low = jnp.where(collapsed, jnp.maximum(low, reml_start.numbers[0] - BELOW_REML), low)
    own = _optimise(
        search._replace(bounds=LogRange(low, high)), select(collapsed, reml_start, start)
    )
    return select(collapsed & own.is_low, fallback, own)


def _laplace_problem(
    glm: PenalisedGLM,
    criterion: Criterion,
    lam: Scalar | None,
    gain: Float[AnyArray, ""],
    terms: WeightLayout | None,
) -> _LaplaceProblem:
    start = stop_gradient(PosteriorMode.constant(glm))
    search = _LaplaceProblem(glm, criterion, lam, glm.system.log_range, start, gain, terms)
    # The system's range of λ is for weights with a mean of 1.
    first, _ = search.at(search.numbers(0.0))
    used = glm.weights > 0
    shift = jnp.log(first.information(first.field(start.unknowns)).sum() / used.sum())
    low, high = search.bounds
    return search._replace(bounds=stop_gradient(LogRange(low + shift, high + shift - TOP_MARGIN)))


def choose(
    glm: PenalisedGLM,
    criterion: Criterion,
    lam: Scalar | None,
    guess: Guess | None,
    gain: Float[AnyArray, ""],
    terms: WeightLayout | None,
) -> FamilyChoice:
    """Choose λ, unless it is given, any θ that is to be estimated, and the weights of any `terms`.

    The search stops where it expects less than `gain`, or a guess's own, in its loss.
    """
    search = _laplace_problem(glm, criterion, lam, gain if guess is None else guess.gain, terms)
    if lam is None and isinstance(criterion, REML) and guess is not None:
        low, high = search.bounds
        log_lam = (
            jnp.log(guess.lambda_ratio * glm.system.lambda_scale) + low - glm.system.log_range.low
        )
        numbers = search.numbers(stop_gradient(jnp.clip(log_lam, low, high - 1)))
        return _optimise(search, _LaplaceStart(numbers, jnp.array(USUAL_CURVATURE), search.start))
    if lam is None and isinstance(criterion, REML):
        return _optimise(search, _coarse_search(search))
    if lam is None:
        return _with_reml_fallback(search)
    middle = search.numbers((search.bounds.low + search.bounds.high) / 2)
    if search.estimates_theta:
        return _optimise(search, _LaplaceStart(middle, jnp.ones(()), search.start))
    return _choice_at(search, middle, converged=jnp.array(True))


class FamilyFit(NamedTuple):
    """A family's solution, with the working model and the residuals at its mode."""

    system: System  # with Fisher's weights
    solution: Solution
    family: Family  # with what was estimated
    working_values: Float[Array, " rows"]  # less the offset
    working_residuals: Float[Array, " rows"]
    deviance_residuals: Float[Array, " rows"]


def _status(
    fault: Int[AnyArray, ""], glm: PenalisedGLM, trial: DevianceTrial, choice: FamilyChoice
) -> Int[AnyArray, ""]:
    values = jnp.asarray(glm.values)
    family = glm.family
    at_limit = glm.at_limit
    misplaced = jnp.mean(jnp.abs(values - family.mean(trial.field)) > 0.5)
    faults = {
        Status.BAD_VALUES: ~jnp.isfinite(values + glm.offset).all(),
        Status.OUT_OF_RANGE: ~jnp.all(family.allows(values)),
        Status.ALL_ZERO: at_limit.all() & (values.min() == values.max()),
        Status.SEPARATED: diverges(glm, choice.mode),
        Status.SINGULAR: ~jnp.isfinite(trial.edf + trial.rss),
        Status.NOT_CONVERGED: ~choice.mode.converged,
        Status.NEARLY_SEPARATED: at_limit.all()
        & (misplaced < 0.01)
        & (trial.field.max() > CERTAIN_LOGIT),
        Status.NO_MINIMUM: choice.fell_back,
        Status.LAMBDA_LOW: choice.is_low,
        Status.LAMBDA_HIGH: choice.is_high,
    }
    return first_fault(fault, faults)


def _results(
    glm: PenalisedGLM, trial: DevianceTrial, criterion: Criterion, status: Int[AnyArray, ""]
) -> FamilyFit:
    system = glm.system
    points = system.points
    family = glm.family
    values = jnp.asarray(glm.values)
    used = points.weights > 0
    information = trial.system.points.weights
    working = glm.score(trial.field) / jnp.where(used, information, 1.0)
    affine = glm.system.affine
    unknowns = trial.solution if affine is None else trial.solution + affine.origin
    field, beta = jnp.split(unknowns, [system.dim])
    predictor = glm.linear_predictor(trial.solution)
    mean = jnp.where(points.design.lies_on(system.live), family.mean(predictor), jnp.nan)
    solution = Solution(
        lam=trial.lam,
        edf=trial.edf,
        sigma2=scale_of(family, information, working, trial.count, trial.edf),
        score=jnp.exp(log_score(glm, trial, criterion)),
        coefficients=field - points.centre @ beta,
        beta=beta,
        fitted=mean,
        residuals=jnp.zeros(0),
        copies=jnp.zeros((), jnp.int32),
        status=jnp.asarray(status, jnp.int32),
    )
    sizes = safe_sqrt(glm.weights * family.deviance(values, trial.field))
    return FamilyFit(
        system=trial.system,
        solution=unless_failed(status, solution),
        family=family,
        working_values=trial.field - glm.offset + working,
        working_residuals=unless_failed(status, working),
        deviance_residuals=unless_failed(
            status, jnp.where(used, jnp.sign(working) * sizes, jnp.nan)
        ),
    )


def _solve_family(
    glm: PenalisedGLM,
    criterion: Criterion,
    lam: Scalar | None,
    fault: Int[AnyArray, ""],
    guess: Guess | None,
    gain: Float[AnyArray, ""],
    terms: WeightLayout | None,
) -> FamilyFit:
    if lam is not None:
        fault = first_fault(fault, {Status.BAD_VALUES: ~((lam > 0) & (lam < np.inf))})
    used = glm.system.points.weights > 0
    # Rows that are not in use may hold anything, so they copy one that is.
    columns = (glm.values, glm.offset, glm.trials)
    safe = (jnp.where(used, each, stop_gradient(each[jnp.argmax(used)])) for each in columns)
    glm = PenalisedGLM(glm.system, glm.family, *safe)
    # A free constant goes into the offset, since a large one would cost the penalty its digits.
    constant = stop_gradient(PosteriorMode.constant(glm).unknowns)[: glm.system.dim]
    constant = jnp.where(jnp.isfinite(constant), constant, 0.0)
    level = constant[jnp.argmax(glm.system.live)]
    glm = glm._replace(offset=glm.offset + level)
    choice = choose(glm, criterion, lam, guess, gain, terms)
    glm = choice.glm
    trial = DevianceTrial(glm, choice.lam, choice.mode)
    found = _results(glm, trial, criterion, _status(fault, glm, trial, choice))
    solution = found.solution._replace(coefficients=found.solution.coefficients + constant)
    found = found._replace(solution=solution, working_values=found.working_values + level)
    return replicated(found, glm.system.points.design.mesh)


solve_family = compiled(_solve_family, keep=6, optimise=True)
