"""One scan of every series for signs of a misreading, such as a code that means missing."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from sparkbpa.errors import Notes
from sparkbpa.io.sources.base import Source
from sparkbpa.model.names import listing
from sparkbpa.model.panel import Panel, SeriesBatch, in_pieces
from sparkbpa.model.read_options import GridOptions
from sparkbpa.scan.copies import TargetCopies

LISTED = 1000  # series of each kind that are kept by name
SPARSE = 0.2  # the share of absent values above which the user is asked what they mean
_CODE = re.compile(r"-?9{3,}[0-8]?(\.9+)?|-99(\.9+)?|-9|-\d00+")


@dataclass
class SeriesChecks:
    """Counts and findings over some series. Those of several partitions add up."""

    count: int = 0
    cells: int = 0
    missing: int = 0
    zeros: int = 0
    means: dict[str, float | None] = field(default_factory=dict)
    codes: dict[str, str] = field(default_factory=dict)  # series -> what seems to mean missing
    copies: TargetCopies = field(default_factory=TargetCopies)

    @classmethod
    def of(cls, batch: SeriesBatch, targets: Mapping[str, np.ndarray]) -> SeriesChecks:
        ids, values = batch
        seen = ~np.isnan(values)
        counts = seen.sum(axis=1)
        sums = np.sum(values[:LISTED], axis=1, where=seen[:LISTED], dtype=float)
        means = {i: float(s / n) if n else None for i, s, n in zip(ids, sums, counts, strict=False)}
        missing, zeros = int(values.size - counts.sum()), int((values == 0).sum())
        copies = TargetCopies.among(batch, targets)
        return cls(len(ids), values.size, missing, zeros, means, _codes(batch), copies)

    @classmethod
    def merge(cls, parts: Iterable[SeriesChecks]) -> SeriesChecks:
        total = cls()
        for part in parts:
            for name in ("count", "cells", "missing", "zeros"):
                setattr(total, name, getattr(total, name) + getattr(part, name))
            total.means.update(islice(part.means.items(), LISTED - len(total.means)))
            total.codes.update(islice(part.codes.items(), LISTED - len(total.codes)))
            total.copies.add(part.copies)
        return total

    def report(self, notes: Notes, sources: Sequence[Source], options: GridOptions) -> None:
        """Note the findings, for series that were read from `sources` under `options`."""
        for code in sorted(set(self.codes.values())):
            holders = listing(sorted(name for name, own in self.codes.items() if own == code))
            notes.warn(
                f"{code} in {holders} looks like a code for missing. "
                f"If so, pass --na-values={code}."
            )
        self.copies.report(notes)
        share = sources[0].absent_share(self.count) if sources and options.absent is None else 0
        if share > SPARSE and self.missing > SPARSE * self.cells and not self.zeros:
            notes.warn(
                f"{share:.0%} of the values are absent and none is zero. If an absent row means "
                "zero, pass --absent zero; if not, --absent missing."
            )


def check_series(panel: Panel, targets: Mapping[str, np.ndarray] | None = None) -> SeriesChecks:
    """Scan a panel. Copies are sought of any `targets`, which must be on the panel's grid."""
    checks = panel.pipe(lambda some: (SeriesChecks.of(b, targets or {}) for b in in_pieces(some)))
    return checks.reduce(SeriesChecks.merge, SeriesChecks.merge)


def _codes(batch: SeriesBatch) -> dict[str, str]:
    """Extremes that are spelt like codes, and stand far from a series' other values."""
    found = {}
    for sign, extreme, least in ((-1, np.fmin, 9), (1, np.fmax, 999)):
        extremes = extreme.reduce(batch.values, 1)
        cents = np.round(extremes * 100) % 100  # 00, 90 or 99 in a code
        plausible = (sign * extremes >= least) & (cents % 9 == 0)
        for k in np.flatnonzero(plausible):
            code, values = f"{extremes[k]:.7g}", batch.values[k]
            rest = values[sign * values < sign * extremes[k]]
            if _CODE.fullmatch(code) and len(rest) > 1 and np.ptp(rest) > 0:
                apart = np.abs(rest - extremes[k]).min() > np.ptp(rest)
                if apart or (sign < 0 and rest.min() >= 0):
                    found[batch.ids[k]] = code
    return found
