"""Learn how the noise varies over the surface.

REML's equations for the log variance are those of a Gamma regression, of each squared residual over
1 − h, with the weight 1 − h for its leverage h. So the noise and the field are fitted in turn, as
in a double generalised linear model. The log variance has a Gaussian process as its prior.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import TINY, Scalar, as_leaf, known_value, stop_gradient, zeroed
from ..estimation.normal import fit_normal
from ..estimation.outliers import STUDENT_DOF
from ..geometry.sites import Sites
from ..model.building import without_rows
from ..model.observations import Readings
from ..model.problem import Problem
from ..penalties.gaussian_processes import FieldPrior, SmoothField, features_of
from ..posterior.fitted import FittedModel
from ..posterior.influence import Influence
from ..runtime import loops
from ..runtime.compiling import compiled
from ..runtime.implicit import implicit_minimum
from ..runtime.linalg import cholesky, cholesky_logdet, cholesky_solve, solve_lower
from ..spaces.basis import Basis
from .minimising import Optimum
from .normal import NormalRounds, fit_at_ratio, normal_rounds
from .rounds import Rounds, WorkingData

INDUCING_POINTS = 40
# The marginal likelihood chooses among these priors. Lengths are in units of the geometry's size.
WIDTHS = np.array([0.1, 0.3, 1.0])
AMPLITUDES = np.array([0.6, 1.8, 5.4])  # of the log variance
NORMAL_LENGTH = 0.15
LEAST_EVIDENCE = 3.0  # a log Bayes factor against a constant noise, which chance seldom reaches
LEAST_SQUARE = 1e-8  # of the mean square: a floor where the readings are exact
SCORING_STEPS = 20
TURNS = 3  # of the noise and the field, under one penalty
ROUNDS = 3


class _Squares(NamedTuple):
    """The data of the Gamma regression."""

    design: Float[Array, "rows unknowns"]  # a constant, and then the process, whitened
    squares: Float[Array, " rows"]
    weights: Float[Array, " rows"]


def _misfits(logs: Array, data: _Squares, is_robust: bool) -> Float[Array, " rows"]:
    """Each reading's negative log likelihood. Under Student's t, outliers hardly count."""
    ratios = data.squares * jnp.exp(-logs)
    if is_robust:
        ratios = (STUDENT_DOF + 1) * jnp.log1p(ratios / STUDENT_DOF)
    return data.weights * (logs + ratios) / 2


def _loss(unknowns: Array, data: _Squares, is_robust: bool) -> Scalar:
    return _misfits(data.design @ unknowns, data, is_robust).sum() + (unknowns[1:] ** 2).sum() / 2


def _mode(data: _Squares, is_robust: bool) -> tuple[Float[Array, " unknowns"], Scalar]:
    """The posterior mode, and Laplace's approximation to the log marginal likelihood."""
    prior = np.diag(np.arange(data.design.shape[1]) > 0)

    def factor(curvatures: Array) -> Array:
        return cholesky((data.design.T * curvatures) @ data.design + prior)

    def step(unknowns: Array, _: None) -> tuple[Array, None]:
        slope = jax.grad(lambda logs: _misfits(logs, data, is_robust).sum())
        _, observed = jax.jvp(slope, (data.design @ unknowns,), (jnp.ones_like(data.weights),))
        # The larger of Newton's and Fisher's weights gives a step that does not overshoot.
        lower = factor(jnp.maximum(observed, data.weights / 2))
        return unknowns - cholesky_solve(lower, jax.grad(_loss)(unknowns, data, is_robust)), None

    found, _ = loops.scan(step, jnp.zeros(len(prior)), length=SCORING_STEPS)
    return found, -_loss(found, data, is_robust) - cholesky_logdet(factor(data.weights / 2)) / 2


class NoiseEstimate(NamedTuple):
    """The noise that one fit's residuals show."""

    field: SmoothField  # the log of its standard deviation, over that of a reading of mean weight
    weights: Float[Array, " rows"]  # the user's, over the noise's relative variance
    variance: Scalar  # of a reading of mean weight
    varies: Bool[Array, ""]


@compiled
def _estimate(
    basis: Basis, sites: Sites, given: Float[Array, " rows"], found: Influence, is_robust: bool
) -> NoiseEstimate:
    """Estimate the noise. `given` holds the user's weights. Rows left out have leverage 0."""
    used = (given > 0) & (found.leverage > 0)
    weights = jnp.where(used, 1 - found.leverage, 0.0)
    relative = given * used.sum() / (used @ given)
    squares = weights * relative * jnp.where(used, found.loo_residual, 0.0) ** 2
    level = weights @ squares / weights.sum() + TINY
    size = jnp.asarray(basis.chart.diagonal)
    frames = basis.frame(basis.chart.off_poles(sites.parameters, sites.patch), sites.patch)

    def regression(choice: Float[Array, "2"]) -> tuple[FieldPrior, _Squares]:
        width, amplitude = choice
        prior = FieldPrior.spread_over(frames, INDUCING_POINTS, NORMAL_LENGTH * size, width * size)
        unit = prior.field(jnp.zeros((INDUCING_POINTS, 1)), jnp.zeros(1))
        features = jnp.asarray(features_of(frames, prior.normal_length))
        whitened = amplitude * solve_lower(prior.root, unit.correlations(features).T).T
        design = jnp.column_stack([jnp.ones(len(given)), whitened])
        return prior, _Squares(design, squares / level + LEAST_SQUARE, weights)

    choices = jnp.array([[1.0, 0.0], *([w, a] for w in WIDTHS for a in AMPLITUDES)])
    modes, evidence = jax.lax.map(
        lambda choice: _mode(stop_gradient(regression(choice)[1]), is_robust), choices
    )
    best = jnp.nanargmax(evidence.at[0].add(LEAST_EVIDENCE))
    prior, data = regression(choices[best])
    loss = functools.partial(_loss, is_robust=is_robust)
    unknowns = implicit_minimum(loss, modes[best], data)
    factors = jnp.exp(-data.design[:, 1:] @ unknowns[1:])
    mean_factor = (used * given) @ factors / (used @ given)
    return NoiseEstimate(
        field=prior.field(
            choices[best, 1] * unknowns[1:, None] / 2, jnp.log(mean_factor)[None] / 2
        ),
        weights=given * factors / mean_factor,
        variance=level * jnp.exp(unknowns[0]) / mean_factor,
        varies=best > 0,
    )


def _noise_of(problem: Problem, model: FittedModel) -> NoiseEstimate:
    """The noise that a fit shows, with weights for all of the problem's rows."""
    data = problem.data
    sites = problem.padded(Sites(data.sites.parameters, data.sites.patch))
    weights, is_robust = problem.padded(data.weights, zeros=True), problem.likelihood.is_robust
    found = _estimate(problem.basis, sites, weights, model.padded_influence(), is_robust)
    return found._replace(weights=problem.trimmed(found.weights))


class NoiseRounds(Rounds):
    """Normal noise whose size varies smoothly. It gives new weights to the usual rounds."""

    activity = "Learning how the noise varies"

    @property
    def count(self) -> int:
        return max(ROUNDS, self._usual(self.problem).count)

    def working_data(self, last: WorkingData | None, optima: list[Optimum]) -> WorkingData:
        problem = self.problem
        if last is None:
            return self._usual(problem).working_data(last, optima)
        noise = _in_turns(problem, last, optima[-1])
        if known_value(noise.varies) == np.False_ and last.problem.options.noise is None:
            is_robust = problem.likelihood.is_robust
            return self._usual(problem).working_data(last, optima) if is_robust else last
        noisy = problem.with_changed(noise=noise.field).with_weights(noise.weights)
        if (found := self._usual(noisy).working_data(last, optima)) is not last:
            return found
        return WorkingData(without_rows(noisy, last.problem.data.weights == 0), last.readings)

    def conclude(self, last: WorkingData, optima: list[Optimum]) -> FittedModel:
        if last.problem.options.noise is None:  # A constant field records that none was found.
            numbers = (np.zeros((1, 6)), 1.0, 1.0, np.zeros((1, 1)), np.zeros(1))
            constant = SmoothField(*(as_leaf(each, "noise") for each in numbers))
            last = last._replace(problem=last.problem.with_changed(noise=constant))
        return self._usual(self.problem).conclude(last, optima)

    def _usual(self, problem: Problem) -> NormalRounds:
        return normal_rounds(problem, self.values, self.goal)


def _in_turns(problem: Problem, last: WorkingData, optimum: Optimum) -> NoiseEstimate:
    """Fit the field and the noise in turn, under the last round's prior for the field."""
    readings = last.readings
    assert isinstance(readings, Readings)
    first = fit_at_ratio(last.problem, readings, optimum)
    tuned, noise = first.problem, _noise_of(problem, first)
    is_left_out, lam = tuned.data.weights == 0, optimum.lambda_ratio * tuned.system.lambda_scale
    for _ in range(TURNS - 1):
        if known_value(noise.varies) == np.False_:
            break
        tuned = tuned.with_weights(zeroed(is_left_out, noise.weights))
        # The field's prior variance is σ² / λ.
        scaled = lam * noise.variance / (first.solution.sigma2 + TINY) + TINY
        noise = _noise_of(problem, fit_normal(tuned, readings, scaled))
    return noise
