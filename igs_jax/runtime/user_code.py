"""Tell when a user's code has come to compute something else.

A function may read a variable that changes between calls. Its identity then says nothing, so
compiled code is looked up by what the function computes on a small dry run.
"""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .._arrays import digest, is_traced, outside_transforms, with_standard_promotion

Holder = TypeVar("Holder")
DryRun = Callable[[Any, Any], Any]  # From the holder and an example input, to what its code gives.


class _Registration(NamedTuple):
    dry_run: DryRun
    examples: Callable[[Any], list[Any]]


_REGISTERED: dict[type, _Registration] = {}


def register(
    kind: type[Holder],
    dry_run: Callable[[Holder, Any], Any],
    examples: Callable[[Holder], list[Any]],
) -> None:
    """Say how to run the users' code in a class. Examples that the code rejects are passed over."""
    _REGISTERED[kind] = _Registration(dry_run, examples)


def _is_foreign(node: object) -> bool:
    """Whether it is a user's function, or has a method of theirs."""
    if not isinstance(node, eqx.Module):
        return callable(node) and not type(node).__module__.startswith("igs_jax.")
    for cls in type(node).__mro__:
        if cls.__module__.partition(".")[0] in ("igs_jax", "equinox", "abc", "collections"):
            continue
        names = set(vars(cls)) - {"_abc_impl"}
        if cls is not object and any(n == "__call__" or not n.startswith("__") for n in names):
            return True
    return False


def _nested(jaxpr: Any) -> Iterator[Any]:
    """A program, and all that its equations hold, such as the bodies of loops."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for parameter in jax.tree.leaves(equation.params):
            if isinstance(parameter, ClosedJaxpr | Jaxpr):
                yield from _nested(parameter)


def _constants(jaxpr: Any) -> Iterator[Any]:
    """All that the program's text leaves out."""
    for program in _nested(jaxpr):
        yield from getattr(program, "consts", ())
        for equation in program.eqns:
            yield from (each.val for each in equation.invars if isinstance(each, Literal))


@with_standard_promotion
def program_of(function: Callable[[Any], Any], example: object) -> ClosedJaxpr:
    """Trace a function on a pytree that holds arrays, or their shapes, among other things."""
    arrays, rest = eqx.partition(
        example, lambda x: eqx.is_array(x) or isinstance(x, jax.ShapeDtypeStruct)
    )
    shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arrays)
    return jax.make_jaxpr(lambda given: function(eqx.combine(given, rest)))(shapes)


def fingerprint_of_programs(programs: list[ClosedJaxpr]) -> str | None:
    """A hash of what they compute, or None if they close over traced values."""
    constants = [list(_constants(each)) for each in programs]
    if not programs or is_traced(constants):
        return None
    # Addresses differ from call to call, and say nothing of what is computed.
    texts = [re.sub(r" at 0x\w+", "", str(each)) for each in programs]
    return digest(texts, [[*map(_numbers, each)] for each in constants])


class Dependence(NamedTuple):
    reads_input: bool  # the first of its arrays
    is_repeatable: bool  # A function that draws with NumPy gives another program each time.


def dependence_of(function: Callable[[Any], Any], example: object) -> Dependence:
    """What two traces of a user's function show of it."""
    first, second = (program_of(lambda given: function(given), example) for _ in range(2))
    uses = [used for equation in first.jaxpr.eqns for used in equation.invars]
    return Dependence(
        any(used is first.jaxpr.invars[0] for used in uses),
        fingerprint_of_programs([first]) == fingerprint_of_programs([second]),
    )


def _array_sizes(jaxpr: Any) -> Iterator[int]:
    for program in _nested(jaxpr):
        for equation in program.eqns:
            yield from (getattr(each.aval, "size", 0) for each in equation.outvars)


def largest_batched_array(function: Callable[[Any], Any], example: object) -> int:
    """The entries that each member of a batch adds to the largest array under `vmap`."""

    def sizes(count: int) -> set[int]:
        batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), example)
        return set(_array_sizes(program_of(jax.vmap(function), batch)))

    return max(sizes(3) - sizes(2), default=0) // 3  # The arrays that all share are in both.


def _fingerprint_of(holder: object) -> str | None:
    registration = next(each for kind, each in _REGISTERED.items() if isinstance(holder, kind))
    programs = []
    for example in registration.examples(holder):
        with contextlib.suppress(Exception):  # If this is a real fault, the real run raises it.
            programs.append(program_of(lambda both: registration.dry_run(*both), (holder, example)))
    return fingerprint_of_programs(programs)


def _numbers(constant: Any) -> Any:
    is_key = jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
    return jax.random.key_data(constant) if is_key else constant


class Fingerprinted(eqx.Module, Generic[Holder]):
    """A pytree with its `fingerprints`, so that a loop of compiled calls takes them only once."""

    tree: Holder
    known: tuple[str | None, ...] = eqx.field(static=True)

    def __init__(self, tree: Holder) -> None:
        self.tree = tree
        self.known = tuple(fingerprints(tree))


def fingerprints(tree: object) -> list[str | None]:
    """A hash of each piece of users' code in a pytree.

    It is None for code that closes over traced values or cannot be tried: never reuse that.
    """
    kinds = tuple(_REGISTERED)
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, (*kinds, Fingerprinted)))
    known = [each for node in nodes if isinstance(node, Fingerprinted) for each in node.known]
    holders = [
        node
        for node in nodes
        if isinstance(node, kinds)
        and any(map(_is_foreign, jax.tree.leaves(node, is_leaf=_is_foreign)))
    ]
    with outside_transforms():
        return known + [_fingerprint_of(holder) for holder in holders]
