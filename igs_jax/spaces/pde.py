"""A penalty that measures how far a field is from solving a partial differential equation."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Tensor
from ..geometry.calculus import Field, Frame
from .functions import as_coefficient, evaluate
from .penalties import Extent, Knob, Penalty, linear_knobs


class PDE(Penalty):
    """The penalty ∫ (Lf − u)² ds, with Lf = −div(K ∇f) + b·∇f + c f on the surface.

    Each term is a constant, or a function of one position (x, y, z). `tune` estimates the constants that
    are given, and the arrays in a function that is an equinox module. A common factor of all terms is the
    same as λ, so `tune` holds the diffusion unless the forcing is given and held.

    Args:
        diffusion: K, a number or a 3 x 3 matrix in space.
        advection: b, a vector in space.
        reaction: c.
        forcing: u.
    """

    diffusion: Any
    advection: Any
    reaction: Any
    forcing: Any

    def __init__(self, diffusion: Any = 1.0, advection: Any = None, reaction: Any = None, forcing: Any = None) -> None:
        self.diffusion = as_coefficient(0.0 if diffusion is None else diffusion, "diffusion", ((), (3, 3)))
        self.advection = as_coefficient(advection, "advection", ((3,),))
        self.reaction = as_coefficient(reaction, "reaction")
        self.forcing = as_coefficient(forcing, "forcing")

    def _tensor(self, position: Tensor) -> Tensor:
        diffusion = evaluate(self.diffusion, position)
        return diffusion if diffusion.ndim else diffusion * np.eye(3)

    def integrand(self, f: Field, at: Frame) -> Float[Array, ""]:
        tensor, tangents = self._tensor(at.position), at.tangents
        change = jax.jacfwd(self._tensor)(at.position) @ tangents
        turning = tangents @ f.hessian + at.bending @ f.slope  # of the gradient, along each tangent
        flux_change = jnp.einsum("ija,j->ia", change, f.gradient) + tensor @ turning
        # The last term removes what the flux's normal part adds to the divergence.
        result = -jnp.sum(tangents * flux_change) - jnp.trace(at.bending, axis1=1, axis2=2) @ tensor @ f.gradient
        if self.advection is not None:
            result += evaluate(self.advection, at.position) @ f.gradient
        if self.reaction is not None:
            result += evaluate(self.reaction, at.position) * f.value
        return result if self.forcing is None else result - evaluate(self.forcing, at.position)

    def knobs(self, extent: Extent, fixed: Sequence[str]) -> list[Knob]:
        constant = eqx.is_array(self.diffusion)
        scale = jnp.abs(self.diffusion).max() if constant else 1.0
        rate = 5 / extent.size
        scales = {"diffusion": 1.0, "advection": scale * rate, "reaction": scale * rate**2, "forcing": scale * rate**2}
        anchored = self.forcing is not None and ("forcing" in fixed or not jax.tree.leaves(self.forcing))
        held = [*fixed, *(["diffusion"] if constant and not anchored else [])]
        return linear_knobs(self, {name: step for name, step in scales.items() if name not in held})
