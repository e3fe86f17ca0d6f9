"""The numbers of a fit, with the problem that they solve, and the posterior that they give."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Scalar, as_leaf, is_traced, stop_gradient, unless_traced
from .._display import describe, fields_of, has_numbers, html_table
from ..model.data import Data
from ..model.families import Family
from ..model.likelihood import Likelihood
from ..model.observations import Readings
from ..model.options import Options
from ..model.problem import Problem
from ..model.status import Status
from ..penalties.adaptive import AdaptivePlate
from ..runtime.compiling import compiled
from ..runtime.holding import Static, held, unheld
from ..runtime.padding import by_rows, rearranged
from ..runtime.precision import widened
from ..selection.solution import Solution
from . import evaluation
from .conditioning import Instant, Totals, with_totals, with_uncertain_readings
from .estimates import Estimate
from .evaluation import AnyPosterior
from .functionals import Combinations
from .influence import Influence, influence
from .modal import traceable
from .posterior import VARIANCE_INFLATION, Posterior, error_terms
from .queries import FittedField, Query

ENDLESS_DOF = 1e12  # for a known scale
SAME_LAMBDA = 1e-9  # relative

_influence = compiled(influence)


class Tuning(eqx.Module):
    """A record of how `tune` went.

    Attributes:
        converged: Whether L-BFGS met its tolerance.
        steps: The number of its steps.
        initial_score: The best score with the penalty as it was given. If an `AdaptivePlate` has
            learned its fields, it is the score just before them.
        resolution: An estimate of how far the field would move if every span of the basis were
            halved, as a root mean square in standard errors. It is None unless `tune` chose the
            knots.
        variance_inflation: The Bayesian errors take an `AdaptivePlate`'s field to have this many
            times the variance that was learned.

    Examples:
        >>> print(igs.tune(space, points, values).tuning.converged)
        True
    """

    converged: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]
    initial_score: Float[Array, "*batch"]
    resolution: Float[Array, "*batch"] | None = None
    variance_inflation: float = eqx.field(static=True, default=VARIANCE_INFLATION)

    def __repr__(self) -> str:
        return describe(self)

    def _repr_html_(self) -> str | None:
        return html_table(fields_of(self), has_header=False) if has_numbers(self) else None


class Response(NamedTuple):
    """What a family adds to a fit, whose system and readings are those of PIRLS's last step."""

    values: Float[AnyArray, "*batch N"]
    working_residuals: Float[AnyArray, "*batch N"]
    deviance_residuals: Float[AnyArray, "*batch N"]


class FittedModel(NamedTuple):
    """A problem and its solution. It may be a batch. A `Fit` shows one to users."""

    held: Problem | Static[Problem]
    readings: Readings
    solution: Solution  # in single precision, if the problem's fits are
    lam_bits: Any  # λ as an integer, which reveals an optimiser's change to λ itself
    response: Response | None = None
    outliers: Bool[AnyArray, "*batch N"] | None = None
    tuning: Tuning | None = None
    totals: Totals | None = None  # that it has been conditioned on
    instant: Instant | None = None  # if it is a series at one t

    @staticmethod
    def of(problem: Problem, readings: Readings, solution: Solution, **parts: Any) -> "FittedModel":
        lam = stop_gradient(solution.lam) if is_traced(solution.lam) else np.asarray(solution.lam)
        bits = lam.view(f"int{8 * lam.dtype.itemsize}")
        return FittedModel(held(problem, beside=solution), readings, solution, bits, **parts)

    def with_solution(self, solution: Solution) -> "FittedModel":
        changed = FittedModel.of(self.problem, self.readings, solution)
        return self._replace(held=changed.held, solution=solution, lam_bits=changed.lam_bits)

    def made_finite(self) -> "FittedModel":
        """A copy with harmless numbers for a failed fit's NaN, which would spoil gradients."""
        own = self.in_double
        harmless = {"lam": self.problem.system.lambda_scale, "sigma2": 1, "score": 1}
        harmless |= dict.fromkeys(("edf", "coefficients", "beta", "fitted", "residuals"), 0)
        numbers = {k: jnp.where(self.ok, getattr(own, k), each) for k, each in harmless.items()}
        return self.with_solution(own._replace(**numbers))

    @property
    def problem(self) -> Problem:
        return unheld(self.held)

    @property
    def options(self) -> Options:
        return self.problem.options

    @property
    def data(self) -> Data:
        return self.problem.data

    @property
    def likelihood(self) -> Likelihood:
        return self.options.likelihood

    @property
    def family(self) -> Family:
        return self.likelihood.family

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.solution.status < int(Status.BAD_VALUES)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.shape(self.solution.lam)

    @property
    def in_double(self) -> Solution:
        """The solution in the widest precision that is on, whatever its own."""
        return widened(self.solution)

    @property
    def slopes(self) -> Float[Array, "*batch q"]:
        """The part of β that has no penalty: the linear covariates, factors and baseline."""
        beta, width = self.solution.beta, self.problem.term_width
        return rearranged(beta, lambda every: every[..., width:]) if width else beta

    @property
    def values(self) -> Float[AnyArray, " N"]:
        """The readings as they were given."""
        if self.response is None:
            return self.solution.fitted + self.solution.residuals
        return self.response.values

    @property
    def working_residuals(self) -> Float[AnyArray, " N"]:
        return self.solution.residuals if self.response is None else self.response.working_residuals

    @property
    def scale(self) -> Scalar:
        """The noise variance of a reading whose weight in the system is 1."""
        return as_leaf(1.0, "scale") if self.options.knows_noise else self.in_double.sigma2

    @property
    def family_scale(self) -> Scalar:
        """The scale of the family's density. An overdispersed fit's σ² is larger."""
        known = self.family.scale
        return self.solution.sigma2 if known is None else jnp.asarray(known, float)

    @property
    def knows_scale(self) -> bool:
        return self.options.knows_noise or self.family.scale is not None

    @property
    def has_learned_fields(self) -> bool:
        penalty = self.options.penalty
        return isinstance(penalty, AdaptivePlate) and penalty.stiffness is not None

    @property
    def has_varying_noise(self) -> bool:
        noise = self.options.noise
        return noise is not None and bool(np.asarray(noise.weights).any())

    @property
    def field(self) -> FittedField:
        problem, numbers = self.problem, widened((self.solution.coefficients, self.solution.beta))
        means = problem.data.covariates.means
        return FittedField(problem.basis, problem.observations.active, *numbers, means)

    @property
    def exact_posterior(self) -> Posterior:
        _check_unmoved(self.solution.lam, self.lam_bits)
        tuning = self.tuning if self.has_learned_fields else None
        inflation = None if tuning is None else tuning.variance_inflation
        system, own = self.problem.system, self.in_double
        count = system.observations.count
        lam, scale, dof = error_terms(own.lam, count, own.copies, own.edf, self.scale, inflation)
        if self.knows_scale:
            dof = as_leaf(ENDLESS_DOF, "dof")
        if self.instant is not None:
            system = with_uncertain_readings(system, own.lam, self.instant)
            scale, dof = as_leaf(self.instant.scale, "scale"), as_leaf(count, "dof")
        if self.totals is not None:
            system = with_totals(system, self.totals, scale)
        return Posterior(system, own.lam, lam, scale, dof, own.coefficients, own.beta)

    @property
    def posterior(self) -> AnyPosterior:
        """The posterior in a form that this program's precision can trace."""
        modes = self.problem.modes if self.totals is None else None
        return traceable(self.exact_posterior, modes)

    def values_at(self, query: Query) -> Float[Array, " n"]:
        """The predictions, with NaN and no warning on the parts that were left out."""
        return by_rows(evaluation.predictions, query, self.field)

    def errors_at(self, query: Query, kind: str = "bayes") -> Float[Array, " n"]:
        return by_rows(evaluation.errors, query, self.field, self.posterior, kind)

    def estimate(self, functional: Combinations, kind: str = "bayes") -> Estimate:
        return evaluation.estimate(self.posterior, functional, kind)

    def padded_influence(self) -> Influence:
        """The influence of each of the system's rows, the spare ones too."""
        lam, *rows = widened((self.solution.lam, self.readings, self.working_residuals))
        return _influence(self.exact_posterior.system, lam, *self.problem.padded(rows))

    def influence(self) -> Influence:
        if self.instant is not None:
            return self.instant.influence
        return self.problem.trimmed(self.padded_influence())


@unless_traced
def _check_unmoved(lam: Any, bits: Any) -> None:
    made_with = np.asarray(bits).view(lam.dtype)
    if not np.allclose(lam, made_with, rtol=SAME_LAMBDA, atol=0, equal_nan=True):
        raise ValueError(
            "this Fit's numbers were changed, as by an optimiser, and its errors would be "
            "wrong. A Fit is a result: train a Smoother or a penalty, and fit again."
        )
