"""Readings that are means of the field."""

import functools
import re
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, as_floats, first_index, host_namespace, is_traced, listing
from ..geometry.body import Body
from ..geometry.sites import Sites
from ..geometry.splines import take
from ..runtime.sharding import Devices
from ..solvers.ordering import Band
from ..solvers.plan import Sparsity
from .basis import Basis
from .design import Design
from .layout import Layout


def _are_counted(names: list[str]) -> bool:
    """Whether sorted texts have only one natural order, as a, b, c or r01, r02, r10 have."""
    if len({*map(len, names)}) > 1:
        return False
    return len({re.sub(r"\d", "0", name) for name in names}) == 1 or all(
        re.fullmatch(r"[A-Za-z]\d*", name) for name in names
    )


def _ranked(labels: np.ndarray, categories: Any) -> tuple[np.ndarray, Int[np.ndarray, " M"]]:
    """The distinct labels in their order, and each point's place among them."""
    if categories is not None:
        code = {name: k for k, name in enumerate(categories)}
        present, rank = np.unique([code[name] for name in labels], return_inverse=True)
        return np.asarray(categories)[present], rank
    names, rank = np.unique(labels, return_inverse=True)
    if isinstance(names[0], str | bytes) and not _are_counted(np.asarray(names, str).tolist()):
        raise ValueError(
            f"the labels {listing(map(str, names))} do not say which reading is theirs. Give each "
            "point its reading's index, or a pandas Categorical with the readings' order."
        )
    return names, rank


class Averages(eqx.Module):
    """Readings that are each a mean of the field over a region or a line, in place of points.

    Reading k is the weighted mean over the points whose label is the k-th smallest. The labels of a
    pandas `Categorical` are in the order of its categories.

    Args:
        points: Coordinates (M, 3), or `Sites`, that cover the regions.
        labels: The region of each point, as numbers, or as text that counts, such as a, b, c.
        weights: Each point's share of its region, such as its area. The default is equal shares.

    Examples:
        >>> cover = shell.position(shell.sample(jax.random.key(1), 400))
        >>> tiles = 4 * np.int32(4 * cover[:, 0]) + np.int32(2 * cover[:, 2])
        >>> means = np.bincount(tiles, cover[:, 2]) / np.bincount(tiles)
        >>> tiled = igs.fit(space, igs.Averages(cover, tiles), means, lam=1e-3)
        >>> print(f"{tiled.predict([1.0, 0.0, 0.7]):.1f}")
        0.7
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


class Points(NamedTuple):
    """Readings at points. It answers the same questions as `Members`."""

    sites: Any  # or coordinates, until they are located

    def at_sites(self, by_reading: AnyArray) -> AnyArray:
        return by_reading

    def mean(self, values: Float[AnyArray, " N"], count: int) -> Float[AnyArray, " N"]:
        return values

    def middles(self, body: Body, count: int) -> Sites:
        return self.sites

    def design(self, basis: Basis, count: int, mesh: Devices | None) -> Design:
        return Design(basis, self.sites, mesh)

    def sparsity(self, layout: Layout) -> Sparsity:
        return layout.sparsity


class Members(NamedTuple):
    """The points that readings are means over."""

    sites: Any  # or coordinates, until they are located
    reading: Int[AnyArray, " M"]
    shares: Float[AnyArray, " M"]

    def at_sites(self, by_reading: AnyArray) -> AnyArray:
        return take(by_reading, self.reading)

    def _sums(self, values: AnyArray, count: int) -> Float[AnyArray, " N"]:
        if not is_traced(self, values):
            return np.bincount(self.reading, np.asarray(values), count)
        return jnp.zeros(count).at[self.reading].add(values)

    def mean(self, values: Float[AnyArray, " M"], count: int) -> Float[AnyArray, " N"]:
        return self._sums(self.shares * values, count) / self._sums(self.shares, count)

    def middles(self, body: Body, count: int) -> Sites:
        """For each reading, the member nearest to their centroid. Pictures show it there."""
        sites = self.sites
        positions = body.chart().position(sites.parameters, sites.patch)
        xp = host_namespace(self, positions)
        centroids = xp.stack([self.mean(column, count) for column in positions.T], axis=1)
        offsets = ((positions - centroids[self.reading]) ** 2).sum(axis=1)
        order = xp.lexsort((offsets, self.reading))
        rows = order[xp.searchsorted(xp.asarray(self.reading)[order], np.arange(count))]
        return Sites(xp.asarray(sites.parameters)[rows], xp.asarray(sites.patch)[rows])

    def design(self, basis: Basis, count: int, mesh: Devices | None) -> Design:
        return AveragedDesign(basis, self, count)

    def sparsity(self, layout: Layout) -> Sparsity:
        """The pattern of the system's matrix.

        A mean links all of its functions. If its sites are traced, those could be any.
        """

        def band() -> Band:
            if is_traced(self.sites, self.reading):
                order = np.arange(layout.dim, dtype=np.int32)
                return Band(order, order, 1, layout.dim)
            reading, sites = jax.device_get((self.reading, self.sites))
            functions = layout.functions[layout.find(sites.parameters, sites.patch)]
            owner, function = np.divmod(
                np.unique(reading[:, None] * layout.dim + functions), layout.dim
            )
            counts = np.bincount(owner)[:, None]
            linked = function[counts.cumsum()[:, None] - 1 - np.arange(counts.max()) % counts]
            return layout.band_with([linked])

        return layout.sparsity._replace(band=functools.cache(band))


def support_of(points: Any) -> Points | Members:
    if isinstance(points, Averages):
        return Members(points.points, points.reading, points.shares)
    return points if isinstance(points, Points | Members) else Points(points)


class AveragedDesign(Design):
    """The design of averages. A mean links distant functions, so Ψ is dense."""

    def __init__(self, basis: Basis, members: Members, count: int) -> None:
        sites = members.sites
        element = basis.find(sites.parameters, sites.patch)
        values = basis.jet(sites.parameters, element, 0).value
        totals = jnp.zeros(count).at[members.reading].add(members.shares)
        values *= (members.shares / totals[members.reading])[:, None]
        entries = (members.reading[:, None], take(basis.functions, element))
        self.table = jnp.zeros((count, basis.dim)).at[entries].add(values)
        self.element = jnp.zeros(count, np.int32)
        self.functions = jnp.arange(basis.dim, dtype=np.int32)[None]
        self.local = jnp.zeros((count, 0))
        self.matrices = jnp.zeros((1, 0, 0))
        self.pairs = ()
        self.scale = self.nurbs_weights = self.mesh = None
        self.degrees = basis.splines.degrees
        self.dim = basis.dim

    def lies_on(self, live: Bool[Array, " dim"]) -> Bool[Array, " N"]:
        return self.apply(1.0 - live) == 0

    def gram(self, weights: Float[Array, " N"]) -> Float[Array, "1 dim dim"]:
        return ((self.dense().T * weights) @ self.dense())[None]

    def quadratic(self, blocks: Float[Array, "1 dim dim"]) -> Float[Array, " n"]:
        return (self.dense() @ blocks[0] * self.dense()).sum(axis=1)
