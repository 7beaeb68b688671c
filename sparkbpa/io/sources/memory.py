"""Tables that the driver holds, as sources."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError, Notes, errors_in
from sparkbpa.io.arrow import contiguous
from sparkbpa.io.formats.table import Table
from sparkbpa.io.schema.layout import Layout, Rows
from sparkbpa.io.schema.quirks import apply_fred_codes, check_undated_rows, indicator_series
from sparkbpa.io.schema.value_columns import counts_rows
from sparkbpa.io.sources.base import SeriesByName, Source
from sparkbpa.io.time.align import Alignment, Observations
from sparkbpa.io.time.dates import TimeFormat
from sparkbpa.io.time.languages import in_english
from sparkbpa.io.time.words import dated_heading, numbered_heading
from sparkbpa.model.grid import Times
from sparkbpa.model.names import fold, listing, matching
from sparkbpa.model.panel import LocalPanel, Panel, SeriesBatch
from sparkbpa.model.read_options import ColumnOptions
from sparkbpa.model.steps import NO_TIME, Step


@dataclass(frozen=True, eq=False)
class MemorySource(Source):
    """Series that the driver holds, whatever their layout was."""

    cells: Observations
    in_memory = True

    @classmethod
    def of(cls, name: str, layout: str, times: Times, cells: Observations) -> MemorySource:
        is_float32 = cells.values.dtype == np.float32
        return cls(name, layout, times, list(cells.ids), len(cells.ids), is_float32, cells)

    def panel(self, alignment: Alignment) -> Panel:
        with errors_in(self.name):
            batch = alignment.scatter(self.cells)
        return LocalPanel(lambda: [batch])

    @property
    def publication_dates(self) -> np.ndarray:
        published = self.cells.published
        return super().publication_dates if published is None else np.sort(pd.unique(published))

    def falling_series(self) -> list[str]:
        return self.cells.falling_series()

    def absent_share(self, n_series: int) -> float:
        if self.layout != "long":
            return 0.0
        return 1 - len(self.cells.values) / (len(self.ids) * self.times.n_steps)

    def only(self, names: Collection[str]) -> MemorySource:
        return self.of(self.name, self.layout, self.times, self.cells.of_series(names))

    def apart(self, names: Collection[str]) -> MemorySource:
        """The named series. In a long table, they have the times and step of their own rows."""
        source = self.only(names)
        if self.layout != "long":
            return source
        times = self._times_of(source.cells.columns)
        if times.step in (None, self.times.step):
            # The table's step also says whether its weeks end on their labels.
            times = replace(times, step=self.times.step)
        return replace(source, times=times)

    def on_own_step(self, longest: Step | None = None) -> MemorySource:
        """The source with the step at which it has values, if that is longer than its rows'.

        A step above `longest` is not taken.
        """
        missing = np.isnan(self.cells.values)
        if not missing.any():
            return self
        observed = self._times_of(self.cells.columns[~missing])
        row_step = self.times.step
        if observed.step is None or row_step is None or observed.known.sum() <= 3:
            return self
        if observed.step.length <= row_step.length:
            return self
        if longest and observed.step.length > longest.length:
            return self
        if row_step.is_within_days and observed.step.is_within_days:
            observed = replace(observed, step=observed.step.labelled(row_step.ends_on_label))
        cells = self.cells.only(observed.known[self.cells.columns])
        return self.of(self.name, self.layout, observed, cells)

    def _times_of(self, columns: np.ndarray) -> Times:
        times = self.times
        used = np.bincount(columns, minlength=len(times.wall)) > 0
        return Times.of(np.where(used, times.wall, NO_TIME), times.offset, times.dated)


def read_table(table: Table, layout: Layout, options: ColumnOptions, notes: Notes) -> MemorySource:
    """Parse the times and values of a wide, transposed or long table."""
    data = layout.final_rows(table.data, notes)
    if layout.kind != "wide" and matching(options.indicators, data.column_names):
        raise InputError("--indicators takes columns of a wide table. Drop the option.")
    if layout.kind == "transposed":
        return _read_transposed(table.name, data, layout, notes)

    row_keys = layout.time.keys(data)
    keys = row_keys.unique()
    times = layout.time.parse(keys, notes)
    columns = pc.index_in(row_keys, keys).to_numpy()
    undated = ~times.known[columns]
    fred_codes = None
    if undated.any():
        fred_codes = check_undated_rows(data.filter(undated), table.name, layout, options, notes)
        data = data.filter(~undated)
        columns = columns[~undated]
    published = None
    if layout.published:
        distinct_dates = layout.published.keys(data).unique()
        published = Publications.of(layout.published, distinct_dates).by_row(data)

    if layout.kind == "long":
        cells = long_cells(data, layout, columns, published)
        _warn_of_similar_ids(cells.ids, notes)
        return MemorySource.of(table.name, "long", times, cells)

    series = _wide_series(data, layout, notes)
    if fred_codes is not None:
        series = apply_fred_codes(series, fred_codes, times, columns)
    for name in matching(options.indicators, data.column_names):
        series |= indicator_series(name, data[name], options.na_values)
    batch = SeriesBatch(np.array(list(series), object), np.array(list(series.values())))
    cells = Observations.dense(batch, columns)
    if published is not None:
        cells = replace(cells, published=np.tile(published, len(series)))
    return MemorySource.of(table.name, "wide", times, cells)


def _read_transposed(name: str, data: Rows, layout: Layout, notes: Notes) -> MemorySource:
    """A table with a row for each series and a column for each time."""
    headings = [dated_heading(name) or numbered_heading(name) for name in in_english(layout.values)]
    times = layout.time.parse(pa.array(headings), notes)
    values = np.column_stack(
        [layout.numbers.read(data[column], column) for column in layout.values]
    )
    series_of_row, ids = pd.factorize(layout.names(data).to_numpy(zero_copy_only=False))
    cells = Observations.dense(SeriesBatch(ids, values))
    cells = replace(cells, rows=series_of_row[cells.rows])
    return MemorySource.of(name, "transposed", times, cells)


def _wide_series(data: Rows, layout: Layout, notes: Notes) -> SeriesByName:
    """The value columns of a wide table, as numbers."""
    series = layout.read_values(data)
    counters = [name for name, values in series.items() if counts_rows(values)]
    if counters:
        notes.warn(f"{listing(counters)} may be a row counter. If so, pass it to --exclude.")
    return series


def _warn_of_similar_ids(ids: np.ndarray, notes: Notes) -> None:
    similar = ids[pd.Index(map(fold, ids)).duplicated(keep=False)]
    if len(similar):
        notes.warn(f"{listing(similar)} differ only in case or spacing, but are separate series.")


@dataclass(frozen=True)
class Publications:
    """A column's distinct dates of publication, as it spells them and as times."""

    spelling: TimeFormat
    keys: pa.Array
    dates: np.ndarray

    @classmethod
    def of(cls, spelling: TimeFormat, keys: pa.Array) -> Publications:
        return cls(spelling, keys, spelling.parse(keys, Notes()).wall)

    def by_row(self, rows: Rows) -> np.ndarray:
        row_keys = self.spelling.keys(rows)
        return self.dates[pc.index_in(row_keys, self.keys.cast(row_keys.type)).to_numpy()]


def long_cells(
    data: Rows, layout: Layout, columns: np.ndarray, published: np.ndarray | None
) -> Observations:
    """The values of a long table. `columns` and `published` have an entry for each of its rows.

    With several value columns, each id has a series for each: 'Region 1/ILITOTAL'.
    """
    batches = data.to_batches() if isinstance(data, pa.Table) else [data]
    ids, rows = _factorized(pa.chunked_array(map(layout.names, batches), pa.string()))
    parts = []
    for name in layout.values:
        series_ids = ids + f"/{name}" if layout.names_its_values else ids
        values = layout.numbers.read(data[name], name)
        parts.append(Observations(series_ids, rows, columns, values, published))
    return Observations.join(parts) if len(parts) > 1 else parts[0]


def _factorized(names: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct names as they first appear, and each row's number among them.

    With many long names, grouping is three times as fast as Arrow's `dictionary_encode`.
    """
    table = pa.table({"name": names, "row": np.arange(len(names), dtype=np.int32)})
    groups = table.group_by("name", use_threads=False).aggregate([("row", "list"), ("row", "min")])
    order = np.argsort(groups["row_min"].to_numpy())
    members = contiguous(groups["row_list"])
    numbers = np.argsort(order).astype(np.int32)
    rows = np.empty(len(names), np.int32)
    rows[members.flatten().to_numpy()] = numbers.repeat(members.value_lengths().to_numpy())
    return groups["name"].to_numpy()[order], rows
