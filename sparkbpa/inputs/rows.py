"""Tables that stay where they are, and come to the executors as Arrow batches."""

from __future__ import annotations

import math
import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, islice, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparkbpa.core.panel import A, R
from sparkbpa.errors import InputError
from sparkbpa.inputs.dates import SPARK_ZONE, are_midnights
from sparkbpa.inputs.files import File, Session, blaming
from sparkbpa.inputs.grid import MAX_STEPS
from sparkbpa.inputs.reading import Notes
from sparkbpa.inputs.text import Dialect, decode
from sparkbpa.spark.panel import SparkPanel, task_slots

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

Batches = Iterator[pa.RecordBatch]
Key = Callable[[pa.RecordBatch], pa.Array]
BATCH_CELLS = 1 << 20
MAX_CUTS = 4  # tasks that share one row group
TASK_CELLS = 1 << 30  # a cluster that grows on demand starts with few slots
HEAD_CELLS = 1 << 17


class Rows(ABC):
    @abstractmethod
    def panel(self, columns: Sequence[str], decode: Callable[[Batches], Iterable[Any]]) -> Any:
        """A Panel whose tasks hand some columns' batches to `decode`."""

    @abstractmethod
    def collect(self, columns: Sequence[str]) -> pa.Table:
        """Every row, on the driver."""

    @abstractmethod
    def cells(self) -> int:
        """How many values there are in all, roughly."""

    def tally(self, columns: Sequence[str], key: Key) -> tuple[pa.Array, np.ndarray]:
        """The distinct values of a key, and how many rows have each."""
        panel = self.panel(columns, lambda batches: (_count(key(batch)) for batch in batches))
        (total,) = panel.reduce(_add_up, lambda parts: _add_up(t for part in parts for t in part))
        return self.localize(total["values"].combine_chunks()), total["counts"].to_numpy()

    def localize(self, times: pa.Array) -> pa.Array:
        """Distinct timestamps in the zone that their owner sees them in."""
        return times


def _count(keys: pa.Array) -> pa.Table:
    counted = pc.value_counts(keys)
    return pa.table({name: counted.field(name) for name in ("values", "counts")})


def _add_up(counts: Iterable[pa.Table]) -> list[pa.Table]:
    parts, total = iter(counts), list[pa.Table]()
    while some := list(islice(parts, 256)):
        grouped = stack(total + some).group_by("values", use_threads=False)
        sums = grouped.aggregate([("counts", "sum")])
        total = [pa.table({"values": sums["values"], "counts": sums["counts_sum"]})]
        if len(sums) > MAX_STEPS:
            raise InputError(f"There are over {MAX_STEPS:,} distinct times. Round them first.")
    return total


def tidy(name: str) -> str:
    return name.strip().lstrip("\ufeff")


def plain(column: Any) -> Any:
    """A column without the encodings that only save space."""
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    return (
        column.cast(pa.string()) if str(column.type) in ("large_string", "string_view") else column
    )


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
            instants = _spark_instants(parquet)
            for batch in (batch for group in own for batch in _read_group(parquet, group, stored)):
                data = {
                    name: plain(column) for name, column in zip(stored, batch.columns, strict=True)
                }
                data |= {
                    name: data[name].cast(pa.timestamp("ns", SPARK_ZONE))
                    for name in instants & data.keys()
                }
                data |= {k: pa.repeat(v, len(batch)) for k, v in keys.items() if k not in data}
                yield pa.RecordBatch.from_pydict(data)


def _spark_instants(parquet: pq.ParquetFile) -> set[str]:
    """The columns of Spark's own timestamp type."""
    if b"org.apache.spark.version" not in (parquet.metadata.metadata or {}):
        return set()
    zoned = {field.name for field in parquet.schema_arrow if getattr(field.type, "tz", None)}
    return zoned | {leaf.name for leaf in parquet.schema if leaf.physical_type == "INT96"}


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


def stack(tables: Sequence[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables, promote_options="permissive") if len(tables) > 1 else tables[0]


@dataclass(frozen=True)
class StreamedPanel:
    """A panel that this process reads again on each pass."""

    tiles: Callable[[], Iterable[Any]]

    def reduce(self, kernel: Callable[[Iterable[Any]], R], merge: Callable[[list[R]], R]) -> R:
        return merge([kernel(self.tiles())])

    def map(self, function: Callable[[Sequence[A]], list[R]], items: Sequence[A]) -> list[R]:
        return function(items)


@dataclass(frozen=True)
class FrameRows(Rows):
    """A Spark DataFrame. Its columns go by number, so that no name is ever parsed."""

    frame: DataFrame

    @cached_property
    def names(self) -> list[str]:
        return [tidy(name) for name in self.frame.columns]

    def select(self, columns: Sequence[str]) -> DataFrame:
        numbered = self.frame.toDF(*(f"c{k}" for k in range(len(self.names))))
        if list(columns) == self.names:
            return numbered
        return numbered.select(*(f"c{self.names.index(name)}" for name in columns))

    def panel(self, columns: Sequence[str], decode: Callable[[Batches], Iterable[Any]]) -> Any:
        def read(batches: Batches) -> Iterable[Any]:
            return decode(pa.record_batch([*map(plain, b.columns)], list(columns)) for b in batches)

        return SparkPanel(self.select(columns), read)

    def collect(self, columns: Sequence[str]) -> pa.Table:
        def to_bytes(batches: Batches) -> Batches:
            for batch in batches:
                sink = pa.BufferOutputStream()
                with pa.ipc.new_stream(sink, batch.schema) as writer:
                    writer.write_batch(batch)
                yield pa.record_batch([[sink.getvalue().to_pybytes()]], ["data"])

        parts = self.select(columns).mapInArrow(to_bytes, "data binary").collect()
        if not parts:
            raise InputError("The table has no rows. Check the query that made it.")
        table = stack([pa.ipc.open_stream(part[0]).read_all() for part in parts])
        return pa.table(
            [self.localize(plain(c).combine_chunks()) for c in table.columns], list(columns)
        )

    def head(self) -> pa.Table:
        nested = any(kind.startswith("array") for _, kind in self.frame.dtypes)
        rows = 20 if nested else math.ceil(HEAD_CELLS / len(self.names) / 8)
        return FrameRows(self.frame.limit(rows)).collect(self.names)

    def cells(self) -> int:
        return self.frame.count() * len(self.names)

    def localize(self, times: pa.Array) -> pa.Array:
        """The session's zone, unless the timestamps are dates that were saved in another."""
        if not getattr(times.type, "tz", None):
            return times
        zone = str(self.frame.sparkSession.conf.get("spark.sql.session.timeZone"))
        local = times.cast(pa.timestamp("us", re.sub(r"^(GMT|UTC)(?=[-+])|^Z$", "", zone) or "UTC"))
        stamps = pd.DatetimeIndex(local.drop_null().to_pandas()).as_unit("us")
        elsewhere = not stamps.is_normalized and are_midnights(stamps.asi8)
        return local.cast(pa.timestamp("us", SPARK_ZONE)) if elsewhere else local


def text_bytes(file: File) -> int:
    return file.size * (5 if file.codec else 1)


@dataclass(frozen=True)
class TextRows(Rows):
    """Spark splits the files into lines; the lines are read as those of a small file are."""

    files: Sequence[File]
    encoding: str
    dialect: Dialect
    preamble: frozenset[str]  # the header and the lines above it
    spark: Session | None

    def panel(self, columns: Sequence[str], decode: Callable[[Batches], Iterable[Any]]) -> Any:
        if self.spark is None:
            raise InputError("The file is too large for one process. Run it through Spark.")
        frame = self.spark().read.text([file.uri for file in self.files])
        frame = frame.select(frame["value"].cast("binary"))
        reader = TextRows((), self.encoding, self.dialect, self.preamble, None)

        def read(batches: Batches) -> Iterable[Any]:
            texts = (b"\n".join(batch[0].to_pylist()) for batch in batches)
            tables = (reader._table(text, columns) for text in texts)
            return decode(batch for table in tables for batch in table.to_batches())

        return SparkPanel(frame, read)

    def collect(self, columns: Sequence[str]) -> pa.Table:
        return stack([self._table(file.read(), columns) for file in self.files])

    def cells(self) -> int:
        return sum(map(text_bytes, self.files)) // 6

    def _table(self, text: bytes, columns: Sequence[str]) -> pa.Table:
        lines = [line for line in decode(text, self.encoding) if line not in self.preamble]
        return self.dialect.table(lines, Notes()).select(list(columns))
