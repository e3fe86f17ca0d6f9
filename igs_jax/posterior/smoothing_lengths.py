"""What an `AdaptivePlate` has learned, as a smoothing length at each place."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar
from ..geometry.calculus import Frame, product
from ..geometry.sites import Sites
from ..penalties.adaptive import AdaptivePlate, local_plate
from ..runtime.compiling import compiled
from ..runtime.padding import pad_rows
from ..spaces.basis import Basis
from ..spaces.design import CHUNK
from .fitted import FittedModel

ROUNDING = 1e-9  # of the size: a smaller coordinate is shown as 0


class SmoothingLengths(NamedTuple):
    """How far readings of the mean density are averaged, in the directions of least and most.

    Along a direction in which the penalty is p (f″)², with ρ readings to a unit of area, a wave of
    wavenumber k is halved where λ p k⁴ = ρ. The length is that 1 / k.
    """

    shortest: Float[np.ndarray, " n"]
    longest: Float[np.ndarray, " n"]
    direction: Float[np.ndarray, "n 3"]  # of the longest


@compiled
def _squared_lengths(
    sites: Sites, basis: Basis, penalty: AdaptivePlate, lam_over_density: Scalar
) -> Float[Array, "n 3 3"]:
    """A tensor in space whose eigenvalues in the tangent space are the lengths squared."""

    def tensor(frame: Frame) -> Float[Array, "3 3"]:
        factor, volume, stiffness = local_plate(penalty, frame)
        columns = product(frame.tangents, factor)
        return jnp.sqrt(lam_over_density * volume * stiffness) * product(columns, columns.T)

    parameters = basis.chart.off_poles(sites.parameters, sites.patch)
    return jax.vmap(tensor)(basis.frame(parameters, sites.patch))


def smoothing_lengths(model: FittedModel, sites: Sites) -> SmoothingLengths:
    topology = model.problem.body.topology
    density = np.asarray(model.problem.weights).sum() / topology.areas.sum()
    ratio = np.asarray(np.nan_to_num(np.asarray(model.solution.lam) / density))
    basis = model.problem.basis
    penalty = model.options.penalty
    # In chunks of one length, a mesh and the readings share the compiled code.
    padded = pad_rows(Sites(sites.parameters, sites.patch), -(-len(sites) // CHUNK) * CHUNK)
    chunks = [padded[start : start + CHUNK] for start in range(0, len(padded), CHUNK)]
    tensors = np.concatenate([_squared_lengths(each, basis, penalty, ratio) for each in chunks])
    squares, directions = np.linalg.eigh(tensors[: len(sites)])
    lengths = np.sqrt(np.maximum(squares, 0))
    return SmoothingLengths(lengths[:, -topology.d], lengths[:, -1], directions[:, :, -1])


def learned_rows(model: FittedModel) -> list[tuple[str, str]]:
    """The summary's rows on the smoothing lengths.

    The lengths are taken at the readings, since nothing was learned elsewhere.
    """
    body = model.problem.body
    used = np.asarray(model.data.weights) > 0
    rows = np.flatnonzero(used & np.isfinite(np.asarray(model.solution.fitted)))
    sites = jax.device_get(model.data.sites)[rows[:: max(1, len(rows) // 2000)]]
    lengths = smoothing_lengths(model, sites)
    unit = f" {body.unit}" if body.unit else ""

    def vector(numbers: np.ndarray, digits: int) -> str:
        return "(" + ", ".join(f"{x:.{digits}g}" for x in numbers[: body.coordinates] + 0.0) + ")"

    low, middle, high = np.quantile(lengths.shortest, [0, 0.5, 1])
    sharpest = sites[np.argmin(lengths.shortest, keepdims=True)]
    place = np.asarray(body.points_at(sharpest))[0]
    place = np.where(np.abs(place) < ROUNDING * body.topology.size, 0, place)
    found = [
        (
            "Smoothing length",
            f"{middle:.3g}{unit} at the median reading, from {low:.3g} to {high:.3g}",
        ),
        ("Sharpest", f"near {vector(place, 4)}"),
    ]
    if body.topology.d > 1:
        ratio = np.median(lengths.longest / lengths.shortest)
        common = np.linalg.eigh(lengths.direction.T @ lengths.direction)[1][:, -1]
        common = np.round(common * np.sign(common[np.abs(common).argmax()]), 2)
        found.append(
            ("Smoothest", f"mostly along {vector(common, 2)}, typically by a factor of {ratio:.2g}")
        )
    return found
