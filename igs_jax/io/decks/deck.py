"""What all decks have in common."""

import abc
import collections
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._arrays import listing
from ..._errors import warn
from ..elements import ABSENT, CellBlock, ElementMesh
from .text import DeckText, Line


class NodalResults(NamedTuple):
    """NaN at a node that is not on the surface. Forces are in the global axes."""

    value: Float[np.ndarray, " nodes"]
    std: Float[np.ndarray, " nodes"]
    forces: Float[np.ndarray, "nodes 3"] | None


class Element(NamedTuple):
    family: str
    nodes: Sequence[Hashable | None]  # None where one is left out
    line: Line


class Deck(abc.ABC):
    text: DeckText
    mesh: ElementMesh
    labels: list[str]  # as the deck's loads name the nodes
    types: ClassVar[dict[str, str]]  # the solver's name for each kind of cell that it has

    @abc.abstractmethod
    def __init__(self, path: Path, text: str | None = None) -> None:
        """`text` stands in for the file's content."""

    @classmethod
    @abc.abstractmethod
    def listing_of(cls, mesh: ElementMesh) -> str:
        """A deck of the mesh's nodes and elements, which are numbered from 1."""

    @abc.abstractmethod
    def with_results(self, results: NodalResults, out: Path) -> str:
        """The deck's text, with these results in place of any that an earlier call put in it."""


def mesh_of(
    path: Path, nodes: Mapping[Hashable, Sequence[float] | np.ndarray], elements: Sequence[Element]
) -> ElementMesh:
    if not nodes:
        raise ValueError(f"{path}: the deck has no nodes")
    index = {key: k for k, key in enumerate(nodes)} | {None: ABSENT}
    groups = collections.defaultdict(list)
    for family, keys, line in elements:
        try:
            groups[family, len(keys)].append([index[key] for key in keys])
        except KeyError as error:
            raise line.fault(f"the element's node {error.args[0]} is not defined") from None
    blocks = [CellBlock.of(family, np.array(rows)) for (family, _), rows in groups.items()]
    return ElementMesh(np.array(list(nodes.values()), float), blocks)


def report_unloaded(first_lines: Mapping[str, Line]) -> None:
    if first_lines:
        kinds = listing((f"{kind} ({line.place})" for kind, line in first_lines.items()), 30)
        warn(f"only shells and solids take a pressure, so these elements get none: {kinds}")
