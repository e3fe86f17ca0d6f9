"""The base class of roughness penalties, and how a penalty tells `tune` what may move."""

import abc
import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._arrays import AnyArray, Number, Scalar
from .._display import describe
from ..geometry.calculus import Field, Frame
from ..runtime import user_code


class Operator(NamedTuple):
    """The integrand at each node, which is affine: matrix @ `Field.entries` + offset."""

    matrix: Float[Array, "nodes terms jet"]
    offset: Float[Array, "nodes terms"] | None


class Extent(NamedTuple):
    """Measures of a geometry, so that no start or prior depends on units or position."""

    size: Scalar
    axes: Float[Array, "3 3"]  # the principal axes, as rows
    frames: Frame  # at one site in each element
    areas: Float[Array, " elements"]
    # The sum of the squared principal curvatures there, and the product of two.
    curvatures: tuple[Float[Array, " elements"], Float[Array, " elements"]]


class TuningScope(NamedTuple):
    """What a penalty is told when it lists its hyperparameters."""

    extent: Extent
    fixed: tuple[str, ...]  # the names of the fields to hold
    likelihood: bool  # whether the criterion is the marginal likelihood, so that priors apply
    prepared: Any = None  # by the penalty itself, in `_prepare`


class Hyperparameter(NamedTuple):
    """Some of a penalty's fields, as free numbers with no unit.

    Attributes:
        starts: Rows of free numbers to start from.
        decode: Maps such a row to the fields' values, by name.
        held: The fields' values before they move, and if moving gains no more than chance would.
        freedom: The number of parameters that this comparison counts.
        prior_precision: Of a normal prior on each free number, about 0. With a prior there is no
            comparison: the fields always move.
        encode: The inverse of `decode`, from a tuned penalty, so that `tune` can start there.
        curvature: A guess at the loss's second derivative in each free number. It saves steps.
        names: One for each free number.
    """

    starts: Float[AnyArray, "starts free"]
    decode: Callable[[Float[Array, " free"]], dict[str, Any]]
    held: dict[str, Any]
    freedom: int = 0
    prior_precision: float = 0.0
    encode: Callable[[Any], Float[Array, " free"]] | None = None
    curvature: Any = None
    names: tuple[str, ...] = ()


def indexed(name: str, *shape: int) -> tuple[str, ...]:
    """A name for each entry of an array, such as "direction[0]"."""
    return tuple(name + (str(list(index)) if index else "") for index in np.ndindex(*shape))


def all_arrays(module: eqx.Module, scales: dict[str, Number]) -> list[Hyperparameter]:
    """One hyperparameter for the named fields' float arrays, or none if they have none.

    A step is in units of a field's own size, or of its entry in `scales` if the field is zero.
    """
    fields = {name: getattr(module, name) for name in sorted(scales)}
    held = {
        name: field
        for name, field in fields.items()
        if any(map(eqx.is_inexact_array, jax.tree.leaves(field)))
    }
    if not held:
        return []
    arrays, rest = eqx.partition(held, eqx.is_inexact_array)
    flat, rebuild = ravel_pytree(arrays)
    steps = []
    for name in held:
        own = jax.lax.stop_gradient(ravel_pytree(arrays[name])[0])
        size = jnp.where(jnp.any(own != 0), jnp.abs(own).max(), scales[name])
        steps.append(jnp.full(own.shape, size))

    def decode(free: Float[Array, " free"]) -> dict[str, Any]:
        return eqx.combine(rebuild(flat + jnp.concatenate(steps) * free), rest)

    def encode(tuned: Any) -> Float[Array, " free"]:
        own = eqx.filter({name: getattr(tuned, name) for name in held}, eqx.is_inexact_array)
        return (ravel_pytree(own)[0] - flat) / jnp.concatenate(steps)

    names = tuple(
        each
        for name in held
        for path, leaf in jax.tree.leaves_with_path(arrays[name])
        for each in indexed(name + jax.tree_util.keystr(path), *leaf.shape)
    )
    return [Hyperparameter(np.zeros((1, flat.size)), decode, held, encode=encode, names=names)]


def bounded_exp(free: Scalar, limit: float) -> Scalar:
    """A function that is exp near 0, and lies between 1 / limit and limit everywhere."""
    return jnp.exp(np.log(limit) * jnp.sin(free / np.log(limit)))


def bounded_log(value: Scalar, limit: float) -> Scalar:
    """The inverse of `bounded_exp`."""
    return np.log(limit) * jnp.arcsin(jnp.clip(jnp.log(value) / np.log(limit), -1, 1))


class Penalty(eqx.Module):
    """The base class of penalties ∫ |integrand|² ds. A subclass defines `integrand`.

    Examples:
        >>> class Membrane(igs.Penalty):
        ...     def integrand(self, f, at):
        ...         return f.slope
        >>> print(igs.fit(space, points, values, penalty=Membrane()).ok)
        True
    """

    # The weights that `tune` found for the terms, by their names. See `PenaltyMatrix`.
    _term_weights: dict[str, Array] | None = eqx.field(default=None, kw_only=True, repr=False)

    def __repr__(self) -> str:
        return describe(self)

    @abc.abstractmethod
    def integrand(self, f: Field, at: Frame) -> Float[Array, "..."]:
        """The array to square and sum at one point. It must be affine in `f`."""

    @property
    def ignores_constants(self) -> bool:
        """Whether the integrand is zero for every constant field. A fit is faster if it is."""
        return False

    def log_prior(self) -> Number:
        """The log density of a prior on the parameters, up to a constant. `tune` adds it."""
        return 0.0

    def hyperparameters(self, scope: TuningScope) -> list[Hyperparameter]:
        """What `tune` may move, in this order. By default, all float arrays together."""
        held = (*scope.fixed, "_term_weights")
        return all_arrays(self, {name: 1.0 for name in vars(self) if name not in held})

    def _prepare(self, scope: TuningScope) -> Any:
        """The arrays that `hyperparameters` needs, if they take work to find."""
        return None

    def _tabulate(self, frames: Frame) -> Any:
        """What `_operator` needs of the nodes. It may not depend on anything that tuning moves."""
        return frames

    def _operator(self, nodes: Any) -> Operator:
        """The integrand at all nodes, by autodiff. A subclass may know a closed form."""
        d = nodes.metric.shape[-1]
        count = (d + 1) * (d + 2) // 2

        def at_node(frame: Frame) -> Operator:
            def integrand(entries: Float[Array, " jet"]) -> Float[Array, " terms"]:
                return jnp.ravel(self.integrand(Field.of_entries(entries, frame), frame))

            offset, linear = jax.linearize(integrand, jnp.zeros(count))
            return Operator(jax.vmap(linear, out_axes=1)(jnp.eye(count)), offset)

        return jax.vmap(at_node)(nodes)


def term_weights(penalty: Penalty) -> dict[str, Array] | None:
    return penalty._term_weights


def with_term_weights(penalty: Penalty, weights: dict[str, Any] | None) -> Penalty:
    if not weights and not term_weights(penalty):
        return penalty
    changed = copy.copy(penalty)  # A subclass's constructor need not take the field.
    vars(changed)["_term_weights"] = weights
    return changed


def _example(d: int) -> tuple[Field, Frame]:
    square = np.eye(d)
    frame = Frame(
        position=np.zeros(3),
        tangents=np.eye(3, d),
        to_frame=square,
        metric=square,
        area_element=np.ones(()),
        bending=np.zeros((3, d, d)),
        connection=np.zeros((d, d, d)),
        outward=np.zeros(3),
    )
    return frame.field(np.zeros(()), np.zeros(d), square), frame


user_code.register(
    Penalty,
    dry_run=lambda penalty, example: (penalty.integrand(*example), penalty.log_prior()),
    examples=lambda _: [_example(d) for d in (1, 2, 3)],
)
