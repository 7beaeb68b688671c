"""Times as people write them. Each spelling is decided once, from a column's distinct values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.arrow import contiguous
from sparkbpa.io.time import day_parts
from sparkbpa.io.time.languages import in_english
from sparkbpa.io.time.spellings import from_clock, from_days, from_format, micros, require
from sparkbpa.io.time.stamps import ends_by_clock, from_stamps, from_typed, labelled
from sparkbpa.io.time.summaries import without_summaries
from sparkbpa.io.time.weeks import from_weeks
from sparkbpa.io.time.words import (
    CLOCK,
    RANGE,
    WEEK,
    YEAR,
    hinted_role,
    month_number,
    numbered_heading,
    period_of_year,
    role,
)
from sparkbpa.io.vocabulary import (
    COUNTS_STEPS,
    ENDS_ON_ITS_DATE,
    FISCAL,
    STARTS_ON_ITS_DATE,
    squeezed,
)
from sparkbpa.model.grid import Times
from sparkbpa.model.names import listing
from sparkbpa.model.read_options import DateOptions
from sparkbpa.model.steps import DAY, NO_TIME, SECOND, WEEKLY, Step

INTEGER = "integer"  # the time format under which a number is never a date
_COMPACT = {  # by the count of digits
    4: "%Y",
    6: "%Y%m",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
_SPREADSHEET_1970 = 25_569  # the number that spreadsheets give to 1 January 1970
_FULL_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+")
_PARTS = ("quarter", "half")
_YEAR_AND_NUMBER = {  # Under a heading that names such parts, more spellings are certain.
    False: r"^(\d{4})[-/_: ](\d\d?)$",
    True: r"^(\d{4})[-/_:. ]?(\d\d?)$",
}
_DATE_FIELDS = ["day", "month", "year"]
_SEPARATOR = "\x1f"


def time_keys(table: pa.Table | pa.RecordBatch, names: Sequence[str]) -> pa.Array:
    """One value for each row's time, however many columns spell it."""
    keys = table[names[0]]
    if len(names) > 1:
        parts = [table[name].cast(pa.string()).fill_null("") for name in names]
        keys = pc.binary_join_element_wise(*parts, _SEPARATOR)
    return contiguous(keys)


@dataclass(frozen=True)
class TimeFormat:
    """The columns that together spell a time, and what is known of how they do."""

    columns: tuple[str, ...]
    options: DateOptions
    is_weekly: bool = False  # the options or the table say so, so 202203 is no month
    is_date: bool = False  # its role says so, so 45000 is a spreadsheet's day number
    ends: bool | None = None  # whether labels end their periods, where another column shows it

    def keys(self, table: pa.Table | pa.RecordBatch) -> pa.Array:
        return time_keys(table, self.columns)

    def parse(self, keys: pa.Array, notes: Notes) -> Times:
        """Read distinct `keys`. Words, and summaries of longer periods, are NO_TIME."""
        typed = pa.types.is_timestamp(keys.type) or pa.types.is_date(keys.type)
        if typed and keys.null_count < len(keys):
            times = from_typed(keys)
        else:
            times = self._written(keys, notes)
        if not times.step:
            return times
        if times.step.unit == "month":
            _warn_of_fiscal_names(keys, self.columns, notes)
        return replace(times, step=self.labelled(times.step))

    def labelled(self, step: Step) -> Step:
        """The step, with its labels at the end of their periods that is known to be theirs."""
        if step == WEEKLY and self.options.week_ending is not None:
            return replace(step, ends_on_label=True if self.options.week_ending == "all" else None)
        return step.labelled(self.ends_on_label())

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

    def _written(self, keys: pa.Array, notes: Notes) -> Times:
        cells = keys.cast(pa.string()).fill_null("").to_pandas().str.normalize("NFKC").str.strip()
        text = cells[cells.str.contains(r"\d") & ~cells.isin(self.options.na_values)].str.upper()
        if text.empty:
            raise InputError(
                f"Column {listing(self.columns)} holds no times. Name another with --time-col."
            )
        times = self._stated(text, notes)
        if times is None:
            if len(self.columns) > 1:
                text, times = self._from_parts(text, notes)
            else:
                text = without_summaries(_in_english(text), notes)
                times = self._from_text(text, notes)
        # `text` now holds only the keys that are times, under their positions among all the keys.
        wall = np.full(len(keys), NO_TIME)
        wall[text.index] = times.wall
        offset = None
        if times.offset is not None:
            offset = np.zeros(len(keys), np.int64)
            offset[text.index] = times.offset
        return Times(wall, offset, times.dated, times.step)

    def _stated(self, text: pd.Series, notes: Notes) -> Times | None:
        """The times under the first of the user's formats that fits most of them."""
        joined = text.str.replace(_SEPARATOR, "-")
        spellings = [spelling for spelling in self.options.time_format if spelling != INTEGER]
        for spelling in spellings:
            times = from_format(joined, spelling)
            if times is not None:
                return times
        if spellings:
            notes.warn(
                f"No --time-format fits {joined.iloc[0]!r} in column {listing(self.columns)}, so "
                "its spelling was detected."
            )
        return None

    def _weeks(self, years: pd.Series, weeks: pd.Series, spelt_as_iso: bool, notes: Notes) -> Times:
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

    def _counts_weeks(self, numbers: pd.Series) -> bool:
        """Whether the numbers that follow the years are weeks, and not months."""
        named = self.is_weekly or hinted_role(self.columns[-1]) == "week"
        return bool(numbers.max() <= 53 and (named or numbers[numbers > 12].nunique() > 1))

    def _unit(self, years: pd.Series, cells: pd.Series, notes: Notes) -> str:
        """W, M, Q or H, for numbers that follow years. The heading says, or else their range."""
        numbers = pd.to_numeric(cells, errors="coerce")
        hint = hinted_role(self.columns[-1])
        if hint == "quarter" and numbers.max() <= 5:
            return "Q"
        if hint == "half" and numbers.max() <= 3:
            return "H"
        if self._counts_weeks(numbers):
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

    def _from_text(self, text: pd.Series, notes: Notes) -> Times:
        """Try each way in which one column may spell its times, from the most particular on."""
        number_last = text.str.replace(r"^(\d\d?)[-/_ ](\d{4})$", r"\2-\1", regex=True)
        pairs = number_last.str.extract(_YEAR_AND_NUMBER[hinted_role(self.columns[0]) in _PARTS])
        years = pairs[0].astype(float)
        suffixes = pairs[1].astype(float)
        if len(text) > 2 and ((years + 1) % 100 == suffixes).all():  # fiscal years, as 2009-10
            return Times.of(from_days(text.str[:4] + "-1", self.columns[0], None))
        unit = self._unit(years, pairs[1], notes) if years.notna().all() else "M"
        if unit == "W":
            return self._weeks(years, suffixes, False, notes)
        if unit != "M":
            return Times.of(from_days(pairs[0] + unit + pairs[1], self.columns[0], None))

        year_first = text.str.replace(rf"^({WEEK} ?\d\d?)[-/, ]+(\d{{4}})$", r"\2\1", regex=True)
        weeks = year_first.str.extract(
            rf"^(?P<year>\d{{4}})[-:_ ]?(?P<mark>{WEEK}) ?(?P<week>\d\d?)$"
        )
        if weeks["year"].notna().all():
            spelt_as_iso = weeks["mark"].iloc[0] in ("W", "KW")
            return self._weeks(weeks["year"], weeks["week"], spelt_as_iso, notes)

        if text.str.fullmatch(r"[-+]?\d+(\.\d*)?(E\+?\d+)?").all():
            return self._from_numbers(text, notes)
        counted = text.map(numbered_heading)
        if counted.notna().all():
            return Times.of(counted.to_numpy(np.int64), dated=False)
        return from_stamps(text, self.columns[0], self.options.day_first)

    def _from_numbers(self, text: pd.Series, notes: Notes) -> Times:
        """Numbers that are dates in one of the usual encodings, or else plain integers."""
        numbers = pd.to_numeric(text)
        name = squeezed(self.columns[0])
        counts_steps = (
            not name or name in COUNTS_STEPS or name.startswith(("unnamed", "indexlevel"))
        )

        def within(low: float, high: float) -> bool:
            return INTEGER not in self.options.time_format and numbers.between(low, high).all()

        gaps = set(np.diff(np.unique(numbers)))
        is_named_date = not counts_steps and (role(self.columns[0]) == "date" or "date" in name)
        is_named_date |= self.is_date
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
        if within(1900_01, 2200_53) and self._counts_weeks(numbers % 100):
            return self._weeks(numbers // 100, numbers % 100, False, notes)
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

    def _from_parts(self, text: pd.Series, notes: Notes) -> tuple[pd.Series, Times]:
        """The keys that are times, and those: a date and a time of day, or a year and its parts."""
        parts = text.str.split(_SEPARATOR, expand=True).reindex(columns=range(len(self.columns)))
        parts = parts.fillna("").apply(lambda column: column.str.strip().str.removesuffix(".0"))
        parts = parts.apply(_in_english)
        years = [column for column, name in enumerate(self.columns) if role(name) == "year"]
        if not years:
            years = [
                column for column in parts if parts[column].str.fullmatch(YEAR.pattern).mean() > 0.5
            ]
        shown = text.str.replace(_SEPARATOR, " ")
        if not years:
            days = self._from_text(parts[0], notes).wall
            return text, self._with_clock(days, parts[1], shown, notes)
        if len(self.columns) == 2:
            period_column = 1 - years[0]
            return self._from_periods(parts[years[0]], parts[period_column], period_column, notes)
        *date_roles, last_role = map(hinted_role, self.columns)
        if sorted(map(str, date_roles)) == _DATE_FIELDS and last_role not in ("minute", "second"):
            date = replace(self, columns=self.columns[:3])
            days = date._from_fields(parts[[0, 1, 2]], shown).wall
            return text, self._with_clock(days, parts[3], shown, notes)
        return text, self._from_fields(parts, shown)

    def _with_clock(
        self, days: np.ndarray, cells: pd.Series, shown: pd.Series, notes: Notes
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
                ends = self.ends_on_label() or (count == 24 and role(self.columns[-1]) == "hour")
                wall = np.where(starts == NO_TIME, NO_TIME, starts + ends * (DAY // count))
                return labelled(Times.of(wall), ends)
        starts = cells.str.split(RANGE, n=1).str[0]
        fields = starts.str.replace(r"^(\d\d?)$", r"\1:00", regex=True)
        fields = fields.str.extract(f"{CLOCK.pattern}$")
        require(fields[0].notna(), shown, "has no time of day")
        clock = from_clock(fields, shown)
        is_range = (starts != cells).all()
        return labelled(Times.of(days + clock), False if is_range else ends_by_clock(clock))

    def _from_fields(self, parts: pd.DataFrame, shown: pd.Series) -> Times:
        """A year, a month and more, each in a column that is named for it."""
        parts.columns = [hinted_role(name) for name in self.columns]
        fields = parts.apply(lambda part: part.map(_as_field))
        fields = fields.apply(pd.to_numeric, errors="coerce")
        require(fields.notna().all(axis=1), shown, "is not a complete time")
        known = {*fields} <= {"year", "month", "day", "hour", "minute", "second"}
        if not known or "month" not in fields or not fields.columns.is_unique:
            raise InputError(
                f"Cannot make a time of {listing(self.columns, 6)}. Correct --time-col."
            )
        stamps = pd.to_datetime(fields.assign(day=fields.get("day", 1)), errors="coerce")
        require(stamps.notna(), shown, "is not a date")
        return Times.of(micros(stamps))

    def _from_periods(
        self, years: pd.Series, periods: pd.Series, column: int, notes: Notes
    ) -> tuple[pd.Series, Times]:
        """A year beside a week, month or quarter, each as a number, a code or a name."""
        year_first = replace(self, columns=(self.columns[1 - column], self.columns[column]))
        numbers = pd.to_numeric(periods, errors="coerce")
        unit = year_first._unit(years, periods, notes)
        codes = periods.mask(numbers.notna(), unit + periods).map(period_of_year)
        complete = codes.notna() & years.str.fullmatch(r"\d{4}")
        require(complete | (periods == ""), years + " " + periods, "is not a complete time")
        text = without_summaries(years + codes.fillna("A1"), notes)
        if text.str.contains("W").all():
            return text, year_first._weeks(text.str[:4], text.str[5:], False, notes)
        return text, Times.of(from_days(text.str.replace("A1", "M1"), self.columns[column], None))


def _in_english(text: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(text)
    if not distinct.str.contains(r"[^\W\d_]").any():
        return text
    return pd.Series(
        np.array(in_english(distinct.tolist(), is_time=True), object)[codes], text.index
    )


def _warn_of_fiscal_names(keys: pa.Array, columns: Sequence[str], notes: Notes) -> None:
    label = str(keys.drop_null()[0])
    is_fiscal = FISCAL.search(squeezed(columns[0])) or FISCAL.search(squeezed(label))
    if is_fiscal and not _FULL_DATE.match(label):
        notes.warn(
            f"{listing(columns)} does not say when its fiscal year starts, so it was read as the "
            "calendar's. To say so, date each period by its last day."
        )


def _as_field(cell: str) -> int | str:
    """The number of a month's name, or the cell without the M of a code such as M03."""
    month = month_number(cell)
    return cell.lstrip("M") if month is None else month
