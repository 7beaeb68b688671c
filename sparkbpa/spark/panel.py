"""A panel in a Spark DataFrame.

Any task may run twice. So every shuffle here places a row by a key that a second run gives it too.
"""

from __future__ import annotations

import math
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from sparkbpa.model.panel import R
from sparkbpa.spark import transport
from sparkbpa.spark.frames import from_driver, placed, spark_schema, to_driver
from sparkbpa.spark.jobs import cached, running_jobs
from sparkbpa.spark.tasks import evenly, task_count, task_slots
from sparkbpa.spark.transport import DRIVER_ROW_BYTES, TASK_ROW_BYTES
from sparkbpa.spark.workers import SparkWorkers

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

FAN_IN = 8  # partial results that one task, or the driver, merges at a time


@dataclass(frozen=True)
class SparkPanel:
    """A DataFrame, and the function that turns a partition's Arrow batches into items."""

    frame: DataFrame
    decode: Callable[[Iterable[Any]], Iterable[Any]]
    partitions: int | None = None  # of the frame, where known: few enough need no merging stage
    check_input: Callable[[], None] | None = None  # raises if the files behind it have changed
    may_change: bool = False  # whether a query is behind it, whose values only a scan can check

    @classmethod
    def of(cls, spark: SparkSession, items: Iterable[Any]) -> SparkPanel:
        """Data that the driver holds. They are sent once, for the executors to keep."""
        batches = transport.encode(enumerate(items), TASK_ROW_BYTES)
        table = pa.Table.from_batches(batches, transport.SCHEMA)
        n_items = len(table["key"].unique())
        partitions = max(1, min(n_items, task_count(spark, table.nbytes // 8)))
        frame = _by_key(from_driver(spark, table), partitions)
        return cls(cached(frame), _items, partitions)

    @classmethod
    def of_tasks(cls, spark: SparkSession, items: Sequence[Any], tasks: int) -> SparkPanel:
        """Small items, such as the parts of files to read, shared evenly among so many tasks."""
        shares = [pickle.dumps(share) for share in evenly(items, tasks)]

        def own_items(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
            for batch in batches:
                for number in batch["id"].to_pylist():
                    yield from pickle.loads(shares[number])

        return cls(spark.range(len(shares), numPartitions=len(shares)), own_items, len(shares))

    @property
    def spark(self) -> SparkSession:
        return self.frame.sparkSession

    @property
    def workers(self) -> SparkWorkers:
        return SparkWorkers(self.spark)

    def pipe(self, function: Callable[[Iterable[Any]], Iterable[Any]]) -> SparkPanel:
        decode = self.decode  # a closure must not hold the frame, which cannot be pickled
        return replace(self, decode=lambda batches: function(decode(batches)))

    def reduce(
        self,
        kernel: Callable[[Iterable[Any]], R],
        merge: Callable[[list[R]], R],
        most_parts: int | None = None,
    ) -> R:
        def scanned(items: Iterable[Any]) -> Iterator[R]:
            yield kernel(items)

        def merged(pairs: Iterable[tuple[int, R]]) -> Iterator[R]:
            total: list[R] = []
            for _, part in pairs:
                total = [merge([*total, part])]
            yield from total

        results = self.pipe(scanned)._by_partition()
        width = self.partitions or FAN_IN * task_slots(self.spark)
        while width > min(FAN_IN, most_parts or FAN_IN):
            width = math.ceil(width / FAN_IN)
            results = results.shuffled(width).pipe(merged)._by_partition()
        with self._watching_input():
            rows = to_driver(results.encoded(DRIVER_ROW_BYTES), transport.SCHEMA)
        return merge(list(_items(rows.to_batches())) or [kernel([])])

    def shuffled(self, partitions: int) -> SparkPanel:
        """For a panel of (key, item): the same, with equal keys side by side in one partition.

        The items of one key keep their order: by partition, and then by position within that.
        """
        frame = _by_key(self.encoded(TASK_ROW_BYTES), partitions)
        return replace(self, frame=frame, decode=transport.decode_batches, partitions=partitions)

    def cached(self, partitions: int) -> SparkPanel:
        """The same items in at most so many partitions, computed once if the session allows."""
        frame = cached(self._by_partition().encoded(TASK_ROW_BYTES)).coalesce(partitions)
        return replace(self, frame=frame, decode=_items, partitions=partitions)

    def stream(self) -> Iterator[Any]:
        """The items in any order, on a driver that holds only a share of them at a time."""
        partitions = min(FAN_IN, task_count(self.spark, 0))
        return (item for _, item in self._by_partition().stream_by_key(partitions))

    def stream_by_key(self, partitions: int) -> Iterator[tuple[int, Any]]:
        """For a panel of (key, item): the same on the driver, with equal keys side by side."""
        with self._watching_input(), running_jobs(self.spark):
            rows = _by_key(self.encoded(DRIVER_ROW_BYTES), partitions).toLocalIterator()
            yield from transport.decode_rows(rows)

    def encoded(self, row_bytes: int) -> DataFrame:
        """For a panel of (key, item): its items, computed by `mapInArrow`, as rows that travel."""
        decode = self.decode

        def encode(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            pairs = transport.or_refusal(lambda: decode(batches))
            yield from transport.encode(pairs, row_bytes, partition_number())
            deque(batches, maxlen=0)  # Spark reuses a Python worker only if it read all its input

        return self.frame.mapInArrow(encode, spark_schema(transport.SCHEMA))

    def _by_partition(self) -> SparkPanel:
        return self.pipe(lambda items: ((partition_number(), item) for item in items))

    @contextmanager
    def _watching_input(self) -> Iterator[None]:
        """Input that changed explains a failure better than its symptom, and spoils a success."""
        try:
            yield
        finally:
            if self.check_input:
                self.check_input()


def partition_number() -> int:
    """Within a task, the number of its partition. Every attempt at the task has the same."""
    from pyspark import TaskContext

    return TaskContext.get().partitionId()  # type: ignore[union-attr]


def _by_key(rows: DataFrame, partitions: int) -> DataFrame:
    frame = placed(rows, "key", partitions)
    return frame.sortWithinPartitions("key", "number", "remaining", ascending=[True, True, False])


def _items(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    return (item for _, item in transport.decode_batches(batches))
