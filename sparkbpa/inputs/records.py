"""Observations as (series, time, value), and the one rule that puts them on a grid."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import PurePath

import numpy as np
import pandas as pd

from sparkbpa.core.panel import Tile
from sparkbpa.errors import InputError
from sparkbpa.inputs.dates import parse_bound
from sparkbpa.inputs.grid import DAY, NO_TIME, Grid, Step, Times, weekday
from sparkbpa.inputs.reading import Notes, Reading, listing

MAX_CELLS = 400_000_000  # series x steps that one process will hold


@dataclass(frozen=True)
class Cells:
    """Value k belongs to series `ids[rows[k]]` and to its source's time number `columns[k]`."""

    ids: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def dense(cls, tile: Tile, columns: np.ndarray | None = None) -> Cells:
        count, width = tile.values.shape
        columns = np.arange(width) if columns is None else columns
        rows = np.arange(count, dtype=np.int32).repeat(width)
        return cls(tile.ids, rows, np.tile(columns.astype(np.int32), count), tile.values.ravel())

    @classmethod
    def join(cls, parts: Sequence[Cells]) -> Cells:
        """Equal ids become one series."""
        codes, ids = pd.factorize(np.concatenate([part.ids for part in parts]))
        own = np.split(codes.astype(np.int32), np.cumsum([len(part.ids) for part in parts]))
        rows = np.concatenate([code[part.rows] for code, part in zip(own, parts, strict=False)])
        columns = np.concatenate([part.columns for part in parts])
        return cls(ids, rows, columns, np.concatenate([part.values for part in parts]))

    def only(self, wanted: np.ndarray) -> Cells:
        """The series that a mask over `ids` picks."""
        kept = wanted[self.rows]
        rows = (np.cumsum(wanted, dtype=np.int32) - 1)[self.rows[kept]]
        return Cells(self.ids[wanted], rows, self.columns[kept], self.values[kept])


@dataclass(frozen=True)
class Records:
    """A source held in this process."""

    name: str
    layout: str
    times: Times
    cells: Cells


@dataclass(frozen=True)
class Placement:
    """Where each of a source's times falls on a grid, and what to do when several share a step."""

    times: Times
    positions: np.ndarray  # NO_TIME for a time that is not used; may lie outside the grid
    grid: Grid
    finer: bool
    aggregate: str | None
    zero: bool = False  # an absent row means zero...
    spared: tuple[str, ...] = ()  # ...except in these series

    @classmethod
    def of(cls, times: Times, grid: Grid, reading: Reading) -> Placement:
        clock, used = times.on(grid.utc), times.known
        if start := parse_bound("--start", reading.start, times.dated):
            used &= clock >= start[0]
        if end := parse_bound("--end", reading.end, times.dated):
            used &= clock <= end[1]
        if grid.step.unit == "weekday":
            used &= weekday(clock) % 6 > 0
        positions = np.where(used, grid.locate(np.where(used, clock, 0), times.step), NO_TIME)
        finer = times.step.length < grid.step.length if times.step else times.known.sum() > 1
        if finer and used.any():
            positions[np.isin(positions, _partial(clock[used], times.step, grid))] = NO_TIME
        return cls(times, positions, grid, bool(finer), reading.aggregate)

    @property
    def used(self) -> np.ndarray:
        return self.positions != NO_TIME

    @property
    def inside(self) -> np.ndarray:
        return (self.positions >= 0) & (self.positions < self.grid.size)

    def scatter(self, cells: Cells) -> Tile:
        count, size = len(cells.ids), self.grid.size
        if count * size > MAX_CELLS:
            raise InputError(
                f"{count:,} series x {size:,} steps are more than the {MAX_CELLS:,} values that "
                "one process holds. Narrow --start and --end, or save the data as long Parquet."
            )
        rows, columns, values = cells.rows, cells.columns, cells.values
        if not self.inside.all():
            kept = self.inside[columns]
            rows, columns, values = rows[kept], columns[kept], values[kept]
        slots = rows.astype(np.int64) * size + self.positions[columns]
        present = np.zeros(count * size, bool)
        present[slots] = True
        shared = np.count_nonzero(present) < len(slots)
        if shared and not self.aggregate:
            self._refuse_repeats(Cells(cells.ids, rows, columns, values))
        flat = np.full(count * size, np.nan, values.dtype)
        if shared or self.finer:
            self._combine(flat, slots, columns, values)
        else:
            flat[slots] = values
        tile = Tile(cells.ids, flat.reshape(count, size))
        if self.zero:
            self._fill_zeros(tile, ~present.reshape(count, size))
        return tile

    def arrange(self, tile: Tile) -> Tile:
        """Place series that have a column for each time, without copying where they line up."""
        inside = np.flatnonzero(self.inside)
        if self.finer or not len(inside):
            return self.scatter(Cells.dense(tile))
        if len(inside) == self.grid.size == inside[-1] - inside[0] + 1:
            return Tile(tile.ids, tile.values[:, inside[0] : inside[-1] + 1])
        values = np.full((len(tile.ids), self.grid.size), np.nan, tile.values.dtype)
        values[:, _as_slice(self.positions[inside])] = tile.values[:, _as_slice(inside)]
        return Tile(tile.ids, values)

    def _refuse_repeats(self, cells: Cells) -> None:
        times = self.times.on(utc=True) if self.finer else self.positions
        distinct, codes = np.unique(times, return_inverse=True)
        keys = cells.rows.astype(np.int64) * len(distinct) + codes[cells.columns]
        repeats = np.flatnonzero(pd.Index(keys).duplicated())
        if len(repeats):
            examples = [
                f"{cells.ids[cells.rows[k]]!r} at {self.times.show(self.times.wall[cells.columns[k]])}"
                for k in repeats[:3]
            ]
            raise InputError(
                f"A series has several rows for one time: {', '.join(examples)}. Remove the "
                "repeats, name what tells them apart with --id-col, or combine them with "
                "--aggregate mean, sum or last."
            )

    def _combine(
        self, flat: np.ndarray, slots: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> None:
        seen = ~np.isnan(values)
        slots, columns, values = slots[seen], columns[seen], values[seen]
        if self.aggregate == "last":
            order = np.argsort(self.times.on(utc=True)[columns], kind="stable")[::-1]
            filled, latest = np.unique(slots[order], return_index=True)
            flat[filled] = values[order[latest]]
            return
        counts = np.bincount(slots, minlength=len(flat))
        filled = np.flatnonzero(counts)
        divisor = 1 if self.aggregate == "sum" else counts[filled]
        if self.zero and self.finer and self.aggregate != "sum":
            divisor = np.maximum(divisor, self._steps_in_period()[filled % self.grid.size])
        flat[filled] = np.bincount(slots, values, len(flat))[filled] / divisor

    def _steps_in_period(self) -> np.ndarray:
        """How many rows a series with none absent would have in each period."""
        step, clock = self.times.step, self.times.on(self.grid.utc)[self.inside]
        if step is None or not len(clock):
            return np.ones(self.grid.size, int)
        margin = int(self.grid.step.length / step.length) + 2
        steps = np.arange(-margin, int(np.ptp(clock) / step.length) + margin)
        periods = self.grid.locate(step.shift(clock.min(), steps), step)
        return np.bincount(periods[periods >= 0], minlength=self.grid.size)

    def _fill_zeros(self, tile: Tile, absent: np.ndarray) -> None:
        covered, steps = self.positions[self.used], np.arange(self.grid.size)
        if len(covered):
            absent &= (steps >= covered.min()) & (steps <= covered.max())
            absent[pd.Index(tile.ids).isin(self.spared)] = False
            tile.values[absent] = 0


def _as_slice(indices: np.ndarray) -> slice | np.ndarray:
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


def _partial(clock: np.ndarray, step: Step | None, grid: Grid) -> list[int]:
    """The first and the last period, where finer data cover only a part of them."""
    if step is None:  # events: a silence as long as the longest so far proves nothing
        step = Step("clock", int(min(np.diff(np.sort(clock)).max(initial=1), DAY)))
    ends = [(clock.min(), -1), (clock.max(), 1)]
    pairs = [grid.locate(step.shift(time, [0, onward]), step) for time, onward in ends]
    return [period for period, neighbour in pairs if period == neighbour]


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
