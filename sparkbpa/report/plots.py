"""A chart, as data for the script that makes it interactive and as geometry for a still picture.

Positions are percentages of the picture, from its top left. The template escapes all text.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

STILL_POINTS = 300  # on a line of the still picture
MOST_TICKS = 5
_DATE_STEPS = {  # between ticks, in each of NumPy's units
    "s": (1, 5, 15, 30),
    "m": (1, 2, 5, 15, 30),
    "h": (1, 2, 3, 6, 12),
    "D": (1, 2, 4, 7, 14),
    "M": (1, 2, 3, 6),
    "Y": (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 5000),
}


class Line(NamedTuple):
    """One series. Its `style` is a colour of the style sheet, or `band` for an interval's ends."""

    name: str
    values: np.ndarray
    style: str
    shown: bool = True  # at first


@dataclass(frozen=True)
class Axis:
    """A range of numbers, or of times in seconds since 1970."""

    low: float
    high: float
    is_dated: bool = False

    @classmethod
    def around(cls, values: np.ndarray, margin: float = 0, is_dated: bool = False) -> Axis:
        """An axis that spans the finite values, with `margin` times their range on each side."""
        known = values[np.isfinite(values)]
        low = known.min() if len(known) else 0
        high = known.max() if len(known) else 1
        if high > low:
            padding = margin * (high - low)
        elif is_dated or high == 0:
            padding = 1
        else:
            padding = 0.04 * abs(high)
        return cls(float(low - padding), float(high + padding), is_dated)

    def position(self, values: Any) -> Any:
        """Where one or more values lie, as percentages of the axis."""
        return np.round(100 * (np.asarray(values, float) - self.low) / (self.high - self.low), 1)

    def ticks(self) -> list[tuple[float, str]]:
        """A few round values, each with its position and label."""
        if self.is_dated:
            return self._dated_ticks()
        rough = (self.high - self.low) / MOST_TICKS
        unit = 10 ** math.floor(math.log10(rough))
        step = next(unit * factor for factor in (1, 2, 5, 10, 20) if unit * factor >= rough)
        multiples = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        values = [multiple * step for multiple in multiples]
        return [(self.position(value), f"{value:,.9g}") for value in values]

    def _dated_ticks(self) -> list[tuple[float, str]]:
        ends = np.array([self.low, self.high]).astype("M8[s]")
        for unit, step in _date_steps():
            epoch = 1970 if unit == "Y" else 0  # Counting from the year 0 makes the years round.
            first, last = ends.astype(f"M8[{unit}]").astype(int) + epoch
            # Labels with a time of day are longer, so fewer of them fit.
            most_ticks = MOST_TICKS - 2 if unit in ("h", "m", "s") else MOST_TICKS
            if (last - first) / step < most_ticks:
                break
        dates = (np.arange(first - first % step, last + 1, step) - epoch).astype(f"M8[{unit}]")
        dates = dates[dates >= ends[0]]
        precision: Any = "m" if unit == "h" else unit
        labels = [label.replace("T", " ") for label in np.datetime_as_string(dates, precision)]
        positions = self.position(dates.astype("M8[s]").astype(int))
        return list(zip(positions, labels, strict=True))


def _date_steps() -> Iterator[tuple[str, int]]:
    """Each possible distance between dated ticks, shortest first."""
    for unit, steps in _DATE_STEPS.items():
        for step in steps:
            yield unit, step


@dataclass(frozen=True)
class Chart:
    """Lines over one horizontal axis."""

    x: np.ndarray
    lines: list[Line]
    x_name: str  # "Time" if x holds seconds since 1970

    def thinned(self, points: int) -> Chart:
        """The chart with at most so many points to a line.

        The newest quarter of those points keep their values. Each earlier one is a stretch's mean.
        """
        if len(self.x) <= points:
            return self
        kept = points // 4
        starts = np.linspace(0, len(self.x) - kept, points - kept, endpoint=False).astype(int)
        starts = np.r_[starts, len(self.x) - kept : len(self.x)]

        def means(values: np.ndarray) -> np.ndarray:
            counts = np.add.reduceat(np.isfinite(values), starts, dtype=float)
            sums = np.add.reduceat(np.where(np.isfinite(values), values, 0), starts)
            return sums / np.where(counts, counts, np.nan)

        lines = [line._replace(values=means(line.values)) for line in self.lines]
        return replace(self, x=self.x[starts], lines=lines)

    @cached_property
    def across(self) -> Axis:
        return Axis.around(self.x, 0, self.x_name == "Time")

    @cached_property
    def upward(self) -> Axis:
        return Axis.around(np.hstack([line.values for line in self.lines if line.shown]), 0.04)

    def paths(self) -> list[tuple[str, str]]:
        """The style and SVG path of any band, and of each line that is shown."""
        chart = self.thinned(STILL_POINTS)
        paths = []
        band = [line.values for line in chart.lines if line.style == "band"]
        if band:
            lower, upper = band
            known = np.isfinite(lower) & np.isfinite(upper)
            # The outline goes along the upper end, and back along the lower.
            x = np.r_[chart.x[known], chart.x[known][::-1]]
            outline = np.r_[upper[known], lower[known][::-1]]
            paths.append(("band", self._path(x, outline)))
        for line in chart.lines:
            if line.shown and line.style != "band":
                paths.append((line.style, self._path(chart.x, line.values)))
        return paths

    def _path(self, x: np.ndarray, values: np.ndarray) -> str:
        """An SVG path through the points, with a break at each missing value."""
        known = np.isfinite(values)
        follows_a_point = np.r_[False, known[:-1]]
        precedes_a_point = np.r_[known[1:], False]
        lefts = self.across.position(x)
        tops = 100 - self.upward.position(values)
        path = ""
        for index in np.flatnonzero(known):
            path += " " if follows_a_point[index] else "M"
            path += f"{lefts[index]:g},{tops[index]:.3g}"
            if not follows_a_point[index] and not precedes_a_point[index]:
                path += "h0"  # A line of no length shows a lone point as a dot.
        return path

    def data(self) -> dict[str, Any]:
        """For charts.js, to a ten-thousandth of the range."""
        decimals = 3 - math.floor(math.log10(self.upward.high - self.upward.low))

        def for_json(value: float) -> float | None:
            return round(value, decimals) if math.isfinite(value) else None

        lines = []
        for line in self.lines:
            values = [for_json(value) for value in line.values.tolist()]
            lines.append(line._asdict() | {"values": values})
        return {"x": self.x.tolist(), "xName": self.x_name, "lines": lines}
