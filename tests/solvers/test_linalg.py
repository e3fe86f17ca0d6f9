"""The dense factorisations, beside JAX's own, under every transform that they have a rule for."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.linalg import solve_triangular

from igs_jax.runtime.linalg import cholesky, eigh, solve_lower
from igs_jax.runtime.loops import members_in_turn
from igs_jax.solvers.ordering import narrowest_band
from tests.common import close

RANDOM = np.random.default_rng(0)


def ours(root, rhs):
    lower = cholesky(root @ root.T + np.eye(len(root)))
    return jnp.sum(solve_lower(lower, rhs) ** 2 * solve_lower(lower, rhs, transposed=True))


def theirs(root, rhs):
    lower = jnp.linalg.cholesky(root @ root.T + np.eye(len(root)))
    forward, backward = (solve_triangular(lower, rhs, lower=True, trans=t) for t in (0, 1))
    return jnp.sum(forward**2 * backward)


# Matrices of 20 rows go two at a time, with one left over, and those of 30 go singly.
@pytest.mark.slow
@pytest.mark.parametrize("size, axes", [(20, (0, 0)), (30, (0, None)), (5, (None, 1))])
def test_batches_and_second_derivatives_equal_jaxs(size, axes):
    roots = RANDOM.normal(size=(size, size) if axes[0] is None else (3, size, size))
    rhs = RANDOM.normal(size={0: (3, size), None: (size, 2), 1: (size, 3, 2)}[axes[1]])

    def derivatives(function):
        def at(root, rhs):
            return jax.jvp(jax.grad(function, (0, 1)), (root, rhs), (root.T, rhs**2))

        nested = jax.vmap(lambda scale: jax.vmap(at, axes)(scale * roots, rhs))
        return jax.tree.leaves(jax.jit(nested)(np.array([1.0, 0.5])))

    for found, expected in zip(derivatives(ours), derivatives(theirs), strict=True):
        close(found, expected, 1e-10)


def test_a_batch_of_eigenproblems():
    roots = RANDOM.normal(size=(3, 6, 6))
    matrices = roots @ roots.mT
    vectors, values = jax.vmap(eigh)(matrices)
    close(values, np.linalg.eigvalsh(matrices), 1e-12)
    close(vectors * values[:, None] @ vectors.mT, matrices, 1e-12)


MANY_BATCHES_AT_ONCE = """
import jax, numpy as np
from igs_jax.runtime.linalg import cholesky, solve_lower

def halved(matrix):
    return solve_lower(cholesky(matrix), matrix)[0, 0]

work = jax.jit(jax.vmap(lambda matrix: sum(halved(k * k * matrix) for k in range(1, 9))))
for _ in range(20):
    total = work(np.tile(np.eye(60), (40, 1, 1))).block_until_ready()
print(total.max())
"""


@pytest.mark.slow
def test_independent_batches_do_not_wait_for_each_other_for_ever():
    command = [sys.executable, "-c", MANY_BATCHES_AT_ONCE]
    assert float(subprocess.check_output(command, timeout=300)) == 36


def test_members_take_turns_on_a_cpu_and_hold_one_scratch_between_them(on_cpu):
    def work(numbers):
        scale, size = numbers
        start = scale * jnp.arange(size**2.0).reshape(size, size) / size**3
        return jax.lax.fori_loop(0, 3, lambda _, matrix: jnp.cos(matrix @ matrix), start).sum()

    def scratch(function, members):
        program = jax.jit(jax.vmap(function)).lower(np.ones(members)).compile()
        return program.memory_analysis().temp_size_in_bytes

    def in_turn(scale):
        return members_in_turn(work, (scale, 100))

    scales = np.array([[1.0, 2.0], [3.0, 0.5]])
    expected = [[work((each, 100)) for each in row] for row in scales]
    np.testing.assert_allclose(jax.vmap(jax.vmap(in_turn))(scales), expected, rtol=1e-10)
    assert scratch(in_turn, 50) < 2 * scratch(in_turn, 2)
    assert scratch(lambda scale: work((scale, 100)), 50) > 10 * scratch(in_turn, 50)


@given(st.integers(4, 30), st.integers(4, 30), st.integers(0, 99))
def test_a_shuffled_grid_gets_a_band_that_holds_it_and_is_near_the_narrowest(rows, columns, seed):
    numbers = np.random.default_rng(seed).permutation(rows * columns).reshape(rows, columns)
    cliques = np.lib.stride_tricks.sliding_window_view(numbers, (3, 3)).reshape(-1, 9)
    band = narrowest_band([cliques], [], rows * columns)
    assert np.array_equal(band.order[band.position], np.arange(rows * columns))
    assert np.ptp(band.position[cliques] // band.size, axis=1).max() <= 1
    assert band.size <= 2 * (2 * min(rows, columns) + 2) + 4  # Row by row gives the bracket.
