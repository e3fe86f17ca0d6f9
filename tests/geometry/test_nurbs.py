import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import NdBSpline

import igs_jax as igs
from igs_jax.geometry.chart import Chart
from igs_jax.geometry.splines import Splines, direction_of
from tests.common import CYLINDER, close
from tests.internals import chart_of


@st.composite
def patches(draw, directions=2):
    """Any degree, with uneven, repeated and unclamped knots."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    degrees, knots = [draw(st.integers(1, 6)) for _ in range(directions)], []
    for degree in degrees:
        breaks = np.cumsum(random.uniform(0.2, 1, draw(st.integers(2, 5))))
        inner = np.repeat(breaks[1:-1], random.integers(1, degree + 1, len(breaks) - 2))
        reach = np.arange(degree + 1) * draw(st.sampled_from([0.0, 0.4]))
        knots.append(np.concatenate([breaks[0] - reach[::-1], inner, breaks[-1] + reach]))
    shape = [len(vector) - degree - 1 for vector, degree in zip(knots, degrees)]
    return igs.Nurbs(random.normal(size=(*shape, 3)), knots, degrees, random.uniform(0.5, 2, shape))


def jet(patch, parameters):
    splines = Splines.of(
        [[direction_of(np.array(k), p, p) for k, p in zip(patch.knots, patch.degrees)]]
    )
    return Chart.of(splines, [patch.control_points], [patch.weights]).jet(
        parameters, np.zeros(len(parameters), int), 2
    )


def probes(patch):
    d = len(patch.degrees)
    fractions = np.concatenate([np.random.default_rng(0).random((20, d)), [[0] * d, [1] * d]])
    return patch.domain[:, 0] * (1 - fractions) + fractions * patch.domain[:, 1]


def scipy_jet(patch, at):
    weights = np.asarray(patch.weights)[..., None]
    net = np.concatenate([np.asarray(patch.control_points) * weights, weights], axis=-1)
    spline, eye = (
        NdBSpline(tuple(map(np.array, patch.knots)), net, patch.degrees),
        np.eye(len(patch.degrees), dtype=int),
    )
    (a, w), first = np.split(spline(at), [3], 1), [np.split(spline(at, nu=e), [3], 1) for e in eye]
    slopes = [(da - a / w * dw) / w for da, dw in first]

    def second(i, j):
        dda, ddw = np.split(spline(at, nu=eye[i] + eye[j]), [3], 1)
        return (dda - slopes[i] * first[j][1] - slopes[j] * first[i][1] - a / w * ddw) / w

    d = range(len(eye))
    return (
        a / w,
        np.stack(slopes, -1),
        np.stack([np.stack([second(i, j) for j in d], -1) for i in d], -2),
    )


@given(st.integers(1, 3).flatmap(patches))
def test_evaluation_matches_scipy(patch):
    for ours, theirs in zip(jet(patch, probes(patch)), scipy_jet(patch, probes(patch))):
        close(ours, theirs, 1e-10)


@given(patches(), st.integers(0, 2), st.integers(0, 6))
def test_refinement_keeps_the_surface(patch, raised, added):
    elevated = patch.refine(degree=[p + raised for p in patch.degrees])
    finer = patch.refine(elevated.degrees, [n + added for n in elevated.weights.shape])
    inserted = patch.refine(knots=[[low + 0.377 * (high - low)] for low, high in patch.domain])
    assert finer.weights.shape == tuple(n + added for n in elevated.weights.shape)
    for other in (elevated, finer, inserted):
        close(jet(other, probes(patch)).value, jet(patch, probes(patch)).value, 1e-12)


def test_compiled_evaluation_of_mixed_degrees():
    parts = [CYLINDER.refine((4, 2), (7, 5)), igs.shapes.torus(9, 1)]
    geometry, at = igs.Geometry(parts), probes(CYLINDER)
    sites = igs.Sites(np.tile(at, (2, 1)), np.repeat([0, 1], len(at)))
    found = (jax.jit(igs.Geometry.position)(geometry, sites), *geometry.derivatives(sites))
    for ours, *theirs in zip(found, *(scipy_jet(part, at) for part in parts)):
        close(ours, np.concatenate(theirs), 1e-11)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"knots": [(0, 0, 0, 1, 0.5, 1), (0, 0, 1, 1)]}, "direction 0.*not decrease.*index 4"),
        ({"knots": [(0, 0, 0, 1, 1, 1), (0, 0, 1)]}, "direction 1.*need 4 knots"),
        ({"knots": [(0, 0, 0, np.nan, 1, 1), (0, 0, 1, 1)]}, "index 3 is not finite"),
        ({"knots": [(0,) * 6, (0, 0, 1, 1)]}, "range is empty"),
        ({"degrees": (2, 0)}, "degree is 0"),
        ({"degrees": (2.5, 1)}, "whole number"),
        ({"weights": [[1, 1], [1, -1], [1, 1]]}, r"positive.*\(1, 1\)"),
        ({"weights": [1, 1]}, "weights has shape"),
        ({"control_points": np.zeros((3, 2, 4))}, r"shape \(3, 2, 4\)"),
        ({"control_points": np.full((3, 2, 3), np.inf)}, r"\(0, 0\) is not finite"),
    ],
)
def test_invalid_patches_are_named(change, message):
    fields = {
        name: getattr(CYLINDER, name) for name in ("control_points", "knots", "degrees", "weights")
    }
    with pytest.raises(ValueError, match=message):
        igs.Nurbs(**(fields | change))


def test_surface_calculus_on_a_sphere():
    radius = 2.0
    chart = chart_of(igs.Geometry(igs.shapes.sphere(radius)))
    parameters = np.random.default_rng(0).uniform(0.05, 0.95, (30, 2))
    found = chart.jet(parameters, np.zeros(30, int), 2)
    frame = igs.shapes.sphere(radius).frame(igs.Sites(parameters))
    z = frame.field(*(part[:, 2] for part in found))  # A spherical harmonic of degree 1.
    normal = found.value / radius
    close(frame.normal, normal)
    close(z.gradient, np.eye(3)[2] - normal[:, 2:] * normal)
    close(z.hessian, -z.value[:, None, None] * np.eye(2) / radius**2)
    close(z.laplacian, -2 * z.value / radius**2)
    close(frame.curvature_squared, np.tile(np.eye(2) / radius**2, (30, 1, 1)))
    close(frame.area_element**2, np.linalg.det(frame.metric))
