"""Which solver a model uses, and whether it would fit in memory."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Int

from .._backend import backend
from ..runtime.memory import LITTLE_MEMORY, available_bytes
from .ordering import Band

SOLVERS = ("auto", "direct", "spectral", "cholesky", "banded")
FEW_POINTS = 0.6  # of the functions: below this, the eigenproblem is smaller on the points' side
# With this many blocks a band beats a spectrum for one λ search, and dense Cholesky factors for the
# many matrices that tuning tries.
BLOCKS_FOR_A_SEARCH = 8
BLOCKS_FOR_TUNING = 3
# Assembly tabulates the basis functions and their derivatives in chunks of so many numbers.
ENTRIES_AT_ONCE = 786_432
LONGEST_JET = 10  # a value with its first and second derivatives, in a solid
SPARE = 0.75  # of the memory, for a basis that the user did not ask for


class Method(enum.Enum):
    SPECTRAL = enum.auto()
    THIN_SPECTRAL = enum.auto()  # on the points' side
    CHOLESKY = enum.auto()
    BANDED = enum.auto()


class Sparsity(NamedTuple):
    """What a plan needs to know of a basis."""

    dim: int
    functions: Int[np.ndarray, "elements k"]
    reach: float
    band: Callable[[], Band]  # Finding it takes time, and small problems do without.


class Plan(eqx.Module):
    """The solver that a model uses, with what it needs to know before any tracing."""

    method: Method = eqx.field(static=True)
    band: Band | None  # for the banded solver
    reach: float = eqx.field(static=True)  # the roughest function's energy over the smoothest's


def _method(basis: Sparsity, solver: str, rows: int) -> Method:
    few = 0 < rows <= FEW_POINTS * basis.dim
    if solver in ("auto", "direct"):
        thin = solver == "auto" and few and rows <= backend().dense_search
        small = basis.dim <= backend().dense_search * (1.5 if thin else 1)
        if not small and basis.band().count >= BLOCKS_FOR_A_SEARCH:
            return Method.BANDED
    if solver in ("auto", "spectral"):
        return Method.THIN_SPECTRAL if few else Method.SPECTRAL
    return Method.BANDED if solver == "banded" else Method.CHOLESKY


def bytes_of_fit(basis: Sparsity, band: Band | None) -> int:
    """The memory that a fit needs. The factors are measured peaks, in arrays."""
    elements, local = basis.functions.shape
    matrices = 9 * basis.dim**2 if band is None else 14 * band.count * band.size**2
    chunk = min(ENTRIES_AT_ONCE * backend().chunk_factor, LONGEST_JET * elements * local**2)
    return 8 * (max(matrices, 4 * chunk) + 6 * elements * local**2)


def _check_memory(basis: Sparsity, band: Band | None, dense_rows: int) -> None:
    """Refuse a fit that would not fit in memory."""
    needed = bytes_of_fit(basis, band)
    advice = "Lower size or degree, or take fewer faces"
    advice += ", or use solver='banded'." if band is None else "."
    for_rows = 8 * 5 * dense_rows * max(basis.dim, dense_rows / 10)
    if for_rows > needed:
        needed = for_rows
        advice = "Use GCV or REML, or fewer points."
    available = available_bytes() if needed > LITTLE_MEMORY else np.inf
    if needed > available:
        raise MemoryError(
            f"a fit with {basis.dim:,} functions needs about {needed / 2**30:,.0f} GB of memory, "
            f"but there are {available / 2**30:,.0f}. {advice}"
        )


def can_tune(basis: Sparsity, copies: int = 1) -> bool:
    """Whether so many steps of tuning fit in memory. Its factors, too, are measured peaks."""
    elements, local = basis.functions.shape
    band = basis.band()
    needed = 8 * (26 * band.count * band.size**2 + 57 * elements * local**2)
    return copies * needed < SPARE * available_bytes()


def plan_for(basis: Sparsity, solver: str, rows: int, needs_rows: bool = False) -> Plan:
    """Choose the solver. `rows` counts the points that are at hand, which for a stream is none."""
    if solver not in SOLVERS:
        raise ValueError(f"solver is {solver!r}, but must be one of {', '.join(SOLVERS)}")
    method = _method(basis, solver, rows)
    band = basis.band() if method == Method.BANDED else None
    _check_memory(basis, band, rows if needs_rows else 0)
    return Plan(method, band, basis.reach)


def direct_solver(basis: Sparsity, solver: str) -> str:
    """The solver to use where every λ meets a new matrix, so that no spectrum pays."""
    if solver in ("cholesky", "banded"):
        return solver
    has_band = basis.dim > backend().dense_tuning and basis.band().count >= BLOCKS_FOR_TUNING
    return "banded" if has_band else "cholesky"


def plan_for_modes(basis: Sparsity, rows: int) -> Plan:
    """The plan for single precision, which keeps every mode's value at every row."""
    needed = 8 * 3 * rows * min(rows, basis.dim)
    if needed > LITTLE_MEMORY and needed > available_bytes():
        raise MemoryError(
            f"in single precision, {rows:,} readings and {basis.dim:,} functions need about "
            f"{needed / 2**30:,.0f} GB of memory. Fit them with 64-bit floats, which need far less."
        )
    return plan_for(basis, "spectral", 0)
