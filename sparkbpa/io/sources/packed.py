"""The packed layout: a row for each series, with its first time and an array of values."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.arrow import contiguous, is_list
from sparkbpa.io.formats.table import ARRAY_BATCH_CELLS, LazyTable, MemoryTable, Table
from sparkbpa.io.schema.layout import Layout
from sparkbpa.io.sources.base import SeriesByName, Source
from sparkbpa.io.sources.memory import MemorySource
from sparkbpa.io.sources.repeated_ids import refuse_repeated_ids
from sparkbpa.io.time.align import Alignment, Observations, check_size
from sparkbpa.io.time.stamps import with_offsets
from sparkbpa.model.grid import Grid, Times
from sparkbpa.model.names import among
from sparkbpa.model.panel import Panel, SeriesBatch, collect, fetch
from sparkbpa.model.steps import DAY, MAX_STEPS, Step


@dataclass(frozen=True)
class PackedAxis:
    """The time axis that a packed table's series share, and where on it each start lies."""

    layout: Layout
    times: Times
    starts: pa.Array  # the distinct values of the start column
    start_offsets: np.ndarray  # the position of each of them on the axis

    @classmethod
    def of(cls, layout: Layout, first: Times, starts: pa.Array, step: Step) -> PackedAxis:
        """An axis of one step, at the earliest start. `first` holds the starts as times."""
        first.check_kind("The starts", step)
        clock = first.on(utc=step.length < DAY)
        earliest = clock.argmin()
        offsets = Grid.around(clock[earliest], step).locate(clock)
        between_steps = step.shift(clock[earliest], offsets) != clock
        if step.unit in ("clock", "integer") and between_steps.any():
            raise InputError(
                f"The starts {first.show(first.wall[earliest])} and "
                f"{first.show(first.wall[between_steps][0])} are not whole steps of {step} apart. "
                "Give the series' own step with --step."
            )
        zone = None if first.offset is None else first.offset[[earliest]]
        return cls(layout, Times(first.wall[[earliest]], zone, first.dated, step), starts, offsets)

    def with_length(self, length: int) -> PackedAxis:
        if not 0 < length <= MAX_STEPS:
            raise InputError(f"The arrays span {length:,} steps. Check the starts and the values.")
        assert self.times.step
        wall = self.times.step.shift(self.times.wall[0], np.arange(length))
        offset = None if self.times.offset is None else self.times.offset[:1].repeat(length)
        times = replace(self.times, wall=wall, offset=offset)
        if self.times.step.is_within_days:  # Its steps are even, whatever the clocks do.
            times = times.in_zone(getattr(self.starts.type, "tz", None))
        return replace(self, times=times)

    def measured(self, table: LazyTable) -> PackedAxis:
        """The axis up to the last value of any row, found by a scan."""
        panel = table.panel([*self.layout.time.columns, *self.layout.values])
        ends = panel.pipe(lambda batches: (self.spans(rows)[1].max(initial=0) for rows in batches))
        return self.with_length(int(max(collect(ends))))

    def spans(self, rows: pa.RecordBatch | pa.Table) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the position of its first value and the one after its last."""
        starts = rows[self.layout.time.columns[0]]
        start_numbers = pc.index_in(starts, self.starts.cast(starts.type)).to_numpy()
        first = self.start_offsets[start_numbers]
        lengths = pc.list_value_length(self._arrays(rows)).fill_null(0).to_numpy()
        return first, first + lengths

    def series(self, rows: pa.RecordBatch | pa.Table) -> SeriesBatch:
        """The rows with a column for each of `times`. Series that line up are not copied."""
        ids = self.layout.names(rows).to_numpy(zero_copy_only=False)
        width = len(self.times.wall)
        values = self.layout.numbers.read(self._arrays(rows).flatten(), self.layout.values[0])
        first, ends = self.spans(rows)
        if (ends == width).all() and not first.any():
            return SeriesBatch(ids, values.reshape(-1, width))
        steps = np.arange(max(width, ends.max()))  # more than `width` if the end was presumed
        dense = np.full((len(ids), len(steps)), np.nan, values.dtype)
        dense[(steps >= first[:, None]) & (steps < ends[:, None])] = values
        return SeriesBatch(ids, dense[:, :width])

    def _arrays(self, rows: pa.RecordBatch | pa.Table) -> pa.Array:
        column = rows[self.layout.values[0]]
        if not is_list(column.type):
            if pc.any(pc.match_substring(column, " ... ")).as_py():
                raise InputError("Arrays were saved cut short, with '...'. Save them as Parquet.")
            column = pc.split_pattern_regex(pc.utf8_trim(column, "[]{} \n"), r"\s*[,;]\s*|\s+")
        return contiguous(column)


@dataclass(frozen=True, eq=False)
class PackedSource(Source):
    """A packed table that is too large for the driver, and is read again on every scan."""

    axis: PackedAxis
    table: LazyTable
    end_is_presumed: bool  # the last time comes from Parquet's footers, and a series may pass it
    is_cheap_to_scan = False

    def panel(self, alignment: Alignment) -> Panel:
        axis = self.axis  # Tasks get the axis alone, and not the whole source.
        size = max(1, ARRAY_BATCH_CELLS // len(self.times.wall))

        def aligned(batches: Iterable[pa.RecordBatch]) -> Iterator[SeriesBatch]:
            for rows in batches:
                for start in range(0, len(rows), size):
                    yield alignment.arrange(axis.series(rows.slice(start, size)))

        return self.table.panel(axis.layout.columns).pipe(aligned)

    def fetch(self, names: Sequence[str], alignment: Alignment, panel: Panel) -> SeriesByName:
        if not names:
            return {}
        narrowed = self._around(names)
        if narrowed.table is not self.table:
            panel = narrowed.panel(alignment)
        return fetch(panel, names)

    def only(self, names: Collection[str]) -> MemorySource:
        axis = self.axis

        def named(batches: Iterable[pa.RecordBatch]) -> Iterator[SeriesBatch]:
            for series in map(axis.series, batches):
                yield series.only(among(series.ids, names))

        rows = self._around(list(names)).table.panel(axis.layout.columns)
        cells = Observations.join(
            [Observations.dense(batch) for batch in collect(rows.pipe(named))]
        )
        return MemorySource.of(self.name, self.layout, self.times, cells).only(names)

    def for_targets(self, names: Sequence[str], times: Sequence[Times]) -> Source:
        """A presumed end is worth a scan only if a target goes on after it."""
        if not self.end_is_presumed:
            return self
        if not times:
            times = [self._around(names).with_exact_end().times]
        return self.with_exact_end() if any(map(self._ends_before, times)) else self

    def with_exact_end(self) -> Source:
        if not self.end_is_presumed:
            return self
        axis = self.axis.measured(self.table)
        return replace(self, axis=axis, times=axis.times, end_is_presumed=False)

    def buckets(self, alignment: Alignment, count: int = 0) -> tuple[Panel, int]:
        raise InputError(f"{self.name} is packed already. Use it as it is.")

    def _ends_before(self, other: Times) -> bool:
        times = self.times
        assert times.step
        utc = times.step.length < DAY and times.offset is not None and other.offset is not None
        last = Grid.around(times.on(utc)[-1], times.step)
        return bool(last.locate(other.on(utc).max(), other.step) > 0)

    def _around(self, names: Sequence[str]) -> PackedSource:
        """The source narrowed to the parts of its table that hold the named series."""
        layout = self.axis.layout
        table = self.table.around(
            layout.ids, lambda rows: among(layout.names(rows).to_pylist(), names)
        )
        return replace(self, table=table)


def open_packed(table: Table, layout: Layout, step: Step | None, notes: Notes) -> Source:
    """A packed table as a source. `step` applies if the table does not record its own."""
    lazy = table.lazy or MemoryTable(table.data)
    starts, counts = lazy.on_driver().value_counts(
        layout.time.columns[:1], lambda rows: rows[0], notes
    )
    first = layout.time.parse(starts, notes)
    if not first.known.all():
        raise InputError(
            f"Some rows have no {layout.time.columns[0]!r}. Fill it in or remove them."
        )
    step = _step_of(table, layout, first, step, notes)
    if step.is_within_days:
        first = with_offsets(first, starts)
    axis = PackedAxis.of(layout, first, starts, step)
    count = int(counts.sum())
    _, ends = axis.spans(table.data)
    refuse_repeated_ids(lazy, layout, count)
    if table.lazy is None:
        axis = axis.with_length(int(ends.max()))
        check_size(count, int(ends.max()))
        cells = Observations.dense(axis.series(table.data))
        return MemorySource.of(table.name, "packed", axis.times, cells)
    # Parquet's footers count the values. If they agree that all series end together, read none.
    expected = counts @ (ends[0] - axis.start_offsets)
    agreed = bool(np.ptp(ends) == 0 and lazy.stored_length(layout.values[0]) == expected)
    axis = axis.with_length(int(ends[0])) if agreed else axis.measured(lazy)
    lazy = lazy.for_long_rows(count, len(axis.times.wall), layout.ids)
    ids = layout.names(table.data).to_pylist()
    return PackedSource(
        name=table.name,
        layout="packed",
        times=axis.times,
        ids=ids,
        n_series=count,
        is_float32=False,
        axis=axis,
        table=lazy,
        end_is_presumed=agreed and table.step is None,
    )


def _step_of(table: Table, layout: Layout, starts: Times, step: Step | None, notes: Notes) -> Step:
    """The step that the table records, or else the run's, or else an assumed one."""
    if table.step:
        # A pack that does not say what its times of day stand for is joined by its labels.
        is_open = table.step.is_within_days and table.step.ends_on_label is None
        step = step if step and is_open and step == table.step else table.step
        return step.as_shown_by(starts.wall)
    if step is None:
        step = _assume_step(table, starts, notes)
    # The target's step says nothing about where these labels lie in their periods.
    return layout.time.labelled(replace(step, ends_on_label=None)).as_shown_by(starts.wall)


def _assume_step(table: Table, starts: Times, notes: Notes) -> Step:
    if not starts.dated:
        return Step("integer")
    if len(starts.wall) > 1:
        raise InputError("Packed series do not show their step. Give it, as in --step P7D.")
    notes.warn(f"{table.name} does not show its step, so its times are taken as days. Set --step.")
    return Step("clock", DAY)
