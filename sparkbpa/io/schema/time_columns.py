"""Which columns spell a time. Where several could, they must agree."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.arrow import is_text
from sparkbpa.io.cells import UNNAMED, distinct, holds_dates, mostly, sample
from sparkbpa.io.time.dates import TimeFormat, time_keys
from sparkbpa.io.time.day_parts import NUMBERED, are_clock_readings, numbers_of, parts_in_a_day
from sparkbpa.io.time.languages import in_english
from sparkbpa.io.time.words import CLOCK, RANGE, YEAR, hinted_role, period_of_year, role
from sparkbpa.io.vocabulary import PART_OF_DAY, SPAN, squeezed
from sparkbpa.model.grid import Grid, Times
from sparkbpa.model.names import listing
from sparkbpa.model.read_options import DateOptions
from sparkbpa.model.steps import DAY, WEEKLY

TIME_CODE = re.compile(rf"{YEAR.pattern}[0-5]\d([0-3]\d)?")  # such as 202405 or 20240131
UNIT_OF_ROLE: dict[str | None, str] = {"week": "W", "month": "M", "quarter": "Q", "half": "H"}
NEARLY_ALL = 0.99  # of the rows, on which two spellings agree
_UNITS = "WMQSH"  # from the finest: week, month, quarter, and two letters for half a year
_PREFERRED_ROLES = ("date", "time", "week", "month", "year", "day", "hour", "minute", "second")
_SMALL_NUMBER = re.compile(r"[0-5]?\d(\.0)?")


def find_time(data: pa.Table, names: Sequence[str], options: DateOptions) -> TimeFormat | None:
    """The likeliest spelling of the time among the named columns, or None if there is none.

    Any other spelling that is plausible must agree with it. One that agrees, and gives more rows a
    time, takes its place.
    """
    spellings = [TimeFormat(columns, options) for columns in _spellings(data, names)]
    if not spellings:
        return None
    best, *rivals = spellings
    best = with_weeks_beside(data, names, best) if rivals else best
    best_times = _by_row(data, best) if rivals else None
    if best_times is None:
        return best
    for rival in rivals:
        is_plausible = _is_plausible(data, rival)
        may_fill_in = len(rival.columns) > 1 and not best_times.known.all()
        rival_times = _by_row(data, rival) if is_plausible or may_fill_in else None
        if rival_times is None:
            continue
        agreeing, share = _most_alike(data, best_times, best, rival)
        if share <= (1 / 3 if is_plausible else NEARLY_ALL):
            if is_plausible and 2 * distinct(data, rival.columns) >= distinct(data, best.columns):
                raise InputError(
                    f"Both {listing(best.columns)} and {listing(rival.columns)} could be the time, "
                    "and they differ. Name the one that the values describe with --time-col."
                )
            continue
        assert rival_times.step and best_times.step
        dates_more_rows = rival_times.known.sum() > best_times.known.sum()
        if rival_times.step.length <= best_times.step.length and dates_more_rows:
            best = agreeing
            best_times = rival_times
    return best


def with_weeks_beside(data: pa.Table, names: Sequence[str], dates: TimeFormat) -> TimeFormat:
    """Weekly dates, which close or open their weeks as the week numbers in their rows show."""
    if len(dates.columns) > 1 or dates.ends_on_label() is not None or dates.options.week_ending:
        return dates
    others = [name for name in names if name not in dates.columns]
    weeks = [TimeFormat(columns, dates.options) for columns in _spellings(data, others)]
    weeks = [each for each in weeks if hinted_role(each.columns[-1]) == "week"]
    if not weeks or not holds_dates(data[dates.columns[0]]):
        return dates
    for ends in (None, True, False):
        reading = replace(dates, ends=ends)
        times = _by_row(data, reading)
        if times is None or times.step != WEEKLY:
            break
        if _most_alike(data, times, reading, weeks[0])[1] > NEARLY_ALL:
            return reading
    return dates


def _spellings(data: pa.Table, names: Sequence[str]) -> list[tuple[str, ...]]:
    """Dates first, then a year and its parts, then numbers that are named like times."""
    roles = {}
    for name in names:
        part = role(name)
        if part:
            roles[name] = part
    # A wide table has too many columns to look into each.
    likely = list(dict.fromkeys([*roles, *names[:50], *names[-5:]]))
    dates = _date_columns(data, likely, roles)
    spellings = [_with_clock(data, name, n_dates, likely) for name, n_dates in dates.items()]

    others = [name for name in likely if name not in dates]
    year_and_parts = _year_and_parts(data, others)
    if year_and_parts:
        is_day = role(year_and_parts[-1]) == "day"
        spellings.append(_with_part(data, year_and_parts, others) if is_day else year_and_parts)

    hinted = [name for name in others if hinted_role(name)]
    coded = [name for name in hinted if mostly(TIME_CODE.fullmatch, data[name])]
    if spellings:
        return spellings + [(name,) for name in coded]

    # Failing all else, the time is the likeliest single column of numbers.
    numbered = list(coded)
    for part in _PREFERRED_ROLES:
        numbered += [name for name in others if roles.get(name) == part]
    numbered += [
        name for name in hinted if hinted_role(name) == "quarter" and _has_years(data[name])
    ]
    numbered += filter(UNNAMED.fullmatch, [*names[:1], *names[-1:]])
    numbered += [name for name in others[:1] if mostly(TIME_CODE.fullmatch, data[name])]
    named_years = [name for name in hinted if hinted_role(name) == "year"]
    numbered += [name for name in named_years if mostly(YEAR.fullmatch, data[name])]
    return [
        _with_part(data, (name,), others) if name in coded else (name,) for name in numbered[:1]
    ]


def _has_years(column: pa.ChunkedArray) -> bool:
    return mostly(YEAR.match, column)


def _date_columns(data: pa.Table, names: Sequence[str], roles: dict[str, str]) -> dict[str, int]:
    """The columns of dates, the likeliest time first, each with its number of distinct dates."""
    dated = [name for name in names if holds_dates(data[name], bool(hinted_role(name)))]
    counts = {name: distinct(data, [name]) for name in dated}
    # A constant date is not the time if a column without dates is named like one.
    has_named_time = any(part in ("date", "time", "year") for part in roles.values())
    if has_named_time and not any(name in roles for name in counts):
        counts = {name: count for name, count in counts.items() if count > 1}

    def likelihood(name: str) -> tuple[bool, bool, int]:
        return counts[name] > 1, name in roles, counts[name]

    return {name: counts[name] for name in sorted(counts, key=likelihood, reverse=True)}


def _with_clock(data: pa.Table, day: str, n_dates: int, names: Sequence[str]) -> tuple[str, ...]:
    """A column of dates, and the column of times of day beside it if the dates need one."""
    first_dates = data[day][:200].cast(pa.string())
    has_hours = pc.any(pc.match_substring_regex(first_dates, r"[1-9]0?:|:0?[1-9]")).as_py()
    tells_rows_apart = n_dates == len(data) and n_dates > 2
    if has_hours or tells_rows_apart:
        return (day,)
    clocks = [name for name in names if name != day and _holds_clock(name, data[name])]
    return (day, clocks[0]) if clocks else _with_part(data, (day,), names)


def _with_part(data: pa.Table, day: tuple[str, ...], names: Sequence[str]) -> tuple[str, ...]:
    """The columns of a date, and any beside them that numbers the parts of the day."""
    parts = [name for name in names if name not in day and _divides_days(data, day, name)]
    return (*day, *parts[:1])


def _divides_days(data: pa.Table, day: Sequence[str], name: str) -> bool:
    """Stores are numbered too, so numbered parts of a day need a heading that says so."""
    if not PART_OF_DAY.search(squeezed(name)) or not mostly(NUMBERED.fullmatch, data[name]):
        return False
    rows = pa.table({"day": time_keys(data, day), "part": data[name].cast(pa.string())})
    rows = rows.group_by(["day", "part"]).aggregate([]).to_pandas()
    numbers = numbers_of(rows["part"]).dropna()
    days = rows["day"][numbers.index].to_numpy(str)
    is_dense = 2 * numbers.nunique() > numbers.max()
    return are_clock_readings(numbers) or bool(is_dense and parts_in_a_day(numbers, days))


def _year_and_parts(data: pa.Table, names: Sequence[str]) -> tuple[str, ...]:
    """A column of years with the columns that divide them, under whatever names."""
    column_of: dict[str, str] = {}  # the first column that is named for each part of a time
    for name in names:
        part = role(name)
        if part:
            column_of.setdefault(part, name)
    likely_years = [name for name in names if hinted_role(name) == "year"] or names[:3]
    years = [name for name in likely_years if mostly(YEAR.fullmatch, data[name])]
    year = column_of.get("year") or next(iter(years), None)
    if not year:
        return ()
    if "day" in column_of and "month" in column_of:
        smaller = ("month", "day", "hour", "minute", "second")
        return year, *(column_of[part] for part in smaller if part in column_of)

    units = {}
    for name in names:
        unit = None if name == year else _unit(data, year, name)
        if unit:
            units[name] = unit
    if not units:
        return ()
    finest = min(units, key=lambda name: (_UNITS.index(units[name]), not role(name)))
    # ISO_WEEK goes with ISO_YEAR, and MMWR_WEEK with MMWR_YEAR.
    stem = squeezed(finest)[:3]
    year = next((name for name in years if squeezed(name).startswith(stem)), year)
    return year, finest


def _unit(data: pa.Table, year: str, name: str) -> str | None:
    """W, M, Q, S or H if a column names weeks, months, quarters or halves of a year."""
    column = data[name]
    cells = sample(column)
    hint = hinted_role(name)
    if not cells:
        return None
    if is_text(column.type) and not cells[0].isdigit():
        return _unit_of_words(in_english(cells, is_time=bool(hint)), is_named_like_time=bool(hint))
    if not mostly(_SMALL_NUMBER.fullmatch, column):
        return None
    if hint in UNIT_OF_ROLE:
        return UNIT_OF_ROLE[hint]
    # Stores and states are numbered too, so an unknown heading needs the numbers of a calendar.
    numbers = {cell for cell in column.cast(pa.string()).unique().to_pylist() if cell}
    if len(numbers) in (52, 53) and numbers.issuperset(map(str, range(10, 53))):
        divides_years = distinct(data, [year, name]) > 2 * distinct(data, [year])
        return "W" if divides_years else None
    if hint == "time" and len(numbers) in (12, 13):
        return "M"
    if hint == "time" and numbers == set("1234"):
        return "Q"
    return None


def _unit_of_words(cells: Sequence[str], is_named_like_time: bool) -> str | None:
    """The unit of cells such as Mar or Q1, if most of them name a part of a year."""
    codes = [code for code in map(period_of_year, cells) if code and not code.startswith("A")]
    if 2 * len(codes) <= len(cells):
        return None
    if is_named_like_time or len(set(codes)) > 2:
        return codes[0][0]
    return None


def _holds_clock(name: str, column: pa.ChunkedArray) -> bool:
    """Whether a column holds times of day."""
    if pa.types.is_time(column.type) or role(name) == "hour":
        return True
    if not is_text(column.type):
        return False
    is_named_time = role(name) == "time" and len(name) > 1  # T may be a temperature, as in 13.60.

    def is_clock(cell: str) -> bool:
        return bool(CLOCK.fullmatch(RANGE.split(cell)[0])) and (is_named_time or ":" in cell)

    return mostly(is_clock, column)


def _is_plausible(data: pa.Table, rival: TimeFormat) -> bool:
    """A year with a month is no rival to a date, since the year may be a fiscal one."""
    if len(rival.columns) > 1 and not holds_dates(data[rival.columns[0]]):
        return len(rival.columns) == 2 and _unit(data, *rival.columns) == "W"
    return hinted_role(rival.columns[0]) is not None


def _by_row(data: pa.Table, spelling: TimeFormat) -> Times | None:
    """The time of each row, or None unless the columns can be read as dates that keep a step."""
    keys = spelling.keys(data)
    distinct_keys = keys.unique()
    try:
        times = spelling.parse(distinct_keys, Notes())
    except InputError:
        return None
    if not times.dated or not times.step:
        return None
    positions = pc.index_in(keys, distinct_keys).to_numpy()
    return replace(times, wall=times.wall[positions], offset=None)


def _most_alike(
    data: pa.Table, best_times: Times, best: TimeFormat, rival: TimeFormat
) -> tuple[TimeFormat, float]:
    """The rival in the calendar of weeks that agrees most with the best, and on what share."""
    is_span = bool(SPAN.search(squeezed(best.columns[0] + rival.columns[0])))
    spellings = []
    for iso_weeks in dict.fromkeys([rival.options.iso_weeks, False, True]):
        spellings.append(replace(rival, options=replace(rival.options, iso_weeks=iso_weeks)))
    shares = [_share_alike(best_times, _by_row(data, spelling), is_span) for spelling in spellings]
    return spellings[np.argmax(shares)], max(shares)


def _share_alike(first: Times, second: Times | None, is_span: bool) -> float:
    """The share of rows in which two times name one period. Those that are merely close count half.

    Close ones may be the two ends of a period, one instant in two zones, or a day and its week.
    """
    if second is None or first.step is None or second.step is None:
        return 0.0
    both_known = first.known & second.known
    if not both_known.any():
        return 1.0
    first_wall = first.wall[both_known]
    second_wall = second.wall[both_known]
    step = max(first.step, second.step, key=lambda step: step.length)
    grid = Grid.around(0, step)
    is_same = grid.locate(first_wall, first.step) == grid.locate(second_wall, second.step)
    may_differ = is_span or step.length < DAY or first.step != second.step
    is_close = may_differ & (np.abs(first_wall - second_wall) <= max(DAY, 1.02 * step.length))
    return float(np.maximum(is_same, is_close / 2).mean())
