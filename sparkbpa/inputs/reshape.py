"""Long tables on Spark. Rows cross the shuffle in a few large chunks, and NumPy does the rest."""

from __future__ import annotations

import pickle
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, groupby, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.core.panel import Tile
from sparkbpa.errors import InputError
from sparkbpa.inputs.dates import parse_times, time_keys
from sparkbpa.inputs.grid import Times
from sparkbpa.inputs.layouts import Layout, among
from sparkbpa.inputs.local import long_cells
from sparkbpa.inputs.packed import hash_names
from sparkbpa.inputs.reading import Notes, Reading, listing, unknown
from sparkbpa.inputs.records import Cells, Placement
from sparkbpa.inputs.rows import BATCH_CELLS, TASK_CELLS, Batches, Rows
from sparkbpa.inputs.tables import Table
from sparkbpa.spark.panel import SparkPanel, task_slots

BUCKET_CELLS = 1 << 22  # rows of the long table that one task places at a time
CHUNKS = "bucket int, data binary"


@dataclass(frozen=True)
class Long:
    """A long table that stays with the executors."""

    name: str
    times: Times
    keys: pa.Array  # the table's own spelling of `times`
    plan: Layout
    rows: Rows
    size: int  # in rows
    head: pa.Table  # the first rows
    layout: str = "long"
    count: None = None  # of series, which only a pass would tell

    @classmethod
    def open(cls, table: Table, layout: Layout, reading: Reading, notes: Notes) -> Long:
        assert table.rows
        keys, counts = table.rows.tally(layout.time, lambda batch: time_keys(batch, layout.time))
        times = parse_times(keys, layout.time, reading)
        if not times.known.all():
            skipped = f"{counts[~times.known].sum():,} rows that have no time were skipped"
            notes.warn(
                f"{table.name}: {skipped}: {listing(keys.filter(~times.known).to_pylist())}."
            )
        return cls(table.name, times, keys, layout, table.rows, int(counts.sum()), table.data)

    @property
    def narrow(self) -> bool:
        return all(self.head[name].type == pa.float32() for name in self.plan.values)

    def check_names(self, targets: Sequence[str]) -> None:
        """Refuse a misspelt target before the shuffle, at the cost of reading the ids once."""
        layout = self.plan

        def held(data: pa.Table | pa.RecordBatch) -> set[str]:
            ids = layout.names(data).unique()
            return {name for name in targets if among(ids, [name]).any()}

        def union(parts: Iterable[set[str]]) -> set[str]:
            return set().union(*parts)

        if len(layout.values) > 1 or held(self.head) == {*targets}:
            return
        found = self.rows.panel(layout.ids, lambda batches: map(held, batches)).reduce(union, union)
        if absent := [name for name in targets if name not in found]:
            raise unknown("--target-col", absent[0], layout.names(self.head).unique().to_pylist())

    def panel(self, placement: Placement) -> SparkPanel:
        """Reshaped on the first pass, and kept for the later ones where the session allows."""
        buckets, _ = self.buckets(placement)
        decode = buckets.decode

        def pieces(batches: Batches) -> Iterator[tuple[int, Tile]]:
            tiles = (tile for _, tiles in decode(batches) for tile in tiles)
            return ((0, piece) for tile in tiles for piece in tile.split())

        frame = buckets.frame.mapInArrow(lambda batches: _ship(pieces(batches)), CHUNKS)
        with suppress(Exception):  # serverless sessions refuse, each in its own way
            frame = frame.persist()
        tasks = max(task_slots(frame.sparkSession), self.size // TASK_CELLS)
        scanned = frame.coalesce(tasks)
        weakref.finalize(scanned, _release, frame).atexit = False
        return SparkPanel(scanned, lambda batches: (tile for _, tile in _unship(batches)), tasks)

    def buckets(self, placement: Placement, count: int = 0) -> tuple[Any, int]:
        """A panel of (bucket, its tiles), and the number of buckets. Ids decide the bucket."""
        layout, keys, inside = self.plan, self.keys, placement.inside

        def cells(batches: Batches) -> Iterator[Cells]:
            for batch in _gather(batches):
                own = time_keys(batch, layout.time)
                columns = pc.index_in(own, keys.cast(own.type)).to_numpy()
                if not (kept := inside[columns]).all():
                    batch, columns = batch.filter(kept), columns[kept]
                if len(batch):
                    yield long_cells(batch, layout, _narrow(columns))

        def deal(batches: Batches) -> Batches:
            parts = (_split(part, bucket_of(part.ids, count)) for part in read(batches))
            return _ship(chain.from_iterable(parts))

        def collect(batches: Batches) -> Iterator[Any]:
            for bucket, chunks in groupby(_unship(batches), key=lambda chunk: chunk[0]):
                yield bucket, _tiles(Cells.join([part for _, part in chunks]), placement)

        source = self.rows.panel(layout.columns, cells)
        read, slots = source.decode, task_slots(source.frame.sparkSession)
        needed = slots * (self.size * len(layout.values) // BUCKET_CELLS // slots + 1)
        count = count or needed
        chunks = source.frame.mapInArrow(deal, CHUNKS).repartition(min(count, needed), "bucket")
        return SparkPanel(chunks.sortWithinPartitions("bucket"), collect, min(count, needed)), count


def _release(frame: Any) -> None:
    with suppress(Exception):  # the session may have stopped
        frame.unpersist()


def _tiles(cells: Cells, placement: Placement) -> Iterator[Tile]:
    """A few series at a time, since sparse rows can fill far more cells than they are."""
    size = max(1, 2 * BUCKET_CELLS // placement.grid.size)
    owners = np.arange(len(cells.ids)) // size
    for _, part in _split(cells, owners) if len(cells.ids) > size else [(0, cells)]:
        yield placement.scatter(part)


def bucket_of(ids: np.ndarray, count: int) -> np.ndarray:
    return (hash_names(pa.array(ids, pa.string())) >> np.uint64(33)).astype(np.int64) % count


def _split(cells: Cells, owners: np.ndarray) -> Iterator[tuple[int, Cells]]:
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
            yield owner, Cells(ids, rank[cells.rows[own]], cells.columns[own], cells.values[own])


def _narrow(indices: np.ndarray) -> np.ndarray:
    return indices.astype(np.min_scalar_type(indices.max()))


def _gather(batches: Batches) -> Iterator[pa.Table]:
    """Spark's batches are small, and each would make a chunk for every bucket."""
    held: list[pa.RecordBatch] = []
    size = 0
    for batch in batches:
        held.append(batch)
        if (size := size + len(batch)) >= BATCH_CELLS:
            yield pa.Table.from_batches(held)
            held, size = [], 0
    if size:
        yield pa.Table.from_batches(held)


def _ship(chunks: Iterable[tuple[int, Any]]) -> Batches:
    """Bad input travels as a chunk too, to be raised where the chunks are read."""

    def row(bucket: int, item: Any) -> pa.RecordBatch:
        sink = pa.BufferOutputStream()
        with pa.CompressedOutputStream(sink, "lz4") as stream:
            stream.write(pickle.dumps(item, protocol=5))
        columns = [pa.array([bucket], pa.int32()), pa.array([sink.getvalue().to_pybytes()])]
        return pa.record_batch(columns, ["bucket", "data"])

    try:
        for bucket, item in chunks:
            yield row(bucket, item)
    except InputError as error:
        yield row(-1, error)


def _unship(batches: Batches) -> Iterator[tuple[int, Any]]:
    for batch in batches:
        for bucket, cell in zip(batch["bucket"].to_pylist(), batch["data"], strict=True):
            item = pickle.loads(pa.input_stream(cell.as_buffer(), compression="lz4").read())
            if isinstance(item, InputError):
                raise item
            yield bucket, item
