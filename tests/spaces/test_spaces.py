import jax
import numpy as np
import pytest
from scipy.linalg import eigh

import igs_jax as igs
from igs_jax.solvers.base import Blocks, dense_matrix
from igs_jax.spaces.design import Design
from igs_jax.studies import cases
from tests.common import (
    CYLINDER,
    SPACE,
    UNIT_SQUARE,
    close,
    design,
    flat_patch,
    position,
    ring,
    rms,
)
from tests.internals import basis_of, chart_of, layout_of


def spectrum(space, penalty):
    """The penalty's eigenvalues against the mass matrix."""
    cells = layout_of(space).cells
    nodes = igs.Sites(
        cells.parameters.reshape(cells.weights.size, -1),
        np.repeat(cells.patch, cells.weights.shape[1]),
    )
    values = design(space, nodes)
    area = (
        chart_of(space.geometry).frame(nodes.parameters, nodes.patch).area_element
        * cells.weights.ravel()
    )
    return eigh(space.penalty_matrix(penalty), values.T * area @ values, eigvals_only=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "size"),
    [(igs.LaplaceBeltrami(), None), (igs.ThinPlate(), None), (igs.ThinPlate(), (33, 19))],
)
def test_eigenvalues_on_the_sphere(penalty, size):
    degree = np.repeat(np.arange(5), 2 * np.arange(5) + 1)
    laplace = degree * (degree + 1.0)
    expected = laplace**2 - (laplace if isinstance(penalty, igs.ThinPlate) else 0)
    found = spectrum(igs.Space(igs.shapes.sphere(), size=size), penalty)
    np.testing.assert_allclose(found[:25], expected, rtol=0.01, atol=1e-5)
    assert found[25] > 800


def kinked_square():
    """The unit square with C0 knots: at one only the speed jumps, at the other the lines shear."""
    x, y = np.meshgrid([0, 0.2, 1], [0, 0.5, 1], indexing="ij")
    y[:, 1] = 0.3 + 0.4 * x[:, 1]
    return igs.Nurbs(np.stack([x, y], axis=-1), [(0, 0, 0.5, 1, 1)] * 2, 1)


SQUARES = {
    "a T-junction": lambda: igs.Geometry(
        [
            flat_patch((0, 0.4), (0, 1)),
            flat_patch((1, 0.4), (0, 0.3)),
            flat_patch((0.4, 1), (0.3, 1)),
        ]
    ),
    "C0 knots": kinked_square,
    "a trimmed join": lambda: igs.Geometry(
        [flat_patch((0, 1), (0, 1)), flat_patch((0.1, 0.9), (0.1, 0.9))],
        trims=[[UNIT_SQUARE, ring((0.5, 0.5), 0.32)], [ring((0.5, 0.5), 0.4, 301)]],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SQUARES)
def test_a_square_in_pieces_bends_as_one_plate(name):
    # The reference is one untrimmed patch, which the reference values and the sphere check.
    whole = spectrum(igs.Space(igs.shapes.rectangle(), size=(14, 14)), igs.ThinPlate())
    np.testing.assert_allclose(
        spectrum(igs.Space(SQUARES[name](), size=400), igs.ThinPlate())[:10],
        whole[:10],
        rtol=0.01,
        atol=0.05,
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [300, 5000])
def test_design_products_with_and_without_the_matrix(count):
    random = np.random.default_rng(0)
    sites = igs.Sites(random.random((count, 2)))
    matrix, rows, vector = design(SPACE, sites), random.random(count), random.normal(size=81)

    @jax.jit
    def products(basis, sites):
        found = Design(basis, sites)
        assert (found.table is None) == (count == 5000)
        gram = dense_matrix([Blocks(found.functions, found.gram(rows))], 81)
        blocks = gram[found.functions[:, :, None], found.functions[:, None]]
        return found.apply(vector), found.transpose(rows), gram, found.quadratic(blocks)

    gram = matrix.T * rows @ matrix
    for ours, theirs in zip(
        products(basis_of(SPACE), sites),
        (matrix @ vector, rows @ matrix, gram, (matrix @ gram * matrix).sum(1)),
    ):
        close(ours, theirs, 1e-12)
    close(matrix.sum(axis=1), np.ones(count), 1e-13)


def test_sizes():
    assert SPACE.dim == 81
    close(np.unique(SPACE.knots[0][0]), np.linspace(0, 1, 7))
    for total in (200, 1500):
        assert abs(igs.Space(cases.winglet(), size=total).dim / total - 1) < 0.1
    assert igs.Space(cases.winglet(), 3, (12, 6)).dim == 72  # Coarser than the geometry.
    with pytest.raises(ValueError, match="over the limit"):
        igs.Space(CYLINDER, size=(5000, 5000))
    with pytest.raises(ValueError, match="degree is 1"):
        igs.Space(CYLINDER, 1)


def test_knots_go_where_they_are_asked():
    finer = SPACE.refine([[0.05, 0.1], None])
    assert finer.dim == 99 and {0.05, 0.1} < set(finer.knots[0][0])
    sites = cases.grid(30, 30)
    assert np.abs(np.linalg.lstsq(design(finer, sites), design(SPACE, sites))[1]).max() < 1e-20
    assert igs.Space(CYLINDER, knots=[[0.3], [0.2, 0.9]]).dim == 30
    with pytest.raises(ValueError, match="direction 1: the knot at index 0 is 1.5"):
        SPACE.refine([[], [1.5]])


def test_a_fold_inside_a_patch_has_a_field_on_each_side():
    points = [[[x, y, z] for y in (0, 1)] for x, z in ((0, 1), (0, 0), (1, 0))]
    folded = igs.Nurbs(points, [(0, 0, 0.5, 1, 1), (0, 0, 1, 1)], 1)
    assert layout_of(igs.Space(folded, size=100)).parts == 2
    assert layout_of(igs.Space(igs.Geometry(folded, crease_angle=100), size=100)).parts == 1


def test_a_slit_narrower_than_an_element_does_not_leak():
    outline = [[0, 0], [1, 0], [1, 0.53], [0.2, 0.53], [0.2, 0.535], [1, 0.535], [1, 1], [0, 1]]
    space = igs.Space(igs.Geometry(igs.shapes.rectangle(), trims=[[outline]]), size=100)
    below, above = design(space, igs.Sites([[0.9, 0.53], [0.9, 0.535]]))
    assert below @ above == 0 and below.sum() == pytest.approx(1)


@pytest.mark.slow
def test_ramsays_horseshoe():
    horseshoe = cases.horseshoe()

    def truth(sites):
        return cases.horseshoe_field(position(horseshoe, sites))

    errors, at = [], horseshoe.sample(jax.random.key(99), 1000)
    for seed in range(16):
        sites = horseshoe.sample(jax.random.key(seed), 500)
        fit = igs.fit(
            horseshoe, sites, truth(sites) + 0.3 * np.random.default_rng(seed).normal(size=500)
        )
        errors.append(rms(fit.predict(at) - truth(at)))
    assert np.median(errors) < 0.09
    with pytest.raises(ValueError, match="index 0 lies outside the trim"):
        fit.predict(igs.Sites([[2.0, 0.0]]))
