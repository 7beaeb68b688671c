"""Where a table keeps its times: in its headings, or in columns beside dates of publication."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sparkbpa.errors import InputError
from sparkbpa.io.arrow import is_list
from sparkbpa.io.cells import UNNAMED, distinct, holds_dates, mostly, sample
from sparkbpa.io.schema.numbers import NumberFormat
from sparkbpa.io.schema.time_columns import TIME_CODE, find_time, with_weeks_beside
from sparkbpa.io.time.dates import TimeFormat
from sparkbpa.io.time.languages import in_english
from sparkbpa.io.time.words import dated_heading, hinted_role, numbered_heading, role
from sparkbpa.io.vocabulary import FREQUENCY_NAMES, PUBLISHED, VINTAGE_NAMES, squeezed
from sparkbpa.model.names import listing, matching
from sparkbpa.model.read_options import ColumnOptions

_DAY_NUMBER = re.compile(r"[2-5]\d{4}(\.\d+)?")


class TimeRoles(NamedTuple):
    """The roles of a table's columns of times."""

    time: TimeFormat  # what the values describe
    published: TimeFormat | None  # the date of publication that tells revisions apart, if one does
    publication_columns: list[str]  # every column of such dates, of which none is a series


def find_time_roles(data: pa.Table, names: Sequence[str], options: ColumnOptions) -> TimeRoles:
    """The time and the dates of publication, among the named columns or as the options state."""
    stated_time = matching(options.time_col, data.column_names)
    stated_as_of = matching([options.as_of_col], names) if options.as_of_col else ()
    publications = list(dict.fromkeys([*stated_as_of, *_publication_columns(data, names)]))
    publications = [name for name in publications if name not in stated_time]

    time: TimeFormat | None
    if stated_time:
        time = with_weeks_beside(data, names, TimeFormat(stated_time, options))
    else:
        time = find_time(data, [name for name in names if name not in publications], options)
        # A date of report is the time in a table that has no other, or only a year or row numbers.
        reports = [name for name in publications if name not in stated_as_of]
        if reports and (time is None or _is_weak(data, time.columns, reports[0])):
            time = find_time(data, reports, options) or TimeFormat((reports[0],), options)
            publications = [name for name in publications if name not in time.columns]
    if time is None:
        raise InputError(f"Found no time among {listing(names, 8)}. Name it with --time-col.")
    if is_list(data[time.columns[0]].type):
        raise InputError(
            f"Column {time.columns[0]!r} holds arrays. Give each series one `start` time."
        )
    time = replace(time, is_weekly=options.has_weekly_step or _says_weekly(data))

    # A constant date tells no revisions apart, unless its name leaves no doubt.
    certain = {*VINTAGE_NAMES, *map(squeezed, stated_as_of)}
    for name in publications:
        if squeezed(name) in certain or distinct(data, [name]) > 1:
            return TimeRoles(
                time, TimeFormat((name,), options, time.is_weekly, is_date=True), publications
            )
    return TimeRoles(time, None, publications)


def _publication_columns(data: pa.Table, names: Sequence[str]) -> list[str]:
    """The columns of dates whose names speak of publishing. The surest comes first."""
    named = [name for name in names if PUBLISHED.search(squeezed(name))]
    dated = [name for name in named if _holds_dates_or_codes(name, data[name])]
    ranks = {name: rank for rank, name in enumerate(VINTAGE_NAMES)}
    return sorted(dated, key=lambda name: ranks.get(squeezed(name), len(ranks)))


def _holds_dates_or_codes(name: str, column: pa.ChunkedArray) -> bool:
    """A spreadsheet's day numbers could be counts of downloads, so they need a surer name."""
    if holds_dates(column) or mostly(TIME_CODE.fullmatch, column):
        return True
    is_sure = squeezed(name) in VINTAGE_NAMES or hinted_role(name) == "time"
    return is_sure and mostly(_DAY_NUMBER.fullmatch, column)


def _says_weekly(data: pa.Table) -> bool:
    """Whether a column states that the table's times are weeks."""
    frequencies = [name for name in data.column_names[:50] if squeezed(name) in FREQUENCY_NAMES]
    return any(set(sample(data[name])) in ({"W"}, {"WEEK"}, {"WEEKLY"}) for name in frequencies)


def _is_weak(data: pa.Table, time: Sequence[str], report: str) -> bool:
    """Whether the time is only a row number, or the year or month in which the report lies."""
    if UNNAMED.fullmatch(time[0]) and not holds_dates(data[time[0]]):
        # Six or eight digits are a code such as 202405, and no row number.
        return not mostly(lambda cell: len(cell) in (6, 8), data[time[0]])
    n_reports = distinct(data, [report])
    report_fixes_time = n_reports == distinct(data, [report, *time])
    return report_fixes_time and n_reports > 3 * distinct(data, time)


def time_headings(data: pa.Table, free: Sequence[str]) -> list[str]:
    """If the table has a column for each time, the headings of those among the `free` columns."""
    names = data.column_names
    if role(names[0]) in ("date", "time") or holds_dates(data[0]):
        return []
    dated = [name for name, text in zip(free, in_english(free), strict=True) if dated_heading(text)]
    if len(names) > 2 and 2 * len(dated) > len(names):
        return dated
    return _numbered_steps(data, free)


def _numbered_steps(data: pa.Table, free: Sequence[str]) -> list[str]:
    """Headings such as d_1, d_2 and d_3, if the other columns name series and hold no time."""
    steps = {}
    for name in free:
        number = numbered_heading(name)
        if number:
            steps[name] = int(number)
    if len(steps) <= 2 or 2 * len(steps) <= data.num_columns:
        return []
    is_evenly_spaced = len(set(np.diff(list(steps.values())))) == 1
    others = [name for name in data.column_names if name not in steps]
    if not is_evenly_spaced or any(map(role, others)):
        return []
    numbers = NumberFormat(comma=False, codes=())
    if all(numbers.holds_numbers(data[name]) for name in others):
        return []
    if any(holds_dates(data[name]) for name in others):
        return []
    return list(steps)
