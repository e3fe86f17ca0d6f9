"""The results of a simulation study, summed as its repetitions come in."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, first_index, is_traced, namespace
from .._display import has_numbers, html_table, in_columns
from .._errors import warn
from ..geometry.sites import Sites
from ..model.status import Status
from ..posterior.estimates import Estimate, two_sided_quantile
from .performance import GROUPS, Evidence, Outcomes, cell_text, estimates_of, performance_table


class Study(eqx.Module):
    """The results of `monte_carlo`: one entry for each repetition, or for each of the sites `at`.

    Attributes:
        lam: λ.
        edf: The effective degrees of freedom.
        sigma2: The estimated noise variance.
        mse: The mean squared error over the sites `at`.
        mise: The squared error integrated over the fitted surface, over its area.
        status: The `Status` code. Failed repetitions have NaN above, and are left out of the fields
            below.
        at: Where the fields are given.
        truth: The true function.
        mean: The mean of the fits.
        bias: That mean less the truth.
        variance: The variance of the fits about their mean, with the number of fits as divisor.
        coverage: The share of the fits whose interval held the truth.
        statistics: What `statistic` gave for each repetition, stacked. Without one it is None.

    Examples:
        >>> truth = lambda x: x[:, 2] + x[:, 0] ** 2
        >>> study = igs.monte_carlo(space, points, truth, 0.05, jax.random.key(0), 20)
        >>> print(study.mise.shape, study.performance()["coverage"].value > 0.9)
        (20,) True
    """

    lam: Float[Array, " repetitions"]
    edf: Float[Array, " repetitions"]
    sigma2: Float[Array, " repetitions"]
    mse: Float[Array, " repetitions"]
    mise: Float[Array, " repetitions"]
    status: Int[Array, " repetitions"]
    at: Sites
    truth: Float[AnyArray, " M"]
    mean: Float[Array, " M"]
    bias: Float[Array, " M"]
    variance: Float[Array, " M"]
    coverage: Float[Array, " M"]
    statistics: Any = None
    _outcomes: Outcomes | None = None  # of the field, the integral and any force's components
    _squared_deviations: Float[AnyArray, " groups"] | None = None  # of the field from its mean
    _key: Int[Array, " words"] | None = None

    def __repr__(self) -> str:
        count = f"{' x '.join(map(str, jnp.shape(self.lam)))} repetitions"
        if not self._is_single:
            return f"Study({count})"
        found = self.performance()
        texts = {"MISE": cell_text(found["mise"]), "coverage": cell_text(found["coverage"])}
        numbers = "".join(f", {name} {text}" for name, text in texts.items() if text)
        return f"Study({count}, {int(found['failed'].value)} failed{numbers})"

    def _repr_html_(self) -> str | None:
        if not self._is_single:
            return None
        title, rows = performance_table(evidence_of(self))
        return html_table(rows, title)

    @property
    def _is_single(self) -> bool:
        return has_numbers(self) and self.lam.ndim == 1 and self._outcomes is not None

    def performance(self) -> dict[str, Estimate]:
        """The performance measures, each with its Monte Carlo standard error as `std`.

        "mise" and "mse" are the means of those attributes, and "failed" counts the repetitions that
        are left out. "bias", "empirical_se", "model_se", "coverage" and "width" are the field's, as
        means over the sites `at`, or for a standard error the root of the mean variance. The same
        five follow "integral_" and, where the field has a force, "force_".

        "edf", "lam" and "sigma2" are the means of those attributes. Each number in `statistics` has
        its mean under its key, and a vector of up to ten has KEY_0, KEY_1 and so on. A key that is
        taken becomes "statistic_KEY".

        A measure that an `estimator` gives no grounds for is NaN. That is so of the coverage of its
        integral and force, since pointwise standard errors do not determine a total's.
        """
        if self.lam.ndim > 1:
            return jax.vmap(Study.performance)(self)
        return estimates_of(evidence_of(self))

    def summary(self) -> str:
        """The table of `performance`."""
        title, rows = performance_table(evidence_of(self))
        return f"{title}\n{in_columns(rows)}"


def evidence_of(study: Study) -> Evidence:
    outcomes, squares = study._outcomes, study._squared_deviations
    if outcomes is None or squares is None:
        raise ValueError("only a study that monte_carlo has made has performance measures")
    of_fits = {"edf": study.edf, "lam": study.lam, "sigma2": study.sigma2}
    return Evidence(
        study.status, study.mise, study.mse, outcomes, squares, of_fits, study.statistics
    )


class Summaries(NamedTuple):
    """The numbers of each repetition, which `Study` describes."""

    lam: Float[AnyArray, "*repetitions"]
    edf: Float[AnyArray, "*repetitions"]
    sigma2: Float[AnyArray, "*repetitions"]
    mse: Float[AnyArray, "*repetitions"]
    mise: Float[AnyArray, "*repetitions"]
    status: Int[AnyArray, "*repetitions"]


class Repetition(NamedTuple):
    """The results of one repetition, or of several. The totals follow the sites `at`."""

    summaries: Summaries
    error: Float[Array, "*repetitions estimands"]
    std: Float[Array, "*repetitions estimands"]
    dof: Float[Array, "*repetitions"]
    statistics: Any


class Records(NamedTuple):
    """All that is kept of each repetition."""

    summaries: Summaries
    outcomes: Outcomes
    statistics: Any


class FieldSums(NamedTuple):
    """The errors' moments at each site, in groups by the repetition's number modulo `GROUPS`.

    Only the repetitions that succeeded count.
    """

    count: Float[AnyArray, "groups 1"]
    mean: Float[AnyArray, "groups M"]
    squares: Float[AnyArray, "groups M"]  # about that mean, since a bias would cancel their digits
    covered: Float[AnyArray, " M"]

    @staticmethod
    def zero(sites: int) -> "FieldSums":
        by_group = np.zeros((GROUPS, sites))
        return FieldSums(np.zeros((GROUPS, 1)), by_group, by_group, np.zeros(sites))

    def plus(self, other: "FieldSums") -> "FieldSums":
        """The moments of both, by the update of Chan, Golub and LeVeque."""
        count, change = self.count + other.count, other.mean - self.mean
        share = other.count / (count + (count == 0))
        squares = self.squares + other.squares + self.count * share * change**2
        return FieldSums(count, self.mean + share * change, squares, self.covered + other.covered)


def mean_where_known(values: Float[Array, "*n M"], power: int = 1) -> Float[Array, "*n"]:
    """The mean of a power over the sites on fitted parts. The others put no NaN in a gradient."""
    is_known = ~jnp.isnan(values)
    return (jnp.where(is_known, values, 0) ** power).sum(-1) / jnp.maximum(is_known.sum(-1), 1)


def summed(
    sums: FieldSums,
    found: Repetition,
    level: Float[AnyArray, ""],
    numbers: Int[AnyArray, " n"],
    is_wanted: Bool[AnyArray, " n"],
) -> tuple[FieldSums, Records]:
    """Add the repetitions with these numbers. Those that are not wanted only fill the batch."""
    sites = len(sums.covered)
    multiple = two_sided_quantile(jnp.asarray(level), found.dof)[:, None]
    is_known = ~jnp.isnan(found.error)
    covered = jnp.where(is_known, jnp.abs(found.error) <= multiple * found.std, jnp.nan)

    def by_estimand(values: Array, power: int = 1) -> Array:
        return jnp.column_stack(
            [mean_where_known(values[:, :sites], power), values[:, sites:] ** power]
        )

    outcomes = Outcomes(
        error=by_estimand(found.error),
        variance=by_estimand(found.std, 2),
        covered=by_estimand(covered),
        width=2 * multiple * by_estimand(found.std),
    )
    counted = (found.summaries.status < int(Status.BAD_VALUES)) & is_wanted
    error, covered = (jnp.where(counted[:, None], x[:, :sites], 0) for x in (found.error, covered))
    in_group = ((numbers % GROUPS == np.arange(GROUPS)[:, None]) & counted).astype(error.dtype)
    count = in_group.sum(axis=1, keepdims=True)
    pivot = jax.lax.stop_gradient(error[jnp.argmax(counted)])
    shifted = error - pivot
    mean = in_group @ shifted / jnp.maximum(count, 1)
    ones = in_group.sum(axis=0)  # A product is quicker than a sum down the columns.
    added = FieldSums(count, pivot + mean, in_group @ shifted**2 - count * mean**2, ones @ covered)
    return sums.plus(added), Records(found.summaries, outcomes, found.statistics)


def warn_of_failures(status: Int[AnyArray, " repetitions"], cause: str) -> None:
    failed = status >= int(Status.BAD_VALUES)
    if not is_traced(failed) and failed.any():
        advice = Status(int(status[failed][0])).advice + cause
        warn(f"{failed.sum()} repetitions failed, first at index {first_index(failed)}. {advice}")


def study_of(sums: FieldSums, records: Records, at: Sites, truth: AnyArray, key: AnyArray) -> Study:
    xp, each = namespace(sums.mean), records.summaries
    failed = each.status >= int(Status.BAD_VALUES)
    counted = xp.where(failed.all(), np.nan, (~failed).sum())
    bias = (sums.count * sums.mean).sum(axis=0) / counted
    squares = xp.maximum(sums.squares + sums.count * (sums.mean - bias) ** 2, 0)
    is_known = ~xp.isnan(bias)
    truth = xp.asarray(truth)
    return Study(
        *map(xp.asarray, each),
        at=at,
        truth=truth,
        mean=truth + bias,
        bias=bias,
        variance=squares.sum(axis=0) / counted,
        coverage=sums.covered / counted,
        statistics=records.statistics,
        _outcomes=records.outcomes,
        _squared_deviations=xp.where(is_known, squares, 0).sum(axis=1)
        / xp.maximum(is_known.sum(), 1),
        _key=xp.asarray(key),
    )
