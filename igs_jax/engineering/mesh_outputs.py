"""A mesh or a deck, on its way to a file that holds it with results at its nodes."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._arrays import listing
from .._errors import warn
from ..io.decks.abaqus_loads import AbaqusDeck, CalculixDeck
from ..io.decks.loaded_decks import Deck, NodalResults
from ..io.decks.nastran_loads import NastranDeck
from ..io.element_faces import are_faces_of_solids
from ..io.elements import ABSENT, WITH_FACE_NODES, CellBlock, ElementMesh
from ..io.files import atomic
from ..io.meshes import ABAQUS_SUFFIXES, NASTRAN_SUFFIXES, from_object, read_mesh
from ..io.spreadsheets import write_csv
from ..io.vtu_writer import write_grid

DECKS: dict[str, type[Deck]] = {
    **dict.fromkeys(ABAQUS_SUFFIXES, AbaqusDeck),
    **dict.fromkeys(NASTRAN_SUFFIXES, NastranDeck),
}
OUTPUTS = (".vtu", ".csv", *DECKS)
SOLVERS: dict[str, type[Deck]] = {
    "abaqus": AbaqusDeck,
    "calculix": CalculixDeck,
    "nastran": NastranDeck,
}


def _deck_class(out: Path | None, solver: str | None) -> type[Deck] | None:
    if out is not None and out.suffix.lower() not in OUTPUTS:
        raise ValueError(f"the output {out.name!r} must end in one of {', '.join(OUTPUTS)}")
    usual = None if out is None else DECKS.get(out.suffix.lower())
    if solver is None:
        return usual
    if solver not in SOLVERS:
        raise ValueError(f"solver is {solver!r}, but must be one of {', '.join(SOLVERS)}")
    if out is not None and (usual is None or not issubclass(SOLVERS[solver], usual)):
        suffix = ".bdf" if solver == "nastran" else ".inp"
        raise ValueError(
            f"a deck for {solver} must end in {suffix}, but the output is {out.name!r}"
        )
    return SOLVERS[solver]


def _for_solver(mesh: ElementMesh, types: dict[str, str]) -> ElementMesh:
    """Keep the cells that are shells or solids in their own right, in kinds that the solver has."""
    blocks = [block.split() for block in mesh.blocks if block.has_area]
    if others := {block.kind for block in mesh.blocks if not block.has_area}:
        warn(
            f"the deck gets only shells and solids, and no cells of kind {listing(sorted(others))}"
        )
    kept = []
    repeated = 0
    for block, is_face in zip(blocks, are_faces_of_solids(blocks)):
        repeated += int(is_face.sum())
        if block.kind in WITH_FACE_NODES and block.shape is not None:
            warn(f"in the deck, {block.kind} cells lose the nodes that are on no edge")
            count = block.shape.corners + len(block.shape.edges)
            block = CellBlock.of(block.family, block.nodes[:, :count])
        if block.kind not in types or (block.nodes == ABSENT).any():
            raise ValueError(f"this solver has no element for the mesh's {block.kind} cells")
        if not is_face.all():
            kept.append(CellBlock(block.kind, block.nodes[~is_face]).right_handed(mesh.points))
    if repeated:
        warn(f"{repeated} surface cells are faces of solids, so they are no shells in the deck")
    return ElementMesh(mesh.points, kept)


class Destination(NamedTuple):
    """The mesh that loads are found for, and the deck that it is written as, if any."""

    mesh: ElementMesh
    labels: list[str]
    deck: Deck | None  # that is written
    inputs: list[Path]

    @staticmethod
    def of(source: Any, out: Path | None, solver: str | None) -> "Destination":
        """Read a file or take a mesh in memory, and suit it to the output."""
        wanted = _deck_class(out, solver)
        labels = None
        if (mesh := from_object(source)) is not None:
            inputs = []
        elif (own := DECKS.get(Path(source).suffix.lower())) is None:
            mesh = read_mesh(Path(source))
            inputs = [Path(source)]
        elif wanted is not None and issubclass(wanted, own):
            deck = wanted(Path(source))
            return Destination(deck.mesh, deck.labels, deck, deck.text.files)
        else:
            deck = own(Path(source))
            mesh, labels, inputs = deck.mesh, deck.labels, deck.text.files
        if wanted is None or out is None:
            labels = labels or [str(k + 1) for k in range(len(mesh.points))]
            return Destination(mesh, labels, None, inputs)
        mesh = _for_solver(mesh, wanted.types)
        deck = wanted(out, wanted.listing_of(mesh))
        return Destination(mesh, deck.labels, deck, inputs)

    def write(
        self, out: Path, name: str, results: NodalResults, interval: tuple[np.ndarray, np.ndarray]
    ) -> None:
        text = None if self.deck is None else self.deck.with_results(results, out)
        out.parent.mkdir(parents=True, exist_ok=True)
        value, std, forces = results
        if out.suffix.lower() == ".csv":
            ends = zip(("fitted", "std", "low", "high"), (value, std, *interval))
            columns = [("node", self.labels), *zip("xyz", self.mesh.points.T)]
            columns += [(f"{name}_{key}", column) for key, column in ends]
            columns += [] if forces is None else zip(("Fx", "Fy", "Fz"), forces.T)
            write_csv(out, columns)
            return
        if text is not None:
            with atomic(out) as scratch:
                scratch.write_text(text, encoding="latin-1")
            return
        data = {name: value, f"{name}_std": std} | ({} if forces is None else {"force": forces})
        kept = {f"{k}_input" if k in data else k: each for k, each in self.mesh.point_data.items()}
        write_grid(dataclasses.replace(self.mesh, point_data=kept | data), out)
