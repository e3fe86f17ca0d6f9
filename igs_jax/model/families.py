"""The distributions of readings about the field, as `igs_jax.families`.

With a family, the field lies on the scale of its link. The fit minimises the deviance plus λ times
the penalty.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammainc, gammaincc, gammaln
from jaxtyping import Array, Bool, Float

from .._arrays import AnyArray, Scalar, as_leaf, host_namespace, is_traced, safe_sqrt
from .._display import describe
from ..penalties.coefficients import checked_scalar
from ..runtime import user_code

__all__ = ["Binomial", "Family", "Gamma", "Gaussian", "NegativeBinomial", "Poisson", "Quantile"]

Numbers = Float[Array, "*n"]
MAX_LOG_THETA = 12.0  # A larger θ is Poisson's family to any data.


def _x_log_x(x: Numbers) -> Numbers:
    return x * jnp.log(jnp.where(x > 0, x, 1.0))


def _steps(up_to: Callable[[Numbers], Numbers], counts: Numbers) -> tuple[Numbers, Numbers]:
    """A distribution function of whole numbers, below each count and at it."""
    counts = jnp.round(counts)
    return jnp.where(counts > 0, up_to(jnp.maximum(counts - 1, 0)), 0.0), up_to(counts)


class Family(eqx.Module):
    """The base class of families. A subclass defines `link`, `mean`, `variance` and `deviance`.

    Each method works on whole arrays, element by element.

    Examples:
        >>> class Exponential(igs.families.Family):
        ...     link, mean, variance = map(staticmethod, (jnp.log, jnp.exp, jnp.square))
        ...
        ...     def deviance(self, values, field):
        ...         return 2 * (values * jnp.exp(-field) - 1 - jnp.log(values) + field)
        >>> print(igs.fit(space, points, np.exp(values), family=Exponential()).ok)
        True
    """

    _limits: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # of the mean

    def __repr__(self) -> str:
        return describe(self)

    @abc.abstractmethod
    def link(self, mean: Numbers) -> Numbers:
        """The field that gives this mean."""

    @abc.abstractmethod
    def mean(self, field: Numbers) -> Numbers:
        """The inverse of `link`."""

    @abc.abstractmethod
    def variance(self, mean: Numbers) -> Numbers:
        """A reading's variance, over the scale."""

    @abc.abstractmethod
    def deviance(self, values: Numbers, field: Numbers) -> Numbers:
        """Twice the log likelihood that each reading loses to a perfect fit, times the scale."""

    @property
    def scale(self) -> Any:
        """The factor on `variance`, or None to estimate it."""
        return None

    def allows(self, values: Any) -> Bool[AnyArray, "*n"]:
        """Whether each value can occur."""
        return values > -np.inf

    def sample(self, key: Array, mean: Numbers, scale: Any) -> Numbers:
        """Random readings, which only `monte_carlo` needs."""
        raise ValueError(
            f"{type(self).__name__} has no method `sample`, so it cannot be drawn from"
        )

    def log_density(self, values: Numbers, field: Numbers, scale: Any) -> Numbers:
        """Each reading's log density, which only `Fit.log_likelihood` and `Fit.log_density` need.

        `scale` is the family's, over the reading's weight.
        """
        raise ValueError(f"{type(self).__name__} has no method `log_density`, and so no likelihood")

    def cdf(self, values: Numbers, mean: Numbers, scale: Any) -> tuple[Numbers, Numbers] | None:
        """P(Y < value) and P(Y ≤ value), which only `Fit.quantile_residuals` needs."""
        return None

    def information(self, field: Numbers) -> Numbers:
        """Fisher's information about the field in one reading, times the scale."""
        mean, slope = jax.jvp(self.mean, (field,), (jnp.ones_like(field),))
        return slope**2 / self.variance(mean)


def _dry_run(family: Family, x: Numbers) -> list[Any]:
    found = [family.link(x), family.mean(x), family.information(x), family.deviance(x, x)]
    has_density = type(family).log_density is not Family.log_density
    return [*found, family.scale, family.log_density(x, x, x) if has_density else None]


user_code.register(
    Family,
    dry_run=_dry_run,
    examples=lambda _: [np.ones(2)],
)


class Gaussian(Family):
    """Normal noise, and the identity link. This is the default.

    Examples:
        >>> print(igs.fit(space, points, values, family=igs.families.Gaussian()).lam == fit.lam)
        True
    """

    def link(self, mean: Numbers) -> Numbers:
        return mean

    def mean(self, field: Numbers) -> Numbers:
        return field

    def variance(self, mean: Numbers) -> Numbers:
        return jnp.ones_like(mean)

    def deviance(self, values: Numbers, field: Numbers) -> Numbers:
        return (values - field) ** 2

    def log_density(self, values: Numbers, field: Numbers, scale: Any) -> Numbers:
        return -(self.deviance(values, field) / scale + jnp.log(2 * np.pi * scale)) / 2


class _LogLink(Family):
    _limits = (0.0, np.inf)

    def link(self, mean: Numbers) -> Numbers:
        return jnp.log(mean)

    def mean(self, field: Numbers) -> Numbers:
        return jnp.exp(field)


class Poisson(_LogLink):
    """Counts, with the log link. Give the log of each exposure as the `offset`.

    Examples:
        >>> counts = np.random.default_rng(0).poisson(10 * np.exp(points[:, 2]))
        >>> offset = np.full(100, np.log(10))
        >>> rate = igs.fit(space, points, counts, family=igs.families.Poisson(), offset=offset)
        >>> print(f"{rate.predict([0.6, 0.8, 1.0]):.1f}")  # The log of the rate.
        1.0
    """

    def variance(self, mean: Numbers) -> Numbers:
        return mean

    def deviance(self, values: Numbers, field: Numbers) -> Numbers:
        return 2 * (_x_log_x(values) - values * field - values + jnp.exp(field))

    @property
    def scale(self) -> Any:
        return 1.0

    def allows(self, values: Any) -> Bool[AnyArray, "*n"]:
        return values >= 0

    def sample(self, key: Array, mean: Numbers, scale: Any) -> Numbers:
        return jax.random.poisson(key, mean).astype(float)

    def log_density(self, values: Numbers, field: Numbers, scale: Any) -> Numbers:
        saturated = _x_log_x(values) - values - gammaln(values + 1)
        return (saturated - self.deviance(values, field) / 2) / scale

    def cdf(self, values: Numbers, mean: Numbers, scale: Any) -> tuple[Numbers, Numbers]:
        return _steps(lambda count: gammaincc(count + 1, mean), values)

    def information(self, field: Numbers) -> Numbers:
        return jnp.exp(field)


class NegativeBinomial(Poisson):
    """Counts that vary more than Poisson's, by μ + μ² / θ, with the log link.

    Args:
        theta: θ. By default it is estimated along with λ, and the fit's `family` holds it.

    Examples:
        >>> counts = np.random.default_rng(0).negative_binomial(3, 0.1, 100)  # θ is 3.
        >>> spread = igs.fit(space, points, counts, family=igs.families.NegativeBinomial())
        >>> print(2 < spread.family.theta < 5)
        True
    """

    theta: Float[Array, "*batch"] | None

    def __init__(self, theta: Any = None) -> None:
        given = theta is not None
        self.theta = checked_scalar(theta, "theta", "above 0", lambda v: v > 0) if given else None

    @staticmethod
    def from_free(number: Scalar) -> "NegativeBinomial":
        return NegativeBinomial(jnp.exp(MAX_LOG_THETA * jnp.tanh(number / MAX_LOG_THETA)))

    @property
    def _theta(self) -> Scalar:
        if self.theta is None:
            raise ValueError("this needs the family's θ: give it as NegativeBinomial(theta)")
        return self.theta

    def variance(self, mean: Numbers) -> Numbers:
        return mean + mean**2 / self._theta

    def deviance(self, values: Numbers, field: Numbers) -> Numbers:
        theta = self._theta
        log_ratio = jnp.log1p(values / theta) - jax.nn.softplus(field - jnp.log(theta))
        return 2 * (_x_log_x(values) - values * field - (values + theta) * log_ratio)

    def saturated_log_likelihood(self, values: Numbers) -> Numbers:
        """The saturated log likelihood less Poisson's, which does not depend on θ."""
        theta = self._theta
        gamma = gammaln(values + theta) - gammaln(theta) - values * jnp.log(theta)
        return gamma - (values + theta) * jnp.log1p(values / theta) + values

    def sample(self, key: Array, mean: Numbers, scale: Any) -> Numbers:
        first, second = jax.random.split(key)
        rate = mean * jax.random.gamma(first, self._theta, mean.shape) / self._theta
        return super().sample(second, rate, scale)

    def log_density(self, values: Numbers, field: Numbers, scale: Any) -> Numbers:
        return (
            super().log_density(values, field, scale)
            + self.saturated_log_likelihood(values) / scale
        )

    def cdf(self, values: Numbers, mean: Numbers, scale: Any) -> tuple[Numbers, Numbers]:
        theta = self._theta
        return _steps(lambda count: betainc(theta, count + 1, theta / (theta + mean)), values)

    def information(self, field: Numbers) -> Numbers:
        return self._theta * jax.nn.sigmoid(field - jnp.log(self._theta))


class Binomial(Family):
    """Proportions from 0 to 1, with the logit link.

    Args:
        trials: How many trials each proportion is of: one number, or one for each reading. A
            reading with none is not used.

    Examples:
        >>> shares = np.random.default_rng(0).binomial(50, points[:, 2] / 2) / 50
        >>> chance = igs.fit(space, points, shares, family=igs.families.Binomial(trials=50))
        >>> print(f"{chance.predict([0.6, 0.8, 1.0], scale='response'):.1f}")
        0.5
    """

    trials: Float[Array, "..."]
    _limits = (0.0, 1.0)

    def __init__(self, trials: Any = 1) -> None:
        self.trials = as_leaf(trials, "trials")
        known = np.ones(1) if is_traced(trials) else np.asarray(self.trials)
        if self.trials.ndim > 1 or not (np.all(known >= 0) and known.any()):
            raise ValueError("trials must be one positive number, or a count for each reading")

    def link(self, mean: Numbers) -> Numbers:
        return jnp.log(mean) - jnp.log1p(-mean)

    def mean(self, field: Numbers) -> Numbers:
        return jax.nn.sigmoid(field)

    def variance(self, mean: Numbers) -> Numbers:
        return mean * (1 - mean)

    def deviance(self, values: Numbers, field: Numbers) -> Numbers:
        loss = values * jax.nn.softplus(-field) + (1 - values) * jax.nn.softplus(field)
        return 2 * (_x_log_x(values) + _x_log_x(1 - values) + loss)

    @property
    def scale(self) -> Any:
        return 1.0

    def allows(self, values: Any) -> Bool[AnyArray, "*n"]:
        return (values >= 0) & (values <= 1)

    def sample(self, key: Array, mean: Numbers, scale: Any) -> Numbers:
        return jax.random.binomial(key, self.trials, mean) / self.trials

    def log_density(self, values: Numbers, field: Numbers, scale: Any) -> Numbers:
        hits, misses = self.trials * values, self.trials * (1 - values)
        ways = gammaln(self.trials + 1) - gammaln(hits + 1) - gammaln(misses + 1)
        return (ways - hits * jax.nn.softplus(-field) - misses * jax.nn.softplus(field)) / scale

    def cdf(self, values: Numbers, mean: Numbers, scale: Any) -> tuple[Numbers, Numbers]:
        def up_to(hits: Numbers) -> Numbers:
            misses = self.trials - hits
            return jnp.where(misses > 0, betainc(jnp.maximum(misses, 1), hits + 1, 1 - mean), 1.0)

        return _steps(up_to, self.trials * values)

    def information(self, field: Numbers) -> Numbers:
        return jax.nn.sigmoid(field) * jax.nn.sigmoid(-field)


class Gamma(_LogLink):
    """Positive readings whose noise is in proportion to their mean, with the log link.

    Examples:
        >>> positive = igs.fit(space, points, np.exp(values), family=igs.families.Gamma())
        >>> print(f"{positive.predict([1.0, 0.0, 1.0]):.1f}")
        2.0
    """

    def variance(self, mean: Numbers) -> Numbers:
        return mean**2

    def deviance(self, values: Numbers, field: Numbers) -> Numbers:
        excess = jnp.log(values) - field
        return 2 * (jnp.expm1(excess) - excess)

    def allows(self, values: Any) -> Bool[AnyArray, "*n"]:
        return values > 0

    def sample(self, key: Array, mean: Numbers, scale: Any) -> Numbers:
        return mean * scale * jax.random.gamma(key, 1 / scale, mean.shape)

    def log_density(self, values: Numbers, field: Numbers, scale: Any) -> Numbers:
        saturated = -(1 + jnp.log(scale)) / scale - gammaln(1 / scale) - jnp.log(values)
        return saturated - self.deviance(values, field) / (2 * scale)

    def cdf(self, values: Numbers, mean: Numbers, scale: Any) -> tuple[Numbers, Numbers]:
        lower = gammainc(1 / scale, values / (mean * scale))
        return lower, lower


class Quantile(Family):
    """The field that a given share of the readings lies under.

    The loss is the pinball loss, with its corner rounded over `bandwidth`. It is divided by the
    noise's `density` at the quantile, which gives the errors their right size. The fit takes both
    from the residuals of a first, Gaussian fit. Where the noise's size changes from place to place,
    they follow it.

    Args:
        level: The share, such as 0.9.

    Examples:
        >>> upper = igs.fit(space, points, values, family=igs.families.Quantile(0.9))
        >>> print(f"{np.mean(values < upper.fitted):.1f}")
        0.9
    """

    level: Float[Array, "*batch"]
    bandwidth: Float[Array, "*batch"]
    density: Float[Array, "*batch"]

    def __init__(self, level: Any = 0.5, *, bandwidth: Any = 1.0, density: Any = 1.0) -> None:
        self.level = checked_scalar(level, "level", "between 0 and 1", lambda v: 0 < v < 1)
        self.bandwidth = as_leaf(bandwidth, "bandwidth")
        self.density = as_leaf(density, "density")

    def link(self, mean: Numbers) -> Numbers:
        return mean

    def mean(self, field: Numbers) -> Numbers:
        return field

    def variance(self, mean: Numbers) -> Numbers:
        return jnp.ones_like(mean)

    def deviance(self, values: Numbers, field: Numbers) -> Numbers:
        level = self.level
        scaled = (values - field) / self.bandwidth
        loss = level * jax.nn.softplus(scaled) + (1 - level) * jax.nn.softplus(-scaled)
        entropy = -_x_log_x(level) - _x_log_x(1 - level)  # the least of that loss
        return 2 * self.bandwidth * (loss - entropy) / self.density

    @property
    def scale(self) -> Any:
        return self.level * (1 - self.level) / self.density**2


def possible_error(family: Family, mean: Numbers, std: Numbers) -> Numbers:
    """A standard error, cut to the largest that a mean between two limits can have.

    That is the Bhatia-Davis inequality, which the delta method breaks where the field is vague.
    """
    low, high = family._limits
    return jnp.minimum(std, safe_sqrt((mean - low) * (high - mean))) if high < np.inf else std


def mean_with_error(family: Family, field: Any, std: Any) -> tuple[Numbers, Numbers]:
    """The mean that a field gives, and its standard error by the delta method."""
    mean, change = jax.jvp(family.mean, (jnp.asarray(field),), (jnp.asarray(std),))
    return mean, possible_error(family, mean, jnp.abs(change))


def has_identity_link(family: Family) -> bool:
    """Whether the field is on the readings' own scale, so that its integrals are loads."""
    probe = np.array([-1.5, 0.5])
    with jax.ensure_compile_time_eval():
        mean = family.mean(jnp.asarray(probe))
    return not is_traced(mean) and np.allclose(mean, probe)


def shows_overdispersion(family: Family) -> bool:
    """Whether the mean fixes the variance, and readings can exceed that. Zeros and ones cannot."""
    if isinstance(family, Binomial):
        return is_traced(family) or bool(np.max(np.asarray(family.trials)) > 1)
    if isinstance(family, NegativeBinomial):
        return family.theta is not None
    return family.scale is not None and not isinstance(family, Quantile)


def trials_of(family: Family | None, count: int) -> Float[AnyArray, " N"]:
    if not isinstance(family, Binomial):
        return np.ones(count)
    if family.trials.shape not in ((), (count,)):
        raise ValueError(f"trials has {len(family.trials)} entries, but there are {count} readings")
    xp = host_namespace(family)
    return xp.broadcast_to(xp.asarray(family.trials), count)
