"""OBJ and STL files.

meshio and trimesh refuse many of them, such as STL with decimal commas. trimesh also cuts a concave
polygon into triangles that overlap.
"""

import itertools
import re
from collections.abc import Iterable, Sized
from pathlib import Path

import numpy as np

from .elements import CellBlock, ElementMesh, damaged
from .table_rows import decode

STL_HEADER = 84  # bytes, the last four of which count the triangles
STL_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])


def blocks_of(faces: Iterable[Sized]) -> list[CellBlock]:
    return [
        CellBlock({3: "triangle", 4: "quad"}.get(count, "polygon"), np.array(list(group), int))
        for count, group in itertools.groupby(faces, len)
    ]


def read_obj(path: Path) -> ElementMesh:
    points: list[tuple[float, ...]] = []
    faces: list[list[int]] = []
    words: list[str] = []
    for number, line in enumerate(decode(path, None).split("\n"), 1):
        words += line.partition("#")[0].rstrip(" \t\r\\").split()
        if line.rstrip().endswith("\\"):
            continue
        (keyword, *fields), words = words or [""], []
        if keyword == "surf":
            raise ValueError(f"{path}, line {number}: free-form surfaces are not read. Use STEP.")
        try:
            if keyword == "v":
                x, y, z = map(float, fields[:3])
                points.append((x, y, z))
            elif keyword == "f":
                first, second, third, *others = (int(each.partition("/")[0]) for each in fields)
                indices = (first, second, third, *others)
                faces.append([k + len(points) if k < 0 else k - 1 for k in indices])
        except ValueError:
            raise ValueError(
                f"{path}, line {number}: {keyword!r} must be followed by at least three numbers"
            ) from None
    return ElementMesh(np.array(points), blocks_of(faces))


def stl_count(path: Path) -> int:
    """The number of triangles that a binary STL file holds, and 0 for text.

    A binary file may start with "solid" too, but its count of triangles has a zero byte.
    """
    with path.open("rb") as stream:
        head = stream.read(STL_HEADER)
    if b"\0" not in head:
        return 0
    count = int.from_bytes(head[-4:], "little")
    held = (path.stat().st_size - STL_HEADER) // STL_TRIANGLE.itemsize
    if held != count or not count:
        raise damaged(path, f"it announces {count:,} triangles, and has room for {held:,}")
    return count


def _ascii_stl(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The corners and the normals. Old programs write a bad normal as -1.#IND."""
    text = path.read_bytes().lower().replace(b",", b".")
    text = re.sub(rb"1\.#\w+(\+\d+)?|nan\(\w*\)", b"nan", text)

    def vectors(keyword: bytes) -> np.ndarray:
        found = re.findall(rb"\s" + keyword + rb"\s+(\S+)\s+(\S+)\s+(\S+)", text)
        return np.array(found, float).reshape(-1, 3)

    try:
        corners, normals = vectors(b"vertex"), vectors(rb"facet\s+normal")
    except ValueError as error:
        raise damaged(path, error) from None
    if len(corners) != 3 * len(normals) or not re.search(rb"end\s*solid", text[-1000:]):
        raise damaged(path, "a facet or the solid has no end")
    return corners, np.where(np.isfinite(normals), normals, np.nan)


def read_stl(path: Path) -> ElementMesh:
    """Read an STL file, and number the vertices as they first appear."""
    if count := stl_count(path):
        triangles = np.fromfile(path, STL_TRIANGLE, count, offset=STL_HEADER)
        corners, data = triangles["corners"].reshape(-1, 3), {}
    else:
        corners, normals = _ascii_stl(path)
        data = {"facet_normals": [normals]}
    _, first, copy = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    blocks = [CellBlock("triangle", np.argsort(np.argsort(first))[copy.ravel()].reshape(-1, 3))]
    return ElementMesh(corners[np.sort(first)], blocks, cell_data=data)
