"""A series in words."""

import jax
import numpy as np

from .._arrays import listing
from ..io.dates import date_text
from ..io.saved_series import Record
from ..model.status import Status
from ..posterior.fitted import FittedModel
from ..posterior.notes import DOUBTFUL, notes_of
from ..series.table import surprises
from .summary import SummaryRow, summary_rows

# In normal noise, the largest 1% of the squared surprises are 8% of their sum. Weather and
# turbulence give about 25%.
ABRUPT_SHARE = 0.4
FEWEST_SURPRISES = 300
OF_THE_MEAN_FIT = ("Basis", "Penalty", "λ", "Status", "Smoothing length", "Sharpest", "Smoothest")


def name_of(record: Record, t: float) -> str:
    return date_text(t) if record.is_date else f"{t:g}"


def _abrupt_changes(record: Record) -> list[str]:
    axis, posed, prior, solved = record.state
    squares = np.asarray(axis.by_run(surprises(posed.grid, prior, solved).plain)) ** 2
    if (count := np.isfinite(squares).sum()) < FEWEST_SURPRISES:
        return []
    worst = np.argsort(-squares, axis=None)[: count // 100]
    if not squares.flat[worst].sum() > ABRUPT_SHARE * max(np.nansum(squares), count / 10):
        return []
    runs = dict.fromkeys(name_of(record, axis.t[k]) for k in worst % squares.shape[1])
    return [
        "A few readings change far more abruptly from run to run than the rest, most of all at "
        f"{listing(runs, 4)}. If they are faults, fit robustly. If they are a feature that moves, "
        "such as a shock, the series smears it and its errors there are too small: tune each run "
        "alone."
    ]


def series_warnings(record: Record) -> list[str]:
    status = Status(int(record.mean.solution.status))
    return [status.advice] * (status in DOUBTFUL) + _abrupt_changes(record)


def series_notes(record: Record) -> list[str]:
    return notes_of(FittedModel(record.mean)) + _abrupt_changes(record)


def series_rows(record: Record, unit: str = "") -> list[SummaryRow]:
    """`unit` is the readings'."""
    axis, (_, grid, scaling), prior, _ = state = jax.device_get(record.state)
    low, high = (name_of(record, each) for each in state.measured_range())
    period = "" if axis.period is None else f", with the period {float(axis.period):g}"
    sizes = np.append(prior.sizes * prior.varying.mean(), prior.steady.mean())
    shares, lengths = sizes / sizes.sum(), prior.lengths * float(axis.unit)
    days = " days" * record.is_date
    parts = [f"{share:.0%} over {each:.3g}{days}" for share, each in zip(shares, lengths)]

    def std(variance: float) -> str:
        return f"{float(scaling.spread * np.sqrt(variance)):.4g} {unit}".strip()

    steady, varying = prior.tap_error + prior.own[0], prior.own[1] * prior.sizes.sum()
    rows = [
        ("Readings", f"{(grid.trust > 0).sum():,} of {len(scaling.roots)} x {len(axis.t):,}"),
        ("Runs", f"from {low} to {high}{period}"),
        ("Variation", f"{shares[2]:.0%} steady, {parts[0]}, {parts[1]}"),
        ("Taps' own errors", f"{std(steady)} steady, {std(varying)} varying"),
        ("σ", std(prior.noise)),
    ]
    if record.outliers is not None:
        rows.append(("Distrusted", f"{np.asarray(record.outliers).sum()} readings"))
    return rows + [
        row for row in summary_rows(FittedModel(record.mean)) if row[0] in OF_THE_MEAN_FIT
    ]
