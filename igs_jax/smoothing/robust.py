"""Find faulty readings by reweighting."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Tensor, safe_sqrt
from .._compile import kernel
from .._implicit import frozen
from ..spaces.assembly import Roughness
from .criteria import Criterion
from .estimate import estimate
from .inference import influence
from .plan import Plan
from .system import System, factorise

FREEDOM = 4.0  # of Student's t
CUTOFF = 3.5  # robust standard deviations
IS_HARD = np.array([False] * 5 + [True] * 2)


@kernel
def distrusted(
    system: System, roughness: Roughness, plan: Plan, criterion: Criterion, values: Tensor, lam: Tensor
) -> Tensor:
    """The readings that the rest do not bear out.

    Student-t weights on leave-one-out residuals first free the field from the outliers' pull. Two rounds
    of plain rejection then give back their full weight to the readings that only suffered from a neighbour.
    """
    system, roughness, criterion, values, lam = frozen((system, roughness, criterion, values, lam))
    base, design = system.readings, system.readings.design
    assert design is not None
    used = base.weights > 0

    def reweigh(trust: Tensor, is_hard: Any) -> tuple[Tensor, None]:
        weights = base.weights * trust
        readings = eqx.tree_at(
            lambda r: (r.weights, r.gram, r.count), base, (weights, design.gram(weights), (trust * used).sum())
        )
        current = factorise(readings, roughness, design.functions, system.part, plan, criterion.needs_logdet)
        numbers = estimate(current, criterion, np.int32(0), values, lam)
        _, residual, variance = influence(current, numbers.lam, numbers.residuals)
        variance += 1 / base.weights - 1 / jnp.where(weights > 0, weights, 1.0)
        sizes = jnp.where(used, jnp.abs(residual) / safe_sqrt(variance), jnp.nan)
        # Without the floor, exact data would be judged by their rounding errors.
        scale = 1.4826 * jnp.nanmedian(sizes) + 1e-9 * jnp.nanmedian(jnp.where(used, jnp.abs(values), jnp.nan))
        z = jnp.where(sizes > 0, sizes / scale, 0.0)
        return jnp.where(is_hard, z < CUTOFF, jnp.minimum(1, 2 * FREEDOM / (FREEDOM + z**2))), None

    return jax.lax.scan(reweigh, jnp.ones(len(values)), IS_HARD)[0] == 0
