"""What pooling gains on the public data sets that have five targets or more.

Usage: python -m benchmarks.pooling [suite] [joint] [vintages] [regions] [design]

`design` is `suite` on the training spans. Decide changes there, since the rest score test spans.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import sparkbpa
from benchmarks.common import DATA, in_parallel, show
from benchmarks.nowcasts import table

STATES = DATA / "argonet-state-flu"
SETS = ["danube", "dengue", "flu-regions", "flu-hospital", "uk-exports", "retail"]


def data_set(name: str, design: bool = False) -> tuple[Any, pd.DataFrame]:
    """The candidates and all the targets. With `design` they end where the test span begins."""
    if name == "states":
        x = STATES / "GT"
        y = pd.read_csv(STATES / "States_ILI.csv", index_col="Week", parse_dates=True).iloc[:, 1:]
    else:
        x = table(name, "candidates")
        y = table(name, "targets").dropna(how="all")
    return x, y[: int(0.67 * len(y))] if design else y


def with_separate_estimates(result: sparkbpa.Result) -> pd.DataFrame:
    """The scored `stable` rows, with the estimate that `--no-pool` gives.

    That is the sum of an estimate's other parts, as tests/nowcasting/test_pooling.py checks.
    """
    keys = ["target", "horizon", "time"]
    parts = result.contributions[result.contributions["part"] != "pooled"]
    rows = result.nowcasts.query("method == 'stable' and final")
    rows = rows.join(parts.groupby(keys)["value"].sum().rename("separate"), on=keys)
    for name, target in result.manifest["targets"].items():
        settings = target["alone"]["method"] if target["alone"] else result.manifest["settings"]
        if settings["transform"] != "none":
            is_own = rows["target"] == name
            rows.loc[is_own, "separate"] = np.expm1(rows["separate"][is_own])
    return rows


def error_ratios(name: str, result: sparkbpa.Result) -> list[dict[str, Any]]:
    """At each horizon, the geometric mean and the largest of the targets' ratios of MAE."""
    rows = with_separate_estimates(result)
    errors = rows[["estimate", "separate"]].sub(rows["actual"], axis=0).abs()
    means = errors.groupby([rows["horizon"], rows["target"]]).mean()
    covered = rows["actual"].between(rows["lower"], rows["upper"]).groupby(rows["horizon"]).mean()
    return [
        {
            "set": name,
            "horizon": horizon,
            "MAE over --no-pool": np.exp(np.log(ratios).mean()),
            "worst target": ratios.max(),
            "coverage": covered[horizon],
        }
        for horizon, ratios in (means["estimate"] / means["separate"]).groupby("horizon")
    ]


def one_call(name: str, horizon: int, separate: bool, design: bool) -> list[dict[str, Any]]:
    x, y = data_set(name, design)
    end = y.index[-1]
    result = sparkbpa.nowcast(x, y, target_col=list(y), separate=separate, horizon=horizon, end=end)
    return error_ratios(name, result)


def suite(design: bool = False) -> None:
    cases = [("states", 0), *((name, horizon) for name in SETS for horizon in range(5))]
    rows = in_parallel(one_call, [(*case, True, design) for case in cases])
    show([row for of_case in rows for row in of_case], "With --separate")


def joint() -> None:
    rows = in_parallel(one_call, [(name, 0, False, False) for name in ("states", "dengue")])
    show([row for of_case in rows for row in of_case], "Joint runs")


def in_real_time(name: str) -> list[dict[str, Any]]:
    result = sparkbpa.nowcast(table(name, "candidates"), table(name, "vintages"), separate=True)
    return error_ratios(name, result)


def vintages() -> None:
    rows = in_parallel(in_real_time, [("dengue",), ("flu-hospital",)])
    show([row for of_case in rows for row in of_case], "From vintages")


def regions() -> None:
    """The span on which ARGO2's error was published."""
    options = {"transform": "log1p", "train_end": "2009-03-28", "reselect": 104}
    result = sparkbpa.nowcast(*data_set("flu-regions"), separate=True, **options)
    rows = with_separate_estimates(result).query("time <= '2015-08-15'")
    errors = rows[["estimate", "separate"]].sub(rows["actual"], axis=0) ** 2
    pooled, separate = errors.groupby(rows["target"]).mean().mean()
    print(f"\nflu-regions: mean MSE {pooled:.3f}, and {separate:.3f} with --no-pool")


PARTS: dict[str, Callable[[], None]] = {
    "suite": suite,
    "joint": joint,
    "vintages": vintages,
    "regions": regions,
    "design": partial(suite, design=True),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or [name for name in PARTS if name != "design"]:
        PARTS[part]()
