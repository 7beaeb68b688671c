"""Tables that stay where they are, and come to the executors as Arrow batches."""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.core.panel import A, R
from sparkbpa.errors import InputError
from sparkbpa.inputs.dates import SPARK_ZONE, are_midnights
from sparkbpa.inputs.files import File, Session
from sparkbpa.inputs.grid import MAX_STEPS
from sparkbpa.inputs.reading import Notes
from sparkbpa.inputs.text import Dialect, decode
from sparkbpa.spark.panel import SparkPanel

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

Batches = Iterator[pa.RecordBatch]
Key = Callable[[pa.RecordBatch], pa.Array]
BATCH_CELLS = 1 << 20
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
    if str(column.type) in ("large_string", "string_view"):
        column = column.cast(pa.string())
    return column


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
            return (pa.record_batch([[_freeze(batch)]], ["data"]) for batch in batches)

        parts = self.select(columns).mapInArrow(to_bytes, "data binary").collect()
        if not parts:
            raise InputError("The table has no rows. Check the query that made it.")
        table = pa.Table.from_batches([_thaw(part[0]) for part in parts])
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


@dataclass(frozen=True)
class HeldRows(Rows):
    """A table that the driver has read, and sends out."""

    data: pa.Table
    spark: Session

    def panel(self, columns: Sequence[str], decode: Callable[[Batches], Iterable[Any]]) -> Any:
        batches = self.collect(columns).to_batches(HEAD_CELLS)
        frame = self.spark().createDataFrame([(_freeze(b),) for b in batches], "data binary")
        return SparkPanel(frame, lambda bs: decode(_thaw(c.as_py()) for b in bs for c in b[0]))

    def collect(self, columns: Sequence[str]) -> pa.Table:
        return self.data.select(list(columns))

    def cells(self) -> int:
        return len(self.data) * self.data.num_columns


def _freeze(batch: pa.RecordBatch) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return sink.getvalue().to_pybytes()


def _thaw(data: bytes) -> pa.RecordBatch:
    return pa.ipc.open_stream(data).read_next_batch()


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
            tables = (reader._table(_join(batch[0]), columns) for batch in batches)
            return decode(batch for table in tables for batch in table.to_batches())

        return SparkPanel(frame, read)

    def collect(self, columns: Sequence[str]) -> pa.Table:
        return stack([self._table(file.read(), columns) for file in self.files])

    def cells(self) -> int:
        return sum(map(text_bytes, self.files)) // 6

    def _table(self, data: bytes, columns: Sequence[str]) -> pa.Table:
        text = decode(data, self.encoding)
        if any(line in text for line in self.preamble if line):
            text = "\n".join(line for line in text.split("\n") if line not in self.preamble)
        return self.dialect.table(text, Notes()).select(list(columns))


def _join(lines: pa.Array) -> bytes:
    whole = pa.ListArray.from_arrays([0, len(lines)], lines)
    return pc.binary_join(whole, pa.scalar(b"\n", lines.type))[0].as_py()
