"""Estimate a fit's discretisation error, and add the knots that lower it.

This is the h − h/2 estimator of finite elements, with Dörfler's marking. The error is how far the
field moves when every span is halved, as a root mean square in standard errors.
"""

import bisect
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._arrays import TINY, AnyArray
from ..geometry.sites import Sites
from ..model.problem import Problem
from ..penalties.adaptive import trend_of
from ..penalties.base import Penalty, term_weights
from ..spaces.assembly import assemble
from ..spaces.halving import Spans, costs_of_middles, halved, size_if_halved, use_of_middles
from ..spaces.layout import Cells, Layout
from ..spaces.tables import Quadrature, tables_on_host
from .lack_of_fit import useful_size
from .sparse_fits import SparseModel, WeightedRows, sparse_design

LARGE_ERROR = 0.7  # One round of halving may not be enough for an error over this.
# Halving a span leaves about this share of its error. Near a reading the field is not smooth, so
# the share is far above the 1 / 16 of cubic splines on a smooth field.
LEFT_BY_HALVING = 0.25
ERROR_PER_JUMP = 0.4  # of `use_of_middles`, as measured where a field is nearly resolved
LEAST_SHARE = 0.002  # Spans that together hold so little of the squared error are never halved.
LEAST_GROWTH = 1.5  # of the basis. A smaller growth is not worth another round.
SHRINK = 1.25  # If the new knots are too many, this many times fewer are tried.
DRAWS = 32  # from the posterior, which give the standard errors
LEAST_STD = 1e-3  # of the readings' spread. Without this floor, exact readings would never settle.


class Refinement(NamedTuple):
    layout: Layout
    error: float  # that is expected on it
    is_cut_short: bool = False  # by a test that a larger layout failed


class DiscretisationError(NamedTuple):
    """The error of a fit on one layout, and where it lies."""

    layout: Layout
    total: float
    indicators: list[Float[np.ndarray, " spans"]]  # of each span's squared error, by direction

    def refined(
        self, target: float, most: int, allows: Callable[[Layout], bool] = lambda _: True
    ) -> Refinement:
        """Halve the spans with the most error for each function that they add.

        Args:
            target: The error that the spans which stay whole may hold.
            most: The most functions to end with.
            allows: A test that the new layout must pass.
        """
        layout, indicators = self.layout, np.concatenate(self.indicators)
        shares = indicators / (indicators.sum() + TINY)
        order = np.argsort(-shares / np.concatenate(costs_of_middles(layout)), kind="stable")
        left = shares.sum() - np.append(0, np.cumsum(shares[order]))
        ends = np.cumsum([len(each) for each in self.indicators])

        def first(count: int) -> Spans:
            return np.split(np.argsort(order) < count, ends[:-1])

        # A few spans may far overstate their error. The others must not seem small beside those.
        square = max(self.total**2, indicators.sum(), TINY)
        needed = int(np.argmax(left <= max(target**2 / square, LEAST_SHARE)))
        sizes = range(1, needed + 1)
        count = bisect.bisect(sizes, most, key=lambda n: size_if_halved(layout, first(n)))
        is_cut_short = False
        while ((finer := halved(layout, first(count))).dim > most or not allows(finer)) and count:
            count, is_cut_short = int(count / SHRINK), finer.dim <= most
        share = left[count] + LEFT_BY_HALVING**2 * (1 - left[count])
        return Refinement(finer, self.total * float(np.sqrt(share)), is_cut_short)


class ErrorEstimator:
    """Trial fits of a problem's normal readings under one penalty, on any layout."""

    def __init__(
        self, problem: Problem, values: Float[AnyArray, "N *runs"], penalty: Penalty
    ) -> None:
        self.problem, self.penalty = problem, penalty
        self.rows = WeightedRows.of(problem, values)

    def model_on(self, layout: Layout, cells: Cells | None = None) -> SparseModel:
        """The model on a layout, with the quadrature that a fit would take or with these cells."""
        problem, penalty = self.problem, self.penalty
        basis, has_trend = layout.basis_on(problem.body), trend_of(penalty) is not None
        tables = tables_on_host(layout, basis, has_trend) if cells is None else None
        basis, tables = jax.device_get((basis, tables))
        quadrature = Quadrature.of(layout, problem.options.boundary, has_trend, cells)
        weights = jax.device_get(problem.data.term_layout.by_column(term_weights(penalty)))
        matrix = assemble(basis, quadrature, penalty, tables)._replace(term_weights=weights)
        return SparseModel(self.rows, layout, basis, matrix)

    def error_of(self, coarse: SparseModel, lam: float) -> DiscretisationError:
        """A model's error at λ, or at a lower one if the halved basis calls for that."""
        finer, rows = halved(coarse.layout), self.rows
        cells = finer.rough_penalty_cells
        fine = self.model_on(finer, cells)
        probes, weights = _probes(coarse, cells)
        before, after = (sparse_design(each.basis, probes) for each in (coarse, fine))

        def error_at(lam: float) -> DiscretisationError:
            first, second = coarse.fit(lam), fine.fit(lam).coefficients
            variances = np.mean((before @ first.draws(DRAWS)) ** 2, axis=1)  # for σ = 1
            least = LEAST_STD**2 * (rows.variances / first.sigma2).min() + TINY
            precisions = weights / np.maximum(variances, least)
            scale = np.sqrt(first.sigma2 * len(first.sigma2))  # for a mean over the runs
            moves = (after @ second - before @ first.coefficients) / scale
            by_element = np.bincount(cells.element, precisions, len(finer.functions))
            indicators = use_of_middles(finer, ERROR_PER_JUMP * second / scale, by_element)
            total = float(np.sqrt(precisions @ (moves**2).sum(axis=1)))
            return DiscretisationError(coarse.layout, total, indicators)

        error, is_dense = error_at(lam), rows.count > coarse.layout.dim
        # λ hides the error if detail that the basis cannot hold has passed for noise, or if a
        # precise run has shared its λ with noisy ones.
        if error.total <= LARGE_ERROR and (is_dense or len(rows.variances) > 1):
            own, _ = fine.rough_lambda(highest=lam)
            error, lam = error_at(own) if own < lam else error, own
        if error.total <= LARGE_ERROR and is_dense and self.problem.data.members is None:
            return _unseen_error(coarse, lam) or error
        return error


def _unseen_error(model: SparseModel, lam: float) -> DiscretisationError | None:
    """The error from any detail that is left in the residuals. It may lie in any span."""
    rows, layout = model.rows, model.layout
    residuals = model.residuals(model.fit(lam))[np.diff(rows.to_rows.indptr) > 0]
    is_exact = np.mean(residuals**2, axis=0) <= LEAST_STD**2 * np.mean(rows.values**2, axis=0)
    growth = useful_size(model.basis, rows.sites, residuals * ~is_exact) / layout.dim
    if growth < LEAST_GROWTH:
        return None
    # That signal's variance is ρσ², and a squared standard error is at most about σ² dim / N.
    indicators = [np.asarray(costs, float) for costs in costs_of_middles(layout)]
    return DiscretisationError(layout, float(np.sqrt(growth)), indicators)


def _probes(model: SparseModel, cells: Cells) -> tuple[Sites, Float[np.ndarray, " groups"]]:
    """One node of each cell, with a weight. Half of it follows the area, and half the readings."""
    basis, sites = model.basis, model.rows.sites
    groups, nodes = cells.weights.shape
    chosen = np.random.default_rng(0).integers(nodes, size=groups)
    probes = Sites(np.asarray(cells.parameters)[np.arange(groups), chosen], cells.patch)
    frames = basis.frame(probes.parameters, probes.patch, order=1)
    areas = np.abs(cells.weights.sum(axis=1)) * np.asarray(frames.area_element) + TINY
    element = basis.find(probes.parameters, probes.patch)
    counts = np.bincount(basis.find(sites.parameters, sites.patch), minlength=len(basis.functions))
    by_readings = counts[element] * areas / np.bincount(element, areas)[element]
    return probes, (areas / areas.sum() + by_readings / by_readings.sum()) / 2
