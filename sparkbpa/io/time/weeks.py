"""Numbered weeks, in the CDC's calendar and in ISO's."""

import numpy as np
import pandas as pd

from sparkbpa.errors import InputError, Notes
from sparkbpa.model.grid import Times
from sparkbpa.model.names import listing
from sparkbpa.model.steps import NO_TIME


def from_weeks(years: pd.Series, weeks: pd.Series, iso: bool | None, notes: Notes) -> Times:
    """The Monday that opens each ISO week, or the Saturday that closes each CDC week.

    If `iso` is None, the calendar is the CDC's unless the years that have a week 53 speak for ISO.
    """
    from epiweeks import Week, Year

    pairs = [(int(year), int(week)) for year, week in zip(years, weeks, strict=True)]
    _refuse_impossible_weeks(pairs)
    listed = set(pairs)

    def has_week_53(year: int, calendar: str) -> bool:
        return bool(Year(year, calendar).totalweeks() == 53)

    def mismatches(calendar: str) -> int:
        """How many years have a week 53 listed though it does not exist, or the reverse."""
        return sum(
            ((year, 53) in listed) != has_week_53(year, calendar) for year in _ended_years(listed)
        )

    if iso is None and mismatches("iso") < mismatches("cdc"):
        iso = True
        notes.warn(
            "Week numbers are read as ISO weeks, since week 53 occurs as in that calendar. "
            "--no-iso-weeks reads them as the CDC's."
        )
    calendar = "iso" if iso else "cdc"
    stubs = {
        (year, week) for year, week in listed if week == 53 and not has_week_53(year, calendar)
    }
    if stubs:
        notes.warn(
            f"Week 53 of {listing(sorted(year for year, _ in stubs))} was skipped as a stub of a "
            f"few days, since the {calendar.upper()} calendar has no such week."
        )

    def day(pair: tuple[int, int]) -> int:
        week = Week(*pair, calendar)
        date = week.startdate() if iso else week.enddate()
        return int(np.datetime64(date, "us").astype(np.int64))

    return Times.of(np.array([NO_TIME if pair in stubs else day(pair) for pair in pairs]))


def _refuse_impossible_weeks(pairs: list[tuple[int, int]]) -> None:
    for year, week in pairs:
        if 1 <= week <= 53 and 1 < year < 9999:
            continue
        remedy = "Correct it"
        if week == 0:
            remedy = (
                "If weeks count from the first Sunday, give --time-format %Y-%U --aggregate sum"
            )
        raise InputError(f"{year} has no week {week}. {remedy}.")


def _ended_years(listed: set[tuple[int, int]]) -> set[int]:
    """The years whose last week the (year, week) pairs show."""
    return {year for year, week in listed if week == 53 or (week == 52 and (year + 1, 1) in listed)}
