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
_COMPACT = {4 + 2 * k: "%Y%m%d%H%M%S"[: 2 + 2 * k] for k in range(6)}  # by the count of digits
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
        times = (
            _typed(keys) if typed and keys.null_count < len(keys) else self._written(keys, notes)
        )
        if times.step != WEEKLY:
            return times
        return replace(times, step=replace(WEEKLY, ends_on_label=self.ends_on_label()))

    def ends_on_label(self) -> bool | None:
        """Whether a week's date is its last day or its first, where an option or heading says."""
        stated, heading = self.options.week_ending, squeezed(self.columns[0])
        if stated is not None:
            return stated == "all" or None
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
        if (found := self._stated(text, notes)) is None:
            if len(self.columns) > 1:
                text, found = self._from_parts(text, notes)
            else:
                found = self._from_text(text := _without_summaries(text, notes), notes)
        wall, offset = np.full(len(keys), NO_TIME), None
        wall[text.index] = found.wall
        if found.offset is not None:
            offset = np.zeros(len(keys), np.int64)
            offset[text.index] = found.offset
        return Times(wall, offset, found.dated, found.step)

    def _stated(self, text: pd.Series, notes: Notes) -> Times | None:
        """The times under the first of the user's formats that fits most of them."""
        joined = text.str.replace(_SEPARATOR, "-")
        for spelling in (f for f in self.options.time_format if f != INTEGER):
            if (found := from_format(joined, spelling)) is not None:
                return found
        if {*self.options.time_format} - {INTEGER}:
            notes.warn(
                f"No --time-format fits {joined.iloc[0]!r} in column {listing(self.columns)}, so "
                "its spelling was detected."
            )
        return None

    def _weeks(self, years: pd.Series, weeks: pd.Series, iso: bool, notes: Notes) -> Times:
        """`iso` tells whether the spelling is ISO's own."""
        names, stated = squeezed("".join(self.columns)), self.options.iso_weeks
        by_name = True if "iso" in names else False if "mmwr" in names else iso or None
        return from_weeks(years, weeks, by_name if stated is None else stated, notes)

    def _counts_weeks(self, numbers: pd.Series) -> bool:
        """Whether the numbers that follow the years are weeks, and not months."""
        named = self.is_weekly or hinted_role(self.columns[-1]) == "week"
        return bool(numbers.max() <= 53 and (named or numbers[numbers > 12].nunique() > 1))

    def _from_text(self, text: pd.Series, notes: Notes) -> Times:
        pairs = text.str.extract(r"^(\d{4})[-/_ ](\d\d?)$").astype(float)
        if len(text) > 2 and ((pairs[0] + 1) % 100 == pairs[1]).all():  # fiscal years, as 2009-10
            return Times.of(from_days(text.str[:4] + "-1", self.columns[0], None))
        if pairs[0].notna().all() and self._counts_weeks(pairs[1]):
            return self._weeks(pairs[0], pairs[1], False, notes)
        marked = text.str.replace(rf"^({WEEK} ?\d\d?)[-/, ]+(\d{{4}})$", r"\2\1", regex=True)
        marked = marked.str.extract(rf"^(\d{{4}})[-:_ ]?({WEEK}) ?(\d\d?)$")
        if marked[0].notna().all():
            return self._weeks(marked[0], marked[2], marked[1].iloc[0] in ("W", "KW"), notes)
        if text.str.fullmatch(r"[-+]?\d+(\.\d*)?(E\+?\d+)?").all():
            return self._from_numbers(text, notes)
        if (counted := text.map(numbered_heading)).notna().all():
            return Times.of(counted.to_numpy(np.int64), dated=False)
        first = text.str.replace(r"^(\d{4}-\d\d-\d\d)(?: - |/)\d{4}-.*", r"\1", regex=True)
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
        numbers, name = pd.to_numeric(text), squeezed(self.columns[0])
        counts = name in COUNTS_STEPS or name.startswith(("unnamed", "indexlevel")) or not name
        part = None if counts else role(self.columns[0]) or "time"

        def within(low: float, high: float) -> bool:
            return INTEGER not in self.options.time_format and numbers.between(low, high).all()

        gaps = set(np.diff(np.unique(numbers)))
        calendar = part == "date" or gaps == {7} or gaps - {28, 29} == {30, 31}
        if calendar and within(10_000, 80_000):  # a spreadsheet's day numbers
            return Times.of(((numbers - 25_569) * 86_400).round().to_numpy(np.int64) * SECOND)
        months = (12 * numbers).round()
        if (
            within(1700, 2200)
            and (numbers % 1).any()
            and np.allclose(12 * numbers, months, 0, 0.01)
        ):
            return Times.of(
                micros((months.to_numpy(np.int64) - 12 * 1970).astype("M8[M]"))
            )  # R's ts
        require(numbers % 1 == 0, text, "is neither a date nor a whole number")
        numbers = numbers.astype(np.int64)
        if within(1900_01, 2200_53) and self._counts_weeks(numbers % 100):
            return self._weeks(numbers // 100, numbers % 100, False, notes)
        for digits, spelling in _COMPACT.items():
            first_year = 1900 if digits == 10 else 1700  # ten digits below that are Unix time
            scale = 10 ** (digits - 4)
            if within(first_year * scale, 2200 * scale) and (digits > 4 or part):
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
        years = [k for k in parts if parts[k].str.fullmatch(YEAR.pattern).mean() > 0.5]
        years = [k for k, name in enumerate(self.columns) if role(name) == "year"] or years
        shown = text.str.replace(_SEPARATOR, " ")
        if not years:
            clock = parts[1].str.replace(r"^(\d\d?)$", r"\1:00", regex=True)
            clock = clock.str.extract(f"{CLOCK.pattern}$")
            require(clock[0].notna(), shown, "has no time of day")
            return text, Times.of(self._from_text(parts[0], notes).wall + from_clock(clock, shown))
        if len(self.columns) == 2:
            return self._from_periods(parts[years[0]], parts[1 - years[0]], 1 - years[0], notes)
        parts.columns = [hinted_role(name) for name in self.columns]
        fields = parts.apply(lambda part: part.map(lambda c: month_number(c) or c.lstrip("M")))
        fields = fields.apply(pd.to_numeric, errors="coerce")
        require(fields.notna().all(axis=1), shown, "is not a complete time")
        known = {*fields} <= {"year", "month", "day", "hour", "minute", "second"}
        if not known or "month" not in fields or not fields.columns.is_unique:
            raise InputError(
                f"Cannot make a time of {listing(self.columns, 6)}. Correct --time-col."
            )
        stamps = pd.to_datetime(fields.assign(day=fields.get("day", 1)), errors="coerce")
        require(stamps.notna(), shown, "is not a date")
        return text, Times.of(micros(stamps))

    def _from_periods(
        self, years: pd.Series, periods: pd.Series, column: int, notes: Notes
    ) -> tuple[pd.Series, Times]:
        """A year beside a week, month or quarter, each as a number, a code or a name."""
        own = replace(self, columns=(self.columns[1 - column], self.columns[column]))
        numbers = pd.to_numeric(periods, errors="coerce")
        is_quarter = hinted_role(own.columns[1]) == "quarter"
        unit = "Q" if is_quarter else "W" if own._counts_weeks(numbers) else "M"
        codes = periods.mask(numbers.notna(), unit + periods).map(period_of_year)
        complete = codes.notna() & years.str.fullmatch(r"\d{4}")
        require(complete | (periods == ""), years + " " + periods, "is not a complete time")
        text = _without_summaries(years + codes.fillna("A1"), notes)
        if text.str.contains("W").all():
            return text, own._weeks(text.str[:4], text.str[5:], False, notes)
        return text, Times.of(from_days(text.str.replace("A1", "M1"), own.columns[1], None))


def _without_summaries(text: pd.Series, notes: Notes) -> pd.Series:
    """Statistical offices list yearly and quarterly figures, and labelled rows, among the rest."""
    is_label = text.str.contains(r"[^\W\d]{4}") & text.map(DATE.match).isna()
    kept = ~is_label if is_label.mean() < 0.5 else is_label | True
    joint = r"\d{4}[-:_ ]?"
    # 201913 is a whole year, unless 201914 or the like shows that these are weeks.
    are_weeks = text.str.fullmatch(r"\d{4}(1[4-9]|[2-5]\d)").any() or text.str[:4].nunique() < 2
    thirteenths = text.str.fullmatch(r"\d{4}13") & (not are_weeks)
    kinds = [
        text.str.fullmatch(rf"{joint}{WEEK}\d\d?"),
        text.str.fullmatch(rf"{joint}(M(?!13)\d\d?|{MONTH})|\d{{4}}-?\d\d", case=False)
        & ~thirteenths,
        text.str.fullmatch(rf"{joint}Q0?[1-4]"),
        text.str.fullmatch(rf"{joint}[SH]0?[12]"),
        text.str.fullmatch(rf"{YEAR.pattern}|{joint}(M13|Q0?5|[SH]0?3|A0?1)") | thirteenths,
    ]
    if np.logical_or.reduce([*kinds, ~kept]).all():
        kept = max(kinds, key=pd.Series.sum)
    if not kept.all():
        notes.warn(
            f"Rows of yearly or other summaries, or of notes, were skipped: {listing(text[~kept])}."
        )
    return text[kept]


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
    return (-1 if "-" in zone else 1) * (int(digits[:2]) * 60 + int(digits[2:])) * 60 * SECOND
