"""Selection and nowcasts on public flu and macro data: python -m benchmarks.real_data."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import sparkbpa
from benchmarks.common import DATA, ROOT, in_parallel, show
from sparkbpa.core.dynamics import harmonics
from sparkbpa.synthetic import PERIOD, autoregressive

STATES = DATA / "argonet-state-flu"
QUERIES = ROOT / "out/benchmarks/state-queries"  # packed once, since it is read 300 times
NULLS = 3


def relative(result: sparkbpa.Result) -> dict[str, float]:
    assert result.metrics is not None
    rmse = result.metrics.set_index("method")["rmse"]
    return (rmse / rmse["last"]).drop("last").to_dict()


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
    result = sparkbpa.nowcast(QUERIES, target, transform="log1p", baselines="argo")
    assert result.metrics is not None
    own = result.metrics.set_index("method").loc["stable"]
    return row | relative(result) | {"steps": own["n_steps"], "coverage": own["coverage"]}


def main() -> None:
    flu = DATA / "argo-flu"
    options = {"target_col": "% WEIGHTED ILI", "transform": "log1p", "baselines": "argo"}
    national = sparkbpa.nowcast(flu / "GTdata.csv", flu / "ILINet.csv", **options)
    options = {"target_col": "INDPRO", "fred_codes": True, "baselines": "argo", "horizon": 1}
    macro = sparkbpa.nowcast(DATA / "fred-md/current_2024.csv", **options)
    sparkbpa.pack(STATES / "GT", QUERIES)
    table = pd.read_csv(STATES / "States_ILI.csv", index_col="Week", parse_dates=True).iloc[:, 1:]
    states = pd.DataFrame(in_parallel(state, [(table[s], k) for k, s in enumerate(table)]))
    rows = {
        "national flu": relative(national),
        "state flu, median": states[[*relative(national)]].median().to_dict(),
        "FRED-MD INDPRO, one month ahead": relative(macro),
    }
    show([{"target": name} | row for name, row in rows.items()], "RMSE over the last value's")
    for rival in ("ar", "argo"):
        print(f"Beats {rival} in {(states['stable'] < states[rival] - 1e-9).sum()} of 37 states")
    print(f"Pooled coverage: {np.average(states['coverage'], weights=states['steps']):.3f}")
    selections = states.filter(like=": ").astype(float)
    show(selections.agg(["sum", "mean"]).T.reset_index(), "Selection on all the weeks")


if __name__ == "__main__":
    main()
