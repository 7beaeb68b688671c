"""Parquet files that tasks, or the driver, read with pyarrow."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from sparkbpa.inputs.dates import SPARK_ZONE
from sparkbpa.inputs.files import File, Session, blaming
from sparkbpa.inputs.grid import NO_TIME
from sparkbpa.inputs.rows import (
    BATCH_CELLS,
    TASK_CELLS,
    Batches,
    Rows,
    StreamedPanel,
    plain,
    stack,
    tidy,
)
from sparkbpa.spark.panel import SparkPanel, task_slots

MAX_CUTS = 4  # tasks that share one row group


class Group(NamedTuple):
    """A row group of a Parquet file, or the rows `first` to `stop` of one."""

    file: File
    number: int
    rows: int
    counts: Mapping[str, int]  # of values, by column
    first: int = 0
    stop: int = sys.maxsize

    def part(self, first: int, stop: int) -> Group:
        return self._replace(first=first, stop=stop)


def open_parquet(file: File) -> pq.ParquetFile:
    source = file.system.open_input_file(file.path)
    return pq.ParquetFile(source, buffer_size=1 << 20, pre_buffer=False)


def read_groups(groups: Iterable[Group], columns: Sequence[str] | None) -> Batches:
    """Bounded batches, with the values of key=value folders as columns."""
    for file, own in groupby(groups, key=lambda group: group.file):
        with blaming(file.name):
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


def _read_group(parquet: pq.ParquetFile, group: Group, stored: Mapping[str, str]) -> Batches:
    width = max([4, *(group.counts[name] // group.rows for name in stored)])
    size, at = max(1, BATCH_CELLS // width), 0
    for batch in parquet.iter_batches(size, [group.number], list(stored.values()), False):
        if at + len(batch) > group.first:
            yield batch[max(0, group.first - at) : min(len(batch), group.stop - at)]
        if (at := at + len(batch)) >= group.stop:
            return


@dataclass(frozen=True)
class ParquetRows(Rows):
    """Tasks open the files themselves, which spares every value two trips through the JVM."""

    groups: Sequence[Group]
    spark: Session | None

    def panel(self, columns: Sequence[str], decode: Callable[[Batches], Iterable[Any]]) -> Any:
        if self.spark is None:
            return StreamedPanel(lambda: decode(self.batches(columns)))
        spark = self.spark()
        slots = task_slots(spark)
        shares = _deal(self.groups, slots * math.ceil(self.cells() / TASK_CELLS / slots))

        def read(batches: Batches) -> Iterable[Any]:
            tasks = [task for batch in batches for task in batch["id"].to_pylist()]
            return decode(read_groups((group for task in tasks for group in shares[task]), columns))

        return SparkPanel(spark.range(0, len(shares), 1, len(shares)), read, len(shares))

    def batches(self, columns: Sequence[str] | None) -> Batches:
        return read_groups(self.groups, columns)

    def collect(self, columns: Sequence[str] | None = None) -> pa.Table:
        return stack([pa.Table.from_batches([batch]) for batch in self.batches(columns)])

    def cells(self) -> int:
        return sum(sum(group.counts.values()) for group in self.groups)

    def count(self, column: str) -> int:
        """How many values a column's arrays hold, an empty array counting as one."""
        return sum(group.counts[column] for group in self.groups)


def _deal(groups: Sequence[Group], tasks: int) -> list[list[Group]]:
    """Runs of neighbouring groups, about equal in size.

    A large group is shared. Its later readers must decode the earlier rows too, but that costs
    less than all the work on them does.
    """
    pieces, share = [], sum(group.rows for group in groups) / tasks
    for group in groups:
        cuts = min(MAX_CUTS, round(group.rows / share) or 1)
        pieces += [
            group.part(a, b) for a, b in pairwise(np.linspace(0, group.rows, cuts + 1, dtype=int))
        ]
    sizes = np.array([piece.stop - piece.first for piece in pieces])
    owners = ((np.cumsum(sizes) - sizes / 2) / share).astype(int)
    return [[pieces[k] for k in np.flatnonzero(owners == task)] for task in np.unique(owners)]
