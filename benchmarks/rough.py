"""Selection on rough and changing data, with the defaults and with --no-robust.

Usage: python -m benchmarks.rough [rough] [smooth] [stops] [change] [averages] [design]

The panels come from rough_scenarios.py and scenarios.py beside the public data. With `design` the
study uses a few low seeds. Seeds from FIRST_SEED on are kept for scoring.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd

import sparkbpa
from benchmarks.common import beside_the_data, in_parallel, show
from benchmarks.scenarios import as_trial, noise

FIRST_SEED = 5000
TABLES = {
    "ROUGH_NULLS": "rough_scenarios",
    "ROUGH_POWER": "rough_scenarios",
    "NULLS": "scenarios",
    "POWER": "scenarios",
}
STOPPING = {"2 drivers die", "2 die, 2 start"}  # whose first two drivers stop at 60% of the steps


def panels(table: str) -> dict[str, Any]:
    return getattr(beside_the_data(TABLES[table]), table)


def trial(table: str, cell: str, seed: int) -> dict[str, Any]:
    x, y, true, options = panels(table)[cell](seed)
    grade = beside_the_data("scenarios").grade
    selected = sparkbpa.select(x, y, **options).selected
    row: dict[str, Any] = {"table": table, "cell": cell}
    row["true"], row["false"] = grade(selected, x, true)
    row["sure and true"], row["sure and false"] = grade(selected.query("q_value <= 0.1"), x, true)
    live = selected[selected["series_id"].isin([name for name, _ in true])]
    row["live"] = 0 if cell in STOPPING else len(live)
    row["flagged"] = 0 if cell in STOPPING else (~live["active"]).sum()
    before = sparkbpa.select(x, y, robust=False, **options).selected
    row["true, --no-robust"], row["false, --no-robust"] = grade(before, x, true)
    return row


def study(tables: list[str], seeds: range) -> None:
    cases = [(table, cell, seed) for table in tables for cell in panels(table) for seed in seeds]
    rows = pd.DataFrame(in_parallel(trial, cases))
    columns = ["true", "false", "true, --no-robust", "false, --no-robust"]
    for table, its_rows in rows.groupby("table", sort=False):
        cells = its_rows.groupby("cell", sort=False)
        means = cells[columns].mean().assign(**{"error of false": cells["false"].sem()})
        means.loc["mean"] = means[columns].mean()
        show(means.reset_index(), f"{table}: {len(seeds)} seeds")
    total = rows.sum(numeric_only=True)
    n_sure = total["sure and true"] + total["sure and false"]
    print(f"\nOf {n_sure:g} with a q-value up to 0.1, {total['sure and false']:g} are false.")
    print(f"Of {total['live']:g} selected drivers that last, {total['flagged']:g} are flagged.")


def with_change(seed: int, n_times: int, n_series: int, at: int, effects: list[list[float]]) -> Any:
    """The first series have one row of `effects` before step `at`, and then the other."""
    random = np.random.default_rng(seed)
    x = noise(random, n_times, n_series, 0.8)
    by_step = np.array(effects)[(np.arange(n_times) >= at).astype(int)]
    signs = random.choice([-1, 1], by_step.shape[1])
    signal = (x[:, : by_step.shape[1]] * by_step) @ signs
    return as_trial(x, signal + noise(random, n_times, 1, 0.8)[:, 0])


def stop_trial(share: float, seed: int) -> dict[str, float]:
    """Two of five drivers stop for the last `share` of the steps."""
    effects = [[0.7] * 5, [0, 0, 0.7, 0.7, 0.7]]
    case = with_change(seed, 260, 300, round(260 * (1 - share)), effects)
    active = sparkbpa.select(case.candidates, case.target).selected.set_index("series_id")["active"]
    stopped = active.reindex(case.candidates.columns[:2])
    live = active.reindex(case.candidates.columns[2:5])
    return {
        "stopped for": share,
        "stopped": 2,
        "selected": stopped.count(),
        "still called active": stopped.sum(),
        "live and selected": live.count(),
        "live and flagged": (~live).sum(),
    }


def stops(seeds: range) -> None:
    cases = [(share, seed) for share in (0.4, 0.2) for seed in seeds]
    rows = pd.DataFrame(in_parallel(stop_trial, cases))
    show(rows.groupby("stopped for").sum().reset_index(), "Drivers that stop")


def change_trial(seed: int) -> dict[str, float]:
    """Three drivers among 1,500 give way to three others at step 195 of 312."""
    case = with_change(seed, 312, 1500, 195, [[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]])
    row = {}
    for name, robust in {"default": None, "--no-robust": False}.items():
        table = sparkbpa.nowcast(case.candidates, case.target, robust=robust).nowcasts
        assert table is not None
        last = table[table["time"].isin(case.target.index[-30:])]
        errors = (last["estimate"] - last["actual"]).abs().groupby(last["method"]).mean()
        row[name] = errors["stable"] / errors["own-past"]
    return row


def change(seeds: range) -> None:
    rows = pd.DataFrame(in_parallel(change_trial, [(seed,) for seed in seeds]))
    title = "MAE of the last 30 estimates after a change, over that of own-past"
    show(rows.agg(["mean", "min", "max"]).reset_index(), title)


def average_trial(seed: int) -> dict[str, int]:
    x, y, true, _ = panels("NULLS")["13-week moving avg"](seed)
    grade = beside_the_data("scenarios").grade
    return {
        name: grade(sparkbpa.nowcast(x, y, robust=robust).selected, x, true)[1]
        for name, robust in {"default": None, "--no-robust": False}.items()
    }


def averages(seeds: range) -> None:
    rows = pd.DataFrame(in_parallel(average_trial, [(seed,) for seed in seeds]))
    title = "False selections of a nowcast among 13-week moving averages"
    show(rows.agg(["mean", "sem"]).reset_index(), title)


def main(parts: list[str]) -> None:
    first, count = (0, 3) if "design" in parts else (FIRST_SEED, 10)
    seeds = range(first, first + count)
    studies = {
        "rough": lambda: study(["ROUGH_NULLS", "ROUGH_POWER"], seeds),
        "smooth": lambda: study(["NULLS", "POWER"], seeds),
        "stops": lambda: stops(range(first, first + 3 * count)),
        "change": lambda: change(range(first + count, first + 3 * count)),
        "averages": lambda: averages(seeds),
    }
    for part in [part for part in parts if part != "design"] or studies:
        studies[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
