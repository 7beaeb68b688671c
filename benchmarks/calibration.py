"""True and false selections on panels with a known answer.

Usage: python -m benchmarks.calibration [power] [nulls] [large] [stocks] [danube] [rivals]

The first three need only this repository. `stocks` and `danube` need the public data, and `rivals`
the `benchmarks` extra. Seeds from FIRST_SEED on are kept for this study: design with lower ones.
"""

from __future__ import annotations

import json
import sys
import warnings
from collections.abc import Iterable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import sparkbpa
from benchmarks import scenarios
from benchmarks.common import DATA, in_parallel, show
from benchmarks.scenarios import Scenario, Trial

FIRST_SEED = 1000


@cache
def stocks() -> pd.DataFrame:
    """The logarithms of 208 weekly closes and volumes of US stocks and funds."""
    table = np.log1p(pd.read_parquet(DATA / "suite/stocks/candidates.parquet").set_index("time"))
    return table.loc[:, table.std() > 0]


def among_stocks(seed: int, kind: str, drivers: int) -> Trial:
    """Drivers of one kind among all the series. Prices act by their changes, volumes by level."""
    random = np.random.default_rng(seed)
    x = stocks()
    names = random.choice([name for name in x if name.endswith(kind)], drivers, replace=False)
    if kind == "close":
        scales = x[names].diff().std()
        noise = random.normal(size=len(x)).cumsum()
    else:
        scales = x[names].std()
        noise = scenarios.noise(random, len(x), 1, 0.5)[:, 0]
    y = x[names] / scales @ random.choice([-0.7, 0.7], drivers) + noise
    return Trial(x, (y - y.mean()).rename("y"), frozenset(names))


def reversed_stock(seed: int, kind: str) -> Trial:
    """A real target that nothing predicts: one of the series, run backwards in time."""
    x = stocks()
    name = np.random.default_rng(seed).choice([name for name in x if name.endswith(kind)])
    y = pd.Series(x[name].to_numpy()[::-1], x.index, name="y")
    return Trial(x.drop(columns=name), y - y.mean())


STOCKS = {
    "5 volumes": partial(among_stocks, kind="volume", drivers=5),
    "5 closes": partial(among_stocks, kind="close", drivers=5),
    "none, a volume reversed": partial(reversed_stock, kind="volume"),
    "none, a close reversed": partial(reversed_stock, kind="close"),
}
STUDIES: dict[str, tuple[dict[str, Scenario], int]] = {
    "power": (scenarios.POWER, 5),
    "nulls": (scenarios.NULLS, 5),
    "large": (scenarios.LARGE, 2),
    "stocks": (STOCKS, 2),
}


def prewhitened(x: pd.DataFrame, y: pd.Series, options: dict[str, Any]) -> np.ndarray:
    """The target and then each predictor, standardised after an AR(2) filter from the target."""
    past = pd.concat([y, y.shift(1), y.shift(2)], axis=1).dropna()
    past = (past - past.mean()).to_numpy()
    weights = np.linalg.lstsq(past[:, 1:], past[:, 0], rcond=None)[0]
    table = pd.concat([y, *(x.shift(lag) for lag in options.get("lags", [0]))], axis=1)
    table = (table - weights[0] * table.shift(1) - weights[1] * table.shift(2)).dropna().to_numpy()
    return (table - table.mean(axis=0)) / (table.std(axis=0) + 1e-300)


def as_selection(x: pd.DataFrame, predictors: Iterable[int]) -> pd.DataFrame:
    names = pd.Series([x.columns[at % x.shape[1]] for at in predictors], dtype=object)
    return pd.DataFrame({"series_id": names, "cluster": range(len(names))})


def forward_selection(x: pd.DataFrame, y: pd.Series, options: dict[str, Any]) -> pd.DataFrame:
    """Forward steps to a p-value of 0.05 / p."""
    table = prewhitened(x, y, options)
    chosen, (n, p) = [], table[:, 1:].shape
    for degrees in range(n - 2, n // 2, -1):
        sizes = np.linalg.norm(table, axis=0)
        corr = np.abs(table[:, 0] @ table[:, 1:]) / sizes[0] / np.maximum(sizes[1:], 1e-6)
        best = int(corr.argmax())
        t = corr[best] * np.sqrt(degrees / (1 - corr[best] ** 2))
        if 2 * stats.t.sf(t, degrees) > 0.05 / p:
            break
        chosen.append(best)
        unit = table[:, 1 + best] / sizes[1 + best]
        table = table - np.outer(unit, unit @ table)
    return as_selection(x, chosen)


def trial(study: str, name: str, seed: int) -> dict[str, float]:
    case = STUDIES[study][0][name](seed)
    x, y, options = case.candidates, case.target, case.options
    result = sparkbpa.select(x, y, **options)
    chosen = {
        "default": result.selected,
        "fits alone": sparkbpa.select(x, y, score="bpa", **options).selected,
        "forward selection": forward_selection(x, y, options),
    }
    if study != "large":  # it selects on the first 67% of the steps, with a budget of 2
        chosen["nowcast"] = sparkbpa.nowcast(x, y, **options).selected
    return graded(case, chosen, result.manifest["max_false"])


def graded(case: Trial, chosen: dict[str, pd.DataFrame], bound: float) -> dict[str, float]:
    """Each method's true and false selections."""
    row = {"planted": len(case.drivers), "bound": bound}
    for method, selected in chosen.items():
        row[f"{method} true"], row[f"{method} false"] = case.grade(selected)
    return row


def summary(name: str, trials: pd.DataFrame) -> dict[str, Any]:
    """Mean true / false selections by each method, and whether the default's bound holds."""
    mean, row = trials.mean(), {"panel": name}
    for method in (column.removesuffix(" true") for column in trials if column.endswith(" true")):
        found = f"{mean[method + ' true']:.2f} / " * bool(mean["planted"])
        row[method] = f"{found}{mean[method + ' false']:.2f}"
    excess = mean["default false"] - mean["bound"]
    error = 2 * trials["default false"].sem()
    return row | {"holds": "yes" if excess <= 0 else "within error" if excess <= error else "NO"}


def study(name: str) -> None:
    cells, count = STUDIES[name]
    cases = [(name, cell, FIRST_SEED + seed) for cell in cells for seed in range(count)]
    trials = pd.DataFrame(in_parallel(trial, cases), [cell for _, cell, _ in cases])
    rows = [summary(cell, trials.loc[cell]) for cell in cells]
    show(
        [*rows, summary("mean", trials)], f"{name}: {count} seeds, bound {trials['bound'].max():g}"
    )


def rival_trial(study: str, name: str, seed: int) -> dict[str, float]:
    """Tools for independent rows get the same prewhitened table as forward selection."""
    from ipss import ipss
    from sklearn.linear_model import LassoCV

    case = STUDIES[study][0][name](seed)
    x, y, options = case.candidates, case.target, case.options
    table = prewhitened(x, y, options)
    np.random.seed(seed)  # for ipss
    warnings.simplefilter("ignore")
    columns = {
        "lasso": np.flatnonzero(LassoCV(alphas=30, eps=0.03).fit(table[:, 1:], table[:, 0]).coef_),
        "ipss": ipss(table[:, 1:], table[:, 0], selector="l1", target_fp=1)["selected_features"],
    }
    plain = {"prewhiten": "off", "season": "off", "trend": "off", "cluster": False}
    # The bound has a factor 2 for dependence, so this budget is stabs' 1.
    as_stabs = plain | {"block_length": 1, "gap": 0, "phi": 0.75, "max_false": 2}
    frame = pd.DataFrame(table).add_prefix("c")
    stable = sparkbpa.select(frame.iloc[:, 1:], frame["c0"], assumption="unimodal", **as_stabs)
    columns["stabs' rule"] = stable.selected["series_id"].str[1:].astype(int) - 1
    chosen = {method: as_selection(x, kept) for method, kept in columns.items()}
    chosen["forward selection"] = forward_selection(x, y, options)
    chosen["default"] = sparkbpa.select(x, y, **options).selected
    return graded(case, chosen, bound=1)


def rivals(seeds: int = 2) -> None:
    rows = []
    for name in ("power", "nulls"):
        cases = [(name, cell, FIRST_SEED + k) for cell in STUDIES[name][0] for k in range(seeds)]
        rows.append(summary(name, pd.DataFrame(in_parallel(rival_trial, cases))))
    show(rows, f"rivals: {seeds} seeds")


def danube() -> None:
    """A river's flow is driven from upstream, so the network tells which selections are causes."""
    folder, rows = DATA / "suite/danube", []
    for gauge, network in json.loads((folder / "drivers.json").read_text()).items():
        row: dict[str, Any] = {"gauge": gauge}
        for method, options in {"default": {}, "fits alone": {"score": "bpa"}}.items():
            files = folder / "candidates.parquet", folder / "targets.parquet"
            selected = sparkbpa.select(*files, target_col=gauge, lags=1, **options).selected
            upstream = selected["series_id"].isin(network["upstream"])
            leaders = upstream[selected["representative"]]
            row[f"{method}: clusters"] = len(leaders)
            row[f"{method}: led from upstream"] = int(leaders.sum())
            row[f"{method}: with a member upstream"] = (
                upstream.groupby(selected["cluster"]).any().sum()
            )
        rows.append(row)
    show([*rows, {"gauge": "all"} | pd.DataFrame(rows).iloc[:, 1:].sum().to_dict()], "danube")


if __name__ == "__main__":
    parts = {name: partial(study, name) for name in STUDIES} | {"danube": danube, "rivals": rivals}
    for part in sys.argv[1:] or ["power", "nulls", "large"]:
        parts[part]()
