"""The rounds for a family: tune on the working model of PIRLS, fit again, and tune again."""

import functools

import jax.numpy as jnp
import numpy as np

from .._arrays import AnyArray
from ..estimation.generalised import fit_family
from ..model.data import checked_for_family
from ..model.families import Binomial, NegativeBinomial, Poisson, trials_of
from ..model.observations import Readings
from ..model.pirls import starting_model
from ..model.problem import Problem
from ..model.status import check_status
from ..posterior.fitted import FittedModel, Tuning
from ..runtime.compiling import compiled
from ..selection.laplace import Guess
from .minimising import Control, Optimum
from .rounds import Rounds, WorkingData, under
from .stages import ROUGH_TOLERANCE, WarmStart

_starting_model = compiled(starting_model)


class FamilyRounds(Rounds):
    """Performance iteration (Gu, 1992)."""

    activity = "Refitting, for new working weights"

    @property
    def count(self) -> int:
        return 3 if self.goal.learns_fields else 2

    def control(self, control: Control, optima: list[Optimum]) -> Control:
        """An adaptive plate learns its constants first, then all roughly, and then all exactly.

        With a user's tolerance every round ends at its minimum, where its derivatives are right.
        """
        is_exact = control.tolerance is not None
        if not self.goal.learns_fields or (is_exact and not optima):
            return control
        if not optima:
            return control._replace(stops_at_last_stage=True)
        start = WarmStart(optima[-1].penalty, optima[-1].lambda_ratio, len(optima) > 1)
        rough = max(control.least_gain, ROUGH_TOLERANCE)
        return control._replace(
            start=start, least_gain=control.least_gain if len(optima) > 1 else rough
        )

    def working_data(self, last: WorkingData | None, optima: list[Optimum]) -> WorkingData:
        if optima:
            model = self._fit_at(optima[-1], is_rough=True)
        elif self.goal.learns_fields:  # A fit under the plain plate would be one more program.
            return self._first_working_data()
        else:
            model = fit_family(self.problem, self.values, None)
        check_status(model.solution.status)
        return WorkingData(self._working_problem(model.problem.weights), model.readings)

    def conclude(self, last: WorkingData, optima: list[Optimum]) -> FittedModel:
        model = self._fit_at(optima[-1], is_rough=False)
        if self.goal.learns_fields:
            reference = self._fit_at(optima[0], is_rough=True)
        else:
            reference = fit_family(self.problem, self.values, None)
        steps = functools.reduce(jnp.add, [each.steps for each in optima])
        return self.recorded(model, Tuning(optima[-1].converged, steps, reference.solution.score))

    def _fit_at(self, optimum: Optimum, is_rough: bool) -> FittedModel:
        """The fit under an optimum's penalty. With learned fields, λ starts from the optimum's."""
        guess = Guess(optimum.lambda_ratio)
        guess = guess._replace(gain=np.array(ROUGH_TOLERANCE)) if is_rough else guess
        tuned = under(self.problem, optimum.penalty)
        return fit_family(tuned, self.values, None, guess if self.goal.learns_fields else None)

    def _working_problem(self, weights: AnyArray) -> Problem:
        """The problem with the working weights. Those of counts and proportions are precisions."""
        has_scale = isinstance(self.problem.likelihood.family, Poisson | Binomial)
        problem = self.problem.with_changed(knows_noise=self.goal.learns_fields and has_scale)
        return problem.with_weights(weights)

    def _first_working_data(self) -> WorkingData:
        """The working model from which PIRLS would start. A quantile's is the normal one."""
        problem, likelihood = self.problem, self.problem.likelihood
        usable, _ = checked_for_family(likelihood.family, self.values, problem.data)
        if likelihood.is_additive:
            return WorkingData(problem, Readings(problem.readings(usable).values, None))
        weights = problem.weights * trials_of(likelihood.family, len(usable))
        family = likelihood.per_trial
        if isinstance(family, NegativeBinomial) and family.theta is None:
            family = NegativeBinomial(1.0)  # where the search for θ starts too
        response, weights = _starting_model(family, usable, problem.data.offset_or_zeros, weights)
        return WorkingData(self._working_problem(weights), Readings(response, None))
