"""Parquet files that tasks, or the driver, read with pyarrow."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, groupby, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from sparkbpa.errors import errors_in
from sparkbpa.io.arrow import contiguous, is_list
from sparkbpa.io.formats.pack_index import stamped_step
from sparkbpa.io.formats.parquet_arrays import ArrayColumn, UnusualPages
from sparkbpa.io.formats.paths import File, check_unchanged
from sparkbpa.io.formats.spark_tables import whole_files
from sparkbpa.io.formats.table import (
    BATCH_CELLS,
    ColumnFunction,
    LazyTable,
    Table,
    plain,
    tidy,
)
from sparkbpa.io.formats.vectors import is_stored_vector
from sparkbpa.io.time.zones import SPARK_ZONE
from sparkbpa.model.panel import LocalPanel, Panel
from sparkbpa.model.steps import NO_TIME
from sparkbpa.spark.panel import SparkPanel
from sparkbpa.spark.session import SessionFactory
from sparkbpa.spark.tasks import task_count

Batches = Iterator[pa.RecordBatch]
MAX_CUTS = 4  # tasks that share one row group


class RowGroup(NamedTuple):
    """A row group of a Parquet file, or the rows `first` to `stop` of one."""

    file: File
    number: int
    rows: int
    counts: Mapping[str, int]  # of values, by column
    first: int = 0
    stop: int = sys.maxsize

    def part(self, first: int, stop: int) -> RowGroup:
        return self._replace(first=first, stop=stop)


def open_parquet(file: File) -> pq.ParquetFile:
    return _parquet_file(file.open())


def _parquet_file(source: pa.NativeFile) -> pq.ParquetFile:
    return pq.ParquetFile(source, buffer_size=1 << 20, pre_buffer=False)


def read_groups(groups: Iterable[RowGroup], columns: Sequence[str]) -> Batches:
    """Bounded batches of some columns, or all if none is named, and of key=value folders."""
    for file, groups_of_file in groupby(groups, key=lambda group: group.file):
        with errors_in(file.name):
            yield from _read_file(file, groups_of_file, columns)


def _read_file(file: File, groups: Iterable[RowGroup], columns: Sequence[str]) -> Batches:
    source = file.open()
    parquet = _parquet_file(source)
    stored_names = {tidy(name): name for name in parquet.schema_arrow.names}
    keys = dict(file.keys)
    if columns:
        stored_names = {name: stored for name, stored in stored_names.items() if name in columns}
        keys = {key: value for key, value in keys.items() if key in columns}
    instants = _spark_instants(parquet)
    periods = _pandas_periods(parquet)
    arrays = ArrayColumn.find(source, parquet, stored_names.values()) if columns else None
    for group in groups:
        batches = _read_group(parquet, group, stored_names, arrays)
        for batch in _rows_of(batches, group.first, group.stop):
            data = dict(zip(stored_names, map(plain, batch.columns), strict=True))
            for name in instants & data.keys():
                data[name] = data[name].cast(pa.timestamp("ns", SPARK_ZONE))
            for name in periods.keys() & data.keys():
                data[name] = _period_starts(data[name], periods[name])
            for key, value in keys.items():
                if key not in data:
                    data[key] = pa.repeat(value, len(batch))
            yield pa.RecordBatch.from_pydict(data)


def _metadata(parquet: pq.ParquetFile) -> Mapping[bytes, bytes]:
    """What the file's writer has recorded about it."""
    return parquet.metadata.metadata or {}


def _spark_instants(parquet: pq.ParquetFile) -> set[str]:
    """The columns of Spark's own timestamp type."""
    if b"org.apache.spark.version" not in _metadata(parquet):
        return set()
    zoned = {field.name for field in parquet.schema_arrow if getattr(field.type, "tz", None)}
    return zoned | {leaf.name for leaf in parquet.schema if leaf.physical_type == "INT96"}


def _pandas_periods(parquet: pq.ParquetFile) -> dict[str, str]:
    """The type, such as period[M], of each column that pandas stored as a count of periods."""
    columns = json.loads(_metadata(parquet).get(b"pandas", "{}")).get("columns", ())
    kinds = {column["field_name"]: str(column["numpy_type"]) for column in columns}
    return {tidy(name): kind for name, kind in kinds.items() if kind.startswith("period[")}


def _period_starts(counts: pa.Array, kind: str) -> pa.Array:
    periods = pd.arrays.PeriodArray(counts.fill_null(NO_TIME).to_numpy(), pd.PeriodDtype(kind))
    return pa.array(periods.to_timestamp(), from_pandas=True)


def _read_group(
    parquet: pq.ParquetFile,
    group: RowGroup,
    stored_names: Mapping[str, str],
    arrays: ArrayColumn | None,
) -> Batches:
    """A row group in bounded batches: by pages while its `arrays` allow, and then by pyarrow."""
    names = list(stored_names.values())
    n_read = 0
    if arrays:
        with suppress(UnusualPages):
            for batch in _read_with_arrays(parquet, group.number, names, arrays):
                n_read += len(batch)
                yield batch
            return
    values_per_row = max([4, *(group.counts[name] // group.rows for name in stored_names)])
    batches = parquet.iter_batches(
        batch_size=max(1, BATCH_CELLS // values_per_row),
        row_groups=[group.number],
        columns=names,
        use_threads=False,
    )
    yield from _rows_of(batches, n_read, sys.maxsize)


def _read_with_arrays(
    parquet: pq.ParquetFile, row_group: int, names: Sequence[str], arrays: ArrayColumn
) -> Batches:
    """The columns with these `names`, of which `arrays` is one. The others are small beside it."""
    other_names = [name for name in names if name != arrays.field.name]
    others = parquet.read_row_group(row_group, other_names, use_threads=False)
    whole_columns = [contiguous(column) for column in others.columns]
    first = 0
    for values in arrays.read(row_group):
        columns = [column[first : first + len(values)] for column in whole_columns]
        columns.insert(names.index(arrays.field.name), values)
        yield pa.record_batch(columns, names)
        first += len(values)


def _rows_of(batches: Batches, first: int, stop: int) -> Batches:
    """The rows from `first` up to `stop`, counted through all the batches."""
    start = 0
    for batch in batches:
        end = start + len(batch)
        if end > first:
            yield batch[max(0, first - start) : min(end, stop) - start]
        if end >= stop:
            return
        start = end


def _read_whole_files(files: Iterable[File], columns: Sequence[str]) -> Batches:
    groups = (group for file in files for group in _row_groups(file, open_parquet(file)))
    return read_groups(groups, columns)


@dataclass(frozen=True)
class ParquetTable(LazyTable):
    """Tasks parse the files with pyarrow, which spares each value two conversions in the JVM."""

    groups: Sequence[RowGroup]
    spark: SessionFactory | None  # without it, the driver reads

    def panel(self, columns: Sequence[str]) -> Panel:
        if self.spark is None:
            return LocalPanel(lambda: self.batches(columns))
        spark = self.spark()
        files = self.files
        if any(file.is_through_spark for file in files):
            return whole_files(spark, files).pipe(partial(_read_whole_files, columns=columns))
        shares = _shares(self.groups, task_count(spark, self.n_values()))
        tasks = SparkPanel.of_tasks(spark, shares, len(shares))
        tasks = replace(tasks, check_input=partial(check_unchanged, files))
        return tasks.pipe(lambda task_shares: read_groups(chain(*task_shares), columns))

    @property
    def files(self) -> list[File]:
        by_path = {group.file.path: group.file for group in self.groups}
        return list(by_path.values())

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return read_groups(self.groups, columns)

    def n_values(self) -> int:
        return sum(sum(group.counts.values()) for group in self.groups)

    def on_driver(self) -> LazyTable:
        return replace(self, spark=None)

    def around(self, columns: Sequence[str], wanted: ColumnFunction) -> LazyTable:
        kept = []
        for group in self.groups:
            hits = np.concatenate([wanted(rows) for rows in read_groups([group], columns)])
            kept += [group.part(row, row + 1) for row in np.flatnonzero(hits).tolist()]
        first_row = self.groups[0].part(0, 1)  # It keeps the table from being empty.
        return ParquetTable(kept or [first_row], None)

    def stored_length(self, column: str) -> int:
        return sum(group.counts[column] for group in self.groups)  # An empty array counts as one.


def open_parquet_table(file: File, spark: SessionFactory | None) -> Table | None:
    """A table from the file's footer alone, or None if it has no rows."""
    parquet = open_parquet(file)
    groups = _row_groups(file, parquet)
    step = stamped_step(_metadata(parquet))
    if not groups:
        return None
    names = [tidy(name) for name in parquet.schema_arrow.names]
    names += [key for key, _ in file.keys if key not in names]
    no_rows = pa.table([pa.nulls(0)] * len(names), names)
    return Table(file.name, no_rows, ParquetTable(groups, spark), step=step)


def _row_groups(file: File, parquet: pq.ParquetFile) -> list[RowGroup]:
    """A file's row groups that have rows."""
    groups = []
    names = [tidy(name) for name in parquet.schema_arrow.names]
    has_lists = any(map(is_list, parquet.schema_arrow.types))
    vectors = [field.name for field in parquet.schema_arrow if is_stored_vector(field.type)]
    for number in range(parquet.metadata.num_row_groups):
        group = parquet.metadata.row_group(number)
        counts = dict.fromkeys(names, group.num_rows)
        if has_lists:
            leaves = map(group.column, range(group.num_columns))
            counts |= {leaf.path_in_schema.split(".")[0]: leaf.num_values for leaf in leaves}
        for name in vectors:
            counts[tidy(name)] = _vector_elements(group, name)
        if group.num_rows:
            groups.append(RowGroup(file, number, group.num_rows, counts))
    return groups


def _vector_elements(group: pq.RowGroupMetaData, name: str) -> int:
    """Roughly how many elements a column of Vectors has, with the zeros that are not stored."""
    count = group.num_rows
    for leaf in map(group.column, range(group.num_columns)):
        if leaf.path_in_schema.startswith(f"{name}.values."):
            count = max(count, leaf.num_values)
        if leaf.path_in_schema == f"{name}.size" and leaf.is_stats_set:
            longest_sparse = leaf.statistics.max or 0
            count = max(count, group.num_rows * longest_sparse)
    return count


def _shares(groups: Sequence[RowGroup], n_tasks: int) -> list[list[RowGroup]]:
    """For each task, neighbouring row groups of about equal total size.

    A large group is shared. Its later readers must decode the earlier rows too, but that costs
    less than all the work on them does.
    """
    rows_per_task = sum(group.rows for group in groups) / n_tasks
    pieces = []
    for group in groups:
        n_pieces = min(MAX_CUTS, max(1, round(group.rows / rows_per_task)))
        edges = np.linspace(0, group.rows, n_pieces + 1, dtype=int)
        pieces += [group.part(first, stop) for first, stop in pairwise(edges)]
    sizes = np.array([piece.stop - piece.first for piece in pieces])
    middle_rows = np.cumsum(sizes) - sizes / 2
    task_of_piece = (middle_rows / rows_per_task).astype(int)
    starts = np.flatnonzero(np.diff(task_of_piece)) + 1
    return [pieces[first:stop] for first, stop in pairwise([0, *starts, len(pieces)])]
