"""The times of a source, and the grid of periods on which all sources are joined."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.errors import InputError
from sparkbpa.model.steps import DAY, NO_TIME, WEEKLY, Step, infer_step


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

    def in_zone(self, zone: str | None) -> Times:
        """The same instants on the clock of a zone, if there is one and they are known."""
        if zone is None or self.offset is None:
            return self
        instants = np.where(self.known, self.on(utc=True), 0)
        offset = offsets_in(zone, instants)
        return replace(self, wall=np.where(self.known, instants + offset, NO_TIME), offset=offset)

    def since(self, text: str | None, flag: str) -> np.ndarray:
        """Which times are in or after the period that an option names. All, if it is None."""
        return self.known if text is None else self._beside(text, flag) >= 0

    def until(self, text: str | None, flag: str) -> np.ndarray:
        """Which times are in or before the period that an option names. All, if it is None."""
        return self.known if text is None else self._beside(text, flag) <= 0

    def over_by(self, text: str | None, flag: str) -> np.ndarray:
        """Which times name a step that ends in or before the period that an option names."""
        if text is None or self.step is None:
            return self.until(text, flag)
        ends = self.step.last_moments(np.where(self.known, self.wall, 0))
        return self.known & replace(self, wall=ends, step=None).until(text, flag)

    def _beside(self, text: str, flag: str) -> np.ndarray:
        """-1, 0 or 1 for times before, within and after a whole year, month, day or instant."""
        utc = False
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
        clock = self.on(utc)
        if self.step and self.step.names_end_instants and last - first >= DAY - 1:
            clock = np.where(self.known, clock - 1, NO_TIME)  # Midnight ends the day before.
        return (clock > last).astype(int) - (clock < first)

    def show(self, time: Any) -> Any:
        """A time for messages and JSON: ISO text, or the integer itself."""
        if not self.dated:
            return int(time)
        stamp = pd.Timestamp(int(time), unit="us")
        if self.offset is not None:
            nearest = np.abs(self.wall[self.known] - time).argmin()
            offset = timedelta(microseconds=int(self.offset[self.known][nearest]))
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
    zone: str | None = None  # of the user's clock, if the grid is in UTC

    @classmethod
    def around(cls, label: int, step: Step) -> Grid:
        """The one period that a label names."""
        if step.unit == "clock" and step.size % DAY == 0:
            label = label // DAY * DAY
        return cls(step, int(step.ticks(step.spans(label)[0])), label)

    def locate(self, times: Any, step: Step | None = None) -> np.ndarray:
        """The period of each time. Those with a `step` are labels of their own periods."""
        if step:
            times = step.anchors(times)
        elif self.step.names_end_instants:
            times = np.asarray(times) - 1
        return (self.step.ticks(times) - self.origin) // self.step.size

    def labelled_as(self, step: Step) -> Grid:
        """A stored grid that does not say what its labels stand for learns it from new data."""
        is_open = self.step.ends_on_label is None and self.step != WEEKLY
        if not is_open or step != self.step or step.ends_on_label is None:
            return self
        return replace(self, step=step, origin=Grid.around(self.label, step).origin)

    def window(self, first: int, last: int) -> Grid:
        """The grid from period `first` to period `last`, both included."""
        origin = self.origin + first * self.step.size
        label = self.step.shift(self.label, first)
        return replace(self, origin=int(origin), label=int(label), size=int(last - first + 1))

    def placement(self) -> dict[str, Any]:
        """Where period 0 lies, as JSON. `Grid(step, **placement)` gives that period back."""
        return {"origin": self.origin, "label": self.label, "utc": self.utc, "offset": self.offset}

    def labels(self) -> np.ndarray:
        """Of each period, on the grid's own clock, which may be UTC."""
        return self.step.shift(self.label, np.arange(self.size))

    def times(self) -> Times:
        """The labels, on the user's clock."""
        labels = self.labels()
        offset = None if self.offset is None else np.full_like(labels, self.offset)
        return Times(labels, offset, self.step.unit != "integer", self.step).in_zone(self.zone)

    def index(self) -> pd.Index:
        """The labels for outputs. They carry a zone only where a clock alone would be unclear."""
        labels = self.labels()
        if self.step.unit == "integer":
            return pd.Index(labels)
        unit = "ns" if np.abs(labels).max() < 2**63 // 1000 else "us"
        index = pd.DatetimeIndex(labels.astype("M8[us]")).as_unit(unit)
        return index.tz_localize("UTC").tz_convert(self.zone) if self.zone else index

    def first_span(self) -> tuple[Any, Any]:
        """For people: the first period's first and last day, or the instants that bound it."""
        times = self.times()
        start, stop = self.step.spans(times.wall[0])
        last = stop if self.step.is_within_days else stop - (DAY if times.dated else 1)
        return times.show(start), times.show(last)


def offsets_in(zone: str, instants: np.ndarray) -> np.ndarray:
    """How far a zone's clocks are ahead of UTC at some instants."""
    index = pd.DatetimeIndex(instants.astype("M8[us]")).tz_localize("UTC").tz_convert(zone)
    return index.tz_localize(None).to_numpy("M8[us]").astype(np.int64) - instants
