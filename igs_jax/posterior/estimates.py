"""Estimates with their uncertainty, and the quantiles of Student's t, which JAX lacks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtri
from jaxtyping import Array, Float

from .._arrays import TINY, AnyArray, Scalar, as_floats, is_traced, safe_sqrt
from .._display import has_numbers, html_table, shortened
from ..runtime import loops
from ..runtime.compiling import compiled_for_single
from .formatting import with_error

GAUSS_NODES = 40  # for the probability up to the first guess
STEP_NODES = 6  # for the probability that one step adds
HALLEY_STEPS = 4  # enough for a level of 1 − 1e-8 at one degree of freedom
NORMAL = 1e6  # From so many degrees of freedom, the first term of the series about z is exact.
NORMAL_IN_SINGLE = 200.0  # There it is off by 1e-4, and beyond, so are the log gammas.
Interval = tuple[Float[Array, "..."], Float[Array, "..."]]


def two_sided_quantile(level: Scalar, dof: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The t with P(|T| < t) = level. Fewer than one degree of freedom count as one.

    With T = √ν sinh U, the density of U is in proportion to cosh(u)^(−ν): smooth, and quick to
    decay, so Gauss's rule integrates it. Halley's method starts from Wallace's lower bound,
    ν log(1 + t² / ν) = z², where z is the normal quantile.
    """
    z = ndtri((1 + level) / 2)
    normal = NORMAL if z.dtype == np.float64 else NORMAL_IN_SINGLE
    nu = jnp.clip(dof, 1.0, normal)
    scale = 2 * jnp.exp(gammaln((nu + 1) / 2) - gammaln(nu / 2)) / np.sqrt(np.pi)

    def density(u: Array) -> Array:
        return scale * jnp.exp(-nu / 2 * jnp.log1p(jnp.sinh(u) ** 2))

    def integral(start: Array | float, width: Array, count: int) -> Array:
        nodes, weights = np.polynomial.legendre.leggauss(count)
        places = start + jnp.multiply.outer((nodes + 1) / 2, width)
        return width * jnp.tensordot(weights / 2, density(places), 1)

    def improve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        u, mass = state
        newton = (level - mass) / density(u)
        # The exact ratio is at least a half. Far in the tail, rounding could make it less.
        step = newton / jnp.maximum(1 - newton * nu * jnp.tanh(u) / 2, 0.5)
        return (u + step, mass + integral(u, step, STEP_NODES)), None

    first = jnp.arcsinh(jnp.sqrt(jnp.expm1(z**2 / nu)))
    start = (first, integral(0.0, first, GAUSS_NODES))
    (u, _), _ = loops.scan(improve, start, length=HALLEY_STEPS)
    series = z + (z**3 + z) / (4 * jnp.maximum(dof, normal))
    return jnp.where(dof < normal, jnp.sqrt(nu) * jnp.sinh(u), series)


def checked_level(level: Any) -> Float[AnyArray, ""]:
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level is {level}, but must lie between 0 and 1, such as 0.95")
    return as_floats(level, "level")


def unbounded(values: Array, limits: tuple[float, float]) -> Array:
    """The log of a rate or the logit of a probability. Values with no limit stay as they are."""
    low, high = limits
    if low == -np.inf:
        return values
    return jnp.log(values - low + TINY) - jnp.log(1 - (values - low) / (high - low) + TINY)


def _bounded(values: Array, limits: tuple[float, float]) -> Array:
    low, high = limits
    return values if low == -np.inf else low + 1 / (jnp.exp(-values) + 1 / (high - low))


class Skew(NamedTuple):
    """A skewed estimate, as a factor times a number whose `unbounded` form is normal."""

    centre: Float[AnyArray, "..."]
    spread: Float[AnyArray, "..."]
    factor: Float[AnyArray, "..."]


class Estimate(eqx.Module):
    """A number or a vector with its uncertainty. It prints as value ± standard error.

    Attributes:
        value: The estimate.
        std: Its standard error, for each component.
        covariance: The components' covariance, or the variance of a single number.
        dof: The degrees of freedom with which the noise was estimated, or None if it is known.

    Examples:
        >>> low, high = fit.integral().interval(0.95)
        >>> print(low < 1.5 * np.pi < high)
        True
        >>> print(f"{fit.integral():.2f}")
        4.73 ± 0.02
    """

    value: Float[AnyArray, "..."]
    std: Float[AnyArray, "..."]
    covariance: Float[AnyArray, "..."]
    dof: Float[AnyArray, "..."] | None = None
    # These two are for the mean of a family's response.
    _limits: tuple[float, float] = eqx.field(static=True, default=(-np.inf, np.inf), repr=False)
    _skew: Skew | None = eqx.field(default=None, repr=False)

    def __repr__(self) -> str:
        return format(self)

    def __format__(self, spec: str) -> str:
        """By default the error has two digits, and the value matches it."""
        if not has_numbers(self):
            return eqx.tree_pformat(self)
        places = np.arange(np.size(self.value)).reshape(np.shape(self.value))
        return np.array2string(
            places, 100, separator=", ", formatter={"int": self._texts(spec)}, threshold=100
        )

    def _repr_html_(self) -> str | None:
        if not has_numbers(self):
            return None
        text, (low, high) = self._texts(), map(np.ravel, self.interval())

        def row(k: int) -> list[str]:
            index = ", ".join(map(str, np.unravel_index(k, np.shape(self.value))))
            return [index, text(k), f"{low[k]:.5g} to {high[k]:.5g}"]

        return html_table(shortened(["", "Estimate", "95% interval"], len(low), row))

    def _texts(self, spec: str = "") -> Callable[[Any], str]:
        """The text of each number, by its flat index."""
        value, std = np.broadcast_arrays(self.value, self.std)
        sizes = np.nan_to_num(np.abs(value))
        if np.ndim(self.covariance) > value.ndim:  # Beside a vector's size, some are only rounding.
            sizes = np.broadcast_to(sizes.max(axis=-1, keepdims=True), value.shape)
        if spec:
            return lambda k: f"{value.flat[k]:{spec}} ± {std.flat[k]:{spec}}"
        return lambda k: with_error(value.flat[k], std.flat[k], float(sizes.flat[k]))

    def interval(self, level: Any = 0.95) -> Interval:
        """An interval for each component, as (low, high), from Student's t.

        That of a mean probability stays between 0 and 1, and that of a mean rate above 0.
        """
        return _interval(self, checked_level(level))

    def scaled(self, factor: Any) -> "Estimate":
        """The estimate times a number. A batch may have one for each of its members."""
        factor = jnp.asarray(factor, dtype=float)
        is_vector = self.covariance.ndim > self.value.ndim
        if is_vector and self.value.ndim > 1 and factor.ndim:
            factor = factor[..., None]
        factor = jnp.broadcast_to(factor, jnp.broadcast_shapes(factor.shape, self.value.shape))
        square = factor[..., :, None] * factor[..., None, :] if is_vector else factor**2
        numbers = (factor * self.value, abs(factor) * self.std, square * self.covariance)
        skew = self._skew and self._skew._replace(factor=factor * self._skew.factor)
        return Estimate(*numbers, self.dof, self._limits, skew)

    @jax.default_matmul_precision("highest")  # A GPU would round single precision to TF32.
    def along(self, direction: Any) -> "Estimate":
        """The product of a vector estimate with a vector, or with one for each of a batch."""
        direction = jnp.asarray(direction, dtype=float)
        value = jnp.einsum("...i,...i->...", self.value, direction)
        variance = jnp.einsum("...i,...ij,...j->...", direction, self.covariance, direction)
        return Estimate(value, safe_sqrt(variance), variance, self.dof)


@compiled_for_single
def _interval(estimate: Estimate, level: Scalar) -> Interval:
    dof = jnp.asarray(np.inf if estimate.dof is None else estimate.dof)
    quantile = two_sided_quantile(level, dof)
    if (skew := estimate._skew) is not None:
        centre, half = jnp.asarray(skew.centre), quantile * skew.spread
        ends = [skew.factor * _bounded(centre + k * half, estimate._limits) for k in (-1, 1)]
        return jnp.minimum(*ends), jnp.maximum(*ends)
    components = (1,) * (jnp.ndim(estimate.std) - dof.ndim)
    half = quantile.reshape(dof.shape + components) * estimate.std
    return jnp.subtract(estimate.value, half), jnp.add(estimate.value, half)
