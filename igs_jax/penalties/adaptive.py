"""A thin plate whose stiffness and anisotropy vary over the geometry."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, as_leaf
from ..geometry.calculus import Field, Frame, product, whitening
from .base import Extent, Hyperparameter, Operator, TuningScope, indexed
from .coefficients import checked_scalar
from .gaussian_processes import FieldPrior, SmoothField, Trend
from .plates import ThinPlate, curvature_metric, is_surface, stretch_hyperparameters, stretched
from .surface_plates import IDENTITY, SurfaceNodes, Symmetric, plate_operator

# The priors. Lengths are in units of √area, or of a curve's length or a solid's ∛volume.
LOG_STD = 3.0  # of the curvature length and of the tension
TYPICAL_LENGTH = 0.15
# Of the span. At the last, distance is nearly all turning, as for the pressure on a wing.
LENGTH_STARTS = np.array([0.02, 0.15, 1.0, 30.0])
TYPICAL_TENSION = 10.0  # A slope then runs on for about a third of the geometry.
TREND_LOG_STD = np.array([2.0, 2.0, 2.0, 3.0])  # of its two lengths, its std and its mass
TREND_NORMAL_LENGTH = 2.0  # Opposite normals then count as much as the whole size.
TYPICAL_MASS = 0.1
STIFFNESS_STD = 1.0  # of the log stiffness at one point
ANISOTROPY_STD = 0.5  # of each component of the constant part
ANISOTROPY_FIELD_STD = 0.5
STIFFNESS_POINTS = 60
ANISOTROPY_POINTS = 20
FIELD_WIDTH = (
    0.12  # About the distance between the inducing points, so that they resolve the field.
)
NORMAL_LENGTH = TYPICAL_LENGTH  # How far a radian of turning counts between two inducing points.
CONSTANTS = ("curvature_length", "tension", *indexed("trend.lengths", 2), "trend.std", "trend.mass")
# Of the loss, as some hundreds of readings make it. Too high a guess costs more than too low.
CONSTANTS_CURVATURE = np.array([20.0, 2.5, 2.5, 2.5, 2.5, 2.5])
FIELDS_CURVATURE = 4.0
# Soft bounds, which keep the system well conditioned.
MAX_LOG_STIFFNESS = 6.0
MAX_ANISOTROPY = 2.5
MAX_LOG_TREND = 14.0  # of its std over the typical one, which exact readings would raise for ever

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

    Examples:
        >>> step = values + np.tanh(8 * (points[:, 2] - 1))
        >>> learned = igs.tune(space, points, step).penalty
        >>> print(type(learned).__name__, igs.fit(space, points, step, penalty=learned).ok)
        AdaptivePlate True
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
        prior = scope.prepared
        return [self._constants(scope, prior), *stretch, _fields(scope, prior, learn_anisotropy)]

    def _prepare(self, scope: TuningScope) -> FieldPrior | None:
        if not scope.likelihood:
            return None
        extent = scope.extent
        normal_length = NORMAL_LENGTH * _span(extent, jnp.zeros(()))
        width = FIELD_WIDTH * _span(extent, normal_length)
        return FieldPrior.spread_over(extent.frames, STIFFNESS_POINTS, normal_length, width)

    def _tabulate(self, frames: Frame) -> SurfaceNodes | Frame:
        if type(self).integrand is not AdaptivePlate.integrand or not is_surface(frames):
            return frames
        nodes = SurfaceNodes.of(frames)
        if self.stiffness is not None:
            nodes = nodes._replace(stiffness=self.stiffness.correlations_at(frames))
        if self.anisotropy is not None:
            u, v = frames.tangents[:, :, :1], frames.tangents[:, :, 1:]
            products = ((u * u.swapaxes(1, 2) - v * v.swapaxes(1, 2)) / 2, u * v.swapaxes(1, 2))
            first, second = (each.reshape(-1, 9) @ _TRACELESS.reshape(-1, 9).T for each in products)
            correlations = self.anisotropy.correlations_at(frames)
            nodes = nodes._replace(anisotropy=correlations, shears=(first, second))
        return nodes

    def _operator(self, nodes: SurfaceNodes | Frame) -> Operator:
        if isinstance(nodes, Frame):
            return super()._operator(nodes)
        metric, stretch, stiffness = self._metric(nodes), IDENTITY, 1.0
        if (field := self.stiffness) is not None:
            assert nodes.stiffness is not None
            stiffness = _bounded_stiffness(field.constant + nodes.stiffness @ field.weights[:, 0])
        if (field := self.anisotropy) is not None and nodes.shears is not None:
            metric = nodes.metric(self.curvature_length, self.stretch, None)
            assert nodes.anisotropy is not None
            tensor = field.constant + nodes.anisotropy @ field.weights
            stretch = _half_exponential(*((each * tensor).sum(axis=1) for each in nodes.shears))
        mass = None if self.trend is None else self.trend.mass
        return plate_operator(metric, stretch, stiffness, self.tension, mass)

    def _constants(self, scope: TuningScope, prior: FieldPrior) -> Hyperparameter:
        """The six constants: the logs of curvature length and tension, and four for the trend."""
        extent = scope.extent
        typical_length = TYPICAL_LENGTH * _span(extent, jnp.zeros(()))
        inducing_points = prior.inducing_points.at[:, 3:].divide(prior.normal_length)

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
                logs = logs.at[2].add(-jax.nn.softplus(logs[2] - MAX_LOG_TREND))
                numbers = _typical_trend(extent, length, tension) * jnp.exp(logs)
                trend = Trend(inducing_points, numbers[:2], *numbers[2:])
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
        options: Any = {"encode": encode, "curvature": CONSTANTS_CURVATURE, "names": CONSTANTS}
        return Hyperparameter(starts, decode, held, prior_precision=LOG_STD**-2, **options)


def trend_of(penalty: Any) -> Trend | None:
    return penalty.trend if isinstance(penalty, AdaptivePlate) else None


def with_faint_trend(plate: Any, size: float, d: int) -> AdaptivePlate:
    """Nearly the same penalty, but one that leaves no part's level free."""
    numbers = (np.zeros((1, 6)), [size, 1.0], size ** (2 - d / 2), size**-4.0)
    trend = Trend(*(as_leaf(each, "trend") for each in numbers))
    return eqx.tree_at(lambda of: of.trend, plate, trend, is_leaf=lambda node: node is None)


def _long_tailed(free: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Map a normal variable to a log whose prior reaches far towards zero.

    A plain slope needs no tension, and parts at unrelated levels need no mass.
    """
    return free - jax.nn.softplus(-free - 1) ** 3 / LOG_STD


def _short_tailed(log: Scalar) -> Scalar:
    """The inverse of `_long_tailed`."""
    grid = jnp.linspace(-5 * LOG_STD, 5 * LOG_STD, 1000)
    return jnp.interp(log, _long_tailed(grid), grid)


def _typical_trend(extent: Extent, length: Scalar, tension: Scalar | None) -> Float[Array, "4"]:
    """A typical trend's lengths, std and mass. The last two follow the plate's longest wave.

    The mass vanishes with the tension, which then leaves a plain slope free.
    """
    span = _span(extent, length)
    bending = (np.pi / span) ** 4
    stretching = bending if tension is None else tension * (np.pi / span) ** 2
    std = jax.lax.rsqrt((bending + stretching) * span ** extent.frames.metric.shape[-1])
    return jnp.hstack([extent.size, TREND_NORMAL_LENGTH, std, TYPICAL_MASS * stretching])


def _span(extent: Extent, curvature_length: Scalar) -> Scalar:
    """√area, or the like in other dimensions, with distance measured in M₀."""
    # A curve bends in one direction, and a solid in none, so the determinant has three terms.
    trace, determinant = extent.curvatures
    square = 1 + curvature_length**2 * (trace + curvature_length**2 * determinant)
    return (extent.areas @ jnp.sqrt(square)) ** (1 / extent.frames.metric.shape[-1])


def _fields(scope: TuningScope, prior: FieldPrior, learn_anisotropy: bool) -> Hyperparameter:
    """The hyperparameter for the fields of stiffness and anisotropy, in whitened form."""
    extent = scope.extent
    components = len(_TRACELESS)
    coarser = prior.coarser(ANISOTROPY_POINTS)

    def decode(free: Float[Array, " free"]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        if "stiffness" not in scope.fixed:
            noise = STIFFNESS_STD * free[:STIFFNESS_POINTS, None]
            fields["stiffness"] = prior.field(noise, jnp.zeros(1))
        if learn_anisotropy:
            rows = free[STIFFNESS_POINTS:].reshape(-1, components)
            noise = ANISOTROPY_FIELD_STD * rows[1:]
            field = coarser.field(noise, ANISOTROPY_STD * rows[0])
            fields |= {"anisotropy": field, **_mean_stretch(field, extent)}
        return fields

    names = indexed("stiffness", STIFFNESS_POINTS)
    names += indexed("anisotropy", 1 + ANISOTROPY_POINTS, components) * learn_anisotropy
    count = len(names)

    def encode(tuned: AdaptivePlate) -> Float[Array, " free"]:
        free = jnp.zeros(count)
        if tuned.stiffness is not None and "stiffness" not in scope.fixed:
            free = free.at[:STIFFNESS_POINTS].set(
                prior.noise(tuned.stiffness)[:, 0] / STIFFNESS_STD
            )
        if tuned.anisotropy is not None and learn_anisotropy:
            noise = coarser.noise(tuned.anisotropy) / ANISOTROPY_FIELD_STD
            rows = jnp.append(tuned.anisotropy.constant / ANISOTROPY_STD, noise)
            free = free.at[STIFFNESS_POINTS:].set(rows)
        return free

    starts = np.zeros((1, count))
    return Hyperparameter(
        starts,
        decode,
        decode(jnp.zeros(count)),
        prior_precision=1.0,
        encode=encode,
        curvature=FIELDS_CURVATURE,
        names=names,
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
    """The matrix exponential, by scaling and squaring, which XLA fuses.

    It is smooth, and positive for a symmetric matrix.
    """
    part = matrix / 4
    power = np.eye(len(matrix)) + part + product(part, part) / 2
    power = product(power, power)
    return product(power, power)


def _half_exponential(diagonal: Float[Array, " n"], mixed: Float[Array, " n"]) -> Symmetric:
    """exp(−S / 2) on a surface, as `_anisotropy_at` and `_exponential` give it.

    A traceless S has S² = |S|² I / 2, so each power is a sum of I and S.
    """
    square = diagonal**2 + mixed**2
    bound = jax.lax.rsqrt(1 + square / MAX_ANISOTROPY**2)
    along = -bound / 8
    level = 1 + along**2 * square / 2
    for _ in range(2):
        level, along = level**2 + along**2 * square, 2 * level * along
    return Symmetric(level + along * diagonal, along * mixed, level - along * diagonal)


def _bounded_stiffness(log: Float[Array, "*n"]) -> Float[Array, "*n"]:
    return jnp.exp(MAX_LOG_STIFFNESS * jnp.tanh(log / MAX_LOG_STIFFNESS))


class LocalPlate(NamedTuple):
    """The plate's metric and stiffness at one point."""

    factor: Float[Array, "d d"]  # T, with TTᵀ = M⁻¹
    volume: Scalar  # √det M₀
    stiffness: Scalar  # ω


def local_plate(plate: AdaptivePlate, at: Frame) -> LocalPlate:
    """The plate's metric and stiffness at one point."""
    metric = curvature_metric(plate.curvature_length, at)
    if plate.anisotropy is None:
        factor, volume = whitening(stretched(plate, metric, at))
    else:
        volume = whitening(metric)[1]
        stretch = _exponential(-_anisotropy_at(plate.anisotropy, at) / 2)
        factor = product(_inverse_root(metric), stretch)
    log_stiffness = jnp.zeros(()) if plate.stiffness is None else plate.stiffness.at(at)[0]
    return LocalPlate(factor, volume, _bounded_stiffness(log_stiffness))
