"""What the options and the headings tell about the columns that spell a time."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from sparkbpa.errors import Notes
from sparkbpa.io.time.weeks import from_weeks
from sparkbpa.io.time.words import hinted_role
from sparkbpa.io.vocabulary import ENDS_ON_ITS_DATE, STARTS_ON_ITS_DATE, squeezed
from sparkbpa.model.grid import Times
from sparkbpa.model.names import listing
from sparkbpa.model.read_options import DateOptions

INTEGER = "integer"  # the time format under which a number is never a date


@dataclass(frozen=True)
class TimeHints:
    """The columns that together spell a time, and what is known of how they do."""

    columns: tuple[str, ...]
    options: DateOptions
    is_weekly: bool = False  # the options or the table say so, so 202203 is no month
    is_date: bool = False  # its role says so, so 45000 is a spreadsheet's day number
    ends: bool | None = None  # whether labels end their periods, where another column shows it

    def ends_on_label(self) -> bool | None:
        """Whether labels end their periods or start them, where the table or its headings say."""
        if self.ends is not None:
            return self.ends
        for heading in map(squeezed, self.columns[::-1]):
            if ENDS_ON_ITS_DATE.search(heading):
                return True
            if STARTS_ON_ITS_DATE.search(heading):
                return False
        return None

    def weeks(self, years: pd.Series, weeks: pd.Series, spelt_as_iso: bool, notes: Notes) -> Times:
        """The times of numbered weeks, in the calendar that the hints point to."""
        return from_weeks(years, weeks, self._has_iso_weeks(spelt_as_iso), notes)

    def _has_iso_weeks(self, spelt_as_iso: bool) -> bool | None:
        """What the option, or else the headings, or else the spelling says. None if none does."""
        if self.options.iso_weeks is not None:
            return self.options.iso_weeks
        headings = squeezed("".join(self.columns))
        if "iso" in headings:
            return True
        if "mmwr" in headings:
            return False
        return True if spelt_as_iso else None

    def counts_weeks(self, numbers: pd.Series) -> bool:
        """Whether the numbers that follow the years are weeks, and not months."""
        named = self.is_weekly or hinted_role(self.columns[-1]) == "week"
        return bool(numbers.max() <= 53 and (named or numbers[numbers > 12].nunique() > 1))

    def unit(self, years: pd.Series, cells: pd.Series, notes: Notes) -> str:
        """W, M, Q or H, for numbers that follow years. The heading says, or else their range."""
        numbers = pd.to_numeric(cells, errors="coerce")
        hint = hinted_role(self.columns[-1])
        if hint == "quarter" and numbers.max() <= 5:
            return "Q"
        if hint == "half" and numbers.max() <= 3:
            return "H"
        if self.counts_weeks(numbers):
            return "W"
        if hint == "month" or years.nunique() < 2 or set(numbers.dropna()) != {1, 2, 3, 4}:
            return "M"
        # Few records have January to April alone, but months are often padded and quarters seldom.
        if cells.str.startswith("0").any():
            notes.warn(
                f"{listing(self.columns)} was read as January to April of each year. If those are "
                "quarters, give --time-format %Y-%q."
            )
            return "M"
        return "Q"
