"""The first scan: count and check the series, sample them, and find the most correlated."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np

from sparkbpa.model.series import CONSTANT
from sparkbpa.scan.copies import TargetCopies
from sparkbpa.scan.correlations import ScanRequest
from sparkbpa.scan.pieces import Piece
from sparkbpa.scan.top import TopSeries

LISTED = 100_000  # the most left-out series that are named to the driver


@dataclass
class FirstScan:
    """What the first scan learns about the panel. Those of several partitions add up."""

    top: list[TopSeries]  # one for each request, then the sample
    listed: int | None  # the most series to name in `left_out`
    n_series: int = 0
    reasons: Counter[str] = field(default_factory=Counter)  # why series were left out
    left_out: dict[str, str] = field(default_factory=dict)
    fingerprint: int = 0  # a sum over series, so their order does not matter
    has_negatives: bool = False
    copies: TargetCopies = field(default_factory=TargetCopies)

    @property
    def n_usable(self) -> int:
        return self.n_series - self.reasons.total()

    @property
    def strongest(self) -> list[TopSeries]:
        """The answer to each of the request's `strongest`."""
        return self.top[:-1]

    @cached_property
    def sample(self) -> list[str]:
        """Usable series picked by the hash of their ids: all of them, if they are few."""
        return self.top[-1].ids()

    @property
    def sample_is_whole(self) -> bool:
        return self.n_usable == len(self.sample)

    def leave_out(self, reasons: dict[str, str]) -> None:
        room = None if self.listed is None else self.listed - len(self.left_out)
        self.left_out.update(islice(reasons.items(), room))


def unusable(piece: Piece) -> dict[str, str]:
    """The series of a piece that are left out, and why."""
    return piece.reasons | dict.fromkeys(piece.clean.ids[piece.sizes == 0], CONSTANT)


@dataclass(frozen=True)
class FirstRequest:
    """Asks for a `FirstScan`. Exact copies of `targets` are set aside uncounted."""

    strongest: Sequence[ScanRequest]
    targets: Mapping[str, np.ndarray]
    listed: int | None

    @property
    def sample_size(self) -> int:
        n_times = len(self.strongest[0].design.y)
        return int(np.clip(10_000_000 // n_times, 50, 1000))

    @property
    def most_series(self) -> int:
        return self.sample_size + sum(request.most_series for request in self.strongest)

    def series_in(self, answer: FirstScan) -> list[str]:
        return [name for top in answer.top for name in top.named()]

    def accumulator(self) -> _Counting:
        return _Counting(self)

    def merge(self, parts: list[FirstScan]) -> FirstScan:
        top_by_request = zip(*(part.top for part in parts), strict=True)
        total = FirstScan([TopSeries.merged(list(tops)) for tops in top_by_request], self.listed)
        for part in parts:
            total.n_series += part.n_series
            total.reasons += part.reasons
            total.copies.add(part.copies)
            total.has_negatives |= part.has_negatives
            total.leave_out(part.left_out)
            total.fingerprint = (total.fingerprint + part.fingerprint) % (1 << 64)
        return total


class _Counting:
    """The first scan of one partition."""

    def __init__(self, request: FirstRequest) -> None:
        self.targets = request.targets
        self.scan = FirstScan([], request.listed)
        self.strongest = [each.accumulator() for each in request.strongest]
        self.sample = TopSeries(request.sample_size, np.zeros(1))

    def add(self, piece: Piece) -> set[str]:
        usable = self._count(piece)
        # The sample has the largest hashes, cut to the 52 bits that a float holds exactly.
        priorities = np.where(usable, 1.0 + (piece.hashes >> 12), 0)
        wanted = set(self.sample.add(piece.clean.ids, priorities[:, None]))
        for strongest in self.strongest:
            wanted.update(strongest.add(piece, usable))
        return wanted

    def result(self) -> FirstScan:
        self.scan.top = [*(each.result() for each in self.strongest), self.sample.prune()]
        return self.scan

    def _count(self, piece: Piece) -> np.ndarray:
        """Add a piece to the totals. Returns a mask of its clean series that are usable."""
        copies = TargetCopies.among(piece.raw, self.targets)
        reasons = {name: why for name, why in unusable(piece).items() if name not in copies.exact}
        usable = piece.sizes > 0
        if copies.exact:
            usable &= ~piece.clean.is_in(copies.exact.keys())
        self.scan.copies.add(copies)
        self.scan.n_series += len(piece.raw.ids) - len(copies.exact)
        self.scan.reasons.update(reasons.values())
        self.scan.leave_out(reasons)
        if not self.scan.has_negatives:
            self.scan.has_negatives = piece.has_negatives
        self.scan.fingerprint += int(piece.fingerprints[usable].sum())
        return usable
