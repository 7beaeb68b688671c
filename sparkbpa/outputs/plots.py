"""Geometry for the report's SVG plots. Only numbers leave here; the template escapes all text."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

WIDTH = 860
MOST_POINTS = 600


@dataclass(frozen=True)
class Axes:
    """Maps x in 0..1 and y in low..high to the picture."""

    low: float
    high: float
    height: int
    left: int = 52
    right: int = WIDTH - 14

    @classmethod
    def around(cls, height: int, *series: np.ndarray) -> Axes:
        values = np.concatenate(series)
        values = values[np.isfinite(values)]
        low, high = (values.min(), values.max()) if len(values) else (0, 1)
        margin = 0.04 * (high - low) or 0.04 * abs(high) or 1
        return cls(float(low - margin), float(high + margin), height)

    def x(self, share: float) -> float:
        return round(self.left + share * (self.right - self.left), 1)

    def y(self, value: float) -> float:
        share = min(max((value - self.low) / (self.high - self.low), 0), 1)
        return round(6 + (1 - share) * (self.height - 30), 1)

    def ticks(self) -> list[tuple[float, str]]:
        rough = (self.high - self.low) / 5
        unit = 10 ** math.floor(math.log10(rough))
        step = next(unit * k for k in (1, 2, 5, 10) if unit * k >= rough)
        marks = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [(self.y(k * step), f"{k * step:.6g}") for k in marks]

    def line(self, shares: np.ndarray, values: np.ndarray) -> str:
        """An SVG path that breaks at missing values. Long series are averaged in bins."""
        path, pen = [], "M"
        for share, value in zip(_binned(shares), _binned(values), strict=True):
            if math.isfinite(value):
                path.append(f"{pen}{self.x(share)},{self.y(value)}")
            pen = "L" if math.isfinite(value) else "M"
        return "".join(path)

    def band(self, shares: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> str:
        known = np.isfinite(lower) & np.isfinite(upper)
        there = self.line(shares[known], upper[known])
        back = self.line(shares[known][::-1], lower[known][::-1])
        return there + back.replace("M", "L")


def _binned(values: np.ndarray) -> np.ndarray:
    starts = np.arange(0, len(values), max(1, math.ceil(len(values) / MOST_POINTS)))
    known = np.isfinite(values)
    if not len(values):
        return values
    counts = np.add.reduceat(known.astype(int), starts)
    return np.add.reduceat(np.where(known, values, 0), starts) / np.where(counts, counts, np.nan)


def stretches(rows: np.ndarray, n_times: int) -> list[tuple[float, float]]:
    """The start and length of each run of rows, as shares of the grid."""
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > max(1, n_times // MOST_POINTS)) + 1)
    return [(run[0] / n_times, (run[-1] - run[0] + 1) / n_times) for run in runs]
