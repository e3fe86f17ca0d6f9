"""A fitted field, and all that can be read off it."""

import functools
import os
from collections.abc import Callable, Sequence
from html import escape
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import (
    AnyArray,
    Function,
    HashableModule,
    Scalar,
    as_floats,
    as_leaf,
    host_namespace,
    is_traced,
    stop_gradient,
    unless_traced,
    with_standard_promotion,
)
from .._errors import warn
from ..geometry.locating import Placed, place_inside
from ..geometry.sites import Sites
from ..model.checks import check_total
from ..model.covariates import names_in
from ..model.criteria import Criterion
from ..model.families import Family, Gaussian, Quantile, mean_with_error
from ..model.model_matrix import ModelMatrix
from ..model.observations import Readings
from ..model.problem import Problem, StaticProblem
from ..model.status import Status, check_status
from ..model.terms import GroupTerm
from ..penalties.adaptive import AdaptivePlate
from ..penalties.base import Penalty
from ..runtime.compiling import compiled
from ..runtime.memory import COPIES_OF_A_RESULT, check_bytes, check_result
from ..runtime.padding import by_rows, member_of, pad_rows, pad_unless_traced, rearranged, trim_rows
from ..runtime.precision import has_x64, widened
from ..selection.solution import Solution, unless_failed
from ..spaces.design import exact_places
from ..spaces.integrals import Density, PressureForce, PressureMoment, Uniform
from ..spaces.sections import Plane, section_of
from ..spaces.space import Space
from ..spaces.tessellation import mesh_of
from . import evaluation
from .conditioning import Instant, Totals, change_of, with_totals, with_uncertain_readings
from .cuts import Cut, cut_of
from .densities import NewReadings
from .effects import edf_and_std, smoothing_pulls
from .estimates import Estimate, Interval, checked_level
from .evaluation import Pointwise
from .functionals import Combinations, integral_of
from .influence import Influence, influence, standardised, studentised
from .means import Averaged, linear_mean, response_mean
from .modal import ModalPosterior
from .notes import notes_of, warnings_of
from .posterior import Posterior, checked_kind, error_terms
from .queries import FittedField, NewLabels, Query
from .summary import summary_of, summary_rows, total_rows

ENDLESS_DOF = 1e12  # for a known scale
SAME_LAMBDA = 1e-9  # relative
LARGE_BATCH = 2**26  # numbers, in a square result for each fit


class Tuning(eqx.Module):
    """A record of how `tune` went.

    Attributes:
        converged: Whether L-BFGS met its tolerance.
        steps: The number of its steps.
        initial_score: The best score with the penalty as it was given. If an `AdaptivePlate` has
            learned its fields, it is the score just before them.

    Examples:
        >>> print(igs.tune(space, points, values).tuning.converged)
        True
    """

    converged: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]
    initial_score: Float[Array, "*batch"]


class Response(NamedTuple):
    """What a family adds to a fit, whose system and readings are those of PIRLS's last step."""

    values: Float[AnyArray, "*batch N"]
    working_residuals: Float[AnyArray, "*batch N"]
    deviance_residuals: Float[AnyArray, "*batch N"]


def _for_each(function: Callable[..., Any], given: Any, *batches: Any) -> Any:
    """Map over a batch of fits. Its result is sized first if the `given` arguments are many."""
    mapped = eqx.filter_vmap(function)
    counts = [leaf if type(leaf) is int else np.size(leaf) for leaf in jax.tree.leaves(given)]
    largest = max([batches[0].coefficients.shape[-1], sum(counts)])
    if not is_traced(batches) and batches[0].lam.size * largest**2 > LARGE_BATCH:
        check_result(eqx.filter_eval_shape(mapped, *batches))
    return mapped(*batches)


def batchable(method: Function) -> Function:
    """Make a method map over a batch of fits, and keep a failed fit's NaN out of gradients."""

    @functools.wraps(method)
    def mapped(self: "Fit", *args: Any, **kwargs: Any) -> Any:
        if jnp.ndim(self.lam):
            return _for_each(lambda member: mapped(member, *args, **kwargs), (args, kwargs), self)
        if not is_traced(self.status):
            return method(self, *args, **kwargs)
        result = method(self._made_finite(), *args, **kwargs)
        if isinstance(result, Fit):
            status = jnp.maximum(self.status, result.status)
            solution = unless_failed(status, result._solution._replace(status=status))
            return result._replace(solution=solution)
        return unless_failed(self.status, result)

    return cast(Function, with_standard_promotion(mapped))


class Fit(HashableModule):
    """A fitted field: an immutable pytree.

    The methods of a batch from `jax.vmap` return batches. `fits[k]` is its k-th member, and
    `len(fits)` their number.

    Wherever a method takes `points`, they are coordinates in space or `Sites`. Unless it is given
    `covariates`, a method takes the field at their means over the readings. On a part that was left
    out for want of readings the field is NaN, and a total over that part is refused.

    Attributes:
        lam: λ.
        edf: The effective degrees of freedom, tr S.
        sigma2: The noise variance of a reading of mean weight, RSS / (N − edf) unless `sigma`
            was given. With a family, it is the family's scale, or the dispersion of counts or
            proportions that clearly exceed that.
        score: The criterion's value.
        coefficients: The field's coefficients, at the covariates' means.
        beta: The linear covariates' slopes and the factors' contrasts, and last of all the
            baseline's factor.
        fitted: The fitted values, covariates and offset included, for every row. With a family,
            they are the means.
        residuals: The values less the fitted values.
        copies: The number of rows that repeat an earlier row's place and value.
        status: A `Status` code.
        outliers: For a robust fit, whether each reading was left out as an outlier. Otherwise None.
        tuning: For a fit from `tune`, how that went. Otherwise None.

    Examples:
        >>> print(fit.force().value[:2].round(1))  # The truth is (−10/3, −8/3).
        [-3.3 -2.7]
        >>> print(f"{fit.predict([0.0, 1.0, 1.0]):.1f} ± {fit.std([0.0, 1.0, 1.0]):.2f}")
        1.0 ± 0.04
    """

    lam: Float[Array, "*batch"]
    edf: Float[Array, "*batch"]
    sigma2: Float[Array, "*batch"]
    score: Float[Array, "*batch"]
    coefficients: Float[Array, "*batch dim"]
    beta: Float[Array, "*batch q"]
    fitted: Float[Array, "*batch N"]
    residuals: Float[Array, "*batch N"]
    copies: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    outliers: Bool[AnyArray, "*batch N"] | None
    tuning: Tuning | None
    _with_terms: Float[Array, "*batch columns"] | None  # the terms' coefficients, and then `beta`
    _readings: Readings
    _response: Response | None
    _totals: Totals | None  # that `given` has conditioned on
    _instant: Instant | None  # if this is a series at one t
    _lam_bits: Any  # An optimiser leaves integers alone, so these tell if it has moved `lam`.
    _own: Problem | None
    _shared: StaticProblem | None = eqx.field(static=True)

    def __init__(
        self,
        problem: Problem,
        readings: Readings,
        solution: Solution,
        *,
        outliers: Bool[AnyArray, "*batch N"] | None = None,
        tuning: Tuning | None = None,
        response: Response | None = None,
        totals: Totals | None = None,
        instant: Instant | None = None,
    ) -> None:
        for name, value in solution._asdict().items():
            setattr(self, name, value)
        self._with_terms = solution.beta if (width := problem.term_width) else None
        if width:
            self.beta = rearranged(solution.beta, lambda every: every[..., width:])
        self.outliers = outliers
        self.tuning = tuning
        self._readings = readings
        self._response = response
        self._totals = totals
        self._instant = instant
        lam = stop_gradient(self.lam) if is_traced(self.lam) else np.asarray(self.lam)
        self._lam_bits = lam.view(f"int{8 * lam.dtype.itemsize}")
        is_shared = (is_traced(solution) or not has_x64()) and not is_traced(problem)
        self._own = None if is_shared else problem
        self._shared = StaticProblem(problem) if is_shared else None

    def __repr__(self) -> str:
        if not self._is_single:
            return f"Fit({'traced' if is_traced(self) else 'a batch'}, shape {jnp.shape(self.lam)})"
        return (
            f"Fit({int(self.n)} readings, edf {float(self.edf):.1f}, λ {float(self.lam):.3g}, "
            f"σ {float(self.sigma2) ** 0.5:.3g}, {Status(int(self.status)).name.lower()})"
        )

    def __len__(self) -> int:
        if not jnp.ndim(self.lam):
            raise TypeError("this is one fit, and only a batch of fits has a length or members")
        return len(self.lam)

    def __getitem__(self, index: Any) -> "Fit":
        count = len(self)
        if is_traced(index):
            return member_of(self, index)
        try:  # JAX would clamp an index that is out of range.
            np.broadcast_to(0, self.lam.shape)[index]
        except IndexError as error:
            raise IndexError(f"the batch has {count} fits: {error}") from None
        return member_of(self, index)

    def __bool__(self) -> bool:
        return True

    def _repr_html_(self) -> str | None:
        """A notebook shows the summary as a table."""
        if not self._is_single:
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
        return jnp.broadcast_to(self._problem.observations.count.astype(int), jnp.shape(self.lam))

    @property
    def space(self) -> Space:
        """The field's basis. Its `geometry` is the surface."""
        return self._problem.space

    @property
    def sites(self) -> Sites:
        """Where the readings lie."""
        return self._problem.data.sites

    @property
    def penalty(self) -> Penalty:
        """The penalty, with the parameters that `tune` chose."""
        return self._problem.settings.penalty

    @property
    def criterion(self) -> Criterion:
        """The criterion that `score` belongs to."""
        return self._problem.settings.criterion

    @property
    def family(self) -> Family:
        """The family, with what was estimated of it."""
        return self._problem.likelihood.family

    @batchable
    def predict(
        self, points: Any, covariates: Any = None, *, scale: str = "link", offset: Any = None
    ) -> Float[Array, "*M"]:
        """The field f with any baseline, plus the effects of any `covariates`, plus any `offset`.

        `covariates` are columns, or for named ones a dict, a data frame or a table with those
        names. With a family the result is on the link's scale, and `scale="response"` gives the
        mean.
        """
        placed, query = self._asked(points, covariates)
        field = placed.restore(self._predictions(query))
        return self._on_scale(field, scale, placed.broadcast(offset, "offset"))

    @batchable
    def gradient(self, points: Any) -> Float[Array, "*M D"]:
        """The field's surface gradient, as vectors in space, or on the Earth east and north."""
        geometry = self.space.geometry
        placed = place_inside(geometry._body, points)
        found = geometry._body.in_own_axes(
            by_rows(evaluation.gradients, placed.sites, self.field), placed.sites
        )
        if (baseline := self._problem.settings.baseline) is not None:
            found = found + self.beta[-1] * baseline.gradient(geometry._body, placed.sites)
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
        errors = placed.restore(self._errors_at(query, checked_kind(kind)))
        if scale == "link":
            return errors
        offset = placed.broadcast(offset, "offset")
        field = self._on_scale(placed.restore(self._values_at(query)), "link", offset)
        return mean_with_error(
            self._family_on(scale), field, jnp.broadcast_to(errors, field.shape)
        )[1]

    @batchable
    def covariance(
        self, points: Any = None, kind: str = "bayes", covariates: Any = None
    ) -> Float[Array, "M M"]:
        """The joint covariance of `predict` at M points, or with none that of `coefficients`."""
        kind = checked_kind(kind)
        if points is None:
            return evaluation.coefficient_covariance(self._posterior, kind)
        placed, query = self._asked(points, covariates)
        found = evaluation.joint_covariance(query, self.field, self._posterior, kind)
        found = placed._replace(shape=(len(found),)).restore(found)
        _warn_of_lost_points(rearranged(found, lambda matrix: matrix.diagonal()))
        return found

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
        return self._intervals(points, covariates, kind, self._quantile(level), scale, offset)

    @batchable
    def prediction_interval(
        self,
        points: Any,
        level: Any = 0.95,
        covariates: Any = None,
        *,
        sigma: Any = None,
        offset: Any = None,
    ) -> Interval:
        """Intervals for new readings, noise included. The noise must be Gaussian.

        `sigma` is their standard deviation, if it is not `noise` at their places. A fit with an
        `offset` needs theirs. With no `covariates`, each random effect has a new label.
        """
        self._problem.likelihood.refuse("prediction_interval")
        placed, pointwise = self._new_readings(points, covariates, offset, "prediction_interval")
        noise = self._noise_variance(placed, sigma)
        return placed.restore(by_rows(_noisy_intervals, (pointwise, noise), self._quantile(level)))

    @batchable
    def noise(self, points: Any) -> Float[Array, "*M"]:
        """The standard deviation of a reading there, at the mean of any weights that were given.

        It is the root of `sigma2`, unless `tune` has learned a noise that varies.
        """
        self._problem.likelihood.refuse("noise")
        placed = place_inside(self.space.geometry._body, points)
        return placed.restore(jnp.sqrt(self._noise_variance(placed, None)))

    @batchable
    def log_density(
        self,
        points: Any,
        values: Any,
        covariates: Any = None,
        *,
        offset: Any = None,
        sigma: Any = None,
        trials: Any = None,
    ) -> Float[Array, "*M"]:
        """The log predictive density of each new reading, with the field's error integrated out.

        For normal noise it is the density behind `prediction_interval`. For counts and proportions
        it is a log probability.

        Args:
            points: Where the new readings lie.
            values: The readings.
            covariates: Theirs, which a fit with covariates needs. Likewise `offset`.
            sigma: As for `prediction_interval`.
            trials: For `Binomial`, if they are not one number for all readings, old and new.
        """
        problem = self._problem
        if covariates is None and problem.covariate_count:
            raise ValueError("the fit has covariates, so log_density needs the new readings' too")
        placed, (field, std) = self._new_readings(points, covariates, offset, "log_density")
        new = NewReadings(
            values=placed.flattened(values, "values"),
            field=field,
            std=std,
            noise_variance=self._noise_variance(placed, sigma),
            trials=None if trials is None else placed.flattened(trials, "trials"),
        )
        problem.likelihood.refuse(sigma is not None and "sigma")
        return placed.restore(problem.likelihood.log_density(self, new))

    @property
    def log_likelihood(self) -> Float[Array, "*batch"]:
        """The log restricted marginal likelihood at the fit's λ, with an unknown σ at its best.

        It is the density of the readings' contrasts that the unpenalised functions and the linear
        covariates do not affect. So it compares fits that have those in common, whatever their
        basis, penalty and weights. With a family it is Laplace's approximation.
        """
        if self._instant is not None:
            raise ValueError("a series at one t has no likelihood of its own")
        return batchable(lambda fit: fit._problem.likelihood.log_likelihood(fit))(self)

    @with_standard_promotion
    def samples(
        self, points: Any, key: Any, count: int = 1, *, covariates: Any = None
    ) -> Float[Array, "count *M"]:
        """Posterior draws of `predict`, at the fit's λ and σ. `key` is a JAX random key.

        The members of a batch get independent draws.
        """
        if not jnp.ndim(self.lam):
            return self._samples(points, key, count, covariates)
        keys = jax.random.split(key, len(self.lam))
        draw = functools.partial(Fit.samples, points=points, count=count, covariates=covariates)
        return _for_each(lambda member, own: draw(member, key=own), (points, count), self, keys)

    @batchable
    def _samples(
        self, points: Any, key: Any, count: int, covariates: Any
    ) -> Float[Array, "count *M"]:
        placed, query = self._asked(points, covariates)
        count = _checked_draws(count, self.space.dim)
        draws = by_rows(evaluation.draws, query, self.field, self._posterior, key, count)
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
            self._query(self.space._layout.probes),
            self.field,
            self._posterior,
            checked_level(level),
            jax.random.key(0) if key is None else key,
            _checked_draws(draws, self.space.dim),
        )
        return self._intervals(points, None, "bayes", multiple, scale, None)

    @batchable
    def integral(self, kind: str = "bayes", *, faces: Any = None) -> Estimate:
        """∫ f ds over the geometry, or over the numbered `faces`."""
        return self._total(Uniform.on(self.space.geometry._body, faces), kind, faces)

    @batchable
    def mean(
        self,
        points: Any = None,
        covariates: Any = None,
        scale: str = "link",
        *,
        offset: Any = None,
        kind: str = "bayes",
    ) -> Estimate:
        """The mean of `predict` over the points, or with none over the surface, by area.

        Over the surface, each of the `covariates` has one value. With `scale="response"` it is
        the posterior mean, with the effect of any new label integrated out too. Over a survey's
        grid, that is the survey's index of abundance or occurrence.
        """
        problem, kind = self._problem, checked_kind(kind)
        if points is None:
            check_total(problem)
            cells = self.space._layout.cells
            sites, shares = cells.nodes, cells.weights.ravel()
            placed = Placed(sites, (), np.ones(1, bool))
            if covariates is not None and names_in(covariates) is None:
                covariates = host_namespace(covariates).reshape(
                    as_floats(covariates, "covariates"), (1, -1)
                )
        else:
            placed = place_inside(self.space.geometry._body, points)
            sites, shares = placed.sites, np.ones(len(placed.sites))
        query = self._query(sites, self._term_values(covariates, placed.shape))
        offset = placed.flattened(0.0 if offset is None else offset, "offset") + 0 * shares
        shares = host_namespace(placed.valid).where(placed.valid, shares, np.nan)
        given = (Averaged(query, offset, shares), points is None, self.field)
        if isinstance(family := self._family_on(scale), Gaussian | Quantile):
            found = linear_mean(*given, self._posterior, kind)
        else:
            own_offset = pad_rows(problem.data.offset_or_zeros, len(problem.system.points.weights))
            found = response_mean(*given, self._exact_posterior, family, own_offset, kind)
        if points is not None:
            _warn_of_lost_mean(found.value)
        return found

    @batchable
    def force(self, kind: str = "bayes", *, faces: Any = None) -> Estimate:
        """The pressure force −∫ f n ds, with n outward, in the units of f times length squared."""
        return self._total(PressureForce.on(self.space.geometry._body, faces), kind, faces)

    @batchable
    def moment(
        self, about: Any = (0.0, 0.0, 0.0), kind: str = "bayes", *, faces: Any = None
    ) -> Estimate:
        """The pressure's moment −∫ f (x − about) × n ds."""
        return self._total(
            PressureMoment.around(about, self.space.geometry._body, faces), kind, faces
        )

    def cut(self, origin: Any, normal: Any, kind: str = "bayes") -> Cut:
        """The field and the sectional force where the plane through `origin` cuts the surface.

        The plane and the geometry decide the number of points, so they must not be traced.
        """
        plane = Plane.checked(origin, normal)
        if jnp.ndim(self.lam) and self._shared is None:  # Each member has a geometry of its own.
            cuts = [self[k].cut(origin, normal, kind) for k in range(len(self))]
            return jax.tree.map(lambda *leaves: jnp.stack(leaves), *cuts)
        section = section_of(self.space.geometry._body.shown, mesh_of(self.space), plane)
        return batchable(cut_of)(self, section, checked_kind(kind))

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
        from .balance import totals_of

        totals = totals_of(self, force, moment, integral, std, about)
        change = change_of(self._exact_posterior, totals, bool(len(self.fitted)))
        fitted = change.fitted[: len(self.fitted)]
        coefficients = self.coefficients + change.coefficients
        is_lost = self.ok & ~jnp.isfinite(coefficients).all()
        solution = self._solution._replace(
            coefficients=coefficients,
            beta=self._all_beta + change.beta,
            fitted=self.fitted + fitted,
            residuals=self.residuals - fitted,
            status=jnp.where(is_lost, int(Status.BAD_VALUES), self.status),
        )
        totals = totals if self._totals is None else self._totals.plus(totals)
        return self._replace(solution=solution, totals=totals)

    @batchable
    def beta_std(self, kind: str = "bayes") -> Float[AnyArray, " q"]:
        """The standard errors of `beta`."""
        kind, skipped = checked_kind(kind), self._problem.term_width
        return (
            evaluation.beta_errors(self._posterior, kind, skipped) if len(self.beta) else self.beta
        )

    @batchable
    def term(self, name: str, at: Any, kind: str = "bayes") -> Estimate:
        """One named covariate's effect at a value or a label, or at a list of them.

        It is what the covariate adds to the field at the covariates' means. A random effect's new
        label has no effect, and the effects' standard deviation as its error.
        """
        if (terms := self._problem.data.terms) is None or not terms.has_names:
            raise ValueError("the fit has no terms: name them, as in covariates={name: ...}")
        index = terms.index(name)
        values = terms.each[index].read(at)
        if values.ndim > 1:
            raise ValueError(f"at has shape {values.shape}, but must be one value or a list")
        given = [values.ravel() if k == index else None for k in range(len(terms.each))]
        own, place = terms.matrix(given).toarray(), terms.places[index]
        own = (own - self._covariate_means)[:, place]
        around = (place.start, len(self._all_beta) - place.stop)
        rows = host_namespace(own).pad(own, ((0, 0), around)).reshape(*values.shape, -1)
        new, pulls = self._new_labels(given), smoothing_pulls(self, index)
        return evaluation.effect(self._posterior, rows, new, checked_kind(kind), pulls)

    @batchable
    def leverages(self) -> Float[Array, " N"]:
        """The diagonal of the hat matrix."""
        return self._influence().leverage

    @batchable
    def loo_residuals(self) -> Float[Array, " N"]:
        """Each value less its prediction from all other readings, exactly, at the fit's λ."""
        return self._influence().loo_residual

    @batchable
    def standardized_residuals(self) -> Float[Array, " N"]:
        """`loo_residuals` over their standard errors. Beyond about 3.5, a reading is suspect.

        A family's are skewed, so there it is each deviance residual over its standard error.
        """
        found = self._influence()
        if self._problem.likelihood.is_normal:
            return by_rows(standardised, found, self._scale)
        return studentised(self.deviance_residuals(), found.leverage, self._scale)

    @batchable
    def quantile_residuals(self, key: Any) -> Float[Array, " N"]:
        """Randomised quantile residuals (Dunn and Smyth, 1996): normal ones under a true model.

        Each is the normal score of a reading's place in its fitted distribution. The JAX random
        `key` spreads a count over its own probability. With normal noise, or with a family that has
        no `cdf`, they are the `standardized_residuals`.
        """
        return self._problem.likelihood.quantile_residuals(self, key)

    @batchable
    def deviance_residuals(self) -> Float[Array, " N"]:
        """The signed root of each reading's share of the deviance, and NaN in rows not in use."""
        return self._problem.likelihood.deviance_residuals(self)

    def summary(self) -> str:
        """The fit in a few lines, with any warning about λ, the basis or faces left out."""
        self._check_single("summary")
        return summary_of(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file, which `igs_jax.load` reads."""
        from ..io import saved_fits

        self._check_single("save")
        saved_fits.write(self, path)

    @property
    def field(self) -> FittedField:
        """The basis and the coefficients, which are all that a prediction needs."""
        active, means = self._problem.observations.active, self._problem.data.covariates.means
        numbers = widened((self.coefficients, self._all_beta))
        return FittedField(self.space._basis(), active, *numbers, means)

    @property
    def _problem(self) -> Problem:
        problem = self._own if self._shared is None else self._shared.problem
        assert problem is not None
        return problem

    @property
    def _solution(self) -> Solution:
        """The fit's numbers in double precision, whatever its own."""
        own = Solution(*(getattr(self, name) for name in Solution._fields))
        return widened(own._replace(beta=self._all_beta))

    @property
    def _all_beta(self) -> Float[Array, "*batch columns"]:
        """The coefficients of all of the covariates' columns."""
        return self.beta if self._with_terms is None else self._with_terms

    @property
    def _covariate_means(self) -> Float[AnyArray, " columns"]:
        means = self._problem.data.covariates.means
        assert means is not None
        return means[: self._problem.covariate_count]

    def _replace(self, **changes: Any) -> "Fit":
        """A copy with some of the constructor's arguments changed."""
        private = ("problem", "readings", "solution", "response", "totals", "instant")
        own = {name: getattr(self, f"_{name}") for name in private}
        return Fit(**own | {"outliers": self.outliers, "tuning": self.tuning} | changes)

    def _made_finite(self) -> "Fit":
        """A copy with harmless numbers for a failed fit's NaN, which would spoil gradients."""
        own = self._solution
        harmless = {"lam": self._problem.system.lambda_scale, "sigma2": 1, "score": 1}
        harmless |= dict.fromkeys(("edf", "coefficients", "beta", "fitted", "residuals"), 0)
        numbers = {k: jnp.where(self.ok, getattr(own, k), each) for k, each in harmless.items()}
        return self._replace(solution=own._replace(**numbers))

    def _checked(self) -> "Fit":
        """The fit itself, after any error or warning that it calls for."""
        check_status(self.status)
        _warn_of(self)
        return self

    def _check_single(self, action: str) -> None:
        if not self._is_single:
            raise ValueError(f"{action} takes one fit, such as fits[0], outside any transform")

    @property
    def _is_single(self) -> bool:
        return not is_traced(self) and not np.ndim(self.lam)

    @property
    def _has_learned_fields(self) -> bool:
        return isinstance(self.penalty, AdaptivePlate) and self.penalty.stiffness is not None

    @property
    def _has_varying_noise(self) -> bool:
        noise = self._problem.settings.noise
        return noise is not None and bool(np.asarray(noise.weights).any())

    @property
    def _scale(self) -> Scalar:
        """The noise variance of a reading whose weight in the system is 1."""
        return (
            as_leaf(1.0, "scale") if self._problem.settings.knows_noise else self._solution.sigma2
        )

    @property
    def _knows_scale(self) -> bool:
        return self._problem.settings.knows_noise or self.family.scale is not None

    @property
    def _posterior(self) -> Posterior | ModalPosterior:
        """The posterior in the form that this program's precision can trace."""
        exact, modes = self._exact_posterior, self._problem.modes
        if has_x64() or modes is None or self._totals is not None:
            return exact
        centre = self._problem.observations.centre
        own = (exact.lam, exact.scale, exact.dof, exact.coefficients, exact.beta)
        return ModalPosterior(modes.every, centre, *own)

    @property
    def _exact_posterior(self) -> Posterior:
        _check_unmoved(self.lam, self._lam_bits)
        is_learned = self.tuning is not None and self._has_learned_fields
        system, own = self._problem.system, self._solution
        count = system.observations.count
        lam, scale, dof = error_terms(own.lam, count, own.copies, own.edf, self._scale, is_learned)
        if self._knows_scale:
            dof = as_leaf(ENDLESS_DOF, "dof")
        if self._instant is not None:
            system = with_uncertain_readings(system, own.lam, self._instant)
            scale, dof = as_leaf(self._instant.scale, "scale"), as_leaf(count, "dof")
        if self._totals is not None:
            system = with_totals(system, self._totals, scale)
        return Posterior(system, own.lam, lam, scale, dof, own.coefficients, own.beta)

    def _query(self, sites: Sites, values: list[AnyArray] | None = None) -> Query:
        """The query at the terms' `values`, for all sites or for each, or else at their means."""
        problem, new = self._problem, None
        matrix, terms = ModelMatrix.zeros(len(sites), problem.covariate_count), problem.data.terms
        if terms is not None and values is not None:
            values = [host_namespace(each).broadcast_to(each, len(sites)) for each in values]
            matrix, new = terms.matrix(values).less(self._covariate_means), self._new_labels(values)
        if (baseline := problem.settings.baseline) is not None:
            plain = Sites(sites.parameters, sites.patch)
            matrix = matrix.with_column(baseline.at(self.space.geometry._body, plain))
        return Query.of(sites, matrix, new)._replace(
            places=exact_places(self.space._basis(), sites)
        )

    def _term_values(self, covariates: Any, shape: tuple[int, ...]) -> list[AnyArray] | None:
        if covariates is None:
            return None
        if (terms := self._problem.data.terms) is None:
            raise ValueError("the fit has no covariates, so it takes none to predict")
        return terms.read(covariates, shape)

    def _new_labels(self, values: Sequence[AnyArray | None]) -> NewLabels | None:
        """The random effects among the terms' values that the fit has not seen."""
        terms, stds, labels = self._problem.data.terms, [], []
        for index, (term, codes) in enumerate(zip(terms.each if terms else (), values)):
            if not isinstance(term, GroupTerm) or codes is None:
                continue
            if is_traced(codes) or (codes < 0).any():
                std = edf_and_std(self, index)[1]
                stds.append((codes < 0) * (std if is_traced(std) else np.asarray(std)))
                labels.append(-1 - codes)
        xp = host_namespace(stds, labels)
        return NewLabels(xp.stack(stds, axis=1), xp.stack(labels, axis=1)) if stds else None

    def _values_at(self, query: Query) -> Float[Array, " n"]:
        """The predictions, with NaN and no warning on the parts that were left out."""
        return by_rows(evaluation.predictions, query, self.field)

    def _errors_at(self, query: Query, kind: str = "bayes") -> Float[Array, " n"]:
        return by_rows(evaluation.errors, query, self.field, self._posterior, kind)

    def _estimate(self, functional: Combinations, kind: str = "bayes") -> Estimate:
        return evaluation.estimate(self._posterior, functional, kind)

    def _influence(self) -> Influence:
        if self._instant is not None:
            return self._instant.influence
        system = self._exact_posterior.system
        residuals = self._problem.likelihood.working_residuals(self)
        lam, *rows = widened((self.lam, self._readings, residuals))
        padded = pad_unless_traced(rows, len(system.points.weights), self)
        return trim_rows(_influence(system, lam, *padded), len(residuals))

    def _asked(self, points: Any, covariates: Any = None) -> tuple[Placed, Query]:
        placed = place_inside(self.space.geometry._body, points)
        return placed, self._query(placed.sites, self._term_values(covariates, placed.shape))

    def _predictions(self, query: Query) -> Float[Array, " M"]:
        values = self._values_at(query)
        if self.space._layout.parts > 1:
            _warn_of_lost_points(values)
        return values

    def _on_scale(self, field: Array, scale: str, offset: Any) -> Array:
        family = self._family_on(scale)
        return family.mean(field if offset is None else field + offset)

    def _family_on(self, scale: str) -> Family:
        """The family whose `mean` puts the field on this scale."""
        if scale not in ("link", "response"):
            raise ValueError(f"scale is {scale!r}, but must be 'link' or 'response'")
        return self.family if scale == "response" else Gaussian()

    def _pointwise(self, query: Query, kind: str) -> Pointwise:
        return Pointwise(self._predictions(query), self._errors_at(query, checked_kind(kind)))

    def _new_readings(
        self, points: Any, covariates: Any, offset: Any, action: str
    ) -> tuple[Placed, Pointwise]:
        """The linear predictor of new readings, and its error."""
        if offset is None and self._problem.data.offset is not None:
            raise ValueError(f"the fit has an offset, so {action} needs the new readings' too")
        placed, query = self._asked(points, covariates)
        if covariates is None and (terms := self._problem.data.terms) is not None:
            unseen = [np.full(len(query.sites), -1)] * len(terms.each)
            query = query._replace(new_labels=self._new_labels(unseen))
        value, std = self._pointwise(query, "bayes")
        return placed, Pointwise(
            value if offset is None else value + placed.flattened(offset, "offset"), std
        )

    def _noise_variance(self, placed: Placed, sigma: Any) -> Float[AnyArray, " M"]:
        """The noise variance of new readings."""
        if sigma is None:
            variance = placed.flattened(self.sigma2, "sigma2")
            if (noise := self._problem.settings.noise) is None:
                return variance
            sites = Sites(placed.sites.parameters, placed.sites.patch)
            return (
                variance * by_rows(evaluation.noise_factors, sites, self.space._basis(), noise) ** 2
            )
        sigma = placed.flattened(sigma, "sigma")
        if not is_traced(sigma) and not np.all(sigma >= 0):
            raise ValueError("sigma must be a standard deviation, and so not negative or NaN")
        return sigma**2

    def _intervals(
        self, points: Any, covariates: Any, kind: str, multiple: Array, scale: str, offset: Any
    ) -> Interval:
        placed, query = self._asked(points, covariates)
        ends = by_rows(evaluation.intervals, self._pointwise(query, kind), multiple, np.zeros(()))
        offset = placed.broadcast(offset, "offset")
        low, high = (self._on_scale(end, scale, offset) for end in placed.restore(ends))
        if scale == "link":
            return low, high
        return jnp.minimum(low, high), jnp.maximum(low, high)  # A link may be a falling function.

    def _quantile(self, level: Any) -> Array:
        return evaluation.quantile(checked_level(level), self._posterior.dof)

    def _total(self, density: Density, kind: str, faces: Any) -> Estimate:
        check_total(self._problem, faces)
        return self._estimate(integral_of(self._problem, density), checked_kind(kind))


@unless_traced
def _warn_of(fit: Fit) -> None:
    for message in warnings_of(fit):
        warn(message)


@unless_traced
def _warn_of_lost_points(values: Array) -> None:
    if lost := int(np.isnan(np.asarray(values)).sum()):
        warn(f"{lost} points lie on faces that were left out of the fit, and get NaN")


@unless_traced
def _warn_of_lost_mean(value: AnyArray) -> None:
    if np.isnan(value):
        warn("the mean is NaN: a point lies on a face that was left out, or its offset is NaN")


@unless_traced
def _check_unmoved(lam: Any, bits: Any) -> None:
    made_with = np.asarray(bits).view(lam.dtype)
    if not np.allclose(lam, made_with, rtol=SAME_LAMBDA, atol=0, equal_nan=True):
        raise ValueError(
            "this Fit's numbers were changed, as by an optimiser, and its errors would be "
            "wrong. A Fit is a result: train a Smoother or a penalty, and fit again."
        )


def _checked_draws(count: int, dim: int) -> int:
    if count < 1:
        raise ValueError(f"the number of draws is {count}, but must be at least 1")
    needed = 8.0 * COPIES_OF_A_RESULT * count * dim
    check_bytes(needed, f"drawing {count:,} fields", "Take fewer at a time, each with a new key.")
    return int(count)


def _noisy_intervals(rows: tuple[Pointwise, AnyArray], multiple: Array) -> Interval:
    return evaluation.intervals(rows[0], multiple, rows[1])


_influence = compiled(influence)
