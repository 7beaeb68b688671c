"""Observations as (series, time, value), and the one rule that puts them on a grid."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sparkbpa.errors import InputError
from sparkbpa.io.limits import MAX_CELLS
from sparkbpa.model.grid import Grid, Times
from sparkbpa.model.names import among
from sparkbpa.model.panel import SeriesBatch
from sparkbpa.model.read_options import GridOptions
from sparkbpa.model.steps import DAY, NO_TIME, WEEKEND, Step, weekday

SAMPLED_SERIES = 100  # that are searched for signs of increments
FEWEST_FALLS = 3


@dataclass(frozen=True)
class Observations:
    """Value k belongs to series `ids[rows[k]]` and to its source's time number `columns[k]`."""

    ids: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    published: np.ndarray | None = None  # when each value was, if the source has revisions

    def only(self, kept: np.ndarray) -> Observations:
        """The values that a mask or positions pick, under the same ids."""
        published = None if self.published is None else self.published[kept]
        return Observations(
            self.ids, self.rows[kept], self.columns[kept], self.values[kept], published
        )

    def of_series(self, names: Collection[str]) -> Observations:
        """The series with exactly these ids."""
        wanted = pd.Index(self.ids).isin(names)
        cells = self.only(wanted[self.rows])
        rows = (np.cumsum(wanted, dtype=np.int32) - 1)[cells.rows]
        return replace(cells, ids=self.ids[wanted], rows=rows)

    def falling_series(self) -> list[str]:
        """The series whose last report for a time is mostly far below an earlier one."""
        if self.published is None:
            return []
        cells = self.only(np.flatnonzero((self.rows < SAMPLED_SERIES) & (self.values >= 0)))
        table = pd.DataFrame({"row": cells.rows, "column": cells.columns, "value": cells.values})
        table = table.assign(date=cells.published).sort_values("date", kind="stable")
        by_time = table.groupby(["row", "column"]).agg(
            last=("value", "last"), highest=("value", "max"), n_dates=("date", "nunique")
        )
        revised = by_time[(by_time["n_dates"] > 1) & (by_time["highest"] > 0)]
        has_fallen = (revised["last"] < revised["highest"] / 2).groupby("row")
        is_falling = (has_fallen.mean() > 0.5) & (has_fallen.sum() >= FEWEST_FALLS)
        return list(self.ids[is_falling.index[is_falling]])

    @classmethod
    def dense(cls, batch: SeriesBatch, columns: np.ndarray | None = None) -> Observations:
        count, width = batch.values.shape
        columns = np.arange(width) if columns is None else columns
        rows = np.arange(count, dtype=np.int32).repeat(width)
        return cls(batch.ids, rows, np.tile(columns.astype(np.int32), count), batch.values.ravel())

    @classmethod
    def join(cls, parts: Sequence[Observations]) -> Observations:
        """Equal ids become one series."""
        codes, ids = pd.factorize(np.concatenate([part.ids for part in parts]))
        part_codes = np.split(codes.astype(np.int32), np.cumsum([len(part.ids) for part in parts]))
        rows = np.concatenate(
            [new_rows[part.rows] for new_rows, part in zip(part_codes, parts, strict=False)]
        )
        columns = np.concatenate([part.columns for part in parts])
        joined = cls(ids, rows, columns, np.concatenate([part.values for part in parts]))
        if all(part.published is None for part in parts):
            return joined
        published = [
            np.full(len(part.rows), NO_TIME) if part.published is None else part.published
            for part in parts
        ]
        return replace(joined, published=np.concatenate(published))


@dataclass(frozen=True)
class Alignment:
    """Where each of a source's times falls on a grid, and what to do when several share a step."""

    times: Times
    positions: np.ndarray  # NO_TIME for a time that is not used; may lie outside the grid
    grid: Grid
    finer: bool  # whether several of the times fall in one step
    aggregate: str | None
    as_of: str | None
    absent_is_zero: bool = False
    targets: tuple[str, ...] = ()  # their absent rows stay missing, even with --absent zero
    increments: str | None = None  # whose reports add up, as --increments says
    delayed: tuple[tuple[list[str], Alignment], ...] = ()  # series that are dated later, and how

    @classmethod
    def of(cls, times: Times, grid: Grid, options: GridOptions) -> Alignment:
        clock = times.on(grid.utc)
        local = times.in_zone(grid.zone)
        used = times.known & local.since(options.start, "--start")
        used &= local.until(options.end, "--end")
        used &= local.over_by(options.as_of, "--as-of")
        if grid.step.unit == "weekday":
            used &= ~np.isin(weekday(times.step.anchors(clock) if times.step else clock), WEEKEND)
        positions = np.where(used, grid.locate(np.where(used, clock, 0), times.step), NO_TIME)
        finer = times.step.length < grid.step.length if times.step else times.known.sum() > 1
        if finer and used.any():
            partial = _partial_periods(clock[used], times.step, grid)
            positions[np.isin(positions, partial)] = NO_TIME
        return cls(times, positions, grid, bool(finer), options.aggregate, options.as_of)

    @property
    def used(self) -> np.ndarray:
        return self.positions != NO_TIME

    @property
    def inside(self) -> np.ndarray:
        """Which of the times fall within the grid."""
        return (self.positions >= 0) & (self.positions < self.grid.size)

    @property
    def needed(self) -> np.ndarray:
        """Which of the times fall within the grid for any series, delayed or not."""
        return np.any([self.inside, *(late.inside for _, late in self.delayed)], axis=0)

    def scatter(self, cells: Observations) -> SeriesBatch:
        """Put observations on the grid. `--aggregate` and `--absent zero` take effect here."""
        batch = self._scatter(cells)
        for names, alignment in self.delayed:
            late = among(cells.ids, names)
            if late.any():
                batch.values[late] = alignment.scatter(cells.of_series(cells.ids[late])).values
        return batch

    def _scatter(self, cells: Observations) -> SeriesBatch:
        count = len(cells.ids)
        size = self.grid.size
        check_size(count, size)
        if not self.inside.all():
            cells = cells.only(self.inside[cells.columns])
        if cells.published is not None:
            cells = self._latest(cells)
        # A slot is a position in the flattened array of (series, steps).
        slots = cells.rows.astype(np.int64) * size + self.positions[cells.columns]
        present = np.zeros(count * size, bool)
        present[slots] = True
        shared = np.count_nonzero(present) < len(slots)
        if shared and not self.aggregate:
            self._refuse_repeats(cells)
        flat = np.full(count * size, np.nan, cells.values.dtype)
        if shared or self.finer:
            self._combine(flat, slots, cells.columns, cells.values)
        else:
            flat[slots] = cells.values
        batch = SeriesBatch(cells.ids, flat.reshape(count, size))
        if self.absent_is_zero:
            self._fill_zeros(batch, ~present.reshape(count, size))
        return batch

    def arrange(self, batch: SeriesBatch) -> SeriesBatch:
        """Place series that have a column for each time, without copying where they line up."""
        inside = np.flatnonzero(self.inside)
        if self.finer or self.delayed or not len(inside):
            return self.scatter(Observations.dense(batch))
        if len(inside) == self.grid.size == inside[-1] - inside[0] + 1:
            return SeriesBatch(batch.ids, batch.values[:, inside[0] : inside[-1] + 1])
        values = np.full((len(batch.ids), self.grid.size), np.nan, batch.values.dtype)
        values[:, _as_slice(self.positions[inside])] = batch.values[:, _as_slice(inside)]
        return SeriesBatch(batch.ids, values)

    def versions(self, cells: Observations) -> Observations:
        """The versions that were published by `as_of`. Increments become their running totals."""
        assert cells.published is not None
        if self.as_of is not None:
            dates = Times(cells.published, offset=None, dated=True, step=None)
            cells = cells.only(dates.until(self.as_of, "--as-of") | ~dates.known)
        if self.increments in (None, "none"):
            return cells
        adds_up = are_increments(cells.ids, self.increments, self.targets)[cells.rows]
        totals = self._running_totals(cells.only(adds_up))
        return Observations.join([totals, cells.only(~adds_up)])

    def _running_totals(self, cells: Observations) -> Observations:
        """For each series, time and date of publication, the sum of the reports up to it."""
        reports = pd.DataFrame({"key": self._series_time_keys(cells), "date": cells.published})
        reports = reports.assign(value=cells.values).dropna().sort_values(["key", "date"])
        reports["value"] = reports.groupby("key")["value"].cumsum()
        totals = reports.drop_duplicates(["key", "date"], keep="last")
        return replace(cells.only(totals.index.to_numpy()), values=totals["value"].to_numpy())

    def _latest(self, cells: Observations) -> Observations:
        """Of each series and time, the value as it was last published by `as_of`."""
        cells = self.versions(cells)
        keys = self._series_time_keys(cells)
        published = pd.Series(cells.published)
        return cells.only((published == published.groupby(keys).transform("max")).to_numpy())

    def _series_time_keys(self, cells: Observations) -> np.ndarray:
        """A number for each value, which is the same for those of one series and one time."""
        times = self.times.on(utc=True) if self.finer else self.positions
        _, time_codes = np.unique(times, return_inverse=True)
        return cells.rows.astype(np.int64) * len(self.positions) + time_codes[cells.columns]

    def _refuse_repeats(self, cells: Observations) -> None:
        keys = self._series_time_keys(cells)
        twice = np.flatnonzero(pd.Index(keys).duplicated())
        _, first_of_each = np.unique(keys[twice], return_index=True)
        repeats = twice[first_of_each[:3]]
        if len(repeats):
            ids = cells.ids[cells.rows[repeats]]
            times = self.times.wall[cells.columns[repeats]]
            examples = [
                f"{name!r} at {self.times.show(time)}"
                for name, time in zip(ids, times, strict=True)
            ]
            raise InputError(
                f"A series has several rows for one time: {', '.join(examples)}. Combine "
                "them with --aggregate mean, sum or last. If a column tells them apart, name it "
                "with --id-col, or with --as-of-col if it holds dates of revisions. If it numbers "
                "the parts of a day, give --time-col for the date and again for it."
            )

    def _combine(
        self, flat: np.ndarray, slots: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> None:
        """Fill `flat` with the aggregate of each slot's values. The other arrays are (values,)."""
        seen = ~np.isnan(values)
        slots = slots[seen]
        columns = columns[seen]
        values = values[seen]
        if self.aggregate == "last":
            order = np.argsort(self.times.on(utc=True)[columns], kind="stable")[::-1]
            filled, latest = np.unique(slots[order], return_index=True)
            flat[filled] = values[order[latest]]
            return
        counts = np.bincount(slots, minlength=len(flat))
        filled = np.flatnonzero(counts)
        divisor = 1 if self.aggregate == "sum" else counts[filled]
        if self.absent_is_zero and self.finer and self.aggregate != "sum":
            divisor = np.maximum(divisor, self._steps_in_period()[filled % self.grid.size])
        flat[filled] = np.bincount(slots, values, len(flat))[filled] / divisor

    def _steps_in_period(self) -> np.ndarray:
        """How many rows a series with none absent would have in each period."""
        step = self.times.step
        clock = self.times.on(self.grid.utc)[self.inside]
        if step is None or not len(clock):
            return np.ones(self.grid.size, int)
        margin = int(self.grid.step.length / step.length) + 2
        steps = np.arange(-margin, int(np.ptp(clock) / step.length) + margin)
        periods = self.grid.locate(step.shift(clock.min(), steps), step)
        return np.bincount(periods[periods >= 0], minlength=self.grid.size)

    def _fill_zeros(self, batch: SeriesBatch, absent: np.ndarray) -> None:
        """Only within the span of the table, outside which nothing is known of any series."""
        covered = self.positions[self.used]
        steps = np.arange(self.grid.size)
        if len(covered):
            absent &= (steps >= covered.min()) & (steps <= covered.max())
            absent[among(batch.ids, self.targets)] = False
            np.putmask(batch.values, absent, 0)


def are_increments(ids: np.ndarray, increments: str | None, targets: Sequence[str]) -> np.ndarray:
    """Which of some series a value of --increments covers."""
    is_target = among(ids, targets)
    return np.where(is_target, increments in ("target", "all"), increments in ("candidates", "all"))


def check_size(series: int, steps: int) -> None:
    if series * steps > MAX_CELLS:
        raise InputError(
            f"{series:,} series x {steps:,} steps are more than the {MAX_CELLS:,} values that one "
            "process holds. Correct a mistyped time, narrow --start and --end, or give Spark one "
            "long table."
        )


def _as_slice(indices: np.ndarray) -> slice | np.ndarray:
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


def _partial_periods(clock: np.ndarray, step: Step | None, grid: Grid) -> list[int]:
    """The first and the last period, where finer data cover only a part of them."""
    if step is None:  # irregular times: take their longest gap, up to a day, for the step
        step = Step("clock", int(min(np.diff(np.sort(clock)).max(initial=1), DAY)))
    partial = []
    for time, outward in ((clock.min(), -1), (clock.max(), 1)):
        period, period_of_neighbour = grid.locate(step.shift(time, [0, outward]), step)
        if period == period_of_neighbour:
            partial.append(period)
    return partial
