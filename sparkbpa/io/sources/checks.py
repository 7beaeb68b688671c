"""One scan of every series for signs of a misreading, such as a code that means missing."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
        means = {
            name: float(total / count) if count else None
            for name, total, count in zip(ids, sums, counts, strict=False)
        }
        return cls(
            count=len(ids),
            cells=values.size,
            missing=int(values.size - counts.sum()),
            zeros=int((values == 0).sum()),
            means=means,
            codes=_missing_value_codes(batch),
            copies=TargetCopies.among(batch, targets),
        )

    @classmethod
    def merge(cls, parts: Iterable[SeriesChecks]) -> SeriesChecks:
        total = cls()
        for part in parts:
            total.count += part.count
            total.cells += part.cells
            total.missing += part.missing
            total.zeros += part.zeros
            total.means.update(islice(part.means.items(), LISTED - len(total.means)))
            total.codes.update(islice(part.codes.items(), LISTED - len(total.codes)))
            total.copies.add(part.copies)
        return total

    def report(self, notes: Notes, sources: Sequence[Source], options: GridOptions) -> None:
        """Note the findings, for series that were read from `sources` under `options`."""
        for code in sorted(set(self.codes.values())):
            holders = listing(sorted(name for name in self.codes if self.codes[name] == code))
            notes.warn(
                f"{code} in {holders} looks like a code for missing. "
                f"If so, pass --na-values={code}."
            )
        self.copies.report(notes)
        if not sources or options.absent is not None:
            return
        share = sources[0].absent_share(self.count)
        if share > SPARSE and self.missing > SPARSE * self.cells and not self.zeros:
            notes.warn(
                f"{share:.0%} of the values are absent and none is zero. If an absent row means "
                "zero, pass --absent zero; if not, --absent missing."
            )


def check_series(panel: Panel, targets: Mapping[str, np.ndarray] | None = None) -> SeriesChecks:
    """Scan a panel. Copies are sought of any `targets`, which must be on the panel's grid."""

    def check_pieces(batches: Iterable[SeriesBatch]) -> Iterator[SeriesChecks]:
        for piece in in_pieces(batches):
            yield SeriesChecks.of(piece, targets or {})

    return panel.pipe(check_pieces).reduce(SeriesChecks.merge, SeriesChecks.merge)


def _missing_value_codes(batch: SeriesBatch) -> dict[str, str]:
    """Extremes that are spelt like codes, and stand far from a series' other values."""
    codes = {}
    for sign, extreme_of, smallest_code in ((-1, np.fmin, 9), (1, np.fmax, 999)):
        extremes = extreme_of.reduce(batch.values, 1)
        cents = np.round(extremes * 100) % 100  # These are 00, 90 or 99 in a code.
        plausible = (sign * extremes >= smallest_code) & (cents % 9 == 0)
        for row in np.flatnonzero(plausible):
            code = f"{extremes[row]:.7g}"
            if _CODE.fullmatch(code) and _stands_apart(extremes[row], batch.values[row], sign):
                codes[batch.ids[row]] = code
    return codes


def _stands_apart(extreme: float, values: np.ndarray, sign: int) -> bool:
    """Whether a series' minimum (`sign` -1) or maximum (1) is unlike the rest of its values."""
    rest = values[sign * values < sign * extreme]
    rest_varies = len(rest) > 1 and np.ptp(rest) > 0
    if not rest_varies:
        return False
    is_far = np.abs(rest - extreme).min() > np.ptp(rest)
    is_only_negative = sign < 0 and rest.min() >= 0
    return bool(is_far or is_only_negative)
