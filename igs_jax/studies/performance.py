"""A study's performance measures, with their Monte Carlo standard errors.

Each measure is kept with every repetition's contribution to its error, as in the delta method. The
contributions give its standard error, and their differences that of a paired difference.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import AnyArray, is_traced, namespace, safe_sqrt
from .._display import Rows
from ..model.status import Status
from ..posterior.estimates import Estimate
from ..posterior.formatting import FINEST, with_error

# A repetition's distance from the mean field is known only at the end. So as not to keep every
# field, that one measure takes its error from so many groups of repetitions (batch means).
GROUPS = 20
LONGEST_STATISTIC = 10  # A longer vector, such as a field, is no measure.
MEASURES = {
    "bias": "Bias",
    "empirical_se": "Empirical SE",
    "model_se": "Model SE",
    "coverage": "Coverage",
    "width": "Width",
}
ESTIMANDS = {"": 0, "integral_": 1, "force_": slice(2, None)}  # with their columns in `Outcomes`


class Outcomes(NamedTuple):
    """How each repetition did. The field's column holds means over the sites."""

    error: Float[AnyArray, "repetitions estimands"]
    variance: Float[AnyArray, "repetitions estimands"]  # as the fit gave it
    covered: Float[AnyArray, "repetitions estimands"]
    width: Float[AnyArray, "repetitions estimands"]


class Evidence(NamedTuple):
    """What the performance measures of one study are computed from."""

    status: Int[AnyArray, " repetitions"]
    mise: Float[AnyArray, " repetitions"]
    mse: Float[AnyArray, " repetitions"]
    outcomes: Outcomes  # of the field, the integral and any force's components
    squared_deviations: Float[AnyArray, " groups"]  # of the field from its mean
    of_fits: Mapping[str, Float[AnyArray, " repetitions"]]  # the edf, λ and σ²
    statistics: Any


class PerformanceMeasure(NamedTuple):
    """A measure, with what each repetition, or each group of them, contributes to its error."""

    value: Float[AnyArray, "*components"]
    contributions: Float[AnyArray, "units *components"]  # Their squares sum to its variance.

    @staticmethod
    def mean_of(values: Any, counted: Bool[AnyArray, " units"]) -> "PerformanceMeasure":
        xp = namespace(values, counted)
        counted = counted.reshape(-1, *(1,) * (values.ndim - 1))
        count, values = counted.sum(), xp.where(counted, values, 0.0)
        mean = values.sum(axis=0) / count
        return PerformanceMeasure(mean, counted * (values - mean) / xp.sqrt(count * (count - 1.0)))

    def root(self, factor: Any = 1.0) -> "PerformanceMeasure":
        """The square root of a multiple of this measure."""
        root = safe_sqrt(factor * self.value)
        slope = factor / (2 * namespace(root).where(root > 0, root, 1.0))
        return PerformanceMeasure(root, slope * self.contributions)

    def less(self, other: "PerformanceMeasure", is_paired: bool) -> "PerformanceMeasure":
        both = [self.contributions, -other.contributions]
        if not is_paired:
            return PerformanceMeasure(self.value - other.value, np.concatenate(both))
        total = np.zeros((max(map(len, both)), *both[0].shape[1:]))
        for each in both:  # A shorter study has the longer one's first repetitions.
            total[: len(each)] += each
        return PerformanceMeasure(self.value - other.value, total)

    def estimate(self) -> Estimate:
        parts = self.contributions
        numbers = (self.value, safe_sqrt((parts**2).sum(axis=0)), parts.T @ parts)
        dtype = jax.dtypes.canonicalize_dtype(float)
        return Estimate(*(namespace(parts).asarray(each, dtype) for each in numbers))


def _group_sums(values: Float[AnyArray, " repetitions"]) -> Float[AnyArray, " groups"]:
    return namespace(values).pad(values, (0, -len(values) % GROUPS)).reshape(-1, GROUPS).sum(axis=0)


def _field_variance(sums: Float[AnyArray, " groups"], counted: AnyArray) -> PerformanceMeasure:
    sizes = _group_sums(counted * 1.0)
    mean, groups = sums.sum() / sizes.sum(), (sizes > 0).sum()
    scale = (groups / (groups - 1.0)) ** 0.5 / sizes.sum()
    return PerformanceMeasure(mean, scale * (sums - sizes * mean))


def _numbers_in(statistics: Any) -> dict[str, Float[AnyArray, " repetitions"]]:
    """A user's statistics that are single numbers or short vectors, by their keys."""
    found = {}
    leaves = jax.tree.leaves_with_path(statistics, lambda node: isinstance(node, Estimate))
    for path, leaf in leaves:
        values = leaf.value if isinstance(leaf, Estimate) else leaf
        name = jax.tree_util.keystr(path, simple=True, separator="_") or "statistic"
        if values.ndim == 1:
            found[name] = 1.0 * values
        elif values.ndim == 2 and values.shape[1] <= LONGEST_STATISTIC:
            found |= {f"{name}_{k}": 1.0 * each for k, each in enumerate(values.T)}
    return found


@np.errstate(divide="ignore", invalid="ignore")  # One repetition has no standard error.
def measures_of(study: Evidence) -> dict[str, PerformanceMeasure]:
    study = study if is_traced(study) else jax.device_get(study)
    counted = study.status < int(Status.BAD_VALUES)
    count, mean_of = counted.sum(), PerformanceMeasure.mean_of
    failures = mean_of(len(counted) * 1.0 * ~counted, np.ones(len(counted), bool))
    found = {"failed": failures._replace(value=1.0 * (~counted).sum())}
    found |= {"mise": mean_of(study.mise, counted), "mse": mean_of(study.mse, counted)}
    for prefix, column in ESTIMANDS.items():
        error, variance, covered, width = (each[:, column] for each in study.outcomes)
        if not error.size:
            continue
        bias = mean_of(error, counted)
        spread = mean_of((error - bias.value) ** 2, counted)
        if not prefix:
            spread = _field_variance(study.squared_deviations, counted)
        own = {
            "bias": bias,
            "empirical_se": spread.root(count / (count - 1.0)),
            "model_se": mean_of(variance, counted).root(),
            "coverage": mean_of(covered, counted),
            "width": mean_of(width, counted),
        }
        found |= {prefix + name: each for name, each in own.items()}
    found |= {name: mean_of(each, counted) for name, each in study.of_fits.items()}
    for name, each in _numbers_in(study.statistics).items():
        found[f"statistic_{name}" if name in found else name] = mean_of(each, counted)
    return found


def estimates_of(study: Evidence) -> dict[str, Estimate]:
    return {name: each.estimate() for name, each in measures_of(study).items()}


def check_single(study: Evidence, action: str) -> None:
    if is_traced(study) or study.status.ndim > 1:
        raise ValueError(f"{action} takes single studies, outside any transform")


def by_component(estimates: dict[str, Estimate]) -> dict[str, Estimate]:
    """The same measures as numbers, with the force's under names such as "force_bias_x"."""
    found = {name: each for name, each in estimates.items() if not each.value.ndim}
    vectors = {name: each for name, each in estimates.items() if each.value.ndim}
    for k, axis in enumerate("xyz" if vectors else ""):
        for name, each in vectors.items():
            numbers = (each.value[k, ...], each.std[k, ...], each.covariance[k, k, ...])
            found[f"{name}_{axis}"] = Estimate(*numbers)
    return found


def force_axes(estimates: dict[str, Estimate]) -> str:
    """The axes along which there is a force. Along a cylinder's own, there is only rounding."""
    if "force_model_se" not in estimates:
        return ""
    sizes = np.fmax(estimates["force_model_se"].value, estimates["force_empirical_se"].value)
    return "".join(axis for axis, size in zip("xyz", sizes) if not size < FINEST * sizes.max())


def cell_text(measure: Estimate | None) -> str:
    """A measure that a method does not have, such as a coverage with no errors, is left blank."""
    if measure is None or np.isnan(measure.value):
        return ""
    is_exact = measure.std <= FINEST * abs(measure.value)  # The repetitions all agree.
    return f"{measure.value:.4g} ± 0" if is_exact else with_error(measure.value, measure.std)


def performance_table(study: Evidence) -> tuple[str, Rows]:
    """Its title, and its rows."""
    check_single(study, "summary")
    estimates = estimates_of(study)
    found = by_component(estimates)
    keys = {"Field": "{}", "Integral": "integral_{}"}
    keys |= {f"F{axis}": f"force_{{}}_{axis}" for axis in force_axes(estimates)}
    rows = [
        [label, *(cell_text(found[key.format(name)]) for name in MEASURES)]
        for label, key in keys.items()
    ]
    title = (
        f"{len(study.status)} repetitions, of which {int(found['failed'].value)} failed. "
        f"Each ± is a Monte Carlo standard error.\nMISE {cell_text(found['mise'])}"
    )
    return title, [["", *MEASURES.values()], *rows]
