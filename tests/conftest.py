import gc
import os
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).parent.parent
# One thread a worker, since the workers already fill the cores. Compiling takes most of the suite's
# time, so the machine code is left unoptimised, and is kept between runs.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# On a GPU, the first worker would otherwise take most of the memory from the others.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "jax"))
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0" + (
    " --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""
)
gc.set_threshold(200_000, 20, 100)  # Tracing makes millions of objects, and few are garbage.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure():
    import jax
    from jaxtyping import install_import_hook

    # These folders run mostly while JAX traces, so checking their shapes costs little.
    checked = ("solvers", "model", "selection", "posterior", "penalties", "estimation", "tuning")
    install_import_hook([f"igs_jax.{folder}" for folder in checked], "beartype.beartype")

    from igs_jax import _backend

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    cpu = _backend.CPU
    _backend.CPU = cpu._replace(short_options=cpu.short_options + cpu.light_options)


@pytest.fixture
def on_cpu():
    """For a test of what only a CPU does, so that it also passes on a machine with a GPU."""
    import jax

    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture(scope="session")
def data():
    """Finds a public data file.

    These are not part of the project: docs/results.md says where they come from.
    """

    def find(name):
        path = Path(os.environ.get("IGS_TEST_DATA", ROOT.parent / "shared" / "data"), name)
        if not path.exists():
            stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            stop(f"{name} is missing: set IGS_TEST_DATA to the folder of public test data")
        return path

    return find
