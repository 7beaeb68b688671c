"""Predict a cluster's time from one machine's, by Amdahl's law."""

from __future__ import annotations

import logging
import time
from logging.handlers import BufferingHandler
from math import ceil
from pathlib import Path
from unittest.mock import patch

import sparkbpa
from benchmarks import panels
from benchmarks.common import show
from benchmarks.peers import CORES
from benchmarks.runs import MILLION, WORK, product, seconds_of_reads
from sparkbpa.io.read import read
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.spark import tasks
from sparkbpa.spark.session import session

N_TIMES = 520
MILLIONS = 100  # of series, in the predicted run
CLUSTER_CORES = (64, 512)


def reads_in_cluster_tasks(folder: Path) -> list[float]:
    """The seconds of each read, with tasks as small as a cluster's and its stages that merge."""
    log = logging.getLogger("sparkbpa")
    log.setLevel(logging.INFO)
    log.addHandler(handler := BufferingHandler(capacity=MILLION))
    with patch.object(tasks, "LOCAL_TASK_VALUES", tasks.TASK_VALUES):
        sparkbpa.select(folder / "candidates", folder / "target.csv", spark=session())
    log.removeHandler(handler)
    return seconds_of_reads("\n".join(record.getMessage() for record in handler.buffer))


def seconds_to_open(folder: Path) -> float:
    """What the driver spends on the files' footers and starts, which grows with the panel."""
    options = ReadOptions((str(folder / "candidates"),), (str(folder / "target.csv"),))
    with patch("sparkbpa.io.sources.packed.refuse_repeated_ids"):  # A large panel's is a job.
        started = time.perf_counter()
        read(options, session)
        return time.perf_counter() - started


def predict() -> None:
    """For the defaults on a panel of searches, if storage keeps up."""
    folder = panels.build_searches(WORK, MILLION, N_TIMES)
    serial = product(folder, "").serial_seconds
    reads_in_cluster_tasks(folder)  # This warms the session up.
    parallel = CORES * sum(reads_in_cluster_tasks(folder))
    opening = seconds_to_open(folder)
    session().stop()
    print(f"Serial: {serial:.1f} s, and {opening:.2f} s for each million series.")
    print(f"Reads: {parallel:.0f} core-seconds for each million series.")

    n_tasks = MILLIONS * MILLION * N_TIMES / tasks.TASK_VALUES
    rows = []
    for cores in CLUSTER_CORES:
        # Tasks are made smaller until they fill whole waves, but each has a fixed cost.
        reads = MILLIONS * parallel / n_tasks * ceil(n_tasks / cores)
        waiting = serial + MILLIONS * opening
        rows.append({"cores": cores, "serial": waiting, "reads": reads, "all": waiting + reads})
    show(rows, f"Predicted seconds for {MILLIONS} million series")
