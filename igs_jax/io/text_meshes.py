"""OBJ files and ASCII STL files, many of which meshio refuses.

An OBJ file's normals need not match its vertices, and an STL file may have blank lines.
"""

import itertools
import re
from pathlib import Path

import numpy as np

from .elements import CellBlock, ElementMesh
from .table_rows import decode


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
    blocks = [
        CellBlock({3: "triangle", 4: "quad"}.get(count, "polygon"), np.array(list(group)))
        for count, group in itertools.groupby(faces, len)
    ]
    return ElementMesh(np.array(points), blocks)


def is_ascii_stl(path: Path) -> bool:
    """A binary file may start with "solid" too, but its count of triangles has a zero byte."""
    with path.open("rb") as stream:
        return path.suffix.lower() == ".stl" and b"\0" not in stream.read(84)


def read_ascii_stl(path: Path) -> ElementMesh:
    """The vertices are numbered as they first appear."""
    text = path.read_bytes().lower()

    def vectors(keyword: bytes) -> np.ndarray:
        found = re.findall(rb"\s" + keyword + rb"\s+(\S+)\s+(\S+)\s+(\S+)", text)
        return np.array(found, float).reshape(-1, 3)

    try:
        corners, normals = vectors(b"vertex"), vectors(rb"facet\s+normal")
    except ValueError as error:
        raise ValueError(
            f"{path}: this mesh cannot be read, and may be damaged ({error})"
        ) from None
    if len(corners) != 3 * len(normals) or b"endsolid" not in text[-1000:]:
        raise ValueError(f"{path}: this mesh cannot be read, and may be damaged or truncated")
    _, first, copy = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    triangles = np.argsort(np.argsort(first))[copy.ravel()].reshape(-1, 3)
    blocks = [CellBlock("triangle", triangles)]
    return ElementMesh(corners[np.sort(first)], blocks, cell_data={"facet_normals": [normals]})
