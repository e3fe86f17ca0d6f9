"""A solver's input deck, which can be written again with results and loads."""

import abc
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from ..elements import ElementMesh
from .text import DeckText


class NodalResults(NamedTuple):
    """The results at the nodes, with NaN off the surface. Forces are in the global axes."""

    value: Float[np.ndarray, " nodes"]
    std: Float[np.ndarray, " nodes"]
    forces: Float[np.ndarray, "nodes 3"] | None


class Deck(abc.ABC):
    """A solver's input deck, as it was read."""

    text: DeckText
    mesh: ElementMesh
    labels: list[str]  # as the deck's loads name the nodes
    types: ClassVar[dict[str, str]]  # the solver's name for each kind of cell that it has

    @abc.abstractmethod
    def __init__(self, path: Path, text: str | None = None) -> None:
        """Read a deck. `text` stands in for the file's content."""

    @classmethod
    @abc.abstractmethod
    def listing_of(cls, mesh: ElementMesh) -> str:
        """A deck of the mesh's nodes and elements, which are numbered from 1."""

    @abc.abstractmethod
    def with_results(self, results: NodalResults, out: Path) -> str:
        """The deck's text, with these results in place of any that an earlier call put in it."""
