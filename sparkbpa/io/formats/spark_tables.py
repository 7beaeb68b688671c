"""Input that only Spark's own readers take: DataFrames, tables, and some remote files."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import fs

from sparkbpa.errors import InputError, Notes, errors_in
from sparkbpa.io.formats.paths import File, check_unchanged, similar_file
from sparkbpa.io.formats.table import LazyTable, Table, plain, tidy
from sparkbpa.io.time.zones import SPARK_ZONE, are_midnights
from sparkbpa.model.panel import collect
from sparkbpa.spark.files import as_literal, spark_errors
from sparkbpa.spark.frames import union
from sparkbpa.spark.jobs import cached, running_jobs
from sparkbpa.spark.panel import SparkPanel

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

HEAD_VALUES = 1 << 14  # from which the layout of a DataFrame is detected
FRAME_VALUES = 1 << 25  # Spark 3.5 sends up to 10,000 rows at once, however long they are

Keys = tuple[tuple[str, str], ...]


def open_frame(name: str, frame: DataFrame, files: Sequence[File] = ()) -> Table:
    """A DataFrame as a table, of which only the first rows are fetched."""
    has_arrays = any(kind.startswith(("array", "vector")) for _, kind in frame.dtypes)
    n_rows = 20 if has_arrays else math.ceil(HEAD_VALUES / len(frame.columns))
    head = FrameTable(frame.limit(n_rows))
    with errors_in(name):
        return Table(name, head.collect(head.names, Notes()), FrameTable(frame, files))


def open_catalog_table(name: str, spark: SparkSession) -> Table:
    """A table or view that the session's catalog knows."""
    try:
        with spark_errors(spark):
            frame = spark.table(name)
            frame.schema  # noqa: B018 - Spark Connect looks for the table only now
    except OSError as error:
        raise InputError(
            f"{name!r} is no file or table that Spark can read.{similar_file(name)} ({error})"
        ) from None
    return open_frame(name, cached(frame) if _is_view(name, spark) else frame)


def _is_view(name: str, spark: SparkSession) -> bool:
    """A view is computed, like a DataFrame. A stored table costs less to read than to cache."""
    with suppress(OSError), spark_errors(spark):
        return spark.catalog.getTable(name).tableType in ("VIEW", "TEMPORARY")
    return False


def open_table_folder(name: str, uri: str, kind: str, spark: SparkSession) -> Table:
    """A Delta, Hudi or Iceberg table, through the only reader that knows its live rows."""
    try:
        with spark_errors(spark):
            frame = spark.read.format(kind).load(uri)
            frame.schema  # noqa: B018 - Spark Connect looks for the connector only now
    except OSError as error:
        raise InputError(
            f"{name} is a table in the {kind} format, which this session cannot read. Give Spark "
            f"that format's connector with --packages, or export the table as Parquet. ({error})"
        ) from None
    return open_frame(name, frame)


def open_parquet_frame(name: str, files: Sequence[File], spark: SparkSession) -> Table:
    """Parquet files as one table, through Spark's own reader."""
    with errors_in(name), spark_errors(spark):
        return open_frame(name, _load(spark, files, "parquet"), files)


def whole_files(spark: SparkSession, files: Sequence[File]) -> SparkPanel:
    """A panel of files that hold their own content."""
    keys = [key for key, _ in files[0].keys]

    def received(batches: Iterable[pa.RecordBatch]) -> Iterator[File]:
        for batch in batches:
            for row in range(len(batch)):
                path, data, *values = (column[row].as_py() for column in batch)
                file_keys = tuple(zip(keys, values, strict=True))
                yield File(path, fs.LocalFileSystem(), path, len(data), file_keys, content=data)

    frame = _load(spark, files, "binaryFile").select("path", "content", *map(_quoted, keys))
    return _of_files(frame, received, files)


def text_blocks(spark: SparkSession, files: Sequence[File]) -> SparkPanel:
    """A panel of blocks of whole lines as bytes, each with its file's keys."""
    keys = [key for key, _ in files[0].keys]

    def blocks(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[Keys, bytes]]:
        for batch in batches:
            groups = pa.Table.from_batches([batch]).group_by(["one", *keys], use_threads=False)
            lines = groups.aggregate([("value", "list")])
            texts = pc.binary_join(lines["value_list"], pa.scalar(b"\n", batch["value"].type))
            for row, text in enumerate(texts):
                block_keys = tuple((key, lines[key][row].as_py()) for key in keys)
                yield block_keys, text.as_py()

    # The constant column gives the lines something to be grouped by where there are no keys.
    columns = ["binary(value) AS value", "true AS one", *map(_quoted, keys)]
    return _of_files(_load(spark, files, "text").selectExpr(*columns), blocks, files)


def _of_files(frame: DataFrame, decode: Callable, files: Sequence[File]) -> SparkPanel:
    check = partial(check_unchanged, files) if files else None
    return SparkPanel(frame, decode, check_input=check, may_change=not files)


def _load(spark: SparkSession, files: Sequence[File], kind: str) -> DataFrame:
    """Exactly these files, with a column of text for each key=value folder."""
    uris_by_base = defaultdict(list)  # by the folder above the first key=value
    for file in files:
        uri = file.system.handler.prefix + file.path
        base = None
        if file.keys:
            first_key, _ = file.keys[0]
            base, _, _ = uri.rpartition(f"/{first_key}=")
        uris_by_base[base].append(as_literal(uri))
    frames = []
    with running_jobs(spark):  # Spark lists files, and reads their schema, by jobs of its own.
        for base, uris in uris_by_base.items():
            schema = spark.read.format(kind).load(uris[0]).schema
            for key, _ in files[0].keys:
                if key not in schema.names:
                    schema = schema.add(key, "string")
            reader = spark.read.format(kind).schema(schema)
            if base:
                reader = reader.option("basePath", base)
            frames.append(reader.load(uris))
    return union(frames)


def _quoted(column: str) -> str:
    return "`{}`".format(column.replace("`", "``"))


@dataclass(frozen=True)
class FrameTable(LazyTable):
    """A Spark DataFrame. Its columns are selected by number, so Spark never parses a name."""

    frame: DataFrame
    files: Sequence[File] = ()  # behind it, where they are known

    @cached_property
    def names(self) -> list[str]:
        return [tidy(name) for name in self.frame.columns]

    def panel(self, columns: Sequence[str]) -> SparkPanel:
        names = list(columns)
        frame = self.frame.toDF(*(f"c{number}" for number in range(len(self.names))))
        if names != self.names:
            frame = frame.select(*(f"c{self.names.index(name)}" for name in names))

        def named(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return (pa.record_batch([*map(plain, batch)], names) for batch in batches)

        return _of_files(frame, named, self.files)

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return self.panel(columns).stream()

    def collect(self, columns: Sequence[str], notes: Notes) -> pa.Table:
        batches = collect(self.panel(columns))
        if not batches:
            raise InputError("The table has no rows. Check the query that made it.")
        table = pa.Table.from_batches(batches)
        arrays = [self.localize(column.combine_chunks()) for column in table.columns]
        return pa.table(arrays, list(columns))

    def n_values(self) -> int:
        with running_jobs(self.frame.sparkSession):
            return self.frame.count() * len(self.names)

    def for_long_rows(self, n_rows: int, width: int, ids: Sequence[str]) -> LazyTable:
        if min(n_rows, 10_000) * width <= FRAME_VALUES:
            return self
        id_columns = [_quoted(self.frame.columns[self.names.index(name)]) for name in ids]
        n_partitions = n_rows * width // FRAME_VALUES + 1
        return replace(self, frame=self.frame.repartition(n_partitions, *id_columns))

    def localize(self, times: pa.Array) -> pa.Array:
        """Times keep the session's zone, unless they are dates that were saved in another."""
        if not getattr(times.type, "tz", None):
            return times
        stamps = pd.DatetimeIndex(times.drop_null().to_pandas()).as_unit("us")
        if not stamps.is_normalized and are_midnights(stamps.asi8):
            return times.cast(pa.timestamp("us", SPARK_ZONE))
        return times
