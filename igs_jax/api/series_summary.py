"""A series in words."""

from typing import Any

import jax
import numpy as np

from .._arrays import listing
from ..io.dates import date_text
from ..io.saved_series import Record
from ..model.status import Status
from ..posterior.fitted import FittedModel
from ..posterior.notes import DOUBTFUL, notes_of
from ..posterior.outliers import MAD_TO_STD
from ..series.table import LEAST_SPREAD, surprises
from .summary import SummaryRow, summary_rows

# In normal noise, the largest 1% of the squared surprises are 8% of their sum. Weather and
# turbulence give up to 25%.
FAULTY_SHARE = 0.4
FEWEST_SURPRISES = 300
# A tap that a shock passes jumps by many times its usual change. Noise and weather reach about 4.
JUMP = 5.0
RUNS_COMPARED = (6, 9)  # They lie so far apart that a moving feature passes taps between them.
FEWEST_COMPARED = 5
OF_THE_MEAN_FIT = ("Basis", "Penalty", "λ", "Status", "Smoothing length", "Sharpest", "Smoothest")


def name_of(record: Record, t: Any) -> str:
    return date_text(t) if record.is_date else f"{t:g}"


def _stray_readings(record: Record) -> list[str]:
    axis, posed, prior, solved = record.state
    squares = np.asarray(surprises(posed.grid, prior, solved).plain) ** 2
    if (count := np.isfinite(squares).sum()) < FEWEST_SURPRISES:
        return []
    worst = np.argsort(-squares, axis=None)[: count // 100]
    if not squares.flat[worst].sum() > FAULTY_SHARE * max(np.nansum(squares), count):
        return []
    t = np.asarray(axis.t)[np.asarray(axis.order)]
    runs = dict.fromkeys(name_of(record, t[k]) for k in worst // squares.shape[1])
    return [
        "A few readings lie far from what all the others predict, most of all at "
        f"{listing(runs, 4)}. If they are faults, fit robustly. If they are a sharp feature that "
        "moves, tune each run alone."
    ]


def _jump(t: np.ndarray, table: np.ndarray) -> float:
    """How far the most abrupt taps stray from their usual rate of change, between typical runs."""
    rates = np.diff(table, axis=0) / np.diff(t)[:, None]
    rates -= np.median(rates, axis=1, keepdims=True)
    strays = np.abs(rates - np.median(rates, axis=0))
    usual = MAD_TO_STD * np.maximum(np.median(strays, axis=0), np.median(strays)) + LEAST_SPREAD
    return float(np.median(np.sort(strays / usual)[:, -max(2, table.shape[1] // 100)]))


def _moving_feature(record: Record) -> list[str]:
    _, (_, grid, scaling), _, solved = jax.device_get(record.state)
    is_read = (grid.trust > 0).any(axis=1)
    t, first = np.unique(grid.t[is_read], return_index=True)
    table = solved.filled[is_read][first][:, scaling.roots > 0]
    picks = [np.unique(np.linspace(0, len(t) - 1, n).round().astype(int)) for n in RUNS_COMPARED]
    if len(t) < FEWEST_COMPARED or max(_jump(t[k], table[k]) for k in picks) < JUMP:
        return []
    return [
        "A sharp feature, such as a shock, seems to move from run to run. The series takes the "
        "field to be separable in space and t, so it blurs that feature: runs tuned alone may be "
        "more accurate."
    ]


def series_warnings(record: Record) -> list[str]:
    status = Status(int(record.mean.solution.status))
    return [status.advice] * (status in DOUBTFUL) + _doubts(record)


def _doubts(record: Record) -> list[str]:
    return _moving_feature(record) or _stray_readings(record)


def series_notes(record: Record) -> list[str]:
    return notes_of(FittedModel(record.mean)) + _doubts(record)


def series_rows(record: Record, unit: str = "") -> list[SummaryRow]:
    """`unit` is the readings'."""
    axis, (_, grid, scaling), prior, _ = state = jax.device_get(record.state)
    low, high = (name_of(record, each) for each in state.measured_range())
    period = "" if axis.period is None else f", with the period {float(axis.period):g}"
    sizes = prior.variances.mean(axis=1)
    shares, lengths = sizes / sizes.sum(), prior.lengths * float(axis.unit)
    days = " days" * record.is_date
    parts = [f"{share:.0%} over {each:.3g}{days}" for share, each in zip(shares[1:], lengths)]

    def std(variance: float) -> str:
        return f"{float(scaling.spread * np.sqrt(variance)):.4g} {unit}".strip()

    steady, varying = prior.tap_error + prior.own[0], prior.own[1:].sum()
    rows = [
        ("Readings", f"{(grid.trust > 0).sum():,} of {len(scaling.roots)} x {len(axis.t):,}"),
        ("Runs", f"from {low} to {high}{period}"),
        ("Variation", f"{shares[0]:.0%} steady, {parts[0]}, {parts[1]}"),
        ("Taps' own errors", f"{std(steady)} steady, {std(varying)} varying"),
        ("σ", std(prior.noise)),
    ]
    if record.outliers is not None:
        rows.append(("Distrusted", f"{np.asarray(record.outliers).sum()} readings"))
    return rows + [
        row for row in summary_rows(FittedModel(record.mean)) if row[0] in OF_THE_MEAN_FIT
    ]
