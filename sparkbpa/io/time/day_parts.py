"""Numbered parts of a day, such as the half-hours from 1 to 48 beside a date."""

import re

import numpy as np
import pandas as pd

from sparkbpa.errors import Notes
from sparkbpa.model.steps import DAY, HOUR, NO_TIME, SECOND, weekday

PARTS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)
NUMBERED = re.compile(r"(?:[A-Z]{1,2} ?)?(\d{1,4})(?:\.0| ?[-\u2013] ?\d\d?)?")  # 7, HE07 or 06-07
CLOCK_CHANGE = 2 * HOUR  # into the day


def numbers_of(cells: pd.Series) -> pd.Series:
    """The number by which each cell names a part of the day, or NaN."""
    return cells.str.upper().str.extract(f"^{NUMBERED.pattern}$")[0].astype(float)


def parts_in_a_day(numbers: pd.Series, days: np.ndarray) -> int | None:
    """Into how many parts whole numbers divide the `days` beside them, if they do.

    A day on which the clocks go back has an hour more.
    """
    counts = numbers.groupby(days).max() + (numbers.min() == 0)
    for count in PARTS_IN_A_DAY:
        if (counts == count).any() and counts.max() <= count + count // 24:
            return count
    return None


def are_clock_readings(numbers: pd.Series) -> bool:
    """Whether whole numbers are times of day without the colon, such as 30, 930 and 2330."""
    return bool(1440 < numbers.max() <= 2400 and (numbers % 100 < 60).all())


def from_clock_readings(numbers: pd.Series) -> np.ndarray:
    return ((numbers // 100 * 60 + numbers % 100) * 60 * SECOND).to_numpy(np.int64)


def starts(numbers: pd.Series, days: np.ndarray, count: int, notes: Notes) -> np.ndarray:
    """When each part begins by the clock, or NO_TIME in an hour that the clock repeats.

    The numbers count the time since midnight, so they part from the clock when it changes.
    """
    length = DAY // count
    elapsed = (numbers - min(1, numbers.min())).to_numpy(np.int64) * length
    day_lengths = pd.Series(elapsed).groupby(days).transform("max").to_numpy() + length
    # A day that lacks its last hour is merely incomplete, unless it is a Sunday before others.
    is_short = (day_lengths == DAY - HOUR) & (days < days.max()) & (weekday(days) == 0)
    is_long = day_lengths == DAY + HOUR
    is_later = elapsed >= CLOCK_CHANGE
    clock = days + elapsed + HOUR * (is_later & is_short) - HOUR * (is_later & is_long)
    if is_short.any() or is_long.any():
        notes.warn(
            "On days of 23 or 25 hours, the clocks were taken to change at 02:00, and an hour that "
            "they repeat was skipped."
        )
    return np.where(is_long & is_later & (elapsed < CLOCK_CHANGE + HOUR), NO_TIME, clock)
