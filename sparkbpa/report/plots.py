"""A chart, as data for the script that makes it interactive and as geometry for a still picture.

Positions are percentages of the picture, from its top left. The template escapes all text.
"""

from __future__ import annotations

import math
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
        known = values[np.isfinite(values)]
        low, high = (known.min(), known.max()) if len(known) else (0, 1)
        margin = margin * (high - low) if high > low else 0.04 * abs(high) * (not is_dated) or 1
        return cls(float(low - margin), float(high + margin), is_dated)

    def at(self, values: Any) -> Any:
        return np.round(100 * (np.asarray(values, float) - self.low) / (self.high - self.low), 1)

    def ticks(self) -> list[tuple[float, str]]:
        """A few round values, each with its position and label."""
        if self.is_dated:
            return self._dates()
        rough = (self.high - self.low) / MOST_TICKS
        unit = 10 ** math.floor(math.log10(rough))
        step = next(unit * k for k in (1, 2, 5, 10, 20) if unit * k >= rough)
        marks = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [(self.at(k * step), f"{k * step:,.9g}") for k in marks]

    def _dates(self) -> list[tuple[float, str]]:
        ends = np.array([self.low, self.high]).astype("M8[s]")
        for unit, step in ((unit, step) for unit, steps in _DATE_STEPS.items() for step in steps):
            epoch = 1970 if unit == "Y" else 0  # so that the years are round
            first, last = ends.astype(f"M8[{unit}]").astype(int) + epoch
            if (last - first) / step < MOST_TICKS - 2 * (unit in "hms"):
                break
        marks = (np.arange(first - first % step, last + 1, step) - epoch).astype(f"M8[{unit}]")
        marks = marks[marks >= ends[0]]
        labels = np.datetime_as_string(marks, "m" if unit == "h" else unit)  # type: ignore[call-overload]
        places = self.at(marks.astype("M8[s]").astype(int))
        return [
            (place, label.replace("T", " ")) for place, label in zip(places, labels, strict=True)
        ]


@dataclass(frozen=True)
class Chart:
    """Lines over one horizontal axis."""

    x: np.ndarray
    lines: list[Line]
    x_name: str  # "Time" if x holds seconds since 1970

    def thinned(self, points: int) -> Chart:
        """With at most so many points to a line. The last stay, and the others become means."""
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

        def path(x: np.ndarray, values: np.ndarray) -> str:
            known = np.isfinite(values)
            pens = np.where(np.r_[False, known[:-1]], " ", "M")
            ends = np.where((pens == "M") & ~np.r_[known[1:], False], "h0", "")  # a lone dot
            points = zip(pens, self.across.at(x), 100 - self.upward.at(values), ends, strict=True)
            return "".join(f"{p}{a:g},{b:.3g}{end}" for p, a, b, end in points if np.isfinite(b))

        shown = [line for line in chart.lines if line.shown and line.style != "band"]
        paths = [(line.style, path(chart.x, line.values)) for line in shown]
        if band := [line.values for line in chart.lines if line.style == "band"]:
            known = np.isfinite(band).all(axis=0)
            x, lower, upper = (values[known] for values in (chart.x, *band))
            paths.insert(0, ("band", path(np.r_[x, x[::-1]], np.r_[upper, lower[::-1]])))
        return paths

    def data(self) -> dict[str, Any]:
        """For charts.js, to a ten-thousandth of the range."""
        decimals = 3 - math.floor(math.log10(self.upward.high - self.upward.low))

        def listed(values: np.ndarray) -> list[float | None]:
            return [round(v, decimals) if math.isfinite(v) else None for v in values.tolist()]

        lines = [line._replace(values=listed(line.values))._asdict() for line in self.lines]  # type: ignore[arg-type]
        return {"x": self.x.tolist(), "xName": self.x_name, "lines": lines}
