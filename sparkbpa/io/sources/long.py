"""Long tables on Spark. Rows cross the shuffle in a few large chunks, and NumPy does the rest."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby, pairwise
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
    first_rows: pa.Table

    @classmethod
    def open(cls, table: Table, layout: Layout, notes: Notes) -> LongSource:
        lazy = table.lazy
        time = layout.time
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
        published = None
        if layout.published:
            dates, _ = lazy.value_counts(layout.published.columns, layout.published.keys, notes)
            published = Publications.of(layout.published, dates)
        ids = pc.unique(layout.names(table.data, strict=False)).drop_null().to_pylist()
        return cls(
            name=table.name,
            layout="long",
            times=times,
            ids=ids,
            n_series=None,
            is_float32=all(table.data[name].type == pa.float32() for name in layout.values),
            keys=keys,
            columns=layout,
            table=lazy,
            n_rows=int(counts.sum()),
            published=published,
            first_rows=table.data,
        )

    @property
    def publication_dates(self) -> np.ndarray:
        return np.unique(self.published.dates) if self.published else super().publication_dates

    def falling_series(self) -> list[str]:
        if self.published is None:
            return []
        parts = list(self._reader(self.times.known)(self.first_rows.to_batches()))
        return Observations.join(parts).falling_series() if parts else []

    def only(self, names: Collection[str]) -> MemorySource:
        read = self._reader(self.times.known)
        wanted = list(names)

        def named(batches: Iterable[pa.RecordBatch]) -> Iterator[Observations]:
            return (cells.of_series(wanted) for cells in read(batches))

        cells = Observations.join(collect(self.table.panel(self.columns.columns).pipe(named)))
        return MemorySource.of(self.name, self.layout, self.times, cells)

    def _reader(
        self, wanted: np.ndarray
    ) -> Callable[[Iterable[pa.RecordBatch]], Iterator[Observations]]:
        """A function for tasks, which gives the values of rows at the `wanted` times."""
        # Tasks get these three alone, and not the whole source.
        layout = self.columns
        keys = self.keys
        published = self.published

        def read(batches: Iterable[pa.RecordBatch]) -> Iterator[Observations]:
            for table in _gather(batches):
                table = layout.final_rows(table, Notes())
                row_keys = layout.time.keys(table)
                key_numbers = pc.index_in(row_keys, keys.cast(row_keys.type))
                if key_numbers.null_count:
                    raise changed_during_run("The long table")
                columns = key_numbers.to_numpy()
                kept = wanted[columns]
                if not kept.all():
                    table = table.filter(kept)
                    columns = columns[kept]
                if len(table):
                    dates = published.by_row(table) if published else None
                    yield long_cells(table, layout, _narrow(columns), dates)

        return read

    def absent_share(self, n_series: int) -> float:
        return 1 - self.n_rows * len(self.columns.values) / max(1, n_series * self.times.n_steps)

    def for_targets(self, names: Sequence[str], times: Sequence[Times]) -> Source:
        """Refuse a misspelt target before the shuffle, at the cost of reading the ids once."""
        layout = self.columns

        if times or layout.names_its_values or len(matching(names, self.ids)) == len(names):
            return self

        def target_ids(batches: Iterable[pa.RecordBatch]) -> set[str]:
            matches: set[str] = set()
            for rows in batches:
                ids = layout.names(rows).unique().to_numpy(zero_copy_only=False)
                matches.update(ids[among(ids, names)])
            return matches

        present = collect(self.table.panel(layout.ids).pipe(target_ids))
        for name in names:
            if not among(present, [name]).any():
                raise unknown("--target-col", name, self.ids)
        return self

    def panel(self, alignment: Alignment) -> SparkPanel:
        buckets, _ = self.buckets(alignment)
        series = buckets.pipe(_without_buckets)
        return series.cached(task_count(series.spark, self.n_rows * len(self.columns.values)))

    def buckets(self, alignment: Alignment, count: int = 0) -> tuple[SparkPanel, int]:
        layout = self.columns
        read = self._reader(alignment.needed)
        rows = self.table.panel(layout.columns)
        assert isinstance(rows, SparkPanel)
        slots = task_slots(rows.spark)
        n_values = self.n_rows * len(layout.values)
        tasks = slots * (n_values // BUCKET_CELLS // slots + 1)
        count = count or tasks

        def by_bucket(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, Observations]]:
            for cells in read(batches):
                yield from _split(cells, bucket_of(cells.ids, count))

        def on_grid(chunks: Iterable[tuple[int, Observations]]) -> Iterator[tuple[int, Any]]:
            for bucket, pairs in groupby(chunks, key=lambda pair: pair[0]):
                yield bucket, _series(Observations.join([cells for _, cells in pairs]), alignment)

        return rows.pipe(by_bucket).shuffled(min(count, tasks)).pipe(on_grid), count


def _without_buckets(buckets: Iterable[tuple[int, Iterable[SeriesBatch]]]) -> Iterable[SeriesBatch]:
    return in_pieces(chain.from_iterable(batches for _, batches in buckets))


def _series(cells: Observations, alignment: Alignment) -> Iterator[SeriesBatch]:
    """A few series at a time, since sparse rows can fill far more of the grid than they are."""
    size = max(1, 2 * BUCKET_CELLS // alignment.grid.size)
    if len(cells.ids) <= size:
        yield alignment.scatter(cells)
        return
    for _, part in _split(cells, np.arange(len(cells.ids)) // size):
        yield alignment.scatter(part)


def _split(cells: Observations, groups: np.ndarray) -> Iterator[tuple[int, Observations]]:
    """Each group's number and its cells. `groups` gives the group of each series."""
    groups = _narrow(groups)  # NumPy sorts small integers by radix, which is faster.
    series_order = np.argsort(groups, kind="stable")
    series_edges = np.r_[0, np.cumsum(np.bincount(groups))]
    row_in_group = np.empty(len(groups), np.min_scalar_type(np.diff(series_edges).max()))
    row_in_group[series_order] = np.arange(len(groups)) - series_edges[groups[series_order]]

    cell_order = np.argsort(groups[cells.rows], kind="stable")
    cells_per_series = np.bincount(cells.rows, minlength=len(groups))
    cell_edges = np.r_[0, np.cumsum(np.bincount(groups, cells_per_series).astype(int))]
    for group, (start, stop) in enumerate(pairwise(cell_edges)):
        if start < stop:
            ids = cells.ids[series_order[series_edges[group] : series_edges[group + 1]]]
            part = cells.only(cell_order[start:stop])
            yield group, replace(part, ids=ids, rows=row_in_group[part.rows])


def _narrow(indices: np.ndarray) -> np.ndarray:
    return indices.astype(np.min_scalar_type(indices.max()))


def _gather(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Spark's batches are small, and each would send its own ids to every bucket."""
    held: list[pa.RecordBatch] = []
    size = 0
    for batch in batches:
        held.append(batch)
        size += len(batch)
        if size >= BUCKET_CELLS:
            yield pa.Table.from_batches(held)
            held = []
            size = 0
    if size:
        yield pa.Table.from_batches(held)
