"""Dates and times of day in text, as microseconds."""

import re

import numpy as np
import pandas as pd

from sparkbpa.errors import InputError
from sparkbpa.io.time.words import WEEKDAY
from sparkbpa.model.grid import Times
from sparkbpa.model.names import listing
from sparkbpa.model.steps import SECOND

_FORMATS = (
    "%Y-%m-%d",
    "%Y-%m",
    "%d-%b-%Y",
    "%b-%d-%Y",
    "%Y-%b-%d",
    "%b-%Y",
    "%Y-%b",
    "%m-%Y",
    "%d-%b-%y",
    "%b-%y",
)
_FIRST_YEAR_IN_THE_PAST = 40  # of two digits: 39 alone is 2039, and 40 is 1940


def micros(stamps: pd.Series | pd.DatetimeIndex | np.ndarray) -> np.ndarray:
    return np.asarray(stamps, "M8[us]").astype(np.int64)


def require(good: pd.Series, text: pd.Series, fault: str) -> None:
    """Refuse the first time that is not good."""
    if not good.all():
        raise InputError(f"The time {text[~good].iloc[0]!r} {fault}. {_remedy(good)}.")


def _remedy(good: pd.Series) -> str:
    """If most times are not good, the spelling or the column may be the wrong one."""
    if good.mean() > 0.5:
        return "Correct it, or skip its rows by passing it to --na-values"
    return "State the spelling with --time-format, or name any other time with --time-col"


def from_format(text: pd.Series, spelling: str) -> Times | None:
    """Times in a format of `strftime`, or None if it fits no more than half of them."""
    if "%q" in spelling and re.search("%[Yy]", spelling):
        text, spelling = _quarters_as_months(text, spelling)
    if re.search("%[UWV]", spelling) and not re.search("%[uwaA]", spelling):
        # A week's number is read only beside a day of the week, so add the week's first.
        text = text + ("|0" if "%U" in spelling else "|1")
        spelling = f"{spelling}|%w"
    try:
        stamps = _strptime(text, spelling)
    except (ValueError, re.error) as error:
        raise InputError(f"--time-format takes codes such as %d.%m.%Y: {error}") from None
    if stamps.notna().mean() <= 0.5:
        return None
    require(stamps.notna(), text, "does not fit --time-format")
    offset = np.zeros(len(text), np.int64) if "%z" in spelling else None
    return Times.of(micros(stamps), offset)


def _quarters_as_months(text: pd.Series, spelling: str) -> tuple[pd.Series, str]:
    """`strptime` has no code for a quarter, so each is read as a month and then moved."""
    stamps = _strptime(text, spelling.replace("%q", "%m"))
    first_months = (3 * stamps.dt.month - 2).astype("Int64").astype(str)
    return stamps.dt.year.astype("Int64").astype(str) + "-" + first_months, "%Y-%m"


def from_clock(parts: pd.DataFrame, text: pd.Series) -> np.ndarray:
    """Microseconds since midnight, from the groups of CLOCK."""
    hour = _clock_field(parts.iloc[:, 0])
    minute = _clock_field(parts.iloc[:, 1])
    second = _clock_field(parts.iloc[:, 2])
    am_or_pm = parts.iloc[:, 3]
    hour = hour.where(am_or_pm.isna(), hour % 12 + 12 * (am_or_pm == "PM"))
    require((hour <= 24) & (minute < 60) & (second < 61), text, "is not a time of day")
    return (((hour * 60 + minute) * 60 + second) * SECOND).round().to_numpy(np.int64)


def _clock_field(digits: pd.Series) -> pd.Series:
    return digits.astype("string").str.replace(",", ".").astype(float).fillna(0)


def from_days(text: pd.Series, name: str, day_first: bool | None) -> np.ndarray:
    """Dates in upper case, all in one spelling, from the column `name`."""
    plain = _with_hyphens(text)
    tried = []
    for rivals in _formats_to_try(day_first):
        readings = [_strptime(plain, spelling) for spelling in rivals]
        complete = [micros(days) for days in readings if days.notna().all()]
        if complete:
            return _most_regular(complete, text)
        tried += readings
    good = max(tried, key=lambda days: days.notna().sum()).notna()
    raise InputError(
        f"{listing(text[~good])} in column {name!r} cannot be read as a date. {_remedy(good)}."
    )


def _with_hyphens(text: pd.Series) -> pd.Series:
    """Dates as numbers and three-letter months, with one hyphen between them."""
    plain = text.str.replace(f"^{WEEKDAY}", "", regex=True, case=False)
    plain = plain.str.replace(r"[-/.,:_\s年月日]+", "-", regex=True).str.strip("-")
    # Quarters and half-years become their first months.
    plain = plain.str.replace(r"^(Q\d)-?(\d{4})$", r"\2\1", regex=True)
    plain = plain.str.replace(
        r"-?Q0?([1-4])$", lambda quarter: f"-{3 * int(quarter[1]) - 2}", regex=True
    )
    plain = plain.str.replace(
        r"-?[SH]0?([12])$", lambda half: f"-{6 * int(half[1]) - 5}", regex=True
    )
    # 2024M01 becomes 2024-01, and 5JANUARY2024 becomes 5-JAN-2024.
    plain = plain.str.replace(r"(?<=\d)-?M(?=\d)", "-", regex=True)
    plain = plain.str.replace(r"([A-Z]{3})[A-Z]+", r"\1", regex=True)
    return plain.str.replace(r"(?<=\d)(?=[A-Z]{3})|(?<=[A-Z]{3})(?=\d)", "-", regex=True)


def _formats_to_try(day_first: bool | None) -> list[list[str]]:
    """Groups of formats, in order. Those in one group differ in whether the day comes first."""
    orders = {True: ["%d-%m-"], False: ["%m-%d-"], None: ["%d-%m-", "%m-%d-"]}[day_first]
    groups = [[spelling] for spelling in _FORMATS]
    for year in ("%Y", "%y"):
        groups.append([order + year for order in orders])
    return groups


def _strptime(text: pd.Series, spelling: str) -> pd.Series:
    stamps = pd.to_datetime(text, format=spelling, errors="coerce", utc=True).dt.tz_localize(None)
    return _in_one_century(stamps) if "%y" in spelling and stamps.notna().any() else stamps


def _in_one_century(stamps: pd.Series) -> pd.Series:
    """Two-digit years form one run, which starts after the longest gap between them."""
    years = np.unique(stamps.dropna().dt.year % 100)
    after_gap = np.diff(years, prepend=years[-1] - 100).argmax()
    spans_two_centuries = after_gap > 0
    century = 1900 if spans_two_centuries or years[-1] >= _FIRST_YEAR_IN_THE_PAST else 2000
    first = century + years[after_gap]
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
