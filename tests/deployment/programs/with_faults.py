"""Usage: FAULT LONG SELECT-OPTIONS. Select, pack and append, with a fault in each kind of stage."""

import os
import sys
from pathlib import Path

import sparkbpa
from sparkbpa.cli import main
from sparkbpa.io.formats import open as formats
from sparkbpa.spark import tasks
from sparkbpa.spark.session import session


def arm(*stages, fault):
    for stage in stages:
        Path(os.environ["FAULTS"], stage).write_text(fault)


fault, long, *options = sys.argv[1:]
formats.LOCAL_BYTES = 1 << 20  # the table counts as large
tasks.is_one_machine, tasks.CLUSTER_SLOTS = lambda spark: False, 9  # so there is a merging stage
spark = session()

arm("reshape", "scan", "merge", "solve", fault=fault)
assert main(["select", *options], spark=lambda: spark) == 0
arm("pack", fault=fault)
sparkbpa.pack(long, "store", end="2013", spark=spark)
assert not Path(os.environ["FAULTS"], "pack").exists()
arm("pack", fault="slow" if fault == "executor" else fault)
sparkbpa.pack(long, "store", start="2014", append=True, spark=spark)
