"""One small problem that most tests share, so that they share its compiled code too."""

import contextlib
import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import igs_jax as igs
from examples.benchmarks.rivals import has_mgcv
from tests.internals import basis_of, chart_of

SAMPLES = Path(__file__).parent / "samples"
REFERENCE = json.loads((SAMPLES / "cylinder.json").read_text())
CYLINDER = igs.shapes.quarter_cylinder()
SPACE = igs.Space(CYLINDER, 3, (9, 9))
SITES, NEW = igs.Sites(REFERENCE["parameters"]), igs.Sites(REFERENCE["new_parameters"])
POINTS, VALUES = np.array(REFERENCE["points"]), np.array(REFERENCE["values"])


def close(actual, expected, tolerance=1e-8):
    """Agreement relative to an array's largest expected entry.

    A list or a tuple holds separate quantities, and each has its own scale. One that should be zero
    takes the largest of the others.
    """
    scale = np.abs(np.asarray(expected)).max() or 1
    pairs = [(actual, expected)]
    if isinstance(expected, list | tuple):
        pairs = zip(np.asarray(actual), expected, strict=True)
    for found, wanted in pairs:
        limit = tolerance * (np.abs(wanted).max() or scale)
        np.testing.assert_allclose(found, wanted, rtol=0, atol=limit, equal_nan=False)


def needs_mgcv():
    if not has_mgcv():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("R with mgcv is missing")


@contextlib.contextmanager
def compilations():
    """The names of the functions that are lowered, which a cache on disk does not hide."""
    names = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def rms(errors):
    return float(np.sqrt(np.mean(np.asarray(errors) ** 2)))


def design(space, sites):
    """Ψ, built on the host from the basis functions' values, without the library's moment sums."""
    basis, parameters, patch = (
        basis_of(space),
        np.asarray(sites.parameters),
        np.asarray(sites.patch),
    )
    element = basis.find(parameters, patch)
    matrix = np.zeros((len(patch), space.dim))
    np.add.at(
        matrix,
        (np.arange(len(patch))[:, None], basis.functions[element]),
        basis.jet(parameters, element, 0).value,
    )
    return matrix


def penalty_matrix(fit):
    return np.asarray(fit.space.penalty_matrix(fit.penalty))


def position(geometry, sites):
    """On the host, which compiles nothing."""
    chart = chart_of(geometry if isinstance(geometry, igs.Geometry) else igs.Geometry(geometry))
    return chart.position(np.asarray(sites.parameters), np.asarray(sites.patch))


def flat_patch(x, y, z=0.0):
    return igs.Nurbs([[[a, b, z] for b in y] for a in x], [(0, 0, 1, 1)] * 2, 1)


def ring(centre, radius, count=256, start=0.0, stop=2 * np.pi):
    angle = np.linspace(start, stop, count)
    return np.array(centre) + radius * np.column_stack([np.cos(angle), np.sin(angle)])


UNIT_SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
