"""The surfaces and functions of the paper's simulations, other test fields, and a synthetic
winglet.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._arrays import AnyArray, namespace
from ..geometry import bspline
from ..geometry.geometry import Geometry
from ..geometry.nurbs import Nurbs
from ..geometry.quadrature import lattice
from ..geometry.sites import Sites

NOISE = 0.125  # in both simulations
WINGLET_NOISE = 0.02


def grid(*counts: int) -> Sites:
    """Evenly spaced parameters, edges included."""
    return Sites(lattice([np.linspace(0, 1, count) for count in counts]))


def simulation_1(points: Float[AnyArray, "*n 3"]) -> Float[AnyArray, "*n"]:
    x = points[..., 0]
    y = points[..., 1]
    height = points[..., 2] / 2 - 1
    return namespace(points).sin(
        2.5 * np.pi * (x * y**2 - y * height**2 + x**2 * height) + np.pi / 3
    )


def simulation_2(points: Float[AnyArray, "*n 3"]) -> Float[AnyArray, "*n"]:
    xp = namespace(points)
    x = points[..., 0]
    y = points[..., 1]
    z = points[..., 2]
    return (2 * (x * xp.sin(np.pi * y) + y * xp.cos(np.pi * x)) - 1) * xp.cos(1.25 * np.pi * z)


def simulation_2_surface() -> Nurbs:
    """The surface of the paper's second simulation, as it is printed there.

    Two corners coincide, so one edge doubles back, and the map is singular at its middle.
    """
    points = [
        [[1, 0, 0], [0, 0.75, 0], [0, 1, 0]],
        [[1, 0, 1], [1, 1, 0.5], [0, 1, 1]],
        [[0.25, 0, 1], [0.25, 0.25, 0.25], [0.25, 0, 1]],
    ]
    weights = np.array([1, np.sqrt(0.5), 1])
    return Nurbs(points, [(0, 0, 0, 1, 1, 1)] * 2, 2, np.outer(weights, weights))


def front(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
    """A curved step across the quarter cylinder, about a twentieth of its height wide."""
    return np.tanh((points[:, 2] - 1 - 0.5 * points[:, 0] ** 2 + 0.3 * points[:, 1]) / 0.05)


def narrow_peak(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
    """A bump on a gentle slope, on the quarter cylinder."""
    squares = ((points - [0.6, 0.8, 1.2]) ** 2).sum(axis=1)
    return 2 * np.exp(-squares / (2 * 0.08**2)) + 0.3 * points[:, 2]


def gentle(points: Float[AnyArray, "*n 3"]) -> Float[AnyArray, "*n"]:
    """About half a wave across the quarter cylinder, which a few points can follow."""
    return namespace(points).sin(2 * points[..., 0]) + 0.3 * points[..., 2] ** 2


def doppler(points: Float[np.ndarray, "n 1"]) -> Float[np.ndarray, " n"]:
    """Donoho and Johnstone's signal on the unit interval."""
    x = points[:, 0]
    return np.sqrt(x * (1 - x)) * np.sin(2.1 * np.pi / (x + 0.05))


def horseshoe() -> Geometry:
    """Ramsay's horseshoe, as a trimmed plane."""

    def half_circle(
        centre: tuple[float, float], radius: float, start: float, count: int
    ) -> np.ndarray:
        angle = start + np.linspace(0, np.pi, count)
        return np.array(centre) + radius * np.column_stack([np.cos(angle), np.sin(angle)])

    outline = [
        half_circle((0, 0), 0.9, np.pi / 2, 90),
        half_circle((3, -0.5), 0.4, -np.pi / 2, 60),
        half_circle((0, 0), 0.1, np.pi / 2, 30)[::-1],
        half_circle((3, 0.5), 0.4, -np.pi / 2, 60),
    ]
    corners = [[[x, y] for y in (-0.9, 0.9)] for x in (-0.9, 3.4)]
    plane = Nurbs(corners, [(-0.9, -0.9, 3.4, 3.4), (-0.9, -0.9, 0.9, 0.9)], 1)
    return Geometry(plane, trims=[[np.concatenate(outline)]])


def horseshoe_field(points: Float[np.ndarray, "n D"]) -> Float[np.ndarray, " n"]:
    x, y = points.T[:2]
    along = np.where(x >= 0, np.sign(y) * (np.pi / 4 + x), 0.5 * np.arctan2(y, -x))
    return along + (np.where(x >= 0, np.abs(y), np.hypot(x, y)) - 0.5) ** 2


def _winglet_shape(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The winglet's points.

    `u` runs from the lower trailing edge round the nose to the upper one, and `v` from root to tip.
    """
    turn = 2 * u - 1
    along = 1 - np.cos(np.pi * turn / 2)
    thickness = np.sin(np.pi * turn / 2) * (0.15 * (1 - along) * (1 - 0.3 * along) + 0.003)
    height = thickness + 0.08 * along * (1 - along)
    chord = 1.0 - 0.55 * v
    cant = 0.25 + 0.9 * v
    span = 1.3 * (np.sin(cant) - np.sin(0.25)) / 0.9
    rise = 1.3 * (np.cos(0.25) - np.cos(cant)) / 0.9
    offset = chord * height
    return np.stack(
        [
            0.55 * v + 0.25 * v**2 + chord * along,
            span - offset * np.sin(cant),
            rise + offset * np.cos(cant),
        ],
        -1,
    )


def winglet() -> Nurbs:
    """A swept, canted winglet in metres: degree 5, with 73 x 8 = 584 control points."""
    vectors = [bspline.clamped(0, 1, np.linspace(0, 1, count - 4)[1:-1], 5) for count in (73, 8)]
    sites = [bspline.greville(vector, 5) for vector in vectors]
    inverses = [
        np.linalg.inv(bspline.collocation(vector, 5, at)) for vector, at in zip(vectors, sites)
    ]
    shape = _winglet_shape(*np.meshgrid(*sites, indexing="ij"))
    return Nurbs(np.einsum("ai,bj,ijc->abc", *inverses, shape, optimize=True), vectors, 5)


def winglet_pressure(sites: Sites) -> np.ndarray:
    """A synthetic pressure coefficient: a stagnation line, a suction peak, and a load that fades
    outboard.
    """
    turn = 2 * np.asarray(sites.parameters)[:, 0] - 1
    span = np.asarray(sites.parameters)[:, 1]
    load = 1 - 0.6 * span**2
    stagnation = 1.05 * np.exp(-(((turn + 0.05) / 0.11) ** 2))
    suction = 0.9 * load * np.exp(-(((turn - 0.2) / 0.16) ** 2))
    return (
        stagnation
        - suction
        - 0.4 * load * np.sin(np.pi * turn)
        - 0.3 * np.cos(np.pi * turn / 2) ** 2
        + 0.1
    )


def winglet_force() -> Float[AnyArray, "3"]:
    """−∫ Cp n ds of the true pressure, on the geometry's own fine quadrature."""
    geometry = Geometry(winglet())
    parameters, patch, weights = geometry._body.topology.fine_nodes
    frame = geometry._body.topology.chart.frame(parameters, patch)
    return (
        -geometry._body.signs()[0]
        * (winglet_pressure(Sites(parameters)) * frame.area_element * weights)
        @ frame.normal
    )


def winglet_readings(seed: Any = 0) -> tuple[Sites, np.ndarray]:
    """The winglet's 824 synthetic taps and their noisy readings.

    Every eighth tap, from any start, still covers the surface.
    """
    # Each subset that the study takes is an unbroken stretch of one low-discrepancy sequence.
    number = (np.arange(103)[:, None] + 103 * np.array([0, 4, 2, 6, 1, 5, 3, 7])).reshape(-1, 1)
    # The plastic number spreads them.
    sites = Sites((0.5 + number / 1.324717957244746 ** np.array([1, 2])) % 1)
    return sites, winglet_pressure(sites) + WINGLET_NOISE * np.random.default_rng(seed).normal(
        size=824
    )
