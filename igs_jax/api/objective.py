"""The function that `tune` minimises, in a user's hands."""

import functools
from collections.abc import Callable
from typing import Any, Unpack

import equinox as eqx
from jaxtyping import Array, Float

from .._arrays import HashableModule, Scalar, as_floats, with_standard_promotion
from ..runtime.compiling import compiled, running_seldom
from ..tuning.loss import Iterate, Loss
from ..tuning.rounds import Learned
from .fitted import Fit, checked_fit
from .keywords import TuningKeywords, Where, with_keywords
from .tuning import tuning_job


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

    @with_keywords()
    def __init__(
        self, where: Where, points: Any, values: Any, **keywords: Unpack[TuningKeywords]
    ) -> None:
        with running_seldom(), tuning_job(where, points, values, keywords) as job:
            learned = job.learn(*job.rounds(), stops_early=True)
        self._loss, self._start = learned.optima[-1].loss, learned.optima[-1].at
        self._fit_at = functools.partial(_fit_at, learned)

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


@with_standard_promotion
@running_seldom()
def _fit_at(learned: Learned, at: Iterate) -> Fit:
    *earlier, last = learned.optima
    return checked_fit(learned._replace(optima=[*earlier, last.moved_to(at)]).conclude())


@functools.partial(compiled, keep=4, optimise=True)
def _half_loss(loss: Loss, at: Iterate) -> Scalar:
    return loss(at) / 2
