"""The type that stage 3 hands on: some series, their times, and a way to put them on a grid."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pyarrow as pa

from sparkbpa.io.time.align import Alignment
from sparkbpa.model.grid import Times
from sparkbpa.model.panel import LocalPanel, Panel, SeriesBatch, collect, fetch
from sparkbpa.model.steps import NO_TIME

SeriesByName = dict[str, np.ndarray]

FEWEST_VINTAGES = 5
BUCKET_CELLS = 1 << 22  # values that one task reshapes or packs at a time


@dataclass(frozen=True, eq=False)
class Source(ABC):
    """Series from one table. Later stages use this interface alone, whatever the size or layout.

    The kinds are `MemorySource` for anything that the driver holds, and `PackedSource` and
    `LongSource` for tables that are too large for it.
    """

    name: str  # for messages
    layout: str  # wide, transposed, long or packed
    times: Times
    ids: Sequence[str]  # of every series if they are in memory, else of the first few
    n_series: int | None  # None where only a scan would tell
    is_float32: bool
    in_memory: ClassVar[bool] = False
    is_cheap_to_scan: ClassVar[bool] = True  # so that its values are worth a scan to check them

    @abstractmethod
    def panel(self, alignment: Alignment) -> Panel:
        """All the series on a grid, as a panel of `SeriesBatch`es."""

    @abstractmethod
    def only(self, names: Collection[str]) -> Source:
        """The named series, on the driver and with their own times."""

    @property
    def publication_dates(self) -> np.ndarray:
        """The distinct dates on which its values were published, in order, where it says."""
        return np.empty(0, np.int64)

    @cached_property
    def first_vintage(self) -> int | None:
        """None for too few dates, which tell when a file was saved and not how values came in."""
        dates = self.publication_dates[self.publication_dates > NO_TIME]
        return int(dates[0]) if self.times.dated and len(dates) >= FEWEST_VINTAGES else None

    @property
    def has_vintages(self) -> bool:
        return self.first_vintage is not None

    def falling_series(self) -> list[str]:
        """Some series whose later reports lie so far below the earlier that they may add up."""
        return []

    def fetch(self, names: Sequence[str], alignment: Alignment, panel: Panel) -> SeriesByName:
        """The named series on a grid: from their `panel`, unless the source has a shorter way."""
        return fetch(panel, names)

    def absent_share(self, n_series: int) -> float:
        """Of the rows that so many series would have in a long table, the share that it lacks."""
        return 0.0

    def for_targets(self, names: Sequence[str], times: Sequence[Times]) -> Source:
        """Prepare the source for the targets. `times` is empty if they are among its series."""
        return self

    def with_exact_end(self) -> Source:
        """The source with its true last time, even if that takes a scan."""
        return self

    def buckets(self, alignment: Alignment, count: int = 0) -> tuple[Panel, int]:
        """For packing: a panel of (bucket, its batches), and the number of buckets.

        A series' id decides its bucket. A `count` of 0 lets the source choose the number.
        """
        return in_buckets(collect(self.panel(alignment))[0], count)


def in_buckets(batch: SeriesBatch, count: int) -> tuple[Panel, int]:
    """`Source.buckets` for series that the driver holds."""
    if not count:
        count = batch.values.size // BUCKET_CELLS + 1
    buckets = bucket_of(batch.ids, count)

    def filled_buckets() -> Iterator[tuple[int, list[SeriesBatch]]]:
        for bucket in range(count):
            yield bucket, [batch.only(buckets == bucket)]

    return LocalPanel(filled_buckets), count


def bucket_of(ids: np.ndarray, count: int) -> np.ndarray:
    """Which of `count` buckets each id belongs to. Stored packs depend on this never changing."""
    hashes = hash_names(pa.array(ids, pa.string()))
    return (hashes >> np.uint64(33)).astype(np.int64) % count


def hash_names(names: pa.Array) -> np.ndarray:
    """A 64-bit hash of each string, the same in every process.

    It reads Arrow's buffers directly, and mixes in one byte of every string at a time.
    """
    offsets = np.frombuffer(names.buffers()[1], np.int32, len(names) + 1, 4 * names.offset)
    text = np.frombuffer(names.buffers()[2], np.uint8, offsets[-1])
    starts = offsets[:-1]
    lengths = np.diff(offsets)
    hashes = lengths.astype(np.uint64)
    shortest = lengths.min(initial=1 << 30)
    for position in range(lengths.max(initial=0)):
        unfinished = slice(None) if position < shortest else np.flatnonzero(lengths > position)
        next_bytes = text[starts[unfinished] + position]
        hashes[unfinished] = (hashes[unfinished] ^ next_bytes) * np.uint64(0x9E3779B97F4A7C15)
    return hashes
