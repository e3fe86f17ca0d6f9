"""Trial fits in SciPy, for choosing a basis.

Each basis is tried only once, and JAX would take several times longer to compile for its size than
SciPy takes to solve. The notation is that of `solvers/bordered.py`.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._arrays import TINY, AnyArray, map_host_rows
from ..geometry.sites import Sites
from ..model.model_matrix import UNKNOWN
from ..model.problem import Problem
from ..selection.search import LIKELIHOOD_FLOOR
from ..solvers.base import Blocks
from ..spaces.assembly import RIDGE, PenaltyMatrix
from ..spaces.basis import Basis
from ..spaces.layout import Layout

LOG_STEP = 2.0  # between the values of λ that are tried
MOST_STEPS = 16
CHUNK = 2**17  # rows
STIFF = 1e8  # times `lambda_scale`
Sparse = Any  # a SciPy array. SciPy is loaded when it is first used.


def _sparse(rows: AnyArray, columns: AnyArray, values: Any, shape: tuple[int, int]) -> Sparse:
    from scipy.sparse import csr_array

    rows, columns, values = map(np.ravel, np.broadcast_arrays(rows, columns, values))
    return csr_array((values, (rows, columns)), shape)


def _summed(blocks: list[Blocks], dim: int) -> Sparse:
    parts = [_sparse(at[:, :, None], at[:, None], values, (dim, dim)) for at, values in blocks]
    return sum(parts, _sparse(np.zeros(0, int), np.zeros(0, int), 0.0, (dim, dim)))


def sparse_design(basis: Basis, sites: Sites) -> Sparse:
    element = basis.find(sites.parameters, sites.patch)
    values = basis.jet(sites.parameters, element, 0).value
    rows = np.arange(len(element))[:, None]
    return _sparse(rows, basis.functions[element], values, (len(element), basis.dim))


class WeightedRows(NamedTuple):
    """Normal readings on the host. Each row is multiplied by the root of its weight."""

    sites: Sites
    to_rows: Sparse  # (N, sites): from the field at the sites to the weighted rows
    values: Float[np.ndarray, "N runs"]
    variances: Float[np.ndarray, " runs"]  # of the values about their mean
    covariates: Sparse  # whose labels are not centred, so that they stay sparse
    covariate_means: Float[np.ndarray, " q"]  # at which the field is given
    count: int
    known_weight: float | None  # the mean weight, if the weights are 1 / σ²

    @staticmethod
    def of(problem: Problem, values: Float[AnyArray, "N *runs"]) -> "WeightedRows":
        data, weights, values = jax.device_get((problem.data, problem.weights, values))
        length, used, roots = len(weights), weights > 0, np.sqrt(weights)[:, None]
        values = np.where(used[:, None], values.reshape(len(values), -1)[:length], 0.0)
        centred = values - weights @ values / weights.sum()
        reading, shares = np.arange(length), np.ones(length)
        if data.members is not None:
            _, reading, shares = data.members
            shares = shares / np.bincount(reading, shares)[reading]
        kept = np.flatnonzero(used[reading])
        entries = (reading[kept], np.arange(len(kept)), (roots[reading, 0] * shares)[kept])
        rows, matrix = np.flatnonzero(used)[:, None], data.covariates
        shape = (length, matrix.width + UNKNOWN + 1)
        covariates = _sparse(
            rows, np.array(matrix.places, int), (roots * matrix.dense)[used], shape
        )
        if matrix.indicators is not None:
            covariates += _sparse(rows, matrix.indicators[used], roots[used], shape)
        return WeightedRows(
            sites=data.support.sites[kept],
            to_rows=_sparse(*entries, (length, len(kept))),
            # A free level would only cost digits.
            values=roots * (centred if problem.system.penalty.load is None else values),
            variances=weights @ centred**2 / weights.sum(),
            covariates=covariates[:, : matrix.width],
            covariate_means=(roots[:, 0] @ covariates)[: matrix.width] / weights.sum(),
            count=int(used.sum()),
            known_weight=weights[used].mean() if problem.options.knows_noise else None,
        )

    def products(self, basis: Basis) -> tuple[Sparse, np.ndarray, np.ndarray]:
        """ΨᵀWΨ, ΨᵀWX and ΨᵀWy."""

        def of_chunk(rows: slice) -> list[Any]:
            to_rows = self.to_rows[rows]
            needed = np.unique(to_rows.indices)
            design = to_rows[:, needed] @ sparse_design(basis, self.sites[needed])
            return [design.T @ each for each in (design, self.covariates[rows], self.values[rows])]

        starts = np.unique(np.flatnonzero(np.diff(self.to_rows.indptr)) // CHUNK) * CHUNK
        chunks = (of_chunk(slice(start, start + CHUNK)) for start in starts)
        gram, border, rhs = functools.reduce(lambda a, b: [*map(operator.add, a, b)], chunks)
        return gram, border.toarray(), rhs


class SparseFit(NamedTuple):
    """The fit of each run at one λ."""

    coefficients: Float[np.ndarray, "dim runs"]
    beta: Float[np.ndarray, "q runs"]
    sigma2: Float[np.ndarray, " runs"]
    deviance: Float[np.ndarray, " runs"]  # −2 times the log restricted likelihood, less a constant
    log_ratio: float  # log det A − rank · log λ, whose slope in log λ is minus the edf
    inner: Any  # SuperLU's factors of G + λP, whose inverse is K
    border_root: Float[np.ndarray, "dim dense"]  # The border adds its outer product to K.

    def draws(self, count: int) -> Float[np.ndarray, "dim count"]:
        """Draws of the coefficients from the posterior, about their mean and for σ = 1."""
        dim, dense = self.border_root.shape
        noise = np.random.default_rng(0).normal(size=(dim + dense, count))
        upper = self.inner.U  # which is D Lᵀ, for the factorisation L D Lᵀ
        forces = upper.T @ (noise[:dim] / np.sqrt(np.abs(upper.diagonal()))[:, None])
        return self.inner.solve(forces[self.inner.perm_r]) + self.border_root @ noise[dim:]


class SparseModel:
    """The penalised normal equations of some rows, on one basis."""

    def __init__(
        self, rows: WeightedRows, layout: Layout, basis: Basis, penalty: PenaltyMatrix
    ) -> None:
        from scipy.sparse import diags_array

        dim, trend = basis.dim, penalty.trend
        self.rows, self.layout, self.basis = rows, layout, basis
        self.gram, self.border, self.rhs = rows.products(basis)
        self.rhs_of_betas = rows.covariates.T @ rows.values
        self.squares = (rows.values**2).sum(axis=0)
        self.lambda_scale = float(self.gram.trace() / dim / penalty.typical)
        blocks = trend.split(penalty.blocks) if trend else (list(penalty.blocks), [])
        plate, self.edges = (_summed(each, dim) for each in blocks)
        plate += diags_array(RIDGE * plate.diagonal())  # This holds a part that has no readings.
        self.penalty = plate + self.edges
        self.trend = np.asarray(trend.columns) if trend else np.zeros((dim, 0))
        self.by_penalty = plate @ self.trend
        self.corner = (rows.covariates.T @ rows.covariates).toarray()
        if penalty.term_weights is not None:
            terms = np.arange(len(penalty.term_weights))
            self.corner[terms, terms] += penalty.term_weights * (rows.known_weight or 1.0)
        self.origin = np.zeros((dim, 1))
        if penalty.load is not None:  # The values are measured from a field that it leaves free.
            stiff = STIFF * self.lambda_scale
            self.origin = self._inner(stiff).solve(stiff * np.asarray(penalty.load)[:, None])
            shift = self.gram @ self.origin
            self.squares -= (self.origin * (2 * self.rhs - shift)).sum(axis=0)
            self.rhs -= shift
            self.rhs_of_betas -= self.border.T @ self.origin

    def _inner(self, lam: float) -> Any:
        from scipy.sparse.linalg import splu

        # Without pivoting, this is a sparse Cholesky factorisation.
        matrix = (self.gram + lam * self.penalty).tocsc()
        return splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def fit(self, lam: float) -> SparseFit:
        inner, rows, (dim, columns) = self._inner(lam), self.rows, self.trend.shape
        response = inner.solve(np.hstack([lam * self.by_penalty, -self.border]))
        of_betas = np.eye(response.shape[1])[columns:]
        of_trend = self.trend.T @ (
            (self.gram + lam * self.edges) @ response + self.border @ of_betas
        )
        schur = np.vstack([of_trend, self.border.T @ response + self.corner @ of_betas])
        schur[np.arange(1, columns), np.arange(1, columns)] += lam
        # A covariate that the field spans leaves the Schur complement singular.
        scale = np.abs(np.diagonal(schur) + TINY) ** -0.5
        energies, modes = np.linalg.eigh(schur * np.outer(scale, scale))
        energies = np.maximum(energies, RIDGE)
        whitening = scale[:, None] * modes / np.sqrt(energies)
        of_dense = whitening.T @ (response.T @ self.rhs + of_betas.T @ self.rhs_of_betas)
        field = inner.solve(self.rhs)
        explained = (self.rhs * field).sum(axis=0) + (of_dense**2).sum(axis=0)
        squares = np.maximum(self.squares - explained, RIDGE * np.abs(self.squares) + TINY)
        # A known σ is 1 in these weights. It is raised for readings that are overdispersed.
        sigma2 = np.maximum(squares / rows.count, rows.known_weight is not None)
        log_ratio = np.log(np.abs(inner.U.diagonal())).sum() + np.log(energies / scale**2).sum()
        log_ratio -= (dim + columns - 1) * np.log(lam)
        root = (response + rows.covariate_means @ of_betas) @ whitening
        return SparseFit(
            coefficients=self.origin + field + root @ of_dense,
            beta=of_betas @ whitening @ of_dense,
            sigma2=sigma2,
            deviance=squares / sigma2 + rows.count * np.log(sigma2) + log_ratio,
            log_ratio=log_ratio,
            inner=inner,
            border_root=root,
        )

    def residuals(self, fit: SparseFit) -> Float[np.ndarray, "N runs"]:
        """The weighted residuals of each row."""
        rows = self.rows

        def field(sites: Sites) -> Float[np.ndarray, "n runs"]:
            return sparse_design(self.basis, sites) @ fit.coefficients

        at_sites = map_host_rows(field, rows.sites, CHUNK) - rows.covariate_means @ fit.beta
        return rows.values - rows.to_rows @ at_sites - rows.covariates @ fit.beta

    def rough_lambda(self, highest: float = np.inf) -> tuple[float, float]:
        """The least λ at which some run's restricted likelihood peaks, roughly, and its edf."""
        lam = LIKELIHOOD_FLOOR * self.lambda_scale
        last, edf = self.fit(lam), float(self.basis.dim)
        for _ in range(MOST_STEPS):
            if lam >= highest:
                break
            following = self.fit(lam * np.exp(LOG_STEP))
            edf = (last.log_ratio - following.log_ratio) / LOG_STEP
            if (following.deviance > last.deviance).any():
                break
            lam, last = lam * np.exp(LOG_STEP), following
        return min(lam, highest), edf
