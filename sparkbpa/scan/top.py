"""Keep the series with the highest scores while the rest stream past."""

from __future__ import annotations

import numpy as np


class TopSeries:
    """For each column, the `keep` series that score highest above a floor. Ties go to lower ids."""

    def __init__(self, keep: int, floor: np.ndarray) -> None:
        self.keep = keep
        self.floor = np.maximum(floor, 1e-30, dtype=float)  # no series dropped so far scored above
        self._entries = [(np.empty(0, object), np.empty(0, int), np.empty(0))]  # id, column, score
        self._waiting = 0

    def add(self, ids: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Consider `scores`, which are (series, columns). Returns the ids that may lead."""
        rows, columns = np.nonzero(scores >= self.floor)
        if len(rows) > 2 * self.keep * len(self.floor):
            self.floor = np.maximum(self.floor, np.partition(scores, -self.keep, 0)[-self.keep])
            rows, columns = np.nonzero(scores >= self.floor)
        if len(rows):
            self._entries.append((ids[rows], columns, scores[rows, columns]))
        self._waiting += len(rows)
        if self._waiting > self.keep * len(self.floor):
            self.prune()
        return ids[np.unique(rows)]

    @staticmethod
    def merged(parts: list[TopSeries]) -> TopSeries:
        total, *others = parts
        for other in others:
            total.floor = np.maximum(total.floor, other.floor)
            total._entries += other._entries
        return total.prune()

    def prune(self) -> TopSeries:
        """Drop what leads in no column."""
        ids, columns, scores = map(np.concatenate, zip(*self._entries, strict=True))
        order = np.lexsort((-scores, columns))
        ids, columns, scores = ids[order], columns[order], scores[order]
        edges = np.searchsorted(columns, np.arange(len(self.floor) + 1))
        full = np.flatnonzero(np.diff(edges) >= self.keep)
        self.floor[full] = np.maximum(self.floor[full], scores[edges[full] + self.keep - 1])
        leads = scores >= self.floor[columns]
        excess = np.bincount(columns[leads], minlength=len(self.floor)) - self.keep
        for column in np.flatnonzero(excess > 0):
            own = slice(edges[column], edges[column + 1])
            tied = own.start + np.flatnonzero(scores[own] == self.floor[column])
            leads[tied[np.argsort(ids[tied])[-excess[column] :]]] = False
        self._entries, self._waiting = [(ids[leads], columns[leads], scores[leads])], 0
        return self

    def scores(self, column: int) -> dict[str, float]:
        """After `prune`, one column's top series with their scores, best first."""
        ((ids, columns, scores),) = self._entries
        own = slice(*np.searchsorted(columns, [column, column + 1]))
        return dict(zip(ids[own], scores[own].tolist(), strict=True))

    def ids(self) -> list[str]:
        """After `prune`, the top series of all the columns, in order."""
        ((ids, _, _),) = self._entries
        return sorted(set(ids))
