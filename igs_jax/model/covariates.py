"""Covariates as users give them. Their names, numbers, dates and labels are read here alone."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._arrays import AnyArray, as_floats, is_traced
from ..times.dates import as_days, kind_of_time
from ..times.grammar import read_period
from .labels import Labels

LARGEST_SMOOTH = 100


class Numbers(NamedTuple):
    """A covariate's values. Dates count in days since the start of 1970, and durations in days."""

    values: Float[AnyArray, "..."]
    kind: str  # "number", "date" or "duration"

    @staticmethod
    def of(given: Any, name: str) -> "Numbers":
        if isinstance(given, Smooth):
            return Numbers(given.values, given._kind)
        if isinstance(given, _LabelEffect):
            raise ValueError(f"{name} must be numbers, as in the fit, and not labels")
        if (kind := kind_of_time(given)) is None:
            return Numbers(as_floats(given, name), "number")
        with contextlib.suppress(ValueError):  # Text may spell numbers.
            if kind == "text":
                return Numbers(as_floats(given, name), "number")
        try:
            return Numbers(as_floats(as_days(given), name), "date" if kind == "text" else kind)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be numbers, dates or durations: {error}. Give labels as a Factor or "
                "a RandomEffect."
            ) from None


class Smooth(eqx.Module):
    """A smooth effect of one covariate, as in `covariates={"depth": Smooth(depth)}`.

    It is a penalised natural cubic spline, with the mean 0 over the readings. Its slope is
    penalised too, so that it can vanish. Beyond the readings' range it is a straight line.

    Args:
        values: The covariate, for each reading. Dates and durations count in days.
        size: The number of its basis functions, which limits how often the effect can turn.
        period: After which the covariate repeats, such as 24 for the hour, or "24h" with dates.
            The effect is then a penalised Fourier series.

    Examples:
        >>> hour = np.random.default_rng(1).uniform(0, 24, 100)
        >>> terms = {"hour": igs.Smooth(hour, period=24)}
        >>> daily = igs.tune(space, points, values + np.sin(hour * np.pi / 12), covariates=terms)
        >>> print(daily.term("hour", [6, 18]).value.round())
        [ 1. -1.]
    """

    values: Float[AnyArray, "..."]
    size: int = eqx.field(static=True)
    period: Float[AnyArray, "..."] | None
    _kind: str = eqx.field(static=True)

    def __init__(self, values: Any, size: int = 20, period: Any = None) -> None:
        if not isinstance(size, int | np.integer) or not 3 <= size <= LARGEST_SMOOTH:
            raise ValueError(
                f"size is {size!r}, but must be a whole number from 3 to {LARGEST_SMOOTH}"
            )
        self.values, self._kind = Numbers.of(values, "a Smooth's values")
        self.size = int(size)
        if isinstance(period, str):
            period = read_period(period, self._kind != "number")
        elif kind_of_time(period) is not None and self._kind == "number":
            raise ValueError("period is a duration, so the values must be dates or durations")
        self.period = own = None if period is None else Numbers.of(period, "period").values
        if own is not None and (own.shape or not (is_traced(own) or 0 < own < np.inf)):
            raise ValueError(f"period must be one positive number, but is {period}")


class _LabelEffect(eqx.Module):
    _labels: Labels

    @property
    def levels(self) -> tuple[str, ...]:
        """The different labels, as text and in their order."""
        return self._labels.levels

    @property
    def codes(self) -> AnyArray:
        """Each reading's place among the `levels`, or −1 where its label is missing."""
        return self._labels.codes


class RandomEffect(_LabelEffect):
    """An independent normal effect for each label, as in `covariates={"year": RandomEffect(year)}`.

    Args:
        labels: A number, a date or a text for each reading, such as its year or its scanner.

    Examples:
        >>> scanner = np.array(list("abcde") * 20)
        >>> terms = {"scanner": igs.RandomEffect(scanner)}
        >>> mixed = igs.tune(space, points, values + (scanner == "b"), covariates=terms)
        >>> print(f"{np.diff(mixed.term('scanner', ['a', 'b']).value)[0]:.1f}")
        1.0
    """

    def __init__(self, labels: Any) -> None:
        self._labels = labels_in(labels)


class Factor(_LabelEffect):
    """A fixed effect for each label, as in `covariates={"gear": Factor(gear)}`.

    The fit's `beta` holds each label's contrast with the first. A pandas `Categorical` is a factor
    as it stands, in the order of its categories. To predict at a new label is an error.

    Args:
        labels: A number, a date or a text for each reading.

    Examples:
        >>> gear = np.array(["net", "trap"] * 50)
        >>> terms = {"gear": igs.Factor(gear)}
        >>> print(igs.fit(space, points, values + (gear == "trap"), covariates=terms).beta.round(1))
        [1.]
    """

    def __init__(self, labels: Any) -> None:
        self._labels = labels_in(labels)


def labels_in(given: Any) -> Labels:
    return given._labels if isinstance(given, _LabelEffect) else Labels.of(given)


def is_categorical(given: Any) -> bool:
    return str(getattr(given, "dtype", "")).lower().startswith(("categor", "enum"))


def _spreadsheet_in(source: Any) -> Any:
    """The cells of a `Table`, which `io` defines, or None for any other source."""
    return getattr(source, "_spreadsheet", None)


def names_in(source: Any) -> list[Any] | None:
    """The names in a dict, a table, a data frame or a record array. A plain array has none."""
    if isinstance(source, Mapping):
        return list(source)
    names = getattr(source, "columns" if _spreadsheet_in(source) is None else "names", None)
    if names is None:
        names = getattr(getattr(source, "dtype", None), "names", None)
    return None if names is None else list(names)


def column_in(source: Any, name: str, as_labels: bool = False) -> Any:
    """The named column, or None if there is none. A table's cells are read as the term needs."""
    if (table := _spreadsheet_in(source)) is not None:
        if not table.matches(name):
            return None
        return table.labels(name) if as_labels else table.covariate(name)
    keys = [key for key in names_in(source) or () if str(key) == name]
    if len(keys) > 1:
        raise ValueError(f"the covariates have {len(keys)} columns named {name!r}")
    return source[keys[0]] if keys else None
