"""What each chart of a run shows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.model.grid import Step
from sparkbpa.model.records import RunRecord
from sparkbpa.model.series import lagged
from sparkbpa.report.answers import BASELINES, Answer
from sparkbpa.report.plots import STILL_POINTS, Axis, Chart, Line
from sparkbpa.stability.evidence import RANKS_SHARE, bound_or_infinity
from sparkbpa.stability.threshold import bound_of, rank_rule

COLOURS = ("blue", "orange", "green", "purple", "red")
SHOWN_AT_FIRST = 2  # of the series beside the target
DRAWN_PAIRS = 6


def main_chart(answer: Answer) -> Chart:
    return nowcast(answer) if answer.newest else series(answer)


def nowcast(answer: Answer) -> Chart:
    """The estimates with their intervals, against what was published and the best baseline."""
    own = answer.estimates()

    def line(name: str, values: pd.Series, style: str, shown: bool = True) -> Line:
        return Line(name, values.to_numpy(float), style, shown)

    lines = [line("Published", own["actual"].where(own["final"]), "ink")]
    if (early := own["actual"].mask(own["final"])).notna().any():
        lines.append(line("Published so far", early, "orange"))
    lines.append(line("Estimate", own["estimate"], "blue"))
    lines += [line(f"{answer.level} {end}", own[end], "band") for end in ("lower", "upper")]
    for method in (best["method"] for best in answer.best_baselines[:1]):
        rival = answer.estimates(method).set_index("time")["estimate"].reindex(own["time"])
        lines.append(line(f"Baseline: {BASELINES[method]}", rival, "green", shown=False))
    return _over_time(own["time"].to_numpy(), lines)


def series(answer: Answer) -> Chart:
    """The target and the leading series, or else the nearest miss, all standardised."""
    traces = answer.run.tables.traces
    traces = traces[traces["target"] == answer.target]
    values = {
        name: (own - np.nanmean(own)) / (np.nanstd(own) or 1)
        for name, own in zip(traces["series_id"], traces["values"], strict=True)
    }
    leading = answer.stable if len(answer.stable) else answer.ranking.head(1)
    lines = [Line(answer.target[:80], values[answer.target], "ink")]
    for colour, unit in zip(
        COLOURS, leading[leading["series_id"].isin(values)].itertuples(), strict=False
    ):
        name = unit.series_id[:80] + f" at lag {unit.lag}" * bool(unit.lag)
        own = lagged(values[unit.series_id], unit.lag)
        if unit.mean_coef < 0:
            name, own = f"{name}, upside down", -own
        lines.append(Line(name, own, colour, len(lines) <= SHOWN_AT_FIRST))
    return _over_time(_times(answer.run.record, len(lines[0].values)), lines)


def tradeoff(answer: Answer) -> Chart:
    """At each threshold, the number selected and the bound on the false ones among them."""
    record, target, phis = answer.run.record, answer.target, np.linspace(0.3, 1, 36).round(2)
    bound, q, share = bound_of(record, target), record.targets[target].q_effective, 1.0
    if record.confirmation:
        bound, q, share = rank_rule(record).bound, record.confirmation.q, RANKS_SHARE
    false = np.array([bound_or_infinity(bound, q, phi) for phi in phis]) / share
    stable = (answer.ranking["score"].to_numpy() >= phis[:, None] - 1e-9).sum(axis=1).astype(float)
    false[false > 1.1 * max(stable.max(), 2)] = np.nan
    lines = [Line("Selected", stable, "blue"), Line("Expected false, at most", false, "orange")]
    return Chart(phis, lines, "Threshold")


def blocks(answer: Answer) -> dict[str, Any]:
    """For the first draws, each block's half, start and length, over the steps that were used."""
    fits, traces = answer.run.tables.fits, answer.run.tables.traces
    fits = fits[(fits["target"] == answer.target) & (fits["pair"] < DRAWN_PAIRS)]
    n_times = len(traces["values"][traces["target"] == answer.target].iloc[0])
    chart = _over_time(_times(answer.run.record, n_times), [])

    def runs(rows: np.ndarray) -> list[tuple[float, float]]:
        breaks = np.flatnonzero(np.diff(rows) > max(1, n_times // STILL_POINTS)) + 1
        ends = (Axis(0, n_times).at([own[0], own[-1] + 1]) for own in np.split(rows, breaks))
        return [(first, round(stop - first, 1)) for first, stop in ends]

    draws = [
        [(fit.half, *run) for fit in pair.itertuples() for run in runs(fit.rows)]
        for _, pair in fits.groupby("pair")
    ]
    return {"draws": draws, "axis": chart.across}


def _times(record: RunRecord, count: int) -> np.ndarray:
    """The first steps of a run's grid, as integers or datetimes."""
    step, steps = Step.parse(record.step), np.arange(count)
    if isinstance(record.start, int):
        return step.shift(record.start, steps)
    start = np.datetime64(record.start, "us").astype(int)
    return step.shift(int(start), steps).astype("M8[us]")


def _over_time(times: np.ndarray, lines: list[Line]) -> Chart:
    if times.dtype.kind != "M":
        return Chart(times.astype(int), lines, "Step")
    micros = times.astype("M8[us]").astype(int)
    return Chart(micros / 1e6 if (micros % 10**6).any() else micros // 10**6, lines, "Time")
