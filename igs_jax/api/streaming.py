"""A fit from more points than memory holds."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, Unpack

import jax
import numpy as np

from .._arrays import is_traced
from .._refusals import refuse
from ..geometry.body import Body
from ..geometry.sites import Sites
from ..model.checks import check_problem
from ..model.data import Data
from ..model.duplicates import first_duplicates
from ..model.observations import Readings, StreamSums
from ..model.problem import Problem
from ..model.system import with_stiff_limit
from ..posterior.fitted import FittedModel
from ..runtime.compiling import compiled
from ..runtime.padding import pad_rows, padded_length
from ..runtime.precision import require_x64
from ..selection.solution import solve_sums
from ..spaces.assembly import ignores_constants
from ..spaces.averages import Averages
from ..spaces.space import Space
from . import inputs
from .fitted import Fit, checked_fit
from .keywords import Keywords, StreamKeywords, body_of, checked_options, with_keywords

# Duplicates are looked for among this many first rows. No basis can interpolate more than that.
ROWS_REMEMBERED = 100_000

_sums_of = compiled(StreamSums.of)
_plus = compiled(StreamSums.plus)
_summary = compiled(StreamSums.summary)
_solve = compiled(solve_sums)
_with_limit = compiled(with_stiff_limit)


@with_keywords()
def fit_stream(
    space: Space,
    chunks: Iterable[Sequence[Any]],
    *,
    lam: Any = None,
    **keywords: Unpack[StreamKeywords],
) -> Fit:
    """Fit from chunks of rows that are read once and not kept, so that memory stays flat.

    The result predicts, integrates and saves as any other. Its `fitted` and `residuals` are empty.

    Args:
        space: A `Space`. It cannot be sized from the points, whose number is not known in advance.
        chunks: Each is (points, values) or (points, values, weights).
        lam: As for `fit`, and so are the other keywords.

    Examples:
        >>> chunks = [(points[:50], values[:50]), (points[50:], values[50:])]
        >>> print(np.allclose(igs.fit_stream(space, chunks).coefficients, fit.coefficients))
        True
    """
    if not isinstance(space, Space):
        raise TypeError("fit_stream needs a Space, such as igs.Space(geometry, size=1000)")
    require_x64("fit_stream")
    body = body_of(space)
    options = checked_options(body, keywords)
    no_rows = Data.empty(body.topology.d)
    options.plan_for(space, no_rows)  # Refuses, before any reading, what would not fit in memory.
    basis = space._basis()
    total = even = None  # REML's score is measured against `even`, the sums with equal weights.
    remembered = []
    for number, chunk in enumerate(chunks):
        rows, values = _checked_chunk(body, chunk, number, keywords)
        used = np.asarray(rows.weights) > 0
        if not used.any():
            continue
        level = np.asarray(np.mean(values[used])) if total is None else total.level
        length = padded_length(len(values))
        sums = _sums_of(basis, rows.padded(length), pad_rows(values, length), level, options.mesh)
        total = sums if total is None else _plus(total, sums)
        if options.criterion.needs_logdet:
            if len(chunk) > 2:
                rows = rows._replace(weights=1.0 * used)
                sums = _sums_of(basis, rows.padded(length), np.zeros(length), level, options.mesh)
            even = sums if even is None else _plus(even, sums)
        room = ROWS_REMEMBERED - sum(len(kept) for _, kept in remembered)
        if room > 0:
            first = np.flatnonzero(used)[:room]
            remembered.append(
                (Sites(rows.sites.parameters, rows.sites.patch)[first], values[first])
            )
    if total is None:
        raise ValueError("the stream held no readings")
    free_trends = ignores_constants(options.penalty, options.boundary)
    observations, statistics = _summary(total, basis, free_trends)
    penalty_matrix = options.penalty_matrix(space)
    problem = Problem.of_observations(space, options, no_rows, observations, penalty_matrix)
    check_problem(problem, int(np.sum(total.count)))
    duplicates = _count_duplicates(
        problem, *jax.tree.map(lambda *parts: np.concatenate(parts), *remembered)
    )
    statistics = statistics._replace(count=statistics.count - duplicates)
    lam = inputs.checked_lam(lam)
    system = problem.system
    if options.criterion.needs_logdet:
        observations, _ = _summary(even, basis, free_trends)
        plain = Problem.of_observations(space, options, no_rows, observations, penalty_matrix)
        limit = _with_limit(dataclasses.replace(plain.system, log_range=system.log_range)).limit
        system = dataclasses.replace(system, limit=limit)
    solution = _solve(system, statistics, options.criterion, lam, problem.data.fault)
    return checked_fit(FittedModel.of(problem, Readings(np.zeros(0), None), solution))


def _checked_chunk(
    body: Body, chunk: Sequence[Any], number: int, keywords: Keywords
) -> tuple[Data, np.ndarray]:
    points, values, *rest = chunk
    if is_traced(body, chunk):
        raise TypeError("a stream cannot be traced: use fit under jit, vmap and grad")
    refuse("fit_stream", isinstance(points, Averages) and "Averages")
    try:
        keywords = {**keywords, "weights": rest[0] if rest else None}
        values, weights = inputs.values_and_weights(body, points, values, keywords)
        data = inputs.locate(body, points, weights, keywords)
    except ValueError as error:
        raise ValueError(f"chunk {number}: {error}") from None
    return data, np.asarray(values)


def _count_duplicates(problem: Problem, sites: Sites, values: np.ndarray) -> int:
    basis = problem.basis
    active = np.asarray(problem.observations.active)
    used = np.ones(len(values), bool)
    if not active.all():
        used = active[basis.part_of(basis.find(sites.parameters, sites.patch))]
    first = first_duplicates(basis, sites, np.zeros((len(values), 0)), used, values)
    return 0 if first is None else int(np.sum(first != np.arange(len(values))))
