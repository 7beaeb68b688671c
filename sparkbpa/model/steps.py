"""Time steps, and the span of time for which a label stands under each.

A time is an int64: microseconds since 1970, or a plain integer.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from sparkbpa.errors import InputError

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
WEEK = 7 * DAY
WEEKEND = (0, 6)  # as `weekday` numbers them
MEAN_YEAR = 365.25 * DAY
MAX_STEPS = 5_000_000
NO_TIME = np.iinfo(np.int64).min  # NumPy's NaT

_CLOCK_UNITS = {"P%sD": DAY, "PT%sH": HOUR, "PT%sM": 60 * SECOND, "PT%sS": SECOND}


@dataclass(frozen=True)
class Step:
    """The distance between times: a number of integers, microseconds, weekdays or months."""

    unit: Literal["integer", "clock", "weekday", "month"]
    size: int = 1
    # Whether a label lies at the end of its period or at the start. None leaves it to convention.
    ends_on_label: bool | None = field(default=None, compare=False)

    @classmethod
    def parse(cls, text: str) -> Step:
        text = text.strip().upper()
        if text == "B":
            return cls("weekday")
        if re.fullmatch(r"[1-9]\d{0,17}", text):
            return cls("integer", int(text))
        calendar = re.fullmatch(r"P([1-9]\d?)([MY])", text)
        if calendar:
            number, letter = calendar.groups()
            return cls("month", int(number) * (12 if letter == "Y" else 1))
        duration = re.fullmatch(r"(PT?)(\d{1,5}(?:\.\d+)?)([WDHMS])", text)
        if duration:
            prefix, number, letter = duration.groups()
            unit = (_CLOCK_UNITS | {"P%sW": WEEK}).get(f"{prefix}%s{letter}", 0)
            size = round(float(number) * unit)
            if size:
                return cls("clock", size)
        raise InputError(
            f"--step takes a duration such as PT15M, PT1H, P1D, P7D, P1M or P1Y, B for business "
            f"days, or a whole number, not {text!r}."
        )

    def __str__(self) -> str:
        if self.unit == "month":
            return f"P{self.size}M" if self.size % 12 else f"P{self.size // 12}Y"
        if self.unit == "clock":
            for template, unit in _CLOCK_UNITS.items():
                if self.size % unit == 0:
                    return template % (self.size // unit)
            return f"PT{self.size / SECOND:f}".rstrip("0") + "S"
        return "B" if self.unit == "weekday" else str(self.size)

    @property
    def length(self) -> float:
        """The typical duration, by which steps compare."""
        return self.size * {"month": MEAN_YEAR / 12, "weekday": DAY}.get(self.unit, 1)

    @property
    def per_year(self) -> float | None:
        if self.unit == "integer":
            return None
        return MEAN_YEAR / self.length * (5 / 7 if self.unit == "weekday" else 1)

    def ticks(self, times: Any) -> np.ndarray:
        """Times counted in this step's unit."""
        times = np.asarray(times, np.int64)
        if self.unit == "month":
            return times.astype("M8[us]").astype("M8[M]").astype(np.int64)
        if self.unit == "weekday":
            weeks, day = np.divmod(times // DAY + 3, 7)
            return 5 * weeks + np.minimum(day, 5)
        return times

    def shift(self, time: int, steps: Any) -> np.ndarray:
        """The times that lie so many steps after one time. Month ends stay month ends."""
        ticks = self.ticks(time) + self.size * np.asarray(steps, np.int64)
        if self.unit == "weekday":
            return (ticks // 5 * 7 + ticks % 5 - 3) * DAY
        if self.unit == "month":
            last_day = _month_start(ticks + 1) - DAY
            if self.ticks(time + DAY) > self.ticks(time):
                return last_day
            into_month = time - _month_start(self.ticks(time))
            return np.minimum(_month_start(ticks) + into_month, last_day)
        return ticks

    def spans(self, labels: Any) -> tuple[np.ndarray, np.ndarray]:
        """When the period that each label names opens, and when the next one does."""
        labels = np.asarray(labels, np.int64)
        if self.unit == "month":
            first = self.ticks(labels)
            if self.ends_on_label:
                first = first - (self.size - 1)
            elif self.ends_on_label is None and 12 % self.size == 0:
                first = first - first % self.size  # These are calendar quarters and years.
            return _month_start(first), _month_start(first + self.size)
        length = int(self.length)
        if self.unit == "integer" or length % DAY:
            starts = labels - length * self.names_end_instants
        else:
            starts = labels // DAY * DAY - (length - DAY) * self._closes_on(labels)
        return starts, starts + length

    def last_moments(self, labels: np.ndarray) -> np.ndarray:
        """When the period that each label names ends."""
        return labels.copy() if self.unit == "integer" else self.spans(labels)[1] - 1

    def anchors(self, labels: Any) -> np.ndarray:
        """For each label, the time that decides to which other period its own belongs.

        Weeks and longer periods of the calendar go where most of them lies.
        """
        labels = np.asarray(labels, np.int64)
        if self == WEEKLY:
            return midweek(self.spans(labels)[0] + 3 * DAY)
        if self.unit == "month" and self.size > 1:
            return _month_start(self.ticks(self.spans(labels)[0]) + self.size // 2)
        return labels - self.size * self.names_end_instants

    @property
    def is_within_days(self) -> bool:
        return self.unit == "clock" and self.size < DAY

    @property
    def names_end_instants(self) -> bool:
        """Whether a label such as 01:00 stands for the time up to it."""
        return self.is_within_days and bool(self.ends_on_label)

    def labelled(self, ends_on_label: bool | None) -> Step:
        """The step with its labels at that end of their periods, if the two ends differ."""
        has_two_ends = self.unit == "clock" and self.size != DAY
        has_two_ends |= self.unit == "month" and self.size > 1
        if ends_on_label is None or not has_two_ends:
            return self
        return replace(self, ends_on_label=ends_on_label)

    def as_shown_by(self, labels: np.ndarray) -> Step:
        """Dates at the ends of months that close no calendar period, close fiscal ones."""
        if self.unit != "month" or self.ends_on_label is not None:
            return self
        months = self.ticks(labels)
        are_late = (labels - _month_start(months) >= 25 * DAY).all()
        return self.labelled(True if are_late and ((months + 1) % self.size).any() else None)

    def _closes_on(self, labels: Any) -> Any:
        """Whether dates are the last days of their periods. Of weeks, Wednesday to Saturday are."""
        if self.ends_on_label is not None:
            return self.ends_on_label
        return (self.length % WEEK == 0) & (weekday(labels) >= 3)


WEEKLY = Step("clock", WEEK)


def _month_start(months: np.ndarray) -> np.ndarray:
    return np.asarray(months).astype("M8[M]").astype("M8[us]").astype(np.int64)


def weekday(times: Any) -> Any:
    """0 for Sunday to 6 for Saturday."""
    return (times // DAY + 4) % 7


def midweek(times: np.ndarray) -> np.ndarray:
    """The Wednesday of each time's Sunday-to-Saturday week."""
    return (times // DAY + 3 - weekday(times)) * DAY


def infer_step(times: np.ndarray, dated: bool) -> Step | None:
    """The step that some sorted, distinct times keep, holes allowed. None if they keep none."""
    if len(times) < 2:
        return None
    if not dated or np.diff(times).min() < 23 * HOUR or not np.diff(times // DAY).all():
        size = _common_gap(times)
        return Step("clock" if dated else "integer", size) if size else None
    days = times // DAY
    gaps = np.diff(days)
    months = Step("month").ticks(times)
    in_weeks = len(times) > 3 and not (gaps % 7).any()
    if gaps.min() >= 26 and np.diff(months).all() and not in_weeks:
        return Step("month", _common_gap(months) or 1).as_shown_by(times)
    if np.median(gaps) == 7 and np.diff(midweek(times)).all():  # holidays may move a date
        return WEEKLY
    size = _common_gap(days)
    if size == 1 and days[-1] - days[0] >= 7:
        has_weekend = np.isin(weekday(times), WEEKEND).any()
        if not has_weekend:
            return Step("weekday")
    return Step("clock", size * DAY) if size else None


def _common_gap(ticks: np.ndarray) -> int | None:
    """The shortest gap, if it divides the rest and is too common to be a typing error."""
    gaps = np.diff(ticks)
    least = gaps.min()
    if (gaps % least).any() or np.mean(gaps == least) < 0.1:
        return None
    return int(least)
