"""The methods' estimates as the tables that users get, in the target's own units."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.model.dataset import Dataset
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.releases import ALWAYS, NOW
from sparkbpa.model.tables import Tables
from sparkbpa.nowcasting import accuracy
from sparkbpa.nowcasting.accuracy import HUB_COVERAGES
from sparkbpa.nowcasting.ensemble import PAST, Estimate
from sparkbpa.nowcasting.horizon import Horizon
from sparkbpa.nowcasting.known import Known
from sparkbpa.nowcasting.models import Cluster
from sparkbpa.nowcasting.schedule import Schedule
from sparkbpa.nowcasting.units import Units

HALF_COVERAGES = np.array(HUB_COVERAGES) / 2
LEVELS = np.round([*(0.5 - HALF_COVERAGES[::-1]), 0.5, *(0.5 + HALF_COVERAGES)], 3).tolist()
KEYS = ["target", "time", "method", "horizon"]
CONTRIBUTION_COLUMNS = ["target", "time", "horizon", "part", "cluster", "series_id", "value"]
LIMITS = "limits"  # the part of an estimate by which the target's limits moved it


@dataclass(frozen=True)
class Backtest:
    """What all methods' estimates of one schedule share. Arrays are (estimates,)."""

    target: str
    schedule: Schedule
    last_values: np.ndarray  # the newest known one at each estimate, on the models' scale
    units: Units
    actual: np.ndarray  # in the units of each estimate's date

    @classmethod
    def of(
        cls, horizon: Horizon, target: str, schedule: Schedule, known: Sequence[Known]
    ) -> Backtest:
        dates = [moment.date or ALWAYS for moment in schedule.moments]
        bases = horizon.calendar.bases[target].on(np.array([*dates, NOW]))
        units = Units.of(known, str(horizon.settings.transform), horizon.options.limits, bases[:-1])
        latest = horizon.published.targets[target].to_numpy()[schedule.steps]
        last_values = np.array([each.filled(target)[-1] for each in known], float)
        return cls(target, schedule, last_values, units, actual=latest * (bases[:-1] / bases[-1]))


@dataclass
class Results:
    """Collects the estimates of one horizon."""

    data: Dataset
    options: NowcastOptions
    # Both of these are by target and method. The frames have a column for each of LEVELS too.
    frames: dict[tuple[str, str], list[pd.DataFrame]] = field(default_factory=dict)
    n_predictors: dict[tuple[str, str], int] = field(default_factory=dict)
    contributions: list[dict[str, Any]] = field(default_factory=list)

    def add(self, method: str, backtest: Backtest, estimates: Sequence[Estimate]) -> None:
        """Keep the estimates that a schedule reports, with their intervals."""
        target = backtest.target
        schedule = backtest.schedule
        self.n_predictors[target, method] = estimates[-1].n_predictors if estimates else 0
        unlimited = self._values(backtest, estimates)
        values = backtest.units.within_limits(unlimited)
        below, above = self._reaches(values, backtest, estimates)
        offsets = np.c_[np.zeros(len(values)), -below[:, 0], above[:, 0]]
        estimate, lower, upper = backtest.units.around(values, offsets).T
        dates = pd.to_datetime([moment.date for moment in schedule.moments], unit="us")
        frame = pd.DataFrame(
            {
                "target": target,
                "time": self.data.times[schedule.steps],
                "method": method,
                "estimate": estimate,
                "lower": lower,
                "upper": upper,
                "actual": backtest.actual,
                "horizon": self.options.ahead,
                "final": schedule.is_final,
                "as_of": dates.floor("s" if self.data.step.startswith("PT") else "D"),
            }
        )
        if self.options.quantiles:
            median = 0 * below[:, 0]  # is NaN, like the other quantiles, if there is no interval
            offsets = np.c_[-below[:, 1:][:, ::-1], median, above[:, 1:]]
            frame[LEVELS] = backtest.units.around(values, offsets)
        self.frames.setdefault((target, method), []).append(frame[schedule.reported])
        if method == "stable":
            self._add_contributions(backtest, estimates, unlimited, values)

    def of(self, target: str, method: str) -> pd.DataFrame:
        """One method's reported estimates of one target."""
        frames = self.frames[target, method]
        return _joined(frames).sort_values("time", kind="stable")

    def added_to(self, tables: Tables) -> Tables:
        """A selection's tables, with those of the estimates."""
        estimates = _joined([self.of(*key) for key in self.frames]).reset_index(drop=True)
        metrics = [self._metrics(estimates, target, method) for target, method in self.n_predictors]
        contributions = pd.DataFrame(self.contributions, columns=CONTRIBUTION_COLUMNS)
        contributions = contributions.astype({"cluster": "Int64", "value": float})
        return replace(
            tables,
            nowcasts=estimates.drop(columns=LEVELS, errors="ignore"),
            metrics=pd.DataFrame(metrics),
            quantiles=_quantiles(estimates) if self.options.quantiles else None,
            contributions=contributions.sort_values(["target", "time"], kind="stable"),
        )

    def _values(self, backtest: Backtest, estimates: Sequence[Estimate]) -> np.ndarray:
        """The estimates, (estimates,). Where a model gave none, the last value stands in."""
        values = np.array([estimate.value for estimate in estimates], float)
        return np.where(np.isfinite(values), values, backtest.last_values)

    def _reaches(
        self, values: np.ndarray, backtest: Backtest, estimates: Sequence[Estimate]
    ) -> tuple[np.ndarray, np.ndarray]:
        """How far intervals reach below and above their estimates.

        Each array is (estimates, levels): for --level, and then for any quantiles' coverages.
        """
        levels = [self.options.level]
        if self.options.quantiles:
            levels += HUB_COVERAGES
        scales = np.array([estimate.scale for estimate in estimates], float)
        memory = accuracy.PLAIN_MEMORY
        upward = 1.0
        if self.options.model != "plain":
            scales *= accuracy.widening(values - backtest.last_values)
            memory = accuracy.MEMORY
            upward = accuracy.UPWARD_IN_LOGS if backtest.units.is_in_logs else 1.0
        errors = (backtest.schedule.outcomes - values) / np.where(scales > 0, scales, np.nan)
        errors = np.where(errors > 0, errors / upward, errors)
        widths = accuracy.half_widths(errors, backtest.schedule.known, levels, memory)
        below = widths * scales[:, None]
        return below, upward * below

    def _add_contributions(
        self,
        backtest: Backtest,
        estimates: Sequence[Estimate],
        unlimited: np.ndarray,
        values: np.ndarray,
    ) -> None:
        for number in np.flatnonzero(backtest.schedule.reported).tolist():
            parts = estimates[number].parts or {}
            if not np.isfinite(sum(parts.values())):
                parts = {PAST: unlimited[number]}
            if values[number] != unlimited[number]:
                parts = parts | {LIMITS: values[number] - unlimited[number]}
            time = self.data.times[backtest.schedule.steps[number]]
            key = {"target": backtest.target, "time": time, "horizon": self.options.ahead}
            for label, value in parts.items():
                self.contributions.append({**key, **_part_columns(label), "value": value})

    def _metrics(self, estimates: pd.DataFrame, target: str, method: str) -> dict[str, Any]:
        tested = estimates[(estimates["target"] == target) & estimates["final"]]
        rows = tested[tested["method"] == method]
        stable_rows = tested[tested["method"] == "stable"]
        metrics = {
            "target": target,
            "method": method,
            **accuracy.metrics(rows),
            "n_predictors": self.n_predictors[target, method],
            "horizon": self.options.ahead,
            **accuracy.error_ratio(_errors(stable_rows), _errors(rows), self.options.level),
        }
        if self.options.quantiles:
            actual = rows["actual"].to_numpy()
            metrics["wis"] = accuracy.weighted_interval_score(rows[LEVELS], actual)
        return metrics


def _joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """An empty frame would change the columns' types, so it is used only if all are."""
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1])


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
