"""Nowcasts on the suite of real problems beside the public data.

Usage: python -m benchmarks.nowcasts [suite] [design] [dengue] [flu] [gdp] [regions]

`design` scores the suite's training spans. Decide changes to the model there, because the other
parts score the test spans.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import sparkbpa
from benchmarks.common import DATA, in_parallel, show

SUITE = DATA / "suite"
SEASONS = {"day": 7, "week": 52, "month": 12}
SCORED_STATES = ["SP", "PR", "SC", "BA"]

Entry = dict[str, Any]  # one data set's description in the suite's index


def entries() -> list[Entry]:
    return json.loads((SUITE / "index.json").read_text())


def suite_targets() -> list[tuple[Entry, str]]:
    targets = []
    for entry in entries():
        if entry["kind"] == "nowcast":
            targets += [(entry, target) for target in entry["targets"]]
    return targets


@cache
def table(name: str, part: str) -> pd.DataFrame:
    """One of a data set's tables: long if it has vintages, and otherwise indexed by time."""
    frame = pd.read_parquet(SUITE / name / f"{part}.parquet")
    frame["time"] = pd.to_datetime(frame["time"])
    if "as_of" not in frame:
        return frame.set_index("time")
    frame["as_of"] = pd.to_datetime(frame["as_of"])
    return frame


def estimates(result: sparkbpa.Result, method: str = "stable") -> pd.DataFrame:
    assert result.nowcasts is not None
    return result.nowcasts[result.nowcasts["method"] == method].set_index("time")


def yardstick(y: pd.Series, times: pd.Index, season: int, in_logs: bool) -> np.ndarray:
    """Expanding least squares on lags 1 to 3, one season, and one season plus one."""
    y = np.log1p(y) if in_logs else y
    lags = [y.ffill().shift(lag) for lag in (1, 2, 3, season, season + 1)]
    x = np.column_stack([np.ones(len(y)), *lags])
    usable = np.isfinite(x).all(axis=1) & y.notna().to_numpy()
    values = []
    for step in y.index.get_indexer(times):
        rows = np.flatnonzero(usable[:step])
        coef = np.linalg.lstsq(x[rows], y.to_numpy()[rows], rcond=None)[0]
        values.append(x[step] @ coef)
    return np.expm1(values) if in_logs else np.array(values)


def nowcast_target(
    entry: Entry, target: str, design: bool, model: str = "robust"
) -> sparkbpa.Result:
    """With `design`, the data end where the target's test span would begin."""
    x = table(entry["name"], "candidates")
    y = table(entry["name"], "targets")[target]
    if design:
        y = y.dropna()[: int(0.67 * y.count())]
        x = x[: y.index[-1]]
    options = {key: entry[key] for key in ("transform", "horizon")}
    return sparkbpa.nowcast(x, y, model=model, **options)


def score_target(entry: Entry, target: str, design: bool, model: str) -> dict[str, Any]:
    rows = estimates(nowcast_target(entry, target, design, model)).dropna(subset="actual")
    times = table(entry["name"], "candidates").index
    y = table(entry["name"], "targets")[target].reindex(times)
    rival = yardstick(y, rows.index, SEASONS[entry["step"]], in_logs=entry["transform"] != "none")
    errors = rows["estimate"] - rows["actual"]
    rival_errors = rival - rows["actual"]
    return {
        "set": entry["name"],
        "MAE": errors.abs().mean() / rival_errors.abs().mean(),
        "RMSE": np.sqrt((errors**2).mean() / (rival_errors**2).mean()),
        "covered": rows["actual"].between(rows["lower"], rows["upper"]).sum(),
        "steps": rows["lower"].count(),
    }


def suite(design: bool = False, model: str = "robust") -> None:
    cases = [(entry, target, design, model) for entry, target in suite_targets()]
    rows = pd.DataFrame(in_parallel(score_target, cases))
    sets = rows.groupby("set", sort=False)
    means = sets[["MAE", "RMSE"]].agg(lambda ratios: np.exp(np.log(ratios).mean()))
    means.loc["all"] = np.exp(np.log(means).mean())
    means["worst RMSE"] = [*sets["RMSE"].max(), rows["RMSE"].max()]
    covered = sets["covered"].sum() / sets["steps"].sum()
    means["coverage"] = [*covered, rows["covered"].sum() / rows["steps"].sum()]
    show(means.reset_index(), f"Errors of --model {model} over the seasonal autoregression's")


def newest_week(state: str, date: pd.Timestamp) -> dict[str, Any]:
    """The newest week's errors on one date, as shares of its final cases."""
    vintages = table("dengue", "vintages").query("series == @state")
    final = vintages[vintages["as_of"] == vintages["as_of"].max()].set_index("time")["value"]
    x = table("dengue", "candidates")
    result = sparkbpa.nowcast(x, vintages, as_of=date, transform="log1p")
    row = estimates(result).dropna(subset="actual").iloc[-1]
    cases = final[row.name]
    return {
        "state": state,
        "published": abs(row["actual"] - cases) / max(cases, 1),
        "estimate": abs(row["estimate"] - cases) / max(cases, 1),
        "covered": row["lower"] <= cases <= row["upper"],
    }


def dengue(states: list[str] | None = None) -> None:
    vintages = table("dengue", "vintages")
    dates = sorted(vintages["as_of"].unique())[20:-1:5]
    if states is None:
        states = list(vintages["series"].unique())
    cases = [(state, date) for state in states for date in dates]
    means = pd.DataFrame(in_parallel(newest_week, cases)).groupby("state").mean()
    is_scored = means.index.isin(SCORED_STATES)
    totals = {", ".join(SCORED_STATES): means[is_scored].mean(), "others": means[~is_scored].mean()}
    means = pd.concat([means, pd.DataFrame(totals).T])
    show(means.reset_index(), "Dengue: the newest week's error")


def in_real_time(name: str, target: str, horizon: int) -> dict[str, Any]:
    """The replayed backtest, and one that takes each date's published figures for final."""
    vintages = table(name, "vintages").query("series == @target")
    x = table(name, "candidates")
    options = {"transform": "log1p", "horizon": horizon}
    result = sparkbpa.nowcast(x, vintages, **options)
    train_end = result.manifest["selected_until"]
    rows = estimates(result).query("final")
    rows = rows.iloc[:: max(1, len(rows) // 25)]
    naive = []
    for time, date in rows["as_of"].items():
        known = vintages[vintages["as_of"] <= date].groupby("time")["value"].last().rename(target)
        known = known[known.index < time]
        newest_candidates = time - pd.Timedelta(weeks=horizon)
        on_the_date = sparkbpa.nowcast(x[:newest_candidates], known, train_end=train_end, **options)
        naive.append(estimates(on_the_date).loc[time, "estimate"])
    error = (rows["estimate"] - rows["actual"]).abs().mean()
    ratio = error / (naive - rows["actual"]).abs().mean()
    return {"set": name, "target": target, "dates": len(rows), "MAE over that of ignoring": ratio}


def flu() -> None:
    cases = [
        (entry["name"], target, entry["horizon"])
        for entry, target in suite_targets()
        if entry["name"] in ("flu-regions", "flu-hospital")
    ]
    show(in_parallel(in_real_time, cases), "Flu in real time")


def quarter(name: str, time: pd.Timestamp, month: int) -> dict[str, Any]:
    """The errors of a quarter's estimates at the end of one of its months."""
    date = (time - pd.DateOffset(months=3 - month)) + pd.offsets.MonthEnd()
    options = {"as_of": date.date(), "transform": "none"}
    final = table(name, "targets")
    if name == "gdp":
        x = table(name, "candidates")
        y = final[final.index < time]
        options["delays"] = SUITE / name / "delays.csv"
    else:
        x = table(name, "candidate_vintages")
        y = table(name, "vintages")
    result = sparkbpa.nowcast(x, y, **options)
    actual = final.iloc[:, 0][time]
    row = estimates(result).iloc[-1]
    return {
        "month": month,
        "stable": row["estimate"] - actual,
        "ar": estimates(result, "ar").iloc[-1]["estimate"] - actual,
        "covered": row["lower"] <= actual <= row["upper"],
    }


def gdp(first: str = "2005-03", last: str = "2010-03") -> None:
    for name in ("gdp", "gdp-vintages"):
        times = table(name, "targets")[first:last].index
        cases = [(name, time, month) for time in times for month in (1, 2, 3)]
        months = pd.DataFrame(in_parallel(quarter, cases)).groupby("month")
        rmse = months[["stable", "ar"]].agg(lambda errors: np.sqrt((errors**2).mean()))
        rmse["coverage"] = months["covered"].mean()
        show(rmse.reset_index(), f"{name}: RMSE by month of the quarter, {first} to {last}")


def region(name: str) -> float:
    x = table("flu-regions", "candidates")
    y = table("flu-regions", "targets")[name]
    result = sparkbpa.nowcast(x, y, transform="log1p", train_end="2009-03-28", reselect=104)
    rows = estimates(result)[:"2015-08-15"]
    return ((rows["estimate"] - rows["actual"]) ** 2).mean()


def regions() -> None:
    errors = in_parallel(region, [(name,) for name in table("flu-regions", "targets")])
    print(f"\nflu-regions: mean MSE {np.mean(errors):.3f}")


PARTS: dict[str, Callable[[], None]] = {
    "suite": suite,
    "design": partial(suite, design=True),
    "dengue": dengue,
    "flu": flu,
    "gdp": gdp,
    "regions": regions,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or [name for name in PARTS if name != "design"]:
        PARTS[part]()
