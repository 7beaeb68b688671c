"""Spark's Python daemon, with a fault that strikes once in each stage that the driver has armed.

The folder $FAULTS holds a file for each armed stage, whose text names the fault.
"""

import os
import signal
import time
from contextlib import suppress
from pathlib import Path

from pyspark import TaskContext, daemon

from sparkbpa.io.packing.writer import Writer
from sparkbpa.io.time.align import Alignment
from sparkbpa.lasso import solve
from sparkbpa.scan import correlations as scan
from sparkbpa.scan import top

FAULTS = Path(os.environ["FAULTS"])
EXECUTOR = os.getppid()
# The function that marks each stage, and the partition that is struck. Others have yet to run.
STAGES = {
    "reshape": (Alignment, "scatter", 3),
    "scan": (scan.Strongest, "add", 3),
    "merge": (top.TopSeries, "merged", 0),
    "solve": (solve, "_solution_row", 3),
    "pack": (Writer, "_table", 3),
}


def strike(fault):
    if fault == "shuffle":
        for path in Path(os.environ["SPARK_LOCAL_DIRS"]).rglob("shuffle_*"):
            path.unlink()
    elif fault == "executor":
        os.kill(EXECUTOR, signal.SIGKILL)
        os._exit(1)
    else:  # so slow that Spark starts a twin, and then kills this attempt with its file open
        time.sleep(300)


def arm(stage, owner, name, partition):
    function = getattr(owner, name)

    def faulty(*arguments):
        if TaskContext.get().partitionId() == partition:
            with suppress(FileNotFoundError):
                strike((FAULTS / stage).rename(FAULTS / f"{stage}.struck").read_text())
        return function(*arguments)

    setattr(owner, name, faulty)


if __name__ == "__main__":
    for stage, place in STAGES.items():
        arm(stage, *place)
    daemon.manager()
