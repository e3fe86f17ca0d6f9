"""Every choice that depends on the kind of device. None of them changes a result.

A CPU's were timed on two cores. An accelerator's follow from its being fast at large products, and
slow at long chains of small steps. They have run on an H100 and an H200, but no other sizes were
timed there. XLA's autotuning stays on: without it, compiling was only a tenth faster.

More choices are made where the device itself can be asked. `runtime/linalg.py` and
`runtime/loops.py` take a batch's members in turn only when they are lowered for a CPU.
`runtime/compiling.py` offers XLA only the options that it accepts, and `solvers/plan.py` reads the
device's own memory limit.
"""

import os
from typing import Any, NamedTuple

import jax


class Backend(NamedTuple):
    """The sizes and compiler options that suit one kind of device."""

    chunk_factor: int  # Rows are taken in chunks this many times those that suit a CPU's cache.
    batch_bytes: int  # for one chunk of a study's repetitions, or of a campaign's runs
    shared_at_once: int  # A study's batch has at most so many repetitions that share a system,
    own_at_once: int  # so many that each factorise,
    tunings_at_once: int  # and so many that are tuned. A batch waits for its slowest member.
    dense_design: int  # Up to this many entries, products with Ψ beat gathers and scatters.
    dense_search: int  # Up to this many functions, a spectrum beats a band for one λ search,
    dense_tuning: int  # and up to this many, dense Cholesky factors do for tuning.
    shares_host_memory: bool  # so that NumPy can pad and slice its arrays, which compiles nothing
    options: tuple[tuple[str, Any], ...] = ()  # for XLA,
    short_options: tuple[tuple[str, Any], ...] = ()  # with these too on short arrays,
    loop_options: tuple[tuple[str, Any], ...] = ()  # these for a long loop of small steps,
    light_options: tuple[tuple[str, Any], ...] = ()  # and these for code that runs only once.


CPU = Backend(
    chunk_factor=1,
    batch_bytes=2**28,
    shared_at_once=256,  # Their arrays then stay in the cache.
    own_at_once=1,
    tunings_at_once=1,
    dense_design=2**17,
    dense_search=3000,
    dense_tuning=128,
    shares_host_memory=True,
    # XLA's library calls speed up products, but slow down our many short sums.
    options=(("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),),
    short_options=(
        ("xla_backend_optimization_level", 1),
        # XLA compiles a program in 32 parts, each with a cost of its own, however few cores run it.
        ("xla_cpu_parallel_codegen_split_count", min(os.cpu_count() or 1, 32)),
        # It would split each long sum in two kernels.
        ("xla_disable_hlo_passes", "tree_reduction_rewriter"),
        # The older code generator compiles faster, and only on long arrays runs slower.
        ("xla_cpu_use_fusion_emitters", False),
    ),
    # Sharing a small kernel among threads takes a third more CPU time, and saves no wall time.
    loop_options=(
        ("xla_disable_hlo_passes", "tree_reduction_rewriter,cpu-parallel-task-assigner"),
    ),
    light_options=(("xla_backend_optimization_level", 0),),
)
ACCELERATOR = Backend(
    chunk_factor=32,
    batch_bytes=2**30,
    shared_at_once=2**16,
    own_at_once=2**12,
    tunings_at_once=16,
    dense_design=2**21,
    dense_search=6000,
    dense_tuning=1500,
    shares_host_memory=False,
)


def _chosen_device() -> Any:
    """The device that `jax.default_device` has chosen, or None."""
    config: Any = jax.config
    chosen = config.jax_default_device
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def default_device() -> Any:
    return _chosen_device() or jax.local_devices()[0]


def default_platform() -> str:
    return jax.default_backend() if (chosen := _chosen_device()) is None else chosen.platform


def backend() -> Backend:
    return CPU if default_platform() == "cpu" else ACCELERATOR
