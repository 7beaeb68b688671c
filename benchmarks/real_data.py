"""US states' flu rates among 10,434 searches: python -m benchmarks.real_data [select] [nowcast]."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import pandas as pd

import sparkbpa
from benchmarks.common import DATA, ROOT, in_parallel, show
from sparkbpa.prepare.dynamics import harmonics
from sparkbpa.synthetic import PERIOD, autoregressive

STATES = DATA / "argonet-state-flu"
QUERIES = ROOT / "out/benchmarks/state-queries"  # packed once, since it is read 300 times
NULLS = 3


def lookalike(target: pd.Series, seed: int) -> pd.Series:
    """An independent series with the target's season, spread and persistence, in logs."""
    logs = np.log1p(target).interpolate(limit_direction="both").to_numpy()
    waves = np.vstack([np.ones(len(logs)), harmonics(len(logs), PERIOD, 4)]).T
    season = waves @ np.linalg.lstsq(waves, logs, rcond=None)[0]
    rest = pd.Series(logs - season)
    shocks = np.random.default_rng(seed).normal(0, rest.std(), len(logs))
    return pd.Series(np.expm1(season + autoregressive(shocks, rest.autocorr())), target.index)


def state(target: pd.Series, number: int) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for transform in ("none", "log1p"):
        real = sparkbpa.select(QUERIES, target, transform=transform)
        seeds = range(NULLS * number, NULLS * (number + 1))
        nulls = [sparkbpa.select(QUERIES, lookalike(target, s), transform=transform) for s in seeds]
        row[f"{transform}: non-empty"] = len(real.selected) > 0
        row[f"{transform}: null selected"] = np.mean(
            [r.selected["cluster"].nunique() for r in nulls]
        )
        row[f"{transform}: null bound"] = np.mean([r.manifest["max_false"] for r in nulls])
    return row


def state_nowcast(target: pd.Series) -> dict[str, Any]:
    metrics = sparkbpa.nowcast(QUERIES, target).metrics
    assert metrics is not None
    metrics = metrics.set_index("method")
    return metrics["mae_ratio"].drop("stable").to_dict() | {
        "coverage": metrics["coverage"]["stable"]
    }


def main(parts: list[str]) -> None:
    if not QUERIES.exists():
        sparkbpa.pack(STATES / "GT", QUERIES)
    table = pd.read_csv(STATES / "States_ILI.csv", index_col="Week", parse_dates=True).iloc[:, 1:]
    if "select" in parts:
        rows = pd.DataFrame(in_parallel(state, [(table[s], k) for k, s in enumerate(table)]))
        show(rows.astype(float).agg(["sum", "mean"]).T.reset_index(), "Selection on all the weeks")
    if "nowcast" in parts:
        rows = pd.DataFrame(in_parallel(state_nowcast, [(table[name],) for name in table]))
        summary = {"median": rows.median(), "mean": rows.mean(), "below 1": (rows < 1).sum()}
        show(pd.DataFrame(summary).reset_index(), "MAE over each baseline's, and coverage")


if __name__ == "__main__":
    main(sys.argv[1:] or ["select", "nowcast"])
