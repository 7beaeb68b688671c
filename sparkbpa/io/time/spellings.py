"""Dates and times of day in text, as microseconds."""

import re

import numpy as np
import pandas as pd

from sparkbpa.errors import InputError
from sparkbpa.io.time.words import WEEKDAY
from sparkbpa.model.grid import SECOND, Times
from sparkbpa.model.names import listing

_FORMATS = "%Y-%m-%d %Y-%m %d-%b-%Y %b-%d-%Y %Y-%b-%d %b-%Y %Y-%b %m-%Y %d-%b-%y %b-%y".split()  # noqa: SIM905
_FIRST_YEAR_IN_THE_PAST = 40  # of two digits: 39 alone is 2039, and 40 is 1940
_IF_NO_TIME = "Correct it, or skip its rows by passing it to --na-values"


def micros(stamps: pd.Series | pd.DatetimeIndex | np.ndarray) -> np.ndarray:
    return np.asarray(stamps, "M8[us]").astype(np.int64)


def require(good: pd.Series, text: pd.Series, fault: str) -> None:
    """Refuse the first time that is not good. If most are not, the column may be the wrong one."""
    if not good.all():
        remedy = "State the spelling with --time-format, or name any other time with --time-col"
        remedy = _IF_NO_TIME if good.mean() > 0.5 else remedy
        raise InputError(f"The time {text[~good].iloc[0]!r} {fault}. {remedy}.")


def from_format(text: pd.Series, spelling: str) -> Times | None:
    """Times in a format of `strftime`, or None if it fits no more than half of them."""
    if re.search("%[UWV]", spelling) and not re.search("%[uwaA]", spelling):  # the week's first day
        text, spelling = text + ("|0" if "%U" in spelling else "|1"), f"{spelling}|%w"
    try:
        stamps = _strptime(text, spelling)
    except (ValueError, re.error) as error:
        raise InputError(f"--time-format takes codes such as %d.%m.%Y: {error}") from None
    if stamps.notna().mean() <= 0.5:
        return None
    require(stamps.notna(), text, "does not fit --time-format")
    offset = np.zeros(len(text), np.int64) if "%z" in spelling else None
    return Times.of(micros(stamps), offset)


def from_clock(parts: pd.DataFrame, text: pd.Series) -> np.ndarray:
    """Microseconds since midnight, from the groups of CLOCK."""
    hour, minute, second = (
        parts.iloc[:, k].astype("string").str.replace(",", ".").astype(float).fillna(0)
        for k in range(3)
    )
    half = parts.iloc[:, 3]
    hour = hour.where(half.isna(), hour % 12 + 12 * (half == "PM"))
    require((hour <= 24) & (minute < 60) & (second < 61), text, "is not a time of day")
    return (((hour * 60 + minute) * 60 + second) * SECOND).round().to_numpy(np.int64)


def from_days(text: pd.Series, name: str, day_first: bool | None) -> np.ndarray:
    """Dates in upper case, all in one spelling, from the column `name`."""
    plain = text.str.replace(f"^{WEEKDAY}", "", regex=True, case=False)
    plain = plain.str.replace(r"[-/.,:_\s年月日]+", "-", regex=True).str.strip("-")
    plain = plain.str.replace(r"^(Q\d)-?(\d{4})$", r"\2\1", regex=True)
    plain = plain.str.replace(r"-?Q0?([1-4])$", lambda q: f"-{3 * int(q[1]) - 2}", regex=True)
    plain = plain.str.replace(r"-?[SH]0?([12])$", lambda h: f"-{6 * int(h[1]) - 5}", regex=True)
    plain = plain.str.replace(r"(?<=\d)-?M(?=\d)", "-", regex=True)
    plain = plain.str.replace(r"([A-Z]{3})[A-Z]+", r"\1", regex=True)
    plain = plain.str.replace(r"(?<=\d)(?=[A-Z]{3})|(?<=[A-Z]{3})(?=\d)", "-", regex=True)
    orders = {True: ["%d-%m-"], False: ["%m-%d-"], None: ["%d-%m-", "%m-%d-"]}[day_first]
    tried = []
    for group in [*([f] for f in _FORMATS), *([o + y for o in orders] for y in ("%Y", "%y"))]:
        readings = [_strptime(plain, spelling) for spelling in group]
        if whole := [micros(days) for days in readings if days.notna().all()]:
            return _most_regular(whole, text)
        tried += readings
    good = max(tried, key=lambda days: days.notna().sum()).notna()
    remedy = "State the spelling with --time-format, or name any other time with --time-col"
    if good.mean() > 0.5:
        remedy = _IF_NO_TIME
    raise InputError(
        f"{listing(text[~good])} in column {name!r} cannot be read as a date. {remedy}."
    )


def _strptime(text: pd.Series, spelling: str) -> pd.Series:
    stamps = pd.to_datetime(text, format=spelling, errors="coerce", utc=True).dt.tz_localize(None)
    return _in_one_century(stamps) if "%y" in spelling and stamps.notna().any() else stamps


def _in_one_century(stamps: pd.Series) -> pd.Series:
    """Two-digit years form one run, which starts after the longest gap between them."""
    years = np.unique(stamps.dropna().dt.year % 100)
    at = np.diff(years, prepend=years[-1] - 100).argmax()
    first = years[at] + (1900 if at or years[-1] >= _FIRST_YEAR_IN_THE_PAST else 2000)
    stamps = stamps.mask(stamps.dt.year < first, stamps + pd.DateOffset(years=100))
    return stamps.mask(stamps.dt.year >= first + 100, stamps - pd.DateOffset(years=100))


def _most_regular(readings: list[np.ndarray], text: pd.Series) -> np.ndarray:
    """Of day first and month first, the one that alone gives an even calendar."""
    if np.array_equal(readings[0], readings[-1]):
        return readings[0]
    gaps = [np.diff(np.sort(days)) for days in readings]
    even = [len(gap) > 1 and gap.max() <= 4 * gap.min() for gap in gaps]
    if sum(even) == 1:
        return readings[even.index(True)]
    example = text[readings[0] != readings[1]].iloc[0]
    raise InputError(
        f"Dates such as {example!r} may have the day or the month first. "
        "Say which with --day-first or --no-day-first."
    )
