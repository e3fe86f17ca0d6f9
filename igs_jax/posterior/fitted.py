"""What the library's own modules see of a `Fit`."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, Handle, Scalar, Tree, as_leaf, is_traced, stop_gradient, with_column
from ..geometry.sites import Sites
from ..geometry.splines import take
from ..model.families import Family
from ..model.observations import Readings
from ..model.status import Status
from ..penalties.adaptive import AdaptivePlate
from ..runtime.compiling import compiled
from ..runtime.padding import by_rows, member_of, pad_rows, trim_rows
from ..selection.problem import Problem
from ..selection.solution import Solution
from ..spaces.baselines import Baseline
from ..spaces.integrals import Density, Rule
from . import evaluation
from .conditioning import Totals, change_of, with_totals
from .estimates import Estimate
from .evaluation import FittedField, Query
from .functionals import Combinations
from .influence import Influence, influence
from .instants import Instant, widened
from .posterior import AMPLE_EDF, DOUBT, Posterior

AnyFit = TypeVar("AnyFit")
ENDLESS_DOF = 1e12  # for a known scale
# A tuned plate may all but interpolate. The likelihood still knows its scale, from all readings,
# but its errors are then heavy-tailed.
FEWEST_DOF = 6.0
SAME_LAMBDA = 1e-9  # relative


class Tuning(eqx.Module):
    """How `tune` went.

    Attributes:
        converged: Whether L-BFGS met its tolerance.
        steps: The number of its steps.
        initial_score: The best score with the penalty as it was given. If an `AdaptivePlate` has
            learned its fields, it is the score just before them.
    """

    converged: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]
    initial_score: Float[Array, "*batch"]


class Response(NamedTuple):
    """What a family adds to a fit, whose system and readings are then those of IRLS's last step."""

    family: Family  # with what was estimated
    values: Float[AnyArray, "*batch N"]
    working_residuals: Float[AnyArray, "*batch N"]
    deviance_residuals: Float[AnyArray, "*batch N"]


class Outcome(NamedTuple):
    """All that a fit is made of."""

    problem: Problem
    readings: Readings
    solution: Solution
    outliers: Bool[AnyArray, " N"] | None = None
    tuning: Tuning | None = None
    response: Response | None = None
    totals: Totals | None = None
    instant: Instant | None = None


class _Shared:
    """What a batch of fits has in common. As leaves, `vmap` would copy it for each.

    It is part of the pytree's structure, so two are equal if they were made from equal numbers.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def _origins(self) -> tuple[list[Any], Any]:
        problem = self.problem
        return jax.tree.flatten(
            (problem.space, problem.settings, problem.rows, problem.system.model)
        )

    def __hash__(self) -> int:
        return hash(self.problem.space.layout)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Shared):
            return False
        if self.problem is other.problem:
            return True
        (ours, structure), (theirs, other_structure) = self._origins(), other._origins()
        return structure == other_structure and all(map(_are_equal, ours, theirs))


def _in_double(tree: Tree) -> Tree:
    def widened(leaf: Any) -> Any:
        return leaf.astype(float) if getattr(leaf, "dtype", None) == np.float32 else leaf

    return jax.tree.map(widened, tree)


def _are_equal(first: Any, second: Any) -> bool:
    if not eqx.is_array(first):
        return first == second
    return first is second or np.array_equal(first, second, equal_nan=True)


class FittedModel(Handle):
    """The solution's numbers are fields of their own, which `vmap` gives a batch axis."""

    lam: Float[Array, "*batch"]
    edf: Float[Array, "*batch"]
    sigma2: Float[Array, "*batch"]
    score: Float[Array, "*batch"]
    coefficients: Float[Array, "*batch dim"]
    beta: Float[Array, "*batch q"]
    fitted: Float[Array, "*batch N"]
    residuals: Float[Array, "*batch N"]
    copies: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    outliers: Bool[AnyArray, "*batch N"] | None
    tuning: Tuning | None
    readings: Readings
    response: Response | None
    totals: Totals | None
    instant: Instant | None
    _lam_bits: Any  # An optimiser leaves integers alone, so these tell if it has moved `lam`.
    _own: Problem | None
    _shared: _Shared | None = eqx.field(static=True)

    def __init__(self, outcome: Outcome) -> None:
        for name, value in zip(Solution._fields, outcome.solution):
            setattr(self, name, value)
        lam = stop_gradient(self.lam) if is_traced(self.lam) else np.asarray(self.lam)
        self._lam_bits = lam.view(f"int{8 * lam.dtype.itemsize}")
        self.outliers = outcome.outliers
        self.tuning = outcome.tuning
        self.readings = outcome.readings
        self.response = outcome.response
        self.totals = outcome.totals
        self.instant = outcome.instant
        is_shared = is_traced(outcome.solution) and not is_traced(outcome.problem)
        self._own = None if is_shared else outcome.problem
        self._shared = _Shared(outcome.problem) if is_shared else None

    @property
    def problem(self) -> Problem:
        problem = self._own if self._shared is None else self._shared.problem
        assert problem is not None
        return problem

    @property
    def has_learned_fields(self) -> bool:
        penalty = self.problem.settings.penalty
        return isinstance(penalty, AdaptivePlate) and penalty.stiffness is not None

    @property
    def solution(self) -> Solution:
        """In double precision, whatever the fit's own."""
        return _in_double(Solution(*(getattr(self, name) for name in Solution._fields)))

    @property
    def outcome(self) -> Outcome:
        return Outcome(*(getattr(self, name) for name in Outcome._fields))

    @property
    def posterior(self) -> Posterior:
        if not is_traced(self.lam, self._lam_bits):
            made_with = np.asarray(self._lam_bits).view(self.lam.dtype)
            if not np.allclose(self.lam, made_with, rtol=SAME_LAMBDA, atol=0, equal_nan=True):
                raise ValueError(
                    "this Fit's numbers were changed, as by an optimiser, and its errors would be "
                    "wrong. A Fit is a result: train a Smoother or a penalty, and fit again."
                )
        is_learned = self.tuning is not None and self.has_learned_fields
        count = self.problem.observations.count
        own = self.solution
        lam, scale, dof = _error_terms(own.lam, count, own.copies, own.edf, own.sigma2, is_learned)
        if self.response is not None and self.response.family.scale is not None:
            dof = as_leaf(ENDLESS_DOF, "dof")
        system = self.problem.system
        if self.instant is not None:
            system = widened(system, own.lam, self.instant)
            scale, dof = as_leaf(self.instant.scale, "scale"), as_leaf(count, "dof")
        if self.totals is not None:
            system = with_totals(system, self.totals, scale)
        return Posterior(system, own.lam, lam, scale, dof, own.coefficients, own.beta)

    @property
    def field(self) -> FittedField:
        active = self.problem.observations.active
        return FittedField(
            self.problem.space.basis(), active, *_in_double((self.coefficients, self.beta))
        )

    @property
    def covariate_count(self) -> int:
        """Of the user's own, without the baseline."""
        return self.beta.shape[-1] - (self.problem.settings.baseline is not None)

    def query(self, sites: Sites, covariates: Float[AnyArray, "n q"] | None = None) -> Query:
        columns = np.zeros((len(sites), self.covariate_count)) if covariates is None else covariates
        sites = Sites(sites.parameters, sites.patch)
        if (baseline := self.problem.settings.baseline) is None:
            return Query(sites, columns)
        return Query(sites, with_column(columns, baseline.at(self.problem.space.geometry, sites)))

    def values_at(self, query: Query) -> Float[Array, " n"]:
        """With NaN, and no warning, on the parts that were left out."""
        return by_rows(evaluation.predictions, query, self.field)

    def errors_at(self, query: Query, kind: str = "bayes") -> Float[Array, " n"]:
        return by_rows(evaluation.errors, query, self.field, self.posterior, kind)

    def influence(self) -> Influence:
        if self.instant is not None:
            return self.instant.influence
        system = self.posterior.system
        residuals = self.residuals if self.response is None else self.response.working_residuals
        lam, *rows = _in_double((self.lam, self.readings, residuals))
        if is_traced(self):
            return _influence(system, lam, *rows)
        padded = pad_rows(rows, len(system.model.observations.points.weights))
        return trim_rows(_influence(system, lam, *padded), len(residuals))

    def _with_baseline(self, loads: AnyArray, rule: Callable[[Baseline], Rule]) -> Combinations:
        of_beta = np.zeros((self.covariate_count, *loads.shape[1:]))
        if (baseline := self.problem.settings.baseline) is None:
            return Combinations(loads, of_beta)
        nodes, weights = rule(baseline)
        basis = self.problem.space.basis()
        values = baseline.at(self.problem.space.geometry, nodes)
        part = basis.part_of(basis.find(nodes.parameters, nodes.patch))
        live = take(self.problem.observations.active, part)
        total = jnp.where(live, values, 0.0) @ weights
        return Combinations(loads, jnp.concatenate([of_beta, total[None]]))

    def functional_of(self, density: Density, on_host: bool = False) -> Combinations:
        """∫ f g ds. The host is slower, but has nothing to compile."""
        space = self.problem.space
        basis = space.basis()
        cells = space.layout.cells
        if on_host:
            loads = Rule.over(basis, cells, density).load_vectors(basis)
        else:
            loads = evaluation.load_vectors(basis, cells, density)
        return self._with_baseline(loads, lambda b: Rule.over(basis, b.cells(space), density))

    def functional_on(self, rule: Rule, loads: AnyArray | None = None) -> Combinations:
        """`loads` are the rule's load vectors, if they are known."""
        loads = rule.load_vectors(self.problem.space.basis()) if loads is None else loads
        return self._with_baseline(loads, lambda _: rule)

    def estimate(self, functional: Combinations, kind: str = "bayes") -> Estimate:
        return evaluation.estimate(self.posterior, functional, kind)

    def outcome_given(self, totals: Totals) -> Outcome:
        change = change_of(self.posterior, totals, bool(len(self.fitted)))
        fitted = change.fitted[: len(self.fitted)]
        solution = self.solution._replace(
            coefficients=self.coefficients + change.coefficients,
            beta=self.beta + change.beta,
            fitted=self.fitted + fitted,
            residuals=self.residuals - fitted,
        )
        totals = totals if self.totals is None else self.totals.plus(totals)
        return self.outcome._replace(solution=solution, totals=totals)

    def made_finite(self: AnyFit) -> AnyFit:
        """With harmless numbers in place of a failed fit's NaN, which would spoil gradients."""
        fit: Any = self
        is_ok = fit.status < int(Status.BAD_VALUES)
        harmless = (fit.problem.system.lambda_scale, 0, 1, 1, 0, 0, 0, 0, fit.copies, fit.status)
        solution = Solution(*(jnp.where(is_ok, *pair) for pair in zip(fit.solution, harmless)))
        return type(fit)(fit.outcome._replace(solution=solution))

    @property
    def is_single(self) -> bool:
        return not is_traced(self) and not np.ndim(self.lam)

    def member(self: AnyFit, index: Any) -> AnyFit:
        """Of a batch. The host slices it, which compiles nothing."""
        return member_of(self, index)

    def check_single(self, action: str) -> None:
        if not self.is_single:
            raise ValueError(
                f"{action} takes one fit, outside any transform: jax.tree.map(lambda a: a[i], fits)"
            )


_influence = compiled(influence)


@compiled
def _error_terms(
    lam: Scalar,
    count: Scalar,
    copies: Int[Array, ""],
    edf: Scalar,
    sigma2: Scalar,
    is_learned: bool,
) -> tuple[Scalar, Scalar, Scalar]:
    """`Posterior`'s doubted λ, scale and dof. Copies add to A, but not to what is known."""
    distinct = count - copies
    scale = sigma2 * count / distinct
    if is_learned:
        doubt = 1 + (DOUBT - 1) * AMPLE_EDF / jnp.maximum(edf, AMPLE_EDF)
        return lam / doubt, scale, jnp.maximum(distinct - edf, FEWEST_DOF)
    return lam, scale, distinct - edf
