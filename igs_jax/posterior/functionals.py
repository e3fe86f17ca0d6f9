"""Linear functions of the unknowns: values at points, integrals, and the covariates' effects."""

import abc
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import AnyArray, split_rows
from ..geometry.splines import take
from ..model.model_matrix import ModelMatrix
from ..model.problem import Problem
from ..model.system import System
from ..runtime.compiling import compiled_for_single
from ..solvers.base import Factorisation
from ..solvers.bordered import Bordered
from ..solvers.spectral import Spectral
from ..spaces.baselines import Baseline
from ..spaces.design import SHARED_PRODUCT, Design
from ..spaces.integrals import Density, Rule, load_vectors


class Functional(eqx.Module):
    """The map L from the coefficients c and β to some numbers.

    The system's unknowns belong to centred covariates: its field is c + centre·β. So wherever L
    weighs the field by a total of t, it weighs those unknowns' β by its own covariates − t ·
    centre.
    """

    @abc.abstractmethod
    def apply(self, coefficients: Float[Array, " dim"], beta: Float[Array, " q"]) -> Array: ...

    @abc.abstractmethod
    def unscaled_covariance(self, system: System, factor: Factorisation) -> Array:
        """L A⁻¹ Lᵀ, or its diagonal if there are many numbers."""

    def covariance_from(self, of_modes: Array, variances: Float[Array, " modes"]) -> Array:
        """The same, from L times each of some independent modes, and their variances."""
        return variances @ of_modes**2

    def covariance_of_modes(
        self, fields: Float[Array, "modes dim"], betas: Float[Array, "modes q"], variances: Array
    ) -> Array:
        """The covariance if the unknowns are a sum of independent modes with these variances."""

        def of_modes(rows: tuple[Array, Array, Array]) -> Array:
            return self.covariance_from(jax.vmap(self.apply)(*rows[:2]), rows[2])

        rows = (fields, betas, variances)
        at_once = max(1, SHARED_PRODUCT // jax.eval_shape(self.apply, fields[0], betas[0]).size)
        if at_once >= len(variances):
            return of_modes(rows)
        return jax.lax.map(jax.checkpoint(of_modes), split_rows(rows, at_once, "constant")).sum(0)


class PointValues(Functional):
    """The field's values at some sites, with the covariates' part."""

    design: Design
    covariates: ModelMatrix

    def apply(
        self, coefficients: Float[Array, " dim"], beta: Float[Array, " q"]
    ) -> Float[Array, " n"]:
        field = self.design.apply(coefficients)
        return field + self.covariates.apply(beta) if len(beta) else field

    def unscaled_covariance(self, system: System, factor: Factorisation) -> Float[Array, " n"]:
        design, centred = self.design, self.covariates.less(system.observations.centre)
        inner = system.solver.inner if isinstance(system.solver, Bordered) else system.solver
        if isinstance(inner, Spectral) and len(design.element) * system.size <= SHARED_PRODUCT:
            return factor.quadratic(jnp.concatenate([design.dense(), centred.toarray()], axis=1))
        variance = design.quadratic(factor.entries(design.functions))
        if system.size == system.dim:
            return variance
        columns = factor.solve(jnp.eye(system.size, system.size - system.dim, -system.dim))
        # Each row's share of ΨᵀWX and XᵀWX is the derivative in its weight.
        _, by_row = jax.vjp(
            functools.partial(centred.gram_blocks, design), jnp.zeros_like(variance)
        )
        return variance + by_row((2 * columns[: system.dim], columns[system.dim :]))[0]


class Combinations(Functional):
    """One weighted sum of the unknowns, or a few."""

    of_field: Float[AnyArray, "dim *components"]
    of_beta: Float[AnyArray, "q *components"]

    def columns(self, system: System) -> Float[Array, "size *components"]:
        shift = jnp.multiply.outer(system.observations.centre, self.of_field.sum(axis=0))
        return jnp.concatenate([self.of_field, self.of_beta - shift])

    def apply(
        self, coefficients: Float[Array, " dim"], beta: Float[Array, " q"]
    ) -> Float[Array, "..."]:
        return coefficients @ self.of_field + beta @ self.of_beta

    def unscaled_covariance(self, system: System, factor: Factorisation) -> Float[Array, "..."]:
        columns = self.columns(system)
        return columns.T @ factor.solve(columns)

    def covariance_from(self, of_modes: Array, variances: Float[Array, " modes"]) -> Array:
        return (of_modes.T * variances) @ of_modes


class SeparateCombinations(Combinations):
    """Weighted sums whose variances alone are wanted, which a batch of λ gets at less cost."""

    def unscaled_covariance(
        self, system: System, factor: Factorisation
    ) -> Float[Array, " components"]:
        return factor.quadratic(self.columns(system).T)

    covariance_from = Functional.covariance_from


class Concatenation(Functional):
    """The numbers of several functionals, whose variances then share one factorisation."""

    parts: tuple[PointValues | SeparateCombinations, ...]

    def apply(
        self, coefficients: Float[Array, " dim"], beta: Float[Array, " q"]
    ) -> Float[Array, " n"]:
        return jnp.concatenate([part.apply(coefficients, beta) for part in self.parts])

    def unscaled_covariance(self, system: System, factor: Factorisation) -> Float[Array, " n"]:
        return jnp.concatenate([part.unscaled_covariance(system, factor) for part in self.parts])


def integral_of(problem: Problem, density: Density, on_host: bool = False) -> Combinations:
    """The functional ∫ f g ds, for the density g. The host is slower, but compiles nothing."""
    space = problem.space
    basis, cells = space._basis(), space._layout.cells
    if on_host:
        loads = Rule.over(basis, cells, density).load_vectors(basis)
    else:
        loads = _load_vectors(basis, cells, density)
    return _with_baseline(problem, loads, lambda own: Rule.over(basis, own.cells(space), density))


def integral_by(problem: Problem, rule: Rule, loads: AnyArray | None = None) -> Combinations:
    """The functional that a quadrature rule gives. `loads` are its load vectors, if known."""
    loads = rule.load_vectors(problem.basis) if loads is None else loads
    return _with_baseline(problem, loads, lambda _: rule)


def _with_baseline(
    problem: Problem, loads: AnyArray, rule: Callable[[Baseline], Rule]
) -> Combinations:
    of_beta = np.zeros((problem.covariate_count, *loads.shape[1:]))
    if (baseline := problem.options.baseline) is None:
        return Combinations(loads, of_beta)
    nodes, weights = rule(baseline)
    basis = problem.basis
    values = baseline.at(problem.body, nodes)
    part = basis.part_of(basis.find(nodes.parameters, nodes.patch))
    total = jnp.where(take(problem.observations.active, part), values, 0.0) @ weights
    return Combinations(loads, jnp.concatenate([of_beta, total[None]]))


_load_vectors = compiled_for_single(load_vectors)
