"""Simulation studies in one call."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._arrays import Tensor, as_floats, first_index, is_traced
from .._compile import kernel
from .._sharding import flat_mesh, sharded_map
from ..geometry.placing import place
from ..geometry.sites import Sites
from ..smoothing import inputs
from ..smoothing.smoother import Smoother, Where
from ..smoothing.status import Status
from ..spaces.design import Design
from ..spaces.space import Space

CHUNK_BYTES = 2**28


class Study(eqx.Module):
    """The results of `monte_carlo`: one entry for each repetition, or for each of the sites `at`.

    Attributes:
        lam: λ.
        edf: The effective degrees of freedom.
        sigma2: The estimated noise variance.
        mse: The mean squared error over the sites `at`.
        mise: The squared error integrated over the surface, over its area.
        status: The `Status` code. Failed repetitions have NaN above, and are left out of the fields below.
        at: Where the fields are given.
        truth: The true function.
        mean: The mean of the fits.
        bias: That mean less the truth.
        variance: The variance of the fits about their mean, with the number of fits as divisor.
        coverage: The share of the fits whose interval held the truth.
    """

    lam: Float[Array, " repetitions"]
    edf: Float[Array, " repetitions"]
    sigma2: Float[Array, " repetitions"]
    mse: Float[Array, " repetitions"]
    mise: Float[Array, " repetitions"]
    status: Int[Array, " repetitions"]
    at: Sites
    truth: Float[Array, " M"]
    mean: Float[Array, " M"]
    bias: Float[Array, " M"]
    variance: Float[Array, " M"]
    coverage: Float[Array, " M"]


class _Setup(NamedTuple):
    space: Space
    smoother: Smoother | None  # None if each repetition draws its own points
    signal: Tensor
    draw_points: Callable | None
    function: Any
    noise: Any
    options: dict[str, Any]
    at: Sites
    truth: Tensor
    error_form: tuple[Tensor, ...]
    lam: Tensor
    quantile: Tensor
    kind: str


def true_values(function: Callable, space: Space, sites: Sites) -> Tensor:
    values = as_floats(function(space.geometry.position(sites)), "the true function's result")
    if values.shape != (len(sites),):
        raise ValueError(f"the true function must map points (N, 3) to (N,), but gave shape {values.shape}")
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError(f"the true function is not finite at the site with index {first_index(~np.isfinite(values))}")
    return values


@kernel
def _error_form(space: Space, nodes: Sites, weights: Tensor, truth: Tensor) -> tuple[Tensor, ...]:
    """(M, b, k, level), such that the MISE of coefficients level + c is cᵀMc − 2bᵀc + k. M is in blocks."""
    basis = space._basis()
    design, weights = (Design(basis, nodes), weights * basis.chart.frame(nodes.parameters, nodes.patch).area_element)
    weights = weights / weights.sum()
    level = weights @ truth
    return (design.gram(weights), design.transpose(weights * (truth - level)), weights @ (truth - level) ** 2, level)


def _repetition(setup: _Setup, key: Tensor) -> tuple[Tensor, ...]:
    noise_key, points_key = jax.random.split(key)
    smoother, signal = setup.smoother, setup.signal
    if smoother is None:
        assert setup.draw_points is not None
        smoother = Smoother(setup.space, setup.draw_points(points_key), **setup.options)
        signal = true_values(setup.function, setup.space, smoother.sites)
    noise = (
        setup.noise(noise_key, signal.shape)
        if callable(setup.noise)
        else setup.noise * jax.random.normal(noise_key, signal.shape)
    )
    fit = smoother.fit(signal + noise, setup.lam)
    error = fit.predict(setup.at) - setup.truth
    mass, load, square, level = setup.error_form
    local = (fit.coefficients - level)[setup.space._layout.functions]
    mise = jnp.sum(jnp.einsum("ei,eij->ej", local, mass) * local) - 2 * load @ (fit.coefficients - level) + square
    covered = jnp.abs(error) <= setup.quantile * fit.std(setup.at, setup.kind)
    return fit.lam, fit.edf, fit.sigma2, jnp.nanmean(error**2), mise, fit.status, error, covered


@kernel
def _chunk(setup: _Setup, key: Tensor, numbers: Tensor, total: Tensor, mesh: Mesh | None) -> tuple[Any, Tensor]:
    """Each repetition's key comes from its own number, so no result depends on how they are chunked."""
    arrays, rest = eqx.partition((setup, key), eqx.is_array)

    def run(shared: Any, rows: Tensor) -> tuple[Tensor, ...]:
        setup, key = eqx.combine(shared, rest)
        return jax.vmap(lambda number: _repetition(setup, jax.random.fold_in(key, number)))(rows)

    *each, error, covered = sharded_map(run, arrays, numbers, mesh)
    counted = ((each[-1] < int(Status.BAD_VALUES)) & (numbers < total))[:, None]
    return each, jnp.stack([jnp.where(counted, term, 0.0).sum(axis=0) for term in (error, error**2, covered)])


@contextlib.contextmanager
def _progress(wanted: bool | Callable[[int], Any] | None, total: int) -> Iterator[Callable[[int], Any]]:
    if callable(wanted):
        yield wanted
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    shown = console.is_terminal or console.is_jupyter if wanted is None else wanted
    with Progress(console=console, disable=not shown, transient=wanted is None) as bar:
        task = bar.add_task("Repetitions", total=total)
        yield lambda done: bar.update(task, completed=done)


def monte_carlo(
    space: Where,
    points: Any,
    function: Callable[[Tensor], Tensor],
    noise: Any,
    key: Any,
    repetitions: int,
    *,
    at: Any = None,
    level: float = 0.95,
    kind: str = "bayes",
    lam: Any = None,
    chunk_size: int | None = None,
    progress: bool | Callable[[int], Any] | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> Study:
    """Fit many noisy copies of a known function, vmapped in chunks.

    Args:
        space: A `Space`, or a geometry.
        points: Coordinates or `Sites`; or a traceable function of a key that draws new ones for each repetition.
        function: The truth, from coordinates (N, 3) to (N,). With drawn points it must be traceable.
        noise: The standard deviation of normal noise; or a traceable function of (key, shape) that draws it.
        key: A JAX random key. Repetition i depends only on it and on i.
        repetitions: How many.
        at: Where to give the fields and the MSE. The default is 400 sites spread evenly by area.
        level: The intervals' level.
        kind: "bayes" or "frequentist" intervals.
        lam: A fixed λ. By default each repetition chooses its own.
        chunk_size: The repetitions to run at once. The default keeps memory to a few hundred MB.
        progress: Whether to show a bar, or a function to call with the number done. By default a terminal has one.
        mesh: A `jax.sharding.Mesh` over whose devices the repetitions are spread.
        **options: `penalty`, `criterion` and the other options of `Smoother`.
    """
    if repetitions < 1 or (chunk_size is not None and chunk_size < 1):
        raise ValueError(f"repetitions and chunk_size must be at least 1, not {repetitions} and {chunk_size}")
    if not callable(noise) and not np.all((noise := as_floats(noise, "noise")) >= 0):
        raise ValueError(f"noise must be a standard deviation or a function of (key, shape), not {noise}")
    drawn = callable(points)
    first = Smoother(space, points(key) if drawn else points, **options)
    space, geometry = first.space, first.space.geometry
    at = geometry.sample(jax.random.key(0), 400) if at is None else place(geometry, at).sites
    cells, truth = space._layout.cells, true_values(function, space, at)
    nodes = Sites(cells.parameters.reshape(cells.weights.size, -1), np.repeat(cells.patch, cells.weights.shape[1]))
    setup = _Setup(
        space,
        None if drawn else first,
        true_values(function, space, first.sites),
        points if drawn else None,
        function if drawn else None,  # Only drawn points need it, and a new function compiles anew.
        noise,
        options if drawn else {},
        at,
        truth,
        _error_form(space, nodes, cells.weights.ravel(), true_values(function, space, nodes)),
        inputs.checked_lam(lam),
        ndtri((1 + inputs.checked_level(level)) / 2),
        inputs.checked_kind(kind),
    )
    size = min(repetitions, chunk_size or _chunk_size(first, len(at), drawn))
    rows, sums, mesh = [], np.zeros((3, len(at))), flat_mesh(mesh)
    with _progress(progress, repetitions) as report:
        for start in range(0, repetitions, size):
            each, more = jax.device_get(_chunk(setup, key, start + np.arange(size), np.array(repetitions), mesh))
            rows.append(each)
            sums += more
            report(min(start + size, repetitions))
    columns = [np.concatenate(column)[:repetitions] for column in zip(*rows)]
    if (failed := columns[-1] >= Status.BAD_VALUES).any():
        advice = Status(columns[-1][failed][0]).advice
        warnings.warn(
            f"{failed.sum()} repetitions failed, first at index {first_index(failed)}. {advice}", stacklevel=2
        )
    bias, square, coverage = sums / ((~failed).sum() or np.nan)
    fields = (truth, truth + bias, bias, np.maximum(square - bias**2, 0), np.where(np.isnan(bias), np.nan, coverage))
    results: list[Any] = [*map(jnp.asarray, columns), at, *map(jnp.asarray, fields)]
    return Study(*results)


def _chunk_size(smoother: Smoother, sites: int, drawn: bool) -> int:
    dim, local = smoother.space.dim, smoother.space._layout.functions.shape[1]
    shared = smoother._plan.kind in ("spectral", "thin") and sites * dim <= 2**22 and not (drawn or smoother.robust)
    floats = 2 * local * (min(sites, 2048) + len(smoother.sites) + dim) + 6 * sites
    return int(np.clip(CHUNK_BYTES / 8 / (floats + (0 if shared else 6 * dim**2 + 200 * sites)), 1, 4096))


def exact_moments(
    space: Where, points: Any, function: Callable[[Tensor], Tensor], noise: Any, lam: Any, at: Any, **options: Any
) -> tuple[Float[Array, " M"], Float[Array, " M"]]:
    """The estimator's exact mean ψᵀA⁻¹ΨᵀWf and variance σ²ψᵀA⁻¹ΨᵀWΨA⁻¹ψ at the sites `at`, for a fixed λ.

    The arguments are as for `monte_carlo`. `noise` is the standard deviation of a reading of mean weight.
    """
    if lam is None:
        raise ValueError("the exact moments need a fixed lam")
    smoother = Smoother(space, points, **options)
    fit = smoother.fit(true_values(function, smoother.space, smoother.sites), lam)
    fit = eqx.tree_at(lambda each: each.sigma2, fit, jnp.asarray(noise, dtype=float) ** 2)
    return fit.predict(at), fit.std(at, "frequentist") ** 2
