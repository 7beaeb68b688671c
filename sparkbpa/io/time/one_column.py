"""Times that one column spells, as text or as numbers."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sparkbpa.errors import Notes
from sparkbpa.io.time.hints import INTEGER, TimeHints
from sparkbpa.io.time.languages import in_english
from sparkbpa.io.time.spellings import from_days, micros, require
from sparkbpa.io.time.stamps import from_stamps
from sparkbpa.io.time.words import WEEK, hinted_role, numbered_heading, role
from sparkbpa.io.vocabulary import COUNTS_STEPS, squeezed
from sparkbpa.model.grid import Times
from sparkbpa.model.steps import SECOND

_COMPACT = {  # by the count of digits
    4: "%Y",
    6: "%Y%m",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
_SPREADSHEET_1970 = 25_569  # the number that spreadsheets give to 1 January 1970
_PARTS = ("quarter", "half")
_YEAR_AND_NUMBER = {  # Under a heading that names such parts, more spellings are certain.
    False: r"^(\d{4})[-/_: ](\d\d?)$",
    True: r"^(\d{4})[-/_:. ]?(\d\d?)$",
}


def translated(text: pd.Series) -> pd.Series:
    """The cells with their names of months and periods in English."""
    codes, distinct = pd.factorize(text)
    if not distinct.str.contains(r"[^\W\d_]").any():
        return text
    return pd.Series(
        np.array(in_english(distinct.tolist(), is_time=True), object)[codes], text.index
    )


def from_text(hints: TimeHints, text: pd.Series, notes: Notes) -> Times:
    """Try each way in which one column may spell its times, from the most particular on."""
    number_last = text.str.replace(r"^(\d\d?)[-/_ ](\d{4})$", r"\2-\1", regex=True)
    pairs = number_last.str.extract(_YEAR_AND_NUMBER[hinted_role(hints.columns[0]) in _PARTS])
    years = pairs[0].astype(float)
    suffixes = pairs[1].astype(float)
    if len(text) > 2 and ((years + 1) % 100 == suffixes).all():  # fiscal years, as 2009-10
        return Times.of(from_days(text.str[:4] + "-1", hints.columns[0], None))
    unit = hints.unit(years, pairs[1], notes) if years.notna().all() else "M"
    if unit == "W":
        return hints.weeks(years, suffixes, False, notes)
    if unit != "M":
        return Times.of(from_days(pairs[0] + unit + pairs[1], hints.columns[0], None))

    year_first = text.str.replace(rf"^({WEEK} ?\d\d?)[-/, ]+(\d{{4}})$", r"\2\1", regex=True)
    weeks = year_first.str.extract(rf"^(?P<year>\d{{4}})[-:_ ]?(?P<mark>{WEEK}) ?(?P<week>\d\d?)$")
    if weeks["year"].notna().all():
        spelt_as_iso = weeks["mark"].iloc[0] in ("W", "KW")
        return hints.weeks(weeks["year"], weeks["week"], spelt_as_iso, notes)

    if text.str.fullmatch(r"[-+]?\d+(\.\d*)?(E\+?\d+)?").all():
        return _from_numbers(hints, text, notes)
    counted = text.map(numbered_heading)
    if counted.notna().all():
        return Times.of(counted.to_numpy(np.int64), dated=False)
    return from_stamps(text, hints.columns[0], hints.options.day_first)


def _from_numbers(hints: TimeHints, text: pd.Series, notes: Notes) -> Times:
    """Numbers that are dates in one of the usual encodings, or else plain integers."""
    numbers = pd.to_numeric(text)
    name = squeezed(hints.columns[0])
    counts_steps = not name or name in COUNTS_STEPS or name.startswith(("unnamed", "indexlevel"))

    def within(low: float, high: float) -> bool:
        return INTEGER not in hints.options.time_format and numbers.between(low, high).all()

    gaps = set(np.diff(np.unique(numbers)))
    is_named_date = not counts_steps and (role(hints.columns[0]) == "date" or "date" in name)
    is_named_date |= hints.is_date
    has_calendar_gaps = gaps == {7} or gaps - {28, 29} == {30, 31}
    if (is_named_date or has_calendar_gaps) and within(10_000, 80_000):
        seconds = ((numbers - _SPREADSHEET_1970) * 86_400).round()
        return Times.of(seconds.to_numpy(np.int64) * SECOND)

    # R's `ts` writes a month as a fraction of its year.
    months = (12 * numbers).round()
    is_fractional_year = within(1700, 2200) and (numbers % 1).any()
    if is_fractional_year and np.allclose(12 * numbers, months, rtol=0, atol=0.01):
        months_since_1970 = months.to_numpy(np.int64) - 12 * 1970
        return Times.of(micros(months_since_1970.astype("M8[M]")))

    require(numbers % 1 == 0, text, "is neither a date nor a whole number")
    numbers = numbers.astype(np.int64)
    if within(1900_01, 2200_53) and hints.counts_weeks(numbers % 100):
        return hints.weeks(numbers // 100, numbers % 100, False, notes)
    for digits, spelling in _COMPACT.items():
        first_year = 1900 if digits == 10 else 1700  # ten digits below that are Unix time
        scale = 10 ** (digits - 4)
        if within(first_year * scale, 2200 * scale) and (digits > 4 or not counts_steps):
            days = pd.to_datetime(numbers.astype(str), format=spelling, errors="coerce")
            if days.notna().mean() > 0.9:
                require(days.notna(), text, "is not a date")
                return Times.of(micros(days))
    for unit in (SECOND, 1000):  # Unix time
        if within(3e14 / unit, 4e15 / unit):
            return Times.of(numbers.to_numpy() * unit, np.zeros(len(numbers), np.int64))
    return Times.of(numbers.to_numpy(), dated=False)
