"""Gmsh's files of version 2 and 4.1, as text or binary.

meshio puts data on the wrong nodes once they are renumbered, and misreads quadratic prisms.
"""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .elements import SHAPES, CellBlock, ElementMesh, damaged

HEAD = re.compile(rb"\$MeshFormat\s+(2(?:\.\d)?|4\.1) +([01]) +([48])\r?\n(.)", re.DOTALL)
# For each of Gmsh's types: the kind of cell, and its number of nodes.
TYPES = {
    15: ("vertex", 1), 1: ("line", 2), 8: ("line3", 3), 26: ("line4", 4), 27: ("line5", 5),
    2: ("triangle", 3), 9: ("triangle6", 6), 21: ("triangle10", 10), 23: ("triangle15", 15),
    3: ("quad", 4), 16: ("quad8", 8), 10: ("quad9", 9), 36: ("quad16", 16), 37: ("quad25", 25),
    4: ("tetra", 4), 11: ("tetra10", 10), 29: ("tetra20", 20), 30: ("tetra35", 35),
    5: ("hexahedron", 8), 17: ("hexahedron20", 20), 12: ("hexahedron27", 27),
    92: ("hexahedron64", 64), 93: ("hexahedron125", 125),
    6: ("wedge", 6), 18: ("wedge15", 15), 13: ("wedge18", 18), 90: ("wedge40", 40),
    7: ("pyramid", 5), 19: ("pyramid13", 13), 14: ("pyramid14", 14),
}  # fmt: skip
# The corners that each further node of a quadratic solid lies between, in Gmsh's order.
BETWEEN = {
    "tetra": "01 12 20 30 32 31",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0123 0145 0347 1256 2367 4567 01234567",
    "wedge": "01 02 03 12 14 25 34 35 45 0134 0235 1245",
    "pyramid": "01 03 04 12 14 23 24 34 0123",
}


def _block(kind: str, nodes: np.ndarray) -> CellBlock:
    block = CellBlock(kind, nodes)
    if block.family not in BETWEEN or block.shape is None:
        return block
    shape = SHAPES[block.family]
    theirs = [set(map(int, each)) for each in BETWEEN[block.family].split()]
    ours = [*shape.edges, *(face for face in shape.faces if len(face) == 4), range(shape.corners)]
    further = [theirs.index(set(each)) for each in ours[: nodes.shape[1] - shape.corners]]
    return CellBlock(kind, nodes[:, [*range(shape.corners), *(shape.corners + k for k in further)]])


class _GmshSection:
    """A section's numbers, which are read in turn."""

    def __init__(self, content: bytes, byte_order: str | None, size_t: str) -> None:
        self.content = content
        self.byte_order = byte_order  # None for text
        self.size_t = size_t
        self.at = 0
        self.numbers: np.ndarray | None = None

    def line(self) -> str:
        """The next line. Such text comes before all of the numbers."""
        line, _, self.content = self.content.partition(b"\n")
        return line.decode("utf-8", "replace").strip()

    def table(self, count: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """Read rows of groups of numbers. Each group is of "i"nts, "s"izes or "d"oubles."""
        count = int(count)
        if self.byte_order is None:
            if self.numbers is None:
                self.numbers = np.array(self.content.split(), float)
            ends = np.cumsum([width for _, width in columns])
            rows = self.numbers[self.at : self.at + count * ends[-1]].reshape(count, ends[-1])
            self.at += rows.size
            groups = np.split(rows, ends[:-1], axis=1)
        else:
            codes = {"i": "i4", "s": self.size_t, "d": "f8"}
            record = np.dtype([("", self.byte_order + codes[k], (n,)) for k, n in columns])
            rows = np.frombuffer(self.content, record, count, self.at)
            self.at += rows.nbytes
            groups = [rows[name] for name in record.names or ()]
        return [each.astype(float if k == "d" else int) for each, (k, _) in zip(groups, columns)]

    def row(self, *columns: tuple[str, int]) -> list[int]:
        return np.hstack(self.table(1, *columns))[0].tolist()


def _nodes(section: _GmshSection, is_old: bool) -> Iterator[list[np.ndarray]]:
    """Give the nodes' tags and coordinates, block by block."""
    if is_old:
        yield section.table(int(section.line()), ("i", 1), ("d", 3))
        return
    for _ in range(section.row(("s", 4))[0]):
        d, _, is_parametric, count = section.row(("i", 3), ("s", 1))
        (tags,) = section.table(count, ("s", 1))
        yield [tags, section.table(count, ("d", 3 + d * is_parametric))[0][:, :3]]


def _elements(section: _GmshSection, is_old: bool) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Give the elements' type, tags and nodes, block by block."""
    if not is_old:
        for _ in range(section.row(("s", 4))[0]):
            *_, kind, count = section.row(("i", 3), ("s", 1))
            tags, nodes = section.table(count, ("s", 1), ("s", TYPES[kind][1]))
            yield kind, tags, nodes
        return
    left = int(section.line())
    if section.byte_order is None:
        rows = [line.split() for line in section.content.splitlines() if line.strip()]
        kinds = np.array([row[1] for row in rows], int).reshape(left)
        for own in np.split(np.arange(left), 1 + np.flatnonzero(np.diff(kinds))) if left else ():
            kind = kinds[own].item(0)
            width = TYPES[kind][1]
            table = np.array([[rows[k][0], *rows[k][-width:]] for k in own], int)
            yield kind, table[:, :1], table[:, 1:]
        return
    while left > 0:
        kind, count, labels = section.row(("i", 3))
        tags, nodes = section.table(count, ("i", 1 + labels), ("i", TYPES[kind][1]))
        yield kind, tags[:, :1], nodes
        left -= count


def _rows_of(tags: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    order = np.argsort(tags)
    rows = order[np.searchsorted(tags, wanted, sorter=order).clip(max=len(tags) - 1)]
    if (tags[rows] != wanted).any():
        raise ValueError(f"it has no node or element {wanted[tags[rows] != wanted][0]}")
    return rows


def _add_data(data: dict[str, np.ndarray], section: _GmshSection, tags: np.ndarray) -> None:
    """Read one view. A later time step gets its number after the name."""
    texts, _, integers = ([section.line() for _ in range(int(section.line()))] for _ in range(3))
    step, width, count = map(int, integers[:3])
    name = (texts[0].strip('"') if texts else "data") + (f"_{step}" if step else "")
    own, values = section.table(count, ("i", 1), ("d", width))
    column = data.setdefault(name, np.full((len(tags), width)[: 1 + (width > 1)], np.nan))
    column.reshape(len(tags), width)[_rows_of(tags, own[:, 0])] = values


def _first_listings(blocks: list[CellBlock]) -> list[np.ndarray]:
    """For each block, whether each cell is the first of its kind on its nodes."""
    kept = [np.zeros(len(block.nodes), bool) for block in blocks]
    for kind in {block.kind for block in blocks}:
        own = [k for k, block in enumerate(blocks) if block.kind == kind]
        nodes = np.sort(np.vstack([blocks[k].nodes for k in own]), axis=1)
        is_first = np.isin(np.arange(len(nodes)), np.unique(nodes, axis=0, return_index=True)[1])
        for k, part in zip(own, np.split(is_first, np.cumsum([len(kept[k]) for k in own]))):
            kept[k] = part
    return kept


def _mesh_in(content: bytes, is_old: bool, byte_order: str | None, size_t: str) -> ElementMesh:
    def sections(name: bytes) -> Iterator[_GmshSection]:
        for found in re.finditer(rb"\n\$" + name + rb"\r?\n", content):
            if (end := content.find(b"$End" + name, found.end())) < 0:
                raise ValueError(f"its ${name.decode()} has no end")
            yield _GmshSection(content[found.end() : end], byte_order, size_t)

    nodes = [each for section in sections(b"Nodes") for each in _nodes(section, is_old)]
    tags, points = (np.concatenate(each) for each in zip(*nodes))
    found = [each for section in sections(b"Elements") for each in _elements(section, is_old)]
    runs = [list(group) for _, group in itertools.groupby(found, lambda each: each[0])]
    blocks = [
        _block(TYPES[run[0][0]][0], _rows_of(tags[:, 0], np.vstack([each[2] for each in run])))
        for run in runs
    ]
    # Version 2 lists a cell once for each physical group that it is in.
    kept = _first_listings(blocks) if is_old else [slice(None)] * len(blocks)
    once = [CellBlock(block.kind, block.nodes[rows]) for block, rows in zip(blocks, kept)]
    mesh, by_cell = ElementMesh(points, once), {}
    for section in sections(b"NodeData"):
        _add_data(mesh.point_data, section, tags[:, 0])
    for section in sections(b"ElementData"):
        _add_data(by_cell, section, np.vstack([each[1] for each in found])[:, 0])
    ends = np.cumsum([len(block.nodes) for block in blocks], dtype=int)[:-1]
    for name, column in by_cell.items():
        mesh.cell_data[name] = [part[rows] for part, rows in zip(np.split(column, ends), kept)]
    return mesh


def read_gmsh(path: Path) -> ElementMesh | None:
    """Read the mesh, or give None if the file is of another program or version."""
    content = path.read_bytes()
    head = HEAD.search(content[:4096])
    if head is None:
        return None
    byte_order = None if head[2] == b"0" else "<" if head[4] == b"\x01" else ">"
    try:
        return _mesh_in(content, head[1] != b"4.1", byte_order, f"u{int(head[3])}")
    except KeyError as error:
        raise ValueError(f"{path}: Gmsh's elements of type {error} are not read") from None
    except (ValueError, IndexError) as error:
        raise damaged(path, error) from None
