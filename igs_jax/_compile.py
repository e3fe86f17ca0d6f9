"""How the library's own functions are compiled."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.extend.core

from ._arrays import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Measured on CPU. XLA's library calls slow down our many short sums. The older code generator compiles
# faster, and only on long arrays runs slower. These apply to our functions alone, and change no setting.
CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
SHORT_CPU_OPTIONS = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
LONG = 400_000  # entries in one argument


@functools.cache
def _compiler_options(short: bool) -> dict[str, Any]:
    """XLA's options come and go between releases, so drop from the end until it takes them."""
    options = CPU_OPTIONS | (SHORT_CPU_OPTIONS if short else {}) if jax.default_backend() == "cpu" else {}
    while options:
        try:
            jax.jit(lambda: None).lower().compile(options)
        except (RuntimeError, ValueError, TypeError):
            options.popitem()
        else:
            break
    return options


def _only_batched() -> bool:
    """Whether nothing but `vmap` surrounds this call. Inside a `jit`, JAX refuses compiler options."""
    with jax.extend.core.take_current_trace() as trace, jax.extend.core.take_current_trace() as bottom:
        while type(trace).__name__ == "BatchTrace":
            trace = getattr(trace, "parent_trace", None)
        return trace is bottom


def throwaway(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile without optimising, for small work that runs once on each of many shapes."""
    options = _compiler_options(True) | {"xla_backend_optimization_level": 0}
    return eqx.filter_jit(function, compiler_options=options)  # pyright: ignore[reportCallIssue]


def kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile `function`, tracing its array arguments and holding the rest static.

    A call with nothing traced runs at once, even inside a user's `jit` or `vmap`. Its work is then done a
    single time, is shared by the whole batch, and can be checked for errors.
    """

    def shield(leaf: Any) -> Any:
        # In a user's `jit` the host tables are constants, which XLA would fold with its slow interpreter.
        return jax.lax.optimization_barrier(leaf) if eqx.is_array(leaf) and leaf.size > 16 else leaf

    @eqx.filter_jit
    @functools.wraps(function)
    def nested(*args: Any, **kwargs: Any) -> Any:
        args, kwargs = jax.tree.map(shield, (args, kwargs))
        return function(*args, **kwargs)

    @functools.cache
    def alone(short: bool) -> Callable:
        return eqx.filter_jit(function, compiler_options=_compiler_options(short))  # pyright: ignore[reportCallIssue]

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves = jax.tree.leaves((args, kwargs), is_leaf=lambda node: isinstance(node, jax.tree_util.Partial))
        # A user's function may close over traced values.
        takes_part = is_traced(leaves) or any(isinstance(leaf, jax.tree_util.Partial) for leaf in leaves)
        if takes_part and not _only_batched():
            return nested(*args, **kwargs)
        with jax.extend.core.take_current_trace():
            compiled = alone(all(getattr(leaf, "size", 0) < LONG for leaf in leaves if eqx.is_array(leaf)))
            if not takes_part:
                return compiled(*args, **kwargs)
        return compiled(*args, **kwargs)

    return call
