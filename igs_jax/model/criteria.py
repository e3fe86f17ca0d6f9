"""Criteria for choosing λ."""

import abc
from types import SimpleNamespace
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from .._arrays import AnyArray, Scalar
from .._display import describe
from ..model.trial import Trial, squares_term
from ..penalties.coefficients import checked_scalar
from ..runtime import user_code

# With more functions than points, a criterion can run to interpolation. This share of N leaves
# enough residual degrees of freedom to judge a fit by.
MAX_EDF_FRACTION = 0.9


def _fraction(value: Any) -> Scalar:
    return checked_scalar(value, "max_edf_fraction", "above 0 and at most 1", lambda v: 0 < v <= 1)


class Criterion(eqx.Module):
    """The base class of criteria. A subclass defines `score`.

    Examples:
        >>> class Akaike(igs.Criterion):
        ...     def score(self, trial):
        ...         return trial.rss * jnp.exp(2 * trial.edf / trial.count)
        >>> print(igs.fit(space, points, values, criterion=Akaike()).ok)
        True
    """

    needs_logdet: ClassVar[bool] = False
    needs_rows: ClassVar[bool] = False

    def __repr__(self) -> str:
        return describe(self)

    @abc.abstractmethod
    def score(self, trial: Trial) -> Scalar:
        """A positive number to minimise, from the fit at one λ: its `count`, `rss`, `edf` and so
        on.
        """

    def edf_limit(self, count: Scalar) -> Scalar:
        """The largest edf that the search allows, for `count` readings."""
        return MAX_EDF_FRACTION * count


_TRIAL_NUMBERS = (
    *("lam", "count", "rss", "edf", "roughness"),
    *("logdet", "nullity", "log_ratio", "log_weights"),
)


def _dry_run(criterion: Criterion, numbers: dict[str, Any]) -> tuple[Scalar, Scalar]:
    trial: Any = SimpleNamespace(**numbers)
    return criterion.score(trial), criterion.edf_limit(trial.count)


user_code.register(
    Criterion,
    _dry_run,
    examples=lambda _: [
        {"knows_noise": known, **dict.fromkeys(_TRIAL_NUMBERS, np.ones(()))}
        for known in (False, True)
    ],
)


class GCV(Criterion):
    """Generalised cross-validation: N · RSS / (N − γ · edf)².

    With a known `sigma` it becomes Mallows' Cp, (χ² + 2 γ · edf) / N.

    Args:
        gamma: γ. Above 1 it favours smoother fits.
        max_edf_fraction: The search keeps edf below this share of N, because with more functions
            than points GCV sometimes runs to interpolation. For the same reason, of several
            minima it takes the one nearest to REML's λ. 1 gives the paper's GCV, with neither rule.

    Examples:
        >>> print(igs.fit(space, points, values, criterion=igs.GCV(gamma=1.4)).edf < fit.edf)
        True
    """

    gamma: Scalar
    max_edf_fraction: Scalar

    def __init__(self, gamma: Any = 1.0, max_edf_fraction: Any = MAX_EDF_FRACTION) -> None:
        self.gamma = checked_scalar(gamma, "gamma", "above 0", lambda v: v > 0)
        self.max_edf_fraction = _fraction(max_edf_fraction)

    def score(self, trial: Trial) -> Scalar:
        if trial.knows_noise:
            return (trial.rss + 2 * self.gamma * trial.edf) / trial.count
        return trial.count * trial.rss / (trial.count - self.gamma * trial.edf) ** 2

    def edf_limit(self, count: Scalar) -> Scalar:
        return count * jnp.minimum(self.max_edf_fraction, 1 / self.gamma)


def restricted_deviance(trial: Trial) -> Scalar:
    """−2 times the log restricted likelihood, up to a constant."""
    free = trial.count - trial.nullity
    misfit = squares_term(trial.rss + trial.roughness, free, trial.knows_noise)
    return misfit + trial.log_ratio - trial.log_weights


class REML(Criterion):
    """Restricted maximum likelihood, with the noise variance profiled out.

    The score is (RSS + λ · penalty) / (N − m) · (det₊(I − S) det W)^(−1 / (N − m)), where m counts
    the unpenalised functions. It is a monotone function of the restricted likelihood, in the same
    units as GCV. It may be minimised in the weights too, as in a model of the noise.

    With a known `sigma` nothing is profiled out, and the score is another such monotone function.

    Args:
        max_edf_fraction: As for `GCV`.

    Examples:
        >>> print(f"{igs.fit(space, points, values, criterion=igs.REML()).sigma2 ** 0.5:.2f}")
        0.05
    """

    max_edf_fraction: Scalar
    needs_logdet: ClassVar[bool] = True

    def __init__(self, max_edf_fraction: Any = 1.0) -> None:
        self.max_edf_fraction = _fraction(max_edf_fraction)

    def score(self, trial: Trial) -> Scalar:
        free = trial.count - trial.nullity
        if trial.knows_noise:  # χ² can be so large that its exponential would overflow.
            return jnp.exp(jnp.arcsinh(restricted_deviance(trial) / free))
        log_determinants = trial.log_ratio - trial.log_weights
        return (trial.rss + trial.roughness) / free * jnp.exp(log_determinants / free)

    def edf_limit(self, count: Scalar) -> Scalar:
        return count * self.max_edf_fraction


class CrossValidation(Criterion):
    """The mean squared error of predicting each group of readings from all the others, computed
    exactly.

    Args:
        groups: A label for each reading, such as its row of taps. By default, the readings are
            dealt into `folds` groups in a fixed random order.
        folds: The number of groups to deal.

    Examples:
        >>> by_height = igs.CrossValidation(groups=(4 * points[:, 2]).astype(int))
        >>> print(igs.fit(space, points, values, criterion=by_height).ok)
        True
    """

    members: Int[AnyArray, "groups largest"] | None
    folds: int = eqx.field(static=True)
    rows: int | None = eqx.field(static=True)
    needs_rows: ClassVar[bool] = True

    def __init__(self, groups: Any = None, folds: int = 10) -> None:
        if groups is not None and np.ndim(groups) != 1:
            raise ValueError(
                f"groups has shape {np.shape(groups)}, but must hold one label for each reading"
            )
        self.members = None if groups is None else _members(np.asarray(groups))
        self.folds = folds if self.members is None else len(self.members)
        self.rows = None if groups is None else len(groups)
        if self.folds < 2:
            raise ValueError(f"cross-validation needs at least 2 groups or folds, not {self.folds}")

    def score(self, trial: Trial) -> Scalar:
        rows = trial.rows
        if self.rows not in (None, rows):
            raise ValueError(f"groups has {self.rows} labels, but there are {rows} readings")
        members = self.members
        if members is None:
            members = _members(np.random.default_rng(0).permutation(rows) % self.folds)
        return trial.held_out(members) / trial.count


def _members(labels: np.ndarray) -> Int[np.ndarray, "groups largest"]:
    """The rows of each group, padded with −1."""
    _, group, counts = np.unique(labels, return_inverse=True, return_counts=True)
    table = np.full((len(counts), counts.max()), -1, np.int32)
    table[np.arange(counts.max()) < counts[:, None]] = np.argsort(group, kind="stable")
    return table
