"""The product beside its peers.

Usage: python -m benchmarks.speed [PART...], where PARTS at the end names the parts.

Needs the `benchmarks` extra, 20 GB of memory and 30 GB of disk under out/. `glmnet` needs R.
"""

from __future__ import annotations

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import chain
from pathlib import Path
from timeit import timeit
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import psutil
from sklearn.linear_model import Lasso
from sklearn.preprocessing import scale

import sparkbpa
from benchmarks import panels, peers, sizing
from benchmarks.common import ROOT, in_parallel, show
from benchmarks.runs import (
    MILLION,
    PLAIN,
    WORK,
    Run,
    by_turns,
    product,
    typical,
    typical_runs,
    watch,
)
from sparkbpa.cli import read_config
from sparkbpa.io.read import read
from sparkbpa.model.declaration import build
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.model.select_options import SelectOptions
from sparkbpa.stability.algorithm import select
from sparkbpa.stability.plan import plan_each_group

PLAIN_START = """
import sys
if "/jobs/" in "".join(sys.orig_argv[1:2]):
    import sparkbpa.cli.actions, sparkbpa.spark.rehearsal
    sparkbpa.spark.rehearsal.with_rehearsal = lambda session: session
"""


def peer(name: str, own: Run, loop: Callable[..., peers.Timing], *arguments: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        pending = pool.submit(loop, *arguments)
        usage = watch(psutil.Process(), pending, "pss")
    timing = pending.result()
    ours = [{int(s["series_id"][1:]) for s in support} for support in own.result.fits["support"]]
    overlaps = [len(a & b) / len(a | b) for a, b in zip(ours, timing.supports, strict=False)]
    if overlaps and np.mean(overlaps) < 0.8:
        raise SystemExit(f"{name} disagrees with the product: supports overlap by {overlaps}")
    return {
        "tool": name,
        "seconds": timing.seconds,
        "ratio": timing.seconds / own.seconds,
        "ratio, solver alone": timing.solver_seconds / own.seconds,
        "GB": usage.total_gb,
        "support overlap": np.mean(overlaps) if overlaps else np.nan,
    }


def against_peers() -> None:
    """The plain run, and what each further million series cost it."""
    folder, larger = (panels.build(WORK, n * MILLION, 520) for n in (1, 4))
    first = product(folder, PLAIN)  # It gives the peers their fits.
    fits = first.result.fits
    cases: dict[str, Callable[[], Any]] = {
        "own": partial(product, folder, PLAIN),
        "four": partial(product, larger, PLAIN),
        "floor": partial(peer, "floor", first, peers.floor, folder, fits),
    }
    for name in ("scikit-learn", "celer"):
        cases[name] = partial(peer, name, first, peers.python_loop, name, folder, fits)
    results = by_turns(cases)
    own = typical(results.pop("own"))
    four = typical(results.pop("four"))
    show([own.row("1,000,000 x 520", own), four.row("4,000,000 x 520", own)])

    table = pd.DataFrame(chain(*results.values())).groupby("tool", sort=False).median()
    table[["ratio", "ratio, solver alone"]] *= first.seconds / own.seconds  # over the median run
    show(table.reset_index())
    floor, loop = table["seconds"][["floor", "scikit-learn"]]
    print("Each scan over the floor:", *(f"{seconds / floor:.2f}" for seconds in own.reads))
    further = (four.seconds - own.seconds) / 3
    print(
        f"A further million take {further:.1f} s, or 1/{loop / further:.1f} of the loop's million."
    )


def against_glmnet() -> None:
    own = product(folder := panels.build(WORK, MILLION, 520), PLAIN)
    show([peer("glmnet", own, peers.glmnet_loop, folder, own.result.fits, 20)])


def against_mllib() -> None:
    own = product(folder := panels.build(WORK, 10_000, 520), PLAIN)
    show([peer("MLlib, 10,000 series", own, peers.mllib_loop, folder, own.result.fits)])


def by_settings() -> None:
    folder, correlated = (panels.build(WORK, MILLION, 520, shared) for shared in (0, 0.8))
    searches = panels.build_searches(WORK, MILLION, 520)
    runs = typical_runs(
        {
            "plain": partial(product, folder, PLAIN),
            "defaults": partial(product, folder, ""),
            "defaults, searches": partial(product, searches, ""),
            "defaults, correlation 0.8": partial(product, correlated, ""),
        }
    )
    show([run.row(name, runs["plain"]) for name, run in runs.items()])
    print(runs["defaults, searches"].result.selected.groupby("cluster")["series_id"].min().tolist())


def starting_plainly(run: Callable[[], Run]) -> Run:
    """A run whose driver imports everything before it starts Spark, and rehearses nothing."""
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, PYTHONPATH=folder):
        Path(folder, "sitecustomize.py").write_text(PLAIN_START)
        return run()


def by_start() -> None:
    """What the settings for one machine save. Any option for Spark turns the light JVM off."""
    run = partial(product, panels.build(WORK, 100_000, 520), PLAIN)
    daemon = "--conf spark.python.daemon.module="
    runs = typical_runs(
        {
            "as it is": run,
            "without the early start and the rehearsal": partial(starting_plainly, run),
            "without the light JVM": partial(run, spark=f"{daemon}sparkbpa.spark.daemon"),
            "and with Spark's own daemon": partial(run, spark=f"{daemon}pyspark.daemon"),
        }
    )
    show([run.row(name, runs["as it is"]) for name, run in runs.items()])


def alone(folder: Path, job: str, target: str) -> pd.DataFrame:
    """One target's scores, from a run of its own in this process."""
    with patch("sparkbpa.commands.run.needs_spark", return_value=False):
        command = getattr(sparkbpa, job)
        return command(folder / "candidates", folder / "targets.csv", target_col=target).scores


def separate(folder: Path, job: str, count: int) -> Run:
    names = " ".join(f"--target-col y{number}" for number in range(count))
    return product(folder, f"--job {job} {names}", "")


def by_targets(job: str, counts: tuple[int, ...] = (1, 40, 200)) -> None:
    """Separate targets. A sample of them must have the scores of their single runs."""
    folder = panels.build(WORK, 200_000, 260)
    runs = {count: separate(folder, job, count) for count in counts}
    rows = [
        {"targets": n, "seconds": run.seconds, **run.usage._asdict()} for n, run in runs.items()
    ]
    show(rows, job)
    scores = runs[counts[-1]].result.scores
    names = [f"y{number}" for number in np.linspace(1, counts[-1] - 1, 4, dtype=int)]
    singles = in_parallel(alone, [(folder, job, name) for name in names])
    for name, expected in zip(names, singles, strict=True):
        its_scores = scores[scores["target"] == name].reset_index(drop=True)
        pd.testing.assert_frame_equal(its_scores, expected)
    print(f"{', '.join(names)} have the scores of their single runs.")


def from_logs() -> None:
    folder = panels.build_logs(WORK, 200_000, 260)
    if not (folder / "packed").exists():
        pack = ["--job", "pack", folder / "parquet", "--absent", "zero"]
        subprocess.run(
            [ROOT / "scripts/submit.sh", *pack, "--output", folder / "packed"], check=True
        )
    kinds = ("packed", "parquet", "csv")
    runs = typical_runs(
        {kind: partial(product, folder, "--absent zero", "y", kind) for kind in kinds}
    )
    for run in runs.values():
        pd.testing.assert_frame_equal(run.result.scores, runs["packed"].result.scores, rtol=1e-4)
    show([run.row(kind, runs["packed"]) for kind, run in runs.items()])


def small_runs() -> None:
    """In this process, after a first run has loaded the libraries."""
    small, wide = sparkbpa.search_panel(500, 260), sparkbpa.search_panel(30_000, 260)
    WORK.mkdir(parents=True, exist_ok=True)
    wide.candidates.round(2).to_csv(WORK / "wide.csv")
    data, group = (small.candidates, small.target), {"selector": "group-lasso", "lags": [0, 1, 2]}
    cases = {
        "first run": partial(sparkbpa.select, *data),
        "select, 500 x 260": partial(sparkbpa.select, *data),
        "nowcast": partial(sparkbpa.nowcast, *data),
        "group lasso, three lags": partial(sparkbpa.select, *data, **group),
        "select, frame of 30,000 columns": partial(sparkbpa.select, wide.candidates, wide.target),
        "select, CSV of 30,000 columns": partial(sparkbpa.select, WORK / "wide.csv", wide.target),
    }
    show([{"run": name, "seconds": timeit(case, number=1)} for name, case in cases.items()])


def by_scale() -> None:
    runs = {n: product(panels.build(WORK, n, 260), PLAIN) for n in (MILLION, 10 * MILLION)}
    show([run.row(f"{n:,} x 260", runs[MILLION]) for n, run in runs.items()])


def planted_and_false(run: Run) -> dict[str, int]:
    planted = run.result.selected["series_id"].str[1:].astype(int) < 5
    return {"found of 5": int(planted.sum()), "false": int((~planted).sum())}


def with_glitches() -> None:
    """What the handling of outliers costs on a clean panel, and gains where 2% are glitches."""
    rows = []
    for glitches in (0, 0.02):
        folder = panels.build(WORK, MILLION, 520, glitches=glitches)
        runs = {"--no-robust": product(folder, "--no-robust"), "defaults": product(folder, "")}
        for name, run in runs.items():
            row = run.row(f"{glitches:.0%} glitches, {name}", runs["--no-robust"])
            rows.append(row | planted_and_false(run))
    show(rows)


def sparse_counts() -> None:
    folder = panels.build(WORK, MILLION, 260, counts=True)
    runs = {options: product(folder, options) for options in ("--no-confirm", "--confirm")}
    base = runs["--no-confirm"]
    show([run.row(options, base) | planted_and_false(run) for options, run in runs.items()])


def tall() -> None:
    """The paper's Beijing problem in one process. Neither side's time includes reading the file."""
    options = read_config(str(ROOT / "conf/paper/beijing.toml"), "select") | {"q": 12}
    options.pop("output")
    reading, method = build(options, ReadOptions, SelectOptions)
    data = read(reading, history=max(method.lags))
    times = []
    for _ in range(3):
        started = time.perf_counter()
        ((_, plan),) = plan_each_group(data.without_candidates(), method)
        result = select(data.panel, [plan])[0].result()
        times.append(time.perf_counter() - started)
    series = data.panel.reduce(
        lambda tiles: dict(zip(*next(iter(tiles)), strict=True)), lambda p: p[0]
    )
    table = data.targets.assign(
        **{k: v for k, v in series.items() if k not in set(result.left_out["series_id"])}
    )
    (target,) = data.targets
    lags = {
        name: range(1, method.target_lags + 1) if name == target else method.lags for name in table
    }
    names = [(name, lag) for name in table for lag in lags[name]]
    x = np.column_stack([table[name].ffill().bfill().shift(lag) for name, lag in names])
    y, solver, agreeing = table[target].to_numpy(), 0.0, []
    started = time.perf_counter()
    for _, fit in result.fits.iterrows():
        z = scale(x[fit["rows"]])
        before = time.perf_counter()
        coef = Lasso(fit["lambda"]).fit(z, y[fit["rows"]]).coef_
        solver += time.perf_counter() - before
        ours, theirs = (
            {(s["series_id"], s["lag"]) for s in fit["support"]},
            {names[j] for j in np.flatnonzero(coef)},
        )
        agreeing.append(len(ours & theirs) / len(ours | theirs))
    loop, own = time.perf_counter() - started, float(np.median(times))
    row = {"predictors": len(names), "seconds": own, "scikit-learn": loop, "ratio": loop / own}
    show([row | {"ratio, solver alone": solver / own, "support overlap": np.mean(agreeing)}])


PARTS = {
    "peers": against_peers,
    "glmnet": against_glmnet,
    "mllib": against_mllib,
    "settings": by_settings,
    "start": by_start,
    "sizing": sizing.predict,
    "targets": partial(by_targets, "select"),
    "nowcasts": partial(by_targets, "nowcast"),
    "logs": from_logs,
    "small": small_runs,
    "scale": by_scale,
    "glitches": with_glitches,
    "counts": sparse_counts,
    "tall": tall,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
