"""How often the library compiles, and how much of that it keeps."""

import gc

import jax
import jax.monitoring
import numpy as np
import pytest

import igs_jax as igs
from igs_jax.runtime.compiling import PROGRAMS_KEPT, compiled
from igs_jax.runtime.memory import available_bytes
from igs_jax.runtime.padding import padded_length
from igs_jax.selection import search
from tests.common import POINTS, SPACE, VALUES, close, compilations


def test_a_few_rows_fewer_compile_nothing(tmp_path, on_cpu):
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


@pytest.mark.slow
def test_old_programs_are_freed():
    def alive():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    function, before = compiled(lambda x: x.sum()), alive()
    for size in range(1, 3 * PROGRAMS_KEPT):
        assert float(function(np.ones(size))) == size
    assert alive() - before == PROGRAMS_KEPT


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


@pytest.mark.slow
def test_a_huge_basis_finds_the_same_lambda_from_a_rough_edf(monkeypatch):
    space = igs.Space(SPACE.geometry, 3, (12, 11))
    exact = igs.fit(space, POINTS, VALUES)
    monkeypatch.setattr(search, "HUGE_BASIS", 100)
    rough = igs.fit(space, POINTS, VALUES, solver="banded")
    assert 0 < abs(rough.lam / exact.lam - 1) < 0.01
    close(rough.score, exact.score, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("are_drawn", [False, True])
@pytest.mark.usefixtures("on_cpu")
def test_a_study_with_another_truth_or_a_few_more_points_keeps_its_large_program(are_drawn):
    def study(count, shift):
        def draw(key):
            return igs.Sites(jax.random.uniform(key, (count, 2)))

        points = draw if are_drawn else POINTS[:count]
        return igs.monte_carlo(SPACE, points, lambda x: x[:, 0] + shift, 0.1, jax.random.key(0), 3)

    with compilations() as names:
        first = study(98, 0.0)
    assert "jit(_fit_all)" in names
    with compilations() as names:
        shifted, larger = study(98, 1.0), study(100, 0.0)
    assert "jit(draw_samples)" in names and "jit(_fit_all)" not in names
    close(shifted.mean, first.mean + 1, 1e-6)
    assert (larger.lam != first.lam).all()
