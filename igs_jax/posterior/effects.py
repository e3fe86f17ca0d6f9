"""What a fit says of each term: its edf, and a random effect's standard deviation."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import TINY, AnyArray, Scalar, host_namespace, safe_sqrt
from ..model.terms import GroupTerm, PeriodicTerm, SplineTerm
from ..runtime.compiling import compiled_for_single
from .evaluation import AnyPosterior
from .functionals import SeparateCombinations

if TYPE_CHECKING:
    from .fitted import Fit

PRIOR_EDF = 1e-4  # Where the effects show nothing, their variance is the one that was assumed.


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

    At REML's weight that is REML's estimate. Under a weight that was held, it still follows these
    readings' own effects, whatever λ and σ are.
    """
    width, precisions = stop - start, jnp.asarray(precisions)[start:stop]
    of_field = jnp.zeros((len(posterior.coefficients), width))
    own = SeparateCombinations(of_field, jnp.eye(len(posterior.beta), width, -start))
    scale = jnp.where(posterior.scale > 0, posterior.scale, 1.0)
    shares: Array = 1 - precisions * posterior.covariance(own, "bayes") / scale
    edf, effects = jnp.maximum(shares.sum(), 0.0), posterior.beta[start:stop]
    assumed = posterior.scale / precisions[0]
    return edf, safe_sqrt((effects @ effects + PRIOR_EDF * assumed) / (edf + PRIOR_EDF))


def edf_and_std(fit: "Fit", index: int) -> tuple[AnyArray, AnyArray]:
    terms = fit._problem.data.terms
    assert terms is not None
    term, place, precisions = (
        terms.each[index],
        terms.places[index],
        fit._problem.system.term_precisions,
    )
    edf, std = _edf_and_std(fit._posterior, precisions, place.start, place.stop)
    return edf, term.std if isinstance(term, GroupTerm) and term.std is not None else std


def smoothing_pulls(fit: "Fit", index: int) -> Float[AnyArray, " q"] | None:
    """How far a smooth's penalty may pull wrongly on each coefficient, as its weights are guesses.

    A weak effect often gets no variance at all. So each part's prior variance may be larger by the
    least that the readings could show, and the bending's may be twice as large besides.
    """
    terms, system = fit._problem.data.terms, fit._problem.system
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
    return xp.pad(precisions * xp.sqrt(variances), (place.start, len(fit._all_beta) - place.stop))


def term_summaries(fit: "Fit") -> list[TermSummary]:
    terms, found = fit._problem.data.terms, []
    for index, term in enumerate([] if terms is None else terms.weighted):
        edf, std = map(float, jax.device_get(edf_and_std(fit, index)))
        found.append(
            TermSummary(term.name, edf, term.width, std if isinstance(term, GroupTerm) else None)
        )
    return found
