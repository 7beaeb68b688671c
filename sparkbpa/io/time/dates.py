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
from sparkbpa.io.time.spellings import from_clock, from_days, from_format, micros, require
from sparkbpa.io.time.weeks import from_weeks
from sparkbpa.io.time.words import (
    CLOCK,
    DATE,
    MONTH,
    WEEK,
    YEAR,
    hinted_role,
    month_number,
    numbered_heading,
    period_of_year,
    role,
)
from sparkbpa.io.time.zones import SPARK_ZONE, are_midnights
from sparkbpa.io.vocabulary import COUNTS_STEPS, ENDS_ON_ITS_DATE, STARTS_ON_ITS_DATE, squeezed
from sparkbpa.model.grid import DAY, HOUR, NO_TIME, SECOND, WEEKLY, Times
from sparkbpa.model.names import listing
from sparkbpa.model.read_options import DateOptions

INTEGER = "integer"  # the time format under which a number is never a date
_OFFSET = r"(?(2) ?[+-]\d\d:?\d*|(?!))"  # only after a time of day, or 2024-01 would have one
_STAMP = rf"^(.*?)(?:(?:T|,? +){CLOCK.pattern}|T(\d\d))? ?(Z|UTC|GMT|{_OFFSET})?$"
_COMPACT = {  # by the count of digits
    4: "%Y",
    6: "%Y%m",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
_SPREADSHEET_1970 = 25_569  # the number that spreadsheets give to 1 January 1970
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

    def keys(self, table: pa.Table | pa.RecordBatch) -> pa.Array:
        return time_keys(table, self.columns)

    def parse(self, keys: pa.Array, notes: Notes) -> Times:
        """Read distinct `keys`. Words, and summaries of longer periods, are NO_TIME."""
        typed = pa.types.is_timestamp(keys.type) or pa.types.is_date(keys.type)
        if typed and keys.null_count < len(keys):
            times = _typed(keys)
        else:
            times = self._written(keys, notes)
        if times.step != WEEKLY:
            return times
        return replace(times, step=replace(WEEKLY, ends_on_label=self.ends_on_label()))

    def ends_on_label(self) -> bool | None:
        """Whether a week's date is its last day or its first, where an option or heading says."""
        if self.options.week_ending is not None:
            return True if self.options.week_ending == "all" else None
        heading = squeezed(self.columns[0])
        if ENDS_ON_ITS_DATE.search(heading):
            return True
        return False if STARTS_ON_ITS_DATE.search(heading) else None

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
                text = _without_summaries(text, notes)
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

    def _from_text(self, text: pd.Series, notes: Notes) -> Times:
        """Try each way in which one column may spell its times, from the most particular on."""
        pairs = text.str.extract(r"^(\d{4})[-/_ ](\d\d?)$").astype(float)
        years = pairs[0]
        suffixes = pairs[1]
        if len(text) > 2 and ((years + 1) % 100 == suffixes).all():  # fiscal years, as 2009-10
            return Times.of(from_days(text.str[:4] + "-1", self.columns[0], None))
        if years.notna().all() and self._counts_weeks(suffixes):
            return self._weeks(years, suffixes, False, notes)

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
        return self._from_stamps(text)

    def _from_stamps(self, text: pd.Series) -> Times:
        """Dates, each with any time of day and offset. A range stands for its first date."""
        first = text.str.replace(r"^(\d{4}-\d\d-\d\d)(?: - |/)\d{4}-.*", r"\1", regex=True)
        # The groups are the date, the four of CLOCK, an hour that stands alone, and the zone.
        parts = first.str.extract(_STAMP)
        codes, days = pd.factorize(parts[0].fillna(first))
        wall = from_days(pd.Series(days), self.columns[0], self.options.day_first)[codes]
        wall += from_clock(parts[[1, 2, 3, 4]], text)
        wall += parts[5].astype(float).fillna(0).to_numpy(np.int64) * HOUR
        zones = parts[6]
        if zones.isna().all() or not (wall % DAY).any():
            return Times.of(wall)
        require(zones.notna(), text, "has no UTC offset, unlike other times")
        offsets = {zone: _offset(zone) for zone in zones.unique()}
        return Times.of(wall, zones.map(offsets).to_numpy(np.int64))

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
        is_named_date = not counts_steps and role(self.columns[0]) == "date"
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
        years = [column for column, name in enumerate(self.columns) if role(name) == "year"]
        if not years:
            years = [
                column for column in parts if parts[column].str.fullmatch(YEAR.pattern).mean() > 0.5
            ]
        shown = text.str.replace(_SEPARATOR, " ")
        if not years:
            clock = parts[1].str.replace(r"^(\d\d?)$", r"\1:00", regex=True)
            clock = clock.str.extract(f"{CLOCK.pattern}$")
            require(clock[0].notna(), shown, "has no time of day")
            return text, Times.of(self._from_text(parts[0], notes).wall + from_clock(clock, shown))
        if len(self.columns) == 2:
            period_column = 1 - years[0]
            return self._from_periods(parts[years[0]], parts[period_column], period_column, notes)
        return text, self._from_fields(parts, shown)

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
        if hinted_role(self.columns[column]) == "quarter":
            unit = "Q"
        elif year_first._counts_weeks(numbers):
            unit = "W"
        else:
            unit = "M"
        codes = periods.mask(numbers.notna(), unit + periods).map(period_of_year)
        complete = codes.notna() & years.str.fullmatch(r"\d{4}")
        require(complete | (periods == ""), years + " " + periods, "is not a complete time")
        text = _without_summaries(years + codes.fillna("A1"), notes)
        if text.str.contains("W").all():
            return text, year_first._weeks(text.str[:4], text.str[5:], False, notes)
        return text, Times.of(from_days(text.str.replace("A1", "M1"), self.columns[column], None))


def _as_field(cell: str) -> int | str:
    """The number of a month's name, or the cell without the M of a code such as M03."""
    month = month_number(cell)
    return cell.lstrip("M") if month is None else month


def _without_summaries(text: pd.Series, notes: Notes) -> pd.Series:
    """Statistical offices list yearly and quarterly figures, and labelled rows, among the rest."""
    is_label = text.str.contains(r"[^\W\d]{4}") & text.map(DATE.match).isna()
    kept = ~is_label if is_label.mean() < 0.5 else pd.Series(True, text.index)
    kinds = _period_kinds(text)
    if np.logical_or.reduce([*kinds, ~kept]).all():
        kept = max(kinds, key=pd.Series.sum)
    if not kept.all():
        notes.warn(
            f"Rows of yearly or other summaries, or of notes, were skipped: {listing(text[~kept])}."
        )
    return text[kept]


def _period_kinds(text: pd.Series) -> list[pd.Series]:
    """Masks of the weeks, months, quarters, half-years and whole years among some times."""
    year = r"\d{4}[-:_ ]?"
    # 201913 is a whole year, unless 201914 or the like shows that these are weeks.
    are_weeks = text.str.fullmatch(r"\d{4}(1[4-9]|[2-5]\d)").any() or text.str[:4].nunique() < 2
    thirteenths = text.str.fullmatch(r"\d{4}13") & (not are_weeks)
    weeks = text.str.fullmatch(rf"{year}{WEEK}\d\d?")
    months = text.str.fullmatch(rf"{year}(M(?!13)\d\d?|{MONTH})|\d{{4}}-?\d\d", case=False)
    quarters = text.str.fullmatch(rf"{year}Q0?[1-4]")
    half_years = text.str.fullmatch(rf"{year}[SH]0?[12]")
    years = text.str.fullmatch(rf"{YEAR.pattern}|{year}(M13|Q0?5|[SH]0?3|A0?1)")
    return [weeks, months & ~thirteenths, quarters, half_years, years | thirteenths]


def _typed(keys: pa.Array) -> Times:
    zone = getattr(keys.type, "tz", None)
    instants = keys.cast(pa.timestamp("us", zone), safe=False)
    utc = instants.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
    if zone is None:
        return Times.of(utc)
    wall = micros(pd.DatetimeIndex(instants.to_pandas()).tz_localize(None))
    known = utc != NO_TIME
    if not (wall[known] % DAY).any():
        return Times.of(wall)
    if zone == SPARK_ZONE and are_midnights(utc[known]):
        return Times.of(np.where(known, (utc + DAY // 2 - 1) // DAY * DAY, NO_TIME))
    return Times.of(wall, wall - utc)


def _offset(zone: str) -> int:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    minutes = int(digits[:2]) * 60 + int(digits[2:])
    sign = -1 if "-" in zone else 1
    return sign * minutes * 60 * SECOND
