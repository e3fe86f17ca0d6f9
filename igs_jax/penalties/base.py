"""The base class of roughness penalties."""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Number
from ..geometry.calculus import Field, Frame
from ..runtime import user_code
from .hyperparameters import Hyperparameter, TuningScope, all_arrays


class Penalty(eqx.Module):
    """The base class of penalties ∫ |integrand|² ds. A subclass defines `integrand`."""

    @abc.abstractmethod
    def integrand(self, f: Field, at: Frame) -> Float[Array, "..."]:
        """The array to square and sum at one point. It must be affine in `f`."""

    @property
    def ignores_constants(self) -> bool:
        """True promises that the integrand is zero for every constant field, which is faster."""
        return False

    def log_prior(self) -> Number:
        """The log density of a prior on the parameters, up to a constant. `tune` adds it."""
        return 0.0

    def hyperparameters(self, scope: TuningScope) -> list[Hyperparameter]:
        """What `tune` may move, in this order. By default, all float arrays together."""
        return all_arrays(self, {name: 1.0 for name in vars(self) if name not in scope.fixed})


def _example(d: int) -> tuple[Field, Frame]:
    square = np.eye(d)
    frame = Frame(
        position=np.zeros(3),
        tangents=np.eye(3, d),
        to_frame=square,
        metric=square,
        area_element=np.ones(()),
        bending=np.zeros((3, d, d)),
        connection=np.zeros((d, d, d)),
        outward=np.zeros(3),
    )
    return frame.field(np.zeros(()), np.zeros(d), square), frame


user_code.register(
    Penalty,
    dry_run=lambda penalty, example: (penalty.integrand(*example), penalty.log_prior()),
    examples=lambda _: [_example(d) for d in (1, 2, 3)],
)
