"""The function that `tune` minimises, in a user's hands."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._arrays import HashableModule, Scalar, as_floats
from ..geometry.geometry import Geometry
from ..geometry.nurbs import Nurbs
from ..model.criteria import Criterion
from ..model.families import Family
from ..penalties.base import Penalty
from ..runtime.compiling import compiled
from ..spaces.space import Space
from ..tuning.loss import DEFAULT_STEPS, Iterate, Loss
from .fitted import Fit
from .tuning import last_objective


class Objective(HashableModule):
    """The function that `tune` minimises, for your own optimiser or sampler.

    It takes `tune`'s arguments, but not `along`. `objective(θ)` is the negative log posterior
    density, priors included, up to a constant. With a criterion it is N / 2 times the log of its
    score. θ is a flat array of unconstrained numbers: the first sets log λ, and the others the
    terms' weights and the penalty. It works under `jit`, `vmap` and `grad`.

    What `tune` settles before its last minimisation is settled here too: which parameters are worth
    moving, which readings are faulty, a varying noise, and a family's working weights.

    Examples:
        >>> objective = igs.Objective(space, points, values)
        >>> theta = objective.start
        >>> downhill = theta - 1e-3 * jax.grad(objective)(theta)
        >>> print(objective(downhill) < objective(theta))
        True
    """

    _loss: Loss
    _start: Iterate
    _fit_at: Callable[[Iterate], Fit] = eqx.field(static=True)

    def __init__(
        self,
        where: Space | Geometry | Nurbs,
        points: Any,
        values: Any,
        *,
        penalty: Penalty | None = None,
        criterion: Criterion | None = None,
        weights: Any = None,
        covariates: Any = None,
        fixed: str | Sequence[str] = (),
        max_steps: int = DEFAULT_STEPS,
        boundary: Any = None,
        robust: bool = False,
        solver: str = "auto",
        mesh: Mesh | None = None,
        max_distance: float | None = None,
        family: Family | None = None,
        offset: Any = None,
        baseline: Any = None,
        start: Fit | None = None,
        extend: bool | None = None,
        progress: bool | Callable[[str], Any] = False,
        tolerance: float | None = None,
        sigma: Any = None,
        noise: str = "constant",
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name != "self"}
        self._loss, self._start, self._fit_at = last_objective(**arguments)

    def __repr__(self) -> str:
        return f"Objective({type(self._loss.penalty).__name__} on {self._loss.basis.dim} functions)"

    @property
    def start(self) -> Float[Array, " free"]:
        """The θ from which `tune` starts its last minimisation."""
        return self._start.anchor

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each entry of θ: "lam", any terms', and then the penalty's fields."""
        return eqx.filter_eval_shape(Loss.names, self._loss)

    def __call__(self, theta: Any) -> Scalar:
        return _half_loss(self._loss, self._iterate(theta))

    def fit(self, theta: Any) -> Fit:
        """The fit at θ. With a family, or with several runs, λ is chosen anew for θ's penalty."""
        return self._fit_at(self._iterate(theta))

    def _iterate(self, theta: Any) -> Iterate:
        theta = as_floats(theta, "θ")
        if theta.shape != self.start.shape:
            raise ValueError(f"θ has shape {theta.shape}, but must be {self.start.shape}")
        return self._start._replace(theta=theta)


@functools.partial(compiled, keep=4, optimise=True)
def _half_loss(loss: Loss, at: Iterate) -> Scalar:
    return loss(at) / 2
