"""Another program's mesh as a geometry."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._arrays import listing
from ..geometry import trims
from ..geometry.geometry import Geometry
from ..geometry.meshing.patchwork import check_count, patchwork_of
from ..geometry.meshing.sheets import vector_areas
from .assemblies import Choice, from_faces
from .element_faces import CORNERS, EDGES, Skin, facets_of, skin_of
from .elements import ABSENT, CellBlock, ElementMesh
from .meshes import read_mesh
from .sides import Face

STL_HEADER = 84  # bytes, the last four of which count the triangles
STL_TRIANGLE = 50


def read_surface_mesh(path: Path) -> ElementMesh:
    """A binary STL file that is too large is refused before it is read."""
    if path.suffix.lower() == ".stl":
        with path.open("rb") as stream:
            count = int.from_bytes(stream.read(STL_HEADER)[-4:], "little")
        check_count(count * (path.stat().st_size == STL_HEADER + STL_TRIANGLE * count))
    return read_mesh(path)


def has_solids(mesh: ElementMesh) -> bool:
    return any((shape := block.split().shape) and shape.is_solid for block in mesh.blocks)


def _polygon_triangles(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """A fan would overlap itself in a polygon that is not convex."""
    import shapely

    fan = CellBlock("polygon", nodes[None]).split().nodes
    vectors = vector_areas(points, fan)
    normal = vectors.sum(axis=0)
    flat = np.delete(points[nodes], np.abs(normal).argmax(), axis=1)
    if (vectors @ normal > 0).all() or not (outline := shapely.Polygon(flat)).is_valid:
        return fan
    found = nodes[(trims.triangles_of(outline)[:, :, None] == flat).all(axis=-1).argmax(axis=-1)]
    return np.where((vector_areas(points, found) @ normal > 0)[:, None], found, found[:, ::-1])


def surface_of(mesh: ElementMesh) -> Skin:
    """Its shells, and the outer faces of its solids."""
    blocks = []
    for block in (each for each in mesh.blocks if each.has_area):
        if block.family == "polygon" and block.nodes.shape[1] > 4:
            parts = [_polygon_triangles(mesh.points, nodes) for nodes in block.nodes]
            block = CellBlock("triangle", np.concatenate(parts))
        blocks.append(block.split())
    if unknown := {block.kind for block in blocks if block.shape is None}:
        raise ValueError(
            f"cells of kind {listing(sorted(unknown))} give no surface. Extract it first."
        )
    if not blocks:
        raise ValueError("the mesh has no faces: it holds only points or lines")
    return (skin_of if has_solids(mesh) else facets_of)(blocks, mesh.points)


def _halved(points: np.ndarray, quads: np.ndarray) -> np.ndarray:
    """Along the shorter diagonal, unless that lies outside."""
    choices = np.stack([quads[:, [[0, 1, 2], [0, 2, 3]]], quads[:, [[1, 2, 3], [1, 3, 0]]]])
    vectors = vector_areas(points, choices.reshape(-1, 3)).reshape(choices.shape)
    is_folded = (vectors[:, :, 0] * vectors[:, :, 1]).sum(axis=-1) <= 0
    lengths = np.linalg.norm(points[quads[:, :2]] - points[quads[:, 2:]], axis=-1).T
    is_second = np.where(is_folded[0] != is_folded[1], is_folded[0], lengths[1] < 0.99 * lengths[0])
    return np.where(is_second[:, None, None], choices[1], choices[0]).reshape(-1, 3)


def _triangles(mesh: ElementMesh) -> np.ndarray:
    """A quadratic facet's corners are cut off, at the nodes on its edges."""
    nodes = surface_of(mesh).nodes
    corners, middles = nodes[:, CORNERS], nodes[:, EDGES]
    is_quadratic = ((middles != ABSENT) == (corners != ABSENT)).all()
    cores = middles if is_quadratic else corners
    is_quad = cores[:, 3] != ABSENT
    parts = [cores[~is_quad, :3], _halved(mesh.points, cores[is_quad])]
    for rows, count in ((~is_quad, 3), (is_quad, 4)) if is_quadratic else ():
        after = middles[rows, :count]
        ears = [corners[rows, :count], after, np.roll(after, 1, axis=1)]
        parts.append(np.stack(ears, axis=-1).reshape(-1, 3))
    return np.concatenate(parts)


def from_meshes(meshes: Sequence[ElementMesh], choice: Choice) -> Geometry:
    starts = np.cumsum([0, *(len(mesh.points) for mesh in meshes)])
    found = patchwork_of(
        np.concatenate([mesh.points for mesh in meshes]),
        np.concatenate([start + _triangles(mesh) for start, mesh in zip(starts, meshes)]),
        choice.crease_angle,
        choice.options.get("tolerance"),
    )
    faces = [Face(k, *each, 1.0) for k, each in enumerate(zip(found.patches, found.trims))]
    options = choice.options | {"tolerance": found.widest_gap}
    return from_faces(faces, choice._replace(options=options))
