"""The covariates of a fit, as a list of terms that turns any rows into a model matrix."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import AnyArray, first_index, host_namespace, is_traced, listing, unless_traced
from .._errors import CovariateError, RowError, warn
from .covariates import (
    Factor,
    Numbers,
    RandomEffect,
    Smooth,
    column_in,
    is_categorical,
    labels_in,
    names_in,
)
from .model_matrix import NO_COLUMN, UNKNOWN, ModelMatrix
from .terms import (
    FactorTerm,
    GroupTerm,
    LabelTerm,
    LinearTerm,
    NumericTerm,
    PeriodicTerm,
    SplineTerm,
    Term,
)

MOST_COLUMNS = 2000  # of all terms together, since their block of the normal equations is dense


def _columns_of(matrix: Any, count: int) -> list[Any]:
    """The columns of covariates that have no names."""
    if isinstance(matrix, Smooth | RandomEffect | Factor) or is_categorical(matrix):
        raise TypeError('a term needs a name, as in covariates={"depth": igs.Smooth(depth)}')
    matrix = matrix if eqx.is_array(matrix) else np.asarray(matrix)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or len(matrix) != count or not matrix.shape[1]:
        raise ValueError(f"covariates has shape {matrix.shape}, but must be ({count}, columns)")
    return list(matrix.T)


def _check_rows(name: str | int, is_known: Any, used: Bool[AnyArray, " N"], fault: str) -> None:
    if is_known.shape != used.shape:
        raise ValueError(
            f"the covariate {name!r} has shape {is_known.shape}, but there are {len(used)} readings"
        )
    if is_traced(is_known, used) or not (bad := used & ~is_known).any():
        return
    if isinstance(name, int):
        raise CovariateError(name, f"{fault} at index {first_index(bad)}")
    raise RowError(f"the covariate {name!r}", first_index(bad), fault)


def _term_of(key: str | int, given: Any, used: Bool[AnyArray, " N"]) -> tuple[Term, AnyArray]:
    """A user's term, and its values at the readings. A column with no name has its position."""
    name = str(key)
    if isinstance(given, RandomEffect | Factor) or is_categorical(given):
        labels = labels_in(given)
        _check_rows(key, labels.codes >= 0, used, "has no label")
        if isinstance(given, RandomEffect):
            term = GroupTerm(name, labels.kind, labels.codes.copy(), labels.levels)
        else:
            term = FactorTerm.of(name, labels, used)
        return term, term.values

    values, kind = Numbers.of(given, f"the covariate {key!r}")
    xp = host_namespace(values)
    is_known = xp.isfinite(values)
    _check_rows(key, is_known, used, "is not finite")
    if not isinstance(given, Smooth):
        return LinearTerm(name, kind), values
    finite, used = Numbers(xp.where(is_known, values, 0.0), kind), used & is_known
    if given.period is None:
        return SplineTerm.of(name, finite, given.size, used), values
    return PeriodicTerm.of(name, finite, given.size, given.period, used), values


def _means_of(term: Term, values: AnyArray, used: Bool[AnyArray, " N"]) -> Float[AnyArray, " own"]:
    """The means of a term's columns. A smooth is centred already, and a random effect's is 0."""
    xp = host_namespace(values, used)
    count = xp.maximum(used.sum(), 1)
    if isinstance(term, FactorTerm):
        options = {} if xp is np else {"length": len(term.levels)}
        return (
            xp.bincount(xp.maximum(values, 0), 1.0 * used, len(term.levels), **options)[1:] / count
        )
    if isinstance(term, LinearTerm):
        return xp.where(used & xp.isfinite(values), values, 0.0).sum(keepdims=True) / count
    return np.zeros(term.width)


@unless_traced
def _warn_of_new_labels(name: str, codes: AnyArray) -> None:
    if count := len(np.unique(codes[codes < 0])):
        subject = "a label" if count == 1 else f"{count:,} labels"
        warn(
            f"{name!r} has {subject} that the fit has not seen. A new label gets no effect, and an "
            "error that allows for one."
        )


class Terms(eqx.Module):
    """The covariates of a fit. Those with weights come first."""

    each: tuple[Term, ...]
    has_names: bool = eqx.field(static=True)  # or else they go by position
    # Whether a smooth's errors take its weights as known, as in fits saved before version 5.
    has_exact_weights: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(covariates: Any, used: Bool[AnyArray, " N"]) -> tuple["Terms | None", ModelMatrix]:
        """A user's terms, and their columns at the readings, less their means there."""
        names = names_in(covariates)
        if covariates is None or names == []:
            return None, ModelMatrix.zeros(len(used))
        if isinstance(covariates, Mapping) and (
            odd := [n for n in covariates if not isinstance(n, str)]
        ):
            raise TypeError(f"the covariates' names must be text, but one is {odd[0]!r}")
        if names is None:
            given = dict(enumerate(_columns_of(covariates, len(used))))
        else:
            given = {str(name): column_in(covariates, str(name)) for name in names}
        pairs = [_term_of(key, column, used) for key, column in given.items()]
        pairs.sort(key=lambda pair: not pair[0].weight_count)
        terms = Terms(tuple(term for term, _ in pairs), names is not None)
        if sum(term.width for term in terms.each if term.width > 1) > MOST_COLUMNS:
            widest = max(terms.each, key=lambda term: term.width)
            raise ValueError(
                f"the terms may have {MOST_COLUMNS:,} columns in all, but {widest.name!r} has "
                f"{widest.width:,}. Join some of its labels."
            )
        means = [_means_of(term, values, used) for term, values in pairs]
        with np.errstate(invalid="ignore"):  # A row that is not used may hold anything.
            matrix = terms.matrix([values for _, values in pairs])
            return terms, matrix.less(host_namespace(means).concatenate(means))

    @property
    def weighted(self) -> list[Term]:
        return [term for term in self.each if term.weight_count]

    @property
    def weighted_width(self) -> int:
        return sum(term.width for term in self.weighted)

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.each]

    @property
    def beta_names(self) -> list[str]:
        """A name for each column that has no weight, such as "wind" or "gear[trap]"."""
        names = []
        for term in self.each[len(self.weighted) :]:
            levels = term.levels[1:] if isinstance(term, FactorTerm) else [None]
            names += [term.name + ("" if each is None else f"[{each}]") for each in levels]
        return names

    @property
    def places(self) -> list[slice]:
        """Where each term's columns lie."""
        ends = np.cumsum([0, *(term.width for term in self.each)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    def index(self, name: str) -> int:
        if name not in self.names:
            raise ValueError(f"the fit has no term {name!r}, only {listing(map(repr, self.names))}")
        return self.names.index(name)

    def read(self, source: Any, shape: tuple[int, ...]) -> list[AnyArray]:
        """Each term's values at new points of this shape, in a row.

        They go by name if both the fit and the source have names, and otherwise by position.
        """
        has_names = names_in(source) is not None
        if isinstance(source, Mapping) and not self.has_names:
            raise ValueError("the fit's covariates have no names, so give them as columns")
        if self.has_names and (has_names or not all(type(t) is LinearTerm for t in self.each)):
            given = [self._column(source, term) for term in self.each]
        else:
            given, shape = _columns_of(source, math.prod(shape)), (math.prod(shape),)
            if len(given) != len(self.each):
                raise ValueError(
                    f"covariates has {len(given)} columns, but the fit has {len(self.each)}"
                )
        found = [term.read(column) for term, column in zip(self.each, given)]
        for term, values in zip(self.each, found):
            if values.shape not in ((), (1,), shape):
                raise ValueError(
                    f"{term.name!r} has shape {values.shape}, but the points need {shape}"
                )
            if isinstance(term, GroupTerm):
                _warn_of_new_labels(term.name, values)
        count = math.prod(shape)
        return [host_namespace(each).broadcast_to(each.ravel(), count) for each in found]

    def _column(self, source: Any, term: Term) -> Any:
        if (column := column_in(source, term.name, isinstance(term, LabelTerm))) is None:
            raise ValueError(
                f"covariates must give each of {listing(map(repr, self.names))} by its name, "
                f"as a dict, a data frame or a table does, but has no {term.name!r}"
            )
        return column

    def matrix(self, values: Sequence[AnyArray | None]) -> ModelMatrix:
        """The columns at each term's values. A term whose values are None has zeros."""
        xp, width = host_namespace(values, self), self.places[-1].stop
        rows = len(next(each for each in values if each is not None))
        dense: list[AnyArray] = [np.zeros((rows, 0))]
        places, indicators = [], []
        for term, place, own in zip(self.each, self.places, values):
            if own is not None and isinstance(term, NumericTerm):
                dense.append(term.columns(own))
                places += range(place.start, place.stop)
            elif own is not None and isinstance(term, LabelTerm):
                is_unknown = (own < 0) & isinstance(term, FactorTerm)
                none = width + xp.where(is_unknown, UNKNOWN, NO_COLUMN)
                column = own - term.first_level
                indicators.append(
                    xp.where(column >= 0, place.start + column, none).astype(np.int32)
                )
        stacked = xp.stack(indicators, axis=1) if indicators else None
        return ModelMatrix(xp.concatenate(dense, axis=1), stacked, None, tuple(places), width)

    def has_weights_in(self, weights: Mapping[str, AnyArray] | None) -> bool:
        """Whether a penalty's weights include those of all these terms."""
        shapes = {name: np.shape(each) for name, each in (weights or {}).items()}
        return all(shapes.get(term.name) == (term.weight_count,) for term in self.weighted)
