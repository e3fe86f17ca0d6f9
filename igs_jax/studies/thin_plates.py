"""The rival in the paper's first simulation: a thin-plate regression spline in the plane.

It is the estimator of mgcv's `s(x, y, k = size)` with GCV (Wood, JRSS B 65, 2003).
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import AnyArray

GRID = 1000  # values of λ, over twelve decades


def _radial(left: AnyArray, right: AnyArray) -> Float[Array, "left right"]:
    square = jnp.sum((left[:, None] - right) ** 2, axis=-1)
    return 0.5 * square * jnp.log(jnp.where(square > 0, square, 1.0))


def _complement(columns: Array) -> Array:
    return jnp.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]


def thin_plate_spline(
    points: Float[AnyArray, "N 2"],
    values: Float[AnyArray, " N"],
    at: Float[AnyArray, "M 2"],
    size: int,
) -> tuple[Float[Array, " M"], None, Float[Array, ""]]:
    """The field at `at`, no standard error, and the edf, as `monte_carlo` takes them."""
    kernel = _radial(points, points)
    trend, trend_at = (jnp.column_stack([jnp.ones(len(each)), each]) for each in (points, at))
    eigenvalues, vectors = jnp.linalg.eigh(kernel)
    leading = vectors[:, jnp.argsort(-jnp.abs(eigenvalues))[:size]]
    weights = leading @ _complement(leading.T @ trend)  # of the kernels, in each basis function
    weights = jnp.linalg.solve(jnp.linalg.cholesky(weights.T @ kernel @ weights), weights.T).T
    # The penalty is now the identity, so this is ridge regression on what the trend leaves.
    contrasts = _complement(trend)
    modes, gains, rotation = jnp.linalg.svd(contrasts.T @ kernel @ weights, full_matrices=False)
    detrended = values @ contrasts
    scores = detrended @ modes
    lam = gains[0] ** 2 * jnp.logspace(-9, 3, GRID)
    removed = lam[:, None] / (gains**2 + lam[:, None])
    rss = jnp.sum((detrended - modes @ scores) ** 2) + removed**2 @ scores**2
    edf = size - removed.sum(axis=1)
    best = jnp.argmin(rss / (len(points) - edf) ** 2)
    found = weights @ (rotation.T @ (gains * scores / (gains**2 + lam[best])))
    linear = jnp.linalg.pinv(trend) @ (values - kernel @ found)
    return _radial(at, points) @ found + trend_at @ linear, None, edf[best]
