"""A thin plate whose stiffness and anisotropy vary over the geometry."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, as_leaf
from ..geometry.calculus import Field, Frame, product, whitening
from .functions import checked_scalar
from .hyperparameters import Extent, Hyperparameter, TuningScope
from .plates import ThinPlate, curvature_metric, stretch_hyperparameters, stretched
from .smooth_fields import FieldPrior, SmoothField
from .trend import Trend

# The priors. Lengths are in units of √area, or of a curve's length or a solid's ∛volume.
LOG_STD = 3.0  # of the curvature length and of the tension
TYPICAL_LENGTH = 0.15
LENGTH_STARTS = np.array([0.02, 0.15, 1.0])
TYPICAL_TENSION = 10.0  # A slope then runs on for about a third of the geometry.
TREND_LOG_STD = np.array([2.0, 2.0, 2.0, 3.0])  # of its two lengths, its std and its mass
TREND_NORMAL_LENGTH = 2.0  # Opposite normals then count as much as the whole size.
TYPICAL_MASS = 0.1
STIFFNESS_STD = 1.0  # of the log stiffness at one point
ANISOTROPY_STD = 0.5  # of each component of the constant part
ANISOTROPY_FIELD_STD = 0.5
STIFFNESS_CENTRES = 60
ANISOTROPY_CENTRES = 20
FIELD_WIDTH = 0.12  # About the distance between the centres, so that they resolve the field.
NORMAL_LENGTH = TYPICAL_LENGTH  # How far a radian of turning counts between two centres.
# Soft bounds, which keep the system well conditioned.
MAX_LOG_STIFFNESS = 6.0
MAX_ANISOTROPY = 2.5

# An orthogonal basis of the symmetric 3 x 3 matrices with no trace. All have one size, so that the
# prior prefers no direction.
_TRACELESS = np.array(
    [
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        np.diag([1, 1, -2]) / np.sqrt(3),
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
    ]
)


class AdaptivePlate(ThinPlate):
    """A thin plate that learns where the field is sharp, and in which direction.

    The energy is ∫ [ω tr(M⁻¹HM⁻¹H) + κ ∇fᵀM⁻¹∇f] √det M₀ ds, where M₀ is `ThinPlate`'s metric and
    M⁻¹ = M₀^(−1/2) exp(−S) M₀^(−1/2). `tune` learns the curvature length, the tension κ, and two
    fields: the stiffness ω and the anisotropy S. It also learns a smooth trend in position and
    normal, which passes creases, and the energy is that of the field less the trend. Until then it
    is a `ThinPlate`.

    Args:
        curvature_length: As for `ThinPlate`.
        stretch: As for `ThinPlate`. Once an anisotropy has been learned, the stretch and its
            direction only describe its mean.
        direction: If you give one, `tune` learns one stretch for the whole geometry in place of S.
        tension: κ, in 1 / length². It stops a slope from running on where there are no readings.
        stiffness: The log of ω, as a tuned penalty holds it.
        anisotropy: S, as a tuned penalty holds it.
        trend: The trend, as a tuned penalty holds it.
    """

    tension: Scalar | None
    stiffness: SmoothField | None
    anisotropy: SmoothField | None
    trend: Trend | None

    def __init__(
        self,
        curvature_length: Any = 0.0,
        stretch: Any = 1.0,
        direction: Any = None,
        tension: Any = None,
        *,
        stiffness: SmoothField | None = None,
        anisotropy: SmoothField | None = None,
        trend: Trend | None = None,
    ) -> None:
        super().__init__(curvature_length, stretch, direction)
        if tension is not None:
            tension = checked_scalar(tension, "tension", "above 0", lambda value: value > 0)
        self.tension = tension
        self.stiffness = stiffness
        self.anisotropy = anisotropy
        self.trend = trend

    def integrand(self, f: Field, at: Frame) -> Float[Array, "..."]:
        factor, volume, stiffness = local_plate(self, at)
        terms = jnp.sqrt(stiffness) * product(factor.T, product(f.hessian, factor)).ravel()
        if self.tension is not None:
            # Where the plate is soft the tension rules, so that a jump does not overshoot.
            slope = (factor * f.slope[:, None]).sum(axis=0)
            terms = jnp.concatenate([terms, jnp.sqrt(self.tension) * slope])
        if self.trend is not None:
            terms = jnp.append(terms, jnp.sqrt(self.trend.mass) * f.value)
        return jnp.sqrt(volume) * terms

    def hyperparameters(self, scope: TuningScope) -> list[Hyperparameter]:
        if not scope.likelihood:  # Without their priors, so many numbers would fit the noise.
            return super().hyperparameters(scope)
        own_direction = self.direction is not None and self.anisotropy is None
        stretch = stretch_hyperparameters(self, scope) if own_direction else []
        learn_anisotropy = (
            not own_direction
            and not {"anisotropy", "stretch", "direction"} & set(scope.fixed)
            and scope.extent.frames.metric.shape[-1] > 1
        )
        extent = scope.extent
        normal_length = NORMAL_LENGTH * _span(extent, jnp.zeros(()))
        width = FIELD_WIDTH * _span(extent, normal_length)
        prior = FieldPrior.spread_over(extent.frames, STIFFNESS_CENTRES, normal_length, width)
        return [self._constants(scope, prior), *stretch, _fields(scope, prior, learn_anisotropy)]

    def _constants(self, scope: TuningScope, prior: FieldPrior) -> Hyperparameter:
        """The logs of the curvature length and the tension, and then four for the trend."""
        extent = scope.extent
        typical_length = TYPICAL_LENGTH * _span(extent, jnp.zeros(()))
        centres = prior.centres.at[:, 3:].divide(prior.normal_length)

        def decode(free: Float[Array, "6"]) -> dict[str, Any]:
            length = self.curvature_length
            if "curvature_length" not in scope.fixed:
                length = typical_length * jnp.exp(free[0])
            tension = self.tension
            if "tension" not in scope.fixed:
                tension = (
                    TYPICAL_TENSION / _span(extent, length) ** 2 * jnp.exp(_long_tailed(free[1]))
                )
            trend = self.trend
            if "trend" not in scope.fixed:
                logs = free[2:].at[3].set(_long_tailed(free[5])) * TREND_LOG_STD / LOG_STD
                logs = logs.at[1].add(logs[0])  # A trend that is smoother in space is in both.
                numbers = _typical_trend(extent, length, tension) * jnp.exp(logs)
                trend = Trend(centres, numbers[:2], *numbers[2:])
            return {"curvature_length": length, "tension": tension, "trend": trend}

        def encode(tuned: AdaptivePlate) -> Float[Array, "6"]:
            length, tension, trend = tuned.curvature_length, tuned.tension, tuned.trend
            free = jnp.zeros(6)
            if "curvature_length" not in scope.fixed:
                free = free.at[0].set(jnp.log(length / typical_length))
            if "tension" not in scope.fixed and tension is not None:
                ratio = tension * _span(extent, length) ** 2 / TYPICAL_TENSION
                free = free.at[1].set(_short_tailed(jnp.log(ratio)))
            if "trend" not in scope.fixed and trend is not None:
                numbers = jnp.hstack([trend.lengths, trend.std, trend.mass])
                logs = jnp.log(numbers / _typical_trend(extent, length, tension))
                logs = logs.at[1].add(-logs[0]) * LOG_STD / TREND_LOG_STD
                free = free.at[2:].set(logs.at[3].set(_short_tailed(logs[3])))
            return jnp.where(jnp.isfinite(free), free, 0.0)

        starts = np.zeros((len(LENGTH_STARTS) + 1, 6))
        starts[:-1, 0] = np.log(LENGTH_STARTS / TYPICAL_LENGTH)
        starts[-1, 4] = 1.5 * LOG_STD  # Here the trend does most of the work.
        held = decode(jnp.zeros(6))
        return Hyperparameter(starts, decode, held, prior_precision=LOG_STD**-2, encode=encode)


def trend_of(penalty: Any) -> Trend | None:
    return penalty.trend if isinstance(penalty, AdaptivePlate) else None


def with_faint_trend(plate: Any, size: float, d: int) -> AdaptivePlate:
    """Nearly the same penalty, but one that leaves no part's level free."""
    numbers = (np.zeros((1, 6)), [size, 1.0], size ** (2 - d / 2), size**-4.0)
    trend = Trend(*(as_leaf(each, "trend") for each in numbers))
    return eqx.tree_at(lambda of: of.trend, plate, trend, is_leaf=lambda node: node is None)


def _long_tailed(free: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """A log whose prior reaches far towards zero. A plain slope needs no tension, and parts at
    unrelated levels no mass.
    """
    return free - jax.nn.softplus(-free - 1) ** 3 / LOG_STD


def _short_tailed(log: Scalar) -> Scalar:
    """The inverse of `_long_tailed`."""
    grid = jnp.linspace(-5 * LOG_STD, 5 * LOG_STD, 1000)
    return jnp.interp(log, _long_tailed(grid), grid)


def _typical_trend(extent: Extent, length: Scalar, tension: Scalar | None) -> Float[Array, "4"]:
    """Its lengths, std and mass. The last two follow the plate's longest wave.

    The mass vanishes with the tension, which then leaves a plain slope free.
    """
    span = _span(extent, length)
    bending = (np.pi / span) ** 4
    stretching = bending if tension is None else tension * (np.pi / span) ** 2
    std = jax.lax.rsqrt((bending + stretching) * span ** extent.frames.metric.shape[-1])
    return jnp.hstack([extent.size, TREND_NORMAL_LENGTH, std, TYPICAL_MASS * stretching])


def _span(extent: Extent, curvature_length: Scalar) -> Scalar:
    """√area, or the like in other dimensions, with distance measured in M₀."""
    metric = curvature_metric(curvature_length, extent.frames)
    return (extent.areas @ whitening(metric)[1]) ** (1 / metric.shape[-1])


def _fields(scope: TuningScope, prior: FieldPrior, learn_anisotropy: bool) -> Hyperparameter:
    extent = scope.extent
    components = len(_TRACELESS)
    coarser = prior.coarser(ANISOTROPY_CENTRES)

    def decode(free: Float[Array, " free"]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        if "stiffness" not in scope.fixed:
            noise = STIFFNESS_STD * free[:STIFFNESS_CENTRES, None]
            fields["stiffness"] = prior.field(noise, jnp.zeros(1))
        if learn_anisotropy:
            rows = free[STIFFNESS_CENTRES:].reshape(-1, components)
            noise = ANISOTROPY_FIELD_STD * rows[1:]
            field = coarser.field(noise, ANISOTROPY_STD * rows[0])
            fields |= {"anisotropy": field, **_mean_stretch(field, extent)}
        return fields

    count = STIFFNESS_CENTRES + (components * (1 + ANISOTROPY_CENTRES) if learn_anisotropy else 0)

    def encode(tuned: AdaptivePlate) -> Float[Array, " free"]:
        free = jnp.zeros(count)
        if tuned.stiffness is not None and "stiffness" not in scope.fixed:
            free = free.at[:STIFFNESS_CENTRES].set(
                prior.noise(tuned.stiffness)[:, 0] / STIFFNESS_STD
            )
        if tuned.anisotropy is not None and learn_anisotropy:
            noise = coarser.noise(tuned.anisotropy) / ANISOTROPY_FIELD_STD
            rows = jnp.append(tuned.anisotropy.constant / ANISOTROPY_STD, noise)
            free = free.at[STIFFNESS_CENTRES:].set(rows)
        return free

    starts = np.zeros((1, count))
    return Hyperparameter(
        starts, decode, decode(jnp.zeros(count)), prior_precision=1.0, encode=encode
    )


def _anisotropy_at(field: SmoothField, at: Frame) -> Float[Array, "d d"]:
    """S: the tangential part of the field's tensor, less its trace, and of bounded size."""
    d = at.metric.shape[-1]
    tensor = (field.at(at)[:, None, None] * _TRACELESS).sum(axis=0)
    tangential = product(at.tangents.T, product(tensor, at.tangents))
    traceless = tangential - jnp.trace(tangential) / d * np.eye(d)
    return traceless * jax.lax.rsqrt(1 + (traceless**2).sum() / (2 * MAX_ANISOTROPY**2))


def _mean_stretch(field: SmoothField, extent: Extent) -> dict[str, Any]:
    """The direction in which the field is smoothest on average, and the stretch along it."""

    def in_space(at: Frame) -> Float[Array, "3 3"]:
        return product(at.tangents, product(_anisotropy_at(field, at), at.tangents.T))

    mean = jnp.average(jax.vmap(in_space)(extent.frames), axis=0, weights=extent.areas)
    # Eigenvectors have no derivative where eigenvalues repeat. The eigenvalue keeps its own.
    direction = jnp.linalg.eigh(jax.lax.stop_gradient(mean))[1][:, 0]
    return {"stretch": jnp.exp(direction @ mean @ direction), "direction": direction}


def _inverse_root(metric: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The symmetric M₀^(−1/2). A solid does not bend, so only surfaces need more than a number."""
    if len(metric) != 2:
        return whitening(metric)[0]
    root_det = whitening(metric)[1]
    trace = jnp.trace(metric)
    return ((trace + root_det) * np.eye(2) - metric) / (root_det * jnp.sqrt(trace + 2 * root_det))


def _exponential(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """By scaling and squaring, which XLA fuses.

    It is smooth, and positive for a symmetric matrix.
    """
    part = matrix / 4
    power = np.eye(len(matrix)) + part + product(part, part) / 2
    power = product(power, power)
    return product(power, power)


class LocalPlate(NamedTuple):
    factor: Float[Array, "d d"]  # T, with TTᵀ = M⁻¹
    volume: Scalar  # √det M₀
    stiffness: Scalar  # ω


def local_plate(plate: AdaptivePlate, at: Frame) -> LocalPlate:
    metric = curvature_metric(plate.curvature_length, at)
    if plate.anisotropy is None:
        factor, volume = whitening(stretched(plate, metric, at))
    else:
        volume = whitening(metric)[1]
        stretch = _exponential(-_anisotropy_at(plate.anisotropy, at) / 2)
        factor = product(_inverse_root(metric), stretch)
    log_stiffness = jnp.zeros(()) if plate.stiffness is None else plate.stiffness.at(at)[0]
    bounded = MAX_LOG_STIFFNESS * jnp.tanh(log_stiffness / MAX_LOG_STIFFNESS)
    return LocalPlate(factor, volume, jnp.exp(bounded))
