"""The candidates as a Spark DataFrame."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sparkbpa.core.panel import A, R, Tile
from sparkbpa.errors import InputError

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

FAN_IN = 8  # partial results that one task, or the driver, merges at a time
PARCEL_BYTES = 8 << 20  # results travel in parcels, well under Spark Connect's message limit
PARCELS = "result long, number int, data binary"


def task_slots(spark: SparkSession) -> int:
    """How many tasks can run at once, as far as the session tells."""
    try:
        return spark.sparkContext.defaultParallelism
    except Exception:  # Spark Connect has no context, and each version refuses in its own way
        return int(spark.conf.get("spark.default.parallelism", None) or FAN_IN)


@dataclass(frozen=True)
class SparkPanel:
    """A frame, and the function that turns its Arrow batches into tiles on the executors."""

    frame: DataFrame
    decode: Callable[[Iterator[pa.RecordBatch]], Iterable[Tile]]
    partitions: int | None = None  # the frame's, where known: few enough need no merging stage

    @classmethod
    def from_tile(cls, spark: SparkSession, tile: Tile) -> SparkPanel:
        """Distribute series that the driver has read."""
        pieces = [(pickle.dumps(piece),) for piece in tile.split()]
        partitions = max(1, min(len(pieces), task_slots(spark)))
        frame = spark.createDataFrame(pieces, "tile binary").coalesce(partitions)
        return cls(frame, _unpickle_tiles, partitions)

    def reduce(self, kernel: Callable[[Iterable[Tile]], R], merge: Callable[[list[R]], R]) -> R:
        decode = self.decode

        def scan(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return _send(lambda: kernel(decode(batches)))

        def combine(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            rows = (tuple(row.values()) for batch in batches for row in batch.to_pylist())
            return _send(lambda: _fold(merge, _receive(rows), kernel([])))

        frame = self.frame.mapInArrow(scan, PARCELS)
        width = self.partitions or FAN_IN * task_slots(self.frame.sparkSession)
        while width > FAN_IN:
            width = math.ceil(width / FAN_IN)
            frame = frame.repartition(width, "result").sortWithinPartitions("result", "number")
            frame = frame.mapInArrow(combine, PARCELS)
        return merge([kernel([]), *_receive(frame.collect())])

    def map(self, function: Callable[[Sequence[A]], list[R]], items: Sequence[A]) -> list[R]:
        from pyspark import cloudpickle  # a user's selector may be a lambda

        spark = self.frame.sparkSession
        tasks = max(1, min(len(items), task_slots(spark)))
        edges = np.linspace(0, len(items), tasks + 1).astype(int)
        runs = [cloudpickle.dumps(items[a:b]) for a, b in pairwise(edges)]

        def work(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            for task in (int(task) for batch in batches for task in batch["id"]):
                for parcel in _send(lambda t=task: (t, function(pickle.loads(runs[t])))):  # type: ignore[misc]
                    yield parcel.to_pandas()

        done = dict(_receive(spark.range(0, tasks, 1, tasks).mapInPandas(work, PARCELS).collect()))
        return [result for task in range(tasks) for result in done[task]]


def _unpickle_tiles(batches: Iterator[pa.RecordBatch]) -> Iterator[Tile]:
    return (pickle.loads(cell.as_buffer()) for batch in batches for cell in batch["tile"])


def _fold(merge: Callable[[list[R]], R], parts: Iterable[R], total: R) -> R:
    for part in parts:
        total = merge([total, part])
    return total


def _send(compute: Callable[[], Any]) -> Iterator[pa.RecordBatch]:
    """Parcel a task's result. Bad input travels as a result too: a retry would not mend it."""
    try:
        data = pickle.dumps(compute(), protocol=5)
    except InputError as error:
        data = pickle.dumps(error)
    key = np.random.default_rng().integers(1 << 62)
    for number, at in enumerate(range(0, len(data), PARCEL_BYTES)):
        columns = [[key], pa.array([number], pa.int32()), [data[at : at + PARCEL_BYTES]]]
        yield pa.record_batch(columns, names=["result", "number", "data"])


def _receive(rows: Iterable[Any]) -> Iterator[Any]:
    for _, parcels in groupby(rows, key=lambda row: row[0]):
        result = pickle.loads(b"".join(row[2] for row in parcels))
        if isinstance(result, InputError):
            raise result
        yield result
