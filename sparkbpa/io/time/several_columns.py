"""Times that several columns spell together, such as a year and a week."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.time import day_parts
from sparkbpa.io.time.hints import TimeHints
from sparkbpa.io.time.one_column import from_text, translated
from sparkbpa.io.time.spellings import from_clock, from_days, micros, require
from sparkbpa.io.time.stamps import ends_by_clock, labelled
from sparkbpa.io.time.summaries import without_summaries
from sparkbpa.io.time.words import (
    CLOCK,
    RANGE,
    YEAR,
    hinted_role,
    month_number,
    period_of_year,
    role,
)
from sparkbpa.model.grid import Times
from sparkbpa.model.names import listing
from sparkbpa.model.steps import DAY, NO_TIME

_DATE_FIELDS = ["day", "month", "year"]
SEPARATOR = "\x1f"  # between the cells of one time


def from_parts(hints: TimeHints, text: pd.Series, notes: Notes) -> tuple[pd.Series, Times]:
    """The keys that are times, and those: a date and a time of day, or a year and its parts."""
    parts = text.str.split(SEPARATOR, expand=True).reindex(columns=range(len(hints.columns)))
    parts = parts.fillna("").apply(lambda column: column.str.strip().str.removesuffix(".0"))
    parts = parts.apply(translated)
    years = [column for column, name in enumerate(hints.columns) if role(name) == "year"]
    if not years:
        years = [
            column for column in parts if parts[column].str.fullmatch(YEAR.pattern).mean() > 0.5
        ]
    shown = text.str.replace(SEPARATOR, " ")
    if not years:
        days = from_text(hints, parts[0], notes).wall
        return text, _with_clock(hints, days, parts[1], shown, notes)
    if len(hints.columns) == 2:
        period_column = 1 - years[0]
        return _from_periods(hints, parts[years[0]], parts[period_column], period_column, notes)
    *date_roles, last_role = map(hinted_role, hints.columns)
    if sorted(map(str, date_roles)) == _DATE_FIELDS and last_role not in ("minute", "second"):
        date = replace(hints, columns=hints.columns[:3])
        days = _from_fields(date, parts[[0, 1, 2]], shown).wall
        return text, _with_clock(hints, days, parts[3], shown, notes)
    return text, _from_fields(hints, parts, shown)


def _with_clock(
    hints: TimeHints, days: np.ndarray, cells: pd.Series, shown: pd.Series, notes: Notes
) -> Times:
    """Days, each beside a time of day or the number of a part of the day."""
    numbers = day_parts.numbers_of(cells)
    if numbers.notna().all():
        numbers = numbers.astype(int)
        cells = numbers.astype(str)
        count = day_parts.parts_in_a_day(numbers, days)
        if day_parts.are_clock_readings(numbers):
            clock = day_parts.from_clock_readings(numbers)
            return labelled(Times.of(days + clock), ends_by_clock(clock))
        if count and (count > 24 or numbers.min() > 0):
            starts = day_parts.starts(numbers, days, count, notes)
            # Hours from 1 to 24 are called by the times at which they end.
            ends = hints.ends_on_label() or (count == 24 and role(hints.columns[-1]) == "hour")
            wall = np.where(starts == NO_TIME, NO_TIME, starts + ends * (DAY // count))
            return labelled(Times.of(wall), ends)
    starts = cells.str.split(RANGE, n=1).str[0]
    fields = starts.str.replace(r"^(\d\d?)$", r"\1:00", regex=True)
    fields = fields.str.extract(f"{CLOCK.pattern}$")
    require(fields[0].notna(), shown, "has no time of day")
    clock = from_clock(fields, shown)
    is_range = (starts != cells).all()
    return labelled(Times.of(days + clock), False if is_range else ends_by_clock(clock))


def _from_fields(hints: TimeHints, parts: pd.DataFrame, shown: pd.Series) -> Times:
    """A year, a month and more, each in a column that is named for it."""
    parts.columns = [hinted_role(name) for name in hints.columns]
    fields = parts.apply(lambda part: part.map(_as_field))
    fields = fields.apply(pd.to_numeric, errors="coerce")
    require(fields.notna().all(axis=1), shown, "is not a complete time")
    known = {*fields} <= {"year", "month", "day", "hour", "minute", "second"}
    if not known or "month" not in fields or not fields.columns.is_unique:
        raise InputError(f"Cannot make a time of {listing(hints.columns, 6)}. Correct --time-col.")
    stamps = pd.to_datetime(fields.assign(day=fields.get("day", 1)), errors="coerce")
    require(stamps.notna(), shown, "is not a date")
    return Times.of(micros(stamps))


def _from_periods(
    hints: TimeHints, years: pd.Series, periods: pd.Series, column: int, notes: Notes
) -> tuple[pd.Series, Times]:
    """A year beside a week, month or quarter, each as a number, a code or a name."""
    year_first = replace(hints, columns=(hints.columns[1 - column], hints.columns[column]))
    numbers = pd.to_numeric(periods, errors="coerce")
    unit = year_first.unit(years, periods, notes)
    codes = periods.mask(numbers.notna(), unit + periods).map(period_of_year)
    complete = codes.notna() & years.str.fullmatch(r"\d{4}")
    require(complete | (periods == ""), years + " " + periods, "is not a complete time")
    text = without_summaries(years + codes.fillna("A1"), notes)
    if text.str.contains("W").all():
        return text, year_first.weeks(text.str[:4], text.str[5:], False, notes)
    return text, Times.of(from_days(text.str.replace("A1", "M1"), hints.columns[column], None))


def _as_field(cell: str) -> int | str:
    """The number of a month's name, or the cell without the M of a code such as M03."""
    month = month_number(cell)
    return cell.lstrip("M") if month is None else month
