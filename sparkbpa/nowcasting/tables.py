"""A method's estimates as the tables that users get, in the target's own units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.model.dataset import Dataset
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.nowcasting import accuracy
from sparkbpa.nowcasting.accuracy import HUB_COVERAGES
from sparkbpa.nowcasting.ensemble import PAST, Estimate
from sparkbpa.nowcasting.models import Cluster, last_values
from sparkbpa.nowcasting.schedule import Schedule

HALVES = np.array(HUB_COVERAGES) / 2
LEVELS = np.round([*(0.5 - HALVES[::-1]), 0.5, *(0.5 + HALVES)], 3).tolist()
KEYS = ["target", "time", "method", "horizon"]


@dataclass
class Tables:
    """Collects the estimates of one horizon."""

    data: Dataset
    options: NowcastOptions
    rows: list[pd.DataFrame] = field(default_factory=list)  # with a column for each of LEVELS too
    parts: list[dict[str, Any]] = field(default_factory=list)
    sizes: dict[tuple[str, str], int] = field(default_factory=dict)

    def add(
        self,
        target: str,
        method: str,
        schedule: Schedule,
        estimates: Sequence[Estimate],
        inverse: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        """Keep the reported estimates. Where a model gave none, the last value stands in."""
        options, steps = self.options, schedule.steps
        values, scales = np.array([estimate[:2] for estimate in estimates], float).reshape(-1, 2).T
        failed = ~np.isfinite(values)
        if failed.any():
            values[failed] = np.array(last_values(schedule, target, options.first_lag))[
                failed, 0
            ].astype(float)
        errors = (values - schedule.outcomes) / np.where(scales > 0, scales, np.nan)
        levels = [options.level, *HUB_COVERAGES * options.quantiles]
        widths = accuracy.half_widths(errors, schedule.known, levels) * scales[:, None]
        columns = {
            "target": target,
            "time": self.data.times[steps],
            "method": method,
            "estimate": inverse(values),
            "lower": inverse(values - widths[:, 0]),
            "upper": inverse(values + widths[:, 0]),
            "actual": self.data.targets[target].to_numpy()[steps],
            "horizon": options.ahead,
            "final": schedule.is_final,
            "as_of": pd.to_datetime([m.date for m in schedule.moments], unit="us").floor(
                "s" if self.data.step.startswith("PT") else "D"
            ),
        }
        table = pd.DataFrame(columns)
        if options.quantiles:
            offsets = np.c_[-widths[:, :0:-1], 0 * widths[:, 0], widths[:, 1:]]
            table[LEVELS] = inverse(values[:, None] + offsets)
        self.rows.append(table[schedule.reported])
        for at in np.flatnonzero(schedule.reported).tolist() if method == "stable" else ():
            parts = estimates[at].parts or {}
            parts = parts if np.isfinite(sum(parts.values())) else {PAST: values[at]}
            key = {"target": target, "time": self.data.times[steps[at]], "horizon": options.ahead}
            self.parts += [key | _part(label) | {"value": value} for label, value in parts.items()]

    def finished(self) -> dict[str, pd.DataFrame | None]:
        """The tables of a Result."""
        table = pd.concat([rows for rows in self.rows if len(rows)] or self.rows[:1])
        order = {key: k for k, key in enumerate(self.sizes)}
        ranks = [order[key] for key in zip(table["target"], table["method"], strict=True)]
        table = table.iloc[np.lexsort((table["time"], ranks))].reset_index(drop=True)
        quantiles = None
        if self.options.quantiles:
            quantiles = table.melt(KEYS, LEVELS, "level", ignore_index=False).dropna(subset="value")
            quantiles = quantiles.sort_index(kind="stable").astype({"level": float})
        names = ["target", "time", "horizon", "part", "cluster", "series_id", "value"]
        parts = pd.DataFrame(self.parts, columns=names).astype({"cluster": "Int64", "value": float})
        return {
            "nowcasts": table.drop(columns=LEVELS, errors="ignore"),
            "metrics": pd.DataFrame([self._metrics(table, *key) for key in self.sizes]),
            "quantiles": quantiles,
            "contributions": parts.sort_values(["target", "time"], kind="stable"),
        }

    def _metrics(self, table: pd.DataFrame, target: str, method: str) -> dict[str, Any]:
        tested = table[(table["target"] == target) & table["final"]]
        own, stable = (tested[tested["method"] == name] for name in (method, "stable"))
        row = {"target": target, "method": method, **accuracy.metrics(own)}
        row |= {"n_predictors": self.sizes[target, method], "horizon": self.options.ahead}
        errors = ((rows["estimate"] - rows["actual"]).to_numpy() for rows in (stable, own))
        row |= accuracy.error_ratio(next(errors), next(errors), self.options.level)
        if self.options.quantiles:
            row["wis"] = accuracy.weighted_interval_score(own[LEVELS], own["actual"].to_numpy())
        return row


def _part(label: Any) -> dict[str, Any]:
    if isinstance(label, Cluster):
        return {"part": "cluster", "cluster": label.number, "series_id": label.leader}
    return {"part": label}
