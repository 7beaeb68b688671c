"""Whole runs of scripts/submit.sh, with their time and memory."""

from __future__ import annotations

import contextlib
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple, TypeVar

import numpy as np
import psutil

import sparkbpa
from benchmarks.common import ROOT

WORK = ROOT / "out" / "benchmarks"
MILLION = 1_000_000
ROUNDS = 3
# The plain lasso on blocks, which the peers can repeat.
PLAIN = "--q 20 --block-length 26 --gap 4 --prewhiten off --season off --trend off --no-cluster"

KeyT = TypeVar("KeyT")
ResultT = TypeVar("ResultT")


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

    @property
    def serial_seconds(self) -> float:
        """The time outside the reads, which more cores would hardly shorten."""
        return self.seconds - sum(self.reads)

    def row(self, name: str, base: Run) -> dict[str, Any]:
        return {
            "run": name,
            "seconds": self.seconds,
            "ratio": self.seconds / base.seconds,
            "reads, s": " ".join(map(str, self.reads)),
            "outside them, s": self.serial_seconds,
            "all processes, GB": self.usage.total_gb,
            "driver's Python, GB": self.usage.driver_gb,
        }


def watch(root: psutil.Process, work: Future[Any], field: str) -> Usage:
    """The peak memory and the CPU time of a process, sampled until its `work` is done."""
    total_gb = driver_gb = driver_cpu = 0.0
    cpu = {}
    while not work.done():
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
        wait([work], timeout=1 if field == "pss" else 0.25)
    return Usage(total_gb, driver_gb, sum(cpu.values()), driver_cpu)


def product(
    folder: Path, options: str, target: str = "y", candidates: str = "candidates", spark: str = ""
) -> Run:
    """The whole of scripts/submit.sh, Spark's start included, with the files in the page cache."""
    for file in filter(Path.is_file, (folder / candidates).rglob("*")):
        file.read_bytes()
    command = [ROOT / "scripts/submit.sh", *spark.split(), "--"]
    command += ["--candidates", folder / candidates, *options.split()]
    command += ["--target", folder / ("target.csv" if target else "targets.csv")]
    command += ["--target-col", target] if target else ["--separate"]
    with tempfile.TemporaryFile("w+") as log, ThreadPoolExecutor(1) as waiter:
        started = time.perf_counter()
        job = subprocess.Popen([*command, "--output", WORK / "run"], stdout=log, stderr=log)
        usage = watch(psutil.Process(job.pid), waiter.submit(job.wait), "rss")
        seconds = time.perf_counter() - started
        log.seek(0)
        printed = log.read()
    if job.returncode:
        raise SystemExit(f"The job failed: {command}\n{printed}")
    return Run(seconds, usage, sparkbpa.load(WORK / "run"), seconds_of_reads(printed))


def seconds_of_reads(log: str) -> list[float]:
    return [*map(float, re.findall(r"series in (.*) s", log))]


def by_turns(cases: Mapping[KeyT, Callable[[], ResultT]]) -> dict[KeyT, list[ResultT]]:
    """Each case's results. They take turns, so that a slow spell of the machine hits them all."""
    results: dict[KeyT, list[ResultT]] = {name: [] for name in cases}
    for _ in range(ROUNDS):
        for name, case in cases.items():
            results[name].append(case())
    return results


def typical(runs: list[Run]) -> Run:
    """One run with the median times of some that are alike, and the most memory."""
    usage = max((run.usage for run in runs), key=lambda each: each.total_gb)
    reads = np.median([run.reads for run in runs], axis=0).tolist()
    return Run(median(run.seconds for run in runs), usage, runs[-1].result, reads)


def typical_runs(cases: Mapping[KeyT, Callable[[], Run]]) -> dict[KeyT, Run]:
    return {name: typical(runs) for name, runs in by_turns(cases).items()}
