"""Tell the log how far a scan on Spark has come."""

from __future__ import annotations

import logging
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from sparkbpa.spark.tasks import is_classic, is_one_machine

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger("sparkbpa")

POLL_SECONDS = 0.5


@contextmanager
def watching(spark: SparkSession, n_series: int | None) -> Iterator[str | None]:
    """Log the share of a scan that is done, as debug records that have `share` and `seconds`.

    A cluster's share is that of its finished tasks. One machine has only a few long tasks, so they
    `report` their series to the folder that this gives. Spark Connect shows neither.
    """
    if not (log.isEnabledFor(logging.DEBUG) and is_classic(spark)):
        yield None
    elif is_one_machine(spark) and n_series:
        with tempfile.TemporaryDirectory() as folder, _polling(lambda: _seen(folder) / n_series):
            yield folder
    else:
        with _polling(lambda: _finished_tasks(spark)):
            yield None


def report(folder: str, task: int, n_series: int) -> None:
    """Within a task, record how many series it has seen, as the size of an empty file."""
    with suppress(OSError), open(os.path.join(folder, str(task)), "ab") as file:
        file.truncate(n_series)


def _seen(folder: str) -> int:
    return sum(path.stat().st_size for path in Path(folder).iterdir())


def _finished_tasks(spark: SparkSession) -> float:
    tracker = spark.sparkContext.statusTracker()
    stages = filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds()))
    largest = max(stages, key=lambda stage: stage.numTasks, default=None)
    return largest.numCompletedTasks / largest.numTasks if largest else 0.0


@contextmanager
def _polling(share: Callable[[], float]) -> Iterator[None]:
    started = time.monotonic()
    finished = threading.Event()

    def poll() -> None:
        done = 0.0
        while not finished.wait(POLL_SECONDS):
            with suppress(Exception):  # progress is never worth a failed run
                done = min(1.0, max(done, share()))
            log.debug("Scanning", extra={"share": done, "seconds": time.monotonic() - started})

    thread = threading.Thread(target=poll, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
