"""Several studies in one table."""

from collections.abc import Hashable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from .._arrays import listing
from ..io.files import PathLike
from ..io.spreadsheets import write_csv
from ..posterior.estimates import Estimate
from ..posterior.formatting import with_error
from .performance import by_component, check_single, force_axes, in_columns, measures_of
from .results import Study, evidence_of

SHOWN = (
    "mise",
    "coverage",
    "width",
    "integral_bias",
    "integral_coverage",
    "force_bias",
    "force_coverage",
)
LINE_LENGTH = 100
Measures = dict[Hashable, dict[str, Estimate]]


class Comparison:
    """The table that `compare` gives. It prints, and a notebook shows it.

    Attributes:
        performance: Each study's `Study.performance`, by its label.
        differences: The same, less the reference's, for every other study.
        paired: Whether each of those had the reference's key, which makes its errors smaller.
        reference: The reference's label, or None.

    Examples:
        >>> truth, key = lambda x: x[:, 0] ** 2, jax.random.key(0)
        >>> studies = {s: igs.monte_carlo(space, points, truth, s, key, 20) for s in (0.05, 0.1)}
        >>> table = igs.compare(studies, reference=0.05)
        >>> print(table.differences[0.1]["mise"].value > 0, table.paired)
        True {0.1: True}
    """

    def __init__(self, studies: Mapping[Any, Study], reference: Any, shown: Sequence[str]) -> None:
        measures = {label: measures_of(evidence_of(study)) for label, study in studies.items()}
        self.reference = reference
        self.performance: Measures = {
            label: {name: each.estimate() for name, each in own.items()}
            for label, own in measures.items()
        }
        self.paired = {
            label: np.array_equal(np.asarray(study._key), np.asarray(studies[reference]._key))
            for label, study in studies.items()
            if reference is not None and label != reference
        }
        self.differences: Measures = {
            label: {
                name: each.less(measures[reference][name], is_paired).estimate()
                for name, each in measures[label].items()
                if name in measures[reference]
            }
            for label, is_paired in self.paired.items()
        }
        self._repetitions = {label: len(study.lam) for label, study in studies.items()}
        self._shown = shown

    def _names(self, shown: Sequence[str] | None = None) -> list[str]:
        """The columns of these measures, or of all, with one for each component of the force."""
        names = [name for own in self.performance.values() for name in by_component(own)]
        names = list(dict.fromkeys(names))
        if shown is None:
            return names
        for each in shown:
            if each not in SHOWN and not any(_is_of(name, each) for name in names):
                raise ValueError(f"there is no measure {each!r}, only {listing(names, 40)}")
        axes = "".join(map(force_axes, self.performance.values()))
        names = [name for name in names if name[-2] != "_" or name[-1] in axes]
        return [name for each in shown for name in names if _is_of(name, each)]

    def _cells(self, measures: Measures, name: str) -> list[str]:
        found = (by_component(own).get(name) for own in measures.values())
        return ["" if each is None else with_error(each.value, each.std) for each in found]

    def _sections(self) -> list[tuple[str, list[list[str]]]]:
        """Each part's title, and its columns with their heads."""
        names = self._names(self._shown)
        failed = [
            f"{int(own['failed'].value)} of {self._repetitions[label]}"
            for label, own in self.performance.items()
        ]
        columns = [["", *map(label_text, self.performance)], ["failed", *failed]]
        columns += [[name, *self._cells(self.performance, name)] for name in names]
        sections = [("Each ± is a Monte Carlo standard error.", columns)]
        if self.differences:
            paired = ["yes" if each else "no" for each in self.paired.values()]
            columns = [["", *map(label_text, self.differences)], ["paired", *paired]]
            columns += [[name, *self._cells(self.differences, name)] for name in names]
            sections.append((f"Differences from {label_text(self.reference)}", columns))
        return sections

    def __repr__(self) -> str:
        parts = []
        for title, (labels, *columns) in self._sections():
            blocks = [[labels]]
            for column in columns:
                length = sum(2 + max(map(len, each)) for each in [*blocks[-1], column])
                if length > LINE_LENGTH and len(blocks[-1]) > 1:
                    blocks.append([labels])
                blocks[-1].append(column)
            parts.append(title + "\n" + "\n\n".join(in_columns([*zip(*each)]) for each in blocks))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        def table(title: str, columns: list[list[str]]) -> str:
            rows = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in zip(*columns))
            body = "".join(f"<tr>{row}</tr>" for row in rows)
            return f"<table><caption>{escape(title)}</caption>{body}</table>"

        return "".join(table(*section) for section in self._sections())

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each study, with every measure and its standard error as NAME_mcse.

        Labels that are tuples get a column for each factor. With a reference, NAME_difference and
        NAME_difference_mcse follow.
        """
        labels = list(self.performance)
        columns: list[tuple[str, Any]] = [("study", [*map(label_text, labels)])]
        for k, levels in enumerate(factors_of(labels), 1):
            columns.append((f"factor_{k}", np.array(levels)))
        columns.append(("repetitions", [*self._repetitions.values()]))
        for suffix, measures in (("", self.performance), ("_difference", self.differences)):
            rows = [by_component(measures.get(label, {})) for label in labels]
            for name in self._names() if measures else ():
                for part, ending in (("value", ""), ("std", "_mcse")):
                    cells = [float(getattr(row.get(name), part, np.nan)) for row in rows]
                    columns.append((name + suffix + ending, cells))
        write_csv(path, columns)


def _is_of(column: str, measure: str) -> bool:
    return column in (measure, *(f"{measure}_{axis}" for axis in "xyz"))


def label_text(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def factors_of(labels: Sequence[Any]) -> list[list[Any]]:
    """The levels of each factor, if the labels are tuples of one length."""
    lengths = {len(label) if isinstance(label, tuple) else 0 for label in labels}
    if len(lengths) > 1 or lengths == {0}:
        return []
    return [
        [*levels] if all(isinstance(each, int | float) for each in levels) else [*map(str, levels)]
        for levels in zip(*labels)
    ]


def compare(
    studies: Mapping[Any, Study], reference: Any = None, *, measures: Sequence[str] = SHOWN
) -> Comparison:
    """Make a table of several studies' performance, with its Monte Carlo standard errors.

    Args:
        studies: By their labels. In a factorial study those are tuples.
        reference: The label of the study that the others' differences are from. Studies with the
            same key have the same random numbers, so their differences are paired.
        measures: The keys of `Study.performance` to print. `to_csv` writes all.

    Examples:
        >>> truth, key = lambda x: x[:, 0] ** 2, jax.random.key(0)
        >>> studies = {s: igs.monte_carlo(space, points, truth, s, key, 20) for s in (0.05, 0.1)}
        >>> table = igs.compare(studies, measures=["coverage"])
        >>> print(str(table).splitlines()[1].split())
        ['failed', 'coverage']
    """
    if not isinstance(studies, Mapping) or not studies:
        raise TypeError("studies must be a dict from labels to what monte_carlo gave")
    for label, study in studies.items():
        if not isinstance(study, Study):
            raise TypeError(f"studies[{label!r}] is a {type(study).__name__}, and no Study")
        check_single(evidence_of(study), "compare")
    if reference is not None and reference not in studies:
        raise ValueError(
            f"reference is {reference!r}, but the labels are {listing(map(repr, studies))}"
        )
    comparison = Comparison(
        studies, reference, [measures] if isinstance(measures, str) else measures
    )
    comparison._names(comparison._shown)  # A name that is unknown is refused now.
    return comparison
