"""Tables that this process holds, as records, and several files' records as one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import PurePath

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.core.panel import Tile
from sparkbpa.errors import InputError
from sparkbpa.inputs.dates import parse_times, time_keys
from sparkbpa.inputs.grid import DAY, Grid, Step, Times
from sparkbpa.inputs.layouts import Layout, counts_rows
from sparkbpa.inputs.reading import Notes, Reading, fold, listing, named
from sparkbpa.inputs.records import Cells, Records
from sparkbpa.inputs.tables import Table
from sparkbpa.inputs.values import MISSING

MAX_CATEGORIES = 100
MAX_NOTE_ROWS = 5  # rows without a time: units, totals and footnotes
_CODES_ROW = "transform"


def to_records(table: Table, layout: Layout, reading: Reading, notes: Notes) -> Records:
    data = table.data
    if layout.kind != "wide" and named(reading.indicators, data.column_names):
        raise InputError("--indicators takes columns of a wide table. Drop the option.")
    if layout.kind == "transposed":
        times = parse_times(pa.array([n.split(" [")[0] for n in layout.values]), ["date"], reading)
        values = np.column_stack([layout.numerals.read(data[n], n) for n in layout.values])
        codes, ids = pd.factorize(layout.names(data).to_numpy(False))
        cells = Cells.dense(Tile(ids, values))
        return Records(table.name, "transposed", times, replace(cells, rows=codes[cells.rows]))
    row_keys = time_keys(data, layout.time)
    keys = row_keys.unique()
    times = parse_times(keys, layout.time, reading)
    columns = pc.index_in(row_keys, keys).to_numpy()
    undated = ~times.known[columns]
    fred = None
    if undated.any():
        fred = _set_aside(data.filter(undated), table.name, layout, reading, notes)
        data, columns = data.filter(~undated), columns[~undated]
    if layout.kind == "long":
        cells = long_cells(data, layout, columns)
        if len(alike := cells.ids[pd.Index(map(fold, cells.ids)).duplicated(keep=False)]):
            notes.warn(f"{listing(alike)} differ only in case or spacing, but are separate series.")
        return Records(table.name, "long", times, cells)
    series = {name: layout.numerals.read(data[name], name) for name in layout.values}
    if counters := [name for name, values in series.items() if counts_rows(values)]:
        notes.warn(f"{listing(counters)} may be a row counter. If so, pass it to --exclude.")
    if fred is not None:
        series = _apply_codes(series, fred, times, columns)
    for name in named(reading.indicators, data.column_names):
        series |= _indicators(name, data[name], reading.na_values)
    tile = Tile(np.array(list(series), object), np.array(list(series.values())))
    return Records(table.name, "wide", times, Cells.dense(tile, columns))


def long_cells(data: pa.Table | pa.RecordBatch, layout: Layout, columns: np.ndarray) -> Cells:
    """With several value columns, each id has a series for each: 'Region 1/ILITOTAL'."""
    coded = layout.names(data).dictionary_encode()
    ids, rows = coded.dictionary.to_numpy(False), coded.indices.to_numpy()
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
    for row in remarks.filter(pa.array([label == layout.time[0] for label in labels])).to_pylist():
        if any(cell and cell != name for name, cell in row.items()):
            raise InputError("A second, different header follows some rows. Split the file there.")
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


def merge(sources: Sequence[Records], notes: Notes) -> list[Records]:
    """Join files on time, leaving one source for each step and layout."""
    usual = next((source.times.step for source in sources if source.times.step), None)
    groups = defaultdict(list)
    for source in _tell_apart(sources, notes):
        times = source.times
        step = times.step if times.known.sum() > 1 else usual
        groups[step, source.layout, times.dated, times.offset is None].append(source)
    return [_join(group, key[0]) for key, group in groups.items()]


def _join(group: Sequence[Records], step: Step | None) -> Records:
    if len(group) == 1:
        return group[0]
    first = group[0]
    wall = np.concatenate([source.times.wall for source in group])
    offsets = [source.times.offset for source in group if source.times.offset is not None]
    times = Times.of(wall, np.concatenate(offsets) if offsets else None, first.times.dated)
    shifts = np.cumsum([0, *(len(source.times.wall) for source in group)], dtype=np.int32)
    parts = [
        replace(s.cells, columns=s.cells.columns + at) for s, at in zip(group, shifts, strict=False)
    ]
    name = f"{first.name} and {len(group) - 1} more"
    return Records(name, first.layout, replace(times, step=step or times.step), Cells.join(parts))


def _tell_apart(sources: Sequence[Records], notes: Notes) -> list[Records]:
    """Prefix the file's name to a series that several files hold for the same time."""
    if len(sources) == 1:
        return list(sources)
    holders = defaultdict(list)
    for k, source in enumerate(sources):
        for name in source.cells.ids:
            holders[name].append(k)

    @cache
    def overlap(files: tuple[int, ...]) -> bool:
        step = max((sources[k].times.step for k in files), key=lambda s: s.length if s else 0)
        periods = np.concatenate([_periods(sources[k].times, step) for k in files])
        return len(np.unique(periods)) < len(periods)

    shared = {name for name, files in holders.items() if len(files) > 1 and overlap(tuple(files))}
    if shared:
        notes.warn(
            f"Several files hold {listing(sorted(shared))} for the same times, "
            "so each file's series is named FILE/COLUMN."
        )
    renamed = []
    for source, prefix in zip(sources, _short_names([s.name for s in sources]), strict=True):
        ids = [f"{prefix}/{name}" if name in shared else name for name in source.cells.ids]
        renamed.append(replace(source, cells=replace(source.cells, ids=np.array(ids, object))))
    return renamed


def _periods(times: Times, step: Step | None) -> np.ndarray:
    clock = times.on(utc=step is None or step.length < DAY)[times.known]
    return np.unique(Grid.around(0, step).locate(clock, times.step) if step else clock)


def _short_names(paths: Sequence[str]) -> list[str]:
    """File names without their endings, with as many folders as it takes to tell them apart."""
    parts = [PurePath(path.removesuffix(".gz")).with_suffix("").parts for path in paths]
    for depth in range(1, max(map(len, parts)) + 1):
        if len(set(names := ["/".join(part[-depth:]) for part in parts])) == len(paths):
            return names
    return list(paths)
