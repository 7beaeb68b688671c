"""The methods' estimates as the tables that users get, in the target's own units."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.model.dataset import Dataset
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.tables import Tables
from sparkbpa.nowcasting import accuracy
from sparkbpa.nowcasting.accuracy import HUB_COVERAGES
from sparkbpa.nowcasting.baselines import last_values
from sparkbpa.nowcasting.ensemble import PAST, Replay
from sparkbpa.nowcasting.models import Cluster
from sparkbpa.nowcasting.schedule import Schedule

HALF_COVERAGES = np.array(HUB_COVERAGES) / 2
LEVELS = np.round([*(0.5 - HALF_COVERAGES[::-1]), 0.5, *(0.5 + HALF_COVERAGES)], 3).tolist()
KEYS = ["target", "time", "method", "horizon"]
CONTRIBUTION_COLUMNS = ["target", "time", "horizon", "part", "cluster", "series_id", "value"]

Inverse = Callable[[np.ndarray], np.ndarray]  # from the models' scale to the target's own units


@dataclass
class Results:
    """Collects the estimates of one horizon."""

    data: Dataset
    options: NowcastOptions
    frames: list[pd.DataFrame] = field(default_factory=list)  # with a column for each of LEVELS too
    contributions: list[dict[str, Any]] = field(default_factory=list)
    n_predictors: dict[tuple[str, str], int] = field(default_factory=dict)  # by target and method

    def add(
        self, target: str, method: str, schedule: Schedule, replay: Replay, inverse: Inverse
    ) -> None:
        """Keep the estimates that a schedule reports, with their intervals."""
        self.n_predictors[target, method] = replay.n_predictors
        values = self._values(target, schedule, replay)
        widths = self._half_widths(values, schedule, replay)
        dates = pd.to_datetime([moment.date for moment in schedule.moments], unit="us")
        frame = pd.DataFrame(
            {
                "target": target,
                "time": self.data.times[schedule.steps],
                "method": method,
                "estimate": inverse(values),
                "lower": inverse(values - widths[:, 0]),
                "upper": inverse(values + widths[:, 0]),
                "actual": self.data.targets[target].to_numpy()[schedule.steps],
                "horizon": self.options.ahead,
                "final": schedule.is_final,
                "as_of": dates.floor("s" if self.data.step.startswith("PT") else "D"),
            }
        )
        if self.options.quantiles:
            above = widths[:, 1:]
            median = 0 * widths[:, 0]  # is NaN, like the other quantiles, if there is no interval
            frame[LEVELS] = inverse(values[:, None] + np.c_[-above[:, ::-1], median, above])
        self.frames.append(frame[schedule.reported])
        if method == "stable":
            self._add_contributions(target, schedule, replay, values)

    def added_to(self, tables: Tables) -> Tables:
        """A selection's tables, with those of the estimates."""
        estimates = self._sorted_estimates()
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

    def _values(self, target: str, schedule: Schedule, replay: Replay) -> np.ndarray:
        """The estimates, (estimates,). Where a model gave none, the last value stands in."""
        values = np.array([estimate.value for estimate in replay.estimates], float)
        if np.isfinite(values).all():
            return values
        stand_ins = last_values(schedule, target, self.options.first_lag)
        return np.where(np.isfinite(values), values, [estimate.value for estimate in stand_ins])

    def _half_widths(self, values: np.ndarray, schedule: Schedule, replay: Replay) -> np.ndarray:
        """(estimates, levels): for --level, and then for any quantiles' coverages."""
        levels = [self.options.level]
        if self.options.quantiles:
            levels += HUB_COVERAGES
        scales = np.array([estimate.scale for estimate in replay.estimates], float)
        errors = (values - schedule.outcomes) / np.where(scales > 0, scales, np.nan)
        return accuracy.half_widths(errors, schedule.known, levels) * scales[:, None]

    def _add_contributions(
        self, target: str, schedule: Schedule, replay: Replay, values: np.ndarray
    ) -> None:
        for number in np.flatnonzero(schedule.reported).tolist():
            parts = replay.estimates[number].parts or {}
            if not np.isfinite(sum(parts.values())):
                parts = {PAST: values[number]}
            time = self.data.times[schedule.steps[number]]
            key = {"target": target, "time": time, "horizon": self.options.ahead}
            for label, value in parts.items():
                self.contributions.append({**key, **_part_columns(label), "value": value})

    def _sorted_estimates(self) -> pd.DataFrame:
        """All rows, by target and method in the order in which they came, and then by time."""
        frames = [frame for frame in self.frames if len(frame)]
        table = pd.concat(frames if frames else self.frames[:1])
        order = {key: rank for rank, key in enumerate(self.n_predictors)}
        ranks = [order[key] for key in zip(table["target"], table["method"], strict=True)]
        return table.iloc[np.lexsort((table["time"], ranks))].reset_index(drop=True)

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
