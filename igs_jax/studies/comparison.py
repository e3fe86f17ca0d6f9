"""Several studies in one table."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._arrays import listing
from .._display import html_table, in_columns
from ..io.files import PathLike
from ..io.spreadsheets import write_csv
from ..posterior.estimates import Estimate
from .factors import Factorial
from .performance import by_component, cell_text, check_single, force_axes, measures_of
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
Column = list[str]  # with its head first


class Comparison:
    """The table that `compare` gives. It prints, and a notebook shows it.

    Attributes:
        performance: Each study's `Study.performance`, by its label.
        differences: The same, less its reference's, for every study that has a reference.
        paired: Whether each of those had its reference's key, which makes its errors smaller.
        reference: The reference, as it was given to `compare`.

    Examples:
        >>> truth, key = lambda x: x[:, 0] ** 2, jax.random.key(0)
        >>> studies = {s: igs.monte_carlo(space, points, truth, s, key, 20) for s in (0.05, 0.1)}
        >>> table = igs.compare(studies, reference=0.05)
        >>> print(table.differences[0.1]["mise"].value > 0, table.paired)
        True {0.1: True}
    """

    def __init__(
        self, studies: Mapping[Any, Study], cells: Factorial, measures: Sequence[str] | None
    ) -> None:
        found = {label: measures_of(evidence_of(study)) for label, study in studies.items()}
        references = cells.references()
        self.cells, self.reference, self.measures = cells, cells.reference, measures
        self.performance: Measures = {
            label: {name: each.estimate() for name, each in own.items()}
            for label, own in found.items()
        }
        self.paired = {
            label: np.array_equal(np.asarray(studies[label]._key), np.asarray(studies[other]._key))
            for label, other in references.items()
        }
        self.differences: Measures = {
            label: {
                name: each.less(found[other][name], self.paired[label]).estimate()
                for name, each in found[label].items()
                if name in found[other] and each.value.shape == found[other][name].value.shape
            }
            for label, other in references.items()
        }
        self._repetitions = {label: len(study.lam) for label, study in studies.items()}

    def _all_columns(self) -> list[str]:
        names = (name for own in self.performance.values() for name in by_component(own))
        return list(dict.fromkeys(names))

    def columns_of(self, measures: str | Sequence[str]) -> list[str]:
        """The columns of these measures, with one for each component of the force."""
        names, shown = self._all_columns(), []
        axes = sorted(set().union(*map(force_axes, self.performance.values())))
        for each in [measures] if isinstance(measures, str) else measures:
            # A statistic that has the name of one of our measures is shown beside it.
            wanted = [each, f"statistic_{each}", *(f"{each}_{axis}" for axis in axes)]
            if not (found := [name for name in wanted if name in names]) and each not in SHOWN:
                raise ValueError(f"there is no measure {each!r}, only {listing(names, 60)}")
            shown += found
        return shown

    def _columns(self, measures: Measures) -> list[Column]:
        rows = [by_component(own) for own in measures.values()]
        names = self.columns_of(SHOWN if self.measures is None else self.measures)
        columns = [[name, *(cell_text(row.get(name)) for row in rows)] for name in names]
        return [column for column in columns if any(column[1:])]

    def sections(self) -> list[tuple[str, list[Column], list[Column]]]:
        """Each part's title, the columns that label its rows, and its other columns."""
        failed = [
            f"{int(own['failed'].value)} of {self._repetitions[label]}"
            for label, own in self.performance.items()
        ]
        columns = [["failed", *failed], *self._columns(self.performance)]
        title = "Each ± is a Monte Carlo standard error."
        sections = [(title, self.cells.label_columns(self.performance), columns)]
        if self.differences:
            paired = ["paired", *("yes" if each else "no" for each in self.paired.values())]
            title = f"Differences from {self.cells.reference_text}"
            labels = self.cells.label_columns(self.differences)
            sections.append((title, labels, [paired, *self._columns(self.differences)]))
        return sections

    def __repr__(self) -> str:
        parts = []
        for title, labels, columns in self.sections():
            blocks = [[*labels]]
            for column in columns:
                length = sum(2 + max(map(len, each)) for each in [*blocks[-1], column])
                if length > LINE_LENGTH and len(blocks[-1]) > len(labels):
                    blocks.append([*labels])
                blocks[-1].append(column)
            parts.append(title + "\n" + "\n\n".join(in_columns([*zip(*each)]) for each in blocks))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        return "".join(
            html_table([*zip(*labels, *columns)], title)
            for title, labels, columns in self.sections()
        )

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each study, with every measure and its standard error as NAME_mcse.

        Each factor has a column. With a reference, NAME_difference and NAME_difference_mcse follow.
        """
        labels, columns = self.cells.labels, self.cells.csv_columns()
        columns.append(("repetitions", [*self._repetitions.values()]))
        for suffix, measures in (("", self.performance), ("_difference", self.differences)):
            rows = [by_component(measures.get(label, {})) for label in labels]
            for name in self._all_columns() if measures else ():
                for part, ending in (("value", ""), ("std", "_mcse")):
                    cells = [float(getattr(row.get(name), part, np.nan)) for row in rows]
                    columns.append((name + suffix + ending, cells))
        write_csv(path, columns)


def compare(
    studies: Mapping[Any, Study],
    reference: Any = None,
    *,
    factors: str | Sequence[str] = (),
    measures: str | Sequence[str] | None = None,
) -> Comparison:
    """Make a table of several studies' performance, with its Monte Carlo standard errors.

    Args:
        studies: By their labels. In a factorial study each label is a tuple of levels.
        reference: The label of the study that the others' differences are from. Or a level, as in
            `{"method": "fit"}`: each study is then set against the one with that level and its own
            other levels. Studies with the same key have the same random numbers, so their
            differences are paired.
        factors: A name for each part of the labels, such as `("method", "n")`.
        measures: The keys of `Study.performance` to print, which include "edf", "lam", "sigma2" and
            the keys of a `statistic`'s dict. The default is the MISE, the field's coverage and
            width, and the bias and coverage of the integral and the force. `to_csv` writes all.

    Examples:
        >>> truth, key = lambda x: x[:, 0] ** 2, jax.random.key(0)
        >>> studies = {s: igs.monte_carlo(space, points, truth, s, key, 20) for s in (0.05, 0.1)}
        >>> table = igs.compare(studies, factors=["noise"], measures=["coverage", "edf"])
        >>> print(str(table).splitlines()[1].split())
        ['noise', 'failed', 'coverage', 'edf']
    """
    if not isinstance(studies, Mapping) or not studies:
        raise TypeError("studies must be a dict from labels to what monte_carlo gave")
    for label, study in studies.items():
        if not isinstance(study, Study):
            raise TypeError(f"studies[{label!r}] is a {type(study).__name__}, and no Study")
        check_single(evidence_of(study), "compare")
    comparison = Comparison(studies, Factorial.of(list(studies), factors, reference), measures)
    comparison.columns_of(measures or ())  # A name that is unknown is refused now.
    return comparison
