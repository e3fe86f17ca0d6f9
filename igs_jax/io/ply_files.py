"""PLY files. trimesh refuses a binary one that mixes triangles and quadrilaterals."""

import collections
import re
import struct
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .elements import CellBlock, ElementMesh, damaged
from .triangle_files import blocks_of

TYPES = {
    **{"char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I"},
    **{"int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I"},
    **{"float": "f", "float32": "f", "double": "d", "float64": "d"},
}
BYTE_ORDERS = {"ascii": None, "binary_little_endian": "<", "binary_big_endian": ">"}


class _Property(NamedTuple):
    name: str
    kind: str  # as `struct` names it
    length_kind: str | None  # if it is a list


Elements = dict[str, tuple[int, list[_Property]]]  # each with its number of rows


def _header(text: str) -> tuple[str | None, Elements]:
    """The byte order, which is None for text, and the elements."""
    order, elements, properties = None, {}, []
    for words in map(str.split, re.split(r"[\r\n]", text)):
        match words:
            case ["format", name, _]:
                order = BYTE_ORDERS[name]
            case ["element", name, count]:
                elements[name] = (int(count), properties := [])
            case ["property", "list", length_kind, kind, name]:
                properties.append(_Property(name, TYPES[kind], TYPES[length_kind]))
            case ["property", kind, name]:
                properties.append(_Property(name, TYPES[kind], None))
    return order, elements


def _rows(
    body: bytes, start: int, count: int, properties: list[_Property], order: str
) -> tuple[dict[str, Any], int]:
    """An element's columns, and where it ends. Only lists have to be read row by row."""
    if not any(each.length_kind for each in properties):
        rows = np.frombuffer(body, [(p.name, order + p.kind) for p in properties], count, start)
        return {each.name: rows[each.name] for each in properties}, start + rows.nbytes

    def take(kind: str, length: int = 1) -> tuple[Any, ...]:
        nonlocal start
        numbers = struct.unpack_from(form := f"{order}{length}{kind}", body, start)
        start += struct.calcsize(form)
        return numbers

    columns: dict[str, Any] = {each.name: [] for each in properties}
    for _ in range(count):
        for name, kind, length_kind in properties:
            cell = take(kind, int(*take(length_kind))) if length_kind else take(kind)[0]
            columns[name].append(cell)
    return columns, start


def _text_rows(lines: list[bytes], count: int, properties: list[_Property]) -> dict[str, Any]:
    """An element's columns as doubles, which keep more digits than a declared float would."""
    doubles = np.array(b" ".join(lines).split(), float).tobytes()
    properties = [_Property(each.name, "d", each.length_kind and "d") for each in properties]
    columns, end = _rows(doubles, 0, count, properties, "=")
    if end < len(doubles):
        raise ValueError("numbers are left over")
    return columns


def _elements(content: bytes) -> dict[str, tuple[dict[str, np.ndarray], dict[str, Any]]]:
    """Each element's columns of numbers, and its columns of lists."""
    if (mark := re.search(rb"end_header[ \t]*(\r\n|\n|\r)", content)) is None:
        raise ValueError("its header has no end")
    order, elements = _header(content[: mark.start()].decode("utf-8", "replace"))
    body, found, start = content[mark.end() :], {}, 0
    lines = [] if order else [*filter(bytes.strip, body.splitlines())]
    for name, (count, properties) in elements.items():
        try:
            if order:
                columns, start = _rows(body, start, count, properties, order)
            else:
                columns, start = _text_rows(lines[start:][:count], count, properties), start + count
        except (ValueError, OverflowError, struct.error):
            raise ValueError(f"its {count:,} rows of {name!r} do not match its header") from None
        numbers = {
            each.name: np.array(columns.pop(each.name), each.kind if order else float)
            for each in properties
            if not each.length_kind
        }
        found[name] = (numbers, columns)
    return found


def read_ply(path: Path) -> ElementMesh:
    try:
        elements = collections.defaultdict(lambda: ({}, {}), _elements(path.read_bytes()))
    except (KeyError, ValueError) as error:
        raise damaged(path, error) from None
    (vertices, _), (of_faces, lists) = elements["vertex"], elements["face"]
    if not {"x", "y"} <= set(vertices):
        raise ValueError(f"{path}: the file has no vertices with x and y")
    points = np.column_stack([vertices.pop(axis) for axis in "xyz" if axis in vertices])
    blocks = blocks_of(lists.get("vertex_indices", lists.get("vertex_index", [])))
    ends = np.cumsum([len(block.nodes) for block in blocks], dtype=int)[:-1]
    by_cell = {key: np.split(each, ends) for key, each in of_faces.items() if blocks}
    for row in elements["tristrips"][1].get("vertex_indices", []):  # −1 ends a strip.
        strips = np.array(row, int)
        pieces = np.split(strips, np.flatnonzero(strips < 0))
        blocks += [CellBlock("strip", own[None]) for p in pieces if len(own := p[p >= 0]) > 2]
    return ElementMesh(points, blocks, vertices, by_cell)
