"""One series as it became known: at its own step, and in every version that was published."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

ALWAYS = np.iinfo(np.int64).min  # a date before all others
NOW = np.iinfo(np.int64).max  # a date after all others


@dataclass(frozen=True)
class Releases:
    """The published versions of a series' values, in the order of their dates.

    The series may have a finer step than the run. Its own steps are called positions here, and
    the run's step t holds the positions from `edges[t]` up to `edges[t + 1]`.
    """

    edges: np.ndarray  # (steps + 1,)
    positions: np.ndarray  # (versions,): the position to which each version gives a value
    values: np.ndarray  # (versions,)
    published: np.ndarray  # (versions,): dates in microseconds, ascending
    aggregate: str | None = None  # how the positions of one step are combined
    distrusted: int = 0  # how many of the newest whole steps count as not yet complete

    @classmethod
    def final(cls, values: np.ndarray, edges: np.ndarray | None = None) -> Releases:
        """A series with one version of each value. Without `edges` it has the run's step."""
        if edges is None:
            edges = np.arange(len(values) + 1)
        return cls(edges, np.arange(len(values)), values, np.full(len(values), ALWAYS))

    @cached_property
    def dates(self) -> np.ndarray:
        """The dates of its vintages."""
        return np.unique(self.published[self.published > ALWAYS])

    @property
    def has_vintages(self) -> bool:
        return len(self.dates) > 0

    @property
    def is_finer(self) -> bool:
        """Whether it has more positions than the run has steps."""
        return bool(self.edges[-1] > len(self.edges) - 1)

    def known_on(self, date: int) -> np.ndarray:
        """The values as last published by a date, (positions,)."""
        count = np.searchsorted(self.published, date, "right")
        known = np.full(self.edges[-1], np.nan)
        # Where a position has several versions, NumPy keeps the last one assigned.
        known[self.positions[:count]] = self.values[:count]
        return known

    def lacking(self, known: np.ndarray, step: int) -> int:
        """How many positions lie between the last value in `known` and the end of a step."""
        end = self.edges[step + 1]
        seen = np.flatnonzero(np.isfinite(known[:end]))
        return int(end - 1 - seen.max(initial=-1))

    def on_grid(self, known: np.ndarray, shift: int = 0, rule: str | None = None) -> np.ndarray:
        """Combine positions into one value for each step of the run, (steps,).

        Parameters
        ----------
        known
            The values, (positions,).
        shift
            How many positions later to move the values first.
        rule
            `mean`, `sum`, `last` or `smooth`, by default `aggregate`. `smooth` averages the
            trailing means at a step's positions, which is how monthly growth rates add up to a
            quarter's.
        """
        known = np.r_[np.full(shift, np.nan), known][: len(known)]
        if not self.is_finer:
            return known
        starts = self.edges[:-1]
        stops = self.edges[1:]
        rule = rule or self.aggregate
        if rule == "last":
            return _last_values(known, starts, stops)
        if rule == "smooth":
            width = round(np.mean(stops - starts))
            window_stops = np.arange(1, len(known) + 1)
            known = _means(known, np.maximum(window_stops - width, 0), window_stops)
        means = _means(known, starts, stops)
        return means * (stops - starts) if rule == "sum" else means

    def whole_steps(self, date: int) -> np.ndarray:
        """The values known on a date, (steps,), with NaN for a step that was not yet complete."""
        known = self.known_on(date)
        last = np.flatnonzero(np.isfinite(known)).max(initial=-1)
        values = np.where(self.edges[1:] <= last + 1, self.on_grid(known), np.nan)
        values[np.flatnonzero(np.isfinite(values))[::-1][: self.distrusted]] = np.nan
        return values


def _last_values(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The last known value in each range of positions, (ranges,)."""
    known_positions = np.where(np.isfinite(values), np.arange(len(values)), -1)
    newest = np.maximum.accumulate(known_positions)[stops - 1]
    return np.where(newest >= starts, values[newest], np.nan)


def _means(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The mean of the known values in each range, (ranges,). None depends on a later value."""
    is_known = np.isfinite(values)
    running_sum = np.r_[0, np.cumsum(np.where(is_known, values, 0))]
    running_count = np.r_[0, np.cumsum(is_known)]
    counts = running_count[stops] - running_count[starts]
    return (running_sum[stops] - running_sum[starts]) / np.where(counts, counts, np.nan)
