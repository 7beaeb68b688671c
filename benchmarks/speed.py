"""The product beside its peers.

Usage: python -m benchmarks.speed [PART...], where PARTS at the end names the parts.

Needs the `benchmarks` extra, 20 GB of memory and 20 GB of disk under out/. `glmnet` needs R.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from timeit import timeit
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
import psutil
from sklearn.linear_model import Lasso
from sklearn.preprocessing import scale

import sparkbpa
from benchmarks import panels, peers
from benchmarks.common import ROOT, in_parallel, show
from sparkbpa.cli import read_config
from sparkbpa.io.read import read
from sparkbpa.model.declaration import build
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.model.select_options import SelectOptions
from sparkbpa.stability.algorithm import select
from sparkbpa.stability.plan import plan_each_group

WORK = ROOT / "out" / "benchmarks"
MILLION = 1_000_000
# The plain lasso on blocks, which the peers can repeat.
PLAIN = "--q 20 --block-length 26 --gap 4 --prewhiten off --season off --trend off --no-cluster"


class Usage(NamedTuple):
    """Of a process with its descendants, and of a job's Python driver among them."""

    total_gb: float
    driver_gb: float
    total_cpu: float  # in seconds
    driver_cpu: float


class Run(NamedTuple):
    seconds: float
    usage: Usage
    result: sparkbpa.Result
    reads: list[float]  # the seconds of each pass over the panel

    def row(self, name: str, base: Run) -> dict[str, Any]:
        return {
            "run": name,
            "seconds": self.seconds,
            "ratio": self.seconds / base.seconds,
            "reads, s": " ".join(map(str, self.reads)),
            "all processes, GB": self.usage.total_gb,
            "driver's Python, GB": self.usage.driver_gb,
        }


def watch(root: psutil.Process, busy: Callable[[], bool], field: str) -> Usage:
    """The peak memory and the CPU time, sampled while the process is busy."""
    total_gb = driver_gb = driver_cpu = 0.0
    cpu = {}
    while busy():
        sizes = []
        with contextlib.suppress(psutil.NoSuchProcess):
            for process in [root, *root.children(recursive=True)]:
                with contextlib.suppress(psutil.Error):  # it has just ended
                    info = process.memory_full_info() if field == "pss" else process.memory_info()
                    sizes.append(getattr(info, field) / 1e9)
                    cpu[process.pid] = sum(process.cpu_times()[:2])
                    if "/jobs/" in "".join(process.cmdline()[1:2]):
                        driver_gb = max(driver_gb, sizes[-1])
                        driver_cpu = max(driver_cpu, cpu[process.pid])
        total_gb = max(total_gb, sum(sizes))
        time.sleep(1 if field == "pss" else 0.25)
    return Usage(total_gb, driver_gb, sum(cpu.values()), driver_cpu)


@cache
def product(folder: Path, options: str, target: str = "y", candidates: str = "candidates") -> Run:
    """The whole of scripts/submit.sh, Spark's start included, with the files in the page cache."""
    for file in filter(Path.is_file, (folder / candidates).rglob("*")):
        file.read_bytes()
    command = [ROOT / "scripts/submit.sh", "--candidates", folder / candidates, *options.split()]
    command += ["--target", folder / ("target.csv" if target else "targets.csv")]
    command += ["--target-col", target] if target else ["--separate"]
    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        job = psutil.Popen([*command, "--output", WORK / "run"], stdout=log, stderr=log)
        usage = watch(job, lambda: job.poll() is None, "rss")
        seconds = time.perf_counter() - started
        log.seek(0)
        printed = log.read()
    if job.returncode:
        raise SystemExit(f"The job failed: {command}\n{printed}")
    reads = [*map(float, re.findall(r"series in (.*) s", printed))]
    return Run(seconds, usage, sparkbpa.load(WORK / "run"), reads)


def peer(name: str, own: Run, loop: Callable[..., peers.Timing], *arguments: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        pending = pool.submit(loop, *arguments)
        usage = watch(psutil.Process(), lambda: not pending.done(), "pss")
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
    own = product(folder := panels.build(WORK, MILLION, 520), PLAIN)
    fits, names = own.result.fits, ("scikit-learn", "celer")
    rows = [peer(name, own, peers.python_loop, name, folder, fits) for name in names]
    rows.append(floor := peer("floor", own, peers.floor, folder, fits))
    show([own.row("1,000,000 x 520", own)])
    show(rows)
    print("Each scan over the floor:", *(f"{s / floor['seconds']:.2f}" for s in own.reads))


def against_glmnet() -> None:
    own = product(folder := panels.build(WORK, MILLION, 520), PLAIN)
    show([peer("glmnet", own, peers.glmnet_loop, folder, own.result.fits, 20)])


def against_mllib() -> None:
    own = product(folder := panels.build(WORK, 10_000, 520), PLAIN)
    show([peer("MLlib, 10,000 series", own, peers.mllib_loop, folder, own.result.fits)])


def by_settings() -> None:
    folder, correlated = (panels.build(WORK, MILLION, 520, shared) for shared in (0, 0.8))
    plain, defaults = product(folder, PLAIN), product(folder, "")
    show([plain.row("plain", plain), defaults.row("defaults", plain)])
    runs = {"seasonal target": product(folder, "", "seasonal")}
    runs["correlation 0.8"] = product(correlated, "")
    show([run.row(name, defaults) for name, run in runs.items()], "Over the defaults")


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
    runs = {
        kind: product(folder, "--absent zero", "y", kind) for kind in ("packed", "parquet", "csv")
    }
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
