"""The matrix Ψ of the basis at a set of sites, kept as each site's element and place in it."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray, map_rows
from .._backend import backend
from ..geometry.calculus import product
from ..geometry.sites import Sites
from ..geometry.splines import take
from ..runtime.compiling import MANY_ROWS
from ..runtime.sharding import Devices, sharded_sum
from ..solvers.base import add_rows
from .basis import Basis

CHUNK = 2048
# Up to this many entries, a dense Ψ and its product with a spectrum are cheap for a batch.
SHARED_PRODUCT = 2**22


def _powers(t: Float[Array, " N"], degree: int) -> Float[Array, "N powers"]:
    """The powers of `bspline.powers`, with no branch, since XLA repeats them in every monomial."""
    factors = (
        jnp.where(np.arange(degree + 1) > k, t[:, None], 1 - t[:, None]) for k in range(degree)
    )
    return functools.reduce(jnp.multiply, factors, jnp.ones((len(t), 1)))


def _monomials(
    local: Float[Array, "N d"], degrees: tuple[int, ...], scale: Float[Array, " N"] | None = None
) -> Float[Array, "N *powers"]:
    """The products of the directions' powers.

    With an axis for each direction: flattening them here would triple the time of a sum.
    """
    factors = [_powers(local[:, k], degree) for k, degree in enumerate(degrees)]
    if scale is not None:
        factors[0] = factors[0] * scale[:, None]
    axes = set(range(1, len(degrees) + 1))
    spread = [jnp.expand_dims(each, tuple(axes - {k})) for k, each in enumerate(factors, 1)]
    return functools.reduce(jnp.multiply, spread)


Places = tuple[
    Int[AnyArray, " N"], Float[AnyArray, "N d"]
]  # an element, and a place in its unit box


def places_of(sites: Sites, basis: Basis) -> Places:
    def placed(rows: tuple[AnyArray, AnyArray]) -> Places:
        element = basis.find(*rows)
        start, width = basis.splines.box(element)
        return element, (rows[0] - start) / width

    return map_rows(placed, (sites.parameters, sites.patch), CHUNK)


class Design(eqx.Module):
    """The design matrix Ψ. On an element it is `matrices` @ (monomials), times any `scale`.

    A product of two powers is a power of twice the degree. So ΨᵀWΨ needs only (2p + 1)ᵈ sums an
    element, not (p + 1)²ᵈ, and a variance is a polynomial with as few terms.
    """

    element: Int[Array, " N"]
    local: Float[Array, "N d"]  # in the unit box
    scale: Float[Array, " N"] | None
    functions: Int[AnyArray, "elements k"]
    matrices: Float[Array, "elements k k"]
    pairs: tuple[Float[AnyArray, "elements _ _ _"], ...]  # see `Basis.pairs`
    nurbs_weights: Float[AnyArray, "elements k"] | None
    table: Float[Array, "N dim"] | None  # Ψ itself if it is tiny, or None
    degrees: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    mesh: Devices | None = eqx.field(static=True)

    def __init__(
        self, basis: Basis, sites: Sites, mesh: Devices | None = None, places: Places | None = None
    ) -> None:
        self.degrees = basis.splines.degrees
        self.dim = basis.dim
        self.mesh = mesh
        self.functions = basis.functions
        self.matrices = jnp.asarray(basis.splines.element_matrices())
        self.pairs = tuple(
            take(each, basis.splines.spans[:, k]) for k, each in enumerate(basis.pairs)
        )
        self.nurbs_weights = basis.weights

        self.element, self.local = map(jnp.asarray, places or places_of(sites, basis))
        self.scale = self.table = None
        if basis.weights is not None:
            self.matrices = self.matrices * basis.weights[:, :, None]
            self.scale = 1 / self._evaluate(self.matrices.sum(axis=1), self.degrees)
        if len(self.element) * self.dim <= backend().dense_design and mesh is None:
            self.table = self.dense()

    @property
    def _doubled(self) -> tuple[int, ...]:
        return tuple(2 * degree for degree in self.degrees)

    def _scaled(self, rows: Float[Array, " N"], power: int = 1) -> Float[Array, " N"]:
        return rows if self.scale is None else rows * self.scale**power

    def _evaluate(
        self, coefficients: Float[Array, "elements powers"], degrees: tuple[int, ...]
    ) -> Float[Array, " N"]:
        def evaluate(rows: tuple[Int[Array, " n"], Float[Array, "n d"]]) -> Float[Array, " n"]:
            terms = take(coefficients.reshape(-1, *np.add(degrees, 1)), rows[0])
            for axis in reversed(range(len(degrees))):
                factor = jnp.expand_dims(
                    _powers(rows[1][:, axis], degrees[axis]), [*range(1, axis + 1)]
                )
                terms = (terms * factor).sum(axis=-1)
            return terms

        return map_rows(evaluate, (self.element, self.local), CHUNK)

    def _moments(
        self, weights: Float[Array, " N"], degrees: tuple[int, ...]
    ) -> Float[Array, "elements powers"]:
        def add(
            total: Float[Array, "elements *powers"],
            rows: tuple[Int[Array, " n"], Float[Array, "n d"], Float[Array, " n"]],
        ) -> Float[Array, "elements *powers"]:
            element, local, weight = rows
            terms = _monomials(local, degrees, weight)
            if len(weights) <= MANY_ROWS:  # Beyond, XLA's newer code generator needs no such help.
                return add_rows(total, element, terms)
            return total.at[element].add(terms, mode="promise_in_bounds")

        zero = jnp.zeros((len(self.functions), *np.add(degrees, 1)))
        sums = sharded_sum(add, zero, (self.element, self.local, weights), CHUNK, self.mesh)
        return sums.reshape(len(zero), -1)

    def _blocks_from(
        self, moments: Float[Array, "elements powers"]
    ) -> Float[Array, "elements k k"]:
        """The sums of the functions' products, by sum factorisation: one direction at a time."""
        blocks = moments[:, :, None, None]
        for pairs in reversed(self.pairs):
            elements, order, _, doubled = pairs.shape
            size = blocks.shape[-1]
            blocks = blocks.reshape(elements, -1, doubled, size, size)
            blocks = jnp.einsum("eacs,epsbd->epabcd", pairs, blocks)
            blocks = blocks.reshape(elements, -1, order * size, order * size)
        if self.nurbs_weights is None:
            return blocks[:, 0]
        return blocks[:, 0] * self.nurbs_weights[:, :, None] * self.nurbs_weights[:, None]

    def lies_on(self, live: Bool[Array, " dim"]) -> Bool[Array, " N"]:
        """Whether each row needs only these functions, which fill whole parts."""
        return take(live[self.functions[:, 0]], self.element)

    def _values(
        self,
        element: Int[Array, " n"],
        local: Float[Array, "n d"],
        scale: Float[Array, " n"] | None,
    ) -> Float[Array, "n k"]:
        """The values of each row's own functions."""
        monomials = _monomials(local, self.degrees, scale).reshape(len(local), 1, -1)
        return (take(self.matrices, element) * monomials).sum(-1)

    def dense(self) -> Float[Array, "N dim"]:
        """The matrix Ψ itself, for the few uses where N x dim numbers are cheap."""
        if self.table is not None:
            return self.table
        values = self._values(self.element, self.local, self.scale)
        rows = jnp.arange(len(values))[:, None]
        columns = take(self.functions, self.element)
        return (
            jnp.zeros((len(values), self.dim))
            .at[rows, columns]
            .add(values, mode="promise_in_bounds")
        )

    def tabulated(self) -> "Design":
        """The design with Ψ itself, unless that is huge. A batch's products then take far less."""
        if len(self.element) * self.dim > SHARED_PRODUCT:
            return self
        return eqx.tree_at(lambda of: of.table, self, self.dense(), is_leaf=lambda x: x is None)

    def apply(self, coefficients: Float[Array, " dim"]) -> Float[Array, " N"]:
        """The product Ψc."""
        if self.table is not None:
            return jnp.inner(coefficients, self.table)
        local = product(take(coefficients, self.functions)[:, None], self.matrices)[:, 0]
        return self._scaled(self._evaluate(local, self.degrees))

    def transpose(self, values: Float[Array, " N"]) -> Float[Array, " dim"]:
        """The product Ψᵀy."""
        if self.table is not None:
            return values @ self.table
        local = (self.matrices * self._moments(self._scaled(values), self.degrees)[:, None]).sum(
            axis=-1
        )
        return jnp.zeros(self.dim).at[self.functions].add(local, mode="promise_in_bounds")

    def transpose_by_group(
        self, values: Float[Array, " N"], groups: Int[AnyArray, "N groupings"], count: int
    ) -> Float[Array, "dim count"]:
        """Ψᵀy over the rows of each group. A number from `count` up stands for no group."""
        if self.table is not None:
            rows = (values[:, None] * self.table)[:, None]
            return jnp.zeros((count, self.dim)).at[groups].add(rows, mode="drop").T

        def add(total: Float[Array, "dim count"], rows: tuple[Array, ...]) -> Array:
            element, local, value, group = rows
            entries = (take(self.functions, element)[:, :, None], group[:, None])
            return total.at[entries].add(
                self._values(element, local, value)[..., None], mode="drop"
            )

        rows = (self.element, self.local, self._scaled(values), jnp.asarray(groups))
        return sharded_sum(add, jnp.zeros((self.dim, count)), rows, CHUNK, self.mesh)

    def gram(self, weights: Float[Array, " N"]) -> Float[Array, "elements k k"]:
        """Each element's block of ΨᵀWΨ."""
        return self._blocks_from(self._moments(self._scaled(weights, 2), self._doubled))

    def quadratic(self, blocks: Float[Array, "elements k k"]) -> Float[Array, " n"]:
        """The diagonal of Ψ Z Ψᵀ, from each element's block of Z."""
        moments = jnp.zeros((len(blocks), np.prod(np.add(self._doubled, 1))), blocks.dtype)
        (polynomials,) = jax.vjp(self._blocks_from, moments)[1](blocks)
        return self._scaled(self._evaluate(polynomials, self._doubled), 2)


def field_gradients(
    sites: Sites, basis: Basis, coefficients: Float[Array, " dim"]
) -> Float[Array, "n 3"]:
    def gradient(rows: Sites) -> Float[Array, "chunk 3"]:
        parameters = basis.chart.off_poles(rows.parameters, rows.patch)
        element = basis.find(parameters, rows.patch)
        local = take(coefficients, take(basis.functions, element))
        # The functions' derivatives sum to zero, and a large common value would cost digits.
        changes = local - local[:, :1]
        first = (changes[:, :, None] * basis.jet(parameters, element, 1).jacobian).sum(axis=1)
        return basis.chart.frame(parameters, rows.patch).gradient(first)

    return map_rows(gradient, sites, CHUNK)
