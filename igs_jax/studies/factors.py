"""The labels of several studies, as the cells of a factorial design."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._arrays import listing


def levels_of(label: Hashable) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)


def label_text(label: Hashable) -> str:
    return ", ".join(map(str, levels_of(label)))


def are_numbers(levels: Iterable[Any]) -> bool:
    return all(isinstance(each, Real) and not isinstance(each, bool) for each in levels)


class Factorial(NamedTuple):
    """The labels, with the names and the reference that `compare` was given."""

    labels: list[Hashable]
    factors: tuple[str, ...]  # empty, if they have no names
    reference: Any

    @staticmethod
    def of(labels: list[Hashable], factors: str | Sequence[str], reference: Any) -> "Factorial":
        factors = (factors,) if isinstance(factors, str) else tuple(factors or ())
        if len(set(factors)) < len(factors):
            raise ValueError(f"factors must have different names, not {listing(factors)}")
        for label in labels if factors else ():
            if len(levels_of(label)) != len(factors):
                raise ValueError(
                    f"the label {label!r} does not have one level for each of the factors {factors}"
                )
        return Factorial(labels, factors, reference)

    def place_of(self, factor: str, argument: str) -> int:
        if not self.factors:
            raise ValueError(f"{argument} names the factor {factor!r}, so give compare its factors")
        if factor not in self.factors:
            raise ValueError(f"{argument} names {factor!r}, but the factors are {self.factors}")
        return self.factors.index(factor)

    def references(self) -> dict[Hashable, Hashable]:
        """The label that each one is set against. A reference is not set against itself."""
        if self.reference is None:
            return {}
        if not isinstance(self.reference, Mapping):
            if self.reference not in self.labels:
                known = listing(map(repr, self.labels))
                raise ValueError(f"reference is {self.reference!r}, but the labels are {known}")
            return {label: self.reference for label in self.labels if label != self.reference}
        fixed = {self.place_of(name, "reference"): each for name, each in self.reference.items()}
        by_levels, found = {levels_of(label): label for label in self.labels}, {}
        for levels, label in by_levels.items():
            wanted = tuple(fixed.get(k, level) for k, level in enumerate(levels))
            if wanted not in by_levels:
                raise ValueError(
                    f"the study {label!r} needs the reference {wanted!r}, but the labels are "
                    f"{listing(map(repr, self.labels))}"
                )
            if wanted != levels:
                found[label] = by_levels[wanted]
        return found

    @property
    def reference_text(self) -> str:
        if isinstance(self.reference, Mapping):
            return ", ".join(f"{name} = {level}" for name, level in self.reference.items())
        return label_text(self.reference)

    def label_columns(self, labels: Iterable[Hashable]) -> list[list[str]]:
        """The columns, with their heads, that name these rows of a printed table."""
        if not self.factors:
            return [["", *map(label_text, labels)]]
        return [[*map(str, column)] for column in zip(self.factors, *map(levels_of, labels))]

    def csv_columns(self) -> list[tuple[str, Any]]:
        """The labels, and then each factor. Tuples of one length are factors even with no names."""
        lengths = {len(label) if isinstance(label, tuple) else 0 for label in self.labels}
        count = lengths.pop() if len(lengths) == 1 else 0
        names = self.factors or [f"factor_{k + 1}" for k in range(count)]
        return [("study", [*map(label_text, self.labels)])] + [
            (name, np.array(levels if are_numbers(levels) else [*map(str, levels)]))
            for name, levels in zip(names, zip(*map(levels_of, self.labels)))
        ]
