"""All that leans on parts of JAX which may change between releases.

Where JAX no longer answers as expected, each function falls back on what is slower but still right.
"""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any

import jax
import jax.core
import jax.extend.core
import numpy as np

# Measured on CPU. XLA's library calls speed up products, but slow down our many short sums. The
# older code generator compiles faster, and only on long arrays runs slower. These apply to our own
# functions alone.
CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
SHORT_CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,
    # XLA compiles a program in 32 parts, each with a cost of its own, however few the cores are.
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
    "xla_cpu_use_fusion_emitters": False,
}


@functools.cache
def compiler_options(short_arrays: bool) -> dict[str, Any]:
    """XLA's options come and go between releases, so drop from the end until it takes them."""
    if jax.default_backend() != "cpu":
        return {}
    options = CPU_OPTIONS | (SHORT_CPU_OPTIONS if short_arrays else {})
    while options:
        try:
            with outside_transforms():
                jax.jit(lambda: None).lower().compile(options)
        except (RuntimeError, ValueError, TypeError):
            options.popitem()
        else:
            break
    return options


@contextlib.contextmanager
def outside_transforms() -> Iterator[None]:
    """Run JAX operations at once, whatever `jit`, `vmap` or `grad` surrounds the caller."""
    with jax.core.eval_context():
        yield


def is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def known_value(array: Any) -> np.ndarray | None:
    """The array's value, if there is one: there is under `grad`, but not under `jit` or `vmap`."""
    if is_tracer(array):
        array = getattr(array, "to_concrete_value", lambda: None)()
    return None if array is None else np.asarray(array)


def under_batch_tracers(array: Any) -> Any:
    """The whole batch that an array in an eager `vmap` stands for, or None if it is unknown."""
    while is_tracer(array):
        array = getattr(array, "val", None)
    return array


def _current_trace() -> object:
    with jax.extend.core.take_current_trace() as trace:
        return trace


@functools.cache
def _vmap_trace_type() -> type:
    """Found by looking inside a `vmap`, since JAX does not export the class."""
    seen = []
    with outside_transforms():
        jax.vmap(lambda _: seen.append(type(_current_trace())))(np.zeros(1))
    return seen[0]


def enclosing_batch_sizes() -> tuple[int, ...] | None:
    """The sizes of the `vmap`s around this call, or None if another transform is around it too."""
    with outside_transforms():
        outermost = _current_trace()
    trace = _current_trace()
    sizes = []
    while trace is not outermost:
        if not isinstance(trace, _vmap_trace_type()):
            return None
        sizes.append(getattr(getattr(trace, "axis_data", None), "size", 0))
        trace = getattr(trace, "parent_trace", None)
    return tuple(sizes)
