"""The methods that a lone patch and a geometry have in common."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._arrays import HashableModule
from .body import Body
from .calculus import Frame
from .locating import place
from .sampling import sample_sites
from .sites import Sites


class Parametrised(HashableModule):
    """A curve, surface or solid that can be evaluated at sites."""

    _body: eqx.AbstractVar[Body]

    def area(self) -> Float[Array, ""]:
        """The area of a surface, the length of a curve or the volume of a solid."""
        return self._body.area()

    def locate(self, points: Any, faces: Any = None) -> Sites:
        """The closest site to each point, however far. Its `distance` says how far that was.

        `faces` gives the number of the face that all points lie on, or that each one does. On a
        thin body that settles which skin is meant.
        """
        return place(self._body, points, max_distance=np.inf, faces=faces).shaped()

    def position(self, sites: Any) -> Float[Array, "*N D"]:
        """The sites' coordinates, which on the Earth are longitude and latitude."""
        return self._at(sites, lambda body, flat: body.jet_at(flat, 0).value)

    def derivatives(self, sites: Any) -> tuple[Float[Array, "*N D d"], Float[Array, "*N D d d"]]:
        """The first and second derivatives of the position in the parameters."""
        jet = self._at(sites, lambda body, flat: body.jet_at(flat, 2))
        return jet.first, jet.second

    def frame(self, sites: Any) -> Frame:
        """The metric, area element, tangents and curvature, and the means to take derivatives."""
        return self._at(sites, Body.frames_at)

    def normal(self, sites: Any) -> Float[Array, "*N 3"]:
        """The outward unit normal of a surface, or of a plane curve."""
        return self._at(sites, Body.normals_at)

    def sample(self, key: Any, count: int) -> Sites:
        """Random sites, spread evenly by area. `key` is a JAX random key."""
        return sample_sites(self._body.topology, key, count)

    def _at(self, sites: Any, evaluate: Callable[[Body, Sites], Any]) -> Any:
        """Check a user's sites, and give the result in their shape."""
        body = self._body
        placed = place(body, sites)
        return placed.restore(evaluate(body, placed.sites))
