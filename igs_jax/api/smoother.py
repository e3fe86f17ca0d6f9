"""The work of a fit that does not depend on the values, done once."""

from collections.abc import Callable
from typing import Any, Unpack, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt64

from .._arrays import (
    HashableModule,
    is_traced,
    known_value,
    listing,
    outside_transforms,
    stop_gradient,
    with_standard_promotion,
)
from ..geometry.sites import Sites
from ..model.building import build_problem, without_rows
from ..model.criteria import Criterion
from ..model.problem import Problem
from ..penalties.adaptive import AdaptivePlate
from ..penalties.base import Penalty
from ..penalties.plates import ThinPlate
from ..runtime.compiling import compiled
from ..runtime.holding import Static, held, unheld
from ..runtime.precision import has_x64, in_double, require_x64
from ..spaces.boundary import Boundary
from ..spaces.space import Space
from ..tuning.one_run import solve_with_terms
from . import inputs
from .fitted import Fit, checked_fit
from .keywords import ModelKeywords, Where, body_of, checked_options, with_keywords

GOLDEN_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # of Fibonacci hashing


class Smoother(HashableModule):
    """A factorised smoother for one set of points.

    `jax.vmap(smoother.fit)` fits many sets of values at once.

    It can be trained as an equinox module: `trainable` picks its parameters, and it factorises
    again when they have changed.

    In a program with 64-bit floats off, it factorises in double precision and then fits in single.

    Args:
        space: A `Space`, or a geometry, for which the space is sized from the number of points.
        points: Coordinates (N, 3), `Sites`, or `Averages`.
        penalty: The default is a `ThinPlate`, with a curvature length if the body needs one.
        criterion: The default is `GCV()`.
        weights: Relative precisions, 1 / variance. They are scaled to a mean of 1, and a zero drops
            its row.
        covariates: As for `fit`. Terms are fast only with the `penalty` of a tuned fit.
        boundary: A `Boundary`, or a list of them. By default all edges are free.
        robust: Find faulty readings and leave them out. This factorises again for each set of
            values.
        solver: "spectral", "cholesky" or "banded". "auto" takes the first or the last by the size
            of the basis, and "direct" one of the last two.
        mesh: A `jax.sharding.Mesh` over whose devices the points are spread.
        max_distance: How far off the surface a point may lie. The default is 5% of the geometry's
            size.
        family: As for `fit`, and so are `offset`, `baseline` and `sigma`.

    Examples:
        >>> smoother = igs.Smoother(space, points)
        >>> fits = jax.vmap(smoother.fit)(np.stack([values, -values]))
        >>> print(fits.integral().value.round(1))
        [ 4.7 -4.7]
    """

    _held: Problem | Static[Problem]
    _built_from: UInt64[Array, ""] | None  # a checksum of the problem's inputs
    _holds_options: bool = eqx.field(static=True)  # as constants, unless they were traced

    @with_keywords()
    def __init__(self, space: Where, points: Any, **keywords: Unpack[ModelKeywords]) -> None:
        body = body_of(space)
        options = checked_options(body, keywords)
        weights = inputs.checked_weights(body, points, keywords)
        problem = inputs.problem_of(space, options, points, weights, keywords)
        self._held = held(problem)
        self._built_from = _checksum(_source_arrays(problem)) if has_x64() else None
        others = [keywords.get(name) for name in ("covariates", "offset", "criterion", "boundary")]
        self._holds_options = not is_traced(weights, others, options.likelihood, options.baseline)
        # It is cached outside the pytree, so JAX's copies lose it and are validated again.
        vars(self)["_checked"] = problem

    @property
    def _problem(self) -> Problem:
        return unheld(self._held)

    def __repr__(self) -> str:
        return f"Smoother({self.sites.patch.shape[-1]} points, {self.space!r})"

    @property
    def space(self) -> Space:
        """The field's basis."""
        return self._problem.space

    @property
    def sites(self) -> Sites:
        """Where the readings lie."""
        return self._problem.data.sites

    @property
    def penalty(self) -> Penalty:
        """The penalty that was given, or the default."""
        return self._problem.options.penalty

    @property
    def criterion(self) -> Criterion:
        """The criterion that was given, or the default."""
        return self._problem.options.criterion

    @property
    def boundary(self) -> tuple[Boundary, ...]:
        """The boundary conditions."""
        return self._problem.options.boundary

    @property
    def robust(self) -> bool:
        """Whether it finds outliers and leaves them out."""
        return self._problem.likelihood.is_robust

    @property
    def solver(self) -> str:
        """The name of the solver that was asked for."""
        return self._problem.options.solver

    def trainable(self, *names: str) -> Any:
        """A filter for `equinox.partition`, which picks the numbers that an optimiser may move.

        Args:
            names: Any of "penalty", "space" (the geometry's control points and weights) and "sites"
                (their parameters). The default is the penalty alone.
        """
        self._require_double("Training a smoother")
        parts: dict[str, Callable[[Smoother], Any]] = {
            "penalty": lambda of: of.penalty,
            "space": lambda of: of.space,
            "sites": lambda of: of._problem.data.support.sites.parameters,
        }
        if set(names) <= {"penalty"} and _is_stationary(self.penalty):
            raise ValueError(
                f"{type(self.penalty).__name__}() as it stands has a gradient of 0. Give it a "
                "curvature_length above 0 or a direction to start from, or take a tuned fit's "
                "penalty. To learn all that tune learns with your own optimiser, use Objective."
            )
        chosen = jax.tree.map(lambda _: False, self)
        for name in names or ("penalty",):
            if name not in parts:
                raise ValueError(f"trainable names {name!r}, but takes only {listing(parts)}")
            own = jax.tree.map(eqx.is_inexact_array, parts[name](self))
            if not any(jax.tree.leaves(own)):
                raise ValueError(f"the smoother's {name} holds no float array to train")
            chosen = eqx.tree_at(parts[name], chosen, own)
        return chosen

    def _require_double(self, action: str) -> None:
        require_x64(action)
        if isinstance(self._held, Static):
            raise RuntimeError(f"{action} needs one that was made with 64-bit floats on")

    def _current(self) -> Problem:
        """The problem, factorised again if an optimiser has changed what it was built from."""
        if (known := vars(self).get("_checked")) is not None:
            return known
        problem = self._problem
        if isinstance(self._held, Static):
            return problem
        if is_traced(problem):
            require_x64("Tracing a smoother that was made in double precision")
        else:
            with outside_transforms(), in_double():
                is_intact = _checksum(_source_arrays(problem)) == self._built_from
                vars(self)["_checked"] = problem if is_intact else _rebuilt(problem)
            return vars(self)["_checked"]
        if self._holds_options:
            problem = eqx.tree_at(_parameters, stop_gradient(problem), _parameters(problem))
        if problem.data.members is not None:  # Moved averages may need another band.
            return _rebuilt(problem)
        arrays = _kept_if_intact(problem, _checksum(_source_arrays(problem)) == self._built_from)
        return eqx.combine(arrays, problem)

    @with_standard_promotion
    def astype(self, dtype: Any) -> "Smoother":
        """Give a smoother in this precision, such as `jnp.float32`, for λ and gradients too.

        It is still factorised in double. Its fits hold float32 numbers, and their methods work in
        double. It takes normal noise, GCV or REML, and no boundary values.
        """
        problem = self._current()
        options = inputs.with_precision(problem.options, dtype)
        if options.is_single == problem.options.is_single:
            return self
        self._require_double("Changing a smoother's precision")
        problem = problem.with_options(options)
        fields = (problem, _checksum(_source_arrays(problem)))
        smoother = eqx.tree_at(lambda of: (of._held, of._built_from), self, fields)
        vars(smoother)["_checked"] = problem
        return smoother

    @with_standard_promotion
    def fit(self, values: Any, lam: Any = None) -> Fit:
        """Fit one set of values. λ is chosen by the criterion unless `lam` gives it."""
        problem = self._current()
        values = inputs.checked_values(values, len(self.sites), problem.options.is_single)
        missing = inputs.missing_rows(values, problem.data.weights)
        if missing.any():
            problem = without_rows(problem, missing)
        problem = inputs.without_copies(problem, values)
        return checked_fit(solve_with_terms(problem, values, inputs.checked_lam(lam)))


def current_problem(smoother: Smoother) -> Problem:
    return smoother._current()


def _is_stationary(penalty: Penalty) -> bool:
    """Whether it is a plate with only a curvature length of 0, and a stretch with no direction."""
    is_bare = type(penalty) in (ThinPlate, AdaptivePlate) and len(jax.tree.leaves(penalty)) == 2
    return is_bare and known_value(cast(ThinPlate, penalty).curvature_length) == 0


def _parameters(problem: Problem) -> tuple[Any, ...]:
    return problem.space, problem.data.support.sites, problem.options.penalty


def _source_arrays(problem: Problem) -> list[Any]:
    leaves = jax.tree.leaves((problem.space, problem.options, problem.data))
    return [leaf for leaf in leaves if eqx.is_array(leaf)]


@compiled
def _checksum(arrays: list[Array]) -> UInt64[Array, ""]:
    """Hash some arrays, under any transform.

    Each number's bits are mixed with its place, so that changes do not cancel.
    """
    bits = jnp.concatenate([jax.lax.stop_gradient(a).astype(float).ravel() for a in arrays]).view(
        np.uint64
    )
    mixed = (bits + jnp.arange(len(bits), dtype=np.uint64)) * GOLDEN_MULTIPLIER
    return jnp.sum((mixed ^ (mixed >> 32)) * GOLDEN_MULTIPLIER)


def _rebuilt(problem: Problem) -> Problem:
    data = inputs.locate_again(problem, problem.data.support)
    return build_problem(problem.space, problem.options, data)


def _rebuilt_arrays(problem: Problem) -> Problem:
    return eqx.filter(_rebuilt(problem), eqx.is_array)


@eqx.filter_custom_jvp
def _kept_if_intact(problem: Problem, is_intact: Array) -> Problem:
    """The problem's arrays: as they are if its inputs are unchanged, and otherwise built again.

    A custom derivative can return only arrays, and a penalty's network has functions as leaves.
    """
    return jax.lax.cond(
        is_intact, lambda: eqx.filter(problem, eqx.is_array), lambda: _rebuilt_arrays(problem)
    )


@_kept_if_intact.def_jvp
@with_standard_promotion
def _kept_if_intact_jvp(primals: Any, tangents: Any) -> tuple[Problem, Problem]:
    """Derivatives go to what the factorisation is made from, and never to the factorisation."""
    return eqx.filter_jvp(_rebuilt_arrays, primals[:1], tangents[:1])
