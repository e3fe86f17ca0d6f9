"""How often the library compiles, and how much of that it keeps."""

import contextlib
import gc
import threading

import jax
import jax.monitoring
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import igs_jax as igs
from igs_jax import _jax_internals
from igs_jax._blas_threads import FEW_ROWS, with_threads_for
from igs_jax._compile import PROGRAMS_KEPT, compiled
from igs_jax._errors import warn
from igs_jax._padding import padded_length
from igs_jax._rehearsal import LastStep, rehearsed
from igs_jax._resident import on_device
from igs_jax.selection import search
from igs_jax.solvers.plan import available_bytes
from tests.common import POINTS, SPACE, VALUES, close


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


def test_a_few_rows_fewer_compile_nothing(tmp_path):
    def work(count):
        fit = igs.fit(SPACE, POINTS[:count], VALUES[:count])
        fit.interval(POINTS[:count]), fit.gradient(POINTS[:count]), fit.standardized_residuals()
        fit.summary(), SPACE.geometry.position(fit.sites), fit.save(tmp_path / "fit.npz")
        assert igs.load(tmp_path / "fit.npz").fitted.shape == fit.residuals.shape == (count,)

    work(100)
    with compilations() as names:
        work(97)
        jax.jit(lambda: 1)()
    assert len(names) == 1


def test_a_thousand_sizes_need_few_shapes():
    lengths = np.array([padded_length(count) for count in range(100, 1100)])
    assert len(set(lengths)) < 32 and (lengths >= np.arange(100, 1100)).all()
    assert (lengths <= 1.125 * np.arange(100, 1100)).all()


def test_old_programs_are_freed():
    def alive():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    function, before = compiled(lambda x: x.sum()), alive()
    for size in range(1, 3 * PROGRAMS_KEPT):
        assert float(function(np.ones(size))) == size
    assert alive() - before == PROGRAMS_KEPT


def test_the_transforms_around_a_call_are_told_apart(monkeypatch):
    seen = []

    def look(x):
        seen.append(_jax_internals.enclosing_batch_sizes())
        return x

    look(0.0), jax.vmap(jax.vmap(look))(np.zeros((2, 3))), jax.jit(look)(0.0), jax.grad(look)(0.0)
    jax.jit(jax.vmap(look))(np.zeros(2))
    assert seen == [(), (3, 2), None, None, None]
    # If JAX changed so that vmap were not recognised, a batch would still be right.
    monkeypatch.setattr(_jax_internals, "_vmap_trace_type", lambda: int)
    close(jax.vmap(compiled(lambda x: 2 * x))(np.arange(3.0)), [0, 2, 4])


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/", "memory.max"),
        ("0::/jobs/7", "jobs/memory.max"),
        ("4:cpu,memory:/docker/abc", "memory/memory.limit_in_bytes"),
        ("4:memory:/slurm/job", "memory/slurm/job/memory.limit_in_bytes"),
    ],
)
def test_a_containers_memory_limit_is_seen(membership, file, tmp_path):
    for name, text in (("proc/self/cgroup", membership), (f"sys/fs/cgroup/{file}", "123456\n")):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert available_bytes(tmp_path) == 123456


def test_a_rehearsal_compiles_each_program_once_and_leaves_no_trace():
    double, half = compiled(lambda x: 2 * x), compiled(lambda x: x / 2)
    seen = []

    def job():
        seen.append(float(half(double(np.array(3.0)))))
        warn(f"saw {seen[-1]}")
        return 1 / seen[-1]

    with compilations() as names, pytest.warns(UserWarning) as caught:
        assert rehearsed(job) == rehearsed(job) == 1 / 3
    assert seen == [0, 3, 3] and len(names) == 2
    assert [str(each.message) for each in caught] == ["saw 3.0"] * 2


def test_a_last_step_is_rehearsed_aside_and_then_taken_in_earnest():
    double, half = compiled(lambda x: 2 * x), compiled(lambda x: x / 2)
    last = LastStep()
    seen = []

    def step(doubled):
        seen.append((float(half(doubled)), threading.current_thread()))
        return seen[-1][0]

    def job():
        doubled = double(np.array(3.0))
        return last.take(lambda: step(doubled))

    assert rehearsed(job) == 3
    here = threading.current_thread()
    assert [(value, thread is here) for value, thread in seen] == [(0, False), (3, True)]


def test_a_spaces_tables_go_to_the_device_once():
    tables = jax.tree.leaves((SPACE.basis(), SPACE.layout.penalty_cells))
    arrays = [each for each in tables if isinstance(each, np.ndarray)]
    assert len(arrays) > 25 and all(isinstance(on_device(each), jax.Array) for each in arrays)
    assert on_device(SPACE.basis().weights) is on_device(SPACE.basis().weights)


def test_a_huge_basis_finds_the_same_lambda_from_a_rough_edf(monkeypatch):
    space = igs.Space(SPACE.geometry, 3, (12, 11))
    exact = igs.fit(space, POINTS, VALUES)
    monkeypatch.setattr(search, "HUGE_BASIS", 100)
    rough = igs.fit(space, POINTS, VALUES, solver="banded")
    assert 0 < abs(rough.lam / exact.lam - 1) < 0.01
    close(rough.score, exact.score, 1e-5)


def test_blas_has_one_thread_for_small_matrices_and_gets_its_own_back():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with_threads_for(1, threads)  # This loads SciPy's library.
    with threadpool_limits(2, user_api="blas"):
        assert with_threads_for(FEW_ROWS, threads) == {1}
        assert with_threads_for(FEW_ROWS + 1, threads) == {2}
        with pytest.raises(ZeroDivisionError):
            with_threads_for(1, lambda: 1 / 0)
        assert threads() == {2}
