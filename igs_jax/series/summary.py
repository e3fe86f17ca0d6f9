"""The summary and the warnings of a series."""

import jax
import numpy as np

from .._arrays import is_traced, listing
from .._errors import warn
from ..estimation.outliers import MAD_TO_STD
from ..model.status import Status, check_status
from ..posterior.notes import WARNED_OF, notes_of
from ..posterior.summary import SummaryRow, summary_rows
from ..series.table import LEAST_SPREAD, standardised_loo_residuals
from .fitted import FittedSeries

# In normal noise, the largest 1% of the squared leave-one-out residuals are 8% of their sum.
# Weather and turbulence give up to 25%.
FAULTY_SHARE = 0.4
FEWEST_RESIDUALS = 300
# A tap that a shock passes jumps by many times its usual change. Noise and weather reach about 4.
JUMP = 5.0
RUNS_COMPARED = (6, 9)  # So few runs lie far enough apart for a shock to pass a tap.
FEWEST_COMPARED = 5
OF_THE_MEAN_FIT = (
    *("Basis", "Penalty", "λ", "Status", "Resolution"),
    *("Smoothing length", "Sharpest", "Smoothest"),
)


def _stray_readings(series: FittedSeries) -> list[str]:
    axis, scaled, prior, solution = series.state
    squares = np.asarray(standardised_loo_residuals(scaled.grid, prior, solution).plain) ** 2
    if (count := np.isfinite(squares).sum()) < FEWEST_RESIDUALS:
        return []
    worst = np.argsort(-squares, axis=None)[: count // 100]
    if not squares.flat[worst].sum() > FAULTY_SHARE * max(np.nansum(squares), count):
        return []
    t = np.asarray(axis.t)[np.asarray(axis.order)]
    runs = dict.fromkeys(series.name_of(t[k]) for k in worst // squares.shape[1])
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


def _moving_feature(series: FittedSeries) -> list[str]:
    _, (_, grid, scaling), _, solution = jax.device_get(series.state)
    is_read = (grid.relative_weights > 0).any(axis=1)
    t, first = np.unique(grid.t[is_read], return_index=True)
    table = solution.filled[is_read][first][:, scaling.roots > 0]
    picks = [np.unique(np.linspace(0, len(t) - 1, n).round().astype(int)) for n in RUNS_COMPARED]
    if len(t) < FEWEST_COMPARED or max(_jump(t[k], table[k]) for k in picks) < JUMP:
        return []
    return [
        "A sharp feature, such as a shock, seems to move from run to run. The series takes the "
        "field to be separable in space and t, so it blurs that feature: runs tuned alone may be "
        "more accurate."
    ]


def report_on_series(series: FittedSeries) -> None:
    """Raise the error of a failed series, or give the warnings that it calls for."""
    check_status(series.mean.solution.status)
    if not is_traced(series):
        status = Status(int(series.mean.solution.status))
        for message in [status.advice] * (status in WARNED_OF) + _model_warnings(series):
            warn(message)


def _model_warnings(series: FittedSeries) -> list[str]:
    return _moving_feature(series) or _stray_readings(series)


def series_notes(series: FittedSeries) -> list[str]:
    return notes_of(series.mean) + _model_warnings(series)


def series_rows(series: FittedSeries, unit: str = "") -> list[SummaryRow]:
    """The rows of a series' summary. `unit` is the readings'."""
    axis, (_, grid, scaling), prior, _ = state = jax.device_get(series.state)
    low, high = (series.name_of(each) for each in state.measured_range())
    period = "" if axis.period is None else f", with the period {float(axis.period):g}"
    sizes = prior.variances.mean(axis=1)
    shares, lengths = sizes / sizes.sum(), prior.lengths * float(axis.unit)
    days = " days" * series.is_date
    parts = [f"{share:.0%} over {each:.3g}{days}" for share, each in zip(shares[1:], lengths)]

    def std(variance: float) -> str:
        return f"{float(scaling.spread * np.sqrt(variance)):.4g} {unit}".strip()

    steady, varying = prior.tap_error + prior.own[0], prior.own[1:].sum()
    rows = [
        (
            "Readings",
            f"{(grid.relative_weights > 0).sum():,} of {len(scaling.roots)} x {len(axis.t):,}",
        ),
        ("Runs", f"from {low} to {high}{period}"),
        ("Variation", f"{shares[0]:.0%} steady, {parts[0]}, {parts[1]}"),
        ("Taps' own errors", f"{std(steady)} steady, {std(varying)} varying"),
        ("σ", std(prior.noise)),
    ]
    if series.outliers is not None:
        rows.append(("Distrusted", f"{np.asarray(series.outliers).sum()} readings"))
    return rows + [row for row in summary_rows(series.mean) if row[0] in OF_THE_MEAN_FIT]
