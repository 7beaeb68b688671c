"""The packed layout: a row per series, with the time of its first value and an array."""

from __future__ import annotations

import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.core.panel import Panel, Tile
from sparkbpa.errors import InputError
from sparkbpa.inputs.dates import parse_times
from sparkbpa.inputs.grid import DAY, MAX_STEPS, Grid, Step, Times
from sparkbpa.inputs.layouts import Layout, among
from sparkbpa.inputs.parquet import ParquetRows, read_groups
from sparkbpa.inputs.reading import Notes, Reading, listing
from sparkbpa.inputs.records import Cells, Placement, Records, check_cells
from sparkbpa.inputs.rows import BATCH_CELLS, Batches, FrameRows, Rows
from sparkbpa.inputs.tables import Table
from sparkbpa.inputs.values import contiguous, is_list

HASHES_AT_ONCE = 1 << 20
FRAME_CELLS = 1 << 25  # Spark 3.5 sends up to 10,000 rows at once, however long they are


@dataclass(frozen=True)
class Ladder:
    """The times that a packed table's series climb, and the rung on which each start lies."""

    layout: Layout
    times: Times
    starts: pa.Array
    rungs: np.ndarray

    def first(self, batch: pa.RecordBatch | pa.Table) -> np.ndarray:
        starts = batch[self.layout.time[0]]
        return self.rungs[pc.index_in(starts, self.starts.cast(starts.type)).to_numpy()]

    def tile(self, batch: pa.RecordBatch | pa.Table) -> Tile:
        """A column for each of `times`. Series that line up are not copied."""
        ids, width = self.layout.names(batch).to_numpy(False), len(self.times.wall)
        arrays = _arrays(batch, self.layout)
        values = self.layout.numerals.read(arrays.flatten(), self.layout.values[0])
        first, lengths = self.first(batch), _lengths(arrays)
        if (lengths == width).all() and not first.any():
            return Tile(ids, values.reshape(-1, width))
        ends = first + lengths
        rungs = np.arange(max(width, ends.max()))  # more than `width` where the end was presumed
        dense = np.full((len(ids), len(rungs)), np.nan, values.dtype)
        dense[(rungs >= first[:, None]) & (rungs < ends[:, None])] = values
        return Tile(ids, dense[:, :width])

    def ends(self, batch: pa.RecordBatch | pa.Table) -> np.ndarray:
        """The rung after each series' last value."""
        return self.first(batch) + _lengths(_arrays(batch, self.layout))

    def measure(self, rows: Rows) -> int:
        """The rungs that some rows need, by a pass over their values."""

        def latest(found: Iterable[int]) -> int:
            return int(max(found, default=0))

        columns = [*self.layout.time, *self.layout.values]
        panel = rows.panel(columns, lambda batches: (self.ends(b).max(initial=0) for b in batches))
        return panel.reduce(latest, latest)

    def climb(self, width: int) -> Ladder:
        """The same ladder with so many rungs."""
        if not 0 < width <= MAX_STEPS:
            raise InputError(f"The arrays span {width:,} steps. Check the starts and the values.")
        foot = self.times
        assert foot.step
        wall = foot.step.shift(foot.wall[0], np.arange(width))
        offset = None if foot.offset is None else foot.offset[:1].repeat(width)
        return replace(self, times=replace(foot, wall=wall, offset=offset))

    def tiles(self, batches: Batches) -> Iterator[Tile]:
        size = max(1, BATCH_CELLS // len(self.times.wall))
        return (self.tile(b.slice(at, size)) for b in batches for at in range(0, len(b), size))


@dataclass(frozen=True)
class Packed:
    """A packed table that stays with the executors."""

    name: str
    count: int
    ladder: Ladder
    rows: Rows
    presumed: bool = False  # the last time comes from the footers, and some series may pass it
    layout: str = "packed"

    @property
    def times(self) -> Times:
        return self.ladder.times

    def measured(self) -> Packed:
        """With the true last time."""
        if not self.presumed:
            return self
        return replace(
            self, ladder=self.ladder.climb(self.ladder.measure(self.rows)), presumed=False
        )

    def ends_before(self, other: Times) -> bool:
        times = self.times
        assert times.step
        utc = times.step.length < DAY and times.offset is not None and other.offset is not None
        last = Grid.around(times.on(utc)[-1], times.step)
        return bool(last.locate(other.on(utc).max(), other.step) > 0)

    def panel(self, placement: Placement) -> Panel:
        ladder = self.ladder
        return self.rows.panel(
            ladder.layout.columns, lambda batches: map(placement.arrange, ladder.tiles(batches))
        )

    def around(self, names: Sequence[str]) -> Packed:
        """As little of the table as holds some series, read here where that is cheap."""
        if not isinstance(self.rows, ParquetRows):
            return self
        layout, kept = self.ladder.layout, [self.rows.groups[0].part(0, 3)]
        for group in self.rows.groups:
            ids = map(layout.names, read_groups([group], layout.ids))
            hits = np.concatenate([among(some, names) for some in ids])
            kept += [group.part(row, row + 1) for row in np.flatnonzero(hits).tolist()]
        return replace(self, rows=ParquetRows(kept, None))


def open_packed(
    table: Table, layout: Layout, step: Step | None, reading: Reading, notes: Notes
) -> Records | Packed:
    """`step` is what the run expects, should the table not record its own."""
    rows = table.rows
    starts, counts = _count_starts(table, layout)
    first = parse_times(starts, layout.time, reading)
    if not first.known.all():
        raise InputError(f"Some rows have no {layout.time[0]!r}. Fill it in or remove them.")
    step = table.step or step or _assume_step(table.name, first, notes)
    ladder = _ladder(layout, first, starts, step)
    count, ends = int(counts.sum()), ladder.ends(table.data)
    if rows is None:
        ladder = ladder.climb(width := int(ends.max()))
        check_cells(count, width)
        _refuse_repeats(layout.names(table.data).to_pylist())
        return Records(table.name, "packed", ladder.times, Cells.dense(ladder.tile(table.data)))
    # The footers count the values. If they agree that all series end together, read none.
    together = counts @ (ends[0] - ladder.rungs) if np.ptp(ends) == 0 else None
    agreed = isinstance(rows, ParquetRows) and rows.count(layout.values[0]) == together
    ladder = ladder.climb(width := int(ends[0]) if agreed else ladder.measure(rows))
    _check_ids(rows, layout, count)
    if isinstance(rows, FrameRows) and min(count, 10_000) * width > FRAME_CELLS:
        rows = FrameRows(rows.frame.repartition(count * width // FRAME_CELLS + 1))
    return Packed(table.name, count, ladder, rows, presumed=agreed and table.step is None)


def _arrays(data: pa.Table | pa.RecordBatch, layout: Layout) -> pa.Array:
    column = data[layout.values[0]]
    if not is_list(column.type):
        if pc.any(pc.match_substring(column, " ... ")).as_py():
            raise InputError("Arrays were saved cut short, with '...'. Save them as Parquet.")
        inner = pc.utf8_trim(column, "[]{} \n")
        column = pc.split_pattern_regex(inner, r"\s*[,;]\s*|\s+")
    return contiguous(column)


def _lengths(arrays: pa.Array) -> np.ndarray:
    return pc.list_value_length(arrays).fill_null(0).to_numpy()


def _count_starts(table: Table, layout: Layout) -> tuple[pa.Array, np.ndarray]:
    """The distinct starts, and how many series have each."""
    name, rows = layout.time[0], table.rows
    if rows is None:
        counted = pc.value_counts(table.data[name])
        return counted.field("values"), counted.field("counts").to_numpy()
    if isinstance(rows, ParquetRows):  # so small a column is not worth a Spark job
        rows = replace(rows, spark=None)
    return rows.tally([name], lambda batch: batch[name])


def _assume_step(name: str, starts: Times, notes: Notes) -> Step:
    if not starts.dated:
        return Step("integer")
    if len(starts.wall) > 1:
        raise InputError("Packed series do not show their step. Give it, as in --step P7D.")
    notes.warn(f"{name} does not show its step, so its times are taken as days. Set --step.")
    return Step("clock", DAY)


def _ladder(layout: Layout, first: Times, starts: pa.Array, step: Step) -> Ladder:
    first.check_kind("The starts", step)
    clock = first.on(utc=step.length < DAY)
    earliest = clock.argmin()
    rungs = Grid.around(clock[earliest], step).locate(clock)
    odd = step.shift(clock[earliest], rungs) != clock
    if step.unit in ("clock", "integer") and odd.any():
        raise InputError(
            f"The starts {first.show(first.wall[earliest])} and {first.show(first.wall[odd][0])} "
            f"are not whole steps of {step} apart. Give the series' own step with --step."
        )
    offset = None if first.offset is None else first.offset[[earliest]]
    return Ladder(layout, Times(first.wall[[earliest]], offset, first.dated, step), starts, rungs)


def _refuse_repeats(names: Iterable[str]) -> None:
    if repeats := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Several rows hold the series {listing(repeats)}. Keep one row for each.")


def _check_ids(rows: Rows, layout: Layout, count: int) -> None:
    if isinstance(rows, ParquetRows):
        _check_hashes(lambda: map(layout.names, rows.batches(layout.ids)), count)
    elif isinstance(rows, FrameRows):
        ids = rows.select(layout.ids)
        repeats = ids.groupBy(ids.columns).count().where("`count` > 1").take(3)
        _refuse_repeats(["/".join(map(str, row[:-1])) for row in repeats] * 2)
    else:
        _refuse_repeats(layout.names(rows.collect(layout.ids)).to_pylist())


def _check_hashes(read: Callable[[], Iterable[pa.Array]], count: int) -> None:
    """Find equal ids in bounded memory, by sorting their hashes one file at a time."""
    shares = count // HASHES_AT_ONCE + 1
    limits = np.array([2**64 * k // shares for k in range(1, shares)], np.uint64)
    with tempfile.TemporaryDirectory() as folder:
        for names in read():
            hashes = np.sort(hash_names(names))
            for k, share in enumerate(np.split(hashes, np.searchsorted(hashes, limits))):
                with Path(folder, str(k)).open("ab") as file:
                    share.tofile(file)
        for path in Path(folder).iterdir():
            hashes = np.sort(np.fromfile(path, np.uint64))
            if len(twice := hashes[1:][hashes[1:] == hashes[:-1]][:1000]):
                suspects = (names.filter(np.isin(hash_names(names), twice)) for names in read())
                _refuse_repeats(name for names in suspects for name in names.to_pylist())


def hash_names(names: pa.Array) -> np.ndarray:
    """A 64-bit hash of each string, the same in every process."""
    offsets = np.frombuffer(names.buffers()[1], np.int32, len(names) + 1, 4 * names.offset)
    text = np.frombuffer(names.buffers()[2], np.uint8, offsets[-1])
    at, lengths = offsets[:-1], np.diff(offsets)
    hashes = lengths.astype(np.uint64)
    shortest = lengths.min(initial=1 << 30)
    for k in range(lengths.max(initial=0)):
        live = slice(None) if k < shortest else np.flatnonzero(lengths > k)
        hashes[live] = (hashes[live] ^ text[at[live] + k]) * np.uint64(0x9E3779B97F4A7C15)
    return hashes
