"""Readings that are means of the field."""

import re
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, as_floats, first_index, is_traced, listing
from .._errors import warn
from ..geometry.sites import Sites
from ..geometry.splines import take
from .basis import Basis
from .design import Design


def _ranked(labels: np.ndarray, categories: Any) -> tuple[np.ndarray, Int[np.ndarray, " M"]]:
    """The distinct labels in their order, and each point's place among them."""
    if categories is not None:
        code = {name: k for k, name in enumerate(categories)}
        present, rank = np.unique([code[name] for name in labels], return_inverse=True)
        return np.asarray(categories)[present], rank
    names, rank = np.unique(labels, return_inverse=True)
    if isinstance(names[0], str):
        padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(30), name) for name in names]
        if padded != sorted(padded):
            warn(
                f"the labels are sorted as text, so the readings must be in the order "
                f"{listing(names)} For another order, give numbers or a pandas Categorical."
            )
    return names, rank


class Averages(eqx.Module):
    """In place of points: each reading is a mean of the field over a region or a line.

    Reading k is the weighted mean over the points whose label is the k-th smallest. The labels of a
    pandas `Categorical` are in the order of its categories.

    Args:
        points: Coordinates (M, 3), or `Sites`, that cover the regions.
        labels: The region of each point, as numbers or text.
        weights: Each point's share of its region, such as its area. The default is equal shares.
    """

    points: Any
    reading: Int[AnyArray, " M"]
    shares: Float[AnyArray, " M"]
    count: int = eqx.field(static=True)

    def __init__(self, points: Any, labels: Any, weights: Any = None) -> None:
        if is_traced(labels):
            raise TypeError("labels cannot be traced, since they decide the number of readings")
        self.points = points if isinstance(points, Sites) else as_floats(points, "points").copy()
        categories = getattr(getattr(labels, "dtype", None), "categories", None)
        labels = np.asarray(labels)
        weights = np.ones(len(points)) if weights is None else as_floats(weights, "weights")
        for name, given in (("labels", labels), ("weights", weights)):
            if given.shape != (len(points),):
                raise ValueError(f"{name} has shape {given.shape}, for {len(points)} points")
        if (unnamed := labels != labels).any():
            raise ValueError(f"the label at index {first_index(unnamed)} is NaN")
        names, self.reading = _ranked(labels, categories)
        self.count = len(names)
        if is_traced(weights):
            totals = jnp.zeros(self.count).at[self.reading].add(weights)
        else:
            totals = np.bincount(self.reading, weights)
            if (bad := ~((weights >= 0) & (weights < np.inf))).any():
                raise ValueError(
                    f"the weight at index {first_index(bad)} is negative or not finite"
                )
            if not totals.all():
                raise ValueError(f"the points labelled {names[totals == 0][0]} all weigh nothing")
        self.shares = weights / totals[self.reading]

    def __len__(self) -> int:
        return self.count


class Members(NamedTuple):
    """`Averages`, located."""

    sites: Sites
    reading: Int[AnyArray, " M"]
    shares: Float[AnyArray, " M"]

    def mean(self, values: Float[AnyArray, " M"], count: int) -> Float[AnyArray, " N"]:
        if not is_traced(self, values):
            return np.bincount(self.reading, self.shares * np.asarray(values), count)
        return jnp.zeros(count).at[self.reading].add(self.shares * values)

    def middles(self, positions: Float[AnyArray, "M 3"], count: int) -> Sites:
        """For each reading, the member nearest to their centroid. Pictures show it there."""
        xp = jnp if is_traced(self, positions) else np
        centroids = xp.stack([self.mean(column, count) for column in positions.T], axis=1)
        offsets = ((positions - centroids[self.reading]) ** 2).sum(axis=1)
        order = xp.lexsort((offsets, self.reading))
        rows = order[xp.searchsorted(xp.asarray(self.reading)[order], np.arange(count))]
        sites = self.sites
        return Sites(xp.asarray(sites.parameters)[rows], xp.asarray(sites.patch)[rows])


class AveragedDesign(Design):
    """A mean links distant functions, so Ψ is dense, and the whole space is one element."""

    def __init__(self, basis: Basis, members: Members, count: int) -> None:
        sites = members.sites
        element = basis.find(sites.parameters, sites.patch)
        values = basis.jet(sites.parameters, element, 0).value * members.shares[:, None]
        entries = (members.reading[:, None], take(basis.functions, element))
        self.table = jnp.zeros((count, basis.dim)).at[entries].add(values)
        self.element = jnp.zeros(count, np.int32)
        self.functions = jnp.arange(basis.dim, dtype=np.int32)[None]
        self.local = jnp.zeros((count, 0))
        self.matrices = jnp.zeros((1, 0, 0))
        self.scale = self.mesh = None
        self.degrees = basis.splines.degrees
        self.dim = basis.dim

    def gram(self, weights: Float[Array, " N"]) -> Float[Array, "1 dim dim"]:
        return ((self.dense().T * weights) @ self.dense())[None]

    def quadratic(self, blocks: Float[Array, "1 dim dim"]) -> Float[Array, " n"]:
        return (self.dense() @ blocks[0] * self.dense()).sum(axis=1)
