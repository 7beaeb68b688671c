"""Numbered weeks, in the CDC's calendar and in ISO's."""

import numpy as np
import pandas as pd

from sparkbpa.errors import InputError, Notes
from sparkbpa.model.grid import NO_TIME, Times
from sparkbpa.model.names import listing


def from_weeks(years: pd.Series, weeks: pd.Series, iso: bool | None, notes: Notes) -> Times:
    """The Monday that opens each ISO week, or the Saturday that closes each CDC week.

    If `iso` is None, the calendar is the CDC's unless the years that have a week 53 speak for ISO.
    """
    from epiweeks import Week, Year

    pairs = [(int(year), int(week)) for year, week in zip(years, weeks, strict=True)]
    if odd := [pair for pair in pairs if not 1 <= pair[1] <= 53 or not 1 < pair[0] < 9999]:
        remedy = "Correct it"
        if odd[0][1] == 0:
            remedy = (
                "If weeks count from the first Sunday, give --time-format %Y-%U --aggregate sum"
            )
        raise InputError(f"{odd[0][0]} has no week {odd[0][1]}. {remedy}.")
    listed = set(pairs)

    def surprises(calendar: str) -> int:
        """The years whose week 53 is listed though it does not exist, or the reverse."""
        whole = {y for y, week in listed if week == 53 or (week == 52 and (y + 1, 1) in listed)}
        return sum(((y, 53) in listed) != (Year(y, calendar).totalweeks() == 53) for y in whole)

    if iso is None and (iso := surprises("iso") < surprises("cdc")):
        notes.warn(
            "Week numbers are read as ISO weeks, since week 53 occurs as in that calendar. "
            "--no-iso-weeks reads them as the CDC's."
        )
    calendar = "iso" if iso else "cdc"
    stubs = {(y, 53) for y, week in listed if week == 53 and Year(y, calendar).totalweeks() < 53}
    if stubs:
        notes.warn(
            f"Week 53 of {listing(sorted(year for year, _ in stubs))} was skipped as a stub of a "
            f"few days, since the {calendar.upper()} calendar has no such week."
        )

    def day(pair: tuple[int, int]) -> int:
        week = Week(*pair, calendar)
        return int(
            np.datetime64(week.startdate() if iso else week.enddate(), "us").astype(np.int64)
        )

    return Times.of(np.array([NO_TIME if pair in stubs else day(pair) for pair in pairs]))
