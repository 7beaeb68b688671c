"""What each chart of a run shows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.model.records import RunRecord
from sparkbpa.model.series import lagged
from sparkbpa.model.steps import Step
from sparkbpa.report.answers import BASELINES, Answer
from sparkbpa.report.plots import STILL_POINTS, Axis, Chart, Line
from sparkbpa.stability.evidence import RANKS_SHARE, bound_or_infinity
from sparkbpa.stability.threshold import bound_of, rank_rule

COLOURS = ("blue", "orange", "green", "purple", "red")
SHOWN_AT_FIRST = 2  # of the series beside the target
DRAWN_PAIRS = 6
NAME_LENGTH = 80  # characters of a series' name in a legend


def main_chart(answer: Answer) -> Chart:
    return nowcast(answer) if answer.newest else series(answer)


def nowcast(answer: Answer) -> Chart:
    """The estimates with their intervals, against what was published and the best baseline."""
    estimates = answer.estimates()

    def line(name: str, values: pd.Series, style: str, shown: bool = True) -> Line:
        return Line(name, values.to_numpy(float), style, shown)

    lines = [line("Published", estimates["actual"].where(estimates["final"]), "ink")]
    provisional = estimates["actual"].mask(estimates["final"])
    if provisional.notna().any():
        lines.append(line("Published so far", provisional, "orange"))
    lines.append(line("Estimate", estimates["estimate"], "blue"))
    lines += [line(f"{answer.level} {end}", estimates[end], "band") for end in ("lower", "upper")]
    if answer.best_baselines:
        method = answer.best_baselines[0]["method"]
        baseline = answer.estimates(method).set_index("time")["estimate"].reindex(estimates["time"])
        lines.append(line(f"Baseline: {BASELINES[method]}", baseline, "green", shown=False))
    times = estimates["time"]
    if isinstance(times.dtype, pd.DatetimeTZDtype):  # The newest clock, so that no hour repeats.
        times = times.dt.tz_convert(None) + times.iloc[-1].utcoffset()
    return _over_time(times.to_numpy(), lines)


def series(answer: Answer) -> Chart:
    """The target and the leading series, or else the nearest miss, all standardised."""
    traces = answer.run.tables.traces
    standardised = {
        name: (values - np.nanmean(values)) / (np.nanstd(values) or 1)
        for name, values in zip(traces["series_id"], traces["values"], strict=True)
    }
    leading = answer.stable if len(answer.stable) else answer.ranking.head(1)
    leading = leading[leading["series_id"].isin(standardised)]
    lines = [Line(answer.target[:NAME_LENGTH], standardised[answer.target], "ink")]
    for colour, predictor in zip(COLOURS, leading.itertuples(), strict=False):
        name = predictor.series_id[:NAME_LENGTH]
        if predictor.lag:
            name += f" at lag {predictor.lag}"
        values = lagged(standardised[predictor.series_id], predictor.lag)
        if predictor.mean_coef < 0:
            name += ", upside down"
            values = -values
        lines.append(Line(name, values, colour, shown=len(lines) <= SHOWN_AT_FIRST))
    return _over_time(_times(answer.run.record, len(lines[0].values)), lines)


def tradeoff(answer: Answer) -> Chart:
    """At each threshold, the number selected and the bound on the false ones among them."""
    record = answer.run.record
    thresholds = np.linspace(0.3, 1, 36).round(2)
    if record.confirmation:
        bound = rank_rule(record).bound
        q: float = record.confirmation.q
        budget_share = RANKS_SHARE
    else:
        bound = bound_of(record, answer.target)
        q = record.targets[answer.target].q_effective
        budget_share = 1.0
    n_false = np.array([bound_or_infinity(bound, q, phi) for phi in thresholds]) / budget_share
    passes = answer.ranking["score"].to_numpy() >= thresholds[:, None] - 1e-9
    n_selected = passes.sum(axis=1).astype(float)
    # A bound far above the number selected would flatten the rest of the chart.
    n_false[n_false > 1.1 * max(n_selected.max(), 2)] = np.nan
    lines = [
        Line("Selected", n_selected, "blue"),
        Line("Expected false, at most", n_false, "orange"),
    ]
    return Chart(thresholds, lines, "Threshold")


def blocks(answer: Answer) -> dict[str, Any]:
    """For the first draws, each block's half, start and length, over the steps that were used."""
    fits = answer.run.tables.fits
    fits = fits[fits["pair"] < DRAWN_PAIRS]
    n_times = len(answer.run.tables.traces["values"].iloc[0])
    draws = []
    for _, pair in fits.groupby("pair"):
        draw = []
        for fit in pair.itertuples():
            draw += [(fit.half, start, length) for start, length in _spans(fit.rows, n_times)]
        draws.append(draw)
    empty_chart = _over_time(_times(answer.run.record, n_times), [])
    return {"draws": draws, "axis": empty_chart.across}


def _spans(rows: np.ndarray, n_times: int) -> list[tuple[float, float]]:
    """Start and length of each stretch of rows, in percent, ignoring gaps too small to see."""
    breaks = np.flatnonzero(np.diff(rows) > max(1, n_times // STILL_POINTS)) + 1
    spans = []
    for stretch in np.split(rows, breaks):
        start, stop = Axis(0, n_times).position([stretch[0], stretch[-1] + 1])
        spans.append((start, round(stop - start, 1)))
    return spans


def _times(record: RunRecord, count: int) -> np.ndarray:
    """The first steps of a run's grid, as integers or datetimes."""
    step = Step.parse(record.step)
    steps = np.arange(count)
    if isinstance(record.start, int):
        return step.shift(record.start, steps)
    start = np.datetime64(pd.Timestamp(record.start).tz_localize(None), "us").astype(int)
    return step.shift(int(start), steps).astype("M8[us]")


def _over_time(times: np.ndarray, lines: list[Line]) -> Chart:
    if times.dtype.kind != "M":
        return Chart(times.astype(int), lines, "Step")
    micros = times.astype("M8[us]").astype(int)
    has_fractions = (micros % 10**6).any()
    seconds = micros / 1e6 if has_fractions else micros // 10**6
    return Chart(seconds, lines, "Time")
