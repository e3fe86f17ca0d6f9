"""The likelihoods: normal noise, normal noise with outliers, and a family's."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import (
    AnyArray,
    Scalar,
    as_floats,
    first_index,
    host_namespace,
    known_value,
    safe_sqrt,
    select,
    unless_traced,
)
from .._errors import RowError
from .._refusals import refuse
from ..model import quantiles
from ..model.criteria import REML
from ..model.data import checked_for_family
from ..model.families import (
    Binomial,
    Family,
    Gaussian,
    NegativeBinomial,
    Poisson,
    Quantile,
    trials_of,
)
from ..model.observations import Readings
from ..model.pirls import PenalisedGLM, starting_model
from ..model.problem import ALL_FIELDS, Problem
from ..model.status import check_status
from ..penalties.base import Penalty
from ..posterior.densities import (
    FamilyRows,
    NewReadings,
    family_log_density,
    laplace_log_likelihood,
    normal_log_density,
    normal_log_likelihood,
    normal_scores,
)
from ..posterior.fitted import Fit, Response, Tuning
from ..posterior.influence import studentised
from ..runtime.compiling import compiled, running_seldom
from ..runtime.padding import by_rows, pad_rows, trim_rows
from ..selection.laplace import LAST_GAIN, STUDY_GAIN, Guess, solve_family
from ..selection.search import reml_lambda
from ..selection.solution import Solution
from ..tuning.loss import penalty_and_ratio
from ..tuning.minimising import Control, Optimum
from ..tuning.rounds import WorkingData, WorkingModel, learn, with_tuning
from ..tuning.stages import ROUGH_TOLERANCE, WarmStart
from .outliers import ALL_PASSES, CONFIRMATION, SCREENING, find_outliers

Values = Float[AnyArray, " N"]


class Likelihood(eqx.Module, WorkingModel):
    """The distribution of the readings about the field. The defaults here are for normal noise."""

    is_normal: ClassVar[bool] = True  # so that no iteration changes the weights
    is_robust: ClassVar[bool] = False
    shares_factorisation: ClassVar[bool] = False  # between sets of values

    @abc.abstractmethod
    def solve(self, problem: Problem, values: Values, lam: AnyArray | None) -> Fit:
        """The fit at `lam`, or if that is None, at the λ that the criterion chooses."""

    def fit(self, problem: Problem, values: Values, lam: AnyArray | None) -> Fit:
        """Solve as `solve` does. First learn the terms' weights, if the penalty holds none."""
        if problem.lacks_term_weights:
            refuse(problem.settings.is_single and "float32", "terms that were not tuned")
            settings = dataclasses.replace(problem.settings, by_likelihood=True, fixed=ALL_FIELDS)
            with running_seldom():
                _, optima = learn(
                    self, dataclasses.replace(problem, settings=settings), values, Control()
                )
            problem = problem.with_penalty(optima[-1].penalty)
        return self.solve(problem, values, lam)

    @property
    def family(self) -> Family:
        return Gaussian()

    @property
    def is_additive(self) -> bool:
        """Whether a reading is the field plus noise, so that the field's integrals are loads."""
        return True

    def under(self, problem: Problem, penalty: Penalty) -> Problem:
        """The problem under a penalty that tuning has found."""
        return problem.with_penalty(penalty)

    def refuse(self, option: str | bool | None) -> None:
        """Raise an error if the option does not go with this likelihood."""

    def reml_lambda(self, problem: Problem, values: Values) -> AnyArray | None:
        """REML's λ under a tuned penalty, or None if `solve` finds that by itself."""
        return reml_lambda(problem.system, problem.padded(problem.readings(values)))

    def working_response(self, fit: Fit, values: Values) -> tuple[Values, Values]:
        """The working response and weights at a fit. A reading of no weight is a gap."""
        return values, fit._problem.data.weights

    def values(self, fit: Fit) -> Values:
        """The readings as they were given."""
        return fit.fitted + fit.residuals

    def working_residuals(self, fit: Fit) -> Values:
        return fit.residuals

    def deviance_residuals(self, fit: Fit) -> Float[Array, " N"]:
        weights = fit._problem.weights
        return jnp.where(weights > 0, safe_sqrt(weights) * fit.residuals, jnp.nan)

    def quantile_residuals(self, fit: Fit, key: Array) -> Float[Array, " N"]:
        return fit.standardized_residuals()

    def log_likelihood(self, fit: Fit) -> Scalar:
        problem = fit._problem
        readings = fit._readings._replace(values=as_floats(fit._readings.values, "values"))
        return normal_log_likelihood(problem.system, problem.padded(readings), fit._solution.lam)

    def log_density(self, fit: Fit, new: NewReadings) -> Float[Array, " M"]:
        if new.trials is not None:
            raise ValueError("trials needs the family Binomial")
        return by_rows(normal_log_density, new, None if fit._knows_scale else fit._posterior.dof)


class Normal(Likelihood):
    """Independent normal noise, whose working data are the values themselves."""

    shares_factorisation = True

    def solve(self, problem: Problem, values: Values, lam: AnyArray | None) -> Fit:
        readings = problem.readings(values)
        return Fit(problem, readings, problem.solve(readings, lam))

    def working_data(
        self, problem: Problem, values: AnyArray, last: WorkingData | None, optima: list[Optimum]
    ) -> WorkingData:
        return WorkingData(problem, problem.readings(values))

    def conclude(
        self, problem: Problem, values: AnyArray, last: WorkingData, optima: list[Optimum]
    ) -> Fit:
        return _tuned_fit(last, optima[-1])


class Robust(Likelihood):
    """Normal noise, but for a few outliers, which are found and left out."""

    is_robust = True
    activity = "Looking for outliers"

    def solve(self, problem: Problem, values: Values, lam: AnyArray | None) -> Fit:
        readings = problem.readings(values)
        outliers = find_outliers(problem, readings, lam, np.zeros(len(values), bool), ALL_PASSES)
        problem = problem.without(outliers)
        return Fit(problem, readings, problem.solve(readings, lam), outliers=outliers)

    def rounds(self, problem: Problem, values: AnyArray) -> int:
        """The first round takes all readings. Outliers are then screened, and confirmed twice."""
        return 4

    def working_data(
        self, problem: Problem, values: AnyArray, last: WorkingData | None, optima: list[Optimum]
    ) -> WorkingData:
        """The readings without those that are outliers under the last round's penalty."""
        if last is None:
            return WorkingData(problem, problem.readings(values))
        fit = _tuned_fit(last, optima[-1])
        before = _left_out(problem, last.problem)
        everything = fit._problem.with_weights(problem.data.weights)
        passes = SCREENING if len(optima) == 1 else CONFIRMATION
        outliers = find_outliers(everything, fit._readings, fit.lam, before, passes)
        if (found := known_value(outliers)) is not None and np.array_equal(found, before):
            return last
        return WorkingData(problem.without(outliers), last.readings)

    def conclude(
        self, problem: Problem, values: AnyArray, last: WorkingData, optima: list[Optimum]
    ) -> Fit:
        outliers = jax.device_put(_left_out(problem, last.problem))
        return _tuned_fit(last, optima[-1])._replace(outliers=outliers)


class FromFamily(Likelihood):
    """A family's likelihood, which PIRLS maximises. A fit holds its last step's working model."""

    _family: Family
    is_normal = False
    activity = "Refitting, for new working weights"

    @property
    def family(self) -> Family:
        return self._family

    @property
    def _per_row(self) -> Family:
        """The family of a single trial. The number of trials goes into the weights."""
        return Binomial() if type(self.family) is Binomial else self.family

    @property
    def is_additive(self) -> bool:
        return isinstance(self.family, Quantile)

    def refuse(self, option: str | bool | None) -> None:
        refuse("family", option, names={"family": f"the family {type(self.family).__name__}"})

    def fit(self, problem: Problem, values: Values, lam: AnyArray | None) -> Fit:
        return self.solve(problem, values, lam)

    def under(self, problem: Problem, penalty: Penalty) -> Problem:
        """The working model only gives the terms' weights a start. `solve` finds them anew."""
        return problem.with_penalty(penalty).with_term_weights(None)

    def solve(
        self, problem: Problem, values: Values, lam: AnyArray | None, guess: Guess | None = None
    ) -> Fit:
        """Any terms' weights that the penalty lacks come from Laplace's REML, along with its λ."""
        settings = problem.settings
        if problem.lacks_term_weights and not (
            lam is None and isinstance(settings.criterion, REML)
        ):
            by_reml = dataclasses.replace(settings, criterion=REML())
            pilot = self.solve(dataclasses.replace(problem, settings=by_reml), values, None, guess)
            problem = problem.with_term_weights(pilot.penalty._term_weights)
        terms = problem.data.term_layout if problem.lacks_term_weights else None
        family = self.family
        count = len(values)
        _check_lambda(lam, type(family).__name__)
        usable, fault = checked_for_family(family, values, problem.data)
        trials = trials_of(family, count)
        per_row = self._per_row
        if isinstance(family, Quantile):
            per_row = _calibrated_quantile(problem, family, usable)
            # With a known scale, weights count readings. So they must sum to the effective number.
            weights = problem.system.points.weights
            trials = trials * quantiles.effective_count(weights) / weights.sum()
        offset = problem.data.offset_or_zeros
        columns = pad_rows((usable, offset, trials), problem.settings.length_for(count))
        glm = PenalisedGLM(problem.system, per_row, *columns)
        gain = np.array(STUDY_GAIN if problem.settings.is_in_study else LAST_GAIN)
        found = solve_family(glm, problem.settings.criterion, lam, fault, guess, gain, terms)
        by_row = (found.working_values, found.working_residuals, found.deviance_residuals)
        fitted, working_values, *residuals = trim_rows((found.solution.fitted, *by_row), count)
        estimated = family if isinstance(family, Binomial) else found.family
        if isinstance(estimated, quantiles.LocalQuantile):
            estimated = estimated.reported()
        xp = host_namespace(values, fitted)
        raw = xp.asarray(values) - xp.asarray(fitted)
        settings = dataclasses.replace(problem.settings, likelihood=FromFamily(estimated))
        if terms is not None:
            by_column = found.system.penalty.term_weights
            assert by_column is not None
            weights = terms.by_name(terms.from_columns(by_column))
            penalty = settings.penalty._with_term_weights(weights)
            settings = dataclasses.replace(settings, penalty=penalty)
        return Fit(
            problem=dataclasses.replace(problem, settings=settings, system=found.system),
            readings=Readings(working_values, None),
            solution=found.solution._replace(fitted=fitted, residuals=jax.device_put(raw)),
            response=Response(values, *residuals),
        )

    def reml_lambda(self, problem: Problem, values: Values) -> None:
        return None

    def working_response(self, fit: Fit, values: Values) -> tuple[Values, Values]:
        offset = fit._problem.data.offset
        return fit._readings.values + (0 if offset is None else offset), fit._problem.weights

    def values(self, fit: Fit) -> Values:
        return cast(Response, fit._response).values

    def working_residuals(self, fit: Fit) -> Values:
        return cast(Response, fit._response).working_residuals

    def deviance_residuals(self, fit: Fit) -> Float[Array, " N"]:
        return jnp.asarray(cast(Response, fit._response).deviance_residuals)

    def quantile_residuals(self, fit: Fit, key: Array) -> Float[Array, " N"]:
        family = self.family
        if type(family).cdf is Family.cdf:
            return fit.standardized_residuals()
        scale, weights = self._scale(fit), fit._problem.weights
        scores = normal_scores(family, self.values(fit), fit.fitted, weights, scale, key)
        return studentised(scores, fit.leverages(), fit.sigma2 / scale)

    def log_likelihood(self, fit: Fit) -> Scalar:
        problem, count = fit._problem, len(fit.fitted)
        rows = FamilyRows(
            values=self.values(fit),
            working_values=fit._readings.values,
            working_residuals=self.working_residuals(fit),
            offset=problem.data.offset_or_zeros,
            trials=trials_of(self.family, count),
        )
        rows = pad_rows(rows, len(problem.system.points.weights))
        return laplace_log_likelihood(
            problem.system, self._per_row, rows, fit.lam, self._scale(fit)
        )

    def log_density(self, fit: Fit, new: NewReadings) -> Float[Array, " M"]:
        family = self.family
        if new.trials is not None and type(family) is not Binomial:
            raise ValueError("trials needs the family Binomial")
        _check_trials(new.trials)
        if new.trials is None and type(family) is Binomial:
            known = known_value(family.trials)
            if family.trials.ndim and (known is None or np.ptp(known)):
                raise ValueError("the fit's trials differ, so log_density needs the new readings'")
            family = Binomial(family.trials.ravel()[0])
        new = new._replace(noise_variance=self._scale(fit) + 0 * new.noise_variance)
        return by_rows(family_log_density, new, family)

    def _scale(self, fit: Fit) -> Scalar:
        """The scale of the family's density. An overdispersed fit's `sigma2` is larger."""
        return fit.sigma2 if self.family.scale is None else jnp.asarray(self.family.scale, float)

    def rounds(self, problem: Problem, values: AnyArray) -> int:
        """Run performance iterations: tune on PIRLS's working model, refit and tune again."""
        return 3 if problem.settings.learns_fields else 2

    def control(self, control: Control, problem: Problem, optima: list[Optimum]) -> Control:
        """An adaptive plate learns its constants first, then all roughly, and then all exactly.

        With a user's tolerance every round ends at its minimum, where its derivatives are right.
        """
        is_exact = control.tolerance is not None
        if not problem.settings.learns_fields or (is_exact and not optima):
            return control
        if not optima:
            return control._replace(stops_at_last_stage=True)
        start = WarmStart(optima[-1].penalty, optima[-1].lambda_ratio, len(optima) > 1)
        rough = max(control.least_gain, ROUGH_TOLERANCE)
        return control._replace(
            start=start, least_gain=control.least_gain if len(optima) > 1 else rough
        )

    def working_data(
        self, problem: Problem, values: AnyArray, last: WorkingData | None, optima: list[Optimum]
    ) -> WorkingData:
        if not problem.settings.learns_fields:
            fit = self.solve(
                self.under(problem, optima[-1].penalty) if optima else problem, values, None
            )
        elif optima:
            guess = Guess(optima[-1].lambda_ratio, np.array(ROUGH_TOLERANCE))
            fit = self.solve(self.under(problem, optima[-1].penalty), values, None, guess)
        else:  # A fit under the plain plate would be one more program to compile.
            return self._first_working_data(problem, values)
        check_status(fit.status)
        return WorkingData(self._working_problem(problem, fit._problem.weights), fit._readings)

    def _working_problem(self, problem: Problem, weights: AnyArray) -> Problem:
        """The problem with the working weights. Those of counts and proportions are precisions."""
        is_known = problem.settings.learns_fields and isinstance(self.family, Poisson | Binomial)
        settings = dataclasses.replace(problem.settings, knows_noise=is_known)
        return dataclasses.replace(problem, settings=settings).with_weights(weights)

    def _first_working_data(self, problem: Problem, values: Values) -> WorkingData:
        """The working model from which PIRLS would start. A quantile's is the normal one."""
        usable, _ = checked_for_family(self.family, values, problem.data)
        if self.is_additive:
            return WorkingData(problem, Readings(problem.readings(usable).values, None))
        offset = problem.data.offset_or_zeros
        weights = problem.weights * trials_of(self.family, len(values))
        family = self._per_row
        if isinstance(family, NegativeBinomial) and family.theta is None:
            family = NegativeBinomial(1.0)  # where the search for θ starts too
        response, weights = _starting_model(family, usable, offset, weights)
        return WorkingData(self._working_problem(problem, weights), Readings(response, None))

    def conclude(
        self, problem: Problem, values: AnyArray, last: WorkingData, optima: list[Optimum]
    ) -> Fit:
        def under(penalty: Penalty, guess: Guess) -> Fit:
            is_near = problem.settings.learns_fields
            return self.solve(
                self.under(problem, penalty), values, None, guess if is_near else None
            )

        first, optimum = optima[0], optima[-1]
        fit = under(optimum.penalty, Guess(optimum.lambda_ratio))
        if problem.settings.learns_fields:
            reference = under(first.penalty, Guess(first.lambda_ratio, np.array(ROUGH_TOLERANCE)))
        else:
            reference = self.solve(problem, values, None)
        steps = functools.reduce(jnp.add, [each.steps for each in optima])
        return with_tuning(fit, problem.settings, Tuning(optimum.converged, steps, reference.score))


def _left_out(whole: Problem, reduced: Problem) -> Bool[AnyArray, " N"]:
    return (whole.data.weights > 0) & (reduced.data.weights == 0)


def _tuned_fit(working: WorkingData, optimum: Optimum) -> Fit:
    """The fit of normal readings under the penalty that was learned from them."""
    problem, readings = working
    assert isinstance(readings, Readings)

    def at_own_lambda(penalty: Penalty, lambda_ratio: Scalar) -> tuple[Problem, Solution]:
        tuned = problem.with_penalty(penalty)
        return tuned, tuned.solve(readings, lambda_ratio * tuned.system.lambda_scale)

    if optimum.is_minimum and not problem.settings.by_likelihood:
        return _best_by_criterion(problem, readings, optimum)
    tuned, solution = at_own_lambda(optimum.penalty, optimum.lambda_ratio)
    if not problem.settings.learns_fields:
        reference = problem.solve(readings, None)
    elif optimum.before_last_stage is None:
        reference = solution
    else:
        _, reference = at_own_lambda(*penalty_and_ratio(optimum.loss, optimum.before_last_stage))
    tuning = Tuning(optimum.converged, optimum.steps, reference.score)
    return with_tuning(Fit(tuned, readings, solution), problem.settings, tuning)


def _best_by_criterion(problem: Problem, readings: Readings, optimum: Optimum) -> Fit:
    """The tuned fit or the plain one, whichever scores better after a global search for λ."""
    tuned = problem.with_penalty(optimum.penalty)
    if problem.term_width:  # The plain fit needs the terms' weights too.
        problem = problem.with_penalty(
            problem.settings.penalty._with_term_weights(optimum.penalty._term_weights)
        )
    solution, plain = tuned.solve(readings, None), problem.solve(readings, None)
    is_better = jnp.any(optimum.at.moving) & (solution.score <= plain.score)
    if not known_value(is_better):
        unmoved = optimum.at._replace(moving=np.zeros(len(optimum.at.moving), bool))
        given, _ = penalty_and_ratio(optimum.loss, unmoved)  # in the tuned one's pytree structure
        tuned = problem.with_penalty(select(is_better, optimum.penalty, given))
    tuning = Tuning(optimum.converged | ~is_better, optimum.steps, plain.score)
    fit = Fit(tuned, readings, select(is_better, solution, plain))
    return with_tuning(fit, problem.settings, tuning)


def likelihood_for(family: Family | None, robust: bool) -> Likelihood:
    """The likelihood that a user's options `family` and `robust` stand for."""
    if family is None or type(family) is Gaussian:
        return Robust() if robust else Normal()
    likelihood = FromFamily(family)
    likelihood.refuse(robust and "robust")
    return likelihood


@unless_traced
def _check_lambda(lam: AnyArray | None, family: str) -> None:
    if lam == 0:
        raise ValueError(f"the family {family} needs a lam above 0")


@unless_traced
def _check_trials(trials: AnyArray | None) -> None:
    if trials is not None and (bad := ~((trials > 0) & (trials < np.inf))).any():
        row = first_index(bad)
        raise RowError("trials must be positive, but the one", row, f"is {trials[row]:g}")


_starting_model = compiled(starting_model)
_log_sizes = compiled(quantiles.log_sizes)
_spread_from = compiled(quantiles.spread_from)
_calibrated = compiled(quantiles.calibrated)


def _calibrated_quantile(problem: Problem, family: Quantile, values: Values) -> Quantile:
    """Suit a quantile's loss to the local size of the noise, from two normal fits.

    The first fit's error hides how quiet the quiet places are, so a second is weighted.
    """
    if problem.settings.solver == "cholesky":  # One spectrum is then quicker than a search.
        with running_seldom():
            problem = problem.with_solver("spectral")
    weights = problem.system.points.weights
    readings = problem.readings(values)
    bare = dataclasses.replace(problem, data=problem.data._replace(offset=None))

    def padded(column: AnyArray) -> Any:
        return pad_rows(column, len(weights), zeros=True)

    def spread_of(residuals: AnyArray) -> Array:
        sizes = _log_sizes(padded(residuals), weights)
        smoothed = bare.solve(
            Readings(trim_rows(sizes, len(values)), readings.first_duplicate), None
        )
        return _spread_from(sizes, padded(smoothed.fitted), weights, smoothed.edf)

    spread = trim_rows(spread_of(problem.solve(readings, None).residuals), len(values))
    pilot = problem.with_weights(problem.weights / spread**2).solve(readings, None)
    spread = spread_of(pilot.residuals)
    return _calibrated(family, padded(pilot.residuals), weights, spread, pilot.edf)
