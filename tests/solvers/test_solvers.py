import jax
import jax.numpy as jnp
import numpy as np
import pytest

from igs_jax.solvers.banded import Banded
from igs_jax.solvers.base import Blocks, dense_entries, dense_matrix
from igs_jax.solvers.bordered import Bordered, TrendColumns
from igs_jax.solvers.cholesky import Cholesky
from igs_jax.solvers.ordering import narrowest_band
from igs_jax.solvers.spectral import Spectral
from tests.common import close

DIM = 37
RANDOM = np.random.default_rng(0)
INDICES = RANDOM.permutation(DIM)[np.arange(DIM - 2)[:, None] + np.arange(3)]
# G has rank 17: repeated eigenvalues.
ROWS = RANDOM.normal(size=(DIM - 2, 3)) * (np.arange(DIM - 2) % 2)[:, None]
STIFF, EXTRA = np.tile([1.0, -2.0, 1.0], (DIM - 2, 1)), RANDOM.normal(size=(DIM - 2, 2))
PIVOT = jnp.array(0.7)
BAND = narrowest_band([INDICES], [], DIM)


def outputs(kind, x):
    rows, stiff = (
        ROWS * (1 + x[0] * np.cos(ROWS)),
        STIFF * (1 + x[1] * np.sin(np.arange(DIM - 2))[:, None]),
    )
    gram, penalty = ([Blocks(INDICES, a[:, :, None] * a[:, None])] for a in (rows, stiff))
    root = jnp.zeros((DIM, DIM - 2)).at[INDICES, np.arange(DIM - 2)[:, None]].add(rows)
    dense, lam = (dense_matrix(gram, DIM), dense_matrix(penalty, DIM)), jnp.exp(x[2])
    if "bordered" in kind:
        root = jnp.concatenate([root, EXTRA.T])
    right, probe = (
        root @ np.cos(np.arange(DIM - 2)),
        np.sin(np.arange(2.0 * len(root))).reshape(2, -1) * (1 + x[0]),
    )
    # A plate that is definite, an edge that holds one unknown, and a trend beside the constant.
    plate = [*penalty, Blocks(np.arange(DIM)[:, None], np.full((DIM, 1, 1), 0.1))]
    edge = [Blocks(np.zeros((1, 1), int), np.full((1, 1, 1), 5.0))]
    trend = jnp.cos(np.arange(DIM)[:, None] * np.arange(4) * (0.1 + x[1]))
    pull, precisions = dense_matrix(plate, DIM) @ trend, 0.5 + x[1:2]
    if "trended" in kind:
        kept = pull @ jnp.linalg.solve(trend.T @ pull + np.diag([0.0, 1, 1, 1]), pull.T)
        dense = (dense[0], dense_matrix(plate + edge, DIM) - kept)
    if "reference" in kind:
        matrix = root @ root.T + lam * jnp.pad(dense[1], (0, len(root) - DIM))
        if "bordered" in kind:  # Its first column has a penalty, as a random effect's has.
            matrix = matrix.at[DIM, DIM].add(precisions[0])
        inverse = jnp.linalg.inv(matrix)
        found = [inverse @ right, jnp.trace(inverse @ root @ root.T), jnp.linalg.slogdet(matrix)[1]]
        found += [dense_entries(inverse, INDICES), jnp.diagonal(probe @ inverse @ probe.T)]
    else:
        products = TrendColumns(trend, pull, dense_matrix(edge, DIM) @ trend, is_anchored=True)

        def bordered(inner, products, q):
            extra = jnp.array(EXTRA[:, :q])
            return Bordered(inner, products, root[:DIM] @ extra, extra.T @ extra, precisions[:q])

        solver = {
            "spectral": lambda: Spectral.of(*dense, PIVOT),
            "thin": lambda: Spectral.of(*dense, PIVOT, root[:, 1::2]),
            "cholesky": lambda: Cholesky(*dense),
            "banded": lambda: Banded.of(gram, penalty, BAND),
            "trended": lambda: bordered(Banded.of(gram, plate + edge, BAND), products, 0),
            "bordered": lambda: bordered(Spectral.of(*dense, PIVOT), TrendColumns.none(DIM), 2),
            "trended and bordered": lambda: bordered(
                Cholesky(dense[0], dense_matrix(plate + edge, DIM)), products, 2
            ),
        }[kind]()
        factor = solver.at(lam)
        found = [
            factor.solve_data(right),
            factor.edf(),
            factor.logdet(),
            factor.entries(INDICES),
            factor.quadratic(probe),
        ]
    return jnp.stack(
        [jnp.sum(part * np.cos(np.arange(part.size)).reshape(part.shape)) for part in found]
    )


def up_to_second_derivatives(kind):
    def first(x):
        value, pull = jax.vjp(lambda at: outputs(kind, at), x)
        return value, pull(np.arange(1.0, 6))[0]

    (value, gradient), (slope, curvature) = jax.jit(
        lambda x: jax.jvp(first, (x,), (np.array([1.0, -0.7, 0.4]),))
    )(np.array([0.1, 0.2, -1.0]))
    return np.concatenate([value, gradient, slope, curvature])


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    ["spectral", "thin", "cholesky", "banded", "bordered", "trended", "trended and bordered"],
)
def test_solvers_and_their_derivatives_match_a_plain_inverse(kind):
    expected = up_to_second_derivatives(f"{kind} reference")
    np.testing.assert_allclose(up_to_second_derivatives(kind), expected, rtol=1e-8)


def test_samples_have_the_inverse_as_their_covariance():
    gram, penalty = ([Blocks(INDICES, a[:, :, None] * a[:, None])] for a in (ROWS, STIFF))

    @jax.jit
    def both():
        root = jnp.zeros((DIM, DIM - 2)).at[INDICES, np.arange(DIM - 2)[:, None]].add(ROWS)
        solver = Bordered(
            Banded.of(gram, penalty, BAND),
            TrendColumns.none(DIM),
            root @ EXTRA,
            jnp.array(EXTRA.T @ EXTRA),
            np.array([0.5]),
        )
        eye = jnp.eye(DIM + 2)
        matrix = solver.apply_gram(eye) + 0.3 * solver.apply_penalty(eye)
        return solver.at(jnp.array(0.3)).sample(eye), matrix.at[DIM, DIM].add(0.5)

    columns, matrix = both()
    assert BAND.count > 1
    close(np.asarray(columns) @ np.asarray(columns).T, np.linalg.inv(matrix))
