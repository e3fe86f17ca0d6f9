"""The globally closest site: branch and bound over tiles, with safeguarded Newton steps in each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._arrays import Tensor, map_rows, safe_sqrt
from .._compile import kernel
from .._implicit import frozen, implicit_root
from .._sharding import sharded_map
from .calculus import Frame, norm, product, small_solve, unit, whitening
from .chart import Chart
from .quadrature import lattice
from .splines import Jet, take
from .tiles import Tiles

MAX_TILES, MAX_STEPS = 64, 40


class Boxes(NamedTuple):
    """An oriented box around each tile, and the linear map that gives a first guess in it."""

    axes: Tensor  # (T, 3, 3) rows
    middle: Tensor  # (T, 3) along the axes
    half: Tensor  # (T, 3)
    centre: Tensor  # (T, 3)
    jacobian: Tensor  # (T, 3, d)


def _boxes(chart: Chart, tiles: Tiles) -> Boxes:
    count, _, d = tiles.box.shape
    grid = lattice([np.linspace(0, 1, 5)] * d)
    nodes = tiles.box[:, :1] + grid * (tiles.box[:, 1:] - tiles.box[:, :1])
    points = chart.local_jet(nodes.reshape(-1, d), jnp.repeat(tiles.patch, len(grid)), 0).value
    points = points.reshape(count, len(grid), 3)
    slopes = (grid - 0.5) / ((grid - 0.5) ** 2).sum(axis=0)
    chords = (points[..., None] * slopes[:, None]).sum(axis=1)
    # The slanted extras keep the axes orthonormal on a curve and on a tile of no size.
    size = 1e-9 * chart.diagonal
    first = unit(chords[..., 0] + size * np.array([0.3, 0.5, 0.8]))
    third = unit(jnp.cross(first, (chords[..., 1] if d > 1 else 0) + size * np.array([0.9, -0.4, 0.1])))
    axes = jnp.stack([first, jnp.cross(third, first), third], axis=1)
    local = (points[:, :, None] * axes[:, None]).sum(axis=-1)
    net = local.reshape(count, *(5,) * d, 3)
    bulge = sum(jnp.abs(jnp.diff(net, 2, axis=k + 1)).reshape(count, -1, 3).max(axis=1) for k in range(d))
    low, high = local.min(axis=1), local.max(axis=1)
    jacobian = chords / (tiles.box[:, 1:] - tiles.box[:, :1])
    return Boxes(axes, (low + high) / 2, (high - low) / 2 + bulge / 3, points[:, len(grid) // 2], jacobian)


def _step_in_box(site: Tensor, slope: Tensor, hessian: Tensor, limits: Tensor) -> tuple[Tensor, Tensor]:
    """Newton's step with the pressed bounds held, and the projector on the directions left free."""
    low, high, eye = limits[:, 0], limits[:, 1], np.eye(site.shape[1])
    free = ~(((site <= low) & (slope > 0)) | ((site >= high) & (slope < 0)))
    reduced = jnp.where(free[:, :, None] & free[:, None, :], hessian, eye)
    return jnp.clip(site - small_solve(reduced, slope * free), low, high), free[:, :, None] * eye


def _step_in_outline(site: Tensor, slope: Tensor, hessian: Tensor, outline: Tensor) -> tuple[Tensor, Tensor]:
    """The minimum of the quadratic model over a polygon, and the projector on the directions left free."""
    target = site - small_solve(hessian, slope)
    start, edge = outline[:, :, 0] - target[:, None], outline[:, :, 1] - outline[:, :, 0]
    straddles = (outline[:, :, 0, 1] > target[:, 1:]) != (outline[:, :, 1, 1] > target[:, 1:])
    right = (start[..., 0] * edge[..., 1] - start[..., 1] * edge[..., 0]) * edge[..., 1] > 0
    inside = (straddles & right).sum(axis=1) % 2 == 1

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a[..., :, None] * hessian[:, None] * b[..., None, :]).sum(axis=(-1, -2))

    along = jnp.clip(-inner(start, edge) / (inner(edge, edge) + 1e-300), 0, 1)
    offset = start + along[..., None] * edge
    rows, best = jnp.arange(len(site)), jnp.argmin(inner(offset, offset), axis=1)
    along, edge = along[rows, best, None], edge[rows, best]
    heading = unit(edge) * ((along > 0) & (along < 1))
    free = jnp.where(inside[:, None, None], np.eye(2), heading[:, :, None] * heading[:, None, :])
    return jnp.where(inside[:, None], target, outline[rows, best, 0] + along * edge), free


def _model(jet: Jet, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The offset, and the slope, Gauss-Newton matrix and Hessian of half its square."""
    offset = jet.value - points
    metric = product(jet.first.swapaxes(1, 2), jet.first)
    hessian = metric + (offset[:, :, None, None] * jet.second).sum(axis=1)
    return offset, (offset[:, :, None] * jet.first).sum(axis=1), metric, hessian


def _descend(chart: Chart, tile: Tiles, box: Boxes, points: Tensor, done: Tensor) -> tuple[Tensor, ...]:
    """Newton's method from one tile a point. A step that does not get closer is retried with damping."""
    count, d = tile.start.shape
    scale = (box.jacobian**2).sum(axis=1)[:, :, None] * np.eye(d)
    start = tile.start
    if tile.outline is None:
        metric = product(box.jacobian.swapaxes(1, 2), box.jacobian) + 1e-9 * scale
        guess = start + small_solve(metric, ((points - box.centre)[:, :, None] * box.jacobian).sum(axis=1))
        start = jnp.clip(guess, start + 0.98 * (tile.box[:, 0] - start), start + 0.98 * (tile.box[:, 1] - start))

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, done, trial, damping, kept, result = state
        jet = chart.local_jet(trial, tile.patch, 2)
        offset, slope, metric, hessian = _model(jet, points)
        convex = whitening(hessian)[1] > 1e-2 * whitening(metric)[1]
        fresh = (trial, offset, jet.first, slope, jnp.where(convex[:, None, None], hessian, metric))
        closer = (steps == 0) | (norm(offset) <= norm(kept[1]) + 1e-15 * chart.diagonal)
        kept = site, offset, jacobian, slope, hessian = _choose(closer, fresh, kept)
        damping = jnp.where(closer, damping / 16, 8 * damping + 0.5)
        hessian = hessian + (damping[:, None, None] + 1e-14) * scale
        if tile.outline is None:
            trial, free = _step_in_box(site, slope, hessian, tile.limits)
        else:
            trial, free = _step_in_outline(site, slope, hessian, tile.outline)
        move = (jacobian * (trial - site)[:, None]).sum(axis=-1)
        # The last step is taken unchecked: it is so short that its error is below rounding.
        settled = ((trial - site) ** 2 * jnp.diagonal(scale, axis1=1, axis2=2)).sum(axis=1) < (
            1e-7 * norm(box.half)
        ) ** 2
        latest = (_choose(settled, trial, site), norm(offset + settled[:, None] * move), free)
        return steps + 1, done | settled, trial, damping, kept, _choose(done, result, latest)

    square = jnp.zeros((count, d, d))
    kept = (start, points, box.jacobian, start, square)
    state = (0, done, start, jnp.zeros(count), kept, (start, jnp.full(count, jnp.inf), square))
    return jax.lax.while_loop(lambda state: (state[0] < MAX_STEPS) & ~state[1].all(), step, state)[-1]


def _choose(mask: Tensor, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(mask.reshape(-1, *(1,) * (a.ndim - 1)), a, b), yes, no)


def _search(chart: Chart, tiles: Tiles, boxes: Boxes, points: Tensor) -> tuple[Tensor, ...]:
    """Visit tiles in the order of their boxes' distance, until no box is closer than the best site."""
    count, d = len(points), tiles.start.shape[1]
    along = [points @ boxes.axes[:, k].T - boxes.middle[:, k] for k in range(3)]
    outside = sum(jnp.maximum(jnp.abs(a) - boxes.half[:, k], 0) ** 2 for k, a in enumerate(along))
    bounds = jnp.sqrt(outside) + 1e-11 * sum(jnp.abs(a) for a in along)  # The second term breaks ties.

    def finished(bounds: Tensor, distance: Tensor) -> Tensor:
        return ~(bounds.min(axis=1) < distance - 1e-9 * chart.diagonal)

    def visit(state: tuple[Any, ...]) -> tuple[Any, ...]:
        visits, bounds, done, best = state
        index = jnp.argmin(bounds, axis=1)
        tile, box = jax.tree.map(lambda table: take(table, index), (tiles, boxes))
        found = (*_descend(chart, tile, box, points, done), tile.patch)
        best = _choose(found[1] < best[1], found, best)
        bounds = jnp.where(jnp.arange(bounds.shape[1]) == index[:, None], jnp.inf, bounds)
        return visits + 1, bounds, finished(bounds, best[1]), best

    site = jnp.broadcast_to(tiles.start[0], (count, d))
    best = (site, jnp.full(count, jnp.inf), jnp.zeros((count, d, d)), jnp.zeros(count, np.int32))
    state = (0, bounds, finished(bounds, best[1]), best)
    return jax.lax.while_loop(lambda state: (state[0] < MAX_TILES) & ~state[2].all(), visit, state)[-1]


def _stationary(site: Tensor, inputs: tuple[Any, ...]) -> Tensor:
    chart, patch, points, _ = inputs
    jet = chart.local_jet(site, patch, 1)
    return ((jet.value - points)[:, :, None] * jet.first).sum(axis=1)


def _divide(site: Tensor, inputs: tuple[Any, ...], change: Tensor) -> Tensor:
    chart, patch, points, free = inputs
    jet = chart.local_jet(site, patch, 2)
    offset, _, metric, hessian = _model(jet, points)
    eye = np.eye(site.shape[1])
    # A bound holds a site only if the point presses against it.
    pressure = norm((offset[:, :, None] * Frame.of(jet._replace(second=None)).tangents).sum(axis=1))
    free = jnp.where(pressure[:, None, None] > 1e-9 * chart.diagonal, free, eye)
    width = take(jnp.stack([axis.domain[:, 1] for axis in chart.splines.axes], axis=1), patch)
    ridge = 1e-20 * (chart.diagonal / width)[:, :, None] ** 2 * eye  # A pole leaves one parameter loose.
    size = (metric * eye).sum(axis=(1, 2), keepdims=True)
    reduced = product(free, product(hessian + ridge, free)) + size * (eye - free)
    return small_solve(reduced, (free * change[:, None, :]).sum(axis=-1))


@kernel
def closest(chart: Chart, tiles: Tiles, points: Tensor, mesh: Mesh | None = None) -> tuple[Tensor, ...]:
    """The parameters, patch and distance of each point's closest site. The distance is NaN if the point is."""
    lost = ~jnp.isfinite(points).all(axis=1)
    points = jnp.where(lost[:, None], 0.0, points - chart.origin)
    size = int(np.clip(2**20 // len(tiles.patch), 64, 1024))

    def search(shared: tuple[Chart, Tiles, Boxes], rows: Tensor) -> Any:
        return map_rows(lambda chunk: _search(*shared, chunk), rows, size)

    held = frozen(chart)
    site, _, free, patch = sharded_map(search, (held, tiles, _boxes(held, tiles)), frozen(points), mesh)

    def finish(rows: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        site, patch, points, free = rows
        site = implicit_root(_stationary, _divide, site, (chart, patch, points, free))
        return site, safe_sqrt(((chart.local_jet(site, patch, 0).value - points) ** 2).sum(axis=1))

    site, distance = map_rows(finish, (site, patch, points, free), 4096)
    return site, patch, jnp.where(lost, jnp.nan, distance)
