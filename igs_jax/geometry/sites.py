"""Places on a geometry, given by parameters."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._arrays import AnyArray, as_floats, host_namespace


class Sites(eqx.Module):
    """Places given by parameters. A plain array of points always means coordinates in space.

    Args:
        parameters: (N, d), in the patches' own knot ranges. A curve also takes (N,).
        patch: The patch of every site, or of each one, counted from 0 in the geometry's order.
        distance: How far the located point lay from its site. `locate` fills this in.

    Examples:
        >>> print(shell.position(igs.Sites([[0.5, 0.25]])).round(2))
        [[0.71 0.71 0.5 ]]
    """

    parameters: Float[AnyArray, "..."]
    patch: Int[AnyArray, "..."]
    distance: Float[AnyArray, "..."] | None

    def __init__(self, parameters: Any, patch: Any = 0, distance: Any = None) -> None:
        parameters = as_floats(parameters, "parameters")
        xp = host_namespace(patch)
        patch = xp.asarray(patch)
        if parameters.ndim == 0:
            parameters = parameters.reshape(1)
        if not (
            xp.issubdtype(patch.dtype, xp.integer)
            or (xp is np and np.all(patch == np.floor(patch)))
        ):
            raise ValueError(f"patch must hold whole numbers, but holds {patch.dtype}")
        shape = (
            parameters.shape[:-1] if parameters.ndim > 1 or patch.ndim == 0 else parameters.shape
        )
        if patch.ndim and patch.shape != shape:
            raise ValueError(
                f"patch has shape {patch.shape}, but the parameters need () or {shape}"
            )
        # A fit keeps its sites, so they must not share an array that the user may change.
        self.parameters, self.distance = (
            each.copy() if isinstance(each, np.ndarray) else each for each in (parameters, distance)
        )
        self.patch = xp.broadcast_to(patch.astype(np.int32), shape)

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)

    def __len__(self) -> int:
        return len(self.parameters)

    def __getitem__(self, rows: Any) -> "Sites":
        patch = self.patch[rows] if self.patch.ndim else self.patch
        return Sites(
            self.parameters[rows], patch, None if self.distance is None else self.distance[rows]
        )
