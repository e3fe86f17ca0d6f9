"""Choose a solver, and refuse a problem that would not fit in memory."""

import os
from pathlib import Path
from typing import NamedTuple

import jax

from ..solvers.ordering import Band, narrowest_band
from ..spaces.layout import Layout

SOLVERS = ("auto", "direct", "spectral", "cholesky", "banded")
DENSE_LIMIT = 3000  # functions


class Plan(NamedTuple):
    kind: str  # "spectral", "thin" (spectral, on the points' side), "cholesky" or "banded"
    band: Band | None
    reach: float


def _band(layout: Layout) -> Band:
    # Layouts that compare equal may still differ in how their joins are cut, so each keeps its own.
    if layout.band is None:
        layout.band = narrowest_band(layout.couplings, layout.orderings(), layout.dim)
    return layout.band


def available_bytes() -> float:
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", float("inf"))]
    if limits[0] == float("inf") and hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        container = Path("/sys/fs/cgroup/memory.max")
        if container.exists() and (text := container.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def plan_for(layout: Layout, solver: str, rows: int | None, needs_rows: bool = False) -> Plan:
    """`rows` is the number of points, or None if they are not at hand."""
    if solver not in SOLVERS:
        raise ValueError(f"solver is {solver!r}, but must be one of {', '.join(SOLVERS)}")
    dim, band = layout.dim, None
    few = rows is not None and rows <= 0.6 * dim
    if solver in ("auto", "direct"):
        thin = solver == "auto" and few and rows is not None and rows <= DENSE_LIMIT
        dense = dim <= DENSE_LIMIT * (1.5 if thin else 1) or _band(layout).count < 8
        solver = "banded" if not dense else "spectral" if solver == "auto" else "cholesky"
    if solver == "banded":
        band = _band(layout)
    local = layout.functions.shape[1]
    needed = 8 * (14 * band.count * band.size**2 if band else 9 * dim**2) + 48 * len(layout.functions) * local**2
    advice = "Lower size or degree, or take fewer faces" + ("." if band else ", or use solver='banded'.")
    if needs_rows and 40 * (rows or 0) * max(dim, (rows or 0) / 10) > needed:
        needed, advice = 40 * (rows or 0) * max(dim, (rows or 0) / 10), "Use GCV or REML, or fewer points."
    if needed > available_bytes():
        raise MemoryError(
            f"a fit with {dim:,} functions needs about {needed / 2**30:,.0f} GB of memory, "
            f"but there are {available_bytes() / 2**30:,.0f}. {advice}"
        )
    return Plan("thin" if solver == "spectral" and few else solver, band, layout.reach)
