"""Long tables on Spark. Rows cross the shuffle in a few large chunks, and NumPy does the rest."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import Notes, changed_during_run
from sparkbpa.io.formats.table import LazyTable, Table
from sparkbpa.io.schema.layout import Layout
from sparkbpa.io.sources.base import BUCKET_CELLS, Source, bucket_of
from sparkbpa.io.sources.memory import MemorySource, Publications, long_cells
from sparkbpa.io.time.align import Alignment, Observations
from sparkbpa.model.grid import Times
from sparkbpa.model.names import among, listing, matching, unknown
from sparkbpa.model.panel import SeriesBatch, collect, in_pieces
from sparkbpa.spark.panel import SparkPanel
from sparkbpa.spark.tasks import task_count, task_slots


@dataclass(frozen=True, eq=False)
class LongSource(Source):
    """A long table that is too large for the driver. Executors reshape it once for each run."""

    keys: pa.Array  # the table's own spelling of `times`
    columns: Layout
    table: LazyTable
    n_rows: int
    published: Publications | None

    @classmethod
    def open(cls, table: Table, layout: Layout, notes: Notes) -> LongSource:
        lazy, time, published = table.lazy, layout.time, None
        assert lazy
        keys, counts = lazy.value_counts(
            [*time.columns, *dict(layout.partial)],
            lambda rows: time.keys(layout.final_rows(rows, Notes())),
            notes,
        )
        times = time.parse(keys, notes)
        if not times.known.all():
            notes.warn(
                f"{table.name}: {counts[~times.known].sum():,} rows that have no time were "
                f"skipped: {listing(keys.filter(~times.known).to_pylist())}."
            )
        if layout.partial:
            notes.warn(
                f"Any rows that {listing(dict(layout.partial))} flags as partial are skipped."
            )
        if spelling := layout.published:
            dates, _ = lazy.value_counts(spelling.columns, spelling.keys, notes)
            published = Publications.of(spelling, dates)
        ids = pc.unique(layout.names(table.data, strict=False)).drop_null().to_pylist()
        narrow = all(table.data[name].type == pa.float32() for name in layout.values)
        facts = keys, layout, lazy, int(counts.sum()), published
        return cls(table.name, "long", times, ids, None, narrow, *facts)

    @property
    def publication_dates(self) -> np.ndarray:
        return np.unique(self.published.dates) if self.published else super().publication_dates

    def only(self, names: Collection[str]) -> MemorySource:
        read, wanted = self._reader(self.times.known), [*names]

        def named(batches: Iterable[pa.RecordBatch]) -> Iterator[Observations]:
            return (cells.of_series(wanted) for cells in read(batches))

        cells = Observations.join(collect(self.table.panel(self.columns.columns).pipe(named)))
        return MemorySource.of(self.name, self.layout, self.times, cells)

    def _reader(
        self, wanted: np.ndarray
    ) -> Callable[[Iterable[pa.RecordBatch]], Iterator[Observations]]:
        """A function for tasks, which gives the values of rows at the `wanted` times."""
        layout, keys, published = self.columns, self.keys, self.published

        def read(batches: Iterable[pa.RecordBatch]) -> Iterator[Observations]:
            for table in _gather(batches):
                own = layout.time.keys(table := layout.final_rows(table, Notes()))
                columns = pc.index_in(own, keys.cast(own.type))
                if columns.null_count:
                    raise changed_during_run("The long table")
                if not (kept := wanted[columns := columns.to_numpy()]).all():
                    table, columns = table.filter(kept), columns[kept]
                if len(table):
                    dates = published.by_row(table) if published else None
                    yield long_cells(table, layout, _narrow(columns), dates)

        return read

    def absent_share(self, n_series: int) -> float:
        return 1 - self.n_rows * len(self.columns.values) / max(1, n_series * self.times.n_steps)

    def for_targets(self, names: Sequence[str], times: Sequence[Times]) -> Source:
        """Refuse a misspelt target before the shuffle, at the cost of reading the ids once."""
        layout = self.columns

        def wanted(batches: Iterable[pa.RecordBatch]) -> set[str]:
            distinct = (layout.names(rows).unique().to_numpy(False) for rows in batches)
            return {name for ids in distinct for name in ids[among(ids, names)]}

        if (
            not times
            and not layout.names_its_values
            and len(matching(names, self.ids)) < len(names)
        ):
            found = collect(self.table.panel(layout.ids).pipe(wanted))
            if absent := [name for name in names if not among(found, [name]).any()]:
                raise unknown("--target-col", absent[0], self.ids)
        return self

    def panel(self, alignment: Alignment) -> SparkPanel:
        buckets, _ = self.buckets(alignment)
        series = buckets.pipe(lambda pairs: in_pieces(b for _, batches in pairs for b in batches))
        return series.cached(task_count(series.spark, self.n_rows * len(self.columns.values)))

    def buckets(self, alignment: Alignment, count: int = 0) -> tuple[SparkPanel, int]:
        layout, read = self.columns, self._reader(alignment.needed)
        rows = self.table.panel(layout.columns)
        assert isinstance(rows, SparkPanel)
        slots = task_slots(rows.spark)
        tasks = slots * (self.n_rows * len(layout.values) // BUCKET_CELLS // slots + 1)
        count = count or tasks

        def by_bucket(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, Observations]]:
            for cells in read(batches):
                yield from _split(cells, bucket_of(cells.ids, count))

        def on_grid(chunks: Iterable[tuple[int, Observations]]) -> Iterator[tuple[int, Any]]:
            for bucket, pairs in groupby(chunks, key=lambda pair: pair[0]):
                yield bucket, _series(Observations.join([cells for _, cells in pairs]), alignment)

        return rows.pipe(by_bucket).shuffled(min(count, tasks)).pipe(on_grid), count


def _series(cells: Observations, alignment: Alignment) -> Iterator[SeriesBatch]:
    """A few series at a time, since sparse rows can fill far more of the grid than they are."""
    size = max(1, 2 * BUCKET_CELLS // alignment.grid.size)
    owners = np.arange(len(cells.ids)) // size
    for _, part in _split(cells, owners) if len(cells.ids) > size else [(0, cells)]:
        yield alignment.scatter(part)


def _split(cells: Observations, owners: np.ndarray) -> Iterator[tuple[int, Observations]]:
    """The cells of each owner, given the owner of each series."""
    owners = _narrow(owners)  # so that the sorts are radix sorts
    by_owner = np.argsort(owners, kind="stable")
    order = np.argsort(owners[cells.rows], kind="stable")
    series = np.r_[0, np.cumsum(np.bincount(owners))]
    rank = np.empty(len(owners), np.min_scalar_type(np.diff(series).max()))
    rank[by_owner] = np.arange(len(owners)) - series[owners[by_owner]]
    sizes = np.bincount(owners, np.bincount(cells.rows, minlength=len(owners))).astype(int)
    for owner, (a, b) in enumerate(pairwise(np.r_[0, np.cumsum(sizes)])):
        if a < b:
            ids, own = cells.ids[by_owner[series[owner] : series[owner + 1]]], order[a:b]
            part = cells.only(own)
            yield owner, replace(part, ids=ids, rows=rank[part.rows])


def _narrow(indices: np.ndarray) -> np.ndarray:
    return indices.astype(np.min_scalar_type(indices.max()))


def _gather(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Spark's batches are small, and each would send its own ids to every bucket."""
    held: list[pa.RecordBatch] = []
    size = 0
    for batch in batches:
        held.append(batch)
        if (size := size + len(batch)) >= BUCKET_CELLS:
            yield pa.Table.from_batches(held)
            held, size = [], 0
    if size:
        yield pa.Table.from_batches(held)
