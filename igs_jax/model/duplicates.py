"""Find rows that were listed twice: equal in place, covariates and value, but for rounding.

A duplicate says nothing new about the noise, but a criterion would take its perfect agreement for
proof that there is none. So duplicates keep their weight in the fit, and count as one reading in N.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, is_traced, map_rows, namespace, stop_gradient
from ..geometry.graphs import components
from ..geometry.sites import Sites
from ..runtime.compiling import compiled, compiled_for_single
from ..spaces.basis import Basis
from ..spaces.design import CHUNK

SAME_PLACE = 1e-7  # of the geometry's size: well above the error of a projection
ROUNDED_PLACE = 1e-3  # of the size: the furthest that rounding is taken to move a point
ISOLATION_RATIO = 20  # A near pair is this many times closer than its fourth neighbour.
# By chance under 1% of points are in such pairs, and a few duplicates do no harm.
FEWEST_NEAR_PAIRS = 6
LEAST_SHARE_OF_PAIRS = 0.03
ROUNDED_VALUE = 1e-3  # of the values' range: the most that rounding is taken to change one
SINGLE_PRECISION = 1e-7  # of the range
INTEGER_TOLERANCE = 1e-6  # A number so near an integer is one.
NO_NOISE = 1e-4  # of the range: readings so close differ by rounding, however short
STEP_TOLERANCE = 1.1  # A gap up to this many times the least is one step of a logger.
FEWEST_STEPS = 3
# With fewer, the noise is under a quarter of a step, and never averages out.
LEAST_STEPS_TO_TIES = 0.2
SUBSAMPLE_ROWS = 20_000  # rows that stand for a longer table


def _scaled_positions(basis: Basis, sites: Sites) -> Float[AnyArray, "n 4"]:
    """Positions in units of the size, which unlike parameters agree at a seam or a pole.

    The part tells a crease's sides apart.
    """
    xp = namespace(basis.chart.origin, sites.parameters)
    position = basis.chart.local_jet(sites.parameters, sites.patch, 0).value / basis.chart.diagonal
    return xp.column_stack([position, basis.part_of(basis.find(sites.parameters, sites.patch))])


def _first_of_groups(order: Int[AnyArray, " n"], is_same: Bool[AnyArray, " pairs"]) -> Any:
    """For each row, find the first row of its group.

    `is_same` says whether each row in that order goes with the one before it.
    """
    xp = namespace(order, is_same)
    run = xp.concatenate([np.zeros(1, int), xp.cumsum(~is_same)])
    if xp is np:
        first = np.empty_like(order)
        first[order] = np.minimum.reduceat(order, np.flatnonzero(np.diff(run, prepend=-1)))[run]
        return first
    return jnp.zeros_like(order).at[order].set(jax.ops.segment_min(order, run, len(order))[run])


def first_equal_rows(columns: Float[AnyArray, "n columns"]) -> Int[AnyArray, " n"]:
    """For each row, the first row that equals it. A row with a NaN equals only itself."""
    order = namespace(columns).lexsort(columns.T)
    ordered = columns[order]
    return _first_of_groups(order, (ordered[1:] == ordered[:-1]).all(axis=1))


def _agree_with_next(values: Float[AnyArray, " n"], extent: Any) -> Bool[AnyArray, " pairs"]:
    """Whether each value equals the next, or one of the two is the other with fewer digits."""
    xp = namespace(values)
    gap = xp.abs(xp.diff(values))
    is_close = (gap > 0) & (gap <= ROUNDED_VALUE * extent)
    last_digit = 10 ** xp.ceil(xp.log10(2 * xp.where(is_close, gap, 1.0)) - INTEGER_TOLERANCE)

    def is_multiple(number: Any, step: Any) -> Any:
        return xp.abs(number / step - xp.round(number / step)) < INTEGER_TOLERANCE

    # Two readings of one instrument differ in their last digit, and no rounding shows there.
    pair = (values[1:], values[:-1])
    is_short = [is_multiple(each, last_digit) for each in pair]
    is_long = [~is_multiple(each, last_digit / 10) | (gap < NO_NOISE * extent) for each in pair]
    is_rounded = (is_short[0] & is_long[1]) | (is_short[1] & is_long[0])
    return (gap <= SINGLE_PRECISION * extent) | (is_close & is_rounded)


def _are_ties_by_chance(
    values: Float[AnyArray, " n"],
    same_keys: Bool[AnyArray, " pairs"],
    agree: Bool[AnyArray, " pairs"],
) -> Any:
    """Whether the rows that agree are replicates from a logger that rounds. They come sorted.

    Replicates at one place then differ by the logger's one step about as often as they agree.
    """
    xp = namespace(values, same_keys)
    if len(values) < 2:
        return np.False_
    gaps = xp.where(same_keys & ~agree & (xp.diff(values) > 0), xp.diff(values), np.inf)
    is_step = gaps < STEP_TOLERANCE * gaps.min()
    group = xp.concatenate([np.zeros(1, int), xp.cumsum(~agree)])
    sizes = (xp.bincount(group) if xp is np else xp.bincount(group, length=len(group)))[group]
    steps, ties = (is_step * sizes[1:] * sizes[:-1]).sum(), (sizes - 1).sum() / 2
    return (is_step.sum() >= FEWEST_STEPS) & (steps >= LEAST_STEPS_TO_TIES * ties)


def _first_duplicates(
    keys: Float[AnyArray, "n k"], values: Float[AnyArray, " n"], extent: Any
) -> Any:
    order = namespace(keys, values).lexsort((values, *keys.T))
    ordered = keys[order]
    same_keys = (ordered[1:] == ordered[:-1]).all(axis=1)
    agree = same_keys & _agree_with_next(values[order], extent)
    return _first_of_groups(order, agree & ~_are_ties_by_chance(values[order], same_keys, agree))


def first_agreeing_rows(keys: Float[AnyArray, "n k"], values: Float[AnyArray, " n"]) -> Any:
    """For each row, the first one with its keys and, but for rounding, its value."""
    return _first_duplicates(namespace(values).asarray(keys), values, _extent(values))


def _extent(values: Float[AnyArray, " n"]) -> Any:
    xp = namespace(values)
    return xp.nanmax(values) - xp.nanmin(values)


@compiled
def _with_traced_sites(
    basis: Basis,
    sites: Sites,
    covariates: Float[Array, "N q"],
    used: Bool[Array, " N"],
    values: Float[Array, " N"],
) -> Int[Array, " N"]:
    cells = jnp.round(
        map_rows(lambda rows: _scaled_positions(basis, rows), sites, CHUNK) / SAME_PLACE
    )
    values = jnp.where(used, values, jnp.nan)
    return _first_duplicates(jnp.column_stack([cells, covariates]), values, _extent(values))


@compiled_for_single
def _with_traced_values(
    keys: Float[Array, "n k"], rows: Int[Array, " n"], used: Bool[Array, " N"], values: Array
) -> Int[Array, " N"]:
    first = _first_duplicates(keys, values[rows], _extent(jnp.where(used, values, jnp.nan)))
    return jnp.arange(len(values)).at[rows].set(rows[first])


def _subsample(rows: np.ndarray) -> np.ndarray:
    return rows[:: 1 + len(rows) // SUBSAMPLE_ROWS]


def _place_numbers(places: Float[np.ndarray, "n 4"]) -> Int[np.ndarray, " n"]:
    """Number the places, so that rows at one place get one number."""
    from scipy.spatial import KDTree

    distinct, number = np.unique(
        first_equal_rows(np.round(places / SAME_PLACE)), return_inverse=True
    )
    tree = KDTree(places[distinct], balanced_tree=False)

    def near_pairs_among(rows: np.ndarray) -> Int[np.ndarray, "2 twins"]:
        distance, neighbour = map(np.asarray, tree.query(tree.data[rows], 5))
        _, nearest, *_, far = distance.T
        is_paired = (nearest <= ROUNDED_PLACE) & (ISOLATION_RATIO * nearest < far)
        return np.stack([rows, neighbour[:, 1]])[:, is_paired]

    every = np.asarray(tree.indices)  # In the tree's own order, a search is several times as fast.
    if _is_common(near_pairs_among(_subsample(every)).shape[1], len(_subsample(every))):
        pairs = near_pairs_among(every)
    else:
        pairs = tree.query_pairs(SAME_PLACE, output_type="ndarray").T
    return components(len(distinct), *pairs)[number]


def _is_common(pairs: int, rows: int) -> bool:
    return pairs >= max(FEWEST_NEAR_PAIRS, LEAST_SHARE_OF_PAIRS * rows)


def _candidate_rows(
    rows: Int[np.ndarray, " n"],
    values: Float[np.ndarray, " N"],
    places_of: Callable[[np.ndarray], np.ndarray],
) -> Int[np.ndarray, " suspects"]:
    """Find the rows that could be duplicates, from their values.

    Noisy values seldom agree, so most of the rows need no look at their places.
    """
    order = rows[np.argsort(values[rows])]
    ordered = values[order]
    gap, extent = np.diff(ordered), _extent(ordered)
    agree = _agree_with_next(ordered, extent)
    # Among a million values, a third lie this close to the next by chance. Their places tell.
    is_near = (gap > 0) & (gap <= SINGLE_PRECISION * extent)
    if len(near := _subsample(np.flatnonzero(is_near))):
        apart = np.linalg.norm(places_of(order[near]) - places_of(order[near + 1]), axis=1)
        if np.mean(apart <= ROUNDED_PLACE) < LEAST_SHARE_OF_PAIRS:
            agree &= ~is_near
    if _is_common(2 * int(agree.sum()), len(rows)):
        return rows
    return np.union1d(order[:-1][agree], order[1:][agree])


def first_duplicates(
    basis: Basis,
    sites: Sites,
    covariates: Float[AnyArray, "N q"],
    used: Bool[AnyArray, " N"],
    values: Float[AnyArray, " N"],
) -> Int[AnyArray, " N"] | None:
    """Find the first row that each row duplicates, or itself. Give None if no row does."""
    if is_traced(basis, sites, covariates, used):
        return _with_traced_sites(*stop_gradient((basis, sites, covariates, used, values)))

    def places_of(rows: np.ndarray) -> np.ndarray:
        host_sites = jax.device_get(sites)
        chunks = np.array_split(rows, -(-len(rows) // 2**15))
        return np.concatenate([_scaled_positions(basis, host_sites[each]) for each in chunks])

    rows = np.flatnonzero(np.asarray(used))
    if not is_traced(values):
        values = np.asarray(values)
        rows = rows[np.isfinite(values[rows])]
        rows = _candidate_rows(rows, values, places_of) if len(rows) else rows
    if not len(rows):
        return None
    place = _place_numbers(places_of(rows))
    is_shared = np.bincount(place)[place] > 1
    if not is_shared.any():
        return None
    rows = rows[is_shared]
    keys = np.column_stack([place[is_shared], np.asarray(covariates)[rows]])
    if is_traced(values):
        return _with_traced_values(keys, rows, used, stop_gradient(values))
    first = np.arange(len(values))
    first[rows] = rows[_first_duplicates(keys, values[rows], _extent(values[np.asarray(used)]))]
    return None if np.array_equal(first, np.arange(len(values))) else first
