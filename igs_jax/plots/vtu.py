"""VTU files for ParaView."""

import numpy as np

from ..api.fitted import Fit, one_model
from ..geometry.body import Body
from ..io.elements import CellBlock, ElementMesh
from ..io.files import PathLike
from ..io.vtu_writer import write_grid
from ..posterior.predictions import query_at
from ..spaces.tessellation import Mesh, mesh_of
from .diagnostics import fields_at


def write_mesh(
    body: Body, mesh: Mesh, value: np.ndarray, std: np.ndarray, path: PathLike, name: str
) -> None:
    faces = np.array(body.faces)[np.asarray(mesh.sites.patch)[mesh.cells[:, 0]]]
    kind = {2: "line", 3: "triangle", 8: "hexahedron"}[mesh.cells.shape[1]]
    data = {name: value, f"{name}_std": std}
    write_grid(
        ElementMesh(mesh.points, [CellBlock(kind, mesh.cells)], data, {"face": [faces]}), path
    )


def write_vtu(fit: Fit, path: PathLike, name: str = "field") -> None:
    """Write the field and its standard error on a fine mesh, as the point data `name` and
    `name`_std.

    Examples:
        >>> igs.write_vtu(fit, "cp.vtu", name="Cp")
    """
    model = one_model(fit, "write_vtu")
    mesh = mesh_of(fit.space)
    write_mesh(model.problem.body, mesh, *fields_at(model, query_at(model, mesh.sites)), path, name)
