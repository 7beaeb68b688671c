"""How work is divided into tasks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

SequenceT = TypeVar("SequenceT", bound=Sequence[Any])

CLUSTER_SLOTS = 16  # the fewest that a cluster is taken to have, since it may still be starting
TASK_VALUES = 1 << 24  # for one task on a cluster: about a second of a scan
LOCAL_TASK_VALUES = 1 << 30  # one machine gains no cores, and each task has a cost of its own


def task_slots(spark: SparkSession) -> int:
    """How many tasks to plan for at once. No configuration is read, as a session may refuse."""
    if not is_classic(spark):
        return CLUSTER_SLOTS
    registered = spark.sparkContext.defaultParallelism
    return registered if is_one_machine(spark) else max(registered, CLUSTER_SLOTS)


def task_count(spark: SparkSession, values: int) -> int:
    """Into how many tasks to divide a pass over so many values."""
    size = LOCAL_TASK_VALUES if is_one_machine(spark) else TASK_VALUES
    slots = task_slots(spark)
    return slots * max(1, math.ceil(values / size / slots))


def evenly(items: SequenceT, count: int) -> list[SequenceT]:
    """Neighbouring items in at most `count` shares of about equal length."""
    count = max(1, min(len(items), count))
    edges = [len(items) * number // count for number in range(count + 1)]
    return [items[first:stop] for first, stop in pairwise(edges)]  # type: ignore[misc]


def is_classic(spark: SparkSession) -> bool:
    try:
        return bool(spark.sparkContext)
    except Exception:  # Spark Connect has no context, and each version refuses in its own way
        return False


def is_one_machine(spark: SparkSession) -> bool:
    return is_classic(spark) and str(spark.sparkContext.master).partition("[")[0] == "local"
