"""What the command keeps between runs."""

import os
import warnings

import jax
import pytest

import igs_jax as igs
from tests.common import CYLINDER
from tests.internals import compile_cache


@pytest.fixture
def cache(tmp_path, monkeypatch):
    names = ("jax_compilation_cache_dir", "jax_compilation_cache_max_size")
    before = {name: jax.config.values[name] for name in names}
    folder = tmp_path / "cache"
    folder.mkdir()
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
    yield folder
    for name, value in before.items():
        jax.config.update(name, value)


def times_read(path, cases):
    reads = []

    def read():
        reads.append(1)
        warnings.warn("a face is odd", stacklevel=1)
        return igs.Geometry(CYLINDER, orientation=[-1])

    for content, choice in cases:
        path.write_text(content)
        with pytest.warns(UserWarning, match="a face is odd"):
            assert compile_cache.stored_model(path, choice, read).orientation == (-1,)
    return len(reads)


def test_a_kept_cad_model_is_the_files_own_and_warns_again(cache, tmp_path):
    compile_cache.enable()
    cases = [("a", 0), ("a", 0), ("b", 0), ("b", 1), ("DOCUMENT_FILE", 0), ("DOCUMENT_FILE", 0)]
    assert times_read(tmp_path / "model.step", cases) == 5


def test_only_our_own_entries_are_pruned(cache, tmp_path, monkeypatch):
    monkeypatch.setattr(compile_cache, "MODELS_KEPT", 2)
    compile_cache.enable()
    ours = cache / "igs_jax_cache" / "models"
    (cache / "models").mkdir()
    theirs = [folder / name for folder in (cache / "models", ours) for name in ("a.pt", "a" * 40)]
    for path in theirs:
        path.write_text("weights")
        os.utime(path, (0, 0))
    times_read(tmp_path / "model.step", [("a", choice) for choice in range(5)])
    assert [path.read_text() for path in theirs] == ["weights"] * 4
    assert len(list(ours.iterdir())) == 2 + 2


@pytest.mark.parametrize("part", [".", "igs_jax_cache", "igs_jax_cache/programs"])
def test_nothing_is_loaded_from_a_folder_that_others_can_write(cache, tmp_path, part):
    compile_cache.enable()
    assert times_read(tmp_path / "model.step", [("a", 0)] * 2) == 1
    (cache / part).chmod(0o777)
    with pytest.warns(UserWarning, match="other users can write"):
        compile_cache.enable()
    assert jax.config.values["jax_compilation_cache_dir"] is None
    assert times_read(tmp_path / "model.step", [("a", 0)] * 2) == 2
