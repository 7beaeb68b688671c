"""Parquet files that tasks, or the driver, read with pyarrow."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, groupby, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from sparkbpa.errors import errors_in
from sparkbpa.io.arrow import is_list
from sparkbpa.io.formats.pack_index import stamped_step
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
from sparkbpa.model.grid import NO_TIME
from sparkbpa.model.panel import LocalPanel, Panel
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
    return pq.ParquetFile(file.open(), buffer_size=1 << 20, pre_buffer=False)


def read_groups(groups: Iterable[RowGroup], columns: Sequence[str]) -> Batches:
    """Bounded batches of some columns, or all if none is named, and of key=value folders."""
    for file, own in groupby(groups, key=lambda group: group.file):
        with errors_in(file.name):
            parquet = open_parquet(file)
            stored = {tidy(name): name for name in parquet.schema_arrow.names}
            stored = {name: raw for name, raw in stored.items() if not columns or name in columns}
            keys = {key: value for key, value in file.keys if not columns or key in columns}
            instants, periods = _spark_instants(parquet), _pandas_periods(parquet)
            for batch in (batch for group in own for batch in _read_group(parquet, group, stored)):
                data = dict(zip(stored, map(plain, batch.columns), strict=True))
                for name in instants & data.keys():
                    data[name] = data[name].cast(pa.timestamp("ns", SPARK_ZONE))
                for name in periods.keys() & data.keys():
                    data[name] = _period_starts(data[name], periods[name])
                data |= {k: pa.repeat(v, len(batch)) for k, v in keys.items() if k not in data}
                yield pa.RecordBatch.from_pydict(data)


def _spark_instants(parquet: pq.ParquetFile) -> set[str]:
    """The columns of Spark's own timestamp type."""
    if b"org.apache.spark.version" not in (parquet.metadata.metadata or {}):
        return set()
    zoned = {field.name for field in parquet.schema_arrow if getattr(field.type, "tz", None)}
    return zoned | {leaf.name for leaf in parquet.schema if leaf.physical_type == "INT96"}


def _pandas_periods(parquet: pq.ParquetFile) -> dict[str, str]:
    """The type, such as period[M], of each column that pandas stored as a count of periods."""
    columns = json.loads((parquet.metadata.metadata or {}).get(b"pandas", "{}")).get("columns", ())
    kinds = {column["field_name"]: str(column["numpy_type"]) for column in columns}
    return {tidy(name): kind for name, kind in kinds.items() if kind.startswith("period[")}


def _period_starts(counts: pa.Array, kind: str) -> pa.Array:
    periods = pd.arrays.PeriodArray(counts.fill_null(NO_TIME).to_numpy(), pd.PeriodDtype(kind))
    return pa.array(periods.to_timestamp(), from_pandas=True)


def _read_group(parquet: pq.ParquetFile, group: RowGroup, stored: Mapping[str, str]) -> Batches:
    width = max([4, *(group.counts[name] // group.rows for name in stored)])
    size, at = max(1, BATCH_CELLS // width), 0
    for batch in parquet.iter_batches(size, [group.number], list(stored.values()), False):
        if at + len(batch) > group.first:
            yield batch[max(0, group.first - at) : min(len(batch), group.stop - at)]
        if (at := at + len(batch)) >= group.stop:
            return


@dataclass(frozen=True)
class ParquetTable(LazyTable):
    """Tasks parse the files with pyarrow, which spares each value two conversions in the JVM."""

    groups: Sequence[RowGroup]
    spark: SessionFactory | None  # without it, the driver reads

    def panel(self, columns: Sequence[str]) -> Panel:
        if self.spark is None:
            return LocalPanel(lambda: self.batches(columns))
        spark, files = self.spark(), self.files
        if any(file.is_through_spark for file in files):
            contents = whole_files(spark, files)
            return contents.pipe(
                lambda own: read_groups((g for f in own for g in _groups(f)), columns)
            )
        shares = _shares(self.groups, task_count(spark, self.n_values()))
        tasks = SparkPanel.of_tasks(spark, shares, len(shares))
        tasks = replace(tasks, check_input=partial(check_unchanged, files))
        return tasks.pipe(lambda own: read_groups(chain(*own), columns))

    @property
    def files(self) -> list[File]:
        return [*{group.file.path: group.file for group in self.groups}.values()]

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
        first_row = self.groups[0].part(0, 1)  # so that the table is never empty
        return ParquetTable(kept or [first_row], None)

    def stored_length(self, column: str) -> int:
        return sum(group.counts[column] for group in self.groups)  # an empty array counts as one


def open_parquet_table(file: File, spark: SessionFactory | None) -> Table | None:
    """A table from the file's footer alone, or None if it has no rows."""
    parquet = open_parquet(file)
    names, groups = [*map(tidy, parquet.schema_arrow.names)], _groups(file, parquet)
    names += [key for key, _ in file.keys if key not in names]
    step = stamped_step(parquet.metadata.metadata or {})
    empty = pa.table([pa.nulls(0)] * len(names), names)
    return Table(file.name, empty, ParquetTable(groups, spark), step=step) if groups else None


def _groups(file: File, parquet: pq.ParquetFile | None = None) -> list[RowGroup]:
    """A file's row groups that have rows."""
    parquet, groups = parquet or open_parquet(file), []
    names = [*map(tidy, parquet.schema_arrow.names)]
    nested = any(map(is_list, parquet.schema_arrow.types))
    vectors = [field.name for field in parquet.schema_arrow if is_stored_vector(field.type)]
    for number in range(parquet.metadata.num_row_groups):
        group = parquet.metadata.row_group(number)
        counts = dict.fromkeys(names, group.num_rows)
        if nested:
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


def _shares(groups: Sequence[RowGroup], tasks: int) -> list[list[RowGroup]]:
    """For each task, neighbouring row groups of about equal total size.

    A large group is shared. Its later readers must decode the earlier rows too, but that costs
    less than all the work on them does.
    """
    pieces, share = [], sum(group.rows for group in groups) / tasks
    for group in groups:
        cuts = min(MAX_CUTS, round(group.rows / share) or 1)
        edges = np.linspace(0, group.rows, cuts + 1, dtype=int)
        pieces += [group.part(a, b) for a, b in pairwise(edges)]
    sizes = np.array([piece.stop - piece.first for piece in pieces])
    owners = ((np.cumsum(sizes) - sizes / 2) / share).astype(int)
    starts = np.flatnonzero(np.diff(owners)) + 1
    return [pieces[a:b] for a, b in pairwise([0, *starts, len(pieces)])]
