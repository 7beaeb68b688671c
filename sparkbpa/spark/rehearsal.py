"""Run a job's later queries on a row or two, while Spark is still starting on one machine.

Spark takes about a second over the first query of each kind, to load and compile its code. At the
start of a job one core does that for the first query, and the others would have nothing to do.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from threading import Thread
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from sparkbpa.lasso.selectors import SelectionSize
from sparkbpa.lasso.solve import FITS, SOLUTIONS, fit_row
from sparkbpa.model.stages import current_stage
from sparkbpa.model.workers import VOTES
from sparkbpa.spark.session import SessionFactory
from sparkbpa.spark.tasks import is_one_machine, task_slots
from sparkbpa.spark.workers import SparkWorkers

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def with_rehearsal(session: SessionFactory) -> SessionFactory:
    """The same session. On one machine with a core to spare, its first use starts a rehearsal."""

    @cache
    def first_use() -> SparkSession:
        spark = session()
        if is_one_machine(spark) and task_slots(spark) > 1:
            # Two threads must not import one package at once, and this loads what queries need.
            spark.range(0)
            Thread(target=_in_background, args=[spark]).start()
        return spark

    return first_use


def rehearse(spark: SparkSession) -> None:
    """Count one vote, and send two fits to the workers, which return them unsolved."""
    workers = SparkWorkers(spark)
    workers.count_votes(pa.table({name: [0] for name in VOTES.names}, VOTES), groups=2)
    fit = fit_row(0, np.arange(2), ["x"], "whole", SelectionSize(q=1, p=1))
    unsolved = {"lam": 0.0, "support": [], "residuals": [], "relevant": []}
    workers.map_rows(
        lambda fits, raw: [unsolved] * len(fits),
        pa.Table.from_pylist([fit, fit], FITS),
        {"x": np.zeros(2, np.float32)},
        SOLUTIONS,
    )


def _in_background(spark: SparkSession) -> None:
    current_stage.set("Warming up")
    with suppress(Exception):  # The real queries will meet the same fault, and report it.
        rehearse(spark)
