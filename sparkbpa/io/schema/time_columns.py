"""Which columns hold the time that a value describes, and which the date of its publication."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.arrow import is_text
from sparkbpa.io.cells import UNNAMED, distinct, holds_dates, mostly, sample
from sparkbpa.io.time.dates import TimeFormat
from sparkbpa.io.time.words import CLOCK, YEAR, hinted_role, period_of_year, role
from sparkbpa.io.vocabulary import FREQUENCY_NAMES, PUBLISHED, SPAN, VINTAGE_NAMES, squeezed
from sparkbpa.model.grid import DAY, Grid, Times
from sparkbpa.model.names import listing
from sparkbpa.model.read_options import DateOptions

_CODE = re.compile(rf"{YEAR.pattern}[0-5]\d([0-3]\d)?")  # such as 202405 or 20240131


def publication_columns(data: pa.Table, names: Sequence[str]) -> list[str]:
    """The columns of dates whose names speak of publishing. The surest comes first."""
    named = [name for name in names if PUBLISHED.search(squeezed(name))]
    found = [n for n in named if holds_dates(data[n]) or mostly(_CODE.fullmatch, data[n])]
    order = {name: k for k, name in enumerate(VINTAGE_NAMES)}
    return sorted(found, key=lambda name: order.get(squeezed(name), len(order)))


def says_weekly(data: pa.Table) -> bool:
    """Whether a column states that the table's times are weeks."""
    stating = (data[name] for name in data.column_names[:50] if squeezed(name) in FREQUENCY_NAMES)
    return any({*sample(column)} in ({"W"}, {"WEEK"}, {"WEEKLY"}) for column in stating)


def find_time(data: pa.Table, names: Sequence[str], options: DateOptions) -> TimeFormat | None:
    """The likeliest spelling of the time. Any other that is plausible must agree with it."""
    found = [TimeFormat(columns, options) for columns in _spellings(data, names)]
    if len(found) < 2:
        return found[0] if found else None
    best, own = found[0], _by_row(data, found[0])
    for other in (spelling for spelling in found[1:] if _is_plausible(data, spelling)):
        if own is None or (times := _by_row(data, other)) is None:
            continue
        if not (agreeing := _agreeing(data, own, best, other)):
            if 2 * distinct(data, other.columns) >= distinct(data, best.columns):
                raise InputError(
                    f"Both {listing(best.columns)} and {listing(other.columns)} could be the time, "
                    "and they differ. Name the one that the values describe with --time-col."
                )
        elif times.step == own.step and times.known.sum() > own.known.sum():
            best, own = agreeing, times
    return best


def _spellings(data: pa.Table, names: Sequence[str]) -> Iterator[tuple[str, ...]]:
    """Dates first, then a year and its parts, then numbers that are named like times."""
    roles = {name: part for name in names if (part := role(name))}
    likely = [*dict.fromkeys([*roles, *names[:50], *names[-5:]])]
    dates = {name: distinct(data, [name]) for name in likely if holds_dates(data[name])}
    if {"date", "time", "year"} & {*roles.values()} and not dates.keys() & roles:
        dates = {name: count for name, count in dates.items() if count > 1}
    for day in sorted(dates, key=lambda n: (dates[n] > 1, n in roles, dates[n]), reverse=True):
        hours = pc.match_substring_regex(data[day][:200].cast(pa.string()), r"[1-9]0?:|:0?[1-9]")
        clocks = [name for name in likely if name != day and _holds_clock(name, data[name])]
        needless = pc.any(hours).as_py() or dates[day] == len(data) > 2
        yield (day,) if needless else (day, *clocks[:1])
    others = [name for name in likely if name not in dates]
    if divided := _year_and_parts(data, others):
        yield divided
    order = ("date", "time", "week", "month", "year", "day", "hour", "minute", "second")
    numbered = [name for part in order for name in others if roles.get(name) == part]
    coded = [n for n in others if hinted_role(n) and mostly(_CODE.fullmatch, data[n])]
    if dates or divided:
        yield from ((name,) for name in coded)
        return
    numbered += filter(UNNAMED.fullmatch, [*names[:1], *names[-1:]])
    numbered += [n for n in others[:1] if mostly(_CODE.fullmatch, data[n])]
    numbered += [n for n in others if hinted_role(n) == "year" and mostly(YEAR.fullmatch, data[n])]
    yield from ((name,) for name in [*coded, *numbered][:1])


def _year_and_parts(data: pa.Table, names: Sequence[str]) -> tuple[str, ...]:
    """A column of years with the columns that divide them, under whatever names."""
    parts = {part: name for name in reversed(names) if (part := role(name))}
    years = [name for name in names if hinted_role(name) == "year"] or names[:3]
    years = [name for name in years if mostly(YEAR.fullmatch, data[name])]
    if not (year := parts.get("year") or next(iter(years), None)):
        return ()
    if {"day", "month"} <= parts.keys():
        smaller = ("month", "day", "hour", "minute", "second")
        return year, *(parts[part] for part in smaller if part in parts)
    units = {name: unit for name in names if name != year and (unit := _unit(data, year, name))}
    finest = min(units, key=lambda name: ("WMQSH".index(units[name]), not role(name)), default=None)
    if finest is None:
        return ()
    stem = squeezed(finest)[:3]  # ISO_WEEK goes with ISO_YEAR, and MMWR_WEEK with MMWR_YEAR
    return next((name for name in years if squeezed(name).startswith(stem)), year), finest


def _unit(data: pa.Table, year: str, name: str) -> str | None:
    """W, M, Q, S or H if a column names weeks, months, quarters or halves of a year."""
    cells, hint = sample(data[name]), hinted_role(name)
    if not cells:
        return None
    if is_text(data[name].type) and not cells[0].isdigit():
        codes = [code for cell in cells if (code := period_of_year(cell)) and code[0] != "A"]
        varied = hint or len({*codes}) > 2
        return codes[0][0] if varied and 2 * len(codes) > len(cells) else None
    if not mostly(lambda cell: re.fullmatch(r"[0-5]?\d(\.0)?", cell), data[name]):
        return None
    if hint in ("week", "month", "quarter"):
        return hint[0].upper()
    # Stores and states are numbered too, so an unknown heading needs the numbers of a calendar.
    numbers = {cell for cell in data[name].cast(pa.string()).unique().to_pylist() if cell}
    if len(numbers) in (52, 53) and {f"{n}" for n in range(10, 53)} <= numbers:
        return "W" if distinct(data, [year, name]) > 2 * distinct(data, [year]) else None
    return "M" if hint == "time" and len(numbers) in (12, 13) else None


def _holds_clock(name: str, column: pa.ChunkedArray) -> bool:
    if pa.types.is_time(column.type) or role(name) == "hour":
        return True
    labelled = role(name) == "time" and len(name) > 1  # T may be a temperature, as in 13.60
    return is_text(column.type) and mostly(
        lambda c: CLOCK.fullmatch(c) and (labelled or ":" in c), column
    )


def _is_plausible(data: pa.Table, other: TimeFormat) -> bool:
    """A year with a month is no rival to a date, since the year may be a fiscal one."""
    if len(other.columns) > 1 and not holds_dates(data[other.columns[0]]):
        return len(other.columns) == 2 and _unit(data, *other.columns) == "W"
    return hinted_role(other.columns[0]) is not None


def _by_row(data: pa.Table, spelling: TimeFormat) -> Times | None:
    """The time of each row, or None unless the columns can be read as dates that keep a step."""
    keys = spelling.keys(data)
    try:
        times = spelling.parse(unique := keys.unique(), Notes())
    except InputError:
        return None
    if not times.dated or not times.step:
        return None
    return replace(times, wall=times.wall[pc.index_in(keys, unique).to_numpy()], offset=None)


def _agreeing(data: pa.Table, own: Times, best: TimeFormat, other: TimeFormat) -> TimeFormat | None:
    """The other spelling, in the calendar of weeks under which it names the same periods."""
    is_span = bool(SPAN.search(squeezed(best.columns[0] + other.columns[0])))
    calendars = dict.fromkeys([other.options.iso_weeks, False, True])
    spellings = [replace(other, options=replace(other.options, iso_weeks=c)) for c in calendars]
    shares = [_share_alike(own, _by_row(data, spelling), is_span) for spelling in spellings]
    return spellings[np.argmax(shares)] if max(shares) > 1 / 3 else None


def _share_alike(one: Times, two: Times | None, is_span: bool) -> float:
    """The share of rows in which two times name one period. Those that are merely close count half.

    Close ones may be the two ends of a period, one instant in two zones, or a day and its week.
    """
    if two is None or one.step is None or two.step is None:
        return 0.0
    if not (both := one.known & two.known).any():
        return 1.0
    first, second = one.wall[both], two.wall[both]
    step = max(one.step, two.step, key=lambda step: step.length)
    grid = Grid.around(0, step)
    same = grid.locate(first, one.step) == grid.locate(second, two.step)
    may_differ = is_span or step.length < DAY or one.step != two.step
    close = may_differ & (np.abs(first - second) <= max(DAY, 1.02 * step.length))
    return float(np.maximum(same, close / 2).mean())
