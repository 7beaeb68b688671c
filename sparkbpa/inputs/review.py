"""One look at every series, for what a careful reader would notice."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sparkbpa.core.panel import Tile
from sparkbpa.inputs.reading import Notes, listing

LISTED = 1000  # series of each kind that are kept by name
NEAR_COPY = 0.9999  # correlation with a target
SPARSE = 0.2  # share of values missing
_CODE = re.compile(r"-?9{3,}[0-8]?(\.9+)?|-99(\.9+)?|-9|-\d00+")


@dataclass
class Review:
    count: int = 0
    cells: int = 0
    missing: int = 0
    zeros: int = 0
    means: dict[str, float | None] = field(default_factory=dict)
    codes: dict[str, str] = field(default_factory=dict)  # series -> what seems to mean missing
    copies: dict[str, str] = field(default_factory=dict)  # series -> the target it repeats
    twins: dict[str, str] = field(default_factory=dict)  # series -> the target it nearly repeats

    @classmethod
    def of(cls, tiles: Iterable[Tile], targets: pd.DataFrame | None = None) -> Review:
        return cls.merge(_review(piece, targets) for tile in tiles for piece in tile.split())

    @classmethod
    def merge(cls, parts: Iterable[Review]) -> Review:
        total = cls()
        for part in parts:
            total._add(part)
        return total

    def _add(self, other: Review) -> None:
        for name in ("count", "cells", "missing", "zeros"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for name in ("means", "codes", "twins"):
            kept = getattr(self, name)
            kept.update(list(getattr(other, name).items())[: LISTED - len(kept)])
        self.copies |= other.copies

    def report(self, notes: Notes, absent_unsaid: bool = False) -> None:
        notes.left_out |= {name: f"a copy of the target {of!r}" for name, of in self.copies.items()}
        for code in sorted(set(self.codes.values())):
            holders = listing(sorted(name for name, own in self.codes.items() if own == code))
            notes.warn(
                f"{code} in {holders} looks like a code for missing. "
                f"If so, pass --na-values={code}."
            )
        if self.twins:
            notes.warn(
                f"{listing(sorted(self.twins))} follow a target almost exactly. "
                "If they are the target in other units, leave them out with --exclude."
            )
        if absent_unsaid and self.missing > SPARSE * self.cells and not self.zeros:
            notes.warn(
                f"{self.missing / self.cells:.0%} of the values are absent and none is "
                "zero. If an absent row means zero, pass --absent zero; if not, --absent missing."
            )


def _review(tile: Tile, targets: pd.DataFrame | None) -> Review:
    ids, values = tile
    seen = ~np.isnan(values)
    counts = seen.sum(axis=1)
    sums = np.sum(values[:LISTED], axis=1, where=seen[:LISTED], dtype=float)
    means = {
        name: float(s / n) if n else None for name, s, n in zip(ids, sums, counts, strict=False)
    }
    review = Review(
        len(ids), values.size, int(values.size - counts.sum()), int((values == 0).sum()), means
    )
    review.codes = _codes(tile)
    for name, target in () if targets is None else targets.items():
        _compare(tile, seen, str(name), target.to_numpy(), review)
    return review


def _codes(tile: Tile) -> dict[str, str]:
    """Extremes that are spelt like codes, and stand far from a series' other values."""
    found = {}
    for sign, extreme, least in ((-1, np.fmin, 9), (1, np.fmax, 999)):
        extremes = extreme.reduce(tile.values, 1)
        cents = np.round(extremes * 100) % 100  # 00, 90 or 99 in a code
        plausible = (sign * extremes >= least) & (cents % 9 == 0)
        for k in np.flatnonzero(plausible):
            code, values = f"{extremes[k]:.7g}", tile.values[k]
            rest = values[sign * values < sign * extremes[k]]
            if _CODE.fullmatch(code) and len(rest) > 1 and np.ptp(rest) > 0:
                apart = np.abs(rest - extremes[k]).min() > np.ptp(rest)
                if apart or (sign < 0 and rest.min() >= 0):
                    found[tile.ids[k]] = code
    return found


def _compare(tile: Tile, seen: np.ndarray, name: str, target: np.ndarray, review: Review) -> None:
    """Copies are sought on a few steps first, which rules out nearly every series."""
    known = np.flatnonzero(~np.isnan(target))
    probe = known[:: max(1, len(known) // 32)]
    for k in np.flatnonzero(~(np.abs(_correlations(tile.values[:, probe], target[probe])) < 0.99)):
        both = known[seen[k, known]]
        if len(both) < max(3, len(known) / 2) or np.ptp(tile.values[k, both]) == 0:
            continue
        own, scale = tile.values[k, both], np.std(target[both])
        if np.abs(own - target[both].astype(own.dtype)).max() <= 1e-6 * scale:
            review.copies[tile.ids[k]] = name
        elif abs(_correlations(own[None], target[both])[0]) > NEAR_COPY:
            review.twins[tile.ids[k]] = name


def _correlations(values: np.ndarray, target: np.ndarray) -> np.ndarray:
    """NaN where a series has a missing or a constant value."""
    values = values - values.mean(axis=1, keepdims=True, dtype=float)
    target = target - target.mean()
    with np.errstate(invalid="ignore", divide="ignore"):
        return values @ target / np.sqrt((values**2).sum(axis=1) * (target @ target))
