"""The paper's experiments: python -m benchmarks.paper [simulation] [beijing] [shanghai] ..."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import sparkbpa
from benchmarks.common import ROOT, in_parallel, show
from sparkbpa.cli import read_config
from sparkbpa.model.design import Design
from sparkbpa.model.series import lagged
from sparkbpa.nowcasting import baselines

DATA_SETS = ("beijing", "shanghai", "indoor", "air-quality")
NOISE_VARIANCES = (0, 0.5, 1, 2, 4)
REPEATS = 10


def config(name: str, command: str) -> dict[str, Any]:
    options = read_config(str(ROOT / "conf" / "paper" / f"{name}.toml"), command)
    return {key: value for key, value in options.items() if key != "output"}


def simulate(variance: float, seed: int, n_times: int = 10_000) -> tuple[pd.DataFrame, pd.Series]:
    """50 true AR(2) series, 52 idle AR(3) ones and 2 of white noise, observed with added noise.

    The paper gives no autoregressive coefficients, so these are ours.
    """
    random = np.random.default_rng(seed)
    dynamics = [[0.5, 0.2]] * 50 + [[0.4, 0.2, 0.1]] * 52 + [[]] * 2
    x = np.array([lfilter([1], [1, *-np.array(a)], random.normal(size=n_times)) for a in dynamics])
    drive = random.normal(0, 0.05, 50) @ x[:50] + random.normal(size=n_times)
    seen = np.vstack([x, lfilter([1], [1, -0.4, -0.2, -0.1], drive)])
    seen += random.normal(0, variance**0.5, seen.shape)
    names = [f"{'true' if j < 50 else 'idle'} {j}" for j in range(104)]
    return pd.DataFrame(seen[:-1].T, columns=names), pd.Series(seen[-1], name="true y")


def rates(variance: float, seed: int) -> dict[str, tuple[float, float]]:
    x, y = simulate(variance, seed)
    selected = sparkbpa.select(x, y, **config("simulation", "select")).selected
    own = {("true y", lag): lagged(y.to_numpy(), lag) for lag in (1, 2, 3)}
    design = Design("true y", y.to_numpy(), np.empty((0, len(y))), (0,), own)
    problem = design.problem({name: x[name].to_numpy() for name in x}, design.rows)
    chosen = {"BPA": list(selected["series_id"])}
    for name in ("cv-lasso", "elastic-net", "adaptive-lasso"):
        chosen[name] = [series for series, _ in baselines.choose(name, problem, "true y", 40)]
    true = {name: sum(series.startswith("true") for series in chosen[name]) for name in chosen}
    return {name: (true[name] / 53, (len(chosen[name]) - true[name]) / 54) for name in chosen}


def simulation() -> None:
    rows = []
    for variance in NOISE_VARIANCES:
        runs = in_parallel(rates, [(variance, seed) for seed in range(REPEATS)])
        means = {name: np.mean([run[name] for run in runs], axis=0) for name in runs[0]}
        rows.append(
            {"added variance": variance} | {n: f"{t:.2f} / {f:.2f}" for n, (t, f) in means.items()}
        )
    show(rows, "True / false positive rates")


def forecasts(name: str) -> None:
    p = sparkbpa.select(**config(name, "select"), q=1, pairs=1).manifest["n_predictors"]
    tables = []
    for share in (0.2, 0.6):
        options = config(name, "nowcast") | {"q": int(share * p)}
        result = sparkbpa.nowcast(**options | ({"baselines": "q-lasso"} if tables else {}))
        assert result.metrics is not None
        labels = {"stable": f"BPA, q = {share}p", "q-lasso": f"lasso, q = {share}p"}
        tables.append(result.metrics.replace({"method": labels}))
        print(f"\n{name}: p = {p}, q = {options['q']}, bound {result.manifest['max_false']}")
        if name == "beijing":
            ranked = result.scores.query("series_id != 'PM_US Post'")
            show(ranked[["series_id", "lag", "bpa"]].head(8), "Ranked candidates")
    show(
        pd.concat(tables).drop_duplicates("method")[["method", "rmse", "mape", "n_predictors"]],
        name,
    )


if __name__ == "__main__":
    for experiment in sys.argv[1:] or ("simulation", *DATA_SETS):
        simulation() if experiment == "simulation" else forecasts(experiment)
