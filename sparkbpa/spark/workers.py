"""A run's arithmetic on Spark: fits and targets through `mapInPandas`, and votes by `groupBy`."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError
from sparkbpa.model.held import HeldSeries
from sparkbpa.model.workers import COUNTS, LEVELS, ItemT, RawSeries, ResultT, Row, RowFunction
from sparkbpa.spark.frames import from_driver, placed, spark_schema, to_driver
from sparkbpa.spark.tasks import evenly, task_slots

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

JOB_BYTES = 256 << 20  # of series, which the driver's JVM holds while it sends them out
TASK_BYTES = 128 << 20  # of series, which one task holds
UNSHUFFLED_BYTES = 8 << 20  # that a lone task may carry with it
ROW_BYTES = 1 << 20  # of series that travel in one row

ITEMS = pa.schema({"item": pa.binary(), "series_ids": pa.list_(pa.string())})
RESULTS = pa.schema({"result": pa.binary()})
SERIES = pa.schema(
    {"series_ids": pa.list_(pa.string()), "values": pa.binary(), "tasks": pa.list_(pa.int32())}
)


@dataclass(frozen=True)
class SparkWorkers:
    """The executors of a session. `model.workers.Workers` describes the methods."""

    spark: SparkSession

    def map_rows(
        self, function: RowFunction, rows: pa.Table, series: RawSeries, schema: pa.Schema
    ) -> list[Row]:
        series = HeldSeries.of(series)
        results = []
        for job in _within(JOB_BYTES, range(len(rows)), _needs(rows, series), series):
            frame = map_in_pandas(self.spark, function, rows[job.start : job.stop], series, schema)
            found = to_driver(frame, _with_position(schema)).sort_by("position")
            for refusal in found["refusal"].drop_null().to_pylist():
                raise InputError(refusal)
            results += found.select(schema.names).to_pylist()
        return results

    def map_items(
        self,
        function: Callable[[ItemT, RawSeries], ResultT],
        items: Sequence[ItemT],
        series: RawSeries,
    ) -> list[ResultT]:
        from pyspark import cloudpickle  # a user's selector may be a lambda

        def on_each(rows: pd.DataFrame, raw: RawSeries) -> list[Row]:
            results = (function(pickle.loads(item), raw) for item in rows["item"])
            return [{"result": cloudpickle.dumps(result)} for result in results]

        rows = [
            {"item": cloudpickle.dumps(item), "series_ids": list(item.series_ids)} for item in items
        ]
        results = self.map_rows(on_each, pa.Table.from_pylist(rows, ITEMS), series, RESULTS)
        return [pickle.loads(row["result"]) for row in results]

    def count_votes(self, votes: pa.Table, groups: int) -> pd.DataFrame:
        counts = counted(from_driver(self.spark, votes), groups)
        return to_driver(counts, COUNTS).to_pandas()


def counted(votes: DataFrame, groups: int) -> DataFrame:
    """For each unit, the fits that voted for it, and the pairs in which all `groups` fits did."""
    from pyspark.sql import functions as sql

    unit = ["target", "level", "unit"]
    rows = votes.melt(["target", "pair", "half", "coef"], list(LEVELS), "level", "unit")
    # There are a few thousand votes for each target, too few to repay a shuffle.
    pairs = (
        rows.coalesce(1)
        .groupBy(*unit, "pair")
        .agg(
            sql.size(sql.collect_set("half")).alias("fits"),
            sql.count_if(sql.col("coef") > 0).alias("positive"),
            sql.sum("coef").alias("coef"),
        )
    )
    return pairs.groupBy(*unit).agg(
        sql.sum("fits").alias("fits"),
        sql.count_if(sql.col("fits") == groups).alias("pairs"),
        sql.sum("positive").alias("positive"),
        sql.sum("coef").alias("coef"),
    )


def map_in_pandas(
    spark: SparkSession, function: RowFunction, rows: pa.Table, series: RawSeries, schema: pa.Schema
) -> DataFrame:
    """The function's row for each of `rows`, with that row's `position` and any `refusal`.

    Thousands of fits may use the same series. So the driver sends each series once, and a shuffle
    brings a copy to every task that needs one.
    """
    series = HeldSeries.of(series)
    needs = _needs(rows, series)
    shares = evenly(range(len(rows)), task_slots(spark))
    tasks = [task for share in shares for task in _within(TASK_BYTES, share, needs, series)]
    dtype = series.matrix.dtype
    types = {
        field.name: field.type.to_pandas_dtype()
        for field in rows.schema
        if pa.types.is_primitive(field.type)
    }
    output = _with_position(schema)

    def run_task(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        raw: dict[str, np.ndarray] = {}
        parts = []
        for frame in frames:
            is_series = frame["position"].isna()
            for ids, data in frame.loc[is_series, ["series_ids", "values"]].to_numpy():
                raw.update(zip(ids, np.frombuffer(data, dtype).reshape(len(ids), -1), strict=True))
            if not is_series.all():
                parts.append(frame[~is_series].astype(types | {"position": int}))
        if parts:
            work = pd.concat(parts).sort_values("position")
            yield pd.DataFrame(_results(function, work, raw, schema), columns=output.names)

    task_of_row = np.repeat(np.arange(len(tasks), dtype=np.int32), [len(task) for task in tasks])
    work = rows.append_column("task", pa.array(task_of_row))
    work = work.append_column("position", pa.array(np.arange(len(rows))))
    sent = _series_rows(tasks, needs, series)
    copies = from_driver(spark, sent).selectExpr("series_ids", "values", "explode(tasks) AS task")
    both = from_driver(spark, work).unionByName(copies, allowMissingColumns=True)
    if len(tasks) == 1 and rows.nbytes + sent.nbytes <= UNSHUFFLED_BYTES:
        by_task = both.coalesce(1)
    else:
        by_task = placed(both, "task", len(tasks))
    return by_task.mapInPandas(run_task, spark_schema(output))


def _with_position(schema: pa.Schema) -> pa.Schema:
    return pa.schema([("position", pa.int64()), ("refusal", pa.string()), *schema])


def _results(
    function: RowFunction, work: pd.DataFrame, raw: RawSeries, schema: pa.Schema
) -> list[Row]:
    """Bad input comes back as a row, since a retry of the task would not mend it."""
    try:
        results = [row | {"refusal": None} for row in function(work, raw)]
    except InputError as error:
        results = [dict.fromkeys(schema.names) | {"refusal": str(error)}] * len(work)
    positions = work["position"]
    return [row | {"position": at} for row, at in zip(results, positions, strict=True)]


def _needs(rows: pa.Table, series: HeldSeries) -> list[np.ndarray]:
    """For each row, the positions in `series` of those that it names."""
    lists = rows["series_ids"]
    positions = pc.index_in(pc.list_flatten(lists), pa.array(series.ids, pa.string()))
    ends = np.cumsum(pc.list_value_length(lists).to_numpy())
    return np.split(positions.to_numpy(), ends[:-1])


def _series_rows(
    tasks: Sequence[range], needs: Sequence[np.ndarray], series: HeldSeries
) -> pa.Table:
    """Rows of SERIES. Those that the same tasks need share a row, since Spark pays for each."""
    users = np.zeros((len(series), len(tasks) // 8 + 1), np.uint8)  # with a bit for each task
    for number, task in enumerate(tasks):
        needed = np.concatenate([needs[row] for row in task])
        users[needed, number // 8] |= 1 << number % 8
    order = np.lexsort(users.T)
    order = order[users[order].any(axis=1)]
    changes = np.flatnonzero(np.diff(users[order], axis=0).any(axis=1)) + 1

    size = max(1, ROW_BYTES // series.bytes_per_series)
    starts: list[int] = []
    for first, stop in pairwise([0, *changes, len(order)]):
        starts += range(first, stop, size)
    edges = np.array([*starts, len(order)], np.int32)

    ids = pa.ListArray.from_arrays(edges, pa.array(series.ids, pa.string()).take(order))
    buffers = [
        None,
        pa.py_buffer(edges * series.bytes_per_series),
        pa.py_buffer(series.matrix[order]),
    ]
    values = pa.Array.from_buffers(pa.binary(), len(starts), buffers)
    bits = np.unpackbits(users[order[edges[:-1]]], axis=1, bitorder="little")
    return pa.table([ids, values, [np.flatnonzero(row).tolist() for row in bits]], schema=SERIES)


def _within(
    limit: int, rows: range, needs: Sequence[np.ndarray], series: HeldSeries
) -> Iterator[range]:
    """Neighbouring rows in as few groups as need no more than `limit` bytes of series each."""
    most_series = limit // series.bytes_per_series
    first = rows.start
    is_needed = np.zeros(len(series), bool)
    n_needed = 0
    for row in rows:
        n_new = int(np.count_nonzero(~is_needed[needs[row]]))
        if n_new and n_needed + n_new > most_series and row > first:
            yield range(first, row)
            first = row
            is_needed[:] = False
            n_needed = 0
            n_new = len(needs[row])
        is_needed[needs[row]] = True
        n_needed += n_new
    yield range(first, rows.stop)
