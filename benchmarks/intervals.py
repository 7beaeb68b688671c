"""The intervals and quantiles on the flu data of the suite.

Usage: python -m benchmarks.intervals [design]

With `design`, the data end where the test span would begin.
"""

import sys
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import sparkbpa
from benchmarks.common import in_parallel, show
from benchmarks.nowcasts import suite_targets, table
from sparkbpa.nowcasting import accuracy, run, units
from sparkbpa.nowcasting.methods import Stable

HORIZONS = [0, 1, 2, 3, 4]


def plain_conformal(
    errors: np.ndarray, known: np.ndarray, levels: list[float], _: float
) -> np.ndarray:
    """Half-widths, (estimates, levels): quantiles of the sizes of all the errors known so far."""
    widths = np.full((len(errors), len(levels)), np.nan)
    for number, stop in enumerate(known):
        sizes = np.sort(np.abs(errors[:stop][np.isfinite(errors[:stop])]))
        if len(sizes) >= accuracy.FEWEST_ERRORS:
            ranks = np.ceil(np.multiply(levels, len(sizes) + 1)).clip(max=len(sizes))
            widths[number] = sizes[ranks.astype(int) - 1]
    return widths


def score(name: str, y: pd.Series, design: bool) -> list[dict[str, Any]]:
    """One target's figures at each horizon."""
    x = table(name, "candidates")
    y = y.dropna()
    if design:
        y = y[: int(0.67 * len(y))]
        x = x[: y.index[-1]]
    with (
        patch.object(run, "each_method", lambda task: [("stable", Stable(task))]),
        patch.object(run, "estimate", wraps=run.estimate) as estimate,
    ):
        result = sparkbpa.nowcast(x, y, transform="log1p", horizon=HORIZONS, quantiles=True)
        with (
            patch.object(accuracy, "half_widths", plain_conformal),
            patch.object(accuracy, "RISE", 0.0),
            patch.object(accuracy, "UPWARD_IN_LOGS", 1.0),
            patch.object(units, "WIDEST_IN_LOGS", np.inf),
            patch.object(units, "MOST_OVER_RECORD", np.inf),
        ):
            # A horizon that followed a change was replayed again, and its last replay stands.
            calls = {call.args[0].horizon.options.ahead: call for call in estimate.call_args_list}
            rivals = [run.estimate(*calls[horizon].args).run.tables for horizon in HORIZONS]
    rows = []
    growth = np.log1p(y).diff()
    for horizon, rival in zip(HORIZONS, rivals, strict=True):
        tested = result.nowcasts.query(f"final and horizon == {horizon}").dropna(subset="lower")
        is_covered = tested["actual"].between(tested["lower"], tested["upper"]).to_numpy()
        its_growth = growth[tested["time"]].to_numpy()
        quantiles = result.quantiles.query(f"horizon == {horizon}")["value"]
        wis = result.metrics.set_index("horizon").loc[horizon, "wis"]
        rows.append(
            {
                "set": name,
                "horizon": horizon,
                "WIS over plain conformal": np.log(wis / rival.metrics["wis"].item()),
                "coverage": is_covered.mean(),
                "in the fastest rise": is_covered[
                    its_growth >= np.quantile(its_growth, 0.8)
                ].mean(),
                "lowest quantile": quantiles.min(),
                "highest over the record": quantiles.max() / y.max(),
            }
        )
    return rows


def summary(rows: pd.DataFrame, key: str | list[str]) -> pd.DataFrame:
    rules = {
        "WIS over plain conformal": lambda logs: np.exp(logs.mean()),
        "coverage": "mean",
        "in the fastest rise": "mean",
        "lowest quantile": "min",
        "highest over the record": "max",
    }
    return rows.groupby(key).agg(rules).reset_index()


def main(design: bool) -> None:
    flu = [(entry["name"], name) for entry, name in suite_targets() if "flu" in entry["name"]]
    cases = [(name, table(name, "targets")[target], design) for name, target in flu]
    rows = pd.concat(map(pd.DataFrame, in_parallel(score, cases)))
    show(summary(rows, ["set", "horizon"]), "The suite's flu targets")
    show(summary(rows, "horizon"), "All of them")

    vintages = table("flu-hospital", "vintages").sort_values("as_of")
    places = vintages.groupby(["time", "series"])["value"].last().unstack()
    cases = [("flu-hospital", places[place], design) for place in places]
    rows = pd.concat(map(pd.DataFrame, in_parallel(score, cases)))
    show(summary(rows, "horizon"), f"All {len(cases)} places of flu-hospital")


if __name__ == "__main__":
    main(design=sys.argv[1:] == ["design"])
