"""A fitted field, as users see it."""

import functools
import operator
import os
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, HashableModule, is_traced
from .._display import html_table, in_columns
from ..geometry.sites import Sites
from ..io import saved_fits
from ..model.criteria import Criterion
from ..model.families import Family
from ..model.status import Status
from ..penalties.base import Penalty
from ..posterior import predictions, residuals
from ..posterior.batches import is_one_model
from ..posterior.cuts import Cut, cut_by
from ..posterior.effects import slope_errors, term_effect
from ..posterior.estimates import Estimate, Interval
from ..posterior.fitted import FittedModel, Tuning
from ..posterior.means import mean_of
from ..posterior.notes import report_on
from ..posterior.summary import batch_rows, summary_of, summary_table
from ..posterior.totals import given_totals, total
from ..runtime.padding import member_of
from ..spaces.integrals import PressureForce, PressureMoment, Uniform
from ..spaces.sections import Plane
from ..spaces.space import Space


def view(path: str) -> Any:
    """A read-only attribute that shows a part of a public object's internal record."""
    return property(operator.attrgetter(path))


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

    _model: FittedModel

    lam = cast(Array, view("_model.solution.lam"))
    edf = cast(Array, view("_model.solution.edf"))
    sigma2 = cast(Array, view("_model.solution.sigma2"))
    score = cast(Array, view("_model.solution.score"))
    coefficients = cast(Array, view("_model.solution.coefficients"))
    beta = cast(Array, view("_model.slopes"))
    fitted = cast(Array, view("_model.solution.fitted"))
    residuals = cast(Array, view("_model.solution.residuals"))
    copies = cast(Array, view("_model.solution.copies"))
    status = cast(Array, view("_model.solution.status"))
    outliers = cast(Array | None, view("_model.outliers"))
    tuning = cast(Tuning | None, view("_model.tuning"))

    def __init__(self, model: FittedModel) -> None:
        self._model = model

    def __repr__(self) -> str:
        if not is_one_model(self._model):
            return f"Fit({'traced' if is_traced(self) else 'a batch'}, shape {jnp.shape(self.lam)})"
        return (
            f"Fit({int(self.n)} readings, edf {float(self.edf):.1f}, λ {float(self.lam):.3g}, "
            f"σ {float(self.sigma2) ** 0.5:.3g}, {Status(int(self.status)).name.lower()})"
        )

    def __str__(self) -> str:
        if is_traced(self) or is_one_model(self._model):
            return repr(self)
        return f"{self!r}\n{in_columns(batch_rows(self._model))}"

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
        """A notebook shows the summary as a table, or for a batch a row for each fit."""
        if is_traced(self):
            return None
        model = self._model
        return summary_table(model) if is_one_model(model) else html_table(batch_rows(model))

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the fit is usable. If not, its numbers are NaN and `status` says why."""
        return self._model.ok

    @property
    def n(self) -> Int[Array, "*batch"]:
        """The number of readings in use."""
        count = self._model.problem.observations.count
        return jnp.broadcast_to(count.astype(int), self._model.batch_shape)

    @property
    def space(self) -> Space:
        """The field's basis. Its `geometry` is the surface."""
        return self._model.problem.space

    @property
    def sites(self) -> Sites:
        """Where the readings lie."""
        return self._model.data.sites

    @property
    def penalty(self) -> Penalty:
        """The penalty, with the parameters that `tune` chose."""
        return self._model.options.penalty

    @property
    def criterion(self) -> Criterion:
        """The criterion that `score` belongs to."""
        return self._model.options.criterion

    @property
    def family(self) -> Family:
        """The family, with what was estimated of it."""
        return self._model.family

    def predict(
        self, points: Any, covariates: Any = None, *, scale: str = "link", offset: Any = None
    ) -> Float[Array, "*M"]:
        """The field f with any baseline, plus the effects of any `covariates`, plus any `offset`.

        `covariates` are columns, or for named ones a dict, a data frame or a table with those
        names. With a family the result is on the link's scale, and `scale="response"` gives the
        mean.
        """
        return predictions.predict(self._model, points, covariates, scale, offset)

    def gradient(self, points: Any) -> Float[Array, "*M D"]:
        """The field's surface gradient, as vectors in space, or on the Earth east and north."""
        return predictions.gradient(self._model, points)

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
        return predictions.std(self._model, points, kind, covariates, scale, offset)

    def covariance(
        self, points: Any = None, kind: str = "bayes", covariates: Any = None
    ) -> Float[Array, "M M"]:
        """The joint covariance of `predict` at M points, or with none that of `coefficients`."""
        return predictions.covariance(self._model, points, kind, covariates)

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
        return predictions.interval(self._model, points, level, kind, covariates, scale, offset)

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
        return predictions.prediction_interval(
            self._model, points, level, covariates, sigma, offset
        )

    def noise(self, points: Any) -> Float[Array, "*M"]:
        """The standard deviation of a reading there, at the mean of any weights that were given.

        It is the root of `sigma2`, unless `tune` has learned a noise that varies.
        """
        return predictions.noise(self._model, points)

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
        return predictions.log_density(
            self._model, points, values, covariates, offset, sigma, trials
        )

    @property
    def log_likelihood(self) -> Float[Array, "*batch"]:
        """The log restricted marginal likelihood at the fit's λ, with an unknown σ at its best.

        It is the density of the readings' contrasts that the unpenalised functions and the linear
        covariates do not affect. So it compares fits that have those in common, whatever their
        basis, penalty and weights. With a family it is Laplace's approximation.
        """
        return residuals.log_likelihood(self._model)

    def samples(
        self, points: Any, key: Any, count: int = 1, *, covariates: Any = None
    ) -> Float[Array, "count *M"]:
        """Posterior draws of `predict`, at the fit's λ and σ. `key` is a JAX random key.

        The members of a batch get independent draws.
        """
        return predictions.samples(self._model, points, key, count, covariates)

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
        return predictions.band(self._model, points, level, key, draws, scale)

    def integral(self, kind: str = "bayes", *, faces: Any = None) -> Estimate:
        """∫ f ds over the geometry, or over the numbered `faces`."""
        return total(self._model, Uniform.on, kind, faces)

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
        return mean_of(self._model, points, covariates, scale, offset, kind)

    def force(self, kind: str = "bayes", *, faces: Any = None) -> Estimate:
        """The pressure force −∫ f n ds, with n outward, in the units of f times length squared."""
        return total(self._model, PressureForce.on, kind, faces)

    def moment(
        self, about: Any = (0.0, 0.0, 0.0), kind: str = "bayes", *, faces: Any = None
    ) -> Estimate:
        """The pressure's moment −∫ f (x − about) × n ds."""
        return total(self._model, functools.partial(PressureMoment.around, about), kind, faces)

    def cut(self, origin: Any, normal: Any, kind: str = "bayes") -> Cut:
        """The field and the sectional force where the plane through `origin` cuts the surface.

        The plane and the geometry decide the number of points, so they must not be traced.
        """
        return cut_by(self._model, Plane.checked(origin, normal), kind)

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
        return Fit(given_totals(self._model, force, moment, integral, std, about))

    def beta_std(self, kind: str = "bayes") -> Float[AnyArray, " q"]:
        """The standard errors of `beta`."""
        return slope_errors(self._model, kind)

    def term(self, name: str, at: Any, kind: str = "bayes") -> Estimate:
        """One named covariate's effect at a value or a label, or at a list of them.

        It is what the covariate adds to the field at the covariates' means. A random effect's new
        label has no effect, and the effects' standard deviation as its error.
        """
        return term_effect(self._model, name, at, kind)

    def leverages(self) -> Float[Array, " N"]:
        """The diagonal of the hat matrix."""
        return residuals.leverages(self._model)

    def loo_residuals(self) -> Float[Array, " N"]:
        """Each value less its prediction from all other readings, exactly, at the fit's λ."""
        return residuals.loo_residuals(self._model)

    def standardized_residuals(self) -> Float[Array, " N"]:
        """`loo_residuals` over their standard errors. Beyond about 3.5, a reading is suspect.

        A family's are skewed, so there it is each deviance residual over its standard error.
        """
        return residuals.standardized_residuals(self._model)

    def quantile_residuals(self, key: Any) -> Float[Array, " N"]:
        """Randomised quantile residuals (Dunn and Smyth, 1996): normal ones under a true model.

        Each is the normal score of a reading's place in its fitted distribution. The JAX random
        `key` spreads a count over its own probability. With normal noise, or with a family that has
        no `cdf`, they are the `standardized_residuals`.
        """
        return residuals.quantile_residuals(self._model, key)

    def deviance_residuals(self) -> Float[Array, " N"]:
        """The signed root of each reading's share of the deviance, and NaN in rows not in use."""
        return residuals.deviance_residuals(self._model)

    def summary(self) -> str:
        """The fit in a few lines, with any warning about λ, the basis or faces left out."""
        return summary_of(one_model(self, "summary"))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file, which `igs_jax.load` reads."""
        saved_fits.write(one_model(self, "save"), path)


def model_of(fit: Fit) -> FittedModel:
    if not isinstance(fit, Fit):
        raise TypeError(
            f"this needs a Fit, not a {type(fit).__name__}. A series gives one with series.at(t)."
        )
    return fit._model


def one_model(fit: Fit, action: str) -> FittedModel:
    """The model behind a user's fit, for an action that can take no batch and no tracers."""
    if not is_one_model(model := model_of(fit)):
        raise ValueError(f"{action} takes one fit, such as fits[0], outside any transform")
    return model


def checked_fit(model: FittedModel) -> Fit:
    """Hand a new model to the user, after any error or warning that it calls for."""
    if not model.batch_shape:  # Several runs have had their warnings already.
        report_on(model)
    return Fit(model)
