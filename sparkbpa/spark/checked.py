"""Check that every scan sees the same series, each exactly once."""

from __future__ import annotations

import logging
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparkbpa.errors import InputError
from sparkbpa.model.panel import R, SeriesBatch
from sparkbpa.model.workers import Workers
from sparkbpa.scan.pieces import fingerprints
from sparkbpa.spark import progress
from sparkbpa.spark.panel import SparkPanel, partition_number

log = logging.getLogger("sparkbpa")


class Checksum(NamedTuple):
    """Of some series: their number, and sums of their hashes modulo 2^64."""

    n_series: int = 0
    ids: int = 0
    values: int = 0

    @classmethod
    def of(cls, batch: SeriesBatch, with_values: bool) -> Checksum:
        """Values count in single precision, since a query's sums may differ in their last bits."""
        ids = map(str.encode, batch.ids.tolist())
        hashes = np.fromiter(map(zlib.crc32, ids), np.uint64, len(batch.ids))
        values = 0
        if with_values:
            with np.errstate(over="ignore"):
                values = int(fingerprints(hashes, batch.values.astype(np.float32)).sum())
        return cls(len(batch.ids), int(hashes.sum()), values)

    @classmethod
    def total(cls, parts: Sequence[Checksum]) -> Checksum:
        return cls(*(sum(sums) % (1 << 64) for sums in zip(*parts, strict=True)))


@dataclass(frozen=True)
class CheckedPanel:
    """A panel of series whose scans must all agree, and see `n_series` of them if that is known."""

    series: SparkPanel
    n_series: int | None
    steps: Callable[[Iterable[Any]], Iterable[Any]] = iter  # what was piped in after the check
    seen: list[Checksum] = field(default_factory=list)  # shared by all panels piped from this one

    @property
    def workers(self) -> Workers:
        return self.series.workers

    def pipe(self, function: Callable[[Iterable[Any]], Iterable[Any]]) -> CheckedPanel:
        steps = self.steps
        return replace(self, steps=lambda batches: function(steps(batches)))

    def reduce(
        self,
        kernel: Callable[[Iterable[Any]], R],
        merge: Callable[[list[R]], R],
        most_parts: int | None = None,
    ) -> R:
        steps = self.steps
        with_values = self.series.may_change

        def counting(folder: str | None, batches: Iterable[SeriesBatch]) -> tuple[Checksum, R]:
            total = Checksum()

            def watched() -> Iterator[SeriesBatch]:
                nonlocal total
                for batch in batches:
                    total = Checksum.total([total, Checksum.of(batch, with_values)])
                    if folder:
                        progress.report(folder, partition_number(), total.n_series)
                    yield batch

            result = kernel(steps(watched()))
            return total, result

        def adding(parts: list[tuple[Checksum, R]]) -> tuple[Checksum, R]:
            return Checksum.total([part[0] for part in parts]), merge([part[1] for part in parts])

        started = time.monotonic()
        expected = self.seen[0].n_series if self.seen else self.n_series
        with progress.watching(self.series.spark, expected) as folder:
            checksum, result = self.series.reduce(partial(counting, folder), adding, most_parts)
        self._check(checksum, expected)
        log.info("Read %s series in %.1f s", f"{checksum.n_series:,}", time.monotonic() - started)
        return result

    def unchecked(self) -> SparkPanel:
        return self.series.pipe(self.steps)

    def _check(self, checksum: Checksum, expected: int | None) -> None:
        self.seen.append(checksum)
        first = self.seen[0]
        if checksum.ids != first.ids or expected not in (None, checksum.n_series):
            fault = f"{checksum.n_series:,} series that are not the {expected:,} found before"
        elif checksum.values != first.values:
            fault = "other values than the one before it"
        else:
            return
        raise InputError(
            f"A scan saw {fault}. Either the input changed during the run, or the query behind it "
            "gives other rows each time, as one with random numbers does. "
            "Write it to a table or to files, and run on those."
        )
