"""True and false selections on generated panels: python -m benchmarks.calibration [PANELS]."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV
from sklearn.preprocessing import scale

import sparkbpa
from benchmarks.common import in_parallel, show
from sparkbpa.synthetic import Planted

SCENARIOS: dict[str, dict[str, Any]] = {
    "persistence 0": {"persistence": 0},
    "persistence 0.5": {"persistence": 0.5},
    "persistence 0.9": {"persistence": 0.9},
    "persistence 0.97": {"persistence": 0.97},
    "mixed, 0.3 to 0.97": {"persistence": (0.3, 0.97)},
    "0.9, white noise": {"persistence": 0.9, "noise_persistence": 0},
    "season": {"persistence": 0.5, "decoys": 250},
    "near-copies": {"persistence": 0.8, "copies": 9, "family": 10},
    "heavy tails": {"persistence": 0.5, "kind": "heavy"},
    "mostly zeros": {"persistence": 0.5, "kind": "counts"},
}
SMALL, USUAL, LARGE = 20, 1000, 30_000
ALSO = ("persistence 0.9", "mixed, 0.3 to 0.97", "heavy tails", "mostly zeros")
# As R's stabs does it: halves of single rows, and the phi that allows one false selection.
INDEPENDENT_ROWS = {"preset": "paper", "block_length": 1, "gap": 0, "lambda_rule": "per-fit"}


def rivals(planted: Planted, q: int) -> dict[str, pd.DataFrame]:
    x, y = planted.candidates, planted.target
    phi = sparkbpa.bound(x.shape[1], q=q, max_false=1, assumption="unimodal", iid=True)["phi"]
    warnings.simplefilter("ignore", ConvergenceWarning)
    z = scale(x)
    alphas = np.abs(z.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, 0.05, 20)
    lasso = LassoCV(alphas=alphas, cv=5, tol=1e-3, precompute=False).fit(z, y)
    return {
        "paper preset": sparkbpa.select(x, y, preset="paper").selected,
        "independent rows": sparkbpa.select(x, y, q=q, phi=phi, **INDEPENDENT_ROWS).selected,
        "cross-validated lasso": pd.DataFrame({"series_id": x.columns[lasso.coef_ != 0]}),
    }


def trial(scenario: str, p: int, n_times: int, drivers: int, seed: int) -> dict[str, Any]:
    planted = sparkbpa.search_panel(p, n_times, drivers=drivers, seed=seed, **SCENARIOS[scenario])
    result = sparkbpa.select(planted.candidates, planted.target)
    chosen = {"default": result.selected}
    if p == USUAL:
        chosen |= rivals(planted, result.manifest["settings"]["q"])
    row = {"bound": result.manifest["max_false"], "warned": bool(result.manifest["warnings"])}
    for method, selected in chosen.items():
        row[f"{method} true"], row[f"{method} false"] = planted.grade(selected)
    return row


def cell(scenario: str, p: int, n_times: int, drivers: int, panels: int) -> dict[str, Any]:
    cases = [(scenario, p, n_times, drivers, seed) for seed in range(panels)]
    trials = pd.DataFrame(in_parallel(trial, cases)).astype(float)
    mean, methods = trials.mean(), [c.removesuffix(" true") for c in trials if c.endswith(" true")]
    pairs = {m: f"{mean[m + ' true']:.1f} / {mean[m + ' false']:.2f}" for m in methods}
    row = {
        "scenario": scenario,
        "p": p,
        "T": n_times,
        "true": drivers,
        "default": pairs.pop("default"),
    }
    row |= {"bound": f"{mean['bound']:.2g}", "warned": f"{mean['warned']:.0%}"}
    print(row, file=sys.stderr)
    return row | {"holds": verdict(trials)} | pairs


def verdict(trials: pd.DataFrame) -> str:
    """Whether false selections are within the bound, or within two Poisson errors of it."""
    for name, runs in (("", trials), ("unless warned", trials[trials["warned"] == 0])):
        false, allowed = runs["default false"].sum(), runs["bound"].sum()
        if false <= allowed + 2 * allowed**0.5:
            return name or ("yes" if false <= allowed else "within error")
    return "NO"


def main(panels: int = 30) -> None:
    sizes = [(n_times, drivers) for n_times in (520, 156) for drivers in (5, 0)]
    show([cell(name, USUAL, *size, panels) for name in SCENARIOS for size in sizes])
    show([cell(name, p, 520, d, panels) for p in (SMALL, LARGE) for name in ALSO for d in (5, 0)])
    targets = {
        "AR(1) at 0.9, p = 5,000": {"n_series": 5000},
        "40 near-copies of 2 drivers, 500 decoys": {"drivers": 2, "copies": 40, "decoys": 500},
    }
    for name, options in targets.items():
        found = np.mean(in_parallel(graded, [(options, seed) for seed in range(panels)]), axis=0)
        print("{}: {:.2f} found, {:.2f} false, {:.2f} decoys".format(name, *found))


def graded(options: dict[str, Any], seed: int) -> tuple[int, int, int]:
    planted = sparkbpa.search_panel(**options, seed=seed)
    selected = sparkbpa.select(planted.candidates, planted.target).selected
    return *planted.grade(selected), selected["series_id"].isin(planted.decoys).sum()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
