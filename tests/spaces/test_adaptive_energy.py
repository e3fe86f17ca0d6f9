"""The adaptive plate's energy cᵀRc, against integrals that are worked out by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import dblquad
from scipy.linalg import expm

import igs_jax as igs
from igs_jax.penalties.gaussian_processes import SmoothField
from igs_jax.studies import cases
from tests.common import close, design, position

SQUARE = igs.Space(igs.shapes.rectangle(), 3, (9, 9))
RADIUS, HEIGHT = 0.8, 1.5
CYLINDER = igs.Space(igs.shapes.quarter_cylinder(RADIUS, HEIGHT), 3, (9, 9))
TENSION = 2.5
# The plate's matrix exponential is a short series, which is this exact at these anisotropies.
TOLERANCE = 1e-3


def smooth_field(constant, bump=0.0):
    """A constant, plus a Matérn 3/2 bump of width 0.5 about the point (0.3, 0.6, 0)."""
    weights = np.full((1, len(constant)), bump)
    numbers = ([[0.3, 0.6, 0, 0, 0, 0]], 0.0, 0.5, weights, constant)
    return SmoothField(*(jnp.array(each, float) for each in numbers))


def energy(space, function, **plate):
    """The spaces hold the functions exactly."""
    sites = cases.grid(15, 15)
    values = function(*position(space.geometry, sites).T)
    coefficients = np.linalg.lstsq(design(space, sites), values)[0]
    penalty = igs.AdaptivePlate(tension=TENSION, **plate)
    return coefficients @ space.penalty_matrix(penalty) @ coefficients


def stiffness(log):
    """ω, whose log is softly capped at 6."""
    return np.exp(6 * np.tanh(log / 6))


def capped(tensor):
    """S, whose eigenvalues are softly capped at 2.5."""
    return tensor / np.sqrt(1 + np.sum(tensor**2) / 2 / 2.5**2)


@pytest.mark.slow
@pytest.mark.parametrize("bump", [0.0, 1.5])
def test_a_quadratic_on_a_square(bump):
    inverse_metric = expm(-capped(np.array([[0.3, -0.2], [-0.2, -0.3]])))
    hessian = np.array([[2.0, 3.0], [3.0, -1.0]])
    # The gradient is the Hessian times (x, y), and these are the integrals of x², xy and y².
    moments = np.array([[1 / 3, 1 / 4], [1 / 4, 1 / 3]])

    def local_stiffness(y, x):
        distance = np.hypot(x - 0.3, y - 0.6) / 0.5
        return stiffness(0.7 + bump * (1 + distance) * np.exp(-distance))

    bending = np.trace(inverse_metric @ hessian @ inverse_metric @ hessian)
    stretching = np.trace(hessian @ inverse_metric @ hessian @ moments)
    found = energy(
        SQUARE,
        lambda x, y, z: x**2 + 3 * x * y - y**2 / 2,
        curvature_length=0.4,  # A plane does not turn, so this does nothing.
        stiffness=smooth_field([0.7], bump),
        anisotropy=smooth_field([0.3, 0.9, -0.2, 0.5, -0.4]),  # Three of these leave the plane.
    )
    expected = dblquad(local_stiffness, 0, 1, 0, 1)[0] * bending + TENSION * stretching
    close(found, expected, TOLERANCE)


@pytest.mark.slow
@pytest.mark.parametrize("anisotropy", [-0.4, 0.4])
def test_a_twisted_wave_on_a_cylinder(anisotropy):
    """f = z cos θ. Along the arc s = rθ and along z the metric is diagonal."""
    length = 0.6
    around = 1 + (length / RADIUS) ** 2
    # The tangential part of diag(1, 1, −2) / √3, less its trace, is diag(1, −1) √3 / 2.
    log_stretch = capped(anisotropy * np.sqrt(3) / 2 * np.diag([1, -1]))[0, 0]
    p, q = np.exp(-log_stretch) / around, np.exp(log_stretch)
    # The integrals over the surface of cos²θ, or of sin²θ, and of z² times that.
    plain = np.pi / 4 * RADIUS * HEIGHT
    squared = plain * HEIGHT**2 / 3
    bending = p**2 * squared / RADIUS**4 + 2 * p * q * plain / RADIUS**2
    stretching = p * squared / RADIUS**2 + q * plain
    found = energy(
        CYLINDER,
        lambda x, y, z: z * x / RADIUS,
        curvature_length=length,
        stiffness=smooth_field([-1.2]),
        anisotropy=smooth_field([0, anisotropy, 0, 0, 0]),
    )
    close(found, np.sqrt(around) * (stiffness(-1.2) * bending + TENSION * stretching), TOLERANCE)


class ByItsIntegrand(igs.AdaptivePlate):
    """A plate that overrides its integrand gets the general assembly."""

    def integrand(self, f, at):
        return super().integrand(f, at)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"stretch": 3.0, "direction": (1.0, 0.0, 2.0)},
        {
            "stiffness": smooth_field([0.7], 1.5),
            "anisotropy": smooth_field([0.3, 0.9, -0.2, 0.5, -0.4], 0.3),
        },
    ],
    ids=["stretched", "fields"],
)
def test_the_closed_form_is_the_integrand(options):
    plates = (kind(0.6, tension=TENSION, **options) for kind in (igs.AdaptivePlate, ByItsIntegrand))
    close(*map(CYLINDER.penalty_matrix, plates), 1e-9)
