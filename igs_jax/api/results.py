"""A fitted field."""

import functools
from html import escape
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import (
    TINY,
    Function,
    as_floats,
    is_traced,
    safe_sqrt,
    with_standard_promotion,
)
from .._errors import warn
from ..geometry.placing import Placed, place_inside
from ..geometry.sites import Sites
from ..io import saved_fits
from ..io.files import PathLike
from ..model.families import Family, Gaussian
from ..model.status import Status
from ..penalties.base import Penalty
from ..posterior import evaluation
from ..posterior.cuts import Cut, cut_of
from ..posterior.estimates import Estimate, Interval, checked_level
from ..posterior.evaluation import Pointwise, Query
from ..posterior.fitted import FittedModel, Outcome
from ..posterior.influence import Influence
from ..posterior.notes import notes_of
from ..runtime.compiling import compiled
from ..runtime.padding import by_rows, rearranged
from ..selection.criteria import Criterion
from ..selection.solution import unless_failed
from ..spaces.integrals import Density, PressureForce, PressureMoment, Uniform
from ..spaces.sections import Plane, section_of
from ..spaces.space import Space
from ..spaces.tessellation import mesh_of
from . import balance, complaints, inputs
from .refusals import refuse_with_family
from .summary import summary_of, summary_rows, total_rows


def batchable(method: Function) -> Function:
    """Let the result of a `vmap` be used as it is."""

    @functools.wraps(method)
    def mapped(self: "Fit", *args: Any, **kwargs: Any) -> Any:
        if jnp.ndim(self.lam):
            return jax.vmap(lambda member: mapped(member, *args, **kwargs))(self)
        if not is_traced(self.status):
            return method(self, *args, **kwargs)
        result = method(self.made_finite(), *args, **kwargs)
        if isinstance(result, Fit):
            status = jnp.maximum(self.status, result.status)
            solution = unless_failed(status, result.solution._replace(status=status))
            return Fit(result.outcome._replace(solution=solution))
        return unless_failed(self.status, result)

    return cast(Function, with_standard_promotion(mapped))


class Fit(FittedModel):
    """A fitted field: an immutable pytree. The methods of a batch from `jax.vmap` return batches.

    Wherever a method takes `points`, they are coordinates in space or `Sites`. On a part that was
    left out for want of readings, the field is NaN.

    Attributes:
        lam: λ.
        edf: The effective degrees of freedom, tr S.
        sigma2: The noise variance of a reading of mean weight, RSS / (N − edf). With a family, it
            is the family's scale.
        score: The criterion's value.
        coefficients: The field's coefficients.
        beta: The covariates' coefficients, and last of all the baseline's factor.
        fitted: The fitted values, covariates and offset included, for every row. With a family,
            they are the means.
        residuals: The values less the fitted values.
        copies: The number of rows that repeat an earlier row's place and value.
        status: A `Status` code.
        outliers: For a robust fit, whether each reading was distrusted and left out. Otherwise
            None.
        tuning: For a fit from `tune`, how that went. Otherwise None.
    """

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)

    def __repr__(self) -> str:
        if not self.is_single:
            return f"Fit({'traced' if is_traced(self) else 'a batch'}, shape {jnp.shape(self.lam)})"
        return (
            f"Fit({int(self.n)} readings, edf {float(self.edf):.1f}, λ {float(self.lam):.3g}, "
            f"σ {float(self.sigma2) ** 0.5:.3g}, {Status(int(self.status)).name.lower()})"
        )

    def _repr_html_(self) -> str | None:
        """A notebook shows the summary as a table."""
        if not self.is_single:
            return None
        rows = [
            *summary_rows(self),
            *total_rows(self),
            *(("Note", note) for note in notes_of(self)),
        ]
        cells = (
            f"<th>{escape(name)}</th><td style='text-align: left'>{escape(text)}</td>"
            for name, text in rows
        )
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the fit is usable. If not, its numbers are NaN and `status` says why."""
        return self.status < int(Status.BAD_VALUES)

    @property
    def n(self) -> Int[Array, "*batch"]:
        """The number of readings in use."""
        return jnp.broadcast_to(self.problem.observations.count.astype(int), jnp.shape(self.lam))

    @property
    def space(self) -> Space:
        """The field's basis. Its `geometry` is the surface."""
        return self.problem.space

    @property
    def sites(self) -> Sites:
        """Where the readings lie."""
        return self.problem.rows.sites

    @property
    def penalty(self) -> Penalty:
        """The penalty, with the parameters that `tune` chose."""
        return self.problem.settings.penalty

    @property
    def criterion(self) -> Criterion:
        """The criterion that `score` belongs to."""
        return self.problem.settings.criterion

    @property
    def family(self) -> Family:
        """The family, with what was estimated of it."""
        return Gaussian() if self.response is None else self.response.family

    def _asked(self, points: Any, covariates: Any = None) -> tuple[Placed, Query]:
        placed = place_inside(self.space.geometry, points)
        if covariates is not None:
            covariates = inputs.checked_covariates(covariates, len(placed.sites))
            if covariates.shape[1] != self.covariate_count:
                raise ValueError(
                    f"covariates has {covariates.shape[1]} columns, but the fit has "
                    f"{self.covariate_count}"
                )
        return placed, self.query(placed.sites, covariates)

    def _predictions(self, query: Query) -> Float[Array, " M"]:
        values = self.values_at(query)
        can_be_lost = self.space.layout.parts > 1 and not is_traced(values)
        if can_be_lost and (lost := int(np.isnan(np.asarray(values)).sum())):
            warn(f"{lost} points lie on faces that were left out of the fit, and get NaN")
        return values

    def _on_scale(self, field: Array, scale: str, offset: Any) -> Array:
        if scale not in ("link", "response"):
            raise ValueError(f"scale is {scale!r}, but must be 'link' or 'response'")
        if offset is not None:
            field = field + as_floats(offset, "offset")
        return self.family.mean(field) if scale == "response" else field

    def _intervals(
        self, points: Any, covariates: Any, kind: str, multiple: Array, noise_variance: Any = 0.0
    ) -> Interval:
        placed, query = self._asked(points, covariates)
        errors = self.errors_at(query, inputs.checked_kind(kind))
        pointwise = Pointwise(self._predictions(query), errors)
        noise_variance = as_floats(noise_variance, "sigma2")
        return placed.restore(by_rows(evaluation.intervals, pointwise, multiple, noise_variance))

    def _ends_on_scale(self, ends: Interval, scale: str, offset: Any) -> Interval:
        low, high = (self._on_scale(end, scale, offset) for end in ends)
        if scale == "link":
            return low, high
        return jnp.minimum(low, high), jnp.maximum(low, high)  # A link may be a falling function.

    def _quantile(self, level: Any) -> Array:
        return evaluation.quantile(checked_level(level), self.posterior.dof)

    @batchable
    def predict(
        self, points: Any, covariates: Any = None, *, scale: str = "link", offset: Any = None
    ) -> Float[Array, "*M"]:
        """The field f with any baseline, plus Xβ if `covariates` gives X, plus any `offset`.

        With a family that is on the link's scale, and `scale="response"` gives the mean.
        """
        placed, query = self._asked(points, covariates)
        return self._on_scale(placed.restore(self._predictions(query)), scale, offset)

    @batchable
    def gradient(self, points: Any) -> Float[Array, "*M D"]:
        """The field's surface gradient, as vectors in space."""
        geometry = self.space.geometry
        placed = place_inside(geometry, points)
        found = by_rows(evaluation.gradients, placed.sites, self.field, geometry.coordinates)
        if (baseline := self.problem.settings.baseline) is not None:
            found = found + self.beta[-1] * baseline.gradient(geometry, placed.sites)
        return placed.restore(found)

    @batchable
    def std(
        self,
        points: Any,
        kind: str = "bayes",
        covariates: Any = None,
        *,
        scale: str = "link",
        offset: Any = None,
    ) -> Float[Array, "*M"]:
        """The standard error of `predict`, by the delta method on the response's scale.

        "bayes" allows for smoothing bias; "frequentist" does not.
        """
        placed, query = self._asked(points, covariates)
        errors = placed.restore(self.errors_at(query, inputs.checked_kind(kind)))
        if scale == "link":
            return errors
        field = placed.restore(self.values_at(query))
        _, change = jax.jvp(lambda at: self._on_scale(at, scale, offset), (field,), (errors,))
        return jnp.abs(change)

    @batchable
    def interval(
        self,
        points: Any,
        level: Any = 0.95,
        kind: str = "bayes",
        covariates: Any = None,
        *,
        scale: str = "link",
        offset: Any = None,
    ) -> Interval:
        """Pointwise intervals for `predict`, as (low, high), from Student's t on N − edf."""
        ends = self._intervals(points, covariates, kind, self._quantile(level))
        return self._ends_on_scale(ends, scale, offset)

    @batchable
    def prediction_interval(
        self, points: Any, level: Any = 0.95, covariates: Any = None
    ) -> Interval:
        """Intervals for new readings of mean weight, noise included. The noise must be Gaussian."""
        refuse_with_family(self.response and self.response.family, "prediction_interval")
        return self._intervals(points, covariates, "bayes", self._quantile(level), self.sigma2)

    @batchable
    def samples(self, points: Any, key: Any, count: int = 1) -> Float[Array, "count *M"]:
        """Posterior draws of the field, at the fit's λ and σ. `key` is a JAX random key."""
        placed, query = self._asked(points)
        count = _checked_draws(count)
        draws = by_rows(evaluation.draws, query, self.field, self.posterior, key, count)
        last = len(placed.shape)
        return rearranged(placed.restore(draws), lambda array: array.transpose(last, *range(last)))

    @batchable
    def band(
        self,
        points: Any,
        level: Any = 0.95,
        key: Any = None,
        draws: int = 1000,
        *,
        scale: str = "link",
    ) -> Interval:
        """A simultaneous band: with this posterior probability it holds the whole field.

        Its width comes from `draws` posterior draws, so it moves a little with the random `key`.
        """
        multiple = evaluation.simultaneous_multiple(
            self.query(self.space.layout.probes),
            self.field,
            self.posterior,
            checked_level(level),
            jax.random.key(0) if key is None else key,
            _checked_draws(draws),
        )
        return self._ends_on_scale(self._intervals(points, None, "bayes", multiple), scale, None)

    def _total(self, density: Density, kind: str) -> Estimate:
        return self.estimate(self.functional_of(density), inputs.checked_kind(kind))

    @batchable
    def integral(self, kind: str = "bayes", *, faces: Any = None) -> Estimate:
        """∫ f ds over the parts that were fitted, or over those on the numbered `faces`."""
        return self._total(Uniform.on(self.space.geometry, faces), kind)

    @batchable
    def force(self, kind: str = "bayes", *, faces: Any = None) -> Estimate:
        """The pressure force −∫ f n ds, with n outward, in the units of f times length squared."""
        return self._total(PressureForce.on(self.space.geometry, faces), kind)

    @batchable
    def moment(
        self, about: Any = (0.0, 0.0, 0.0), kind: str = "bayes", *, faces: Any = None
    ) -> Estimate:
        """The pressure's moment −∫ f (x − about) × n ds."""
        return self._total(PressureMoment.around(about, self.space.geometry, faces), kind)

    def cut(self, origin: Any, normal: Any, kind: str = "bayes") -> Cut:
        """The field and the sectional force where the plane through `origin` cuts the surface.

        The plane and the geometry decide the number of points, so they must not be traced.
        """
        plane = Plane.checked(origin, normal)
        if jnp.ndim(self.lam) and self._shared is None:  # Each member has a geometry of its own.
            cuts = [self.member(k).cut(origin, normal, kind) for k in range(len(self.lam))]
            return jax.tree.map(lambda *leaves: jnp.stack(leaves), *cuts)
        section = section_of(self.space.geometry, mesh_of(self.space), plane)
        return batchable(cut_of)(self, section, inputs.checked_kind(kind))

    @batchable
    def given(
        self,
        force: Any = None,
        moment: Any = None,
        integral: Any = None,
        *,
        std: Any,
        about: Any = (0.0, 0.0, 0.0),
    ) -> "Fit":
        """This fit, updated with measured totals. λ, σ and the edf stay as they are.

        It warns if a total and the readings disagree by over three standard errors.

        Args:
            force: In the units of `Fit.force`. A NaN component was not measured.
            moment: Likewise, about the point `about`.
            integral: Likewise.
            std: The measurements' standard deviation: one number, one for each component, or a
                mapping such as {"force": 0.1, "moment": (1, 1, 2)}.
            about: The point that the moment is about.
        """
        geometry = self.space.geometry
        measured: dict[str, tuple[Any, Density]] = {}
        if force is not None:
            measured["force"] = (force, PressureForce.on(geometry))
        if moment is not None:
            measured["moment"] = (moment, PressureMoment.around(about, geometry))
        if integral is not None:
            measured["integral"] = (integral, Uniform.on(geometry))
        outcome = self.outcome_given(balance.totals_of(self, measured, std))
        solution = outcome.solution
        lost = self.ok & ~jnp.isfinite(solution.coefficients).all()
        status = jnp.where(lost, int(Status.BAD_VALUES), solution.status)
        return Fit(outcome._replace(solution=solution._replace(status=status)))

    @batchable
    def beta_std(self, kind: str = "bayes") -> Float[Array, " q"]:
        """The standard errors of `beta`."""
        kind = inputs.checked_kind(kind)
        return evaluation.beta_errors(self.posterior, kind) if len(self.beta) else self.beta

    @batchable
    def leverages(self) -> Float[Array, " N"]:
        """The diagonal of the hat matrix."""
        return self.influence().leverage

    @batchable
    def loo_residuals(self) -> Float[Array, " N"]:
        """Each value less its prediction from all other readings, exactly, at the fit's λ."""
        return self.influence().loo_residual

    @batchable
    def standardized_residuals(self) -> Float[Array, " N"]:
        """`loo_residuals` over their standard errors. Beyond about 3.5, a reading is suspect."""
        return by_rows(_standardized, self.influence(), self.sigma2)

    def deviance_residuals(self) -> Float[Array, "*batch N"]:
        """The signed root of each reading's share of the deviance, and NaN in rows not in use."""
        if self.response is not None:
            return jnp.asarray(self.response.deviance_residuals)
        return batchable(_weighted_residuals)(self)

    def summary(self) -> str:
        """The fit in a few lines, with any warning about λ, the basis or faces left out."""
        self.check_single("summary")
        return summary_of(self)

    def save(self, path: PathLike) -> None:
        """Write the fit to one file, which `igs_jax.load` reads."""
        self.check_single("save")
        saved_fits.write(self, path)


def _weighted_residuals(fit: Fit) -> Float[Array, " N"]:
    weights = fit.problem.weights
    return jnp.where(weights > 0, safe_sqrt(weights) * fit.residuals, jnp.nan)


def _checked_draws(count: int) -> int:
    if count < 1:
        raise ValueError(f"the number of draws is {count}, but must be at least 1")
    return int(count)


@compiled
def _standardized(influence: Influence, sigma2: Float[Array, ""]) -> Float[Array, " N"]:
    variance = sigma2 * (influence.loo_variance + influence.noise_variance)
    return influence.loo_residual / (safe_sqrt(variance) + TINY)


def finish(outcome: Outcome) -> Fit:
    """Raise or warn of what went wrong, as far as that is known."""
    complaints.check_outcome(outcome)
    return Fit(outcome)
