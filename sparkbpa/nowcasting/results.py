"""The methods' estimates as the tables that users get, in the target's own units."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.releases import ALWAYS, NOW
from sparkbpa.model.separate import concatenated
from sparkbpa.nowcasting import accuracy
from sparkbpa.nowcasting.accuracy import HUB_COVERAGES
from sparkbpa.nowcasting.ensemble import PAST, Estimate
from sparkbpa.nowcasting.horizon import Horizon
from sparkbpa.nowcasting.known import Known
from sparkbpa.nowcasting.models import Cluster
from sparkbpa.nowcasting.pooling.rows import PoolRows
from sparkbpa.nowcasting.schedule import Schedule
from sparkbpa.nowcasting.units import Units, limit_warnings

HALF_COVERAGES = np.array(HUB_COVERAGES) / 2
LEVELS = np.round([*(0.5 - HALF_COVERAGES[::-1]), 0.5, *(0.5 + HALF_COVERAGES)], 3).tolist()
KEYS = ["target", "time", "method", "horizon"]
CONTRIBUTION_COLUMNS = ["target", "time", "horizon", "part", "cluster", "series_id", "value"]
LIMITS = "limits"  # the part of an estimate by which the target's limits moved it
POOLED = "pooled"  # and that by which the other targets did


@dataclass(frozen=True)
class Backtest:
    """All methods' estimates of one schedule. Arrays are (estimates,)."""

    target: str
    schedule: Schedule  # without its moments, which are large
    dates: list[int | None]  # of those moments
    last_values: np.ndarray  # the newest known one at each estimate, on the models' scale
    units: Units
    actual: np.ndarray  # in the units of each estimate's date
    estimates: Mapping[str, Sequence[Estimate]]  # by method
    ragged_step: int | None = None  # that it is made for, on the grid of the whole run
    pool_rows: PoolRows | None = None
    pulls: np.ndarray | None = None  # what pooling adds to the `stable` estimates

    @classmethod
    def of(
        cls,
        horizon: Horizon,
        target: str,
        schedule: Schedule,
        known: Sequence[Known],
        estimates: Mapping[str, Sequence[Estimate]],
    ) -> Backtest:
        dates = [moment.date for moment in schedule.moments]
        bases = horizon.calendar.bases[target].on(np.array([*(d or ALWAYS for d in dates), NOW]))
        units = Units.of(known, str(horizon.settings.transform), horizon.options.limits, bases[:-1])
        latest = horizon.published.targets[target].to_numpy()[schedule.steps]
        last_values = np.array([each.filled(target)[-1] for each in known], float)
        actual = latest * (bases[:-1] / bases[-1])
        return cls(
            target, replace(schedule, moments=()), dates, last_values, units, actual, estimates
        )

    def values(self, method: str) -> np.ndarray:
        """A method's estimates. Where a model gave none, the last value stands in."""
        values = np.array([estimate.value for estimate in self.estimates[method]], float)
        return np.where(np.isfinite(values), values, self.last_values)

    def final_values(self, method: str) -> np.ndarray:
        """The same within the limits, and after any pooling."""
        values = self.units.within_limits(self.values(method))
        if method != "stable" or self.pulls is None:
            return values
        return self.units.within_limits(values + self.pulls)


class Outputs(NamedTuple):
    """One target at one horizon."""

    tables: dict[str, pd.DataFrame]  # by their names in `Tables`
    warnings: list[str]


def tabulate(horizon: Horizon, backtests: Sequence[Backtest]) -> Outputs:
    """On a worker: the tables of one target's backtests."""
    options = horizon.options
    by_method = {}
    for method in backtests[0].estimates:
        frames = [_reported(horizon, backtest, method) for backtest in backtests]
        by_method[method] = concatenated(frames).sort_values("time", kind="stable")
    estimates = concatenated(list(by_method.values()))
    parts = [row for backtest in backtests for row in _contributions(horizon, backtest)]
    contributions = pd.DataFrame(parts, columns=CONTRIBUTION_COLUMNS)
    contributions = contributions.astype({"cluster": "Int64", "value": float})
    metrics = [_metrics(options, backtests[-1], by_method, method) for method in by_method]
    tables = {
        "nowcasts": estimates.drop(columns=LEVELS, errors="ignore"),
        "metrics": pd.DataFrame(metrics),
        "contributions": contributions.sort_values("time", kind="stable"),
    }
    if options.quantiles:
        tables["quantiles"] = _quantiles(estimates)
    values = horizon.data.targets[backtests[0].target].dropna()
    return Outputs(tables, list(limit_warnings(values, options.limits, by_method["stable"])))


def _reported(horizon: Horizon, backtest: Backtest, method: str) -> pd.DataFrame:
    """The estimates that a schedule reports, with their intervals and a column for any LEVELS."""
    schedule = backtest.schedule
    values = backtest.final_values(method)
    below, above = _reaches(horizon.options, backtest, method)
    offsets = np.c_[np.zeros(len(values)), -below[:, 0], above[:, 0]]
    estimate, lower, upper = backtest.units.around(values, offsets).T
    dates = pd.to_datetime(backtest.dates, unit="us")
    frame = pd.DataFrame(
        {
            "target": backtest.target,
            "time": horizon.data.times[schedule.steps],
            "method": method,
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
            "actual": backtest.actual,
            "horizon": horizon.options.ahead,
            "final": schedule.is_final,
            "as_of": dates.floor("s" if horizon.data.step.startswith("PT") else "D"),
        }
    )
    if horizon.options.quantiles:
        median = 0 * below[:, 0]  # is NaN, like the other quantiles, if there is no interval
        offsets = np.c_[-below[:, 1:][:, ::-1], median, above[:, 1:]]
        frame[LEVELS] = backtest.units.around(values, offsets)
    return frame[schedule.reported]


def _reaches(
    options: NowcastOptions, backtest: Backtest, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """How far intervals reach below and above their estimates.

    Each array is (estimates, levels): for --level, and then for any quantiles' coverages.
    """
    levels = [options.level]
    if options.quantiles:
        levels += HUB_COVERAGES
    values = backtest.final_values(method)
    scales = np.array([estimate.scale for estimate in backtest.estimates[method]], float)
    memory = accuracy.PLAIN_MEMORY
    upward = 1.0
    if options.model != "plain":
        scales *= accuracy.widening(values - backtest.last_values)
        memory = accuracy.MEMORY
        upward = accuracy.UPWARD_IN_LOGS if backtest.units.is_in_logs else 1.0
    errors = (backtest.schedule.outcomes - values) / np.where(scales > 0, scales, np.nan)
    errors = np.where(errors > 0, errors / upward, errors)
    widths = accuracy.half_widths(errors, backtest.schedule.known, levels, memory)
    below = widths * scales[:, None]
    return below, upward * below


def _contributions(horizon: Horizon, backtest: Backtest) -> Iterator[dict[str, Any]]:
    unlimited = backtest.values("stable")
    limited = backtest.units.within_limits(unlimited)
    pooled = backtest.final_values("stable")
    for number in np.flatnonzero(backtest.schedule.reported).tolist():
        parts = backtest.estimates["stable"][number].parts or {}
        if not np.isfinite(sum(parts.values())):
            parts = {PAST: unlimited[number]}
        if limited[number] != unlimited[number]:
            parts = parts | {LIMITS: limited[number] - unlimited[number]}
        if backtest.pulls is not None:
            parts = parts | {POOLED: pooled[number] - limited[number]}
        time = horizon.data.times[backtest.schedule.steps[number]]
        key = {"target": backtest.target, "time": time, "horizon": horizon.options.ahead}
        for label, value in parts.items():
            yield {**key, **_part_columns(label), "value": value}


def _metrics(
    options: NowcastOptions, last: Backtest, by_method: Mapping[str, pd.DataFrame], method: str
) -> dict[str, Any]:
    rows = by_method[method][by_method[method]["final"]]
    stable_rows = by_method["stable"][by_method["stable"]["final"]]
    estimates = last.estimates[method]
    metrics = {
        "target": last.target,
        "method": method,
        **accuracy.metrics(rows),
        "n_predictors": estimates[-1].n_predictors if estimates else 0,
        "horizon": options.ahead,
        **accuracy.error_ratio(_errors(stable_rows), _errors(rows), options.level),
    }
    if options.quantiles:
        metrics["wis"] = accuracy.weighted_interval_score(rows[LEVELS], rows["actual"].to_numpy())
    return metrics


def _errors(rows: pd.DataFrame) -> np.ndarray:
    return (rows["estimate"] - rows["actual"]).to_numpy()


def _quantiles(estimates: pd.DataFrame) -> pd.DataFrame:
    """One row for each estimate and level."""
    rows = estimates.melt(KEYS, LEVELS, "level", ignore_index=False).dropna(subset="value")
    return rows.sort_index(kind="stable").astype({"level": float})


def _part_columns(label: Hashable) -> dict[str, Any]:
    if isinstance(label, Cluster):
        return {"part": "cluster", "cluster": label.number, "series_id": label.leader}
    return {"part": label}
