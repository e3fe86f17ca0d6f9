"""How the library's own functions are compiled, and how long that code is kept."""

import contextlib
import contextvars
import dataclasses
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax

from .._arrays import Result, is_traced, outside_transforms, with_standard_promotion
from .._backend import backend
from .memory import check_result
from .precision import InSingle, has_x64, in_double, require_x64, rounded, widened
from .sharding import with_automatic_axes
from .user_code import fingerprints

# If an array has this many rows or entries, optimised machine code repays its compilation.
MANY_ROWS = 200_000
MANY_ENTRIES = 4_000_000
FEW_ENTRIES = 2_000_000  # Up to here, code that runs only once is not worth optimising at all.
# A compiled program holds megabytes and hundreds of memory mappings, of which Linux allows 65,530.
# JAX frees a program only when its function is dropped, so each function keeps its latest few.
PROGRAMS_KEPT = 12


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays."""

    structure: Any
    others: tuple[Any, ...]  # The leaves that are no arrays, and None in the arrays' places.

    def filled(self, arrays: list[Any]) -> Any:
        supply = iter(arrays)
        leaves = [next(supply) if other is None else other for other in self.others]
        return self.structure.unflatten(leaves)


def split(tree: Any) -> tuple[list[Any], Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return arrays, Skeleton(structure, others)


Flat = Callable[[list[Any]], tuple[list[Any], Skeleton]]


_RUNS_SELDOM = contextvars.ContextVar("runs_seldom", default=False)


@contextlib.contextmanager
def running_seldom() -> Iterator[None]:
    """Mark work that a job does only a few times, so that its code is not optimised."""
    token = _RUNS_SELDOM.set(True)
    try:
        yield
    finally:
        _RUNS_SELDOM.reset(token)


def runs_at_once(*trees: object) -> bool:
    """Whether a compiled call on these gives numbers, so that the host can loop over it."""
    return not is_traced(*trees) and None not in fingerprints(trees)


@functools.cache
def _accepted(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """The compiler options that this release of XLA takes, found by dropping from the end."""
    try:
        if options:
            jax.jit(lambda: None).lower().compile(dict(options))
        return dict(options)
    except (RuntimeError, ValueError, TypeError):
        return _accepted(options[:-1])


def _flattened(function: Callable, skeleton: Skeleton, in_transform: bool) -> Flat:
    def shield(array: Any) -> Any:
        # In a user's `jit` the host's tables are constants, which XLA would fold very slowly.
        return jax.lax.optimization_barrier(array) if array.size > 16 else array

    def plain(arrays: list[Any]) -> tuple[list[Any], Skeleton]:
        args, kwargs = skeleton.filled([*map(shield, arrays)] if in_transform else arrays)
        return split(with_standard_promotion(function)(*args, **kwargs))

    def flat(arrays: list[Any]) -> tuple[list[Any], Skeleton]:
        return with_automatic_axes(plain, arrays)

    flat.__name__ = function.__name__  # for JAX's logs and cache
    return flat


def _are_small(arrays: list[Any]) -> bool:
    return all(array.size <= FEW_ENTRIES for array in arrays)


def _program(flat: Flat, arrays: list[Any], optimise: bool | None) -> Flat:
    """Compile an untraced call with our options, which JAX refuses inside a user's transform."""
    is_long = any(a.size > MANY_ENTRIES or max(a.shape, default=0) > MANY_ROWS for a in arrays)
    choices = backend()
    options = _accepted(choices.options + choices.short_options * bool(optimise or not is_long))
    options = options | dict(choices.loop_options * bool(optimise and _are_small(arrays)))
    options = options | dict(choices.light_options * (optimise is False))
    program: Any = jax.jit(flat, compiler_options=options or None)
    check_result(program.eval_shape(arrays))  # JAX keeps this trace for the call itself.
    return program


def compiled(
    function: Callable[..., Result],
    *,
    keep: int = PROGRAMS_KEPT,
    optimise: bool | None = None,
    single: InSingle = InSingle.NEVER,
) -> Callable[..., Result]:
    """Compile as `equinox.filter_jit` does, but keep few programs, and see a user's code change.

    A call with nothing traced runs at once, even inside a user's `jit` or `vmap`. Its work is then
    done a single time, is shared by the whole batch, and can be checked for errors.

    Args:
        function: It sees every NumPy array as a JAX array.
        keep: How many programs, for different shapes, stay in memory.
        optimise: True for a large program that runs many times, and False for light work on many
            shapes. By default, work on small arrays is left unoptimised where it is
            `running_seldom`.
        single: When it runs in single precision, if the program has 64-bit floats off.
    """
    programs: OrderedDict[Hashable, Flat] = OrderedDict()
    lock = threading.RLock()

    def recent(key: Hashable, build: Callable[[], Flat]) -> Flat:
        with lock:
            programs[key] = program = programs.pop(key, None) or build()
            if len(programs) > keep:
                programs.popitem(last=False)
            return program

    @functools.wraps(function)
    def from_and_to_single(*args: Any, **kwargs: Any) -> Any:
        return rounded(function(*widened(args), **widened(kwargs)))

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        if has_x64():
            return dispatch(function, args, kwargs)
        if single != InSingle.ALWAYS and not is_traced(args, kwargs):
            with in_double():
                return dispatch(from_and_to_single, args, kwargs)
        if single == InSingle.NEVER:
            require_x64("Under a transform or on a batch, this call")
        with jax.default_matmul_precision("highest"):  # A GPU would round the factors to TF32.
            return dispatch(function, *rounded((args, kwargs)))

    def dispatch(function: Callable, args: Any, kwargs: Any) -> Any:
        arrays, skeleton = split((args, kwargs))
        user_code = tuple(fingerprints((args, kwargs)))
        in_transform = None in user_code or is_traced(arrays)
        flat = _flattened(function, skeleton, in_transform)
        key = (skeleton, tuple(array.shape for array in arrays), user_code, in_transform, backend())
        key += (function,)
        if in_transform:
            is_reusable = None not in user_code
            build = functools.partial(jax.jit, flat)
            results, form = (recent(key, build) if is_reusable else build())(arrays)
            return form.filled(results)
        with outside_transforms():
            is_light = optimise is None and _are_small(arrays) and _RUNS_SELDOM.get()
            level = False if is_light else optimise
            build = functools.partial(_program, flat, arrays, level)
            results, form = recent((*key, level), build)(arrays)
        return form.filled(results)

    return run


def compiled_for_single(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a function that keeps its digits if it is traced in single precision."""
    return compiled(function, single=InSingle.IF_TRACED)
