"""Keep the series with the highest scores while the rest stream past."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sparkbpa.scan.kernel import positions


class _Entries(NamedTuple):
    """Scores of series in columns. Each array is (entries,)."""

    ids: np.ndarray
    columns: np.ndarray
    scores: np.ndarray

    def only(self, rows: np.ndarray | slice) -> _Entries:
        return _Entries(self.ids[rows], self.columns[rows], self.scores[rows])


class TopSeries:
    """For each column, the `keep` series that score highest above a floor. Ties go to lower ids."""

    def __init__(self, keep: int, floor: np.ndarray) -> None:
        self.keep = keep
        self.floor = np.maximum(floor, 1e-30, dtype=float)  # no series dropped so far scored above
        self._entries = [_Entries(np.empty(0, object), np.empty(0, int), np.empty(0))]
        self._waiting = 0  # entries since the last pruning

    def add(self, ids: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Consider `scores`, which are (series, columns). Returns the ids that may lead."""
        by_column = scores.T  # as the kernel lays them out
        columns, rows = positions(by_column >= self.floor[:, None])
        if len(rows) > 2 * self.keep * len(self.floor):
            self.floor = np.maximum(self.floor, np.partition(scores, -self.keep, 0)[-self.keep])
            columns, rows = positions(by_column >= self.floor[:, None])
        if len(rows):
            self._entries.append(_Entries(ids[rows], columns, scores[rows, columns]))
        self._waiting += len(rows)
        if self._waiting > self.keep * len(self.floor):
            self.prune()
        return ids[np.unique(rows)]

    @staticmethod
    def merged(parts: list[TopSeries]) -> TopSeries:
        """The first of the `parts`, with the entries of the others."""
        total, *others = parts
        for other in others:
            total.floor = np.maximum(total.floor, other.floor)
            total._entries += other._entries
        return total.prune()

    def prune(self) -> TopSeries:
        """Drop what leads in no column."""
        entries = _Entries(*map(np.concatenate, zip(*self._entries, strict=True)))
        entries = entries.only(np.lexsort((-entries.scores, entries.columns)))
        ids, columns, scores = entries
        starts = np.searchsorted(columns, np.arange(len(self.floor) + 1))
        full = np.flatnonzero(np.diff(starts) >= self.keep)
        self.floor[full] = np.maximum(self.floor[full], scores[starts[full] + self.keep - 1])
        leads = scores >= self.floor[columns]
        excess = np.bincount(columns[leads], minlength=len(self.floor)) - self.keep
        for column in np.flatnonzero(excess > 0):
            column_scores = scores[starts[column] : starts[column + 1]]
            tied = starts[column] + np.flatnonzero(column_scores == self.floor[column])
            highest_ids = np.argsort(ids[tied])[-excess[column] :]
            leads[tied[highest_ids]] = False
        self._entries = [entries.only(leads)]
        self._waiting = 0
        return self

    def scores(self, column: int) -> dict[str, float]:
        """After `prune`, one column's top series with their scores, best first."""
        (entries,) = self._entries
        start, stop = np.searchsorted(entries.columns, [column, column + 1])
        in_column = entries.only(slice(start, stop))
        return dict(zip(in_column.ids, in_column.scores.tolist(), strict=True))

    def named(self) -> list[str]:
        """After `prune`, the top series of each column, so that some may repeat."""
        (entries,) = self._entries
        return entries.ids.tolist()

    def ids(self) -> list[str]:
        """After `prune`, the top series of all the columns, in order."""
        return sorted(set(self.named()))
