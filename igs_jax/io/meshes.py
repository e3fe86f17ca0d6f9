"""Read other programs' meshes."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from . import vtk_files
from .decks.abaqus_keywords import AbaqusText
from .decks.abaqus_model import AbaqusModel
from .decks.nastran_cards import NastranText
from .decks.nastran_model import read_model
from .elements import CellBlock, ElementMesh, damaged
from .files import readable
from .gmsh_files import read_gmsh
from .ply_files import read_ply
from .triangle_files import read_obj, read_stl

ABAQUS_SUFFIXES = (".inp",)
NASTRAN_SUFFIXES = (".bdf", ".nas", ".fem")
SUFFIXES = (".vtu", ".vtk", ".ply", ".msh", ".su2", ".stl", ".obj", ".avs", *vtk_files.SUFFIXES)
READERS = {".obj": read_obj, ".ply": read_ply, ".stl": read_stl, ".msh": read_gmsh}


def is_mesh(path: Path) -> bool:
    if path.suffix.lower() == ".cgns":
        raise ValueError(f"{path}: this kind of mesh cannot be read. Save it as VTU.")
    return path.suffix.lower() in (*SUFFIXES, *ABAQUS_SUFFIXES, *NASTRAN_SUFFIXES)


def from_meshio(mesh: Any) -> ElementMesh:
    blocks = []
    for cells in mesh.cells:
        if cells.type.startswith("polyhedron"):  # Each cell is a list of faces.
            blocks.append(CellBlock("polyhedron", np.zeros((len(cells.data), 0), int)))
        else:
            blocks.append(CellBlock(cells.type, np.asarray(cells.data, int)))
    return ElementMesh(mesh.points, blocks, dict(mesh.point_data), dict(mesh.cell_data))


def from_object(source: Any) -> ElementMesh | None:
    """Convert a mesh of meshio, trimesh or PyVista, or vertices and cells. Others give None."""
    if hasattr(source, "GetNumberOfPoints"):
        blocks = source.recursive_iterator() if source.IsA("vtkCompositeDataSet") else [source]
        return checked_mesh(vtk_files.from_vtk(list(blocks), "the mesh"), "the mesh")
    if hasattr(source, "cells") and hasattr(source, "point_data"):
        return checked_mesh(from_meshio(source), "the mesh")
    if hasattr(source, "to_mesh"):  # a scene of trimesh
        source = source.to_mesh()
    if isinstance(getattr(source, "faces", None), np.ndarray):
        source = (source.vertices, source.faces)
    if not (isinstance(source, list | tuple) and len(source) == 2 and all(map(is_matrix, source))):
        return None
    points, cells = map(np.asarray, source)
    if points.shape[1] not in (2, 3) or cells.shape[1] not in (3, 4) or (cells % 1 != 0).any():
        raise ValueError(
            "a mesh needs vertices of shape (n, 2 or 3) and whole indices of shape (m, 3 or 4), "
            f"but the shapes are {points.shape} and {cells.shape}"
        )
    block = CellBlock("triangle" if cells.shape[1] == 3 else "quad", cells.astype(int))
    return checked_mesh(ElementMesh(points, [block]), "the mesh")


def is_matrix(source: Any) -> bool:
    if isinstance(source, list | tuple):
        return len(source) > 0 and np.ndim(source[0]) == 1
    return getattr(source, "ndim", None) == 2


def checked_mesh(mesh: ElementMesh, name: object) -> ElementMesh:
    """Check a mesh, and give its points three coordinates."""
    points = np.asarray(mesh.points, float)
    if points.ndim != 2 or not len(points) or not np.isfinite(points).all():
        raise ValueError(f"{name}: the mesh has no nodes, or some are not finite")
    for block in mesh.blocks:
        if ((block.nodes < 0) | (block.nodes >= len(points))).any():
            raise ValueError(f"{name}: a {block.kind} cell has a node that the mesh lacks")
    mesh.points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    return mesh


def _read_with_meshio(path: Path) -> ElementMesh:
    import meshio

    is_vtk = path.suffix.lower() in (".vtu", ".vtk")
    said = io.StringIO()
    try:
        # meshio prints its errors and exits, and its parsers fail in many other ways.
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            mesh = meshio.read(path)
    except (Exception, SystemExit) as error:
        cause = " ".join((said.getvalue() or str(error)).split())[:200]
        fault = f"this mesh cannot be read, and may be damaged ({cause})"
        if not is_vtk:
            raise ValueError(f"{path}: {fault}") from None
        return vtk_files.read_with_vtk(path, fault)
    if is_vtk and (complaint := " ".join(said.getvalue().split())):
        return vtk_files.read_with_vtk(path, f"meshio would skip a part of it ({complaint[:200]})")
    content = path.read_bytes() if path.suffix.lower() == ".vtk" else b""
    announced = re.search(rb"\nCELL_TYPES +(\d+)", content)
    if announced and (count := sum(map(len, mesh.cells))) != int(announced[1]):
        raise damaged(path, f"it ends after {count:,} of its {int(announced[1]):,} cells")
    return from_meshio(mesh)


def read_mesh(path: Path) -> ElementMesh:
    path = readable(path)
    if path.suffix.lower() in ABAQUS_SUFFIXES:
        text = AbaqusText(path, None)
        return AbaqusModel(text, text.keywords()).mesh
    if path.suffix.lower() in NASTRAN_SUFFIXES:
        return read_model(path, NastranText(path, None).sections().cards)[0]
    if (read := READERS.get(path.suffix.lower())) and (mesh := read(path)) is not None:
        return checked_mesh(mesh, path)
    reason = vtk_files.reason_for_vtk(path)
    mesh = _read_with_meshio(path) if reason is None else vtk_files.read_with_vtk(path, reason)
    return checked_mesh(mesh, path)


def _own(data: dict[str, Any]) -> dict[str, Any]:
    """The file's own arrays, without meshio's tags."""
    return {name: each for name, each in data.items() if not name.startswith(("gmsh:", "nastran:"))}


def columns_of(path: Path, at: str | None) -> tuple[list[str], np.ndarray]:
    """The names and numbers of a table. A vector's components are named as in ParaView."""
    if at not in (None, "points", "cells"):
        raise ValueError(f"at is {at!r}, but must be 'points' or 'cells'")
    mesh = read_mesh(path)
    points = mesh.points
    data = _own(mesh.point_data)
    if at == "cells" or (at is None and not data and _own(mesh.cell_data)):
        if not mesh.blocks or any(block.kind == "polyhedron" for block in mesh.blocks):
            raise ValueError(f"{path}: the mesh has no cells, or has polyhedra")
        points = np.concatenate([points[block.nodes].mean(axis=1) for block in mesh.blocks])
        data = {name: np.concatenate(blocks) for name, blocks in _own(mesh.cell_data).items()}
    names = list("xyz")
    columns = [points]
    for name, array in data.items():
        array = np.asarray(array, float).reshape(len(points), -1)
        if np.isinf(array).any():
            row = np.argwhere(np.isinf(array))[0, 0] + 1
            raise ValueError(f"{path}: {name!r} is infinite at point or cell {row}, counted from 1")
        names += [name] if array.shape[1] == 1 else [f"{name}:{k}" for k in range(array.shape[1])]
        columns.append(array)
    return names, np.column_stack(columns)
