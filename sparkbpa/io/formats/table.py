"""The type that stage 1 hands on: named columns, held in memory or left where they are stored."""

from __future__ import annotations

import json
import uuid
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.formats.vectors import as_lists, is_stored_vector
from sparkbpa.io.limits import check_cells
from sparkbpa.io.time.zones import in_known_zone
from sparkbpa.io.vocabulary import PARTIAL, squeezed
from sparkbpa.model.names import listing
from sparkbpa.model.panel import LocalPanel, Panel
from sparkbpa.model.steps import MAX_STEPS, Step
from sparkbpa.spark.panel import SparkPanel
from sparkbpa.spark.session import SessionFactory

BATCH_CELLS = 1 << 20  # values in an Arrow batch
ARRAY_BATCH_CELLS = 3 << 20  # the same for a batch of arrays, whose rows are few

_WARNINGS = b"sparkbpa warnings"

ColumnFunction = Callable[[pa.RecordBatch], Any]


class _Tally(NamedTuple):
    """What `value_counts` has found in some batches."""

    totals: list[pa.Table]  # one table of values and counts, or none if there was no batch
    warnings: set[str]


@dataclass(frozen=True)
class Table:
    """A file, several files that are parts of one table, or a data frame."""

    name: str  # for messages
    data: pa.Table  # all of it, or the first rows of `lazy`
    lazy: LazyTable | None = None
    delimiter: str = ","  # of a text file; it hints at the decimal mark
    step: Step | None = None  # where a packed file records it

    def __post_init__(self) -> None:
        counts = Counter(self.data.column_names)
        repeated = [name for name, count in counts.items() if name and count > 1]
        if repeated:
            raise InputError(
                f"Several columns are named {listing(repeated)}. Give each its own name."
            )

    def in_memory(self, notes: Notes) -> Table:
        """The same table with all its rows in `data`."""
        if self.lazy is None:
            return self
        check_cells(self.lazy.n_values())
        return replace(self, data=self.lazy.collect(self.data.column_names, notes), lazy=None)


class LazyTable(ABC):
    """A table that is read as Arrow batches whenever it is needed, by executors if there are any.

    A kind of storage implements the abstract methods, and overrides others where it has a shortcut.
    """

    @abstractmethod
    def panel(self, columns: Sequence[str]) -> Panel:
        """A panel whose items are Arrow batches of these columns."""

    @abstractmethod
    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """The same batches, one at a time on the driver."""

    @abstractmethod
    def n_values(self) -> int:
        """Roughly how many values there are in all."""

    def collect(self, columns: Sequence[str], notes: Notes) -> pa.Table:
        """Every row, on the driver."""
        tables = []
        n_cells = 0
        for batch in self.batches(columns):
            n_cells += len(batch) * batch.num_columns
            check_cells(n_cells)
            _warn_once_of_each_kind(_warnings(batch), notes)
            tables.append(pa.Table.from_batches([batch]))
        return stack(tables)

    def value_counts(
        self, columns: Sequence[str], key: ColumnFunction, notes: Notes
    ) -> tuple[pa.Array, np.ndarray]:
        """The distinct values of a key that is made of some columns, and the rows with each."""

        def count(batches: Iterable[pa.RecordBatch]) -> _Tally:
            warnings: set[str] = set()

            def count_batch(batch: pa.RecordBatch) -> pa.Table:
                warnings.update(_warnings(batch))
                return _count(key(batch))

            totals = _add_up(map(count_batch, batches))
            return _Tally(totals, warnings)

        def merge(tallies: list[_Tally]) -> _Tally:
            totals = _add_up(table for tally in tallies for table in tally.totals)
            warnings = {warning for tally in tallies for warning in tally.warnings}
            return _Tally(totals, warnings)

        tally = self.panel(columns).reduce(count, merge)
        _warn_once_of_each_kind(tally.warnings, notes)
        (total,) = tally.totals
        return self.localize(total["values"].combine_chunks()), total["counts"].to_numpy()

    def localize(self, times: pa.Array) -> pa.Array:
        """Timestamps in the zone in which the table's owner sees them."""
        return times

    def on_driver(self) -> LazyTable:
        """The table for a small job, which the driver does itself if it can read the storage."""
        return self

    def around(self, columns: Sequence[str], wanted: ColumnFunction) -> LazyTable:
        """As little of the table as can be read cheaply and holds the rows that a mask wants."""
        return self

    def stored_length(self, column: str) -> int | None:
        """The total length of a column's arrays, if it is known without reading them."""
        return None

    def for_long_rows(self, n_rows: int, width: int, ids: Sequence[str]) -> LazyTable:
        """The table arranged so that batches of rows with `width` values each fit in memory."""
        return self


@dataclass(frozen=True)
class MemoryTable(LazyTable):
    """A table that the driver has read. Given a session, it is sent out to the executors."""

    data: pa.Table
    spark: SessionFactory | None = None

    def panel(self, columns: Sequence[str]) -> Panel:
        if self.spark is None:
            return LocalPanel(lambda: self.batches(columns))
        # `take` copies a batch's own rows; a pickled slice would carry its whole column.
        copies = (batch.take(np.arange(len(batch))) for batch in self.batches(columns))
        return SparkPanel.of(self.spark(), copies)

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return iter(self.data.select(list(columns)).to_batches(BATCH_CELLS // 8))

    def n_values(self) -> int:
        return len(self.data) * self.data.num_columns


def with_warnings(table: pa.Table, notes: Notes) -> pa.Table:
    """A table that carries the warnings about it from a task to the driver."""
    return table.replace_schema_metadata({_WARNINGS: json.dumps(notes.warnings)})


def _warnings(batch: pa.RecordBatch) -> list[str]:
    return json.loads((batch.schema.metadata or {}).get(_WARNINGS, "[]"))


def _warn_once_of_each_kind(warnings: Iterable[str], notes: Notes) -> None:
    """Warnings of one kind start alike, and differ in their examples."""
    for warning in sorted(warnings):
        if not any(known.startswith(warning[:30]) for known in notes.warnings):
            notes.warn(warning)


def _count(keys: pa.Array) -> pa.Table:
    counted = pc.value_counts(keys)
    return pa.table({name: counted.field(name) for name in ("values", "counts")})


def _add_up(counts: Iterable[pa.Table]) -> list[pa.Table]:
    """One table with the total count of each value, or no table if there was none."""
    remaining = iter(counts)
    total: list[pa.Table] = []
    while True:
        tables = list(islice(remaining, 256))  # Taking a few at a time bounds the memory.
        if not tables:
            return total
        grouped = stack(total + tables).group_by("values", use_threads=False)
        sums = grouped.aggregate([("counts", "sum")])
        total = [pa.table({"values": sums["values"], "counts": sums["counts_sum"]})]
        if len(sums) > MAX_STEPS:
            raise InputError(f"There are over {MAX_STEPS:,} distinct times. Round them first.")


def tidy(name: str) -> str:
    """A column's name without padding or a byte-order mark."""
    return name.strip().lstrip("\ufeff")


def plain(column: Any) -> Any:
    """A column without the encodings that only save space, and in a zone that pyarrow knows."""
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    if column.type == pa.binary(16):
        return _uuids_as_text(column)
    if is_stored_vector(column.type):
        return as_lists(column)
    if pa.types.is_dictionary(column.type):
        column = plain(column.dictionary).take(column.indices)
    if str(column.type) in ("large_string", "string_view"):
        column = column.cast(pa.string())
    return in_known_zone(column)


def _uuids_as_text(column: pa.Array) -> pa.Array:
    encoded = column.dictionary_encode()
    texts = [str(uuid.UUID(bytes=cell)) for cell in encoded.dictionary.to_pylist()]
    return pa.array(texts, pa.string()).take(encoded.indices)


def without_repeats(table: pa.Table) -> pa.Table:
    """Downloads that were joined side by side repeat columns. An exact repeat is dropped.

    Flags of partial rows may differ, so each gets a name of its own.
    """
    if len(set(table.column_names)) == table.num_columns:
        return table
    first_of: dict[str, pa.ChunkedArray] = {}
    names = []
    columns = []
    for position, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if name and name in first_of and column.equals(first_of[name]):
            continue
        is_further_flag = name in first_of and PARTIAL.fullmatch(squeezed(name))
        names.append(f"{name}.{position}" if is_further_flag else name)
        columns.append(column)
        first_of.setdefault(name, column)
    return pa.table(columns, names)


def with_keys(table: pa.Table, keys: Iterable[tuple[str, str]]) -> pa.Table:
    """The table with a column for each key=value folder above its file."""
    for key, value in keys:
        if key not in table.column_names:
            table = table.append_column(key, pa.repeat(value, len(table)))
    return table


def stack(tables: Sequence[pa.Table]) -> pa.Table:
    """The rows of several tables in one. Where their types differ, the wider is taken."""
    if len(tables) == 1:
        return tables[0]
    return pa.concat_tables(tables, promote_options="permissive")
