"""What the numerics need from the candidates, whether one process or a cluster holds them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from sparkbpa.model.names import among
from sparkbpa.model.workers import LocalWorkers, Workers

R = TypeVar("R")

BATCH_VALUES = 1 << 20  # large enough for a fast matrix product, and small enough for the cache


class SeriesBatch(NamedTuple):
    """Some whole series on the run's time grid. Its readers never write to it."""

    ids: np.ndarray  # (series,) of str
    values: np.ndarray  # (series, times), float32 or float64, NaN where missing

    @classmethod
    def of(cls, series: Mapping[str, np.ndarray]) -> SeriesBatch:
        return cls(np.array(list(series), object), np.array(list(series.values())))

    @classmethod
    def join(cls, batches: Sequence[SeriesBatch]) -> SeriesBatch:
        ids = np.concatenate([batch.ids for batch in batches])
        return cls(ids, np.concatenate([batch.values for batch in batches]))

    def is_in(self, ids: Set[str]) -> np.ndarray:
        """A mask of the series with exactly these ids."""
        return np.fromiter(map(ids.__contains__, self.ids.tolist()), bool, len(self.ids))

    def only(self, rows: np.ndarray | slice) -> SeriesBatch:
        """The series that a mask, positions or a slice pick. A full mask makes no copy."""
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        return SeriesBatch(self.ids[rows], self.values[rows])

    def without(self, ids: Set[str]) -> SeriesBatch:
        """The batch less the series with exactly these ids."""
        return self.only(~self.is_in(ids)) if ids else self


def in_pieces(batches: Iterable[SeriesBatch]) -> Iterator[SeriesBatch]:
    """The same series, in batches of at most about BATCH_VALUES values."""
    for batch in batches:
        n_pieces = max(1, ceil(batch.values.size / BATCH_VALUES))
        size = max(16, ceil(len(batch.ids) / n_pieces))
        for first in range(0, len(batch.ids), size):
            yield batch.only(slice(first, first + size))


class Panel(Protocol):
    """A collection of items in partitions, and the processors that can work on them.

    For the numerics the items are `SeriesBatch`es. The readers use the same interface for the
    Arrow batches from which they make those.
    """

    @property
    def workers(self) -> Workers:
        """Who does the other work of a run on this panel."""

    def pipe(self, function: Callable[[Iterable[Any]], Iterable[Any]]) -> Panel:
        """A panel whose partitions pass through `function` whenever they are read."""

    def reduce(
        self,
        kernel: Callable[[Iterable[Any]], R],
        merge: Callable[[list[R]], R],
        most_parts: int | None = None,
    ) -> R:
        """One scan: run `kernel` over each partition's items, and `merge` the results in any order.

        No more than `most_parts` results reach the driver unmerged. A partition may be empty. An
        InputError raised in a task is raised again here, unchanged.
        """


@dataclass(frozen=True)
class LocalPanel:
    """A panel of one partition, which this process holds or reads again for each scan."""

    read: Callable[[], Iterable[Any]]

    @property
    def workers(self) -> Workers:
        return LocalWorkers()

    def pipe(self, function: Callable[[Iterable[Any]], Iterable[Any]]) -> LocalPanel:
        return LocalPanel(lambda: function(self.read()))

    def reduce(
        self,
        kernel: Callable[[Iterable[Any]], R],
        merge: Callable[[list[R]], R],
        most_parts: int | None = None,
    ) -> R:
        return merge([kernel(self.read())])


def collect(panel: Panel) -> list[Any]:
    """All of a panel's items, in this process."""
    return panel.reduce(list, lambda parts: [item for part in parts for item in part])


def fetch(panel: Panel, names: Collection[str]) -> dict[str, np.ndarray]:
    """The values of the series with these names, whatever their case and spacing, in one scan."""
    if not names:
        return {}
    named = panel.pipe(lambda batches: (batch.only(among(batch.ids, names)) for batch in batches))
    series: dict[str, np.ndarray] = {}
    for batch in collect(named):
        series.update(zip(batch.ids, batch.values.astype(float), strict=True))
    return series


def without(panel: Panel, names: Collection[str]) -> Panel:
    """The panel less the series with exactly these ids."""
    ids = frozenset(names)
    if not ids:
        return panel
    return panel.pipe(lambda batches: (batch.without(ids) for batch in batches))
