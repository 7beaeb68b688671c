"""Time steps and grids. A time is an int64: microseconds since 1970, or a plain integer."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from datetime import timedelta, timezone
from typing import Any, Literal

import numpy as np
import pandas as pd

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
    # Whether a week's date is its last day and not its first, where a heading or an option says.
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

    def last_moments(self, times: np.ndarray) -> np.ndarray:
        """When the step that each time names ends, by the rule of `Grid.around`."""
        if self.unit == "month":
            first = self.ticks(times)
            if 12 % self.size == 0:  # These are calendar quarters and years.
                first = first - first % self.size
            return _month_start(first + self.size) - 1
        if self.unit == "integer":
            return times.copy()
        if self.length % DAY:
            return times + (self.size - 1)
        return times // DAY * DAY + np.where(self.closes_on(times), DAY, int(self.length)) - 1

    def closes_on(self, labels: Any) -> Any:
        """Whether dates are the last days of their weeks. By default Wednesday to Saturday are."""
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
        return Step("month", _common_gap(months) or 1)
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


@dataclass(frozen=True)
class Times:
    """The distinct times of a source, in any order. NO_TIME marks rows that are not data."""

    wall: np.ndarray  # as the source's own clock shows them
    offset: np.ndarray | None  # from UTC, where the source says
    dated: bool
    step: Step | None

    @classmethod
    def of(cls, wall: np.ndarray, offset: np.ndarray | None = None, dated: bool = True) -> Times:
        times = cls(wall, offset, dated, None)
        step = infer_step(np.unique(wall[times.known]), dated)
        if offset is not None and (step is None or step.length < DAY):
            step = infer_step(np.unique(times.on(utc=True)[times.known]), dated)
        return replace(times, step=step)

    @property
    def known(self) -> np.ndarray:
        return self.wall != NO_TIME

    @property
    def n_steps(self) -> int:
        """From the first time to the last, holes included."""
        clock = self.wall[self.known]
        if self.step is None:
            return len(np.unique(clock))
        return int(np.ptp(self.step.ticks(clock)) / self.step.size + 1.5)

    def on(self, utc: bool) -> np.ndarray:
        """The times in UTC, if that is asked for and known, or else as the clock shows them."""
        if not utc or self.offset is None:
            return self.wall
        return np.where(self.known, self.wall - self.offset, NO_TIME)

    def since(self, text: str | None, flag: str, utc: bool = False) -> np.ndarray:
        """Which times are in or after the period that an option names. All, if it is None."""
        return self.known if text is None else self._beside(text, flag, utc) >= 0

    def until(self, text: str | None, flag: str, utc: bool = False) -> np.ndarray:
        """Which times are in or before the period that an option names. All, if it is None."""
        return self.known if text is None else self._beside(text, flag, utc) <= 0

    def over_by(self, text: str | None, flag: str, utc: bool = False) -> np.ndarray:
        """Which times name a step that ends in or before the period that an option names."""
        if text is None or self.step is None:
            return self.until(text, flag, utc)
        ends = self.step.last_moments(np.where(self.known, self.wall, 0))
        return self.known & replace(self, wall=ends).until(text, flag, utc)

    def _beside(self, text: str, flag: str, utc: bool) -> np.ndarray:
        """-1, 0 or 1 for times before, within and after a whole year, month, day or instant."""
        try:
            if not self.dated:
                first = last = int(text)
            elif not re.match(r"\d{4}($|[-/Q]|\d{4}($|T))", text):
                raise ValueError(text)
            elif pd.Timestamp(text).tz:
                first = last = pd.Timestamp(text).value // 1000
                utc = True
            else:
                period = pd.Period(text)
                first = period.start_time.value // 1000
                last = period.end_time.value // 1000
        except (ValueError, OverflowError):
            form = "an ISO date such as 2015-01-31" if self.dated else "a whole number"
            raise InputError(f"{flag} takes {form}; {text!r} is not a time here.") from None
        return (self.on(utc) > last).astype(int) - (self.on(utc) < first)

    def show(self, time: Any) -> Any:
        """A time for messages and JSON: ISO text, or the integer itself."""
        if not self.dated:
            return int(time)
        stamp = pd.Timestamp(int(time), unit="us")
        if self.offset is not None and np.ptp(self.offset[self.known]) == 0:
            offset = timedelta(microseconds=int(self.offset[self.known][0]))
            stamp = stamp.tz_localize(timezone(offset))
        steps_within_days = self.step is not None and self.step.length < DAY
        if time % DAY or steps_within_days:
            return stamp.isoformat()
        return stamp.date().isoformat()

    def ends(self) -> dict[str, Any]:
        known = self.wall[self.known]
        return {"start": self.show(known.min()), "end": self.show(known.max())}

    def span(self) -> str:
        return "{start} to {end}".format(**self.ends())

    def check_kind(self, subject: str, step: Step) -> None:
        if self.dated == (step.unit == "integer"):
            raise InputError(
                f"{subject}, {self.span()}, do not go with the step {step}. "
                "Use dates in both the candidates and the target, or integers in both."
            )


@dataclass(frozen=True)
class Grid:
    """Consecutive periods of one step."""

    step: Step
    origin: int  # the tick at which period 0 opens
    label: int  # the time that names period 0
    size: int = 1
    utc: bool = False  # whether times are taken in UTC, and not as their clocks show them
    offset: int | None = None  # of the labels from UTC, where the sources say

    @classmethod
    def around(cls, label: int, step: Step) -> Grid:
        """The one period that a label names."""
        origin = int(step.ticks(label))
        if step.unit == "month" and 12 % step.size == 0:  # calendar quarters and years
            origin -= origin % step.size
        elif step.unit == "clock" and step.size % DAY == 0:
            origin = label = label // DAY * DAY
            if step.closes_on(label):
                origin -= step.size - DAY
        return cls(step, origin, label)

    def locate(self, times: Any, step: Step | None = None) -> np.ndarray:
        """The period of each time. Times that stand for weeks go where most of the week lies."""
        if step and step == WEEKLY:
            times = midweek(np.asarray(times) + np.where(step.closes_on(times), -3, 3) * DAY)
        return (self.step.ticks(times) - self.origin) // self.step.size

    def window(self, first: int, last: int) -> Grid:
        """The grid from period `first` to period `last`, both included."""
        origin = self.origin + first * self.step.size
        label = self.step.shift(self.label, first)
        return replace(self, origin=int(origin), label=int(label), size=int(last - first + 1))

    def placement(self) -> dict[str, Any]:
        """Where period 0 lies, as JSON. `Grid(step, **placement)` gives that period back."""
        return {"origin": self.origin, "label": self.label, "utc": self.utc, "offset": self.offset}

    def times(self) -> Times:
        labels = self.step.shift(self.label, np.arange(self.size))
        offset = None if self.offset is None else np.full_like(labels, self.offset)
        return Times(labels, offset, self.step.unit != "integer", self.step)

    def index(self) -> pd.Index:
        labels = self.times().wall
        if self.step.unit == "integer":
            return pd.Index(labels)
        unit = "ns" if np.abs(labels).max() < 2**63 // 1000 else "us"
        return pd.DatetimeIndex(labels.astype("M8[us]")).as_unit(unit)
