"""Making and arranging DataFrames, in ways that classic Spark and Spark Connect both offer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from sparkbpa.spark.jobs import running_jobs

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession
    from pyspark.sql.types import StructType

LOCAL_FRAME_BYTES = 32 << 20  # a task carries its local rows, and may hold 128 MiB
TRIES_PER_PARTITION = 32  # integers, among which one is all but sure to hash to each partition

_ROUTES: dict[int, list[int]] = {}  # by the number of partitions


def spark_schema(schema: pa.Schema) -> StructType:
    from pyspark.sql.pandas.types import from_arrow_schema

    return from_arrow_schema(schema)


def from_driver(spark: SparkSession, table: pa.Table) -> DataFrame:
    """The driver's rows as a DataFrame. No task carries much of them, however few the cores."""
    schema = spark_schema(table.schema)
    frames = []
    for rows in _slices(table):
        frames.append(spark.createDataFrame(rows if _speaks_arrow() else rows.to_pylist(), schema))
    return union(frames)


def _slices(table: pa.Table) -> list[pa.Table]:
    if table.nbytes <= LOCAL_FRAME_BYTES or len(table) < 2:
        return [table]
    half = len(table) // 2
    return _slices(table[:half]) + _slices(table[half:])


def to_driver(frame: DataFrame, schema: pa.Schema) -> pa.Table:
    """Run a frame's job, and return its rows, which have the given schema."""
    with running_jobs(frame.sparkSession):
        if _speaks_arrow():
            return frame.toArrow()
        return pa.Table.from_pylist([row.asDict(True) for row in frame.collect()], schema)


def _speaks_arrow() -> bool:
    """Whether PySpark takes and gives Arrow tables, which is several times as fast as lists."""
    import pyspark

    return not pyspark.__version__.startswith("3.")


def union(frames: Sequence[DataFrame]) -> DataFrame:
    """The rows of all the frames, by a plan that stays shallow."""
    half = len(frames) // 2
    return union(frames[:half]).unionByName(union(frames[half:])) if half else frames[0]


def placed(frame: DataFrame, column: str, partitions: int) -> DataFrame:
    """The rows in so many partitions, by a column of small integers.

    A row's place follows from that number alone, so a task that runs again sends it to the same.
    """
    from pyspark.sql import functions

    place = functions.pmod(column, functions.lit(partitions)).cast("int")
    if _has_repartition_by_id(frame):
        return frame.repartitionById(partitions, place)
    # Hashing the places themselves would leave a third of the partitions empty.
    routes = ",".join(map(str, _hashing_to_each(frame.sparkSession, partitions)))
    route = functions.element_at(functions.expr(f"array({routes})"), place + 1)
    return frame.repartition(partitions, route)


def _has_repartition_by_id(frame: DataFrame) -> bool:
    """Under Spark Connect, the client and the server must both be 4.1 or later."""
    major, minor = frame.sparkSession.version.split(".")[:2]
    return (int(major), int(minor)) >= (4, 1) and hasattr(type(frame), "repartitionById")


def _hashing_to_each(spark: SparkSession, partitions: int) -> list[int]:
    """For each partition, an integer that Spark's hash sends there. Spark itself is asked, once."""
    if partitions not in _ROUTES:
        tried = spark.range(TRIES_PER_PARTITION * partitions, numPartitions=1)
        tried = tried.selectExpr("int(id) AS route", f"pmod(hash(int(id)), {partitions}) AS place")
        with running_jobs(spark):
            routes = {row[0]: row[1] for row in tried.groupBy("place").min("route").collect()}
        _ROUTES[partitions] = [routes.get(place, place) for place in range(partitions)]
    return _ROUTES[partitions]
