"""Roughness penalties, as pointwise integrands."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._arrays import Tensor, as_leaf, is_traced, known_value
from ..geometry.calculus import Field, Frame, product, unit, whitening

# A learned stretch beyond this all but cuts the surface into lines, and then fits the rows of points at the
# cost of the field between them.
MAX_STRETCH = 4.0
# Log stretch, and a direction on the principal axes. The last is slanted: a plane's normal has no gradient.
STRETCH_STARTS = np.array(
    [[-1, 1, 0, 0], [-1, 0, 1, 0], [-1, 1, 1, 0], [-1, 1, -1, 0], [1, 1, 0, 0], [1, 0, 1, 0], [1, 0.3, 0.2, 1]]
)


class Extent(NamedTuple):
    """A geometry's size and principal axes (rows), so that no starting point depends on units or position."""

    size: Tensor
    axes: Tensor


class Knob(NamedTuple):
    """How `tune` moves some of a penalty's fields.

    Attributes:
        names: The fields that it sets.
        starts: Rows of free, unitless numbers to start from.
        decode: Maps such a row to the fields' values.
        held: The values to keep if moving them gains no more than chance would.
        freedom: The number of parameters that this comparison counts. With 0, any gain is kept.
    """

    names: tuple[str, ...]
    starts: Tensor
    decode: Callable[[Tensor], tuple[Tensor, ...]]
    held: tuple[Tensor, ...]
    freedom: int


class Penalty(eqx.Module):
    """The base class of penalties ∫ |integrand|² ds. A subclass defines `integrand`."""

    @abc.abstractmethod
    def integrand(self, f: Field, at: Frame) -> Float[Array, "..."]:
        """The array to square and sum at one point. It must be affine in `f`."""

    @property
    def ignores_constants(self) -> bool:
        """True promises that the integrand is zero for every constant field, which allows a faster path."""
        return False

    def knobs(self, extent: Extent, fixed: Sequence[str]) -> list[Knob]:
        """What `tune` may move, in this order. By default, all float arrays in the fields, together."""
        return linear_knobs(self, {name: 1.0 for name in vars(self) if name not in fixed})


def linear_knobs(penalty: Penalty, scales: dict[str, Tensor]) -> list[Knob]:
    """One knob for the named fields' arrays. Steps are in units of a field's size, or of its scale if it is 0."""
    names = tuple(name for name in scales if any(map(eqx.is_inexact_array, jax.tree.leaves(getattr(penalty, name)))))
    if not names:
        return []
    held = tuple(getattr(penalty, name) for name in names)
    arrays, rest = eqx.partition(held, eqx.is_inexact_array)
    flat, rebuild = ravel_pytree(arrays)
    steps = []
    for name, field in zip(names, arrays):
        own = jax.lax.stop_gradient(ravel_pytree(field)[0])
        steps.append(jnp.full(own.shape, jnp.where(jnp.any(own != 0), jnp.abs(own).max(), scales[name])))
    step = jnp.concatenate(steps)
    return [Knob(names, np.zeros((1, flat.size)), lambda free: eqx.combine(rebuild(flat + step * free), rest), held, 0)]


def checked_scalar(value: Any, name: str, rule: str, holds: Callable[[np.ndarray], Any]) -> Tensor:
    value = as_leaf(value, name)
    known = known_value(value)
    if value.shape != () or (known is not None and not (np.isfinite(known) and holds(known))):
        raise ValueError(f"{name} must be one number, {rule}, not {value}")
    return value


class LaplaceBeltrami(Penalty):
    """The paper's penalty, ∫ (Δf)² ds. With free edges it does not see harmonic functions."""

    def integrand(self, f: Field, at: Frame) -> Float[Array, ""]:
        return f.laplacian

    @property
    def ignores_constants(self) -> bool:
        return True


class ThinPlate(Penalty):
    """The bending energy ∫ tr(M⁻¹HM⁻¹H) √det M, with H the covariant Hessian.

    M = I + (s² − 1) ddᵀ + ℓ² K² measures distance on the surface, where K is its curvature. With the
    defaults M = I, and the energy is ∫ |∇²f|² ds.

    Args:
        curvature_length: ℓ. A turn of one radian counts as this much distance, so the field may change
            quickly where the surface turns.
        stretch: s. Distance along `direction` counts this many times. Below 1, the field is smoother that way.
        direction: d, a vector in space. It is needed with a `stretch`; `tune` can learn both.
    """

    curvature_length: Float[Array, ""]
    stretch: Float[Array, ""]
    direction: Float[Array, "3"] | None

    def __init__(self, curvature_length: Any = 0.0, stretch: Any = 1.0, direction: Any = None) -> None:
        self.curvature_length = checked_scalar(curvature_length, "curvature_length", "0 or more", lambda v: v >= 0)
        self.stretch = checked_scalar(stretch, "stretch", "above 0", lambda v: v > 0)
        self.direction = None if direction is None else as_leaf(direction, "direction")
        if self.direction is None:
            if is_traced(self.stretch) or float(np.asarray(self.stretch)) != 1:
                raise ValueError("a stretch needs a direction, such as direction=(0, 1, 0)")
            return
        known = known_value(self.direction)
        if self.direction.shape != (3,) or (known is not None and not 0 < np.abs(known).sum() < np.inf):
            raise ValueError(f"direction must be a vector of 3 numbers, not all zero, but is {direction}")

    def integrand(self, f: Field, at: Frame) -> Float[Array, "d d"]:
        metric = np.eye(len(f.slope)) + self.curvature_length**2 * at.curvature_squared
        if self.direction is not None:
            along = (unit(self.direction)[:, None] * at.tangents).sum(axis=0)
            metric = metric + (self.stretch**2 - 1) * along[:, None] * along
        factor, volume = whitening(metric)
        return jnp.sqrt(volume) * product(factor.T, product(f.hessian, factor))

    @property
    def ignores_constants(self) -> bool:
        return True

    def knobs(self, extent: Extent, fixed: Sequence[str]) -> list[Knob]:
        knobs = [] if "curvature_length" in fixed else [self._length_knob(extent)]
        held = ("stretch" in fixed, "direction" in fixed)
        if all(held) or (any(held) and self.direction is None):
            return knobs
        return [*knobs, self._stretch_knob(extent, *held)]

    def _length_knob(self, extent: Extent) -> Knob:
        starts = np.log([[0.02], [0.1], [0.5], [2.5]])
        return Knob(
            ("curvature_length",),
            starts,
            lambda free: (extent.size * _bounded_exp(free[0], 400),),
            (self.curvature_length,),
            1,
        )

    def _stretch_knob(self, extent: Extent, keep_stretch: bool, keep_direction: bool) -> Knob:
        own = extent.axes[0] if self.direction is None else self.direction
        if self.direction is None:
            starts = jnp.column_stack([STRETCH_STARTS[:, 0], unit(STRETCH_STARTS[:, 1:]) @ extent.axes])
        else:
            starts = jnp.column_stack([np.array([-1.0, 1.0]), jnp.tile(jax.lax.stop_gradient(unit(own)), (2, 1))])

        def decode(free: Tensor) -> tuple[Tensor, Tensor]:
            return self.stretch if keep_stretch else _bounded_exp(
                free[0], MAX_STRETCH
            ), own if keep_direction else unit(free[1:])

        return Knob(
            ("stretch", "direction"), starts, decode, (self.stretch, own), 3 - keep_stretch - 2 * keep_direction
        )


def _bounded_exp(free: Tensor, limit: float) -> Tensor:
    """exp near 0, and between 1 / limit and limit everywhere."""
    return jnp.exp(np.log(limit) * jnp.sin(free / np.log(limit)))
