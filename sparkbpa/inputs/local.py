"""Tables that this process holds, as records."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.core.panel import Tile
from sparkbpa.errors import InputError
from sparkbpa.inputs.dates import parse_times, time_keys
from sparkbpa.inputs.grid import Grid, Times
from sparkbpa.inputs.layouts import Layout, named
from sparkbpa.inputs.reading import Notes, Reading, listing
from sparkbpa.inputs.records import Cells, Records
from sparkbpa.inputs.tables import Table
from sparkbpa.inputs.values import MISSING

MAX_CATEGORIES = 100
MAX_NOTE_ROWS = 5  # rows without a time: units, totals and footnotes
_CODES_ROW = "transform"


def to_records(table: Table, layout: Layout, reading: Reading, notes: Notes) -> Records:
    data = table.data
    if layout.kind == "transposed":
        times = parse_times(pa.array(layout.values), ["the header"], reading)
        values = np.column_stack([layout.numerals.read(data[n], n) for n in layout.values])
        codes, ids = pd.factorize(series_names(layout.names(data)))
        cells = Cells.dense(Tile(ids, values))
        return Records(table.name, "transposed", times, replace(cells, rows=codes[cells.rows]))
    row_keys = time_keys(data, layout.time)
    keys = row_keys.unique()
    times = parse_times(keys, layout.time, reading)
    columns = pc.index_in(row_keys, keys).to_numpy()
    undated = ~times.known[columns]
    remarks = data.filter(undated) if undated.any() else None
    if remarks is not None:
        data, columns = data.filter(~undated), columns[~undated]
    fred = _set_aside(remarks, table.name, layout, reading, notes) if remarks else None
    if layout.kind == "long":
        return Records(table.name, "long", times, long_cells(data, layout, columns))
    series = {name: layout.numerals.read(data[name], name) for name in layout.values}
    if fred is not None:
        series = _apply_codes(series, fred, times, columns)
    for name in named(reading.indicators, data.column_names):
        series |= _indicators(name, data[name], reading.na_values)
    tile = Tile(np.array(list(series), object), np.array(list(series.values())))
    return Records(table.name, "wide", times, Cells.dense(tile, columns))


def series_names(names: pa.Array) -> np.ndarray:
    return names.to_numpy(zero_copy_only=False)


def long_cells(data: pa.Table | pa.RecordBatch, layout: Layout, columns: np.ndarray) -> Cells:
    """With several value columns, each id has a series for each: 'Region 1/ILITOTAL'."""
    coded = layout.names(data).dictionary_encode()
    ids, rows = series_names(coded.dictionary), coded.indices.to_numpy()
    parts = [
        Cells(
            ids + f"/{name}" if len(layout.values) > 1 else ids,
            rows,
            columns,
            layout.numerals.read(data[name], name),
        )
        for name in layout.values
    ]
    return Cells.join(parts) if len(parts) > 1 else parts[0]


def _set_aside(
    remarks: pa.Table, name: str, layout: Layout, reading: Reading, notes: Notes
) -> dict[str, float] | None:
    """Account for the rows that have no time. Returns FRED-MD's codes, if they are to be used."""
    labels = [str(key or "").strip("\x1f") for key in time_keys(remarks, layout.time).to_pylist()]
    others = [label for label in labels if not label.casefold().startswith(_CODES_ROW)]
    if others.count("") > MAX_NOTE_ROWS:
        raise InputError(
            f"{others.count('')} rows have no {listing(layout.time)}. Fill it in or remove them."
        )
    if others:
        notes.warn(f"{name}: rows that have no time were skipped: {listing(others)}.")
    if len(others) == len(labels):
        return None
    if not reading.fred_codes:
        notes.warn(f"{name} has FRED-MD's transformation codes. --fred-codes applies them.")
        return None
    row = remarks.slice([label in others for label in labels].index(False), 1)
    return {column: layout.numerals.read(row[column], column)[0] for column in layout.values}


def _apply_codes(
    series: dict[str, np.ndarray], codes: dict[str, float], times: Times, columns: np.ndarray
) -> dict[str, np.ndarray]:
    """McCracken and Ng's codes: 1 to 3 difference the level, 4 to 6 its log, 7 its growth."""
    clock = times.wall[columns]
    periods = Grid.around(clock.min(), times.step).locate(clock) if times.step else columns
    if len(np.unique(periods)) < len(periods):
        return series  # placing them names the repeats
    changed = {}
    for name, values in series.items():
        if (code := codes[name]) not in range(1, 8):
            raise InputError(f"The Transform row gives {name!r} the code {code:g}. Use 1 to 7.")
        level = pd.Series(values, periods).reindex(range(periods.max() + 1))
        if code == 7:
            level = level / level.shift().replace(0, np.nan) - 1
        elif code >= 4:
            level = np.log(level.where(level > 0))
        for _ in range(1 if code == 7 else (int(code) - 1) % 3):
            level = level.diff()
        changed[name] = level.to_numpy()[periods]
    return changed


def _indicators(name: str, column: pa.ChunkedArray, codes: Sequence[str]) -> dict[str, np.ndarray]:
    labels = column.cast(pa.string()).to_pandas()
    labels = labels.mask(labels.str.casefold().isin(MISSING - {"x", "none"}) | labels.isin(codes))
    kinds = sorted(labels.dropna().unique())
    if len(kinds) > MAX_CATEGORIES:
        raise InputError(
            f"Column {name!r} has {len(kinds):,} categories, and --indicators takes at most "
            f"{MAX_CATEGORIES}. Group the rare ones."
        )
    return {f"{name}={kind}": np.where(labels.isna(), np.nan, labels == kind) for kind in kinds}
