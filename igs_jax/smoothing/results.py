"""A fitted field."""

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Handle, Keyed, Tensor, as_floats, is_traced, safe_sqrt
from ..geometry.placing import Placed, check_trims, place
from ..geometry.sites import Sites
from ..spaces.penalties import Penalty
from ..spaces.space import Space
from . import inference, inputs
from .criteria import Criterion
from .estimate import Numbers
from .quantities import Estimate, Tuning
from .status import Status
from .summary import summary_of
from .system import System

if TYPE_CHECKING:
    from .smoother import Smoother

Method = TypeVar("Method", bound=Callable)
Interval = tuple[Float[Array, " M"], Float[Array, " M"]]


class _Shared(Keyed):
    """A smoother that a whole batch of fits has in common. As a leaf, `vmap` would copy it for each member."""

    def __init__(self, smoother: "Smoother") -> None:
        self.smoother, self.key = smoother, id(smoother)


def _batchable(method: Method) -> Method:
    """Let the result of a `vmap` be used as it is."""

    @functools.wraps(method)
    def mapped(self: "Fit", *args: Any, **kwargs: Any) -> Any:
        if jnp.ndim(self.lam) == 0:
            return method(self, *args, **kwargs)
        return jax.vmap(lambda member: mapped(member, *args, **kwargs))(self)

    return cast(Method, mapped)


class Fit(Handle):
    """A fitted field: an immutable pytree. The methods of a batch from `jax.vmap` return batches.

    Wherever a method takes `points`, they are coordinates in space or `Sites`. On a part that was left out
    for want of readings, the field is NaN.

    Attributes:
        lam: λ.
        edf: The effective degrees of freedom, tr S.
        sigma2: The noise variance of a reading of mean weight, RSS / (N − edf).
        score: The criterion's value.
        coefficients: The field's coefficients.
        beta: The covariates' coefficients.
        fitted: The fitted values, covariates included, for every row.
        residuals: The values less the fitted values.
        status: A `Status` code.
        outliers: For a robust fit, whether each reading was distrusted and left out. Otherwise None.
        tuning: For a fit from `tune`, how that went. Otherwise None.
    """

    lam: Float[Array, ""]
    edf: Float[Array, ""]
    sigma2: Float[Array, ""]
    score: Float[Array, ""]
    coefficients: Float[Array, " dim"]
    beta: Float[Array, " q"]
    fitted: Float[Array, " N"]
    residuals: Float[Array, " N"]
    status: Int[Array, ""]
    outliers: Bool[Array, " N"] | None
    tuning: Tuning | None
    _own: "Smoother | None" = eqx.field(repr=False)
    _shared: _Shared | None = eqx.field(static=True, repr=False)

    def __init__(self, smoother: "Smoother", numbers: Numbers, outliers: Tensor = None, tuning: Any = None) -> None:
        for name, value in numbers._asdict().items():
            setattr(self, name, value)
        self.outliers, self.tuning = outliers, tuning
        share = is_traced(numbers) and not is_traced(smoother)
        self._own, self._shared = (None, _Shared(smoother)) if share else (smoother, None)

    @property
    def _smoother(self) -> "Smoother":
        return cast("Smoother", self._own) if self._shared is None else self._shared.smoother

    @property
    def _system(self) -> System:
        return self._smoother._system

    @property
    def _numbers(self) -> Numbers:
        return Numbers(*(getattr(self, name) for name in Numbers._fields))

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the fit is usable. If not, its numbers are NaN and `status` says why."""
        return self.status < int(Status.BAD_VALUES)

    @property
    def n(self) -> Int[Array, ""]:
        """The number of readings in use."""
        return jnp.broadcast_to(self._system.readings.count.astype(int), jnp.shape(self.lam))

    @property
    def space(self) -> Space:
        """The field's basis. Its `geometry` is the surface."""
        return self._smoother.space

    @property
    def sites(self) -> Sites:
        """Where the readings lie."""
        return self._smoother.sites

    @property
    def penalty(self) -> Penalty:
        """The penalty, with the parameters that `tune` chose."""
        return self._smoother.penalty

    @property
    def criterion(self) -> Criterion:
        """The criterion that `score` belongs to."""
        return self._smoother.criterion

    def _place(self, points: Any) -> Placed:
        placed = place(self.space.geometry, points)
        check_trims(self.space.geometry, placed.sites)
        return placed

    def _covariates(self, covariates: Any, count: int) -> Tensor:
        covariates = inputs.checked_covariates(covariates, count)
        if covariates is not None and covariates.shape[1] != len(self.beta):
            raise ValueError(f"covariates has {covariates.shape[1]} columns, but the fit has {len(self.beta)}")
        return covariates

    def _field(self, sites: Sites) -> Tensor:
        return inference.predictions(self.space._basis(), self._system.readings.active, self.coefficients, sites)

    @_batchable
    def predict(self, points: Any, covariates: Any = None) -> Float[Array, " M"]:
        """The field f, or Xβ + f if `covariates` gives X."""
        placed = self._place(points)
        values = self._field(placed.sites)
        if self.space._layout.parts > 1 and not is_traced(values) and (lost := int(np.isnan(values).sum())):
            warnings.warn(f"{lost} points lie on faces that were left out of the fit, and get NaN", stacklevel=3)
        if covariates is not None:
            values += self._covariates(covariates, len(values)) @ self.beta
        return placed.restore(values)

    @_batchable
    def gradient(self, points: Any) -> Float[Array, "M D"]:
        """The field's surface gradient, as vectors in space."""
        placed, active, width = (self._place(points), self._system.readings.active, self.space.geometry._coordinates)
        return placed.restore(inference.gradients(self.space._basis(), active, self.coefficients, placed.sites, width))

    @_batchable
    def std(self, points: Any, kind: str = "bayes", covariates: Any = None) -> Float[Array, " M"]:
        """The standard error of `predict`. "bayes" allows for smoothing bias; "frequentist" is the paper's."""
        placed, kind = self._place(points), inputs.checked_kind(kind)
        rows = (placed.sites, self._covariates(covariates, len(placed.sites)))
        return placed.restore(inference.errors(self.space._basis(), self._system, self.lam, self.sigma2, *rows, kind))

    @_batchable
    def interval(self, points: Any, level: Any = 0.95, kind: str = "bayes", covariates: Any = None) -> Interval:
        """Pointwise normal intervals for the field, as (low, high)."""
        level, sites = inputs.checked_level(level), self._place(points).shaped()
        return inference.around(self.predict(sites, covariates), self.std(sites, kind, covariates), level)

    @_batchable
    def prediction_interval(self, points: Any, level: Any = 0.95, covariates: Any = None) -> Interval:
        """Intervals for new readings of mean weight, noise included."""
        level, sites = inputs.checked_level(level), self._place(points).shaped()
        std = jnp.sqrt(self.std(sites, covariates=covariates) ** 2 + self.sigma2)
        return inference.around(self.predict(sites, covariates), std, level)

    def _deviations(self, sites: Sites, key: Any, count: int) -> Tensor:
        if count < 1:
            raise ValueError(f"the number of draws is {count}, but must be at least 1")
        return inference.deviations(self.space._basis(), self._system, self.lam, self.sigma2, sites, key, count)

    @_batchable
    def samples(self, points: Any, key: Any, count: int = 1) -> Float[Array, "count M"]:
        """Draws of the field from its posterior, at the fit's λ. `key` is a JAX random key."""
        placed = self._place(points)
        return self.predict(placed.shaped()) + self._deviations(placed.sites, key, count).reshape(count, *placed.shape)

    @_batchable
    def band(self, points: Any, level: Any = 0.95, key: Any = None, draws: int = 1000) -> Interval:
        """A simultaneous band: with this posterior probability it holds the field over the whole surface.

        Its width comes from `draws` posterior draws, so it moves a little with the random `key`.
        """
        level, sites = inputs.checked_level(level), self._place(points).shaped()
        probes = self.space._layout.probes
        std = self.std(probes)
        sizes = jnp.abs(self._deviations(probes, jax.random.key(0) if key is None else key, draws))
        largest = jnp.where(std > 0, sizes / jnp.where(std > 0, std, 1.0), 0.0).max(axis=1)
        value, half = self.predict(sites), jnp.quantile(largest, level) * self.std(sites)
        return value - half, value + half

    def _functional(self, signs: Tensor, about: Tensor, kind: str) -> Estimate:
        arguments = (self.space._layout.cells, self._system, self._numbers, signs, about, inputs.checked_kind(kind))
        return Estimate(*inference.functional(self.space._basis(), *arguments))

    @_batchable
    def integral(self, kind: str = "bayes") -> Estimate:
        """∫ f ds over the parts that were fitted."""
        return self._functional(None, None, kind)

    @_batchable
    def force(self, kind: str = "bayes") -> Estimate:
        """The pressure force −∫ f n ds, with n outward, in the units of f times length squared."""
        return self._functional(self.space.geometry._signs(), None, kind)

    @_batchable
    def moment(self, about: Any = (0.0, 0.0, 0.0), kind: str = "bayes") -> Estimate:
        """The pressure's moment −∫ f (x − about) × n ds."""
        about = as_floats(about, "about")
        if about.shape not in ((3,), (self.space.geometry._coordinates,)):
            raise ValueError(f"about has shape {about.shape}, but must be one point")
        return self._functional(self.space.geometry._signs(), jnp.pad(about, (0, 3 - len(about))), kind)

    @_batchable
    def beta_std(self, kind: str = "bayes") -> Float[Array, " q"]:
        """The standard errors of `beta`."""
        kind = inputs.checked_kind(kind)
        return inference.beta_errors(self._system, self.lam, self.sigma2, kind) if len(self.beta) else self.beta

    def _influence(self) -> tuple[Tensor, Tensor, Tensor]:
        if self._system.readings.design is None:
            raise ValueError("a fit from a stream keeps no single readings")
        return inference.influence(self._system, self.lam, self.residuals)

    @_batchable
    def leverages(self) -> Float[Array, " N"]:
        """The diagonal of the hat matrix."""
        return self._influence()[0]

    @_batchable
    def loo_residuals(self) -> Float[Array, " N"]:
        """Each value less its prediction from all other readings, exactly, at the fit's λ."""
        return self._influence()[1]

    @_batchable
    def standardized_residuals(self) -> Float[Array, " N"]:
        """`loo_residuals` over their standard errors. Beyond about 3.5, a reading is suspect."""
        _, residuals, variance = self._influence()
        return residuals / (safe_sqrt(self.sigma2 * variance) + 1e-150)

    def summary(self) -> str:
        """The fit in a few lines, with any warning about λ, the basis or faces left out."""
        return summary_of(self._single("summary"))

    def save(self, path: Any) -> None:
        """Write the fit to one file, which `igs_jax.load` reads."""
        from ..io.saved_fits import save

        save(self._single("save"), path)

    def _single(self, action: str) -> "Fit":
        if is_traced(self) or np.ndim(self.lam):
            raise ValueError(f"{action} takes one fit, outside any transform: jax.tree.map(lambda a: a[i], fits)")
        return self
