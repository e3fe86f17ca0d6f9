"""What a fit says of each term: its effect, its edf and a random effect's standard deviation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import TINY, AnyArray, Scalar, host_namespace, is_traced, safe_sqrt
from ..model.problem import Problem
from ..model.terms import GroupTerm, PeriodicTerm, SplineTerm
from ..runtime.compiling import compiled_for_single
from . import evaluation
from .batches import batchable
from .estimates import Estimate
from .evaluation import AnyPosterior
from .fitted import FittedModel
from .functionals import SeparateCombinations
from .posterior import checked_kind
from .queries import NewLabels

PRIOR_EDF = 1e-4  # With an edf near 0, the estimate falls back on the prior variance.


class TermSummary(NamedTuple):
    """The numbers of a smooth or a random effect."""

    name: str
    edf: float
    most_edf: int  # that its basis allows
    std: float | None  # of a random effect


@compiled_for_single
def _edf_and_std(
    posterior: AnyPosterior, precisions: Float[AnyArray, " term_columns"], start: int, stop: int
) -> tuple[Scalar, Scalar]:
    """A term's edf, and the standard deviation of its coefficients by Schall's (1991) formula.

    If REML chose the term's weight, this is REML's estimate. If the weight came from another fit,
    the estimate still follows the effects in these readings.
    """
    width, precisions = stop - start, jnp.asarray(precisions)[start:stop]
    of_field = jnp.zeros((len(posterior.coefficients), width))
    own = SeparateCombinations(of_field, jnp.eye(len(posterior.beta), width, -start))
    scale = jnp.where(posterior.scale > 0, posterior.scale, 1.0)
    shares: Array = 1 - precisions * posterior.covariance(own, "bayes") / scale
    edf, effects = jnp.maximum(shares.sum(), 0.0), posterior.beta[start:stop]
    assumed = posterior.scale / precisions[0]
    return edf, safe_sqrt((effects @ effects + PRIOR_EDF * assumed) / (edf + PRIOR_EDF))


def edf_and_std(model: FittedModel, index: int) -> tuple[AnyArray, AnyArray]:
    terms = model.data.terms
    assert terms is not None
    term, place, precisions = (
        terms.each[index],
        terms.places[index],
        model.problem.system.term_precisions,
    )
    edf, std = _edf_and_std(model.posterior, precisions, place.start, place.stop)
    return edf, term.std if isinstance(term, GroupTerm) and term.std is not None else std


def smoothing_pulls(model: FittedModel, index: int) -> Float[AnyArray, " q"] | None:
    """The standard deviation of the bias in a smooth's normal equations, from its unsure weights.

    A weak effect often gets no variance at all. So each part's prior variance may be larger by the
    least that the readings could show, and the bending's may be twice as large besides.
    """
    terms, system = model.data.terms, model.problem.system
    assert terms is not None
    term, place = terms.each[index], terms.places[index]
    if not isinstance(term, SplineTerm | PeriodicTerm) or terms.has_exact_weights:
        return None
    sums = system.observations
    xp = host_namespace(system.term_precisions, sums.corner)
    precisions = xp.asarray(system.term_precisions)[place]
    corner, border, gram = map(xp.asarray, (sums.corner, sums.border, sums.gram))
    # Each column's weighted sum of squares about its mean. The basis functions sum to 1.
    information = (xp.diagonal(corner) - border.sum(axis=0) ** 2 / gram.sum())[place]
    same_weight = term.weight_of_column[:, None] == term.weight_of_column
    variances = 1 / (same_weight @ information + TINY) + (same_weight.sum(axis=1) > 1) / precisions
    return xp.pad(
        precisions * xp.sqrt(variances), (place.start, len(model.solution.beta) - place.stop)
    )


def covariate_means(problem: Problem) -> Float[AnyArray, " columns"]:
    means = problem.data.covariates.means
    assert means is not None
    return means[: problem.covariate_count]


def new_labels(model: FittedModel, values: Sequence[AnyArray | None]) -> NewLabels | None:
    """The random effects among the terms' values that the fit has not seen."""
    terms, stds, labels = model.data.terms, [], []
    for index, (term, codes) in enumerate(zip(terms.each if terms else (), values)):
        if not isinstance(term, GroupTerm) or codes is None:
            continue
        if is_traced(codes) or (codes < 0).any():
            std = edf_and_std(model, index)[1]
            stds.append((codes < 0) * (std if is_traced(std) else np.asarray(std)))
            labels.append(-1 - codes)
    xp = host_namespace(stds, labels)
    return NewLabels(xp.stack(stds, axis=1), xp.stack(labels, axis=1)) if stds else None


@batchable
def term_effect(model: FittedModel, name: str, at: Any, kind: str) -> Estimate:
    if (terms := model.data.terms) is None or not terms.has_names:
        raise ValueError("the fit has no terms: name them, as in covariates={name: ...}")
    index = terms.index(name)
    values = terms.each[index].read(at)
    if values.ndim > 1:
        raise ValueError(f"at has shape {values.shape}, but must be one value or a list")
    given = [values.ravel() if k == index else None for k in range(len(terms.each))]
    own, place = terms.matrix(given).toarray(), terms.places[index]
    own = (own - covariate_means(model.problem))[:, place]
    around = (place.start, len(model.solution.beta) - place.stop)
    rows = host_namespace(own).pad(own, ((0, 0), around)).reshape(*values.shape, -1)
    new, pulls = new_labels(model, given), smoothing_pulls(model, index)
    return evaluation.effect(model.posterior, rows, new, checked_kind(kind), pulls)


@batchable
def slope_errors(model: FittedModel, kind: str = "bayes") -> Float[AnyArray, " q"]:
    kind, count = checked_kind(kind), len(model.solution.beta)
    if not len(rows := np.eye(count)[model.problem.term_width :]):
        return model.slopes
    return evaluation.effect(model.posterior, rows, None, kind).std


def term_summaries(model: FittedModel) -> list[TermSummary]:
    terms, found = model.data.terms, []
    for index, term in enumerate([] if terms is None else terms.weighted):
        edf, std = map(float, jax.device_get(edf_and_std(model, index)))
        found.append(
            TermSummary(term.name, edf, term.width, std if isinstance(term, GroupTerm) else None)
        )
    return found
