"""A small table of the driver's, as a Spark DataFrame."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import pandas as pd

from sparkbpa.model.steps import DAY, Step

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


def to_spark_frame(frame: pd.DataFrame, spark: SparkSession, step: Step) -> DataFrame:
    """A table of floats that is indexed by time, with a `time` column and null in place of NaN."""
    rows = []
    for time, values in zip(frame.index, frame.to_numpy().tolist(), strict=True):
        cells = [None if math.isnan(value) else value for value in values]
        # Times travel as text, which no time zone of the driver or the session can move.
        rows.append((str(time), *cells))
    # The columns get their names last, so that Spark never parses a dot or a backtick in one.
    numbered = [f"c{number}" for number in range(len(frame.columns))]
    schema = ", ".join(["time string", *(f"{name} double" for name in numbered)])
    typed_time = f"CAST(time AS {_time_type(frame.index, step)})"
    table = spark.createDataFrame(rows, schema).selectExpr(typed_time, *numbered)
    return table.toDF("time", *frame.columns)


def _time_type(times: pd.Index, step: Step) -> str:
    if not isinstance(times, pd.DatetimeIndex):
        return "BIGINT"
    if times.tz is not None:
        return "TIMESTAMP_LTZ"
    if step.length >= DAY and times.is_normalized:
        return "DATE"
    return "TIMESTAMP_NTZ"
