"""The dense factorisations, beside JAX's own, under every transform that they have a rule for."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import solve_triangular

from igs_jax.runtime.linalg import cholesky, eigh, solve_lower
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


def test_independent_batches_do_not_wait_for_each_other_for_ever():
    command = [sys.executable, "-c", MANY_BATCHES_AT_ONCE]
    assert float(subprocess.check_output(command, timeout=300)) == 36
